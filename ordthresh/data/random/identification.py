"""Whether the layout identifies the variances and covariances of the random effects.

The noise of a rating has a fixed variance that the thresholds are measured in, so only the
covariances between *different* ratings tell the effects from it. For two ratings at the same level
of a factor, that factor adds z'S z* to their covariance. This is linear in S, and so every
parameter has a pattern over the pairs of ratings. The parameters are identified if those patterns
are linearly independent, which their Gram matrix shows. A term that relates its levels has a
pattern of its own, unless it relates none of those that were rated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, compress

import numpy as np

from ordthresh._messages import listing
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.data.random.factors import RandomFactor, random_terms
from ordthresh.numerics.block_sizes import rows_per_block
from ordthresh.numerics.codes import combine
from ordthresh.spec.priors.autoregressive import Autoregressive
from ordthresh.spec.priors.prior import Prior

_SINGULAR = 1e-11  # an eigenvalue of the Gram matrix, over the largest
_INVOLVED = 1e-3  # an entry of its eigenvector
_UNRELATED = 1e-4


def require_identified(design: Design, factors: Sequence[RandomFactor]) -> None:
    for factor in factors:
        count = (
            len(factor.combinations) if design.levels is not None else design.subject_weights.sum()
        )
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
    z, plain, codes = design.covariates.random, [], []
    kept = np.array([prior.is_independent for prior in terms.priors])
    for factor, own, at in zip(factors, design.level_codes, terms.columns_by_factor, strict=True):
        for prior in factor.priors:
            if isinstance(prior, Autoregressive):
                _require_gaps(factor, prior, np.bincount(own, counts))
            elif not prior.is_independent:
                _require_relatives(factor, prior, np.bincount(own, counts))
        if kept[at].any():
            pairs = zip(factor.term_sizes, factor.term_priors, strict=True)
            sizes = tuple(size for size, prior in pairs if prior.is_independent)
            effects = tuple(compress(factor.effects, kept[at]))
            plain.append(replace(factor, effects=effects, term_sizes=sizes, priors=()))
            codes.append(own)
    if plain:
        z = z[:, kept] if design.pattern is None else z[:, kept][design.pattern]
        _require_patterns(plain, codes, z, counts)


def _require_gaps(factor: RandomFactor, prior: Autoregressive, n_ratings: FloatArray) -> None:
    """Two kinds of pair are needed, to tell the variance from the correlation."""
    follows = prior.predecessor[0] >= 0
    has_three = follows[prior.predecessor[0][follows]].any() or len(prior.axes) > 1
    if not has_three and np.ptp(prior.gap[0][follows]) == 0 and n_ratings.max() <= 1:
        group = factor.name.removesuffix(" ar1")
        raise ValueError(
            f"No level of {group!r} has more than two ratings, so the variance of {factor.name!r} "
            f"cannot be told from its correlation. Write (1 | {group}), which fits as well."
        )


def _require_relatives(factor: RandomFactor, prior: Prior, n_ratings: FloatArray) -> None:
    rated, probe = np.flatnonzero(n_ratings), np.zeros(prior.n_solved(len(n_ratings)))
    probe[rated] = 1 + np.arange(len(rated)) / len(rated)
    of_others = prior.covariance_times(probe) - prior.variances(len(probe)) * probe
    if np.abs(of_others[rated]).max() > _UNRELATED:
        return
    if "Intercept" in factor.effects or n_ratings.max() <= 1:
        other = f"(1 | {factor.name})" if n_ratings.max() > 1 else "the noise of a rating"
        raise ValueError(
            f"No two rated levels of {factor.name!r} are related, so the kinship term cannot be "
            f"told from {other}. Check the kinship and its labels, or leave the term out."
        )


def _require_patterns(
    factors: Sequence[RandomFactor], levels: Sequence[IntArray], z: FloatArray, counts: FloatArray
) -> None:
    terms = random_terms(factors)
    for factor, codes in zip(factors, levels, strict=True):
        if np.bincount(codes, counts).max() <= 1:
            raise ValueError(
                f"No subject of {factor.name!r} has two ratings that could differ, so a random "
                "effect cannot be told from the noise of a rating. Check that groups= or the "
                "random term names something that is rated repeatedly, or leave it out."
            )
    gram, factor_of = _gram(factors, levels, z, counts), terms.factor_of_column[terms.entries[0]]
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


def _gram(
    factors: Sequence[RandomFactor], codes: Sequence[IntArray], z: FloatArray, counts: FloatArray
) -> FloatArray:
    terms, size = random_terms(factors), z.shape[1]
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
