"""Rows in any order as the paths of their subjects: where each starts, and what follows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import listing, show
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.building.subjects import find_duplicate, subject_labels, varying_row
from ordthresh.data.formulas.expression import Expression, Value
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.data.reading.new_data import as_in_fit, row_weights
from ordthresh.data.reading.previous import PREVIOUS, previous_rows
from ordthresh.data.reading.source import Source
from ordthresh.data.schema import Schema


@dataclass(frozen=True)
class Paths:
    """All the rows of some data, placed by subject and step. A code of -1 stands for none.

    Steps are those of the `Chain`. A row without a rating, such as one after an absorbing state,
    is no visit, but its covariates in `table` still count. A subject without any known state has
    a `start` of -1.
    """

    # By row:
    subject: IntArray
    step: IntArray
    y: IntArray
    table: Mapping[str, Column]
    index: pd.Index
    # By subject:
    start: IntArray
    first_step: IntArray
    frequencies: FloatArray | None = None

    @classmethod
    def of(
        cls,
        subjects: Labels,
        step: IntArray,
        y: IntArray,
        baseline: IntArray,
        table: Mapping[str, Column],
        index: pd.Index,
    ) -> Paths:
        """Each subject starts from its `baseline` at step 0 or, lacking one, at its first visit."""
        subject, start = subjects.codes, baseline.copy()
        step = np.where(subject < 0, -1, step)
        y = np.where(step < 0, -1, y)
        first = np.flatnonzero((y >= 0) & (previous_rows(subject, step, y) < 0))
        first = first[baseline[subject[first]] < 0]
        first_step = np.zeros_like(start)
        start[subject[first]], first_step[subject[first]] = y[first], step[first]
        return cls(subject, step, y, table, index, start, first_step)

    @property
    def weights(self) -> FloatArray:
        """How many times each subject counts."""
        return np.ones(len(self.start)) if self.frequencies is None else self.frequencies

    @property
    def after_start(self) -> BoolArray:
        """The rows that follow their subject's start."""
        return (self.step > self.first_step[self.subject]) & (self.start[self.subject] >= 0)

    def state_before(self, lag: int = 1) -> IntArray:
        """Each rating's state `lag` steps earlier; -1 if a visit since then was missed."""
        # The starts join the rows as visits of their own, since a baseline has no row.
        subject = np.concatenate([self.subject, np.arange(len(self.start))])
        step = np.concatenate([np.where(self.after_start, self.step, -1), self.first_step])
        y = np.concatenate([self.y, self.start])
        earlier = last = previous_rows(subject, step, y)
        for _ in range(lag - 1):
            earlier = np.where(earlier < 0, -1, last[earlier])
        unbroken = (earlier >= 0) & (step - step[earlier] == lag)
        return np.where(unbroken, y[earlier], -1)[: len(self.y)]


def coded(column: Column, wanted: BoolArray, read: Callable[[Column], Labels]) -> Labels:
    """What `read` makes of the `wanted` rows that have a value; the others get the code -1."""
    missing = columns.missing_in(column)
    rows = wanted if missing is None else wanted & ~missing
    codes = np.full(len(rows), -1, dtype=np.intp)
    if not rows.any():
        return Labels(codes, [])
    found = read(column[rows])
    codes[rows] = found.codes
    return replace(found, codes=codes)


def response_of(response: Expression, source: Source) -> Value:
    """The response in every row, missing where a column that it needs is."""
    table = {name: source[name] for name in response.variables}
    gaps = columns.missing_in_any(table[name] for name in response.required)
    if gaps is None or not response.computed:
        return response.evaluate(source.behind(table, None))
    rows = np.flatnonzero(~gaps)
    value = response.evaluate(source.behind({n: c[rows] for n, c in table.items()}, rows))
    column, place = value.column, np.where(gaps, -1, np.cumsum(~gaps) - 1)
    if isinstance(column, Labels):
        return replace(value, column=replace(column, codes=np.append(column.codes, -1)[place]))
    return replace(value, column=np.append(column, np.nan)[place])


def states_in(column: Column, wanted: BoolArray, categories: Any, name: str) -> IntArray:
    """The `wanted` rows of a column as codes of the categories, and -1 in the others."""
    remedy = "Correct it or, if it is a state, list all the states in categories=."
    labels = coded(column, wanted, lambda part: columns.as_labels(part, name))
    return columns.recode(labels, categories, name, "the states", remedy)


def one_for_each_subject(
    subjects: Labels, values: FloatArray, known: BoolArray, default: Any, what: str
) -> FloatArray:
    """Each subject's value, which must be the same in all of its rows where it is `known`."""
    rows = np.flatnonzero(known & (subjects.codes >= 0))
    owner, count = subjects.codes[rows], len(subjects.levels)
    if len(rows) and (odd := varying_row(owner, count, values[rows])) is not None:
        raise ValueError(
            f"{what} varies within subject {show(subjects.levels[owner[odd]])}. It describes the "
            "subject as a whole, so give all of a subject's rows the same value."
        )
    found = np.full(count, default, dtype=values.dtype)
    found[owner] = values[rows]
    return found


def baseline_states(subjects: Labels, column: Column, categories: Any, name: str) -> IntArray:
    """Each subject's state in the column of the baseline; -1 if none of its rows has one."""
    states = states_in(column, subjects.codes >= 0, categories, name)
    return one_for_each_subject(subjects, states, states >= 0, -1, f"baseline ({name!r})")


def require_one_row_each(
    subjects: Labels, occasions: Labels, rows: BoolArray, groups: str, time: str
) -> None:
    if (duplicate := find_duplicate(subjects[rows], occasions[rows])) is not None:
        raise ValueError(
            f"{duplicate.in_words(groups, time)} A path has one state at each occasion. If "
            "different subjects share a label, give each its own; otherwise drop the duplicates."
        )


def covariate_names(schema: Schema) -> list[str]:
    """The columns that a transition depends on, other than the time and the previous state."""
    names = dict.fromkeys([*schema.encoder.variables, schema.roles.get("offset")])
    return [name for name in names if name not in (None, PREVIOUS, schema.roles["time"]) and name]


def new_paths(
    schema: Schema,
    data: Any,
    given: Mapping[str, Any],
    not_needed: Collection[str] = (),
    scheduled: Collection[str] = (),
    averaged: bool = False,
) -> Paths:
    """The paths of new subjects. `given` has values in place of the columns of some options.

    Data without subjects and occasions have a row for each subject, at its start. They may lack
    the `scheduled` covariates. Subjects that are `averaged` count with any frequencies.
    """
    chain, source, categories = schema.chain, Source(data), schema.categories
    assert chain is not None and source.index is not None
    if not source.n_rows:
        raise ValueError("exog has no rows. Give at least one subject.")
    for role, values in given.items():
        if role not in schema.roles:
            raise ValueError(f"The model has no {role}=, so leave it out here.")
        source.derive(schema.roles[role], source[str(source.option(role, values))])
    everything = np.ones(source.n_rows, dtype=bool)
    subjects, step = _new_places(schema, source, everything)
    baseline, y = np.full(len(subjects.levels), -1), np.full(source.n_rows, -1)
    if chain.baseline is None or not set(chain.response.variables).isdisjoint(source.names):
        _require_columns(schema, source, chain.response.variables, "each subject's first rating")
        y = states_in(
            response_of(chain.response, source).column, step >= 0, categories, schema.response
        )
    if chain.baseline is not None:
        _require_columns(schema, source, [chain.baseline], "each subject's starting state")
        title = schema.title(chain.baseline)
        baseline = baseline_states(subjects, source[chain.baseline], categories, title)
    left_out = {*not_needed, *(name for name in scheduled if name not in source)}
    names = [name for name in covariate_names(schema) if name not in left_out]
    _require_columns(schema, source, names, "the model's variables")
    table = {
        name: as_in_fit(source[name], name, schema)
        if name in schema.kinds
        else columns.as_numbers(source[name], schema.title(name))
        for name in names
    }
    paths = Paths.of(subjects, step, y, baseline, table, source.index)
    if not averaged or (weights := row_weights(schema, source, subjects.codes >= 0)) is None:
        return paths
    what = f"freq_weights ({schema.roles['freq_weights']!r})"
    return replace(
        paths, frequencies=one_for_each_subject(subjects, weights, weights > 0, 0.0, what)
    )


def _new_places(schema: Schema, source: Source, rows: BoolArray) -> tuple[Labels, IntArray]:
    """The subjects of new data, and each row's step."""
    assert schema.chain is not None
    groups, time = schema.roles["groups"], schema.roles["time"]
    if groups not in source and time not in source:
        return Labels(np.arange(len(rows)), range(len(rows))), np.zeros(len(rows), dtype=np.intp)
    _require_columns(schema, source, [groups, time], "subjects and occasions, or neither")
    titles, known = (schema.title(groups), schema.title(time)), schema.chain.all_occasions
    subjects = coded(source[groups], rows, lambda part: subject_labels(part, titles[0]))
    if not subjects.levels:
        raise ValueError(f"{titles[0]!r} is missing in every row of exog. Name the subjects.")
    times = coded(source[time], subjects.codes >= 0, lambda part: columns.as_labels(part, time))
    remedy = "Paths go from each of those to the next."
    codes = columns.recode(times, known, titles[1], "the occasions that were fitted", remedy)
    require_one_row_each(subjects, Labels(codes, known), codes >= 0, *titles)
    return subjects, np.where(codes < 0, -1, codes + (schema.chain.baseline is not None))


def _require_columns(schema: Schema, source: Source, names: Collection[str], what: str) -> None:
    if not (absent := [name for name in names if name not in source]):
        return
    remedy = "Add what is missing."
    if not schema.titles.keys().isdisjoint(absent):
        remedy = "The model was given that as values: build it with the name of a column."
    titles = listing(map(schema.title, absent))
    raise ValueError(f"exog needs {what}, and lacks {titles}. {remedy}")
