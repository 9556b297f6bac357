"""The slope of a marginal mean in a numeric variable: a weighted sum of means at a few values.

For a covariate it is the central difference (m(x + h) - m(x - h)) / 2h. Occasions with thresholds
of their own have a mean at each of their times t and none between. Their slope is that of the
least-squares line, the sum of (t - mean t) m(t) over the sum of (t - mean t)^2. The two agree
wherever the means lie on a line.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from ordthresh._messages import listing
from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import Column, is_number
from ordthresh.inference import variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.means.averages import Averages
from ordthresh.inference.prediction import probabilities
from ordthresh.inference.prediction.intervals import Estimates
from ordthresh.numerics.linalg import product_beyond_rounding

STEP = 1e-5  # of the variable's range
_MARKS_GAPS = re.compile(r"\w+\.(isna|notna|isnull|notnull)\(\)|\w+\.(isnan|isna|notna)\(\w+\)")
_CANCELLED = 1e-12  # of the terms of a sum: what is left is rounding error


def is_continuous(fit: Fit, name: str) -> bool:
    """Whether the model takes it as one number, and nowhere as levels but to mark its gaps."""
    encoder, variable = fit.schema.encoder, variables.describe(fit)[name]
    readers = {key: own for key, own in encoder.expressions.items() if name in own.variables}
    factors = [own for key, own in readers.items() if encoder.sketches[key].levels is not None]
    in_steps = any(not _MARKS_GAPS.fullmatch(own.name) for own in factors)
    return not (in_steps or variable.factor or np.ndim(variable.mean))


@dataclass(frozen=True)
class Steps:
    """How far to move a continuous variable, which the data have from `low` to `high`."""

    low: float
    high: float
    transformed: bool
    interacts: bool

    @classmethod
    def of(cls, fit: Fit, name: str, x: FloatArray) -> Steps:
        """`x` stands in for the data if those were never seen."""
        encoder = fit.schema.encoder
        readers = {key: own for key, own in encoder.expressions.items() if name in own.variables}
        pieces = (piece for coding in encoder.codings.values() for piece in coding.pieces)
        low, high = variables.describe(fit)[name].bounds or (np.nanmin(x), np.nanmax(x))
        return cls(
            low,
            high,
            any(own.column is None for own in readers.values()),
            any(len(p.factors) > 1 and readers.keys() & set(p.factors) for p in pieces),
        )

    @property
    def span(self) -> float:
        return self.high - self.low or max(abs(self.high), 1.0)

    def around(self, x: FloatArray, share: float) -> tuple[FloatArray, FloatArray]:
        """Values below and above, by about this share of the range."""
        low, high = self.low, self.high
        if self.transformed or self.interacts:  # far from zero, products of x are rounded coarsely
            share *= min(max(1.0, max(abs(low), abs(high)) / self.span / 100), 3000.0)
        step = np.full(len(x), share * self.span)
        if self.transformed and (low > 0 or high < 0):  # a logarithm bends sharply near zero
            step = np.where(x == 0, step, np.minimum(step, 10 * share * np.abs(x)))
        step = np.maximum(step, 4 * np.spacing(np.abs(x)))
        down, up = x - step, x + step
        if self.transformed and high > low:  # a spline ends with the data
            down = np.where(x >= low, np.maximum(down, low), down)
            up = np.where(x <= high, np.minimum(up, high), up)
        return down, up

    def disagree(self, slopes: FloatArray, with_longer_step: FloatArray) -> bool:
        """They do at a jump, or where a root starts."""
        usable = np.isfinite(slopes) & np.isfinite(with_longer_step)
        doubt = np.abs(with_longer_step[usable] - slopes[usable]).max(initial=0.0)
        return bool(doubt > 0.01 * np.abs(slopes[usable]).max(initial=0.0) + 1e-7 / self.span)


@dataclass(frozen=True)
class Slope:
    """The slope `at` some values of a variable, from the means at its `points`.

    The `weights` are slopes by points.
    """

    name: str
    at: FloatArray
    points: Column
    weights: FloatArray
    span: float

    @classmethod
    def of(cls, fit: Fit, name: str, values: Column, is_compared: bool, share: float) -> Slope:
        """At each of the `values` if they are compared, and otherwise averaged over them."""
        if name == fit.schema.time:
            times = _times(fit, values, is_compared)
            centred = times - times.mean()
            return cls(name, times, values, centred[None] / (centred @ centred), np.ptp(times))
        title = variables.describe(fit)[name].title
        if not is_continuous(fit, name) or not isinstance(values, np.ndarray):
            raise ValueError(
                f"{title!r} has no slope, because the model takes it as levels and not as one "
                f"number. Compare them with marginal_means({title!r}); its contrast('poly') gives "
                "a trend."
            )
        steps = Steps.of(fit, name, x := values.astype(float))
        down, up = steps.around(x, share)
        weights = np.hstack([np.diag(1 / (down - up)), np.diag(1 / (up - down))])
        weights = weights if is_compared else weights.mean(axis=0, keepdims=True)
        return cls(name, x, np.concatenate([down, up]), weights, steps.span)

    def of_means(self, means: Averages, n_before: int) -> Averages:
        """The means' rows are the points within so many levels, and then any further levels."""
        fit, which, n_points = means.estimates.fit, means.estimates.which, len(self.points)

        def summed(part: FloatArray, by: FloatArray = self.weights) -> FloatArray:
            terms = part.reshape(n_before, n_points, part.size // (n_before * n_points))
            sums = product_beyond_rounding(by, terms, _CANCELLED)
            return sums.reshape(len(part) // n_points * len(by), *part.shape[1:])

        values, gradients = summed(means.values), summed(means.gradients)
        gap, used = summed(means.gap) * self.span, (self.weights != 0) * 1.0
        lacking = summed(means.lacking * 1.0, used) > 0
        errors = probabilities.standard_errors(fit, gradients)
        if which == "latent":
            shown = fit.limit_of(values[:, 0], gradients[:, 0])[:, None]
        else:  # a probability that separation fixes is flat, with an error that is unknown
            unbounded = summed(np.isinf(means.estimates.errors) * 1.0, used)
            everywhere = unbounded == used.sum(axis=1).max()
            errors[everywhere | ((unbounded > 0) & (errors == 0))] = np.inf
            shown = values
        estimates = Estimates(fit, which, shown, errors, df=fit.own_df(gradients))
        estimates = estimates.without((np.abs(gap) > 1).any(axis=1) | lacking)
        return Averages(estimates, values, gradients, gap, lacking, means.notes)

    def in_words(self, fit: Fit, is_compared: bool) -> list[str]:
        title = fit.schema.title(self.name)
        shown = listing((f"{x:.6g}" for x in self.at), 12, quote=False)
        if self.name == fit.schema.time:
            return [f"These are the slopes of straight lines through the means at {title} {shown}."]
        how = "The slopes are taken" if len(self.at) == 1 else "The slopes are averaged"
        return [] if is_compared else [f"{how} at {title} = {shown}."]


def _times(fit: Fit, occasions: Column, is_compared: bool) -> FloatArray:
    assert fit.schema.time is not None
    title, labels = fit.schema.title(fit.schema.time), variables.labels_of(occasions)
    if not all(map(is_number, labels)):
        raise ValueError(
            f"{title!r} has no slope, because its occasions ({listing(labels, 4)}) are not "
            "numbers. Fit with a column of days or weeks as time=, or take contrast('poly') of "
            "marginal_means."
        )
    if is_compared or len(labels) < 2:
        raise ValueError(
            f"Each occasion of {title!r} has thresholds of its own, so there is a slope only "
            "across two or more at which the ratings vary. For one at a single time, fit a "
            "curve in it with thresholds_by_time=False."
        )
    return np.array(labels, dtype=float)
