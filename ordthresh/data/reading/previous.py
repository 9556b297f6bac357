"""`previous`: a subject's rating at its last visit, from rows in any order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.reading.columns import is_number

PREVIOUS = "previous"  # its name in formulas


def category_scores(categories: Sequence[Any]) -> FloatArray:
    """The categories as numbers: their own values, or 1 to k for labels."""
    if all(is_number(label) for label in categories):
        return np.array(categories, dtype=float)
    return np.arange(1.0, len(categories) + 1)


def previous_rows(subject: IntArray, occasion: IntArray, y: IntArray) -> IntArray:
    """For each row, the position of its subject's last rating before it; -1 if there is none.

    The arguments are codes from 0, with the occasions in the order of time, and -1 for a missing
    value. A row with a missing value is no visit: it has no previous row and is no row's. After a
    missed visit the last rating is an older one, which ``occasion - occasion[rows] > 1`` shows.
    """
    visits = np.flatnonzero((subject >= 0) & (occasion >= 0) & (y >= 0))
    in_order = visits[np.lexsort((occasion[visits], subject[visits]))]
    earlier, later = in_order[:-1], in_order[1:]
    same_subject = subject[earlier] == subject[later]
    rows = np.full(len(y), -1, dtype=np.intp)
    rows[later[same_subject]] = earlier[same_subject]
    return rows


def previous_values(y: IntArray, rows: IntArray, categories: Sequence[Any]) -> FloatArray:
    """The ratings `y` in these `rows`, as the column `previous` holds them; NaN for row -1.

    They are integers where they can be, so that ``C(previous)`` has levels such as 2 and not 2.0.
    """
    scores = category_scores(categories)
    if (rows < 0).any():
        return np.where(rows < 0, np.nan, scores[y[rows]])
    return (scores.astype(np.int64) if (scores == scores.round()).all() else scores)[y[rows]]
