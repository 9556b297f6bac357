"""Columns that the user has made from a subject's last visit: lags, and gaps in time."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.api import types

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.reading.columns import Column, as_labels, missing_in
from ordthresh.data.reading.source import Source

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d$")
_FEWEST = 5  # rows away from a column's commonest value, so that agreement is no coincidence


def is_function_of(column: Column, other: Column) -> bool:
    """Whether it varies, and yet equal values of the `other` always go with equal ones."""
    if getattr(column, "ndim", 1) > 1:
        return False
    own, given = (as_labels(c, "", whole=False).codes for c in (column, other))
    known = (own >= 0) & (given >= 0)
    own, given = own[known], given[known]
    if not len(own) or len(own) - np.bincount(own).max() < _FEWEST:
        return False
    n_values, n_pairs = len(np.unique(given)), np.unique([own, given], axis=1).shape[1]
    return n_pairs == n_values and 2 * n_values <= len(own)


def lagged_column(source: Source, name: str, rows: IntArray, earlier: IntArray) -> str | None:
    """The column whose values in the `earlier` rows this one has in the `rows`, if any."""
    column = source[name]
    if not isinstance(column, np.ndarray) or column.ndim > 1:
        return None
    own = column[rows]
    known = np.ones(len(own), dtype=bool) if (gaps := missing_in(own)) is None else ~gaps
    for other, values in numeric_columns(source):
        is_lag = other != name and np.array_equal(own[known], values[earlier][known])
        if is_lag and np.count_nonzero(own[known] != values[rows][known]) >= _FEWEST:
            return other
    return None


def numeric_columns(source: Source) -> Iterator[tuple[str, FloatArray]]:
    """All that the data have, in the model or not, with dates and durations in days."""
    for name in source.names:
        with suppress(ValueError, TypeError):  # a column that no model could use
            if (given := source.series(name)) is None:
                continue
            series = pd.Series(given)
            if _ISO_DATE.match(str(next(iter(series.dropna()), ""))):
                series = pd.to_datetime(series)
            if types.is_datetime64_any_dtype(series):
                series = series - series.min()
            if types.is_timedelta64_dtype(series):
                series = series / pd.Timedelta(days=1)
            if types.is_numeric_dtype(series) and not types.is_complex_dtype(series):
                yield name, series.to_numpy(dtype=float, na_value=np.nan)
