"""The reference grid: the combinations of levels that marginal means average over.

Crossed factors are combined in every way, with equal weights. Nested factors are combined only
as the data combine them. Their groups count equally, and so do the levels within a group, as in
R's emmeans. The grid is a product of independent parts, and is multiplied out only as far as a
calculation needs.

With proportional weights, each combination of the factors that are averaged over counts as often as
the data have it, as under emmeans' option of that name. Every mean gets the same weights, so their
differences stay fair.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ordthresh import _limits as limits
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column
from ordthresh.data.schema import Encoded
from ordthresh.inference import variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import nesting
from ordthresh.inference.means.frequencies import fitted_rows
from ordthresh.inference.means.nesting import count_distinct, joint_codes, linked_sets
from ordthresh.numerics.codes import representatives

_MOST_CELLS = 5_000_000


@dataclass(frozen=True)
class Cells:
    """Weighted combinations of levels. `codes` are positions along each variable's axis."""

    codes: Mapping[str, IntArray]
    weights: FloatArray

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def of_levels(cls, name: str, levels: IntArray) -> Cells:
        return cls({name: levels}, np.ones(len(levels)) / max(len(levels), 1))

    @classmethod
    def crossed(cls, parts: Sequence[Cells]) -> Cells:
        """All combinations of the parts' cells, with the product of their weights."""
        size = math.prod(map(len, parts))
        remedy = "Fix some variables with at={...}."
        limits.require("Too many combinations of levels", size, _MOST_CELLS, remedy)
        codes: dict[str, IntArray] = {}
        rest, weights = np.arange(size), np.ones(size)
        for part in reversed(parts):
            rest, position = np.divmod(rest, max(len(part), 1))
            codes.update(part.take(position).codes)
            weights *= part.weights[position]
        return cls(codes, weights)

    @classmethod
    def stacked(cls, parts: Sequence[Cells]) -> Cells:
        codes = {name: np.concatenate([p.codes[name] for p in parts]) for name in parts[0].codes}
        return cls(codes, np.concatenate([part.weights for part in parts]))

    def take(self, index: IntArray | BoolArray | slice) -> Cells:
        return Cells({name: c[index] for name, c in self.codes.items()}, self.weights[index])

    def summed_to(self, names: Collection[str]) -> Cells:
        """The cells of these variables alone, with the weights of the others added up."""
        codes = {name: column for name, column in self.codes.items() if name in names}
        cell, count = joint_codes(*codes.values())
        first = representatives(cell, count)
        return Cells({n: c[first] for n, c in codes.items()}, np.bincount(cell, self.weights))


@dataclass(frozen=True)
class Margin:
    """Cells sorted by `group`. Mean m is the weighted sum over the group ``of_mean[m]``."""

    cells: Cells
    group: IntArray
    of_mean: IntArray


class Grid:
    """The grid over the values on each of the `axes`.

    There is a mean for each combination of the `by` and `compared` variables, the last changing
    fastest. It is `observed` unless nesting rules that combination out. `nested` lists the sets
    of factors that are not crossed in full.
    """

    def __init__(
        self,
        fit: Fit,
        axes: Mapping[str, Column],
        by: Sequence[str],
        compared: Sequence[str],
        proportional: bool = False,
    ) -> None:
        self.fit, self.axes, self.fixed = fit, axes, [*by, *compared]
        self.compared, self.proportional = compared, proportional
        self.means = Cells.crossed([self._all_levels(name) for name in self.fixed])
        self.observed = np.ones(len(self.means), dtype=bool)
        found = _NestedCells(fit, axes, self.fixed, compared).parts()
        self.nested = [[name for name in axes if name in part.codes] for part in found]
        found = self._in_proportion(found) if proportional else found
        crossed = [name for name in axes if not any(name in part.codes for part in found)]
        self._parts = [self._given_mean(p) for p in (*found, *map(self._all_levels, crossed))]

    def margin(self, names: Collection[str]) -> Margin:
        """What it takes to average a function of these variables alone."""
        wanted = {*names, *self.fixed}
        parts = [part for part in self._parts if any(name in part.codes for name in names)]
        cells = Cells.crossed([part.summed_to(wanted) for part in parts])
        group = self._combination(cells, cells.codes)
        order = np.argsort(group, kind="stable")
        return Margin(cells.take(order), group[order], self._combination(self.means, cells.codes))

    def encode(self, cells: Cells, base: Mapping[str, int] | None = None) -> Encoded:
        """The cells as rows. Other variables take their first value, or that which `base` gives."""
        table = {}
        for name, values in self.axes.items():
            constant = np.full(len(cells), (base or {}).get(name, 0))
            table[name] = values[cells.codes.get(name, constant)]
        return self.fit.schema.encode(table, len(cells))

    def _in_proportion(self, nested: list[Cells]) -> list[Cells]:
        """The parts that tie factors to a mean's own levels, and one for all the other factors."""
        seen, found = _as_observed(self.fit, self.axes), nesting.nesting_of(self.fit)
        parts = []
        for part in (part for part in nested if not part.codes.keys().isdisjoint(self.fixed)):
            averaged = [name for name in part.codes if name not in self.fixed]
            holders = set().union(*map(found.outer, averaged)) & part.codes.keys()
            parts.append(_weighted_as(part, seen, [*averaged, *holders]) if averaged else part)
        free = [
            n for n in seen.codes if n not in self.fixed and all(n not in p.codes for p in parts)
        ]
        return [*parts, seen.summed_to(free)] if free else parts

    def _all_levels(self, name: str) -> Cells:
        return Cells.of_levels(name, np.arange(len(self.axes[name])))

    def _combination(self, cells: Cells, among: Collection[str]) -> IntArray:
        """Number the cells' combinations of those fixed variables that are `among` these."""
        index = np.zeros(len(cells), dtype=np.intp)
        for name in (name for name in self.fixed if name in among):
            index = index * len(self.axes[name]) + cells.codes[name]
        return index

    def _given_mean(self, part: Cells) -> Cells:
        """Scale the weights to add up to 1 within each combination of the fixed variables."""
        names = list(part.codes)
        seen = self._combination(part, names)
        if not (observed := np.isin(self._combination(self.means, names), seen)).all():
            # Such a mean keeps its row, and the test of estimability will mark it.
            self.observed &= observed
            every = Cells.crossed([self._all_levels(name) for name in names])
            part = Cells.stacked(
                [part, every.take(~np.isin(self._combination(every, names), seen))]
            )
        group = self._combination(part, names)
        return Cells(part.codes, part.weights / np.bincount(group, part.weights)[group])


def _on_axis(fit: Fit, name: str, axis: Column) -> IntArray | None:
    """Each level's position along the axis, or -1; None unless the axis holds levels alone."""
    chosen, variable = variables.labels_of(axis), variables.describe(fit)[name]
    if not variable.discrete or not set(chosen) <= set(variable.labels):
        return None
    return columns.positions(
        columns.Labels(np.arange(len(variable.labels)), variable.labels), chosen
    )


def _as_observed(fit: Fit, axes: Mapping[str, Column]) -> Cells:
    """The combinations of levels in the rows that lie on the axes, with their frequencies."""
    known = variables.describe(fit)
    places = {n: _on_axis(fit, n, axis) for n, axis in axes.items() if known[n].discrete}
    factors = {name: own for name, own in places.items() if own is not None}
    rows, codes = fitted_rows(fit, factors, "weights='proportional'"), {}
    for name, own in factors.items():
        labels = columns.as_labels(rows.table[name], name)
        if labels.codes.min() < 0 and own.min() >= 0:
            raise ValueError(
                f"The formula fills the gaps of {known[name].title!r}, so they are not among its "
                "levels, and have no proportion. Fill them in the data, and fit again."
            )
        places_of_levels = own[columns.positions(labels, known[name].labels)]
        codes[name] = np.append(places_of_levels, -1)[labels.codes]
    inside = np.min([np.zeros(len(rows)), *codes.values()], axis=0) >= 0
    if not inside.any():
        raise ValueError("No fitted row has the levels in at=, so they have no proportions.")
    return Cells(codes, rows.weights).take(inside)


def _weighted_as(part: Cells, seen: Cells, names: Sequence[str]) -> Cells:
    """The cells with the frequency that their levels of these factors have in the data."""
    both = (np.concatenate([part.codes[name], seen.codes[name]]) for name in names)
    combination, count = joint_codes(*both)
    weights = np.bincount(combination[len(part) :], seen.weights, count)[combination[: len(part)]]
    return Cells(part.codes, weights).take(weights > 0)


class _NestedCells:
    """Lays out the nested factors: divide the data into groups, and lay out each in turn."""

    def __init__(
        self, fit: Fit, axes: Mapping[str, Column], fixed: Sequence[str], compared: Sequence[str]
    ) -> None:
        found, self.compared = nesting.nesting_of(fit), set(compared)
        # Each row's position along an axis, or -1 if at= has left its level out.
        self.on_axis: dict[str, IntArray] = {}
        for name, codes in found.levels.items():
            if (places := _on_axis(fit, name, axes[name])) is not None:
                self.on_axis[name] = places[codes]
        self.levels = {name: found.levels[name] for name in self.on_axis}
        # Means for "strain 1" of whichever genotypes have one would compare the genotypes too.
        in_formula = [
            (inner, outer)
            for inner, outer in found.in_formula
            if {inner, outer} <= self.levels.keys() and (inner not in fixed or outer in fixed)
        ]
        for inner, outer in in_formula:
            self.levels[inner] = joint_codes(self.levels[inner], found.levels[outer])[0]
        families = linked_sets(list(self.levels), [*found.in_data, *in_formula])
        self.near_compared = {n for names in families if self.compared & set(names) for n in names}

    def parts(self) -> list[Cells]:
        if not self.levels:
            return []
        rows = np.arange(len(next(iter(self.levels.values()))))
        sets = self._sets(list(self.levels), rows)
        return [self._by_group(names, rows, groups) for names, groups in sets if groups is not None]

    def _sets(self, names: list[str], rows: IntArray) -> list[tuple[list[str], IntArray | None]]:
        """The sets of factors that are nested in these rows, each with its coarsest groups."""
        links = {}
        for pair in itertools.combinations(names, 2):
            first, second = (self.levels[name][rows] for name in pair)
            groups = nesting.separate_groups(first, second)
            named = groups.max() + 1 in (count_distinct(first), count_distinct(second))
            # Levels in separate groups are confounded with them, unless the model names those.
            if groups.any() and (named or self.near_compared.isdisjoint(pair)):
                links[pair] = groups
        sets: list[tuple[list[str], IntArray | None]] = []
        for members in linked_sets(names, links):
            own = [groups for pair, groups in links.items() if pair[0] in members]
            coarsest = min(own, key=np.max, default=None)
            if coarsest is not None and self._is_fair(members, rows, coarsest):
                sets.append((members, coarsest))
            else:
                sets += [([name], None) for name in members]
        return sets

    def _is_fair(self, names: list[str], rows: IntArray, groups: IntArray) -> bool:
        """Compared levels must be averaged over the same levels of any factor that crosses them."""
        if self.compared.isdisjoint(names):
            return True
        levels = (self.levels[name][rows] for name in names)
        counts = ((count_distinct(codes, groups), count_distinct(codes)) for codes in levels)
        return all(cells in (n, n * (groups.max() + 1)) for cells, n in counts)

    def _by_group(self, names: list[str], rows: IntArray, groups: IntArray) -> Cells:
        parts = [self._cells(names, rows[groups == group]) for group in range(groups.max() + 1)]
        cells = Cells.stacked(parts)
        return Cells(cells.codes, cells.weights / (cells.weights.sum() or 1.0))

    def _cells(self, names: list[str], rows: IntArray) -> Cells:
        parts = []
        for members, groups in self._sets(names, rows):
            if groups is None:
                levels = np.unique(self.on_axis[members[0]][rows])
                parts.append(Cells.of_levels(members[0], levels[levels >= 0]))
            else:
                parts.append(self._by_group(members, rows, groups))
        return Cells.crossed(parts)
