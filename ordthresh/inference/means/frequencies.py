"""The fitted rows as a population to average over, with equal rows counted together."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading.columns import Column, as_labels
from ordthresh.inference import variables
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.numerics.codes import combine, representatives

_MOST_KEPT = 2_000  # combinations of levels whose frequencies outlive the rows


@dataclass(frozen=True)
class WeightedRows:
    """Rows to average over, with weights that add up to 1."""

    table: Mapping[str, Column]
    weights: FloatArray

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: IntArray | BoolArray | slice) -> WeightedRows:
        return WeightedRows(
            {name: own[rows] for name, own in self.table.items()}, self.weights[rows]
        )

    def distinct(self, ignoring: str | None = None) -> WeightedRows:
        """Merge the rows that are equal, or differ only in the column that is ignored."""
        columns = [column for name, column in self.table.items() if name != ignoring]
        if any(getattr(column, "ndim", 1) > 1 for column in columns):
            return self
        labels = (as_labels(column, "", whole=False) for column in columns)
        codes, count = combine(((v.codes + 1, len(v.levels) + 1) for v in labels), len(self))
        first = self.take(representatives(codes, count))
        return WeightedRows(first.table, np.bincount(codes, self.weights, count))


def fitted_rows(fit: Fit, names: Collection[str], purpose: str) -> WeightedRows:
    """The combinations of these variables, each with its share of the ratings' weight."""
    if not names:
        return WeightedRows({}, np.ones(1))
    kept = _of_levels(fit) if fit.data is None else None
    if kept is not None and kept.table.keys() >= set(names):
        return WeightedRows({name: kept.table[name] for name in names}, kept.weights).distinct()
    ratings = fit.ratings(purpose)
    weights = ratings.design.weights
    weights = np.ones(len(ratings.design)) if weights is None else weights
    table = {name: ratings.table[name] for name in names}
    return WeightedRows(table, weights / weights.sum()).distinct()


@finding("frequencies of levels")
def _of_levels(fit: Fit) -> WeightedRows | None:
    """None where that would be nearly as long as the rows themselves."""
    if fit.data is None:
        return None
    factors = [name for name, own in variables.describe(fit).items() if own.discrete]
    found = fitted_rows(fit, factors, "")
    return found if len(found) <= _MOST_KEPT else None
