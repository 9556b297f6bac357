"""The kind of a column (integers, floats, or labels with their levels), merged over blocks.

A block shows only part of a column: it may lack some levels, or hold integers where another
holds floats because of a missing value.
"""

from __future__ import annotations

import graphlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np

from ordthresh._messages import listing
from ordthresh.data.blocks import changed_error, require_few
from ordthresh.data.reading.columns import Column, Labels, is_number


def require_few_values(name: str, count: int) -> None:
    remedy = (
        "If it identifies subjects, pass it as groups= only; if it holds measurements, make them "
        "numbers, and as a response, factor or time, round or group them."
    )
    require_few(f"distinct values of {name!r}", count, remedy)


@dataclass(frozen=True)
class Kind:
    """What a column holds, in one block or in several.

    `levels` is None unless there are labels. If blocks declare different categories,
    `neighbours` has each pair of categories that some block lists one after the other.
    """

    name: str
    has_numbers: bool = False
    floats: bool = False
    levels: tuple[Any, ...] | None = None
    declared: bool = True
    ordered: bool = True
    neighbours: frozenset[tuple[Any, Any]] | None = None

    @classmethod
    def of(cls, name: str, column: Column) -> Kind:
        if isinstance(column, Labels):
            levels = tuple(column.levels)
            return cls(name, levels=levels, declared=column.declared, ordered=column.ordered)
        # Text that is missing throughout a block is read as NaN, which is no sign of numbers.
        all_missing = np.isnan(column[:1]).all() and np.isnan(column).all()
        return cls(name, has_numbers=not all_missing, floats=column.dtype.kind == "f")

    def __add__(self, other: Kind) -> Kind:
        if self == other:
            return self
        levels, has_numbers = None, self.has_numbers or other.has_numbers
        if self.levels is not None or other.levels is not None:
            levels = tuple(dict.fromkeys([*(self.levels or ()), *(other.levels or ())]))
            require_few_values(self.name, len(levels))
        if has_numbers and levels is not None:
            examples = f" ({listing(levels)})" if levels else ""
            raise ValueError(
                f"{self.name!r} holds numbers in some partitions and labels in others{examples}. "
                "Give it one type, with astype or when the files are read."
            )
        declared = self.declared and other.declared
        return Kind(
            self.name,
            has_numbers,
            self.floats or other.floats,
            levels,
            declared,
            self.ordered and other.ordered,
            self._neighbours() | other._neighbours() if declared else None,
        )

    def _neighbours(self) -> frozenset[tuple[Any, Any]]:
        if self.neighbours is None:
            return frozenset(pairwise(self.levels or ()))
        return self.neighbours

    def column(self, needs_order: bool = True) -> Column:
        """A column of this kind with no rows."""
        if self.levels is None:
            return np.zeros(0, dtype=float if self.floats else np.int64)
        levels = self.levels if self.neighbours is None else self._merged_order(needs_order)
        return Labels(np.zeros(0, dtype=np.intp), list(levels), self.declared, self.ordered)

    def _merged_order(self, needs_order: bool) -> Sequence[Any]:
        """The one order of the categories that agrees with every block's, or else sorted."""
        levels, neighbours = self.levels or (), self._neighbours()
        sorter = graphlib.TopologicalSorter(dict.fromkeys(levels, ()))
        for before, after in neighbours:
            sorter.add(after, before)
        try:
            order = list(sorter.static_order())
            if neighbours.issuperset(pairwise(order)):  # then no other order is possible
                return order
        except graphlib.CycleError:
            pass
        rising_numbers = all(map(is_number, levels)) and all(a < b for a, b in neighbours)
        if self.ordered and needs_order and not rising_numbers:
            raise ValueError(
                f"{self.name!r} is ordered, but its partitions do not settle one order of "
                f"{listing(levels, 12)}. Give it with astype(pandas.CategoricalDtype("
                "[...], ordered=True))."
            )
        return Labels(np.zeros(0, dtype=np.intp), levels).sorted().levels


def conformed(column: Column, like: Column, name: str) -> Column:
    """A block's column with the levels, or the type of number, of the whole."""
    if not isinstance(like, Labels):
        if not isinstance(column, Labels) and (like.dtype.kind == "f" or column.dtype.kind != "f"):
            return column.astype(like.dtype, copy=False)
    elif not isinstance(column, Labels):
        if np.isnan(column).all():
            return replace(like, codes=np.full(len(column), -1))
    elif set(like.levels).issuperset(column.levels):
        place = {level: i for i, level in enumerate(like.levels)}
        places = np.array([*(place[level] for level in column.levels), -1])
        return replace(like, codes=places[column.codes])
    raise changed_error(f"the values of {name!r}")


def holding(like: Column, values: Sequence[Any]) -> Column:
    """A column of the same kind with these values, one a row."""
    if not isinstance(like, Labels):
        return np.array(values, dtype=like.dtype)
    place = {level: i for i, level in enumerate(like.levels)}
    return replace(like, codes=np.array([place[value] for value in values], dtype=np.intp))


def concatenate(columns: Sequence[Any]) -> Any:
    """Columns of one kind, end to end."""
    if isinstance(columns[0], Labels):
        return replace(columns[0], codes=np.concatenate([column.codes for column in columns]))
    return np.concatenate(columns)


def joined(columns: Sequence[Column]) -> Column:
    """Columns of one variable, end to end, although their levels may differ."""
    like = reduce(add, (Kind.of("", column) for column in columns)).column(needs_order=False)
    return concatenate([conformed(column, like, "") for column in columns])
