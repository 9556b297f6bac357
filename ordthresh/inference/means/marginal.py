"""Marginal means: predictions averaged over a balanced grid of the other variables.

They are the population marginal means of Searle, Speed and Milliken (1980), which R's emmeans
computes too. `grid` has the weights, `averages` the means themselves, and `slopes` their slopes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import choose, listing, show, silenced, suggestion, warn
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading.columns import Column, text
from ordthresh.estimators.small_trials.trial_analysis import LatentFamily
from ordthresh.inference import small_trial, variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import averages, latent_means, nesting, slopes
from ordthresh.inference.means.frequencies import subjects_behind
from ordthresh.inference.means.grid import Grid
from ordthresh.inference.means.slopes import Slope
from ordthresh.inference.prediction import probabilities, quantiles
from ordthresh.inference.prediction.intervals import Estimates


@dataclass(frozen=True)
class Levels:
    """All combinations of some variables' values; one empty combination if there are none."""

    titles: list[str]
    keys: list[tuple[Any, ...]]

    @classmethod
    def crossed(cls, fit: Fit, axes: Mapping[str, Column]) -> Levels:
        keys = itertools.product(*map(variables.labels_of, axes.values()))
        return cls([fit.schema.title(name) for name in axes], list(keys))

    @property
    def texts(self) -> list[str]:
        return [", ".join(map(text, key)) for key in self.keys]

    def against(self, control: Any) -> tuple[IntArray, IntArray]:
        """The pairs of each other level with the control."""
        count, position = len(self.keys), self.position(control, "The control")
        return np.delete(np.arange(count), position), np.full(count - 1, position)

    def position(self, label: Any, what: str) -> int:
        """The place of a level, given as its value, a tuple of values, or the text of either."""
        key = tuple(label) if isinstance(label, list | tuple) else (label,)
        if key in self.keys:
            return self.keys.index(key)
        if str(label) in (texts := self.texts):
            return texts.index(str(label))
        raise ValueError(
            f"{what} {show(label)} is not a level of {' by '.join(self.titles)} "
            f"({listing(texts, 12)}).{suggestion(label, texts)}"
        )


@dataclass(frozen=True)
class Averaging:
    """How the means are weighted, which values are to be exceeded, and any slope of theirs."""

    proportional: bool = False
    exceeded: quantiles.Points | None = None
    slope: Slope | None = None


@dataclass(frozen=True)
class TrialMeans:
    """The latent means of a small trial: a family for each level of `by`.

    `fitted` has their values and gradients in the fit itself, if they mean the same there.
    """

    families: list[LatentFamily]
    fitted: tuple[FloatArray, FloatArray] | None


@dataclass(frozen=True, kw_only=True)
class TrialEstimates(Estimates):
    """Their intervals are those of the likelihood ratio."""

    families: list[LatentFamily]

    def limits(self, alpha: float) -> FloatArray:
        found = [own.each.limits(self.fit.critical(alpha, own.each.df)) for own in self.families]
        return np.where(np.isnan(self.values), np.nan, np.concatenate(found))[:, None]


@dataclass(frozen=True)
class Means:
    """Marginal means, with a row for each level of `term` within each level of `by`.

    `values` and `gradients` are finite even where `estimates` are infinite or not estimable,
    because a difference of two such means can still be. `gap` measures how much a mean depends on
    columns that were dropped as collinear. A mean or a difference is estimable if its gap is
    nowhere above 1 in size, and it involves no mean that is `lacking` for another reason.

    `compared` and `within` have the values of the variables of `term` and `by`, and `chosen` those
    that `at` gave. With `small`, latent means are not the fit's own. Where they are, those that are
    `held` test the contrasts that diverge.
    """

    term: Levels
    by: Levels
    estimates: Estimates
    values: FloatArray  # rows by outcomes
    gradients: FloatArray
    gap: FloatArray
    lacking: BoolArray
    notes: list[str]
    compared: Mapping[str, Column]
    within: Mapping[str, Column]
    chosen: Mapping[str, Column]
    small: TrialMeans | None = None
    held: Means | None = None
    predates_trials: bool = False  # saved by a release that had neither of those two
    how: Averaging = Averaging()

    @property
    def varied(self) -> Mapping[str, Column]:
        """The variables that are compared, with that of any slope."""
        slope = self.how.slope
        return self.compared if slope is None else {**self.compared, slope.name: slope.points}

    @property
    def are_alike(self) -> BoolArray:
        """Which levels of `term` are latent means at an occasion whose ratings are all the same."""
        time, rows = self.estimates.fit.schema.time, np.arange(len(self.term.keys))
        if self.estimates.which != "latent" or time is None or time not in self.compared:
            return rows < 0
        occasions = variables.crossed_table(self.compared, rows)[time]
        return ~latent_means.is_informative(self.estimates.fit, occasions)

    @cached_property
    def subjects(self) -> FloatArray:
        """About how many are behind each mean; zero if that is unknown."""
        return subjects_behind(self.estimates.fit, {**self.within, **self.compared}, self.chosen)

    def rows_of(self, group: int) -> IntArray:
        """The means at one level of `by`."""
        return group * len(self.term.keys) + np.arange(len(self.term.keys))

    @property
    def estimable(self) -> BoolArray:
        return (np.abs(self.gap) <= 1).all(axis=1) & ~self.lacking


def marginal_means(
    fit: Fit, term: Any, by: Any, which: str, at: Any, weights: str = "equal", value: Any = None
) -> Means:
    how, chosen = _read_averaging(fit, which, weights, value), variables.read_at(fit, at)
    compared, within = read_levels(fit, term, by, chosen)
    return _ready_to_compare(means_at(fit, compared, within, chosen, which, how))


def marginal_slopes(
    fit: Fit, variable: Any, by: Any, which: str, at: Any, weights: str, value: Any
) -> Means:
    """With the levels of `by` as those that are compared."""
    how, chosen = _read_averaging(fit, which, weights, value), variables.read_at(fit, at)
    known = variables.describe(fit)
    name = variables.resolve_one(fit.schema, variable, known, "variable")
    names = variables.resolve(fit.schema, by, known, "by")
    compared = {own: levels_of(known[own], chosen.get(own)) for own in names}
    values = (chosen | compared).get(name)
    values = variables.typical(fit, name) if values is None else values
    if name == fit.schema.time and which == "latent":
        values = values[latent_means.is_informative(fit, values)]

    def with_step(share: float) -> Means:
        slope = Slope.of(fit, name, values, name in compared, share)
        return means_at(fit, compared, {}, chosen, which, replace(how, slope=slope))

    found = with_step(slopes.STEP)
    if fit.divergence and which != "latent" and name != fit.schema.time:
        with silenced():
            found = _without_steps(found, with_step(4 * slopes.STEP), known[name].title)
    if (
        name != fit.schema.time
        and (steps := slopes.Steps.of(fit, name, np.asarray(values))).transformed
    ):
        with silenced():
            jumps = steps.disagree(found.values, with_step(4 * slopes.STEP).values)
        is_flat = not found.gradients.any() and not found.values.any() and not fit.divergence
        if jumps or is_flat:
            title, shown = known[name].title, listing(np.asarray(values).round(6), quote=False)
            raise ValueError(
                f"The mean {'is flat' if is_flat else 'jumps or is vertical'} at {title} = "
                f"{shown}, as where {title!r} enters in steps. Choose other values with at=, or "
                "compare some by marginal_means."
            )
    return _ready_to_compare(found)


def _without_steps(found: Means, with_longer_step: Means, title: str) -> Means:
    """Separation makes a bounded mean a staircase, whose slope is 0 or a jump over the step."""
    estimates = found.estimates
    jumps = np.abs(found.values) > 2 * np.abs(with_longer_step.values) + 1e-6
    if not (lost := jumps | np.isinf(estimates.errors)).any():
        return found
    values, errors = (
        np.where(lost, np.nan, estimates.values),
        np.where(lost, np.inf, estimates.errors),
    )
    note = (
        f"Separation leaves some of these slopes unknown. With time={title!r}, or by "
        "marginal_means at some of its values, the change can be estimated."
    )
    estimates = replace(estimates, values=values, errors=errors)
    values = np.where(lost, np.nan, found.values)
    return replace(found, estimates=estimates, values=values, notes=[*found.notes, note])


def _read_averaging(fit: Fit, which: str, weights: str, value: Any) -> Averaging:
    choose("which", which, ("latent", *probabilities.SCALES, "exceedance"))
    proportional = choose("weights", weights, ("equal", "proportional")) == "proportional"
    return Averaging(proportional, quantiles.read_points(fit.schema, which, {"value": value}))


def read_levels(
    fit: Fit, term: Any, by: Any, chosen: Mapping[str, Column]
) -> tuple[dict[str, Column], dict[str, Column]]:
    """The values of the variables that are compared, and of those within which they are."""
    known = variables.describe(fit)
    compared = variables.resolve(fit.schema, term, known, "term")
    within = variables.resolve(fit.schema, by, known, "by")
    if not compared:
        raise ValueError("term must name the variable whose levels are compared.")
    if both := [known[name].title for name in compared if name in within]:
        raise ValueError(f"{listing(both)} is in both term and by. Leave it out of one.")
    axes = {name: levels_of(known[name], chosen.get(name)) for name in [*within, *compared]}
    for name in compared:
        on_a_line = not known[name].factor and len(known[name].labels) > 2
        if on_a_line and name not in chosen:
            warn(
                f"{known[name].title!r} entered the model as a number, so these means lie on its "
                f"fitted curve. If it numbers levels, write C({known[name].title}) in the formula; "
                "otherwise choose its values with at=.",
                ValueWarning,
            )
    return {name: axes[name] for name in compared}, {name: axes[name] for name in within}


def _ready_to_compare(found: Means) -> Means:
    if found.estimates.which != "latent":
        return found
    found = with_small_trial(found)
    if found.small is None:
        axes = {**found.chosen, **found.within, **found.varied}
        latent_means.require_common_scale(found.estimates.fit, axes, list(found.varied))
    return found


def with_small_trial(fitted: Means) -> Means:
    """The fit's own latent means, or else those of a small trial, whichever should be compared."""
    small = of_small_trial(fitted)
    if small is None or _serves_as_well(fitted, small):
        return replace(fitted, held=small)
    return small


def _serves_as_well(fitted: Means, small: Means) -> bool:
    """In a large trial, whether the fit's own means are infinite only where all must be."""
    own, least = (np.isfinite(means.estimates.values) for means in (fitted, small))
    is_large = not small_trial.is_small(fitted.estimates.fit)
    return is_large and np.array_equal(own, least) and not _lack_a_common_scale(fitted)


def _lack_a_common_scale(means: Means) -> bool:
    """For nominal levels, one infinite threshold would leave the grades beyond it uncounted."""
    fit = means.estimates.fit
    nominal = nesting.term_variables(fit.schema, "nominal").values()
    if any(not read.isdisjoint(means.varied) for read in nominal):
        return not latent_means.finite_slots(fit).all()
    is_over_time = fit.schema.time in means.varied
    return is_over_time and not latent_means.have_common_scale(fit, means.varied)


def follow_latent_means(means: Means) -> bool:
    """Whether these are bounded means of a small trial that differ only if the latent ones do.

    Levels or occasions with thresholds of their own can differ although those are equal. So can
    slopes.
    """
    fit = means.estimates.fit
    own_thresholds = (
        averages.differ_in_spread(fit, means.compared) or fit.schema.time in means.compared
    )
    return small_trial.is_small(fit) and not own_thresholds and means.how.slope is None


def latent_means_behind(means: Means) -> Means | None:
    """Those of a small trial, whose tests replace or join Wald's tests of these means."""
    fit = means.estimates.fit
    if means.estimates.which == "latent" or fit.schema.chain is not None:
        return means.held
    is_separated = np.isinf(means.estimates.errors).any() and means.how.slope is None
    if not (follow_latent_means(means) or is_separated):
        return None
    how = Averaging(means.how.proportional)
    found = of_small_trial(means_at(fit, means.compared, means.within, means.chosen, "latent", how))
    return found if found is not None and found.estimable.any() else None


def of_small_trial(fitted: Means) -> Means | None:
    """The same latent means from the analysis of a small trial, if that answers for them."""
    fit, groups = fitted.estimates.fit, [fitted.rows_of(g) for g in range(len(fitted.by.keys))]
    gradients, are_slopes = fitted.gradients[:, 0], fitted.how.slope is not None
    defined = [rows[gradients[rows].any(axis=1)] for rows in groups]
    steps = np.vstack([np.diff(gradients[rows], axis=0) for rows in defined])
    steps[np.abs(steps) < 1e-12] = 0.0
    needed, of_occasions = bool(fit.diverges(gradients).any()), fit.schema.time in fitted.varied
    needed |= _lack_a_common_scale(fitted)
    tested = gradients if are_slopes else steps
    if (trial := small_trial.answering(fit, tested, needed, of_occasions)) is None:
        return None
    held = means_at(
        trial.view(fit), fitted.compared, fitted.within, fitted.chosen, "latent", fitted.how
    )
    families = [
        trial.family(held.values[rows, 0], held.gradients[rows, 0], are_slopes) for rows in groups
    ]
    values, errors = np.hstack([[f.each.estimates, f.each.errors] for f in families])[..., None]
    if are_slopes:  # as of a level whose ratings all lie at one end
        either_way = np.isnan(fitted.estimates.values) & np.isinf(fitted.estimates.errors)
        values[either_way], errors[either_way] = np.nan, np.inf
    estimates = TrialEstimates(fit, "latent", values, errors, families=families)
    note = (
        "These means are not sums of params, which few subjects stretch and separation makes "
        "infinite. They are fitted with the thresholds held at estimates for which the effects "
        "were integrated out."
    )
    if trial.parallel:
        note += " The occasions share one set of thresholds, which each of them shifts."
    return replace(
        held,
        estimates=estimates.without(~held.estimable),
        notes=[*held.notes, note],
        small=TrialMeans(families, None if trial.parallel else (fitted.values[:, 0], gradients)),
    )


def means_at(
    fit: Fit,
    term: Mapping[str, Column],
    by: Mapping[str, Column],
    chosen: Mapping[str, Column],
    which: str,
    how: Averaging,
) -> Means:
    """The means at the given values of some variables, once the request has been checked."""
    known, slope = variables.describe(fit), how.slope
    varied = {**term} if slope is None else {**term, slope.name: slope.points}
    axes = {**by, **varied}
    size = math.prod(map(len, axes.values())) * fit.spec.size * len(fit.schema.categories)
    remedy = "Fix some variables with at={...}."
    limits.require("Too many means by parameters", size, limits.MAX_GRADIENT_CELLS, remedy)
    others = {
        n: chosen[n] if n in chosen else variables.typical(fit, n) for n in known if n not in axes
    }
    if which == "latent":
        found = averages.latent(fit, axes | others, list(by), list(varied), how.proportional)
    else:
        grid = Grid(fit, axes | others, list(by), list(varied), how.proportional)
        cuts = None if how.exceeded is None else how.exceeded.numbers
        found = averages.bounded(grid, which, cuts)
    notes = _settings_in_words(fit, others, list(varied), how.proportional)
    if slope is not None:
        before = itertools.takewhile(lambda name: name != slope.name, axes)
        found = slope.of_means(found, math.prod(len(axes[name]) for name in before))
        notes[:0] = slope.in_words(fit, slope.name in term)
    found = replace(found, notes=notes + found.notes)
    term_levels, by_levels = Levels.crossed(fit, term), Levels.crossed(fit, by)
    asked: dict[str, Any] = {"compared": term, "within": by, "chosen": chosen, "how": how}
    return Means(term_levels, by_levels, **(vars(found) | asked))


def levels_of(variable: variables.Variable, chosen: Column | None) -> Column:
    values = variable.values if chosen is None else chosen
    if values is None:
        raise ValueError(
            f"{variable.title!r} is a number with many values. Choose some with "
            f"at={{{variable.title!r}: [...]}}, or use marginal_slopes for its slope."
        )
    return values


def _settings_in_words(
    fit: Fit, others: Mapping[str, Any], compared: list[str], proportional: bool
) -> list[str]:
    schema = fit.schema
    averaged = [name for name, values in others.items() if len(values) > 1]
    notes = []
    if averaged:
        titles = listing(map(schema.title, averaged), 12, quote=False)
        notes.append(
            f"Averaged with {'proportional' if proportional else 'equal'} weights over {titles}."
        )
    if held := {name: values for name, values in others.items() if len(values) == 1}:
        notes.append(f"At {variables.in_words(schema, held)}.")
    found = nesting.nesting_of(fit)
    for read in nesting.term_variables(schema, "x").values():
        partners = [n for n in others if n in read and found.outer(n).isdisjoint(compared)]
        if not read.isdisjoint(compared) and partners and partners[0] in averaged:
            title = schema.title(partners[0])
            return [*notes, f"The differences depend on {title}; by={title!r} shows how."]
    return notes
