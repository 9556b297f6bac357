"""Priors for relatives: a kinship matrix that is given, and one that a pedigree implies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.spec.priors.prior import Prior, Recursive

_LEAST_SAMPLING = 1e-6  # after some twenty selfings, less would leave Q few digits


@dataclass(frozen=True, eq=False)
class GivenKinship(Prior):
    """The lines have the covariance `scale` times ``root @ root.T``, the `n_rated` ones first.

    A fit solves for those alone. With the triangular root in blocks [A 0; B D], the other lines
    have the regression B inv(A) on them, and the residual covariance D D' (Henderson 1977).
    """

    root: FloatArray
    n_rated: int
    scale: float

    @property
    def mean_variance(self) -> float:
        return self.scale

    def n_solved(self, n_rated: int) -> int:
        return max(n_rated, self.n_rated)

    def precision(self, n_levels: int) -> FloatArray:
        assert n_levels == self.n_rated
        return self._precision

    @cached_property
    def _precision(self) -> FloatArray:
        lower = np.tril(linalg.lapack.dpotri(self._of_first(self.n_rated), lower=1)[0])
        lower += np.tril(lower, -1).T
        return lower

    def log_determinant(self, n_levels: int) -> float:
        return float(-2 * np.log(self.root.diagonal()[:n_levels]).sum())

    def root_times(self, x: FloatArray) -> FloatArray:
        return self._of_first(len(x)) @ x

    def covariance_times(self, x: FloatArray) -> FloatArray:
        return self.root_times(self._of_first(len(x)).T @ x)

    def variances(self, n_levels: int) -> FloatArray:
        return np.einsum("ij,ij->i", self.root[:n_levels], self.root[:n_levels])

    @cached_property
    def unsolved(self) -> tuple[FloatArray, FloatArray] | None:
        if (count := self.n_rated) == len(self.root):
            return None
        across, own = self.root[count:, :count], self.root[count:, count:]
        regression = linalg.solve_triangular(self._of_first(count), across.T, trans="T", lower=True)
        return regression.T, np.einsum("ij,ij->i", own, own)

    def _of_first(self, count: int) -> FloatArray:
        return self.root[:count, :count]


@dataclass(frozen=True, eq=False)
class Descent(Recursive):
    """An individual's effect is half of each known parent's, plus its Mendelian sampling.

    `parents` (individuals by 2) are earlier individuals, or -1 if unknown. The covariance is
    Wright's relationship matrix over `scale`, and its inverse is sparse (Henderson 1976).
    """

    parents: IntArray
    inbreeding: FloatArray
    scale: float = 1.0

    @property
    def mean_variance(self) -> float:
        return self.scale

    @cached_property
    def innovations(self) -> sparse.csr_matrix:
        precisions = self.scale / mendelian_variances(self.parents, self.inbreeding)
        deviations = sparse.identity(len(self.parents)) - from_parents(self.parents)
        return (sparse.diags(np.sqrt(precisions)) @ deviations).tocsr()

    def variances(self, n_levels: int) -> FloatArray:
        return (1 + self.inbreeding) / self.scale


def from_parents(parents: IntArray) -> sparse.csr_matrix:
    """Individuals by individuals: a half for each known parent, and so 1 after selfing."""
    child, side = np.nonzero(parents >= 0)
    entries = np.full(len(child), 0.5), (child, parents[child, side])
    return sparse.csr_matrix(entries, (len(parents),) * 2)


def mendelian_variances(parents: IntArray, inbreeding: FloatArray) -> FloatArray:
    """1, less (1 + F) / 4 for each known parent with the inbreeding F (Quaas 1976)."""
    inherited = np.where(parents >= 0, 1 + inbreeding[parents], 0.0).sum(axis=1) / 4
    return np.maximum(1 - inherited, _LEAST_SAMPLING)
