"""The curve through as many of the sample's percentiles as it has free parameters.

This is Johnson's (1949) method, equations 28 to 32, for any family: F(x_i) = p_i, where x_i is the
sample's quantile at the level p_i. Cut at the x_i, the sample has as many free proportions as the
curve has parameters, so the likelihood of those classes is greatest where every one is matched.

The covariance is J^-1 M J^-T, where J holds the derivatives of F(x_i) in the parameters, and
M_ij = (min(p_i, p_j) - p_i p_j) / n for raw values.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from ordthresh._messages import Note, listing
from ordthresh._typing import FloatArray
from ordthresh.curves import loglike
from ordthresh.curves.best_curve import best_curve
from ordthresh.curves.criteria import GroupedLikelihood
from ordthresh.curves.problem import CurveEstimate, CurveProblem
from ordthresh.curves.samples import GroupedSample, Sample
from ordthresh.curves.standard_errors import sandwich

_LEVELS = {
    1: [0.5],
    2: [0.05, 0.95],
    3: [0.05, 0.5, 0.95],
    4: [0.05, 0.3, 0.7, 0.95],  # those of Johnson's second example
    5: [0.05, 0.25, 0.5, 0.75, 0.95],
}


def _default_levels(problem: CurveProblem) -> FloatArray:
    (sample,), free = problem.samples, problem.free_names
    levels = np.array([0.9] if free in (["delta"], ["scale"]) else _LEVELS[len(free)])
    if not isinstance(sample, GroupedSample):
        return levels
    # Class edges need no interpolation, whose bias does not shrink as the sample grows.
    below = np.unique(sample.occupied.cumulative[1:-1])
    central = below[(below >= 0.05) & (below <= 0.95)]
    if len(free) == 2 and len(central) > 1:
        return central[[0, -1]]  # in a U-shaped table these match the end classes
    # There are edges enough, since a model needs more occupied classes than free parameters.
    deviates = special.ndtri(np.minimum(below, np.nextafter(1, 0)))
    distances = np.subtract.outer(special.ndtri(levels), deviates) ** 2
    return below[optimize.linear_sum_assignment(distances)[1]]


def _notes(sample: Sample, levels: FloatArray) -> list[Note]:
    notes = [Note(f"The curve matches the percentiles {listing(levels.round(4))}.")]
    if isinstance(sample, GroupedSample):
        inside = levels[np.abs(np.subtract.outer(levels, sample.cumulative)).min(axis=1) > 1e-9]
        text = (
            f"Percentiles inside a class ({listing(inside.round(4))}) were interpolated linearly. "
            "With wide classes that biases the estimates, which the standard errors do not allow "
            "for. Leave percentiles out to match at class edges."
        )
        notes += [Note(text)] if len(inside) else []
    return notes


def _checked_levels(problem: CurveProblem, given: object) -> FloatArray:
    free, (sample,) = problem.free_names, problem.samples
    try:
        levels = np.sort(np.array(given, dtype=float).ravel())
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"percentiles must be proportions between 0 and 1, such as [0.05, 0.5, 0.95], not "
            f"{given!r}."
        )
    if len(levels) != len(free) or len(np.unique(levels)) != len(free):
        raise ValueError(
            f"percentiles needs {len(free)} different values, one for each free parameter "
            f"({listing(free, quote=False)}), not {given!r}."
        )
    if isinstance(sample, GroupedSample):
        occupied = sample.occupied
        known = occupied.cumulative[np.isfinite(np.clip(occupied.edges, *problem.known_range))]
        if levels[0] < known[0] - 1e-12 or levels[-1] > known[-1] + 1e-12:
            raise ValueError(
                "A percentile falls in an open-ended class, where it has no value. Choose "
                f"percentiles between {known[0]:.6g} and {known[-1]:.6g}."
            )
    return levels


def fit(
    problem: CurveProblem, percentiles: object
) -> tuple[CurveEstimate, FloatArray | None, list[Note]]:
    """The estimates, their covariance, and notes."""
    family, sample = problem.family, problem.samples[0].closed(*problem.known_range)
    levels = _default_levels(problem) if percentiles is None else percentiles
    levels = _checked_levels(problem, levels)
    points = sample.quantiles(levels)
    if not np.all(np.diff(points) > 0):
        raise ValueError(
            f"Two of the percentiles {listing(levels)} have the same value, because the data are "
            "tied. Choose others with percentiles=[...], or group the data."
        )
    shares = np.diff(np.concatenate([[0], levels, [1]]))
    classes = GroupedSample(np.concatenate([[-np.inf], points, [np.inf]]), 1e3 * shares)
    found = best_curve(CurveProblem(family, (classes,), problem.fixed), GroupedLikelihood)
    reached = loglike.probabilities(family, found.params, classes.edges)
    if not np.abs(reached / shares - 1).max() < 1e-6:
        nearest = "".join(f"; the nearest is its limit {v.name}" for v in found.limits.values())
        raise ValueError(
            f"No {family.name} curve passes through the sample's percentiles "
            f"{listing(levels.round(4))}{nearest}. Try another family, other percentiles=[...], "
            "or method='ml'."
        )
    covariance = _covariance(problem, sample, levels, found.params)
    return CurveEstimate(found.params), covariance, _notes(sample, levels)


def _covariance(
    problem: CurveProblem, sample: Sample, levels: FloatArray, params: FloatArray
) -> FloatArray | None:
    points = sample.quantiles(levels)
    slopes = loglike.cdf_derivatives(problem.family, params, points)[0]
    if isinstance(sample, GroupedSample):
        # The share of each class that lies below each point.
        parts = np.clip((points[:, None] - sample.edges[:-1]) / np.diff(sample.edges), 0, 1)
        products = (parts * sample.counts) @ parts.T / sample.size
        # A point inside a class moves with the height of the histogram, not that of the curve.
        inside = (parts > 1e-9) & (parts < 1 - 1e-9)
        heights = inside @ (sample.counts / sample.size / np.diff(sample.edges))
        slopes = slopes * np.where(heights > 0, heights / -slopes[-2], 1.0)
    else:
        products = np.minimum.outer(levels, levels)
    middle = (products - np.outer(levels, levels)) / sample.size
    return sandwich(slopes[problem.free].T, middle, problem.free)
