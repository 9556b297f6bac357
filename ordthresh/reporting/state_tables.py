"""State probabilities and times in states, as tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._typing import IntArray
from ordthresh.inference.means.marginal import Means
from ordthresh.reporting import frames
from ordthresh.reporting.marginal_means import MarginalMeans
from ordthresh.reporting.summary import Summary


class StateEstimates(MarginalMeans):
    """What `state_probabilities` and `time_in` return: estimates at each level of `by`.

    They are compared as marginal means are, by `pairwise`, `versus`, `contrast` and `letters`.
    Probabilities are compared, and adjusted, within each occasion and category.
    """

    def __init__(self, means: Means, title: str, lines: Sequence[str], most: float) -> None:
        super().__init__(means)
        self._title, self._lines, self._most = title, lines, most

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns estimate, se, ci_lower and ci_upper. The intervals are unadjusted.

        The index has the variables of `by` and then, for probabilities, occasion and category.
        """
        levels, occasions = self._means.term, self._means.by
        titles = [*levels.titles, *occasions.titles, *self._outcome_titles]
        keys: list[tuple[Any, ...]] = [
            (*b, *t, *o) for b in levels.keys for t in occasions.keys for o in self._outcomes
        ]
        cells = np.arange(len(keys)).reshape(len(occasions.keys), len(levels.keys), -1)
        order = cells.swapaxes(0, 1).ravel()
        columns = {name: values[order] for name, values in self._columns(alpha).items()}
        return frames.noted(columns, frames.remarks(columns["se"]), frames.index_of(titles, keys))

    def _compare(
        self, first: IntArray, second: IntArray, adjust: str, alpha: float, ratio: bool
    ) -> pd.DataFrame:
        table = super()._compare(first, second, adjust, alpha, ratio)
        if not ratio:
            limits = ["ci_lower", "ci_upper"]
            table[limits] = table[limits].clip(-self._most, self._most)
        return table

    def _report(self, alpha: float, most: int | None) -> Summary:
        lines = [*self._lines, frames.coverage_in_words(self._fit, alpha)]
        frame = self.summary_frame(alpha)
        return frames.as_summary(self._title, frame, lines, self._means.notes, most)
