"""The sparse matrix that carries all the random effects to the ratings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.numerics.elimination import TooMuchFill
from ordthresh.numerics.sparse_cholesky import SparsePattern
from ordthresh.spec.random_term import RandomTerms


@dataclass(frozen=True)
class RandomDesign:
    """Each rating's columns `z` (effects by ratings), and its level `codes` for each factor.

    One vector u holds all the standardised effects: factor after factor, and level after level.
    The ratings' predictors are shifted by A u, where a row of A has the rating's loadings L'z in
    the columns of its own levels.
    """

    terms: RandomTerms
    z: FloatArray
    codes: Sequence[IntArray]
    n_levels: Sequence[int]

    @classmethod
    def of(cls, design: Design, terms: RandomTerms) -> RandomDesign:
        z, codes = design.covariates.random.T, design.level_codes
        z = z.copy() if design.pattern is None else z.take(design.pattern, axis=1)
        return cls(terms, z, codes, [int(own.max()) + 1 for own in codes])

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
    def precision(self) -> sparse.csr_matrix:
        """Q, that of u: the terms' priors, each for every one of its effects."""
        if all(term.prior.is_independent for term in self.terms):  # small fits notice the assembly
            return sparse.identity(int(self.positions[-1][-1, -1]) + 1, format="csr")
        blocks = []
        for number, count in enumerate(self.n_levels):
            unit = np.eye(self.positions[number].shape[1])
            own = [
                sparse.kron(term.prior.precision(count), unit[:, at] @ unit[at])
                for term, at in self.terms.of_factor(number)
            ]
            blocks.append(sum(own[1:], own[0]))
        whole = sparse.block_diag(blocks, format="csr")
        whole.eliminate_zeros()
        return whole

    @cached_property
    def log_determinant(self) -> float:
        """That of Q."""
        of_one = (term.prior.log_determinant(self.n_levels[term.factor]) for term in self.terms)
        return sum(term.n_effects * own for term, own in zip(self.terms, of_one, strict=True))

    @cached_property
    def pattern(self) -> SparsePattern:
        """That of A. Its `columns` are effects by ratings, like `z`."""
        size, (width, n_ratings) = int(self.positions[-1][-1, -1]) + 1, self.z.shape
        limits.require(
            f"Too many ratings times pairs of the {width} random effects that each has",
            n_ratings * width * (width + 1) // 2,
            limits.MAX_SPARSE_PAIRS,
            "Drop random slopes, or count identical ratings with freq_weights.",
        )
        columns = np.vstack([at[own].T for at, own in zip(self.positions, self.codes, strict=True)])
        try:
            return SparsePattern(np.ascontiguousarray(columns), size, self.precision)
        except TooMuchFill as error:
            raise ValueError(
                f"The random factors are crossed too widely: of their {size:,} effects, about "
                f"{error.n_left:,} would have to be solved for together, where the limit is "
                f"{limits.MAX_DENSE_EFFECTS:,} (fewer if very many levels are tied to them). Drop "
                "a crossed factor or its slopes, or fit parts of the data on their own."
            ) from None

    def loadings(self, covariance_params: FloatArray) -> FloatArray:
        """The entries of A, in the shape of `z`."""
        return self.terms.root(covariance_params).T @ self.z

    def by_factor(self, values: FloatArray) -> tuple[FloatArray, ...]:
        """Values in the order of u (first axis), as levels by effects for each factor."""
        return tuple(values[at] for at in self.positions)
