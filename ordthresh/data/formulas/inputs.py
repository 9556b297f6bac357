"""The pandas objects that an expression is evaluated on, and the rows of its result."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ordthresh._typing import BoolArray, IntArray
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column, Labels

Table = Mapping[str, Column]
Given = Any  # a column as the user passed it: a Series or an array


class FrameTable(dict[str, Column]):
    """Columns that still have the user's own Series and index behind them.

    A plain table, such as the grid of `marginal_means`, has only numbers and labels.
    """

    def __init__(self, table: Table, given: Mapping[str, Given], index: pd.Index) -> None:
        super().__init__(table)
        self.given, self.index = given, index

    def take(self, rows: IntArray | BoolArray) -> FrameTable:
        return FrameTable(
            {name: column[rows] for name, column in self.items()},
            {name: rows_of(given, rows) for name, given in self.given.items()},
            self.index[rows],
        )


def rows_of(values: Any, rows: IntArray | BoolArray | slice) -> Any:
    """Some rows of an array, Series or frame, by position."""
    return getattr(values, "iloc", values)[rows]


def narrow_float(series: Given | None) -> str | None:
    """The name of the dtype, if it is one in which 0.2 is not Python's 0.2."""
    if series is None or not types.is_float_dtype(series.dtype):
        return None
    return str(series.dtype) if getattr(series.dtype, "itemsize", 8) < 8 else None


def as_input(
    column: Column, given: Given | None, index: pd.Index, multiplied: bool, dtype: str | None
) -> Any:
    """A column as an expression gets it: the user's own Series, unless that would mislead.

    Integers are widened, since ``x ** 2`` wraps around in int8 and ``x ** 3`` may in int64.
    Objects get the type of their values, and blank text is missing. Without a Series, numbers
    get the `dtype` that they had in the fit, if they fit into it.
    """
    if not isinstance(column, Labels) and column.ndim > 1:
        return column.copy()
    if isinstance(given, np.ndarray):
        return np.array(as_input(column, pd.Series(given), index, multiplied, dtype))
    if not isinstance(column, Labels):
        if given is not None and types.is_float_dtype(given.dtype):
            return given.set_axis(index)
        nullable = given is not None and not isinstance(given.dtype, np.dtype)
        if given is not None and nullable and types.is_integer_dtype(given) and not multiplied:
            return given.astype("Int64").set_axis(index)
        series = pd.Series(column, index, dtype=float if multiplied else None, copy=True)
        if given is None and dtype is not None:
            narrow = series.astype(dtype)
            same = np.array_equal(narrow.to_numpy(float, na_value=np.nan), column, equal_nan=True)
            return narrow if same else series
        return series
    if given is None or column.declared or not _holds_labels(given.dtype):
        return columns.as_pandas(column).set_axis(index)
    missing = columns.missing_in(column)
    return (given if missing is None else given.mask(missing)).set_axis(index)


def _holds_labels(dtype: Any) -> bool:
    is_number = types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype)
    return not (is_number or types.is_object_dtype(dtype) or isinstance(dtype, pd.CategoricalDtype))


def in_order_of_rows(
    result: Any, index: pd.Index, name: str, evaluate: Callable[[pd.Index], Any] | None
) -> Any:
    """An expression's result in the order of the rows, whatever order pandas left it in.

    Other labels than the `index` may be its own in another order, as after ``x / other.h`` or a
    rolling mean by subject. Or they may mean nothing, as in ``pd.Series(x.values)`` and
    ``table[g]``. To tell which, `evaluate` runs it again under labels that nothing else has.
    """
    if not isinstance(result, pd.Series | pd.DataFrame) or result.index.equals(index):
        return result
    if evaluate is not None and len(result) == len(index):
        fresh = pd.RangeIndex(-len(index), 0)
        with contextlib.suppress(ValueError):  # it needs the real labels
            again = evaluate(fresh)
            if again.set_axis(result.index).equals(result):
                if again.index.nlevels == 1 and not again.index.isin(fresh).any():
                    return result
                result, index = again, fresh
    if index.is_unique and result.index.is_unique and index.nlevels == result.index.nlevels:
        rows = result.index.get_indexer(index)
        if (rows >= 0).all():
            return result.iloc[rows]
    raise ValueError(
        f"{name!r} has another index than the data, so its rows may not match. Add it to the "
        "data as a column, or end it with .to_numpy() to match by position."
    )


def as_array(result: Any) -> Any:
    """A result that is a frame as its only Series, or as a matrix. Any other stays as it is."""
    if isinstance(result, pd.DataFrame) and result.shape[1] == 1:
        return result.iloc[:, 0]
    if isinstance(result, pd.DataFrame) and all(map(types.is_numeric_dtype, result.dtypes)):
        return result.to_numpy(dtype=float, na_value=np.nan)
    return result
