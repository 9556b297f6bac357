"""Whether a subject's ratings are more alike the closer they are, beyond its random effects.

Take each rating's score r at the predicted effects, summed by subject and time. If the model holds,
two of a subject's scores are about as alike whichever they are. So with weights c that fall with
the number of visits between them, the subject's

    T = sum over its pairs j < k of (c[j, k] - the mean of c) r[j] r[k]

has a mean of about zero. The subjects are independent, and their mean T gets a one-sided t test,
corrected for skewness. It has the form of the score test for an ar1 term whose correlation is c.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.building.subjects import read_occasions
from ordthresh.data.reading.columns import Column, Labels, missing_in
from ordthresh.data.reading.level_order import doubts_about_occasions
from ordthresh.estimators.mixed.small_sample import at_modes
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.numerics.codes import combine, representatives

_FADING, _LONGEST_LAG = 0.7, 20  # c is the first to the power of the lag
_FEWEST = 10  # subjects with three visits, and ratings at a time whose mean is taken out


class Serial(NamedTuple):
    """The one-sided test along `time` within the levels of `factor`.

    `excess` is how much the correlation of successive scores exceeds that of any two.
    """

    factor: str
    time: str
    pvalue: float
    excess: float


def serial_correlation(fit: MixedFit) -> Serial | None:
    """For the factor with the most levels that are followed in time; None if there is none."""
    ratings, schema = fit.ratings("This"), fit.schema
    design, times = ratings.design, _times(fit)
    factors = sorted(
        zip(schema.factors, design.level_codes, strict=True), key=lambda f: -f[1].max()
    )
    for factor, level in factors:
        for name, time in times.items():
            cell, count = combine([(level, level.max() + 1), (time, time.max() + 1)], len(level))
            first = representatives(cell, count)
            visits = np.bincount(level[first])
            if np.count_nonzero(visits >= 3) >= _FEWEST:
                scores = np.bincount(cell, at_modes(design, fit.estimate)[0])
                order = np.lexsort((time[first], level[first]))
                copies = design.subject_weights if design.levels is None else np.ones(len(visits))
                found = _test(scores[order], level[first][order], time[first][order], copies)
                return Serial(factor.name, schema.title(name), *found)
    return None


def _times(fit: MixedFit) -> dict[str, IntArray]:
    """The column of `time`, or else the covariates that have an order, the finest first."""
    table, time = fit.ratings("This").table, fit.schema.roles.get("time")
    found = {}
    for name in fit.schema.encoder.variables if time is None else [time]:
        if (codes := _in_order(table[name], name == time)) is not None:
            found[name] = codes
    return dict(sorted(found.items(), key=lambda pair: -pair[1].max()))


def _in_order(column: Column, is_time: bool) -> IntArray | None:
    if missing_in(column) is not None or getattr(column, "ndim", 1) > 1:
        return None
    if not isinstance(column, Labels):
        # Among many values, no two subjects share any: that is a measurement, and no schedule.
        is_measured = not is_time and len(np.unique(column[:2000])) > 0.9 * len(column[:2000])
        return None if is_measured else np.unique(column, return_inverse=True)[1]
    labels = read_occasions(column, "")[0]
    return None if doubts_about_occasions(labels, "") else labels.codes


def _test(
    scores: FloatArray, level: IntArray, time: IntArray, copies: FloatArray
) -> tuple[float, float]:
    """The rows are sorted by level and time. A trend that the formula misses is no correlation."""
    counts, weights, size = np.bincount(time), copies[level], len(copies)
    means = np.bincount(time, weights * scores) / np.maximum(np.bincount(time, weights), 1e-300)
    r = scores - (means * (counts >= _FEWEST))[time]
    visits, squares = np.bincount(level, minlength=size), np.bincount(level, r**2, size)
    any_two = (np.bincount(level, r, size) ** 2 - squares) / np.maximum(visits * (visits - 1), 1)
    totals, excess = np.zeros(size), 0.0
    for lag in range(1, min(int(visits.max()), _LONGEST_LAG + 1)):
        pairs = np.flatnonzero(level[lag:] == level[:-lag])
        beyond = np.bincount(level[pairs], r[pairs] * r[pairs + lag] - any_two[level[pairs]], size)
        totals += _FADING**lag * beyond
        excess = excess if lag > 1 else (copies @ beyond / weights[pairs].sum())
    if not r.any():
        return 1.0, 0.0
    pvalue = _mean_is_positive(totals[visits >= 3], copies[visits >= 3])
    return pvalue, float(excess / np.average(r**2, weights=weights))


def _mean_is_positive(values: FloatArray, copies: FloatArray) -> float:
    """The p-value of t, transformed so as to remove the effect of skewness (Hall 1992)."""
    deviations = values - np.average(values, weights=copies)
    if not (spread := np.sqrt(copies @ deviations**2)) > 0:
        return 1.0
    t, skew = copies @ values / spread, copies @ deviations**3 / spread**3
    t *= np.sqrt(1 - 1 / copies.sum())
    return float(
        special.stdtr(copies.sum() - 1, -(t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / 6))
    )
