"""Directions in which the likelihood is flat or keeps rising, other than by separation.

They arise when a scale runs to zero, or when the model is not identified. Unlike separation they
have no exact limit. So one parameter is fixed for each such direction, until the others have a
maximum, and every estimate that depends on the values so fixed is marked as unidentified.

Lengths are measured in the parameters' `units`, in which covariates have standard deviation 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.estimators.divergence import Divergence
from ordthresh.estimators.separation import parameters_to_fix
from ordthresh.numerics.linalg import Information, dense, diagonal_of, factorise
from ordthresh.numerics.newton import Solution

# Called with a start, the free parameters and options of the solver, as `Search.maximise` is.
Maximiser = Callable[..., tuple[Solution, BoolArray]]

_ROUNDS = 3  # of finding directions and fixing parameters
_PROBE_ITERATIONS = 12  # further steps, which show the parameters that keep moving
# In those steps a divergent parameter moves at least this far, and this share of the farthest.
_DIVERGENT_MOVE, _DIVERGENT_SHARE = 0.5, 0.02

# An eigenvalue of the information is flat below the first, where the standard error would exceed
# 1,000 units, or below the second times the largest, where it is rounding error.
_FLAT, _FLAT_SHARE = 1e-6, 1e-13
_NEGLIGIBLE_ENTRY = 1e-4  # of an eigenvector
# With information this many times the log-likelihood, rounding error hides any flat direction.
_OVERWHELMING = 1e7

# Fixed parameters are shifted by this share all together, and by this many units one at a time.
_SHIFT, _MOST_SHIFTED = 0.3, 10
_SAME_LIKELIHOOD = 1e-3
_NOTICEABLE = 0.02  # a change in an estimate or its error, in standard errors


def fix_unidentified(
    maximise: Maximiser,
    solution: Solution,
    free: BoolArray,
    divergence: Divergence,
    units: FloatArray,
    maxiter: int,
) -> tuple[Solution, BoolArray, Divergence]:
    """The new solution, the parameters that are still free, and the extended `divergence`."""
    found: list[FloatArray] = []
    direction, free_before = np.zeros(len(free)), free
    for _ in range(_ROUNDS):
        try:
            further = maximise(solution.params, free, maxiter=min(_PROBE_ITERATIONS, maxiter))[0]
        except ValueError:  # so little noise is left that the likelihood cannot be found again
            solution = replace(solution, status="divergent")
            break
        if _is_degenerate(further, units):
            solution = replace(further, status="divergent")
            break
        flat = _flat_directions(further.information, free, units)
        if not flat.shape[1] and further.converged:
            solution = further
            break
        moved = _large_moves(further.params - solution.params, units)
        if not flat.shape[1] and not moved.any():
            solution = maximise(further.params, free)[0]
            break
        flat = flat if flat.shape[1] else moved[:, None]
        free, direction = free & ~parameters_to_fix(flat, units), direction + moved
        found += [flat, _axes(moved != 0)]
        solution = maximise(further.params, free, stop_on_divergence=True)[0]
        if solution.status not in ("divergent", "singular"):
            break
    if not found:
        return solution, free, divergence
    found.append(_axes(_dependent(maximise, solution, free, free_before & ~free, units)))
    return solution, free, _extended(divergence, np.hstack(found), direction)


def _is_degenerate(solution: Solution, units: FloatArray) -> bool:
    """Whether a scale near zero has pressed thresholds together, so that nothing can be judged."""
    largest = np.abs(diagonal_of(solution.information) / units**2).max()
    return bool(largest > _OVERWHELMING * (1 - (solution.value or 0)))


def _flat_directions(information: Information, free: BoolArray, units: FloatArray) -> FloatArray:
    """The eigenvectors (columns) of the information whose eigenvalues are about zero."""
    if factorise(information, free) is None and not np.isfinite(dense(information)).all():
        return np.zeros((len(free), 0))
    matrix = (dense(information) / units / units[:, None])[np.ix_(free, free)]
    values, vectors = np.linalg.eigh(matrix)
    sizes = np.abs(values)
    vectors = vectors[:, sizes < max(_FLAT, _FLAT_SHARE * sizes.max(initial=0.0))]
    flat = np.zeros((len(free), vectors.shape[1]))
    flat[free] = np.where(np.abs(vectors) > _NEGLIGIBLE_ENTRY, vectors, 0.0) / units[free, None]
    return flat


def _large_moves(change: FloatArray, units: FloatArray) -> FloatArray:
    """`change`, with zeros for the parameters that hardly moved."""
    distance = np.abs(change * units)
    return np.where(distance < max(_DIVERGENT_MOVE, _DIVERGENT_SHARE * distance.max()), 0.0, change)


def _axes(chosen: BoolArray) -> FloatArray:
    """A unit column for each chosen parameter."""
    return np.eye(len(chosen))[:, chosen]


def _dependent(
    maximise: Maximiser, solution: Solution, free: BoolArray, fixed: BoolArray, units: FloatArray
) -> BoolArray:
    """The free parameters whose estimate or error changes when the `fixed` ones are shifted.

    The eigenvectors do not show them all, because a flat path can curve: as one level's scale
    shrinks, so may every location.
    """
    if solution.factor is None:
        return free
    errors = np.sqrt(solution.factor.inverse().diagonal())
    # A fixed location may have grown so large that only a relative shift has any effect.
    shifts = [np.where(fixed, _SHIFT * solution.params, 0.0)]
    shifts += list(_axes(fixed).T[:_MOST_SHIFTED] * np.copysign(_SHIFT, solution.params) / units)
    dependent = np.zeros(len(free), dtype=bool)
    for shift in shifts:
        try:
            other, _ = maximise(
                solution.params - shift, free, stop_on_divergence=True, callback=None
            )
        except ValueError:  # some rating has no probability there
            continue
        assert other.value is not None and solution.value is not None
        if other.factor is not None and other.value > solution.value - _SAME_LIKELIHOOD:
            other_errors = np.sqrt(other.factor.inverse().diagonal())
            changes = other.params - solution.params, other_errors - errors
            dependent |= np.abs(changes).max(axis=0) > _NOTICEABLE * errors
    return dependent & free


def _extended(
    divergence: Divergence, unidentified: FloatArray, direction: FloatArray
) -> Divergence:
    """`divergence` with more unidentified directions. Its own direction takes precedence."""
    if not divergence:
        return Divergence(unidentified, direction)
    return replace(
        divergence,
        unidentified=np.hstack([divergence.unidentified, unidentified]),
        direction=np.where(divergence.direction != 0, divergence.direction, direction),
    )
