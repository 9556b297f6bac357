"""Intervals for the correlations of ar1 terms."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize

from ordthresh._typing import FloatArray
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.mixed.profile import Followed
from ordthresh.numerics.newton import maximize
from ordthresh.spec.priors.axis import Axis

_TOL, _MAXITER = 1e-4, 50
_FIRST_STEP = 0.2  # of the angle, in its units, where there is no standard error


def _axis(fit: MixedFit, position: int) -> Axis:
    return fit.spec.random.axes[position - fit.spec.correlations.start][1]


def fisher_limits(fit: MixedFit, position: int, alpha: float) -> FloatArray:
    """Wald's, on Fisher's scale of the correlation across the shortest gap; NaN on the boundary."""
    if fit.unbounded[position]:
        return np.full(2, np.nan)
    axis, error = _axis(fit, position), np.sqrt(fit.estimate.covariance.matrix[position, position])
    value, slope = axis.nearest(fit.working[position])
    half = fit.critical(alpha) * abs(slope) * error / (1 - value**2)
    limits = np.tanh(np.arctanh(value) + np.array([-half, half]))
    return limits if axis.signed else limits.clip(min=0) ** (1 / axis.shortest)


def profile_limits(fit: MixedFit, position: int, alpha: float) -> FloatArray:
    """Where the root of the likelihood ratio is the critical value, or the end of the range."""
    axis, estimate, critical = _axis(fit, position), fit.estimate, fit.critical(alpha)
    if fit.has_no_effects[position]:
        return np.array([axis.correlation(end)[0] for end in axis.ends])
    likelihood = Followed(fit, fit.likelihood("A profile interval"))
    assert estimate.free is not None
    free, params = estimate.free & (np.arange(fit.spec.size) != position), estimate.params.copy()
    centre = axis.folded(params[position])

    def beyond_critical(angle: float) -> float:
        params[position] = angle
        options: dict[str, Any] = {"units": likelihood.units, "resolution": likelihood.resolution}
        found = maximize(
            likelihood.bounded, params, free=free, tol=_TOL, maxiter=_MAXITER, **options
        )
        params[:] = found.evaluated
        return np.sqrt(2 * max((estimate.llf or 0.0) - (found.value or 0.0), 0.0)) - critical

    limits = []
    error = np.sqrt(estimate.covariance.matrix[position, position])
    for end in axis.ends:
        params[:], inside = estimate.params, centre
        step = critical * error or _FIRST_STEP / likelihood.units[position]
        while inside != end:
            outside = min(inside + step, end) if end > centre else max(inside - step, end)
            if beyond_critical(outside) > 0:
                end = optimize.brentq(beyond_critical, inside, outside, xtol=_TOL * step)
                break
            inside, step = outside, 2 * step
        limits.append(axis.correlation(end)[0])
    return np.array(limits)
