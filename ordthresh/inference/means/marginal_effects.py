"""Average marginal effects, found by changing a variable and encoding the rows again.

A level of a factor gets the average of P(level) - P(reference) over the rows, and a number x the
average of the central difference (P(x + h) - P(x - h)) / 2h. Errors are by the delta method.

A factor with many levels is not encoded at each of them. Let u be a row's values of whatever
multiplies the factor in the formula: 1 for its main effect, z for an interaction with z. Setting
the level to l then changes the row's covariates by a linear function of u. That function is found
by encoding a few rows whose u span all the others, so the work for a level does not grow with the
number of columns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import choose, warn
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.reading import new_data
from ordthresh.data.reading.columns import Column, Labels, text
from ordthresh.data.schema import Encoded
from ordthresh.inference import variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import slopes
from ordthresh.inference.means.frequencies import WeightedRows, fitted_rows
from ordthresh.inference.prediction import probabilities
from ordthresh.inference.prediction.probabilities import ByLinearPredictor, Probabilities
from ordthresh.numerics.block_sizes import BLOCK_CELLS, rows_per_block, spans
from ordthresh.numerics.sampling import even_sample
from ordthresh.numerics.sparse_rows import used_columns

_STEP = 1e-6  # of a variable's range
_MANY_LEVELS = 8  # fewer are as quickly encoded one by one
_MOST_CELLS = 20 * BLOCK_CELLS
_ROUNDING = 1e-12
_FIRST_NODES = 32  # enough for logistic effects that span about 8 units
_ACCURACY = 1e-10  # the last coefficients of a Chebyshev series, relative to the largest


@dataclass(frozen=True)
class Effect:
    """One marginal effect, with a value and an error for each outcome; `remark` explains a NaN."""

    name: str
    values: FloatArray
    errors: FloatArray
    remark: str = ""
    crossed: bool = False
    df: FloatArray | None = None  # where each estimate has its own


@dataclass(frozen=True)
class Margins:
    fit: Fit
    which: str
    where: str
    effects: list[Effect]


def _encode(
    fit: Fit, rows: WeightedRows, name: str, values: Column, index: slice | IntArray
) -> Encoded:
    """Some of the rows, with these values in place of one column."""
    table = {key: column[index] for key, column in {**rows.table, name: values}.items()}
    return fit.schema.encode(table, len(table[name]))


def _total(
    fit: Fit, rows: WeightedRows, name: str, values: Column, weights: FloatArray
) -> Probabilities:
    """The weighted sum of their probabilities."""
    group = np.zeros(len(weights), dtype=np.intp)
    encode = partial(_encode, fit, rows, name, values)
    return probabilities.weighted_sums(fit, encode, group, weights)


def marginal_effects(fit: Fit, at: Any, dummy: bool, which: str) -> Margins:
    choose("which", which, probabilities.SCALES)
    if not fit.schema.encoder.variables:
        raise ValueError("The model has no covariates, and so no marginal effects.")
    known = variables.describe(fit)
    rows, where = _rows(fit, at, known)
    effects: list[Effect] = []
    for name in fit.schema.encoder.variables:
        variable = known[name]
        if variable.factor or (dummy and len(variable.labels) == 2):
            effects += _differences(fit, rows.distinct(name), name, variable, which)
        else:
            effects.append(_derivative(fit, rows, name, variable, which))
    if any(effect.crossed for effect in effects):
        warn(
            "The model's cumulative probabilities cross in some of the rows behind these "
            "effects, and were sorted there. Do not rely on them.",
            ValueWarning,
        )
    return Margins(fit, which, where, effects)


def _rows(fit: Fit, at: Any, known: Mapping[str, variables.Variable]) -> tuple[WeightedRows, str]:
    if not isinstance(at, str):
        roles = ["offset", "time"] if fit.schema.by_time else ["offset"]
        data = new_data.read(fit.schema, at, roles, {}, averaged=True)
        if not len(data):
            raise ValueError("at= has no complete row to average over.")
        new_data.warn_if_unweighted(data, fit.data)
        given = data.weights
        shares = np.full(len(data), 1 / len(data)) if given is None else given / given.sum()
        where = "the given rows" + ", with their weights" * (given is not None)
        return WeightedRows(data.table, shares).distinct(), where
    choose("at", at, ("overall", "mean"))
    rows, where = fitted_rows(fit, known, "get_margeff without new rows in at="), "the fitted rows"
    if at == "overall":
        return rows, where
    numbers = (name for name, variable in known.items() if not variable.factor)
    means = {n: np.repeat(variables.at_mean(known[n]), len(rows), axis=0) for n in numbers}
    rows = WeightedRows({**rows.table, **means}, rows.weights).distinct()
    return rows, f"{where}, with numeric covariates at their means"


def _reference(fit: Fit, name: str, labels: list[Any]) -> int:
    """The level that the formula's treatment coding compares with, or else the first."""
    encoder = fit.schema.encoder
    for piece in encoder.codings["x"].pieces:
        (factor, *more), contrast = piece.factors, piece.contrasts[0]
        if not more and contrast is not None and encoder.expressions[factor].variables == (name,):
            levels, zero = encoder.sketches[factor].levels or (), ~contrast.any(axis=1)
            if zero.sum() == 1 and levels[int(zero.argmax())] in labels:
                return labels.index(levels[int(zero.argmax())])
    return 0


def _differences(
    fit: Fit, rows: WeightedRows, name: str, variable: variables.Variable, which: str
) -> Iterator[Effect]:
    labels, levels = variable.labels, variable.values
    assert levels is not None
    if (plan := LevelAverages.plan(fit, rows.table, name, levels)) is not None:
        found = plan.sums(rows.weights)
    else:
        constant = (levels[np.full(len(rows.weights), level)] for level in range(len(labels)))
        each = (vars(_total(fit, rows, name, column, rows.weights)).values() for column in constant)
        found = Probabilities(*map(np.concatenate, zip(*each, strict=True)))
    reference = _reference(fit, name, labels)
    base = Probabilities(*(field[[reference]] for field in vars(found).values()))
    titles = [f"{variable.title}: {text(label)} - {text(labels[reference])}" for label in labels]
    lost = np.isinf(found.errors(fit, which))
    for level, effect in enumerate(_changes(fit, titles, found, base, which)):
        if level != reference:
            unbounded = (lost[level] | lost[reference]) & (not effect.remark)
            yield replace(effect, errors=np.where(unbounded, np.inf, effect.errors))


def _changes(
    fit: Fit, titles: list[str], new: Probabilities, old: Probabilities, which: str
) -> Iterator[Effect]:
    """Each row of `new` less the one row of `old`."""
    change = Probabilities(
        new.below - old.below,
        new.above - old.above,
        new.category - old.category,
        new.jacobian - old.jacobian,
        new.separated + old.separated,
        new.unestimable + old.unestimable,
        new.crossed + old.crossed,
    )
    values, errors = change.values(fit.schema, which), change.errors(fit, which)
    df = fit.own_df(change.gradients(fit.schema, which))
    for row, title in enumerate(titles):
        if change.unestimable[row]:
            yield _missing(fit, title, which, "not estimable")
        else:
            own_df = None if df is None else df[row]
            yield Effect(title, values[row], errors[row], "", bool(change.crossed[row]), own_df)


def _missing(fit: Fit, title: str, which: str, remark: str) -> Effect:
    nothing = np.full(len(probabilities.outcome_labels(fit.schema, which) or [0]), np.nan)
    return Effect(title, nothing, nothing, remark)


def _derivative(
    fit: Fit, rows: WeightedRows, name: str, variable: variables.Variable, which: str
) -> Effect:
    title, column = variable.title, rows.table[name]
    if not slopes.is_continuous(fit, name) or isinstance(column, Labels):
        return _missing(fit, title, which, "no derivative")
    x = column.astype(float)
    steps = slopes.Steps.of(fit, name, x)
    span = steps.span

    def with_step(share: float) -> Effect:
        down, up = steps.around(x, share)
        width = np.nan_to_num(up - down, nan=np.inf)  # a filled-in value does not move
        some = even_sample(len(x), 2000)
        gaps = [_encode(fit, rows, name, values, some).gap for values in (up, down)]
        if (np.abs(gaps[0] - gaps[1]) * span > width[some, None]).any():
            return _missing(fit, title, which, "not estimable")
        new, old = (_total(fit, rows, name, v, rows.weights / width) for v in (up, down))
        (found,) = _changes(fit, [title], new, old, which)
        # If the variable's own slope diverges, the probabilities jump.
        return replace(found, values=np.where(np.isinf(found.errors), np.nan, found.values))

    effect = with_step(_STEP)
    may_jump = steps.transformed and not effect.remark
    if may_jump and steps.disagree(effect.values, with_step(4 * _STEP).values):
        return _missing(fit, title, which, "no derivative")
    return effect


@dataclass(frozen=True)
class LevelAverages:
    """The rows of `table`, whose u are `mixtures` of those of the `spanning` rows."""

    fit: Fit
    table: Mapping[str, Column]
    name: str
    levels: Column
    spanning: IntArray
    mixtures: FloatArray

    @classmethod
    def plan(
        cls, fit: Fit, table: Mapping[str, Column], name: str, levels: Column
    ) -> LevelAverages | None:
        """None where this would save nothing, or the factor acts other than through x'beta."""
        schema, encoder = fit.schema, fit.schema.encoder
        own = {key for key, e in encoder.expressions.items() if name in e.variables}
        others = (c.pieces for part, c in encoder.codings.items() if part != "x")
        if (
            len(levels) < _MANY_LEVELS
            or name in (schema.time, schema.roles.get("offset"))
            or any(len(encoder.expressions[key].variables) > 1 for key in own)
            or any(own.intersection(piece.factors) for pieces in others for piece in pieces)
        ):
            return None
        partners = _partners(fit, table, own, len(levels))
        # Mixing rows would lose the digits that centring keeps for a covariate far from zero.
        if partners is None or (partners.shape[1] > 1 and schema.centring.x.changes):
            return None
        partners = partners / np.maximum(np.abs(partners).max(axis=0), 1e-300)
        triangle, order = linalg.qr(partners.T, mode="r", pivoting=True)
        spanning = order[: max(np.count_nonzero(np.abs(triangle.diagonal()) > _ROUNDING), 1)]
        mixtures = partners @ np.linalg.pinv(partners[spanning])
        mixtures[np.abs(mixtures) < _ROUNDING] = 0.0
        return cls(fit, table, name, levels, spanning, mixtures)

    def sums(self, weights: FloatArray) -> Probabilities:
        """The weighted sum of the rows' probabilities, with a row for each level."""
        count, n_spanning = len(self.levels), len(self.spanning)
        reduced = ByLinearPredictor(self.fit)
        probes = self._encode(np.tile(self.spanning, count), np.arange(count).repeat(n_spanning))
        # From the first level to each: the changes in the spanning rows' covariates and gaps.
        x, gap = (
            part.reshape(count, n_spanning, part.shape[1]) - part[:n_spanning]
            for part in (np.asarray(probes.working.x), probes.gap)
        )
        at_shifts = partial(self._at_shifts, reduced, weights)
        *fields, by_mixture, by_slope = _for_levels(at_shifts, x @ reduced.reduction)
        found = replace(Probabilities(*fields), unestimable=self._unestimable(gap))
        jacobian = by_slope + by_mixture @ x
        # The first level's slope cancels from the others, and must leave no trace if it diverges.
        jacobian[np.abs(jacobian) < _ACCURACY * np.abs(by_slope)] = 0.0
        return reduced.restored(found, jacobian)

    def _at_shifts(
        self, reduced: ByLinearPredictor, weights: FloatArray, shifts: FloatArray
    ) -> list[FloatArray]:
        """Weighted sums for each shift of the spanning rows' reduced covariates.

        They are the fields of `Probabilities`, and then the derivatives in x'beta times the
        `mixtures` and times the covariates at the first level.
        """
        totals: list[FloatArray] = []
        for span, first in self._at_first_level():
            rows, share, sums = reduced.rows(first.working), weights[span], []
            used, x = used_columns(first.working.x)
            mixtures, estimable = self.mixtures[span], first.estimable
            for shift in shifts:
                moved = replace(rows, x=rows.x + mixtures @ shift)
                found = Probabilities.at(reduced.predictor, moved, estimable)
                change = reduced.split(found.jacobian)[0].T * share
                by_slope = np.zeros((len(change), self.fit.spec.n_slopes))
                by_slope[:, used] = change @ x
                fields = (np.tensordot(share, field, 1) for field in vars(found).values())
                sums.append([*fields, change @ mixtures, by_slope])
            block = [np.array(part) for part in zip(*sums, strict=True)]
            totals = list(map(np.add, totals, block)) if totals else block
        return totals

    def _unestimable(self, changes: FloatArray) -> FloatArray:
        """For each level, whether some row would need an effect that could not be estimated."""
        found = np.zeros(len(changes))
        for span, first in self._at_first_level() if changes.size else ():
            found += [(np.abs(first.gap + self.mixtures[span] @ gap) > 1).any() for gap in changes]
        return found

    def _at_first_level(self) -> Iterator[tuple[slice, Encoded]]:
        spec = self.fit.spec
        width = spec.n_slopes + (spec.size - spec.n_slopes) * spec.cutpoints.n_categories
        for span in spans(len(self.mixtures), rows_per_block(width)):
            rows = np.arange(span.start, span.stop)
            yield span, self._encode(rows, np.zeros_like(rows))

    def _encode(self, rows: IntArray, levels: IntArray) -> Encoded:
        table = {key: column[rows] for key, column in self.table.items()}
        return self.fit.schema.encode(table | {self.name: self.levels[levels]}, len(rows))


def _for_levels(
    at_shifts: Callable[[FloatArray], list[FloatArray]], shifts: FloatArray
) -> list[FloatArray]:
    """`at_shifts(shifts)`, by Chebyshev interpolation where that is as accurate and quicker.

    Without interactions, levels differ in one number, x'beta, of which the sums are smooth
    functions. Separated levels differ in the third reduced covariate too, and are computed apart.
    """
    effect, divergent = shifts[:, 0, 1], shifts[:, 0, 2]
    usual = np.abs(divergent - np.median(divergent)) < _ROUNDING
    n_nodes = _FIRST_NODES
    while shifts.shape[1] == 1 and 2 * n_nodes < usual.sum() and np.ptp(effect[usual]) > 0:
        ends = effect[usual].min(), effect[usual].max()
        nodes, at_nodes = chebyshev.chebpts1(n_nodes), shifts[usual][:n_nodes]
        at_nodes[:, 0, 1] = np.interp(nodes, (-1, 1), ends)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, n_nodes - 1))
        parts = at_shifts(np.concatenate([at_nodes, shifts[~usual]]))
        series = [np.tensordot(to_series, part[:n_nodes], 1) for part in parts]
        if all(np.abs(s[-3:]).max() <= _ACCURACY * np.abs(s).max() for s in series):
            basis = chebyshev.chebvander(np.interp(effect, ends, (-1, 1)), n_nodes - 1)
            values = [np.tensordot(basis, own, 1) for own in series]
            for value, part in zip(values, parts, strict=True):
                value[~usual] = part[n_nodes:]
            return values
        n_nodes *= 2
    return at_shifts(shifts)


def _partners(
    fit: Fit, table: Mapping[str, Column], own: set[str], n_levels: int
) -> FloatArray | None:
    """Each row's u; None if it is too long."""
    encoder, n_rows = fit.schema.encoder, len(next(iter(table.values())))
    values, columns = encoder.factors(table), []
    longest = _MOST_CELLS / max(n_rows, n_levels * fit.spec.size)
    for piece in (piece for piece in encoder.codings["x"].pieces if own & set(piece.factors)):
        product = np.ones((n_rows, 1))
        for factor, contrast in zip(piece.factors, piece.contrasts, strict=True):
            if factor not in own:
                width = encoder.sketches[factor].width if contrast is None else len(contrast.T)
                if product.shape[1] * width > longest:
                    return None
                part = values[factor] if contrast is None else contrast[values[factor]]
                product = (product[:, :, None] * part.reshape(n_rows, 1, -1)).reshape(n_rows, -1)
        columns.append(product)
    return np.hstack(columns) if columns else None
