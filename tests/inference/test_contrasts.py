"""Custom, polynomial and consecutive contrasts of marginal means."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import simulated
from inference_data import BY_PLOT, field, fit, fit_despite_warnings, never_lodging, survey
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import MixedThresholdModel
from ordthresh.inference.comparisons.contrast_weights import read_contrasts
from ordthresh.inference.means.marginal import Levels

EMMEANS = json.loads(Path(__file__).with_name("contrast_peers.json").read_text())
OWN = {
    "early": [0.5, 0.5, 0, -0.5, -0.5],
    "twice": {"V04": 2, "V02": -2},
    "third": np.array([-1, -1, 4, -1, -1]),
    "sum": pd.Series({"V01": 1, "V02": 1}),
}


@pytest.fixture(scope="module")
def means():
    plain = {"cov_type": "nonrobust"}
    additive = fit("y ~ variety + C(time)", field(), plain)
    by_time = fit("y ~ variety", field(), plain, time="time")
    return {
        "latent": additive.marginal_means("variety"),
        "mean_by_time": by_time.marginal_means("variety", "time", which="mean"),
    }


@pytest.mark.parametrize("case", ["latent", "mean_by_time"])
@pytest.mark.parametrize("kind", ["poly", "consecutive", "own"])
def test_equal_those_of_emmeans(means, case, kind):
    for adjust, expected in EMMEANS[case][kind].items():
        table = means[case].contrast(OWN if kind == "own" else kind, adjust)
        assert list(table.index.get_level_values("contrast")) == expected["contrast"]
        # emmeans integrates the multivariate normal by simulation, to about three digits.
        simulated = adjust == "mvt"
        for column in ("estimate", "se"):
            assert_allclose(table[column], expected[column], atol=1e-6)
        assert_allclose(table["pvalue"], expected["pvalue"], atol=2e-3 if simulated else 1e-6)
        for column in ("ci_lower", "ci_upper"):
            gaps = (table[column] - expected[column]) / table["se"]
            assert_allclose(gaps, 0, atol=1e-2 if simulated else 1e-5)


def test_polynomials_have_the_weights_of_emmeans():
    for count, expected in enumerate(EMMEANS["polynomials"], 2):
        levels = Levels(["dose"], [(level,) for level in range(count)])
        assert_array_equal(read_contrasts("poly", levels)[1], expected)


def by_visit(labels, **options):
    data = field().assign(visit=lambda d: labels[pd.factorize(d["time"], sort=True)[0]])
    return fit("y ~ visit", data).marginal_means("visit", **options)


@pytest.mark.parametrize("kind", ["poly", "consecutive"])
@pytest.mark.parametrize(
    ("labels", "listed"),
    [
        (np.array(["month 6", "month 12", "month 18"]), False),
        (pd.Categorical(["month 6", "month 12", "month 18"]), False),
        (np.array(["28 May", "11 June", "2 July"]), False),
        (pd.Categorical(["day 9", "day 10", "day 1"], ["day 9", "day 10", "day 1"], True), False),
        (np.array(["10 mg", "2 g", "3 g"]), True),
    ],
)
def test_trends_follow_the_order_of_the_visits_and_not_their_spelling(kind, labels, listed):
    table = by_visit(labels, at={"visit": list(labels)} if listed else None).contrast(kind)
    assert_allclose(table, by_visit(np.array(["a", "b", "c"])).contrast(kind), rtol=1e-6)
    if kind == "consecutive":
        assert list(table.index) == [f"{labels[1]} - {labels[0]}", f"{labels[2]} - {labels[1]}"]


def test_a_trend_over_mixed_units_warns():
    with pytest.warns(ValueWarning, match="'3 months', '6 weeks', '9 months'.*at="):
        by_visit(np.array(["6 weeks", "3 months", "9 months"])).contrast("poly")


def test_unequal_steps_warn_and_the_remedy_gives_the_trend():
    doses = [0, 1, 2, 8]
    means = fit("y ~ x1", survey()).marginal_means("x1", at={"x1": doses})
    with pytest.warns(ValueWarning, match="not equally spaced"):
        means.contrast("poly")
    table = means.contrast(patsy.Poly(doses).code_without_intercept(doses).matrix.T)
    assert table["pvalue"].iloc[0] < 1e-6
    assert_allclose(table["estimate"].iloc[1:], 0, atol=1e-12)


@pytest.mark.parametrize("which", ["latent", "mean"])
@pytest.mark.parametrize("plots", [3, 16])
def test_differences_get_the_test_of_pairwise(which, plots):
    data = simulated.trial(seed=2, varieties=6, plots=plots, occasions=4, categories=5)
    data.loc[data["variety"] == "V03", "y"] = 1
    means = fit_despite_warnings("y ~ variety", data, **BY_PLOT).marginal_means(
        "variety", which=which
    )
    steps = means.contrast("consecutive")
    reversed_names = [" - ".join(name.split(" - ")[::-1]) for name in steps.index]
    pairs = means.pairwise(adjust="none").loc[reversed_names]
    assert_allclose(steps["pvalue"], pairs["pvalue"], rtol=1e-12)
    assert_allclose(steps[["ci_lower", "ci_upper"]], -pairs[["ci_upper", "ci_lower"]], rtol=1e-12)
    against = np.eye(6)[1:] - np.eye(6)[0]
    assert_allclose(
        means.contrast(3 * against, "bonferroni")[["ci_lower", "ci_upper"]],
        3 * means.versus("V01", "bonferroni")[["ci_lower", "ci_upper"]],
    )


def test_a_contrast_of_a_mixed_model_is_the_test_of_its_coefficients():
    data = simulated.trial(seed=5, varieties=5, plots=40, occasions=3, categories=4)
    result = MixedThresholdModel.from_formula("y ~ variety", data, **BY_PLOT).fit(n_quad=1)
    row = result.marginal_means("variety").contrast({"V02": 1, "V03": 1, "V05": -2}).loc["c0"]
    test = result.t_test("variety[T.V02] + variety[T.V03] - 2 * variety[T.V05]")
    assert_allclose(row[["estimate", "se", "pvalue"]], [test.effect[0], test.sd[0], test.pvalue])


def test_rows_without_numbers_say_why_and_do_not_count():
    chosen = {"cov_type": "CR3"}
    result = fit_despite_warnings("y ~ variety", never_lodging(), chosen, **BY_PLOT)
    means = result.marginal_means("variety")
    table = means.contrast([[1, 1, -2, 0, 0], [1, 0, 1, -2, 0]], "bonferroni")
    assert list(table["note"]) == ["separation", ""] and table["estimate"].iloc[0] == -np.inf
    assert table["pvalue"].iloc[1] == means.contrast([1, 0, 1, -2, 0])["pvalue"].iloc[0]
    data = survey().query("g != 'c' or h != 'q'")
    table = fit_despite_warnings("y ~ g * h", data).marginal_means("g").contrast("poly")
    assert set(table["note"]) == {"not estimable"}


def test_a_frame_of_weights_is_read_by_its_labels(means):
    weights = pd.DataFrame({"V04": [2], "V02": [-2]}, index=["twice"])
    assert means["latent"].contrast(weights).equals(means["latent"].contrast(OWN).loc[["twice"]])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("consec", "Did you mean 'consecutive'"),
        (np.ones((5, 2)), "each row is a contrast"),
        ({"a": {"V1": 1}}, "Did you mean 'V01'"),
        ({"a": [1, np.nan, 0, 0, 0]}, "finite numbers"),
        (["a", "b"], "finite numbers"),
        ([0, 0, 0, 0, 0], "all zero"),
        ({}, "no contrasts"),
        (None, "is no contrast"),
    ],
)
def test_bad_weights(means, given, message):
    with pytest.raises(ValueError, match=message):
        means["latent"].contrast(given)


def test_means_that_are_lacking_do_not_cancel_from_a_contrast():
    data = survey().assign(g=lambda d: d["g"].mask(d.index % 7 == 0, "d"))
    data = data.query("g == 'a' or h != 'q'")
    means = fit_despite_warnings("y ~ g * h", data).marginal_means("g", which="mean")
    assert means.summary_frame()["estimate"].isna().tolist() == [False, True, True, True]
    assert means.contrast([0, 1, -2, 1])["note"].item() == "not estimable"
