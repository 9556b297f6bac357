"""Whether the layout of the data identifies the variances and covariances of the random effects.

The noise of a rating has a fixed variance that the thresholds are measured in, so only the
covariances between *different* ratings tell the effects from it. For two ratings at the same
level of a factor, that factor adds z'S z* to their covariance. This is linear in S, and so every
parameter has a pattern over the pairs of ratings. The parameters are identified if those patterns
are linearly independent, which their Gram matrix shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from ordthresh._messages import listing
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.data.random.factors import RandomFactor, random_terms
from ordthresh.numerics.block_sizes import rows_per_block
from ordthresh.numerics.codes import combine

_SINGULAR = 1e-11  # an eigenvalue of the Gram matrix, over the largest
_INVOLVED = 1e-3  # an entry of its eigenvector


def require_identified(design: Design, factors: Sequence[RandomFactor]) -> None:
    for factor in factors:
        count = len(factor.combinations) if len(factors) > 1 else design.subject_weights.sum()
        if count < 2:
            raise ValueError(
                f"{factor.name!r} has one subject only, so there is no variance between subjects "
                "to estimate. Check groups= or the random term, or use ThresholdModel."
            )
    # A rating at an occasion when all are alike has probability 1, whatever the effects.
    varies = (design.cutpoints.possible.sum(axis=1) > 1)[design.stratum]
    design, terms = design if varies.all() else design.take(varies), random_terms(factors)
    counts = design.counts_within_subjects
    counts = np.ones(len(design)) if counts is None else np.maximum(counts, 1.0)
    for factor, codes in zip(factors, design.level_codes, strict=True):
        if np.bincount(codes, counts).max() <= 1:
            raise ValueError(
                f"No subject of {factor.name!r} has two ratings that could differ, so a random "
                "effect cannot be told from the noise of a rating. Check that groups= or the "
                "random term names something that is rated repeatedly, or leave it out."
            )
    gram, factor_of = _gram(design, factors, counts), terms.factor_of_column[terms.entries[0]]
    for number, factor in enumerate(factors):
        own = factor_of == number
        values = np.linalg.eigvalsh(gram[np.ix_(own, own)])
        if values[0] <= _SINGULAR * values[-1]:
            raise ValueError(
                "The data do not identify the covariance of the random effects "
                f"({listing(factor.effects)}). A random slope needs a covariate that varies within "
                f"subjects of {factor.name!r}, and subjects with more ratings than random effects. "
                "Drop terms from re_formula or the random term."
            )
    lengths = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    if len(factors) > 1 and values[0] <= _SINGULAR * values[-1]:
        names = [factors[i].name for i in np.unique(factor_of[np.abs(vectors[:, 0]) > _INVOLVED])]
        raise ValueError(
            f"The variances of {listing(names)} cannot be told apart: these terms tie the same "
            "ratings together, as when each level of one holds a single level of another. Keep one."
        )


def _gram(design: Design, factors: Sequence[RandomFactor], counts: FloatArray) -> FloatArray:
    terms, codes = random_terms(factors), design.level_codes
    z = design.covariates.random
    z, size = z if design.pattern is None else z[design.pattern], terms.n_effects
    # products[r, s, c, d] adds up z[r] z[s] z*[c] z*[d] over the pairs of ratings that share
    # their levels of the factor of r and c, and of the factor of s and d.
    products = np.zeros((size,) * 4)
    for f, g in combinations_with_replacement(range(len(factors)), 2):
        coded = [(codes[i], len(factors[i].combinations)) for i in {f, g}]
        one, other = terms.columns_by_factor[f], terms.columns_by_factor[g]
        part = _over_pairs(z[:, one], z[:, other], combine(coded, len(z))[0], counts)
        products[one, other, one, other] = part
        products[other, one, other, one] = part.transpose(1, 0, 3, 2)
    units = np.eye(len(terms.entries[0]))
    patterns = np.array([terms.symmetric(unit).ravel() for unit in units])
    return patterns @ products.swapaxes(1, 2).reshape(size**2, size**2) @ patterns.T


def _over_pairs(
    one: FloatArray, other: FloatArray, cell: IntArray, counts: FloatArray
) -> FloatArray:
    """The sum of p p*' over pairs of different ratings in a cell, where p = one (x) other."""
    shape = one.shape[1], other.shape[1]
    totals = np.array([np.bincount(cell, counts * a * b) for a in one.T for b in other.T])
    sums, step = totals @ totals.T, rows_per_block(len(totals))
    for at in range(0, len(cell), step):
        rows = slice(at, at + step)
        own = (one[rows, :, None] * other[rows, None]).reshape(-1, len(totals))
        sums -= (own.T * counts[rows]) @ own
    return sums.reshape(shape + shape)
