"""The response: its categories, lowest first, and each rating's place among them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import Note, listing, show
from ordthresh.data.reading.columns import (
    Column,
    Labels,
    as_labels,
    as_numbers,
    is_number,
    parse_number,
    recode,
    text,
    without_rounding,
)
from ordthresh.data.reading.other_frames import to_pandas
from ordthresh.data.reading.suspicions import label_notes, near_twins

_NO_GRADE = {"missing", "unknown", "not assessed", "not applicable", "don't know", "refused"}
_CODES = {-9999, -999, -99, -9, 99, 999, 9999}


def read_response(
    column: Column, name: str, categories: Iterable[Any] | None
) -> tuple[Labels, list[Note]]:
    """The ratings coded from the lowest category up, with any doubts about the order."""
    labels, notes = as_labels(column, name), []
    if categories is not None:
        known = _checked(categories)
        remedy = "Correct the data, or list the value in categories=."
        labels = Labels(recode(labels, known, name, "the categories given", remedy), known)
    elif labels.ordered:
        notes = label_notes(labels.used().levels, name, "grades") + _order_notes(labels, name)
    elif isinstance(column, Labels):
        labels = _in_natural_order(labels.used(), name)
    if categories is None:
        labels, found = without_rounding(labels, name)
        notes += found
        notes += _code_notes(labels.used().levels, name)
    limits.require(
        f"Too many categories in {name!r}",
        len(labels.levels),
        limits.MAX_CATEGORIES,
        "Round or group the response.",
    )
    return Labels(labels.codes, labels.levels, declared=True, ordered=True), notes


def _code_notes(levels: Sequence[Any], name: str) -> list[Note]:
    """Statistics packages store a missing value as a grade of its own, or as 99."""
    if len(levels) > 30:
        return []
    odd = [v for v in levels if isinstance(v, str) and v.strip().lower() in _NO_GRADE]
    rest = [v for v in levels if is_number(v) and v not in _CODES]
    if len(rest) > 1:
        reach = 2 * (max(rest) - min(rest))
        odd += [
            v for v in levels if v in _CODES and not min(rest) - reach <= v <= max(rest) + reach
        ]
    if not odd:
        return []
    message = (
        f"{name!r} has {listing(odd)} among its grades. If that marks a missing value, replace it "
        "with NaN; if it is a grade, list them all in categories=."
    )
    return [Note(message, ValueWarning)]


def _checked(categories: Iterable[Any]) -> list[Any]:
    categories = to_pandas(categories)
    if isinstance(categories, str | Set | Mapping) or not isinstance(categories, Iterable):
        raise ValueError(
            f"categories={show(categories)} has no order. Pass a list of the labels, lowest first."
        )
    known = [value.item() if isinstance(value, np.generic) else value for value in categories]
    if len({text(value) for value in known}) < len(known):
        raise ValueError(f"categories= repeats a label ({listing(known, 12)}). List each once.")
    return known


def _in_natural_order(labels: Labels, name: str) -> Labels:
    levels = labels.levels
    if all(isinstance(level, bool | np.bool_) for level in levels):
        return Labels(labels.codes, levels).sorted()
    words = [level for level in levels if parse_number(level) is None]
    if not words:
        return as_labels(as_numbers(labels, name), name)
    if 2 * len(words) < len(levels):
        raise ValueError(
            f"The response {name!r} mixes numbers with {listing(words)}. If those mark missing "
            "values, replace them with NaN or read the file with na_values=[...]; if they are "
            "grades, pass categories=[...], lowest first."
        )
    twins = near_twins(levels)
    also = f" Some differ only in case or spaces ({listing(twins)}): clean them." if twins else ""
    raise ValueError(
        f"The response {name!r} has labels with no order: {listing(levels, 12)}. Pass "
        f"categories=[...], lowest first, or make it an ordered pandas Categorical.{also}"
    )


def _order_notes(labels: Labels, name: str) -> list[Note]:
    """Numbers sorted as text come out as '1', '10', '2'."""
    levels = list(labels.levels)
    values = [parse_number(level) for level in levels]
    if None in values or any(is_number(level) for level in levels) or levels != sorted(levels):
        return []
    steps = np.diff(np.array(values, dtype=float))
    if (steps > 0).all() or (steps < 0).all():
        return []
    message = (
        f"The categories of {name!r} are ordered as text, not as numbers: {listing(levels, 12)}. "
        "That order was used. Pass categories=[...] to set another."
    )
    return [Note(message, ValueWarning)]
