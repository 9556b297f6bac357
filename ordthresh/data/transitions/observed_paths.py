"""From a request to the observed paths, and to the rows of them that are transitions.

A rating is fitted if its subject's state at the occasion before is known and not absorbing. That
leaves out the starts, the rows after an absorbing state, and the first rating after a missed
visit. The last is several steps from the state before it, and the model describes one step.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ordthresh._messages import Note, blamed_on, show
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.building import cleaning
from ordthresh.data.building.codebook import read_response
from ordthresh.data.building.pipeline import CompleteRows
from ordthresh.data.building.subjects import in_sequence, subject_labels
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.data.reading.level_order import doubts_about_occasions
from ordthresh.data.reading.previous import PREVIOUS, category_scores, previous_values
from ordthresh.data.reading.source import Source
from ordthresh.data.request import Request
from ordthresh.data.transitions import paths as path_data
from ordthresh.data.transitions.chain import Chain, read_states
from ordthresh.data.transitions.paths import Paths, coded
from ordthresh.numerics.codes import representatives

OWN_TIMES = (
    "If subjects are seen at times of their own, number their visits for time=; or, if a death is "
    "recorded when it happens, put them all on one grid of times."
)


@dataclass(frozen=True)
class ObservedPaths:
    """The paths in the user's data, with each row's `previous` state (-1 if unknown)."""

    chain: Chain
    paths: Paths
    categories: Sequence[Any]
    previous: IntArray
    absorbed: BoolArray  # the rows after an absorbing state
    weights: FloatArray  # by row
    notes: list[Note]  # any doubts about the response

    @property
    def after_missed_visit(self) -> BoolArray:
        return (self.paths.y >= 0) & self.paths.after_start & (self.previous < 0)

    def count(self, rows: BoolArray) -> float:
        return float(self.weights[rows].sum())


def source_with_previous(data: Any, subset: Any) -> tuple[Source, Column | None]:
    """The data with a place for `previous`, so that formulas can name it; and any of their own."""
    source = Source(data, subset)
    if not source.n_rows:
        raise cleaning.no_rows_error()
    own = source[PREVIOUS] if PREVIOUS in source.names else None
    source.derive(PREVIOUS, np.zeros(source.n_rows))
    return source, own


def read_paths(request: Request, baseline: Any, absorbing: Any) -> ObservedPaths:
    source, roles = request.source, request.roles
    assert source.index is not None
    groups, time = source.title(roles["groups"]), source.title(roles["time"])
    weights = np.ones(len(source.index))
    if "freq_weights" in roles:
        weights = _weights(source, roles["freq_weights"])
    subjects = coded(source[roles["groups"]], weights != 0, lambda c: subject_labels(c, groups))
    occasions = coded(source[roles["time"]], subjects.codes >= 0, lambda c: in_sequence(c, time))
    states, notes = _read_ratings(request, occasions.codes >= 0)
    path_data.require_one_row_each(subjects, occasions, states.codes >= 0, groups, time)

    categories, column = states.levels, source.option("baseline", baseline)
    ends = read_states(() if absorbing is None else absorbing, categories, "absorbing")
    starts = np.full(len(subjects.levels), -1)
    if column is not None:
        starts = _baselines(request, subjects, column, categories)
    with blamed_on(doubts_about_occasions(occasions, time)):
        absorbed = _after_absorption(subjects, occasions, states, starts, ends, time)
    y = np.where(absorbed, -1, states.codes)

    # An occasion counts only if some subject is rated at it, so empty rows change nothing.
    in_use = np.bincount(occasions.codes[y >= 0], minlength=len(occasions.levels)) > 0
    steps = np.where(in_use, np.cumsum(in_use) - (column is None), -1)
    later = np.flatnonzero(steps > 0)
    placed = np.flatnonzero(occasions.codes >= 0)
    one_row_each = placed[representatives(occasions.codes[placed], len(in_use))]
    chain = Chain(
        request.response,
        column,
        origin=occasions.levels[int(in_use.argmax())] if column is None else None,
        occasions=[occasions.levels[code] for code in later.tolist()],
        times=source[roles["time"]][one_row_each[later]],
        absorbing=ends,
    )
    step = np.append(steps, -1)[occasions.codes]
    paths = Paths.of(subjects, step, y, starts, _covariates(request), source.index)
    if "freq_weights" in roles:
        what, known = f"freq_weights ({source.title(roles['freq_weights'])!r})", ~np.isnan(weights)
        frequencies = path_data.one_for_each_subject(subjects, weights, known, 0.0, what)
        paths, weights = replace(paths, frequencies=frequencies), np.where(known, weights, 1.0)
    return ObservedPaths(chain, paths, categories, paths.state_before(), absorbed, weights, notes)


def transition_rows(request: Request, found: ObservedPaths, own: Column | None) -> CompleteRows:
    """The rows to fit, with `previous` filled in. `own` is the user's column of that name."""
    previous, categories, paths = found.previous, found.categories, found.paths
    time = request.source.title(request.roles["time"])
    if (previous < 0).all():
        raise ValueError(
            f"No subject is rated at two successive occasions of {time!r} before any absorbing "
            "state, so there is no transition to fit. Check groups= and absorbing=. " + OWN_TIMES
        )
    if own is not None:
        with blamed_on(found.chain.doubts_about_order(time)):
            _require_agreement(own, found)
    codes = np.arange(len(categories))
    request.source.derive(PREVIOUS, previous_values(codes, previous, categories))
    # A state that is seen only at the start keeps its place among the categories.
    request.options = replace(request.options, categories=categories)

    # The rows that lack a value stay for now, to be reported as missing values are.
    no_transition = (paths.y >= 0) & (previous < 0)
    cleaned = cleaning.complete_rows(request, no_transition | found.absorbed | (found.weights == 0))
    cleaned.n_dropped += found.count(found.absorbed | found.after_missed_visit)
    if PREVIOUS in cleaned.table:  # without NaN it can be whole, and name levels such as 2
        kept = previous if cleaned.kept is None else previous[cleaned.kept]
        cleaned.table[PREVIOUS] = previous_values(codes, np.maximum(kept, 0), categories)
    return CompleteRows(request, cleaned)


def _weights(source: Source, name: str) -> FloatArray:
    weights = columns.as_numbers(source[name], title := source.title(name))
    cleaning.require_finite(weights, title)
    cleaning.require_counts(weights, title)
    if not weights.any():
        raise cleaning.zero_weights_error(title)
    return weights


def _read_ratings(request: Request, placed: BoolArray) -> tuple[Labels, list[Note]]:
    value, notes = path_data.response_of(request.response, request.source), []
    given = value.levels if request.options.categories is None else request.options.categories

    def read(column: Column) -> Labels:
        states, doubts = read_response(column, request.response_title, given)
        notes.extend(doubts)
        return states

    states = coded(value.column, placed, read)
    if not states.levels:
        raise ValueError(
            f"No row has a subject, an occasion and a rating of {request.response_title!r}. Check "
            "how those columns were read."
        )
    return states, notes


def _baselines(request: Request, subjects: Labels, name: str, categories: Any) -> IntArray:
    title = request.source.title(name)
    if name == PREVIOUS:
        raise ValueError(
            f"baseline cannot be named {PREVIOUS!r}, which the model makes. Rename it."
        )
    starts = path_data.baseline_states(subjects, request.source[name], categories, title)
    if request.options.missing != "drop" and (starts < 0).any():
        raise ValueError(
            f"Subject {show(subjects.levels[int(starts.argmin())])} has no value of baseline "
            f"({title!r}). Fill it in, or pass missing='drop' to start it at its first visit."
        )
    return starts


def _after_absorption(
    subjects: Labels,
    occasions: Labels,
    states: Labels,
    starts: IntArray,
    ends: BoolArray,
    time: str,
) -> BoolArray:
    """The rows after a subject's first absorbing state. Any rating there must be that state."""
    subject, occasion, y = subjects.codes, occasions.codes, states.codes
    is_end = np.append(ends, False)  # a missing state is none
    reached = np.where(is_end[starts], -1, len(occasions.levels))
    rows = np.flatnonzero(is_end[y])
    np.minimum.at(reached, subject[rows], occasion[rows])
    final, rows = starts.copy(), rows[occasion[rows] == reached[subject[rows]]]
    final[subject[rows]] = y[rows]
    after = (occasion >= 0) & (occasion > reached[subject])
    if len(leaving := np.flatnonzero(after & (y >= 0) & (y != final[subject]))):
        row = leaving[occasion[leaving].argmin()]
        who, others = subject[row], len(np.unique(subject[leaving])) - 1
        raise ValueError(
            f"Subject {show(subjects.levels[who])} leaves the absorbing state "
            f"{show(states.levels[final[who]])}: it is rated {show(states.levels[y[row]])} at "
            f"occasion {show(occasions.levels[occasion[row]])} of {time!r}"
            f"{f' ({others:,} more subjects leave one)' if others else ''}. Correct the data, or "
            "take that state out of absorbing=."
        )
    return after


def _covariates(request: Request) -> dict[str, Column]:
    """The covariates and the offset in all the rows, safe from later edits of the user's frame."""
    source, table = request.source, {}
    for name in request.covariates:
        column = source[name]
        table[name] = column if isinstance(column, Labels) else column.copy()
    if (offset := request.roles.get("offset")) is not None:
        table[offset] = columns.as_numbers(source[offset], source.title(offset)).copy()
    return {n: column for n, column in table.items() if n not in (PREVIOUS, request.roles["time"])}


def _require_agreement(own: Column, found: ObservedPaths) -> None:
    """A column that the user lagged may stay, if it says what the model finds itself."""
    labels = coded(own, found.previous >= 0, lambda part: columns.as_labels(part, PREVIOUS))
    rows = labels.codes >= 0
    for spelling in (found.categories, category_scores(found.categories).tolist()):
        if (columns.positions(labels, spelling)[labels.codes[rows]] == found.previous[rows]).all():
            return
    raise ValueError(
        f"The data have a column {PREVIOUS!r} that is not the rating at the visit before. A "
        "TransitionModel uses that name for its own: rename the column."
    )
