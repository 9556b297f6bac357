"""Whole paths drawn from a transition model: each rating given the one drawn before it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import announce, reject_unknown, warn
from ordthresh._typing import IntArray
from ordthresh.data.reading import new_data
from ordthresh.data.transitions.paths import Paths, new_paths
from ordthresh.inference.checks.residuals import generator
from ordthresh.inference.fit import Fit
from ordthresh.inference.prediction import point_predictions
from ordthresh.inference.resampling.simulation import as_response
from ordthresh.inference.transitions.cohort import Cohort, chain_of, no_effect_error, scheduled
from ordthresh.numerics.codes import copy_numbers

_VALUE_OPTIONS = ("groups", "time", "offset")


def simulate(fit: Fit, paths: Paths | None, exog: Any, rng: Any, given: Mapping[str, Any]) -> Any:
    """A rating for each row of `exog` or, without one, of the `paths` that were fitted."""
    reject_unknown("simulate", given, ("exog", "rng", *_VALUE_OPTIONS))
    given, rng = {name: v for name, v in given.items() if v is not None}, generator(rng)
    if exog is not None:
        paths = new_paths(fit.schema, exog, given, scheduled=scheduled(fit))
        new_data.warn_of_unused_counts(fit.schema, exog)
    elif given:
        raise ValueError("Values of options go with new data. Pass those as exog.")
    if paths is None:
        fit.ratings("Simulating without new data")  # raises
    assert paths is not None
    if not paths.after_start.any():
        raise ValueError(
            "No row of exog comes after a subject's start, so there is nothing to draw. Give a "
            "row for each subject and occasion, with the columns of groups and time."
        )
    cohort, last_step = Cohort.of(fit, paths, {}, fitted=exog is None), paths.first_step.copy()
    placed = paths.step >= 0
    np.maximum.at(last_step, paths.subject[placed], paths.step[placed])
    announce(cohort.notes(last_step[cohort.members]))

    copies = _copies(fit, paths)
    states = _draw(cohort, np.repeat(np.arange(len(copies)), copies), last_step, rng)
    # A row without a subject stays, as NaN, unless rows are counted by their weights.
    repeats = np.where(paths.subject < 0, paths.frequencies is None, copies[paths.subject])
    rows = np.repeat(np.arange(len(repeats)), repeats)
    copy = copy_numbers(rows)
    drawn = states[(np.cumsum(copies) - copies)[paths.subject[rows]] + copy, paths.step[rows]]
    codes = np.where(placed[rows] & (drawn >= 0), drawn, np.nan)
    return as_response(fit.schema, codes, paths.index[rows])


def _copies(fit: Fit, paths: Paths) -> IntArray:
    """How many independent paths to draw for each subject."""
    weights, remedy = paths.weights, "Pass the subjects to draw for as exog."
    if (weights != np.round(weights)).any():
        raise ValueError(
            "freq_weights are not whole numbers, so they do not say how many paths to draw. "
            f"{remedy}"
        )
    size = int(weights.sum()) * chain_of(fit.schema).n_steps
    limits.require("Too many ratings to draw", size, limits.MAX_DRAWN_RATINGS, remedy)
    return weights.astype(np.intp)


def _draw(
    cohort: Cohort, subject: IntArray, last_step: IntArray, rng: np.random.Generator
) -> IntArray:
    """Paths by steps, one path for each entry of `subject`; -1 where there is no state."""
    fit, paths = cohort.fit, cohort.paths
    chain, dead_ends = chain_of(fit.schema), cohort.states_without_effect()
    states = np.full((len(subject), chain.n_steps + 1), -1)
    states[np.arange(len(subject)), paths.first_step[subject]] = paths.start[subject]
    is_member, crossed, n_lost = np.isin(subject, cohort.members), [np.zeros(0, dtype=bool)], 0
    for occasion in range(chain.n_steps):
        state = states[:, occasion]
        going_on = (state >= 0) & (occasion < last_step[subject])
        absorbed = going_on & chain.absorbing[state]
        states[absorbed, occasion + 1] = state[absorbed]
        if not len(moving := np.flatnonzero(going_on & ~absorbed & is_member)):
            continue
        if len(stuck := moving[dead_ends[state[moving]]]):
            raise no_effect_error(fit, state[stuck[0]])
        rows = cohort.encode(subject[moving], np.full(len(moving), occasion), state[moving])
        drawn = fit.predictor.draw(rows.working, None, rng)
        states[moving, occasion + 1] = np.where(rows.estimable, drawn, -1)
        crossed.append(fit.predictor.cuts(rows.working)[2])
        n_lost += int((~rows.estimable).sum())
    point_predictions.warn_of_rows(np.concatenate(crossed), np.ones(1, dtype=bool))
    if n_lost:
        warn(
            f"{n_lost:,} of the paths need an effect that the data could not estimate (see the "
            "notes of the summary), and are NaN from there on.",
            ValueWarning,
        )
    return states
