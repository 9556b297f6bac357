"""State probabilities and times in states at each level of some variables, ready to compare.

Every subject is given each level in turn and keeps its other covariates and its start, which is
direct standardisation. The errors are the delta method's, with those covariates and starts fixed.
For a probability, or a time as a share of the whole, the limits are expit(logit p -+ c s / (p (1 -
p))), with the critical value c and the standard error s.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import Note, announce, listing, show
from ordthresh._progress import progress
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.reading.columns import Column
from ordthresh.data.reading.previous import PREVIOUS
from ordthresh.data.transitions.chain import read_states
from ordthresh.data.transitions.path_notes import unequal_gaps
from ordthresh.data.transitions.paths import Paths, new_paths
from ordthresh.inference import variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.means.marginal import Levels, Means, levels_of
from ordthresh.inference.prediction import probabilities
from ordthresh.inference.prediction.intervals import Estimates
from ordthresh.inference.transitions.cohort import Cohort, chain_of, notes_of_schedules, scheduled
from ordthresh.inference.transitions.occupancy import NEGLIGIBLE, Forward, Occupancy
from ordthresh.numerics.linalg import product_beyond_rounding

_MANY_LATE = 0.1  # the share of late starts that can dilute an effect noticeably


@dataclass(frozen=True)
class BoundedEstimates(Estimates):
    """Estimates that lie between 0 and `most`."""

    most: float = 1.0

    has_zero = True

    def limits(self, alpha: float) -> FloatArray:
        exact = np.stack([self.values, self.values], axis=-1)  # for the ends of the range
        limits = self._by_logit(slice(None), 0.0, self.most, exact, alpha)
        return np.where(np.isinf(self.errors)[..., None], [0.0, self.most], limits)


@dataclass(frozen=True)
class Standardised:
    """A cohort's `Occupancy` at each of the levels that are `compared`, along a new first axis."""

    fit: Fit
    compared: Mapping[str, Column]
    chosen: Mapping[str, Column]
    found: Occupancy
    notes: list[Note]

    @classmethod
    def of(cls, fit: Fit, paths: Paths | None, by: Any, at: Any, exog: Any) -> Standardised:
        """`paths` are those that were fitted, and serve unless there is an `exog`."""
        compared, chosen = _read_levels(fit, by, at)
        count, n_steps = math.prod(map(len, compared.values())), chain_of(fit.schema).n_steps
        size = count * n_steps * len(fit.schema.categories) * fit.spec.size
        remedy = "Choose fewer levels with at={...}."
        limits.require(
            "Too many probabilities by parameters", size, limits.MAX_GRADIENT_CELLS, remedy
        )
        levels = [variables.crossed_table(compared, np.array([i])) for i in range(count)]
        held = {**chosen, **levels[0]}
        of_schedules: list[Note] = []
        if exog is not None:
            new = new_paths(fit.schema, exog, {}, held, scheduled(fit), averaged=True)
            paths, of_schedules = new, list(notes_of_schedules(fit, new, paths, held))
        if paths is None:
            fit.ratings("Carrying the subjects forward")  # raises
        assert paths is not None
        cohort = Cohort.of(fit, paths, held, fitted=exog is None)
        forward, parts = Forward(cohort), []
        with progress("level", total=count) as task:
            for level in levels:
                parts.append(vars(forward.run(cohort.holding(level))).values())
                task.advance()
        found = Occupancy(*map(np.array, zip(*parts, strict=True)))
        notes = [*_cohort_in_words(cohort, compared), *cohort.notes(n_steps), *of_schedules]
        return cls(fit, compared, chosen, found, notes + _doubts(found))

    @property
    def levels(self) -> Levels:
        return Levels.crossed(self.fit, self.compared)

    def state_probabilities(self) -> Means:
        """With a row for each level within each occasion, as comparisons need them."""
        schema, found = self.fit.schema, self.found
        chain, time = chain_of(schema), schema.roles["time"]

        def in_rows(values: FloatArray) -> FloatArray:
            return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])

        values, gradients = np.clip(in_rows(found.values), 0.0, 1.0), in_rows(found.gradients)
        # A state that no rating has is ruled out by the data, and not by separation.
        seen = self.fit.spec.cutpoints.seen.any(axis=0)
        separated = (in_rows(found.separated) > 0)[:, None] & seen
        lacking = in_rows(found.unestimable) > NEGLIGIBLE
        estimates = self._estimates("prob", values, gradients, separated, 1.0).without(lacking)
        occasions = Levels([schema.title(time)], [(occasion,) for occasion in chain.occasions])
        return self._means(occasions, {time: chain.times}, estimates, values, gradients, [])

    def time_in(self, states: BoolArray, durations: FloatArray, notes: list[Note]) -> Means:
        """The sum over the occasions of each one's duration times the chance of these states."""
        found, total = self.found, float(durations.sum())
        weights = np.outer(durations, states).reshape(1, -1)
        values = np.clip(found.values.reshape(len(found.values), -1) @ weights.T, 0.0, total)
        gradients = found.gradients.reshape(len(values), weights.size, -1)
        gradients = product_beyond_rounding(weights, gradients)
        last = np.flatnonzero(durations)[-1]
        separated = (found.separated[:, last, None] > 0) & ~states.all()
        lacking = (found.unestimable[:, durations > 0] > NEGLIGIBLE).any(axis=1)
        estimates = self._estimates("mean", values, gradients, separated, total).without(lacking)
        return self._means(Levels([], [()]), {}, estimates, values, gradients, notes)

    def _estimates(
        self,
        which: str,
        values: FloatArray,
        gradients: FloatArray,
        separated: BoolArray,
        most: float,
    ) -> Estimates:
        """An error is infinite, and not zero, where separation fixes the value."""
        errors = probabilities.standard_errors(self.fit, gradients)
        errors = np.where(separated & (errors == 0), np.inf, errors)
        return BoundedEstimates(self.fit, which, values, errors, most=most)

    def _means(
        self,
        by: Levels,
        within: Mapping[str, Column],
        estimates: Estimates,
        values: FloatArray,
        gradients: FloatArray,
        further: list[Note],
    ) -> Means:
        announce(notes := [*self.notes, *further])
        return Means(
            self.levels,
            by,
            estimates,
            values,
            gradients,
            np.zeros((len(values), 0)),
            np.isnan(estimates.values[:, 0]),
            [note.text for note in notes],
            self.compared,
            within,
            self.chosen,
        )


def read_counted(fit: Fit, states: Any, durations: Any) -> tuple[BoolArray, FloatArray, list[Note]]:
    """The states whose time is wanted, how much each occasion counts, and any doubt about that."""
    n_steps = chain_of(fit.schema).n_steps
    chosen = read_states(states, fit.schema.categories, "states")
    if not chosen.any():
        raise ValueError(f"states is empty. Name some of {listing(fit.schema.categories, 12)}.")
    if durations is None:
        gaps = unequal_gaps(fit.schema)
        text = f"{gaps}, but each counts as 1. Pass durations= to say how long each stands for."
        return chosen, np.ones(n_steps), [Note(text, ValueWarning)] if gaps else []
    try:
        lengths = np.broadcast_to(np.asarray(durations, dtype=float), n_steps)
    except (TypeError, ValueError):
        lengths = np.full(n_steps, np.nan)
    if not (np.isfinite(lengths).all() and lengths.min() >= 0 and lengths.any()):
        raise ValueError(
            f"durations={show(durations)[:60]} must be one number, or one for each of the "
            f"{n_steps:,} occasions after the start. None may be negative, and not all zero."
        )
    return chosen, lengths, []


def _read_levels(fit: Fit, by: Any, at: Any) -> tuple[dict[str, Column], dict[str, Column]]:
    """The values of the variables of `by`, and those that `at` gives to any."""
    schema, known = fit.schema, variables.describe(fit)
    time, baseline = schema.roles["time"], chain_of(schema).baseline
    names = variables.resolve(schema, by, {**dict.fromkeys([time]), **known}, "by")
    chosen = variables.read_at(fit, at)
    for name in [*names, *chosen]:
        if name == time:
            raise ValueError(
                f"Subjects are followed through every occasion, so {schema.title(time)!r} cannot "
                "be in by or at. Leave it out."
            )
        if name in (PREVIOUS, baseline):
            raise ValueError(
                f"Each subject starts from its own state, so {schema.title(name)!r} cannot be in "
                "by or at. For other starts, pass subjects that have them as exog."
            )
    variables.require_single_values(schema, {n: v for n, v in chosen.items() if n not in names})
    return {name: levels_of(known[name], chosen.get(name)) for name in names}, chosen


def _cohort_in_words(cohort: Cohort, compared: Mapping[str, Column]) -> list[Note]:
    schema, weights = cohort.fit.schema, cohort.paths.weights[cohort.members]
    text = f"Averaged over {weights.sum():,.10g} subjects, each from its own start"
    if compared:
        text += f" and under each level of {' by '.join(map(schema.title, compared))}"
    if held := {name: value for name, value in cohort.held.items() if name not in compared}:
        text += f", at {variables.in_words(schema, held)}"
    notes = [Note(f"{text}.")]
    if late := weights[cohort.paths.first_step[cohort.members] > 0].sum():
        text = (
            f"Subjects who start late, and join the average after their first visit: {late:,.10g}. "
            "Any effect before that visit is missed. To leave them out, pass the others as exog."
        )
        notes.append(Note(text, ValueWarning if late > _MANY_LATE * weights.sum() else None))
    return notes


def _doubts(found: Occupancy) -> list[Note]:
    doubts = {
        "Some paths need an effect that the data could not estimate (see the notes of the "
        "summary), so the figures from there on are NaN. Drop interactions, or merge rare "
        "levels.": found.unestimable,
        "Some transitions have probability 0 or 1 through separation, and the standard errors "
        "take that as known. That is right for a step that cannot happen; for one that is only "
        "rare, use bias_reduction=True.": found.separated,
        "The model's cumulative probabilities cross in some of the transitions, and were sorted "
        "there. Do not rely on these figures; drop nominal terms.": found.crossed,
    }
    return [Note(text, ValueWarning) for text, share in doubts.items() if share.max() > NEGLIGIBLE]
