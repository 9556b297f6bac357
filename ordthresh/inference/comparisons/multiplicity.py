"""P-values and critical values that hold for a whole family of comparisons.

The chance that the largest of several normal statistics exceeds x is tabulated as a multiple of
the chance for one. SciPy's studentised range takes a double quadrature for every value, and its
multivariate t is random.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import interpolate, optimize, special
from scipy.stats import qmc

from ordthresh._messages import choose
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.inference.fit import Fit

_FAR = 12.0  # beyond this the multiple no longer changes, and p is below 1e-30
_MANY = 500  # statistics from which it pays to interpolate
_CHECKPOINTS = np.array([0, 0.15, 0.3, 0.45, 0.6, 0.8, 1, 1.3, 1.6, 2, 2.5, 3, 4, 5, 7, _FAR])


@dataclass(frozen=True)
class Largest:
    """The largest in size of some statistics that share one estimate of scale on `df`."""

    log_multiple: Callable[[FloatArray], FloatArray]
    df: float | None

    def p_values(self, statistics: FloatArray) -> FloatArray:
        size = np.abs(statistics)
        if self.df is None or len(size) <= _MANY:
            return np.exp(self._log_tail(size))
        grid = np.linspace(0, np.log1p(size.max()) + 0.1, _MANY)
        spline = interpolate.CubicSpline(grid, self._log_tail(np.expm1(grid)))
        return np.exp(np.minimum(spline(np.log1p(size)), 0.0))

    def critical(self, alpha: float) -> float:
        def excess(log_size: float) -> float:
            return self._log_tail(np.exp([log_size]))[0] - np.log(alpha)

        # It lies between the point for one statistic and Bonferroni's for as many as act apart.
        many = np.exp(self.log_multiple(np.array([_FAR])))[0]
        tails = np.array([alpha / 2, alpha / (2 * many + 2)])
        points = special.ndtri(tails) if self.df is None else special.stdtrit(self.df, tails)
        low, high = np.log(-points) + [-0.01, 0.01]
        return float(np.exp(optimize.brentq(excess, low, high, xtol=1e-10)))

    def on_own_df(self, df: FloatArray) -> Iterator[tuple[BoolArray, Largest]]:
        """The statistics that share their df, each with those taken for the df of the family.

        That is Games and Howell's (1976) rule. The df are rounded to two digits, so that there are
        few distributions to find.
        """
        unit = 10 ** (np.floor(np.log10(df)) - 1)
        rounded = np.floor(df / unit + 0.5 + 1e-4) * unit  # an exact half must not waver
        for value in np.unique(rounded):
            yield rounded == value, replace(self, df=float(value))

    def _normal(self, size: FloatArray) -> FloatArray:
        return np.minimum(_log_single(size) + self.log_multiple(np.minimum(size, _FAR)), 0.0)

    def _log_tail(self, size: FloatArray) -> FloatArray:
        if (df := self.df) is None:
            return self._normal(size)
        # The trapezoid rule over the log of the scale, centred at the integrand's maximum.
        width = 1 / np.sqrt(2 * df)
        nodes = np.arange(-25 / df - 9 * width, 9 * width, min(0.04, 0.4 * width))
        logs = nodes - np.log1p(size[:, None] ** 2 / df) / 2

        def density(log_scale: FloatArray) -> FloatArray:
            return df * (log_scale - np.expm1(2 * log_scale) / 2)

        terms = density(logs) + self._normal(size[:, None] * np.exp(logs))
        largest = terms.max(axis=1)
        mean = np.exp(terms - largest[:, None]).sum(axis=1) / np.exp(density(nodes)).sum()
        return np.minimum(largest + np.log(mean), 0)


@dataclass(frozen=True)
class Adjusted:
    """A family of statistics, in which those that are NaN do not count.

    `largest` gives the distribution of the largest among those that do.
    """

    fit: Fit
    statistics: FloatArray
    df: FloatArray | None
    adjust: str
    largest: Callable[[BoolArray], Largest]

    @cached_property
    def _tested(self) -> BoolArray:
        return ~np.isnan(self.statistics)

    @cached_property
    def _count(self) -> int:
        return 1 if self.adjust == "none" else max(int(self._tested.sum()), 1)

    @cached_property
    def _distributions(self) -> list[tuple[IntArray, Largest]]:
        if self._count == 1 or self.adjust in ("holm", "bonferroni"):
            return []
        at, common = np.flatnonzero(self._tested), self.largest(self._tested)
        if self.df is None:
            return [(at, common)]
        return [(at[own], each) for own, each in common.on_own_df(self.df[at])]

    def p_values(self) -> FloatArray:
        p_values = self.fit.p_values(self.statistics, self.df)
        if self.adjust == "holm":
            p_values[self._tested] = holm(p_values[self._tested])
        elif self.adjust == "bonferroni":
            p_values = np.minimum(self._count * p_values, 1.0)
        for at, distribution in self._distributions:
            p_values[at] = distribution.p_values(self.statistics[at])
        return np.where(self.statistics == 0, 1.0, p_values)

    def critical(self, alpha: float) -> FloatArray:
        """For the intervals. Holm's adjustment has none of its own, and gets Bonferroni's."""
        self.fit.critical(alpha)  # checks it
        critical = np.full(len(self.statistics), self.fit.critical(alpha / self._count, self.df))
        for at, distribution in self._distributions:
            critical[at] = distribution.critical(alpha)
        return critical


def _log_single(size: FloatArray) -> FloatArray:
    return np.log(2) + special.log_ndtr(-size)


def tukey(n_means: int, df: float | None) -> Largest:
    """All the differences of some means, as if those were independent and equally precise."""
    return Largest(_range_multiple(n_means), df)


@lru_cache(maxsize=32)
def _range_multiple(count: int) -> Callable[[FloatArray], FloatArray]:
    size, step = np.linspace(0, _FAR, 401), 0.06
    top = np.arange(-9, 18, step)  # the largest mean
    below = special.ndtr(top)
    far_below = np.minimum(special.ndtr(top - np.sqrt(2) * size[:, None]) / below, 1 - 1e-16)
    density = count * np.exp(-(top**2) / 2) / np.sqrt(2 * np.pi) * below ** (count - 1)
    tail = -np.expm1((count - 1) * np.log1p(-far_below)) @ density * step
    return interpolate.CubicSpline(size, np.log(tail) - _log_single(size))


def dunnett(correlation: FloatArray, df: float | None) -> Largest:
    """Statistics with this correlation.

    Comparisons with a control have nearly one common factor, for which a single integral is
    exact. Importance sampling at fixed points corrects for what that leaves.
    """
    loadings = _one_factor(correlation)
    own = np.sqrt(1 - loadings**2)
    size, step = np.linspace(0, _FAR, 121), own.min() / 5
    factor = np.arange(step / 2, 17, step)
    density = 2 * step * np.exp(-(factor**2) / 2) / np.sqrt(2 * np.pi)
    shift, tail = factor[:, None] * loadings, np.empty(len(size))
    for i, x in enumerate(size):
        beyond = special.ndtr((shift - x) / own) + special.ndtr((-shift - x) / own)
        tail[i] = density @ -np.expm1(np.log1p(-np.minimum(beyond, 1 - 1e-16)).sum(axis=1))
    multiple = np.log(tail) - _log_single(size)
    fitted = np.outer(loadings, loadings) + np.diag(own**2)
    if (misfit := np.abs(correlation - fitted).max()) > 1e-3:
        # Both use the same points, so the nearer they are, the fewer are needed.
        power = int(np.clip(np.log2(1e6 / len(own)), 11, 16 if misfit > 0.05 else 13))
        points = _even_points(len(own) + 2, power)
        change = _sampled_log_multiple(correlation, points) - _sampled_log_multiple(fitted, points)
        multiple += interpolate.PchipInterpolator(_CHECKPOINTS, change)(size)
    return Largest(interpolate.CubicSpline(size, np.clip(multiple, 0, np.log(len(own)))), df)


def _one_factor(correlation: FloatArray) -> FloatArray:
    """The loadings whose products are nearest to the correlations."""
    values, vectors = np.linalg.eigh(correlation)
    loadings = vectors[:, -1] * np.sqrt(max(values[-1] - 1, 0.0))
    between = correlation - np.diag(correlation.diagonal())
    for _ in range(200):
        better = between @ loadings / np.maximum(loadings @ loadings - loadings**2, 1e-12)
        loadings, last = np.clip((loadings + better) / 2, -0.995, 0.995), loadings
        if np.abs(loadings - last).max() < 1e-9:
            break
    return loadings


def _sampled_log_multiple(correlation: FloatArray, points: FloatArray) -> FloatArray:
    """Force one statistic beyond x, and average one over the number that then are.

    That keeps its relative error however small the chance.
    """
    count = len(correlation)
    forced, levels = (points[:, 0] * count).astype(np.intp), points[:, 1]
    values, vectors = np.linalg.eigh(correlation)
    rest = special.ndtri(points[:, 2:]) @ (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
    along = correlation[forced]
    rest -= along * rest[np.arange(len(rest)), forced, None]
    found = np.empty(len(_CHECKPOINTS))
    for i, x in enumerate(_CHECKPOINTS):
        draws = rest - along * special.ndtri(levels * special.ndtr(-x))[:, None]
        found[i] = np.mean(count / np.maximum(np.count_nonzero(np.abs(draws) > x, axis=1), 1))
    return np.log(found)


def _even_points(dimensions: int, power: int) -> FloatArray:
    """Sobol's points, with the later coordinates shuffled: those are alike in pairs."""
    points = qmc.Sobol(dimensions, scramble=False).random_base2(power) + 0.5 ** (power + 1)
    points[:, 24:] = np.random.default_rng(0).permuted(points[:, 24:], axis=0)
    return points


def read_adjustment(given: Any, allowed: Collection[str]) -> str:
    """The user's `adjust`, in any case; None means "none"."""
    name = given.lower() if isinstance(given, str) else "none" if given is None else given
    return choose("adjust", name, allowed)


def holm(p_values: FloatArray) -> FloatArray:
    """statsmodels' `multipletests` gives the same, but runs the garbage collector each time."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
