"""Which rows are used, and the value of each expression in them.

A row is used if it has a positive weight and a value in every term. There are three steps, and
each works on one block of rows:

1. `complete_rows` drops the rows that lack a required column.
2. `summarise_transforms` and `adopt_summaries` teach center(), bs() and the like from the rows
   that the other terms leave.
3. `add_values` evaluates the expressions.

An expression that reads other rows sees all the user's rows, as in patsy, and not only those in
use. One that keeps to its own row gives the same either way, and is spared the dropped rows.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.formulas.expression import Expression, Value, depends_on_other_rows
from ordthresh.data.formulas.inputs import FrameTable
from ordthresh.data.formulas.reach import Reach
from ordthresh.data.formulas.stateful_transforms import TransformSummary
from ordthresh.data.reading.columns import Column, Labels, as_numbers, missing_in, missing_in_any
from ordthresh.data.request import Request
from ordthresh.data.weighting.weights import WeightKind, relative

_LARGEST = 1e100  # sums of squares of such values are still far from overflow

Summaries = dict[tuple[str, str], TransformSummary]  # by expression and transform


@dataclass(frozen=True)
class Gaps:
    """How many values each column lacks, and the label of the first row that lacks one.

    They are `computed` if the formula gave no value although the data had them.
    """

    counts: dict[str, int]
    first_row: Any
    computed: bool
    none_left: bool

    def __add__(self, other: Gaps) -> Gaps:
        names = {**self.counts, **other.counts}
        counts = {name: self.counts.get(name, 0) + other.counts.get(name, 0) for name in names}
        return Gaps(counts, self.first_row, self.computed, other.none_left)


@dataclass
class Cleaned:
    """The columns and the evaluated expressions, in the rows that are kept.

    `kept` gives their positions in the user's data, and is None if all are. The rows may be
    one block of many, so `gaps` are only recorded and no row need be left.
    """

    table: dict[str, Column]
    n_given: int
    values: dict[str, Value] = field(default_factory=dict)
    weights: FloatArray | None = None
    kept: IntArray | None = None
    n_dropped: float = 0.0  # ratings, so counted with their weights
    notes: list[Note] = field(default_factory=list)
    gaps: list[Gaps] = field(default_factory=list)  # at most one that is computed and one not
    weighted: IntArray | None = None  # the positions of the rows whose weight is not zero
    without_gaps: set[str] = field(default_factory=set)  # expressions that fail on a gap
    screened: bool = False  # whether the expressions without transforms are evaluated

    @property
    def n_rows(self) -> int:
        return self.n_given if self.kept is None else len(self.kept)

    @property
    def is_empty(self) -> bool:
        return not self.n_rows

    def drop(self, rows: BoolArray) -> None:
        keep = np.flatnonzero(~rows)
        if self.weights is None:
            self.n_dropped += float(rows.sum())
        else:
            self.n_dropped += float(np.nan_to_num(self.weights[rows], nan=1.0).sum())
            self.weights = self.weights[keep]
        self.table = {name: column[keep] for name, column in self.table.items()}
        self.values = {name: value.take(keep) for name, value in self.values.items()}
        self.kept = keep if self.kept is None else self.kept[keep]


def complete_rows(request: Request, left_out: BoolArray | None = None) -> Cleaned:
    """The columns, before any expression is evaluated.

    Rows that are `left_out` are not for fitting, whatever they hold, and do not count as dropped.
    """
    source, roles, expressions = request.source, request.roles, request.all_expressions
    others = [*roles.values(), *(request.populations or ())]
    names = dict.fromkeys([*(v for e in expressions for v in e.variables), *others])
    cleaned = Cleaned({name: source[name] for name in names}, source.n_rows or 0)
    if left_out is not None:
        cleaned.drop(left_out)
        cleaned.n_dropped = 0.0
    for role in ("offset", "freq_weights", "sampling_weights"):
        if role in roles:
            name = roles[role]
            cleaned.table[name] = as_numbers(cleaned.table[name], source.title(name))
    if "freq_weights" in roles:
        _set_weights(cleaned, request, roles["freq_weights"])
    if "sampling_weights" in roles and (unsampled := _sampling_weights(cleaned, roles) == 0).any():
        cleaned.notes.append(Note(f"{unsampled.sum():,} rows of weight zero were left out."))
        cleaned.drop(unsampled)
        cleaned.weighted = cleaned.kept
    required = [
        name for name in required_columns(expressions, others) if name not in source.complete
    ]
    _drop_missing(cleaned, request, {name: missing_in(cleaned.table[name]) for name in required})
    for name in required:
        require_finite(cleaned.table[name], source.title(name))
    return cleaned


def n_stages(request: Request) -> int:
    """How many times the transforms must see the rows: once for each level of nesting."""
    return max(expression.n_stages for expression in request.all_expressions)


def summarise_transforms(
    cleaned: Cleaned, request: Request, stage: int, weighted: bool
) -> Summaries:
    """What the transforms of one stage learn from this block. Blocks add up key by key."""
    _screen(cleaned, request)
    summaries = {}
    for expression in () if cleaned.is_empty else request.all_expressions:
        if stage >= expression.n_stages:
            continue
        arguments = expression.arguments(stage, *_rows_for(expression, cleaned, request))
        for key, given in arguments.items():
            for column in given.read(expression.name):
                require_finite(column, expression.name)
            weights = cleaned.weights if weighted else None
            # center() and standardize() average over rows. A spline's knots do not need weights.
            if "sampling_weights" in request.roles and expression.transforms[key].adds_up:
                weights = relative(_sampling_weights(cleaned, request.roles))
            given = replace(given, weights=weights)
            if (summary := expression.summarise(key, given)) is not None:
                summaries[expression.name, key] = summary
    return summaries


def adopt_summaries(request: Request, summaries: Summaries) -> None:
    expressions = {expression.name: expression for expression in request.all_expressions}
    for (name, key), summary in summaries.items():
        expressions[name].adopt(key, summary)


def add_values(cleaned: Cleaned, request: Request) -> None:
    """Evaluate the expressions, and drop the rows in which one has no value."""
    _screen(cleaned, request)
    for expression in request.all_expressions:
        if expression.transforms and not cleaned.is_empty:
            value = _evaluate(expression, cleaned, request)
            _drop_rows_without_value(cleaned, request, expression, [value])
    for expression in () if cleaned.is_empty else request.all_expressions:
        if expression.computed:
            require_finite(cleaned.values[expression.name].column, expression.name)
        if expression.pooled:
            cleaned.notes += _notes_of_repeats(expression, cleaned, request)
        if expression.reach is Reach.UNKNOWN:
            cleaned.notes += _notes_of_kept_gaps(expression, cleaned)


def _screen(cleaned: Cleaned, request: Request) -> None:
    """Drop the rows that are seen to have no value before any transform has learnt."""
    if cleaned.screened:
        return
    cleaned.screened = True
    for expression in request.all_expressions:
        if cleaned.is_empty:
            return
        variables, found = expression.variables, []
        sees_gaps = (
            expression.reach is not Reach.OWN_ROW and _incomplete(request, variables) is not None
        )
        with contextlib.suppress(ValueError) if sees_gaps else contextlib.nullcontext():
            found = _first_values(expression, cleaned, request)
        # One missing value can spoil every row, as in x - np.median(x) or x.astype(int).cumsum().
        if sees_gaps and all(map(_says_nothing, found)):
            expression.required = variables
            cleaned.without_gaps.add(expression.name)
            _drop_missing(cleaned, request, {v: missing_in(cleaned.table[v]) for v in variables})
            found = [] if cleaned.is_empty else _first_values(expression, cleaned, request)
        _drop_rows_without_value(cleaned, request, expression, found)


def _says_nothing(column: Column) -> bool:
    """Whether it is missing, or the same, in every row."""
    values = column.codes if isinstance(column, Labels) else column
    return bool(np.isnan(values).all() or (values == values[0]).all())


def _first_values(expression: Expression, cleaned: Cleaned, request: Request) -> list[Column]:
    """The value of an expression, or else the arguments of its innermost transforms."""
    if not expression.computed:
        cleaned.values[expression.name] = expression.evaluate(cleaned.table)
        return []
    if not expression.transforms:
        return [_evaluate(expression, cleaned, request)]
    found = expression.arguments(0, *_rows_for(expression, cleaned, request)).values()
    return [column for given in found for column in given.read(expression.name)]


def _evaluate(expression: Expression, cleaned: Cleaned, request: Request) -> Column:
    table, fitted = _rows_for(expression, cleaned, request)
    value = expression.evaluate(table, fitted)
    if expression.reach is Reach.UNKNOWN:
        rows = slice(None) if fitted is None else fitted
        if depends_on_other_rows(expression, table.take(rows), value.column[rows]):
            expression.reach, expression.pooled = Reach.OTHER_ROWS, {None}
    cleaned.values[expression.name] = value.take(fitted)
    return cleaned.values[expression.name].column


def _rows_for(
    expression: Expression, cleaned: Cleaned, request: Request
) -> tuple[FrameTable, IntArray | None]:
    """The rows to evaluate an expression on, and which of them are kept (None if all are)."""
    source, variables = request.source, expression.variables
    if expression.reach is Reach.OWN_ROW or cleaned.kept is None:
        return source.behind({name: cleaned.table[name] for name in variables}, cleaned.kept), None
    rows = np.arange(source.n_rows or 0) if cleaned.weighted is None else cleaned.weighted
    incomplete = _incomplete(request, variables)
    if expression.name in cleaned.without_gaps and incomplete is not None:
        rows = rows[~incomplete[rows]]
    table = {name: source[name][rows] for name in variables}
    return source.behind(table, rows), np.searchsorted(rows, cleaned.kept)


def _incomplete(request: Request, names: Iterable[str]) -> BoolArray | None:
    return missing_in_any(request.source[name] for name in names)


def _drop_rows_without_value(
    cleaned: Cleaned, request: Request, expression: Expression, values: list[Column]
) -> None:
    if (gaps := missing_in_any(values)) is not None:
        # A gap in the data is ordinary. Only one that the formula made is worth a warning.
        inputs = missing_in_any(cleaned.table[name] for name in expression.variables)
        ordinary = np.zeros_like(gaps) if inputs is None else gaps & inputs
        _drop_missing(cleaned, request, {expression.name: ordinary})
        _drop_missing(cleaned, request, {expression.name: gaps[~ordinary]}, computed=True)


def _notes_of_repeats(expression: Expression, cleaned: Cleaned, request: Request) -> list[Note]:
    """With freq_weights, x.mean() is not the mean of the rows that they stand for."""
    if cleaned.weights is None or (cleaned.weights == 1).all():
        return []
    # Weights that repeat whole subjects change nothing within a subject.
    repeats_subjects = WeightKind.of(request.roles, request.options.subsamples).counts_subjects
    if repeats_subjects and expression.pooled <= {request.roles["groups"]}:
        return []
    text = (
        f"{expression.name!r} reads other rows, and counts each of them once whatever its "
        "freq_weights. Use center() or standardize(), which count the weights, or compute the "
        "column beforehand."
    )
    return [Note(text, ValueWarning)]


def _notes_of_kept_gaps(expression: Expression, cleaned: Cleaned) -> list[Note]:
    gaps = {name: missing_in(cleaned.table[name]) for name in expression.variables}
    return [
        Note(f"{expression.name!r} gave a value in {rows.sum():,} rows that lack {name!r}.")
        for name, rows in gaps.items()
        if rows is not None
    ]


def required_columns(expressions: Iterable[Expression], others: Iterable[str]) -> list[str]:
    """The columns in which a missing value makes the row unusable."""
    return list(dict.fromkeys([*(name for e in expressions for name in e.required), *others]))


def require_finite(column: Column, name: str) -> None:
    if not isinstance(column, Labels) and column.dtype.kind == "f":
        size = max(column.max(initial=0.0), -column.min(initial=0.0))
        if size > _LARGEST:
            what = "infinite values" if np.isinf(size) else "values too large to square"
            bad = np.abs(column) > _LARGEST
            raise ValueError(
                f"{name!r} has {what} ({listing(np.unique(column[bad]))}) in "
                f"{bad.reshape(len(bad), -1).any(axis=1).sum():,} of the rows. Correct them, or "
                "replace them with NaN to have those rows dropped."
            )


def require_counts(weights: FloatArray, name: str) -> None:
    if (weights < 0).any():
        raise ValueError(
            f"freq_weights ({name!r}) has negative values "
            f"({listing(np.unique(weights[weights < 0]))}). A weight counts rows: correct them."
        )


def _set_weights(cleaned: Cleaned, request: Request, name: str) -> None:
    weights = np.array(cleaned.table[name])
    require_counts(weights, request.source.title(name))
    cleaned.weights = weights
    if (weights == 0).any():
        cleaned.drop(weights == 0)
        cleaned.weighted = cleaned.kept


def _sampling_weights(cleaned: Cleaned, roles: Mapping[str, str]) -> FloatArray:
    return np.asarray(cleaned.table[roles["sampling_weights"]])


def no_rows_error() -> ValueError:
    return ValueError("The data have no rows. Check how they were read and filtered.")


def zero_weights_error(name: str) -> ValueError:
    return ValueError(f"No rows are left: all of freq_weights ({name!r}) are zero.")


def _drop_missing(
    cleaned: Cleaned, request: Request, gaps: Mapping[str, BoolArray | None], computed: bool = False
) -> None:
    found = {name: rows for name, rows in gaps.items() if rows is not None and rows.any()}
    if not found:
        return
    rows = np.logical_or.reduce(list(found.values()))
    counts = {name: int(missing.sum()) for name, missing in found.items()}
    record = Gaps(counts, _row_label(cleaned, request, rows), computed, bool(rows.all()))
    by_kind = {earlier.computed: earlier for earlier in cleaned.gaps}
    by_kind[computed] = by_kind[computed] + record if computed in by_kind else record
    cleaned.gaps = [by_kind[kind] for kind in sorted(by_kind)]
    cleaned.drop(rows)


def note_of_gaps(gaps: Gaps, request: Request) -> Note:
    """Say which rows are dropped, or raise if they may not be."""
    counts = (f"{request.source.title(name)!r} ({count:,})" for name, count in gaps.counts.items())
    where = listing(counts, 10, quote=False)
    if request.options.missing != "drop":
        raise ValueError(
            f"Values are missing in {where}, first in row {gaps.first_row}. "
            "Fill them in, or pass missing='drop' to leave those rows out."
        )
    if gaps.none_left:
        raise ValueError(
            f"No rows are left: each has a missing value, in {where}. Check how those columns "
            "were read, or leave them out of the model."
        )
    if gaps.computed:
        text = f"Rows were dropped where the formula gave no value: {where}. Check the range."
        return Note(text, ValueWarning)
    return Note(f"Rows were dropped for missing values in {where}.")


def _row_label(cleaned: Cleaned, request: Request, rows: BoolArray) -> Any:
    position = int(rows.argmax() if cleaned.kept is None else cleaned.kept[rows.argmax()])
    return position if request.source.index is None else request.source.index[position]
