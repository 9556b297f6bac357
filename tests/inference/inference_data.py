"""Seeded data and fits that the tests of inference share.

Run as a script with a folder, it writes the data that inference_peers.R reads.
"""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import simulated

from ordthresh import ThresholdModel, datasets

BY_PLOT = {"groups": "plot", "time": "time"}


def survey(n=400):
    """Independent ratings with two numbers, factors g and h, and a 0/1 column."""
    data = simulated.regression(seed=3, n=n)
    rng = np.random.default_rng(4)
    return data.assign(h=rng.choice(["p", "q"], n, p=[0.65, 0.35]), flag=rng.integers(0, 2, n))


def measurements(seed=6, n=150):
    """A skewed response with about as many values as rows; its logarithm is logistic."""
    rng = np.random.default_rng([seed, 1])
    data = simulated.regression(seed=seed, n=n)
    return data.assign(
        y=np.exp((data["x1"] - 0.5 * data["x2"] + rng.logistic(size=n)) / 2).round(4)
    )


def field():
    return simulated.trial(seed=5, varieties=5, plots=16, occasions=3, categories=4)


def visits(seed=0, n=90):
    """Three arms at four weeks. Centres and sexes are unbalanced, and some visits are missed."""
    rng = np.random.default_rng(seed)
    subject, week = np.divmod(np.arange(4 * n), 4)
    arm, centre = subject % 3, rng.choice(3, n, p=[0.55, 0.3, 0.15])[subject]
    sex, age = (rng.random(n)[subject] < 0.3 + 0.2 * centre) * 1, rng.uniform(1, 5, n)[subject]
    latent = (0.2 + 0.3 * arm) * week + (centre - arm * sex) / 2 + 0.2 * (age - 3) ** 2
    latent += rng.normal(size=n)[subject] + rng.logistic(size=4 * n)
    labels = {"arm": np.array(list("abc"))[arm], "centre": np.array(list("uvw"))[centre]}
    data = pd.DataFrame({"id": subject, "week": week, "sex": np.array(list("FM"))[sex], **labels})
    data = data.assign(age=age.round(2), y=np.digitize(latent, [0, 1.3, 2.6]) + 1)
    return data[rng.random(4 * n) > 0.05 * week].reset_index(drop=True)


def never_lodging(level="V02"):
    data = field()
    return data.assign(y=np.where(data["variety"] == level, 1, data["y"]))


def fit(formula, data, fitting=None, **options):
    return ThresholdModel.from_formula(formula, data, **options).fit(**fitting or {})


def fit_despite_warnings(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fit(*args, **options)


def peas(method="ml", **fitting):
    data = datasets.load_pea_lodging()
    return fit("lodging ~ variety", data, {"method": method, **fitting}, **BY_PLOT)


def weighted_and_repeated(**fitting):
    """Fits of plots with weights, and of the same plots written out."""
    data = field().assign(w=lambda d: 1 + d["plot"] % 3)
    copies = data.loc[data.index.repeat(data["w"])]
    copies = copies.assign(plot=copies["plot"] * 3 + copies.groupby(level=0).cumcount().to_numpy())
    weighted = fit("y ~ variety", data, fitting, freq_weights="w", **BY_PLOT)
    return weighted, fit("y ~ variety", copies, fitting, **BY_PLOT)


def numerical_errors(result, function):
    """Delta-method errors of a function of the parameters, by central differences."""
    params = np.asarray(result.params)
    steps = np.diag(1e-4 * np.asarray(result.bse))
    changes = [
        np.ravel(function(params + step)) - np.ravel(function(params - step)) for step in steps
    ]
    jacobian = np.array(changes).T / (2 * steps.diagonal())
    return np.sqrt(np.einsum("ip,pq,iq->i", jacobian, np.asarray(result.cov_params()), jacobian))


@cache
def peers():
    return json.loads(Path(__file__).with_name("inference_peers.json").read_text())


if __name__ == "__main__":
    survey().to_csv(Path(sys.argv[1]) / "survey.csv", index=False)
    field().to_csv(Path(sys.argv[1]) / "field.csv", index=False)
    measurements().to_csv(Path(sys.argv[1]) / "measurements.csv", index=False)
    visits().to_csv(Path(sys.argv[1]) / "visits.csv", index=False)
