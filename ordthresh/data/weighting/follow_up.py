"""Which rows of the user's data are visits, for the model of staying.

A subject who left after a baseline that is not fitted has left all the same. So beside the usable
rows, these rated ones count, up to the last occasion that is fitted:

- those outside `subset`, unless it chooses whole subjects, or leaves out a grade;
- those at an occasion that has no usable row, if most subjects who are seen later were seen then.

If `subset` chooses subjects, the others never count. Whoever left before its first visit may then
be of either kind, and is left out with a warning.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note
from ordthresh._typing import BoolArray, IntArray
from ordthresh.data.building.subjects import find_duplicate, in_sequence, subject_labels
from ordthresh.data.reading.columns import Column, Labels, as_labels, as_numbers, missing_in_any
from ordthresh.data.reading.previous import previous_rows
from ordthresh.data.reading.source import Source
from ordthresh.data.request import Request
from ordthresh.data.transitions.paths import response_of

_BOTH_CHOSEN = (
    "subset= chooses both subjects and visits, and so does not say which of those who left before "
    "its first visit belong to it. They are not made up for, and the bias may stay. Choose the "
    "subjects by passing only their rows as the data, and the visits with subset=."
)


@dataclass(frozen=True)
class FollowUp:
    """The visits are these `rows` of the `source`, and the first `n_used` of them are fitted."""

    source: Source
    rows: IntArray
    n_used: int
    subjects: Labels
    occasions: Labels
    ratings: Column
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, request: Request, kept: IntArray | None) -> FollowUp:
        """`kept` are the usable rows of the request's source, if not all are."""
        source = request.source
        used = np.arange(source.n_rows or 0) if kept is None else kept
        own = _visits(request, source, used, np.zeros(source.n_rows or 0, dtype=bool))
        if source.n_rows == source.n_whole:
            return own
        whole = source.without_subset()
        if not all(name in whole for name in _columns_needed(request)):
            return own._doubted("some of its variables were given for the subset alone")
        outside = np.ones(source.n_whole, dtype=bool)
        outside[source.selected] = False
        found = _visits(request, whole, source.selected[used], outside)
        if find_duplicate(found.subjects, found.occasions) is None:
            return own if found.n_used == len(found.rows) and not found.notes else found
        if found.occasions.codes[: found.n_used].min() == 0:  # nothing came before the subset
            return own
        return own._doubted("a subject's label recurs at an occasion in the whole data")

    def _doubted(self, reason: str) -> FollowUp:
        text = (
            f"dropout= cannot use the rows outside subset=, because {reason}. Whoever left before "
            "the subset's first visit is not made up for. Name columns that label each subject "
            "and visit once in all the rows."
        )
        return replace(self, notes=(Note(text, ValueWarning),))

    def take(self, chosen: BoolArray) -> FollowUp:
        parts = self.subjects[chosen].used(), self.occasions[chosen].used(), self.ratings[chosen]
        n_used = int(chosen[: self.n_used].sum())
        return FollowUp(self.source, self.rows[chosen], n_used, *parts, self.notes)

    @property
    def before(self) -> IntArray:
        """For each visit, the position of its subject's last one; -1 at its first."""
        subject = self.subjects.codes
        return previous_rows(subject, self.occasions.codes, np.zeros_like(subject))

    @property
    def returned(self) -> BoolArray:
        """The visits that come after a missed one."""
        subject, occasion, before = self.subjects.codes, self.occasions.codes, self.before
        after_gap = (before >= 0) & (occasion > occasion[before] + 1)
        back_at = np.full(len(self.subjects.levels), len(self.occasions.levels))
        np.minimum.at(back_at, subject[after_gap], occasion[after_gap])
        return occasion >= back_at[subject]


def _columns_needed(request: Request) -> list[str]:
    assert request.dropout is not None
    roles = (request.roles.get(role) for role in ("groups", "time", "freq_weights"))
    return [*filter(None, roles), *request.response.variables, *request.dropout.columns]


def _visits(request: Request, source: Source, used: IntArray, outside: BoolArray) -> FollowUp:
    groups, time = (request.roles[role] for role in ("groups", "time"))
    ratings = response_of(request.response, source).column
    gaps = missing_in_any([source[groups], source[time], ratings])
    others = np.ones(len(outside), dtype=bool) if gaps is None else ~gaps
    others[used] = False
    if (name := request.roles.get("freq_weights")) is not None:
        others &= as_numbers(source[name], source.title(name)) > 0
    rows = np.concatenate([used, np.flatnonzero(others)])
    subjects = subject_labels(source[groups][rows], source.title(groups))
    occasions = in_sequence(source[time][rows], source.title(time))
    every = FollowUp(source, rows, len(used), subjects, occasions, ratings[rows])
    if not others.any():
        return every
    counts, outside = _count_as_visits(every, outside[rows]), outside[rows]
    chosen, unknown = _chosen_subjects(every, outside)
    notes = (Note(_BOTH_CHOSEN, ValueWarning),) if (counts & unknown).any() else ()
    return replace(every.take(counts & chosen), notes=notes)


def _chosen_subjects(every: FollowUp, outside: BoolArray) -> tuple[BoolArray, BoolArray]:
    """The rows of the subjects that the subset keeps, and of those of whom it does not say."""
    subject, occasion = every.subjects.codes, every.occasions.codes
    chosen, is_fitted = (
        np.isin(subject, subject[~outside]),
        np.isin(occasion, occasion[: every.n_used]),
    )
    if not (outside & is_fitted).any() or (outside & is_fitted & chosen).any():
        return np.ones_like(chosen), np.zeros_like(chosen)  # it chooses visits, or single rows
    cuts_the_start = (outside & chosen & (occasion < occasion[: every.n_used].min())).any()
    return chosen, ~chosen & ~np.isin(subject, subject[is_fitted]) & cuts_the_start


def _count_as_visits(every: FollowUp, outside: BoolArray) -> BoolArray:
    subject, occasion = every.subjects.codes, every.occasions.codes
    grade, is_used = as_labels(every.ratings, "").codes, np.arange(len(subject)) < every.n_used
    counts = is_used | (outside & np.isin(grade, grade[is_used]))
    counts &= np.isin(occasion, occasion[is_used])
    for skipped in np.setdiff1d(np.arange(occasion[is_used].max()), occasion[is_used]):
        later = np.unique(subject[is_used & (occasion > skipped)])
        if np.isin(later, subject[occasion == skipped]).mean() >= 0.5:
            counts |= occasion == skipped
    splits_subjects = np.isin(subject[counts & ~is_used], subject[is_used]).any()
    return counts if splits_subjects else is_used
