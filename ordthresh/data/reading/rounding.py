"""Numbers that differ only by floating-point rounding, as 1.2 - 1.1 and 1.1 - 1.0 do.

As grades, occasions or levels they must be one value. Neighbours count as the same if

- they agree to 10 significant digits, or to 4 if one was computed in float32,
- they are not two different short decimals, which someone must have typed, and
- all the other values lie far further apart, so that measurements on a continuum stay distinct.
"""

from __future__ import annotations

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray

# A difference keeps the error of its operands: 5000.1 - 5000 is right to 11 digits only.
_DOUBLE, _SINGLE = 1e-10, 1e-4
_TYPED_DIGITS = {_DOUBLE: 10, _SINGLE: 5}  # the most that a short decimal has
# How much of the range of all values one group may span. It keeps 1e12 + 0.5 apart from 1e12.
_WIDEST = {_DOUBLE: 1e-6, _SINGLE: 1e-3}
_FAR = 1000  # the least ratio of a true gap to one of rounding
_SMALLEST_RESIDUE = 1e-20  # of a sum that should be zero, relative to the largest value


def groups(values: FloatArray) -> IntArray:
    """For distinct finite values in increasing order, the number of the group that each is in."""
    alone = np.arange(len(values))
    if len(values) < 2:
        return alone
    single = _is_single(values)
    snapped = np.where(_residues_of_zero(values, single), 0.0, values)
    sizes = np.maximum(np.abs(snapped[:-1]), np.abs(snapped[1:]))
    gaps = np.diff(snapped) / np.where(sizes > 0, sizes, 1.0)
    close = gaps <= np.where(single[:-1] | single[1:], _SINGLE, _DOUBLE)
    for i in np.flatnonzero(close):
        below, above = _typed(snapped[i]), _typed(snapped[i + 1])
        close[i] = below is None or above is None or below == above
    if not close.any() or gaps[~close].min(initial=np.inf) < _FAR * gaps[close].max():
        return alone
    group = np.append(0, np.cumsum(~close))
    above_lowest = snapped - snapped[np.searchsorted(group, group)]
    scale = max(np.ptp(values), min(np.abs(values).max(), 1.0))
    narrow = above_lowest.max() <= _WIDEST[_SINGLE if single.any() else _DOUBLE] * scale
    return group if narrow else alone


def merged(values: FloatArray) -> FloatArray | None:
    """Distinct values, each as the shortest decimal of its group; None if all stand alone."""
    order = np.argsort(values)
    ordered = values[order]
    group = groups(ordered)
    if group[-1] == len(values) - 1:
        return None
    first = np.flatnonzero(np.diff(group, prepend=-1))
    low, high = ordered[first], np.maximum.reduceat(ordered, first)
    # The values that have no twin were computed in the same way, and are as far out.
    error = min(4 * (high - low).max(), (low[1:] - high[:-1]).min(initial=np.inf) / _FAR)
    decimals = np.array([_shortest(a - error, b + error) for a, b in zip(low, high, strict=True)])
    return decimals[group][np.argsort(order)]


def _is_single(values: FloatArray) -> BoolArray:
    """Which values have float32's precision, other than whole numbers, halves and the like."""
    with np.errstate(over="ignore"):
        return (values.astype(np.float32) == values) & (values * 1024 % 1 != 0)


def _residues_of_zero(values: FloatArray, single: BoolArray) -> BoolArray:
    """Which values, such as 0.1 + 0.2 - 0.3, are nothing beside the next larger one."""
    order = np.argsort(np.abs(values))
    sizes = np.abs(values[order])
    tolerance = _SINGLE if single[np.abs(values) > _SINGLE * sizes[-1]].any() else _DOUBLE
    for last in np.flatnonzero((sizes[:-1] > 0) & (sizes[:-1] <= tolerance * sizes[1:]))[::-1]:
        tiny = [i for i in order[: last + 1] if values[i] != 0]
        cancelled = sizes[0] == 0 or single[tiny].all()  # which leaves few significant bits
        untyped = all(_typed(values[i]) is None for i in tiny)
        if cancelled and untyped and np.abs(values[tiny]).min() >= _SMALLEST_RESIDUE * sizes[-1]:
            return np.abs(values) <= sizes[last]
    return np.zeros(len(values), dtype=bool)


def _typed(value: float) -> float | None:
    """The whole number or short decimal that a value stands for, if there is one."""
    if value % 1 == 0 or float(f"{value:.{_TYPED_DIGITS[_DOUBLE]}g}") == value:
        return value
    decimal = float(f"{value:.{_TYPED_DIGITS[_SINGLE]}g}")
    with np.errstate(over="ignore"):
        return decimal if float(np.float32(decimal)) == value else None


def _shortest(low: float, high: float) -> float:
    """The number between these two that has the fewest digits."""
    if low <= 0 <= high:
        return 0.0
    decimals = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(decimal for decimal in decimals if low <= decimal <= high)
