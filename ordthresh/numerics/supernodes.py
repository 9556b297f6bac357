"""Runs of unknowns that are eliminated together, each by a few calls of dense linear algebra.

In a field or a deep pedigree, every unknown soon has many neighbours, and few can be eliminated at
once. But in an order of minimum degree, successive unknowns have nearly the same later neighbours.
Such a run is a *supernode*. Runs are merged wherever the zeros that this adds cost less than the
calls that it saves (Ashcraft and Grimes 1989).
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from ordthresh import _limits as limits
from ordthresh._typing import BoolArray, IntArray

# Costs, in the time of one floating-point operation of BLAS.
_CALLS_COST = 4e6  # of the Python calls for a supernode
_ENTRY_COST = 400  # to update an entry of two of its neighbours
_CELL_COST = 300  # to pass over one of its own entries


class TooMuchFill(ValueError):
    """The factor would exceed the limits on memory. `n_left` unknowns could not be kept sparse."""

    def __init__(self, n_left: int) -> None:
        super().__init__(n_left)
        self.n_left = n_left


class Supernode(NamedTuple):
    members: IntArray
    neighbours: IntArray


@dataclass
class _Run:
    """A supernode that may yet join that of the first of its neighbours."""

    members: list[int]
    neighbours: set[int]


def supernodes(graph: sparse.csr_matrix, is_last: BoolArray) -> tuple[list[Supernode], IntArray]:
    """Those of a symmetric graph without loops, in order, and what else joins the last unknowns."""
    others = np.flatnonzero(~is_last)
    order = np.r_[others[_minimum_degree(graph[others][:, others])], np.flatnonzero(is_last)]
    later, count = sparse.triu(graph[order][:, order], format="csr"), len(others)
    waiting: dict[int, list[_Run]] = defaultdict(list)
    found, n_entries, n_last = [], 0, len(order) - count

    def joined(
        members: list[int], n_further: int, n_neighbours: int, runs: list[_Run]
    ) -> list[int]:
        """The members with those of the runs that are cheaper to merge. The others are done."""
        nonlocal n_entries
        for run in sorted(runs, key=lambda run: -len(run.neighbours)):
            own, other = len(members) + n_further, len(run.members)
            apart = _cost(own, n_neighbours) + _cost(other, len(run.neighbours))
            if _cost(own + other, n_neighbours) <= apart:
                members = run.members + members
                continue
            found.append(Supernode(order[run.members], order[list(run.neighbours)]))
            n_entries += len(run.neighbours) ** 2 + other * (other + len(run.neighbours))
        if n_entries > limits.MAX_SUPERNODE_ENTRIES or len(members) > limits.MAX_DENSE_EFFECTS:
            raise TooMuchFill(len(members) + n_neighbours + n_further)
        return members

    for j in range(count):
        runs = waiting.pop(j, [])
        own = later.indices[later.indptr[j] : later.indptr[j + 1]].tolist()
        neighbours = set(own).union(*(run.neighbours for run in runs))
        neighbours.discard(j)
        if len(neighbours) > limits.MAX_DENSE_EFFECTS + n_last:
            raise TooMuchFill(len(neighbours))
        run = _Run(joined([j], 0, len(neighbours), runs), neighbours)
        waiting[min(min(neighbours, default=count), count)].append(run)
    return found, order[joined([], n_last, 0, waiting.pop(count, []))]


def _cost(n_members: int, n_neighbours: int) -> float:
    """Of factorising and inverting."""
    width = n_members + n_neighbours
    products = n_members * (n_members**2 + 4 * n_neighbours * width)
    return _CALLS_COST + _ENTRY_COST * n_neighbours**2 + _CELL_COST * n_members * width + products


def _minimum_degree(graph: sparse.csr_matrix) -> IntArray:
    """SuperLU's order (Liu 1985). SciPy gives it only with a factor, so that is kept trivial."""
    if not graph.nnz:
        return np.arange(graph.shape[0])
    matrix = graph * (1e-3 / graph.shape[0]) + sparse.identity(graph.shape[0])
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    factor = spilu(matrix.tocsc(), drop_tol=1.0, fill_factor=1, diag_pivot_thresh=0.0, **options)
    return np.argsort(factor.perm_c)
