"""Generalised estimating equations for ordered ratings (Touloumis, Agresti and Kateri 2013).

For subject i, let y_i hold the indicators of its ratings' categories, p_i their probabilities,
D_i the derivatives of those, and V_i a working covariance of y_i. The estimate solves

    U = sum_i D_i' V_i^-1 (y_i - p_i) = 0,

and H = sum_i D_i' V_i^-1 D_i is the bread of its sandwich. It is consistent whatever V_i is.
V_i follows from local odds ratios between occasions (`working_covariance.py`), which are
estimated once and then held fixed (`association.py`).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators import ml, sandwich
from ordthresh.estimators.estimate import Convergence, Estimate, Method, Settings
from ordthresh.estimators.estimated_weights import allowing_for_weights
from ordthresh.estimators.gee.association import estimate_association
from ordthresh.estimators.gee.equations import Equations, possible_categories
from ordthresh.estimators.gee.subsamples import cells_of
from ordthresh.numerics.newton import Solution
from ordthresh.numerics.roots import find_root
from ordthresh.spec.specification import Specification

# The pairs' tables need not fit together into one covariance, and with a strong association the
# equations may have no root. The log odds ratios are then multiplied by each of these in turn.
_SHRINKAGES = (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)
_PATIENCE = 10  # iterations without progress, after which the next shrinkage is tried
_FEW_ITERATIONS = 50  # running out of a smaller maxiter is no fault of the association
_START_TOL = 1e-6


def fit(
    design: Design, spec: Specification, settings: Settings, start: FloatArray | None = None
) -> Estimate:
    _require_size(design, settings.cov_struct)
    association = estimate_association(design, settings.cov_struct, settings.times)
    independent = ml.find_maximum(design, spec, replace(settings, callback=None, tol=_START_TOL))
    start = independent.solution.params if start is None else start
    equations = Equations(design, spec, independent.divergence.limit, association.log_odds)
    if independent.widths is not None or not equations.has_probabilities(start):
        raise ValueError(
            "At the start of the fit, cumulative probabilities cross or a rating has probability "
            "zero, so GEE has no working covariance. Merge sparse categories, drop nominal "
            "terms, or use method='ml', which reports where they cross."
        )
    solution = _solve(equations, start, independent, settings)
    solved = ml.solved_at(solution, spec, independent.free, independent.divergence)
    batches = allowing_for_weights(
        lambda *_: equations.batches(solution.evaluated), settings, solved
    )
    covariance = sandwich.covariance(design, settings, solved, batches)
    description = f"generalised estimating equations (GEE), {settings.cov_struct}"
    return Estimate(
        spec,
        solution.params,
        covariance,
        Convergence.of(solution, independent.units),
        divergence=independent.divergence,
        method=Method("gee", description, independent=settings.cov_struct == "independence"),
        association=replace(association, shrinkage=equations.shrinkage),
    )


def _require_size(design: Design, structure: str) -> None:
    subject = (cells_of(design)[0] if design.has_subsamples else design).subject
    assert subject is not None
    # These two structures tabulate every pair of occasions, whether or not any subject has both.
    all_pairs = design.occasion is not None and structure in ("exchangeable", "unstructured")
    longest = max(design.n_occasions * all_pairs, int(np.bincount(subject).max()))
    limits.require(
        "Too many occasions by categories for GEE",
        longest * len(possible_categories(design)),
        limits.MAX_BLOCK,
        "Merge categories, or use method='ml', whose sandwich has no such limit.",
    )
    limits.require(
        "Too many distinct times for GEE",
        design.n_occasions,
        limits.MAX_BLOCK,
        "Round the times, or use method='ml'.",
    )


def _solve(
    equations: Equations, start: FloatArray, independent: ml.Maximum, settings: Settings
) -> Solution:
    """The root under the least shrinkage that has one, with the iterations of all attempts."""
    iterations = 0
    for shrinkage in _SHRINKAGES:
        equations.shrink(shrinkage)
        if shrinkage and not equations(start, 2).feasible:
            continue
        solution = find_root(
            equations,
            start,
            maxiter=settings.maxiter,
            tol=settings.tol,
            units=independent.units,
            free=independent.free,
            patience=_PATIENCE if shrinkage else None,
            callback=settings.callback,
        )
        iterations += solution.iterations
        cut_short = solution.status == "maxiter" and settings.maxiter < _FEW_ITERATIONS
        if solution.converged or cut_short:
            break
    return replace(solution, iterations=iterations)
