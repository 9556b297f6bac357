"""Empty categories, separation and crossing."""

import literal
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from simulated import regression, trial
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    ModelWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

from ordthresh import ThresholdModel, links


def model_of(data, formula="y ~ variety", **options):
    return ThresholdModel.from_formula(formula, data, groups="plot", time="time", **options)


@pytest.mark.parametrize(
    "options", [{}, {"method": "gee"}, {"bias_reduction": True}, {"method": "wls"}]
)
def test_categories_that_are_empty_at_an_occasion(options):
    data = trial(1, plots=80, occasions=4, categories=4, spread=0.4)
    data.loc[data.time == 1, "y"] = 1
    data.loc[(data.time == 2) & (data.y == 2), "y"] = 3
    data.loc[(data.time == 4) & (data.y == 1), "y"] = 2
    result = model_of(data, categories=[1, 2, 3, 4, 5]).fit(**options)
    assert list(result.params.index[2:5]) == ["1/3:time[2]", "3/4:time[2]", "1/2:time[3]"]
    cuts = result.thresholds
    assert (cuts.loc[1] == np.inf).all() and (cuts["4/5"] == np.inf).all()
    assert cuts.loc[2, "1/2"] == cuts.loc[2, "2/3"] == result.params["1/3:time[2]"]
    assert cuts.loc[4, "1/2"] == -np.inf
    seen = pd.crosstab(data.time, data.y).reindex(columns=range(1, 6), fill_value=0) > 0
    predicted = result.predict(pd.DataFrame({"variety": "V02", "time": [1, 2, 3, 4]}))
    assert ((predicted.to_numpy() > 0) == seen.to_numpy()).all()
    assert_allclose(predicted.sum(axis=1), 1)
    notes = " ".join(result.notes)
    assert "category 5" in notes and "occasion 1, 2, 4" in notes and "same at occasion 1" in notes
    assert_allclose(result.params, model_of(data[data.time > 1]).fit(**options).params, atol=1e-8)


@pytest.mark.parametrize(
    "link", ["logit", "probit", "cloglog", "loglog", "cauchy", links.JohnsonSB(0, 1)]
)
@pytest.mark.parametrize(("grade", "limit"), [(1, -np.inf), (3, np.inf)])
def test_a_variety_that_never_lodges(link, grade, limit):
    data = trial(2, varieties=4)
    data.loc[data.variety == "V03", "y"] = grade
    with pytest.warns(
        PerfectSeparationWarning, match=r"so variety\[T.V03\] cannot.*bias_reduction"
    ):
        result = model_of(data, link=link).fit()
    rest, name = model_of(data[data.variety != "V03"], link=link).fit(), "variety[T.V03]"
    assert result.params[name] == limit and result.bse[name] == np.inf
    assert np.isnan(result.pvalues[name]) and np.isinf(result.conf_int().loc[name]).all()
    assert_allclose(result.params.drop(name), rest.params, atol=1e-7)
    assert_allclose(result.bse.drop(name), rest.bse, rtol=1e-6)
    assert result.llf == pytest.approx(rest.llf)
    assert (result.predict()[grade][data.variety == "V03"] == 1).all()
    assert "Separation" in str(result.summary())


@pytest.mark.parametrize("method", ["ml", "gee"])
def test_contrasts_stay_usable_when_the_reference_is_separated(method):
    data = trial(3, varieties=4)
    data.loc[data.variety == "V01", "y"] = 1
    with pytest.warns(PerfectSeparationWarning):
        result = model_of(data).fit(method=method)
    with pytest.warns(PerfectSeparationWarning):
        other = model_of(data, "y ~ C(variety, Treatment('V02'))").fit(method=method)
    assert (result.params == np.inf).all() and (result.thresholds == np.inf).all(axis=None)
    contrast = result.t_test("variety[T.V03] - variety[T.V02], variety[T.V03]")
    assert_allclose([contrast.effect[0], contrast.sd[0]], [other.params.iloc[1], other.bse.iloc[1]])
    assert contrast.effect[1] == np.inf and np.isnan(contrast.pvalue[1])
    tests = [fit.wald_test_terms().table for fit in (result, other)]
    assert_allclose(*tests, rtol=1e-6)
    assert tests[0]["df_constraint"].item() == 3 and tests[0]["pvalue"].item() < 1e-6
    with pytest.warns(ValueWarning, match="1 of 3 constraints.*diverge"):
        result.wald_test(np.eye(3, len(result.params)), use_f=False)
    assert_allclose(result.predict(), other.predict(), atol=1e-8)


def test_no_sign_is_claimed_that_the_data_do_not_give():
    data = trial(3, varieties=4).assign(
        x=lambda d: np.sin(d.index), site=lambda d: d["plot"] % 20 == 0
    )
    data.loc[data.site, "y"] = 3
    data.loc[data.variety < "V03", ["y", "site"]] = [1, False]
    with pytest.warns(PerfectSeparationWarning):
        result = model_of(data, "y ~ variety + site + x").fit()
    assert np.isnan(result.params["variety[T.V02]"])
    assert result.params["variety[T.V03]"] == result.params["site[T.True]"] == np.inf
    new = pd.DataFrame(
        {"variety": ["V01", "V01", "V04"], "site": [False, True, True], "x": 0, "time": 2}
    )
    with pytest.warns(ValueWarning, match="1 of 3 rows"):
        assert_allclose(result.predict(new)[1], [1, np.nan, 0])


def test_complete_separation_by_a_covariate():
    data = regression(4, n=60).assign(y=lambda d: pd.qcut(d.x1, 3, labels=False))
    with pytest.warns(PerfectSeparationWarning, match="x1"):
        result = ThresholdModel.from_formula("y ~ x1 + x2", data).fit()
    assert result.params["x1"] == np.inf and result.pvalues.isna().all() and result.llf == 0
    assert (result.predict(which="class").astype(int) == data.y).all()


def is_separated(x, y):
    """Whether some direction moves no bound inward and some outward, by linear programming."""
    cuts = np.eye(y.max())
    moves = [np.r_[-row, cuts[k]] for row, k in zip(x, y, strict=True) if k < y.max()]
    moves = np.array(moves + [np.r_[row, -cuts[k - 1]] for row, k in zip(x, y, strict=True) if k])
    return (
        optimize.linprog(-moves.sum(axis=0), -moves, np.zeros(len(moves)), bounds=(-1, 1)).fun
        < -1e-7
    )


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchy"])
def test_separation_is_reported_exactly_when_it_exists(link):
    verdicts = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = np.c_[rng.integers(0, 2, (14, 2)), rng.normal(size=14).round(1)]
        y = np.unique(
            np.digitize(x @ [2, -2, 2] + rng.logistic(size=14), [-1, 1]), return_inverse=True
        )[1]
        result = ThresholdModel(y, x, link=link).fit()
        verdicts.append(is_separated(x, y))
        assert np.isinf(result.bse).any() == verdicts[-1], seed
        assert result.converged, seed
    assert 10 < sum(verdicts) < 50


def test_a_scale_that_runs_to_zero_is_no_finding():
    data = regression(5, n_categories=3)
    data.loc[data.g == "c", ["y", "x1"]] = [2, 0.0]
    with pytest.warns(ModelWarning, match=r"scale:g\[T.c\]"):
        result = ThresholdModel.from_formula("y ~ x1 + g", data, scale="g").fit()
    assert not np.isfinite(result.params["scale:g[T.c]"]) and np.isnan(
        result.pvalues["scale:g[T.c]"]
    )
    assert 0 < result.bse["g[T.b]"] < 1


def test_a_scale_that_pinches_the_other_parameters_has_not_converged():
    data = regression(5, n_categories=3)
    data.loc[data.g == "c", "y"] = 2  # so its x1 effects must all fit between the thresholds
    with pytest.warns(ConvergenceWarning, match=r"scale:g\[T.c\] is running away"):
        assert not ThresholdModel.from_formula("y ~ x1 + g", data, scale="g").fit().converged


@pytest.mark.parametrize("grades", [[2], [1, 3]])
@pytest.mark.parametrize("seed", range(3))
def test_locations_that_follow_the_reference_levels_scale_are_no_finding(seed, grades):
    """Level a has no spread, or no end of it, so in its unit all else explodes or vanishes."""
    data = regression(seed, n=40, n_categories=3)
    data.loc[data.g == "a", "y"] = np.resize(grades, (data.g == "a").sum())
    data.loc[data.g == "a", "x1"] = 0.0
    with pytest.warns(ModelWarning):
        result = ThresholdModel.from_formula("y ~ x1", data, scale="g").fit()
    assert not result.converged or np.isinf(result.bse["x1"])


def test_a_model_that_is_not_identified_says_so():
    data = regression(6, n_categories=2)
    with pytest.warns(ValueWarning, match=r"do not identify.*scale:g"):
        result = ThresholdModel.from_formula("y ~ g", data, scale="g").fit()
    assert np.isinf(result.bse.filter(like="g[")).all()
    assert result.llf == pytest.approx(ThresholdModel.from_formula("y ~ g", data).fit().llf)


def test_nominal_effect_with_an_empty_end_category():
    data = regression(7)
    data.loc[(data.g == "b") & (data.y == 4), "y"] = 3
    with pytest.warns(PerfectSeparationWarning, match=r"so 3/4:g\[T.b\] cannot"):
        result = ThresholdModel.from_formula("y ~ 1", data, nominal="g").fit()
    shares = pd.crosstab(data.g, data.y, normalize="index")
    assert_allclose(result.predict(pd.DataFrame({"g": shares.index})), shares, atol=1e-9)


def test_nominal_effect_with_an_empty_middle_category():
    data = regression(7)
    data.loc[(data.g == "b") & (data.y == 2), "y"] = 3
    model = ThresholdModel.from_formula("y ~ 1", data, nominal="g")
    with pytest.warns(ValueWarning, match="cross.*held at zero"):
        result = model.fit()
    shares = pd.crosstab(data.g, data.y, normalize="index")
    assert_allclose(result.predict(pd.DataFrame({"g": shares.index})), shares, atol=1e-7)
    assert result.converged and np.isfinite(result.bse).all()


def test_crossing_is_reported_in_the_fit_and_in_predictions():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 300)
    latent = rng.logistic(size=300)
    data = pd.DataFrame(
        {
            "x": x,
            "y": (latent > -0.5 + x / 2) * 1 + (latent > np.maximum(0.5 - x / 2, -0.5 + x / 2)),
        }
    )
    with pytest.warns(ValueWarning, match="cross in .* rows.*category 1"):
        result = ThresholdModel.from_formula("y ~ 1", data, nominal="x").fit()
    with pytest.warns(ValueWarning, match="cross in 1 of 2 rows"):
        predicted = result.predict(pd.DataFrame({"x": [-1, 3]}))
    assert (predicted >= 0).all(axis=None)
    assert_allclose(predicted.sum(axis=1), 1)
    model = ThresholdModel.from_formula("y ~ 1", data, nominal="x", groups=data.index // 3)
    with pytest.raises(ValueError, match="cross"):
        model.fit(method="gee")


@pytest.mark.parametrize("n_categories", [4, 5, 6])
@pytest.mark.parametrize("structure", ["equidistant", "symmetric"])
def test_structured_thresholds_maximise_under_their_constraint(structure, n_categories):
    data = regression(8, n_categories=n_categories)
    flexible = ThresholdModel.from_formula("y ~ x1", data)
    result = ThresholdModel.from_formula("y ~ x1", data, thresholds=structure).fit()
    steps = np.arange(n_categories - 1) - (n_categories - 2) / 2
    sizes = np.unique(np.abs(steps[steps != 0]))
    basis = [steps] if structure == "equidistant" else [steps * (np.abs(steps) == s) for s in sizes]

    def expanded(free):
        return np.r_[free[0], free[1] + free[2:] @ basis]

    best = literal.maximum(
        lambda free: max(flexible.loglike(expanded(free)), -1e5), np.r_[0.5, 0, np.ones(len(basis))]
    )
    assert_allclose(
        np.r_[result.params["x1"], result.thresholds.iloc[0]], expanded(best), atol=1e-5
    )
    assert len(result.params) == len(best)
