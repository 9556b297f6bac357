"""The correlation along one axis of an autoregressive term, such as its weeks or its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_SHORT_OF_ONE = 1e-4  # the correlation across a typical gap stops here, where Q still has digits
_FIRST_GUESS = 0.5  # of that correlation


@dataclass(frozen=True)
class Axis:
    """How a correlation is coded, as an *angle* that a search may move freely.

    Across the `shortest` gap the correlation is the sine of the angle, or the square of the sine
    if it cannot be negative. The likelihood is then even about each end of the range, so an
    estimate there is an ordinary maximum. It can be `signed` if the gaps are whole numbers and some
    are 1. The `typical` gap is counted in shortest ones.
    """

    shortest: float
    typical: float
    signed: bool

    @property
    def _highest(self) -> float:
        return 1 - _SHORT_OF_ONE / self.typical

    @property
    def ends(self) -> tuple[float, float]:
        """The angles of the lowest correlation and of the highest."""
        return -np.pi / 2 * self.signed, np.pi / 2

    @property
    def start(self) -> float:
        return self.angle_of(_FIRST_GUESS ** (1 / self.typical / self.shortest))

    def folded(self, angle: float) -> float:
        """The angle between the `ends` that has the same correlation."""
        return float(np.arcsin(np.sin(angle) if self.signed else abs(np.sin(angle))))

    def nearest(self, angle: float) -> tuple[float, float]:
        """The correlation across the shortest gap, and its derivative."""
        if self.signed:
            return self._highest * np.sin(angle), self._highest * np.cos(angle)
        return self._highest * np.sin(angle) ** 2, self._highest * np.sin(2 * angle)

    def correlation(self, angle: float) -> tuple[float, float]:
        """The user's, across a gap of 1, and its derivative."""
        value, slope = self.nearest(angle)
        if angle in self.ends:
            return float(np.sign(value)), 0.0
        power = 1 / self.shortest
        return value**power, (power * value ** (power - 1) * slope if value else slope)

    def angle_of(self, correlation: float) -> float:
        share = np.clip(correlation**self.shortest / self._highest, -1.0, 1.0)
        return float(np.arcsin(share if self.signed else np.sqrt(share)))
