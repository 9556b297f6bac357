"""A tall matrix that is mostly zeros, such as the columns of a factor with many levels.

A `Matrix` is either an array or `SparseRows`. Both have a shape, give up some rows or columns, and
multiply arrays from either side. `products.weighted_gram` and `codes.sum_by` take both, and for
anything else ``numpy.asarray`` writes out the zeros.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.numerics.sampling import some_rows

# Sparse products repay their overhead from so many columns and cells, if at most this share of
# the entries is not zero.
_FEWEST_COLUMNS, _FEWEST_CELLS, _LARGEST_SHARE = 48, 100_000, 0.08
_PROBED_ROWS = 200  # from which that share is estimated
_NARROW = 30  # columns, among which sorting the rows by their levels saves nothing


@dataclass(frozen=True, eq=False)
class SparseRows:
    """For each row, the columns in which it is not zero and its values there."""

    stored: sparse.csr_matrix

    __array_priority__ = 100  # so that an array leaves `array @ rows` to this class

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> SparseRows:
        """Some rows, or with ``[:, columns]`` some columns."""
        if isinstance(index, slice) and index == slice(None):
            return self
        return SparseRows(self.stored[index])

    def __matmul__(self, other: FloatArray) -> FloatArray:
        return self.stored @ other

    def __rmatmul__(self, other: FloatArray) -> FloatArray:
        return other @ self.stored

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> FloatArray:
        return np.asarray(self.stored.toarray(), dtype)

    @cached_property
    def entries(self) -> tuple[IntArray, IntArray, FloatArray]:
        """The row, the column and the value of each entry, row by row."""
        row = np.repeat(np.arange(len(self)), np.diff(self.stored.indptr))
        return row, self.stored.indices, self.stored.data


Matrix: TypeAlias = FloatArray | SparseRows


def is_worth_storing_sparsely(n_rows: int, n_columns: int, entries_per_row: float) -> bool:
    large = n_columns >= _FEWEST_COLUMNS and n_rows * n_columns >= _FEWEST_CELLS
    return large and entries_per_row <= _LARGEST_SHARE * n_columns


def compact(x: FloatArray) -> Matrix:
    """The array, or its `SparseRows` if those are quicker to work with."""
    if not is_worth_storing_sparsely(len(x), x.shape[1], 0):
        return x
    probe = some_rows(x, _PROBED_ROWS)
    if not is_worth_storing_sparsely(len(x), x.shape[1], np.count_nonzero(probe) / len(probe)):
        return x
    return SparseRows(sparse.csr_matrix(x))


def as_csr(x: Matrix) -> sparse.csr_matrix:
    return x.stored if isinstance(x, SparseRows) else sparse.csr_matrix(x)


def row_products(first: sparse.csr_matrix, second: sparse.csr_matrix) -> sparse.csr_matrix:
    """Each column of `first` times each of `second`, with those of `first` varying fastest."""
    row, column, values = SparseRows(first).entries
    partners = second[row]  # for each entry of `first`
    counts = np.diff(partners.indptr)
    entries = (
        partners.data * np.repeat(values, counts),
        partners.indices * first.shape[1] + np.repeat(column, counts),
        partners.indptr[first.indptr],
    )
    return sparse.csr_matrix(entries, (first.shape[0], first.shape[1] * second.shape[1]))


def used_columns(x: Matrix) -> tuple[IntArray, FloatArray]:
    """The positions of the columns that are not zero throughout, and those columns as an array."""
    if not isinstance(x, SparseRows):
        used = np.flatnonzero(x.any(axis=0))
        return used, x if len(used) == x.shape[1] else x[:, used]
    row, column, values = x.entries
    used, place = np.unique(column, return_inverse=True)
    columns = np.zeros((len(x), len(used)))
    columns[row, place] = values
    return used, columns


def rarest_columns(x: Matrix) -> IntArray:
    """For each row, the rank of its rarest column: rows at one level of a large factor share it.

    It is 0 for all rows of a narrow matrix, in which nothing is gained by keeping them together.
    """
    n_rows, n_columns = x.shape
    if n_columns <= _NARROW:
        return np.zeros(n_rows, dtype=np.intp)
    if isinstance(x, np.ndarray):
        present = x != 0
        return present[:, np.argsort(present.sum(axis=0), kind="stable")].argmax(axis=1)
    row, column, _ = x.entries
    rank = np.argsort(np.argsort(np.bincount(column, minlength=n_columns), kind="stable"))
    rarest = np.full(n_rows, n_columns - 1)
    np.minimum.at(rarest, row, rank[column])
    return rarest


def column_spreads(x: Matrix) -> FloatArray:
    """The standard deviation of each column."""
    if isinstance(x, np.ndarray):
        return x.std(axis=0)
    (n_rows, n_columns), (_, column, values) = x.shape, x.entries
    means = np.bincount(column, values, n_columns) / n_rows
    zeros = n_rows - np.bincount(column, minlength=n_columns)
    squares = np.bincount(column, (values - means[column]) ** 2, n_columns) + zeros * means**2
    return np.sqrt(squares / n_rows)


def quadratic_forms(rows: sparse.csr_matrix, matrix: FloatArray | sparse.csr_matrix) -> FloatArray:
    """r' matrix r for each row r. For the differences of pairs that takes four entries each."""
    if sparse.issparse(matrix) or np.diff(rows.indptr).max(initial=0) > 2:
        return np.ravel(rows.multiply(rows @ matrix).sum(axis=1))
    row, column, values = SparseRows(rows).entries
    terms, first = values**2 * matrix[column, column], np.flatnonzero(row[1:] == row[:-1])
    terms[first] += 2 * values[first] * values[first + 1] * matrix[column[first], column[first + 1]]
    return np.bincount(row, terms, rows.shape[0]).astype(float)
