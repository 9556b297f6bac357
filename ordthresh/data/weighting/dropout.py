"""Who stays in a study: the visits that count, and the data of the model of staying.

`follow_up` says which rows are visits. A subject is followed from its first visit until it
misses one. It has then left, and any later ratings are left out, because the model of staying
gives no chance of coming back.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, blamed_on, show
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.building.cleaning import Cleaned
from ordthresh.data.building.subjects import find_duplicate
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import (
    Labels,
    as_labels,
    as_numbers,
    as_pandas,
    is_number,
    positions,
    recode,
)
from ordthresh.data.reading.lags import is_function_of, lagged_column
from ordthresh.data.reading.level_order import doubts_about_occasions
from ordthresh.data.reading.previous import PREVIOUS, previous_values
from ordthresh.data.reading.source import Source
from ordthresh.data.request import ModelOptions, Request
from ordthresh.data.weighting.follow_up import FollowUp
from ordthresh.data.weighting.visits import Visits
from ordthresh.numerics.codes import representatives

STAYED = 1  # the upper of the two categories of the model of staying
_CATEGORIES = ["left", "stayed"]
_MANY_LEFT_OUT = 0.1  # the share of the ratings from which their loss is worth a warning


def leave_out_returns(cleaned: Cleaned, request: Request) -> None:
    """Drop the ratings that follow a missed visit, and note them and any late starts."""
    found = FollowUp.of(request, cleaned.kept)
    subjects, occasions = found.subjects, found.occasions
    groups, time = (request.source.title(request.roles[role]) for role in ("groups", "time"))
    doubts = doubts_about_occasions(occasions, time)
    if (duplicate := find_duplicate(subjects, occasions)) is not None:
        raise ValueError(
            f"{duplicate.in_words(groups, time)} dropout= needs one rating at each visit. Drop the "
            "duplicates, or give each subject a label of its own."
        )
    before, returned = found.before, found.returned
    with blamed_on(doubts):
        _require_common_visits(occasions[(before >= 0) & ~returned], time)
    cleaned.notes += [*found.notes, *doubts, *_notes_of_lags(found, request)]
    if others := np.count_nonzero(~returned[found.n_used :]):
        text = f"The model of staying also uses {others:,} visits whose ratings are not fitted."
        cleaned.notes.append(Note(text))
    if late := np.count_nonzero((before < 0) & (occasions.codes > 0)):
        text = (
            f"{late:,} subjects were first rated after {time} {show(occasions.levels[0])}. "
            "They start there with weight 1, which takes a late start as unrelated to the ratings."
        )
        cleaned.notes.append(Note(text))
    if (returned := returned[: found.n_used]).any():
        count = len(np.unique(subjects.codes[: found.n_used][returned]))
        text = (
            f"{count:,} subjects missed a visit and returned. They count as having left at that "
            f"visit, and their {returned.sum():,} later ratings were left out. "
            "MixedThresholdModel would use them."
        )
        cleaned.notes.append(Note(text, ValueWarning if returned.mean() > _MANY_LEFT_OUT else None))
        cleaned.drop(returned)


def _notes_of_lags(found: FollowUp, request: Request) -> Iterator[Note]:
    """Every column is read at the last visit, so one that was lagged already is a visit too old."""
    assert request.dropout is not None
    if PREVIOUS in request.source and PREVIOUS in request.dropout.text:
        yield Note(f"In dropout=, {PREVIOUS} is the last rating, and not the column of that name.")
    source, before = found.source, found.before
    later = np.flatnonzero(before >= 0)
    for name in request.dropout.columns:
        column = source[name][found.rows]
        is_stale = not is_function_of(column[before[later]], found.ratings[before[later]])
        if is_stale and is_function_of(column[later], found.ratings[before[later]]):
            what, remedy = "the rating", f"Write {PREVIOUS}, the last rating, in its place"
        elif other := lagged_column(source, name, found.rows[later], found.rows[before[later]]):
            what, remedy = repr(other), f"Write {other} in its place, as {PREVIOUS} for the rating"
        else:
            continue
        yield Note(
            f"{source.title(name)!r} is a lag of {what}, and dropout= lags every column itself. So "
            f"it is two visits old, and the weights may leave the bias. {remedy}.",
            ValueWarning,
        )


def _require_common_visits(stays: Labels, time: str) -> None:
    """`stays` has the occasion of each rating that directly follows another."""
    reached = np.bincount(stays.codes, minlength=len(stays.levels))[1:] > 0
    if not reached.all():
        last, missed = (show(stays.levels[int(reached.argmin()) + step]) for step in (0, 1))
        raise ValueError(
            f"No subject who was followed to {time} {last} is rated at {missed}, so nobody can "
            "stand in for those who left. dropout= needs a schedule of visits that all subjects "
            "share: pass the number of the visit as time=, or use MixedThresholdModel."
        )


def with_visits(ratings: Ratings, request: Request) -> tuple[Ratings, Request | None]:
    """The ratings with their `visits`, and the request for the model of staying if anybody left.

    Subjects who have visits and no rating are numbered after the others. They bear on the weights,
    and so are among the units of the sandwich and of the bootstrap.
    """
    found, design = FollowUp.of(request, ratings.kept), ratings.design
    found = found.take(~found.returned)
    assert design.subject is not None and ratings.subjects is not None
    codes, labels = found.subjects.codes, found.subjects.levels
    number = np.full(len(labels), -1)
    number[codes[: found.n_used]] = design.subject
    unrated = np.flatnonzero(number < 0)
    number[unrated] = design.n_subjects + np.arange(len(unrated))
    visits = Visits(number[codes], found.occasions.codes, found.n_used)
    if visits.is_followed[visits.at_risk].all():
        return ratings, None
    copies = np.ones(len(labels))
    if (name := request.roles.get("freq_weights")) is not None:
        copies[visits.subject] = as_numbers(found.source[name], name)[found.rows]
        copies[design.subject] = design.weights
    ratings = replace(
        ratings,
        design=replace(design, n_subjects=len(labels), subject_copies=copies),
        subjects=[*ratings.subjects, *(labels[code] for code in unrated.tolist())],
        visits=visits,
    )
    return ratings, _staying_request(request, ratings, found, visits)


def _staying_request(
    request: Request, ratings: Ratings, found: FollowUp, visits: Visits
) -> Request:
    """The logistic model of being seen at the next visit.

    With two categories, thresholds by occasion are minus an intercept for each visit. Its time is
    the visit that may be missed. Every other column is read at the last visit, as `previous` is.
    """
    source, formula, last = found.source, request.dropout, visits.at_risk
    assert formula is not None
    time, n_occasions = source.title(request.roles["time"]), len(found.occasions.levels)
    at_next_visit = representatives(visits.occasion, n_occasions)[visits.occasion[last] + 1]
    read = {name: _rows(source, name, found.rows[last]) for name in formula.columns}
    frame = pd.DataFrame({name: values for name, values in read.items() if values.ndim == 1})
    frame[time] = _rows(source, request.roles["time"], found.rows[at_next_visit])
    frame[PREVIOUS] = _as_previous(ratings, found)[last]
    response, stayed = "status", visits.is_followed[last]
    while response in frame:
        response += "_"
    frame[response] = pd.Categorical.from_codes(stayed.astype(int), _CATEGORIES, ordered=True)
    rows = found.rows[last]
    frame.index = pd.Index(rows) if source.index is None else source.index[rows]
    copies = ratings.design.subject_weights[visits.subject[last]]
    options = ModelOptions(time=time, freq_weights=None if (copies == 1).all() else copies)
    matrices = {name: values for name, values in read.items() if values.ndim > 1}
    outside = ChainMap(matrices, formula.outside)  # type: ignore[arg-type]
    return Request.from_formula(f"{response} ~ {formula.text}", frame, options, outside)


def _as_previous(ratings: Ratings, found: FollowUp) -> FloatArray:
    """Each visit's rating as a number. A baseline may have a number that no fitted rating has."""
    schema, others = ratings.schema, as_labels(found.ratings[found.n_used :], "")
    categories = list(schema.categories)
    if all(map(is_number, categories)):
        new = positions(others, categories)[others.codes] < 0
        categories += as_labels(as_numbers(others[new], schema.response), "").levels
    remedy = "dropout= reads the ratings outside the subset too: list the value in categories=."
    y = np.append(
        ratings.design.y, recode(others, categories, schema.response, "the grades", remedy)
    )
    return previous_values(y, np.arange(len(y)), categories)


def _rows(source: Source, name: str, rows: IntArray) -> Any:
    """A column with the user's dtype, or a matrix of the caller's."""
    if getattr(source[name], "ndim", 1) > 1:
        return source[name][rows]
    given = source.series(name)
    series = as_pandas(source[name]) if given is None else pd.Series(given)
    return series.iloc[rows].reset_index(drop=True)
