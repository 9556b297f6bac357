"""Weighted sums of marginal means, such as their differences, tested as a family.

In a small trial, latent means get the likelihood ratios of `small_trial`, and in a large one the
contrasts that diverge do. Otherwise a contrast d has the standard error se of the delta method, the
statistic d / se, and the interval d -/+ c se for the family's critical value c.

In two cases Wald's statistic gives way to another, t. Probabilities and mean scores differ only if
the latent means do, so in a small trial they must pass that test too. And under scale effects, t is
taken in a unit that does not depend on their coding. `tested` has the intervals for such a t.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import listing, warn
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.inference.comparisons import multiplicity
from ordthresh.inference.comparisons.tested import (
    Tested,
    limits_from_test,
    same_tail,
    unseen_share,
    with_latent_test,
)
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

_CANCELLED = 1e-9  # of its terms, as an interaction is that the model does not have


@dataclass(frozen=True)
class Differences:
    """Contrasts with their adjusted p-values. Their limits take longer, and are found on demand."""

    values: FloatArray
    errors: FloatArray
    statistics: FloatArray
    df: FloatArray | None
    p_values: FloatArray
    limits: Callable[[float], FloatArray]


def pair_weights(first: IntArray, second: IntArray, count: int) -> Weights:
    """Of the differences `first` less `second`, among so many levels."""
    entries = np.tile([1.0, -1.0], len(first)), np.column_stack([first, second]).ravel()
    return Weights((*entries, 2 * np.arange(len(first) + 1)), (len(first), count))


class ComparedMeans(ABC):
    """The means that are compared with one another: one outcome, at one level of `by`."""

    statistic: str  # its name

    def __init__(self, means: Means, group: int, outcome: int) -> None:
        self.group, self.rows, self.outcome = group, means.rows_of(group), outcome
        self.fit, self.gap = means.estimates.fit, means.gap[self.rows]
        self.values, self.lacking = means.values[self.rows, outcome], means.lacking[self.rows]
        self.shown = means.estimates.values[self.rows, outcome]
        self.alike = means.are_alike

    @abstractmethod
    def tested(self, weights: Weights) -> Tested:
        """The contrasts, as if all could be estimated."""

    @abstractmethod
    def covariance(self, weights: Weights) -> FloatArray:
        """That of the contrasts, to which their joint distribution is referred."""

    def compare(self, first: IntArray, second: IntArray, adjust: str) -> Differences:
        """`first` less `second`."""
        return self.contrast(pair_weights(first, second, len(self.values)), adjust)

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
        z = same_tail(statistics, found.df, None)
        return Differences(values, errors, z, None, family.p_values(), limits)

    def _estimable(self, weights: Weights) -> BoolArray:
        estimable, largest = abs(weights) @ self.lacking == 0, abs(weights).max(axis=1)
        for gap in self.gap.T[np.abs(self.gap).max(axis=0, initial=0.0) > 0.5]:
            estimable &= np.abs(weights @ gap) <= largest.toarray()[:, 0]
        if self.alike.any():  # how such means differ from one another is unknown, and not zero
            within, net = abs(weights) @ self.alike, np.abs(weights @ self.alike)
            estimable &= np.isclose(within, net) | (abs(weights) @ ~self.alike == 0)
        return estimable


class TrialComparisons(ComparedMeans):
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


class SavedComparisons(TrialComparisons):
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
            found[kept] = limits_from_test(*(part[kept] for part in (*parts, ~kept)))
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
        self.follow_latent, self.are_slopes = follow_latent_means(means), bool(means.how.slope)
        self.unbounded = np.isinf(means.estimates.errors[self.rows, outcome])
        self._means = means

    def tested(self, weights: Weights) -> Tested:
        return (self._latent if self.which == "latent" else self._bounded)(weights)

    def _own_df(self, weights: Weights) -> FloatArray | None:
        own = self.fit.for_tests.satterthwaite
        return None if own is None else own.df_of_sums(weights, self.gradients)

    def _latent(self, weights: Weights) -> Tested:
        fit, df = self.fit, self._own_df(weights)
        values, diverges = _in_limit(fit, weights, self.values, self.gradients)
        errors = np.where(diverges, np.inf, self.errors_of(weights, self.gradients))
        values[errors == 0] = product_beyond_rounding(weights[errors == 0], self.values, _CANCELLED)
        in_unit = wald.in_average_unit(fit, self.values, self.gradients)
        at_zero = errors if in_unit is self.gradients else self.errors_of(weights, in_unit)
        statistics = np.where(diverges, np.nan, ratios(values, at_zero))
        held = self.latent.tested(weights[diverges]) if self.latent and diverges.any() else None
        if held is None:
            values[diverges] = _limits(fit, weights[diverges], self.gradients)
        else:
            values[diverges] = held.values
            statistics[diverges] = same_tail(held.statistics, held.df, fit.df)

        def limits(critical: FloatArray) -> FloatArray:
            found = limits_around(values, critical * errors)
            other = ~np.isnan(statistics) & ~diverges & (at_zero != errors)
            parts = (values, errors, statistics, critical, diverges)
            found[other] = limits_from_test(*(part[other] for part in parts))
            if held is not None:
                found[diverges] = held.limits(same_tail(critical[diverges], fit.df, held.df))
            return found

        return Tested(values, errors, statistics, df, limits)

    def _bounded(self, weights: Weights) -> Tested:
        fit, values, df = self.fit, weights @ self.values, self._own_df(weights)
        spread, diverges = (
            self.errors_of(weights, self.gradients),
            abs(weights) @ self.unbounded > 0,
        )
        spread, add_to_zero = spread * (not has_runaway_scale(fit)), _add_to_zero(weights)
        # A sum such as an area is an average, and like any takes its separated parts as known.
        diverges &= add_to_zero | (spread == 0) | self.are_slopes
        found = Tested.by_wald(values, np.where(diverges, np.inf, spread), df)
        if self.latent is None:
            return found
        latent = self.latent.tested(weights)
        latent = replace(latent, statistics=np.where(add_to_zero, latent.statistics, np.nan))
        follow = (np.diff(weights.indptr) == 2) & add_to_zero & self.follow_latent
        span = np.ptp(fit.schema.scores) if self.which == "mean" else 1.0
        spans = span * np.ravel(abs(weights).sum(axis=1)) / 2
        unseen = np.full(len(values), np.inf)
        if diverges.any() and not (self.are_slopes or has_runaway_scale(fit)):
            shares = np.where(self.unbounded, unseen_share(self._means.subjects[self.rows]), 0.0)
            unseen = span * np.sqrt(weights.power(2) @ shares**2)
        return with_latent_test(fit, found, spread, latent, follow, spans, unseen)

    def covariance(self, weights: Weights) -> FloatArray:
        if self.latent is not None and has_runaway_scale(self.fit):
            return self.latent.covariance(weights)
        gradients = weights @ self.gradients
        gradients[self.fit.diverges(gradients)] = 0.0
        return gradients @ self.fit.for_tests.matrix @ gradients.T

    def errors_of(self, weights: Weights, gradients: FloatArray) -> FloatArray:
        # Taken from one of them, the means lose the variance that they share, and no digits.
        anchor, matrix = gradients[np.argmin(self.unbounded)], self.fit.for_tests.matrix
        rows = np.vstack([gradients - anchor, anchor])
        covariance, totals = rows @ matrix @ rows.T, np.ravel(weights.sum(axis=1))
        variances = quadratic_forms(weights, covariance[:-1, :-1])
        variances += totals * (2 * (weights @ covariance[:-1, -1]) + totals * covariance[-1, -1])
        # Equal slopes differ by the rounding of their central differences.
        rounding = weights.power(2) @ (
            1e-13 * covariance.diagonal()[:-1] + 1e-16 * covariance[-1, -1]
        )
        return np.sqrt(np.where(variances > rounding, variances, 0.0))


def _in_limit(
    fit: Fit, weights: Weights, values: FloatArray, gradients: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """The contrasts' finite values, and which diverge, without a gradient for each of very many."""
    diverges = np.zeros(weights.shape[0], dtype=bool)
    for direction in fit.divergence.unidentified.T:
        size = abs(weights) @ (np.abs(gradients) @ np.abs(direction))
        diverges |= np.abs(weights @ (gradients @ direction)) > 1e-7 * size
    return weights @ values, diverges


def _add_to_zero(weights: Weights) -> BoolArray:
    return product_beyond_rounding(weights, np.ones(weights.shape[1]), _CANCELLED) == 0


def _limits(fit: Fit, weights: Weights, gradients: FloatArray) -> FloatArray:
    """Plus or minus infinity for contrasts that diverge, or NaN if the data do not say which."""
    found = np.empty(weights.shape[0])
    for span in spans(len(found), rows_per_block(fit.spec.size)):
        own = product_beyond_rounding(weights[span], gradients)
        found[span] = fit.limit_of(np.full(len(own), np.nan), own)
    return found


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
        yield from (TrialComparisons(means, group) for group in range(len(means.by.keys)))
        return
    behind = latent_means_behind(means)
    means = replace(means, estimates=replace(means.estimates, fit=for_wald(means)))
    for group in range(len(means.by.keys)):
        latent = None if behind is None else TrialComparisons(behind, group)
        for outcome in range(means.values.shape[1]):
            yield WaldComparisons(means, group, outcome, latent)


def for_wald(means: Means) -> Fit:
    """The fit with the degrees of freedom that these means' comparisons have.

    If the default keeps the jackknife for many levels of moderate size, a difference gets the
    degrees of freedom of two levels, as in Games and Howell's (1976) test. A covariance that the
    user chose keeps its meaning, with a warning where it cannot hold the level.
    """
    fit, kind = means.estimates.fit, means.estimates.fit.settings.cov_type
    terms, small = nesting.term_variables(fit.schema, "x"), fit.settings.small_levels
    sizes = [n for term, n in small.items() if not terms[term].isdisjoint(means.compared)]
    if not sizes or is_small(fit):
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
