"""The fitted rows as a population to average over, with equal rows counted together."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading.columns import Column, as_labels, positions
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


def subjects_behind(
    fit: Fit, axes: Mapping[str, Column], chosen: Mapping[str, Column]
) -> FloatArray:
    """For each combination of the `axes`, about how many subjects were rated there.

    It is zero where that is unknown, as at a value of a covariate.
    """
    count, rows, known = math.prod(map(len, axes.values())), _of_levels(fit), _of_subjects(fit)
    if rows is None or known is None or not rows.table.keys() >= axes.keys():
        return np.zeros(count)
    wanted = variables.crossed_table(axes, np.arange(count))

    def share(names: Collection[str]) -> FloatArray:
        weights, there = rows.weights, np.ones((count, len(rows)), dtype=bool)
        for name in names:
            own = as_labels(rows.table[name], name)
            values = as_labels(wanted[name] if name in wanted else chosen[name], name)
            codes = positions(values, own.levels)[values.codes]
            if name in wanted:
                there &= codes[:, None] == own.codes
            else:
                weights = weights * np.isin(own.codes, codes)
        return there @ weights

    names = rows.table.keys() & {*axes, *chosen}
    levels = [len(factor.combinations) for factor in fit.schema.factors]
    subjects = fit.tally.subjects or min([fit.tally.ratings, *levels])
    return np.minimum(subjects * share(names & set(known)), fit.tally.ratings * share(names))


@finding("variables of subjects")
def _of_subjects(fit: Fit) -> list[str] | None:
    """The factors that never change within a subject."""
    if fit.data is None:
        return None
    names = [name for name, own in variables.describe(fit).items() if own.discrete]
    if (subject := fit.data.design.subject) is None:
        return names
    first = representatives(subject, fit.data.design.n_subjects)[subject]
    codes = {name: variables.value_codes(fit.data.table[name]) for name in names}
    return [name for name, own in codes.items() if np.array_equal(own, own[first])]
