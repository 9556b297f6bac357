"""What the usable rows hold: how many there are, and which categories, occasions and levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ordthresh._messages import Note
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.blocks import add_by_key
from ordthresh.data.building.cleaning import Cleaned, Gaps
from ordthresh.data.building.extents import Extent
from ordthresh.data.formulas.expression import Value
from ordthresh.data.reading.columns import Column, Labels, as_labels
from ordthresh.data.reading.kinds import Kind, require_few_values
from ordthresh.data.request import Request
from ordthresh.numerics.block_sizes import column_spans


@dataclass(frozen=True)
class Factorised:
    """A cleaned block in which each discrete column is split into its values and their codes.

    The codes are the block's own. `factors` has the expressions that have levels.
    """

    request: Request
    cleaned: Cleaned
    response: Labels | None = None  # None if no row is left
    time: Labels | None = None
    factors: Mapping[str, Labels] = field(default_factory=dict)

    @classmethod
    def of(cls, request: Request, cleaned: Cleaned) -> Factorised:
        if cleaned.is_empty:
            return cls(request, cleaned)
        values, time = cleaned.values, request.roles.get("time")
        response = as_labels(values[request.response.name].column, request.response_title, False)
        times = None if time is None else as_labels(cleaned.table[time], time, False)
        factors = {
            name: as_labels(values[name].column, name, False)
            for name in request.expressions
            if values[name].forced or isinstance(values[name].column, Labels)
        }
        return cls(request, cleaned, response, times, factors)


@dataclass(frozen=True)
class RowCounts:
    """The rows that are used and those that are not. `ratings` and `dropped` count weights."""

    rows: int
    ratings: float
    dropped: float
    fractional: bool  # whether some weight is no whole number
    gaps: Mapping[bool, Gaps]  # in the user's columns under False, in expressions under True
    notes: list[Note]

    @classmethod
    def of(cls, cleaned: Cleaned) -> RowCounts:
        weights, rows = cleaned.weights, cleaned.n_rows
        gaps = {gaps.computed: gaps for gaps in cleaned.gaps}
        if weights is None:
            return cls(rows, float(rows), cleaned.n_dropped, False, gaps, cleaned.notes)
        fractional = bool((weights != np.round(weights)).any())
        return cls(rows, float(weights.sum()), cleaned.n_dropped, fractional, gaps, cleaned.notes)

    def __add__(self, other: RowCounts) -> RowCounts:
        return RowCounts(
            self.rows + other.rows,
            self.ratings + other.ratings,
            self.dropped + other.dropped,
            self.fractional or other.fractional,
            add_by_key(self.gaps, other.gaps),
            list(dict.fromkeys(self.notes + other.notes)),
        )


@dataclass(frozen=True)
class Contents:
    """The values that occur in some blocks. Each dict of counts is keyed by the values themselves.

    `cells` counts the ratings by response and time (None without one), and `levels` the rows at
    each level of each factor. The other fields describe columns and expressions, without rows.
    """

    response: Kind
    cells: Mapping[tuple[Any, Any], float]
    factors: Mapping[str, Kind]
    levels: Mapping[str, Mapping[Any, int]]
    values: Mapping[str, Value]
    columns: Mapping[str, Column]
    named_subjects: bool  # whether their labels are anything but numbers
    extents: Mapping[str, Extent]

    @classmethod
    def of(cls, block: Factorised, with_extents: bool) -> Contents | None:
        if block.response is None:
            return None
        request = block.request
        values, table, roles = block.cleaned.values, block.cleaned.table, request.roles
        time, offset = roles.get("time"), roles.get("offset")
        names = list(filter(None, [*request.covariates, time, offset]))
        extents = {}
        if with_extents:
            discrete = {time, *(v for f in block.factors for v in request.expressions[f].variables)}
            weights = block.cleaned.weights
            extents = {name: Extent.of(table[name], weights, name in discrete) for name in names}
        return cls(
            Kind.of(request.response_title, values[request.response.name].column),
            _cells(block.response, block.time, block.cleaned.weights),
            {name: Kind.of(name, values[name].column) for name in block.factors},
            {name: _row_counts(labels) for name, labels in block.factors.items()},
            {name: replace(value, column=_emptied(value.column)) for name, value in values.items()},
            {name: _emptied(table[name]) for name in names},
            isinstance(table.get(roles.get("groups", "")), Labels),
            extents,
        )

    def __add__(self, other: Contents) -> Contents:
        cells = add_by_key(self.cells, other.cells)
        require_few_values(self.response.name, len(cells))
        factors = add_by_key(self.factors, other.factors)
        levels = {name: add_by_key(own, other.levels[name]) for name, own in self.levels.items()}
        for name, counts in levels.items():
            require_few_values(name, len(counts))
        return replace(
            self,
            response=self.response + other.response,
            cells=cells,
            factors=factors,
            levels=levels,
            extents=add_by_key(self.extents, other.extents),
        )


@dataclass(frozen=True)
class Inventory:
    """The summary of a block. A block in which no row is left has counts but no contents."""

    counts: RowCounts
    contents: Contents | None

    @classmethod
    def of(cls, with_extents: bool, block: Factorised) -> Inventory:
        return cls(RowCounts.of(block.cleaned), Contents.of(block, with_extents))

    def __add__(self, other: Inventory) -> Inventory:
        if self.contents is None or other.contents is None:
            return Inventory(self.counts + other.counts, self.contents or other.contents)
        return Inventory(self.counts + other.counts, self.contents + other.contents)


def _emptied(column: Column) -> Column:
    """A copy, since even an empty view would keep all the rows alive."""
    if isinstance(column, Labels):
        return replace(column, codes=column.codes[:0].copy())
    return column[:0].copy()


def _row_counts(labels: Labels) -> dict[Any, int]:
    counts = np.bincount(labels.codes, minlength=len(labels.levels)).tolist()
    return {level: count for level, count in zip(labels.levels, counts, strict=True) if count}


def _cells(
    response: Labels, time: Labels | None, weights: FloatArray | None
) -> dict[tuple[Any, Any], float]:
    """The weighted count of each combination of response and time that occurs."""
    grades, times = response.levels, [None] if time is None else time.levels
    size = len(grades) * len(times)

    def cell(rows: slice) -> IntArray:
        grade = response.codes[rows]
        return grade if time is None else time.codes[rows] * len(grades) + grade

    if size <= 4 * len(response):
        sums = np.zeros(size)
        for rows in column_spans(len(response), size):
            sums += np.bincount(cell(rows), None if weights is None else weights[rows], size)
        seen = np.flatnonzero(sums)
        sums = sums[seen]
    else:  # a full table would be larger than the data
        seen, which = np.unique(cell(slice(None)), return_inverse=True)
        sums = np.bincount(which, weights).astype(float)
    when, grade = (places.tolist() for places in np.divmod(seen, len(grades)))
    keys = zip([grades[j] for j in grade], [times[t] for t in when], strict=True)
    return dict(zip(keys, sums.tolist(), strict=True))
