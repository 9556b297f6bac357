"""A block of usable rows, coded but not yet expanded to the columns of the design."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.reading.columns import Column
from ordthresh.data.reading.kinds import concatenate
from ordthresh.spec.covariates import Index


@dataclass(frozen=True)
class Rows:
    """Every field has one entry for each row, and a code means the same in every block.

    This is the smallest form of the data, and so the one in which rows move between blocks.
    """

    y: IntArray  # the category, counted from 0
    factors: Mapping[str, Any]  # by expression: its numbers, or the codes of its levels
    table: Mapping[str, Column]  # the user's columns
    occasion: IntArray | None = None
    offset: FloatArray | None = None
    weights: FloatArray | None = None
    subject: Any = None  # their column; its codes, unlike the others, are the block's own
    matrices: Mapping[str, FloatArray] = field(default_factory=dict)  # parts given as arrays
    position: IntArray | None = None  # for rows that have moved, their order in the whole data

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: Index) -> Rows:
        return _by_column(lambda columns: columns[0][index], [self])

    @staticmethod
    def concatenate(blocks: Sequence[Rows]) -> Rows:
        return _by_column(concatenate, blocks)


def place_of(row: int, position: IntArray | None) -> int:
    """A number that orders a block's row among the rows of all blocks."""
    return int(row if position is None else position[row])


def _by_column(function: Callable[[list[Any]], Any], blocks: Sequence[Rows]) -> Rows:
    """Rows in which each column is a function of that column in all the `blocks`."""

    def apply(values: list[Any]) -> Any:
        if isinstance(values[0], Mapping):
            return {name: function([each[name] for each in values]) for name in values[0]}
        return None if values[0] is None else function(values)

    return Rows(**{name: apply([vars(rows)[name] for rows in blocks]) for name in vars(blocks[0])})
