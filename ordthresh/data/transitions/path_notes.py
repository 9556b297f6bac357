"""What the summary of a transition model says of its data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, show
from ordthresh._typing import FloatArray
from ordthresh.data.reading.previous import PREVIOUS
from ordthresh.data.schema import Schema
from ordthresh.data.transitions.observed_paths import OWN_TIMES, ObservedPaths

_MANY_MISSED = 0.25  # of the ratings; so many suggest that subjects have visits of their own
_ENOUGH_TO_LEAVE = 5  # subjects in a state, of whom one should be seen to leave it
_UNEQUAL = 1.4  # the longest gap over the shortest; a weekly visit may slip by a day
_NO_COINCIDENCE = 1e-3


def path_notes(found: ObservedPaths, schema: Schema) -> list[Note]:
    sources = (_left_out, _unused_previous, _never_left, _baseline_repeated, _occasions)
    return [*found.notes, *(note for source in sources for note in source(found, schema))]


def unequal_gaps(schema: Schema) -> str:
    """The gaps between the occasions in words, if they are known and far from equal."""
    assert schema.chain is not None
    try:
        times = replace(schema, occasions=schema.chain.all_occasions).times
    except ValueError:  # dates whose order is certain, but not their distance
        return ""
    gaps: FloatArray = np.abs(np.diff(times.values))
    if not len(gaps) or gaps.max() <= _UNEQUAL * gaps.min():
        return ""
    return f"The occasions are from {gaps.min():g} to {gaps.max():g} {times.unit} apart"


def _left_out(found: ObservedPaths, schema: Schema) -> Iterator[Note]:
    if absorbed := found.count(found.absorbed):
        yield Note(f"Rows after an absorbing state were left out: {absorbed:,.10g}.")
    if not (missed := found.count(found.after_missed_visit)):
        return
    text = (
        f"Ratings that follow a missed visit were left out, since the state before them is "
        f"unknown: {missed:,.10g}."
    )
    if ends := found.count(found.after_missed_visit & found.chain.absorbing[found.paths.y]):
        text += f" An absorbing state is among them {ends:,.10g} times."
    if missed < _MANY_MISSED * (missed + found.count(found.previous >= 0)):
        yield Note(text)
    else:
        yield Note(f"{text} {OWN_TIMES}", ValueWarning)


def _unused_previous(found: ObservedPaths, schema: Schema) -> Iterator[Note]:
    if PREVIOUS not in schema.encoder.variables and np.count_nonzero(~found.chain.absorbing) > 1:
        yield Note(
            f"No formula has {PREVIOUS!r}, so a subject's ratings are taken as independent. Add "
            f"{PREVIOUS} or C({PREVIOUS}) to let each depend on the one before.",
            ValueWarning,
        )


def _never_left(found: ObservedPaths, schema: Schema) -> Iterator[Note]:
    """The likely sign of a forgotten absorbing=, without which the model revives the dead."""
    paths, previous = found.paths, found.previous
    left = np.unique(previous[(previous >= 0) & (previous != paths.y)])
    could_leave = (paths.y >= 0) & (paths.step < found.chain.n_steps)
    for state in np.setdiff1d(np.flatnonzero(~found.chain.absorbing), left):
        subjects = np.unique(paths.subject[could_leave & (paths.y == state)])
        if (count := paths.weights[subjects].sum()) >= _ENOUGH_TO_LEAVE:
            yield Note(
                f"None of the {count:,.10g} subjects in state {show(found.categories[state])} is "
                "seen to leave it. If it cannot be left, name it in absorbing=.",
                ValueWarning,
            )


def _baseline_repeated(found: ObservedPaths, schema: Schema) -> Iterator[Note]:
    """A first row that only repeats the baseline would be fitted as a step without change."""
    chain, paths, previous = found.chain, found.paths, found.previous
    first, later = (previous >= 0) & (paths.step == 1), (previous >= 0) & (paths.step > 1)
    stays = previous == paths.y
    if chain.baseline is None or not later.any() or not stays[first].all():
        return
    if stays[later].mean() ** np.count_nonzero(first) < _NO_COINCIDENCE:
        yield Note(
            f"Every rating at the first occasion, {show(chain.occasions[0])}, equals the baseline. "
            "If those rows are the baseline itself, drop them or leave baseline= out.",
            ValueWarning,
        )


def _occasions(found: ObservedPaths, schema: Schema) -> Iterator[Note]:
    time, chain = schema.roles["time"], found.chain
    yield from chain.doubts_about_order(schema.title(time))
    if (
        not schema.by_time
        and time not in schema.encoder.variables
        and (gaps := unequal_gaps(schema))
    ):
        yield Note(
            f"{gaps}. Each step has the same probabilities, unless a formula has the time or the "
            "length of the gap."
        )
