"""An augmented trial of related lines in an uneven field, with true values that are known."""

import numpy as np
import pandas as pd

from ordthresh import MixedThresholdModel, kinship

# Twelve crosses of 20 lines each. Half of the lines get one plot, beside two repeated checks.
rng = np.random.default_rng(0)
parents = rng.choice([0, 2], size=(12, 2, 200))
from_first = np.repeat(rng.random((12, 20, 20)) < 0.5, 10, axis=2)
calls = np.where(from_first, parents[:, :1], parents[:, 1:]).reshape(240, 200)
markers = pd.DataFrame(calls, index=[f"X{i // 20 + 1}-{i % 20 + 1}" for i in range(240)])
truth = (markers - 1) @ rng.normal(size=200) * 0.16
sown = rng.permutation([*markers.index[::2], *markers.index[[1, 21]].repeat(12)])

row, col = np.divmod(np.arange(144), 12)
root = np.linalg.cholesky(0.85 ** np.abs(np.arange(12)[:, None] - np.arange(12)))
soil = 2 * (root @ rng.normal(size=(12, 12)) @ root.T).ravel()
trial = pd.DataFrame({"line": sown, "row": row, "col": col, "field": "north"})
trial["rust"] = 1 + np.digitize(truth[sown] + soil + rng.logistic(size=144), [-4, -1.5, 1.5, 4])

K = kinship.from_markers(markers)
formula = "rust ~ 1 + kinship(1 | line, K) + ar1(row + col | field)"
result = MixedThresholdModel.from_formula(formula, trial).fit()
print(result.params.round(2), end="\n\n")

ranking = result.random_effects_frame("line")
ranking["plots"] = trial["line"].value_counts().reindex(ranking.index, fill_value=0)
print(ranking.tail(8).round(2), end="\n\n")  # the least rust

scores = trial.groupby("line")["rust"].mean()
unsown = ranking.loc[ranking["plots"] == 0, "estimate"]
print(f"Correlation with the true values, of the raw scores: {scores.corr(truth):.2f}")
print(f"  of the same lines' predictions: {ranking['estimate'][scores.index].corr(truth):.2f}")
print(f"  of the lines that were never sown: {unsown.corr(truth):.2f}")
