"""Tests of a model against the observed counts.

Least squares has its residual chi-square. Independent ratings with large enough counts get
Pearson's statistic, the sum of (observed - expected)^2 / expected. The rest get the test in `score`
of separate thresholds for each pattern of covariates or, where the patterns are too many, for ten
groups of the fitted mean.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordthresh._messages import NotApplicable
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design, cross_tabulate
from ordthresh.data.reading.columns import as_labels
from ordthresh.inference import dependence
from ordthresh.inference.checks import outliers, score
from ordthresh.inference.fit import Fit
from ordthresh.inference.hypotheses import wald
from ordthresh.inference.mixed.laplace_score import nominal_score_tests
from ordthresh.inference.statistic import TestStatistic
from ordthresh.numerics.codes import combine, quantile_groups, representatives

_NULL = "the model gives the true probabilities"
_RATINGS_A_PATTERN = 5  # with fewer on average, the patterns are grouped
_GROUPS = 10
_TIE = 1e-6  # categories
_SATURATED = "The model has a parameter for every proportion, so there is nothing left to test."


def goodness_of_fit(fit: Fit) -> TestStatistic:
    return _noted(_suitable_test(fit), outliers.outlier_note(fit))


def _suitable_test(fit: Fit) -> TestStatistic:
    if (proportions := fit.estimate.proportions) is not None:
        if proportions.chi_square is not None:
            return _residual_chi_square(fit, proportions.chi_square)
        raise NotApplicable(
            "The unweighted residuals of method='sls' have no chi-square distribution. Fit with "
            "method='wls' or 'ml' to test the model."
        )
    design = fit.ratings("goodness_of_fit").design
    cell, first = _patterns(design)
    sparse = len(first) * _RATINGS_A_PATTERN > design.nobs
    efficient = fit.estimate.llf is not None and not dependence.is_repeated(fit)
    efficient &= fit.weighting.has_likelihood
    if not sparse and efficient and (test := _pearson(fit, design, cell, first)) is not None:
        return test
    directions = fit.spec.size + len(first) * (design.cutpoints.n_categories - 1)
    name = f"Score test over {len(first):,} covariate patterns"
    if len(first) > _GROUPS and (sparse or directions > score.MOST_DIRECTIONS / 2):
        cell = _by_fitted_mean(fit, design, cell, first)
        name = f"Score test over {cell.max() + 1} groups of the fitted mean"
    return _score(fit, design, cell, name)


def _residual_chi_square(fit: Fit, statistic: float) -> TestStatistic:
    df = int(wald.residual_df(fit))
    if not df:
        return TestStatistic("Residual chi-square", _NULL, 0.0, 0, np.nan, None, _SATURATED)
    notes = []
    if fit.estimate.method.independent and dependence.is_repeated(fit):
        notes.append(
            "WLS0 takes a subject's ratings as independent, so this p-value is only a rough guide. "
            "That of method='wls' allows for their correlation."
        )
    if fit.settings.pseudocount:
        notes.append("The imaginary subjects of pseudocount count as data here.")
    return TestStatistic.chi_square("Residual chi-square", _NULL, statistic, df, " ".join(notes))


def _patterns(design: Design) -> tuple[IntArray, IntArray]:
    """Each rating's pattern of covariates and occasion, and one rating for each pattern."""
    rows = design.covariates
    columns = [*np.asarray(rows.x).T, *rows.nominal.T, *rows.scale.T, *rows.random.T, rows.stratum]
    columns += [] if rows.offset is None else [rows.offset]
    # Equal covariates can differ in their last digits after a change of coordinates.
    rounded = (np.round((c - c.min()) / (np.ptp(c) or 1), 10) for c in columns)
    labels = (as_labels(column, "", whole=False) for column in rounded)
    cell, count = combine(((v.codes, len(v.levels)) for v in labels), len(rows))
    cell = cell if design.pattern is None else cell[design.pattern]
    return cell, representatives(cell, count)


def _pearson(fit: Fit, design: Design, cell: IntArray, first: IntArray) -> TestStatistic | None:
    """Pearson's test, or None if the expected counts are too small for its distribution."""
    shape = len(first), design.cutpoints.n_categories
    observed = cross_tabulate(cell, design.y, shape, design.weights)
    probability = fit.predictor.cumulative(design.rows(first)).probabilities
    expected = probability * observed.sum(axis=1, keepdims=True)
    live = expected > 0
    df = int(live.sum() - len(first) - (fit.spec.size - fit.divergence.rank))
    if df <= 0:
        return TestStatistic("Pearson chi-square", _NULL, 0.0, 0, np.nan, None, _SATURATED)
    observed, expected = observed[live], expected[live]
    # A cell adds about one over its expected count to the statistic's variance, 2 df.
    if (1 / np.maximum(expected, 1e-100)).sum() > 5 * df:
        return None
    note = ""
    if (small := np.count_nonzero(expected < 5)) > 0.2 * len(expected):
        note = f"{small} of {len(expected)} expected counts are below 5, so p is approximate."
    statistic = ((observed - expected) ** 2 / expected).sum()
    return TestStatistic.chi_square("Pearson chi-square", _NULL, statistic, df, note)


def _by_fitted_mean(fit: Fit, design: Design, cell: IntArray, first: IntArray) -> IntArray:
    """Each rating's group, by the deciles of its expected category."""
    means = fit.predictor.cumulative(design.rows(first)).above.sum(axis=1)
    return quantile_groups(_with_ties(means)[cell], design.weights, _GROUPS)


def _with_ties(values: FloatArray) -> IntArray:
    """The ranks of the values, shared by those that differ by the solver's error alone."""
    order, ranks = np.argsort(values), np.zeros(len(values), dtype=np.intp)
    ranks[order[1:]] = np.cumsum(np.diff(values[order]) > _TIE)
    return ranks


def _score(fit: Fit, design: Design, group: IntArray, name: str) -> TestStatistic:
    """The score test of giving every group thresholds of its own."""
    count, cutpoints = int(group.max()) + 1, design.cutpoints
    by_row = np.zeros(len(design.covariates), dtype=np.intp)
    by_row[slice(None) if design.pattern is None else design.pattern] = group
    if fit.spec.random.joins_subjects:
        of_strata = combine([(group, count), (design.stratum, cutpoints.n_strata)], len(group))[1]
        if of_strata == cutpoints.n_strata and cutpoints.structure == "flexible":
            return TestStatistic(name, _NULL, 0.0, 0, np.nan, None, _SATURATED)
        (test,) = nominal_score_tests(fit, np.eye(count)[by_row], [np.arange(count)])
        return replace(test, name=name, null=_NULL, note="" if test.df else _SATURATED)
    # A threshold across empty categories stands for all the cuts that it spans.
    cuts, (_, below, above) = np.arange(cutpoints.n_categories - 1), cutpoints.sides.T[..., None]
    shifts = ((below <= cuts) & (cuts < above)) / (above - below)
    alternative = score.Alternative(lambda at: by_row[at, None] == np.arange(count), count, shifts)
    (found,) = score.score_tests(fit, design, alternative, [np.arange(count)])
    if not found.df:
        note = "There are too few subjects for this test." if found.rank else _SATURATED
        return TestStatistic(name, _NULL, np.nan if found.rank else 0.0, 0, np.nan, None, note)
    cause = "repeated ratings" if dependence.is_repeated(fit) else "small counts"
    cause = cause if fit.weighting.has_likelihood else fit.weighting.name
    note = f"There are {found.rank} constraints; the statistic and df are corrected for {cause}."
    test = found.as_test(name, _NULL, note)
    return _noted(test, score.power_caution(fit, design) * (test.pvalue > score.CONVINCING))


def _noted(test: TestStatistic, note: str) -> TestStatistic:
    return replace(test, note=f"{test.note} {note}".strip())
