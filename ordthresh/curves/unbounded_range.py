"""The parameterisations of the families on the whole line: S_U and the generalised logistic."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.curves.parameterisation import (
    FAR,
    FARTHEST,
    Coordinate,
    Parameterisation,
    Transformed,
)
from ordthresh.curves.problem import FamilyLimit
from ordthresh.curves.samples import Sample
from ordthresh.distributions._families import CurveFamily
from ordthresh.distributions._laws import log_expit


class SinhRange(Parameterisation):
    """S_U, where h = asinh((x - loc) / scale).

    The coordinates are asinh((loc - centre) / unit) and log(scale / unit). The centre and unit are
    the middle and width of the densest quarter of the data, which long tails do not disturb.
    """

    def __init__(self, family: CurveFamily, fixed: Mapping[str, float], sample: Sample) -> None:
        super().__init__(family, fixed)
        self.low, self.high = sample.extremes
        marks = sample.quantiles(np.linspace(0, 1, 21))
        self.span = marks[-1] - marks[0] or 1.0
        quarters = marks[5:] - marks[:-5]
        densest = int(np.argmin(np.where(quarters > 0, quarters, np.inf)))
        self.centre, self.unit = marks[densest + 2], quarters[densest] or self.span
        farthest = FARTHEST * self.span / self.unit
        if "loc" not in fixed:
            outside = np.array([0.02, 0.5]) * self.span
            locs = np.r_[marks[0] - outside[::-1], marks[[1, 5, 10, 15, 19]], marks[-1] + outside]
            grid, bound = tuple(np.arcsinh((locs - self.centre) / self.unit)), math.asinh(farthest)
            self.coordinates["loc"] = Coordinate(-bound, bound, grid)
        if "scale" not in fixed:
            least = max(1e-12, float(np.spacing(abs(self.centre))) / self.unit)
            grid = (-2, -0.5, 1, 2.5)
            self.coordinates["scale"] = Coordinate(math.log(least), math.log(farthest), grid)

    def _shift_and_scale(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """loc - centre and scale, each as a column."""
        at, ones = self._columns(points), np.ones((len(points), 1))
        shift = self.unit * np.sinh(at["loc"]) if "loc" in at else self.fixed["loc"] - self.centre
        scale = self.unit * np.exp(at["scale"]) if "scale" in at else self.fixed["scale"]
        return shift * ones, scale * ones

    def transform(self, points: FloatArray, x: FloatArray) -> Transformed:
        shift, scale = self._shift_and_scale(points)
        from_centre = (x - self.centre) / scale
        y, offset = from_centre - shift / scale, np.arcsinh(-shift / scale)
        centred = np.arcsinh(y) - offset
        if np.abs(shift).max() > 10 * self.span:
            # The lost digits come back by sinh a - sinh b = 2 cosh((a + b) / 2) sinh((a - b) / 2).
            exact = 2 * np.arcsinh(from_centre / (2 * np.cosh(offset + centred / 2)))
            centred = np.where(np.isfinite(x), exact, centred)
        log_jacobian = -np.log1p(y * y).sum(axis=1) / 2 - len(x) * np.log(scale[:, 0] / self.unit)
        return Transformed(centred, offset, log_jacobian)

    def parameters(self, point: FloatArray) -> dict[str, float]:
        shift, scale = self._shift_and_scale(point[None])
        return {"loc": self.centre + shift[0, 0], "scale": scale[0, 0]}

    def point(self, parameters: Mapping[str, float]) -> FloatArray:
        at = {
            "loc": math.asinh((parameters["loc"] - self.centre) / self.unit),
            "scale": math.log(parameters["scale"] / self.unit),
        }
        return np.array([at[name] for name in self.coordinates])

    def limit(self, point: FloatArray) -> FamilyLimit | None:
        loc, scale = self.parameters(point).values()
        if math.hypot(loc - self.centre, scale) > FAR * self.span:
            return self._base_law_limit("the curve loses its skewness and its long tails")
        if "scale" in self.fixed:
            return None
        if scale < 0.1 * max(self.low - loc, loc - self.high):
            why = "scale runs to 0 with loc outside the data"
            return self._lognormal_limit(why, mirrored=loc > self.high)
        if scale < 1e-4 * self.unit:
            return FamilyLimit(
                "spike",
                f"scale runs to 0 and the curve piles up at {loc:.6g}. Fix scale, or group "
                "rounded values and use from_counts",
            )
        return None


class LogisticRange(Parameterisation):
    """The generalised logistic, whose z = -log b + h follows the Gumbel law.

    Here h = -log log(1 + exp(-y)) with y = (x - loc) / scale. The coordinates are
    (loc - anchor) / scale and log(scale / unit), where the unit is the distance between the outer
    deciles. The anchor is the median, except in data that are skewed to the left and end abruptly.
    There it is the largest value, on which loc settles as b runs to 0.
    """

    def __init__(self, family: CurveFamily, fixed: Mapping[str, float], sample: Sample) -> None:
        super().__init__(family, fixed)
        least, first, self.median, ninth, self.top = sample.quantiles(np.r_[0, 0.1, 0.5, 0.9, 1])
        self.unit = ninth - first or self.top - least or 1.0
        points, shares = sample.masses()
        skewed_left = shares @ (points - shares @ points) ** 3 < 0
        self.anchor = self.top if skewed_left and self.top < ninth + self.unit else self.median
        if "loc" not in fixed:
            # A free b grows like exp(-coordinate), and must not overflow.
            self.coordinates["loc"] = Coordinate(-1e9 if "b" in fixed else -500, 1e9)
        if "scale" not in fixed:
            self.coordinates["scale"] = Coordinate(-25, 25)

    def starts(self) -> FloatArray:
        """Curves of several shapes, each with the sample's median and deciles' distance."""
        guesses = []
        if not self.fixed and self.anchor == self.top:  # next to the mirrored exponential
            guesses.append({"loc": self.top + 5e-5 * self.unit, "scale": 1e-5 * self.unit})
        for b in [self.fixed["b"]] if "b" in self.fixed else [0.02, 0.1, 0.3, 1, 3, 10, 100]:
            first, median, ninth = self.family.law(b).ppf(np.array([0.1, 0.5, 0.9]))
            scale = self.fixed.get("scale", self.unit / (ninth - first))
            guesses.append({"loc": self.median - scale * median, "scale": scale})
        return np.array([self.point(guess) for guess in guesses])

    def _shift_and_scale(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """(loc - anchor) / scale and scale, each as a column."""
        at, ones = self._columns(points), np.ones((len(points), 1))
        scale = self.unit * np.exp(at["scale"]) if "scale" in at else self.fixed["scale"] * ones
        return at["loc"] if "loc" in at else (self.fixed["loc"] - self.anchor) / scale, scale

    def transform(self, points: FloatArray, x: FloatArray) -> Transformed:
        shift, scale = self._shift_and_scale(points)
        y = (x - self.anchor) / scale - shift
        log_lower = log_expit(y)
        h = np.where(y > 40, y, -np.log(-log_lower))  # beyond 40, h equals y to the last digit
        log_slope = h + np.minimum(log_lower - y, 0)  # dh/dy = exp(h) / (1 + exp(y))
        log_jacobian = log_slope.sum(axis=1) - len(x) * np.log(scale[:, 0] / self.unit)
        return Transformed(h, np.zeros_like(scale), log_jacobian)

    def parameters(self, point: FloatArray) -> dict[str, float]:
        shift, scale = self._shift_and_scale(point[None])
        return {"loc": self.anchor + (shift * scale)[0, 0], "scale": scale[0, 0]}

    def point(self, parameters: Mapping[str, float]) -> FloatArray:
        at = {
            "loc": (parameters["loc"] - self.anchor) / parameters["scale"],
            "scale": math.log(parameters["scale"] / self.unit),
        }
        return np.array([at[name] for name in self.coordinates])

    def limit(self, point: FloatArray) -> FamilyLimit | None:
        loc, scale = self.parameters(point).values()
        if "b" in self.fixed:
            return None
        if loc < self.median - math.log(FAR) * scale:
            why = "b runs to infinity as loc falls. Fit scipy.stats.gumbel_r"
            return FamilyLimit("gumbel", why)
        if scale < 0.1 * self.unit:
            why = "b and scale run to 0. Fit scipy.stats.expon to the negated data"
            return FamilyLimit("mirrored exponential", why)
        return None
