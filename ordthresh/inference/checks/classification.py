"""The observed categories against the most probable ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ordthresh.data.design import cross_tabulate
from ordthresh.inference.checks.residuals import fitted
from ordthresh.inference.fit import Fit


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
