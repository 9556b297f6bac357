import itertools
import runpy
import sys
from pathlib import Path

import numpy as np
import outside_data
import pandas as pd
import pytest
import simulated
from inference_data import (
    BY_PLOT,
    field,
    fit,
    fit_despite_warnings,
    never_lodging,
    numerical_errors,
    peas,
    peers,
    survey,
    weighted_and_repeated,
)
from numpy.testing import assert_allclose
from scipy import stats

from ordthresh import ThresholdModel

ADDITIVE = "y ~ g + h + x1 + flag"
CROSSED = "y ~ g * h + g:x1 + x1"
CASES = {
    "additive": lambda: fit(ADDITIVE, survey()).marginal_means("g"),
    "crossed_by": lambda: fit(CROSSED, survey(), link="probit").marginal_means("g", by="h"),
    "nominal": lambda: fit("y ~ g + x1", survey(), nominal="h").marginal_means("g"),
    "spaced": lambda: fit(
        "y ~ g + x1", survey(), thresholds="equidistant", link="cloglog"
    ).marginal_means("g"),
    "crossed_at": lambda: fit(CROSSED, survey(), link="probit").marginal_means(
        "h:g", at={"x1": 1.5}
    ),
    "by_time": lambda: fit("y ~ variety", field(), time="time").marginal_means("variety"),
    "mean_by_time": lambda: fit("y ~ variety", field(), time="time").marginal_means(
        "variety", "time", which="mean"
    ),
    "mean_score": lambda: fit(ADDITIVE, survey()).marginal_means("g", which="mean"),
    "scaled_mean": lambda: fit("y ~ g + x1", survey(), scale="h").marginal_means("g", which="mean"),
    "prob": lambda: fit(ADDITIVE, survey()).marginal_means("g", which="prob"),
    "cumprob": lambda: fit("y ~ variety", field(), time="time").marginal_means(
        "variety", which="cumprob"
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_means_and_adjusted_tests_equal_emmeans(case):
    means, expected = CASES[case](), peers()["means"][case]
    table = means.summary_frame()
    control = (
        table.index[0] if case == "crossed_at" else "V01" if "variety" in table.index.names else "a"
    )
    if "category" in table.index.names:
        table = table.sort_index(level="category", sort_remaining=True)
    on_latent_scale = case in list(CASES)[:6]
    for column in ["estimate", "se"] + ["ci_lower", "ci_upper"] * on_latent_scale:
        assert_allclose(table[column], expected["means"][column], atol=1e-7)
    for adjust in ("tukey", "holm", "none"):
        found = means.pairwise(adjust)
        for column, values in expected[adjust].items():
            assert_allclose(found[column], values, atol=1e-6 if column == "pvalue" else 1e-5)
    # R integrates these by Monte Carlo, with an absolute error of up to 0.001.
    assert_allclose(means.versus(control)["pvalue"], expected["dunnett"]["pvalue"], atol=1.5e-3)
    assert_allclose(means.versus(control)["estimate"], expected["dunnett"]["estimate"], atol=1e-7)


@pytest.mark.parametrize("method", ["sls", "wls0", "wls", "ml", "gee"])
def test_differences_are_the_fits_own_tests(method):
    result = peas(method)
    found = result.marginal_means("variety").versus("KOS", adjust="none")
    assert list(found.index) == ["POMORSKA - KOS", "PRH1599 - KOS"]
    assert_allclose(found["se"], result.bse.iloc[:2])
    assert_allclose(found["pvalue"], result.pvalues.iloc[:2])
    assert_allclose(found[["ci_lower", "ci_upper"]], result.conf_int().iloc[:2])


def test_letters_set_pomorska_apart():
    letters = peas("wls").marginal_means("variety").letters()["letters"]
    assert letters.to_dict() == {"POMORSKA": "a", "KOS": "b", "PRH1599": "b"}


def test_the_pea_example_ends_in_those_letters_without_matplotlib(monkeypatch, capsys):
    for name in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, name, None)
    runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples" / "pea_lodging.py"))
    last = [line.split() for line in capsys.readouterr().out.splitlines()[-3:]]
    assert {row[0]: row[-1] for row in last} == {"POMORSKA": "a", "KOS": "b", "PRH1599": "b"}


def test_tukey_uses_the_degrees_of_freedom_of_the_sandwich():
    found = peas().marginal_means("variety").pairwise(alpha=0.1)
    law = stats.studentized_range(3, 57)
    assert_allclose(found["pvalue"], law.sf(np.sqrt(2) * found["t"].abs()), rtol=1e-6)
    critical = (found["ci_upper"] - found["estimate"]) / found["se"]
    assert_allclose(law.sf(np.sqrt(2) * critical.iloc[0]), 0.1, rtol=1e-6)


@pytest.mark.parametrize("which", ["prob", "cumprob", "mean"])
def test_means_are_averaged_predictions_with_numerical_errors(which):
    data = field().assign(x=lambda d: np.cos(d["plot"]), off=lambda d: 0.1 * (d["plot"] % 2 == 0))
    options = {"nominal": "x", "scale": "x", "offset": "off", **BY_PLOT}
    result = fit("y ~ variety * C(time)", data, **options)
    grid = pd.DataFrame(
        itertools.product(sorted(set(data["variety"])), [1, 2, 3]), columns=["variety", "time"]
    ).assign(x=data["x"].mean(), off=data["off"].mean())

    def averaged(params):
        return np.asarray(result.model.predict(params, grid, which)).reshape(5, 3, -1).mean(axis=1)

    table = result.marginal_means("variety", which=which).summary_frame()
    assert_allclose(table["estimate"], averaged(result.params).ravel())
    assert_allclose(table["se"], numerical_errors(result, averaged), rtol=1e-6)
    assert (table["ci_lower"] < table["estimate"]).all() and (table["ci_lower"] > 0).all()
    assert "nominal or scale" in str(result.marginal_means("x", at={"x": [0, 1]}))
    assert "by='time'" in str(result.marginal_means("variety"))


def test_coding_and_origin_change_nothing():
    data = survey()
    plain = fit("y ~ g * h + x1", data).marginal_means("g", "h")
    other = fit("y ~ C(g, Sum) * C(h, Helmert) + x1", data.assign(x1=data["x1"] * 1e3 + 1e9))
    for term in ("g", "C(g, Sum)", ["g"]):
        assert_allclose(other.marginal_means(term, "h").pairwise(), plain.pairwise(), atol=1e-6)


def test_arrays_give_what_a_formula_gives():
    data = survey()
    arrays = ThresholdModel(data["y"].to_numpy(), data[["x1", "flag"]].to_numpy()).fit()
    expected = fit("y ~ x1 + flag", data).marginal_means("flag", which="prob").summary_frame()
    assert_allclose(arrays.marginal_means("x2", which="prob").summary_frame(), expected)


def test_weights_equal_repeated_rows():
    weighted, repeated = (r.marginal_means("variety", "time") for r in weighted_and_repeated())
    assert_allclose(weighted.pairwise(), repeated.pairwise(), atol=1e-7)
    data = survey(120).assign(w=lambda d: 1 + 3 * (d["x1"] > 0))
    fits = (
        fit("y ~ g + x1", data, freq_weights="w"),
        fit("y ~ g + x1", data.loc[data.index.repeat(data["w"])]),
    )
    assert_allclose(*(result.marginal_means("g").summary_frame() for result in fits), atol=1e-8)


@pytest.mark.parametrize("which", ["latent", "mean"])
def test_an_empty_cell_is_marked_and_spoils_nothing_else(which):
    data = survey().query("not (g == 'b' and h == 'q')")
    result = fit_despite_warnings("y ~ g * h", data)
    means = result.marginal_means("g", which=which)
    assert list(means.summary_frame()["note"]) == ["", "not estimable", ""]
    assert list(means.summary_frame()["estimate"].isna()) == [False, True, False]
    assert list(means.pairwise()["pvalue"].isna()) == [True, False, True]
    assert means.letters().loc["b", "letters"] == ""
    without = fit("y ~ g * h", data.query("g != 'b'")).marginal_means("g", which=which).pairwise()
    assert abs(means.pairwise().loc["a - c", "estimate"] - without["estimate"].iloc[0]) < 0.05
    by_cell = result.marginal_means("g", "h", which=which).summary_frame()
    assert list(by_cell.index[by_cell["se"].isna()]) == [("q", "b")]


def test_differences_can_be_estimable_where_means_are_not():
    data = survey().query("not (g == 'b' and flag == 1)")
    result = fit_despite_warnings("y ~ h + g * flag", data)
    means = result.marginal_means("h")
    assert means.summary_frame()["estimate"].isna().all()
    assert_allclose(means.pairwise()["estimate"], -result.params["h[T.q]"])


@pytest.mark.parametrize("level", ["V01", "V02"])
def test_a_separated_variety_is_tested_and_the_others_keep_their_numbers(level):
    data = never_lodging(level)
    result = fit_despite_warnings("y ~ variety", data, time="time")
    rest = fit("y ~ variety", data[data["variety"] != level], time="time")
    for which, limit in (("latent", -np.inf), ("mean", 1.0)):
        means = result.marginal_means("variety", which=which)
        row = means.summary_frame().loc[level]
        assert (row["estimate"], row["se"], row["note"]) == (limit, np.inf, "separation")
        pairs, expected = means.pairwise("none"), rest.marginal_means("variety", which=which)
        involved = pairs.index.str.contains(level)
        assert (pairs.loc[involved, "pvalue"] < 1e-5).all()
        assert_allclose(pairs[~involved].drop(columns="note"), expected.pairwise("none"), atol=1e-6)
        table = means.versus(level)
        assert (table["ci_lower"] > 0).all() and np.isfinite(table["ci_lower"]).all()
        letters = means.letters()["letters"]
        assert letters.index[0] == level and list(letters).count("a") == 1


@pytest.mark.parametrize("level", ["V01", "V04"])
@pytest.mark.parametrize("categories", [3, 5])
def test_a_threshold_that_diverges_is_left_out_of_the_zero(level, categories):
    """Only one variety reaches the top category, and it is always there."""
    data = simulated.trial(seed=5, varieties=4, plots=16, occasions=2, categories=categories - 1)
    rest = fit("y ~ variety", data[data["variety"] != level], time="time")
    expected = rest.marginal_means("variety").summary_frame()
    data["y"] = data["y"].mask(data["variety"] == level, categories)
    result = fit_despite_warnings("y ~ variety", data, time="time")
    result.remove_data()
    table = result.marginal_means("variety").summary_frame()
    assert table.loc[level, "estimate"] == np.inf
    assert_allclose(table.drop(index=level, columns="note"), expected, atol=1e-6)


def test_a_nominal_effect_that_diverges_is_left_out_of_the_zero():
    data = survey().assign(y=lambda d: d["y"].mask(d["h"] == "q", d["y"].clip(upper=3)))
    means = fit_despite_warnings("y ~ g", data, nominal="h").marginal_means("g")
    assert np.isfinite(means.summary_frame()["se"]).all()
    assert "zero is the average of 1/2, 2/3." in str(means)


def test_potato_blight_of_2003_has_finite_means_though_one_slope_diverges():
    data = outside_data.read("potato_blight.csv").query("year == 2003")
    result = fit_despite_warnings("y ~ gen + C(rep)", data, groups="plot", time="date")
    estimates = result.marginal_means("gen").summary_frame()["estimate"]
    assert result.params["gen[T.1229.9]"] == np.inf and estimates.idxmax() == "1229.9"
    assert np.isfinite(estimates).sum() == 90


def test_two_separated_varieties_have_no_known_order():
    data = never_lodging("V02")
    data.loc[data["variety"] == "V03", "y"] = 1
    pairs = (
        fit_despite_warnings("y ~ variety", data, time="time").marginal_means("variety").pairwise()
    )
    assert np.isnan(pairs.loc["V02 - V03", "estimate"])
    assert pairs.loc["V01 - V02", "estimate"] == np.inf


def test_empty_categories():
    data = field()
    data["y"] = np.where(data["time"] == 1, np.minimum(data["y"], 2), data["y"])
    result = fit("y ~ variety", data, {"cov_type": "CR3"}, **BY_PLOT)
    by_time = result.marginal_means("time").summary_frame()["estimate"]
    assert_allclose(by_time, result.params.iloc[:4].sum() / 5 - result.thresholds["1/2"])
    shares = result.marginal_means("variety", "time", which="prob")
    assert list(shares.summary_frame().loc[(1, "V01", 4)]) == [0, 0, 0, 0, "fixed"]
    assert set(shares.letters().loc[(1, 4), "letters"]) == {"a"}
    data["y"] = np.where(data["time"] == 3, np.maximum(data["y"], 3), data["y"])
    by_default = fit("y ~ variety", data, **BY_PLOT).marginal_means("time")
    assert list(by_default.letters()["letters"].items()) == [(1, "a"), (2, "b"), (3, "c")]
    result = fit("y ~ variety", data, {"cov_type": "CR3"}, **BY_PLOT)
    found = result.marginal_means("variety").versus("V01")["estimate"]
    assert_allclose(found, result.params.iloc[:4])
    with pytest.raises(ValueError, match="no latent scale in common"):
        result.marginal_means("time")


def test_many_levels_get_letters_that_say_what_the_tests_say():
    data = simulated.trial(seed=1, varieties=70, plots=12, occasions=2, categories=5, spread=2.0)
    means = fit("y ~ variety", data, **BY_PLOT).marginal_means("variety")
    letters = means.letters("none")["letters"]
    sets = letters.map(str.split if letters.str.contains(" ").any() else list).map(set).to_dict()
    for pair, p_value in means.pairwise("none")["pvalue"].items():
        first, second = pair.split(" - ")
        assert bool(sets[first] & sets[second]) == (p_value >= 0.05)


def test_labels_stay_text():
    data = survey().assign(g=lambda d: d["g"].map({"a": "<5", "b": "a & b", "c": "50%"}))
    means = fit("y ~ g", data).marginal_means("g")
    assert "&lt;5" in means._repr_html_() and r"50\%" in means.summary().as_latex()
    assert list(means.versus("<5").index) == ["50% - <5", "a & b - <5"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.marginal_means("gg"), "Did you mean 'g'"),
        (lambda r: r.marginal_means("x1"), "many values"),
        (lambda r: r.marginal_means("g", by="g"), "both term and by"),
        (lambda r: r.marginal_means(None), "must name"),
        (lambda r: r.marginal_means("g", which="probs"), "Did you mean 'prob'"),
        (lambda r: r.marginal_means("g", at={"h": "r"}), "not among the levels"),
        (lambda r: r.marginal_means("g", at={"x1": np.inf}), "finite"),
        (lambda r: r.marginal_means("g", at={"x1": []}), "needs a value"),
        (lambda r: r.marginal_means("g", at={"x1": "high"}), "must hold numbers"),
        (lambda r: r.marginal_means("g", at=3), "must be a dict"),
        (lambda r: r.marginal_means("g", at={"g": "a"}).pairwise(), "nothing to compare"),
        (lambda r: r.marginal_means("g").pairwise("dunnett"), "Choose from 'tukey'"),
        (lambda r: r.marginal_means("g").versus("z"), "not a level of g"),
        (lambda r: r.marginal_means("g").letters(alpha=5), "between 0 and 1"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit(ADDITIVE, survey(100)))
