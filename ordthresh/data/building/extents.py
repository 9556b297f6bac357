"""What a model that will not hold its rows keeps of them, for marginal means and effect plots.

That is each variable's mean and some of its values, and the combinations of levels that occur.
The distinct rows of a table, its *cells*, are kept in a form that merges over blocks.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.blocks import MAX_DISTINCT, Blocks
from ordthresh.data.building.rows import Rows
from ordthresh.data.formulas.inputs import Table
from ordthresh.data.reading.columns import Column, Labels, as_labels, missing_in
from ordthresh.data.reading.kinds import concatenate
from ordthresh.numerics.codes import combine, representatives

_MOST_NUMBERS = 100  # more than any comparison at each value would take


@dataclass(frozen=True)
class DistinctRows:
    """The cells of a table, in sorted order. With no columns there is still one."""

    table: Table
    count: int

    def __len__(self) -> int:
        return self.count

    @classmethod
    def of(cls, table: Table, n_rows: int) -> tuple[DistinctRows, IntArray]:
        """The cells, and each row's."""
        coded = (_coded(row_labels(column, name)) for name, column in table.items())
        cell, count = combine(coded, n_rows)
        first = representatives(cell, count)
        return cls({name: column[first] for name, column in table.items()}, count), cell

    def joined(self, other: DistinctRows) -> tuple[DistinctRows, IntArray]:
        """The cells of both, in the columns of these, and the place of each of the `other`."""
        both = {name: concatenate([own, other.table[name]]) for name, own in self.table.items()}
        cells, cell = DistinctRows.of(both, len(self) + len(other))
        return cells, cell[len(self) :]


def row_labels(column: Column, name: str) -> Labels:
    """The values of a column, or the rows of a matrix, as labels."""
    if isinstance(column, Labels) or column.ndim == 1:
        return as_labels(column, name)
    rows, codes = np.unique(column, axis=0, return_inverse=True)
    return Labels(codes.ravel(), rows.tolist())


def _coded(labels: Labels) -> tuple[IntArray, int]:
    """An expression that fills in missing values leaves them in the column, as one more level."""
    count = len(labels.levels)
    return (labels.codes, count) if labels.codes.min() >= 0 else (labels.codes + 1, count + 1)


@dataclass(frozen=True)
class Extent:
    """A column's distinct values and its weighted total.

    Of more than `most` numbers, only the smallest few and the largest are kept.
    """

    values: Column
    total: float
    weight: float
    most: int

    @classmethod
    def of(cls, column: Column, weights: FloatArray | None, in_factor: bool) -> Extent:
        weights = np.ones(len(column)) if weights is None else weights
        if (missing := missing_in(column)) is not None:  # an expression fills them in
            column, weights = column[~missing], weights[~missing]
        total = 0.0 if isinstance(column, Labels) else float(weights @ column)
        most = limits.MAX_PARAMETERS + 1 if in_factor else _MOST_NUMBERS
        return cls(_distinct(column, most), total, float(weights.sum()), most)

    def __add__(self, other: Extent) -> Extent:
        values = _distinct(concatenate([self.values, other.values]), self.most)
        return Extent(values, self.total + other.total, self.weight + other.weight, self.most)

    @property
    def mean(self) -> float:
        return self.total / self.weight


def _distinct(column: Column, most: int) -> Column:
    if isinstance(column, Labels):
        return replace(column, codes=np.unique(column.codes))
    return np.delete(np.unique(column), slice(most - 1, -1))


def layout_of(blocks: Blocks[Rows], extents: Mapping[str, Extent], most_levels: int) -> Table:
    """The combinations of the discrete variables that occur, which show how factors are nested.

    A number is discrete if it has at most `most_levels` values. The table is empty if there are
    too many combinations to collect.
    """
    names = [
        name
        for name, extent in extents.items()
        if isinstance(extent.values, Labels) or len(extent.values) <= most_levels
    ]
    return blocks.fold(partial(_cells, names), _joined).table if len(names) > 1 else {}


def _cells(names: Sequence[str], rows: Rows) -> DistinctRows:
    return DistinctRows.of({name: rows.table[name] for name in names}, len(rows))[0]


def _joined(first: DistinctRows, second: DistinctRows) -> DistinctRows:
    if first.table and second.table and len(cells := first.joined(second)[0]) <= MAX_DISTINCT:
        return cells
    return DistinctRows({}, 1)
