"""The populations of least squares: groups of subjects who share their covariates.

Each block is reduced to its cells, the distinct combinations of the variables and the occasion.
The populations are found and checked among the cells of all blocks, and then looked up for each
block's rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np

from ordthresh._messages import listing, show
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.blocks import require_few
from ordthresh.data.building.extents import DistinctRows, row_labels
from ordthresh.data.building.rows import place_of
from ordthresh.data.building.subjects import varying_row
from ordthresh.data.dataset import Dataset
from ordthresh.data.design import Design
from ordthresh.data.formulas.inputs import Table
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import Labels
from ordthresh.data.schema import Schema
from ordthresh.numerics.codes import combine


@dataclass(frozen=True)
class Populations(DistinctRows):
    """The cells of the columns that define the populations, and the titles of those."""

    titles: Mapping[str, str]

    def name(self, population: int) -> str:
        """Such as "variety='B', dose=2"."""
        values = []
        for name, column in self.table.items():
            labels = row_labels(column, name)
            value = [*labels.levels, np.nan][labels.codes[population]]
            values.append(f"{self.titles.get(name, name)}={show(value)}")
        return ", ".join(values) or "all subjects"


def with_populations(data: Dataset) -> tuple[Dataset, Populations]:
    """The data with each rating's population in its design, and what those populations are."""
    schema, given, time = data.schema, data.populations, data.schema.roles.get("time")
    if schema.subsamples:
        raise ValueError(
            "Least squares takes the ratings at an occasion as independent, which subsamples are "
            "not. With subsamples=True, use method='ml' or 'gee', or MixedThresholdModel."
        )
    variables = [*schema.encoder.variables, *filter(None, [schema.roles.get("offset")])]
    variables = [name for name in dict.fromkeys(variables) if name != time]
    names = list(variables if given is None else given)
    columns = [name for name in dict.fromkeys([*variables, *names]) if name != time]
    blocks = data.blocks.map(partial(_with_cells, columns))
    whole = blocks if data.tally.subjects is None else blocks.by_subject(columns=columns)
    found = whole.fold(partial(_CellSummary.of, names), add)
    _require_one_population_each(found, schema, chosen=given is not None)

    names = [name for name in names if name not in found.changes]
    cells, codes = DistinctRows.of(
        {name: found.cells.table[name] for name in names}, len(found.cells)
    )
    populations = Populations(cells.table, cells.count, schema.titles)
    others = [name for name in variables if name not in names]
    _require_constant(others, found.cells.table, codes, populations, schema)
    blocks = blocks.map(partial(_with_population, populations))
    return replace(data, source=blocks, columns_needed=columns), populations


def median_size(data: Dataset) -> float:
    """The median number of ratings that a population has at an occasion."""
    return float(np.median(data.designs().fold(_sizes, add)))


def _sizes(design: Design) -> FloatArray:
    assert design.population is not None
    return np.bincount(design.population, design.weights, design.n_populations) / design.n_occasions


_Tabulated = tuple[Ratings, DistinctRows, IntArray]  # a block, its cells, and each row's cell


def _with_cells(columns: Sequence[str], ratings: Ratings) -> _Tabulated:
    table, schema = {name: ratings.table[name] for name in columns}, ratings.schema
    if ratings.design.occasion is not None and schema.occasions is not None:
        table[schema.roles["time"]] = Labels(ratings.design.occasion, schema.occasions)
    return ratings, *DistinctRows.of(table, len(ratings.design))


def _with_population(populations: Populations, block: _Tabulated) -> Ratings:
    ratings, cells, cell = block
    population = populations.joined(cells)[1][cell]
    design = replace(ratings.design, population=population, n_populations=populations.count)
    return replace(ratings, design=design)


@dataclass(frozen=True)
class _CellSummary:
    """The cells of some blocks, and what changes within their subjects.

    `changes` has, for each column that does, the position of the first row that shows it and
    that row's subject. `repeated` says that some subject is rated more than once.
    """

    cells: DistinctRows
    changes: Mapping[str, tuple[int, Any]]
    repeated: bool

    @classmethod
    def of(cls, names: Sequence[str], block: _Tabulated) -> _CellSummary:
        ratings, cells, _ = block
        design, changes = ratings.design, {}
        if design.subject is None or ratings.subjects is None:
            return cls(cells, {}, False)
        for name in names:
            values = _values(ratings.table.get(name, design.occasion))  # else it is the time
            if (row := varying_row(design.subject, design.n_subjects, values)) is not None:
                subject = ratings.subjects[design.subject[row]]
                changes[name] = place_of(row, ratings.position), subject
        return cls(cells, changes, design.n_subjects < len(design))

    def __add__(self, other: _CellSummary) -> _CellSummary:
        changes = dict(self.changes)
        for name, change in other.changes.items():
            changes[name] = min(changes.get(name, change), change, key=lambda found: found[0])
        cells = self.cells.joined(other.cells)[0]
        remedy = "A continuous covariate makes one of every subject: group it, or use method='ml'."
        require_few("populations by occasions for least squares", len(cells), remedy)
        return _CellSummary(cells, changes, self.repeated or other.repeated)


def _require_one_population_each(found: _CellSummary, schema: Schema, chosen: bool) -> None:
    """A column that changes within a subject is passed over, unless the user has `chosen` it."""
    if found.repeated and schema.occasions is None:
        raise ValueError(
            "Least squares compares occasions, and subjects are rated several times but time= "
            "was not given. Pass it, or use method='ml'."
        )
    if chosen and found.changes:
        name = next(name for name in found.cells.table if name in found.changes)
        raise ValueError(
            f"{schema.title(name)!r} changes within subject {show(found.changes[name][1])}, but a "
            "subject belongs to one population. Leave it out of populations=."
        )


def _require_constant(
    names: Sequence[str], cells: Table, codes: IntArray, populations: Populations, schema: Schema
) -> None:
    """The variables that do not define the populations need one value in each at each occasion.

    `codes` gives the population of each of the `cells`.
    """
    occasions = cells.get(schema.roles.get("time", ""))
    coded = [(codes, populations.count)]
    if isinstance(occasions, Labels):
        coded.append((occasions.codes, len(occasions.levels)))
    sample, count = combine(coded, len(codes))
    for name in names:
        if (row := varying_row(sample, count, _values(cells[name]))) is None:
            continue
        when = ""
        if isinstance(occasions, Labels):
            when = f" at occasion {show(occasions.levels[occasions.codes[row]])}"
        found = row_labels(cells[name][sample == sample[row]], name)
        raise ValueError(
            f"{schema.title(name)!r} takes several values "
            f"({listing(found.levels[i] for i in np.unique(found.codes) if i >= 0)}) in the "
            f"population {populations.name(codes[row])}{when}, where least squares "
            "needs one. Pass populations= that hold it constant, or use method='ml'."
        )


def _values(column: Any) -> FloatArray:
    """Numbers that are equal wherever the column's values are, missing ones too."""
    return column.codes if isinstance(column, Labels) else np.nan_to_num(column, nan=np.inf)
