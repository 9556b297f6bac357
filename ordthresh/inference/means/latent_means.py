"""Marginal means on the latent scale: x'beta + offset, less the average threshold.

That is a sum of terms, so each term is averaged over its own variables alone. With a base cell b,
and the variables divided into sets that share no term,

    mean of f = f(b) + sum over sets S of the mean of (f(b with S changed) - f(b)).

The work grows with the sum of the sets' sizes, where the whole grid has their product.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ordthresh._messages import listing
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.reading.columns import Column
from ordthresh.data.schema import Encoded
from ordthresh.inference import variables
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import nesting
from ordthresh.inference.means.grid import Cells, Grid
from ordthresh.inference.prediction import probabilities
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.terms import finite_part

_CANCELLED = 1e-12  # of the base cell's entry: what is left of it is rounding error


@dataclass(frozen=True)
class LatentMeans:
    """A row for each mean, in working coordinates. `gap` is as in `Encoded`.

    A mean is not `defined` at an occasion that has no finite threshold.
    """

    values: FloatArray
    gradients: FloatArray
    gap: FloatArray
    defined: BoolArray


def average(grid: Grid, shares: FloatArray) -> LatentMeans:
    """The means from the zero that `shares` define, as `threshold_shares` gives them."""
    fit, base = grid.fit, {}
    if (time := fit.schema.time) is not None:
        base[time] = int(shares[_strata(fit, grid.axes)].any(axis=1).argmax())
    at_base = _in_rows(fit, grid.encode(Cells.crossed([]), base), shares)
    total = np.repeat(at_base, len(grid.means), axis=0)
    for names in _additive_sets(grid):
        margin, sums = grid.margin(names), list[FloatArray]()
        for block in probabilities.blocks(fit.spec, len(margin.group)):
            cells = margin.cells.take(block)
            own = Cells({name: cells.codes[name] for name in names}, cells.weights)
            change = _in_rows(fit, grid.encode(own, base), shares) - at_base
            count, group = margin.group[-1] + 1, margin.group[block]
            probabilities.add_by_group(sums, count, [change], group, cells.weights)
        total += sums[0][margin.of_mean]
    # A mean that does not depend on a divergent estimate must have an exact zero for it.
    total[np.abs(total) < _CANCELLED * np.abs(at_base)] = 0.0
    defined, values, gradients, gap = np.split(total, [1, 2, 2 + fit.spec.size], axis=1)
    values, spec = values[:, 0], fit.spec
    # Parallel thresholds give a mean to an occasion whose ratings are all alike. It has no effects.
    stratum = spec.cutpoints.sides[spec.cutpoints.anchors, 0]
    alike = -gradients[:, spec.thresholds] @ ~fit.schema.pruning.informative[stratum] > 0.5
    for effects in (spec.slopes, spec.nominal):
        values[alike] -= gradients[alike, effects] @ fit.estimate.params[effects]
        gradients[alike, effects] = 0.0
    return LatentMeans(values, gradients, gap * ~alike[:, None], defined[:, 0] > 0.5)


def _additive_sets(grid: Grid) -> list[list[str]]:
    schema = grid.fit.schema
    nominal = set().union(*nesting.term_variables(schema, "nominal").values())
    # Nominal effects move the thresholds, and those differ between occasions.
    links = [*nesting.term_variables(schema, "x").values(), nominal | {schema.time or ""}]
    return nesting.linked_sets([name for name, axis in grid.axes.items() if len(axis) > 1], links)


def _in_rows(fit: Fit, encoded: Encoded, shares: FloatArray) -> FloatArray:
    """Side by side: whether a row's mean is defined, its value, its gradient and its gap."""
    spec, rows = fit.spec, encoded.working
    slots, share = spec.all_slots(rows), shares[rows.stratum]
    locations = finite_part(spec.locations(rows, fit.estimate.params, slots.T).T)
    gradients = np.einsum("rc,rcp->rp", share, spec.location_jacobian(rows, slots))
    n_dropped = np.count_nonzero(~fit.schema.pruning.location.kept)
    values = (share * locations).sum(axis=1)
    return np.column_stack([share.any(axis=1), -values, -gradients, encoded.gap[:, :n_dropped]])


def _strata(fit: Fit, axes: Mapping[str, Column]) -> list[int]:
    """The stratum of each occasion on the axes."""
    if fit.schema.time is None:
        return [0]
    known = list(fit.schema.occasions or ())
    return [known.index(label) for label in variables.labels_of(axes[fit.schema.time])]


def is_informative(fit: Fit, occasions: Column) -> BoolArray:
    """Whether the ratings vary at each. If not, its means are infinite or anywhere in a grade."""
    return fit.schema.pruning.informative[_strata(fit, {fit.schema.time or "": occasions})]


def with_informative_occasions(
    fit: Fit, axes: dict[str, Column], shares: FloatArray
) -> dict[str, Column]:
    """The axes without the occasions that have no finite threshold, unless that leaves none."""
    time, informative = fit.schema.time, shares[_strata(fit, axes)].any(axis=1)
    return axes if time is None or not informative.any() else axes | {time: axes[time][informative]}


def _finite_cuts(fit: Fit) -> BoolArray:
    return np.append(finite_slots(fit), [False, False])[fit.spec.cut_slots]


def have_common_scale(fit: Fit, axes: Mapping[str, Column]) -> bool:
    """Whether some threshold is finite at all the occasions on the axes."""
    return bool(_finite_cuts(fit)[_strata(fit, axes)].all(axis=0).any())


def require_common_scale(fit: Fit, axes: Mapping[str, Column], compared: Sequence[str]) -> None:
    if fit.schema.time not in compared:
        return
    shown = _finite_cuts(fit)[_strata(fit, axes)]
    if not shown[shown.any(axis=1)].all(axis=0).any():
        raise ValueError(
            "No threshold is finite at all of these occasions, so they have no latent scale in "
            "common. Compare them with which='mean' or which='prob'."
        )


def threshold_shares(fit: Fit, axes: Mapping[str, Column]) -> tuple[FloatArray, list[str]]:
    """Strata by cuts, the weights of the average threshold; and notes that explain them.

    That average is the zero of the latent scale. It is taken over the thresholds that are finite
    at all the occasions on the `axes`, if any are.
    """
    finite = _finite_cuts(fit)
    shown, notes = finite[_strata(fit, axes)], []
    common: BoolArray = shown[shown.any(axis=1)].all(axis=0)
    if not shown.any(axis=1).all():
        notes.append("An occasion at which all ratings are the same has no latent mean.")
    if common.any():
        if not common.all():
            names = listing(itertools.compress(fit.schema.cut_names, common), 12, quote=False)
            notes.append(f"Some thresholds are infinite, so zero is the average of {names}.")
        finite = finite & common
    else:
        notes.append(
            "No threshold is finite at every occasion, so zero is the average of those that are "
            "at each. Means at different occasions cannot be compared on this scale."
        )
    return finite / np.maximum(finite.sum(axis=1, keepdims=True), 1), notes


def finite_slots(fit: Fit) -> BoolArray:
    """The thresholds that stay a finite distance from most ratings, when some estimates diverge.

    Whether a threshold's own estimate is infinite says little: all are, if the reference level is
    separated. So the thresholds are put in classes that diverge together, and the class that
    bounds the most ratings is taken.
    """
    if not fit.divergence.unidentified.size:
        return np.ones(fit.spec.cutpoints.n_slots, dtype=bool)
    return _largest_class(fit)


@finding("finite thresholds", usual=finite_slots)
def _largest_class(fit: Fit) -> BoolArray:
    spec, none = fit.spec, np.zeros((1, 0))
    # Unrelated values of the nominal covariates show whether any of their effects diverges.
    nominal = np.cos(1.0 + np.arange(spec.n_nominal))[None]
    row = Covariates(np.zeros((1, spec.n_slopes)), nominal, none, none, None, np.zeros(1, int))
    gradients = spec.location_jacobian(row, np.arange(spec.cutpoints.n_slots)[None])[0]
    kind = fit.divergence.classes(gradients)
    return kind == np.bincount(kind, _ratings_bounded(fit)).argmax()


def _ratings_bounded(fit: Fit) -> FloatArray:
    """How many ratings lie next to each threshold in the limit; without the rows, 1 for each."""
    n_slots = fit.spec.cutpoints.n_slots
    if fit.data is None:
        return np.ones(n_slots)
    design = fit.data.design
    slots = fit.predictor.support(design.covariates).slots
    slots = np.pad(slots, [(0, 0), (1, 1)], constant_values=n_slots)
    row = np.arange(len(design)) if design.pattern is None else design.pattern
    sides = (slots[row, design.y + side] for side in (0, 1))
    return np.sum([np.bincount(side, design.weights, n_slots + 2)[:n_slots] for side in sides], 0)
