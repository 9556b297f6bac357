"""Residuals of ordered ratings, and the observed categories against the most probable ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import choose, show
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design, cross_tabulate
from ordthresh.inference.fit import Fit
from ordthresh.numerics.block_sizes import BLOCK_CELLS
from ordthresh.spec.predictor import Cumulative


def generator(rng: Any) -> np.random.Generator:
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4)
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"rng={show(rng)} must be a whole number, zero or more, or a numpy.random.Generator."
        ) from error


def fitted(fit: Fit, design: Design) -> Iterator[tuple[Design, Cumulative]]:
    """The ratings run by run, with their fitted distributions."""
    width = design.cutpoints.n_categories + design.covariates.x.shape[1]
    for block in design.blocks(max(1, BLOCK_CELLS // width)):
        yield block, fit.predictor.cumulative(block.rows())


def shares(fit: Fit, design: Design) -> FloatArray:
    """The probabilities of a lower rating, of the observed one, and of a higher one."""
    parts = []
    for block, found in fitted(fit, design):
        at = np.arange(len(block)), block.y
        lower = np.pad(found.below, [(0, 0), (1, 0)])[at]
        parts.append([lower, found.probabilities[at], np.pad(found.above, [(0, 0), (0, 1)])[at]])
    return np.concatenate(parts, axis=1)


def surrogates(
    fit: Fit, design: Design, law: Any, rng: Any, rows: IntArray | slice = slice(None)
) -> FloatArray:
    """Draws from `law`, each confined to the quantiles that its rating covers."""
    lower, own, higher = shares(fit, design)[:, rows]
    # A stream of its own, in case the ratings were simulated from the same seed.
    position = np.random.default_rng(generator(rng).integers(2**32, size=4)).random(len(own))
    below, above = lower + position * own, higher + (1 - position) * own
    # A rating that the model rules out would otherwise be infinitely far away.
    below, above = np.maximum(below, 1e-300), np.maximum(above, 1e-300)
    return np.where(below <= above, law.ppf(below), law.isf(above))


def residuals(fit: Fit, kind: str, rng: Any) -> Any:
    choose("kind", kind, ("probability", "surrogate"))
    ratings = fit.ratings("A residual")
    if kind == "surrogate":
        values = surrogates(fit, ratings.design, fit.predictor.link, rng)
    else:
        lower, _, higher = shares(fit, ratings.design)
        values = lower - higher
    return values if ratings.index is None else pd.Series(values, ratings.index)


def prediction_table(fit: Fit) -> pd.DataFrame:
    """Counts of ratings by observed (rows) and predicted category, with totals as "All"."""
    design, size = fit.ratings("pred_table").design, len(fit.schema.categories)
    counts = np.zeros((size + 1, size + 1))
    for block, found in fitted(fit, design):
        predicted = found.probabilities.argmax(axis=1)
        counts += cross_tabulate(block.y, predicted, counts.shape, block.weights)
    counts[-1] = counts.sum(axis=0)
    counts[:, -1] = counts.sum(axis=1)
    whole = (counts == counts.round()).all() and counts[-1, -1] < 2**53
    labels = pd.Index([*fit.schema.categories, "All"], dtype=object, tupleize_cols=False)
    return pd.DataFrame(
        counts.astype(np.int64) if whole else counts,
        index=labels.rename("observed"),
        columns=labels.rename("predicted"),
    )
