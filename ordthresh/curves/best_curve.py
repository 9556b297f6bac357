"""The search for the curve that maximises a criterion: its starts, and how its end is judged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ordthresh._typing import FloatArray
from ordthresh.curves.bounded_range import BoundedRange
from ordthresh.curves.criteria import Criterion
from ordthresh.curves.parameterisation import Coordinate, Parameterisation
from ordthresh.curves.problem import CurveEstimate, CurveProblem, FamilyLimit
from ordthresh.curves.samples import GroupedSample, Sample
from ordthresh.curves.unbounded_range import LogisticRange, SinhRange
from ordthresh.distributions._transforms import ASINH
from ordthresh.numerics.box_search import BoxOptimum, BoxProblem, Summand, maximise_in_box

MAXITER = 300
_MOST_STARTS = 4
# A further start is skipped if it lies this far below the best log-likelihood so far.
_HOPELESS = 25.0
# Log-likelihoods that differ by less than this count as equal.
TIE = 1e-6
_ROUNDING_PER_OBSERVATION = 1e-14
_LINE_COORDINATE = Coordinate(-50.0, 50.0)
_UNDETERMINED = FamilyLimit(
    "undetermined",
    "quite different parameters fit the data equally well. Fix some of them, or use more classes",
)

CriterionClass = Callable[[Parameterisation, Any], Criterion]


def best_curve(
    problem: CurveProblem,
    criterion: CriterionClass,
    start: FloatArray | None = None,
    maxiter: int = MAXITER,
) -> CurveEstimate:
    """Maximise the sum of the samples' criteria, from `start` or from the best points of a grid."""
    search = _CurveSearch(problem.with_free_gamma(), criterion)
    first, *others = search.starts() if start is None else [search.point_of(start)]
    best = maximise_in_box(search.box, first, maxiter)
    for point in others:
        trusted = best.smooth and search.is_proper(best)
        if not trusted or search.box.value(point) > best.value - _HOPELESS:
            best = max(best, maximise_in_box(search.box, point, maxiter), key=search.rank)
    limits = search.limits(best)
    if not best.smooth and (on_edge := search.on_class_edges(best, maxiter)):
        best, limit = on_edge
        limits = search.limits(best) or {0: limit}
    if not np.isfinite(best.value):
        raise ValueError(
            f"No {problem.family.name} curve was found under which the data are possible. "
            "Check the fixed parameters, or try another family."
        )
    curves = [
        problem.rescaled(each.parameters(best.point[at]))
        for each, at in zip(search.criteria, search.variables, strict=True)
    ]
    converged = best.status == "maximum" and not limits
    return CurveEstimate(problem.vector(curves), converged, best.iterations, limits)


def _parameterise(problem: CurveProblem, sample: Sample) -> Parameterisation:
    family, fixed, width = problem.family, problem.fixed, 0.0
    if isinstance(sample, GroupedSample) and len(sample.occupied.counts) == 2:
        # One cut gives no unit of length, but then loc or scale is fixed and does.
        cut = sample.extremes[0]
        width = abs(cut - fixed.get("loc", cut)) or fixed.get("scale", 1.0)
        sample = GroupedSample(cut + width * np.array([-1.0, 0, 1]), sample.occupied.counts)
    if family.base is None:
        return LogisticRange(family, fixed, sample)
    if family.transform is ASINH:
        return SinhRange(family, fixed, sample)
    # A common end is measured from the outermost of the samples, in the same unit for all.
    lows, highs = zip(*(each.extremes for each in problem.samples), strict=True)
    low = min(lows) if "loc" in problem.common else sample.extremes[0]
    high = max(highs) if "scale" in problem.common else sample.extremes[1]
    return BoundedRange(family, fixed, low, high, max(highs) - min(lows) or width)


class _CurveSearch:
    """The criteria of all the samples, as one function of one vector of coordinates.

    A common parameter has one coordinate; `variables` says where each sample finds its own.
    """

    def __init__(self, problem: CurveProblem, criterion: CriterionClass) -> None:
        self.problem = problem
        self.criteria = [criterion(_parameterise(problem, s), s) for s in problem.samples]
        coordinates: dict[tuple[str, int | None], Coordinate] = {}
        self.variables = []
        for i, each in enumerate(self.criteria):
            line = {f"line {k}": _LINE_COORDINATE for k in range(each.n_line)}
            own = {
                (name, None if name in problem.common else i): coordinate
                for name, coordinate in (each.parameterisation.coordinates | line).items()
            }
            coordinates |= own
            self.variables.append(np.array([list(coordinates).index(key) for key in own], int))
        self.is_common = np.array([sample is None for _, sample in coordinates], bool)
        self.box = BoxProblem(
            list(map(Summand, self.criteria, self.variables)),
            lower=np.array([coordinate.lower for coordinate in coordinates.values()], float),
            upper=np.array([coordinate.upper for coordinate in coordinates.values()], float),
            noise=_ROUNDING_PER_OBSERVATION * sum(sample.size for sample in problem.samples),
        )

    def _grid(self, i: int) -> tuple[FloatArray, FloatArray]:
        """One sample's starting points in rows, and its criterion in the shape of their grid."""
        criterion, at = self.criteria[i], self.variables[i]
        grid = criterion.parameterisation.starts()
        points = np.zeros((int(np.prod(grid.shape[:-1])), len(at)))
        points[:, : grid.shape[-1]] = grid.reshape(len(points), -1)
        points = np.clip(points, self.box.lower[at], self.box.upper[at])
        return points, criterion(points).reshape(grid.shape[:-1] or 1)

    def starts(self) -> list[FloatArray]:
        """The best local maxima on the grid; with several samples, the one best point."""
        grids = [self._grid(i) for i in range(len(self.criteria))]
        points, values = grids[0]
        if len(grids) == 1:
            maxima = np.flatnonzero(values == ndimage.maximum_filter(values, 3, mode="nearest"))
            maxima = maxima[np.argsort(-values.ravel()[maxima])][:_MOST_STARTS]
            return [points[i] for i in maxima if i == maxima[0] or np.isfinite(values.flat[i])]
        # For each setting of the common coordinates, every sample takes its own best point.
        common = points * self.is_common[self.variables[0]]
        settings = np.unique(common, axis=0, return_inverse=True)[1].ravel()
        starts, totals = np.zeros((settings.max() + 1, len(self.is_common))), []
        for setting, start in enumerate(starts):
            rows = np.flatnonzero(settings == setting)
            for at, (points, values) in zip(self.variables, grids, strict=True):
                start[at] = points[rows[np.argmax(values.ravel()[rows])]]
            totals.append(sum(values.ravel()[rows].max() for _, values in grids))
        return [starts[np.argmax(totals)]]

    def point_of(self, params: FloatArray) -> FloatArray:
        """The point with the loc, scale and theta of a parameter vector."""
        problem, start = self.problem, np.zeros(len(self.is_common))
        for criterion, at, places in zip(
            self.criteria, self.variables, problem.places, strict=True
        ):
            named = dict(zip(problem.family.parameters, params[places], strict=True))
            point = criterion.parameterisation.point(named | dict(problem.fixed))
            start[at[: len(point)]] = point
        if not np.isfinite(start).all():
            raise ValueError(
                "The range of the curve in start_params does not hold the data. Widen it, or "
                "leave start_params out."
            )
        return start

    def limits(self, end: BoxOptimum) -> dict[int, FamilyLimit]:
        """The limit that each sample was approaching, if the search found no maximum."""
        if end.status == "maximum":
            return {}
        found = {}
        for i, (criterion, at) in enumerate(zip(self.criteria, self.variables, strict=True)):
            if limit := criterion.parameterisation.limit(end.point[at]):
                found[i] = limit
        if found or end.status == "failed":
            return found
        return dict.fromkeys(range(len(self.criteria)), _UNDETERMINED)

    def is_proper(self, end: BoxOptimum) -> bool:
        """False for a spike, whose likelihood can be made as high as one likes."""
        improper = {"spike"}
        if self.problem.family.transform is ASINH:
            # Nor is the base law a local maximum of S_U: beyond it lie curves skewed the other way.
            improper.add(self.problem.family.base_name.lower())
        names = {limit.name for limit in self.limits(end).values()}
        return bool(np.isfinite(end.value)) and (self.problem.grouped or not names & improper)

    def rank(self, end: BoxOptimum) -> tuple[bool, float]:
        """Prefer a proper end, then the higher one, then one at which the search did not fail."""
        return self.is_proper(end), end.value + TIE * (end.status != "failed")

    def on_class_edges(
        self, best: BoxOptimum, maxiter: int
    ) -> tuple[BoxOptimum, FamilyLimit] | None:
        """As good a fit with an end of the range on the outer edge of a class, if there is one.

        Where the density is high at an end, the criterion has a cusp there, which Newton's method
        cannot settle on. Each end is held on its edge in turn, and then both are.
        """
        ends, sample = self.criteria[0].parameterisation, self.problem.samples[0]
        if not (isinstance(ends, BoundedRange) and isinstance(sample, GroupedSample)):
            return None
        if len(self.criteria) > 1 or ends.sliding:
            return None
        first, last = sample.occupied.edges[[0, -1]]
        gaps = {"loc": (ends.low - first, first), "scale": (last - ends.high, last)}
        cusps = [
            (i, *gaps[name])
            for i, name in enumerate(ends.coordinates)
            if name in gaps and np.isfinite(gaps[name][0])
        ]
        found = None
        for held in [[cusp] for cusp in cusps] + ([cusps] if len(cusps) == 2 else []):
            box = replace(self.box, lower=self.box.lower.copy(), upper=self.box.upper.copy())
            for i, gap, _ in held:
                box.lower[i] = box.upper[i] = np.log(gap / ends.unit) - 1e-9  # just inside the edge
            trial = maximise_in_box(box, best.point, maxiter)
            if trial.value > best.value - TIE:
                where = " and ".join(f"{edge:g}" for _, _, edge in held)
                why = f"the range ends just where the classes do, at {where}. Fix it there"
                best, found = trial, (trial, FamilyLimit("class edge", why))
        return found
