"""Small trials with relatives, neighbours and successive visits, and their literal algebra."""

import numpy as np
import pandas as pd
from scipy import special

from ordthresh import MixedThresholdModel, kinship

CUTS = [-1.5, 0.0, 1.5]


def fit(formula, data, K=None, fitting=None, **options):
    model = MixedThresholdModel.from_formula(formula, data, eval_env={"K": K}, **options)
    return model.fit(**fitting or {})


def graded(rng, latent, cuts=CUTS):
    return np.digitize(latent + rng.logistic(size=len(latent)), cuts)


def decay(places, correlation):
    places = np.asarray(places, dtype=float)
    return correlation ** np.abs(places[:, None] - places)


def visits(seed=0, count=60, weeks=range(5), correlation=0.7, sd=2.0, cuts=CUTS, effect=1.0):
    rng, weeks = np.random.default_rng(seed), np.array(weeks)
    root = np.linalg.cholesky(decay(weeks, correlation) + 1e-10 * np.eye(len(weeks)))
    own = sd * (rng.normal(size=(count, len(weeks))) @ root.T).ravel()
    subject = np.repeat(np.arange(count), len(weeks))
    data = pd.DataFrame({"id": subject, "week": np.tile(weeks, count), "arm": subject % 2})
    return data.assign(y=graded(rng, own + effect * (data["arm"] - 0.5), cuts))


def field(seed=1, rows=9, cols=11):
    rng = np.random.default_rng(seed)
    row, col = np.divmod(np.arange(rows * cols), cols)
    soil = 2 * np.linalg.cholesky(decay(row, 0.8) * decay(col, 0.6)) @ rng.normal(size=len(row))
    data = pd.DataFrame({"row": row, "col": col, "site": "north", "y": graded(rng, soil)})
    return data[(data["col"] != 4) & (rng.random(len(data)) < 0.9)]


def lines(seed=0, count=40, n_rated=30, n_markers=25, plots=3):
    """With fewer markers than lines, the kinship is singular."""
    rng, names = np.random.default_rng(seed), [f"L{i}" for i in range(count)]
    markers = pd.DataFrame(rng.choice([0, 2], size=(count, n_markers)), index=names)
    values = (markers - 1) @ rng.normal(size=n_markers) * 1.5 / n_markers**0.5
    values += rng.normal(size=count)
    block, line = np.divmod(np.arange(plots * n_rated), n_rated)
    line = rng.permutation(count)[line]
    data = pd.DataFrame(
        {"line": np.array(names)[line], "block": block, "x": rng.normal(size=len(line))}
    )
    latent = values.to_numpy()[line] + data["x"] / 2 + block - 1
    return data.assign(y=graded(rng, latent)), kinship.from_markers(markers)


def pedigree(seed=0, size=120):
    """Overlapping generations, with selfing and unknown parents, which are 0."""
    rng, rows = np.random.default_rng(seed), []
    for child in range(1, size + 1):
        sire, dam = rng.integers(max(child - 30, 0), child, size=2) * (child > 8)
        rows.append((child, sire, sire if child % 10 == 0 else dam * (child % 7 > 0)))
    return pd.DataFrame(rows, columns=["id", "sire", "dam"])


def tabular(table):
    """Wright's relationships by the tabular method."""
    a = np.zeros((len(table) + 1,) * 2)
    for child, sire, dam in table.to_numpy():
        a[child, :child] = a[:child, child] = (a[sire, :child] + a[dam, :child]) / 2
        a[child, child] = 1 + a[sire, dam] / 2
    return pd.DataFrame(a[1:, 1:], table["id"], table["id"])


def literal_ep(covariance, lower, upper):
    """Rasmussen and Williams' sequential algorithm for ratings with lower < b + noise < upper.

    It gives the log-likelihood, and the sites' precisions and means.
    """
    count, grid = len(lower), np.linspace(-10, 10, 801)
    tau, nu, after, logs = np.zeros(count), np.zeros(count), covariance.copy(), np.zeros(count)
    for _ in range(12):
        for i in range(count):
            s = 1 / (1 / after[i, i] - tau[i])
            centre = s * (after[i] @ nu / after[i, i] - nu[i])
            b = centre + s**0.5 * grid
            weights = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
            weights *= special.expit(upper[i] - b) - special.expit(lower[i] - b)
            mean = np.average(b, weights=weights)
            variance = np.average((b - mean) ** 2, weights=weights)
            change = 1 / variance - 1 / s - tau[i]
            tau[i], nu[i] = tau[i] + change, mean / variance - centre / s
            after -= np.outer(after[i], after[i]) * change / (1 + change * after[i, i])
            spread = s + 1 / tau[i]
            logs[i] = (
                np.log(weights.sum() * spread**0.5) + (centre - nu[i] / tau[i]) ** 2 / spread / 2
            )
    total = covariance + np.diag(1 / tau)
    quadratic = nu / tau @ np.linalg.solve(total, nu / tau)
    return logs.sum() - (np.linalg.slogdet(total)[1] + quadratic) / 2, tau, nu / tau


def bounds(result, data, linear=0.0):
    cuts = np.r_[-np.inf, result.params.filter(like="/"), np.inf]
    y = data["y"].to_numpy()
    return cuts[y] - np.asarray(linear), cuts[y + 1] - np.asarray(linear)
