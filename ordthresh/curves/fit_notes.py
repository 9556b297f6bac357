"""The notes and warnings that go with a fitted curve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from ordthresh._messages import Note
from ordthresh._typing import FloatArray
from ordthresh.curves import loglike
from ordthresh.curves.problem import CurveEstimate, CurveProblem
from ordthresh.curves.samples import GroupedSample

# The share of a curve that may lie outside a frequency table without remark.
_MOST_BEYOND = 0.01
# The limits that are not themselves distributions.
_DEGENERATE = ("spike", "class edge", "undetermined")


def _whose(labels: Sequence[str], sample: int) -> str:
    return f" for {labels[sample]}" if len(labels) > 1 else ""


def on_search(
    problem: CurveProblem, method: str, found: CurveEstimate, labels: Sequence[str]
) -> list[Note]:
    """Say how a search ended, unless it converged."""
    goal = "likelihood has no maximum" if method in ("ml", "ecm") else "chi-square has no minimum"
    notes = []
    for i, limit in found.limits.items():
        naming = ":" if limit.name in _DEGENERATE else f". Its limit is {limit.name}:"
        text = (
            f"The {goal} inside the family {problem.family.name}{_whose(labels, i)}{naming} "
            f"{limit.explanation}. The parameters shown are where the search stopped, and have no "
            "standard errors."
        )
        notes.append(Note(text, ConvergenceWarning))
    if not found.converged and not found.limits:
        text = (
            f"The search stopped after {found.iterations} iterations without converging, so "
            "there are no standard errors. Raise maxiter, give start_params or fix a parameter."
        )
        notes.append(Note(text, ConvergenceWarning))
    if method == "moments":
        notes.append(Note("gamma and delta give the transformed values mean 0 and variance 1."))
    return notes


def on_curve(
    problem: CurveProblem,
    method: str,
    found: CurveEstimate,
    covariance: FloatArray,
    labels: Sequence[str],
) -> list[Note]:
    """Say what is doubtful about the fitted curve, whichever method found it."""
    notes = []
    if found.converged and np.isnan(covariance).any():
        text = (
            "The data barely tell the parameters apart, so there are no standard errors; the "
            "curve itself is usable. Fix a parameter, or fit a family with fewer."
        )
        notes.append(Note(text, ValueWarning))
    if np.isneginf(loglike.log_likelihoods(problem, found.params)).any():
        text = (
            "Some of the data have probability zero under the fitted curve, so the "
            "log-likelihood is minus infinity. method='ml' always covers the data."
        )
        notes.append(Note(text, ValueWarning))
    if method == "moments" and problem.has_open_class:
        text = (
            "An open-ended class has no middle, and was taken to be as wide as its neighbour. "
            "Close it, or use method='ml', which needs no such guess."
        )
        notes.append(Note(text, ValueWarning))
    # Finite outer edges are often nominal, but the likelihood takes them at their word.
    for i, (at, sample) in enumerate(zip(problem.places, problem.samples, strict=True)):
        if not isinstance(sample, GroupedSample):
            continue
        beyond = 1 - loglike.probabilities(problem.family, found.params[at], sample.edges).sum()
        if beyond > _MOST_BEYOND:
            affected = "the estimates" if method == "ml" and problem.free.any() else "llf"
            text = (
                f"{beyond:.1%} of the fitted curve{_whose(labels, i)} lies beyond the outer edges, "
                f"{sample.edges[0]:g} and {sample.edges[-1]:g}. The expected counts put that in "
                "the end classes, but the likelihood takes it that nothing was found there, which "
                f"affects {affected}. If the end classes hold all that lies beyond, make the "
                "outer edges infinite."
            )
            notes.append(Note(text, ValueWarning if method == "ml" else None))
    return notes
