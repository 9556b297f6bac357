"""Who stays in a study: the visits that count, and the data of the model of staying.

A visit is a row that the model can use. A subject is followed from its first visit until it
misses one. It has then left, and any later ratings are left out, because the model of staying
gives no chance of coming back.
"""

from __future__ import annotations

from collections import ChainMap
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, show
from ordthresh._typing import BoolArray, IntArray
from ordthresh.data.building.cleaning import Cleaned
from ordthresh.data.building.subjects import find_duplicate, in_sequence, subject_labels
from ordthresh.data.design import Design
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import Labels, as_pandas
from ordthresh.data.reading.level_order import doubts_about_occasions
from ordthresh.data.reading.previous import PREVIOUS, previous_rows, previous_values
from ordthresh.data.reading.source import Source
from ordthresh.data.request import ModelOptions, Request
from ordthresh.numerics.codes import representatives

STAYED = 1  # the upper of the two categories of the model of staying
_CATEGORIES = ["left", "stayed"]
_MANY_LEFT_OUT = 0.1  # the share of the ratings from which their loss is worth a warning


def leave_out_returns(cleaned: Cleaned, request: Request) -> None:
    """Drop the ratings that follow a missed visit, and note them and any late starts."""
    groups, time = (request.roles[role] for role in ("groups", "time"))
    titles = request.source.title(groups), request.source.title(time)
    subjects = subject_labels(cleaned.table[groups], titles[0])
    occasions = in_sequence(cleaned.table[time], titles[1])
    cleaned.notes += doubts_about_occasions(occasions, titles[1])
    if (duplicate := find_duplicate(subjects, occasions)) is not None:
        raise ValueError(
            f"{duplicate.in_words(*titles)} dropout= needs one rating at each visit. Drop the "
            "duplicates, or give each subject a label of its own."
        )
    subject, occasion = subjects.codes, occasions.codes
    assert request.dropout is not None
    if PREVIOUS in request.source and PREVIOUS in request.dropout.text:
        text = f"In dropout=, {PREVIOUS} is the last rating, and not the column of that name."
        cleaned.notes.append(Note(text))
    before = previous_rows(subject, occasion, np.zeros_like(subject))
    after_gap = (before >= 0) & (occasion > occasion[before] + 1)
    back_at = np.full(len(subjects.levels), len(occasions.levels))
    np.minimum.at(back_at, subject[after_gap], occasion[after_gap])
    returned = occasion >= back_at[subject]
    _require_common_visits(occasions[(before >= 0) & ~returned], titles[1])
    if late := np.count_nonzero((before < 0) & (occasion > 0)):
        text = (
            f"{late:,} subjects were first rated after {titles[1]} {show(occasions.levels[0])}. "
            "They start there with weight 1, which takes a late start as unrelated to the ratings."
        )
        cleaned.notes.append(Note(text))
    if returned.any():
        text = (
            f"{len(np.unique(subject[returned])):,} subjects missed a visit and returned. They "
            f"count as having left at that visit, and their {returned.sum():,} later ratings were "
            "left out. MixedThresholdModel would use them."
        )
        cleaned.notes.append(Note(text, ValueWarning if returned.mean() > _MANY_LEFT_OUT else None))
        cleaned.drop(returned)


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


def at_risk(design: Design) -> IntArray:
    """The ratings after which a subject could leave. Each is a row of the model of staying."""
    assert design.occasion is not None
    return np.flatnonzero(design.occasion < design.n_occasions - 1)


def earlier_rows(design: Design) -> IntArray:
    """For each rating, the position of its subject's last one; -1 at its first visit."""
    assert design.subject is not None and design.occasion is not None
    return previous_rows(design.subject, design.occasion, design.y)


def is_followed(design: Design) -> BoolArray:
    """Which ratings are followed by another of their subject."""
    followed, earlier = np.zeros(len(design), dtype=bool), earlier_rows(design)
    followed[earlier[earlier >= 0]] = True
    return followed


def staying_request(request: Request, ratings: Ratings) -> Request | None:
    """The logistic model of being seen at the next visit; None if nobody leaves.

    With two categories, thresholds by occasion are minus an intercept for each visit. Its time is
    the visit that may be missed. Every other column is read at the last visit, as `previous` is.
    """
    design, schema, formula = ratings.design, ratings.schema, request.dropout
    assert formula is not None and design.occasion is not None
    last, time = at_risk(design), schema.title(request.roles["time"])
    if (stayed := is_followed(design)[last]).all():
        return None
    positions = np.arange(len(design)) if ratings.kept is None else ratings.kept
    at_next_visit = representatives(design.occasion, design.n_occasions)[design.occasion[last] + 1]
    read = {name: _rows(request.source, name, positions[last]) for name in formula.columns}
    frame = pd.DataFrame({name: values for name, values in read.items() if values.ndim == 1})
    frame[time] = _rows(request.source, request.roles["time"], positions[at_next_visit])
    frame[PREVIOUS] = previous_values(design.y, last, schema.categories)
    response = "status"
    while response in frame:
        response += "_"
    frame[response] = pd.Categorical.from_codes(stayed.astype(int), _CATEGORIES, ordered=True)
    frame.index = pd.Index(positions[last]) if ratings.index is None else ratings.index[last]
    frequencies = None if design.weights is None else design.weights[last]
    options = ModelOptions(time=time, freq_weights=frequencies)
    matrices = {name: values for name, values in read.items() if values.ndim > 1}
    outside = ChainMap(matrices, formula.outside)  # type: ignore[arg-type]
    return Request.from_formula(f"{response} ~ {formula.text}", frame, options, outside)


def _rows(source: Source, name: str, positions: IntArray) -> Any:
    """A column with the user's dtype, or a matrix of the caller's."""
    if getattr(source[name], "ndim", 1) > 1:
        return source[name][positions]
    given = source.series(name)
    series = as_pandas(source[name]) if given is None else pd.Series(given)
    return series.iloc[positions].reset_index(drop=True)
