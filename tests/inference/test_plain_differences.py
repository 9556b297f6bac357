"""The tests of a small trial: against what they reduce to, and on trials that plainly differ."""

import copy
import pickle

import numpy as np
import outside_data
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from random_trials import draw
from scipy import optimize, special, stats
from small_trials import Layout
from statsmodels.stats.oneway import anova_oneway

from ordthresh import MixedThresholdModel, ThresholdModel, datasets

pytestmark = [
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning"),
    pytest.mark.filterwarnings("error:Wald's test stands in"),
]

BY_PLOT = {"groups": "plot", "time": "time"}
CUTS = np.linspace(-2.5, 2.5, 4)


def fit(formula, data, how=None, **options):
    kind = MixedThresholdModel if "|" in formula else ThresholdModel
    return kind.from_formula(formula, data, **options).fit(**how or {})


def crossed(**sizes):
    index = pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes))
    return index.to_frame(index=False)


def five_varieties():
    grades = {"A": "1121", "B": "1222", "C": "3334", "D": "4443", "E": "5554"}
    rows = [(name, block, int(y)) for name, own in grades.items() for block, y in enumerate(own)]
    return pd.DataFrame(rows, columns=["gen", "block", "y"])


# What the statistics reduce to.


@pytest.mark.parametrize("grades", [2, 5, 9])
def test_the_score_test_of_a_one_way_layout_is_the_analysis_of_variance_of_ranks(grades):
    layout = Layout((3, 4, 5, 3, 6), 1, grades)
    data = layout.simulate(grades, layout.effects("spread") / 2)
    expected = stats.f_oneway(*(own for _, own in data["y"].rank().groupby(data["variety"])))
    row = fit("y ~ variety", data).anova().loc["variety"]
    assert_allclose(row, [expected.statistic, 4, 16, expected.pvalue], rtol=1e-5)


def test_three_arms_rated_repeatedly_get_about_welchs_test_of_the_mean_ranks():
    data = Layout((12, 12, 12), 3, 5).simulate(3, [0, 0.5, 1.5])
    plots = data.assign(rank=data["y"].rank()).groupby(["variety", "plot"])["rank"].mean()
    expected = anova_oneway([own for _, own in plots.groupby("variety")], use_var="unequal")
    row = fit("y ~ variety", data, groups="plot").anova().loc["variety"]
    assert row["F"] == pytest.approx(expected.statistic, rel=0.01)
    assert row["df_denom"] == pytest.approx(expected.df_denom, rel=0.05)


def test_pairs_are_ranked_by_twice_the_loss_when_they_share_a_mean():
    data = five_varieties()
    result = fit("y ~ gen", data)
    table = result.marginal_means("gen").pairwise()
    thresholds = result._fit.found["small trial False"].analysis.params[4:]
    cuts = np.r_[-np.inf, thresholds, np.inf]

    def greatest(names):
        y = data.loc[data["gen"].isin(names), "y"].to_numpy()

        def loss(mean):
            chances = special.expit(cuts[y] - mean) - special.expit(cuts[y - 1] - mean)
            ends = special.expit([thresholds[-1] - mean, mean - thresholds[0]])
            return -np.log(chances).sum() - len(names) * np.log(ends).sum() / 8

        return -optimize.minimize_scalar(loss, bounds=(-10, 20), method="bounded").fun

    pairs = (name.split(" - ") for name in table.index)
    ratios = np.array([2 * (greatest([a]) + greatest([b]) - greatest([a, b])) for a, b in pairs])
    dispersions = ratios / table["t"] ** 2  # one for the whole trial; the curves are tabulated
    assert_allclose(dispersions, dispersions.mean(), rtol=0.01)


def test_normal_measurements_get_the_t_tests_and_the_scale_of_reml():
    rng, data = np.random.default_rng(0), crossed(gen=12, block=4)
    data["y"] = (data["gen"] / 4 + data["block"] / 3 + rng.normal(size=48)).round(2)
    means = data.groupby("gen")["y"].mean()
    fitted = means[data["gen"]].to_numpy() + data.groupby("block")["y"].transform("mean")
    sigma = np.sqrt(((data["y"] - fitted + data["y"].mean()) ** 2).sum() / 33)
    result = fit("y ~ C(gen) + C(block)", data, link="probit")
    table = result.marginal_means("gen").versus(0)
    expected = (means[1:] - means[0]).to_numpy() / sigma
    assert table["estimate"] @ expected / (expected @ expected) == pytest.approx(1, abs=0.07)
    assert table["t"] @ expected / (expected @ expected) == pytest.approx(np.sqrt(2), rel=0.07)
    assert result.params.iloc[:11] @ expected / (expected @ expected) > 1.15


def test_two_levels_get_the_same_test_in_every_table():
    data = Layout((8, 5), 3, 5).simulate(0, [0, 1.5])
    result = fit("y ~ variety", data, **BY_PLOT)
    pair, row = result.marginal_means("variety").pairwise().iloc[0], result.anova().loc["variety"]
    assert_allclose([pair["t"] ** 2, pair["df"], pair["pvalue"]], row[["F", "df_denom", "pvalue"]])
    assert result.wald_test_terms().pvalues[0] == pytest.approx(pair["pvalue"])


# Trials that plainly differ.


@pytest.mark.parametrize("formula", ["gen + C(block)", "gen", "gen + (1 | block)"])
def test_five_varieties_whose_grades_barely_overlap(formula):
    result = fit(f"y ~ {formula}", five_varieties())
    assert np.isinf(result.params.filter(like="gen")).sum() == 3
    assert result.anova().loc["gen", "pvalue"] < 1e-3
    means = result.marginal_means("gen")
    table = means.letters()
    assert list(table.index) == list("ABCDE") and np.isfinite(table["estimate"]).all()
    assert (means.pairwise()["pvalue"] < 0.05).sum() >= 7
    assert "integrated out" in " ".join(str(means).split())


def test_a_table_says_which_statistic_it_holds():
    small = fit("y ~ gen + block", five_varieties())
    assert small.anova().attrs["statistic"] == {"gen": "score", "block": "likelihood ratio"}
    assert "score, likelihood ratio" in str(small.anova()) and "score" in str(
        small.wald_test_terms()
    )
    assert "likelihood ratio" in str(small.marginal_means("gen").pairwise())
    assert "are Wald's" in " ".join(small.notes)
    large = fit("lodging ~ variety", datasets.load_pea_lodging(), **BY_PLOT)
    assert large.anova().columns.name == "Wald"
    assert large.marginal_means("variety").pairwise().attrs["statistic"] == "Wald"


def test_a_fit_with_the_normal_reference_keeps_its_columns():
    result = fit("y ~ gen", five_varieties().query("gen < 'D'"))
    assert not result.use_t and list(result.wald_test_terms().summary_frame())[0] == "chi2"
    table = result.marginal_means("gen").pairwise("none")
    assert_allclose(table["pvalue"], 2 * stats.norm.sf(table["z"].abs()))
    assert result.wald_test_terms().pvalues[0] == pytest.approx(result.anova()["pvalue"].item())


def test_a_block_with_the_lowest_grade_throughout_leaves_the_means_finite():
    data = five_varieties()
    data = pd.concat([data, data.query("block == 0").assign(block=4, y=1)])
    table = fit("y ~ gen + C(block)", data).marginal_means("gen").letters()
    assert list(table.index) == list("ABCDE") and np.isfinite(table["estimate"]).all()


def test_a_dose_that_orders_the_ratings_perfectly():
    data = pd.DataFrame({"dose": np.arange(60.0), "y": np.arange(60) // 20})
    assert fit("y ~ dose", data).anova().loc["dose", "pvalue"] < 1e-8


@pytest.mark.parametrize("method", ["ml", "gee"])
def test_counts_within_few_plots(method):
    data, rng = crossed(trt=6, block=3), np.random.default_rng(0)
    chance = special.expit(np.where(data["trt"] == 0, 0.7, -3) + 0.6 * rng.normal(size=18))
    data = data.assign(plot=range(18), n=rng.binomial(170, chance), y=1)
    data = pd.concat([data, data.assign(n=170 - data["n"], y=0)])
    options = {"groups": "plot", "subsamples": True, "freq_weights": "n"}
    result = fit("y ~ C(trt) + C(block)", data, {"method": method}, **options)
    assert result.anova().loc["C(trt)", "pvalue"] < 1e-4
    assert (result.marginal_means("trt").versus(0)["pvalue"] < 0.01).all()


def test_occasions_whose_grades_drift_apart():
    rng, data = np.random.default_rng(0), crossed(patient=16, week=5)
    latent = 1.5 * rng.normal(size=16)[data["patient"]] - 1.2 * data["week"]
    data["y"] = np.clip(np.rint(7 + latent + 0.5 * rng.normal(size=80)), 1, 8)
    result = fit("y ~ 1", data, groups="patient", time="week")
    assert result.anova().loc["week", "df"] == 4 and result.anova().loc["week", "pvalue"] < 1e-4
    assert result.marginal_means("week").pairwise().loc["1 - 4", "pvalue"] < 1e-3


@pytest.mark.parametrize("coding", ["C(time, Sum)", "C(time)"])
@pytest.mark.parametrize("plots", [5, 25])
def test_a_first_day_on_which_every_plot_is_healthy(coding, plots):
    data = Layout((plots,) * 4, 4, 5).simulate(0, [-1, 0, 1, 2])
    data.loc[data["time"] == 1, "y"] = 1
    result = fit(f"y ~ variety * {coding}", data, **BY_PLOT)
    without = fit("y ~ variety * C(time, Sum)", data.query("time > 1"), **BY_PLOT)
    expected = without.wald_test_terms().table
    assert_allclose(result.wald_test_terms().table, expected, rtol=1e-4)
    table = result.anova()
    assert_allclose(table["pvalue"].iloc[:2], expected["pvalue"], rtol=1e-4)
    assert table.loc["time", "df"] == 3 and table.loc["time", "pvalue"] < 1e-4


def test_bias_reduction_converges_where_a_single_rating_lies_in_a_wide_category():
    for seed in range(12):
        rng, data = np.random.default_rng(seed), crossed(gen=30, rep=3).drop([0, 1, 3, 4, 6, 7])
        latent = 4 * rng.normal(size=30)[data["gen"]] + rng.logistic(size=len(data))
        data["y"] = np.digitize(latent, [-5, -2, 2, 5])
        assert fit("y ~ C(gen) + C(rep)", data, {"bias_reduction": True, "maxiter": 60}).converged


# Trials that do not differ. The bounds are passed by chance once in 500 runs if the rate is 5%.


def test_equal_years_are_tested_against_their_blocks():
    rejected = 0
    for seed in range(30):
        rng, data = np.random.default_rng(seed), crossed(year=3, block=3, gen=6)
        blocks = 1.5 * rng.normal(size=9)[3 * data["year"] + data["block"]]
        data["y"] = np.digitize(blocks + rng.logistic(size=54), CUTS)
        row = fit("y ~ C(gen) + (1 | year:block)", data, time="year").anova().loc["year"]
        rejected += row["pvalue"] < 0.05
        assert row["df_denom"] < 10
    assert rejected <= 6


def test_a_small_erratic_arm_keeps_its_own_variance():
    rejected = np.zeros(2)
    for seed in range(80):
        rng, data = np.random.default_rng(seed), crossed(plot=24, time=4)
        data["arm"] = np.where(data["plot"] < 18, "a", "b")
        subjects = rng.normal(size=24) * np.repeat([0.3, 2], [18, 6])
        data["y"] = np.digitize(subjects[data["plot"]] + rng.logistic(size=96), CUTS)
        result = fit("y ~ arm", data, **BY_PLOT)
        rejected += np.array([result.wald_test_terms().pvalues[0], result.pvalues.iloc[0]]) < 0.05
    assert rejected.max() <= 10


@pytest.mark.parametrize("plots", [10, 12, 20])
def test_the_loss_of_a_plot_does_not_change_the_method(plots):
    data = Layout((plots,) * 6, 3, 5).simulate(0, np.linspace(-1, 1, 6))
    tables = [
        fit("y ~ variety", rows, **BY_PLOT).marginal_means("variety").pairwise()
        for rows in (data, data.query("plot > 0"))
    ]
    assert tables[0].attrs == tables[1].attrs
    others = ~tables[0].index.str.contains("V01")
    assert_allclose(*(table.loc[others, "t"] for table in tables), rtol=0.03, atol=0.02)


@pytest.mark.parametrize("pattern", ["modest", "huge"])
def test_intervals_cover_the_true_differences(pattern):
    covered = []
    for seed in range(40):
        trial = draw("rated_once", pattern, seed)
        table = trial.analyse(trial.data).marginal_means("variety").pairwise("none")
        covered.append(
            trial.differences.clip(table["ci_lower"], table["ci_upper"]) == trial.differences
        )
    assert np.mean([np.mean(own) for own in covered]) > 0.9


def test_the_bound_on_a_difference_without_overlap_allows_for_repeated_ratings():
    covered = 0
    for seed in range(60):
        trial = draw("two_arms", "huge", seed)
        row = trial.analyse(trial.data).marginal_means("variety").pairwise().iloc[0]
        covered += row["ci_lower"] <= trial.differences[0] <= row["ci_upper"]
    assert covered >= 56


# The table of terms in a large trial.


def factorial():
    rng, data = np.random.default_rng(4), crossed(a=3, b=2, row=70).sample(380, random_state=0)
    data["x"] = rng.normal(2, 1, len(data))
    latent = (
        0.3 * data["a"] * data["b"] + 0.2 * data["x"] * data["a"] + rng.logistic(size=len(data))
    )
    return data.assign(y=np.digitize(latent, [-1, 0.5, 2]))


@pytest.mark.parametrize("method", ["ml", "wls"])
def test_main_effects_are_averaged_whatever_the_coding(method):
    data, how = factorial(), {"method": method}
    plain, centred = "C(a) * C(b)", "C(a, Sum) * C(b, Sum)"
    if method == "ml":
        plain, centred = f"{plain} * x", f"{centred} * center(x)"
    table = fit(f"y ~ {plain}", data, how).anova()
    expected = fit(f"y ~ {centred}", data, how).wald_test_terms().table
    assert list(table) == ["F", "df", "df_denom", "pvalue"] and (table["df_denom"] == np.inf).all()
    assert_allclose(table["F"] * table["df"], expected["statistic"], rtol=1e-6)
    assert_allclose(table["pvalue"], expected["pvalue"], rtol=1e-6)


def test_slopes_within_levels_are_tested_together():
    result = fit("y ~ C(a) + C(a):x", factorial())
    expected = result.wald_test(np.eye(8)[2:5])
    assert_allclose(result.anova().loc["C(a):x", ["df", "pvalue"]], [3, expected.pvalue])


def test_the_occasions_of_a_large_trial_are_tested_by_their_means():
    result = fit("lodging ~ variety", datasets.load_pea_lodging(), **BY_PLOT)
    steps = np.hstack([np.zeros((2, 2)), np.repeat(np.diff(np.eye(3), axis=0), 2, axis=1)])
    assert result.anova().loc["time", "pvalue"] == pytest.approx(result.wald_test(steps).pvalue)


def test_an_empty_cell_leaves_its_level_in_the_test():
    data = crossed(a=3, b=3, row=3).query("a + b < 4")
    data["y"] = 3 * (data["a"] == 2) + data["row"] % 2 + (data["row"] == 2) * (data["b"] == 1)
    tables = [fit(f"y ~ C(a, {c}) * C(b, {c})", data).anova() for c in ("Treatment", "Helmert")]
    assert list(tables[0]["df"]) == [2, 2, 3] and tables[0]["pvalue"].iloc[0] < 0.01
    assert_allclose(*tables, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"groups": "plot"}])
def test_the_coding_of_the_scale_changes_no_test_of_a_large_trial(options):
    data = factorial().assign(plot=lambda d: d["a"] * 100 + d["row"])
    results = [
        fit("y ~ C(a) + x", data, scale=s, **options) for s in ("C(b)", "C(b, Treatment(1))")
    ]
    assert_allclose(*(result.anova() for result in results), rtol=1e-6)
    tables = [result.marginal_means("a").pairwise(alpha=0.01) for result in results]
    assert_allclose(*(table["pvalue"] for table in tables), rtol=1e-6)
    assert ((tables[0]["ci_upper"] < 0) == (tables[0]["pvalue"] < 0.01)).all()


# Variances beside many small levels.


@pytest.fixture(scope="module")
def series():
    rng, data = np.random.default_rng(1), crossed(gen=40, site=3, rep=2)
    latent = 2 * rng.normal(size=40)[data["gen"]] + rng.logistic(size=240)
    latent += 1.3 * rng.normal(size=120)[3 * data["gen"] + data["site"]]
    data["y"] = np.digitize(latent, [-8, -4, -1.5, 1.5, 4, 8])
    random = "C(site) + (1 | site:rep) + (1 | gen:site)"
    return fit(f"y ~ C(gen) + {random}", data), fit(f"y ~ {random} + (1 | gen)", data)


def test_variances_are_those_of_the_model_with_the_levels_random(series):
    fixed, random = series
    table = fixed.variance_components()
    assert fixed.params["gen:site Var"] < table.loc["gen:site Var", "estimate"] / 2
    assert_allclose(table, random.variance_components().loc[table.index], rtol=1e-2, atol=1e-4)
    tests = [result.test_variance("gen:site").statistic for result in series]
    assert tests[0] == pytest.approx(tests[1], rel=1e-5)
    assert "levels of C(gen) are many and small" in " ".join(fixed.notes)


def test_they_outlive_the_rows(series):
    bare = copy.deepcopy(series[0])
    bare.remove_data()
    assert bare._fit.found["levels integrated"].data is None
    assert str(pickle.loads(pickle.dumps(bare)).summary()) == str(series[0].summary())


def test_one_rating_in_a_rare_category_does_not_condemn_the_model(series):
    assert series[0].goodness_of_fit().pvalue > 0.01
    assert (series[0].test_proportional_odds()["pvalue"] > 0.01).all()


# Published data.


def test_maize_leaf_spot():
    sites = outside_data.read("maize_leaf_spot.csv").groupby("site")
    results = {site: fit("y ~ gen + rep", data) for site, data in sites}
    found = [site for site, result in results.items() if result.anova().loc["gen", "pvalue"] < 0.05]
    assert found == ["CM", "GO", "JT", "PL", "PM", "SP"]
    assert (results["CM"].marginal_means("gen").pairwise()["pvalue"] < 0.05).sum() >= 180


def test_grape_bunches():
    data = outside_data.read("grape_bunches.csv")
    options = {"groups": "plot", "subsamples": True, "freq_weights": "n"}
    result = fit("y ~ trt + block", data, {"method": "gee"}, **options)
    assert result.wald_test_terms().table.loc["trt", "pvalue"] < 1e-4


def test_chocolates():
    data = outside_data.read("chocolates.csv")
    results = (
        fit("y ~ product + (1 | judge)", data, scale=s) for s in ("C(judge)", "C(judge, Sum)")
    )
    first, second = (result.anova().loc["product", "pvalue"] for result in results)
    assert first == pytest.approx(second, rel=1e-4) and 1e-13 < first < 1e-10


def test_lettuce_mildew():
    data = outside_data.read("lettuce_mildew.csv")
    result = fit("y ~ gen + site + (1 | site:rep) + (1 | gen:site)", data)
    estimate = result.variance_components().loc["gen:site Var", "estimate"]
    assert estimate == pytest.approx(1.06, abs=0.01)
    assert result.test_variance("gen:site").pvalue == pytest.approx(2e-5, rel=0.05)
    assert fit("y ~ gen + rep", data.query("site == 'L3'"), {"bias_reduction": True}).converged


def test_panic():
    result = fit("y ~ 1", outside_data.read("panic.csv"), groups="patient", time="week")
    assert result.anova().loc["week", "pvalue"] < 1e-3
    assert result.marginal_means("week").pairwise().loc["2 - 8", "pvalue"] < 1e-3
