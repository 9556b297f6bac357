"""The superiority of each level to each other one, as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ordthresh.inference.comparisons.superiority import Superiorities
from ordthresh.reporting import frames


def superiority_table(found: Superiorities) -> pd.DataFrame:
    texts, values = found.term.texts, found.values
    names = [f"{texts[i]} > {texts[j]}" for i, j in zip(found.first, found.second, strict=True)]
    keys = [(*group, name) for group in found.by.keys for name in names]
    with np.errstate(divide="ignore"):
        win_odds = values / (1 - values)
    columns = {"estimate": values, "se": found.errors} | frames.interval_columns(found.limits)
    columns |= {"win_odds": win_odds, "pvalue": found.p_values}
    notes = frames.remarks(found.errors).astype(object)
    for row in np.flatnonzero((notes == "") & (found.shares < 1 - 1e-9)):
        notes[row] = f"estimable in {100 * found.shares[row]:.3g}% of the rows"
    return frames.noted(columns, notes, frames.index_of([*found.by.titles, "contrast"], keys))
