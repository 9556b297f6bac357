"""The parameterisation of the families whose range has one end or two."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from ordthresh._typing import FloatArray
from ordthresh.curves.parameterisation import (
    FAR,
    FARTHEST,
    Coordinate,
    Parameterisation,
    Transformed,
)
from ordthresh.curves.problem import FamilyLimit
from ordthresh.distributions._families import CurveFamily
from ordthresh.distributions._transforms import LOG, LOGIT, LOGLOG

_LOG_GAPS = tuple(np.log([1e-5, 1e-3, 0.01, 0.05, 0.25, 1.5, 20]))
_LOG_THETAS = tuple(np.log([0.03, 0.3, 1, 3, 12]))
# An end whose log gap is below this, or within 1 of its bound, has run onto the data.
_TOUCHING = -16


def _resolution(*values: float) -> float:
    """The least gap that floating-point numbers of this size can show."""
    return max(float(np.spacing(max(map(abs, values)))), 1e-280)


class BoundedRange(Parameterisation):
    """Measures the gaps between the data, which run from `low` to `high`, and the ends.

    With below = low - loc and above = loc + scale - high, the coordinates are log(below / unit) for
    loc, log(above / unit) for scale, and log(theta). If the range has a fixed length, below + above
    is fixed too, and the coordinate for loc is log(below / above).
    """

    def __init__(
        self, family: CurveFamily, fixed: Mapping[str, float], low: float, high: float, unit: float
    ) -> None:
        super().__init__(family, fixed)
        self.low, self.high, self.unit = low, high, unit
        self.has_upper_end = family.transform is not LOG
        self.sliding = self.has_upper_end and "scale" in fixed and "loc" not in fixed
        if self.sliding:
            self.slack = fixed["scale"] - (high - low)
            bound = math.log(max(self.slack / _resolution(low, high, fixed["scale"]), 2))
            self.coordinates["loc"] = Coordinate(-bound, bound, (-9, -5, -2, 0, 2, 5, 9))
        elif "loc" not in fixed:
            nearest = math.log(_resolution(low or unit) / unit)
            self.coordinates["loc"] = Coordinate(nearest, math.log(FARTHEST), _LOG_GAPS)
        if self.has_upper_end and "scale" not in fixed:
            nearest = math.log(2 * _resolution(high, high - fixed.get("loc", low)) / unit)
            # The log-log curve nears the lognormal only as fast as the logarithm of scale grows.
            self.coordinates["scale"] = Coordinate(nearest, 500, _LOG_GAPS)
        if "theta" in family.shapes and "theta" not in fixed:
            self.coordinates["theta"] = Coordinate(-20, 20, _LOG_THETAS)

    def _gaps(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """below, above and theta, each as a column."""
        at, ones, fixed = self._columns(points), np.ones((len(points), 1)), self.fixed
        theta = np.exp(at["theta"]) if "theta" in at else fixed.get("theta", 1.0) * ones
        if self.sliding:
            odds = at["loc"]
            return self.slack * special.expit(odds), self.slack * special.expit(-odds), theta
        below = self.unit * np.exp(at["loc"]) if "loc" in at else (self.low - fixed["loc"]) * ones
        if not self.has_upper_end:
            return below, np.inf * ones, theta
        if "scale" in at:
            return below, self.unit * np.exp(at["scale"]), theta
        return below, (fixed["scale"] - (self.high - fixed["loc"])) * ones, theta

    def transform(self, points: FloatArray, x: FloatArray) -> Transformed:
        """With y = (x - loc) / scale, every h here is built from log y and a term r(y):

            S_L                  h = log y
            S_B and Mead's       h = theta log y - log r,   r = 1 - y^theta
            log-log              h = -log r,                r = -log y

        and dh/dx = theta / ((x - loc) r). What is computed is `log_y`, the logarithm of y over
        its value at `low`, and `log_r`, the logarithm of r over its value at `high`.
        """
        below, above, theta = self._gaps(points)
        log_y = np.log1p(np.maximum((x - self.low) / below, -1))
        log_jacobian = -log_y.sum(axis=1) - len(x) * np.log(below[:, 0] / self.unit)
        if not self.has_upper_end:
            return Transformed(log_y, np.log(below / self.fixed["scale"]), log_jacobian)
        r_high, excess = self._upper_term(x, below, above, theta)
        log_r = np.log1p(np.fmax(excess, -1))
        log_jacobian -= log_r.sum(axis=1) + len(x) * np.log(r_high / theta)[:, 0]
        centred, offset = -log_r, -np.log(r_high)
        if self.family.transform is not LOGLOG:
            centred += theta * log_y
            offset += theta * (np.log(below) - np.log(below + (self.high - self.low) + above))
        if x[0] < self.low:  # a class edge may lie below the range
            centred = np.where(log_y == -np.inf, -np.inf, centred)
        return Transformed(centred, offset, log_jacobian)

    def _upper_term(
        self, x: FloatArray, below: FloatArray, above: FloatArray, theta: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """r at `high`, and r / r(high) - 1 at each x."""
        to_high = below + (self.high - self.low)
        if self.family.transform is LOGIT:
            return above / (to_high + above), (self.high - x) / above
        log_y_high = -np.log1p(above / to_high)
        drop = np.log1p((self.high - x) / np.maximum(below + (x - self.low), 0))
        drop = np.where(x == np.inf, -np.inf, drop)  # log y(high) - log y
        if self.family.transform is LOGLOG:
            return -log_y_high, drop / -log_y_high
        excess = -np.expm1(-theta * drop) / np.expm1(-theta * log_y_high)
        return -np.expm1(theta * log_y_high), excess

    def parameters(self, point: FloatArray) -> dict[str, float]:
        below, above, theta = (part.item() for part in self._gaps(point[None]))
        loc = self.fixed.get("loc", min(self.low - below, np.nextafter(self.low, -np.inf)))
        scale = self.fixed.get("scale", self.high - loc + above)
        # Rounding must not leave the largest value on the end of the range.
        while self.has_upper_end and (self.high - loc) / scale >= 1:
            if "scale" in self.fixed:
                loc += _resolution(loc, scale)
            else:
                scale = np.nextafter(scale, np.inf)
        return {"loc": loc, "scale": scale, "theta": theta}

    def point(self, parameters: Mapping[str, float]) -> FloatArray:
        below = self.low - parameters["loc"]
        above = parameters["scale"] - (self.high - parameters["loc"])
        at = {
            "loc": np.divide(below, above if self.sliding else self.unit),
            "scale": above / self.unit,
            "theta": parameters.get("theta", 1.0),
        }
        return np.log([at[name] for name in self.coordinates])

    def _spike(self, point: FloatArray) -> FamilyLimit | None:
        for (name, coordinate), at in zip(self.coordinates.items(), point, strict=False):
            closed = max(coordinate.lower + 1, _TOUCHING)
            if name == "loc" and at < closed:
                end, value = "lower", self.low
            elif (name == "scale" and at < closed) or (
                name == "loc" and self.sliding and -at < closed
            ):
                end, value = "upper", self.high
            else:
                continue
            return FamilyLimit(
                "spike",
                f"the {end} end of the range runs onto the data at {value:.6g}, where the "
                "curve piles up. Fix that end, or group rounded values and use from_counts",
            )
        return None

    def limit(self, point: FloatArray) -> FamilyLimit | None:
        if spike := self._spike(point):
            return spike
        below, above, theta = (part.item() for part in self._gaps(point[None]))
        free = self.coordinates
        lower_gone = "loc" in free and not self.sliding and below > FAR * self.unit
        upper_gone = "scale" in free and above > FAR * self.unit
        # Once y^theta is negligible even at the largest value, h is theta log y.
        log_y_high = -math.log1p(above / (below + (self.high - self.low)))
        theta_large = "theta" in free and theta * log_y_high < -math.log(FAR)
        if lower_gone and (upper_gone or theta_large or not self.has_upper_end):
            why = "the range grows without limit, and the curve loses its skewness"
            return self._base_law_limit(why)
        if upper_gone:
            return self._lognormal_limit("the upper end of the range runs to infinity")
        if theta_large:
            return self._lognormal_limit("theta runs to infinity")
        if lower_gone and theta * self.unit / below > 1 / FAR:
            why = "the lower end runs to minus infinity, and theta grows in proportion"
            return FamilyLimit("logit of exp(k (x - upper end))", f"{why}. Fix loc")
        if lower_gone:
            why = "the lower end of the range runs to minus infinity"
            return self._lognormal_limit(why, mirrored=True)
        if "theta" in free and theta < 1 / FAR:
            return FamilyLimit("loglog_normal", "theta runs to 0. Fit family='loglog_normal'")
        return None
