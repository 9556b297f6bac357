"""The sparse matrix that carries all the random effects to the ratings, and their joint prior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.numerics.sparse_cholesky import Precision, SparsePattern
from ordthresh.numerics.supernodes import TooMuchFill
from ordthresh.spec.random_term import RandomTerms


@dataclass(frozen=True)
class RandomDesign:
    """Each rating's columns `z` (effects by ratings), and its level `codes` for each factor.

    One vector u holds all the standardised effects: factor after factor, and level after level.
    The ratings' predictors are shifted by A u, where a row of A has the rating's loadings L'z in
    the columns of its own levels. `like` is a pattern that serves here too, with another prior.
    """

    terms: RandomTerms
    z: FloatArray
    codes: Sequence[IntArray]
    n_levels: Sequence[int]
    like: SparsePattern | None = None

    @classmethod
    def of(cls, design: Design, terms: RandomTerms) -> RandomDesign:
        z, codes = design.covariates.random.T, design.level_codes
        z = z.copy() if design.pattern is None else z.take(design.pattern, axis=1)
        counts = [terms.n_solved(number, int(own.max()) + 1) for number, own in enumerate(codes)]
        return cls(terms, z, codes, counts)

    def at(self, angles: FloatArray) -> RandomDesign:
        """The same with the priors' correlations held."""
        return (
            replace(self, terms=self.terms.at(angles), like=self.pattern) if len(angles) else self
        )

    def with_rows(self, z: FloatArray, codes: Sequence[IntArray]) -> RandomDesign:
        """The same with further rows, at levels that it has already."""
        joined = [np.concatenate(pair) for pair in zip(self.codes, codes, strict=True)]
        return RandomDesign(self.terms, np.hstack([self.z, z]), joined, self.n_levels)

    @cached_property
    def positions(self) -> list[IntArray]:
        """Levels by effects, for each factor: their positions in u."""
        positions, start = [], 0
        for count, columns in zip(self.n_levels, self.terms.columns_by_factor, strict=True):
            size = count * (columns.stop - columns.start)
            positions.append(np.arange(start, start + size).reshape(count, -1))
            start += size
        return positions

    @cached_property
    def places(self) -> list[IntArray]:
        """For each column z, the positions of its levels in u."""
        return [column for at in self.positions for column in at.T]

    @property
    def size(self) -> int:
        return int(self.positions[-1][-1, -1]) + 1

    # The prior.

    @cached_property
    def precision(self) -> Precision:
        """Q, that of u: the terms' priors, each for every one of its effects."""
        parts, blocks = [], []
        for prior, at in zip(self.terms.priors, self.places, strict=True):
            if sparse.issparse(own := prior.precision(len(at))):
                parts.append(_moved(own, at))
            else:
                blocks.append((at, own))
        return Precision.of(self.size, parts, blocks)

    @cached_property
    def log_determinant(self) -> float:
        """That of Q."""
        pairs = zip(self.terms.priors, self.places, strict=True)
        return sum(prior.log_determinant(len(at)) for prior, at in pairs)

    @cached_property
    def prior_derivatives(self) -> list[tuple[sparse.coo_matrix, float]]:
        """Those of Q and of its log determinant, in the angle of each correlation that is held."""
        return [
            (Precision.of(self.size, [_moved(of_q, at)]).entries, of_determinant)
            for prior, at in zip(self.terms.priors, self.places, strict=True)
            for of_q, of_determinant in prior.derivatives()
        ]

    def covariance_times(self, x: FloatArray) -> FloatArray:
        """inv(Q) x."""
        found = np.empty(x.shape)
        for prior, at in zip(self.terms.priors, self.places, strict=True):
            found[at] = prior.covariance_times(x[at])
        return found

    def squares(self, scores: FloatArray) -> FloatArray:
        """Effects by effects, within each term: (Z_a's)' G (Z_b's), for the ratings' scores s."""
        found = np.zeros((self.terms.n_effects,) * 2)
        for term, own in zip(self.terms, self.terms.columns, strict=True):
            codes, count = self.codes[term.factor], self.n_levels[term.factor]
            sums = np.array([np.bincount(codes, scores * z, count) for z in self.z[own]])
            found[own, own] = sums @ term.prior.covariance_times(sums.T)
        return found

    # The ratings.

    @cached_property
    def pattern(self) -> SparsePattern:
        """That of A. Its `columns` are effects by ratings, like `z`."""
        if self.like is not None:
            return self.like.with_precision(self.precision)
        width, n_ratings = self.z.shape
        limits.require(
            f"Too many ratings times pairs of the {width} random effects that each has",
            n_ratings * width * (width + 1) // 2,
            limits.MAX_SPARSE_PAIRS,
            "Drop random slopes, or count identical ratings with freq_weights.",
        )
        columns = np.vstack([at[own].T for at, own in zip(self.positions, self.codes, strict=True)])
        try:
            columns = np.ascontiguousarray(columns)
            return SparsePattern(columns, self.size, self.precision, self.positions)
        except TooMuchFill as error:
            cause, remedy = (
                "The random factors are crossed too widely",
                "Drop a crossed factor or its slopes",
            )
            if self.terms.are_correlated:
                cause, remedy = (
                    "The random effects are tied to too many others",
                    "Drop a term or distant ancestors",
                )
            raise ValueError(
                f"{cause}: of their {self.size:,} effects, about "
                f"{error.n_left:,} would have to be solved for together, where the limit is "
                f"{limits.MAX_DENSE_EFFECTS:,} (fewer if very many levels are tied to them). "
                f"{remedy}, or fit parts of the data on their own."
            ) from None

    def loadings(self, covariance_params: FloatArray) -> FloatArray:
        """The entries of A, in the shape of `z`."""
        return self.terms.root(covariance_params).T @ self.z

    def by_factor(self, values: FloatArray) -> tuple[FloatArray, ...]:
        """Values in the order of u (first axis), as levels by effects for each factor."""
        return tuple(values[at] for at in self.positions)


def _moved(matrix: sparse.spmatrix, at: IntArray) -> tuple[FloatArray, IntArray, IntArray]:
    """Its entries, with their rows and columns in u."""
    matrix = matrix.tocsr()
    return matrix.data, np.repeat(at, np.diff(matrix.indptr)), at[matrix.indices]
