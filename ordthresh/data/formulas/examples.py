"""Some values of an expression's columns, with what it made of them.

They show later, or elsewhere, whether it still means the same. A difference proves that it does
not, and agreement proves nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ordthresh._typing import IntArray
from ordthresh.data.formulas.inputs import Table
from ordthresh.data.reading import columns, kinds
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.numerics.sampling import GOLDEN_RATIO

Evaluate = Callable[[Table], Column]

_MADE_UP = 200  # rows; a changed cut point shows if it moves more than one value in so many


@dataclass(frozen=True)
class Examples:
    table: dict[str, Column]
    values: Column

    @classmethod
    def made_up(cls, table: Table, evaluate: Evaluate) -> Examples | None:
        """Rows that span each column's values but are nobody's; None if they are refused."""
        rows = {
            name: _spanning(column, np.argsort((np.arange(_MADE_UP) * turn * GOLDEN_RATIO) % 1))
            for turn, (name, column) in enumerate(table.items(), 1)
        }
        try:
            return cls(rows, evaluate(rows))
        except ValueError:
            return None

    @classmethod
    def joined(cls, parts: Sequence[Examples]) -> Examples:
        table = {name: kinds.joined([p.table[name] for p in parts]) for name in parts[0].table}
        return cls(table, kinds.joined([part.values for part in parts]))

    def take(self, rows: IntArray) -> Examples:
        table = {name: column[rows] for name, column in self.table.items()}
        return Examples(table, self.values[rows])

    def are_met_by(self, evaluate: Evaluate) -> bool:
        try:
            return are_same(evaluate(self.table), self.values)
        except ValueError:
            return False


def _spanning(column: Column, order: IntArray) -> Column:
    """Evenly spaced among the distinct values, from the least to the greatest, in this order."""
    distinct = np.unique(_sort_key(column), return_index=True)[1]
    return column[distinct[order * (len(distinct) - 1) // (len(order) - 1)]]


def _sort_key(column: Column) -> np.ndarray:
    return column.codes if isinstance(column, Labels) else column.reshape(len(column), -1)[:, 0]


def telling_rows(table: Table) -> list[int]:
    """A few positions. A quantile or a mean may matter only at the extremes, or in a gap."""
    count = len(next(iter(table.values())))
    chosen = {0, count // 3, count // 2, count - 1}
    for values in map(_sort_key, table.values()):
        known = np.nan_to_num(values)
        chosen.update(map(int, [known.argmin(), known.argmax(), np.isnan(values).argmax()]))
    return sorted(chosen)


def are_same(first: Column, second: Column) -> bool:
    gaps = [columns.missing_in(column) for column in (first, second)]
    if all(missing is not None and missing.all() for missing in gaps):
        return True
    if isinstance(first, Labels) and isinstance(second, Labels):
        one, other = ([c.levels[i] if i >= 0 else None for i in c.codes] for c in (first, second))
        return one == other
    if isinstance(first, Labels) or isinstance(second, Labels) or first.shape != second.shape:
        return False
    return bool(np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True))
