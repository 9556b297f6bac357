"""Predictions averaged over the reference grid, on the latent scale or on a bounded one."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import listing, warn
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading.columns import Column
from ordthresh.inference import small_trial
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import latent_means, nesting
from ordthresh.inference.means.grid import Grid
from ordthresh.inference.prediction import probabilities
from ordthresh.inference.prediction.intervals import Estimates


@dataclass(frozen=True)
class Averages:
    """A row for each mean. The fields are those of `marginal.Means`."""

    estimates: Estimates
    values: FloatArray
    gradients: FloatArray
    gap: FloatArray
    lacking: BoolArray
    notes: list[str]


def bounded(grid: Grid, which: str, cuts: IntArray | None) -> Averages:
    """Means of probabilities or scores. They are not linear, so they take the whole grid.

    `cuts` are those that are to be exceeded.
    """
    fit, notes, whole = grid.fit, _nesting_in_words(grid), grid.margin(grid.axes)
    found = probabilities.weighted_sums(
        fit, lambda block: grid.encode(whole.cells.take(block)), whole.group, whole.cells.weights
    )
    found = found if cuts is None else found.at_cuts(cuts[None])
    estimates = Estimates.of(fit, which, found)
    if small_trial.has_runaway_scale(fit):
        estimates = replace(estimates, errors=estimates.errors + np.inf)
        notes.append("The scale runs away, so these have no errors. Latent means give the tests.")
    if found.crossed.any():
        notes.append(
            "The model's cumulative probabilities cross in some of the combinations behind these "
            "means, and were sorted there. Do not rely on them."
        )
        warn(notes[-1], ValueWarning)
    if (found.separated.any(axis=1) & np.isfinite(estimates.errors).all(axis=1)).any():
        notes.append(
            "Some probabilities in these averages are 0 or 1 through separation, and the standard "
            "errors take them as known."
        )
    # An effect that cannot be estimated does not cancel from a difference of probabilities.
    values, gradients = found.values(fit.schema, which), found.gradients(fit.schema, which)
    no_gap = np.zeros((len(values), 0))
    return Averages(estimates, values, gradients, no_gap, found.unestimable != 0, notes)


def latent(
    fit: Fit, axes: dict[str, Column], by: list[str], compared: list[str], proportional: bool
) -> Averages:
    shares, remarks = latent_means.threshold_shares(fit, axes)
    if fit.schema.time not in (*by, *compared):
        axes = latent_means.with_informative_occasions(fit, axes, shares)
    grid = Grid(fit, axes, by, compared, proportional)
    notes = [*_nesting_in_words(grid), *remarks]
    if differ_in_spread(fit, compared):
        notes.append(
            "These levels also differ in nominal or scale effects, which one latent mean cannot "
            "show; which='cumprob' does."
        )
    found = latent_means.average(grid, shares)
    values, gradients, lacking = found.values, found.gradients, ~found.defined
    estimates = Estimates.linear(fit, fit.limit_of(values, gradients), gradients, "latent")
    estimates = estimates.without((np.abs(found.gap) > 1).any(axis=1) | lacking)
    return Averages(estimates, values[:, None], gradients[:, None], found.gap, lacking, notes)


def differ_in_spread(fit: Fit, names: Collection[str]) -> bool:
    """Whether these variables have nominal or scale effects."""
    terms = (nesting.term_variables(fit.schema, part).values() for part in ("nominal", "scale"))
    return any(not read.isdisjoint(names) for read in itertools.chain(*terms))


def _nesting_in_words(grid: Grid) -> list[str]:
    found, title, notes = nesting.nesting_of(grid.fit), grid.fit.schema.title, []
    for names in grid.nested:
        pairs = [
            (inner, outer) for inner in names for outer in names if outer in found.outer(inner)
        ]
        facts = [f"{title(inner)} is nested in {title(outer)}" for inner, outer in pairs]
        together = f"{' and '.join(map(title, names))} fall into separate groups"
        notes.append(
            f"In these data {listing(facts or [together], 12, quote=False)}, so the averages are "
            f"taken within each group{', and the groups count equally' * (not grid.proportional)}."
        )
        notes += [
            f"A difference between levels of {title(inner)} includes any effect of {title(outer)}."
            for inner, outer in pairs
            if inner in grid.compared and outer not in grid.fixed
        ]
    return notes
