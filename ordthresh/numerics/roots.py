"""The root of estimating equations U(x) = 0, by scoring with Anderson's acceleration.

Scoring takes the step d = H^-1 U, where H only approximates minus the derivative of U, so it
converges linearly. Anderson's (1965) method learns what H misses from the last few iterations.
With the differences of their points in the columns of X and of their steps in those of D, it moves
to

    x + d - (X + D) c,  where c minimises |d - D c|,

which is the root if d is linear in x and D has full rank (Walker and Ni 2011, SIAM Journal on
Numerical Analysis 49, 1715-1735).

There is no objective to compare, so progress is judged by the decrement U'H^-1 U. An accelerated
point must reduce it. Otherwise the scoring step is taken, and halved while it clearly overshoots.
Where U is nearly flat, H overstates its derivative many times over, so there the step is doubled.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ordthresh._progress import progress
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.numerics.newton import (
    Curvature,
    Evaluation,
    Objective,
    Solution,
    Status,
    Step,
    evaluate_start,
    solution_at,
)

_MEMORY = 5  # columns of X and D
_COLLINEAR = 1e-10  # relative singular values of D below this are ignored
_NEAR_ROOT = 1.0  # a decrement of 1 is one standard error away, where U is about linear

_MAX_LENGTH = 3.0  # of a step, in units: with no value to compare, a long one could land anywhere
_MAX_HALVINGS = 8
# A step overshoots if the slope along it is reversed to this share of what it was, or if the
# decrement grows by this factor. Scoring need not reduce the decrement at every step.
_REVERSAL, _GROWTH = 0.5, 4.0
_FLAT = 0.8  # a step that leaves this share of the slope is too short
_NEGLIGIBLE_DECREMENT = 1e-20  # below this, rounding error would decide those two tests

_PROGRESS = 0.5  # progress is a decrement below this share of the last one that was progress


def find_root(
    equations: Objective,
    start: FloatArray,
    *,
    maxiter: int = 100,
    tol: float = 1e-9,
    units: FloatArray | float = 1.0,
    free: BoolArray | None = None,
    patience: int | None = None,
    callback: Callable[[FloatArray], object] | None = None,
) -> Solution:
    """Solve `equations`, which give U as their gradient and H as their information.

    Equations may have no root. With `patience`, the search ends as "stalled" after that many
    iterations in a row without progress. The other options are those of `newton.maximize`.
    """
    params = np.array(start, dtype=float)
    point = evaluate_start(equations, params, 2)
    recent: list[tuple[FloatArray, FloatArray]] = []
    step: Step | None = None
    status: Status | None
    least, reached_at = np.inf, 0  # the last decrement that was progress, and its iteration
    with progress("iteration") as iterations:
        while True:
            step = Step.at(point, Curvature.of(point.information, free), units, step)
            status = step.convergence(tol)
            if status is not None or iterations.done >= maxiter:
                break
            if step.decrement < _PROGRESS * least:
                least, reached_at = step.decrement, iterations.done
            elif patience is not None and iterations.done - reached_at >= patience:
                status = "stalled"
                break
            recent = [*recent[-_MEMORY:], (params, step.vector)]
            moved = _accelerate(equations, recent, step, units) or _score(equations, params, step)
            if moved is None:
                status = "stalled"
                break
            params, point = moved
            iterations.advance()
            if callback is not None:
                callback(params)
    return solution_at(params, point, step, free, iterations.done, status or "maxiter")


def _accelerate(
    equations: Objective,
    recent: list[tuple[FloatArray, FloatArray]],
    step: Step,
    units: FloatArray | float,
) -> tuple[FloatArray, Evaluation] | None:
    """Anderson's point from the `recent` points and steps, if it is closer to the root."""
    if len(recent) < 2 or step.decrement > _NEAR_ROOT:
        return None
    points, steps = np.array(recent).swapaxes(0, 1)
    point_changes, step_changes = np.diff(points, axis=0), np.diff(steps, axis=0)
    c = np.linalg.lstsq((step_changes * units).T, step.vector * units, rcond=_COLLINEAR)[0]
    moved = points[-1] + step.vector - c @ (point_changes + step_changes)
    trial = equations(moved, 2)
    closer = trial.feasible and _decrement(trial, step.curvature) < step.decrement
    return (moved, trial) if closer else None


def _score(
    equations: Objective, params: FloatArray, step: Step
) -> tuple[FloatArray, Evaluation] | None:
    """The scoring step, halved while it overshoots; None if it always does."""
    fraction = min(1.0, _MAX_LENGTH / step.length)
    for _ in range(_MAX_HALVINGS):
        moved = params + fraction * step.vector
        trial = equations(moved, 2)
        if trial.feasible and not _overshoots(trial, step):
            return _lengthened(equations, params, step, fraction, trial)
        fraction /= 2
    return None


def _lengthened(
    equations: Objective, params: FloatArray, step: Step, fraction: float, trial: Evaluation
) -> tuple[FloatArray, Evaluation]:
    """The step, doubled while U keeps nearly all of its slope along it."""

    def slope(point: Evaluation) -> float:
        return float(point.gradient @ step.vector) if point.gradient is not None else -np.inf

    while (
        slope(trial) > _FLAT * step.decrement > _NEGLIGIBLE_DECREMENT
        and 2 * fraction * step.length < _MAX_LENGTH
    ):
        further = equations(params + 2 * fraction * step.vector, 2)
        if not further.feasible or slope(further) < 0:
            break
        fraction, trial = 2 * fraction, further
    return params + fraction * step.vector, trial


def _overshoots(trial: Evaluation, step: Step) -> bool:
    assert trial.gradient is not None
    if step.decrement < _NEGLIGIBLE_DECREMENT:
        return False
    reversed_slope = trial.gradient @ step.vector < -_REVERSAL * step.decrement
    return bool(reversed_slope) or not _decrement(trial, step.curvature) <= _GROWTH * step.decrement


def _decrement(point: Evaluation, curvature: Curvature) -> float:
    assert point.gradient is not None
    return float(point.gradient @ curvature.solve(point.gradient))
