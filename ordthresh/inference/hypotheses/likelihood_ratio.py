"""The likelihood-ratio test of two fits, and the checks that it means something."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import NotApplicable, warn
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.design import cross_tabulate
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import Column, Labels, text
from ordthresh.inference import dependence
from ordthresh.inference.fit import Fit
from ordthresh.inference.mixed import ratio
from ordthresh.links import Link
from ordthresh.numerics.sampling import even_sample
from ordthresh.spec.covariates import Covariates

_FREEDOM = {"equidistant": 0, "symmetric": 1, "flexible": 2}
_PROBES = np.array([-2.0, -0.3, 0.4, 1.5])


def require_valid(fit: Fit, within: Fit | None = None) -> None:
    """Refuse a fit whose likelihood cannot be tested, alone or as a special case `within` another.

    Repeated ratings may be taken as independent only as the null hypothesis of random effects.
    """
    remedy = "Use wald_test or wald_test_terms, which allow for the weights."
    dependence.require_likelihood(fit, "A likelihood-ratio test", remedy)
    dependence.require_maximum(fit, "A likelihood-ratio test", "Use wald_test.")
    if dependence.is_ignored_by_estimate(fit) and (within is None or not within.spec.random):
        raise NotApplicable(
            "This likelihood takes each subject's repeated ratings as independent, so the ratio "
            "is not chi-square. Use wald_test or wald_test_terms, which allow for the dependence, "
            "or MixedThresholdModel."
        )


def doubts_about(full: Fit, kept: Collection[str] = ()) -> list[str]:
    """Why a likelihood ratio may mislead, if the smaller model has the effects that are `kept`."""
    tested = [at for at in full.spec.effects if full.names[at] not in kept]
    unidentified = full.divergence.has_no_limit
    on_request = full.tally.subjects is None or full.schema.chain is not None
    robust = not full.cov_kind.is_model_based and on_request
    doubts = {
        "The larger model has parameters that are held at a bound or not identified, so the "
        "p-value is only a guide.": unidentified or full.estimate.constrained,
        f"The likelihood ratio makes no use of cov_type={full.settings.cov_type!r}; wald_test "
        "does.": robust,
        "The design leaves few units to estimate a variance from, so the likelihood ratio finds "
        "effects more often than its p-value says. Use wald_test or wald_test_terms, which allow "
        "for that.": full.has_few_units[tested].any(),
    }
    return [doubt for doubt, applies in doubts.items() if applies]


def compare(full: Fit, restricted: Fit) -> tuple[float, float, int]:
    """The statistic 2 (llf - llf of the restricted fit), its p-value and its df."""
    require_valid(full)
    require_valid(restricted, within=full)
    # With two categories all the families are the same model.
    if full.spec.family != restricted.spec.family and full.spec.cutpoints.n_categories > 2:
        raise ValueError(
            f"The fits have the families {full.spec.family.name!r} and "
            f"{restricted.spec.family.name!r}, so the models are not nested. Compare them by aic."
        )
    _require_same_rows(full, restricted)
    if full.spec.size > restricted.spec.size:
        ratio.require_nested(full, restricted)
    df = full.spec.size - restricted.spec.size
    if full.schema.by_time != restricted.schema.by_time:
        df += _infinite_thresholds(full) - _infinite_thresholds(restricted)
    if df <= 0:
        raise ValueError(
            f"The restricted model must have fewer parameters, but has {restricted.spec.size} "
            f"against {full.spec.size}. Call larger.compare_lr_test(smaller), or compare aic."
        )
    member = _is_member(restricted.spec.link, full.spec.link)
    _require_nested(full, restricted)
    statistic = 2 * ((full.estimate.llf or 0.0) - ratio.comparable_llf(full, restricted))
    if statistic < -1e-4 and member:
        raise ValueError(
            "The smaller model has the greater likelihood, so it is no special case of the larger "
            "one. Compare them by aic."
        )
    doubts = doubts_about(full, set(restricted.names))
    for doubt in [*_doubts_about_nesting(full, restricted, member), *doubts]:
        warn(doubt, ValueWarning)
    statistic = max(float(statistic), 0.0)
    if ratio.tests_a_variance(full, restricted):
        return statistic, ratio.boundary_p_value(statistic, df), df
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _infinite_thresholds(fit: Fit) -> int:
    """Thresholds lost to a category that is empty at one occasion were estimated all the same."""
    cutpoints = fit.spec.cutpoints
    return cutpoints.n_strata * cutpoints.pooled.n_params - cutpoints.n_params


def _doubts_about_nesting(full: Fit, restricted: Fit, member: bool) -> list[str]:
    link, unseen = restricted.spec.link, not ratio.rows_align(full, restricted)
    doubts = {
        "The smaller model has terms that the larger lacks, and without the same rows in the same "
        "order nesting cannot be checked. If it fails, the p-value means nothing.": unseen
        and not _terms_of(restricted) <= _terms_of(full),
        f"The link {link.name} is at most a limit of the family {full.spec.link.name}, so the "
        "p-value is only a guide. Compare aic as well.": not member,
    }
    return [doubt for doubt, applies in doubts.items() if applies]


def _terms_of(fit: Fit) -> set[Any]:
    """The terms of each part, and the columns of the offset and the thresholds' occasions."""
    schema = fit.schema
    terms = {
        (part, frozenset(piece.factors))
        for part, coding in schema.encoder.codings.items()
        for piece in coding.pieces
    }
    terms |= {("x", factors) for part, factors in terms if part == "nominal"}
    return {*terms, ("offset", schema.roles.get("offset")), *filter(None, [schema.time])}


def _is_member(link: Link, family: Link) -> bool:
    """Whether the link is the family at some value of its free shapes."""
    shapes = link.shapes
    start = dict(zip(family.free_shapes, family.shape_start, strict=True))
    if link.free_shapes:
        fixed = {name: value for name, value in family.shapes.items() if value is not None}
        same = type(link) is type(family) and fixed.items() <= shapes.items()
        link = link.with_shapes(link.shape_start) if same else link
        shapes = link.shapes
    values = [start[name] if shapes.get(name) is None else shapes[name] for name in start]
    candidate = family.with_shapes(values)  # type: ignore[arg-type]
    if not link.free_shapes and np.allclose(candidate.cdf(_PROBES), link.cdf(_PROBES), 1e-9, 0):
        return True
    if link.free_shapes or not family.free_shapes:
        raise ValueError(
            f"The link {link.name} is no special case of {family.name}, so the models are not "
            "nested. Compare them by aic."
        )
    return False


def _require_same_rows(full: Fit, restricted: Fit) -> None:
    counts = full.tally.ratings, restricted.tally.ratings
    cause = None
    if not np.isclose(*counts, rtol=1e-12, atol=0):
        cause = f"they have {counts[0]:,g} and {counts[1]:,g} ratings"
    elif full.data is not None and restricted.data is not None:
        cause = _difference(full.data, restricted.data)
    elif full.schema.response != restricted.schema.response:
        cause = "their responses differ"
    if cause is not None:
        raise ValueError(
            f"A likelihood-ratio test needs both models fitted to the same rows, but {cause}. If "
            "one dropped rows with missing values, drop them from the data first."
        )


def _difference(one: Ratings, other: Ratings) -> str | None:
    """Totals by category do not depend on the order of the rows, or on how they are counted."""
    mine, theirs = (data.design.counts.sum(axis=0) for data in (one, other))
    mine, theirs = mine[mine > 0], theirs[theirs > 0]
    if mine.shape != theirs.shape or not np.allclose(mine, theirs, 1e-10, 0):
        return "their counts by category differ"
    for name in sorted(set(one.schema.encoder.variables) & set(other.schema.encoder.variables)):
        columns = one.table[name], other.table[name]
        # Columns of arrays are named by position, so equal names need not be the same variable.
        named = one.schema.formula is not None and other.schema.formula is not None
        if named and isinstance(columns[0], Labels) == isinstance(columns[1], Labels):
            first, second = _totals(one, columns[0]), _totals(other, columns[1])
            same_levels = first.keys() == second.keys()
            if same_levels and not all(np.allclose(first[k], second[k], 1e-9) for k in first):
                return f"their values of {name!r} differ"
    if one.kept is not None and other.kept is not None and one.n_given == other.n_given:
        labelled = one.index is not None and other.index is not None
        if labelled and set(one.index) != set(other.index):  # type: ignore[arg-type]
            return "they dropped different rows"
    return None


def _totals(data: Ratings, column: Column) -> dict[Any, FloatArray]:
    design = data.design
    seen: BoolArray = design.counts.any(axis=0)
    if isinstance(column, Labels):
        shape = len(column.levels) + 1, len(seen)
        table = cross_tabulate(column.codes + 1, design.y, shape, design.weights)[1:, seen]
        return {text(v): row for v, row in zip(column.levels, table, strict=True) if row.any()}
    values = np.nan_to_num(column.reshape(len(column), -1)).sum(axis=1)
    weights = 1.0 if design.weights is None else design.weights
    # Ranks are unchanged if the variable was rescaled between the fits.
    level = np.unique(values, return_inverse=True)[1]
    return {None: np.bincount(design.y, weights * level, len(seen))[seen]}


def _require_nested(full: Fit, restricted: Fit) -> None:
    wide, narrow = full.spec.cutpoints, restricted.spec.cutpoints
    part = None
    if _FREEDOM[narrow.structure] > _FREEDOM[wide.structure] and (
        narrow.pooled.n_params > wide.pooled.n_params
    ):
        part = "thresholds"
    elif ratio.rows_align(full, restricted):
        one, other = (fit.ratings("A likelihood-ratio test").design for fit in (full, restricted))
        some = even_sample(len(one), 6000 + 6 * full.spec.size)
        part = _part_outside(one.rows(some), other.rows(some))
    if part is not None:
        raise ValueError(
            f"The models are not nested: the larger one cannot reproduce the smaller one's {part}. "
            "Compare them by aic."
        )


def _part_outside(wide: Covariates, narrow: Covariates) -> str | None:
    def strata(rows: Covariates) -> FloatArray:
        return rows.stratum[:, None] == np.unique(rows.stratum)

    def offset(rows: Covariates) -> FloatArray:
        return np.zeros((len(rows), 1)) if rows.offset is None else rows.offset[:, None]

    by_cut, x = [strata(wide), wide.nominal], np.asarray(wide.x)
    parts = {
        "thresholds": (strata(narrow), by_cut),
        "nominal effects": (narrow.nominal, by_cut),
        "slopes": (np.asarray(narrow.x), [*by_cut, x]),
        "offset": (offset(narrow) - offset(wide), [*by_cut, x]),
        "scale effects": (narrow.scale, [np.ones((len(wide), 1)), wide.scale]),
        "random effects": (narrow.random, [wide.random]),
    }
    for name, (columns, spanning) in parts.items():
        if columns.any():
            basis, columns = np.hstack(spanning).astype(float), columns.astype(float)
            basis /= np.maximum(np.abs(basis).max(axis=0), 1e-300)
            left = columns - basis @ np.linalg.lstsq(basis, columns, rcond=None)[0]
            if (np.abs(left).max(axis=0) > 1e-3 * np.abs(columns).max(axis=0)).any():
                return name
    return None
