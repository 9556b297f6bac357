"""Labels that stand for times or amounts: their order, and the gaps between them.

So "month 6" comes before "month 12".
"""

from __future__ import annotations

import contextlib
import datetime
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing
from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import Labels, parse_number

YEAR = re.compile(r"\d{4}")
_NUMBER_OR_PLURAL = re.compile(r"-?\d+\.?\d*|s\b")
_DATE_SPELLINGS = (
    *("%d %m %Y", "%m %d %Y", "%Y %m %d", "%Y %m %d %H %M", "%Y %m %d %H %M %S"),
    *(f"{form} %Y".replace("M", month) for form in ("%d M", "M %d", "M") for month in ("%b", "%B")),
)
_ORDERED_CONTRASTS = (patsy.Poly, patsy.Helmert, patsy.Diff)
_DAY = datetime.timedelta(days=1)


def in_natural_order(labels: Labels) -> tuple[Labels, bool]:
    """Text in the order of its numbers or dates, and whether that order is beyond doubt.

    It is not for dates that could have the day or the month first. The order of a Categorical
    stays, unless it is merely that of sorted text.
    """
    if labels.declared and not _is_merely_sorted(labels):
        return labels, True
    declared, labels = labels.declared, replace(labels, declared=False)
    numbers = [parse_number(v) if isinstance(v, str) else None for v in labels.levels]
    if None not in numbers and len(set(numbers)) == len(numbers):
        labels = labels.reordered(np.argsort(np.array(numbers, dtype=float)))
    else:
        labels = labels.sorted(natural=True)
    orders = _orders_as_dates(labels.levels)
    labels = labels.reordered(orders[0]) if len(orders) == 1 else labels
    return replace(labels, declared=declared), len(orders) < 2


def _is_merely_sorted(labels: Labels) -> bool:
    """As ``astype("category")`` leaves text, with "week 10" before "week 2"."""
    levels = list(labels.levels)
    is_text = all(isinstance(level, str) for level in levels)
    return is_text and not labels.ordered and levels == sorted(levels)


def _scrambled(labels: Labels, name: str) -> list[Note]:
    """A warning if categories have numbers that go up and down, as in the order of first sight."""
    levels = list(labels.levels)
    if labels.ordered or not _differ_in_numbers_only(list(map(str, levels))):
        return []
    if list(in_natural_order(Labels(np.arange(0), levels))[0].levels) in (levels, levels[::-1]):
        return []
    text = (
        f"{name!r} is a Categorical in the order {listing(levels, 12)}, which was used. If that is "
        "not meant, convert it with .astype(str); if it is, make it ordered."
    )
    return [Note(text, ValueWarning)]


def doubts_about_occasions(occasions: Labels, name: str) -> list[Note]:
    """A warning for methods that need the order of time, if the labels do not show it."""
    labels = list(occasions.levels)
    if not all(isinstance(label, str) for label in labels):
        return _scrambled(occasions, name) if occasions.declared else []
    natural = list(in_natural_order(Labels(np.arange(0), labels))[0].levels)
    if occasions.declared and labels not in (sorted(labels), natural):  # someone chose the order
        return _scrambled(occasions, name)
    if labels == natural and (occasions.ordered or _show_their_order(labels)):
        return []
    text = (
        f"The occasions of {name!r} were taken in the order {listing(labels, 12)}. To set their "
        "order, give numbers, dates or an ordered pandas Categorical."
    )
    return [Note(text, ValueWarning)]


def _show_their_order(labels: Sequence[str]) -> bool:
    """Whether they are dates, or differ in their numbers only, unlike '6 weeks' and '3 months'."""
    return _differ_in_numbers_only(labels) or bool(read_as_dates(labels))


def _differ_in_numbers_only(labels: Sequence[str]) -> bool:
    return len({_NUMBER_OR_PLURAL.sub("", label) for label in labels}) <= 1


def for_contrast(
    labels: Labels, contrast: Any, name: str, place: str = "levels=[...] inside C()"
) -> tuple[Labels, list[Note]]:
    """A factor's levels, given in patsy's order, in the order that its contrast needs.

    Only Poly, Helmert and Diff depend on it. Under the others patsy's order stays, and with it
    the reference level. `place` is where the user can list the levels in another order.
    """
    levels = list(labels.levels)
    if not _depends_on_order(contrast):
        return labels, []
    if not all(isinstance(level, str) for level in levels) or levels != sorted(levels):
        return labels, _scrambled(labels, name)  # numbers, or the categories of a Categorical
    natural, certain = in_natural_order(Labels(labels.codes, levels))
    remedy = f"For another order, list them with {place}."
    if labels.ordered:
        text = f"The levels of {name!r} are ordered as text: {listing(levels, 12)}. {remedy}"
        return labels, [] if natural.levels == levels else [Note(text, ValueWarning)]
    if not certain:
        raise ValueError(
            f"{name!r} depends on the order of dates ({listing(levels, 3)}) that could have the "
            "day or the month first. Convert the column with pandas.to_datetime."
        )
    text = f"{name!r} takes its levels in the order {listing(natural.levels, 12)}. {remedy}"
    is_trend = contrast is patsy.Poly or isinstance(contrast, patsy.Poly)
    return natural, [Note(text, ValueWarning if is_trend and _mix_units(natural.levels) else None)]


def _mix_units(levels: Sequence[str]) -> bool:
    """Whether some have numbers that do not settle the order. A first 'baseline' does no harm."""
    numbered = [any(map(str.isdigit, level)) for level in levels]
    return any(numbered) and not _show_their_order(levels if numbered[0] else levels[1:])


def _depends_on_order(contrast: Any) -> bool:
    if (scores := getattr(contrast, "scores", None)) is not None:
        # Scores that go up and down, such as 12, 18, 6, were written for patsy's order.
        steps = np.diff(scores)
        return bool((steps > 0).all() or (steps < 0).all())
    return (contrast if isinstance(contrast, type) else type(contrast)) in _ORDERED_CONTRASTS


def _orders_as_dates(levels: Sequence[Any]) -> list[list[int]]:
    """The distinct orders that the levels have, under each spelling of dates that they all fit."""
    orders = []
    for dates in read_as_dates(levels):
        order = sorted(range(len(dates)), key=dates.__getitem__)
        orders += [] if order in orders else [order]
    return orders


def read_as_dates(labels: Sequence[Any]) -> list[list[datetime.datetime]]:
    """The labels as dates, under each spelling that they all fit. A missing year is 2000."""
    if not all(isinstance(label, str) for label in labels):
        return []
    words = [re.sub(r"(?<=\d)T(?=\d)", " ", label) for label in labels]
    words = [" ".join(re.findall(r"\d+|[^\W\d]+", word)) for word in words]
    words = [
        word if YEAR.search(word) or word.replace(" ", "").isdigit() else f"{word} 2000"
        for word in words
    ]
    readings = []
    for spelling in _DATE_SPELLINGS:
        with contextlib.suppress(ValueError):
            readings.append([datetime.datetime.strptime(word, spelling) for word in words])
    return readings


@dataclass(frozen=True)
class Times:
    """The time of each occasion. `unit` is None for labels, which are taken as equally spaced."""

    values: FloatArray
    unit: str | None


def times_of(occasions: Sequence[Any], name: str) -> Times:
    """Numbers as they are, dates and durations in days, and other labels as 0, 1, 2, ..."""
    values: list[Any] = [
        parse_number(each) if isinstance(each, str) else each for each in occasions
    ]
    if all(isinstance(value, numbers.Number) for value in values):
        return Times(np.array(values, dtype=float), f"units of {name}")
    values = [each.start_time if isinstance(each, pd.Period) else each for each in occasions]
    if all(isinstance(value, datetime.timedelta) for value in values):
        return Times(np.array([value / _DAY for value in values]), "days")
    if all(isinstance(value, datetime.date) for value in values):
        return Times(_in_days(values), "days")
    readings = [_in_days(dates) for dates in read_as_dates(occasions)]
    if any(not np.array_equal(reading, readings[0]) for reading in readings):
        raise ValueError(
            f"{name!r} holds dates as text ({listing(occasions, 3)}) that could have the day or "
            "the month first, so the gaps between them are unknown. Convert it with "
            "pandas.to_datetime."
        )
    # Without years, an order such as November, December, January overrules the calendar's.
    if readings and (YEAR.search(occasions[0]) or (np.diff(readings[0]) > 0).all()):
        return Times(readings[0], "days")
    return Times(np.arange(len(occasions), dtype=float), None)


def _in_days(dates: Sequence[Any]) -> FloatArray:
    return np.array([(pd.Timestamp(date) - pd.Timestamp(dates[0])) / _DAY for date in dates])
