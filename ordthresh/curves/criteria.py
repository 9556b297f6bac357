"""What maximum likelihood and minimum chi-square maximise, for one sample.

Given loc, scale and theta, z = gamma + delta h(x) is a straight line in h. A criterion finds that
line for each point of the search, and then scores the curve. Every criterion is on the scale of a
log-likelihood, and takes many points at once, in rows.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.curves.expected_counts import pearson_statistic
from ordthresh.curves.loglike import class_probabilities
from ordthresh.curves.parameterisation import Parameterisation, Transformed
from ordthresh.curves.samples import GroupedSample, RawSample
from ordthresh.distributions._laws import GUMBEL, LAPLACE

# Points times values that are worked on at once: few enough to stay in the processor's cache.
_BATCH = 30_000


class Line(NamedTuple):
    """z = intercept + delta * h.centred, so that gamma = intercept - delta * h.offset."""

    intercept: FloatArray
    delta: FloatArray

    def at(self, h: Transformed) -> FloatArray:
        return self.intercept + self.delta * h.centred


def _mean(values: FloatArray) -> FloatArray:
    return values.sum(axis=1, keepdims=True) / values.shape[1]


class Criterion(ABC):
    """A function of the parameterisation's coordinates, then of `n_line` more that move the line.

    `gamma` and `delta` hold the fixed values, and are None where the parameter is free.
    """

    n_line = 0

    def __init__(self, parameterisation: Parameterisation, x: FloatArray) -> None:
        self.parameterisation, self.x, fixed = parameterisation, x, parameterisation.fixed
        self.base = parameterisation.family.base or GUMBEL
        self.gamma, self.delta = fixed.get("gamma"), fixed.get("delta")
        if self.base is GUMBEL:  # the generalised logistic
            self.gamma, self.delta = -math.log(fixed["b"]) if "b" in fixed else None, 1.0

    @abstractmethod
    def _line(self, h: Transformed, points: FloatArray) -> Line: ...

    @abstractmethod
    def _score(self, h: Transformed, line: Line) -> FloatArray: ...

    def _curves(self, points: FloatArray) -> tuple[Transformed, Line]:
        h = self.parameterisation.transform(points, self.x)
        return h, self._line(h, points)

    def __call__(self, points: FloatArray) -> FloatArray:
        size = max(_BATCH // len(self.x), 1)
        batches = (points[i : i + size] for i in range(0, len(points), size))
        values = np.concatenate([self._score(*self._curves(batch)) for batch in batches])
        return np.where(np.isfinite(values), values, -np.inf)

    def parameters(self, point: FloatArray) -> dict[str, float]:
        """All the parameters of the curve at a point."""
        h, line = self._curves(point[None])
        gamma = (line.intercept - line.delta * h.offset).item()
        shapes = {"gamma": gamma, "delta": line.delta.item(), "b": np.exp(-gamma)}
        return self.parameterisation.parameters(point) | shapes

    def _line_through(
        self,
        h: Transformed,
        delta: FloatArray | float,
        centre: FloatArray,
        z: FloatArray | float = 0,
    ) -> Line:
        """The line of slope `delta` through (centre, z); a fixed gamma or delta overrides it."""
        slope = (self.delta or delta) * np.ones_like(h.offset)
        if self.gamma is None:
            return Line(z - slope * centre, slope)
        return Line(self.gamma + slope * h.offset, slope)


class RawLikelihood(Criterion):
    """The profile log-likelihood of raw values: sum log g(z) + n log delta + sum log(dh/dx).

    g is the density of the base law, and gamma and delta have closed forms:

        normal      z has mean 0 and variance 1 (Johnson 1949, equation 27)
        Laplace     z has median 0 and mean absolute value 1
        Gumbel      b = 1 / mean(exp(-h)) (Abberger, equation 15)
    """

    def __init__(self, parameterisation: Parameterisation, sample: RawSample) -> None:
        super().__init__(parameterisation, sample.x)

    def _line(self, h: Transformed, points: FloatArray) -> Line:
        if self.gamma is not None:
            delta = self.delta or self._delta_given(self.gamma, h.offset + h.centred)
            return self._line_through(h, delta, h.offset)
        if self.base is GUMBEL:
            least = h.centred[:, :1]  # taken out so that the exponentials cannot overflow
            return self._line_through(h, 1, least - np.log(_mean(np.exp(least - h.centred))))
        if self.base is LAPLACE:
            middle = len(self.x) // 2
            median = _mean(h.centred[:, [middle, -1 - middle]])
            return self._line_through(h, 1 / _mean(np.abs(h.centred - median)), median)
        mean = _mean(h.centred)
        return self._line_through(h, 1 / np.sqrt(_mean((h.centred - mean) ** 2)), mean)

    def _delta_given(self, gamma: float, h: FloatArray) -> FloatArray:
        """Solve the score equation 1 / delta = mean(z h), or mean(sign(z) h) for Laplace's law."""
        if self.base is not LAPLACE:
            linear = gamma * _mean(h)
            return 2 / (linear + np.sqrt(linear**2 + 4 * _mean(h**2)))
        # The right side is a rising step function of delta, with a jump where a z changes sign.
        jumps = np.where(gamma * h < 0, -gamma / h, 0.0)
        order = np.argsort(jumps, axis=1)
        jumps, sizes = (np.take_along_axis(each, order, 1) for each in (jumps, np.abs(h)))
        steps = (2 * np.cumsum(sizes, axis=1) - sizes.sum(axis=1, keepdims=True)) / len(self.x)
        roots = np.where(steps > 0, 1 / steps, np.inf)
        return np.maximum(roots, jumps).min(axis=1, keepdims=True)

    def _score(self, h: Transformed, line: Line) -> FloatArray:
        log_delta = len(self.x) * np.log(line.delta[:, 0])
        return self.base.logpdf(line.at(h)).sum(axis=1) + log_delta + h.log_jacobian


class ChiSquareCriterion(Criterion):
    """Minus half of Pearson's chi-square, with the end classes taken as open.

    `deviates` are the base law's quantiles at the sample's cumulative proportions, at those edges
    (`cuts`) where they are finite.
    """

    def __init__(self, parameterisation: Parameterisation, sample: GroupedSample) -> None:
        super().__init__(parameterisation, sample.open_edges)
        self.sample, self.size, below = sample, sample.size, sample.cumulative
        self.cuts = np.flatnonzero((below > 0) & (below < 1))
        self.deviates = self.base.ppf(below[self.cuts])
        self.weights = self._probit_weights(self.deviates)

    def _probit_weights(self, z: FloatArray) -> FloatArray:
        """g^2 / (G (1 - G)) at z, which is inversely proportional to the variance of a deviate."""
        return np.exp(2 * self.base.logpdf(z) - self.base.logcdf(z) - self.base.logsf(z))

    def _regression(self, h: Transformed, weights: FloatArray, rising: bool = False) -> Line:
        """Regress the deviates on h. With `rising`, the slope is the ratio of their spreads."""
        weights = weights / weights.sum(axis=-1, keepdims=True)

        def mean(values: FloatArray) -> FloatArray:
            return (weights * values).sum(axis=-1, keepdims=True)

        at_cuts = h.centred[:, self.cuts]
        if self.gamma is None:
            h_centre, z_centre = mean(at_cuts), mean(self.deviates)
        else:
            h_centre, z_centre = -h.offset, np.array(self.gamma)
        dh, dz = at_cuts - h_centre, self.deviates - z_centre
        delta = np.sqrt(mean(dz**2) / mean(dh**2)) if rising else mean(dh * dz) / mean(dh**2)
        return self._line_through(h, delta, h_centre, z_centre)

    def _expected(self, h: Transformed, line: Line) -> FloatArray:
        z = np.where(line.delta > 0, line.at(h), np.nan)
        return self.size * class_probabilities(self.base, z)

    def _score(self, h: Transformed, line: Line) -> FloatArray:
        return -pearson_statistic(self.sample.counts, self._expected(h, line)) / 2


class MinimumChiSquare(ChiSquareCriterion):
    """gamma and delta are searched for too, as a shift and a log stretch of a regression line."""

    def __init__(self, parameterisation: Parameterisation, sample: GroupedSample) -> None:
        super().__init__(parameterisation, sample)
        self.n_line = (self.gamma is None) + (self.delta is None)

    def _line(self, h: Transformed, points: FloatArray) -> Line:
        intercept, delta = self._regression(h, self.weights, rising=True)
        stretch = np.exp(points[:, -1:]) if self.delta is None else 1.0
        if self.gamma is not None:
            return self._line_through(h, delta * stretch, h.offset)
        return Line(intercept * stretch + points[:, -self.n_line, None], delta * stretch)


class GroupedLikelihood(MinimumChiSquare):
    """The multinomial log-likelihood, less its saturated value: sum n_j log(expected_j / n_j)."""

    def __init__(self, parameterisation: Parameterisation, sample: GroupedSample) -> None:
        super().__init__(parameterisation, sample)
        self.x = sample.edges  # a finite outer edge is taken at its word

    def _score(self, h: Transformed, line: Line) -> FloatArray:
        seen = self.sample.counts > 0
        counts = self.sample.counts[seen]
        return np.log(self._expected(h, line)[:, seen] / counts) @ counts
