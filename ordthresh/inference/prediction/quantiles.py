"""Quantiles of the response, and its chance of exceeding a value.

Both are read from the fitted distribution function. The q-quantile is the lowest category y with
P(Y <= y) >= q. Its interval runs from the q-quantile of the upper confidence band for P(Y <= y) to
that of the lower band (Woodruff 1952; Liu, Shepherd, Li and Harrell 2017).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ordthresh._messages import listing, show
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading.columns import is_number
from ordthresh.data.schema import Encoded, Schema
from ordthresh.inference.prediction.probabilities import Probabilities
from ordthresh.spec.predictor import Predictor

OPTIONS = {"quantile": "q", "exceedance": "value"}  # each `which`, and the option that goes with it
TIE = 1e-9  # a fitted P(Y <= y) this close to q is taken to reach it


@dataclass(frozen=True)
class Points:
    """The levels q, or for each value the last category that does not exceed it (-1 for none).

    `labels` are the user's own, for the columns of the result; None if a `single` one was given.
    """

    numbers: FloatArray
    labels: list[Any] | None
    single: Any = None


def read_points(schema: Schema, which: str, given: Mapping[str, Any]) -> Points | None:
    """Check the option that goes with `which`; None for the kinds of prediction without one."""
    for kind, option in OPTIONS.items():
        if kind != which and given.get(option) is not None:
            raise ValueError(f"{option}= goes with which={kind!r}, not with which={which!r}.")
    if which not in OPTIONS:
        return None
    asked: Any = given.get(OPTIONS[which])
    asked = 0.5 if asked is None and which == "quantile" else asked
    listed = [asked] if np.ndim(asked) == 0 else list(asked)
    if asked is None or not listed:
        raise ValueError(f"which={which!r} needs {OPTIONS[which]}=, as one value or a list.")
    read = _level if which == "quantile" else _last_category
    numbers = np.array([read(schema, point) for point in listed])
    return Points(numbers, listed) if np.ndim(asked) else Points(numbers, None, asked)


def _level(schema: Schema, q: Any) -> float:
    if not is_number(q) or not 0 < q < 1:
        raise ValueError(f"q={show(q)} must lie between 0 and 1: 0.5 for the median.")
    return float(q)


def _last_category(schema: Schema, value: Any) -> int:
    categories = list(schema.categories)
    if np.ndim(value) == 0 and value in categories:
        return categories.index(value)
    increasing = all(map(is_number, categories)) and (np.diff(schema.scores) > 0).all()
    if increasing and is_number(value) and not np.isnan(float(value)):
        return int(np.searchsorted(schema.scores, float(value))) - 1
    raise ValueError(
        f"value={show(value)} must be {'a number' if increasing else 'one of the categories'}: "
        f"{schema.response!r} has the values {listing(categories)}."
    )


def categories_at(below: FloatArray, levels: FloatArray) -> IntArray:
    """Rows by levels: the quantiles, as categories counted from 0."""
    return np.column_stack([(below < q - TIE).sum(axis=1) for q in levels])


def exceedance(above: FloatArray, categories: IntArray) -> FloatArray:
    """Rows by categories, which may be -1 or the last: the chance of a higher one."""
    return np.pad(above, [(0, 0), (1, 1)], constant_values=(1.0, 0.0))[:, categories + 1]


def has_single_cuts(predictor: Predictor) -> bool:
    """Whether P(Y <= j) is F at cut j, whatever the other cuts are."""
    spec = predictor.spec
    return type(predictor) is Predictor and spec.family.ordered and not spec.n_nominal


def at_cuts(predictor: Predictor, encoded: Encoded, cuts: IntArray) -> Probabilities:
    """P(Y <= j) with its derivatives for a few j in each row, which may be -1 or the last category.

    The Jacobian of all k cuts has k times k entries a row, so it is avoided where it can be.
    """
    rows, spec, params = encoded.working, predictor.spec, predictor.params
    if not has_single_cuts(predictor):
        return Probabilities.at(predictor, rows, encoded.estimable).at_cuts(cuts)
    at = np.arange(len(rows))[:, None], cuts.clip(0, spec.cutpoints.n_categories - 2)
    slots, crossed = predictor.support(rows).slots[at], np.zeros(len(rows), dtype=bool)
    below, above, density, _ = predictor.link.evaluate(spec.cuts(rows, params, slots))
    jacobian = spec.cut_jacobian(rows, params, slots) * density[..., None]
    flags = predictor.separated(rows)[at], ~encoded.estimable, crossed
    return Probabilities(below, above, np.zeros(0), jacobian, *flags).with_ends(cuts, at[1] == cuts)


def first_true(test: Callable[[IntArray], BoolArray], low: IntArray, high: IntArray) -> IntArray:
    """By bisection, the first of `low` to `high` that passes the test, which `high` does."""
    while (low < high).any():
        middle = (low + high) // 2
        passed = test(middle) | (low == high)
        low, high = np.where(passed, low, middle + 1), np.where(passed, middle, high)
    return high
