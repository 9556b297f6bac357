"""Whether an absorbing state was recorded when it happened, and not found at a visit.

With numbered visits a death is then a visit of its own, whose gap the outcome has set. The model
takes that gap as given, and its state probabilities can be far off.

A state that is found at visits is reached less often after a short gap than after a long one. So
the shortest gaps are compared with the others, within each previous state, by the statistic of
Mantel and Haenszel (1959). Nothing is amiss if the occasions are one grid of times for everybody.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.building.subjects import varying_row
from ordthresh.data.reading.lags import numeric_columns
from ordthresh.data.reading.previous import previous_rows
from ordthresh.data.reading.source import Source
from ordthresh.data.transitions.observed_paths import ObservedPaths
from ordthresh.data.transitions.paths import Paths

_NAMED_AS_GAP = re.compile("gap|interval|elapsed|since|^dt$|delta_?t", re.IGNORECASE)
_SHORTEST = 0.1  # the share of the gaps that count as short
_CLEAR = 3.29  # standard errors


def notes_of_exact_times(found: ObservedPaths, source: Source) -> list[Note]:
    paths, steps = found.paths, np.flatnonzero((found.previous >= 0) & (found.paths.y >= 0))
    if not (absorbed := found.chain.absorbing[paths.y[steps]]).any():
        return []
    states = listing(found.categories[code] for code in np.unique(paths.y[steps][absorbed]))
    earlier = previous_rows(paths.subject, paths.step, paths.y)
    columns = [_Times.of(paths, earlier, steps, *named) for named in numeric_columns(source)]
    if any(own.is_grid for own in columns):
        return []
    for name, gaps in ((source.title(own.name), own.gaps) for own in columns if own.are_own):
        short = gaps <= np.nanquantile(gaps, _SHORTEST)
        if _excess(short, absorbed, found.previous[steps], found.weights[steps]) > _CLEAR:
            text = (
                f"State {states} is reached most often after the shortest gaps in {name!r}, so it "
                "seems to be recorded when it happens. Such a row is no visit: effects of the gap "
                "and state probabilities are then biased. Put all subjects on one grid of times, "
                "as under 'Deaths between visits' in docs/transitions.md."
            )
            return [Note(text, ValueWarning)]
    return []


@dataclass(frozen=True)
class _Times:
    """What a column says of the gap before each step; all NaN if it is neither clock nor gap."""

    name: str
    gaps: FloatArray
    are_own: bool  # whether they differ between the subjects at one occasion
    is_grid: bool  # whether every record of an occasion precedes all those of the next

    @classmethod
    def of(
        cls, paths: Paths, earlier: IntArray, steps: IntArray, name: str, values: FloatArray
    ) -> _Times:
        before, first = earlier[steps], np.flatnonzero((earlier < 0) & (paths.y >= 0))
        gaps = np.where(before < 0, np.nan, values[steps] - values[before])
        is_grid = not (gaps < 0).any() and _is_grid(paths, values, first, steps[gaps > 0])
        # A clock may have some ties. A gap that was made by subtraction is empty at the start.
        if (gaps < 0).any() or 2 * (gaps > 0).sum() <= (gaps >= 0).sum():
            is_gap = _NAMED_AS_GAP.search(name) or not np.nan_to_num(values[first]).any()
            gaps = values[steps] if is_gap and not (values < 0).any() else np.nan * gaps
        known = ~np.isnan(gaps)
        occasion, rounded = paths.step[steps][known], gaps[known].round(9)
        are_own = known.any() and varying_row(occasion, occasion.max() + 1, rounded) is not None
        return cls(name, gaps, bool(are_own), is_grid)


def _is_grid(paths: Paths, clock: FloatArray, first: IntArray, new: IntArray) -> bool:
    """In the rows that have a `new` time, counted from each subject's `first`."""
    start = np.zeros(len(paths.start))
    start[paths.subject[first]] = clock[first]
    times = pd.Series(clock[new] - start[paths.subject[new]]).groupby(paths.step[new])
    earliest, latest = times.min().to_numpy(), times.max().to_numpy()
    is_clock = 2 * len(latest) > paths.step.max() and (earliest < latest).any()  # and no counter
    return bool(is_clock and len(latest) > 1 and (latest[:-1] <= earliest[1:]).all())


def _excess(short: BoolArray, absorbed: BoolArray, state: IntArray, weights: FloatArray) -> float:
    """Absorptions after short gaps, less those expected, in standard errors."""
    n, n_short, n_absorbed, both = (
        np.bincount(state, weights * rows) for rows in (1, short, absorbed, short & absorbed)
    )
    size = np.maximum(n, 2)
    variance = n_short * (n - n_short) * n_absorbed * (n - n_absorbed) / size**2 / (size - 1)
    excess = (both - n_short * n_absorbed / np.maximum(n, 1e-300)).sum()
    return float(excess / np.sqrt(variance.sum())) if variance.any() else 0.0
