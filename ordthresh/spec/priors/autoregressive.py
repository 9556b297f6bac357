"""Effects whose correlation falls with their distance along one axis, or along each of two.

Along an axis, a level whose predecessor has the correlation c with it is

    u = c (the predecessor's u) + sqrt(1 - c^2) e,

for a standard normal e, and c is the axis' correlation to the power of the gap. On a full grid the
product of two axes' matrices R is their Kronecker product, which makes the correlations multiply
(Gilmour, Cullis and Verbyla 1997).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import matmul

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.spec.priors.axis import Axis
from ordthresh.spec.priors.prior import Recursive


@dataclass(frozen=True, eq=False)
class Autoregressive(Recursive):
    """For each of the `axes` (rows), each level's `predecessor` or -1, and the `gap` to that.

    Gaps are counted in the axis' shortest. The correlations are free until `angles` are given.
    """

    axes: tuple[Axis, ...]
    predecessor: IntArray
    gap: FloatArray
    angles: FloatArray | None = None

    @property
    def free_axes(self) -> tuple[Axis, ...]:
        return self.axes if self.angles is None else ()

    def at(self, angles: FloatArray) -> Autoregressive:
        return replace(self, angles=angles) if self.angles is None else self

    def units(self, codes: IntArray) -> IntArray:
        """A series counts once, however long it is. A field is replicated within itself."""
        return np.cumsum(self.predecessor[0] < 0)[codes] - 1 if len(self.axes) == 1 else codes

    @cached_property
    def innovations(self) -> sparse.csr_matrix:
        return reduce(matmul, self._of_axes)

    def derivatives(self) -> list[tuple[sparse.csr_matrix, float]]:
        found = []
        for number, (c, slope) in enumerate(self._correlations):
            left, factors = 1 - c**2, list(self._of_axes)
            factors[number] = self._bidiagonal(number, c * slope / left**1.5, -slope / left**1.5)
            half = self.innovations.T @ reduce(matmul, factors)
            found.append((half + half.T, float(2 * (c * slope / left).sum())))
        return found

    @cached_property
    def _correlations(self) -> list[tuple[FloatArray, FloatArray]]:
        """For each axis, each level's c and its derivative in the angle."""
        angles = [axis.start for axis in self.axes] if self.angles is None else self.angles
        found = []
        for axis, angle, before, gap in zip(
            self.axes, angles, self.predecessor, self.gap, strict=True
        ):
            (value, slope), follows = axis.nearest(angle), before >= 0
            found.append(
                (value**gap * follows, gap * value ** np.maximum(gap - 1, 0) * slope * follows)
            )
        return found

    @cached_property
    def _of_axes(self) -> list[sparse.csr_matrix]:
        return [
            self._bidiagonal(number, 1 / np.sqrt(1 - c**2), -c / np.sqrt(1 - c**2))
            for number, (c, _) in enumerate(self._correlations)
        ]

    def _bidiagonal(self, number: int, own: FloatArray, of_before: FloatArray) -> sparse.csr_matrix:
        columns = np.column_stack([self.predecessor[number], np.arange(len(own))])
        present = columns >= 0
        starts = np.r_[0, np.cumsum(present.sum(axis=1))]
        entries = np.column_stack([of_before, own])[present], columns[present], starts
        return sparse.csr_matrix(entries, (len(own),) * 2)
