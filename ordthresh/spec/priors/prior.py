"""The distribution of one standardised effect over the levels of its factor.

It is normal, with mean zero and a covariance G = C C' whose diagonal is about 1. Estimators work
with the precision Q = inv(G), which is sparse unless G was given as a matrix.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ordthresh._typing import FloatArray, IntArray
from ordthresh.spec.priors.axis import Axis


class Prior(ABC):
    """Methods that take `n_levels`, or an array with a row for each, concern the first so many."""

    is_independent: ClassVar[bool] = False

    @property
    def mean_variance(self) -> float:
        """The user's covariance is this multiple of G."""
        return 1.0

    def n_solved(self, n_rated: int) -> int:
        """How many levels a fit must solve for, if the ratings are among the first `n_rated`."""
        return n_rated

    @abstractmethod
    def precision(self, n_levels: int) -> sparse.csr_matrix | FloatArray: ...

    @abstractmethod
    def log_determinant(self, n_levels: int) -> float:
        """That of Q."""

    @abstractmethod
    def root_times(self, x: FloatArray) -> FloatArray:
        """C x, which has the covariance G if x is standard normal."""

    @abstractmethod
    def covariance_times(self, x: FloatArray) -> FloatArray:
        """G x."""

    def variances(self, n_levels: int) -> FloatArray:
        """The diagonal of G."""
        return np.ones(n_levels)

    @property
    def unsolved(self) -> tuple[FloatArray, FloatArray] | None:
        """For any further levels: their regression on the solved ones, and the variance left."""
        return None

    def units(self, codes: IntArray) -> IntArray:
        """For ratings at these levels, what counts as one replicate."""
        return codes

    # A prior may have correlations to estimate. `Axis` says how they are coded.

    @property
    def free_axes(self) -> tuple[Axis, ...]:
        return ()

    def at(self, angles: FloatArray) -> Prior:
        """The prior with its correlations held, so that it has none to estimate."""
        return self

    def derivatives(self) -> list[tuple[sparse.csr_matrix, float]]:
        """Those of Q and of its log determinant, in each angle."""
        return []


@dataclass(frozen=True)
class Independent(Prior):
    """Each level has effects of its own."""

    is_independent: ClassVar[bool] = True

    def precision(self, n_levels: int) -> sparse.csr_matrix:
        return sparse.identity(n_levels, format="csr")

    def log_determinant(self, n_levels: int) -> float:
        return 0.0

    def root_times(self, x: FloatArray) -> FloatArray:
        return x

    def covariance_times(self, x: FloatArray) -> FloatArray:
        return x


class Recursive(Prior):
    """Each level is a weighted sum of a few earlier ones, plus an independent innovation.

    So R u is standard normal for a sparse, lower triangular R, and Q = R'R.
    """

    @property
    @abstractmethod
    def innovations(self) -> sparse.csr_matrix:
        """R."""

    def n_solved(self, n_rated: int) -> int:
        """Levels without ratings keep Q sparse, and so all take part."""
        return self.innovations.shape[0]

    def precision(self, n_levels: int) -> sparse.csr_matrix:
        return (self.innovations.T @ self.innovations).tocsr()

    def log_determinant(self, n_levels: int) -> float:
        return float(2 * np.log(self.innovations.diagonal()).sum())

    def root_times(self, x: FloatArray) -> FloatArray:
        return self._solver.solve(x)

    def covariance_times(self, x: FloatArray) -> FloatArray:
        return self._solver.solve(self._solver.solve(x, trans="T"))

    @cached_property
    def _solver(self) -> Any:
        """In its own order a triangular matrix is its own factor."""
        return splu(self.innovations.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)

    def __getstate__(self) -> dict[str, Any]:
        """For the workers of a bootstrap. SuperLU's objects cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_solver"}
