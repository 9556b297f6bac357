"""The methods of fitting by name: what each can fit, and how it is run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ordthresh._messages import Note
from ordthresh._typing import FloatArray
from ordthresh.curves import (
    criteria,
    ecm,
    fit_notes,
    mead,
    moment_matching,
    percentile_matching,
    standard_errors,
)
from ordthresh.curves.best_curve import MAXITER, CriterionClass, best_curve
from ordthresh.curves.problem import CurveEstimate, CurveFit, CurveProblem
from ordthresh.distributions._laws import LAPLACE

TITLES = {
    "ml": "maximum likelihood",
    "moments": "moments",
    "percentiles": "percentiles",
    "ecm": "ECM",
    "probit_regression": "probit regression",
    "gls": "exact least squares",
    "min_chi2": "minimum chi-square",
}
_MEADS_FAMILIES = ("gen_logit_normal", "loglog_normal")
# For counts: the criterion, and the equations for gamma and delta where they are not efficient.
_CHI_SQUARE_METHODS: dict[str, tuple[CriterionClass, standard_errors.LineEquations | None]] = {
    "min_chi2": (criteria.MinimumChiSquare, None),
    "gls": (mead.ExactLeastSquares, None),
    "probit_regression": (mead.ProbitRegression, mead.regression_equations),
    "moments": (mead.TransformedMoments, mead.moment_equations),
}


@dataclass(frozen=True)
class CurveOptions:
    """The options of `DistributionModel.fit`. None stands for one that was not given."""

    start_params: FloatArray | None = None
    maxiter: int | None = None
    percentiles: object = None
    sheppard: bool | None = None


def _matches(problem: CurveProblem, method: str) -> bool:
    """Whether the method matches statistics of the sample, and so has no criterion to search."""
    meads = problem.family.name in _MEADS_FAMILIES
    return method == "percentiles" or (method == "moments" and not meads)


def _check(problem: CurveProblem, method: str, options: CurveOptions) -> None:
    family, matches = problem.family, _matches(problem, method)
    applies = {
        "start_params": not matches,
        "maxiter": not matches,
        "percentiles": method == "percentiles",
        "sheppard": method == "moments" and matches and problem.grouped,
    }
    for option, allowed in applies.items():
        if getattr(options, option) is not None and not allowed:
            data = "counts" if problem.grouped else "raw values"
            raise ValueError(
                f"method={method!r} makes no use of {option} in fitting {family.name} to {data}. "
                "Leave it out."
            )
    reason = None
    if method in ("probit_regression", "gls", "min_chi2") and not problem.grouped:
        reason = "needs grouped data, from DistributionModel.from_counts(edges, counts, ...)"
    elif method in ("probit_regression", "gls") and family.base is None:
        reason = "needs a family with gamma and delta, which gen_logistic is not"
    elif method == "ecm" and (family.base is not None or problem.grouped):
        reason = "fits family='gen_logistic' to raw values only"
    elif method == "moments" and family.base is LAPLACE:
        reason = "does not fit the Laplace systems, whose moments can be infinite"
    elif method == "moments" and not matches and not problem.grouped:
        if set(problem.free_names) - {"gamma", "delta"}:
            reason = (
                f"gives only gamma and delta of {family.name}, so raw values need the others fixed"
            )
    elif matches and len(problem.samples) > 1:
        reason = "fits one sample at a time"
    if reason:
        raise ValueError(f"method={method!r} {reason}. method='ml' has no such limit.")


def fit(
    problem: CurveProblem, method: str, options: CurveOptions, labels: Sequence[str]
) -> CurveFit:
    """Fit by the named method. `labels` name the samples in the notes."""
    _check(problem, method, options)
    covariance: FloatArray | None = None
    notes: list[Note] = []
    if not problem.free.any():
        found = CurveEstimate(problem.vector([dict(problem.fixed)]))
    elif method == "percentiles":
        found, covariance, notes = percentile_matching.fit(problem, options.percentiles)
    elif _matches(problem, method):
        found, covariance, notes = moment_matching.fit(problem, options.sheppard)
    else:
        found, covariance = _search(problem, method, options)
        notes = fit_notes.on_search(problem, method, found, labels)
    covariance = standard_errors.with_gaps(covariance, problem, found)
    notes += fit_notes.on_curve(problem, method, found, covariance, labels)
    return CurveFit(found, covariance, tuple(notes))


def _search(
    problem: CurveProblem, method: str, options: CurveOptions
) -> tuple[CurveEstimate, FloatArray | None]:
    start, maxiter = options.start_params, options.maxiter or MAXITER
    if problem.grouped and method != "ml":
        criterion, equations = _CHI_SQUARE_METHODS[method]
        found = best_curve(problem, criterion, start, maxiter)
        return found, standard_errors.of_chi_square(problem, found, equations)
    # For raw values, Mead's moments of h are the maximum likelihood estimates.
    criterion = criteria.GroupedLikelihood if problem.grouped else criteria.RawLikelihood
    if method == "ecm":
        found = ecm.fit(problem, start, maxiter)
    else:
        found = best_curve(problem, criterion, start, maxiter)
    return found, standard_errors.of_likelihood(problem, found)
