"""Tests that a term has the same effect at every threshold.

The alternative gives the term a nominal effect. It is fitted, for a likelihood ratio or a Wald
test, where that is reliable and quick. Otherwise the test is the one in `score`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ordthresh._messages import NotApplicable
from ordthresh._typing import BoolArray
from ordthresh.data.design import Design
from ordthresh.estimators.estimate import Estimate
from ordthresh.inference import dependence
from ordthresh.inference.checks import score
from ordthresh.inference.fit import Fit
from ordthresh.inference.hypotheses import wald
from ordthresh.inference.mixed.integrated import is_integrated
from ordthresh.inference.mixed.laplace_score import nominal_score_tests
from ordthresh.inference.statistic import TestStatistic

_RATINGS_A_PARAMETER = 5  # with fewer, a likelihood ratio is far from chi-square
_MOST_TO_REFIT = 400  # parameters; least squares, which does not iterate, takes five times as many


def proportional_odds_table(fit: Fit) -> pd.DataFrame:
    spec = fit.spec
    if spec.cutpoints.pooled.n_params < 2:
        raise NotApplicable("With one threshold, effects cannot differ between thresholds.")
    if not spec.n_slopes:
        raise NotApplicable("The model has no slopes, whose proportional odds could be tested.")
    design = fit.ratings("test_proportional_odds").design
    hypotheses = [*_relaxed_columns(fit).items(), ("overall", (True,) * spec.n_slopes)]
    found = {c: _by_refit(fit, design, np.array(c)) for c in {c for _, c in hypotheses}}
    if left := [chosen for chosen, test in found.items() if test is None]:
        found.update(zip(left, _by_score(fit, design, np.array(left)), strict=True))
    tests = [test for _, chosen in hypotheses if (test := found[chosen]) is not None]
    rows = [[t.statistic, t.df, t.df_denom, t.pvalue, t.name] for t in tests]
    columns = ["statistic", "df", "df_denom", "pvalue", "test"]
    table = pd.DataFrame(rows, pd.Index([name for name, _ in hypotheses], name="term"), columns)
    doubtful = np.array([test.name == "score" and bool(test.note) for test in tests])
    causes = [table["pvalue"] < score.CONVINCING, doubtful & (table["pvalue"] > score.CONVINCING)]
    remarks = ["make it nominal, and report superiority()", "few subjects: little power"]
    if np.any(causes):
        table["note"] = np.select(causes, remarks, "")
    return table.drop(columns="df_denom") if table["df_denom"].isna().all() else table


def _relaxed_columns(fit: Fit) -> dict[str, tuple[bool, ...]]:
    """The slopes that each test sets free: its term's, and those of the terms that it contains.

    Without the latter, the test of an interaction would depend on the coding of its factors.
    """
    coding = fit.schema.encoder.codings["x"]
    factors: dict[str, set[str]] = {}
    for piece in coding.pieces:
        factors.setdefault(piece.term, set()).update(piece.factors)
    terms = np.array(coding.terms, dtype=object)[fit.schema.pruning.kept("x")]
    return {
        term: tuple(factors[t] <= factors[term] for t in terms) for term in dict.fromkeys(terms)
    }


def _by_refit(fit: Fit, design: Design, chosen: BoolArray) -> TestStatistic | None:
    """Test by a fit with these columns nominal; None if that fit is unreliable or too large."""
    estimate = fit.estimate
    df = int(chosen.sum()) * (fit.spec.cutpoints.pooled.n_params - 1)
    size = fit.spec.size + df
    if estimate.proportions is not None:
        return _wald(fit, design, chosen) if size <= 5 * _MOST_TO_REFIT else None
    if fit.spec.random.joins_subjects and is_integrated(fit):
        return None
    regular = not estimate.divergence and not estimate.constrained
    trusted = fit.cov_kind.is_model_based and not dependence.is_ignored_by_estimate(fit)
    if (
        estimate.llf is None
        or not estimate.method.maximises_likelihood
        or not (regular and trusted and estimate.convergence.converged)
        or size > min(_MOST_TO_REFIT, fit.tally.ratings / _RATINGS_A_PARAMETER)
    ):
        return None
    wide = _wider(fit, design, chosen, "nonrobust")
    if wide is None or wide.llf is None or not wide.convergence.converged:
        return None
    if wide.divergence.has_no_limit:
        return None  # some of the new effects are not identified, and must not count in df
    return TestStatistic.chi_square(
        "likelihood ratio", "", max(2 * (wide.llf - estimate.llf), 0), df
    )


def _wider(fit: Fit, design: Design, chosen: BoolArray, cov_type: str) -> Estimate | None:
    """Refit with these columns moved from the slopes to the nominal effects; None if that fails."""
    old, params, rows = fit.spec, fit.estimate.params, design.covariates
    stay, move = fit.schema.centring.x.basis(~chosen), fit.schema.centring.x.basis(chosen)
    rows = replace(rows, x=rows.x @ stay, nominal=np.hstack([rows.nominal, rows.x @ move]))
    spec = replace(old, n_slopes=rows.x.shape[1], n_nominal=rows.nominal.shape[1])
    slopes = np.linalg.solve(np.hstack([stay, move]), params[old.slopes])
    start = np.concatenate(
        [
            slopes[: spec.n_slopes],
            params[old.thresholds.start : old.nominal.stop],
            np.repeat(-slopes[spec.n_slopes :], old.cutpoints.pooled.n_params),
            params[old.nominal.stop :],
        ]
    )
    settings = replace(fit.settings, cov_type=cov_type)
    try:
        return fit.estimator(replace(design, covariates=rows), spec, settings, start)
    except ValueError:
        return None


def _wald(fit: Fit, design: Design, chosen: BoolArray) -> TestStatistic | None:
    """After least squares: test that the nominal effects of neighbouring thresholds are equal."""
    independent = fit.estimate.method.independent and dependence.is_repeated(fit)
    wide = _wider(fit, design, chosen, "CR0" if independent else fit.settings.cov_type)
    if wide is None:
        return None
    count, width = int(chosen.sum()), fit.spec.cutpoints.pooled.n_params
    steps = np.kron(np.eye(count), np.diff(np.eye(width), axis=0))
    constraints = np.zeros((len(steps), wide.spec.size))
    constraints[:, wide.spec.nominal.stop - count * width : wide.spec.nominal.stop] = steps
    try:
        return wald.joint_test(
            replace(fit, estimate=wide), constraints @ wide.params, constraints, ""
        )
    except ValueError:
        return None


def _by_score(fit: Fit, design: Design, hypotheses: BoolArray) -> list[TestStatistic]:
    # The first threshold's effect is left to the slope.
    x, shifts = design.covariates.x, fit.spec.cutpoints.expand(fit.spec.nominal_shift)[:, 1:]
    if fit.schema.centring.x.root is None:
        groups = [(x, [np.flatnonzero(chosen) for chosen in hypotheses])]
    else:
        groups = [
            (x @ fit.schema.centring.x.basis(chosen), [np.arange(chosen.sum())])
            for chosen in hypotheses
        ]
    if fit.spec.random.joins_subjects:
        tests = (nominal_score_tests(fit, np.asarray(c), sets) for c, sets in groups)
        return [test for group in tests for test in group]
    found = []
    for columns, sets in groups:
        alternative = score.Alternative(columns.__getitem__, columns.shape[1], shifts)
        found += score.score_tests(fit, design, alternative, sets)
    caution = score.power_caution(fit, design)
    return [s.as_test("score" if s.df else "not testable", "", caution) for s in found]
