"""The searches that take the effects of all factors together."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators.estimate import Settings
from ordthresh.estimators.mixed.bounds import LARGEST_SD, confined, spread
from ordthresh.estimators.mixed.joint_likelihood import Differenced, JointLikelihood
from ordthresh.estimators.mixed.laplace.likelihood import LaplaceLikelihood
from ordthresh.estimators.mixed.noise import noise_unit
from ordthresh.estimators.mixed.propagation.likelihood import PropagationLikelihood
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.estimators.mixed.search import ROUGH_TOL, MixedSearch
from ordthresh.numerics.linalg import diagonal_of
from ordthresh.numerics.newton import ImpossibleStart, Objective, Solution
from ordthresh.spec.specification import Specification

_NO_LOSS = 1e-4  # in twice the log-likelihood, beside its resolution, on moving to the boundary

_EXACT_STEPS = 3
_SCORING_TOL, _SCORING_STEPS = 0.1, 6
_CHEAP_STEPS = 12  # after scoring, with the Hessian that is exact in the covariances only


class JointSearch(MixedSearch):
    """Only if its errors are `reported` does it end on the exact Hessian."""

    def __init__(
        self, design: Design, spec: Specification, settings: Settings, reported: bool
    ) -> None:
        super().__init__(design, spec, settings, 1)
        self.random, self.reported = RandomDesign.of(design, spec.random), reported
        # This also refuses too large a structure before anything is fitted.
        self.resolution = self.likelihood(design).likelihood.resolution

    @property
    @abstractmethod
    def is_bounded(self) -> bool:
        """Whether the standard deviations have the `bounds` of that module."""

    def _largest(self, params: FloatArray) -> float:
        return LARGEST_SD * noise_unit(self.rows, self.spec, params)

    def is_at_the_wall(self, params: FloatArray) -> bool:
        return self.is_bounded and spread(self.spec, params) > self._largest(params)

    def _confined(self, objective: Objective, start: FloatArray) -> Objective:
        if not self.is_bounded:
            return objective
        return confined(objective, self.spec, self._largest(start), spread(self.spec, start))

    def _on_the_boundary(self, rows: Design, solution: Solution) -> tuple[FloatArray, BoolArray]:
        if not self.is_bounded:
            return super()._on_the_boundary(rows, solution)
        spec, params, at = self.spec, solution.params.copy(), self.spec.deviations
        curvatures = np.abs(diagonal_of(solution.information))

        def is_as_good(j: int, gap: float) -> bool:
            return (
                abs(gap) * self.units[j] < 0.1
                and gap**2 * curvatures[j] < _NO_LOSS + 10 * self.resolution
            )

        for j in at:
            params[j] *= not is_as_good(j, params[j])
        params, held = super()._on_the_boundary(rows, replace(solution, params=params))
        for j, (column, axis) in enumerate(spec.random.axes, spec.correlations.start):
            params[j] = axis.folded(params[j])
            end = min(axis.ends, key=lambda end: abs(end - params[j]))
            if is_as_good(j, end - params[j]):
                params[j], held[j] = end, True
            if params[at[column]] == 0:  # effects of zero have no correlation
                params[j], held[j] = 0.0, True
        return params, held


class LaplaceSearch(JointSearch):
    """By Laplace's approximation."""

    @property
    def is_bounded(self) -> bool:
        return self.spec.random.are_correlated

    def marginal(self, rows: Design) -> LaplaceLikelihood:
        return LaplaceLikelihood.of(rows, self.spec, self.random)

    def _with(self, rows: Design, differenced: Differenced) -> LaplaceLikelihood:
        likelihood = self.likelihood(rows).likelihood
        assert isinstance(likelihood, LaplaceLikelihood)
        return replace(likelihood, differenced=differenced)

    def maximise(
        self, rows: Design, start: FloatArray, free: BoolArray, **options: Any
    ) -> tuple[Solution, BoolArray]:
        """Steps with a cheap Hessian to near the maximum, and then steps that reuse the last one.

        With very large variances the cheap Hessian is poor, and the exact one takes over early.
        """
        options.pop("guess", None)
        maxiter = options.pop("maxiter", self.settings.maxiter)
        cheap, exact = self._with(rows, Differenced.COVARIANCE), self._with(rows, Differenced.ALL)
        rough = {**options, "tol": ROUGH_TOL, "maxiter": min(maxiter, _CHEAP_STEPS)}
        near = self._rough(rows, cheap, start, free, **rough)
        final = cheap if near.converged and not self.reported else exact
        options["maxiter"] = maxiter - near.iterations
        options["guess"] = near.information if near.converged else None
        solution = self._maximise_with(rows, final, near.params, free, True, **options)
        return replace(solution, iterations=near.iterations + solution.iterations), ~self.everything

    def approach(self, rows: Design, start: FloatArray, free: BoolArray) -> Solution | None:
        """Scoring steps, since the likelihood is not concave in a standard deviation far off."""
        maxiter = min(_SCORING_STEPS, self.settings.maxiter // 2)
        scoring = self._with(rows, Differenced.NONE)
        return self._rough(rows, scoring, start, free, maxiter=maxiter, tol=_SCORING_TOL)

    def _rough(
        self,
        rows: Design,
        likelihood: LaplaceLikelihood,
        start: FloatArray,
        free: BoolArray,
        **options: Any,
    ) -> Solution:
        """A search to a loose tolerance, whose last step is too long to be taken on trust."""
        near = self._maximise_with(rows, likelihood, start, free, **options)
        return (
            near if _is_possible(likelihood, near.params) else replace(near, params=near.evaluated)
        )


class PropagationSearch(JointSearch):
    """By expectation propagation."""

    @property
    def is_bounded(self) -> bool:
        return True

    def _maximise_with(
        self, rows: Design, likelihood: Any, start: FloatArray, *given: Any, **options: Any
    ) -> Solution:
        try:
            return super()._maximise_with(rows, likelihood, start, *given, **options)
        except ImpossibleStart:
            if not _is_possible(likelihood, start):
                raise
        raise ImpossibleStart(
            "Expectation propagation does not settle for these data. That happens under a link "
            "with heavy tails, or if a scale effect runs away. Use the logit or the probit, and "
            "merge the levels of the scale or drop it."
        )

    def marginal(self, rows: Design) -> PropagationLikelihood:
        return PropagationLikelihood.of(rows, self.spec, self.random)

    def approach(self, rows: Design, start: FloatArray, free: BoolArray) -> None:
        return None

    def maximise(
        self, rows: Design, start: FloatArray, free: BoolArray, **options: Any
    ) -> tuple[Solution, BoolArray]:
        """Steps with the cheap Hessian to near the maximum, and then a few with the exact one.

        If those show a way on, as from a saddle, the cheap ones resume.
        """
        options.pop("guess", None)
        left, exact = (
            options.pop("maxiter", self.settings.maxiter),
            self.likelihood(rows).likelihood,
        )
        assert isinstance(exact, PropagationLikelihood)
        resolution = exact.tolerances.rough**2 if self.reported else exact.resolution
        rough, maxiter = {**options, "stop_on_divergence": False, "resolution": resolution}, left
        while True:
            found = self._maximise_with(
                rows, exact.for_search(), start, free, **rough, maxiter=left
            )
            left -= found.iterations
            if self.reported or not found.converged:
                start = found.params if _is_possible(exact, found.params) else found.evaluated
                steps = min(left, _EXACT_STEPS)
                found = self._maximise_with(rows, exact, start, free, **options, maxiter=steps)
                left -= found.iterations
            if found.status != "maxiter" or left <= 0:
                return replace(found, iterations=maxiter - left), ~self.everything
            start = found.params


def _is_possible(likelihood: JointLikelihood, params: FloatArray) -> bool:
    """Whether every rating has some probability there, at effects of zero."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(likelihood.ratings.latent(params).shift_derivatives()[0]).all())
