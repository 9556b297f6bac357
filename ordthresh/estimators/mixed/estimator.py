"""The estimator: maximum likelihood, started from the fit of independent ratings.

With one factor, the number of nodes is raised until a finer grid would change no printed digit.
With several, Laplace's approximation is maximised, and its error is estimated afterwards.
Expectation propagation serves any model, and nothing here is more accurate to check it against.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ordthresh._progress import progress
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators import ml
from ordthresh.estimators.estimate import Convergence, Covariance, Estimate, Method, Settings
from ordthresh.estimators.mixed.accuracy import (
    Accuracy,
    against_more_nodes,
    against_propagation,
    against_quadrature,
)
from ordthresh.estimators.mixed.joint_search import LaplaceSearch, PropagationSearch
from ordthresh.estimators.mixed.laplace.likelihood import LaplaceLikelihood
from ordthresh.estimators.mixed.marginal import Conditionals, MarginalLikelihood
from ordthresh.estimators.mixed.noise import noise_unit
from ordthresh.estimators.mixed.propagation.likelihood import PropagationLikelihood
from ordthresh.estimators.mixed.quadrature.likelihood import QuadratureLikelihood
from ordthresh.estimators.mixed.quadrature.rules import node_counts
from ordthresh.estimators.mixed.quadrature.subject_deletions import subject_deletions
from ordthresh.estimators.mixed.search import MixedSearch, QuadratureSearch
from ordthresh.estimators.mixed.start import first_guess, off_the_boundary
from ordthresh.estimators.separation import in_limit
from ordthresh.spec.specification import Specification
from ordthresh.spec.tails import quartile_range

METHOD = Method("ml", "maximum likelihood", independent=False, maximises_likelihood=True)

_SETTLED = 1e-5  # a change that is a tenth of the last printed digit
# A fit with so few ratings times nodes costs little. It goes on until the change is too small
# even to alter how the last digit is rounded.
_CHEAP, _SETTLED_IF_CHEAP = 30_000, 1e-8
_MAXITER_ON_FINER_GRIDS = 40

# The mixed model contains the independent one. A maximum that is lower by the first is searched
# for again, and one that is still lower by the second has not converged.
_LOWER, _CLEARLY_LOWER = 1e-6, 1e-3
# Shares of a typical standard deviation that replace a zero one in those new starts.
_NEAR_ZERO, _ON_A_FINER_GRID = 0.01, 0.1

_DOMINANT = 2.0  # a standard deviation of this many units of the noise may be diverging
_RELIES_ON_GRID = 0.01  # a change, in standard errors, from which the grid is holding it back


@dataclass(frozen=True)
class MixedSettings(Settings):
    """Without `n_quad`, the nodes are chosen. It is 1 if the fit is `by_propagation`.

    A fit that is reported is `checked` against a better integral, and has exact standard errors.
    Refits for tests and the bootstrap need neither.
    """

    n_quad: int | None = None
    checked: bool = False
    few_units: Mapping[str, float] = field(default_factory=dict)  # see inference.mixed.few_units
    by_propagation: bool = False

    @property
    def few_subjects(self) -> bool:
        return self.mostly_small or bool(self.few_units)


@dataclass(frozen=True, kw_only=True)
class MixedEstimate(Estimate):
    """An estimate with random effects, and what its integration found."""

    n_quad: int = 1
    accuracy: Accuracy | None = None
    noiseless: bool = False  # the variance diverges, since the effects alone give every rating
    conditionals: Conditionals | None = None
    free: BoolArray | None = None  # the parameters that were not held fixed
    llf_independent: float = np.nan  # of the model without random effects
    at_the_wall: bool = False  # the variances would grow without end; see `bounds`

    def without_rows(self) -> MixedEstimate:
        known = self.conditionals
        return replace(self, conditionals=known and replace(known, sites=None))


@dataclass(frozen=True)
class _Attempt:
    """A maximum of one approximation, with the modes there and its accuracy if it was checked."""

    found: ml.Maximum
    conditionals: Conditionals
    accuracy: Accuracy | None

    def is_below(self, value: float) -> bool:
        return self.found.solution.converged and (self.found.solution.value or 0.0) < value


def marginal_likelihood(
    design: Design, spec: Specification, n_quad: int, by_propagation: bool = False
) -> MarginalLikelihood:
    """The function that `estimate` maximises."""
    if by_propagation:
        return PropagationLikelihood.of(design, spec)
    if spec.random.joins_subjects:
        return LaplaceLikelihood.of(design, spec)
    return QuadratureLikelihood.of(design, spec, n_quad)


def estimate(
    design: Design, spec: Specification, settings: Settings, start: FloatArray | None = None
) -> MixedEstimate:
    assert isinstance(settings, MixedSettings)
    search: MixedSearch
    if settings.by_propagation or spec.random.joins_subjects:
        kind = PropagationSearch if settings.by_propagation else LaplaceSearch
        search, counts = kind(design, spec, settings, settings.checked or settings.deletions), [1]
    else:
        counts = node_counts(design) if settings.n_quad is None else [settings.n_quad]
        search = QuadratureSearch(design, spec, settings, counts[0])
    with progress("mixed model"):
        independent = ml.find_maximum(design, spec.without_random(), Settings())
        known, params = first_guess(search, independent, start)
        rows, floor = in_limit(design, known.divergence.limit), independent.solution.value or 0.0
        best = _refined(search, rows, known, params, counts, settings.checked)
        if best.is_below(floor - _LOWER) and not independent.divergence:
            # A lesser maximum, as heavy tails allow: a greater one lies at or near zero variance.
            params = np.pad(independent.solution.params, (0, spec.n_random))
            params = off_the_boundary(design, spec, params, _NEAR_ZERO)
            best = _refined(search, rows, known, params, counts, settings.checked)
    found, accuracy, solution = best.found, best.accuracy, best.found.solution
    gave_up = solution.status == "maxiter" and solution.iterations < settings.maxiter
    if gave_up or best.is_below(floor - _CLEARLY_LOWER):
        solution = replace(solution, status="stalled")
    noiseless = not settings.by_propagation and _is_noiseless(design, spec, best)
    # Even the finest grid leaves the estimates far off. That is divergence only if a variance is
    # huge: with many effects, the grid is merely coarse.
    nodes_were_chosen = settings.n_quad is None and not spec.random.joins_subjects
    unsettled = nodes_were_chosen and accuracy is not None and accuracy.in_errors > 1
    if noiseless or (unsettled and _dwarfs_the_noise(design, spec, solution.params)):
        solution = replace(solution, status="divergent")
    covariance = Covariance(ml.inverse_information(solution, found.free))
    if settings.deletions and not spec.random.joins_subjects:
        solved = ml.solved_at(solution, spec, found.free, found.divergence)
        n_quad = node_counts(design)[0] if settings.by_propagation else search.n_quad
        covariance = replace(covariance, deletions=subject_deletions(rows, solved, n_quad))
    return MixedEstimate(
        spec,
        solution.params,
        covariance,
        Convergence.of(solution, found.units),
        solution.value,
        found.divergence,
        method=METHOD,
        constrained=found.is_constrained,
        n_quad=search.n_quad,
        accuracy=accuracy,
        noiseless=noiseless,
        conditionals=best.conditionals,
        free=found.free,
        llf_independent=floor,
        at_the_wall=search.is_at_the_wall(solution.params),
    )


def _is_noiseless(design: Design, spec: Specification, best: _Attempt) -> bool:
    """If the ratings need no noise, only the error of the integral stops the variance."""
    params, accuracy = best.found.solution.params, best.accuracy
    large = np.abs(params[spec.covariance]).max() > _DOMINANT * noise_unit(design, spec, params)
    inaccurate = accuracy is None or accuracy.in_errors > _RELIES_ON_GRID
    return bool(best.conditionals.noiseless and large and inaccurate)


def _dwarfs_the_noise(design: Design, spec: Specification, params: FloatArray) -> bool:
    """Whether some rating's random part is so large beside its noise that it may be diverging."""
    rows = design.covariates
    spread = np.linalg.norm(rows.random @ spec.random.root(params[spec.covariance]), axis=1)
    largest = (spread * spec.inverse_scale(rows, params)).max()
    return bool(largest > _DOMINANT * quartile_range(spec.link))


def _refined(
    search: MixedSearch,
    rows: Design,
    known: ml.Maximum,
    params: FloatArray,
    counts: list[int],
    checked: bool,
) -> _Attempt:
    """The maximum with the first of these numbers of nodes that is enough, or with the last."""
    iterations, failures = 0, 0
    if near := search.approach(rows, params, known.free):
        params, iterations = near.params, near.iterations
        search.settings = replace(search.settings, maxiter=search.settings.maxiter - iterations)
    for n_quad in counts:
        search.n_quad = n_quad
        found = search.resume(known, rows, params)
        iterations += found.solution.iterations
        found = replace(found, solution=replace(found.solution, iterations=iterations))
        attempt = _examined(search, rows, found, checked or len(counts) > 1)
        solution, accuracy = attempt.found.solution, attempt.accuracy
        cheap = rows.nobs * n_quad**search.spec.random.n_effects <= _CHEAP
        if accuracy is not None and accuracy.largest < (_SETTLED_IF_CHEAP if cheap else _SETTLED):
            break
        # A coarse grid may be to blame once, but large grids are too costly to fail on again.
        failures += accuracy is None or np.isinf(accuracy.largest)
        if failures > 1 or solution.status == "maxiter" or found.divergence is not known.divergence:
            break
        if solution.converged:
            params = off_the_boundary(rows, search.spec, solution.params, _ON_A_FINER_GRID)
            maxiter = min(search.settings.maxiter, _MAXITER_ON_FINER_GRIDS)
            search.settings = replace(search.settings, maxiter=maxiter)
    return attempt


def _examined(search: MixedSearch, rows: Design, found: ml.Maximum, check: bool) -> _Attempt:
    """The maximum with its log-likelihood alone as its value, its modes, and its accuracy."""
    objective, params = search.likelihood(rows), found.solution.params
    likelihood, exact = objective.likelihood, search.barrier is None
    exact = exact and not search.is_at_the_wall(params)
    if isinstance(likelihood, QuadratureLikelihood):
        exact, likelihood = exact and likelihood.moving, likelihood.held_at(params, objective.near)
    if not exact:  # the solver's value has a penalty in it, or nodes from an earlier step
        llf = likelihood.evaluate(params, 0, objective.near)[0].value
        found = replace(found, solution=replace(found.solution, value=llf))
    elif likelihood.resolution and found.solution.converged:  # the last step rose that much
        llf = (found.solution.value or 0.0) + found.solution.gradient @ found.solution.step / 2
        found = replace(found, solution=replace(found.solution, value=float(llf)))
    conditionals, accuracy = likelihood.conditionals(params, objective.near), None
    if check and found.solution.converged:
        if isinstance(search, LaplaceSearch) and search.spec.random.are_correlated:
            accuracy = against_propagation(rows, search.spec, search.random, found)
        elif isinstance(search, LaplaceSearch):
            accuracy = against_quadrature(rows, search.spec, search.random, found, conditionals)
        elif isinstance(search, QuadratureSearch) and isinstance(likelihood, QuadratureLikelihood):
            accuracy = against_more_nodes(search, likelihood, found)
    return _Attempt(found, conditionals, accuracy)
