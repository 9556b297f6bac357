"""The random terms of a model, such as ``(1 | block) + (1 + week | plot)``.

Each level of a grouping factor has effects b = L u, where u is standard normal and L is lower
triangular, so that their covariance is L L'. The term's *prior* relates the u of different levels.
The columns z of all terms lie side by side in `Covariates.random`, and the terms' L make up one
block-diagonal *root*. Its free entries are the model's covariance parameters, and the priors'
correlations follow them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.spec.priors.axis import Axis
from ordthresh.spec.priors.prior import Independent, Prior

_ROUNDING = 1e-13  # of a variance, below which what is left of it is rounding error


@dataclass(frozen=True)
class RandomTerm:
    """`n_effects` correlated effects for each level of the grouping factor numbered `factor`."""

    n_effects: int
    factor: int = 0
    prior: Prior = Independent()

    @property
    def n_params(self) -> int:
        return self.n_effects * (self.n_effects + 1) // 2


@dataclass(frozen=True)
class RandomTerms:
    """Independent terms, in the order of their factors. It is false if there are none."""

    terms: tuple[RandomTerm, ...] = ()

    @classmethod
    def of(cls, terms: Iterable[RandomTerm]) -> RandomTerms:
        """Without the terms, and the factors, that have no effects."""
        kept = [term for term in terms if term.n_effects]
        factors = sorted({term.factor for term in kept})
        return cls(tuple(replace(term, factor=factors.index(term.factor)) for term in kept))

    def __iter__(self) -> Iterator[RandomTerm]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def n_effects(self) -> int:
        """The number of columns z."""
        return sum(term.n_effects for term in self)

    @property
    def n_factors(self) -> int:
        return self.terms[-1].factor + 1 if self.terms else 0

    @property
    def joins_subjects(self) -> bool:
        """Whether the effects leave no independent subjects, and so one whole integral."""
        return self.n_factors > 1 or self.are_correlated

    @property
    def are_correlated(self) -> bool:
        """Whether some term relates its levels."""
        return not all(term.prior.is_independent for term in self)

    @cached_property
    def priors(self) -> list[Prior]:
        """That of each column."""
        return [term.prior for term in self for _ in range(term.n_effects)]

    @cached_property
    def mean_variances(self) -> FloatArray:
        """For each column, the mean diagonal of its kinship among the rated lines, or else 1."""
        return np.array([prior.mean_variance for prior in self.priors])

    @cached_property
    def axes(self) -> list[tuple[int, Axis]]:
        """Each correlation that is to be estimated, after the column whose prior has it."""
        return [(c, axis) for c, prior in enumerate(self.priors) for axis in prior.free_axes]

    def at(self, angles: FloatArray) -> RandomTerms:
        """The terms with those correlations held."""
        runs = _runs(len(term.prior.free_axes) for term in self)
        pairs = zip(self, runs, strict=True)
        return RandomTerms(tuple(replace(t, prior=t.prior.at(angles[own])) for t, own in pairs))

    def n_solved(self, number: int, n_rated: int) -> int:
        """As `Prior.n_solved`, for a factor."""
        return max(term.prior.n_solved(n_rated) for term, _ in self.of_factor(number))

    @cached_property
    def columns(self) -> list[slice]:
        """The columns of each term."""
        return _runs(term.n_effects for term in self)

    @cached_property
    def columns_by_factor(self) -> list[slice]:
        """The columns of each grouping factor."""
        factors = range(self.n_factors)
        return _runs(sum(term.n_effects for term in self if term.factor == f) for f in factors)

    @cached_property
    def factor_of_column(self) -> IntArray:
        return np.array([term.factor for term in self for _ in range(term.n_effects)], np.intp)

    @cached_property
    def entries(self) -> tuple[IntArray, IntArray]:
        """The row and the column of each parameter: term after term, and row after row."""
        term = np.repeat(np.arange(len(self)), [term.n_effects for term in self])
        row, column = np.nonzero(np.tril(term[:, None] == term))
        return row, column

    @cached_property
    def is_variance(self) -> BoolArray:
        """Which parameters lie on the diagonal."""
        return self.entries[0] == self.entries[1]

    def keeping(self, kept: BoolArray) -> RandomTerms:
        """The terms with some of their columns only."""
        counts = [int(kept[columns].sum()) for columns in self.columns]
        return RandomTerms.of(replace(t, n_effects=n) for t, n in zip(self, counts, strict=True))

    def of_factor(self, number: int) -> Iterator[tuple[RandomTerm, slice]]:
        """Its terms, each with its columns among the factor's."""
        own = [term for term in self if term.factor == number]
        return zip(own, _runs(term.n_effects for term in own), strict=True)

    def drawn(self, number: int, n_levels: int, rng: np.random.Generator) -> FloatArray:
        """Levels by effects: a random u for one factor."""
        columns = self.columns_by_factor[number]
        noise = rng.standard_normal((self.n_solved(number, n_levels), columns.stop - columns.start))
        return np.hstack([t.prior.root_times(noise[:, own]) for t, own in self.of_factor(number)])

    def root(self, values: FloatArray) -> FloatArray:
        """The lower triangular matrix that has these values as its `entries`."""
        matrix = np.zeros((self.n_effects, self.n_effects))
        matrix[self.entries] = values
        return matrix

    def symmetric(self, values: FloatArray) -> FloatArray:
        """The symmetric matrix that has these values as its `entries`."""
        lower = self.root(values)
        return lower + np.tril(lower, -1).T

    def covariance_jacobian(self, root: FloatArray, back: FloatArray | None = None) -> FloatArray:
        """Derivatives of the `entries` of (B L)(B L)' in those of L; B is `back`, or I."""
        (row, column), back = self.entries, np.eye(len(root)) if back is None else back
        left, right = back[:, row], (back @ root)[:, column]
        return left[row] * right[column] + right[row] * left[column]


def semidefinite_root(covariance: FloatArray, negligible: float = 0.0) -> FloatArray:
    """The Cholesky factor, with a zero column wherever no more than `negligible` SD is left."""
    root, rest = np.zeros_like(covariance), covariance.copy()
    for j in range(len(root)):
        if rest[j, j] > max(negligible**2, _ROUNDING * covariance[j, j]):
            root[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(root[:, j], root[:, j])
    return root


def _runs(lengths: Iterable[int]) -> list[slice]:
    ends = [0, *np.cumsum(list(lengths), dtype=int).tolist()]
    return [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
