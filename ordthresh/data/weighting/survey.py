"""A survey's design: its sampling weights, its strata, and the sampling units within them.

These are called *survey strata* throughout, since a plain stratum is a set of thresholds. The
units are the primary sampling units of `groups`, or else the rows. They are counted in the whole
of the user's data: one whose rows are outside `subset`, incomplete or of weight zero was drawn all
the same, and enters the variance with a score of zero.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ordthresh._messages import Note, listing
from ordthresh._typing import IntArray
from ordthresh.data.dataset import Dataset
from ordthresh.data.reading.columns import Labels, as_labels, as_numbers, missing_in
from ordthresh.data.request import Request
from ordthresh.data.weighting.weights import Survey, SurveyTally, WeightKind, relative
from ordthresh.numerics.codes import combine, renumber, representatives

_IF_MISSING = {
    "sampling_weights": "Give those rows their weights, or the weight 0 to leave them out.",
    "strata": "Give each row its stratum.",
    "groups": "Give each row its sampling unit.",
}


def require_whole_design(request: Request) -> None:
    """Dropping a row that lacks a part of the design would change the survey, so it is an error."""
    source, roles = request.source, request.roles
    for role, name in ((role, roles[role]) for role in _IF_MISSING if role in roles):
        column, title = source[name], source.title(name)
        column = as_numbers(column, title) if role == "sampling_weights" else column
        if (missing := missing_in(column)) is not None:
            first = missing.argmax() if source.index is None else source.index[missing.argmax()]
            raise ValueError(
                f"{role} ({title!r}) is missing in {missing.sum():,} rows, first in row {first}, "
                f"and a survey's design must be complete. {_IF_MISSING[role]}"
            )
    if "sampling_weights" not in roles:
        return
    title = source.title(roles["sampling_weights"])
    weights = as_numbers(source[roles["sampling_weights"]], title)
    if (weights < 0).any():
        raise ValueError(
            f"sampling_weights ({title!r}) has negative values "
            f"({listing(np.unique(weights[weights < 0]))}). A weight is the inverse of a chance of "
            "being sampled: correct them, or give them the weight 0 if they mark rows to leave out."
        )
    if not weights.any():
        raise ValueError(f"No rows are left: all of sampling_weights ({title!r}) are zero.")


def with_survey(dataset: Dataset, request: Request) -> Dataset:
    """The dataset with its ratings weighted, and with the sampling units as its subjects."""
    ratings, roles, source = dataset.ratings, request.roles, request.source
    assert ratings is not None
    strata, groups = (_whole_column(request, role) for role in ("strata", "groups"))
    strata = strata or Labels(np.zeros(source.n_whole, dtype=np.intp), [None])
    unit_of_row, first_row = _units(strata, groups)
    drawn = np.bincount(strata.codes[first_row], minlength=len(strata.levels))

    rows = source.selected if ratings.kept is None else source.selected[ratings.kept]
    unit, n_units = renumber(unit_of_row[rows], len(first_row))
    # Without groups each rating is its own unit, in the order of the design.
    one_row_each = rows if groups is None else rows[representatives(unit, n_units)]
    occupied, stratum = np.unique(strata.codes[one_row_each], return_inverse=True)
    _require_two_units(request, [strata.levels[code] for code in occupied[drawn[occupied] < 2]])
    survey = Survey(stratum, drawn[occupied])

    name = roles.get("sampling_weights")
    weights = np.ones(len(rows)) if name is None else relative(np.asarray(ratings.table[name]))
    design = replace(ratings.design, weights=weights, weight_kind=WeightKind.SAMPLING)
    labels, notes = None, list(ratings.schema.notes)
    if groups is not None:
        design = replace(design, subject=unit, n_subjects=n_units)
        labels = _unit_labels(strata[one_row_each], groups[one_row_each])
        notes += _notes_of_numbering(request, len(labels) > len(set(groups.codes[one_row_each])))
    schema = replace(ratings.schema, notes=notes)
    ratings = replace(ratings, design=design, schema=schema, subjects=labels, survey=survey)
    extent = float(weights.min()), float(weights.max())
    counted = SurveyTally(len(occupied), int(survey.n_drawn.sum()), *extent)
    tally = replace(dataset.tally, subjects=design.total_subjects, survey=counted)
    return replace(dataset.holding(ratings), tally=tally, counts=design.counts)


def _whole_column(request: Request, role: str) -> Labels | None:
    """The column of a role in all the user's rows, also those outside the subset."""
    if (name := request.roles.get(role)) is None:
        return None
    if (column := request.source.whole(name)) is None:
        raise ValueError(
            f"With subset=, a survey needs {role}= for each of the {request.source.n_whole:,} rows "
            "of the data, since the units outside the subset count in the variance. Pass the name "
            "of the column."
        )
    return as_labels(column, request.source.title(name))


def _units(strata: Labels, groups: Labels | None) -> tuple[IntArray, IntArray]:
    """Each row's unit, and a row of each unit. Rows that lack either label are not in the survey.

    Units may be numbered within strata, so a unit is a combination of the two labels.
    """
    own = np.arange(len(strata)) if groups is None else groups.codes
    known = np.flatnonzero((strata.codes >= 0) & (own >= 0))
    coded = [(strata.codes[known], len(strata.levels)), (own[known], int(own.max()) + 1)]
    codes, count = combine(coded, len(known))
    unit = np.full(len(strata), -1)
    unit[known] = codes
    return unit, known[representatives(codes, count)]


def _require_two_units(request: Request, lonely: list[Any]) -> None:
    """`lonely` are the survey strata from which a single unit was drawn."""
    if not lonely:
        return
    if "strata" not in request.roles:
        raise ValueError(
            "The survey has only one sampling unit, and a variance needs two. Check that groups= "
            "names the primary sampling unit."
        )
    raise ValueError(
        f"Stratum {listing(lonely)} of {request.source.title(request.roles['strata'])!r} has only "
        "one sampling unit, and a variance needs two. Merge it with a similar stratum, keeping "
        "the labels of their units distinct. If the other units were filtered out of the data, "
        "pass all the rows and select with subset=."
    )


def _unit_labels(strata: Labels, groups: Labels) -> list[Any]:
    """The units' own labels or, where those recur, pairs of the stratum's and their own."""
    own = [groups.levels[code] for code in groups.codes]
    if len(set(own)) == len(own):
        return own
    return [(strata.levels[code], label) for code, label in zip(strata.codes, own, strict=True)]


def _notes_of_numbering(request: Request, labels_recur: bool) -> list[Note]:
    if not labels_recur:
        return []
    groups, strata = (request.source.title(request.roles[role]) for role in ("groups", "strata"))
    return [Note(f"The sampling units of {groups!r} are taken as numbered within {strata!r}.")]
