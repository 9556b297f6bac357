"""Working coordinates for random effects.

Each term's columns z are made orthonormal, and the working parameters are the entries of L for
those columns. The user's are the variances and covariances of the effects of the columns given.
A correlation of an autoregressive term is worked with as an angle.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ordthresh._messages import listing
from ordthresh._typing import FloatArray
from ordthresh.data.building.centring import Centring, Shift
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.random_term import semidefinite_root
from ordthresh.spec.specification import Specification

_NEGATIVE = -1e-9  # an eigenvalue of a correlation matrix that is more than rounding error


@dataclass(frozen=True)
class MixedCentring(Centring):
    """`random` makes the columns orthonormal, and `back` turns their effects into the user's."""

    random: Shift
    back: FloatArray

    @property
    def changes(self) -> bool:
        return True

    def apply(self, rows: Covariates) -> Covariates:
        return replace(super().apply(rows), random=self.random.apply(rows.random))

    def restore(
        self, spec: Specification, working: FloatArray
    ) -> tuple[FloatArray, sparse.csr_matrix | None]:
        params, jacobian = Centring(self.x, self.nominal, self.scale).restore(spec, working)
        params, terms, block = params.copy(), spec.random, spec.covariance
        back, root = self.back * self.latent_unit(spec, params), terms.root(working[block])
        params[block] = (back @ root @ (back @ root).T)[terms.entries]
        own, count = np.zeros((spec.n_random, spec.size)), spec.n_covariance
        own[:count, block] = terms.covariance_jacobian(root, back)
        own[:count, spec.scale] = 2 * np.outer(params[block], self.scale.centre @ self.scale.back)
        for at, (_, axis) in enumerate(terms.axes, block.stop):
            params[at], own[at - block.start, at] = axis.correlation(working[at])
        if jacobian is None:
            jacobian = sparse.identity(spec.size, format="csr")
        return params, sparse.vstack([jacobian[: block.start], sparse.csr_matrix(own)], "csr")

    def working(self, spec: Specification, params: FloatArray) -> FloatArray:
        working = super().working(spec, params)
        root = self.root_of(spec, params[spec.covariance]) / self.latent_unit(spec, params)
        working[spec.covariance] = root[spec.random.entries]
        working[spec.correlations] = angles_of(spec, params)
        return working

    def root_of(self, spec: Specification, values: FloatArray) -> FloatArray:
        """L for the orthonormal columns, from the user's variances and covariances."""
        covariance = spec.random.symmetric(values)
        spread = np.sqrt(np.abs(covariance.diagonal()))
        spread[spread == 0] = 1.0
        if np.linalg.eigvalsh(covariance / spread / spread[:, None])[0] < _NEGATIVE:
            raise ValueError(
                f"The last parameters ({listing(values)}) are no covariance of random effects: "
                "a variance is negative, or a correlation lies outside [-1, 1]."
            )
        root = np.linalg.solve(self.back, semidefinite_root(covariance))
        return semidefinite_root(root @ root.T)


def angles_of(spec: Specification, params: FloatArray) -> list[float]:
    """Those of the user's correlations."""
    angles = []
    for value, (_, axis) in zip(params[spec.correlations], spec.random.axes, strict=True):
        if value < -1 * axis.signed or value > 1:
            raise ValueError(
                f"The correlation {value:g} of an ar1 term must lie between {-1 * axis.signed} and "
                "1. It can be negative only if all gaps are whole numbers, and some are 1."
            )
        angles.append(axis.angle_of(value))
    return angles
