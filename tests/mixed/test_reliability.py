"""The share of a random factor in a rating, and Cullis' measure of its predicted effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from simulated import panel

from ordthresh import MixedThresholdModel


def judged(seed=0, raters=8, items=30, sd=1.2):
    rng = np.random.default_rng(seed)
    rater, item = np.divmod(np.arange(raters * items), items)
    latent = item % 2 + sd * rng.normal(size=items)[item] + rng.normal(size=raters)[rater]
    y = latent + rng.logistic(size=len(item)) > 0.5
    data = pd.DataFrame({"rater": rater, "item": item, "new": item % 2, "y": y * 1})
    return data[rng.random(len(item)) < 0.8]


def fit(data, formula="y ~ new + (1 | item) + (1 | rater)", **options):
    return MixedThresholdModel.from_formula(formula, data, **options).fit()


@pytest.mark.parametrize("factor", ["item", "rater"])
def test_it_follows_from_hendersons_equations(factor):
    data = judged()
    result = fit(data)
    weights = np.prod(result.predict(effects="subject").to_numpy(), axis=1)  # p (1 - p)
    z = {name: pd.get_dummies(data[name]).to_numpy(float) for name in ("item", "rater")}
    variances = {name: result.params[f"{name} Var"] for name in z}
    other = "rater" if factor == "item" else "item"
    columns = np.column_stack([z[factor], z[other], data["new"], np.ones(len(data))])
    prior = np.repeat(
        [1 / variances[factor], 1 / variances[other], 0], [z[factor].shape[1], z[other].shape[1], 2]
    )
    n = z[factor].shape[1]
    errors = np.linalg.inv(columns.T @ (weights[:, None] * columns) + np.diag(prior))[:n, :n]
    of_differences = [
        errors[i, i] + errors[j, j] - 2 * errors[i, j] for i in range(n) for j in range(i)
    ]
    table = result.reliability(factor)
    share = variances[factor] / (sum(variances.values()) + np.pi**2 / 3)
    assert_allclose(
        table["estimate"], [share, 1 - np.mean(of_differences) / (2 * variances[factor])], rtol=1e-6
    )
    assert (table["ci_lower"] < table["estimate"]).all() and (
        table["estimate"] < table["ci_upper"]
    ).all()


def test_the_limits_solve_the_equation_of_donner_and_zou():
    result = fit(judged())
    (v, *own), (w, *others) = result.variance_components().iloc[:2, [0, 2, 3]].to_numpy()
    e = w + np.pi**2 / 3
    for side, bracket in enumerate([(0, v / e), (v / e, 50)]):
        spread = v - own[side], w - others[1 - side]
        root = optimize.brentq(
            lambda r, a, b: (v - r * e) ** 2 - a**2 - (r * b) ** 2, *bracket, args=spread
        )
        assert result.reliability("item").iloc[0, 1 + side] == pytest.approx(
            special.expit(np.log(root))
        )


def test_one_factor_has_its_intraclass_correlation_whatever_the_counts():
    data = panel(subjects=60).assign(n=lambda d: 1 + d["id"] % 2)
    counted = fit(data, "y ~ x1", groups="id", freq_weights="n")
    twice = data[data["n"] == 2].assign(id=lambda d: d["id"] + 100)
    assert_allclose(
        counted.reliability(),
        fit(pd.concat([data, twice]), "y ~ x1 + (1 | id)").reliability(),
        rtol=1e-4,
    )
    assert_allclose(
        counted.reliability(alpha=0.1).iloc[0],
        counted.variance_components(0.1).loc["ICC"].iloc[[0, 2, 3]],
    )


def test_a_variance_of_zero_leaves_an_upper_limit():
    result = fit(judged(3, sd=0))
    assert result.params["item Var"] == 0
    table = result.reliability("item")
    assert (table[["estimate", "ci_lower"]] == 0).all(axis=None)
    assert 0 < table["ci_upper"].iloc[0] < table["ci_upper"].iloc[1] < 1


def test_models_without_one_latent_variance():
    table = fit(panel(subjects=60), "y ~ x1 + (1 | id)", family="adjacent").reliability()
    assert table.iloc[0, :3].isna().all() and "no latent variable" in table["note"].iloc[0]
    assert 0 < table["ci_lower"].iloc[1] < table["ci_upper"].iloc[1] < 1
    with pytest.raises(ValueError, match="random slopes of 'id'"):
        fit(panel(subjects=60), "y ~ x2 + (1 + x2 | id)").reliability()
    with pytest.raises(ValueError, match="Say which random factor"):
        fit(judged()).reliability()


def test_it_outlives_the_rows():
    expected, result = fit(judged()).reliability("rater"), fit(judged())
    result.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(result)).reliability("rater"), expected)
    with pytest.raises(ValueError, match="alpha=0.1 needs the fitted rows"):
        result.reliability("rater", 0.1)


def test_the_interval_holds_the_estimate_where_many_levels_lie_at_the_ends():
    rng = np.random.default_rng(1)
    line = np.repeat(np.arange(20), 5)
    latent = 9 * rng.normal(size=20)[line] + rng.logistic(size=100)
    data = pd.DataFrame({"line": line, "y": np.digitize(latent, np.arange(-12, 9, 3))})
    found = MixedThresholdModel.from_formula("y ~ 1 + (1 | line)", data).fit().reliability()
    assert (found["ci_lower"] < found["estimate"]).all()
    assert (found["estimate"] <= found["ci_upper"]).all()
