"""The distinct rows of a table, called its cells, in a form that merges over blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordthresh._typing import IntArray
from ordthresh.data.formulas.inputs import Table
from ordthresh.data.reading.columns import Column, Labels, as_labels
from ordthresh.data.reading.kinds import concatenate
from ordthresh.numerics.codes import combine, representatives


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
