"""Factors that are nested in one another, by the layout of the data or by the formula.

Two factors *divide the data into groups* if their levels fall into sets that never meet: link two
levels that occur in the same row, and take the connected components. If every group holds one
level of the first factor, the second is nested in it, as strains are in genotypes. Otherwise both
are nested in a factor that the model does not name, as blocks and dates are in years.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ordthresh._typing import IntArray
from ordthresh.data.reading import columns
from ordthresh.data.schema import Schema
from ordthresh.inference import variables
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.numerics.codes import combine, representatives


@dataclass(frozen=True)
class Nesting:
    """The nested factors of a fit.

    `levels` has the combinations that occur in the data, as positions among each factor's values.
    `in_data` and `in_formula` hold pairs (inner, outer). The formula nests b in a by ``a/b``, and
    b may then use the same labels within every level of a.
    """

    levels: dict[str, IntArray]
    in_data: list[tuple[str, str]]
    in_formula: list[tuple[str, str]]

    def outer(self, name: str) -> set[str]:
        """The factors that this one is nested in, other than those that only relabel it."""
        pairs = {*self.in_data, *self.in_formula}
        return {outer for inner, outer in pairs if inner == name and (outer, inner) not in pairs}


def nesting_of(fit: Fit) -> Nesting:
    """Find the nested factors."""
    in_formula, levels = list(_nested_by_formula(fit)), _observed_levels(fit)
    in_data = [
        (inner, outer)
        for inner, outer in itertools.permutations(levels, 2)
        if count_distinct(levels[inner], levels[outer]) == count_distinct(levels[inner])
    ]
    return Nesting(levels, in_data, in_formula)


def term_variables(schema: Schema, part: str) -> dict[str, set[str]]:
    """The variables of each term in one of the formulas."""
    found: dict[str, set[str]] = {}
    for piece in schema.encoder.codings[part].pieces:
        for factor in piece.factors:
            found.setdefault(piece.term, set()).update(schema.encoder.expressions[factor].variables)
    return found


def _location_terms(schema: Schema) -> list[set[str]]:
    terms = [*term_variables(schema, "x").values(), *term_variables(schema, "nominal").values()]
    return terms if schema.time is None else [*terms, {schema.time}]


def _nested_by_formula(fit: Fit) -> Iterator[tuple[str, str]]:
    """A factor is nested in another if it only occurs with it, and the other also occurs alone."""
    terms = _location_terms(fit.schema)
    for inner in fit.schema.encoder.variables:
        own = [term for term in terms if inner in term]
        for outer in sorted(set.intersection(*own) - {inner}) if own else ():
            known = variables.describe(fit)
            alone = any(outer in term and inner not in term for term in terms)
            if alone and known[inner].factor and known[outer].discrete:
                yield inner, outer


@finding("nested levels")
def _observed_levels(fit: Fit) -> dict[str, IntArray]:
    # Missing combinations matter only if they leave some column of the design without an effect.
    table = fit.schema.layout if fit.data is None else fit.data.table
    if not table or fit.schema.pruning.location.kept.all():
        return {}
    in_model, codes = set().union(*_location_terms(fit.schema)) & table.keys(), {}
    for name, variable in variables.describe(fit).items():
        if name in in_model and variable.discrete and len(variable.labels) > 1:
            labels = columns.as_labels(table[name], name)
            if labels.codes.min() >= 0:  # else an expression fills in its gaps
                codes[name] = columns.positions(labels, variable.labels)[labels.codes]
    codes = _distinct_combinations(codes)
    pairs = [
        (first, second)
        for first, second in itertools.combinations(codes, 2)
        if separate_groups(codes[first], codes[second]).any()
    ]
    nested = set(itertools.chain(*pairs, *_nested_by_formula(fit)))
    return _distinct_combinations({name: codes[name] for name in codes if name in nested})


def _distinct_combinations(codes: dict[str, IntArray]) -> dict[str, IntArray]:
    if not codes:
        return {}
    first = representatives(*joint_codes(*codes.values()))
    return {name: column[first] for name, column in codes.items()}


def joint_codes(*codes: IntArray) -> tuple[IntArray, int]:
    """A code for each row's combination of levels, and the number of combinations."""
    return combine(((column, int(column.max()) + 1) for column in codes), len(codes[0]))


def count_distinct(*codes: IntArray) -> int:
    return joint_codes(*codes)[1]


def separate_groups(first: IntArray, second: IntArray) -> IntArray:
    """Each row's group, counted from 0, where two factors divide the data into groups."""
    (first, n_first), (second, n_second) = joint_codes(first), joint_codes(second)
    if count_distinct(first, second) == n_first * n_second:
        return np.zeros(len(first), dtype=np.intp)
    size = n_first + n_second
    graph = sparse.coo_matrix((np.ones(len(first)), (first, n_first + second)), (size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)[first]


def linked_sets(names: Sequence[str], links: Iterable[Iterable[str]]) -> list[list[str]]:
    """Divide the names into sets, such that the names in one link are in one set."""
    label = {name: position for position, name in enumerate(names)}
    for link in links:
        joined = {label[name] for name in link if name in label}
        label = {name: min(joined) if old in joined else old for name, old in label.items()}
    return [[name for name in names if label[name] == own] for own in sorted(set(label.values()))]
