"""The counts that a curve expects, and Pearson's chi-square against those observed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.curves.loglike import probabilities
from ordthresh.curves.problem import CurveProblem


class FittedClasses(NamedTuple):
    edges: FloatArray
    observed: FloatArray
    expected: FloatArray  # the end classes take in the tails


def pearson_statistic(observed: FloatArray, expected: FloatArray) -> FloatArray:
    """sum (O - E)^2 / E over the last axis. An empty class adds E, even if that is 0."""
    return np.where(observed > 0, (observed - expected) ** 2 / expected, expected).sum(axis=-1)


def fitted_classes(problem: CurveProblem, params: FloatArray) -> list[FittedClasses]:
    """The classes of each sample."""
    found = []
    for at, sample in zip(problem.places, problem.samples, strict=True):
        table = sample.grouped()
        with np.errstate(all="ignore"):
            expected = table.size * probabilities(problem.family, params[at], table.open_edges)
        found.append(FittedClasses(table.edges, table.counts, expected))
    return found


def _pool(expected: FloatArray, least: float) -> list[int]:
    """The first class of each pool. What is left over at the top joins the last pool."""
    starts, total = [0], 0.0
    for place, value in enumerate(expected):
        total += value
        if total >= least:
            starts.append(place + 1)
            total = 0.0
    return starts[:-1] or [0]


def pooled_statistic(samples: Sequence[FittedClasses], least: float) -> tuple[float, FloatArray]:
    """Pearson's chi-square, and the expected counts of the classes that take part in it."""
    parts = [
        np.add.reduceat([each.observed, each.expected], _pool(each.expected, least), axis=1)
        for each in samples
    ]
    observed, expected = np.concatenate(parts, axis=1)
    takes_part = (expected > 0) | (observed > 0)
    with np.errstate(all="ignore"):
        return float(pearson_statistic(observed, expected)), expected[takes_part]
