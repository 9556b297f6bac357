"""Predictions with standard errors, and intervals that stay inside the range of what they cover.

Each is a Wald interval on an unbounded scale, carried back. With the critical value c and the
delta method's standard error s, a cumulative probability P has the limits

    F(z - c s / f(z)) and F(z + c s / f(z)),    where z = F^-1(P).

So do the two end categories. An inner category's probability p has the limits
expit(logit p -+ c s / (p (1 - p))), and so has the mean, as a share of the range of the scores.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ordthresh._messages import choose, reject_unknown, show
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading.new_data import NewData
from ordthresh.data.schema import Encoded
from ordthresh.inference.fit import Fit
from ordthresh.inference.prediction import point_predictions, quantiles
from ordthresh.inference.prediction.probabilities import (
    SCALES,
    Probabilities,
    add_by_group,
    blocks,
    outcome_labels,
    standard_errors,
    weighted_sums,
)
from ordthresh.numerics.block_sizes import rows_per_block, spans

KINDS = (*SCALES, "linear", *quantiles.OPTIONS)
_SMALLEST = 1e-140  # a probability whose variance is still a number


@dataclass(frozen=True)
class Estimates:
    """Rows by outcomes, NaN where they cannot be estimated.

    On a bounded scale, `cuts` are the cumulative probabilities on the link's scale. Where each
    estimate has its own degrees of freedom, `df` has those of the `cuts`, or else of the values.
    If the error is mostly `along_a_shift` of all the cuts, it can be far wider than the delta
    method sees. Each interval then takes in the values at both ends of that shift.
    """

    fit: Fit
    which: str
    values: FloatArray
    errors: FloatArray
    cuts: FloatArray | None = None
    cut_errors: FloatArray | None = None
    df: FloatArray | None = None
    along_a_shift: bool = False

    has_zero = False  # whether a "mean" is measured from a zero that has a meaning

    @classmethod
    def of(cls, fit: Fit, which: str, found: Probabilities) -> Estimates:
        link, errors = fit.predictor.link, found.errors(fit, which)
        cuts = np.where(found.below <= 0.5, link.ppf(found.below), link.isf(found.above))
        inside = np.minimum(found.below, found.above) > _SMALLEST
        cuts = np.where(inside, cuts, np.where(found.below <= 0.5, -np.inf, np.inf))
        spread = errors if which == "cumprob" else found.errors(fit, "cumprob")
        density = np.where(inside, np.maximum(link.pdf(cuts), _SMALLEST**2), 1.0)
        values, df = found.values(fit.schema, which), fit.own_df(found.jacobian)
        whole = cls(fit, which, values, errors, cuts, spread / density, df)
        return whole.without(found.unestimable != 0)

    @classmethod
    def linear(cls, fit: Fit, values: FloatArray, gradients: FloatArray, which: str) -> Estimates:
        """Estimates on the latent scale, with a value and a gradient for each row."""
        errors, df = fit.standard_errors(gradients), fit.own_df(gradients[:, None])
        return cls(fit, which, values[:, None], errors[:, None], df=df)

    @classmethod
    def joined(cls, parts: Sequence[Estimates]) -> Estimates:
        """The rows of all the parts, in order."""
        arrays = [name for name, value in vars(parts[0]).items() if isinstance(value, np.ndarray)]
        whole: Any = {name: np.concatenate([vars(p)[name] for p in parts]) for name in arrays}
        return replace(parts[0], **whole)

    def without(self, rows: BoolArray) -> Estimates:
        values, errors = (np.where(rows[:, None], np.nan, a) for a in (self.values, self.errors))
        return replace(self, values=values, errors=errors)

    def limits(self, alpha: float) -> FloatArray:
        """Rows by outcomes by lower and upper limit."""
        fit, link = self.fit, self.fit.predictor.link
        if self.cuts is None or self.cut_errors is None:
            return fit.intervals(self.values, self.errors, alpha, self.df)
        cuts = fit.intervals(self.cuts, self.cut_errors, alpha, self.df)
        below, above = link.cdf(cuts), link.sf(cuts)[..., ::-1]
        low, high, limits = 0.0, 1.0, below
        if self.which == "exceedance":
            limits = above
        elif self.which == "prob":
            # Bounds that the cumulative limits imply serve where a logit does not exist.
            most = np.minimum(below[:, 1:], above[:, :-1]) * [0, 1]
            most[self.cuts[:, 1:] == self.cuts[:, :-1]] = 0.0
            inner = self._by_logit(slice(1, -1), low, high, most, alpha)
            limits = np.concatenate([below[:, :1], inner, above[:, -1:]], axis=1)
        elif self.which == "mean":
            scores = fit.schema.scores
            low, high = scores.min(), scores.max()
            implied = np.sort(scores[0] + np.diff(scores) @ above, axis=-1)[:, None]
            limits = self._by_logit(slice(None), low, high, implied, alpha)
        if self.along_a_shift and self.which in ("prob", "mean"):
            ends = implied if self.which == "mean" else np.diff(below, axis=1, prepend=0, append=1)
            both = np.concatenate([limits, ends], axis=-1)
            limits = np.stack([both.min(axis=-1), both.max(axis=-1)], axis=-1)
        limits = np.where(np.isinf(self.errors)[..., None], [low, high], limits)
        return np.where(np.isnan(self.values)[..., None], np.nan, np.clip(limits, low, high))

    def _by_logit(
        self, columns: slice, low: float, high: float, otherwise: FloatArray, alpha: float
    ) -> FloatArray:
        share = (self.values[:, columns] - low) / (high - low)
        usable = (share > _SMALLEST) & (share < 1 - 1e-12)
        share = np.where(usable, share, 0.5)
        spread = self.errors[:, columns] / ((high - low) * share * (1 - share))
        df = None if self.df is None else self.df.min(axis=1, keepdims=True)
        limits = special.expit(self.fit.intervals(special.logit(share), spread, alpha, df))
        return np.where(usable[..., None], low + (high - low) * limits, otherwise)


@dataclass(frozen=True)
class DistributionFunction:
    """P(Y <= j) in each of some rows or, given their `weights`, averaged over them."""

    fit: Fit
    rows: Encoded
    weights: FloatArray | None

    def _blocks(self) -> list[slice]:
        return list(spans(len(self.rows.raw), rows_per_block(self.fit.spec.size))) or [slice(0)]

    def everywhere(self) -> FloatArray:
        """Its values at all the cuts. This also warns of rows that are crossed or not estimable."""
        parts = [self.fit.predictor.cumulative(self.rows.working.take(b)) for b in self._blocks()]
        point_predictions.warn_of_rows(
            np.concatenate([p.crossed for p in parts]), self.rows.estimable
        )
        below = np.concatenate([part.below for part in parts])
        return below if self.weights is None else self.weights[None] @ below

    def exceedance(self, cuts: IntArray) -> Estimates:
        """Estimates of P(Y > j) at a few cuts j: the same for all rows, or each row's own."""
        parts = [Estimates.of(self.fit, "exceedance", found) for found in self._at_cuts(cuts)]
        return Estimates.joined(parts)

    def _at_cuts(self, cuts: IntArray) -> Iterator[Probabilities]:
        predictor, count = self.fit.predictor, len(self.rows.raw)
        cuts, totals = np.broadcast_to(cuts, (count, cuts.shape[1])), list[FloatArray]()
        single = quantiles.has_single_cuts(predictor)
        for run in self._blocks() if single else blocks(self.fit.spec, count):
            found = quantiles.at_cuts(predictor, self.rows.take(run), cuts[run])
            if self.weights is None:
                yield found
            else:
                fields, together = list(vars(found).values()), np.zeros_like(cuts[run, 0])
                add_by_group(totals, 1, fields, together, self.weights[run])
        if totals:
            yield Probabilities(*totals)


@dataclass(frozen=True)
class Quantiles:
    """Predicted quantiles, rows by levels, with the members that `Estimates` has.

    The standard error is Woodruff's: the length of the 95% interval over twice the critical value.
    """

    distribution: DistributionFunction
    levels: FloatArray
    categories: IntArray

    which = "quantile"

    @classmethod
    def of(cls, distribution: DistributionFunction, levels: FloatArray) -> Quantiles:
        return cls(distribution, levels, quantiles.categories_at(distribution.everywhere(), levels))

    @property
    def fit(self) -> Fit:
        return self.distribution.fit

    @cached_property
    def values(self) -> FloatArray:
        return self._scores(self.categories)

    @cached_property
    def _limits(self) -> dict[float, FloatArray]:
        """Those that have been found, by alpha."""
        return {}

    @cached_property
    def errors(self) -> FloatArray:
        return np.ptp(self.limits(0.05), axis=-1) / (2 * self.fit.critical(0.05))

    def limits(self, alpha: float) -> FloatArray:
        def reaches(side: int, cuts: IntArray) -> BoolArray:
            band = 1 - self.distribution.exceedance(cuts).limits(alpha)[..., side]
            return band >= self.levels - quantiles.TIE

        self.fit.critical(alpha)  # checks it
        if alpha not in self._limits:
            own, last = self.categories, len(self.fit.schema.categories) - 1
            low = quantiles.first_true(partial(reaches, 0), np.zeros_like(own), own)
            high = quantiles.first_true(partial(reaches, 1), own, np.full_like(own, last))
            self._limits[alpha] = np.sort(np.stack([self._scores(low), self._scores(high)], -1))
        return self._limits[alpha].copy()

    def _scores(self, categories: IntArray) -> FloatArray:
        known = self.distribution.rows.estimable
        known = known if self.distribution.weights is None else known.all(keepdims=True)
        return np.where(known[:, None], self.fit.schema.scores[categories], np.nan)


@dataclass(frozen=True)
class Predicted:
    """Estimates for the complete rows of `data`, or their average over `n_averaged` rows.

    `options` are those of the `Target`.
    """

    estimates: Estimates | Quantiles
    data: NewData
    options: Mapping[str, Any]
    n_averaged: int | None = None

    @classmethod
    def at(cls, target: point_predictions.Target, estimates: Estimates | Quantiles) -> Predicted:
        """The rows' columns are not needed again."""
        return cls(estimates, replace(target.data, table={}), target.options)

    @property
    def outcomes(self) -> tuple[str, list[Any] | None]:
        """What the columns stand for, and their labels; None if there is only the one."""
        schema, which = self.estimates.fit.schema, self.estimates.which
        if (points := quantiles.read_points(schema, which, self.options)) is not None:
            return quantiles.OPTIONS[which], points.labels
        return "category", outcome_labels(schema, which)


def predicted(fit: Fit, exog: Any, which: str, given: Mapping[str, Any]) -> Predicted:
    """`given` holds the keywords of `get_prediction`, including `average`."""
    if which == "class":
        raise ValueError("A class has no standard error. Use predict, or which='prob'.")
    choose("which", which, KINDS)
    known = ("exog", "which", "average", *point_predictions.value_options(fit.schema))
    reject_unknown("get_prediction", given, known)
    quantiles.read_points(fit.schema, which, given)
    given = dict(given)
    if not isinstance(average := given.pop("average", False), bool | np.bool_):
        raise ValueError(f"average={show(average)} must be True or False.")
    roles = ("offset",) if which == "linear" else ("time", "offset")
    at = point_predictions.target(fit, exog, given, roles, bool(average))
    if not average:
        return predicted_at(fit, at, which)
    if not len(at.data):
        raise ValueError("There is no complete row to average over.")
    weights = np.ones(len(at.data)) if at.data.weights is None else at.data.weights
    estimates = _averaged(fit, at, which, weights / weights.sum())
    index = None if at.data.index is None else pd.Index(["average"])
    one_row = NewData({}, np.ones(1, dtype=bool), index)
    return Predicted(estimates, one_row, at.options, len(weights))


def predicted_at(fit: Fit, at: point_predictions.Target, which: str) -> Predicted:
    if (points := quantiles.read_points(fit.schema, which, at.options)) is not None:
        return Predicted.at(at, _at_points(DistributionFunction(fit, at.rows, None), which, points))
    runs = [at.rows.take(block) for block in blocks(fit.spec, len(at.rows.raw))]
    if which == "linear":
        values = point_predictions.linear_predictor(fit, at.rows)
        found = Estimates.joined([_linear_errors(fit, rows) for rows in runs])
        return Predicted.at(at, replace(found, values=values[:, None]))
    parts, crossed = zip(*(_in_rows(fit, which, rows) for rows in runs), strict=True)
    point_predictions.warn_of_rows(np.concatenate(crossed), at.rows.estimable)
    return Predicted.at(at, Estimates.joined(parts))


def _at_points(
    distribution: DistributionFunction, which: str, points: quantiles.Points
) -> Estimates | Quantiles:
    if which == "quantile":
        return Quantiles.of(distribution, points.numbers)
    distribution.everywhere()  # for its warnings
    return distribution.exceedance(points.numbers[None])


def _averaged(
    fit: Fit, at: point_predictions.Target, which: str, weights: FloatArray
) -> Estimates | Quantiles:
    """The prediction for a row drawn with these weights. The covariates are taken as fixed."""
    rows = at.rows
    if (points := quantiles.read_points(fit.schema, which, at.options)) is not None:
        return _at_points(DistributionFunction(fit, rows, weights), which, points)
    if which == "linear":
        gradient = np.zeros((1, fit.spec.size))
        gradient[:, fit.spec.slopes] = weights @ rows.raw.x
        gradient = fit.to_working(gradient)
        value = weights @ fit.spec.linear(rows.raw, fit.finite_params)
        point_predictions.warn_of_rows(np.zeros(0, dtype=bool), rows.estimable)
        found = Estimates.linear(fit, fit.limit_of(np.array([value]), gradient), gradient, which)
        return found.without(~rows.estimable.all(keepdims=True))
    sums = weighted_sums(fit, rows.take, np.zeros(len(weights), dtype=np.intp), weights)
    if sums.crossed.any() or sums.unestimable.any():
        DistributionFunction(fit, rows, weights).everywhere()  # for its warnings
    return Estimates.of(fit, which, sums)


def _linear_errors(fit: Fit, rows: Encoded) -> Estimates:
    """The errors of the linear predictor, with zeros for its values."""
    gradients = np.zeros((len(rows.raw), fit.spec.size))
    gradients[:, fit.spec.slopes] = rows.raw.x
    found = Estimates.linear(fit, np.zeros(len(gradients)), fit.to_working(gradients), "linear")
    return found.without(~rows.estimable)


def _in_rows(fit: Fit, which: str, rows: Encoded) -> tuple[Estimates, BoolArray]:
    """The estimates, and the rows whose cumulative probabilities cross."""
    probabilities = Probabilities.at(fit.predictor, rows.working, rows.estimable)
    found = Estimates.of(fit, which, probabilities)
    assert found.cuts is not None and found.cut_errors is not None
    cuts, errors = found.cuts, found.cut_errors
    # A probability that has rounded to 0 or 1 can still have a wide interval.
    if fit.spec.family.ordered and (far := np.isinf(cuts) & np.isfinite(errors)).any():
        some = far.any(axis=1)
        latent, jacobian, _ = fit.predictor.cuts(rows.working.take(some), derivatives=True)
        assert jacobian is not None
        cuts[far], errors[far] = latent[far[some]], standard_errors(fit, jacobian[far[some]])
    return found, probabilities.crossed
