"""The random part joins the ratings: its factors are read, and its columns made orthonormal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy.linalg import block_diag

from ordthresh import _limits as limits
from ordthresh._messages import Note
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.building.aliasing import triangle_of
from ordthresh.data.building.centring import Shift
from ordthresh.data.building.subjects import subject_labels
from ordthresh.data.design import Design
from ordthresh.data.formulas.inputs import Table
from ordthresh.data.random.centring import MixedCentring
from ordthresh.data.random.factors import RandomFactor, combined, random_terms
from ordthresh.data.random.identification import require_identified
from ordthresh.data.random.lattice import Lattice, read_axis
from ordthresh.data.random.relatives import Relatives, relatives
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import Labels, without_rounding
from ordthresh.data.reading.suspicions import label_notes
from ordthresh.data.request import Request
from ordthresh.data.weighting.weights import WeightKind
from ordthresh.spec.random_term import RandomTerms

# What is left of a column beside the earlier ones is rounding error below these shares of its
# length and of its mean.
_OF_LENGTH, _OF_MEAN = 1e-9, 1e-14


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


def with_effects(
    design: Design, z: FloatArray, factors: Sequence[int], terms: RandomTerms
) -> Design:
    """The design with the columns `z` of other random `terms`, for some of its factors only."""
    design = replace(design, covariates=replace(design.covariates, random=z))
    if design.levels is None:
        return design
    if terms.joins_subjects:
        return replace(design, levels=design.levels[:, factors])
    return _with_subjects(design, np.unique(design.levels[:, factors[0]], return_inverse=True)[1])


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
    sized = zip(request.random_terms, coding.widths, strict=True)
    for _, group in groupby(sized, key=lambda pair: pair[0].factor):
        own = [(t, n) for t, width in group for n in ([width] if t.correlated else [1] * width)]
        terms, sizes = zip(*own, strict=True)
        columns = terms[0].grouping
        name = ":".join(schema.title(column) for column in columns)
        name = "Group" if columns == ("<groups>",) and name == "groups" else name
        effects, start = coding.names[start : start + sum(sizes)], start + sum(sizes)
        level, combinations = combined([labels[column] for column in columns])
        levels = tuple(labels[column].levels for column in columns)
        factor = RandomFactor(name, columns, levels, combinations, effects, sizes)
        if terms[0].along:
            factor, level = _with_axes(factor, level, terms[0].along, ratings.table, notes)
        for at, term in enumerate(terms):
            if term.kinship is not None:
                found = relatives(
                    request.kinships[term.kinship], term.kinship, labels[columns[0]], name
                )
                factor, level = _with_kinship(factor, at, found), found.labels.codes
                notes += found.notes
        _require_effects(name, factor.effects)
        factors.append(factor)
        codes.append(level)
    remedy = "Drop random terms from the formula."
    limits.require("Too many random factors", len(factors), limits.MAX_RANDOM_FACTORS, remedy)
    return tuple(factors), codes, notes


def _with_axes(
    factor: RandomFactor, group: IntArray, along: tuple[str, ...], table: Table, notes: list[Note]
) -> tuple[RandomFactor, IntArray]:
    """The factor with a level for each place in each of its own, and each rating's."""
    axes, doubts = zip(*(read_axis(table[name], name) for name in along), strict=True)
    notes += [note for own in doubts for note in own]
    lattice = Lattice.of(group, axes, along)
    found = replace(
        factor,
        name=f"{factor.name} ar1",
        columns=(*factor.columns, *along),
        labels=(*factor.labels, *(axis.levels for axis in axes)),
        combinations=np.hstack([factor.combinations[lattice.group], lattice.places.T]),
        priors=(lattice.prior(lattice.own_axes(along, factor.name)),),
    )
    return found, lattice.codes


def _with_kinship(factor: RandomFactor, term: int, found: Relatives) -> RandomFactor:
    effects, priors = list(factor.effects), list(factor.term_priors)
    effects[sum(factor.term_sizes[:term])], priors[term] = f"{factor.name} kinship", found.prior
    lines = found.labels.levels
    each = np.arange(len(lines))[:, None]
    return replace(
        factor, labels=(lines,), combinations=each, effects=tuple(effects), priors=tuple(priors)
    )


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
    if not random_terms(factors).joins_subjects:
        return _with_subjects(design, codes[0]) if design.subject is None else design
    if design.subject is not None and (design.subject_weights != 1).any():
        name = ratings.schema.title(ratings.schema.roles["groups"])
        raise ValueError(
            "With groups, freq_weights count identical subjects, and several random factors, "
            "kinship and ar1 need each subject on its own. If the weights count ratings, pass "
            f"subsamples=True, or leave groups out and write (1 | {name}) in the formula. "
            "Otherwise repeat each subject's "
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
    in_kinship = np.sqrt(random_terms(factors).mean_variances)
    return shift, block_diag(*uncentres) @ shift.back / in_kinship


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
