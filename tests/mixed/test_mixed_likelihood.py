"""The likelihood against brute force, and its derivatives against differences."""

import re

import numpy as np
import pandas as pd
import pytest
from mixed_data import COVARIANCE, bounds, brute_force, growth, model
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from simulated import panel
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ordthresh import MixedThresholdModel, ThresholdModel, links

SMALL = growth(1, subjects=14).sample(frac=0.75, random_state=1)
SMALL["n"] = SMALL["id"] % 3 + 1
VALUES = {"week": 0.4, "1/2": -1.0, "2/3": 0.2, "3/4": 1.5, "scale:x": 0.2}
VALUES |= {"id Var": 1.44, "id x week Cov": 0.36, "week Var": 0.64}
LAWS = {
    "logit": ("logit", stats.logistic),
    "probit": ("probit", stats.norm),
    "cloglog": ("cloglog", stats.gumbel_l),
    "loglog": ("loglog", stats.gumbel_r),
    "cauchy": ("cauchy", stats.cauchy),
    "skewed": (links.GenLogistic(0.5), stats.genlogistic(0.5)),
    "johnson": (links.JohnsonSU(0.5, 1.2), stats.johnsonsu(0.5, 1.2)),
    "scipy": (stats.t(5), stats.t(5)),
}


def values_for(built):
    return pd.Series({name: VALUES.get(name, 0.05) for name in built.exog_names})


@pytest.mark.parametrize("name", LAWS)
def test_intercept_equals_brute_force(name):
    link, law = LAWS[name]
    built = model(SMALL, "y ~ week", link=link, offset="x", freq_weights="n")
    params = values_for(built)
    lower, upper = bounds(params, SMALL, 0.4 * SMALL["week"] + SMALL["x"])
    ones = np.ones((len(SMALL), 1))
    each = brute_force(law.cdf, lower, upper, ones, [[1.44]], SMALL["id"], points=801)
    each *= SMALL.groupby("id")["n"].first()
    assert_allclose(np.sort(built.loglikeobs(params, n_quad=150)), np.sort(each), atol=1e-7)
    assert_allclose(built.loglike(params), each.sum(), atol=1e-5)


def test_slopes_and_scale_equal_brute_force():
    built = model(SMALL, "y ~ week", re_formula="week", scale="x")
    params, z = values_for(built), np.column_stack([np.ones(len(SMALL)), SMALL["week"]])
    lower, upper = bounds(params, SMALL, 0.4 * SMALL["week"])
    scale = np.exp(0.2 * SMALL["x"])
    each = brute_force(special.expit, lower, upper, z, COVARIANCE, SMALL["id"], scale, 121)
    assert_allclose(built.loglike(params, n_quad=30), each.sum(), atol=1e-8)


def test_one_node_is_the_laplace_approximation():
    built, total = model(SMALL, "y ~ week"), 0.0
    params = values_for(built)
    for _, own in SMALL.groupby("id"):
        ends = bounds(params, own, 0.4 * own["week"])

        def density(b, ends=ends):
            probability = special.expit(ends[1] - b) - special.expit(ends[0] - b)
            return np.log(probability).sum() - b * b / 2.88 - np.log(2 * np.pi * 1.44) / 2

        b = optimize.minimize_scalar(lambda b, f=density: -f(b), tol=1e-12).x
        curvature = (2 * density(b) - density(b + 1e-3) - density(b - 1e-3)) / 1e-6
        total += density(b) + np.log(2 * np.pi / curvature) / 2
    assert_allclose(built.loglike(params, n_quad=1), total, atol=2e-6)


@pytest.mark.parametrize(
    ("options", "n_quad"),
    [
        ({}, 1),
        ({"link": "cauchy"}, 1),
        ({"link": "cauchy", "scale": "x"}, 120),
        ({"link": "cloglog", "scale": "x", "freq_weights": "n"}, 2),
        ({"link": "probit", "re_formula": "week", "scale": "x"}, 1),
        ({"re_formula": "week", "nominal": "arm", "freq_weights": "n"}, 3),
        ({"re_formula": "week", "thresholds": "equidistant", "link": "loglog"}, 4),
    ],
)
def test_derivatives_are_exact(options, n_quad):
    built = model(SMALL, "y ~ week", **options)
    params = values_for(built).to_numpy()

    def differences(function):
        return approx_fprime(params, lambda p: function(p, n_quad), 1e-5, centered=True)

    assert_allclose(built.score_obs(params, n_quad), differences(built.loglikeobs), atol=1e-6)
    assert_allclose(built.hessian(params, n_quad), differences(built.score), rtol=1e-6, atol=1e-5)


def test_derivatives_with_three_effects():
    built = model(SMALL, "y ~ week", re_formula="week + x")
    params = np.array([0.4, -1.0, 0.2, 1.5, 1.0, 0.2, 0.5, -0.1, 0.1, 0.3])
    slope = approx_fprime(params, lambda p: built.loglike(p, 2), 1e-5, centered=True)
    bend = approx_fprime(params, lambda p: built.score(p, 2), 1e-5, centered=True)
    assert_allclose(built.score(params, 2), slope, atol=1e-6)
    assert_allclose(built.hessian(params, 2), bend, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The slopes and thresholds are in units")
@pytest.mark.parametrize("n_quad", [1, 6])
def test_fit_is_the_maximum_of_the_models_likelihood(n_quad):
    data = growth(0).eval("far = x + 30")
    built = model(data, re_formula="I(week + 20)", scale="far")
    result = built.fit(n_quad=n_quad)
    assert_allclose(built.loglike(result.params), result.llf, rtol=1e-11)
    assert np.abs(built.score(result.params) * result.bse).max() < 1e-5
    errors = np.sqrt(np.linalg.inv(built.information(result.params)).diagonal())
    assert_allclose(errors, result.bse, rtol=1e-4)
    built.fit(n_quad=7)
    assert_allclose(result.model.loglike(result.params), result.llf, rtol=1e-11)


def test_zero_variance_is_the_plain_model_and_has_derivatives():
    built = model(SMALL, "y ~ week")
    params, step = np.array([0.4, -1.0, 0.2, 1.5, 0.0]), np.eye(5)[-1] * 1e-4
    plain = ThresholdModel.from_formula("y ~ week", SMALL)
    assert_allclose(built.loglike(params), plain.loglike(params[:-1]), rtol=1e-13)
    values = [built.loglike(params + k * step, 9) for k in range(3)]
    slope = (4 * values[1] - 3 * values[0] - values[2]) / 2e-4
    assert_allclose(built.score(params, 9)[-1], slope, rtol=1e-5)
    assert_allclose(built.hessian(params, 9)[-1, -1], np.diff(values, 2)[0] / 1e-8, rtol=2e-3)


def test_impossible_parameters():
    built = model(SMALL, "y ~ week")
    assert built.loglike([0.4, 0.2, -1.0, 1.5, 1.0]) == -np.inf
    with pytest.raises(ValueError, match="Thresholds must increase"):
        built.score([0.4, 0.2, -1.0, 1.5, 1.0])
    with pytest.raises(ValueError, match="variance is negative"):
        built.loglike([0.4, -1.0, 0.2, 1.5, -1.0])


def test_nodes_are_added_until_no_digit_changes():
    built = model(panel(1, 100, sd=4), "y ~ x1 + x2")
    result, fine = built.fit(), built.fit(n_quad=200)
    assert not result.notes
    for member in ("params", "bse", "llf"):
        assert_allclose(getattr(result, member), getattr(fine, member), atol=2e-5)
    with pytest.warns(ConvergenceWarning, match="n_quad=3 is not accurate"):
        coarse = built.fit(n_quad=3)
    assert abs(coarse.params["id Var"] - fine.params["id Var"]) > 0.1 * fine.bse["id Var"]
    assert "Raise n_quad" in " ".join(str(coarse.summary()).split())


def test_the_shortcuts_of_large_data_lose_nothing():
    built = model(panel(2, 600, sd=2.5), "y ~ x1 + x2")
    result, fine = built.fit(n_quad=8), built.fit(n_quad=16)
    assert np.abs(result.model.score(result.params)).max() < 1e-7
    errors = np.sqrt(np.linalg.inv(result.model.information(result.params)).diagonal())
    assert_allclose(result.bse, errors, rtol=2e-5)
    said = re.search(r"move by up to (\S+) .*likelihood by (\S+)\. ", result.notes[0]).groups()
    true = np.abs(result.params - fine.params).max(), abs(result.llf - fine.llf)
    assert_allclose(np.array(said, dtype=float), true, rtol=0.15)


@pytest.mark.parametrize("name", ["cauchy", "johnson"])
def test_links_that_are_not_log_concave_reach_the_maximum(name):
    link, law = LAWS[name]
    data = growth(2, subjects=40, law=law)
    result = model(data, "y ~ week", link=link).fit()

    def exact(values):
        params = pd.Series(values, result.params.index)
        ends, ones = bounds(params, data, values[0] * data["week"]), np.ones((len(data), 1))
        return brute_force(law.cdf, *ends, ones, [[values[-1]]], data["id"], points=301).sum()

    assert_allclose(exact(result.params.to_numpy()), result.llf, atol=5e-5)
    slope = approx_fprime(result.params.to_numpy(), exact, 1e-5, centered=True)
    assert np.abs(result.cov_params() @ slope).max() < 1e-4


def test_a_density_with_a_corner_says_how_accurate_it_is():
    data = growth(2, subjects=40)
    built = model(data, "y ~ week", link=links.Laplace())
    with pytest.warns(ConvergenceWarning, match="not accurate to every printed digit"):
        result = built.fit()
    ends = bounds(result.params, data, result.params["week"] * data["week"])
    ones = np.ones((len(data), 1))
    each = brute_force(stats.laplace.cdf, *ends, ones, result.cov_re, data["id"], points=4001)
    assert result.converged
    assert_allclose(result.llf, each.sum(), atol=5e-3)
    with pytest.raises(ValueError, match="has a corner"):
        built.fit(n_quad=1)


def test_very_unequal_subjects_and_many_panels():
    data = panel(4, 900, 8)
    data = data[data["time"] <= data["id"] % 8 + 1]
    data = data.assign(id=data["id"].where(data["id"] > 60, 0), y=data["y"].clip(upper=4))
    built = model(data, "y ~ x2")
    params = values_for(built)
    ends, ones = bounds(params, data, 0.05 * data["x2"]), np.ones((len(data), 1))
    each = brute_force(special.expit, *ends, ones, [[1.44]], data["id"], points=401)
    assert_allclose(np.sort(built.loglikeobs(params, n_quad=60)), np.sort(each), atol=1e-8)


def test_panels_made_afresh_give_the_same_fit(monkeypatch):
    data = panel(3, 40).sample(frac=0.8, random_state=0)
    model = MixedThresholdModel.from_formula("y ~ x1 + x2", data, groups="id")
    kept = model.fit()
    monkeypatch.setattr("ordthresh.estimators.mixed.quadrature.panels._KEPT_CELLS", 0)
    np.testing.assert_allclose(model.fit().cov_params(), kept.cov_params(), rtol=1e-10)


def test_subjects_with_parameters_of_their_own_give_the_same_fit(monkeypatch):
    data = growth(3, subjects=90).assign(
        variety=lambda d: d["id"] // 3, n=lambda d: d["id"] % 2 + 1
    )
    built = model(data, "y ~ C(variety)", re_formula="week", scale="x", freq_weights="n")
    params = values_for(built)

    def everything():
        return built.score(params, 2), built.hessian(params, 2), built.score_obs(params, 2)

    apart = everything()
    monkeypatch.setattr("ordthresh.estimators.mixed.quadrature.panels._FEW_PARAMETERS", 10**6)
    for ours, theirs in zip(apart, everything(), strict=True):
        assert_allclose(ours, theirs, atol=1e-9)
