"""Tables of t and F tests that also answer to the names of z and chi-square tests.

Whether a fit has degrees of freedom depends on its data, and a program that reads ``table["z"]``
should not. The other names are no columns, so nothing moves and nothing more is printed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from ordthresh._storable import Storable

# Each other name, with the columns whose product it is.
_OTHER_NAMES = {
    "z": ["t"],
    "P>|z|": ["P>|t|"],
    "chi2": ["F", "df constraint"],
    "P>chi2": ["P>F"],
}


def _others(labels: pd.Index, key: Any) -> dict[str, list[str]]:
    """Those that the `key` mentions, at any depth, and that follow from these `labels`."""
    if isinstance(key, list | tuple):
        return {name: own for part in key for name, own in _others(labels, part).items()}
    own = _OTHER_NAMES.get(key) if isinstance(key, str) and key not in labels else None
    return {key: own} if own and all(name in labels for name in own) else {}


def _widened(table: Any, key: Any) -> Any:
    """A copy that has the other names in the `key`; None if it has none."""
    is_frame = table.ndim == 2
    if not (others := _others(table.columns if is_frame else table.index, key)):
        return None
    wide = table.copy()
    for name, (first, *rest) in others.items():
        wide[name] = table[first] * table[rest[0]] if rest else table[first]
    return wide


def _of_columns(first: Any, options: Mapping[str, Any]) -> Any:
    """What `drop` or `rename` was given for the columns. A row may be labelled "z" too."""
    return first if options.get("axis") in (1, "columns") else options.get("columns")


def _renamed(table: pd.DataFrame, key: Any, options: Mapping[str, Any]) -> pd.DataFrame | None:
    """The table with those names in place of its own. That is a copy, unless `options` say not."""
    if not (others := _others(table.columns, key)):
        return None
    named = table if options.get("inplace") else table.copy()
    for name, (own, *_) in others.items():
        named[own] = table[name]
        named.columns = pd.Index([name if c == own else c for c in named], name=table.columns.name)
    return named


def _indexer(name: str) -> property:
    """`loc` or `at`."""

    class Indexer(type(getattr(pd.DataFrame(), name))):  # type: ignore[misc]
        def __getitem__(self, key: Any) -> Any:
            is_of_rows = self.obj.ndim == 2 and not isinstance(key, tuple)
            wide = None if is_of_rows else _widened(self.obj, key)
            return super().__getitem__(key) if wide is None else getattr(wide, name)[key]

    return property(lambda table: Indexer(name, table))


class _OtherNames:
    """Looks them up wherever pandas takes a label."""

    loc, at = _indexer("loc"), _indexer("at")

    def __getitem__(self, key: Any) -> Any:
        wide = _widened(self, key)
        return super().__getitem__(key) if wide is None else wide[key]  # type: ignore[misc]

    def __getattr__(self, name: str) -> Any:
        wide = _widened(self, name) if name in _OTHER_NAMES else None
        return super().__getattr__(name) if wide is None else wide[name]  # type: ignore[misc]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Storable.__reduce__(self)  # type: ignore[arg-type]


class TestRow(_OtherNames, pd.Series):
    """One row of a `TestTable`."""

    __test__ = False

    @property
    def _constructor(self) -> Callable[..., Any]:
        return pd.Series


class TestTable(_OtherNames, pd.DataFrame):
    """A DataFrame in which "z" is "t", and "chi2" is F times its degrees of freedom."""

    __test__ = False

    @property
    def _constructor(self) -> Callable[..., Any]:
        return _table

    @property
    def _constructor_sliced(self) -> Callable[..., Any]:
        return _row

    def sort_values(self, by: Any, **options: Any) -> Any:
        wide = _widened(self, by)
        if wide is None or options.get("inplace"):
            return super().sort_values(by, **options)
        return answering_to_both(wide.sort_values(by, **options)[list(self.columns)])

    def drop(self, labels: Any = None, **options: Any) -> Any:
        named = _renamed(self, _of_columns(labels, options), options)
        return super().drop(labels, **options) if named is None else named.drop(labels, **options)

    def rename(self, mapper: Any = None, **options: Any) -> Any:
        keys = _of_columns(mapper, options)
        named = _renamed(self, list(keys) if isinstance(keys, Mapping) else None, options)
        return (
            super().rename(mapper, **options) if named is None else named.rename(mapper, **options)
        )

    def query(self, expr: str, **options: Any) -> Any:
        wide = pd.DataFrame(_widened(self, list(_OTHER_NAMES)))
        options["level"] = options.get("level", 0) + 1
        if wide.empty or options.get("inplace"):
            return super().query(expr, **options)
        return answering_to_both(wide.query(expr, **options)[list(self.columns)])

    def itertuples(self, index: bool = True, name: str | None = "Pandas") -> Iterator[Any]:
        kind = None
        for row in super().itertuples(index, name):
            if "t" in getattr(row, "_fields", ()) and "z" not in row._fields:
                kind = kind or type(str(name), (type(row),), {"z": type(row).t, "__slots__": ()})
                row = kind(*row)
            yield row


def _table(*args: Any, **kwargs: Any) -> pd.DataFrame:
    return answering_to_both(pd.DataFrame(*args, **kwargs))


def _row(*args: Any, **kwargs: Any) -> pd.Series:
    """A column, and a row without such names, are plain Series."""
    series = pd.Series(*args, **kwargs)
    return TestRow(series) if _others(series.index, list(_OTHER_NAMES)) else series


def answering_to_both(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as a `TestTable`, if it has any column with another name."""
    if not _others(frame.columns, list(_OTHER_NAMES)):
        return frame
    table = TestTable(frame)
    table.attrs = frame.attrs
    return table
