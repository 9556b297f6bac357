"""Bias reduction by the adjusted score equations of Kosmidis (2014).

Let a row of covariates have m ratings, with counts n[j] and probabilities p[j] by category, and let
H be the expected information of all the ratings. The estimate solves

    sum over rows and j of (n[j] - m p[j] + m tr(H^-1 d2p[j]) / 2) dp[j] / p[j] = 0,

where dp and d2p are the first and second derivatives in the parameters. Without the trace, this is
the likelihood equation. The trace removes the leading term of the estimate's bias, and keeps it
finite under separation. With two categories and the logit, it is the method of Firth (1993).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray
from ordthresh.data.design import Design, cross_tabulate, rows_by_cluster
from ordthresh.estimators import ml, sandwich
from ordthresh.estimators.divergence import FINITE
from ordthresh.estimators.estimate import Convergence, Estimate, Method, Settings
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.pearson import Pearson, curvature, rows_in_cache
from ordthresh.estimators.start import plain_start
from ordthresh.numerics.block_sizes import spans
from ordthresh.numerics.linalg import factorise
from ordthresh.numerics.newton import INFEASIBLE, Evaluation
from ordthresh.numerics.roots import find_root
from ordthresh.spec.specification import Specification

_METHOD = Method("ml", "maximum likelihood with bias reduction", independent=True)


def fit(
    design: Design, spec: Specification, settings: Settings, start: FloatArray | None = None
) -> Estimate:
    limits.require(
        "Too many categories for bias reduction",
        design.cutpoints.n_categories,
        limits.MAX_BLOCK,
        "Merge categories, or leave bias_reduction out.",
    )
    rows = design.collapsed()
    plain = ml.find_maximum(rows, spec, replace(settings, callback=None))
    if plain.widths is not None:
        raise ValueError(
            "A category is empty at some level of a nominal term, so its cumulative probabilities "
            "would cross, and bias reduction has no solution. Merge sparse categories, drop the "
            "nominal term, or leave bias_reduction out."
        )
    equations = _AdjustedScore(design, spec)
    start, at_start = _start(equations, rows, plain, start)
    solution = find_root(
        lambda at, order: at_start if np.array_equal(at, start) else equations(at, order),
        start,
        maxiter=settings.maxiter,
        tol=settings.tol,
        units=plain.units,
        callback=settings.callback,
    )
    solved = ml.solved_at(solution, spec, np.ones(spec.size, dtype=bool), FINITE)
    batches = partial(_batches, spec, solution.evaluated)
    covariance = sandwich.covariance(design, settings, solved, batches)
    rescued = None
    if plain.divergence.limit is not None:
        rescued = plain.divergence.unidentified
        if sandwich.kind_of(settings).is_plain_sandwich:
            # Separated subjects all agree, so a sandwich sees no variance in their effect.
            factor = factorise(rescued.T @ (solution.information @ rescued))
            model_based = solved.bread if factor is None else rescued @ factor.inverse() @ rescued.T
            covariance = replace(covariance, matrix=covariance.matrix + model_based)
    return Estimate(
        spec,
        solution.params,
        covariance,
        Convergence.of(solution, plain.units),
        Likelihood(rows, spec)(solution.params, 1).value,
        method=_METHOD,
        rescued=rescued,
    )


def _start(
    equations: _AdjustedScore, rows: Design, plain: ml.Maximum, given: FloatArray | None
) -> tuple[FloatArray, Evaluation]:
    """The user's start, or else the ML estimate if that is finite; and the equations there."""
    if given is None and not plain.divergence:
        point = equations(plain.solution.params, 2)
        if point.feasible:
            return plain.solution.params, point
    start = plain_start(rows, equations.spec) if given is None else given
    if not (point := equations(start, 2)).feasible:
        raise ValueError(
            "Bias reduction needs a model that the data identify, and here they do not. Fit "
            "without it to see which parameters are affected, and drop their terms."
        )
    return start, point


def _batches(
    spec: Specification, params: FloatArray, design: Design, clusters: sandwich.Clusters
) -> Iterator[sandwich.Batch]:
    """Each cluster's unadjusted score and expected information, for the sandwich."""
    weights = clusters.weights_within(design)
    for members, index in rows_by_cluster(clusters.codes, clusters.count, rows_in_cache(spec)):
        history, distinct = design.histories(index) if weights is None else (None, index)
        terms = Pearson.at(spec, params, design.rows(distinct.ravel()))
        residuals = None if terms is None else terms.residuals(design.y[index], history)
        assert terms is not None and residuals is not None
        derivative = terms.derivative.reshape(len(distinct), -1, spec.size)
        if weights is not None:
            root = np.repeat(weights[index] ** 0.5, design.cutpoints.n_categories, axis=1)
            derivative, residuals = derivative * root[..., None], residuals * root
        yield sandwich.Batch.of_whitened(members, derivative, residuals, history)


class _AdjustedScore:
    """The equations above. One pass over the rows gives H, and a second uses it."""

    def __init__(self, design: Design, spec: Specification) -> None:
        self.spec, rows = spec, design.covariates
        pattern = np.arange(len(rows)) if design.pattern is None else design.pattern
        shape = len(rows), design.cutpoints.n_categories
        counts = cross_tabulate(pattern, design.y, shape, design.weights)
        self.blocks = [
            (rows.take(span), counts[span]) for span in spans(len(rows), rows_in_cache(spec))
        ]

    def __call__(self, params: FloatArray, order: int) -> Evaluation:
        size = self.spec.size
        information, gradient = np.zeros((size, size)), np.zeros(size)
        for rows, counts in self.blocks:
            terms = Pearson.at(self.spec, params, rows)
            if terms is None or counts[terms.precision == 0].any():
                return INFEASIBLE
            weighted = terms.derivative * np.sqrt(counts.sum(axis=1))[:, None, None]
            information += weighted.reshape(-1, size).T @ weighted.reshape(-1, size)
        if (factor := factorise(information)) is None:
            return INFEASIBLE
        variance = factor.inverse()
        for rows, counts in self.blocks:
            terms = Pearson.at(self.spec, params, rows) if len(self.blocks) > 1 else terms
            assert terms is not None
            expected = terms.probability - curvature(self.spec, params, rows, variance) / 2
            residuals = (counts - counts.sum(axis=1, keepdims=True) * expected) * terms.precision
            gradient += residuals.ravel() @ terms.derivative.reshape(-1, size)
        return Evaluation(None, gradient, information)
