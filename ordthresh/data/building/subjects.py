"""Subjects and occasions, and the checks that they make sense together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add, itemgetter
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing, show
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.blocks import Blocks
from ordthresh.data.building.rows import Rows, place_of
from ordthresh.data.reading.columns import Column, Labels, as_labels, without_rounding
from ordthresh.data.reading.level_order import in_natural_order
from ordthresh.data.reading.suspicions import label_notes, missing_marks, near_twins
from ordthresh.data.weighting.weights import WeightKind
from ordthresh.numerics.block_sizes import column_spans
from ordthresh.numerics.codes import combine, representatives

_MOST_DOUBTFUL = 10_000  # labels of subjects that are collected for a warning


def read_occasions(column: Column, name: str) -> tuple[Labels, list[Note]]:
    """The occasions in the order of time, also where numbers or dates are given as text."""
    occasions, notes = without_rounding(as_labels(column, name).used(), name)
    occasions, certain = in_natural_order(occasions)
    notes += label_notes(occasions.levels, name, "occasions")
    if not certain:
        text = (
            f"{name!r} holds dates as text ({listing(occasions.levels, 3)}) that could have the "
            "day or the month first. The estimates are right either way, but tables and plots may "
            "be out of order. Convert it with pandas.to_datetime."
        )
        notes.append(Note(text, ValueWarning))
    return occasions, notes


def in_sequence(column: Column, name: str) -> Labels:
    """The occasions, for a method that goes from each to the next and so needs their order."""
    occasions = read_occasions(column, name)[0]  # the pipeline gives the notes
    if not in_natural_order(occasions)[1]:
        raise ValueError(
            f"{name!r} holds dates as text ({listing(occasions.levels, 3)}) that could have the "
            "day or the month first, so their order is unknown. Convert it with pandas.to_datetime."
        )
    return occasions


def with_subjects(name: str, rows: Rows) -> Rows:
    """The rows with their subjects numbered from 0; `name` is the title of that column."""
    if rows.subject is None:
        return rows
    return replace(rows, subject=subject_labels(rows.subject, name))


def subject_labels(column: Column, name: str) -> Labels:
    """The identifiers that occur in a column of subjects, or of a random factor's levels."""
    if isinstance(column, Labels):
        return column.used()
    if column.dtype.kind == "f" and (largest := np.abs(column).max()) >= 2**53:
        raise ValueError(
            f"{name!r} holds identifiers as large as {largest:.3g}, which floating-point numbers "
            "cannot tell apart. Read the column with dtype=str."
        )
    return as_labels(column, name)


def check_subjects(
    blocks: Blocks[Rows],
    titles: Mapping[str, str],
    occasions: Sequence[Any] | None,
    named: bool,
    subsamples: bool,
) -> tuple[float, list[Note]]:
    """The number of subjects, counted with their weights, and any doubts about their labels.

    `titles` are those of the columns by role, and `named` says that the labels are not numbers.
    Unless there are `subsamples`, a subject must have one weight, and one rating at an occasion.
    """
    summarise = partial(_SubjectSummary.of, titles, occasions, named, subsamples)
    found = blocks.by_subject(factors=False).fold(summarise, add)
    if found.duplicate is not None:
        raise found.duplicate.error(titles["groups"], titles["time"])
    labels = [label for _, label in sorted(found.doubtful, key=itemgetter(0))]
    if_meant = "; if they are different subjects, number them with pandas.factorize"
    notes = label_notes(labels, titles["groups"], "subjects", if_meant)
    if len(labels) >= _MOST_DOUBTFUL:
        further = f" Only the first {_MOST_DOUBTFUL:,} such labels were counted."
        notes = [replace(note, text=note.text + further) for note in notes]
    return found.count, notes


@dataclass(frozen=True)
class _SubjectSummary:
    """What the checks find in blocks of whole subjects.

    `doubtful` holds the labels that may be mistakes, each after the position of its first row.
    """

    count: float
    duplicate: Duplicate | None
    doubtful: list[tuple[int, Any]]

    @classmethod
    def of(
        cls,
        titles: Mapping[str, str],
        occasions: Sequence[Any] | None,
        named: bool,
        subsamples: bool,
        rows: Rows,
    ) -> _SubjectSummary:
        subjects, duplicate = rows.subject, None
        count = float(len(subjects.levels))
        if rows.occasion is not None and occasions is not None and not subsamples:
            duplicate = find_duplicate(subjects, Labels(rows.occasion, occasions))
        if duplicate is not None:
            duplicate = replace(duplicate, row=place_of(duplicate.row, rows.position))
        elif rows.weights is not None and WeightKind.of(titles, subsamples).counts_subjects:
            _require_one_weight_each(subjects, rows.weights, titles)
            count = float(rows.weights[representatives(subjects.codes, len(subjects.levels))].sum())
        return cls(count, duplicate, _doubtful_labels(rows) if named else [])

    def __add__(self, other: _SubjectSummary) -> _SubjectSummary:
        found = [d for d in (self.duplicate, other.duplicate) if d is not None]
        first = min(found, key=lambda duplicate: duplicate.row, default=None)
        duplicate = first and replace(first, total=sum(d.total for d in found))
        doubtful = (self.doubtful + other.doubtful)[:_MOST_DOUBTFUL]
        return _SubjectSummary(self.count + other.count, duplicate, doubtful)


def _doubtful_labels(rows: Rows) -> list[tuple[int, Any]]:
    levels = rows.subject.levels
    doubtful = list(dict.fromkeys([*missing_marks(levels), *near_twins(levels)]))[:_MOST_DOUBTFUL]
    if not doubtful:
        return []
    first_row = dict(zip(levels, np.unique(rows.subject.codes, return_index=True)[1], strict=True))
    return [(place_of(first_row[label], rows.position), label) for label in doubtful]


def varying_row(codes: IntArray, count: int, values: FloatArray) -> int | None:
    """The first row whose value is not that of the other rows with its code, if there is one."""
    usual = values[representatives(codes, count)]
    for rows in column_spans(len(codes)):
        differs = values[rows] != usual[codes[rows]]
        if differs.any():
            return rows.start + int(np.nonzero(differs)[0][0])
    return None


def _require_one_weight_each(
    subjects: Labels, weights: FloatArray, titles: Mapping[str, str]
) -> None:
    row = varying_row(subjects.codes, len(subjects.levels), weights)
    if row is not None:
        own = np.unique(weights[subjects.codes == subjects.codes[row]])
        raise ValueError(
            f"freq_weights ({titles['freq_weights']!r}) varies within subject "
            f"{show(subjects.levels[subjects.codes[row]])} of {titles['groups']!r}: "
            f"{listing(own)}. If the weights count ratings inside a subject, as in a table of "
            "counts for each plot or sire, pass subsamples=True. Otherwise a weight counts "
            "identical subjects, so give all of a subject's rows the same one."
        )


@dataclass(frozen=True)
class Duplicate:
    """A subject who is rated several times at one occasion.

    `row` is the first such row, and `total` counts the surplus rows of all subjects.
    """

    row: int
    subject: Any
    occasion: Any
    repeats: int
    total: int

    def in_words(self, groups: str, time: str) -> str:
        return (
            f"Subject {show(self.subject)} of {groups!r} is rated {self.repeats} times at occasion "
            f"{show(self.occasion)} of {time!r} ({self.total:,} duplicate rows in all)."
        )

    def error(self, groups: str, time: str) -> ValueError:
        return ValueError(
            f"{self.in_words(groups, time)} If these are subsamples, such as the pots or plants of "
            "one plot, pass subsamples=True: as subjects of their own they would count as "
            "replicates, and make the errors too small. If different plots share a number, as "
            "when they are numbered within each variety, give each a label of its own, for "
            f"example with data.groupby(['variety', {groups!r}]).ngroup(). Drop only true "
            "duplicates."
        )


def find_duplicate(subjects: Labels, occasions: Labels) -> Duplicate | None:
    coded = [(labels.codes, len(labels.levels)) for labels in (subjects, occasions)]
    n_rows, size = len(subjects), coded[0][1] * coded[1][1]
    if size <= 8 * n_rows:  # the quick way to see that there is none
        visited = np.zeros(size, dtype=bool)
        for rows in column_spans(n_rows):
            visited[subjects.codes[rows] * len(occasions.levels) + occasions.codes[rows]] = True
        if np.count_nonzero(visited) == n_rows:
            return None
    visit, count = combine(coded, n_rows)
    if count == n_rows:
        return None
    repeats = np.bincount(visit)[visit]
    row = int((repeats > 1).argmax())
    subject, occasion = (labels.levels[labels.codes[row]] for labels in (subjects, occasions))
    return Duplicate(row, subject, occasion, int(repeats[row]), n_rows - count)
