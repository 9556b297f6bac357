"""Ratings that the fitted model all but rules out, such as a 1 that was typed for a 9.

The chance of a rating as extreme as y is t = min(P(Y <= y), P(Y >= y)). The rating is an outlier
if the model expects fewer than 0.02 ratings with so small a t in all the data. By Bonferroni's
inequality a true model then has an outlier in at most 2% of data sets, however the ratings depend
on one another. It must also have t below 1 / n and below 0.001: where few ratings could be so
extreme, the first rule alone would name a chance of 1 in 100.

A survey may oversample such ratings, at most by the inverse of its smallest relative weight, so the
expected number is multiplied by that.
"""

from __future__ import annotations

import numpy as np

from ordthresh._messages import show
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import text
from ordthresh.inference.checks import residuals
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit

_LEVEL, _RARE = 0.02, 1e-3
_MOST_NAMED = 5


@finding("outliers")
def outlier_note(fit: Fit) -> str:
    """Name the outliers, the least likely first; empty if there are none."""
    if fit.data is None or not fit.estimate.convergence.converged:
        return ""
    return _in_words(fit.data, *_outliers(fit, fit.data.design))


def _outliers(fit: Fit, design: Design) -> tuple[IntArray, FloatArray]:
    """The outliers' positions among the ratings, and every rating's chance t."""
    observed, rare = [], []
    for block, found in residuals.fitted(fit, design):
        at_most = np.pad(found.below, [(0, 0), (0, 1)], constant_values=1.0)
        tails = np.minimum(at_most, np.pad(found.above, [(0, 0), (1, 0)], constant_values=1.0))
        observed.append(tails[np.arange(len(block)), block.y])
        counts = found.probabilities * (1.0 if block.weights is None else block.weights[:, None])
        rare.append([tails[tails < _LEVEL], counts[tails < _LEVEL]])
    chances, (tails, counts) = np.concatenate(observed), np.concatenate(rare, axis=1)
    if design.weights is not None and not design.weight_kind.has_copies:
        counts = counts / design.weights.min()
    order = np.argsort(tails)
    common = tails[order][np.cumsum(counts[order]) >= _LEVEL]
    return np.flatnonzero(chances < common.min(initial=min(1 / design.nobs, _RARE))), chances


def _in_words(ratings: Ratings, found: IntArray, chances: FloatArray) -> str:
    if not len(found):
        return ""
    worst = found[np.argsort(chances[found], kind="stable")[:_MOST_NAMED]]
    named = "; ".join(f"{_identify(ratings, row)}, chance {chances[row]:.0e}" for row in worst)
    more = f"; and {len(found) - len(worst):,} more" if len(found) > len(worst) else ""
    return (
        f"Outlying ratings, with the model's chance of one as extreme: {named}{more}. Check them "
        "for errors of recording, and whether the conclusions change without them."
    )


def _identify(ratings: Ratings, row: int) -> str:
    """'y = 1 in row 17 (plot 4, date 2001-12-18)', by the user's own labels."""
    schema, design = ratings.schema, ratings.design
    position = row if ratings.kept is None else ratings.kept[row]
    label = position if ratings.index is None else ratings.index[row : row + 1].tolist()[0]
    roles = {
        "groups": (ratings.subjects, design.subject),
        "time": (schema.occasions, design.occasion),
    }
    place = ", ".join(
        f"{schema.title(schema.roles[role])} {text(labels[codes[row]])}"
        for role, (labels, codes) in roles.items()
        if role in schema.roles and labels is not None and codes is not None
    )
    rating = f"{schema.response} = {text(schema.categories[design.y[row]])}"
    return f"{rating} in row {show(label)}" + f" ({place})" * bool(place)
