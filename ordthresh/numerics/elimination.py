"""The order in which a sparse Cholesky factorisation eliminates its unknowns.

Two unknowns are neighbours if the matrix has an entry for them, and eliminating one makes all of
its neighbours neighbours of each other. Unknowns that are not neighbours can be eliminated at
once, in a few array operations. So the order is a sequence of *rounds*, each a set of such
unknowns with few neighbours, like the multiple minimum degree of Liu (1985). When a further
round would cost more than dense linear algebra, what is left is factorised as a dense block.

Nested classifications leave no dense block to speak of. Two crossed ones leave one as large as
the smaller of them. Where a prior ties the levels together, rounds serve only while they are
large and cheap, and `supernodes` take over.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ordthresh import _limits as limits
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.numerics.sampling import GOLDEN_RATIO
from ordthresh.numerics.supernodes import Supernode, TooMuchFill, supernodes

# Costs, in the time of one floating-point operation of BLAS.
_PAIR_COST = 600  # to update the entry of two neighbours of an eliminated unknown
_CELL_COST = 100  # to pass over one cell of a dense array
_ROUND_COST = 3e6  # of the Python calls in a round
_IN_SUPERNODE_COST = 2e5  # of one more unknown in a supernode
_LARGE_ROUND = 0.2  # as a share of the unknowns that are left


@dataclass(frozen=True)
class Ordering:
    """The unknowns in the order of their elimination.

    Each of `rounds` has a row for every unknown that it eliminates, with entries in the columns of
    its neighbours at that time. The `border` comes next: unknowns that are no neighbours of each
    other, and are stored with a whole row for the `dense` ones, which come last. In place of a
    border there may be `supernodes`.
    """

    rounds: list[sparse.csr_matrix]
    eliminated: list[IntArray]
    border: IntArray
    dense: IntArray
    supernodes: Sequence[Supernode] = ()

    @property
    def order(self) -> IntArray:
        runs = (node.members for node in self.supernodes)
        return np.concatenate([*self.eliminated, *runs, self.border, self.dense])


def ordering(graph: sparse.csr_matrix, kind: IntArray) -> Ordering:
    """Order the unknowns of a symmetric `graph` without loops. A round takes from one `kind`."""
    size = graph.shape[0]
    left, n_pairs = np.arange(size), 0.0
    rounds: list[sparse.csr_matrix] = []
    eliminated: list[IntArray] = []
    while True:
        degree = np.diff(graph.indptr)
        pairs = degree * (degree + 1.0) / 2
        chosen = _next_round(graph, degree, kind[left])
        n_chosen, n_rest, cost = int(chosen.sum()), int((~chosen).sum()), pairs[chosen].sum()
        affordable = n_pairs + cost <= limits.MAX_SPARSE_PAIRS
        fits = n_rest <= limits.MAX_DENSE_EFFECTS and len(left) * n_rest <= limits.MAX_DENSE_CELLS
        if fits and not (affordable and _sparse_is_quicker(n_chosen, n_rest, cost)):
            return Ordering(rounds, eliminated, left[chosen], left[~chosen])
        # The unknowns that the dense block has no room for cost at least what they would now.
        surplus = np.sort(pairs)[: max(len(left) - limits.MAX_DENSE_EFFECTS, 0)].sum()
        if not affordable or n_pairs + surplus > limits.MAX_SPARSE_PAIRS:
            raise TooMuchFill(n_rest)
        edges, graph = _eliminated(graph, chosen, left, size)
        rounds.append(edges)
        eliminated.append(left[chosen])
        left, n_pairs = left[~chosen], n_pairs + cost


def ordering_of_related(graph: sparse.csr_matrix, kind: IntArray, last: IntArray) -> Ordering:
    """As `ordering`, with supernodes. The `last` unknowns end the dense block, in their order."""
    size, is_last = graph.shape[0], np.isin(np.arange(graph.shape[0]), last)
    left, n_pairs = np.arange(size), 0.0
    rounds: list[sparse.csr_matrix] = []
    eliminated: list[IntArray] = []
    while n_free := len(left) - len(last):
        degree = np.diff(graph.indptr)
        chosen = _next_round(graph, np.where(is_last[left], np.inf, degree), kind[left])
        cost, count = (degree[chosen] * (degree[chosen] + 1.0)).sum() / 2, chosen.sum()
        pays = _ROUND_COST + _PAIR_COST * cost < _IN_SUPERNODE_COST * count
        if not pays or count < _LARGE_ROUND * n_free or n_pairs + cost > limits.MAX_SPARSE_PAIRS:
            break
        edges, graph = _eliminated(graph, chosen, left, size)
        rounds.append(edges)
        eliminated.append(left[chosen])
        left, n_pairs = left[~chosen], n_pairs + cost
    nodes, further = supernodes(graph, is_last[left])
    nodes = [Supernode(left[members], left[neighbours]) for members, neighbours in nodes]
    return Ordering(rounds, eliminated, left[:0], np.r_[left[further], last], nodes)


def _eliminated(
    graph: sparse.csr_matrix, chosen: BoolArray, left: IntArray, size: int
) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """The edges of a round, in the first numbering, and the graph that is left after it."""
    edges = graph[chosen]
    parts, within = (edges.data, left[edges.indices], edges.indptr), edges[:, ~chosen]
    rest = without_loops(graph[~chosen][:, ~chosen] + within.T @ within)
    return sparse.csr_matrix(parts, (edges.shape[0], size)), rest


def without_loops(graph: sparse.spmatrix) -> sparse.csr_matrix:
    """The boolean matrix with its diagonal removed."""
    graph = sparse.csr_matrix(graph)
    graph.data[graph.indices == _row_of_entries(graph)] = False
    graph.eliminate_zeros()
    return graph


def _row_of_entries(graph: sparse.csr_matrix) -> IntArray:
    return np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))


def _next_round(graph: sparse.csr_matrix, degree: FloatArray, kind: IntArray) -> BoolArray:
    """Of the kind with the fewest neighbours, those with fewer than any neighbour of that kind."""
    counts = np.bincount(kind)
    mean_degree = np.where(counts > 0, np.bincount(kind, degree) / np.maximum(counts, 1), np.inf)
    chosen = kind == mean_degree.argmin()
    tie_breaks = np.arange(len(kind)) * GOLDEN_RATIO % 1
    priority = np.where(chosen, degree + tie_breaks, np.inf)
    row = _row_of_entries(graph)
    chosen[row[priority[graph.indices] < priority[row]]] = False
    return chosen


def _sparse_is_quicker(n_chosen: int, n_rest: int, n_pairs: float) -> bool:
    as_round = _ROUND_COST + _PAIR_COST * n_pairs + _CELL_COST * n_rest**2
    as_border = n_chosen * n_rest * (3 * n_rest + 4 * _CELL_COST)
    return as_round < as_border
