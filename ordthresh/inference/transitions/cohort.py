"""Subjects with covariates at every occasion, so that each can be carried to the last one.

Rows stop at death or dropout, so most subjects lack some. A covariate that is constant within
subjects, or the same for all at each occasion, is known there all the same. Any other keeps the
subject's last recorded value (before the first record, that one). Which kind it is follows from the
fitted rows, since a new subject's one row cannot show it.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import Note, listing, show
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.building.cleaning import required_columns
from ordthresh.data.building.subjects import varying_row
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column
from ordthresh.data.reading.kinds import joined
from ordthresh.data.reading.previous import PREVIOUS, previous_values
from ordthresh.data.schema import Encoded, Schema
from ordthresh.data.transitions.chain import Chain
from ordthresh.data.transitions.paths import Paths, covariate_names
from ordthresh.inference import variables
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.numerics.codes import combine, representatives

_MOST_VISITS = 100_000_000  # subjects by occasions


def chain_of(schema: Schema) -> Chain:
    assert schema.chain is not None
    return schema.chain


@finding("changing covariates")
def _changing(fit: Fit) -> dict[str, Column | None]:
    """The covariates that change within subjects, each with any schedule that all of them share."""
    if (chain := fit.schema.chain) is None or fit.data is None:
        return {}
    design, found = fit.data.design, dict[str, Column | None]()
    assert design.subject is not None and design.occasion is not None
    for name in covariate_names(fit.schema):
        codes = variables.value_codes(column := fit.data.table[name])
        if varying_row(design.subject, design.n_subjects, codes) is not None:
            is_shared = design.n_occasions == chain.n_steps
            is_shared &= varying_row(design.occasion, design.n_occasions, codes) is None
            one_each = representatives(design.occasion, design.n_occasions)
            found[name] = column[one_each] if is_shared else None
    return found


def scheduled(fit: Fit) -> dict[str, Column]:
    """The value at each occasion of the covariates that it fixes, such as a planned gap."""
    return {name: values for name, values in _changing(fit).items() if values is not None}


def notes_of_schedules(
    fit: Fit, new: Paths, fitted: Paths | None, held: Collection[str]
) -> Iterator[Note]:
    """A new subject's start may have a value that no fitted one has, and which is meant to stay."""
    for name, schedule in scheduled(fit).items():
        if name in held:
            continue
        title, usual = fit.schema.title(name), variables.labels_of(schedule)
        text = (
            f"{title!r} follows its schedule ({listing(usual, quote=False)}) wherever these "
            f"subjects have no row. To hold it at one value, pass at={{{title!r}: ...}}."
        )
        is_odd = False
        if fitted is not None and name in new.table:
            is_odd = not _at_starts(new, name) <= {usual[0], *_at_starts(fitted, name)}
        yield Note(text, ValueWarning if is_odd else None)


def _at_starts(paths: Paths, name: str) -> set[Any]:
    return set(columns.as_labels(paths.table[name][~paths.after_start], name).used().levels)


@dataclass(frozen=True)
class History:
    """A covariate over time: `rows` (subjects by occasions) point into `column`, or are -1.

    `carried` marks the entries that are taken from another occasion, although the value changes.
    """

    column: Column
    rows: IntArray
    carried: BoolArray | None = None

    @classmethod
    def of(
        cls, column: Column, known: BoolArray, paths: Paths, n_steps: int, changes: bool
    ) -> History:
        """From the rows of the paths in which the value is `known`."""
        shape, codes = (len(paths.start), n_steps), variables.value_codes(column)
        rows = np.flatnonzero(known & (paths.step >= 0))
        # A start is not fitted, and its row may hold anything, such as a gap of 0 days.
        later = rows[paths.after_start[rows]]
        subject, occasion = paths.subject[later], paths.step[later] - 1

        by_subject = np.full(shape[0], -1)
        by_subject[paths.subject[rows]] = rows
        by_subject[subject] = later
        if not changes and (codes[later] == codes[by_subject[subject]]).all():
            return cls(column, np.broadcast_to(by_subject[:, None], shape))
        by_occasion = np.full(n_steps, -1)
        by_occasion[occasion] = later
        if by_occasion.min() >= 0 and (codes[later] == codes[by_occasion[occasion]]).all():
            return cls(column, np.broadcast_to(by_occasion, shape))

        recorded = np.full((shape[0], n_steps + 1), -1)
        recorded[paths.subject[rows], paths.step[rows]] = rows
        present = recorded >= 0
        nearest = np.maximum.accumulate(np.where(present, np.arange(n_steps + 1), -1), axis=1)
        nearest = np.where(nearest < 0, present.argmax(axis=1)[:, None], nearest)
        return cls(column, np.take_along_axis(recorded, nearest, 1)[:, 1:], ~present[:, 1:])

    @classmethod
    def of_schedule(cls, schedule: Column, n_subjects: int) -> History:
        return cls(schedule, np.broadcast_to(np.arange(len(schedule)), (n_subjects, len(schedule))))

    def filled_from(self, schedule: Column) -> History:
        """With the schedule's value wherever a subject has none of its own."""
        if self.carried is None:
            return self
        rows = np.where(self.carried, len(self.column) + np.arange(len(schedule)), self.rows)
        return History(joined([self.column, schedule]), rows, np.zeros_like(self.carried))

    def kinds(self, subjects: IntArray) -> list[tuple[IntArray, int]]:
        """Codes with their number, which together tell the histories of these subjects apart."""
        codes = variables.value_codes(self.column)
        occasions = self.rows[:, :1] if self.carried is None else self.rows
        return [(codes[rows], int(codes.max()) + 1) for rows in occasions[subjects].T]


@dataclass(frozen=True)
class Cohort:
    """The `members` are the subjects that have a start and a value of every covariate.

    The variables in `held` have one value, for all subjects at all occasions.
    """

    fit: Fit
    paths: Paths
    members: IntArray
    histories: Mapping[str, History]
    held: Mapping[str, Column]

    @classmethod
    def of(cls, fit: Fit, paths: Paths, held: Mapping[str, Column], fitted: bool) -> Cohort:
        """In `fitted` paths, a level of which the model knows nothing counts as missing."""
        schema, n_steps = fit.schema, chain_of(fit.schema).n_steps
        schema.encoder.require_own_rows()
        remedy = "Pass some of the subjects as exog."
        limits.require(
            "Too many visits to follow", len(paths.start) * n_steps, _MOST_VISITS, remedy
        )
        complete, histories = (paths.start >= 0) & (paths.weights > 0), {}
        changing, schedules = {} if fitted else _changing(fit), {} if fitted else scheduled(fit)
        for name in (name for name in covariate_names(schema) if name not in held):
            if (column := paths.table.get(name)) is None:
                histories[name] = History.of_schedule(schedules[name], len(paths.start))
                continue
            known = _usable(fit, name, column, fitted)
            own = History.of(column, known, paths, n_steps, name in changing)
            histories[name] = own.filled_from(schedules[name]) if name in schedules else own
            complete &= histories[name].rows[:, 0] >= 0
        if not complete.any():
            raise ValueError(
                "No subject has both a starting state and a value of each variable of the model. "
                "Fill them in."
            )
        return cls(fit, paths, np.flatnonzero(complete), histories, held)

    def holding(self, values: Mapping[str, Column]) -> Cohort:
        """With other values of some of the variables that are held."""
        return replace(self, held={**self.held, **values})

    def profiles(self) -> tuple[IntArray, int]:
        """Number the members alike who start at the same step and have the same covariates."""
        coded = [(self.paths.first_step[self.members], chain_of(self.fit.schema).n_steps + 1)]
        coded += [k for history in self.histories.values() for k in history.kinds(self.members)]
        return combine(coded, len(self.members))

    def encode(self, subject: IntArray, occasion: IntArray, state: IntArray) -> Encoded:
        """The rows in which each subject goes from a state to an occasion, counted from 0."""
        schema, count = self.fit.schema, len(state)
        table = {name: h.column[h.rows[subject, occasion]] for name, h in self.histories.items()}
        table |= {name: value[np.zeros(count, dtype=np.intp)] for name, value in self.held.items()}
        table[schema.roles["time"]] = chain_of(schema).times[occasion]
        table[PREVIOUS] = as_previous(schema, state)
        return self.fit.encode(table, count)

    def states_without_effect(self) -> BoolArray:
        """The states that can be left, but for which the formulas have no value of `previous`.

        That happens where `previous` is a factor, and no fitted transition starts from the state.
        """
        schema, ends = self.fit.schema, chain_of(self.fit.schema).absorbing
        lacking, one = np.zeros_like(ends), self.members[:1]
        if PREVIOUS not in schema.encoder.variables:
            return lacking
        seen, first = _fitted_origins(self.fit), np.zeros(1, dtype=np.intp)
        self.encode(one, first, np.flatnonzero(seen)[:1])  # any other fault is raised here
        for state in np.flatnonzero(~seen & ~ends):
            try:
                self.encode(one, first, first + state)
            except ValueError:
                lacking[state] = True
        return lacking

    def notes(self, last_step: IntArray | int) -> list[Note]:
        """Who is left out, and which covariates are guessed up to each member's `last_step`."""
        paths, schema, notes = self.paths, self.fit.schema, []
        weights = paths.weights[self.members]
        if left_out := np.delete(paths.weights, self.members).sum():
            text = "Subjects left out for want of a starting state or a covariate"
            notes.append(Note(f"{text}: {left_out:,.10g}."))
        steps = np.arange(1, chain_of(schema).n_steps + 1)
        for name, history in self.histories.items():
            if history.carried is None:
                continue
            followed = steps > paths.first_step[self.members, None]
            followed &= steps <= np.reshape(last_step, (-1, 1))
            if count := weights @ (history.carried[self.members] & followed).sum(axis=1):
                text = (
                    f"{schema.title(name)!r} changes over time, and has no record at {count:,.10g} "
                    "of the subjects' occasions. The last recorded value was carried forward. To "
                    "use others, add rows that have them and no rating."
                )
                notes.append(Note(text, ValueWarning))
        return notes


def as_previous(schema: Schema, state: IntArray) -> FloatArray:
    """States as the column `previous` holds them."""
    return previous_values(np.arange(len(schema.categories)), state, schema.categories)


def no_effect_error(fit: Fit, state: int) -> ValueError:
    score, seen = fit.schema.scores[state], _fitted_origins(fit)
    nearest = min(fit.schema.scores[seen], key=lambda other: abs(other - score))
    return ValueError(
        f"Subjects can reach the state {show(fit.schema.categories[state])}, but no fitted "
        "transition starts from it, so the formulas do not say what follows. If it cannot be left, "
        f"name it in absorbing=. Otherwise enter {PREVIOUS} as a number, or give the state the "
        f"effect of its neighbour with C({PREVIOUS}.replace({score:g}, {nearest:g}))."
    )


def _fitted_origins(fit: Fit) -> BoolArray:
    """The states from which a fitted transition starts; of very many, only the two ends."""
    variable = variables.describe(fit)[PREVIOUS]
    assert variable.bounds is not None
    return np.isin(fit.schema.scores, variable.labels or variable.bounds)


def _usable(fit: Fit, name: str, column: Column, fitted: bool) -> BoolArray:
    """The rows with a value of the variable. A gap is one, if the formulas fill it in."""
    schema, variable = fit.schema, variables.describe(fit)[name]
    missing = columns.missing_in(column)
    missing = np.zeros(len(column), dtype=bool) if missing is None else missing
    usable = ~missing
    if fitted and variable.factor:
        labels = columns.as_labels(column, variable.title)
        usable = np.append(columns.positions(labels, variable.labels), -1)[labels.codes] >= 0
    offset = filter(None, [schema.roles.get("offset")])
    return (
        usable
        if name in required_columns(schema.encoder.expressions.values(), offset)
        else usable | missing
    )
