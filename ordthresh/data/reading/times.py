"""The occasions as points in time, for methods that need the gaps between them."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import listing
from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import parse_number
from ordthresh.data.reading.level_order import YEAR, read_as_dates
from ordthresh.data.schema import Schema

_DAY = datetime.timedelta(days=1)


@dataclass(frozen=True)
class Times:
    """The time of each occasion. `unit` is None for labels, which are taken as equally spaced."""

    values: FloatArray
    unit: str | None


def times_of(schema: Schema) -> Times:
    """Numbers as they are, dates and durations in days, and other labels as 0, 1, 2, ..."""
    assert schema.occasions is not None
    occasions, name = schema.occasions, schema.title(schema.roles["time"])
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
