"""The observed share of each state at each occasion, to set beside the fitted probabilities.

An absorbed subject's state is known for ever, but the others drop out, so plain shares of the
known states would overstate absorption. Instead, as in Kaplan and Meier's estimate, the share of
those not yet absorbed is divided at each occasion in proportion to the ratings there. Without
missed visits the two are the same.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.design import cross_tabulate
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column
from ordthresh.data.transitions.paths import Paths
from ordthresh.inference import variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.transitions.cohort import Cohort, chain_of


def observed_shares(fit: Fit, paths: Paths, compared: Mapping[str, Column]) -> FloatArray:
    """Levels by occasions by states, in the subjects at each level; NaN if none is seen."""
    chain, n_states = chain_of(fit.schema), len(fit.schema.categories)
    cohort = Cohort.of(fit, paths, {}, fitted=True)
    level, count = np.zeros((len(paths.start), chain.n_steps), dtype=np.intp), 1
    for name, values in compared.items():
        history = cohort.histories[name]
        labels = columns.as_labels(history.column, name)
        own = np.append(columns.positions(labels, variables.labels_of(values)), -1)[labels.codes]
        own = np.append(own, -1)[history.rows]
        level = np.where((level < 0) | (own < 0), -1, level * len(values) + own)
        count *= len(values)

    subjects = cohort.members[level[cohort.members, 0] >= 0]
    shape, weights = (count, n_states), paths.weights
    starts = cross_tabulate(level[subjects, 0], paths.start[subjects], shape, weights[subjects])
    rows = np.flatnonzero(paths.after_start & (paths.y >= 0))
    rows = rows[level[paths.subject[rows], paths.step[rows] - 1] >= 0]
    subject, occasion = paths.subject[rows], paths.step[rows] - 1
    cell, shape = occasion * count + level[subject, occasion], (chain.n_steps * count, n_states)
    ratings = cross_tabulate(cell, paths.y[rows], shape, weights[subject])
    return _product_limit(starts, ratings.reshape(-1, count, n_states), chain.absorbing)


def _product_limit(starts: FloatArray, ratings: FloatArray, absorbing: BoolArray) -> FloatArray:
    """From counts of levels by states: those at the start, and those at each occasion."""

    def shares(counts: FloatArray) -> FloatArray:
        return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)

    absorbed, found = shares(starts) * absorbing, []
    for counts in ratings:
        remaining = 1 - absorbed.sum(axis=1, keepdims=True)
        current = absorbed + remaining * shares(counts)
        absorbed = current * absorbing
        is_known = np.isclose(current.sum(axis=1, keepdims=True), 1)
        found.append(np.where(is_known, current, np.nan))
    return np.stack(found, axis=1)
