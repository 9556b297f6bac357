"""Likelihood ratios for contrasts of the locations, from one curve for each cell of the layout.

A *cell* is a set of ratings that move together, such as those of one variety. Its *loss* l(t) is
the fall of the log-likelihood when they are shifted by t from the fit, and is convex. A contrast
moves by sum(a t) over the cells, and by a normal *remainder* with the variance e. That stands for
what the cells leave out: blocks that are not orthogonal to them, and random effects. The likelihood
ratio for moving it by d is

    2 min(sum(l(t)) + r^2 / (2 e))    subject to    sum(a t) + r = d.

Without a remainder this is exact. For two varieties it is twice the loss when they share a mean.
At the minimum l'(t) = a m and r = e m for one multiplier m, so a single contrast needs a search in
one dimension only, and thousands of them can be done at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.estimators.small_trials.locations import Located
from ordthresh.numerics.block_sizes import CACHE_ROWS, spans

_HALF = 32  # points of a curve on each side of the fit; a power of 2
_MARGIN = 12.0  # in logistic units, by which a curve passes the other cells
_LEAST_CURVATURE = 1e-9  # as a share of that at the fit, so that every slope is reached somewhere
_WALL = 1e8  # the slope where a link's bounded support rules the ratings out
_TOL, _MOST_STEPS = 1e-7, 200  # the error enters the results squared
_TINY = 1e-100


@dataclass(frozen=True)
class CellCurves:
    """Cells by points: l' is `slopes` at `shifts`, linear between them, and continued beyond."""

    shifts: FloatArray
    slopes: FloatArray

    @classmethod
    def of(cls, fit: Located, cell: IntArray, weights: FloatArray) -> CellCurves:
        """`weights` are the curvatures at the fit. The points lie closest within an error of it."""
        count, ends = len(weights), fit.ends
        noise = np.bincount(cell, 1 / ends.rate, count) / np.bincount(cell, minlength=count)
        reach = np.ptp(np.r_[ends.low / ends.rate, ends.high / ends.rate]) + _MARGIN * noise
        near = np.minimum(1 / np.sqrt(weights), noise)
        steps = np.arcsinh(reach / near)[:, None] * np.linspace(-1, 1, 2 * _HALF + 1)
        shifts, slopes = near[:, None] * np.sinh(steps), np.zeros(steps.shape)
        width = shifts.shape[1]
        for span in spans(len(cell), max(CACHE_ROWS // width, 256)):
            rows = np.repeat(np.arange(span.start, span.stop), width)
            place = cell[rows] * width + np.arange(len(rows)) % width
            shift = shifts.take(place)
            with np.errstate(all="ignore"):
                value, first, _ = fit.latent[rows].shifted(shift).shift_derivatives()
            first = np.where(np.isfinite(value) & np.isfinite(first), first, -_WALL * shift)
            first += ends.take(rows).shifted(shift).derivatives()[0]
            slopes -= np.bincount(place, first, slopes.size).reshape(slopes.shape)
        # A cell that the model does not fit freely is tilted, so that its least loss is at the fit.
        slopes -= slopes[:, _HALF, None]
        # Under a link such as Cauchy's the slope falls again far out. It is kept at its greatest.
        slopes[:, _HALF:] = np.maximum.accumulate(slopes[:, _HALF:], axis=1)
        slopes[:, _HALF::-1] = np.minimum.accumulate(slopes[:, _HALF::-1], axis=1)
        return cls(shifts, slopes + _LEAST_CURVATURE * weights[:, None] * shifts)

    @cached_property
    def _losses(self) -> FloatArray:
        areas = np.diff(self.shifts) * (self.slopes[:, 1:] + self.slopes[:, :-1]) / 2
        below = -areas[:, _HALF - 1 :: -1].cumsum(axis=1)[:, ::-1]
        return np.hstack([below, np.zeros((len(areas), 1)), areas[:, _HALF:].cumsum(axis=1)])

    def at_slope(self, cell: IntArray, slope: FloatArray) -> tuple[FloatArray, ...]:
        """l, t and l'' where l' has this value."""
        shifts, slopes = self.shifts, self.slopes
        at, step = cell * slopes.shape[1], _HALF
        while step:  # a binary search for the piece
            at = at + step * (slopes.take(at + step) <= slope)
            step //= 2
        rise, run = (table.take(at + 1) - table.take(at) for table in (slopes, shifts))
        curvature, inner = np.maximum(rise / run, _TINY), at + (slope < 0)
        beyond = (slope - slopes.take(inner)) / curvature
        loss = self._losses.take(inner) + beyond * (slopes.take(inner) + slope) / 2
        return loss, shifts.take(inner) + beyond, curvature


@dataclass(frozen=True)
class CurveSums:
    """Single contrasts: the rows of `weights` are their a, and `remainders` their e."""

    curves: CellCurves
    weights: sparse.csr_matrix
    remainders: FloatArray

    def ratios(self, moves: FloatArray) -> FloatArray:
        """The likelihood ratios for moving each contrast by so much."""
        side, size = np.where(moves < 0, -1.0, 1.0), np.abs(moves)
        m, loss, moved = self._solve(side, size / self._variances, size, of_loss=False)
        return 2 * np.maximum(loss + m * (size - moved), 0.0)

    def reach(self, ratios: FloatArray, side: float) -> FloatArray:
        """How far each contrast can move to one side before it has these likelihood ratios."""
        start = np.sqrt(ratios / self._variances)
        m, loss, moved = self._solve(np.full(len(ratios), side), start, ratios / 2, of_loss=True)
        return moved + (ratios / 2 - loss) / m

    @cached_property
    def _variances(self) -> FloatArray:
        slopes, shifts = self.curves.slopes[:, _HALF + 1], self.curves.shifts[:, _HALF + 1]
        return np.maximum(self.weights.power(2) @ (shifts / slopes) + self.remainders, _TINY)

    def _solve(
        self, side: FloatArray, m: FloatArray, targets: FloatArray, of_loss: bool
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The multipliers at which the losses, or else the moves, reach their targets; and both.

        Newton's steps are kept inside a bracket. The callers' formulas are stationary in m, so
        they lose nothing where a straight tail makes the move leap.
        """
        low, high, loss, moved = np.zeros((4, len(m)))
        high += np.inf
        at, row = np.arange(len(m)), np.repeat(np.arange(len(m)), np.diff(self.weights.indptr))
        cell, a = self.weights.indices.astype(np.intp), self.weights.data * side[row]
        proposed, m, last = m, m.copy(), np.full(len(m), np.inf)
        for _ in range(_MOST_STEPS):
            own, e = proposed, self.remainders[at]
            of_cell, shift, curvature = self.curves.at_slope(cell, a * own[row])
            m[at] = own
            loss[at] = np.bincount(row, of_cell, len(at)) + e * own**2 / 2
            moved[at] = np.bincount(row, a * shift, len(at)) + e * own
            rate = np.bincount(row, a * a / curvature, len(at)) + e
            value = (loss if of_loss else moved)[at] - targets[at]
            low, high = np.where(value < 0, own, low), np.where(value < 0, high, own)
            step = -value / np.maximum(own * rate if of_loss else rate, _TINY)
            useful = (own + step > low) & (own + step < high)
            useful &= (np.abs(step) < last / 2) | np.isinf(high)
            proposed = np.where(
                useful, own + step, np.where(high < np.inf, (low + high) / 2, 2 * own)
            )
            going = (np.abs(value) > _TOL * targets[at] + _TOL**2) & (high - low > _TOL**2 * own)
            if not going.any():
                break
            kept, last = going[row], np.abs(proposed - own)[going]
            row, cell, a = (np.cumsum(going) - 1)[row[kept]], cell[kept], a[kept]
            at, low, high, proposed = at[going], low[going], high[going], proposed[going]
        return m, loss, moved
