"""Large-sample covariances of a curve's estimates. Each is None where its matrix is singular."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.curves import loglike
from ordthresh.curves.problem import CurveEstimate, CurveProblem
from ordthresh.curves.samples import GroupedSample
from ordthresh.distributions._laws import LAPLACE
from ordthresh.numerics.linalg import factorise

# A sample's equations for gamma and delta, as two rows of weights on its class proportions.
LineEquations = Callable[[CurveProblem, GroupedSample, FloatArray], FloatArray]


def _unsettled(problem: CurveProblem, found: CurveEstimate) -> BoolArray:
    """The parameters without a standard error. One sample's limit leaves the others theirs."""
    if len(found.limits) == len(problem.samples) or not (found.converged or found.limits):
        return problem.free
    return np.array([sample in found.limits for _, sample in problem.entries])


def _in_line(problem: CurveProblem) -> BoolArray:
    return np.array([name in ("gamma", "delta") for name, _ in problem.entries])


def _varying(problem: CurveProblem, found: CurveEstimate) -> BoolArray:
    """The parameters that count as estimated; of a sample at a limit, only gamma and delta."""
    settled = problem.free & ~_unsettled(problem, found)
    return settled | (problem.free & _in_line(problem) & settled.any())


def with_gaps(
    covariance: FloatArray | None, problem: CurveProblem, found: CurveEstimate
) -> FloatArray:
    """The covariance as it is reported: 0 for fixed parameters, and nan where there is none."""
    free, gaps = problem.free, _unsettled(problem, found)
    if covariance is None or not np.isfinite(covariance).all() or (covariance.diagonal() < 0).any():
        covariance, gaps = np.zeros((len(free), len(free))), free
    return np.where((gaps | gaps[:, None]) & free & free[:, None], np.nan, covariance)


def _inverse(information: FloatArray, free: BoolArray) -> FloatArray | None:
    factor = factorise(np.where(free & free[:, None], information, 0.0), free)
    return None if factor is None else factor.inverse()


def sandwich(jacobian: FloatArray, middle: FloatArray, free: BoolArray) -> FloatArray | None:
    """J^-1 M J^-T, for estimating equations with covariance M and a square Jacobian J."""
    if not (np.isfinite(jacobian).all() and np.isfinite(middle).all()):
        return None
    # Scaled by rows and columns, the condition number does not depend on any unit.
    rows = np.sqrt(middle.diagonal())
    columns = np.linalg.norm(jacobian / rows[:, None], axis=0)
    scaled = jacobian / rows[:, None] / columns
    if not np.isfinite(scaled).all() or np.linalg.cond(scaled) > 1e12:
        return None
    bread = np.linalg.inv(scaled) / rows / columns[:, None]
    covariance = np.zeros((len(free), len(free)))
    covariance[np.ix_(free, free)] = bread @ middle @ bread.T
    return (covariance + covariance.T) / 2


def of_likelihood(problem: CurveProblem, found: CurveEstimate) -> FloatArray | None:
    """The inverse of the observed information.

    The Laplace density has all its curvature in a kink, which the Hessian cannot see. There the
    information is the sum of the scores' outer products, or for counts the expected information.
    """
    free, laplace = _varying(problem, found), problem.family.base is LAPLACE
    if not free.any():
        return None
    if laplace and problem.grouped:
        return of_chi_square(problem, found)
    scores, hessian = loglike.derivatives(problem, found.params)
    return _inverse(scores.T @ scores if laplace else -hessian, free)


def of_chi_square(
    problem: CurveProblem, found: CurveEstimate, equations: LineEquations | None = None
) -> FloatArray | None:
    """The covariance after least chi-square, with gamma and delta from `equations` if given.

    Let p be the class probabilities, D their derivatives in the parameters, and W = diag(n / p).
    Without `equations` the estimates are efficient, and have the covariance (D' W D)^-1.

    With equations L (observed - p) = 0, the other parameters move p along the tangents
    T = D_other - D_line (L D_line)^-1 L D_other, and least chi-square adds T' W (observed - p) = 0.
    The covariance is the sandwich of both sets over the multinomial covariance.
    """
    free, in_line = _varying(problem, found), _in_line(problem)
    if not free.any():
        return None
    slopes, weights, multinomials, lines = [], [], [], []
    for at, sample in zip(problem.places, problem.samples, strict=True):
        assert isinstance(sample, GroupedSample)
        params, edges = found.params[at], sample.open_edges
        p = loglike.probabilities(problem.family, params, edges)
        slopes.append(np.zeros((len(p), len(free))))
        slopes[-1][:, at] = np.diff(loglike.cdf_derivatives(problem.family, params, edges)[0]).T
        weights.append(np.where(p > 1e-290, sample.size / p, 0.0))
        if equations is not None:
            lines.append(equations(problem, sample, params)[free[at[:2]]])
            multinomials.append((np.diag(p) - np.outer(p, p)) / sample.size)
    slope, weight = np.concatenate(slopes), np.concatenate(weights)
    if equations is None or not (free & in_line).any():
        return _inverse((slope.T * weight) @ slope, free)
    line = linalg.block_diag(*lines)
    own, others = slope[:, free & in_line], slope[:, free & ~in_line]
    if not np.isfinite(line).all() or not np.linalg.cond(line @ own) < 1e14:
        return None
    tangents = others - own @ np.linalg.solve(line @ own, line @ others)
    rows = np.vstack([line, tangents.T * weight])
    return sandwich(rows @ slope[:, free], rows @ linalg.block_diag(*multinomials) @ rows.T, free)
