import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from inference_data import (
    BY_PLOT,
    field,
    fit,
    fit_despite_warnings,
    never_lodging,
    numerical_errors,
    survey,
    weighted_and_repeated,
)
from numpy.testing import assert_allclose

from ordthresh import ThresholdModel
from ordthresh.inference.means import marginal_effects


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("dummy", [False, True])
def test_two_categories_give_the_margins_of_statsmodels_probit(at, dummy):
    data = survey().assign(y=lambda d: (d["y"] > 2).astype(int))
    other = sm.Probit.from_formula("y ~ x1 + x2 + flag", data).fit(disp=False)
    expected = other.get_margeff(at=at, dummy=dummy)
    model = ThresholdModel(data["y"], data[["x1", "x2", "flag"]], link="probit")
    found = model.fit().get_margeff(at=at, dummy=dummy)
    assert_allclose(found.margeff[1], expected.margeff, rtol=1e-7)
    assert_allclose(found.margeff_se[1], expected.margeff_se, rtol=1e-6)


@pytest.mark.parametrize("which", ["prob", "cumprob", "mean"])
def test_the_variable_moves_in_every_term_that_has_it(which):
    data = survey(200).assign(dose=lambda d: np.exp(d["x2"]))
    formula = "y ~ C(g, Treatment('b')) * x1 + I(x1**2) + np.log(dose)"
    result = fit(formula, data, nominal="h", scale="x1")

    def effects(params):
        def mean(**changed):
            return np.mean(
                np.asarray(result.model.predict(params, data.assign(**changed), which)), 0
            )

        def slope(name, step):
            up, down = (
                np.asarray(
                    result.model.predict(params, data.assign(**{name: data[name] + s}), which)
                )
                for s in (step, -step)
            )
            return np.mean((up - down).T / (2 * np.asarray(step)), axis=-1)

        base = mean(g="b")
        changes = [mean(g="a") - base, mean(g="c") - base]
        changes += [slope("x1", 1e-4), slope("dose", 1e-4 * data["dose"])]
        return np.array([*changes, mean(h="q") - mean(h="p")])

    found = result.get_margeff(which=which)
    assert list(found.margeff.index) == ["g: a - b", "g: c - b", "x1", "dose", "h: q - p"]
    assert_allclose(found.margeff, effects(result.params), atol=1e-7)
    assert_allclose(np.ravel(found.margeff_se), numerical_errors(result, effects), rtol=1e-5)


def test_a_spline_has_the_effect_of_the_polynomial_that_it_equals():
    spline = fit("y ~ bs(x1, df=3)", survey()).get_margeff().summary_frame()
    cubic = fit("y ~ x1 + I(x1**2) + I(x1**3)", survey()).get_margeff().summary_frame()
    assert_allclose(spline, cubic, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e9, 0), (1.0, 1e12)])
def test_units_and_origin_only_rescale(unit, origin):
    data = survey().assign(x1=lambda d: (d["x1"] * 64).round() / 64)
    plain = fit("y ~ x1 + g", data).get_margeff()
    moved = fit("y ~ x1 + g", data.assign(x1=data["x1"] * unit + origin)).get_margeff()
    assert_allclose(moved.margeff.loc["x1"] * unit, plain.margeff.loc["x1"], rtol=1e-5)
    assert_allclose(moved.margeff_se.loc["x1"] * unit, plain.margeff_se.loc["x1"], rtol=1e-5)


def test_occasions_in_the_formula_move_their_thresholds_too():
    data = field()
    result = fit("y ~ variety * C(time)", data, {"method": "gee"}, **BY_PLOT)
    expected = (result.predict(data.assign(time=3)) - result.predict(data.assign(time=1))).mean()
    assert_allclose(result.get_margeff().margeff.loc["time: 3 - 1"], expected)


def test_weights_and_given_rows():
    weighted, repeated = weighted_and_repeated()
    assert_allclose(weighted.get_margeff().summary_frame(), repeated.get_margeff().summary_frame())
    data, result = survey(), fit("y ~ x1 + g", survey())
    expected = result.get_margeff().summary_frame()
    result.remove_data()
    assert_allclose(result.get_margeff(at=data).summary_frame(), expected)
    with pytest.raises(ValueError, match="needs the fitted rows"):
        result.get_margeff()


@pytest.mark.parametrize(
    ("formula", "note"),
    [
        ("y ~ I(z > 1)", "no derivative"),
        ("y ~ np.floor(z / 2)", "no derivative"),
        ("y ~ np.sqrt(z)", "no derivative"),
        ("y ~ z + twice", "not estimable"),
    ],
)
def test_an_effect_that_does_not_exist_is_marked(formula, note):
    data = survey().assign(z=lambda d: (d["x1"].abs() * 2).round(), twice=lambda d: 2 * d["z"])
    table = fit_despite_warnings(formula, data).get_margeff().summary_frame()
    assert set(table["note"]) == {note} and table["estimate"].isna().all()


def test_a_separated_level_has_no_error():
    table = fit_despite_warnings("y ~ variety", never_lodging(), **BY_PLOT).get_margeff(
        which="mean"
    )
    assert list(table.summary_frame()["note"]) == ["separation", "", "", ""]
    assert "separation" in str(table.summary())


def test_a_slope_that_diverges_has_no_derivative_to_report():
    data = survey(100).assign(z=lambda d: np.where(d.index < 20, 0, (d["flag"] - 0.5) * d["y"]))
    table = fit_despite_warnings("flag ~ z", data).get_margeff().summary_frame()
    assert set(table["note"]) == {"separation"} and table["estimate"].isna().all()


def test_bad_requests_are_named():
    for options, message in (({"at": "median"}, "'overall'"), ({"method": "eyex"}, "'dydx'")):
        with pytest.raises(ValueError, match=message):
            fit("y ~ x1", survey()).get_margeff(**options)
    with pytest.raises(ValueError, match="no covariates"):
        fit("y ~ 1", survey()).get_margeff()


def many_levels(n=1400):
    """70 levels, of which two are separated, and one lacks h = 'q'."""
    rng = np.random.default_rng(0)
    level, x = np.arange(n) % 70, rng.normal(size=n)
    y = np.searchsorted([-1, 1], x + 0.4 * rng.normal(size=70)[level] + rng.logistic(size=n))
    h = np.where((np.arange(n) // 70 % 2 == 1) & (level != 3), "q", "p")
    y = np.select([level == 5, level == 9], [0, 2], y)
    return pd.DataFrame({"g": [f"L{i:02d}" for i in level], "h": h, "x": x, "y": y})


@pytest.mark.parametrize(
    ("formula", "levels", "options"),
    [
        ("y ~ g + x", range(70), {}),
        ("y ~ C(g, Treatment('L07')) + x", range(5, 70), {"link": "probit", "scale": "h"}),
        ("y ~ C(g, Sum) + x + h", range(10, 20), {"link": "cloglog"}),
        ("y ~ g * x", range(10, 20), {"nominal": "h"}),
        ("y ~ g * h + x", range(12), {}),
    ],
)
def test_many_levels_give_what_encoding_each_gives(formula, levels, options, monkeypatch):
    data = many_levels()
    result = fit_despite_warnings(formula, data[(data.index % 70).isin(levels)], **options)
    monkeypatch.setattr(marginal_effects, "_FIRST_NODES", 12)
    found = result.get_margeff().summary_frame()
    monkeypatch.setattr(marginal_effects, "_MANY_LEVELS", 1000)
    pd.testing.assert_frame_equal(found, result.get_margeff().summary_frame(), rtol=1e-6, atol=1e-9)
