"""Slopes, interactions, proportional weights, exceedance and ratios."""

import json
import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulated
from inference_data import BY_PLOT, fit, fit_despite_warnings, never_lodging, visits
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import MixedThresholdModel, TransitionModel
from ordthresh.inference.comparisons.tested import limits_from_test

EMMEANS = json.loads(Path(__file__).with_name("effect_peers.json").read_text())
FORMULA = "y ~ arm * (week + sex) + centre + age + I(age**2)"
DATA = visits()
RISKS = {"which": "exceedance", "value": 2, "weights": "proportional"}
TABLES = {
    "slopes": lambda r: r.marginal_slopes("week", "arm").summary_frame(),
    "slope_pairs": lambda r: r.marginal_slopes("week", "arm").pairwise(),
    "curve": lambda r: r.marginal_slopes("age", "age", at={"age": [2, 4]}).summary_frame(),
    "interaction": lambda r: r.marginal_means(["arm", "sex"]).contrast("interaction"),
    "proportional": lambda r: r.marginal_means("arm", weights="proportional").summary_frame(),
    "proportional_at": lambda r: r.marginal_means(
        "arm", weights="proportional", at={"centre": ["u", "w"]}
    ).summary_frame(),
    "odds_ratios": lambda r: r.marginal_means("arm").pairwise(ratio=True),
    "exceedance": lambda r: r.marginal_means("arm", **RISKS).summary_frame(),
    "risk_ratios": lambda r: r.marginal_means("arm", **RISKS).pairwise(ratio=True),
    "score_slopes": lambda r: r.marginal_slopes("week", "arm", "mean").summary_frame(),
    "score_interaction": lambda r: r.marginal_means(["arm", "sex"], which="mean").contrast(
        "interaction"
    ),
}


@cache
def peer_of(kind):
    if kind == "clm":
        return fit(FORMULA, DATA, {"cov_type": "nonrobust"})
    result = MixedThresholdModel.from_formula(FORMULA, DATA, groups="id").fit(n_quad=15)._results
    # emmeans has large-sample tests, and the probabilities of a subject with zero effects.
    settings = replace(result._fit.settings, few_units={}, mostly_small=False)
    result._fit = replace(result._fit, settings=settings, at_zero=True)
    result._viewed = lambda effects: result
    return result


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(("kind", "tolerance"), [("clm", 1e-5), ("clmm", 1e-3)])
def test_they_equal_those_of_emmeans(kind, tolerance, name):
    table, expected = TABLES[name](peer_of(kind)), EMMEANS[kind][name]
    # Intervals of probabilities stay in range here, and their ratios have the test of differences.
    columns = ["estimate", "se"] if name in ("exceedance", "risk_ratios") else expected
    for column in table.columns.intersection(list(columns)):
        assert_allclose(table[column], expected[column], rtol=tolerance, atol=tolerance)


def test_the_far_limit_of_a_risk_ratio_is_that_of_emmeans_and_the_other_close():
    table, expected = TABLES["risk_ratios"](peer_of("clm")), EMMEANS["clm"]["risk_ratios"]
    assert (table["estimate"] < 1).all()
    assert_allclose(table["ci_lower"], expected["ci_lower"], rtol=1e-5)
    assert_allclose(table["ci_upper"], expected["ci_upper"], rtol=0.01)


FITS = {
    "gee": ({"method": "gee"}, {"groups": "id"}),
    "probit": ({}, {"link": "probit"}),
    "sequential": ({}, {"family": "sequential"}),
    "adjacent": ({}, {"family": "adjacent", "scale": "sex"}),
    "nominal": ({}, {"nominal": "week"}),
    "counts": ({}, {"freq_weights": "n"}),
    "survey": ({}, {"sampling_weights": "n", "groups": "id"}),
}


@pytest.mark.parametrize(("fitting", "options"), FITS.values(), ids=FITS)
def test_they_are_functions_of_the_predictions_for_every_kind_of_fit(fitting, options):
    data = DATA.assign(n=1 + DATA["id"] % 4)
    formula = "y ~ arm * week + sex + centre" + " - week" * ("nominal" in options)
    result = fit(
        formula.replace("arm * week", "arm + age:arm") if "nominal" in options else formula,
        data,
        fitting,
        **options,
    )
    weights = data["n"] if "n" in options.values() else None
    rows = data.assign(
        **{name: np.average(data[name], weights=weights) for name in ("week", "age")}
    )

    def risks(step):
        each = (rows.assign(arm=arm, week=rows["week"] + step) for arm in "abc")
        found = [result.predict(own, "exceedance", value=2) for own in each]
        return np.average(found, axis=1, weights=weights)

    means = result.marginal_means("arm", **RISKS)
    assert_allclose(means.summary_frame()["estimate"], risks(0))
    assert_allclose(means.versus("a", ratio=True)["estimate"], risks(0)[1:] / risks(0)[0])
    slopes = result.marginal_slopes("week", "arm", **RISKS).summary_frame()
    assert_allclose(slopes["estimate"], (risks(1e-4) - risks(-1e-4)) / 2e-4, rtol=1e-6)


@pytest.mark.parametrize("fitting", [{}, {"method": "gee"}, {"method": "wls"}])
def test_occasions_with_their_own_thresholds_have_the_slope_of_a_line(fitting):
    data = simulated.trial(plots=60, occasions=4).assign(time=lambda d: d["time"] ** 2)
    result = fit("y ~ variety * time", data, fitting, **BY_PLOT)
    slopes = result.marginal_slopes("time", "variety")
    names = [f"variety[T.{name}]:time" for name in ("V02", "V03")]
    assert_allclose(
        slopes.versus("V01")[["estimate", "se"]].T, [result.params[names], result.bse[names]]
    )
    for which in ("latent", "mean"):
        means = result.marginal_means("time", "variety", which=which).summary_frame()["estimate"]
        lines = np.polyfit([1, 4, 9, 16], means.to_numpy().reshape(3, 4).T, 1)[0]
        assert_allclose(
            result.marginal_slopes("time", "variety", which).summary_frame()["estimate"], lines
        )
    assert "straight lines through the means at time 1, 4, 9, 16" in " ".join(str(slopes).split())


def test_a_baseline_at_which_all_are_alike_has_no_say_in_a_latent_slope():
    data = simulated.trial(plots=40, occasions=4)
    alike = fit("y ~ variety", data.assign(y=data["y"].mask(data["time"] == 1, 1)), **BY_PLOT)
    later = fit("y ~ variety", data[data["time"] > 1], **BY_PLOT)
    assert_allclose(
        *(r.marginal_slopes("time").summary_frame().iloc[:, :2] for r in (alike, later))
    )


@pytest.mark.parametrize("plots", [4, 30])
@pytest.mark.parametrize("origin", [0, 1e6])
def test_what_the_model_makes_equal_is_fixed_and_never_significant(plots, origin):
    data = simulated.trial(varieties=5, plots=plots, categories=4)
    data = data.assign(x=np.cos(data.index) + origin, g=np.where(data["plot"] % 2, "u", "v"))
    result = fit("y ~ variety + x * g + I((x - @) ** 2)".replace("@", str(origin)), data, **BY_PLOT)
    interactions = result.marginal_means(["variety", "g"]).contrast("interaction")
    for table in (
        interactions,
        *(result.marginal_slopes(v, "variety").pairwise() for v in ("x", "time")),
    ):
        assert (table["note"] == "fixed").all() and table["pvalue"].isna().all()
        assert_allclose(table["estimate"], 0, atol=1e-6)


def test_plain_differences_in_slope_are_found_in_a_small_trial():
    grades = {"A": "1111 1112 2111 1121", "B": "1234 1244 1334 2234", "C": "1134 1234 1244 1344"}
    rows = [
        (name, f"{name}{plot}", time, int(y))
        for name, own in grades.items()
        for plot, history in enumerate(own.split())
        for time, y in enumerate(history)
    ]
    data = pd.DataFrame(rows, columns=["variety", "plot", "time", "y"])
    result = fit_despite_warnings("y ~ variety * time", data, **BY_PLOT)
    slopes = result.marginal_slopes("time", "variety")
    assert list(slopes.summary_frame()["ci_lower"] > 0) == [False, True, True]
    assert slopes.pairwise().loc["A - C", "pvalue"] < 0.05
    # A lies at the foot of the scale, which says more of its mean score than of its latent mean.
    of_scores = result.marginal_slopes("time", "variety", "mean").letters()
    assert of_scores["letters"].to_dict() == {"A": "a", "B": "b", "C": "b"}


@pytest.mark.parametrize(
    ("formula", "request_", "message"),
    [
        ("y ~ arm + week", {"variable": "arm"}, "'arm' has no slope.*marginal_means"),
        ("y ~ arm + C(week)", {"variable": "week"}, "'week' has no slope.*poly"),
        ("y ~ age + I(age > 3)", {"variable": "age"}, "'age' has no slope"),
        (
            "y ~ np.floor(age)",
            {"variable": "age", "at": {"age": 3}},
            "jumps or is vertical at age = 3",
        ),
        ("y ~ arm * I(age // 2)", {"variable": "age", "by": "arm"}, "is flat at age.*in steps"),
        ("y ~ age", {"variable": "dose"}, "not a variable of the model"),
        ("y ~ age", {"variable": "age", "which": "exceedance"}, "needs value="),
        ("y ~ age", {"variable": "age", "value": 2}, "value= goes with which='exceedance'"),
        ("y ~ age", {"variable": "age", "weights": "cells"}, "'equal', 'proportional'"),
    ],
)
def test_impossible_slopes(formula, request_, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, DATA, eval_env={"np": np}).marginal_slopes(**request_)


def test_gaps_that_the_formula_fills():
    data = DATA.assign(
        age=DATA["age"].mask(DATA["id"] % 7 == 0), sex=DATA["sex"].mask(DATA["id"] < 9)
    )
    result = fit("y ~ arm + age.fillna(0) + age.isna() + sex.fillna('u')", data)
    slope = result.marginal_slopes("age").summary_frame()["estimate"]
    assert_allclose(slope, result.params["age.fillna(0)"])
    with pytest.raises(ValueError, match="fills the gaps of 'sex'"):
        result.marginal_means("arm", weights="proportional")


@pytest.mark.parametrize("plots", [4, 30])
def test_a_baseline_at_which_all_are_alike_makes_no_latent_interaction(plots):
    data = simulated.trial(varieties=5, plots=plots, spread=3)
    result = fit_despite_warnings(
        "y ~ variety", data.assign(y=data["y"].mask(data["time"] == 1, 1)), **BY_PLOT
    )
    notes = result.marginal_means(["variety", "time"]).contrast("interaction")["note"]
    assert list(notes) == ["not estimable", "not estimable", "fixed"] * 10


def test_a_variety_that_never_lodges_has_a_smaller_area_and_no_latent_slope():
    data, trapezoid = never_lodging(), [0.5, 1, 0.5]
    result = fit_despite_warnings("y ~ variety * time", data, **BY_PLOT)
    cells = result.marginal_means(["variety", "time"], which="mean")
    row = cells.contrast([np.kron([0, 1, 0, 0, -1], trapezoid)]).iloc[0]
    assert row["pvalue"] < 1e-3 and row["ci_lower"] <= row["estimate"] < row["ci_upper"] < 0
    slope = result.marginal_slopes("time", "variety").summary_frame().loc["V02"]
    assert np.isnan(slope["estimate"]) and slope["note"] == "separation"


def test_a_limit_does_not_leap_where_two_tests_are_both_near_zero():
    d, se, t = np.array([[0.006], [0.35], [0.004]])
    limits = limits_from_test(d, se, t, np.array([2.0]), np.array([False]))
    assert_allclose(limits, [[-0.7, 0.7]], atol=0.02)


def test_impossible_slopes_of_time():
    with pytest.raises(ValueError, match="occasions .* are not numbers"):
        fit(
            "y ~ arm", DATA.assign(week="w" + DATA["week"].astype(str)), time="week"
        ).marginal_slopes("week")
    result = fit("y ~ arm", DATA, time="week")
    with pytest.raises(ValueError, match="only across two or more"):
        result.marginal_slopes("week", at={"week": 1})
    with pytest.raises(ValueError, match="nothing to compare"):
        result.marginal_slopes("week").pairwise()
    with pytest.raises(ValueError, match=r"two or more variables.*\['arm', 'visit'\]"):
        result.marginal_means("arm", by="week").contrast("interaction")


def test_a_slope_that_the_data_cannot_tell_is_not_estimable():
    data = DATA.assign(age=DATA["age"].where(DATA["arm"] != "c", 2.0))
    table = (
        fit_despite_warnings("y ~ arm * age", data).marginal_slopes("age", "arm").summary_frame()
    )
    assert list(table["note"]) == ["", "", "not estimable"]


def test_an_interaction_of_three_variables():
    result = fit(
        "y ~ arm * sex * C(week > 1)",
        DATA.assign(week=DATA["week"] // 2 * 2),
        {"cov_type": "nonrobust"},
    )
    table = result.marginal_means(["sex", "arm", "week"]).contrast("interaction")
    assert table.index[0] == "(F - M) x (a - b) x (0 - 2)"
    name = "arm[T.b]:sex[T.M]:C(week > 1)[T.True]"
    assert_allclose(table.iloc[0, :2], [-result.params[name], result.bse[name]])


def test_proportional_weights_follow_the_nesting():
    data = DATA.assign(ward=DATA["centre"] + (DATA["id"] % 5 == 0).astype(str))
    result = fit_despite_warnings("y ~ centre + ward + sex", data)
    found = result.marginal_means("centre", which="mean", weights="proportional").summary_frame()
    shares = data["sex"].value_counts(normalize=True)
    expected = sum(
        share * result.predict(data.assign(sex=sex), "mean") for sex, share in shares.items()
    )
    assert_allclose(found["estimate"], expected.groupby(data["centre"]).mean())


def test_several_values_to_exceed():
    result = fit("y ~ arm + sex", DATA)
    table = result.marginal_means("arm", which="exceedance", value=[1, 2.5, 4]).summary_frame()
    below = result.marginal_means("arm", which="cumprob").summary_frame()
    assert_allclose(table.loc["b", "estimate"], [*(1 - below.loc["b", "estimate"].iloc[:2]), 0])
    assert_allclose(table.loc[("b", 2.5), "ci_lower"], 1 - below.loc[("b", 2), "ci_upper"])
    assert table.loc[("b", 4), "note"] == "fixed" and table.index.names == ["arm", "value"]


def random_trial(seed):
    rng = np.random.default_rng(seed)
    size = {"varieties": rng.integers(2, 6), "plots": rng.choice([3, 8, 30]), "categories": 4}
    data = simulated.trial(seed, **size, spread=rng.choice([0, 1, 5])) if seed else never_lodging()
    return fit_despite_warnings("y ~ variety", data, **BY_PLOT)


@pytest.mark.parametrize(
    "scale", [{}, {"which": "prob"}, {"which": "exceedance", "value": 1}], ids=str
)
@pytest.mark.parametrize("seed", range(12))
def test_ratios_reject_exactly_where_differences_do(seed, scale):
    means = random_trial(seed).marginal_means("variety", **scale)
    for compare in (means.pairwise, lambda **options: means.versus("V01", "none", **options)):
        differences, ratios = compare(alpha=0.1), compare(alpha=0.1, ratio=True)
        assert_array_equal(ratios["pvalue"], differences["pvalue"])
        excludes_one = (ratios["ci_lower"] > 1) | (ratios["ci_upper"] < 1)
        assert_array_equal(excludes_one, ratios["pvalue"] < 0.1)
        known = ratios.dropna(subset="estimate")
        assert (known["ci_lower"] <= known["estimate"]).all()
        assert (known["estimate"] <= known["ci_upper"]).all() and (known["ci_lower"] >= 0).all()


def test_ratios_that_have_no_meaning():
    result = fit("y ~ arm * week", DATA, link="probit")
    for means, message in [
        (result.marginal_means("arm"), "Only under the logit link.*exceedance"),
        (result.marginal_means("arm", which="mean"), "how the grades are numbered"),
        (result.marginal_slopes("week", "arm", "prob"), "either sign"),
    ]:
        with pytest.raises(ValueError, match=message):
            means.pairwise(ratio=True)
    with pytest.raises(ValueError, match="True or False"):
        means.pairwise(ratio="yes")
    with pytest.warns(ValueWarning, match="no one odds ratio"):
        fit("y ~ week", DATA, nominal="arm").marginal_means("arm").pairwise(ratio=True)
    with pytest.warns(ValueWarning, match="no one odds ratio"):
        fit("y ~ arm", DATA, time="week").marginal_means("week").pairwise(ratio=True)


def test_times_in_a_state_have_ratios():
    model = TransitionModel.from_formula("y ~ arm + previous", DATA, groups="id", time="week")
    times = model.fit().time_in([4], by="arm")
    assert (model.fit().superiority("arm")["note"] == "one step").all()
    own, table = times.summary_frame()["estimate"].to_numpy(), times.versus("a", ratio=True)
    assert_allclose(table["estimate"], own[1:] / own[0])
    assert_allclose(table["pvalue"], times.versus("a")["pvalue"])


@pytest.mark.parametrize("plots", [3, 30])
def test_they_outlive_the_rows_and_can_be_saved(plots):
    data = simulated.trial(varieties=4, plots=plots, categories=4).iloc[2:]
    data = data.assign(x=np.cos(data.index))
    whole, bare = (fit_despite_warnings("y ~ variety * x", data, **BY_PLOT) for _ in range(2))
    bare.remove_data()
    bare = pickle.loads(pickle.dumps(bare))
    for find in (
        lambda r: r.marginal_slopes("x", "variety"),
        lambda r: r.marginal_means("variety", **RISKS),
    ):
        for found in (find(bare), pickle.loads(pickle.dumps(find(whole)))):
            assert str(found) == str(find(whole))
            assert_allclose(found.pairwise()["pvalue"], find(whole).pairwise()["pvalue"])
