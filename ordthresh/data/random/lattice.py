"""The levels of an ar1 term: the places in each series or field, and their neighbours.

A field has a level at every crossing of the rows and columns that occur in it, rated or not.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ordthresh import _limits as limits
from ordthresh._messages import Note, listing
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.building.subjects import in_sequence
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.data.reading.level_order import doubts_about_occasions, times_of
from ordthresh.spec.priors.autoregressive import Autoregressive
from ordthresh.spec.priors.axis import Axis

_DIGITS = 9  # of a gap, beyond which it is rounding error


def read_axis(column: Column, name: str) -> tuple[Labels, list[Note]]:
    """The places along an axis in their order, and any doubts about that or their distances."""
    labels = in_sequence(column, name)
    times = times_of(labels.levels, name)
    if not np.isfinite(times.values).all():
        raise ValueError(f"{name!r} must be finite in an ar1 term. Make other values NaN.")
    if times.unit is not None:
        places, merged = np.unique(times.values, return_index=True, return_inverse=True)[1:]
        return Labels(merged[labels.codes], [labels.levels[i] for i in places]), []
    text = (
        f"ar1 takes the labels of {name!r} as equally spaced, in the order "
        f"{listing(labels.levels, 12)}. For other gaps, give numbers or dates."
    )
    return labels, doubts_about_occasions(labels, name) or [Note(text)]


@dataclass(frozen=True)
class Lattice:
    """Each rating's level (`codes`), and each level's `group` and `places` (axes by levels).

    `predecessor` and `gap` are as in `Autoregressive`, but the gaps are in the user's units.
    """

    codes: IntArray
    group: IntArray
    places: IntArray
    predecessor: IntArray
    gap: FloatArray

    @classmethod
    def of(cls, group: IntArray, axes: Sequence[Labels], names: Sequence[str]) -> Lattice:
        """`group` numbers the ratings' series or fields from 0, and `axes` are in their order."""
        n_groups, own_places = int(group.max()) + 1, []
        for axis in axes:
            keys, at = np.unique(group * len(axis.levels) + axis.codes, return_inverse=True)
            counts = np.bincount(keys // len(axis.levels), minlength=n_groups)
            own_places.append((keys % len(axis.levels), at, counts, np.cumsum(counts) - counts))
        sizes = np.prod([counts for _, _, counts, _ in own_places], axis=0)
        limits.require(
            f"Too many places in the grid of {listing(names)}",
            int(sizes.sum()),
            limits.MAX_RELATED_LEVELS,
            "Every row is crossed with every column, so round them to a coarser grid.",
        )
        starts, of_level = np.cumsum(sizes) - sizes, np.repeat(np.arange(n_groups), sizes)
        levels, codes, stride = np.arange(len(of_level)), starts[group], sizes
        places, predecessor = np.empty((2, len(axes), len(levels)), dtype=np.intp)
        gap = np.zeros(places.shape)
        for j, (labels, at, counts, first) in enumerate(own_places):
            stride = stride // counts
            codes = codes + (at - first[group]) * stride[group]
            rank = (levels - starts[of_level]) // stride[of_level] % counts[of_level]
            places[j] = labels[first[of_level] + rank]
            predecessor[j] = np.where(rank > 0, levels - stride[of_level], -1)
            values = times_of(axes[j].levels, names[j]).values[places[j]]
            gap[j] = np.where(rank > 0, values - values[predecessor[j]], 0.0)
        return cls(codes, of_level, places, predecessor, gap)

    def own_axes(self, names: Sequence[str], group: str) -> tuple[Axis, ...]:
        """The coding of each correlation that suits these gaps."""
        axes = []
        for name, gaps in zip(names, self.gap, strict=True):
            if not len(gaps := gaps[gaps > 0]):
                raise ValueError(
                    f"{name!r} never changes within {group!r}, so there is no correlation along "
                    f"it to estimate. Leave it out of ar1, or write (1 | {group})."
                )
            signed = bool(np.isclose(gaps.min(), 1) and np.allclose(gaps, gaps.round(), rtol=0))
            shortest = 1.0 if signed else float(gaps.min())
            axes.append(Axis(shortest, float(np.median(gaps) / shortest), signed))
        return tuple(axes)

    def prior(self, axes: tuple[Axis, ...]) -> Autoregressive:
        steps = (self.gap / [[axis.shortest] for axis in axes]).round(_DIGITS)
        return Autoregressive(axes, self.predecessor, steps)
