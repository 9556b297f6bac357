"""Maximising a marginal likelihood: `Search`, with variances that may be zero."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators.estimate import Settings
from ordthresh.estimators.mixed.marginal import MarginalLikelihood, WarmStarted
from ordthresh.estimators.mixed.noise import is_log_concave, noise_unit
from ordthresh.estimators.mixed.quadrature.likelihood import QuadratureLikelihood
from ordthresh.estimators.ml import Maximum, Search
from ordthresh.estimators.start import typical_units
from ordthresh.estimators.unidentified import fix_unidentified
from ordthresh.numerics.newton import Evaluation, Objective, Solution
from ordthresh.spec.random_term import semidefinite_root
from ordthresh.spec.specification import Specification

_ZERO = 1e-4  # a standard deviation below this, in units of the noise, is zero
_SAME_INFORMATION = 1e-5  # a step that changes the information by about this share at most
ROUGH_TOL = 0.01  # where cheap first steps give way to exact ones

_MANY_NODES, _MANY_RATINGS, _ROUGH_STEPS = 7, 2_000, 4  # when and how long nodes count as fixed
# Nodes are adapted anew until a step is negligible, or short and hardly shorter than the last.
# Such steps only follow the jumps of the nodes.
_NO_STEP, _SHORT_STEP, _SLOW_RATE = 1e-7, 0.02, 0.7


class _OfObjective(Search):
    """A search that is handed a likelihood in place of its rows."""

    def likelihood(self, rows: Any) -> Objective:
        return rows


class MixedSearch(Search, ABC):
    """The search with one approximation of the integral, which has `n_quad` nodes."""

    def __init__(
        self, design: Design, spec: Specification, settings: Settings, n_quad: int
    ) -> None:
        super().__init__(design, spec, settings, typical_units(design, spec))
        self.n_quad, self.resolution = n_quad, 0.0
        self._latest: WarmStarted | None = None
        self._latest_n_quad = n_quad

    @abstractmethod
    def marginal(self, rows: Design) -> MarginalLikelihood:
        """A new likelihood of these rows."""

    @abstractmethod
    def approach(self, rows: Design, start: FloatArray, free: BoolArray) -> Solution | None:
        """Cheap first steps from a poor start, if there are any to be had."""

    def likelihood(self, rows: Design) -> WarmStarted:
        """The same objective for as long as the rows and the nodes are the same."""
        latest = self._latest
        if not latest or latest.likelihood.design is not rows or self._latest_n_quad != self.n_quad:
            latest = WarmStarted(self.marginal(rows), latest and latest.near)
        self._latest, self._latest_n_quad = latest, self.n_quad
        return latest

    def resume(self, known: Maximum, rows: Design, start: FloatArray) -> Maximum:
        """The maximum over what is free in `known`, on the `rows` of its limit."""
        free, divergence = known.free, known.divergence
        solution = self.maximise(rows, start, free)[0]
        iterations = solution.iterations
        while solution.status != "maxiter":
            params, held = self._on_the_boundary(rows, solution)
            if not (held & free).any():
                break
            free = free & ~held
            solution = self.maximise(rows, params, free)[0]
            iterations += solution.iterations
        if solution.status in ("divergent", "singular"):
            maximise = partial(self.maximise, rows, stop_on_divergence=False)
            solution, free, divergence = fix_unidentified(
                maximise, solution, free, divergence, self.units, self.settings.maxiter
            )
            iterations += solution.iterations
        solution = replace(solution, iterations=iterations)
        return replace(known, solution=solution, free=free, divergence=divergence)

    def _on_the_boundary(self, rows: Design, solution: Solution) -> tuple[FloatArray, BoolArray]:
        """The parameters with negligible columns of L set to zero, and which ones those are.

        The likelihood is even in each column of L, so a zero variance is an ordinary maximum, and
        the solver converges to it without any constraint.
        """
        terms, block, params = self.spec.random, self.spec.covariance, solution.params
        root = terms.root(params[block])
        root = semidefinite_root(root @ root.T, _ZERO * noise_unit(rows, self.spec, params))
        params, vanished = params.copy(), np.zeros(len(params), dtype=bool)
        params[block], vanished[block] = root[terms.entries], root.diagonal()[terms.entries[1]] == 0
        return params, vanished

    def is_at_the_wall(self, params: FloatArray) -> bool:
        """Whether a bound on the effects' spread holds these parameters back."""
        return False

    def _confined(self, objective: Objective, start: FloatArray) -> Objective:
        """The objective with any bounds of this search."""
        return objective

    def _maximise_with(
        self,
        rows: Design,
        likelihood: MarginalLikelihood,
        start: FloatArray,
        free: BoolArray,
        keep_information: bool = False,
        **options: Any,
    ) -> Solution:
        """One run of Newton's method on a variant of the rows' likelihood."""
        usual = self.likelihood(rows)
        variant = WarmStarted(likelihood, usual.near)
        objective = _keeping_information(variant, self.units) if keep_information else variant
        search = _OfObjective(rows, self.spec, self.settings, self.units)
        search.barrier = self.barrier
        options.setdefault("resolution", self.resolution)
        solution = search.maximise(self._confined(objective, start), start, free, **options)[0]
        usual.near = variant.near
        return solution


class QuadratureSearch(MixedSearch):
    """For one grouping factor."""

    @cached_property
    def is_large(self) -> bool:
        """Large data have small standard errors, whose printed digits survive some shortcuts."""
        return self.rows.nobs > _MANY_RATINGS and is_log_concave(self.spec)

    def marginal(self, rows: Design) -> QuadratureLikelihood:
        latest = self._latest and self._latest.likelihood
        if isinstance(latest, QuadratureLikelihood) and latest.design is rows:
            return latest.with_nodes(self.n_quad)
        return QuadratureLikelihood.of(rows, self.spec, self.n_quad)

    def quadrature(self, rows: Design) -> QuadratureLikelihood:
        likelihood = self.likelihood(rows).likelihood
        assert isinstance(likelihood, QuadratureLikelihood)
        return likelihood

    def maximise(
        self, rows: Design, start: FloatArray, free: BoolArray, **options: Any
    ) -> tuple[Solution, BoolArray]:
        likelihood = self.quadrature(rows)
        if likelihood.moving:
            solution = self._maximise_with(rows, likelihood, start, free, self.is_large, **options)
        else:
            solution = self._with_held_nodes(rows, start, free, **options)
        return solution, ~self.everything

    def approach(self, rows: Design, start: FloatArray, free: BoolArray) -> Solution | None:
        """With many nodes their movement hardly matters, and half the work is saved without it."""
        if self.n_quad < _MANY_NODES or not self.is_large:
            return None
        rough = replace(self.quadrature(rows), moving=False)
        maxiter = min(_ROUGH_STEPS, self.settings.maxiter // 2)
        return self._maximise_with(rows, rough, start, free, maxiter=maxiter, tol=ROUGH_TOL)

    def _with_held_nodes(
        self, rows: Design, start: FloatArray, free: BoolArray, **options: Any
    ) -> Solution:
        """Adapt the nodes anew after each step until that is no progress, and then hold them."""
        maxiter, likelihood = options.pop("maxiter", self.settings.maxiter), self.quadrature(rows)
        iterations, last, held = 0, np.inf, likelihood.held_at(start)
        while iterations < maxiter:
            solution = self._maximise_with(rows, held, start, free, maxiter=1, **options)
            length = np.abs((solution.params - start) * self.units).max()
            start, iterations = solution.params, iterations + 1
            no_progress = length < _NO_STEP or _SLOW_RATE * last < length < _SHORT_STEP
            if no_progress or solution.status == "divergent":
                break
            last, held = length, likelihood.held_at(start)
        options["maxiter"] = maxiter - iterations
        solution = self._maximise_with(rows, held, start, free, **options)
        return replace(solution, iterations=solution.iterations + iterations)


def _keeping_information(objective: Objective, units: FloatArray) -> Objective:
    """The objective, with its last information reused for the last, tiny steps of a search."""
    known: list[tuple[FloatArray, Evaluation]] = []

    def quick(params: FloatArray, order: int) -> Evaluation:
        if known and np.abs((params - known[0][0]) * units).max() < _SAME_INFORMATION:
            return replace(objective(params, 1), information=known[0][1].information)
        point = objective(params, order)
        known[:] = [(params, point)] if point.information is not None else []
        return point

    return quick
