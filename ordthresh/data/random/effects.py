"""The random part joins the ratings: its factors are read, and its columns made orthonormal.

The layout must identify the variances and covariances of the effects. The noise of a rating has a
fixed variance that the thresholds are measured in, so only the covariances between *different*
ratings tell the effects from it. For two ratings at the same level of a factor, that factor adds
z'S z* to their covariance. This is linear in S, and so every parameter has a pattern over the pairs
of ratings. The parameters are identified if those patterns are linearly independent, which their
Gram matrix shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, groupby

import numpy as np
from scipy.linalg import block_diag

from ordthresh import _limits as limits
from ordthresh._messages import Note, listing
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.building.aliasing import triangle_of
from ordthresh.data.building.centring import Shift
from ordthresh.data.building.subjects import subject_labels
from ordthresh.data.design import Design
from ordthresh.data.random.centring import MixedCentring
from ordthresh.data.random.factors import RandomFactor, combined, random_terms
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import Labels, without_rounding
from ordthresh.data.reading.suspicions import label_notes
from ordthresh.data.request import Request
from ordthresh.data.weighting.weights import WeightKind
from ordthresh.numerics.block_sizes import rows_per_block
from ordthresh.numerics.codes import combine

# What is left of a column beside the earlier ones is rounding error below these shares of its
# length and of its mean.
_OF_LENGTH, _OF_MEAN = 1e-9, 1e-14
_SINGULAR = 1e-11  # an eigenvalue of the Gram matrix, over the largest
_INVOLVED = 1e-3  # an entry of its eigenvector


def with_random_effects(ratings: Ratings, request: Request) -> Ratings:
    """The ratings with their random factors, checked and in working coordinates."""
    factors, codes, notes = _read_factors(ratings, request)
    shift, back = _orthonormal(ratings.design, factors)
    design = _with_levels(ratings, factors, codes)
    covariates = replace(design.covariates, random=shift.apply(ratings.raw.random))
    design, schema = replace(design, covariates=covariates), ratings.schema
    require_identified(design, factors)
    old = schema.centring
    centring = MixedCentring(old.x, old.nominal, old.scale, shift, back)
    schema = replace(schema, centring=centring, factors=factors, notes=[*schema.notes, *notes])
    return replace(ratings, design=design, schema=schema)


def with_effects(design: Design, z: FloatArray, factors: Sequence[int]) -> Design:
    """The design with other columns `z` of random effects, for some of its factors only."""
    design = replace(design, covariates=replace(design.covariates, random=z))
    if design.levels is None:
        return design
    if len(factors) > 1:
        return replace(design, levels=design.levels[:, factors])
    return _with_subjects(design, design.levels[:, factors[0]])


def _with_subjects(design: Design, codes: IntArray) -> Design:
    """The design of a single factor, whose weights count ratings."""
    count, kind = int(codes.max()) + 1, WeightKind.RATINGS
    return replace(design, levels=None, subject=codes, n_subjects=count, weight_kind=kind)


def _read_factors(
    ratings: Ratings, request: Request
) -> tuple[tuple[RandomFactor, ...], list[IntArray], list[Note]]:
    """The factors, each rating's level of each, and any doubts about their labels."""
    schema, coding = ratings.schema, ratings.schema.encoder.codings["random"]
    labels, notes = {}, []
    if ratings.design.subject is not None and ratings.subjects is not None:
        labels[schema.roles["groups"]] = Labels(ratings.design.subject, ratings.subjects)
    for column in dict.fromkeys(c for term in request.random_terms for c in term.grouping):
        if column not in labels:
            given = subject_labels(ratings.table[column], column)
            labels[column], of_rounding = without_rounding(given, column)
            notes += of_rounding
            if isinstance(ratings.table[column], Labels):
                notes += label_notes(labels[column].levels, column, "levels")
    factors, codes, start = [], [], 0
    terms = zip(request.random_terms, coding.widths, strict=True)
    for columns, own in groupby(terms, key=lambda pair: pair[0].grouping):
        sizes = [n for term, width in own for n in ([width] if term.correlated else [1] * width)]
        name = ":".join(schema.title(column) for column in columns)
        name = "Group" if columns == ("<groups>",) and name == "groups" else name
        effects, start = coding.names[start : start + sum(sizes)], start + sum(sizes)
        _require_effects(name, effects)
        level, combinations = combined([labels[column] for column in columns])
        levels = tuple(labels[column].levels for column in columns)
        factors.append(RandomFactor(name, columns, levels, combinations, effects, tuple(sizes)))
        codes.append(level)
    remedy = "Drop random terms from the formula."
    limits.require("Too many random factors", len(factors), limits.MAX_RANDOM_FACTORS, remedy)
    return tuple(factors), codes, notes


def _require_effects(factor: str, effects: Sequence[str]) -> None:
    if not effects:
        raise ValueError(
            "re_formula has no terms. Use '1' for a random intercept, or ThresholdModel for a "
            "model without random effects."
        )
    remedy = f"Drop terms from re_formula, or from the random terms of {factor!r}."
    limits.require("Too many random effects", len(effects), limits.MAX_RANDOM_EFFECTS, remedy)
    if repeated := [name for name in effects if effects.count(name) > 1]:
        raise ValueError(
            f"{factor!r} has the random effect {repeated[0]!r} in two terms. Every term has an "
            f"intercept unless it starts with 0, as in (1 | {factor}) + (0 + x | {factor})."
        )


def _with_levels(
    ratings: Ratings, factors: Sequence[RandomFactor], codes: list[IntArray]
) -> Design:
    design = ratings.design
    if len(factors) == 1:
        return _with_subjects(design, codes[0]) if design.subject is None else design
    if design.subject is not None and (design.subject_weights != 1).any():
        name = ratings.schema.title(ratings.schema.roles["groups"])
        raise ValueError(
            "With groups, freq_weights count identical subjects, and several random factors need "
            "each subject on its own. If the weights count ratings, pass subsamples=True, or leave "
            f"groups out and write (1 | {name}) in the formula. Otherwise repeat each subject's "
            "rows under a new label."
        )
    return replace(design, levels=np.array(codes).T)


def _orthonormal(design: Design, factors: Sequence[RandomFactor]) -> tuple[Shift, FloatArray]:
    """The change to columns that are orthonormal within each term, and its effects' way back."""
    columns, weights = design.covariates.random, design.weights
    if design.pattern is not None:
        weights = np.bincount(design.pattern, weights, len(columns))
    share = (np.ones(len(columns)) if weights is None else weights) / design.nobs
    names = [name for factor in factors for name in factor.effects]
    parts = [_of_term(columns[:, own], share, names[own]) for own in random_terms(factors).columns]
    centres, roots, uncentres = zip(*parts, strict=True)
    shift = Shift(np.concatenate(centres), block_diag(*roots))
    return shift, block_diag(*uncentres) @ shift.back


def _of_term(
    columns: FloatArray, share: FloatArray, names: list[str]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The columns' centre, the triangle of their QR decomposition, and what undoes the centring.

    They are centred only if the term has a constant column to take up their means.
    """
    constant = (columns == columns[0]).all(axis=0) & (columns[0] != 0)
    centre, uncentre = np.zeros(len(names)), np.eye(len(names))
    if constant.any():
        centre = np.where(constant, 0.0, share @ columns)
        uncentre[constant.argmax()] -= centre / columns[0, constant.argmax()]
    root = np.zeros_like(uncentre)
    root[: len(columns)] = triangle_of((columns - centre) * np.sqrt(share)[:, None])
    rounding = np.maximum(_OF_LENGTH * np.linalg.norm(root, axis=0), _OF_MEAN * np.abs(centre))
    if (redundant := np.abs(root.diagonal()) <= rounding).any():
        raise ValueError(
            f"The random effect of {names[redundant.argmax()]!r} cannot be estimated: its column "
            "is zero, or follows from the others. Drop it from re_formula or its random term."
        )
    return centre, root * np.sign(root.diagonal())[:, None], uncentre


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
