"""Reading the rows at which to predict."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import listing, warn
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.building.cleaning import require_finite, required_columns
from ordthresh.data.formulas.inputs import FrameTable
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import (
    Column,
    Labels,
    as_labels,
    as_numbers,
    missing_in,
    missing_in_any,
    recode,
)
from ordthresh.data.reading.other_frames import is_foreign, to_pandas
from ordthresh.data.reading.previous import PREVIOUS
from ordthresh.data.reading.source import Source, as_matrix
from ordthresh.data.schema import Schema

_PART_OF_OPTION = {"nominal": "nominal", "scale": "scale", "exog_re": "random"}
_KINDS = {"freq_weights": "frequency weights", "sampling_weights": "sampling weights"}


@dataclass(frozen=True)
class NewData:
    """The columns of the `complete` rows; `index` is None unless pandas should go out.

    Rows that are to be averaged have `weights`, if they came with the column of the model's.
    """

    table: dict[str, Column]
    complete: BoolArray
    index: pd.Index | None
    weights: FloatArray | None = None

    def __len__(self) -> int:
        return int(self.complete.sum())

    def spread(self, values: FloatArray) -> FloatArray:
        """Values for the complete rows, with NaN put in for the others."""
        if self.complete.all():
            return values
        whole = np.full((len(self.complete), *values.shape[1:]), np.nan)
        whole[self.complete] = values
        return whole

    def label(self, values: FloatArray, columns: Sequence[Any] | None = None) -> Any:
        """Values for the complete rows, in the shape and with the index of the user's."""
        values = self.spread(values)
        if self.index is None:
            return values
        if columns is None:
            return pd.Series(values, index=self.index)
        return pd.DataFrame(values, index=self.index, columns=pd.Index(list(columns)))


def read(
    schema: Schema,
    data: Any,
    roles: Collection[str],
    given: Mapping[str, Any],
    averaged: bool = False,
) -> NewData:
    """Read the model's variables and the columns of these `roles`.

    `given` holds what was passed beside the data: a role, or a part that was fitted as an array.
    Of rows that are `averaged`, those of weight zero are as if absent.
    """
    given = {name: value for name, value in given.items() if value is not None}
    for name in given:
        if name not in schema.roles and _PART_OF_OPTION.get(name) not in schema.arrays:
            raise ValueError(f"The model was not given {name}= as values, so leave it out here.")
    schema.encoder.require_own_rows()
    source = _source(schema, data, given)
    if schema.chain is not None and PREVIOUS in schema.encoder.variables and PREVIOUS not in source:
        raise ValueError(
            f"A prediction is of one step, so new data need the column {PREVIOUS!r}, the last "
            "rating as a number. To follow subjects over time, use state_probabilities(exog=...)."
        )
    table: dict[str, Column] = {}
    for role in (role for role in schema.roles if role in roles or role in given):
        name, value = schema.roles[role], given.get(role)
        if value is None and name in schema.titles:
            # A Series keeps its name through arithmetic, so a column of that name proves nothing.
            raise ValueError(
                f"The model was given {role} as values and not as the name of a column, so new "
                f"data need them too: pass {role}=."
            )
        if value is None and name not in source:
            raise ValueError(
                f"The model has {role}, so new data need it too: add the column {name!r}"
                + (f", or pass {role}=." if role.isidentifier() else ".")
            )
        if (
            value is not None
            and not is_foreign(value)
            and np.ndim(value) == 0
            and str(value) not in source
        ):
            value = [value] * (source.n_rows or 1)
        table[name] = source[str(source.option(role, name if value is None else value))]
        if role == "offset":
            table[name] = as_numbers(table[name], schema.title(name))
    needed = required_columns(schema.encoder.expressions.values(), table)
    for name in schema.encoder.variables:
        table[name] = as_in_fit(table[name] if name in table else source[name], name, schema)
    complete = np.ones(1 if source.n_rows is None else source.n_rows, dtype=bool)
    if (gaps := missing_in_any(table[name] for name in needed)) is not None:
        complete &= ~gaps
    if (weights := row_weights(schema, source, complete) if averaged else None) is not None:
        complete &= weights > 0
    if any(expression.computed for expression in schema.encoder.expressions.values()):
        table = source.behind(table, None)
        _leave_out_unfilled(schema, table, complete)
        table = table if complete.all() else table.take(complete)
    elif not complete.all():
        table = {name: column[complete] for name, column in table.items()}
    for name in needed:
        require_finite(table[name], schema.title(name))
    return NewData(table, complete, source.index, None if weights is None else weights[complete])


def row_weights(schema: Schema, source: Source, used: BoolArray) -> FloatArray | None:
    """The column of the model's weights, if new data have it. A missing count counts no row."""
    role = schema.weight_role
    if role is None or (name := schema.roles[role]) not in source:
        return None
    weights = as_numbers(source[name], name)
    weights = np.where(np.isnan(weights) & (role == "freq_weights"), 0.0, weights)
    own = weights[used]
    if len(own) and not (np.isfinite(own).all() and own.min() >= 0 and own.any()):
        raise ValueError(
            f"The new data's {_KINDS[role]} ({name!r}) must be finite, not negative, and not all "
            "zero. Correct them, or drop the column to have the rows count equally."
        )
    return weights


def warn_if_unweighted(data: NewData, fitted: Ratings | None) -> None:
    """As many rows as a weighted fit had are probably its own, with the weights left behind.

    Only a survey's own column is dropped on purpose, to average over the sample.
    """
    if fitted is None or data.weights is not None or (role := fitted.schema.weight_role) is None:
        return
    name, weights = fitted.schema.roles[role], np.asarray(fitted.design.weights)
    were_values = name in fitted.schema.titles
    is_own = len(data.complete) in (fitted.n_given, len(fitted.design)) and np.ptp(weights) > 0
    if is_own and (were_values or role == "freq_weights"):
        remedy = f"Add the column {name!r}"
        if were_values:
            remedy = f"Build the model from a frame, with the name of a column as {role}=,"
        warn(
            f"The model has {_KINDS[role]}, but these rows come without, and so count equally. "
            f"{remedy} to have them weighted.",
            ValueWarning,
        )


def warn_of_unused_counts(schema: Schema, data: Any) -> None:
    """New rows get one simulated rating each, so that the ratings can be assigned to them."""
    name, data = schema.roles.get("freq_weights"), to_pandas(data)
    if (
        name is None
        or not isinstance(data, pd.DataFrame | Mapping)
        or name not in (source := Source(data))
    ):
        return
    if (as_numbers(source[name], name) != 1).any():
        warn(
            f"Each new row gets one rating, whatever its count in {name!r}. For as many as it "
            f"stands for, pass rows.loc[rows.index.repeat(rows[{name!r}])]. Either way, drop that "
            "column.",
            ValueWarning,
        )


def _leave_out_unfilled(schema: Schema, table: FrameTable, complete: BoolArray) -> None:
    """Mark the rows with a gap that an expression might have filled, but did not."""
    for expression in schema.encoder.expressions.values():
        gaps = missing_in_any(table[name] for name in expression.variables)
        if gaps is not None and len(rows := np.flatnonzero(gaps & complete)):
            unfilled = missing_in(expression.evaluate(table.take(rows)).column)
            if unfilled is not None:
                complete[rows[unfilled]] = False


def _source(schema: Schema, data: Any, given: Mapping[str, Any]) -> Source:
    data = to_pandas(data)
    if isinstance(data, pd.Series) and schema.encoder.variables:
        if data.name in schema.encoder.variables:
            data = data.to_frame()
        elif set(schema.encoder.variables) <= set(map(str, data.index)):
            data = pd.DataFrame([data.to_dict()], index=[data.name])
    named = isinstance(data, pd.DataFrame | Mapping) or schema.formula is not None
    if named and (schema.labelled or isinstance(data, Mapping)):
        source = Source(data)
    else:
        source = Source()
        _add_matrix(source, "exog", data, schema.arrays.get("x", ()), by_name=False)
    for option, part in _PART_OF_OPTION.items():
        if option in given:
            _add_matrix(source, option, given[option], schema.arrays[part], schema.labelled)
        elif absent := [name for name in schema.arrays.get(part, ()) if name not in source]:
            raise ValueError(f"The new data lack {listing(absent)}. Pass them as {option}=.")
    return source


def _add_matrix(
    source: Source, what: str, values: Any, names: Sequence[str], by_name: bool
) -> None:
    """Add the fitted columns `names`: by position, unless `by_name` and a frame has them."""
    by_position, values = is_foreign(values), to_pandas(values)
    if by_name and isinstance(values, pd.DataFrame):
        keys = {str(key): key for key in values.columns}
        absent = [name for name in names if name not in keys]
        if 0 < len(absent) < len(names):
            raise ValueError(f"{what} lacks {listing(absent)}. Pass the columns {listing(names)}.")
        values = values if absent else values[[keys[name] for name in names]]
    matrix = as_matrix(values, what)[1]
    if np.ndim(values) == 1 and len(names) > 1:
        matrix, values = matrix.T, None
    if matrix.shape[1] != len(names):
        raise ValueError(
            f"{what} has {matrix.shape[1]} columns, but the model was built on {len(names)} "
            f"({listing(names)}). Pass the same columns, in the same order."
        )
    source.check_rows(values, len(matrix), what, by_position)
    for name, column in zip(names, matrix.T, strict=True):
        source.add(name, column)


def as_in_fit(column: Column, name: str, schema: Schema) -> Column:
    """The column as the formula's expressions saw it in the fit."""
    kind = schema.kinds[name]
    if kind is None:
        return as_numbers(column, name) if isinstance(column, Labels) else column
    if not kind.declared and isinstance(column, Labels):
        return Labels(column.codes, column.levels)
    remedy = "Correct it, or fit again with that level in the data."
    codes = recode(
        as_labels(column, name), kind.levels, name, "the levels that were fitted", remedy
    )
    return Labels(codes, kind.levels, kind.declared, kind.ordered)
