"""What a model that will not hold its rows keeps of them, for marginal means and effect plots.

That is each variable's mean and some of its values, and the combinations of levels that occur.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray
from ordthresh.data.blocks import MAX_DISTINCT, Blocks
from ordthresh.data.building.distinct_rows import DistinctRows
from ordthresh.data.building.rows import Rows
from ordthresh.data.formulas.inputs import Table
from ordthresh.data.reading.columns import Column, Labels, missing_in
from ordthresh.data.reading.kinds import concatenate

_MOST_NUMBERS = 100  # more than any comparison at each value would take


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
