"""The fitted rows in groups, for setting what was observed beside what was fitted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import cross_tabulate
from ordthresh.data.reading import columns
from ordthresh.inference import variables
from ordthresh.inference.checks import residuals
from ordthresh.inference.fit import Fit
from ordthresh.numerics.codes import quantile_groups, sum_by

_MOST_VALUES = 10  # of a number, before it is cut into groups


@dataclass(frozen=True)
class Groups:
    title: str
    codes: IntArray
    labels: list[str]


def column_named(fit: Fit, name: Any, option: str) -> str:
    """A variable of the model, or its subjects or occasions even if it has no effect of them."""
    roles = [
        fit.schema.roles[role]
        for role in ("time", *fit.schema.grouping_roles)
        if role in fit.schema.roles
    ]
    known = dict.fromkeys([*variables.describe(fit), *roles])
    return variables.resolve_one(fit.schema, name, known, option)


def leading_variable(fit: Fit, besides: Any = ()) -> str | None:
    """The first factor other than the occasion, or else the first covariate."""
    known, time = variables.describe(fit), fit.schema.roles.get("time")
    names = [n for n in fit.schema.encoder.variables if n != time and n not in besides]
    names = [name for name in names if np.ndim(known[name].mean) == 0]
    return next((name for name in names if known[name].factor), names[0] if names else None)


def is_discrete(variable: variables.Variable) -> bool:
    return variable.factor or 0 < len(variable.labels) <= _MOST_VALUES


def groups_of(fit: Fit, name: str | None) -> Groups:
    """By a column's levels, or by its quintiles; one group if there is no column."""
    ratings, schema = fit.ratings("This plot"), fit.schema
    if name is None:
        return Groups("", np.zeros(len(ratings.design), dtype=np.intp), ["all"])
    variable, column = variables.variable_of(fit, name), ratings.table[name]
    if name == schema.roles.get("time") and ratings.design.occasion is not None:
        labels, codes = list(map(columns.text, schema.occasions or ())), ratings.design.occasion
        if variable.factor or len(labels) <= 30:
            return Groups(variable.title, codes, labels)
    if is_discrete(variable) or name in map(schema.roles.get, schema.grouping_roles):
        found = columns.as_labels(column, variable.title)
        levels = variable.labels or list(found.levels)
        levels = [levels[i] for i in columns.reading_order(list(map(columns.text, levels)))]
        codes = np.append(columns.positions(found, levels), len(levels))[found.codes]
        labels = [*map(columns.text, levels), "missing"]
        return Groups(variable.title, codes, labels[: codes.max() + 1])
    values = numbers_of(fit, name)
    codes = quantile_groups(np.nan_to_num(values, nan=np.inf), ratings.design.weights, 5)
    parts = (values[codes == code] for code in range(codes.max() + 1))
    ends = [(np.fmin.reduce(part), np.fmax.reduce(part)) for part in parts]
    digits = next((d for d in range(3, 15) if _distinct_to(ends, d)), 15)
    return Groups(variable.title, codes, [f"{a:.{digits}g} to {b:.{digits}g}" for a, b in ends])


def _distinct_to(ends: list[tuple[float, float]], digits: int) -> bool:
    return len({f"{low:.{digits}g}" for low, _ in ends}) == len(ends)


def numbers_of(fit: Fit, name: str) -> FloatArray:
    title = fit.schema.title(name)
    values = columns.as_numbers(fit.ratings("This plot").table[name], title)
    if values.ndim > 1:
        raise ValueError(f"{title!r} has several columns, and a plot needs one. Choose another.")
    return values


def observed_and_fitted(fit: Fit, codes: IntArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Each group's shares of the categories; zero for a group with no ratings."""
    design = fit.ratings("This plot").design
    shape = count, design.cutpoints.n_categories
    observed = cross_tabulate(codes, design.y, shape, design.weights)
    expected, at = np.zeros(shape), 0
    for block, found in residuals.fitted(fit, design):
        expected += sum_by(codes[at : at + len(block)], count, found.probabilities, block.weights)
        at += len(block)
    sizes = np.maximum(observed.sum(axis=1, keepdims=True), 1e-300)
    return observed / sizes, expected / sizes
