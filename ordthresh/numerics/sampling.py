"""A sample of rows that needs no random numbers."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np

from ordthresh._typing import IntArray

Rows = TypeVar("Rows", bound=Any)

GOLDEN_RATIO = (5**0.5 - 1) / 2  # the fractional parts of its multiples have no period


def even_sample(n_rows: int, size: int) -> IntArray:
    """Rows at multiples of the golden ratio, which spread evenly whatever period the data have."""
    if size >= n_rows:
        return np.arange(n_rows)
    return np.sort((np.arange(size) * GOLDEN_RATIO % 1 * n_rows).astype(np.intp))


def some_rows(values: Rows, size: int) -> Rows:
    """The `even_sample` of a vector or matrix, which is not copied if it has no more rows."""
    return values if len(values) <= size else values[even_sample(len(values), size)]
