"""Marginal means: predictions averaged over a balanced grid of the other variables.

They are the population marginal means of Searle, Speed and Milliken (1980), which R's emmeans
computes too. `grid` has the weights, and `latent_means` the means on the latent scale.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import choose, listing, show, suggestion, warn
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading.columns import Column, text
from ordthresh.estimators.small_trials.trial_analysis import LatentFamily
from ordthresh.inference import small_trial, variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import latent_means, nesting
from ordthresh.inference.means.grid import Grid
from ordthresh.inference.prediction import probabilities
from ordthresh.inference.prediction.intervals import Estimates


@dataclass(frozen=True)
class Levels:
    """All combinations of some variables' values; one empty combination if there are none."""

    titles: list[str]
    keys: list[tuple[Any, ...]]

    @property
    def texts(self) -> list[str]:
        return [", ".join(map(text, key)) for key in self.keys]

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

    def rows_of(self, group: int) -> IntArray:
        """The means at one level of `by`."""
        return group * len(self.term.keys) + np.arange(len(self.term.keys))

    @property
    def estimable(self) -> BoolArray:
        return (np.abs(self.gap) <= 1).all(axis=1) & ~self.lacking


def marginal_means(fit: Fit, term: Any, by: Any, which: str, at: Any) -> Means:
    choose("which", which, ("latent", *probabilities.SCALES))
    known, chosen = variables.describe(fit), variables.read_at(fit, at)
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
    term_axes, by_axes = ({name: axes[name] for name in names} for names in (compared, within))
    found = means_at(fit, term_axes, by_axes, chosen, which)
    if which != "latent":
        return found
    found = with_small_trial(found)
    if found.small is None:
        latent_means.require_common_scale(fit, {**chosen, **axes}, compared)
    return found


def with_small_trial(fitted: Means) -> Means:
    """The fit's own latent means, or else those of a small trial, whichever should be compared."""
    small = _of_small_trial(fitted)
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
    if any(not read.isdisjoint(means.compared) for read in nominal):
        return not latent_means.finite_slots(fit).all()
    is_over_time = fit.schema.time in means.compared
    return is_over_time and not latent_means.have_common_scale(fit, means.compared)


def follow_latent_means(means: Means) -> bool:
    """Whether these are bounded means of a small trial that differ only if the latent ones do.

    Levels or occasions with thresholds of their own can differ although those are equal.
    """
    fit = means.estimates.fit
    own_thresholds = _differ_in_spread(fit, means.compared) or fit.schema.time in means.compared
    return small_trial.is_small(fit) and not own_thresholds


def latent_means_behind(means: Means) -> Means | None:
    """Those of a small trial, whose tests replace or join Wald's tests of these means."""
    fit = means.estimates.fit
    if means.estimates.which == "latent" or fit.schema.chain is not None:
        return means.held
    if not (follow_latent_means(means) or np.isinf(means.estimates.errors).any()):
        return None
    found = _of_small_trial(means_at(fit, means.compared, means.within, means.chosen, "latent"))
    return found if found is not None and found.estimable.any() else None


def _of_small_trial(fitted: Means) -> Means | None:
    """The same latent means from the analysis of a small trial, if that answers for them."""
    fit, groups = fitted.estimates.fit, [fitted.rows_of(g) for g in range(len(fitted.by.keys))]
    gradients = fitted.gradients[:, 0]
    defined = [rows[gradients[rows].any(axis=1)] for rows in groups]
    steps = np.vstack([np.diff(gradients[rows], axis=0) for rows in defined])
    steps[np.abs(steps) < 1e-12] = 0.0
    needed, of_occasions = bool(fit.diverges(gradients).any()), fit.schema.time in fitted.compared
    needed |= _lack_a_common_scale(fitted)
    if (trial := small_trial.answering(fit, steps, needed, of_occasions)) is None:
        return None
    held = means_at(trial.view(fit), fitted.compared, fitted.within, fitted.chosen, "latent")
    families = [trial.family(held.values[rows, 0], held.gradients[rows, 0]) for rows in groups]
    values, errors = np.hstack([[f.each.estimates, f.each.errors] for f in families])[..., None]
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


def _differ_in_spread(fit: Fit, names: Collection[str]) -> bool:
    """Whether these variables have nominal or scale effects."""
    terms = (nesting.term_variables(fit.schema, part).values() for part in ("nominal", "scale"))
    return any(not read.isdisjoint(names) for read in itertools.chain(*terms))


def means_at(
    fit: Fit,
    term: Mapping[str, Column],
    by: Mapping[str, Column],
    chosen: Mapping[str, Column],
    which: str,
) -> Means:
    """The means at the given values of some variables, once the request has been checked."""
    known, axes, compared, within = variables.describe(fit), {**by, **term}, list(term), list(by)
    size = math.prod(map(len, axes.values())) * fit.spec.size * len(fit.schema.categories)
    remedy = "Fix some variables with at={...}."
    limits.require("Too many means by parameters", size, limits.MAX_GRADIENT_CELLS, remedy)
    others = {
        n: chosen[n] if n in chosen else variables.typical(fit, n) for n in known if n not in axes
    }

    def crossed(names: list[str]) -> Levels:
        keys = itertools.product(*(variables.labels_of(axes[name]) for name in names))
        return Levels([known[name].title for name in names], list(keys))

    notes = _settings_in_words(fit, others, compared)
    on_scale = _latent if which == "latent" else functools.partial(_bounded, which=which)
    found = on_scale(fit, axes | others, within, compared, notes)
    return Means(crossed(compared), crossed(within), *found, notes, term, by, chosen)


def levels_of(variable: variables.Variable, chosen: Column | None) -> Column:
    values = variable.values if chosen is None else chosen
    if values is None:
        raise ValueError(
            f"{variable.title!r} is a number with many values. Choose some with "
            f"at={{{variable.title!r}: [...]}}, or use get_margeff for its slope."
        )
    return values


def _settings_in_words(fit: Fit, others: Mapping[str, Any], compared: list[str]) -> list[str]:
    schema = fit.schema
    averaged = [name for name, values in others.items() if len(values) > 1]
    notes = []
    if averaged:
        titles = listing(map(schema.title, averaged), 12, quote=False)
        notes.append(f"Averaged with equal weights over {titles}.")
    if held := {name: values for name, values in others.items() if len(values) == 1}:
        notes.append(f"At {variables.in_words(schema, held)}.")
    found = nesting.nesting_of(fit)
    for read in nesting.term_variables(schema, "x").values():
        partners = [n for n in others if n in read and found.outer(n).isdisjoint(compared)]
        if not read.isdisjoint(compared) and partners and partners[0] in averaged:
            title = schema.title(partners[0])
            return [*notes, f"The differences depend on {title}; by={title!r} shows how."]
    return notes


def _nesting_in_words(grid: Grid, compared: list[str]) -> list[str]:
    found, title, notes = nesting.nesting_of(grid.fit), grid.fit.schema.title, []
    for names in grid.nested:
        pairs = [
            (inner, outer) for inner in names for outer in names if outer in found.outer(inner)
        ]
        facts = [f"{title(inner)} is nested in {title(outer)}" for inner, outer in pairs]
        together = f"{' and '.join(map(title, names))} fall into separate groups"
        notes.append(
            f"In these data {listing(facts or [together], 12, quote=False)}, so the averages are "
            "taken within each group, and the groups count equally."
        )
        notes += [
            f"A difference between levels of {title(inner)} includes any effect of {title(outer)}."
            for inner, outer in pairs
            if inner in compared and outer not in grid.fixed
        ]
    return notes


def _bounded(
    fit: Fit,
    axes: dict[str, Column],
    by: list[str],
    compared: list[str],
    notes: list[str],
    which: str,
) -> tuple[Estimates, FloatArray, FloatArray, FloatArray, BoolArray]:
    """Means of probabilities or scores. They are not linear, so they take the whole grid."""
    grid = Grid(fit, axes, by, compared)
    notes += _nesting_in_words(grid, compared)
    whole = grid.margin(axes)
    found = probabilities.weighted_sums(
        fit, lambda block: grid.encode(whole.cells.take(block)), whole.group, whole.cells.weights
    )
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
    return estimates, values, gradients, np.zeros((len(values), 0)), found.unestimable != 0


def _latent(
    fit: Fit, axes: dict[str, Column], by: list[str], compared: list[str], notes: list[str]
) -> tuple[Estimates, FloatArray, FloatArray, FloatArray, BoolArray]:
    schema = fit.schema
    shares, remarks = latent_means.threshold_shares(fit, axes)
    if schema.time not in (*by, *compared):
        axes = latent_means.with_informative_occasions(fit, axes, shares)
    grid = Grid(fit, axes, by, compared)
    notes += [*_nesting_in_words(grid, compared), *remarks]
    if _differ_in_spread(fit, compared):
        notes.append(
            "These levels also differ in nominal or scale effects, which one latent mean cannot "
            "show; which='cumprob' does."
        )
    found = latent_means.average(grid, shares)
    values, gradients, lacking = found.values, found.gradients, ~found.defined
    estimates = Estimates.linear(fit, fit.limit_of(values, gradients), gradients, "latent")
    estimates = estimates.without((np.abs(found.gap) > 1).any(axis=1) | lacking)
    return estimates, values[:, None], gradients[:, None], found.gap, lacking
