"""Maximum likelihood for independent ratings (McCullagh 1980).

The estimate maximises the sum over ratings of w log P(y), for weights w of any kind, by Newton's
method. Its model-based covariance is the inverse of the observed information. Three kinds of
data have no maximum inside the parameter space, and each is treated in its own way:

- Separated ratings send some parameters to infinity. The fit is then the exact limit of the
  likelihood in that direction (`separation.py`).
- Other directions may be flat or divergent without an exact limit. Parameters are held fixed
  until the rest have a maximum (`unidentified.py`).
- Nominal effects may make a category's probability negative. A barrier keeps it at zero or above
  (`crossing.py`).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.design import Design, DesignSource
from ordthresh.estimators import sandwich
from ordthresh.estimators.crossing import (
    ACTIVE_WIDTH,
    crossing_widths,
    with_barrier,
    with_crossings,
)
from ordthresh.estimators.divergence import FINITE, Divergence
from ordthresh.estimators.estimate import (
    MAXIMUM_LIKELIHOOD,
    Convergence,
    Covariance,
    Estimate,
    Settings,
)
from ordthresh.estimators.estimated_weights import allowing_for_weights
from ordthresh.estimators.likelihood import Likelihood, expected_information, log_likelihood
from ordthresh.estimators.separation import Separation, find_separation, in_limit, parameters_to_fix
from ordthresh.estimators.shapes import maximize_with_shapes
from ordthresh.estimators.start import plain_start, typical_units
from ordthresh.estimators.unidentified import fix_unidentified
from ordthresh.numerics.linalg import Information, dense, factorise
from ordthresh.numerics.newton import Objective, Solution, maximize
from ordthresh.numerics.sampling import even_sample
from ordthresh.spec.specification import Specification

# Large data are first fitted roughly on an even sample, which saves most of the passes over them.
_LARGE = 40_000  # rows
_SAMPLED_ONE_IN = 25
_SAMPLED_PER_PARAMETER = 400  # the least size of the sample
_SAMPLE_PAYS = 4  # only if the data are this many times as large
_SAMPLE_TOL, _SAMPLE_MAXITER = 1e-2, 12

# The barrier's weight for each rating falls in stages, each started from the one before.
_BARRIER_WEIGHTS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)

# A converged fit is still checked for separation if a Cholesky pivot of its scaled information is
# this small, or if some parameter's error, given all others, is this many units.
_SUSPECT_PIVOT, _SUSPECT_ERROR = 1e-4, 1e4

_SMALLEST_EIGENVALUE = 1e-12  # of an information matrix with unit diagonal


@dataclass(frozen=True)
class Maximum:
    """Where the likelihood is greatest. Parameters that are not `free` were held fixed.

    The rows of `widths` are the constraints ``widths @ params >= 0`` that had to be imposed to
    keep categories from having negative probability.
    """

    solution: Solution
    free: BoolArray
    units: FloatArray
    divergence: Divergence = FINITE
    held_shapes: BoolArray | None = None
    widths: FloatArray | None = None

    @property
    def is_constrained(self) -> bool:
        """Whether a width is held at zero. One between two infinite thresholds is of no account."""
        if self.widths is None:
            return False
        finite = self.widths[~self.divergence.touches(self.widths)]
        return bool((finite @ self.solution.params < ACTIVE_WIDTH).any())


def fit(
    source: DesignSource, spec: Specification, settings: Settings, start: FloatArray | None = None
) -> Estimate:
    found = find_maximum(source, spec, settings, start)
    solved = solved_at(found.solution, spec, found.free, found.divergence)
    model_based = sandwich.kind_of(settings).is_model_based and not settings.deletions
    if model_based and spec.family.expected_terms(spec.link):
        solved = _with_expected_information(source, found, solved)
    batches = allowing_for_weights(partial(_batches, solved, settings), settings, solved)
    limit = in_limit(source, found.divergence.limit)
    estimate = estimate_at(found, spec, sandwich.covariance(limit, settings, solved, batches))
    return with_crossings(source, estimate) if spec.n_nominal else estimate


def solved_at(
    solution: Solution, spec: Specification, free: BoolArray, divergence: Divergence
) -> sandwich.Solved:
    """What a covariance needs of a solution in which only the `free` parameters varied."""
    bread = inverse_information(solution, free)
    return sandwich.Solved(spec, solution.params, solution.information, bread, divergence)


def _with_expected_information(
    source: DesignSource, found: Maximum, solved: sandwich.Solved
) -> sandwich.Solved:
    """The same with the expected information in place of the observed, if that has an inverse."""
    information = expected_information(source, solved.spec, solved.params, found.divergence.limit)
    factor = factorise(information, found.free)
    if factor is None:
        return solved
    return replace(solved, information=information, bread=factor.inverse())


def _batches(
    solved: sandwich.Solved, settings: Settings, block: Design, clusters: sandwich.Clusters
) -> Iterator[sandwich.Batch]:
    """Each cluster's score s and information H_i.

    Estimated shapes of a link lie along a flat, curved ridge of the likelihood. Along it, a
    cluster's observed information is mostly its score times the ridge's curvature. Those terms
    cancel in H, but one alone can be as large as H and make H - H_i nearly singular. With scale
    effects, such terms change with the coding. So H_i is taken without them, unless the user has
    asked for the published jackknife.
    """
    curved = solved.spec.link.free_shapes or solved.spec.n_scale
    gauss_newton = bool(curved) and not sandwich.kind_of(settings).is_as_published(settings)
    return Likelihood(block, solved.spec, gauss_newton).batches(solved.params, clusters)


def estimate_at(found: Maximum, spec: Specification, covariance: Covariance) -> Estimate:
    solution = found.solution
    return Estimate(
        spec,
        solution.params,
        covariance,
        Convergence.of(solution, found.units),
        solution.value,
        found.divergence,
        method=MAXIMUM_LIKELIHOOD,
        constrained=found.is_constrained,
        held_shapes=found.held_shapes,
    )


def inverse_information(solution: Solution, free: BoolArray) -> FloatArray:
    """The inverse of the information, with zeros for the parameters that are not `free`.

    Where the solver found no maximum the information may be indefinite. The absolute values of
    its eigenvalues are then used, and the fit is reported as not converged.
    """
    if solution.factor is not None:
        return solution.factor.inverse()
    matrix = np.nan_to_num(dense(solution.information)) * free * free[:, None]
    scale = free / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-100))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    vectors *= scale[:, None]
    return vectors / np.maximum(np.abs(values), _SMALLEST_EIGENVALUE) @ vectors.T


def find_maximum(
    source: DesignSource, spec: Specification, settings: Settings, start: FloatArray | None = None
) -> Maximum:
    """The maximum over the parameters that give no category a negative probability.

    A category that is empty at some level of a nominal factor is squeezed through zero width,
    which raises the likelihood without bound. Such widths are constrained and the model is
    fitted again, until no new ones appear.
    """
    rows, guess = source.map(Design.collapsed), None
    search = Search(rows, spec, settings, typical_units(rows, spec))
    if start is None:
        start, guess = search.from_sample(plain_start(rows, spec))
    found = search.run(start, guess)
    widths = np.zeros((0, spec.size))
    while spec.n_nominal and (found.divergence.limit is not None or len(widths)):
        points = [found.solution.params] if len(widths) else []
        points += [] if found.divergence.limit is None else [found.divergence.limit]
        crossing = [crossing_widths(rows, spec, params) for params in points]
        constrained = np.unique(np.concatenate([widths, *crossing]), axis=0)
        if len(constrained) == len(widths):
            break
        widths = constrained
        found = _maximum_within(search, widths)
    return found


def _maximum_within(search: Search, widths: FloatArray) -> Maximum:
    """Maximise subject to ``widths @ params > 0``, by a barrier that is lowered in stages."""
    rows, params = search.rows, plain_start(search.rows, search.spec)
    for weight in _BARRIER_WEIGHTS[:-1]:
        search.barrier = widths, weight * rows.nobs
        params = search.maximise(rows, params, search.everything, tol=weight)[0].params
    search.barrier = widths, _BARRIER_WEIGHTS[-1] * rows.nobs
    return replace(search.run(params), widths=widths)


class Search:
    """The search for the maximum of one likelihood, or for its limit at infinity.

    `rows` are a `DesignSource`, and `units` put the parameters on comparable scales. `barrier`
    holds the constrained widths and the barrier's weight.
    """

    def __init__(
        self, rows: Any, spec: Specification, settings: Settings, units: FloatArray
    ) -> None:
        self.rows, self.spec, self.settings, self.units = rows, spec, settings, units
        self.everything = np.ones(spec.size, dtype=bool)
        self.barrier: tuple[FloatArray, float] | None = None

    def likelihood(self, rows: Any) -> Objective:
        return partial(log_likelihood, rows, self.spec)

    def from_sample(self, start: FloatArray) -> tuple[FloatArray, Information | None]:
        """A better start from a sample of large data, and its information scaled to the whole."""
        rows, spec = self.rows.held, self.spec
        if rows is None:  # drawing a sample would cost about as many passes as it saves
            return start, None
        size = max(len(rows) // _SAMPLED_ONE_IN, _SAMPLED_PER_PARAMETER * spec.size)
        # In these models, a sample's estimate may give other rows no probability.
        fragile = spec.n_nominal or np.isfinite(spec.link.support).any() or spec.link.free_shapes
        if fragile or len(rows) < max(_LARGE, _SAMPLE_PAYS * size):
            return start, None
        sample = rows.take(even_sample(len(rows), size))
        found, _ = self.maximise(
            sample, start, self.everything, tol=_SAMPLE_TOL, maxiter=_SAMPLE_MAXITER, callback=None
        )
        if not found.converged or (sample.counts > 0).sum() < (rows.counts > 0).sum():
            return start, None
        return found.params, found.information * (rows.nobs / sample.nobs)

    def objective(self, rows: Any) -> Objective:
        """The log-likelihood, with the barrier if there is one."""
        likelihood = self.likelihood(rows)
        return likelihood if self.barrier is None else with_barrier(likelihood, *self.barrier)

    def maximise(
        self, rows: Any, start: FloatArray, free: BoolArray, **options: Any
    ) -> tuple[Solution, BoolArray]:
        """One run of Newton's method: its solution, and the link's shapes held at a limit.

        `options` are those of `newton.maximize`, and override the user's settings.
        """
        options = {
            "tol": self.settings.tol,
            "maxiter": self.settings.maxiter,
            "callback": self.settings.callback,
            "units": self.units,
            "stop_on_divergence": True,
            **options,
        }
        objective = self.objective(rows)
        if self.spec.link.free_shapes:
            options.pop("guess", None)
            return maximize_with_shapes(objective, self.spec, start, free, **options)
        solution = maximize(objective, start, free=None if free.all() else free, **options)
        if self.barrier is not None and (self.barrier[0] @ solution.params).min() <= 0:
            solution = replace(solution, params=solution.evaluated)  # the last step crossed it
        return solution, ~self.everything

    def run(self, start: FloatArray, guess: Information | None = None) -> Maximum:
        """Maximise, take the limit along any separation, and fix what is still unidentified."""
        rows, free, separation = self.rows, self.everything, None
        solution, held = self.maximise(rows, start, free, guess=guess)
        iterations = solution.iterations
        while further := self._further_separation(solution, separation):
            separation, rows = further, in_limit(self.rows, further.direction)
            free = ~parameters_to_fix(separation.unidentified, self.units)
            start = self._start_in_limit(rows, solution.params, separation.unidentified, ~free)
            solution, held = self.maximise(rows, start, free)
            iterations += solution.iterations
        divergence = FINITE
        if separation is not None:
            direction, constraints = separation.direction, separation.constraints
            divergence = Divergence(separation.unidentified, direction, direction, constraints)
        solution = replace(solution, iterations=iterations)
        found = Maximum(solution, free & ~held, self.units, divergence, held)
        if solution.status in ("divergent", "singular"):
            return self._fix_unidentified(rows, found, held)
        return found

    def _further_separation(
        self, solution: Solution, known: Separation | None
    ) -> Separation | None:
        """Separation of more ratings than is `known`, if the solution shows signs of it."""
        factor = solution.factor
        # Separated ratings can also look converged, once their probabilities round to 1.
        if solution.converged and factor is not None:
            pivot, error = factor.root.diagonal().min(initial=1.0), factor.scale * self.units
            if pivot >= _SUSPECT_PIVOT and error.max() <= _SUSPECT_ERROR:
                return None
        active = None
        if self.barrier is not None:
            widths = self.barrier[0]
            active = widths[widths @ solution.params < ACTIVE_WIDTH]
        return find_separation(self.rows, self.spec, solution.params, self.units, known, active)

    def _start_in_limit(
        self, rows: Any, params: FloatArray, unidentified: FloatArray, fixed: BoolArray
    ) -> FloatArray:
        """`params`, moved along the `unidentified` directions until the `fixed` ones are zero."""
        moved = params - unidentified @ np.linalg.solve(unidentified[fixed], params[fixed])
        return moved if self.objective(rows)(moved, 1).feasible else params

    def _fix_unidentified(self, rows: Any, found: Maximum, held: BoolArray) -> Maximum:
        """Continue with flat directions fixed. A shape that reaches its limit stays `held`."""

        def maximise(
            start: FloatArray, free: BoolArray, **options: Any
        ) -> tuple[Solution, BoolArray]:
            options.setdefault("stop_on_divergence", False)
            solution, at_limit = self.maximise(rows, start, free & ~held, **options)
            held[at_limit] = True
            return solution, at_limit

        solution, free, divergence = fix_unidentified(
            maximise,
            found.solution,
            found.free,
            found.divergence,
            self.units,
            self.settings.maxiter,
        )
        solution = replace(solution, iterations=found.solution.iterations + solution.iterations)
        return Maximum(solution, free & ~held, self.units, divergence, held)
