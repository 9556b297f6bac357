"""Weighted sums of marginal means, such as their differences, tested as a family.

In a small trial, latent means get the likelihood ratios of `small_trial`, and in a large one the
contrasts that diverge do. Otherwise a contrast d has the standard error se of the delta method, the
statistic d / se, and the interval d -/+ c se for the family's critical value c.

In two cases Wald's statistic gives way to another, t. Probabilities and mean scores differ only if
the latent means do, so in a small trial they must pass that test too. And under scale effects, t is
taken in a unit that does not depend on their coding. Such a t implies the standard error d / t
where the contrast is zero. As in Wilson's interval for a proportion, each value is then tested
with the error that holds there, which is taken to change linearly from d / t at zero to se at d.
For d > 0 the limits are

    upper = d + c se
    lower = d (1 - c / t)                       if t < c
            d (t - c) / (t - c + c se t / d)    otherwise

so the interval excludes zero exactly if the test rejects.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse, special
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import listing, warn
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.inference.comparisons import multiplicity
from ordthresh.inference.fit import Fit, limits_around, ratios
from ordthresh.inference.hypotheses import wald
from ordthresh.inference.means import nesting
from ordthresh.inference.means.marginal import (
    Means,
    follow_latent_means,
    latent_means_behind,
    with_small_trial,
)
from ordthresh.inference.small_trial import has_runaway_scale, is_small
from ordthresh.numerics.block_sizes import rows_per_block, spans
from ordthresh.numerics.linalg import product_beyond_rounding
from ordthresh.numerics.sparse_rows import quadratic_forms

Weights: TypeAlias = sparse.csr_matrix  # contrasts by levels


@dataclass(frozen=True)
class Tested:
    """Contrasts, NaN where they cannot be estimated and with an infinite error where they diverge.

    `df` is None unless each has its own. `limits` gives the intervals from their critical values.
    """

    values: FloatArray
    errors: FloatArray
    statistics: FloatArray
    df: FloatArray | None
    limits: Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class Differences:
    """Contrasts with their adjusted p-values. Their limits take longer, and are found on demand."""

    values: FloatArray
    errors: FloatArray
    statistics: FloatArray
    df: FloatArray | None
    p_values: FloatArray
    limits: Callable[[float], FloatArray]


class ComparedMeans(ABC):
    """The means that are compared with one another: one outcome, at one level of `by`."""

    statistic: str  # its name

    def __init__(self, means: Means, group: int, outcome: int) -> None:
        self.rows, self.outcome = means.rows_of(group), outcome
        self.fit, self.gap = means.estimates.fit, means.gap[self.rows]
        self.values, self.lacking = means.values[self.rows, outcome], means.lacking[self.rows]
        self.shown = means.estimates.values[self.rows, outcome]

    @abstractmethod
    def tested(self, weights: Weights) -> Tested:
        """The contrasts, as if all could be estimated."""

    @abstractmethod
    def covariance(self, weights: Weights) -> FloatArray:
        """That of the contrasts, to which their joint distribution is referred."""

    def compare(self, first: IntArray, second: IntArray, adjust: str) -> Differences:
        """`first` less `second`."""
        entries = np.tile([1.0, -1.0], len(first)), np.column_stack([first, second]).ravel()
        shape = len(first), len(self.values)
        return self.contrast(Weights((*entries, 2 * np.arange(len(first) + 1)), shape), adjust)

    def contrast(self, weights: Weights, adjust: str) -> Differences:
        """Only the contrasts that can be tested count as the family."""
        found, estimable = self.tested(weights), self._estimable(weights)
        values, errors, statistics = (
            np.where(estimable, part, np.nan)
            for part in (found.values, found.errors, found.statistics)
        )

        def largest(tested: BoolArray) -> multiplicity.Largest:
            if adjust == "tukey":
                return multiplicity.tukey(len(np.unique(weights[tested].indices)), self.fit.df)
            return multiplicity.dunnett(_correlation(self.covariance(weights[tested])), self.fit.df)

        family = multiplicity.Adjusted(self.fit, statistics, found.df, adjust, largest)

        def limits(alpha: float) -> FloatArray:
            return np.where(estimable[:, None], found.limits(family.critical(alpha)), np.nan)

        if found.df is None or self.fit.uses_t:
            return Differences(values, errors, statistics, found.df, family.p_values(), limits)
        # A table that has the column z shows the normal deviate with the same p-value.
        z = _same_tail(statistics, found.df, None)
        return Differences(values, errors, z, None, family.p_values(), limits)

    def _estimable(self, weights: Weights) -> BoolArray:
        estimable, largest = abs(weights) @ self.lacking == 0, abs(weights).max(axis=1)
        for gap in self.gap.T[np.abs(self.gap).max(axis=0, initial=0.0) > 0.5]:
            estimable &= np.abs(weights @ gap) <= largest.toarray()[:, 0]
        return estimable


class RatioComparisons(ComparedMeans):
    """Latent means in a small trial."""

    statistic = "likelihood ratio"

    def __init__(self, means: Means, group: int) -> None:
        super().__init__(means, group, 0)
        assert means.small is not None
        self.family, self._small = means.small.families[group], means.small

    def tested(self, weights: Weights) -> Tested:
        tests = self.family.tests(weights)

        def limits(critical: FloatArray) -> FloatArray:
            found = tests.limits(critical)
            if (fitted := self._small.fitted) is None:
                return found
            # Where grades do not overlap, the data set no upper bound on the spacing. So the far
            # limit moves out with the fit's own estimate, to infinity if that diverges.
            size, diverges = _in_limit(self.fit, weights, *(part[self.rows] for part in fitted))
            side = np.sign(tests.values) * tests.are_contrasts
            beyond = np.where(diverges, np.inf, np.maximum(side * (size - tests.values), 0.0))
            return found + np.where(side[:, None] == [-1, 1], beyond[:, None], 0.0) * [-1, 1]

        return Tested(tests.estimates, tests.errors, tests.statistics, tests.df, limits)

    def covariance(self, weights: Weights) -> FloatArray:
        return weights @ (weights @ self.family.held).T


class SavedComparisons(RatioComparisons):
    """Means that an earlier release saved keep their estimates, and get the present tests."""

    def __init__(self, means: Means, saved: Means, group: int) -> None:
        super().__init__(means, group)
        self._saved = WaldComparisons(saved, group, 0, None)

    def tested(self, weights: Weights) -> Tested:
        now, then = super().tested(weights), self._saved.tested(weights)
        kept = np.isfinite(then.errors)

        def limits(critical: FloatArray) -> FloatArray:
            found = now.limits(critical)
            parts = then.values, then.errors, now.statistics, critical
            found[kept] = _test_based_limits(*(part[kept] for part in (*parts, ~kept)))
            return found

        values, errors = np.where(kept, [then.values, then.errors], [now.values, now.errors])
        return Tested(values, errors, now.statistics, now.df, limits)


class WaldComparisons(ComparedMeans):
    """Means on any scale, with the `latent` ones of a small trial if those have a say."""

    def __init__(
        self, means: Means, group: int, outcome: int, latent: ComparedMeans | None
    ) -> None:
        super().__init__(means, group, outcome)
        self.which, self.latent = means.estimates.which, latent
        self.statistic = "Wald" if latent is None else f"Wald and {latent.statistic}"
        self.gradients = means.gradients[self.rows, outcome]
        self.follow_latent = follow_latent_means(means)
        self.unbounded = np.isinf(means.estimates.errors[self.rows, outcome])

    def tested(self, weights: Weights) -> Tested:
        return (self._latent if self.which == "latent" else self._bounded)(weights)

    def _own_df(self, weights: Weights) -> FloatArray | None:
        own = self.fit.for_tests.satterthwaite
        return None if own is None else own.df_of_sums(weights, self.gradients)

    def _latent(self, weights: Weights) -> Tested:
        fit, df = self.fit, self._own_df(weights)
        values, diverges = _in_limit(fit, weights, self.values, self.gradients)
        errors = np.where(diverges, np.inf, self._errors(weights, self.gradients))
        in_unit = wald.in_average_unit(fit, self.values, self.gradients)
        at_zero = errors if in_unit is self.gradients else self._errors(weights, in_unit)
        statistics = np.where(diverges, np.nan, ratios(values, at_zero))
        held = self.latent.tested(weights[diverges]) if self.latent and diverges.any() else None
        if held is None:
            values[diverges] = _limits(fit, weights[diverges], self.gradients)
        else:
            values[diverges] = held.values
            statistics[diverges] = _same_tail(held.statistics, held.df, fit.df)

        def limits(critical: FloatArray) -> FloatArray:
            found = limits_around(values, critical * errors)
            other = ~np.isnan(statistics) & ~diverges & (at_zero != errors)
            parts = (values, errors, statistics, critical, diverges)
            found[other] = _test_based_limits(*(part[other] for part in parts))
            if held is not None:
                found[diverges] = held.limits(_same_tail(critical[diverges], fit.df, held.df))
            return found

        return Tested(values, errors, statistics, df, limits)

    def _bounded(self, weights: Weights) -> Tested:
        fit, values, df = self.fit, weights @ self.values, self._own_df(weights)
        spread, diverges = self._errors(weights, self.gradients), abs(weights) @ self.unbounded > 0
        errors, spread = np.where(diverges, np.inf, spread), spread * (not has_runaway_scale(fit))
        statistics, other = ratios(values, errors), np.zeros(len(values), dtype=bool)
        if self.latent is not None:
            latent = self.latent.tested(weights)
            assert latent.df is not None
            other = (np.diff(weights.indptr) == 2) & (np.ravel(weights.sum(axis=1)) == 0)
            other &= errors > 0 if self.follow_latent else diverges
            if self.follow_latent:
                needed, df = latent.statistics, np.fmin(latent.df, np.inf if df is None else df)
            else:
                needed = _same_tail(latent.statistics, latent.df, fit.df if df is None else df)
            # Where separation leaves the probabilities no variance, the latent test decides.
            own = np.where(spread > 0, np.abs(ratios(values, spread)), np.inf)
            statistics[other] = (np.sign(values.round(12)) * np.minimum(own, np.abs(needed)))[other]

        def limits(critical: FloatArray) -> FloatArray:
            found = limits_around(values, critical * errors)
            parts = (values, spread, statistics, critical, diverges)
            span = np.ptp(fit.schema.scores) if self.which == "mean" else 1.0
            span = span * weights[other].max(axis=1).toarray() if other.any() else span
            found[other] = np.clip(
                _test_based_limits(*(part[other] for part in parts)), -span, span
            )
            return found

        return Tested(values, errors, statistics, df, limits)

    def covariance(self, weights: Weights) -> FloatArray:
        if self.latent is not None and has_runaway_scale(self.fit):
            return self.latent.covariance(weights)
        gradients = weights @ self.gradients
        gradients[self.fit.diverges(gradients)] = 0.0
        return gradients @ self.fit.for_tests.matrix @ gradients.T

    def _errors(self, weights: Weights, gradients: FloatArray) -> FloatArray:
        # Taken from one of them, the means lose the variance that they share, and no digits.
        anchor, matrix = gradients[np.argmin(self.unbounded)], self.fit.for_tests.matrix
        rows = np.vstack([gradients - anchor, anchor])
        covariance, totals = rows @ matrix @ rows.T, np.ravel(weights.sum(axis=1))
        variances = quadratic_forms(weights, covariance[:-1, :-1])
        variances += totals * (2 * (weights @ covariance[:-1, -1]) + totals * covariance[-1, -1])
        rounding = 1e-13 * (weights.power(2) @ covariance.diagonal()[:-1])
        return np.sqrt(np.where(variances > rounding, variances, 0.0))


def _same_tail(
    t: FloatArray, df: FloatArray | float | None, other: FloatArray | float | None
) -> FloatArray:
    """The statistics on `other` df that have the p-values of these on `df`; None is the normal."""
    tail = special.ndtr(-np.abs(t)) if df is None else special.stdtr(df, -np.abs(t))
    size = -(special.ndtri(tail) if other is None else special.stdtrit(other, tail))
    return np.sign(t) * np.where(tail > 1e-100, size, np.abs(t))


def _in_limit(
    fit: Fit, weights: Weights, values: FloatArray, gradients: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """The contrasts' finite values, and which diverge, without a gradient for each of very many."""
    diverges = np.zeros(weights.shape[0], dtype=bool)
    for direction in fit.divergence.unidentified.T:
        size = abs(weights) @ (np.abs(gradients) @ np.abs(direction))
        diverges |= np.abs(weights @ (gradients @ direction)) > 1e-7 * size
    return weights @ values, diverges


def _limits(fit: Fit, weights: Weights, gradients: FloatArray) -> FloatArray:
    """Plus or minus infinity for contrasts that diverge, or NaN if the data do not say which."""
    found = np.empty(weights.shape[0])
    for span in spans(len(found), rows_per_block(fit.spec.size)):
        own = product_beyond_rounding(weights[span], gradients)
        found[span] = fit.limit_of(np.full(len(own), np.nan), own)
    return found


def _test_based_limits(
    values: FloatArray, errors: FloatArray, t: FloatArray, critical: FloatArray, diverges: BoolArray
) -> FloatArray:
    """The limits in the module's docstring, found for positive contrasts and mirrored."""
    size, t = np.abs(values), np.abs(t)
    # Without a difference there is nothing to divide, and the two errors agree.
    at_zero = np.where((t > 1e-8) & (size > 0), size / np.maximum(t, 1e-8), np.inf)
    at_zero = np.where(size > 1e-12, at_zero, np.where(diverges, np.inf, errors))
    errors = np.where(errors > 0, errors, at_zero)  # separation leaves none at the estimate
    lower, rejects = size - critical * at_zero, t > critical
    lower[rejects] /= 1 + critical[rejects] * (errors[rejects] - at_zero[rejects]) / size[rejects]
    upper = np.where(diverges, np.inf, size + critical * errors)
    return np.where(values < 0, [-upper, -lower], [lower, upper]).T


def _correlation(covariance: FloatArray) -> FloatArray:
    """A contrast without a variance is taken as independent of the others, which is cautious."""
    errors = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
    correlation = covariance / errors / errors[:, None]
    np.fill_diagonal(correlation, 1.0)
    return correlation


def families(means: Means) -> Iterator[ComparedMeans]:
    """The sets of means within which comparisons are adjusted."""
    if means.predates_trials and means.estimates.which == "latent" and means.compared:
        saved, means = means, with_small_trial(means)
        if means.small is not None:
            for group in range(len(saved.by.keys)):
                yield SavedComparisons(means, saved, group)
            return
    if means.small is not None:
        yield from (RatioComparisons(means, group) for group in range(len(means.by.keys)))
        return
    behind = latent_means_behind(means)
    if not is_small(means.estimates.fit):
        means = replace(means, estimates=replace(means.estimates, fit=_for_wald(means)))
    for group in range(len(means.by.keys)):
        latent = None if behind is None else RatioComparisons(behind, group)
        for outcome in range(means.values.shape[1]):
            yield WaldComparisons(means, group, outcome, latent)


def _for_wald(means: Means) -> Fit:
    """The fit with the degrees of freedom that these means' comparisons have.

    If the default keeps the jackknife for many levels of moderate size, a difference gets the
    degrees of freedom of two levels, as in Games and Howell's (1976) test. A covariance that the
    user chose keeps its meaning, with a warning where it cannot hold the level.
    """
    fit, kind = means.estimates.fit, means.estimates.fit.settings.cov_type
    terms, small = nesting.term_variables(fit.schema, "x"), fit.settings.small_levels
    sizes = [n for term, n in small.items() if not terms[term].isdisjoint(means.compared)]
    if not sizes:
        return fit
    if fit.settings.default_cov_type:
        # A level of one subject has no variance of its own, and would leave no df at all.
        of_two_levels = 2 * (max(min(sizes), 2) - 1)
        return fit if fit.df is None else replace(fit, df=min(fit.df, of_two_levels))
    cause = "ignores what is lost in estimating them"
    if fit.estimate.covariance.n_clusters is not None:
        cause = "estimates each one's variance from those alone"
    warn(
        f"Some levels of {listing(means.term.titles)} have only {min(sizes):g} subjects, and "
        f"cov_type={kind!r} {cause}. These comparisons may find differences far more often than "
        "alpha says. Fit with the default cov_type, which allows for that.",
        ValueWarning,
    )
    return fit
