"""The Cholesky factorisation of H = Q + A' diag(w) A, for a sparse Q, and few entries a row of A.

With the unknowns of one round first (see `elimination`), their block D of H is diagonal:

    H = [D  B]      M = inv(D) B,      S = C - B'M,      log det H = log det D + log det S.
        [B' C]

The Schur complement S is factorised in the same way, down to a dense block. Going back through
the rounds gives the entries of inv(H) wherever the factor has entries (Erisman and Tinney
1975):

    inv(H) = [inv(D) + M inv(S) M'   -M inv(S)]
             [-inv(S) M'              inv(S)  ]

A `SparsePattern` does all the bookkeeping once, and then factorises for any values of A and w.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ordthresh._typing import FloatArray, IntArray
from ordthresh.numerics.elimination import ordering, without_loops


@dataclass(frozen=True)
class _Round:
    """Where one round's D and B are stored, and which entries of S each product in B'M goes to.

    `edges` is the pattern of B, with columns counted from the first unknown after the round.
    `pairs` has an entry for every two entries in the same row of B, and `targets` their places.
    """

    pivots: slice
    entries: slice
    edges: sparse.csr_matrix
    pivot_of_entry: IntArray
    pairs: sparse.csr_matrix
    targets: IntArray


class SparsePattern:
    """The places of the entries of A: row i has them in the columns ``columns[:, i]``, of `size`.

    Q is the `precision`, or else the identity.

    No column of A may occur in two rows of `columns`. The upper triangle of H is kept in one
    vector: the diagonal, then each round's B, then a rectangle for the border and dense block.
    Raises `TooMuchFill` before that is allocated, if it would be too large.
    """

    def __init__(
        self, columns: IntArray, size: int, precision: sparse.csr_matrix | None = None
    ) -> None:
        self.columns, self.size = columns, size
        self.precision = sparse.identity(size, format="csr") if precision is None else precision
        kind = np.zeros(size, dtype=np.intp)
        kind[columns] = np.arange(len(columns))[:, None]
        incidence = self.matrix(np.ones(columns.shape, dtype=bool))
        found = ordering(without_loops(incidence.T @ incidence + (self.precision != 0)), kind)
        self.order = found.order
        self._rank = np.argsort(self.order)
        self.n_dense, self.n_border = len(found.dense), len(found.border)
        self.n_sparse = size - self.n_dense - self.n_border
        edges = [self._renumbered(part) for part in found.rounds]
        stacked = sparse.vstack(edges or [sparse.csr_matrix((0, size))], "csr").tocoo()
        self._keys = stacked.row.astype(np.int64) * size + stacked.col
        self.n_stored = size + len(self._keys) + (self.n_border + self.n_dense) * self.n_dense
        self.rounds: list[_Round] = []
        for part in edges:
            self.rounds.append(self._round(part))
        self.pairs = np.triu_indices(len(columns))
        self.places_of_rows = np.array(
            [self.places(columns[a], columns[b]) for a, b in zip(*self.pairs, strict=True)]
        )
        upper = sparse.triu(self.precision, format="coo")
        self._of_precision = self.places(upper.row, upper.col), upper.data

    def matrix(self, values: FloatArray) -> sparse.csr_matrix:
        """A, from its entries in the shape of `columns`."""
        width, n_rows = self.columns.shape
        starts = np.arange(n_rows + 1) * width
        parts = values.T.ravel(), self.columns.T.ravel(), starts
        return sparse.csr_matrix(parts, (n_rows, self.size))

    def factorise(self, values: FloatArray, weights: FloatArray) -> SparseCholesky | None:
        """The factor for these entries of A and these w; None unless H is positive definite."""
        products = (values * weights)[self.pairs[0]]
        products *= values[self.pairs[1]]
        stored = np.bincount(self.places_of_rows.ravel(), products.ravel(), self.n_stored)
        stored[self._of_precision[0]] += self._of_precision[1]
        return SparseCholesky.of(self, stored)

    def places(self, first: IntArray, second: IntArray) -> IntArray:
        """Where the entries of these pairs of unknowns are stored. They must be in the pattern."""
        first, second = self._rank[first], self._rank[second]
        return self._places_in_order(np.minimum(first, second), np.maximum(first, second))

    def rectangle(self, stored: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Views of the border's rows, and of the dense block in LAPACK's order."""
        shape = self.n_border + self.n_dense, self.n_dense
        rows = stored[self.size + len(self._keys) :].reshape(shape)
        return rows[: self.n_border], rows[self.n_border :].T

    def _places_in_order(self, row: IntArray, column: IntArray) -> IntArray:
        places = (row - self.n_sparse) * self.n_dense + column
        places += len(self._keys) + self.n_dense
        in_round = (row < self.n_sparse) & (row != column)
        keys = row[in_round].astype(np.int64) * self.size + column[in_round]
        places[in_round] = self.size + np.searchsorted(self._keys, keys)
        return np.where(row == column, row, places)

    def _renumbered(self, edges: sparse.csr_matrix) -> sparse.csr_matrix:
        parts = edges.data, self._rank[edges.indices], edges.indptr
        return sparse.csr_matrix(parts, edges.shape).sorted_indices()

    def _round(self, edges: sparse.csr_matrix) -> _Round:
        last = self.rounds[-1] if self.rounds else None
        first_pivot, first_entry = (last.pivots.stop, last.entries.stop) if last else (0, self.size)
        pivots = slice(first_pivot, first_pivot + edges.shape[0])
        pivot_of_entry = np.repeat(np.arange(edges.shape[0]), np.diff(edges.indptr))
        # Each entry is paired with those before it in its row.
        row_start = edges.indptr[pivot_of_entry]
        n_before = np.arange(edges.nnz) - row_start
        starts = np.concatenate([[0], np.cumsum(n_before)])
        earlier = np.arange(starts[-1]) + np.repeat(row_start - starts[:-1], n_before)
        neighbour = edges.indices.astype(np.intp)
        targets = self._places_in_order(neighbour[earlier], np.repeat(neighbour, n_before))
        pairs = sparse.csr_matrix((np.ones(len(earlier), bool), earlier, starts), (edges.nnz,) * 2)
        entries = slice(first_entry, first_entry + edges.nnz)
        return _Round(pivots, entries, edges[:, pivots.stop :], pivot_of_entry, pairs, targets)


@dataclass(frozen=True)
class SparseCholesky:
    """H, factorised: all `pivots` D, the `multipliers` M of each round and then of the border,
    and the lower triangular `root` of the dense block.
    """

    pattern: SparsePattern
    pivots: FloatArray
    multipliers: list[sparse.csr_matrix | FloatArray]
    root: FloatArray

    @classmethod
    def of(cls, pattern: SparsePattern, stored: FloatArray) -> SparseCholesky | None:
        """Factorise the entries of H, which are overwritten."""
        diagonal, multipliers = stored[: pattern.size], []
        for step in pattern.rounds:
            if not diagonal[step.pivots].min() > 0:
                return None
            entries, later = stored[step.entries], diagonal[step.pivots.stop :]
            ratios = entries / diagonal[step.pivots][step.pivot_of_entry]
            later -= np.bincount(step.edges.indices, ratios * entries, len(later))
            if len(step.targets):
                products = np.repeat(ratios, np.diff(step.pairs.indptr))
                products *= entries.take(step.pairs.indices)
                stored -= np.bincount(step.targets, products, len(stored))
            multipliers.append(_with_values(step.edges, ratios))
        pivots = diagonal[: pattern.n_sparse + pattern.n_border]
        if not pivots.min() > 0:
            return None
        (border, root), own = pattern.rectangle(stored), pivots[pattern.n_sparse :, None]
        if pattern.n_dense:
            np.fill_diagonal(root, diagonal[len(pivots) :])
            root = blas.dsyrk(-1.0, (border / np.sqrt(own)).T, 1.0, root, lower=1, overwrite_c=1)
            root, failed = lapack.dpotrf(root, lower=1, clean=0, overwrite_a=1)
            if failed or not np.isfinite(root.diagonal()).all():
                return None
        border /= own
        return cls(pattern, pivots, [*multipliers, border], root)

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.pivots).sum() + 2 * np.log(self.root.diagonal()).sum())

    def solve(self, right: FloatArray) -> FloatArray:
        """inv(H) @ right, for a vector or for a matrix with many columns."""
        x, end = right[self.pattern.order].astype(float, copy=False), 0
        for multiplier in self.multipliers:
            start, end = end, end + multiplier.shape[0]
            x[end:] -= multiplier.T @ x[start:end]
        x[:end] /= self.pivots.reshape(-1, *[1] * (x.ndim - 1))
        if self.pattern.n_dense and x.size:
            x[end:] = lapack.dpotrs(self.root, x[end:], lower=1)[0]
        for multiplier in reversed(self.multipliers):
            start = end - multiplier.shape[0]
            x[start:end] -= multiplier @ x[end:]
            end = start
        solution = np.empty_like(x)
        solution[self.pattern.order] = x
        return solution

    def inverse_blocks(self, unknowns: IntArray) -> FloatArray:
        """Blocks on the diagonal of inv(H), one for each row of `unknowns`.

        The unknowns of a block must occur together in some row of A.
        """
        first, second = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
        return self._inverse[self.pattern.places(first, second)]

    def solve_rows(self, values: FloatArray) -> FloatArray:
        """inv(H) a for each row a of a matrix with A's pattern, at the entries of that row.

        `values` and the result have the shape of `columns`. Their products add up to a' inv(H) a.
        """
        solved, pattern = np.zeros(values.shape), self.pattern
        for a, b, places in zip(*pattern.pairs, pattern.places_of_rows, strict=True):
            entries = self._inverse.take(places)
            solved[a] += entries * values[b]
            if a != b:
                solved[b] += entries * values[a]
        return solved

    @cached_property
    def _inverse(self) -> FloatArray:
        """The entries of inv(H) in the pattern of the factor, stored as those of H were."""
        pattern, n_pivots = self.pattern, len(self.pivots)
        stored = np.zeros(pattern.n_stored)
        diagonal = stored[: pattern.size]
        diagonal[:n_pivots] = 1 / self.pivots
        if pattern.n_dense:
            (border, block), multiplier = pattern.rectangle(stored), self.multipliers[-1]
            block[:] = self.root
            block[:] = lapack.dpotri(block, lower=1, overwrite_c=1)[0]
            diagonal[n_pivots:] = block.diagonal()
            border[:] = blas.dsymm(-1.0, block, multiplier.T, lower=1).T
            diagonal[pattern.n_sparse : n_pivots] -= np.einsum("ij,ij->i", border, multiplier)
        for step, multiplier in zip(pattern.rounds[::-1], self.multipliers[-2::-1], strict=True):
            ratios, own = np.asarray(multiplier.data), diagonal[step.pivots]
            entries = -diagonal[step.pivots.stop :].take(step.edges.indices) * ratios
            if len(step.targets):
                between = _with_values(step.pairs, stored.take(step.targets))
                entries -= between @ ratios + between.T @ ratios
            stored[step.entries] = entries
            own -= np.bincount(step.pivot_of_entry, entries * ratios, len(own))
        return stored


def _with_values(pattern: sparse.csr_matrix, values: FloatArray) -> sparse.csr_matrix:
    return sparse.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape)
