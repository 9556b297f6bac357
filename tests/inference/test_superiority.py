"""The chance that a subject of one level is rated above one of another."""

import numpy as np
import outside_data
import pandas as pd
import pytest
import simulated
from inference_data import BY_PLOT, fit, fit_despite_warnings, numerical_errors, visits
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ordthresh import MixedThresholdModel, ThresholdModel

DATA = visits()


def mann_whitney(first, second):
    return stats.mannwhitneyu(first, second).statistic / (len(first) * len(second))


@pytest.mark.parametrize("family", ["cumulative", "sequential", "adjacent"])
@pytest.mark.parametrize("seed", range(8))
def test_a_saturated_model_gives_that_of_mann_and_whitney(seed, family):
    """Few ratings leave some grades empty, at the ends and between."""
    rng = np.random.default_rng(seed)
    arm = np.repeat([0, 1, 2], rng.integers(6, 40, 3))
    data = pd.DataFrame(
        {"arm": arm, "y": np.digitize(arm + rng.logistic(size=len(arm)), [-1, 0, 1, 2])}
    )
    table = fit_despite_warnings("y ~ 1", data, nominal="C(arm)", family=family).superiority("arm")
    a, b, c = (own for _, own in data.groupby("arm")["y"])
    assert_allclose(
        table["estimate"], [mann_whitney(*pair) for pair in ((a, b), (a, c), (b, c))], atol=1e-6
    )
    assert_allclose(table["win_odds"], table["estimate"] / (1 - table["estimate"]))


def test_its_error_is_that_of_the_placements():
    """DeLong, DeLong and Clarke-Pearson (1988), with n in place of n - 1."""
    table = fit("y ~ 1", DATA, {"cov_type": "nonrobust"}, nominal="arm").superiority("arm", "a")
    a, b = (DATA.loc[DATA["arm"] == arm, "y"].to_numpy() for arm in "ab")
    wins = (b[:, None] > a) + (b[:, None] == a) / 2
    variance = wins.mean(axis=1).var() / len(b) + wins.mean(axis=0).var() / len(a)
    assert table.loc["b > a", "se"] == pytest.approx(variance**0.5)


def test_by_occasion_on_real_data():
    data = outside_data.read("respiratory.csv")
    result = fit_despite_warnings("y ~ 1", data, nominal="C(trt) * C(visit)", groups="id")
    table = result.superiority("trt", by="visit")
    expected = [
        mann_whitney(*(y for _, y in own.groupby("trt")["y"])) for _, own in data.groupby("visit")
    ]
    assert_allclose(table["estimate"], expected, atol=1e-6)


def literal(result, rows, params=None, weights=None):
    def predict(arm):
        own = rows.assign(arm=arm)
        return (
            result.predict(own) if params is None else result.model.predict(params, own)
        ).to_numpy()

    wins = np.tril(np.ones((4, 4))) - np.eye(4) / 2
    return np.average(np.einsum("ni,ij,nj->n", predict("c"), wins, predict("a")), weights=weights)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ThresholdModel, {"groups": "id", "time": "week"}),
        (ThresholdModel, {"scale": "arm", "link": "cloglog"}),
        (ThresholdModel, {"family": "sequential", "freq_weights": "n"}),
        (ThresholdModel, {"sampling_weights": "n"}),
        (MixedThresholdModel, {"groups": "id"}),
    ],
)
def test_it_is_the_average_over_the_rows(kind, options):
    data = DATA.assign(n=1 + DATA["id"] % 4)
    result = kind.from_formula("y ~ arm * sex + age", data, **options).fit()
    weights, found = data["n"] if "n" in options.values() else None, result.superiority("arm", "a")
    assert list(found.columns) == ["estimate", "se", "ci_lower", "ci_upper", "win_odds", "pvalue"]
    assert found.loc["c > a", "estimate"] == pytest.approx(literal(result, data, weights=weights))
    errors = numerical_errors(
        result, lambda params: np.array([literal(result, data, params, weights)])
    )
    assert found.loc["c > a", "se"] == pytest.approx(errors[0], rel=1e-5)
    mirrored = result.superiority("arm").loc["a > c"]
    assert_allclose(
        mirrored[["estimate", "ci_lower"]], 1 - found.loc["c > a", ["estimate", "ci_upper"]]
    )
    chosen = result.superiority("arm", "a", by="sex", at={"age": 2}).loc[("M", "c > a"), "estimate"]
    assert chosen == pytest.approx(literal(result, data.assign(sex="M", age=2), weights=weights))


@pytest.mark.parametrize("options", [{}, {"nominal": "variety"}], ids=str)
@pytest.mark.parametrize("plots", [4, 30])
def test_levels_that_do_not_overlap_plainly_differ(plots, options):
    data = simulated.trial(varieties=2, plots=plots, occasions=1, categories=2, spread=0)
    data["y"] += 2 * (data["variety"] == "V02")
    formula = "y ~ 1" if options else "y ~ variety"
    row = fit_despite_warnings(formula, data, **options).superiority("variety", "V01").iloc[0]
    assert row["estimate"] == 1 == row["ci_upper"] and row["win_odds"] == np.inf
    assert row["ci_lower"] > 0.5 and row["pvalue"] < 0.02 and row["note"] == "separation"


@pytest.mark.parametrize("seed", range(12))
def test_intervals_agree_with_the_tests(seed):
    rng = np.random.default_rng(seed)
    data = simulated.trial(
        seed, 4, rng.choice([3, 8, 30]), categories=4, spread=rng.choice([0, 1, 5])
    )
    table = fit_despite_warnings("y ~ variety", data, **BY_PLOT).superiority("variety", alpha=0.1)
    assert_array_equal((table["ci_lower"] > 0.5) | (table["ci_upper"] < 0.5), table["pvalue"] < 0.1)
    ordered = np.column_stack([[0] * 6, table[["ci_lower", "estimate", "ci_upper"]], [1] * 6])
    assert (np.diff(ordered) >= -1e-12).all()


def test_nested_levels_take_their_own_rows():
    data = DATA.assign(ward=DATA["centre"] + (DATA["id"] % 2).astype(str))
    result = fit_despite_warnings("y ~ arm * centre + ward", data)
    table = result.superiority("arm", "a", by="centre")
    assert table.loc[("v", "c > a"), "estimate"] == pytest.approx(
        literal(result, data[data["centre"] == "v"])
    )
    assert (
        table.loc[("v", "c > a"), "note"]
        == f"estimable in {100 * (data['centre'] == 'v').mean():.3g}% of the rows"
    )
    assert (result.superiority("centre")["note"] == "not estimable").all()


def test_without_the_rows_covariates_must_be_given():
    result = fit("y ~ arm + sex + age", DATA)
    expected = result.superiority("arm", at={"age": 3})
    result.remove_data()
    assert_allclose(result.superiority("arm", at={"age": 3}), expected)
    for request, message in [
        ({}, "needs the fitted rows.*Give at= a value of 'age'"),
        ({"at": {"age": [2, 3]}}, "several values of 'age'"),
        ({"at": {"age": 3}, "control": "z"}, "not a level of arm"),
        ({"at": {"age": 3, "arm": "a"}}, "nothing to compare"),
        ({"alpha": 5}, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.superiority("arm", **request)


def test_the_check_of_proportional_odds_points_to_it():
    data = simulated.rating_study(widening=3).assign(wide=lambda d: d.index % 2)
    assert "superiority()" in fit("y ~ wide", data).test_proportional_odds().loc["wide", "note"]


def counted(a, b):
    """Single ratings of two arms, from their counts of the grades 1, 2, ..."""
    grades = [np.repeat(np.arange(1, len(own) + 1), own) for own in (a, b)]
    return pd.DataFrame({"arm": np.repeat(["A", "B"], [sum(a), sum(b)]), "y": np.hstack(grades)})


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("with_rows", [True, False])
def test_an_arm_without_the_end_grades_differs_although_no_latent_shift_shows(with_rows):
    data = counted([0, 50, 50, 0], [40, 10, 10, 40])
    result = ThresholdModel.from_formula("y ~ 1", data, nominal="arm").fit()
    if not with_rows:
        result.remove_data()
    found = result.marginal_means("arm", which="exceedance", value=3).pairwise().iloc[0]
    error = np.hypot(np.sqrt(0.4 * 0.6 / 100), 1.96 / (100 + 1.96**2))  # Newcombe's
    assert found["z"] == pytest.approx(-0.4 / error)

    data = counted([0, 100, 0], [25, 10, 65])
    found = ThresholdModel.from_formula("y ~ 1", data, nominal="arm").fit().superiority("arm")
    assert found["pvalue"].item() < 1e-4 and found["ci_upper"].item() < 0.4


@pytest.mark.filterwarnings("ignore:Separation")
def test_arms_that_start_alike_and_end_apart():
    data = pd.DataFrame({"arm": np.repeat(["A", "B"], 60), "week": [0, 1] * 60})
    data = data.assign(id=np.arange(120) // 2, y=[1] * 60 + [1, 2, 1, 3, 1, 3] * 10)
    result = ThresholdModel.from_formula("y ~ arm * week", data, groups="id").fit()
    assert result.superiority("arm")["pvalue"].item() < 0.01
    change = result.marginal_means(["arm", "week"], which="mean").contrast("interaction")
    assert change["estimate"].item() == pytest.approx(5 / 3) and change["pvalue"].item() < 1e-6
    slopes = result.marginal_slopes("week", by="arm", which="mean")
    assert slopes.summary_frame()["estimate"].isna().all() and "time='week'" in str(slopes)
