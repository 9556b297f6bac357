"""The user's data, whether a frame or loose arrays, as named columns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ordthresh._messages import show
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.formulas.inputs import FrameTable, Given, Table, rows_of
from ordthresh.data.formulas.syntax import unknown_column
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.data.reading.other_frames import is_foreign, to_pandas


class Source:
    """Columns by name, each read when it is first needed. The user's objects are never changed.

    `index` is None unless frames or Series were given. With a `subset` it holds those rows only,
    and arrays that are added may have a value for each row of the whole frame.
    """

    def __init__(self, data: Any = None, subset: Any = None) -> None:
        self.index: pd.Index | None = None
        self.n_rows: int | None = None
        self.complete: set[str] = set()  # columns that need no check for gaps
        self.titles: dict[str, str] = {}  # for columns that were passed as arrays
        self._read: dict[str, Column] = {}
        self._frame = None if data is None else _as_frame(data)
        self._keys: dict[str, Hashable] = {}
        self._added: dict[str, Given] = {}
        self._has_own_labels = data is not None  # polars and pyarrow columns have none
        self._selected: IntArray | None = None
        self._whole_frame = self._frame
        self._whole_arrays: dict[str, Any] = {}  # as they were added, before any subset
        self._n_whole = 0 if self._frame is None else len(self._frame)
        if self._frame is not None:
            if subset is not None:
                subset = subset if _has_labels(data) else _by_position(subset)
                self._selected = _positions(self._frame, subset)
                self._frame = self._frame.iloc[self._selected]
            self.index, self.n_rows = self._frame.index, len(self._frame)
            levels = [name for name in self.index.names if name is not None]
            self._keys = {str(key): key for key in [*levels, *self._frame.columns]}

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self._keys, *self._read]))

    def __contains__(self, name: str) -> bool:
        return name in self._keys or name in self._read

    def __getitem__(self, name: str) -> Column:
        if name not in self._read:
            self._read[name] = columns.read(self._from_frame(name, self._frame), name)
        return self._read[name]

    def title(self, name: str) -> str:
        return self.titles.get(name, name)

    def series(self, name: str) -> Given | None:
        """The user's own Series or array, with its dtype, if the column came as one."""
        if name in self._added or name not in self._keys:
            return self._added.get(name)
        values = self._from_frame(name, self._frame)
        return values if isinstance(values, pd.Series) else pd.Series(values, self.index)

    @property
    def n_whole(self) -> int:
        """The number of rows before any subset was taken."""
        return (self.n_rows or 0) if self._selected is None else self._n_whole

    @property
    def selected(self) -> IntArray:
        """The positions of these rows in the whole data."""
        return np.arange(self.n_whole) if self._selected is None else self._selected

    def whole(self, name: str) -> Column | None:
        """A column in all the rows, or None if it was given for the subset alone."""
        if self._selected is None:
            return self[name]
        if name not in self._whole_arrays:
            return columns.read(self._from_frame(name, self._whole_frame), name)
        column = columns.read(self._whole_arrays[name], name)
        return column if len(column) == self._n_whole else None

    def without_subset(self) -> Source:
        """All the rows. It lacks the arrays that were given for the subset alone."""
        whole = Source(self._whole_frame)
        whole.titles = self.titles
        for name, values in self._whole_arrays.items():
            if len(values) == self._n_whole:
                whole.add(name, getattr(values, "array", values))
        return whole

    def behind(self, table: Table, rows: IntArray | None) -> FrameTable:
        """A table of some `rows` of these data (None for all), with the Series behind it."""
        index = pd.RangeIndex(self.n_rows or 0) if self.index is None else self.index
        given = {name: series for name in table if (series := self.series(name)) is not None}
        if rows is None:
            return FrameTable(table, given, index)
        return FrameTable(
            table, {k: rows_of(series, rows) for k, series in given.items()}, index[rows]
        )

    def has_a_value_a_row(self, values: Any) -> bool:
        """Whether it is as long as the data are, or as they were before the subset was taken."""
        lengths = (self.n_rows,) if self._selected is None else (self.n_rows, self._n_whole)
        return len(values) in lengths

    def _in_subset(self, values: Any) -> Any:
        sized = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
        if self._selected is None or not sized or len(values) != self._n_whole:
            return values
        if isinstance(values, list | tuple | range):
            return [values[row] for row in self._selected]
        return rows_of(values, self._selected)

    def _from_frame(self, name: str, frame: pd.DataFrame | None) -> Any:
        if frame is None or name not in self._keys:
            raise unknown_column(name, self.names)
        key = self._keys[name]
        if key not in frame.columns:
            return frame.index.get_level_values(key)
        values = frame[key]
        if values.ndim != 1:
            raise ValueError(f"The data have {values.shape[1]} columns named {name!r}. Keep one.")
        return values

    def check_rows(self, values: Any, length: int, what: str, by_position: bool = False) -> None:
        """Require as many rows as the data have and, unless `by_position`, the same index."""
        if self.n_rows is None:
            self.n_rows = length
        if length != self.n_rows:
            raise ValueError(
                f"{what} has {length:,} rows, but the data have {self.n_rows:,}. Give one value "
                "for each row."
            )
        if by_position:
            self.index = pd.RangeIndex(length) if self.index is None else self.index
        elif isinstance(values, pd.Series | pd.DataFrame):
            if not self._has_own_labels:
                self.index, self._has_own_labels = values.index, True
            elif not values.index.equals(self.index):
                raise ValueError(
                    f"{what} has another index than the data, so its rows may not match. Align "
                    "it with .reindex(...), or pass .to_numpy() to match by position."
                )

    def add(self, name: str, values: Any, what: str | None = None) -> str:
        by_position, self._whole_arrays[name] = is_foreign(values), to_pandas(values)
        values = self._in_subset(self._whole_arrays[name])
        column = columns.read(values, what or name)
        self.check_rows(values, len(column), what or repr(name), by_position)
        self._read[name] = column
        if isinstance(values, pd.Series) or (type(values) is np.ndarray and values.ndim == 1):
            self._added[name] = values
        return name

    def derive(self, name: str, column: Column) -> None:
        """Set a column that was made from these rows. Its gaps are for its maker to deal with."""
        self._read[name], self._added[name] = column, columns.as_pandas(column).set_axis(self.index)
        self.complete.add(name)

    def option(self, option: str, value: Any) -> str | None:
        """The name of the column that an option gives, by name or by its values."""
        if value is None:
            return None
        if np.isscalar(value):
            if str(value) in self:
                return str(value)
            if self._frame is None or not isinstance(value, str):
                raise ValueError(
                    f"{option}={show(value)} names no column. Pass one value for each row, or "
                    "use from_formula with the name of a column."
                )
            raise unknown_column(value, self.names)
        listed = isinstance(value, list | tuple) and value and not self.has_a_value_a_row(value)
        if listed and all(isinstance(name, str) and name in self for name in value):
            raise ValueError(
                f"{option}= takes one column, not {list(value)}. {_if_several(option, value)}"
            )
        key = self.add(f"<{option}>", value, option)
        if getattr(self[key], "ndim", 1) != 1:
            raise ValueError(f"{option} must hold one value a row, but has several columns.")
        title = getattr(value, "name", None)
        title = title if isinstance(title, str) and title else option
        if title in self and _equal(self[title], self[key]):
            del self._read[key]
            return title
        self.titles[key] = option if title in self else title
        return key

    def add_matrix(self, what: str, values: Any, prefix: str) -> tuple[list[str], FloatArray]:
        """Add numeric columns, without a copy where possible; give their names and the matrix."""
        by_position, values = is_foreign(values), to_pandas(values)
        values = values if sparse.issparse(values) else self._in_subset(values)
        names, matrix = as_matrix(values, what)
        self.check_rows(values, len(matrix), what, by_position)
        names = names or [f"{prefix}{j + 1}" for j in range(matrix.shape[1])]
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"{what} has several columns named {repeated!r}. Rename them.")
        with np.errstate(all="ignore"):
            finite = np.isfinite(np.ones(len(matrix)) @ matrix)
        for name, column, whole in zip(names, matrix.T, finite, strict=True):
            if name in self and not _equal(self[name], column):
                raise ValueError(f"Two different columns are named {name!r}. Rename one of them.")
            self._read[name] = column
            self.complete.update([name] if whole else [])
        return names, matrix


def _if_several(option: str, columns: Sequence[str]) -> str:
    """What to do if several columns were given for an option that takes one."""
    if option != "groups":
        return "Compute one column from them."
    return (
        "If they are nested or crossed factors, give each a random term in the formula of a "
        f"MixedThresholdModel: (1 | {'/'.join(columns)}) if nested, or "
        f"{' + '.join(f'(1 | {name})' for name in columns)} if crossed. Only if subjects are "
        "numbered afresh within a term of the formula, give each its own label with "
        f"data.groupby({list(columns)}).ngroup()."
    )


def as_matrix(values: Any, what: str) -> tuple[list[str] | None, FloatArray]:
    """Numbers in two dimensions, and the names of the columns if they have any."""
    _refuse_partitioned(values)
    values = to_pandas(values)
    if sparse.issparse(values):
        raise ValueError(f"{what} is a sparse matrix. Pass {what}.toarray(), or use a formula.")
    if isinstance(values, pd.Series):
        values = values.to_numpy() if values.name is None else values.to_frame()
    names = None
    if isinstance(values, pd.DataFrame):
        names = [str(name) for name in values.columns]
        if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in values.dtypes):
            return names, values.to_numpy(dtype=float)
        parts = [values.iloc[:, j] for j in range(len(names))]
    else:
        array = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
        if array.ndim not in (1, 2):
            raise ValueError(f"{what} must be rows by columns, but its shape is {array.shape}.")
        array = array[:, None] if array.ndim == 1 else array
        if array.dtype.kind in "fiub" and not np.ma.is_masked(array):
            return None, np.asarray(array, dtype=float)
        parts = list(array.T)
    titles = names or [f"column {j + 1} of {what}" for j in range(len(parts))]
    return names, np.array([*map(_numeric, parts, titles)]).T


def _numeric(values: Any, name: str) -> FloatArray:
    column = columns.read(values, name)
    if isinstance(column, Labels) and (
        column.declared or all(columns.parse_number(level) is None for level in column.levels)
    ):
        raise ValueError(
            f"{name!r} holds labels, and arrays of covariates must hold numbers. Use "
            "from_formula, which codes factors, or convert the column."
        )
    return columns.as_numbers(column, name)


def is_partitioned(data: Any) -> bool:
    """Whether it is a Dask DataFrame, found without importing Dask."""
    return (
        hasattr(type(data), "__dask_graph__")
        and getattr(data, "ndim", 0) == 2
        and hasattr(data, "columns")
    )


def _refuse_partitioned(data: Any) -> None:
    if is_partitioned(data):
        raise ValueError(
            "Only ThresholdModel.from_formula takes a Dask DataFrame. MixedThresholdModel, "
            "TransitionModel, exog and predictions need a pandas DataFrame: pass data.compute(), "
            "or predict partition by partition with data.map_partitions(result.predict, meta=...)."
        )


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data := to_pandas(data), pd.DataFrame):
        return data
    _refuse_partitioned(data)
    if isinstance(data, Mapping):
        data = {k: to_pandas(v).array if is_foreign(v) else v for k, v in data.items()}
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        scalars = isinstance(data, Mapping) and all(np.ndim(v) == 0 for v in data.values())
        try:
            return pd.DataFrame([data] if scalars else data)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"The data do not form a table ({error}). Give columns of equal length."
            ) from error
    raise ValueError(
        "The data must be a pandas DataFrame (or a polars frame or a pyarrow table) with one row "
        f"a rating, not {type(data).__name__}."
    )


def _has_labels(data: Any) -> bool:
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def _by_position(subset: Any) -> Any:
    """For rows that have no labels, so that those of a pandas object would match nothing."""
    is_shuffled = isinstance(subset, pd.Index) and not subset.is_monotonic_increasing
    if is_shuffled and not pd.api.types.is_bool_dtype(subset):
        raise ValueError(
            "subset holds labels of a pandas index, and the rows of these data have none. Pass a "
            "boolean for each row."
        )
    return subset.array if isinstance(subset, pd.Series) else subset


def _positions(frame: pd.DataFrame, subset: Any) -> IntArray:
    if is_foreign(subset):  # as in their own filters, a null selects no row
        subset = to_pandas(subset).convert_dtypes().array
    try:
        return pd.Series(np.arange(len(frame)), index=frame.index).loc[subset].to_numpy()
    except (KeyError, IndexError, AttributeError, TypeError, pd.errors.IndexingError) as error:
        raise ValueError(
            "subset must be a boolean for each row of a DataFrame, or labels of its index."
        ) from error


def _equal(first: Column, second: Column) -> bool:
    if isinstance(first, Labels) and isinstance(second, Labels):
        return list(first.levels) == list(second.levels) and _equal(first.codes, second.codes)
    if isinstance(first, Labels) or isinstance(second, Labels):
        return False
    return np.array_equal(first, second, equal_nan=True)
