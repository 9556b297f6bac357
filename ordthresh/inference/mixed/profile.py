"""The profile likelihood of a model with random effects, and of a variance in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordthresh._progress import progress
from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.bounds import LARGEST_SD, confined, spread
from ordthresh.estimators.mixed.marginal import MarginalLikelihood, WarmStarted
from ordthresh.estimators.mixed.noise import noise_unit
from ordthresh.estimators.start import typical_units
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.numerics.linalg import dense
from ordthresh.numerics.newton import INFEASIBLE, Evaluation, maximize

# Distances in units of the latent noise.
_HELD_WITHIN = 0.01  # nodes that are held are adapted anew once the parameters move further
_PUSH = 0.02  # moves a standard deviation off zero in the profile of a coefficient
_NUDGE = 0.05  # does the same in the profile of a variance

_OFF_THE_END = 0.05  # and this moves a correlation's angle off the end of its range

_PENALTY = 4.0  # the curvature of `VarianceProfile`'s penalty, over that of the log-likelihood
_TOL, _MAXITER, _DECREMENT = 1e-5, 30, 1e-4  # of each penalised maximum

_MOST_TRIALS, _MOST_FAILURES = 40, 4
_OVERSHOOT, _GROWTH = 1.25, 4  # of the first target beyond Wald's limit, and of each further one
_NARROW = 1e-4  # a bracket, as a share of its distance
_CLOSE = 2e-3  # a root of the likelihood ratio this near the critical value is interpolated
# Variances, in standard errors: one that is as good as zero, and a limit as good as infinite.
_ZERO, _FARTHEST = 1e-6, 1e5


class Followed:
    """The likelihood as an objective that can be followed far from its maximum."""

    def __init__(self, fit: MixedFit, likelihood: MarginalLikelihood) -> None:
        likelihood, self.fit = likelihood.for_search(), fit
        near = likelihood.resumed(fit.working, fit.conditionals)
        self.likelihood, self.objective = likelihood, WarmStarted(likelihood, near)
        self.resolution = likelihood.resolution
        self.covariance, self.held_at = fit.spec.covariance, np.full(fit.spec.size, np.inf)
        self.units = typical_units(likelihood.design, fit.spec)
        self.noise = noise_unit(likelihood.design, fit.spec, fit.estimate.params)

    def __call__(self, params: FloatArray, order: int) -> Evaluation:
        # Nodes that cannot follow the parameters smoothly are held, but not left far behind.
        far = np.abs((params - self.held_at) * self.units).max() > _HELD_WITHIN * self.noise
        if far and (renewed := self.likelihood.renewed_at(params)):
            self.held_at, self.objective = params.copy(), WarmStarted(renewed)
        return self.objective(params, 2)

    @property
    def largest(self) -> float:
        """The spread of the effects up to which the fit's own search would go, or went."""
        fitted = spread(self.fit.spec, self.fit.working)
        return max(LARGEST_SD * self.noise, fitted) if self.resolution else np.inf

    def is_widest(self, params: FloatArray) -> bool:
        return spread(self.fit.spec, params) >= self.largest

    def is_endless(self, params: FloatArray) -> bool:
        """Whether the variances have grown that far, and so would carry the locations on."""
        return self.is_widest(params) and not self.fit.estimate.at_the_wall

    def bounded(self, params: FloatArray, order: int) -> Evaluation:
        return confined(self, self.fit.spec, self.largest, self.largest)(params, order)

    def off_saddles(self, params: FloatArray, order: int) -> Evaluation:
        """The same, with a push away from a zero variance that has ceased to be a maximum.

        The gradient in L vanishes at zero, so the solver would not leave it unaided.
        """
        point, block = self.bounded(params, order), self.covariance
        if point.gradient is None or point.information is None:
            return INFEASIBLE
        values, vectors = np.linalg.eigh(dense(point.information)[block, block])
        direction, distance = vectors[:, 0], _PUSH * self.noise
        if values[0] < 0 and abs(params[block] @ direction) < distance / 100:
            point.gradient[block] -= values[0] * distance * direction
        return point


@dataclass(frozen=True)
class _ProfilePoint:
    """At the `value` that a target at this `distance` gave, the `root` of the likelihood ratio."""

    distance: float
    value: float
    root: float
    params: FloatArray


class VarianceProfile:
    """The greatest likelihood at each value of one variance or covariance v.

    v is a quadratic form in L, so no coordinate can hold it fixed. Instead the log-likelihood less
    the penalty k (v - target)^2 / 2 is maximised. Whatever v that maximum has, no other parameters
    with the same v have a greater likelihood, so it is an exact point of the profile.
    """

    def __init__(self, fit: MixedFit, position: int) -> None:
        spec, scale, block = fit.spec, fit.schema.centring.scale, fit.spec.covariance
        self.fit, self.position, self.estimate = fit, position, fit.finite_params[position]
        self.likelihood = Followed(fit, fit.likelihood("A profile interval"))
        (row, column), at = spec.random.entries, position - block.start
        self.is_variance = row[at] == column[at]
        # v = params' form params, times the exponential of log_unit' params with scale effects.
        left, right = fit.back[row[at]], fit.back[column[at]]
        form = np.outer(left[row], right[row]) * (column[:, None] == column)
        self.form, self.log_unit = np.zeros((spec.size, spec.size)), np.zeros(spec.size)
        self.form[block, block] = (form + form.T) / 2
        self.log_unit[spec.scale] = 2 * scale.centre @ scale.back
        assert fit.estimate.free is not None
        self.free, self.nudge = fit.estimate.free.copy(), np.zeros(spec.size)
        self.free[block.start :], noise = True, self.likelihood.noise
        self.nudge[block] = spec.random.is_variance * _NUDGE * noise
        # On the boundary there is no standard error, so what the data could just tell from zero
        # stands in for it.
        least = noise**2 * np.linalg.norm(left) * np.linalg.norm(right) / 4
        least = self.estimate * fit.tally.ratings**0.5 if fit.at_a_bound[position] else least
        self.error = max(
            np.nan_to_num(fit.bse[position], posinf=0.0), least / fit.tally.ratings**0.5
        )

    def limits(self, alpha: float) -> FloatArray:
        """NaN where the maximum could not be followed."""
        if not np.isfinite(self.fit.params[self.position]):
            return np.array([0.0 if self.is_variance else -np.inf, np.inf])
        with progress(f"profile of {self.fit.names[self.position]}"):
            return np.array([self._limit(side, self.fit.critical(alpha)) for side in (-1, 1)])

    def _value(self, params: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """v, with its gradient and Hessian."""
        log_unit = self.log_unit
        unit = np.exp(np.clip(log_unit @ (params - self.fit.estimate.params), -100, 100))
        of_form = 2 * unit * self.form @ params
        value = float(params @ of_form / 2)
        gradient = of_form + value * log_unit
        hessian = 2 * unit * self.form + np.outer(of_form, log_unit) + np.outer(log_unit, gradient)
        return value, gradient, hessian

    def _point(self, side: int, distance: float, start: FloatArray) -> _ProfilePoint | None:
        """The penalised maximum for a target at this distance from the estimate."""
        target, weight = self.estimate + side * distance, _PENALTY / self.error**2

        def penalised(params: FloatArray, order: int) -> Evaluation:
            point = self.likelihood.bounded(params, 2)
            if point.value is None or point.gradient is None or point.information is None:
                return INFEASIBLE
            value, gradient, hessian = self._value(params)
            gap = value - target
            return Evaluation(
                point.value - weight * gap**2 / 2,
                point.gradient - weight * gap * gradient,
                dense(point.information) + weight * (np.outer(gradient, gradient) + gap * hessian),
            )

        # A column of L that is zero has no gradient, and would stay zero.
        start = start + self.nudge * (np.abs(start) < self.nudge / 10)
        units, free = self.likelihood.units, self.free
        for at, (_, axis) in enumerate(self.fit.spec.random.axes, self.fit.spec.correlations.start):
            inside = axis.ends + _OFF_THE_END / units[at] * np.array([1, -1])
            start[at] = np.clip(axis.folded(start[at]), *inside)
        resolution = self.likelihood.resolution and max(self.likelihood.resolution, _DECREMENT)
        found = maximize(
            penalised,
            start,
            tol=_TOL,
            resolution=resolution,
            units=units,
            free=free,
            maxiter=_MAXITER,
        )
        if found.value is None or not abs(found.gradient @ found.step) < max(
            _DECREMENT, resolution
        ):
            return None
        params, llf = found.evaluated, found.value
        if resolution and found.converged:  # the last step is then too long to leave out
            params, llf = found.params, llf + found.gradient @ found.step / 2
        value = self._value(params)[0]
        llf += weight * (value - target) ** 2 / 2
        root = float(np.sqrt(2 * max((self.fit.estimate.llf or 0.0) - llf, 0.0)))
        return _ProfilePoint(distance, value, root, params)

    def _limit(self, side: int, critical: float) -> float:
        """Move the target by secant steps, kept within a bracket, until the root is `critical`."""
        last = _ProfilePoint(0.0, self.estimate, 0.0, self.fit.estimate.params)
        inside, outside, distance = 0.0, np.inf, _OVERSHOOT * critical * self.error
        towards_zero, failures = self.is_variance and side < 0, 0
        if towards_zero and self.estimate < _ZERO * self.error:
            return 0.0
        for _ in range(_MOST_TRIALS):
            if inside > _FARTHEST * self.error or (
                side > 0
                and last.root < critical
                and self.is_variance
                and self.likelihood.is_widest(last.params)
            ):
                return side * np.inf
            if (new := self._point(side, distance, last.params)) is None:
                distance, failures = (inside + distance) / 2, failures + 1
                if failures > _MOST_FAILURES:
                    break
                continue
            share = (
                (critical - new.root) / (new.root - last.root) if new.root != last.root else np.inf
            )
            close = max(_CLOSE, self.likelihood.resolution**0.5)
            if abs(new.root - critical) < close and abs(share) < 1:
                return new.value + share * (new.value - last.value)
            if towards_zero and self._includes_zero(last, new, critical):
                return 0.0
            inside, outside = (distance, outside) if new.root < critical else (inside, distance)
            if inside > (1 - _NARROW) * outside:
                break  # the profile jumps here, from one local maximum to another
            secant, last = distance + share * (distance - last.distance), new
            if np.isinf(outside):
                distance = secant if distance < secant < _GROWTH * distance else _GROWTH * distance
            else:
                distance = secant if inside < secant < outside else (inside + outside) / 2
        return np.nan

    def _includes_zero(self, last: _ProfilePoint, new: _ProfilePoint, critical: float) -> bool:
        """Whether the root will still be below `critical` at a variance of zero."""
        if new.value <= last.value / 4 and new.root + 2 * abs(new.root - last.root) < critical:
            return True  # the standard deviation has halved, and twice that change would not do
        return new.value < _ZERO * self.error and new.root < critical
