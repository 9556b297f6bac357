"""The chance that a subject of one level is rated above one of another, with ties halved.

Two independent subjects have the same covariates, and the probabilities p and q of the categories.
With the cumulative probabilities P and Q, their superiority (Agresti and Kateri 2017) is

    s = sum over j of p[j] (Q[j] - q[j] / 2),

which is averaged over the fitted rows. Its gradient is the sum over the cuts j of

    ((p[j] + p[j + 1]) dQ[j] - (q[j] + q[j + 1]) dP[j]) / 2.

The win odds are s / (1 - s), and Wald's test and interval are those of their logarithm. In a small
trial, or under separation, s - 1/2 is tested as any difference of two probabilities is, and the
interval is that of `tested`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import NotApplicable, listing, warn
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading.columns import Column
from ordthresh.data.schema import Encoded
from ordthresh.inference import variables
from ordthresh.inference.comparisons.contrasts import TrialComparisons, for_wald, pair_weights
from ordthresh.inference.comparisons.tested import (
    Tested,
    limits_from_test,
    unseen_share,
    with_latent_test,
)
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import marginal
from ordthresh.inference.means.frequencies import WeightedRows, fitted_rows
from ordthresh.inference.means.marginal import Averaging, Levels, Means
from ordthresh.inference.prediction.probabilities import Probabilities
from ordthresh.inference.small_trial import has_runaway_scale
from ordthresh.numerics.block_sizes import rows_per_block, spans

_NO_ERROR = 1e-12


@dataclass(frozen=True)
class Superiorities:
    """The pairs of levels `first` and `second`, within each level of `by` in turn.

    `shares` say how much of the rows' weight each rests on; the rest cannot be estimated.
    """

    term: Levels
    by: Levels
    first: IntArray
    second: IntArray
    values: FloatArray
    errors: FloatArray
    limits: FloatArray
    p_values: FloatArray
    shares: FloatArray


def superiority(fit: Fit, term: Any, control: Any, by: Any, at: Any, alpha: float) -> Superiorities:
    fit.critical(alpha)  # checks it
    chosen = variables.read_at(fit, at)
    compared, within = marginal.read_levels(fit, term, by, chosen)
    rows = _rows(fit, {**within, **compared}, chosen)
    latent = marginal.means_at(fit, compared, within, chosen, "latent", Averaging())
    first, second = _pairs(latent.term, control)
    size = len(first) * len(latent.by.keys) * fit.spec.size
    remedy = "Name a control, or choose fewer levels with at={...}."
    limits.require("Too many pairs by parameters", size, limits.MAX_GRADIENT_CELLS, remedy)
    averages = [
        _Averaged.of(fit, _setting(rows, within, group), compared, first, second)
        for group in range(len(latent.by.keys))
    ]
    if any(own.crossed for own in averages):
        warn(
            "The model's cumulative probabilities cross in some of the rows behind these figures, "
            "and were sorted there. Do not rely on them.",
            ValueWarning,
        )
    for_tests, follow = for_wald(latent), marginal.follow_latent_means(latent)
    is_needed = follow or any(np.isinf(own.errors(fit)).any() for own in averages)
    small = marginal.of_small_trial(latent) if is_needed else None
    parts = []
    for group, own in enumerate(averages):
        subjects = np.zeros(0) if small is None else latent.subjects[latent.rows_of(group)]
        tested = own.tested(for_tests, _latent_tests(small, group, first, second), follow, subjects)
        critical = for_tests.critical(alpha, tested.df) + np.zeros(len(first))
        p_values = for_tests.p_values(tested.statistics, tested.df)
        parts.append(
            (own.values, tested.errors, tested.limits(critical) + 0.5, p_values, own.shares)
        )
    values, errors, ends, p_values, shares = map(np.concatenate, zip(*parts, strict=True))
    ends[np.isnan(values)] = np.nan
    return Superiorities(
        latent.term, latent.by, first, second, values, errors, ends, p_values, shares
    )


def _rows(fit: Fit, varied: Mapping[str, Column], chosen: Mapping[str, Column]) -> WeightedRows:
    """The fitted rows with the values that `at` gives, and without the `varied` variables."""
    held = {name: values for name, values in chosen.items() if name not in varied}
    variables.require_single_values(fit.schema, held)
    free = [name for name in variables.describe(fit) if name not in {**varied, **held}]
    try:
        return _setting(fitted_rows(fit, free, "superiority"), held, 0)
    except NotApplicable:
        known = variables.describe(fit)
        needed = [name for name in free if not known[name].discrete] or free
        raise NotApplicable(
            "superiority needs the fitted rows, which these results do not hold. Give at= a value "
            f"of {listing(map(fit.schema.title, needed))}, or fit again from a pandas DataFrame."
        ) from None


def _setting(rows: WeightedRows, axes: Mapping[str, Column], cell: int) -> WeightedRows:
    """With one combination of these variables' values in every row."""
    return replace(
        rows, table={**rows.table, **variables.crossed_table(axes, np.full(len(rows), cell))}
    )


def _pairs(levels: Levels, control: Any) -> tuple[IntArray, IntArray]:
    if (count := len(levels.keys)) < 2:
        raise ValueError(f"There is one level only ({levels.texts[0]}), and so nothing to compare.")
    if control is None:
        first, second = np.triu_indices(count, 1)
        return first, second
    return levels.against(control)


def _latent_tests(
    small: Means | None, group: int, first: IntArray, second: IntArray
) -> Tested | None:
    if small is None:
        return None
    return TrialComparisons(small, group).tested(pair_weights(first, second, len(small.term.keys)))


@dataclass
class _Averaged:
    """Weighted sums over the rows in which both levels of a pair can be estimated.

    `shares` are the weights of those rows. A level is `separated` if any of its probabilities is,
    and `varies` unless all of them are fixed.
    """

    first: IntArray
    second: IntArray
    sums: FloatArray
    of_gradients: FloatArray
    shares: FloatArray
    separated: BoolArray
    varies: BoolArray
    crossed: bool = False

    @classmethod
    def of(
        cls,
        fit: Fit,
        rows: WeightedRows,
        axes: Mapping[str, Column],
        first: IntArray,
        second: IntArray,
    ) -> _Averaged:
        count, size = math.prod(map(len, axes.values())), fit.spec.size
        sums, shares = np.zeros((2, len(first)))
        separated, varies = np.zeros((2, count), dtype=bool)
        found = cls(first, second, sums, np.zeros((len(first), size)), shares, separated, varies)
        for span in spans(len(rows), rows_per_block(max(size, count) * len(fit.schema.categories))):
            found._add(fit, rows.take(span), axes)
        return found

    def _add(self, fit: Fit, rows: WeightedRows, axes: Mapping[str, Column]) -> None:
        def at_level(level: int) -> Encoded:
            return fit.encode(_setting(rows, axes, level).table, len(rows))

        def probabilities(own: Encoded) -> FloatArray:
            return fit.predictor.cumulative(own.working).probabilities * own.estimable[:, None]

        # Levels by rows by categories. The Jacobians are larger, and are taken one level at a time.
        levels, pairs = range(len(self.varies)), (self.first, self.second)
        p = np.array([probabilities(at_level(level)) for level in levels])
        known, ranks = p.any(axis=2), np.cumsum(p, axis=2) - p / 2
        self.sums += np.tensordot(p * rows.weights[:, None], ranks, ((1, 2), (1, 2)))[pairs]
        self.shares += ((known * rows.weights) @ known.T)[pairs]
        beside_cuts = (p[..., 1:] + p[..., :-1]).reshape(len(p), -1) / 2
        for level in levels:
            found = Probabilities.at(fit.predictor, at_level(level).working, known[level])
            weighted = found.jacobian * (rows.weights * known[level])[:, None, None]
            weighted = weighted.reshape(-1, fit.spec.size)
            is_first, is_second = self.first == level, self.second == level
            self.of_gradients[is_first] -= beside_cuts[self.second[is_first]] @ weighted
            self.of_gradients[is_second] += beside_cuts[self.first[is_second]] @ weighted
            self.separated[level] |= found.separated[known[level]].any()
            self.varies[level] |= weighted.any()
            self.crossed |= bool(found.crossed[known[level]].any())

    @property
    def values(self) -> FloatArray:
        return np.clip(self.sums / np.where(self.shares > 0, self.shares, np.nan), 0.0, 1.0)

    @property
    def gradients(self) -> FloatArray:
        return self.of_gradients / np.where(self.shares > 0, self.shares, np.inf)[:, None]

    def errors(self, fit: Fit) -> FloatArray:
        """Infinite where separation fixes either level, or their grades cannot overlap."""
        spread = np.where(self.shares > 0, fit.standard_errors(self.gradients), np.nan)
        pairs = np.array([self.first, self.second])
        unbounded = self.separated[pairs].any(axis=0) & (spread < _NO_ERROR)
        unbounded |= (self.separated & ~self.varies)[pairs].any(axis=0) | has_runaway_scale(fit)
        return np.where(unbounded & (self.shares > 0), np.inf, spread)

    def tested(self, fit: Fit, latent: Tested | None, follow: bool, subjects: FloatArray) -> Tested:
        """Of s - 1/2. The `latent` test comes with the number of `subjects` at each level."""
        errors, df = self.errors(fit), fit.own_df(self.gradients)
        inside = self.values.clip(1e-300, 1 - 1e-16)
        log_odds = Tested.by_wald(special.logit(inside), errors / (inside * (1 - inside)), df)

        def limits(critical: FloatArray) -> FloatArray:
            return special.expit(log_odds.limits(critical)) - 0.5

        found = Tested(self.values - 0.5, errors, log_odds.statistics, df, limits)
        if latent is None:
            return found
        spread = np.where(np.isinf(errors), 0.0, errors)  # the latent test then decides alone
        unseen = np.where(self.separated, unseen_share(subjects), 0.0)
        seen = np.inf if has_runaway_scale(fit) else fit.standard_errors(self.gradients)
        unseen = np.hypot(np.hypot(unseen[self.first], unseen[self.second]), seen)
        follows = (self.shares > 0) & follow
        joint = with_latent_test(fit, found, spread, latent, follows, 0.5, unseen)
        has_odds = (spread > 0) & (inside == self.values) & ~np.isnan(joint.statistics)

        def joint_limits(critical: FloatArray) -> FloatArray:
            ends = joint.limits(critical)
            parts = log_odds.values, log_odds.errors, joint.statistics, critical, ~has_odds
            ends[has_odds] = special.expit(limits_from_test(*(p[has_odds] for p in parts))) - 0.5
            return ends

        return replace(joint, limits=joint_limits)
