"""Gauss-Hermite rules, and how many nodes they may have."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray
from ordthresh.data.design import Design

# The number of nodes that is tried first, by the number of random effects, and for more of them.
_FIRST_N_QUAD, _FIRST_FOR_MANY = {1: 12, 2: 8, 3: 7}, 4
_MOST_WORK = 300_000_000  # ratings by nodes in one pass, unless the user asks for more
_SMALLEST_WEIGHT = 1e-300


@dataclass(frozen=True)
class Rule:
    """Nodes t and weights w such that the sum of w g(t) is the integral of g over (2 pi)^(q/2).

    It is exact if g is a polynomial of low degree times the standard normal density. The columns
    of `points` are (1, t), so that the matrix [m, R] maps them to m + R t.
    """

    points: FloatArray
    log_weights: FloatArray

    def __len__(self) -> int:
        return len(self.log_weights)

    @cached_property
    def products(self) -> FloatArray:
        """A row for each point x, holding the entries of x x'."""
        return (self.points[:, None] * self.points).reshape(-1, len(self)).T.copy()


@lru_cache(maxsize=8)
def product_rule(n_quad: int, n_effects: int) -> Rule:
    """The grid with `n_quad` Gauss-Hermite nodes along each of `n_effects` axes."""
    nodes, weights = special.roots_hermitenorm(n_quad)
    nodes, weights = nodes[weights > _SMALLEST_WEIGHT], weights[weights > _SMALLEST_WEIGHT]
    index = np.indices((len(nodes),) * n_effects).reshape(n_effects, -1)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    return Rule(np.vstack([np.ones(index.shape[1]), nodes[index]]), log_weights[index].sum(axis=0))


def _sizes(design: Design) -> tuple[int, int]:
    """The number of random effects, and that of the ratings of the largest subject."""
    assert design.subject is not None
    return design.covariates.random.shape[1], int(np.bincount(design.subject).max())


def require_room(design: Design, n_quad: int) -> None:
    """Refuse a grid that would not fit in memory."""
    n_effects, longest = _sizes(design)
    remedy = f"Use n_quad={min(most_nodes(design), limits.MAX_QUADRATURE_NODES)} or fewer."
    limits.require("Too many quadrature nodes", n_quad, limits.MAX_QUADRATURE_NODES, remedy)
    what = f"Too many quadrature nodes, with n_quad={n_quad} for each of {n_effects} random effects"
    limits.require(what, n_quad**n_effects, limits.MAX_QUADRATURE_GRID, remedy)
    if n_quad > 1:
        what = f"Too many quadrature nodes times ratings, for a subject rated {longest:,} times"
        limits.require(what, longest * n_quad**n_effects, limits.MAX_QUADRATURE_CELLS, remedy)


def most_nodes(design: Design) -> int:
    """The largest n_quad whose grid fits in memory."""
    n_effects, longest = _sizes(design)
    grid = min(limits.MAX_QUADRATURE_GRID, limits.MAX_QUADRATURE_CELLS // longest)
    return max(1, int(grid ** (1 / n_effects) + 1e-9))


def node_counts(design: Design) -> list[int]:
    """The values of n_quad to try in turn, each about twice the last.

    A fit is checked against twice its nodes, so the last is half of what there is room for.
    """
    n_effects = _sizes(design)[0]
    largest = max(1, min(most_nodes(design), limits.MAX_QUADRATURE_NODES) // 2)
    counts = [min(_FIRST_N_QUAD.get(n_effects, _FIRST_FOR_MANY), largest)]
    largest = min(largest, int((_MOST_WORK / len(design)) ** (1 / n_effects) / 2))
    while 1.3 * counts[-1] <= largest:  # a smaller increase is not worth another fit
        counts.append(2 * counts[-1] if 2.5 * counts[-1] <= largest else largest)
    return counts
