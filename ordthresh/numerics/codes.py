"""Integer codes for combinations of values."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.numerics.block_sizes import column_spans
from ordthresh.numerics.sparse_rows import Matrix, SparseRows

# With so few codes, or so few cells in all, a dense matrix of indicators beats a sparse one.
FEW_CODES = 24
_FEW_CELLS = 20_000


def renumber(keys: IntArray, size: int) -> tuple[IntArray, int]:
    """Number the distinct keys, which lie in ``range(size)``, from 0 and in order."""
    if size > 4 * len(keys) + 1000:
        distinct, codes = np.unique(keys, return_inverse=True)
        return codes, len(distinct)
    present = np.zeros(size, dtype=bool)
    present[keys] = True
    if present.all():
        return keys, size
    return (np.cumsum(present) - 1)[keys], int(present.sum())


def combine(columns: Iterable[tuple[IntArray, int]], n_rows: int) -> tuple[IntArray, int]:
    """Number the distinct rows of several coded columns, each given with its number of codes."""
    keys, size = np.zeros(n_rows, dtype=np.intp), 1
    for codes, count in columns:
        if size * count > 2**62:
            keys, size = renumber(keys, size)
        if size > 1:
            keys = keys * count
            keys += codes  # in place, which saves a column
        else:
            keys = codes
        size *= count
    return renumber(keys, size)


def representatives(codes: IntArray, count: int) -> IntArray:
    """One row for each code."""
    rows = np.zeros(count, dtype=np.intp)
    for span in column_spans(len(codes)):
        rows[codes[span]] = np.arange(span.start, span.stop)
    return rows


def copy_numbers(rows: IntArray) -> IntArray:
    """For sorted rows with repeats, which copy each is: [4, 4, 7] gives [0, 1, 0]."""
    return np.arange(len(rows)) - np.searchsorted(rows, rows)


def distinct_rows(matrix: FloatArray) -> IntArray:
    """The position of the first of each kind of row, in the rows' sorted order."""
    return np.unique(matrix, axis=0, return_index=True)[1]


def sum_by(
    codes: IntArray, count: int, values: Matrix, weights: FloatArray | None = None
) -> FloatArray:
    """Sum the (weighted) rows of a matrix by code."""
    n_rows = len(codes)
    weights = np.ones(n_rows) if weights is None else weights
    if isinstance(values, SparseRows):
        (row, column, entries), width = values.entries, values.shape[1]
        sums = np.bincount(codes[row] * width + column, entries * weights[row], count * width)
        return sums.reshape(count, width).astype(float, copy=False)
    if count <= FEW_CODES or n_rows * count < _FEW_CELLS:
        indicators = np.zeros((count, n_rows))
        indicators[codes, np.arange(n_rows)] = weights
        return indicators @ values
    return sparse.csc_matrix((weights, codes, np.arange(n_rows + 1)), (count, n_rows)) @ values


def quantile_groups(
    values: FloatArray | IntArray, weights: FloatArray | None, count: int
) -> IntArray:
    """About `count` groups of equal weight, numbered upwards; equal values stay together.

    The values' negatives get the same groups. So a value on a boundary joins the group nearer the
    middle, and one on the middle boundary is a group of its own.
    """
    level = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(level, weights)
    place = ((np.cumsum(mass) - mass / 2) / mass.sum() - 0.5) * count
    outward = np.ceil(np.abs(place) - count % 2 / 2 - 1e-9)
    return np.unique(np.sign(place) * outward + 0.0, return_inverse=True)[1][level]
