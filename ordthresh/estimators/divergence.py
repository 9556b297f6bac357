"""What is infinite in a fit. No other file decides that.

A fit's `params` and covariance are always finite. Its `Divergence` says which functions of them
have no finite estimate, and which way they go. Most fits have `FINITE`, which says none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.numerics.linalg import product_beyond_rounding
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.specification import Specification
from ordthresh.spec.terms import finite_part

_MOST_WORK = 20_000_000  # operations that may go into finding which way functions diverge
_NEGLIGIBLE_RATE = 1e-7  # of a cut along a direction; less is rounding error


@dataclass(frozen=True)
class Divergence:
    """Directions of the parameters in which the data fix no finite estimate. False if none.

    The columns of `unidentified` span them, and the likelihood rises along `direction`. If the
    ratings are separated, the fit is the exact limit along the direction `limit`. Any combination c
    of the first columns with ``constraints @ c > 0`` would separate them as well.
    """

    unidentified: FloatArray
    direction: FloatArray
    limit: FloatArray | None = None
    constraints: FloatArray | None = None

    def __bool__(self) -> bool:
        return self.direction.size > 0

    @property
    def has_no_limit(self) -> bool:
        """Whether something diverges, and not by separation."""
        return bool(self) and self.limit is None

    @property
    def rank(self) -> int:
        return int(np.linalg.matrix_rank(self.unidentified)) if self.unidentified.size else 0

    def rates(self, gradients: FloatArray) -> FloatArray:
        """How fast functions with these gradients (last axis) move along each direction."""
        if not self:
            return np.zeros((*gradients.shape[:-1], 0))
        return product_beyond_rounding(gradients, self.unidentified)

    def touches(self, gradients: FloatArray) -> BoolArray:
        """Whether those functions have no finite estimate."""
        return (np.abs(self.rates(gradients)) > 1e-300).any(axis=-1)

    def limit_of(self, values: FloatArray, gradients: FloatArray) -> FloatArray:
        """Their values, made infinite where they diverge and NaN where they are undetermined."""
        if not self:
            return values
        signs = self._signs(gradients)
        limit = np.where(signs != 0, np.copysign(np.inf, signs), np.nan)
        return np.where(self.touches(gradients), limit, values)

    def finite_combinations(self, gradients: FloatArray) -> FloatArray:
        """Orthonormal columns that span the finite combinations of these functions (rows)."""
        if not (rates := self._relative_rates(gradients)).any():
            return np.eye(len(gradients))
        return linalg.null_space(rates.T, rcond=1e-8)

    def classes(self, gradients: FloatArray) -> IntArray:
        """Number the functions (rows). Those with one number stay a finite distance apart."""
        rates = self._relative_rates(gradients).round(6) + 0.0
        return np.unique(rates, axis=0, return_inverse=True)[1].ravel()

    def unsettled(self, spec: Specification, rows: Covariates) -> BoolArray:
        """The rows that one separating direction would send up and another down."""
        if self.constraints is None or self.constraints.shape[1] < 2:
            return np.zeros(len(rows), dtype=bool)
        basis = self.unidentified.T[: self.constraints.shape[1]]
        rates = finite_part(np.stack([spec.drift(rows, column) for column in basis], axis=-1))
        rates = spec.family.deciding_rates(
            spec.support(rows), spec.drift(rows, self.direction), rates
        )
        rates[np.abs(rates) < _NEGLIGIBLE_RATE] = 0.0
        return ~self._always_rise(rates).all(axis=1)

    def _relative_rates(self, gradients: FloatArray) -> FloatArray:
        rates = self.rates(gradients)
        return rates / np.maximum(np.abs(rates).max(axis=0), 1e-300)

    def _signs(self, gradients: FloatArray) -> FloatArray:
        """Which way functions with these gradients (rows) diverge; 0 if the data do not say."""
        signs = np.sign(product_beyond_rounding(gradients, self.direction))
        if self.constraints is None:
            return signs
        loadings = product_beyond_rounding(
            gradients, self.unidentified[:, : self.constraints.shape[1]]
        )
        return signs * self._always_rise(loadings * signs[..., None])

    def _always_rise(self, loadings: FloatArray) -> BoolArray:
        """Whether these rates along the separated columns fall in no separating direction."""
        assert self.constraints is not None
        sizes = np.abs(loadings).max(axis=-1, keepdims=True)
        scaled = (loadings / np.where(sizes > 0, sizes, 1.0)).round(9) + 0.0
        distinct, which = np.unique(
            scaled.reshape(-1, scaled.shape[-1]), axis=0, return_inverse=True
        )
        if len(distinct) * (1000 + len(self.constraints)) > _MOST_WORK:
            return np.ones(scaled.shape[:-1], dtype=bool)  # `direction` alone then decides
        # By Farkas' lemma, exactly if they are a sum of constraints.
        constraints = self.constraints.T / np.abs(self.constraints).max(axis=1)
        rise = np.array(
            [
                optimize.lsq_linear(constraints, row, (0, np.inf), "bvls").cost < 1e-12
                for row in distinct
            ],
            dtype=bool,
        )
        return rise[which.reshape(scaled.shape[:-1])]


FINITE = Divergence(np.zeros((0, 0)), np.zeros(0))
