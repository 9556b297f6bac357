"""The numbers that describe a planned trial, checked."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import listing, show
from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import text
from ordthresh.data.reading.other_frames import to_pandas

_ROUNDING = 1.001e-3  # in the sum of the probabilities: three times 0.333 will do


def read_probabilities(given: Any, by_visit: bool = False) -> FloatArray:
    """The probabilities of the grades, as one row or, if allowed, as a row for each visit."""
    rows = np.atleast_2d(as_array(given, "probabilities"))
    if rows.ndim > 2 or rows.shape[1] < 2 or not len(rows) or (len(rows) > 1 and not by_visit):
        raise ValueError(
            "probabilities must be a list with the share of each grade, lowest first, like "
            "[0.2, 0.5, 0.2, 0.1]" + (", or one such list for each visit." if by_visit else ".")
        )
    for row in rows:
        if not (row >= 0).all():
            raise ValueError(f"probabilities must be zero or more, but are {listing(row, 12)}.")
        if abs(row.sum() - 1) > _ROUNDING:
            raise ValueError(
                f"probabilities must add up to 1, but {listing(row, 12)} add up to {row.sum():g}. "
                "Give each grade's own share; divide counts or percentages by their sum."
            )
    if np.count_nonzero(rows, axis=1).max() < 2:
        raise ValueError(
            "probabilities put every rating in one grade, so no trial could show an effect. Give "
            "the shares averaged over the arms."
        )
    return rows / rows.sum(axis=1, keepdims=True)


def as_array(given: Any, name: str) -> FloatArray:
    try:
        return np.array(to_pandas(given), dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name}={show(given)[:60]} must be numbers, in rows of equal length if it has several."
        ) from None


def is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def positive(name: str, value: Any) -> float:
    if not is_real(value) or not 0 < value < np.inf:
        raise ValueError(f"{name}={show(value)[:60]} must be a finite number above 0.")
    return float(value)


def chance(name: str, value: Any, example: float) -> float:
    if not is_real(value) or not 0 < value < 1:
        raise ValueError(f"{name}={show(value)[:60]} must lie between 0 and 1, like {example}.")
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if not is_real(value) or not least <= value < np.inf or value != int(value):
        raise ValueError(f"{name}={show(value)[:60]} must be a whole number, {least} or more.")
    return int(value)


def is_list(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, str | Mapping)


def whole_numbers(name: str, given: Any, least: int) -> list[int]:
    """One number or several, in increasing order."""
    values = list(given) if is_list(given) else [given]
    if not values:
        raise ValueError(f"{name} is empty. Give a number, or a list of numbers.")
    return sorted({whole(name, value, least) for value in values})


def read_growth(nobs: Any) -> tuple[Any, Any]:
    """The factor that `nobs` names, if any, and its sizes."""
    if not isinstance(nobs, Mapping):
        return None, nobs
    if len(nobs) != 1:
        raise ValueError(
            f"nobs must name one factor that grows, like {{'rater': [50, 100]}}, not {len(nobs)}. "
            "The others keep the pilot's size, or grow with it if they are nested."
        )
    return next(iter(nobs.items()))


def read_odds_ratios(given: Any) -> float | dict[str, float]:
    """One odds ratio, or one for each arm by its name."""
    if isinstance(given, Mapping | pd.Series):
        named = {text(arm): positive(f"odds_ratio[{show(arm)}]", v) for arm, v in given.items()}
        if len(named) < len(given):
            raise ValueError(f"odds_ratio names an arm twice ({listing(given.keys(), 12)}).")
        return named
    if is_list(given):
        raise ValueError(
            "odds_ratio must be one number, or a dict with one for each arm, like {'standard': 1, "
            "'A': 2, 'B': 3}. To try several effects, call simulate_power once for each."
        )
    return positive("odds_ratio", given)
