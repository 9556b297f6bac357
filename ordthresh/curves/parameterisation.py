"""The coordinates in which every search for loc, scale and theta runs.

Every family can be written z = gamma + delta h(x), where z follows a base law and h depends on loc,
scale and theta alone. Given those, the criteria find gamma and delta, so a search needs one
coordinate for each of the three that is free. The coordinates are chosen so that

- they do not depend on the data's origin or unit;
- at every point, the range of the curve holds the data;
- each limit of the family lies far out along a straight line.

What a coordinate measures depends on the range of the family; the subclasses in `bounded_range` and
`unbounded_range` say. Arrays of points have a row for each point and a column for each coordinate.
Any further columns belong to the criterion, and are ignored here.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.curves.problem import FamilyLimit
from ordthresh.distributions._families import CurveFamily

# An end that is this many ranges of the data away no longer shapes the curve.
FAR = 300.0
# Beyond this many, x - loc would keep too few digits to tell the data apart.
FARTHEST = 1e7


class Coordinate(NamedTuple):
    """The bounds of a coordinate, and the values from which a search may start."""

    lower: float
    upper: float
    grid: tuple[float, ...] = ()


class Transformed(NamedTuple):
    """h(x) = offset + centred, with a row for each point of the search.

    Near a limit h is almost constant over the data. `centred` is computed without subtracting
    `offset`, so it keeps its digits there.
    """

    centred: FloatArray
    offset: FloatArray
    log_jacobian: FloatArray  # the sum over x of log(dh/dx), with x in the parameterisation's unit


class Parameterisation(ABC):
    """The map between a point of the search and loc, scale and theta, for one sample."""

    def __init__(self, family: CurveFamily, fixed: Mapping[str, float]) -> None:
        self.family, self.fixed = family, fixed
        self.coordinates: dict[str, Coordinate] = {}  # by the parameter that each stands for

    @abstractmethod
    def transform(self, points: FloatArray, x: FloatArray) -> Transformed:
        """h at the increasing values x, for each of the points."""

    @abstractmethod
    def parameters(self, point: FloatArray) -> dict[str, float]:
        """loc, scale and theta at a point."""

    @abstractmethod
    def point(self, parameters: Mapping[str, float]) -> FloatArray:
        """The inverse of `parameters`; not finite if that curve's range leaves data out."""

    @abstractmethod
    def limit(self, point: FloatArray) -> FamilyLimit | None:
        """The limit that a search was approaching, if it ended at `point` without a maximum."""

    def starts(self) -> FloatArray:
        """A grid of starting points, whose last axis holds the coordinates."""
        grids = [coordinate.grid for coordinate in self.coordinates.values()]
        return np.array(list(product(*grids))).reshape(*map(len, grids), len(grids))

    def _columns(self, points: FloatArray) -> dict[str, FloatArray]:
        return {name: points[:, i, None] for i, name in enumerate(self.coordinates)}

    def _lognormal_limit(self, why: str, mirrored: bool = False) -> FamilyLimit:
        name = "laplace_sl" if self.family.base_name == "Laplace" else "johnson_sl"
        if mirrored:
            return FamilyLimit(f"mirrored {name}", f"{why}. Fit {name!r} to the negated data")
        return FamilyLimit(name, f"{why}. Fit family={name!r}")

    def _base_law_limit(self, why: str) -> FamilyLimit:
        return FamilyLimit(self.family.base_name.lower(), why)
