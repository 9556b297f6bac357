"""Whether an absorbing state was recorded when it happened, and not found at a visit.

With numbered visits a death is then a visit of its own, whose gap the outcome has set. The model
takes that gap as given, and its state probabilities can be far off.

A state that is found at visits is reached less often after a short gap than after a long one. So
the shortest gaps are compared with the others, within each previous state, by the statistic of
Mantel and Haenszel (1959).
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.building.subjects import varying_row
from ordthresh.data.reading.lags import numeric_columns
from ordthresh.data.reading.previous import previous_rows
from ordthresh.data.reading.source import Source
from ordthresh.data.transitions.observed_paths import ObservedPaths

_NAMED_AS_GAP = re.compile("gap|interval|elapsed|since|^dt$|delta_?t", re.IGNORECASE)
_SHORTEST = 0.1  # the share of the gaps that count as short
_CLEAR = 3.29  # standard errors


def notes_of_exact_times(found: ObservedPaths, source: Source) -> list[Note]:
    paths, steps = found.paths, np.flatnonzero((found.previous >= 0) & (found.paths.y >= 0))
    if not (absorbed := found.chain.absorbing[paths.y[steps]]).any():
        return []
    states = listing(found.categories[code] for code in np.unique(paths.y[steps][absorbed]))
    for name, gaps in _own_gaps(found, source, steps):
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


def _own_gaps(
    found: ObservedPaths, source: Source, steps: IntArray
) -> Iterator[tuple[str, FloatArray]]:
    """The gap before each of the `steps`, by every column that is a clock or is named as a gap."""
    paths = found.paths
    before = previous_rows(paths.subject, paths.step, paths.y)[steps]
    for name, values in numeric_columns(source):
        gaps = np.where(before < 0, np.nan, values[steps] - values[before])
        if not (gaps[~np.isnan(gaps)] > 0).all():  # it is no clock
            gaps = values[steps] if _NAMED_AS_GAP.search(name) else np.full(len(steps), np.nan)
        known = ~np.isnan(gaps)
        occasion, rounded = paths.step[steps][known], gaps[known].round(9)
        if known.any() and varying_row(occasion, occasion.max() + 1, rounded) is not None:
            yield source.title(name), gaps


def _excess(short: BoolArray, absorbed: BoolArray, state: IntArray, weights: FloatArray) -> float:
    """Absorptions after short gaps, less those expected, in standard errors."""
    n, n_short, n_absorbed, both = (
        np.bincount(state, weights * rows) for rows in (1, short, absorbed, short & absorbed)
    )
    size = np.maximum(n, 2)
    variance = n_short * (n - n_short) * n_absorbed * (n - n_absorbed) / size**2 / (size - 1)
    excess = (both - n_short * n_absorbed / np.maximum(n, 1e-300)).sum()
    return float(excess / np.sqrt(variance.sum())) if variance.any() else 0.0
