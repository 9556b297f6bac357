"""Maximisation by Newton's method, with damping and a line search.

At a point with gradient g and information H (minus the Hessian), the quadratic approximation
f + g'd - d'Hd / 2 is greatest at the Newton step d = H^-1 g. It has then risen by half of
g'd = g'H^-1 g, the squared Newton decrement, which is called the decrement here for short.
An iteration of `maximize` has four parts:

1. Factorise H. If it is not positive definite, add a multiple of its diagonal until it is
   (Marquardt 1963), so that d still points uphill.
2. Solve for d.
3. Stop if d is negligible, or if the maximum is seen to lie at infinity.
4. Halve d until the objective rises enough (Armijo 1966).

See Nocedal and Wright (2006), Numerical Optimization, 2nd edition, sections 3.1 and 3.4.
Equations that are the gradient of no objective are solved in `roots.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ordthresh._progress import progress
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.numerics.linalg import Factor, Information, factorise

# singular: the steps have ended, but the information is not positive definite.
# stalled: no part of the step is an improvement.
Status = Literal["converged", "divergent", "singular", "stalled", "maxiter"]

# Multiples of its diagonal that are added to the information, the least first.
_DAMPINGS = (1e-10, 1e-7, 1e-4, 1e-2, 0.1, 0.3, 1.0, 3.0, 10.0, 1e2, 1e4, 1e8)

# The line search. Armijo's constant is the share of the predicted rise that a step must achieve.
_ARMIJO = 1e-4
_MAX_HALVINGS = 50  # by then a step is below the precision of the parameters
_VALUE_ROUNDING = 1e-13  # the relative error of an objective that is a long sum
# An objective with a search inside it, such as Laplace's, is no more accurate than this.
_VALUE_NOISE = 1e-9

# Steps that are this short, predict no rise and have ceased to shrink are rounding error.
_ROUNDING_LENGTH, _ROUNDING_DECREMENT, _ROUNDING_RATE = 1e-5, 1e-13, 0.9

# Near a maximum, steps shrink quadratically. On the way to a supremum at infinity, the decrement
# vanishes while the steps stay long and shrink slowly if at all.
_DIVERGENT_DECREMENT, _DIVERGENT_LENGTH, _DIVERGENT_RATE = 1e-6, 1e-4, 0.3

# An old information matrix serves while each step is below this share of the one before.
_REUSE_RATE = 0.25


class ImpossibleStart(ValueError):
    """The objective has no value where a search was to start."""


@dataclass(frozen=True)
class Evaluation:
    """An objective at one point.

    `value` is minus infinity where the point is not allowed, and then nothing else is needed.
    It is None for estimating equations, which have a root to find and nothing to maximise.
    `information` is minus the Hessian, or an approximation of it.
    """

    value: float | None
    gradient: FloatArray | None = None
    information: Information | None = None

    @property
    def feasible(self) -> bool:
        if self.value is not None and not np.isfinite(self.value):
            return False
        return self.gradient is None or bool(np.isfinite(self.gradient).all())


INFEASIBLE = Evaluation(-np.inf)

# Called with the parameters and the highest order of derivative needed, 1 or 2.
Objective = Callable[[FloatArray, int], Evaluation]


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped, and why.

    `factor` is None unless the information is positive definite there. `step` is the last Newton
    step: negligible at a maximum, and the direction of divergence if there is none.
    """

    params: FloatArray
    value: float | None
    gradient: FloatArray
    information: Information
    factor: Factor | None
    step: FloatArray
    iterations: int
    status: Status

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def evaluated(self) -> FloatArray:
        """The last point evaluated. A converged solution lies one negligible step beyond it."""
        return self.params - self.step if self.converged else self.params


@dataclass(frozen=True)
class Curvature:
    """A factorised information matrix. Unless it is positive `definite`, it has been damped."""

    factor: Factor | None  # None if no damping helps, as with entries that are not finite
    definite: bool

    @classmethod
    def of(cls, information: Information | None, free: BoolArray | None) -> Curvature:
        assert information is not None
        if factor := factorise(information, free):
            return cls(factor, definite=True)
        for damping in _DAMPINGS:
            if factorise(information, free, damping):
                # Barely enough damping would leave an eigenvalue near zero, and so a huge step.
                return cls(factorise(information, free, 2 * damping), definite=False)
        return cls(None, definite=False)

    def solve(self, gradient: FloatArray) -> FloatArray:
        return np.zeros_like(gradient) if self.factor is None else self.factor.solve(gradient)


@dataclass(frozen=True)
class Step:
    """The Newton step d = H^-1 g, with the measures by which convergence is judged."""

    vector: FloatArray
    curvature: Curvature
    decrement: float  # g'd
    length: float  # the largest entry of d, in the parameters' units
    rate: float  # the length over that of the previous step; 0 for the first

    @classmethod
    def at(
        cls,
        point: Evaluation,
        curvature: Curvature,
        units: FloatArray | float,
        previous: Step | None,
    ) -> Step:
        assert point.gradient is not None
        vector = curvature.solve(point.gradient)
        length = float(np.abs(vector * units).max(initial=0.0))
        before = np.inf if previous is None else previous.length
        rate = length / before if before else 1.0
        return cls(vector, curvature, float(point.gradient @ vector), length, rate)

    def convergence(self, tol: float, resolution: float = 0.0) -> Status | None:
        """The status to stop with if this step is negligible, and otherwise None."""
        is_rounding_error = (
            self.length < _ROUNDING_LENGTH
            and self.decrement < _ROUNDING_DECREMENT
            and self.rate > _ROUNDING_RATE
        )
        if self.length <= tol or is_rounding_error or abs(self.decrement) < resolution:
            return "converged" if self.curvature.definite else "singular"
        return None

    def diverges(self) -> bool:
        stays_long = self.length > _DIVERGENT_LENGTH and self.rate > _DIVERGENT_RATE
        return self.decrement < _DIVERGENT_DECREMENT and (stays_long or not self.curvature.definite)


def maximize(
    objective: Objective,
    start: FloatArray,
    *,
    maxiter: int = 100,
    tol: float = 1e-9,
    resolution: float = 0.0,
    units: FloatArray | float = 1.0,
    free: BoolArray | None = None,
    guess: Information | None = None,
    stop_on_divergence: bool = False,
    callback: Callable[[FloatArray], object] | None = None,
) -> Solution:
    """Maximise `objective` from `start`, until no entry of ``step * units`` exceeds `tol`.

    Parameters that are not `free` keep their starting values. `guess` approximates the
    information, and is used in its place while convergence is quick, so that most passes over
    large data need a gradient only. With `stop_on_divergence`, the search ends as soon as the
    maximum is seen to lie at infinity. `callback` is given the parameters after each iteration.
    An objective that is known only to some `resolution` is also left once the decrement is less.
    """
    params = np.array(start, dtype=float)
    point = evaluate_start(objective, params, 2 if guess is None else 1)
    curvature = Curvature.of(guess if point.information is None else point.information, free)
    previous: Step | None = None
    with progress("iteration") as iterations:
        while True:
            step = Step.at(point, curvature, units, previous)
            # Stopping needs the exact information, which also gives the standard errors.
            exact, remaining = point.information is not None, maxiter - iterations.done
            status = step.convergence(tol, resolution) or _giving_up(
                step, stop_on_divergence, remaining
            )
            if exact and status:
                break
            reuse = guess is not None and _can_reuse_information(step, tol, remaining)
            if moved := _line_search(objective, params, point, step, 1 if reuse else 2, resolution):
                (params, point), previous = moved, step
                iterations.advance()
                if callback is not None:
                    callback(params)
            elif exact:
                status = "divergent" if stop_on_divergence else "stalled"
                break
            else:  # the old information may be at fault
                point, guess = objective(params, 2), None
            if point.information is not None:
                curvature = Curvature.of(point.information, free)
    return solution_at(params, point, step, free, iterations.done, status)


def evaluate_start(objective: Objective, start: FloatArray, order: int) -> Evaluation:
    point = objective(start, order)
    if not point.feasible:
        raise ImpossibleStart(
            "The data have probability zero at the starting values. Give start_params with "
            "increasing thresholds inside the link's range, or leave them out."
        )
    return point


def solution_at(
    params: FloatArray,
    point: Evaluation,
    step: Step,
    free: BoolArray | None,
    iterations: int,
    status: Status,
) -> Solution:
    """The result of a search. On convergence the last step is taken without an evaluation."""
    assert point.gradient is not None and point.information is not None
    return Solution(
        params=params + step.vector if status == "converged" else params,
        value=point.value,
        gradient=point.gradient if free is None else point.gradient * free,
        information=point.information,
        factor=step.curvature.factor if step.curvature.definite else None,
        step=step.vector,
        iterations=iterations,
        status=status,
    )


def _giving_up(step: Step, stop_on_divergence: bool, remaining: int) -> Status | None:
    if stop_on_divergence and step.diverges():
        return "divergent"
    return "maxiter" if remaining <= 0 else None


def _can_reuse_information(step: Step, tol: float, remaining: int) -> bool:
    """Whether convergence is quick, and the next point is unlikely to be the last."""
    next_length = step.length * (step.rate or 1.0)
    return step.rate < _REUSE_RATE and next_length > tol / 2 and remaining > 1


def _line_search(
    objective: Objective,
    params: FloatArray,
    point: Evaluation,
    step: Step,
    order: int,
    resolution: float,
) -> tuple[FloatArray, Evaluation] | None:
    """The first of t = 1, 1/2, 1/4, ... with f(x + t d) >= f(x) + c t g'd: Armijo's rule."""
    assert point.value is not None
    rounding, fraction = max(_VALUE_ROUNDING * (1 + abs(point.value)), resolution), 1.0
    if step.length < _ROUNDING_LENGTH and step.decrement < _VALUE_NOISE:
        rounding = max(rounding, _VALUE_NOISE)  # the values cannot judge so small a rise
    for halvings in range(_MAX_HALVINGS):
        # After a wild step most trials fail, so their information is not worth computing.
        moved, own_order = params + fraction * step.vector, order if halvings < 2 else 1
        trial = objective(moved, own_order)
        if trial.feasible and trial.value is not None:
            required = _ARMIJO * fraction * step.decrement - rounding
            if trial.value - point.value >= required:
                trial = trial if own_order == order else objective(moved, order)
                if trial.feasible:
                    return moved, trial
        fraction /= 2
        if abs(fraction * step.decrement) < resolution / 4:
            break
    return None
