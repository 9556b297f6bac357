"""The weights of contrasts between levels, from the ways in which users give them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import announce, choose, listing, show, warn
from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import Labels, is_number, text
from ordthresh.data.reading.level_order import for_contrast
from ordthresh.data.reading.other_frames import to_pandas
from ordthresh.inference import variables
from ordthresh.inference.comparisons.contrasts import pair_weights
from ordthresh.inference.means.marginal import Levels, Means

_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")
MOST_COMPARISONS = 10_000_000


def contrasts_of(means: Means, given: Any) -> tuple[list[Any], FloatArray | sparse.csr_matrix]:
    """As `read_contrasts`, but "poly" and "consecutive" take "month 6" before "month 12"."""
    if not isinstance(given, str):
        return read_contrasts(given, means.term)
    if choose("c", given, ("poly", "consecutive", "interaction")) == "interaction":
        return _interactions(means)
    order = _natural_order(means, patsy.Poly if given == "poly" else patsy.Diff)
    in_order = Levels(means.term.titles, [means.term.keys[i] for i in order])
    names, weights = read_contrasts(given, in_order)
    return names, weights[:, np.argsort(order)]


def _natural_order(means: Means, coding: Any) -> list[int]:
    """The places of the levels, in the order that this coding would give them in a formula."""
    term, order = means.term, list(range(len(means.term.keys)))
    if len(term.titles) > 1 or not means.chosen.keys().isdisjoint(means.compared):
        return order
    values, title = [value for (value,) in term.keys], term.titles[0]
    ordered = any(isinstance(c, Labels) and c.ordered for c in means.compared.values())
    labels = Labels(np.array(order), values, ordered=ordered)
    natural, notes = for_contrast(labels, coding, title, f"at={{{title!r}: [...]}}")
    announce(notes)
    return np.argsort(natural.codes).tolist()


def read_contrasts(given: Any, levels: Levels) -> tuple[list[Any], FloatArray]:
    """The names of the contrasts, and their weights as contrasts by levels."""
    if isinstance(given, str):
        return _polynomial(levels) if given == "poly" else _consecutive(levels)
    rows = _named_rows(to_pandas(given))
    if not rows:
        raise ValueError("There are no contrasts in c. Give at least one row of weights.")
    return [name for name, _ in rows], np.array([_weights(*row, levels) for row in rows])


def _named_rows(given: Any) -> list[tuple[Any, Any]]:
    if isinstance(given, pd.DataFrame):
        return list(given.iterrows())
    try:
        items = list(given.values() if isinstance(given, Mapping) else given)
    except TypeError:
        raise ValueError(
            f"c={show(given)} is no contrast. Give a matrix with a column for each level, a dict "
            "of named weights, 'poly', 'consecutive' or 'interaction'."
        ) from None
    if items and all(np.isscalar(item) for item in items):  # the weights of a single contrast
        return [("c0", given)]
    names = given if isinstance(given, Mapping) else (f"c{i}" for i in range(len(items)))
    return list(zip(names, items, strict=True))


def _weights(name: Any, given: Any, levels: Levels) -> FloatArray:
    """A weight for each level, from a list of them all or from some levels' weights by label."""
    given, count, positions = to_pandas(given), len(levels.keys), None
    # pandas' own labels 0, 1, ... for a full list of weights are positions, and not levels.
    unlabelled = isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex)
    if isinstance(given, Mapping | pd.Series) and not (unlabelled and len(given) == count):
        positions = [levels.position(label, "The label") for label, _ in given.items()]
        given = [weight for _, weight in given.items()]
    try:
        weights = np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.full(count, np.nan)
    if not np.isfinite(weights).all():
        raise ValueError(f"The weights of the contrast {show(name)} must be finite numbers.")
    if positions is not None and weights.ndim == 1:
        weights = np.bincount(np.array(positions, dtype=np.intp), weights, count)
    if weights.shape != (count,):
        raise ValueError(
            f"The contrast {show(name)} has {weights.size} weights, and needs one for each of the "
            f"{count} levels ({listing(levels.texts, 12)}). In a matrix, each row is a contrast."
        )
    if not weights.any():
        raise ValueError(f"The weights of the contrast {show(name)} are all zero. Leave it out.")
    return weights


def _interactions(means: Means) -> tuple[list[Any], sparse.csr_matrix]:
    """Every pair of one variable's levels, crossed with every pair of each other variable's."""
    labels = [list(map(text, variables.labels_of(own))) for own in means.compared.values()]
    if len(labels) < 2 or min(map(len, labels)) < 2:
        raise ValueError(
            "'interaction' needs two or more variables to compare, each with several levels, as "
            f"in marginal_means(['arm', 'visit']). These compare {listing(means.term.titles)}."
        )
    count = math.prod(math.comb(len(own), 2) for own in labels) * len(means.by.keys)
    limits.require("Too many comparisons", count, MOST_COMPARISONS, "Choose levels with at={...}.")
    names, weights = [], sparse.identity(1)
    for own in labels:
        first, second = np.triu_indices(len(own), 1)
        names.append([f"({own[i]} - {own[j]})" for i, j in zip(first, second, strict=True)])
        weights = sparse.kron(weights, pair_weights(first, second, len(own)), "csr")
    return list(map(" x ".join, itertools.product(*names))), weights


def _consecutive(levels: Levels) -> tuple[list[Any], FloatArray]:
    texts = levels.texts
    names = [f"{later} - {earlier}" for earlier, later in zip(texts, texts[1:], strict=False)]
    return names, np.diff(np.eye(len(texts)), axis=0)


def _polynomial(levels: Levels) -> tuple[list[Any], FloatArray]:
    """Orthogonal polynomials over equally spaced levels, in the smallest whole numbers.

    For n points x centred at zero they follow the recurrence of the discrete Chebyshev
    polynomials, p[d + 1] = x p[d] - d^2 (n^2 - d^2) / (4 (4 d^2 - 1)) p[d - 1].
    """
    _require_even_steps(levels)
    n = len(levels.keys)
    x = np.array([Fraction(2 * i - n + 1, 2) for i in range(n)])
    lower, polynomial, rows = x**0, x, []
    for d in range(1, min(n - 1, len(_DEGREES)) + 1):
        whole = [int(v) for v in polynomial * math.lcm(*(v.denominator for v in polynomial))]
        rows.append(np.array(whole, dtype=float) / math.gcd(*whole))
        step = Fraction(d**2 * (n**2 - d**2), 4 * (4 * d**2 - 1))
        lower, polynomial = polynomial, x * polynomial - lower * step
    return list(_DEGREES[: len(rows)]), np.array(rows)


def _require_even_steps(levels: Levels) -> None:
    if len(levels.titles) > 1:
        raise ValueError(
            f"Polynomial contrasts need the levels of one variable, not of {listing(levels.titles)}"
            ". Move the others to by=."
        )
    values = [value for (value,) in levels.keys]
    if all(map(is_number, values)) or all(isinstance(value, pd.Timestamp) for value in values):
        steps = np.diff(np.array(values, dtype=object))
        if not np.allclose((steps / steps[0]).astype(float), 1, rtol=1e-6):
            warn(
                f"The levels of {levels.titles[0]!r} ({listing(levels.texts, quote=False)}) are "
                "not equally spaced, but 'poly' takes them to be. For trends in their values, pass "
                "patsy.Poly(values).code_without_intercept(values).matrix.T instead.",
                ValueWarning,
            )
