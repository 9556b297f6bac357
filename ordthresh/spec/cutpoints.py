"""Which threshold bounds which category, once empty categories are set aside."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ordthresh._typing import BoolArray, FloatArray, IntArray

STRUCTURES = ("flexible", "equidistant", "symmetric")


@dataclass(frozen=True)
class Cutpoints:
    """The map from threshold parameters to the bounds of every category in every stratum.

    A stratum is an occasion with thresholds of its own. Each distinct finite cutpoint has a
    slot, numbered stratum after stratum; slots `n_slots` and `n_slots + 1` stand for minus and
    plus infinity. Category c of stratum t lies between slots ``slot[t, c]`` and
    ``slot[t, c + 1]``, which are the same slot if it is empty.

    The parameters are the cutpoints of the `anchors`, and `basis` gives all slots from them.
    """

    structure: str
    seen: BoolArray  # strata by categories
    slot: IntArray
    sides: IntArray  # by slot: stratum, category below, category above
    anchors: IntArray
    basis: FloatArray | None  # None where every slot is an anchor

    @classmethod
    def of(cls, seen: BoolArray, structure: str) -> Cutpoints:
        """The cutpoints of strata in which the `seen` categories occur."""
        ranks, sides, bases = [], [], []
        for stratum, present in enumerate(seen):
            live, basis = _live_categories(present, structure)
            ranks.append(np.searchsorted(live, np.arange(len(present) + 1)))
            sides.append(np.column_stack([np.full(len(live) - 1, stratum), live[:-1], live[1:]]))
            bases.append(basis)
        sizes = np.array([len(part) for part in sides])
        starts, total, rank = np.cumsum(sizes) - sizes, sizes.sum(), np.array(ranks)
        slot = np.where(rank > sizes[:, None], total + 1, starts[:, None] + rank - 1)
        slot = np.where(rank == 0, total, slot)
        if all(basis is None for basis in bases):
            return cls(structure, seen, slot, np.concatenate(sides), np.arange(total), None)
        blocks = [np.eye(n) if b is None else b for n, b in zip(sizes, bases, strict=True)]
        anchors = [at + np.arange(block.shape[1]) for at, block in zip(starts, blocks, strict=True)]
        whole = block_diag(*(block for block in blocks if block.size))
        return cls(structure, seen, slot, np.concatenate(sides), np.concatenate(anchors), whole)

    @property
    def n_strata(self) -> int:
        return self.seen.shape[0]

    @property
    def n_categories(self) -> int:
        return self.seen.shape[1]

    @property
    def n_slots(self) -> int:
        return len(self.sides)

    @property
    def n_params(self) -> int:
        return len(self.anchors)

    @cached_property
    def possible(self) -> BoolArray:
        """Strata by categories: whether the model gives the category any probability."""
        return self.slot[:, 1:] != self.slot[:, :-1]

    @cached_property
    def pooled(self) -> Cutpoints:
        """The cutpoints of all strata together. A nominal effect has one value for each."""
        return Cutpoints.of(self.seen.any(axis=0, keepdims=True), self.structure)

    @cached_property
    def parallel(self) -> Cutpoints:
        """The `pooled` cutpoints, shifted as a whole in each stratum."""
        pooled, count = self.pooled, self.n_strata
        apart = Cutpoints.of(np.repeat(pooled.seen, count, axis=0), self.structure)
        first = pooled.expand(np.eye(pooled.n_params))
        # The parameters are the first stratum's, and then the lowest threshold of each other one.
        basis = np.hstack([np.tile(first, (count, 1)), np.zeros((len(apart.sides), count - 1))])
        basis[len(first) :, 0] -= 1
        basis[len(first) :, pooled.n_params :] = np.repeat(np.eye(count - 1), len(first), axis=0)
        anchors = np.r_[pooled.anchors, len(first) * np.arange(1, count)]
        return replace(apart, anchors=anchors, basis=basis)

    @cached_property
    def around(self) -> IntArray:
        """The slots below and above each category of each stratum, as two flat rows."""
        return np.array([self.slot[:, :-1].ravel(), self.slot[:, 1:].ravel()])

    def expand(self, thresholds: FloatArray) -> FloatArray:
        """Values by slot from values by threshold parameter (along the first axis)."""
        return thresholds if self.basis is None else self.basis @ thresholds


def _live_categories(seen: BoolArray, structure: str) -> tuple[IntArray, FloatArray | None]:
    """The categories that keep some probability, and the basis of the cutpoints between them.

    Equidistant cutpoints are theta[j] = theta[0] + j (theta[1] - theta[0]). Symmetric ones have
    the same sum for the j-th from each end. Where empty categories would send a parameter of the
    structure to infinity, the limit of the fit is that with flexible cutpoints.
    """
    present, last = np.flatnonzero(seen), len(seen) - 1
    if structure == "equidistant":
        stretches = present[-1] - present[0] <= 1
        collapses = not seen[1:-1].any()
        if not stretches and not collapses:
            steps = np.arange(last, dtype=float)
            return np.arange(last + 1), np.column_stack([1 - steps, steps])
    if structure == "symmetric" and present[0] < last / 2 < present[-1]:
        live = np.flatnonzero(seen | seen[::-1])
        cuts = len(live) - 1
        free = cuts // 2 + 1
        basis = np.eye(cuts, free)
        twice_centre = basis[cuts // 2] + basis[(cuts - 1) // 2]
        basis[free:] = twice_centre - basis[: cuts - free][::-1]
        return live, basis
    return present, None
