"""Ratios of two levels, each with the test of their difference.

Under the logit link, exp of a difference of latent means is an odds ratio. For probabilities p and
q, log(p / q) has the standard error of the delta method, and Wald's interval (Katz et al. 1978).
Its limit on the side of zero gives way to the test of p - q: it is never nearer the estimate than
that of `tested`, and if the test rejects it stays a tenth of that limit away from zero. So the
interval of a ratio excludes 1 exactly if the difference is significant. The standard error of a
ratio is the ratio times that of its logarithm.

A probability of 0 or 1 through separation has no such error. A limit x of the difference then
becomes (q + x) / q or p / (p - x), whichever lies further out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import NotApplicable, warn
from ordthresh._typing import FloatArray
from ordthresh.inference import odds
from ordthresh.inference.comparisons.contrasts import ComparedMeans, WaldComparisons, Weights
from ordthresh.inference.comparisons.tested import Tested, limits_from_test
from ordthresh.inference.means.averages import differ_in_spread
from ordthresh.inference.means.marginal import Means

_LEAST_SHARE = 0.1  # any share would agree with the test; a small one stays closest to Wald's


def require_ratios(means: Means) -> None:
    fit, which = means.estimates.fit, means.estimates.which
    remedy = "which='exceedance' gives ratios of probabilities."
    if which != "latent" and means.how.slope is not None:
        raise NotApplicable("These slopes may have either sign, and so no ratio. Leave ratio out.")
    if which == "mean" and not means.estimates.has_zero:
        raise NotApplicable(
            f"A ratio of mean scores depends on how the grades are numbered. {remedy}"
        )
    if which == "latent" and not odds.is_logit(fit.spec.link):
        raise NotApplicable(
            f"Only under the logit link are latent means log odds, and the link is "
            f"{fit.spec.link.name}. {remedy}"
        )
    by_occasion = fit.schema.time in means.compared and len(fit.schema.categories) > 2
    differ = fit.spec.n_scale or by_occasion or differ_in_spread(fit, means.varied)
    if which == "latent" and differ:
        warn(
            "With scale effects, or levels that have thresholds of their own, "
            "no one odds ratio holds at every threshold and "
            f"for every subject. These are exp of the latent differences; {remedy}",
            ValueWarning,
        )


class Ratios(ComparedMeans):
    """The pairs of a family as ratios. Each row of weights has one 1 and one -1."""

    def __init__(self, means: Means, family: ComparedMeans) -> None:
        super().__init__(means, family.group, family.outcome)
        self._family, self.fit, self.statistic = family, family.fit, family.statistic

    def covariance(self, weights: Weights) -> FloatArray:
        return self._family.covariance(weights)

    def tested(self, weights: Weights) -> Tested:
        family, found = self._family, self._family.tested(weights)
        if isinstance(family, WaldComparisons) and family.which != "latent":
            found = _log_ratios(family, weights, found)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.exp(found.values)
            errors = np.where(np.isfinite(found.errors), values * found.errors, found.errors)

        def limits(critical: FloatArray) -> FloatArray:
            with np.errstate(over="ignore"):
                return np.exp(found.limits(critical))

        return replace(found, values=values, errors=errors, limits=limits)


def _log_ratios(family: WaldComparisons, weights: Weights, differences: Tested) -> Tested:
    means = np.maximum(family.values, 0.0)
    p, q = (weights.multiply(side * weights > 0) @ means * side for side in (1, -1))
    are_regular = (p > 0) & (q > 0) & np.isfinite(differences.errors)
    of_logs = family.gradients / np.where(means > 0, means, np.inf)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.log(p) - np.log(q)
    errors = np.where(are_regular, family.errors_of(weights, of_logs), np.inf)
    errors[np.isnan(values)] = np.nan

    def limits(critical: FloatArray) -> FloatArray:
        x, first, second = differences.limits(critical), p[:, None], q[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            either = np.log([np.maximum(second + x, 0) / second, first / np.maximum(first - x, 0)])
        found = np.column_stack([np.fmin(*either[..., 0]), np.fmax(*either[..., 1])])
        parts = values, errors, differences.statistics, critical
        found[are_regular] = _agreeing_limits(*(part[are_regular] for part in parts))
        return np.where(np.isnan(values)[:, None], np.nan, found)

    return replace(differences, values=values, errors=errors, limits=limits)


def _agreeing_limits(
    values: FloatArray, errors: FloatArray, t: FloatArray, critical: FloatArray
) -> FloatArray:
    """Of log ratios, found for positive ones and mirrored."""
    size = np.abs(values)
    of_test, far = limits_from_test(size, errors, t, critical, np.zeros(len(t), dtype=bool)).T
    least = np.where(of_test > 0, _LEAST_SHARE * of_test, -np.inf)
    near = np.clip(size - critical * errors, least, of_test)
    return np.where(values < 0, [-far, -near], [near, far]).T
