"""Contrasts with their statistics, and intervals that agree with a test other than Wald's.

Such a statistic t implies the standard error d / t where the contrast d is zero. As in Wilson's
interval for a proportion, each value is then tested with the error that holds there, which is taken
to change linearly from d / t at zero to se at d. For d > 0 and the critical value c, the limits are

    upper = d + c se
    lower = d (1 - c / t)                       if t < c
            d (t - c) / (t - c + c se t / d)    otherwise

so the interval excludes zero exactly if the test rejects. Below t = 1, d / t is the ratio of two
numbers near zero and could be anything, so d + (1 - t) se takes its place.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.inference.fit import Fit, limits_around, ratios

_Z = 1.96


@dataclass(frozen=True)
class Tested:
    """Contrasts, NaN where they cannot be estimated and with an infinite error where they diverge.

    `df` is None unless each has its own. `limits` gives the intervals from their critical values.
    """

    values: FloatArray
    errors: FloatArray
    statistics: FloatArray
    df: FloatArray | None
    limits: Callable[[FloatArray], FloatArray]

    @classmethod
    def by_wald(cls, values: FloatArray, errors: FloatArray, df: FloatArray | None) -> Tested:
        def limits(critical: FloatArray) -> FloatArray:
            return limits_around(values, critical * errors)

        return cls(values, errors, ratios(values, errors), df, limits)


def with_latent_test(
    fit: Fit,
    wald: Tested,
    spread: FloatArray,
    latent: Tested,
    follow: BoolArray,
    span: FloatArray | float,
    unseen: FloatArray,
) -> Tested:
    """Bounded contrasts, of size `span` at most, given the test of the same latent contrasts.

    Those that `follow` the latent means must pass both tests. So must those that separation leaves
    without an error; `spread` is that error with the separated probabilities taken as known.
    The others can differ where the latent means do not. So they also pass by Wald's test alone, if
    they do with the further error of what was `unseen` (Newcombe 1998).
    """
    values, df, diverges = wald.values, wald.df, np.isinf(wald.errors)
    assert latent.df is not None
    chosen = (follow & (wald.errors > 0)) | (diverges & ~np.isnan(latent.statistics))
    if follow.any():
        needed, df = latent.statistics, np.fmin(latent.df, np.inf if df is None else df)
    else:
        needed = same_tail(latent.statistics, latent.df, fit.df if df is None else df)
    # Where separation leaves the probabilities no variance, the latent test decides.
    own = np.where(spread > 0, np.abs(ratios(values, spread)), np.inf)
    alone = np.where(diverges & ~follow, np.abs(ratios(values, np.hypot(spread, unseen))), np.nan)
    size = np.fmax(np.minimum(own, np.abs(needed)), alone)
    statistics = np.where(chosen, np.sign(values.round(12)) * size, wald.statistics)

    def limits(critical: FloatArray) -> FloatArray:
        found, parts = wald.limits(critical), (values, spread, statistics, critical, diverges)
        most = np.broadcast_to(span, len(values))[chosen, None]
        found[chosen] = np.clip(limits_from_test(*(part[chosen] for part in parts)), -most, most)
        return found

    return replace(wald, statistics=statistics, df=df, limits=limits)


def unseen_share(subjects: FloatArray) -> FloatArray:
    """The error of a share that is 0 among so many subjects: Wilson's 95% limit, over 1.96."""
    return np.where(subjects > 0, _Z / (subjects + _Z**2), np.inf)


def same_tail(
    t: FloatArray, df: FloatArray | float | None, other: FloatArray | float | None
) -> FloatArray:
    """The statistics on `other` df that have the p-values of these on `df`; None is the normal."""
    tail = special.ndtr(-np.abs(t)) if df is None else special.stdtr(df, -np.abs(t))
    size = -(special.ndtri(tail) if other is None else special.stdtrit(other, tail))
    return np.sign(t) * np.where(tail > 1e-100, size, np.abs(t))


def limits_from_test(
    values: FloatArray, errors: FloatArray, t: FloatArray, critical: FloatArray, diverges: BoolArray
) -> FloatArray:
    """The limits in the module's docstring, found for positive contrasts and mirrored."""
    size, t = np.abs(values), np.abs(t)
    # Without a difference there is nothing to divide, and the two errors agree.
    at_zero = np.where((t > 1e-8) & (size > 0), size / np.maximum(t, 1e-8), np.inf)
    at_zero = np.where(size > 1e-12, at_zero, np.where(diverges, np.inf, errors))
    least = np.minimum(critical, 1.0)
    unsteady = (t < least) & (errors > 0) & ~diverges
    at_zero[unsteady] = ((size + (least - t) * np.where(unsteady, errors, 0.0)) / least)[unsteady]
    errors = np.where(errors > 0, errors, at_zero)  # separation leaves none at the estimate
    lower, rejects = size - critical * at_zero, t > critical
    lower[rejects] /= 1 + critical[rejects] * (errors[rejects] - at_zero[rejects]) / size[rejects]
    upper = np.where(diverges, np.inf, size + critical * errors)
    return np.where(values < 0, [-upper, -lower], [lower, upper]).T
