"""Conclusions where the levels of a factor have few subjects."""

import pickle
import warnings

import literal
import numpy as np
import outside_data
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import trial
from small_trials import LAYOUTS, Layout
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, ValueWarning

from ordthresh import ThresholdModel, datasets

SMALL = Layout((4, 3, 3, 2, 4, 3), 3, 4)


def model_of(layout, data=None, pattern="spread", seed=1, **options):
    data = layout.simulate(seed, layout.effects(pattern) / 2) if data is None else data
    return ThresholdModel.from_formula(layout.formula, data, **layout.options, **options)


def quietly(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        return model.fit(**options)


def by_plot(model, params, data):
    """Each plot's score and observed information."""
    scores, hessians = model.score_obs(params), literal.jacobian(model.score_obs, params)
    plots = [(data["plot"] == plot).to_numpy() for plot in data["plot"].unique()]
    return (
        np.array([scores[rows].sum(axis=0) for rows in plots]),
        np.array([-hessians[rows].sum(axis=0) for rows in plots]),
    )


class Literal:
    """The pooled variance of a one-way layout with common thresholds, written out."""

    def __init__(self, data):
        model = ThresholdModel.from_formula("y ~ variety", data, groups="plot")
        self.result = model.fit()
        params, self.count = self.result.params.to_numpy(), data["variety"].nunique()
        scores, informations = by_plot(model, params, data)
        shift = (np.arange(len(params)) >= self.count - 1).astype(float)
        u, w = scores @ shift, informations @ shift @ shift
        plots = data.groupby("plot", sort=False)["variety"].agg(["first", "size"])
        variety, m = pd.factorize(plots["first"], sort=True)[0], plots["size"].to_numpy()
        total = np.bincount(variety, w)
        left = w * (1 - w / total[variety])
        rho = np.clip((u @ u - left.sum()) / (left @ (m - 1)), 0, 1)
        variances = w * (1 + (m - 1) * rho) * (u @ u) / (left @ (1 + (m - 1) * rho))
        self.variances = np.bincount(variety, variances) / total**2  # of the varieties' locations
        self.df = left.sum() ** 2 / (left @ w)
        self.thresholds = params[self.count - 1 :]

        # Varieties' locations as parameters: the first one's moves all the thresholds.
        locations = np.vstack(
            [np.eye(self.count)[1:], np.zeros((len(self.thresholds), self.count))]
        )
        locations[:, 0] = -1.0
        information = informations.sum(axis=0)
        rest = np.eye(len(params)) - locations @ np.diag(1 / total) @ locations.T @ information
        jackknife = literal.sandwich(scores, informations, jackknife=True)
        self.covariance = locations * self.variances @ locations.T + rest @ jackknife @ rest.T


@pytest.fixture(scope="module")
def written_out():
    data = SMALL.simulate(4, SMALL.effects("spread") / 2)
    return Literal(data.drop(index=[1, 7, 8, 30]))  # so that the plots differ in size


def test_pooled_covariance_equals_its_definition(written_out):
    result = written_out.result
    assert result.cov_type == "pooled"
    assert_allclose(result.cov_params(), written_out.covariance, rtol=1e-6)
    assert result.df_resid_inference == pytest.approx(written_out.df)


def test_default_joint_test_with_many_subjects_equals_its_definition():
    data = trial(2, varieties=4, plots=20)
    model = ThresholdModel.from_formula("y ~ variety", data, groups="plot", time="time")
    result, q = model.fit(), 3
    scores, informations = by_plot(model, result.params.to_numpy(), data)
    total = informations.sum(axis=0)
    tested = np.linalg.inv(total)[:, :q]
    tested = tested @ np.linalg.inv(np.linalg.cholesky(tested[:q])).T
    shares = tested.T @ informations @ tested
    inflated = [own @ np.linalg.solve(total - own, total) for own in informations]
    m = np.trace(tested.T @ sum(inflated) @ tested) / q
    spread = (shares**2).sum() + (np.trace(shares, axis1=1, axis2=2) ** 2).sum()
    eta = min(q * (q + 1) / spread, 79)
    slopes, covariance = result.params.to_numpy()[:q], literal.sandwich(scores, informations, True)
    wald = slopes @ np.linalg.solve(covariance[:q, :q], slopes)
    joint = result.wald_test_terms().table.iloc[0]
    assert result.cov_type == "CR3"
    assert joint["statistic"] == pytest.approx(wald * m * (eta - q + 1) / (eta * q), rel=1e-5)
    assert joint["df_denom"] == pytest.approx(min(eta - q + 1, 76), rel=1e-5)


@pytest.mark.parametrize("which", ["latent", "mean", "cumprob"])
@pytest.mark.parametrize(("design", "pattern"), [("A", "piled up"), ("E", "spread")])
def test_intervals_p_values_and_letters_agree(design, pattern, which):
    layout = LAYOUTS[design]
    result = quietly(model_of(layout, layout.simulate(3, 1.3 * layout.effects(pattern))))
    assert np.isinf(result.params).any()
    means = result.marginal_means("variety", which=which)
    for table in (means.pairwise(), means.pairwise("none", 0.05), means.versus("V09")):
        excludes_zero = (table["ci_lower"] > 0) | (table["ci_upper"] < 0)
        assert (excludes_zero == (table["pvalue"] < 0.05)).all()
        known = table.dropna(subset="estimate")
        assert known["estimate"].between(known["ci_lower"], known["ci_upper"]).all()
    if which != "cumprob":
        letters, table = means.letters()["letters"], means.pairwise()
        share = [bool(set(letters[n[:3]]) & set(letters[n[-3:]])) for n in table.index]
        assert 0 < sum(share) < len(share) and (share == (table["pvalue"] >= 0.05)).all()


def test_a_variety_that_never_lodges_is_told_from_the_others():
    layout = Layout((4,) * 6, 3, 9)
    data = layout.simulate(1, np.zeros(6))
    data.loc[data["variety"] == "V01", "y"] = 1
    result = quietly(model_of(layout, data))
    table = result.marginal_means("variety").versus("V01")
    assert (table["estimate"] == np.inf).all() and (table["pvalue"] < 0.05).all()
    assert table["ci_lower"].between(0, 10, inclusive="neither").all()
    assert result.wald_test_terms().pvalues[0] < 0.03  # an analysis of variance gives 0.026


def test_only_levels_that_lie_wholly_at_one_end_are_infinite():
    grades = {"a": [1, 2, 2, 3], "b": [1, 1, 2, 3], "c": [4, 4, 5, 5], "d": [5] * 4, "e": [5] * 4}
    data = pd.DataFrame(grades).melt(var_name="variety", value_name="y")
    means = quietly(ThresholdModel.from_formula("y ~ variety", data)).marginal_means("variety")
    estimates = means.summary_frame()["estimate"]
    assert estimates["b"] < estimates["a"] < estimates["c"] < np.inf
    assert (estimates[["d", "e"]] == np.inf).all()
    table = means.pairwise().loc[["c - d", "c - e", "d - e"]]
    assert_allclose(table["estimate"], [-np.inf, -np.inf, np.nan])
    assert table["pvalue"].iloc[2] == 1


def test_an_average_with_one_separated_part_is_finite_and_tested():
    data = Layout((5,) * 4, 2, 3).simulate(2, [0, -2, 0, 0])
    data.loc[(data["variety"] == "V02") & (data["time"] == 1), "y"] = 1
    model = ThresholdModel.from_formula("y ~ variety * C(time)", data, groups="plot", time="time")
    table = quietly(model).marginal_means("variety").versus("V01")
    assert np.isfinite(table["estimate"]).all() and table["pvalue"].idxmin() == "V02 - V01"


def test_an_additive_model_has_the_same_tests_at_every_occasion():
    result = model_of(SMALL).fit()
    overall = result.marginal_means("variety").pairwise()["pvalue"]
    by_time = result.marginal_means("variety", by="time").pairwise()["pvalue"]
    assert_allclose(by_time, np.tile(overall, 3), rtol=1e-7)


@pytest.mark.parametrize("design", ["C", "E"])
def test_identical_varieties_seldom_get_different_letters(design):
    """The sandwich splits them in 89% of trials of design C. At 5%, 8 of 40 has chance 0.001."""
    layout, splits = LAYOUTS[design], 0
    for seed in range(40):
        means = quietly(model_of(layout, pattern="alike", seed=seed)).marginal_means("variety")
        splits += means.letters()["letters"].nunique() > 1
    assert splits < 8


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        (Layout((30, 3), 2, 3), "pooled"),
        (Layout((12,) * 8, 2, 3), "pooled"),
        (Layout((12,) * 3, 2, 3), "CR3"),
        (Layout((20,) * 14, 2, 3), "CR3"),
        (Layout((5,) * 8, 1, 5), "pooled"),
        (Layout((5,) * 3, 1, 5), "nonrobust"),
        (Layout((40,) * 5 + (4,), 1, 5), "nonrobust"),
    ],
)
def test_the_default_follows_the_replication(layout, expected):
    model = model_of(layout, pattern="alike")
    result = model.fit()
    assert result.cov_type == expected
    assert_allclose(result.params, model.fit(cov_type="nonrobust").params)
    assert_allclose(result.bse, model.fit(cov_type=expected).bse)
    assert ("(dispersion " in str(result.summary())) == (expected == "pooled")


def test_the_peas_keep_their_errors():
    peas = datasets.load_pea_lodging()
    model = ThresholdModel.from_formula("lodging ~ variety", peas, groups="plot", time="time")
    assert_allclose(model.fit().cov_params(), model.fit(cov_type="CR3").cov_params(), rtol=1e-12)


def test_large_levels_keep_their_own_variance_beside_a_small_one():
    model = model_of(Layout((60, 60, 3), 3, 4))
    pooled, sandwich = model.fit(), model.fit(cov_type="CR3")
    assert pooled.bse.iloc[0] == pytest.approx(sandwich.bse.iloc[0], rel=2e-3)
    assert "120 in larger levels keep their own" in " ".join(str(pooled.summary()).split())


def test_many_levels_of_moderate_size_get_their_own_degrees_of_freedom():
    table = model_of(Layout((20,) * 14, 2, 3)).fit().marginal_means("variety").pairwise("none")
    assert_allclose(table["pvalue"], 2 * stats.t.sf(table["t"].abs(), 38))


@pytest.mark.parametrize("cov_type", ["CR3", "CR0", "nonrobust"])
def test_a_chosen_covariance_is_kept_and_its_comparisons_warn(cov_type):
    means = model_of(SMALL).fit(cov_type=cov_type).marginal_means("variety")
    with pytest.warns(ValueWarning, match=f"only 2 subjects.*{cov_type}.*default"):
        table = means.pairwise()
    assert_allclose(table.iloc[:, 4], table["estimate"] / table["se"])


@pytest.mark.parametrize("options", [{}, {"method": "gee"}, {"bias_reduction": True}])
def test_weights_equal_repeated_plots(options):
    data = SMALL.simulate(5, SMALL.effects("spread") / 3).assign(n=lambda d: d["plot"] % 2 + 1)
    twice = data[data["n"] == 2].assign(plot=lambda d: d["plot"] + 100)
    weighted = model_of(SMALL, data, freq_weights="n").fit(**options)
    repeated = model_of(SMALL, pd.concat([data, twice])).fit(**options)
    tables = (result.marginal_means("variety").pairwise() for result in (weighted, repeated))
    assert weighted.cov_type == "pooled"
    assert_allclose(*tables, rtol=1e-5)


def test_coding_and_removed_rows_change_no_comparison():
    data = SMALL.simulate(1, SMALL.effects("spread") / 2)
    result = model_of(SMALL, data).fit()
    expected = result.marginal_means("variety").pairwise()
    summed = ThresholdModel.from_formula("y ~ C(variety, Sum)", data[::-1], **SMALL.options).fit()
    assert_allclose(summed.marginal_means("variety").pairwise(), expected, rtol=1e-6)
    result.remove_data()
    assert_allclose(
        pickle.loads(pickle.dumps(result)).marginal_means("variety").pairwise(), expected
    )


def test_dummies_in_an_array_are_pooled_too():
    model = model_of(SMALL)
    data = SMALL.simulate(1, SMALL.effects("spread") / 2)
    from_arrays = ThresholdModel(data["y"], model.exog, groups=data["plot"], time=data["time"])
    assert_allclose(from_arrays.fit().bse, model.fit().bse)


def mean_scores(formula, data, term, options, **fit):
    result = ThresholdModel.from_formula(formula, data, **options).fit(**fit)
    return result.marginal_means(term, which="mean").summary_frame()


def test_the_only_rating_in_a_category_does_not_inflate_the_errors():
    data = trial(3, varieties=2, plots=25, occasions=1, categories=3, spread=0.3)
    data["y"] += 2
    data.loc[[0, 30], "y"] = [1, 2]  # two rare grades, with one rating each
    options = {"groups": "plot", "categories": [1, 2, 3, 4, 5]}
    without = [
        mean_scores("y ~ variety", data.drop(index=row), "variety", options, cov_type="nonrobust")
        for row in data.index
    ]
    exact = np.std([table["estimate"] for table in without], axis=0) * np.sqrt(49)
    assert_allclose(mean_scores("y ~ variety", data, "variety", options)["se"], exact, rtol=0.25)
    with pytest.warns(ValueWarning, match="only rating of a category"):
        one_step = mean_scores("y ~ variety", data, "variety", options, cov_type="CR3")
    assert one_step["se"].iloc[0] > 2 * exact[0]


def test_quality_of_life_is_near_the_exact_jackknife():
    data, options = outside_data.read("quality_of_life.csv"), {"groups": "Patient", "time": "Time"}
    assert_allclose(mean_scores("QoL ~ Treat", data, "Treat", options)["se"], [0.24, 0.19], 0.05)


def test_effects_within_plots_cost_no_degrees_of_freedom():
    data = Layout((3,) * 4, 3, 9).simulate(2, np.zeros(4))
    model = ThresholdModel.from_formula("y ~ variety * C(time)", data, groups="plot")
    result = model.fit()
    assert len(result.params.filter(like="[T.")) == 11 and 6 < result.df_resid_inference <= 8
    assert result.marginal_means("variety", by="time").pairwise()["pvalue"].notna().all()
    with pytest.raises(ValueError, match="Too few subjects.*MixedThresholdModel"):
        model.fit(cov_type="CR3")


def test_a_trial_without_replicates_is_refused():
    layout = Layout((1,) * 8, 6, 3)
    with pytest.raises(ValueError, match="Too few subjects for a pooled variance"):
        ThresholdModel.from_formula(
            "y ~ variety", layout.simulate(0, np.zeros(8)), groups="plot"
        ).fit()


def test_a_trend_within_plots_is_not_charged_with_the_variance_between_them():
    """The jackknife of a trend that all plots share rests on all of them, and is the yardstick."""
    layout = Layout((4,) * 40, 4, 9)
    data = layout.simulate(0, np.zeros(40), correlation=0.9)
    model = ThresholdModel.from_formula("y ~ variety + time", data, groups="plot")
    assert model.fit().bse["time"] == pytest.approx(model.fit(cov_type="CR3").bse["time"], rel=0.15)


def test_levels_that_lie_above_all_others_are_still_compared_with_each_other():
    layout = Layout((4,) * 6, 3, 5)
    data = layout.simulate(1, [0, 0, 0, 0, -1.5, 1.5])
    data.loc[data["variety"] > "V04", "y"] += 5  # grades that no other variety reaches
    model = ThresholdModel.from_formula("y ~ variety", data, groups="plot")
    row = quietly(model).marginal_means("variety").pairwise("none").loc["V05 - V06"]
    assert np.isfinite(row[["estimate", "ci_lower", "ci_upper"]].astype(float)).all()
    assert row["t"] < -1
