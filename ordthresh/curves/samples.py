"""The two kinds of sample: raw values, and counts in classes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ordthresh._typing import FloatArray


@dataclass(frozen=True, eq=False)
class RawSample:
    """Finite values. A fit needs them in increasing order."""

    x: FloatArray

    @property
    def size(self) -> float:
        return float(len(self.x))

    @property
    def extremes(self) -> tuple[float, float]:
        """The least and greatest value, which a curve's range must hold strictly inside it."""
        return float(self.x[0]), float(self.x[-1])

    @property
    def distinct(self) -> int:
        return 1 + int(np.count_nonzero(np.diff(self.x)))

    def quantiles(self, levels: FloatArray) -> FloatArray:
        return np.interp(levels * (len(self.x) - 1), np.arange(len(self.x)), self.x)

    def masses(self) -> tuple[FloatArray, FloatArray]:
        """Points and their shares of the sample."""
        return self.x, np.full(len(self.x), 1 / len(self.x))

    def closed(self, lower: float = -np.inf, upper: float = np.inf) -> RawSample:
        """The sample itself: only classes can be open."""
        return self

    def grouped(self) -> GroupedSample:
        """About 2 n^0.4 classes of nearly equal counts, cut between distinct values."""
        size = len(self.x)
        classes = max(min(round(2 * size**0.4), size // 5), 2)
        last = np.unique(self.x[np.arange(1, classes) * size // classes - 1])
        below = np.searchsorted(self.x, last[last < self.x[-1]], side="right")
        cuts = (self.x[below - 1] + self.x[below]) / 2
        counts = np.diff(np.concatenate([[0], below, [size]])).astype(float)
        return GroupedSample(np.concatenate([[-np.inf], cuts, [np.inf]]), counts)


@dataclass(frozen=True, eq=False)
class GroupedSample:
    """Counts between increasing edges. The outermost edges may be infinite."""

    edges: FloatArray
    counts: FloatArray

    @property
    def size(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def occupied(self) -> GroupedSample:
        """Without the empty classes at either end."""
        first, last = np.flatnonzero(self.counts)[[0, -1]]
        return GroupedSample(self.edges[first : last + 2], self.counts[first : last + 1])

    @property
    def extremes(self) -> tuple[float, float]:
        """The inner edges of the outermost occupied classes, which a curve's range must hold."""
        return float(self.occupied.edges[1]), float(self.occupied.edges[-2])

    @property
    def distinct(self) -> int:
        return int(np.count_nonzero(self.counts))

    @property
    def open_edges(self) -> FloatArray:
        """The edges with the end classes open."""
        return np.concatenate([[-np.inf], self.edges[1:-1], [np.inf]])

    @property
    def cumulative(self) -> FloatArray:
        """The share of the sample below each edge."""
        below = np.concatenate([[0.0], np.cumsum(self.counts)])
        return below / below[-1]

    def closed(self, lower: float = -np.inf, upper: float = np.inf) -> GroupedSample:
        """The occupied classes cut to a known range; one still open is as wide as its neighbour."""
        edges = np.clip(self.occupied.edges, lower, upper)
        widths = np.diff(edges)
        widths = widths[np.isfinite(widths)] if np.isfinite(widths).any() else np.ones(1)
        if np.isinf(edges[0]):
            edges[0] = edges[1] - widths[0]
        if np.isinf(edges[-1]):
            edges[-1] = edges[-2] + widths[-1]
        return GroupedSample(edges, self.occupied.counts)

    def quantiles(self, levels: FloatArray) -> FloatArray:
        """By linear interpolation within the classes."""
        closed = self.closed()
        cumulative = closed.cumulative
        # A level that is an edge's own, up to rounding, belongs to that edge.
        above = np.clip(np.searchsorted(cumulative, levels - 1e-13), 1, len(closed.counts))
        share = (levels - cumulative[above - 1]) / (cumulative[above] - cumulative[above - 1])
        return closed.edges[above - 1] + np.minimum(share, 1) * np.diff(closed.edges)[above - 1]

    def masses(self) -> tuple[FloatArray, FloatArray]:
        """The middles of the occupied classes, and their shares of the sample."""
        closed = self.closed()
        return (closed.edges[:-1] + closed.edges[1:]) / 2, closed.counts / self.size

    @property
    def common_width(self) -> float | None:
        """The width of the occupied classes, if they share one."""
        widths = np.diff(self.closed().edges)
        return float(widths.mean()) if np.ptp(widths) <= 1e-6 * widths.mean() else None

    def grouped(self) -> GroupedSample:
        return self


Sample = RawSample | GroupedSample
