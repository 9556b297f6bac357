"""The cumulative family: P(Y <= j) = F(cut j) (McCullagh 1980).

A rating's probability is p = F(upper) - F(lower) at the two cuts around it. With f the density
and the sign s = -1 at the lower cut and +1 at the upper one,

    d log p / d cut = g = s f / p,    -d2 log p = g g' - diag(g f' / f).
"""

from __future__ import annotations

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.links import Link
from ordthresh.spec.cutpoints import Cutpoints
from ordthresh.spec.families.response_family import (
    STILL,
    Outcomes,
    ResponseFamily,
    Support,
    Wording,
)
from ordthresh.spec.tails import LARGEST_LOG_RATIO, TINY, category_differences
from ordthresh.spec.terms import Terms

_MODERATE = 50.0  # log odds so small that no product of their odds overflows
_STEP = 1e-4  # of the central difference for the third derivative of the log density


class CumulativeFamily(ResponseFamily):
    """Ratings as intervals of one latent variable."""

    name = "cumulative"
    wording = Wording(
        "P({y} <= j)", "a rating above a category, against one at or below it", "cumulative odds"
    )
    ordered = True

    def spanned(self, slots: IntArray) -> IntArray:
        return np.unique(slots)

    def n_locations(self, n_categories: int) -> int:
        return 2

    def outcomes(self, cutpoints: Cutpoints, stratum: IntArray, y: IntArray) -> Outcomes:
        cell = y if cutpoints.n_strata == 1 else stratum * cutpoints.n_categories + y
        return Outcomes(y, cutpoints.around.take(cell, axis=1))

    def cut_terms(self, link: Link, cuts: FloatArray, outcomes: Outcomes, order: int) -> Terms:
        value, gradient, log_slope = _interval(link, cuts)
        np.negative(gradient[0], out=gradient[0])
        if order < 2:
            return Terms(value, gradient, None)
        information = gradient[:, None] * gradient
        log_slope *= gradient
        information[0, 0] -= log_slope[0]
        information[1, 1] -= log_slope[1]
        return Terms(value, gradient, information)

    def logit_terms(
        self, thresholds: FloatArray, linear: FloatArray, outcomes: Outcomes, order: int
    ) -> Terms | None:
        """From p = F(upper) (1 - F(lower)) (1 - exp(lower - upper)), which holds for the logit.

        That takes one exponential a rating and has no cancellation. Arguments that are extreme or
        out of order are left to the general formulas.
        """
        if not max(np.abs(thresholds).max(), linear.max(), -linear.min()) < _MODERATE:
            return None
        above = np.append(np.exp(-thresholds), [np.exp(10 * _MODERATE), 0.0]).take(outcomes.slots)
        gap = above[0] - above[1]
        if not gap.min() > 0:
            return None
        narrowness = np.divide(above[1], gap, out=gap)  # 1 / (exp(upper - lower) - 1)
        above *= np.exp(linear)  # so far the odds of lying above each cut
        below = above + 1
        above /= below
        np.divide(1, below, out=below)
        value = below[1] * above[0]
        value /= 1 + narrowness
        information = None
        if order > 1:
            information = np.empty((2, 2, len(linear)))
            information[0, 1] = information[1, 0] = -narrowness * (1 + narrowness)
            information[0, 0], information[1, 1] = below * above - information[0, 1]
        gradient = above
        gradient[1] += narrowness
        np.subtract(-narrowness, below[0], out=gradient[0])
        return Terms(np.log(value, out=value), gradient, information)

    def cut_shift_derivatives(
        self, link: Link, cuts: FloatArray, outcomes: Outcomes
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        value, ratio, log_slope = _interval(link, cuts)
        first = ratio[0] - ratio[1]
        return value, first, ratio[1] * log_slope[1] - ratio[0] * log_slope[0] - first * first

    def cut_shift_gradients(
        self, link: Link, cuts: FloatArray, outcomes: Outcomes
    ) -> tuple[FloatArray, ...]:
        """g, -Dg and D2g, with D the derivative as both cuts rise: Dg = g (f'/f - sum of g)."""
        _, gradient, log_slope = _interval(link, cuts)
        np.negative(gradient[0], out=gradient[0])
        has_density = gradient != 0
        rate = np.where(has_density, log_slope, 0.0) - (gradient[0] + gradient[1])
        once = gradient * rate
        twice = once * rate + gradient * (
            np.where(has_density, link.d2logpdf(cuts), 0.0) - once.sum(0)
        )
        return gradient, -once, twice

    def cut_shift_terms(
        self, link: Link, cuts: FloatArray, outcomes: Outcomes
    ) -> tuple[Terms, Terms]:
        """In closed form. With D the derivative as both cuts rise, these are the terms of
        -Dp / p and of D2p / p - (Dp / p)^2.
        """
        _, ratio, d1 = _interval(link, cuts)
        d2 = link.d2logpdf(cuts)
        # Links stop at the second derivative of the log density. The third enters the Hessian only.
        d3 = (link.d2logpdf(cuts + _STEP) - link.d2logpdf(cuts - _STEP)) / (2 * _STEP)
        np.negative(ratio[0], out=ratio[0])
        d1, d2, d3 = (np.where(ratio == 0, 0.0, part) for part in (d1, d2, d3))
        # The first four derivatives of p in each cut, over p.
        by_cut = [ratio * factor for factor in (1, d1, d1**2 + d2, d1 * (d1**2 + 3 * d2) + d3)]
        value, gradient, information = _relative_derivative(by_cut, 1)
        further = _relative_derivative(by_cut, 2)
        second = Terms(
            further[0] - value**2,
            further[1] - 2 * value * gradient,
            further[2] - 2 * value * information + 2 * gradient[:, None] * gradient,
        )
        return Terms(-value, -gradient, -information), second

    def tails(
        self, link: Link, cuts: FloatArray, possible: BoolArray, derivatives: bool = False
    ) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        below, above, density, _ = link.evaluate(cuts)
        return below, above, density[..., None] if derivatives else None

    def chain(self, slopes: FloatArray, jacobian: FloatArray) -> FloatArray:
        return slopes * jacobian

    def curvature(
        self,
        link: Link,
        cuts: FloatArray,
        support: Support,
        jacobian: FloatArray,
        variance: FloatArray,
    ) -> FloatArray:
        _, _, density, log_slope = link.evaluate(cuts)
        weighted = (jacobian.reshape(-1, len(variance)) @ variance).reshape(jacobian.shape)
        cut_variances = np.einsum("ncp,ncp->nc", weighted, jacobian)
        return category_differences(density * log_slope * cut_variances)

    def compared(self, counts: FloatArray, possible: BoolArray) -> tuple[FloatArray, FloatArray]:
        at_or_below = np.cumsum(counts, axis=-1)[..., :-1]
        return at_or_below, np.cumsum(counts[..., ::-1], axis=-1)[..., -2::-1]

    def signs(self, outcomes: Outcomes) -> FloatArray:
        return np.array([-1.0, 1.0]).reshape(2, *(1,) * outcomes.y.ndim)

    def deciding_rates(self, support: Support, drift: FloatArray, rates: FloatArray) -> FloatArray:
        """The cuts are in order, so one that leaves takes all those beyond it along."""
        falls, rises = drift < -STILL, drift > STILL
        below_a_falling = np.cumsum(falls[:, ::-1], axis=1)[:, ::-1] > falls
        follows = below_a_falling | (np.cumsum(rises, axis=1) > rises)
        return super().deciding_rates(support, drift, rates) * ~follows[..., None]

    def beyond(self, link: Link, cuts: FloatArray, outcomes: Outcomes) -> FloatArray:
        return np.array([link.cdf(cuts[0]), link.sf(cuts[1])])


def _interval(link: Link, cuts: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """log p for p = F(cuts[1]) - F(cuts[0]), with f / p and f' / f at both cuts.

    Where p is not positive, log p is minus infinity.
    """
    below, above, ratio, log_slope = link.evaluate(cuts)
    # Unlike F(upper) - F(lower), this loses no digits in either tail.
    probability = below[1] * above[0]
    probability -= below[0] * above[1]
    if probability.min(initial=1.0) > TINY:
        ratio /= probability
        return np.log(probability, out=probability), ratio, log_slope
    far = ~(probability > TINY)
    probability[far] = 1.0
    ratio /= probability
    value = np.log(probability)
    value[far], ratio[:, far] = _far_interval(link, cuts[:, far])
    return value, ratio, log_slope


def _far_interval(link: Link, cuts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """log p and f / p from logarithms, for intervals far out in a tail."""
    with np.errstate(all="ignore"):
        below, above = link.logcdf(cuts), link.logsf(cuts)
        outer, inner = np.where(below[1] < above[0], below[::-1], above)
        value = outer + np.log(-np.expm1(inner - outer))
        possible = (cuts[0] < cuts[1]) & np.isfinite(value)
        ratio = np.exp(np.minimum(link.logpdf(cuts) - value, LARGEST_LOG_RATIO))
    return np.where(possible, value, -np.inf), np.where(possible & np.isfinite(cuts), ratio, 0.0)


def _relative_derivative(by_cut: list[FloatArray], k: int) -> tuple[FloatArray, ...]:
    """The k-th derivative of p as both cuts rise, over p: value, gradient and information."""
    value = by_cut[k - 1].sum(axis=0)
    gradient = by_cut[k] - value * by_cut[0]
    information = gradient[:, None] * by_cut[0] + by_cut[0][:, None] * gradient
    information[[0, 1], [0, 1]] -= by_cut[k + 1] - value * by_cut[1]
    return value, gradient, information
