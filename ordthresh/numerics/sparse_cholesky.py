"""The Cholesky factorisation of H = Q + A' diag(w) A, for a sparse Q, and few entries a row of A.

With the unknowns of one round first (see `elimination`), their block D of H is diagonal:

    H = [D  B]      M = inv(D) B,      S = C - B'M,      log det H = log det D + log det S.
        [B' C]

The Schur complement S is factorised in the same way, down to a dense block. Going back through
the rounds gives the entries of inv(H) wherever the factor has entries (Erisman and Tinney
1975):

    inv(H) = [inv(D) + M inv(S) M'   -M inv(S)]
             [-inv(S) M'              inv(S)  ]

The same holds for a supernode, whose D is a small dense block.

A `SparsePattern` does all the bookkeeping once, and then factorises for any values of A and w.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ordthresh._typing import FloatArray, IntArray
from ordthresh.numerics.block_sizes import BLOCK_CELLS, spans
from ordthresh.numerics.elimination import ordering, ordering_of_related, without_loops
from ordthresh.numerics.supernodes import Supernode


@dataclass(frozen=True)
class Precision:
    """Q: sparse `entries`, and dense `blocks` on the diagonal, each after its unknowns."""

    entries: sparse.coo_matrix
    blocks: Sequence[tuple[IntArray, FloatArray]] = ()

    @classmethod
    def of(
        cls,
        size: int,
        parts: Sequence[tuple[FloatArray, IntArray, IntArray]],
        blocks: Sequence[tuple[IntArray, FloatArray]] = (),
    ) -> Precision:
        """Each of the `parts` has some values, with their rows and their columns."""
        none = np.zeros(0, dtype=np.intp)
        values, rows, columns = map(
            np.concatenate, zip((none * 1.0, none, none), *parts, strict=True)
        )
        return cls(sparse.coo_matrix((values, (rows, columns)), (size, size)), blocks)

    def __matmul__(self, x: FloatArray) -> FloatArray:
        product = np.reshape(self.entries @ x, x.shape)
        for at, block in self.blocks:
            product[at] += block @ x[at]
        return product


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


@dataclass(frozen=True)
class _Panel:
    """Where one supernode's [D B] is stored, and the `targets` of B'M among its `neighbours`."""

    members: slice
    neighbours: IntArray
    entries: slice
    targets: IntArray

    def parts(self, stored: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Views of the upper triangle of D, without its diagonal, and of B."""
        count = self.members.stop - self.members.start
        rows = stored[self.entries].reshape(count, -1)
        return rows[:, :count], rows[:, count:]


class SparsePattern:
    """The places of the entries of A: row i has them in the columns ``columns[:, i]``, of `size`.

    Q is the `precision`, or else the identity. `groups` are arrays of unknowns, with a column for
    each kind; the factor has an entry for every two in a row, whether or not A joins them.

    No column of A may occur in two rows of `columns`. The upper triangle of H is kept in one
    vector: the diagonal, then each round's B, then each supernode's panel, then a rectangle for
    the border and dense block.
    Raises `TooMuchFill` before that is allocated, if it would be too large.
    """

    def __init__(
        self,
        columns: IntArray,
        size: int,
        precision: Precision | None = None,
        groups: Sequence[IntArray] = (),
    ) -> None:
        self.columns, self.size = columns, size
        precision = precision or Precision(sparse.identity(size, format="coo"))
        kind = np.zeros(size, dtype=np.intp)
        kind[columns] = np.arange(len(columns))[:, None]
        for number, own in enumerate(column for group in groups for column in group.T):
            kind[own] = number
        last = np.concatenate([kind[:0], *(at for at, _ in precision.blocks)])
        graph = self._graph(precision, groups)
        is_diagonal = not len(last) and np.array_equal(precision.entries.row, precision.entries.col)
        found = ordering(graph, kind) if is_diagonal else ordering_of_related(graph, kind, last)
        self.order = found.order
        self._rank = np.argsort(self.order)
        self.n_dense, self.n_border = len(found.dense), len(found.border)
        self.n_sparse = size - self.n_dense - self.n_border
        edges = [self._renumbered(part) for part in found.rounds]
        stacked = sparse.vstack(edges or [sparse.csr_matrix((0, size))], "csr").tocoo()
        self._keys = stacked.row.astype(np.int64) * size + stacked.col
        self.n_in_rounds = stacked.shape[0]
        self.panels = self._panels(found.supernodes)
        self.n_stored = self._rectangle + (self.n_border + self.n_dense) * self.n_dense
        self.rounds: list[_Round] = []
        for part in edges:
            self.rounds.append(self._round(part))
        self.pairs = np.triu_indices(len(columns))
        self.places_of_rows = np.array(
            [self.places(columns[a], columns[b]) for a, b in zip(*self.pairs, strict=True)]
        )
        self._adopt(precision)

    def with_precision(self, precision: Precision) -> SparsePattern:
        """The same for another Q, which has no entries where this one has none."""
        other = copy.copy(self)
        other._adopt(precision)
        return other

    def _adopt(self, precision: Precision) -> None:
        entries, self.precision = precision.entries, precision
        upper = entries.row <= entries.col
        self._of_precision = (
            self.places(entries.row[upper], entries.col[upper]),
            entries.data[upper],
        )

    def _graph(self, precision: Precision, groups: Sequence[IntArray]) -> sparse.csr_matrix:
        """The entries of H, but for those of the dense blocks of Q."""
        entries, incidence = precision.entries, self.matrix(np.ones(self.columns.shape, dtype=bool))
        pairs = [(entries.row, entries.col)]
        pairs += [(a, b) for group in groups for a, b in permutations(group.T, 2)]
        rows, columns = map(np.concatenate, zip(*pairs, strict=True))
        further = sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), entries.shape)
        return without_loops(incidence.T @ incidence + further)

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
        block = self.rectangle(stored)[1].T
        for at, own in self.precision.blocks:
            start = self._rank[at[0]] - self.size + self.n_dense
            block[start : start + len(at), start : start + len(at)] += own
            stored[self._rank[at]] += own.diagonal()
        return SparseCholesky.of(self, stored)

    def places(self, first: IntArray, second: IntArray) -> IntArray:
        """Where the entries of these pairs of unknowns are stored. They must be in the pattern."""
        first, second = self._rank[first], self._rank[second]
        return self._places_in_order(np.minimum(first, second), np.maximum(first, second))

    def rectangle(self, stored: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Views of the border's rows, and of the dense block in LAPACK's order."""
        shape = self.n_border + self.n_dense, self.n_dense
        rows = stored[self._rectangle :].reshape(shape)
        return rows[: self.n_border], rows[self.n_border :].T

    def _places_in_order(self, row: IntArray, column: IntArray) -> IntArray:
        places = (row - self.n_sparse) * self.n_dense + column
        places += self._rectangle - self.size + self.n_dense
        if self.n_in_rounds < self.n_sparse:
            in_panel = (row >= self.n_in_rounds) & (row < self.n_sparse)
            own = row[in_panel] - self.n_in_rounds
            keys = self._panel_of[own] * self.size + column[in_panel]
            places[in_panel] = self._row_starts[own] + np.searchsorted(self._panel_keys, keys)
        in_round = (row < self.n_in_rounds) & (row != column)
        keys = row[in_round].astype(np.int64) * self.size + column[in_round]
        places[in_round] = self.size + np.searchsorted(self._keys, keys)
        return np.where(row == column, row, places)

    def _panels(self, nodes: Sequence[Supernode]) -> list[_Panel]:
        """Each row of a panel has an entry for every key of its supernode."""
        start, end, n_keys = self.n_in_rounds, self.size + len(self._keys), 0
        layouts, keys, row_starts = [], [np.zeros(0, np.int64)], [np.zeros(0, np.intp)]
        for number, (members, neighbours) in enumerate(nodes):
            count, later = len(members), np.sort(self._rank[neighbours])
            keys.append(number * self.size + np.r_[start : start + count, later])
            width = len(keys[-1])
            row_starts.append(end - n_keys + width * np.arange(count))
            layouts.append((slice(start, start + count), later, slice(end, end + count * width)))
            start, end, n_keys = start + count, end + count * width, n_keys + width
        self._panel_keys, self._row_starts = np.concatenate(keys), np.concatenate(row_starts)
        self._panel_of = np.repeat(np.arange(len(nodes)), [len(node.members) for node in nodes])
        self._rectangle = end
        return [_Panel(members, later, at, self._among(later)) for members, later, at in layouts]

    def _among(self, unknowns: IntArray) -> IntArray:
        """The places of all pairs of these unknowns, which are in order."""
        row, column = np.triu_indices(len(unknowns))
        places = np.empty((len(unknowns),) * 2, dtype=np.int32)
        places[row, column] = places[column, row] = self._places_in_order(
            unknowns[row], unknowns[column]
        )
        return places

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
    """H, factorised: the `pivots` D and `multipliers` M of each round and then of the border, and
    the lower triangular `root` of the dense block. `panels` has such a root of D, and M, for each
    supernode.
    """

    pattern: SparsePattern
    pivots: FloatArray
    multipliers: list[sparse.csr_matrix | FloatArray]
    root: FloatArray
    panels: list[tuple[FloatArray, FloatArray]]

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
        panels = []
        for panel in pattern.panels:
            block, edges = panel.parts(stored)
            np.fill_diagonal(block, diagonal[panel.members])
            root, failed = lapack.dpotrf(block.T, lower=1)
            if failed:
                return None
            if edges.size:
                half = blas.dtrsm(1.0, root, edges.T, side=1, lower=1, trans_a=1)
                stored[panel.targets] -= blas.dgemm(1.0, half, half, trans_b=1).T
                edges = blas.dtrsm(1.0, root, half, side=1, lower=1).T
            panels.append((root, edges))
        pivots = diagonal[: pattern.n_in_rounds + pattern.n_border]
        if not pivots.min(initial=1.0) > 0:
            return None
        (border, root), own = pattern.rectangle(stored), pivots[pattern.n_in_rounds :, None]
        if pattern.n_dense:
            np.fill_diagonal(root, diagonal[-pattern.n_dense :])
            if pattern.n_border:
                root = blas.dsyrk(
                    -1.0, (border / np.sqrt(own)).T, 1.0, root, lower=1, overwrite_c=1
                )
            root, failed = lapack.dpotrf(root, lower=1, clean=0, overwrite_a=1)
            if failed or not np.isfinite(root.diagonal()).all():
                return None
        border /= own
        return cls(pattern, pivots, multipliers + [border] * bool(pattern.n_border), root, panels)

    @property
    def log_determinant(self) -> float:
        roots = np.concatenate([self.root.diagonal(), *(own.diagonal() for own, _ in self.panels)])
        return float(np.log(self.pivots).sum() + 2 * np.log(roots).sum())

    def solve(self, right: FloatArray) -> FloatArray:
        """inv(H) @ right, for a vector or for a matrix with many columns."""
        x, end = right[self.pattern.order].astype(float, copy=False), 0
        for multiplier in self.multipliers:
            start, end = end, end + multiplier.shape[0]
            x[end:] -= multiplier.T @ x[start:end]
        x[:end] /= self.pivots.reshape(-1, *[1] * (x.ndim - 1))
        panels = list(zip(self.pattern.panels, self.panels, strict=True)) if x.size else []
        for panel, (root, multiplier) in panels:
            x[panel.neighbours] -= multiplier.T @ x[panel.members]
            x[panel.members] = lapack.dpotrs(root, x[panel.members], lower=1)[0]
        if (count := self.pattern.n_dense) and x.size:
            x[-count:] = lapack.dpotrs(self.root, x[-count:], lower=1)[0]
        for panel, (_, multiplier) in reversed(panels):
            x[panel.members] -= multiplier @ x[panel.neighbours]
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

    def trace_with(self, matrix: sparse.coo_matrix) -> float:
        """tr(inv(H) M), for a symmetric M with entries where Q has them."""
        return float(self._inverse[self.pattern.places(matrix.row, matrix.col)] @ matrix.data)

    def variances_of(self, combinations: FloatArray, at: IntArray) -> FloatArray:
        """c' inv(H) c for each row c, whose entries are those `at` some of the unknowns."""
        found = np.empty(len(combinations))
        for span in spans(len(found), BLOCK_CELLS // self.pattern.size + 1):
            columns = np.zeros((self.pattern.size, span.stop - span.start))
            columns[at] = combinations[span].T
            found[span] = np.einsum("un,un->n", columns, self.solve(columns))
        return found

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
            border, block = pattern.rectangle(stored)
            block[:] = self.root
            block[:] = lapack.dpotri(block, lower=1, overwrite_c=1)[0]
            diagonal[-pattern.n_dense :] = block.diagonal()
            if pattern.n_border:
                multiplier = self.multipliers[-1]
                border[:] = blas.dsymm(-1.0, block, multiplier.T, lower=1).T
                diagonal[pattern.n_sparse : n_pivots] -= np.einsum("ij,ij->i", border, multiplier)
        for panel, (root, multiplier) in zip(pattern.panels[::-1], self.panels[::-1], strict=True):
            block, edges = panel.parts(stored)
            block[:] = lapack.dpotri(root, lower=1)[0].T
            if edges.size:
                edges[:] = blas.dgemm(-1.0, stored.take(panel.targets).T, multiplier.T).T
                block -= blas.dgemm(1.0, multiplier.T, edges.T, trans_a=1).T
            diagonal[panel.members] = block.diagonal()
        for step, multiplier in reversed(list(zip(pattern.rounds, self.multipliers, strict=False))):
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
