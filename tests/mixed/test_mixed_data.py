"""What must not change a fit, data on the boundary, and what is refused."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mixed_data import growth, model
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

from ordthresh import MixedThresholdModel, ThresholdModel, links

DATA = growth(0, subjects=50)
SLOPE = model(DATA, re_formula="week").fit(n_quad=5)


def assert_same(one, other, members=("params", "bse", "llf", "nobs")):
    for member in members:
        assert_allclose(getattr(one, member), getattr(other, member), rtol=1e-7, atol=1e-8)


def test_weights_equal_repetition():
    data = DATA.assign(n=DATA["id"] % 4)
    copies = [data[data["n"] > k].assign(id=lambda d, k=k: d["id"] + 100 * k) for k in range(3)]
    weighted = model(data, re_formula="week", freq_weights="n").fit(n_quad=5)
    repeated = model(pd.concat(copies), re_formula="week").fit(n_quad=5)
    assert_same(weighted, repeated, ("params", "bse", "llf", "nobs", "bic"))
    assert_allclose(weighted.random_effects[3], repeated.random_effects[203], atol=1e-8)
    assert_allclose(weighted.variance_components(), repeated.variance_components(), atol=1e-6)


@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (-1e12, 0), (1, 2020), (2, 1e12)])
def test_units_and_origin_of_a_random_slope(unit, origin):
    data = DATA.assign(week=DATA["week"] * unit + origin, x=DATA["x"] * 1e9)
    result = model(data, re_formula="week").fit(n_quad=5)
    assert_allclose(result.llf, SLOPE.llf, rtol=1e-11)
    names, factors = ["arm[T.b]", "week", "x", "week Var"], np.array([1, unit, 1e9, unit**2])
    assert_allclose(result.params[names] * factors, SLOPE.params[names], rtol=1e-7)
    assert_allclose(result.bse[names] * abs(factors), SLOPE.bse[names], rtol=1e-7)
    change = np.array([[1, -origin / unit], [0, 1 / unit]])
    assert_allclose(result.cov_re, change @ SLOPE.cov_re.to_numpy() @ change.T, rtol=1e-7)
    for effects in ("marginal", "subject"):
        ours = result.get_prediction(data[:12], effects=effects).summary_frame()
        assert_allclose(
            ours, SLOPE.get_prediction(DATA[:12], effects=effects).summary_frame(), 1e-6
        )
    assert_allclose(result.test_variance("week").pvalue, SLOPE.test_variance("week").pvalue, 1e-6)


def test_origin_of_a_scale_covariate():
    near = model(DATA.assign(s=DATA["x"]), scale="s").fit()
    with pytest.warns(ValueWarning, match="Centre it"):
        far = model(DATA.assign(s=DATA["x"] + 40), scale="s").fit()
    factor = np.exp(40 * near.params["scale:s"])
    assert_allclose(far.llf, near.llf, atol=1e-6)
    assert_allclose(far.cov_re, near.cov_re * factor**2, rtol=1e-5)
    assert_allclose(far.random_effects[7], near.random_effects[7] * factor, rtol=1e-5)


def test_order_of_rows_labels_and_direction():
    data = DATA.sample(frac=1, random_state=0).assign(id=lambda d: "s" + d["id"].astype(str))
    untouched = data.copy()
    result = model(data, re_formula="week").fit(n_quad=5)
    assert_same(result, SLOPE)
    assert_allclose(result.random_effects["s17"], SLOPE.random_effects[17], atol=1e-8)
    assert_allclose(
        result.predict(effects="subject").sort_index(), SLOPE.predict(effects="subject")
    )
    pd.testing.assert_frame_equal(data, untouched)
    flipped = model(DATA, re_formula="week", categories=[4, 3, 2, 1]).fit(n_quad=5)
    assert_allclose(flipped.params.iloc[:3], -SLOPE.params.iloc[:3], atol=1e-8)
    assert_allclose(flipped.cov_re, SLOPE.cov_re, atol=1e-8)


def test_arrays_equal_the_formula():
    x = np.column_stack([DATA["arm"] == "b", DATA["week"], DATA["x"]])
    z, y, groups = np.column_stack([np.ones(len(x)), x[:, 1]]), DATA["y"].values, DATA["id"].values
    result = MixedThresholdModel(y, x, groups, z).fit(n_quad=5)
    assert isinstance(result.params, np.ndarray) and isinstance(result.cov_re, np.ndarray)
    assert_same(result, SLOPE)
    for effects in ("marginal", "subject"):
        found = result.get_prediction(x[:9], effects=effects, exog_re=z[:9], groups=groups[:9])
        assert_allclose(found.se, SLOPE.get_prediction(DATA[:9], effects=effects).se, atol=1e-8)
    assert len(result.simulate(x[:9], exog_re=z[:9], groups=groups[:9], rng=0)) == 9
    with pytest.raises(ValueError, match="exog_re="):
        result.predict(x[:9])
    assert MixedThresholdModel(y, x, groups).exog_names[-1] == "Group Var"


def test_start_callback_and_maxiter():
    built, seen = model(DATA, re_formula="week"), []
    start = SLOPE.params.copy()
    start.iloc[-3:] = 0.0
    assert_same(built.fit(start, "bfgs", n_quad=5, callback=seen.append), SLOPE)
    assert_allclose(seen[-1], SLOPE.params, atol=1e-6)
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        stopped = built.fit(maxiter=1)
    assert not stopped.converged and "NO" in str(stopped.summary())
    with pytest.raises(ValueError, match="not converged"):
        stopped.test_variance()


def test_thresholds_by_occasion_with_an_empty_category():
    by_time = model(DATA, "y ~ arm", time="week").fit()
    assert_allclose(by_time.llf, model(DATA, "y ~ arm", nominal="C(week)").fit().llf, atol=1e-6)
    data = DATA.assign(y=DATA["y"].mask((DATA["week"] == -1) & (DATA["y"] == 4), 3))
    result = model(data, "y ~ arm", time="week").fit()
    assert result.converged and result.thresholds.iloc[0, -1] == np.inf
    assert (result.predict()[data["week"] == -1][4] == 0).all()


def test_zero_variance_is_a_clean_result():
    data = panel(3, 50, sd=0)
    result = model(data, "y ~ x1 + x2").fit()
    plain = ThresholdModel.from_formula("y ~ x1 + x2", data).fit()
    assert result.converged and result.cov_re.iloc[0, 0] == 0 and result.icc == 0
    assert_allclose(result.fe_params, plain.params, atol=1e-9)
    assert_allclose(result.bse_fe, plain.bse, atol=1e-9)
    assert_allclose(result.cov_params().iloc[:-1, :-1], plain.cov_params(), atol=1e-9)
    assert_allclose(result.predict(), plain.predict(), atol=1e-9)
    assert result.test_variance().pvalue == 1 and result.random_effects[0].iloc[0] == 0
    assert np.isnan(result.bse["id Var"]) and "estimated at zero" in " ".join(result.notes)
    assert result.model.score(result.params)[-1] < 0
    lower, upper = result.conf_int().loc["id Var"]
    assert lower == 0 < upper < 1


def test_a_correlation_of_one_is_reported():
    result = model(panel(0, 120), "y ~ x1 + x2", re_formula="x2").fit(n_quad=5)
    assert result.converged and "rank 1" in result.notes[-1]
    table = result.variance_components()
    assert abs(table.loc["id x x2 Corr", "estimate"]) == 1
    assert table.loc["x2 SD", "ci_lower"] == 0 < table.loc["x2 SD", "ci_upper"] < 1
    # At a maximum over the semidefinite matrices, no variance can be added with a gain.
    slope = result.model.score(result.params)[-3:]
    assert np.linalg.eigvalsh([[slope[0], slope[1] / 2], [slope[1] / 2, slope[2]]]).max() < 1e-4


def test_separation_leaves_the_fit_of_the_rest():
    data = DATA.assign(
        arm=DATA["arm"].mask(DATA["id"] < 4, "c"), y=DATA["y"].mask(DATA["id"] < 4, 4)
    )
    with pytest.warns(PerfectSeparationWarning, match=r"arm\[T.c\] cannot be estimated"):
        result = model(data).fit()
    rest = model(data[data["id"] >= 4]).fit()
    assert result.params["arm[T.c]"] == result.bse["arm[T.c]"] == np.inf
    assert_allclose(result.params.drop("arm[T.c]"), rest.params, atol=1e-5)
    assert_allclose(result.bse.drop("arm[T.c]"), rest.bse, atol=1e-5)
    assert_allclose(result.predict(data[:1]), [[0, 0, 0, 1]])
    limits = result.conf_int(cols=["arm[T.c]", "id Var"], method="profile").to_numpy()
    assert 0 < limits[0, 0] < limits[0, 1] == np.inf
    assert_allclose(limits[1:], rest.conf_int(cols="id Var", method="profile"), atol=1e-3)
    assert "bias_reduction" not in str(result.summary())


@pytest.mark.parametrize("n_quad", [None, 1, 10])
def test_subjects_that_never_change_have_no_finite_variance(n_quad):
    data = DATA.assign(y=DATA.groupby("id")["y"].transform("first"))
    with pytest.warns(PerfectSeparationWarning, match="grow without end"):
        assert not model(data, "y ~ arm").fit(n_quad=n_quad).converged


def test_a_scale_that_runs_away_is_reported():
    few = DATA["id"] < 4
    data = DATA.assign(g=few, y=DATA["y"].mask(few, 1 + 3 * (DATA.index.to_series() % 2)))
    with pytest.warns(PerfectSeparationWarning, match="no finite maximum in scale"):
        assert model(data, scale="g").fit().bse["scale:g[T.True]"] == np.inf


def test_nominal_effects_do_not_cross():
    data = DATA.assign(y=DATA["y"].mask((DATA["arm"] == "a") & (DATA["y"] == 3), 2))
    with pytest.warns(ValueWarning, match="held at zero"):
        result = model(data, "y ~ week", nominal="arm").fit()
    assert result.converged and result.predict(data[:1])[3].item() < 1e-6
    assert_allclose(result.model.loglike(result.params), result.llf, atol=1e-8)


def test_few_subjects_warn():
    with pytest.warns(ValueWarning, match="too few subjects"):
        model(panel(0, 3, 40), "y ~ x2").fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": None}, "needs groups="),
        ({"groups": np.arange(len(DATA))}, "has two ratings"),
        ({"groups": np.zeros(len(DATA))}, "one subject only"),
        ({"groups": ["id", "arm"]}, "takes one column"),
        ({"re_formula": "1 + week | id"}, "has a bar"),
        ({"re_formula": "0"}, "no terms"),
        ({"re_formula": "arm"}, "varies within subjects"),
        ({"re_formula": "C(week)"}, "more ratings than random effects"),
        ({"re_formula": "week + I(2 * week + 1)"}, "follows from the others"),
        ({"re_formula": "C(id)"}, "Too many random effects"),
        ({"re_formula": "wek"}, "Did you mean 'week'"),
        ({"re_fromula": "week"}, "Did you mean 're_formula'"),
        ({"vc_formula": {"a": "0 + arm"}}, "does not take vc_formula"),
        ({"populations": "arm"}, "does not take populations"),
        ({"link": links.GenLogistic()}, "shape b"),
        ({"link": links.JohnsonSB(0, 1)}, "support is bounded"),
        ({"link": stats.expon}, "support is bounded"),
        ({"freq_weights": np.arange(len(DATA)) + 1}, "varies within subject"),
    ],
)
def test_models_that_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        model(DATA, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"n_quad": bad}, "whole number") for bad in (0, -3, 2.5, "10", True)),
        ({"n_quad": 10**9}, "limit is 200"),
        ({"n_quad": 100}, "Use n_quad=34 or fewer"),
        ({"nquad": 5}, "Did you mean 'n_quad'"),
        ({"method": "gee"}, "method='gee' does not apply"),
        ({"cov_type": "CR3"}, "cov_type='CR3' does not apply"),
        ({"bias_reduction": True}, "does not take bias_reduction"),
        ({"reml": True}, "does not take reml"),
    ],
)
def test_fits_that_are_refused_allocate_nothing(options, message):
    built = model(DATA, re_formula="week + x")
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        built.fit(**options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200_000


def test_a_long_record_limits_the_nodes():
    with pytest.raises(ValueError, match="rated 300 times"):
        model(panel(0, 5, 300), "y ~ x2", re_formula="x2").fit(n_quad=200)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 10_000),
    st.integers(2, 12),
    st.integers(2, 4),
    st.sampled_from([0.0, 1.0, 5.0]),
    st.sampled_from(["logit", "probit", "cloglog"]),
    st.sampled_from([{}, {"time": "time"}, {"scale": "x2"}, {"re_formula": "x2"}]),
)
def test_any_small_data_give_a_fit_or_our_error(seed, subjects, categories, sd, link, options):
    data = panel(seed, subjects, 3, categories, sd)
    with warnings.catch_warnings():
        for ours in (ConvergenceWarning, PerfectSeparationWarning, ValueWarning):
            warnings.simplefilter("ignore", ours)
        try:
            built = model(data, "y ~ x2", link=link, **options)
        except ValueError as error:
            assert type(error) is ValueError
            return
        result = built.fit(n_quad=5, maxiter=40)
        for effects in ("marginal", "zero", "subject"):
            probabilities = result.predict(effects=effects).to_numpy()
            assert probabilities.min() >= 0
            assert_allclose(probabilities.sum(axis=1), 1)
        assert result.notes or (result.converged and np.isfinite(result.bse).all())


def test_a_boundary_fit_on_a_coarse_grid_has_converged():
    """Six effects leave room for two nodes each, and one direction has almost no variance."""
    rng = np.random.default_rng(3)
    subject, level = np.repeat(np.arange(40), 24), np.tile(np.arange(6), 160)
    effects = rng.normal(size=40)[subject] + 0.3 * rng.normal(size=(40, 6))[subject, level]
    y = np.searchsorted([-1.5, 0, 1.5], effects + 0.2 * level + rng.logistic(size=960))
    data = pd.DataFrame({"id": subject, "c": np.array(list("abcdef"))[level], "y": y})
    result = model(data, "y ~ c", re_formula="0 + c").fit()
    notes = " ".join(result.notes)
    assert result.converged and np.isfinite(result.bse).all()
    assert "on the boundary, with rank 5" in notes and "infinity" not in notes
