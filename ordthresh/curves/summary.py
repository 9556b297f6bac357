"""The summary of a fitted curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ordthresh.curves.problem import CurveFit, CurveProblem
from ordthresh.distributions._laws import FourMoments
from ordthresh.inference.statistic import TestStatistic
from ordthresh.reporting.summary import Summary, Table, number, p_value


def _estimates(result: Any, problem: CurveProblem, alpha: float) -> Table:
    """The table of estimates. It has no tests against zero, which would mostly mean nothing."""
    limits = result.conf_int(alpha).to_numpy()
    rows = []
    for name, value, error, ends, free in zip(
        result.params.index, result.params, result.bse, limits, problem.free, strict=True
    ):
        # A location far from zero needs as many decimals as its error does.
        decimals = 4
        if 0 < error < 1e-3 <= abs(value):
            decimals = min(2 - int(np.floor(np.log10(error))), 12)
        rest = [number(error), *(number(end, decimals) for end in ends)]
        rows.append([name, number(value, decimals), *(rest if free else ["fixed", "", ""])])
    return Table(["", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], rows)


def _moments(
    problem: CurveProblem, fit: CurveFit, observed: Sequence[FourMoments], labels: Any
) -> Table:
    def row(name: str, moments: FourMoments, loc: float = 0.0, scale: float = 1.0) -> list[str]:
        spread = scale * np.sqrt(moments.variance)
        return [name, *map(number, (loc + scale * moments.mean, spread, *moments[2:]))]

    rows = []
    for at, sample, label in zip(problem.places, observed, labels, strict=True):
        *shapes, loc, scale = fit.estimate.params[at]
        whose = f" {label}" if len(observed) > 1 else ""
        with np.errstate(all="ignore"):
            curve = row("curve" + whose, problem.family.law(*shapes).moments(), loc, scale)
        rows += [row("sample" + whose, sample), curve]
    return Table(["Moments", "mean", "std dev", "skewness", "kurtosis"], rows)


def summarise(
    result: Any,
    problem: CurveProblem,
    fit: CurveFit,
    method: str,
    test: TestStatistic | None,
    moments: Sequence[FourMoments],
    open_class: bool,
    alpha: float,
) -> Summary:
    family = problem.family
    law = "" if family.base is None else f" is standard {family.base_name}"
    facts = [
        ("Variable", result.model.endog_names),
        ("Method", method),
        ("Observations", f"{result.nobs:,.10g}"),
        ("Free parameters", str(result.df_model)),
        ("Converged", "yes" if result.converged else "no"),
        ("Log-likelihood", number(result.llf, 3)),
    ]
    if result.method in ("ml", "ecm"):
        facts += [("AIC", number(result.aic, 3)), ("BIC", number(result.bic, 3))]
    notes = [note.text for note in fit.notes]
    if open_class and result.method != "moments":
        notes.append("The sample's moments take an open class to be as wide as its neighbour.")
    if test is not None:
        facts += [
            (f"Chi-square, {test.df} df", number(test.statistic, 3)),
            ("P(chi-square)", p_value(test.pvalue)),
        ]
        notes += [test.note] if test.note else []
    return Summary(
        f"{family.title[0].upper()}{family.title[1:]} curve",
        [f"{family.equation}{law}; y = (x - loc) / scale"],
        facts,
        [_estimates(result, problem, alpha), _moments(problem, fit, moments, result.model._labels)],
        notes,
    )
