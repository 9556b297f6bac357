"""polars and pyarrow objects as their pandas counterparts. Neither library is imported here."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def is_foreign(data: Any) -> bool:
    """Whether it belongs to polars or pyarrow, whose rows have positions but no labels."""
    return _library(data) is not None


def to_pandas(data: Any) -> Any:
    """A frame or table as a DataFrame, and a column as a Series. Anything else stays as it is."""
    library = _library(data)
    if library == "pyarrow" and hasattr(data, "to_pandas"):
        return _from_arrow(data)
    if library != "polars":
        return data
    if hasattr(data, "collect"):
        raise ValueError(
            "A polars LazyFrame holds no rows yet. Pass data.collect(); for more rows than fit in "
            "memory, read the files with Dask."
        )
    # polars's own to_pandas needs pyarrow.
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _polars_values(column) for column in data.get_columns()})
    if hasattr(data, "to_numpy"):
        return pd.Series(_polars_values(data), name=data.name or None)
    raise ValueError(
        "A polars expression has no values of its own. Add it to the data with "
        "data.with_columns(...), and pass that column or its name."
    )


def arrow_categorical(values: Any) -> pd.Categorical | None:
    """A pandas column whose dtype is an ordered Arrow dictionary, as an ordered Categorical."""
    if not getattr(getattr(values.dtype, "pyarrow_dtype", None), "ordered", False):
        return None
    return pd.Categorical(getattr(values, "array", values).__arrow_array__().to_pandas())


def _library(data: Any) -> str | None:
    modules = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    return next((module for module in modules if module in ("polars", "pyarrow")), None)


def _from_arrow(data: Any) -> Any:
    """An unordered dictionary lists its values as they were first seen, so those are sorted.

    A table that came from pandas says which of its dictionaries were put in order by someone.
    """
    found = data.to_pandas()
    if isinstance(found, pd.Series):
        return _with_sorted_categories(found)
    described = (data.schema.pandas_metadata or {}).get("columns", ())
    declared = {column["name"] for column in described if column["pandas_type"] == "categorical"}
    for place, name in enumerate(found.columns):
        if name not in declared and isinstance(found.dtypes.iloc[place], pd.CategoricalDtype):
            found.isetitem(place, _with_sorted_categories(found.iloc[:, place]))
    return found


def _with_sorted_categories(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.CategoricalDtype) or column.cat.ordered:
        return column
    return column.cat.reorder_categories(column.cat.categories.sort_values())


def _polars_values(column: Any) -> Any:
    dtype, kind = column.dtype, type(column.dtype).__name__
    if kind == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":  # its codes follow the order in which the values were first seen
        return pd.Categorical(column.cast(str).to_numpy())
    if dtype.is_nested() or kind in ("Int128", "UInt128"):
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    if dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    return column.to_numpy()
