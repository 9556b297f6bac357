"""Abberger's ECM algorithm for the generalised logistic.

It starts from the moment estimate of b (his equation 5). A cycle maximises the likelihood over loc
and scale given b, and then over b given those, which by his equation 15 is

    b = 1 / mean(log(1 + exp(-(x - loc) / scale))).

So a cycle maps one b to the next. Simply repeated, it takes hundreds or thousands of cycles to
settle. Here the same fixed point is bracketed in the direction that the cycles take, and then found
by Brent's method.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from ordthresh._typing import FloatArray
from ordthresh.curves.best_curve import TIE, best_curve
from ordthresh.curves.criteria import RawLikelihood
from ordthresh.curves.loglike import log_likelihoods
from ordthresh.curves.moment_matching import describe, logistic_shape
from ordthresh.curves.problem import CurveEstimate, CurveProblem
from ordthresh.curves.samples import RawSample
from ordthresh.distributions._laws import log_expit

# Outside these values of log b the cycles barely move, and the direct search takes over.
_LOWEST, _HIGHEST = math.log(0.02), math.log(200)
# A skewness outside (-2, 1.1395) has no moment estimate, so the start takes it from this interval.
_SKEWNESS = (-1.95, 1.1)


def fit(problem: CurveProblem, start: FloatArray | None, maxiter: int) -> CurveEstimate:
    """Where the cycles end, unless a limit of the family has a greater likelihood."""
    if "b" in problem.fixed:  # then the first half of a cycle is all there is to do
        return best_curve(problem, RawLikelihood, start, maxiter)
    found = _follow_cycles(problem, start, maxiter)
    if not (found.converged or found.limits):
        return found
    # The cycles go to the nearest maximum, and cannot see a limit that lies beyond a dip.
    direct = best_curve(problem, RawLikelihood)
    own, other = (log_likelihoods(problem, each.params).sum() for each in (found, direct))
    if direct.limits and other > own + TIE:
        return replace(direct, iterations=found.iterations + direct.iterations)
    return found


def _follow_cycles(problem: CurveProblem, start: FloatArray | None, maxiter: int) -> CurveEstimate:
    (sample,) = problem.samples
    assert isinstance(sample, RawSample)
    ends: list[CurveEstimate] = []  # of the cycles so far

    def cycle(log_b: float) -> float:
        """Run one cycle from b, and return how far it moves log b."""
        given_b = replace(problem, fixed={**problem.fixed, "b": math.exp(log_b)})
        found = best_curve(given_b, RawLikelihood, ends[-1].params if ends else None)
        _, loc, scale = found.params
        b = -1 / log_expit((sample.x - loc) / scale).mean()
        ends.append(replace(found, params=np.array([b, loc, scale]), iterations=len(ends) + 1))
        return float(np.log(b)) - log_b

    skewness = np.clip(describe(sample).skewness, *_SKEWNESS)
    b = logistic_shape(skewness) if start is None else start[0]
    log_b = float(np.clip(math.log(b), _LOWEST, _HIGHEST))
    move = cycle(log_b)
    step = math.copysign(0.25, move)
    while _LOWEST <= log_b <= _HIGHEST and len(ends) < maxiter:
        if cycle(log_b + step) * move <= 0:
            cycle(optimize.brentq(cycle, log_b, log_b + step, xtol=1e-8))
            return ends[-1]
        log_b, step = log_b + step, 1.3 * step
    if len(ends) >= maxiter:
        return replace(ends[-1], converged=False)
    found = best_curve(problem, RawLikelihood, ends[-1].params, maxiter)
    return replace(found, iterations=found.iterations + len(ends))
