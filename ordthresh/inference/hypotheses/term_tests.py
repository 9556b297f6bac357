"""Tests of contrasts and of whole terms, in the classes that statsmodels returns them in."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import choose, listing, warn
from ordthresh._typing import FloatArray
from ordthresh.estimators.small_trials.score_tests import FRatio
from ordthresh.estimators.small_trials.trial import NoEstimate, Null
from ordthresh.inference import small_trial, variables
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit, ratios
from ordthresh.inference.hypotheses import wald
from ordthresh.inference.hypotheses.constraints import read_constraints
from ordthresh.inference.hypotheses.tables import LinearTests, PairTests, TermTests
from ordthresh.inference.hypotheses.term_hypotheses import (
    Hypothesis,
    combined_hypothesis,
    occasions_hypothesis,
    term_hypotheses,
    tested_at_reference,
)
from ordthresh.inference.means import latent_means
from ordthresh.inference.small_trial import SmallTrial
from ordthresh.inference.statistic import TestStatistic

_NO_TEST = TestStatistic("Wald F", "", np.nan, 0, np.nan, np.nan)


@dataclass(frozen=True)
class ScoreTest:
    """A joint test that outlives the rows. `signature` is the same for equivalent hypotheses."""

    signature: FloatArray
    ratio: FRatio


def joint_test(fit: Fit, hypothesis: Hypothesis, use_f: bool | None = None) -> TestStatistic:
    """The F test of a small trial if it is one and the hypothesis is its kind, and else Wald's.

    `use_f` is for Wald's test.
    """
    values, contrasts = hypothesis.values, hypothesis.as_contrasts(fit)
    if contrasts is None:
        return wald.joint_test(fit, values, hypothesis.gradients, "", use_f)
    if test := _of_small_trial(fit, values, contrasts, needed=False):
        return test
    try:
        return wald.joint_test(fit, values, wald.in_average_unit(fit, values, contrasts), "", use_f)
    except wald.TooManyConstraints:
        if test := _of_small_trial(fit, values, contrasts, needed=True):
            return test
        raise


def _of_small_trial(
    fit: Fit, values: FloatArray, contrasts: FloatArray, needed: bool
) -> TestStatistic | None:
    if contrasts[:, fit.spec.thresholds].any() or not small_trial.applies(fit, contrasts, needed):
        return None
    independent, note = wald.independent_constraints(fit, values, contrasts)[1:]
    null = Null.of(fit.spec, independent)
    if null is None or (trial := small_trial.answering(fit, contrasts, needed)) is None:
        return None
    test = _test_of(trial, fit, null)
    return test and replace(test, note=f"{note} {test.note}".strip())


def _test_of(trial: SmallTrial, fit: Fit, null: Null) -> TestStatistic | None:
    """None, with a warning, if the test cannot be made."""
    if len(null.locations) == 1 and not len(null.spacing):
        # Two levels get the very test that their comparison gets.
        ratio = trial.likelihood_ratio(null.locations)
        return TestStatistic.f_ratio("likelihood ratio", "", ratio.statistic, 1, ratio.df_denom)
    c, known = null.constraints(trial.analysis.spec), _score_tests(fit, trial.parallel)
    irregular = np.cos(np.arange(1.0, c.shape[1] + 1) ** 2)
    signature = c.T @ np.linalg.solve(c @ c.T, c @ irregular)
    same = (test for test in known if np.allclose(test.signature, signature, rtol=0, atol=1e-8))
    if (found := next(same, None)) is None:
        try:
            found = ScoreTest(signature, trial.score_test(fit, null))
        except NoEstimate as reason:
            small_trial.warn_of_wald(reason)
            return None
        known.append(found)
    ratio = found.ratio
    note = (ratio.df < len(c)) * (
        f"The ratings say nothing about {len(c) - ratio.df} of {len(c)} constraints, which were "
        "left out."
    )
    return TestStatistic.f_ratio("score", "", ratio.statistic, ratio.df, ratio.df_denom, note)


def _row_of_anova(fit: Fit, name: str, hypothesis: Hypothesis) -> TestStatistic:
    """A term that has no test does not cost the others theirs."""
    try:
        return _warned(name, hypothesis, joint_test(fit, hypothesis))
    except wald.TooManyConstraints as reason:
        warn(f"{name}: {reason}", ValueWarning)
        return _NO_TEST


def _of_occasions(fit: Fit, time: str) -> TestStatistic:
    """The test that all the occasions have the same latent mean."""
    name, axes = fit.schema.title(time), {time: variables.typical(fit, time)}
    hypothesis, common = occasions_hypothesis(fit), latent_means.have_common_scale(fit, axes)
    if trial := small_trial.answering(fit, hypothesis.gradients, not common, of_occasions=True):
        shifts = occasions_hypothesis(view := trial.view(fit))
        null = Null.of_locations(view.spec, shifts.gradients)
        if len(shifts.values) and (test := _test_of(trial, view, null)) is not None:
            return _warned(name, shifts, test)
    if common:
        gradients = wald.in_average_unit(fit, hypothesis.values, hypothesis.gradients)
        return _warned(name, hypothesis, wald.joint_test(fit, hypothesis.values, gradients, ""))
    warn(
        f"{name}: no threshold is finite at all the occasions, so Wald's test cannot compare them. "
        f"marginal_means({name!r}, which='mean') can.",
        ValueWarning,
    )
    return _NO_TEST


def as_chi_square(test: TestStatistic) -> TestStatistic:
    """An F test as the chi-square with the same p-value, for a table that has no other columns."""
    if test.df_denom is None:
        return test
    ratio = FRatio(test.statistic, int(test.df), test.df_denom)
    return replace(test, statistic=ratio.chi_square, df_denom=None)


def anova(fit: Fit) -> pd.DataFrame:
    hypotheses = term_hypotheses(fit, averaged=True)
    tests = {name: _row_of_anova(fit, name, own) for name, own in hypotheses.items()}
    if (time := fit.schema.time) is not None and len(fit.schema.occasions or ()) > 1:
        tests[fit.schema.title(time)] = _of_occasions(fit, time)
    rows = [
        [t.statistic / max(t.df, 1), t.df, np.inf, t.pvalue]
        if t.df_denom is None
        else [t.statistic, t.df, t.df_denom, t.pvalue]
        for t in tests.values()
    ]
    columns = ["F", "df", "df_denom", "pvalue"]
    return _labelled(pd.DataFrame(rows, pd.Index(list(tests), name="term"), columns), tests, True)


def _warned(name: str, hypothesis: Hypothesis, test: TestStatistic) -> TestStatistic:
    if note := f"{hypothesis.note} {test.note}".strip():
        warn(f"{name}: {note}", ValueWarning)
    return test


def _labelled(table: pd.DataFrame, tests: dict[str, TestStatistic], always: bool) -> pd.DataFrame:
    """The table with each row's statistic in ``attrs``, and their names above the index."""
    kinds = {name: "Wald" if t.name.startswith("Wald") else t.name for name, t in tests.items()}
    table.attrs["statistic"] = kinds
    if always or set(kinds.values()) - {"Wald"}:
        table.columns.name = ", ".join(dict.fromkeys(kinds.values())) or None
    return table


def _make_the_usual_tests(fit: Fit) -> None:
    if small_trial.may_apply(fit):
        with suppress(ValueError):
            anova(fit)
        all_terms(fit, False, (), ())


@finding("score tests", usual=_make_the_usual_tests)
def _score_tests(fit: Fit, parallel: bool) -> list[ScoreTest]:
    """Those that have been made so far."""
    return []


def single_tests(
    fit: Fit, matrix: FloatArray, values: FloatArray, use_t: bool | None = None
) -> ContrastResults:
    gradients = fit.to_working(matrix)
    effect = fit.limit_of(matrix @ fit.finite_params, gradients)
    errors = fit.standard_errors(gradients)
    errors[(matrix[:, fit.unbounded & ~fit.diverging] != 0).any(axis=1)] = np.inf
    # statsmodels forms intervals from these, and infinity less infinity would make NumPy warn.
    errors[np.isinf(errors)] = np.nan
    df: Any = fit.own_df(gradients)
    if df is None:
        df = fit.df or wald.residual_df(fit)
    elif df.size == 1:
        df = df.item()
    shared = {"effect": effect, "sd": errors, "df_denom": df}
    statistic = ratios(effect - values, errors)
    if fit.uses_t if use_t is None else use_t:
        return LinearTests({"t": statistic, **shared})
    return LinearTests({"statistic": statistic, "distribution": "norm", **shared})


def all_terms(
    fit: Fit, skip_single: bool, extra: Sequence[tuple[str, Any]], combined: Sequence[str]
) -> WaldTestResults:
    terms = term_hypotheses(fit)
    hypotheses = [(name, own) for name, own in terms.items() if own.size > 1 or not skip_single]
    hypotheses += [(part, combined_hypothesis(fit, part)) for part in combined]
    for name, given in extra:
        hypotheses.append((name, Hypothesis.linear(fit, *read_constraints(given, fit.names))))
    found = [_warned(name, own, joint_test(fit, own)) for name, own in hypotheses]
    found = found if fit.uses_t else [as_chi_square(test) for test in found]
    rows = [[test.statistic, test.pvalue, test.df, test.df_denom] for test in found]
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(rows, index=[name for name, *_ in hypotheses], columns=columns)
    table = table if fit.uses_t else table.drop(columns="df_denom")
    table = _labelled(table, dict(zip(table.index, found, strict=True)), always=False)
    inner = [name for name in tested_at_reference(fit, terms) if name in table.index]
    return TermTests(table, "F" if fit.uses_t else "chi2", inner)


def all_pairs(
    fit: Fit, term: str, method: str | Sequence[str], alpha: float, labels: Sequence[str] | None
) -> MultiCompResult:
    encoder, kept = fit.schema.encoder, fit.schema.pruning.kept("x")
    pieces = encoder.codings["x"].pieces
    factors = {p.term: p for p in pieces if len(p.factors) == 1 and p.contrasts[0] is not None}
    piece = factors[choose("term_name", term, factors)]
    coding, levels = piece.contrasts[0], encoder.sketches[term].levels or ()
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"factor_labels needs {len(levels)} labels, for {listing(levels)}.")
    assert coding is not None
    labels = list(levels if labels is None else labels)
    first, second = np.triu_indices(len(levels), 1)
    columns = np.zeros((len(first), len(kept)))
    columns[:, piece.columns] = coding[second] - coding[first]
    contrasts = np.zeros((len(first), fit.spec.size))
    contrasts[:, fit.spec.slopes] = columns[:, kept]
    table = single_tests(fit, contrasts, np.zeros(len(first))).summary_frame(alpha=alpha)
    table.index = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
    aliases = fit.schema.pruning.location
    columns = np.hstack([np.zeros((len(first), fit.schema.pruning.n_nominal)), columns])
    gap = columns[:, ~aliases.kept] - columns[:, aliases.kept] @ aliases.combination
    confounded = (np.abs(gap) > aliases.tolerance).any(axis=1)  # with a dropped column
    table.loc[confounded] = np.nan
    pvalues = table.iloc[:, 3].to_numpy()
    for name in [method] if isinstance(method, str) else method:
        # A pair that cannot be tested still counts in the size of the family.
        with np.errstate(divide="ignore"):
            reject, adjusted = multipletests(np.nan_to_num(pvalues, nan=1.0), alpha, name)[:2]
        table[f"pvalue-{name}"] = np.where(np.isnan(pvalues), np.nan, adjusted)
        table[f"reject-{name}"] = reject
    return PairTests(
        result_frame=table,
        contrasts=contrasts,
        term=term,
        contrast_labels=list(table.index),
        term_encoding_matrix=coding,
    )
