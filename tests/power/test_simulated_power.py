"""Trials simulated from stated effects: their ratings, their analysis, and the report."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import ThresholdModel
from ordthresh.power import simulate_power, solve_power, stated
from ordthresh.power.analysis import JointTest, PairTest
from ordthresh.power.plan import RATING, SUBJECT

SHARES = [0.2, 0.5, 0.2, 0.1]
ARMS = {"A": 1.0, "B": 0.5, "C": 4.0}


def drawn(nobs, visits=1, grades=4, shares=(SHARES,), ratio=1, correlation=None):
    plan = stated.stated_plan(np.array(shares), ARMS, ratio, correlation, visits)
    return plan.draw(nobs, visits, grades, np.random.default_rng(0))


@pytest.mark.parametrize(("odds_ratio", "ratio"), [(2, 2), (1, 1)], ids=["power", "size"])
def test_one_visit_agrees_with_the_formula(odds_ratio, ratio):
    table = simulate_power(
        SHARES, odds_ratio, 150, ratio=ratio, alpha=0.1, n_simulations=250, rng=1
    ).summary_frame(alpha=0.01)
    expected = solve_power(SHARES, odds_ratio, 150, ratio=ratio, alpha=0.1)
    assert table.at[150, "ci_lower"] < expected < table.at[150, "ci_upper"]
    assert table.at[150, "n_failed"] == 0


def test_the_ratings_have_the_stated_shares_and_odds_ratios():
    shares = [[0.6, 0.4, 0, 0], SHARES]
    trial = drawn(100_000, 2, shares=shares, ratio=2, correlation=0.3)
    assert trial.groupby("arm", observed=True)[SUBJECT].nunique().tolist() == [2e4, 4e4, 4e4]
    assert_allclose(
        pd.crosstab(trial["visit"], trial[RATING], normalize="index"), shares, atol=5e-3
    )
    for above in (0, 2):
        last = trial[trial["visit"] == 2]
        odds = special.logit((last[RATING] > above).groupby(last["arm"], observed=True).mean())
        assert_allclose(odds - odds["A"], np.log(list(ARMS.values())), atol=0.1)


@pytest.mark.parametrize(
    ("correlation", "expected"),
    [(0.6, 0.6), (0.8 ** np.abs(np.subtract.outer(range(4), range(4))), 0.64)],
)
def test_the_correlation_is_polychoric(correlation, expected):
    """Two of four visits are the second and the last. Sheppard's formula gives the agreement."""
    plan = stated.stated_plan(np.array([[0.5, 0.5]]), {"A": 1, "B": 1}, 1, correlation, 4)
    trial = plan.draw(40_000, 2, 2, np.random.default_rng(0))
    wide = trial.pivot(index=SUBJECT, columns="visit", values=RATING)
    assert list(wide.columns) == [2, 4]
    assert (wide[2] == wide[4]).mean() == pytest.approx(
        0.5 + np.arcsin(expected) / np.pi, abs=0.007
    )


def test_fewer_grades_merge_the_same_ratings():
    full, merged = (drawn(200, grades=k, shares=[[1 / 9] * 9])[RATING] for k in (9, 3))
    assert (merged == full // 3).all()


def test_the_p_values_are_those_of_the_public_calls():
    trial, analysis = drawn(18, 3, correlation=0.5), stated.stated_analysis(3)
    result = ThresholdModel.from_formula(
        f"{RATING} ~ arm", trial, groups=SUBJECT, time="visit"
    ).fit()
    means = result.marginal_means("arm")
    assert result.cov_type == "pooled"
    expected = {
        JointTest("arm"): result.wald_test_terms().table.loc["arm", "pvalue"],
        PairTest("arm", "C", "B", "tukey"): means.pairwise().loc["B - C", "pvalue"],
        PairTest("arm", "A", "C", "holm"): means.pairwise("holm").loc["A - C", "pvalue"],
        PairTest("arm", "A", "C", "dunnett"): means.versus("C").loc["A - C", "pvalue"],
    }
    assert len(set(expected.values())) == 4
    for test, p_value in expected.items():
        assert analysis.outcome(trial, 4, test) == pytest.approx(p_value, rel=1e-9)


@pytest.fixture(scope="module")
def options():
    return {"correlation": 0.4, "alpha": 0.3, "n_simulations": 8, "rng": 3, "pair": ("B", "A")}


@pytest.fixture(scope="module")
def found(options):
    return simulate_power(SHARES, ARMS, [90, 60], visits=[1, 2], grades=[3, 4], **options)


def test_the_table(found):
    table = found.summary_frame()
    assert table.index.names == ["grades", "visits", "nobs"]
    assert table.index[:3].tolist() == [(3, 1, 60), (3, 1, 90), (3, 2, 60)]
    for power, se, lower, upper, _ in table.to_numpy():
        assert se == pytest.approx(stats.binom.std(8, power) / 8)
        wilson = stats.binomtest(round(8 * power), 8).proportion_ci(method="wilson")
        assert_allclose([lower, upper], wilson, atol=1e-12)
    assert "B against A, with Tukey's" in str(found) and "grades = 3: 1-2, 3, 4 of 4" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_row_depends_on_the_seed_alone(found, options, capsys):
    with ThreadPoolExecutor(2) as pool:
        again = simulate_power(
            SHARES, ARMS, [60, 90], visits=2, executor=pool, progress=True, **options
        )
    pd.testing.assert_frame_equal(again.summary_frame(), found.summary_frame().loc[(4, 2)])
    assert "simulated trial 16 of 16, 0 failed" in capsys.readouterr().err


def test_the_plot_has_a_line_for_each_number_of_visits_and_grades(found):
    ax = found.plot_power().axes[0]
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    line = ax.containers[labels.index("visits = 2, grades = 3")][0]
    plt.close("all")
    assert len(labels) == 4 and list(line.get_xdata()) == [60, 90]
    assert list(line.get_ydata()) == found.summary_frame().loc[(3, 2), "power"].tolist()


def test_failed_analyses_are_counted_and_find_nothing():
    # Arms of 6 and 7 cannot tie, so every trial that is analysed has a p-value below 1.
    with pytest.warns(ValueWarning, match="count as finding nothing") as caught:
        found = simulate_power([0.9, 0.1], 1.5, 13, alpha=1 - 1e-9, n_simulations=20, rng=0)
    row = found.summary_frame().loc[13]
    assert 0 < row["n_failed"] < 20 and row["power"] == pytest.approx(1 - row["n_failed"] / 20)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert found.notes == [str(caught[0].message)]
    with pytest.raises(ValueError, match="No simulated trial could be analysed.*one category"):
        simulate_power([1 - 1e-9, 1e-9], 1.5, 12, n_simulations=2, rng=0)


def test_a_separated_trial_counts_as_a_finding():
    found = simulate_power([0.5, 0.5], 1e12, 40, n_simulations=5, rng=0)
    assert found.summary_frame().loc[40, ["power", "n_failed"]].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"probabilities": [0.5, 0.6]}, "add up to 1.1"),
        ({"probabilities": [[0.5, 0.5], [0.5]]}, "rows of equal length"),
        ({"odds_ratio": None}, "lacks odds_ratio"),
        ({"odds_ratio": [1, 2]}, "a dict with one for each arm"),
        ({"odds_ratio": {"A": 2}}, "at least two"),
        ({"odds_ratio": {"A": 1, "B": 0}}, r"odds_ratio\['B'\]=0"),
        ({"nobs": 305.9}, "whole number"),
        ({"nobs": []}, "empty"),
        ({"nobs": 3, "odds_ratio": ARMS}, "all the arms together"),
        ({"nobs": 10**9}, "Too many ratings"),
        ({"visits": 3}, "need correlation"),
        ({"visits": 0}, "1 or more"),
        ({"visits": 10**9, "correlation": 0.5}, "Too many thresholds"),
        ({"correlation": 0.5}, "in visits="),
        ({"visits": 2, "correlation": 1}, "from 0 to below 1"),
        ({"correlation": [[1, 2], [2, 1]]}, "positive definite"),
        ({"visits": 3, "correlation": np.eye(2)}, "more than the 2"),
        ({"probabilities": [SHARES] * 3, "correlation": np.eye(2)}, "the same visits"),
        ({"grades": 5}, "not split"),
        ({"grades": 1}, "2 or more"),
        ({"pair": ("treatd", "control")}, "Did you mean 'treated'"),
        ({"pair": "treated"}, "two levels"),
        ({"pair": ("treated", "treated")}, "twice"),
        ({"pair": ("treated", "control"), "adjust": "scheffe"}, "not known"),
        ({"adjust": "holm"}, "in pair="),
        ({"term": "arm"}, "Without a pilot"),
        ({"alpha": 0}, "between 0 and 1"),
        ({"n_simulations": 0}, "1 or more"),
        ({"executor": ThreadPoolExecutor}, "open concurrent.futures executor"),
        ({"rng": -1}, "rng=-1"),
    ],
)
def test_impossible_input(given, message):
    with pytest.raises(ValueError, match=message):
        simulate_power(**{"probabilities": SHARES, "odds_ratio": 2, "nobs": 40, **given})
