"""The test that the rating before last adds nothing to the last one.

The wider model has one more slope, that of the rating before last as a number. Where that rating
is unknown, as in a subject's first transition, the last one stands in for it. Any function of the
past is a valid covariate under the hypothesis, so both models are fitted to the same rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordthresh._messages import NotApplicable, silenced
from ordthresh._typing import FloatArray
from ordthresh.data.reading.previous import PREVIOUS
from ordthresh.data.transitions.paths import Paths
from ordthresh.estimators.estimate import Estimate
from ordthresh.inference import variables
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.inference.hypotheses import wald
from ordthresh.inference.statistic import TestStatistic

_CLEAR = 0.01  # a p-value; so the note is wrong in one of 100 true models
_NULL = "given the last rating and the covariates, the rating before last has no effect"


def before_last_test(fit: Fit, paths: Paths | None) -> TestStatistic:
    """A likelihood ratio if the fit trusts its likelihood, and otherwise a Wald test."""
    kept = fit.ratings("test_markov").kept
    assert paths is not None
    rows = slice(None) if kept is None else kept
    last, before_last = paths.state_before(1)[rows], paths.state_before(2)[rows]
    if (before_last < 0).all():
        raise NotApplicable("No subject has three states in a row, so there is nothing to test.")
    wide = _wider(fit, fit.schema.scores[np.where(before_last < 0, last, before_last)])
    wider_fit = replace(fit, estimate=wide, found={})
    gradient = wider_fit.unit_rows([0])
    slope = float(wider_fit.limit_of(wide.params[:1], gradient)[0])
    if np.isnan(slope):
        raise NotApplicable(
            "The model's terms determine the rating before last, so it has no effect to test."
        )
    error = wider_fit.standard_errors(gradient)[0]
    note = f"Its slope would be {slope:.4g}, with standard error {error:.4g}."
    if fit.cov_kind.is_model_based and wide.method.maximises_likelihood:
        assert wide.llf is not None and fit.estimate.llf is not None
        statistic = max(2 * (wide.llf - fit.estimate.llf), 0.0)
        return TestStatistic.chi_square("Likelihood ratio", _NULL, statistic, 1, note)
    test = wald.joint_test(wider_fit, wide.params[:1], gradient, _NULL)
    return replace(test, note=f"{note} {test.note}".strip())


@finding("order of the chain", usual=lambda fit: None)  # the results ask for it, with their paths
def markov_note(fit: Fit, *, paths: Paths | None) -> str:
    """What a clearly failed test calls for; otherwise empty."""
    try:
        with silenced():
            test = before_last_test(fit, paths)
    except ValueError:  # it cannot be made
        return ""
    if not test.pvalue < _CLEAR:
        return ""
    remedy = "The errors allow for that, but state probabilities and simulated paths do not."
    if fit.cov_kind.is_model_based:
        remedy = "The errors are then usually too small: fit with cov_type='CR3'."
    is_factor = variables.levels_in_model(fit.schema, PREVIOUS) is not None
    mend = "The starting state as a covariate" + ", or C(previous)," * (not is_factor)
    return (
        f"test_markov() fails (p = {test.pvalue:.1g}): the rating before last still matters, as it "
        f"does where subjects differ lastingly. {remedy} {mend} may mend the model."
    )


def _wider(fit: Fit, covariate: FloatArray) -> Estimate:
    """The fit with one more slope, which comes first."""
    design, estimate = fit.ratings("test_markov").design, fit.estimate
    rows = design.rows()
    rows = replace(rows, x=np.column_stack([covariate - covariate.mean(), np.asarray(rows.x)]))
    spec = replace(fit.spec, n_slopes=fit.spec.n_slopes + 1)
    interior = not estimate.constrained and not fit.unbounded.any()
    start = np.r_[0.0, estimate.params] if interior else None
    wide = fit.estimator(replace(design, covariates=rows, pattern=None), spec, fit.settings, start)
    if {estimate.convergence.status, wide.convergence.status} != {"converged"}:
        raise ValueError(
            "test_markov needs the model to converge with and without the rating before last. "
            "Raise maxiter, or simplify the model."
        )
    return wide
