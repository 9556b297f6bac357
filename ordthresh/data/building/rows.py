"""A block of usable rows: first coded, and then expanded to the columns of each part."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.formulas.encoder import Encoder
from ordthresh.data.formulas.formula import Coding, Piece
from ordthresh.data.reading.columns import Column, as_labels
from ordthresh.data.reading.kinds import concatenate
from ordthresh.numerics.codes import combine, representatives
from ordthresh.numerics.sampling import some_rows
from ordthresh.numerics.sparse_rows import (
    Matrix,
    SparseRows,
    compact,
    is_worth_storing_sparsely,
    row_products,
)
from ordthresh.spec.covariates import Index

_FEWEST_ROWS = 64  # below this, looking for repeated rows costs more than it can save
_SAMPLE = 1000  # rows by which a numeric column is judged to be continuous


@dataclass(frozen=True)
class Rows:
    """Every field has one entry for each row, and a code means the same in every block.

    This is the smallest form of the data, and so the one in which rows move between blocks.
    """

    y: IntArray  # the category, counted from 0
    factors: Mapping[str, Any]  # by expression: its numbers, or the codes of its levels
    table: Mapping[str, Column]  # the user's columns
    occasion: IntArray | None = None
    offset: FloatArray | None = None
    weights: FloatArray | None = None
    subject: Any = None  # their column; its codes, unlike the others, are the block's own
    matrices: Mapping[str, FloatArray] = field(default_factory=dict)  # parts given as arrays
    position: IntArray | None = None  # for rows that have moved, their order in the whole data

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: Index) -> Rows:
        return _by_column(lambda columns: columns[0][index], [self])

    @staticmethod
    def concatenate(blocks: Sequence[Rows]) -> Rows:
        return _by_column(concatenate, blocks)


def place_of(row: int, position: IntArray | None) -> int:
    """A number that orders a block's row among the rows of all blocks."""
    return int(row if position is None else position[row])


def _by_column(function: Callable[[list[Any]], Any], blocks: Sequence[Rows]) -> Rows:
    """Rows in which each column is a function of that column in all the `blocks`."""

    def apply(values: list[Any]) -> Any:
        if isinstance(values[0], Mapping):
            return {name: function([each[name] for each in values]) for name in values[0]}
        return None if values[0] is None else function(values)

    return Rows(**{name: apply([vars(rows)[name] for rows in blocks]) for name in vars(blocks[0])})


@dataclass(frozen=True)
class Expanded:
    """The matrices of a block before any column is dropped, with its offset and strata.

    Where covariates repeat, as in a designed trial, these have a row for each distinct
    combination only, and `pattern` says which of them each of the `rows` has.
    """

    rows: Rows
    matrices: Mapping[str, Any]  # arrays, but "x" is a `Matrix`
    offset: FloatArray | None
    stratum: IntArray
    pattern: IntArray | None

    @classmethod
    def of(cls, encoder: Encoder, n_strata: int, rows: Rows) -> Expanded:
        """With more than one stratum, each occasion is a stratum."""
        stratum = rows.occasion if n_strata > 1 else np.zeros(len(rows), dtype=np.intp)
        assert stratum is not None
        factors, offset, given = rows.factors, rows.offset, rows.matrices
        pattern, count = _patterns(encoder, rows, stratum, n_strata)
        if pattern is not None:
            distinct, given = representatives(pattern, count), {}
            factors = {name: values[distinct] for name, values in factors.items()}
            stratum, offset = stratum[distinct], None if offset is None else offset[distinct]
        matrices: dict[str, Matrix] = {
            part: given[part] if part in given else coding.matrix(factors, count)
            for part, coding in encoder.codings.items()
            if part != "x"
        }
        x = encoder.codings["x"]
        matrices["x"] = compact(given["x"]) if "x" in given else _slopes(x, factors, count)
        return cls(rows, matrices, None if offset is None else offset.copy(), stratum, pattern)


def _slopes(coding: Coding, factors: Mapping[str, Any], n_rows: int) -> Matrix:
    """The columns of the slopes. Those of large factors go from their codes to sparse rows."""
    entries = sum(_entries_per_row(piece) for piece in coding.pieces)
    if not is_worth_storing_sparsely(n_rows, len(coding.names), entries):
        return compact(coding.matrix(factors, n_rows))  # numeric columns may be indicators too
    coding.require_room(n_rows)
    pieces = [_sparse_piece(piece, factors) for piece in coding.pieces]
    return SparseRows(sparse.hstack(pieces, format="csr", dtype=float))


def _entries_per_row(piece: Piece) -> float:
    shares = (np.count_nonzero(c) / max(c.size, 1) for c in piece.contrasts if c is not None)
    return (piece.columns.stop - piece.columns.start) * math.prod(shares)


def _sparse_piece(piece: Piece, factors: Mapping[str, Any]) -> sparse.csr_matrix:
    def columns(name: str, contrast: FloatArray | None) -> sparse.csr_matrix:
        values = factors[name]
        if contrast is None:
            return sparse.csr_matrix(values.reshape(len(values), -1), dtype=float)
        return sparse.csr_matrix(contrast)[values]

    return reduce(row_products, map(columns, piece.factors, piece.contrasts))


def _patterns(
    encoder: Encoder, rows: Rows, stratum: IntArray, n_strata: int
) -> tuple[IntArray | None, int]:
    """Each row's combination of covariates and their number, if that at least halves the rows."""
    n_rows, coded = len(rows), [(stratum, n_strata)]
    numeric = [] if rows.offset is None else [rows.offset]
    for name, values in rows.factors.items():
        if (levels := encoder.sketches[name].levels) is not None:
            coded.append((values, len(levels)))
        else:
            numeric.extend(values.reshape(n_rows, -1).T)
    if n_rows < _FEWEST_ROWS or any(map(_is_continuous, numeric)):
        return None, n_rows
    for values in numeric:
        labels = as_labels(values, "", whole=False)
        coded.append((labels.codes, len(labels.levels)))
    pattern, count = combine(coded, n_rows)
    return (None, n_rows) if 2 * count > n_rows else (pattern, count)


def _is_continuous(values: FloatArray) -> bool:
    sample = some_rows(values, _SAMPLE)
    return len(np.unique(sample)) > 0.6 * len(sample)
