"""The tests of scale and nominal terms in a small trial."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from random_trials import draw
from scipy import sparse, special, stats
from statsmodels.stats.oneway import anova_generic
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import MixedThresholdModel, ThresholdModel
from ordthresh.estimators.divergence import FINITE
from ordthresh.estimators.small_trials.cell_scales import CellScales
from ordthresh.estimators.small_trials.score_tests import FRatio
from ordthresh.estimators.small_trials.spacing_scores import SpacingScores
from ordthresh.estimators.small_trials.trial import Trial
from ordthresh.estimators.unidentified import fix_unidentified
from ordthresh.numerics.newton import Solution

pytestmark = [
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning"),
    pytest.mark.filterwarnings("error:Wald's test stands in"),
]

CUTS = [-2.0, -0.6, 0.6, 2.0]


def fit(formula, data, how=None, **options):
    kind = MixedThresholdModel if "|" in formula else ThresholdModel
    return kind.from_formula(formula, data, **options).fit(**how or {})


def arms(seed, subjects=16, visits=4, spread=1.0, shift=0.0, count=2):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(subjects), visits)})
    data = data.assign(arm=data["id"] % count, visit=np.tile(range(visits), subjects))
    is_second = data["arm"] == 1
    noise = rng.logistic(size=len(data)) * np.where(is_second, spread, 1)
    latent = noise + 0.5 * rng.normal(size=subjects)[data["id"]] + shift * is_second
    return data.assign(y=np.digitize(latent, CUTS), arm=data["arm"].map("abc".__getitem__))


def by_the_textbook(data, params, loadings, unit):
    """For the scale of three arms: Henderson's equations, with every matrix written out."""
    x = pd.get_dummies(data["arm"], dtype=float).to_numpy()
    y, n_effects = data["y"].to_numpy(), loadings.shape[1]

    def probabilities(p):  # 2 slopes, 4 thresholds, 2 scales, a common scale, and the effects
        location = p[2:6] - (x[:, 1:] @ p[:2] + loadings @ p[9:])[:, None]
        below = special.expit(location / np.exp(x[:, 1:] @ p[6:8] + p[8])[:, None])
        return np.diff(below, prepend=0, append=1)

    at = np.r_[params, np.zeros(1 + n_effects)]
    prior = np.diag(1.0 * (np.arange(len(at)) > 8))
    for _ in range(60):  # scoring, to the mode of the effects
        p, steps = probabilities(at), 1e-5 * np.eye(len(at))
        slopes = np.dstack([probabilities(at + h) - probabilities(at - h) for h in steps]) / 2e-5
        scores = (slopes / p[..., None])[np.arange(len(y)), y]
        each = np.einsum("nka,nkb->nab", slopes / p[..., None], slopes)
        total, information = scores.sum(axis=0) - prior @ at, each.sum(axis=0) + prior
        at[9:] += np.linalg.solve(information[9:, 9:], total[9:])
    inverse = np.linalg.pinv(information, 1e-9)
    tested = inverse[:, 6:8] @ np.linalg.inv(np.linalg.cholesky(inverse[6:8, 6:8])).T
    observed = expected = products = 0
    for own in (unit == u for u in np.unique(unit)):
        mine = each[own].sum(axis=0)
        z = (scores[own].sum(axis=0) - mine @ inverse @ total) @ tested
        w, e = tested.T @ mine @ tested, tested.T @ (mine - mine @ inverse @ mine) @ tested
        observed, expected = observed + z @ z, expected + np.trace(e)
        products += np.trace(e @ w)
    return ((total @ tested) ** 2).sum(), observed / expected, expected**2 / products


@pytest.mark.parametrize("kind", ["single ratings", "subjects", "mixed"])
def test_the_scores_equal_those_of_a_slow_formula(kind):
    data, params = arms(0, 12, spread=2, count=3), np.r_[0.3, -0.2, CUTS, 0.0, 0.0]
    formula = "y ~ arm" + " + (1 | id)" * (kind == "mixed")
    result = fit(formula, data, scale="arm", **{"groups": "id"} if kind == "subjects" else {})
    trial = Trial.of(result._fit.data.design, result._fit.spec, result._fit.working)
    loadings = 0.8 * np.eye(12)[data["id"]][:, : 12 * (kind == "mixed")]
    whole = np.r_[params, [0.8] * (kind == "mixed")]
    found = SpacingScores.at(trial, whole, np.eye(8)[6:])
    unit = data["id"] if kind == "subjects" else np.arange(len(data))
    expected = by_the_textbook(data, params, loadings, np.asarray(unit))
    assert found.rank == 2
    assert_allclose([found.statistic, found.design_effect, found.df], expected, rtol=1e-6)


@pytest.mark.parametrize("part", ["scale", "nominal"])
def test_with_many_ratings_it_nears_the_likelihood_ratios(part):
    """The small blocks make it a small trial. They have no effect, so the ratios need none."""
    found, expected, formula = [], [], "y ~ 1" + " + arm" * (part == "scale")
    for seed in range(4):
        data = arms(seed, 600, 1, spread=1.4, shift=0.15, count=3).eval("block = id // 9")
        table = fit(f"{formula} + C(block)", data, **{part: "arm"}).anova()
        assert table.attrs["statistic"][f"{part}:arm"] == "score"
        shifted = fit("y ~ arm", data)
        pvalues = [fit(formula, data, **{part: "arm"}).compare_lr_test(shifted)[1]]
        if part == "nominal":
            pvalues.append(shifted.llr_pvalue)
        found.append(table["pvalue"].iloc[-1])
        expected.append(stats.combine_pvalues(pvalues)[1])
    assert np.log(found).sum() == pytest.approx(np.log(expected).sum(), rel=0.15)


MODELS = {
    "scale": ("y ~ arm", {"scale": "arm", "groups": "id"}),
    "nominal": ("y ~ 1", {"nominal": "arm", "groups": "id"}),
    "mixed scale": ("y ~ arm + (1 | id)", {"scale": "arm"}),
    "mixed nominal": ("y ~ 1 + (1 | id)", {"nominal": "arm"}),
    "adjacent": ("y ~ 1", {"nominal": "arm", "groups": "id", "family": "adjacent"}),
    "sequential": ("y ~ 1", {"nominal": "arm", "groups": "id", "family": "sequential"}),
    "offset": ("y ~ arm", {"scale": "arm", "groups": "id", "offset": np.cos(np.arange(64)) / 9}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_plain_difference_in_spread_is_found(name):
    """One arm keeps to the middle of the scale, and the other to its ends."""
    data = arms(2, spread=12)
    data.loc[data["arm"] == "a", "y"] = data["y"].clip(1, 3)
    assert fit(MODELS[name][0], data, **MODELS[name][1]).anova()["pvalue"].iloc[-1] < 2e-3


@pytest.mark.parametrize("name", [name for name in MODELS if "nominal" in MODELS[name][1]])
def test_a_nominal_term_whose_levels_share_no_grade_is_found(name):
    data = arms(3).assign(y=lambda d: np.where(d["arm"] == "a", d["y"] % 2, 2 + d["y"] % 3))
    assert fit(MODELS[name][0], data, **MODELS[name][1]).anova()["pvalue"].iloc[-1] < 1e-3


@pytest.mark.parametrize("name", ["scale", "nominal"])
def test_arms_that_are_alike_seldom_differ(name):
    formula, options = MODELS[name]
    found = [fit(formula, arms(s, 12), **options).anova()["pvalue"].iloc[-1] for s in range(60)]
    assert np.mean(np.less(found, 0.05)) <= 0.1 and 0.4 < np.mean(found) < 0.7


@pytest.mark.parametrize("part", ["scale", "nominal"])
@pytest.mark.parametrize("groups", [None, "id"])
def test_counts_give_the_test_of_the_rows_written_out(part, groups):
    data = arms(4, 8, 2, spread=3).assign(n=lambda d: 1 + (d["id"] % 3 == 0))
    rows = pd.concat([data, data[data["n"] == 2].eval("id = id + 100")])
    formula, options = "y ~ visit" + " + arm" * (part == "scale"), {part: "arm", "groups": groups}
    counted = fit(formula, data, freq_weights="n", **options).anova()
    assert counted.attrs["statistic"][f"{part}:arm"] == "score"
    assert_allclose(counted, fit(formula, rows, **options).anova(), rtol=1e-5)


def test_with_two_grades_a_nominal_term_is_a_slope():
    data = arms(5, shift=1, count=3).assign(y=lambda d: 1 * (d["y"] > 2))
    nominal, slope = fit("y ~ visit", data, nominal="arm"), fit("y ~ visit + arm", data)
    assert_allclose(nominal.anova().loc["nominal:arm"], slope.anova().loc["arm"], rtol=1e-4)


def test_every_way_of_asking_gives_the_same_test():
    result = fit("y ~ arm", arms(6, spread=3, count=3), scale="arm", groups="id")
    row = result.anova().loc["scale:arm"]
    table = result.wald_test_terms(combine_terms=["arm"]).table
    assert table.loc["scale:arm", "pvalue"] == pytest.approx(row["pvalue"])
    assert result.wald_test(np.eye(8)[6:] + np.eye(8)[7]).pvalue == pytest.approx(row["pvalue"])
    assert table["df_constraint"].iloc[-1] == 4 and table.columns.name == "score"


@pytest.mark.parametrize(
    "hypothesis", [(np.eye(12)[4:6], [0.0, 0.0]), (np.eye(12)[4:], np.ones(8))]
)
def test_a_hypothesis_that_is_not_that_of_an_absent_term_keeps_wald_s_test(hypothesis):
    data, options = arms(6, 18, 8, count=3), {"nominal": "arm", "groups": "id"}
    result = fit("y ~ 1", data, **options)
    assert result.anova().attrs["statistic"] == {"nominal:arm": "score"}
    ordinary = fit("y ~ 1", data, {"cov_type": "CR3"}, **options)
    assert result.wald_test(hypothesis).pvalue == pytest.approx(
        ordinary.wald_test(hypothesis).pvalue
    )


def many_dates():
    """24 plots, which are too many for a small trial, and too few for 28 constraints."""
    return arms(7, 24, 8).assign(y=lambda d: (d["id"] + d["id"] // 5 * d["visit"] + d["y"]) % 5)


def test_a_term_with_more_constraints_than_subjects_is_tested_even_without_the_rows():
    result = fit("y ~ 1", many_dates(), nominal="C(visit)", groups="id")
    assert not result._fit.settings.few_subjects and np.isfinite(result.params).all()
    bare = copy.deepcopy(result)
    bare.remove_data()
    assert result.anova()["df"].item() == 28 and result.anova()["pvalue"].item() > 0.05
    pd.testing.assert_frame_equal(bare.anova(), result.anova())


def test_a_term_that_a_chosen_covariance_cannot_test_leaves_the_other_rows():
    how = {"cov_type": "CR0"}
    result = fit("y ~ arm", many_dates(), how, nominal="C(visit)", groups="id")
    with pytest.warns(ValueWarning, match=r"nominal:C\(visit\): The covariance of the 28"):
        table = result.anova()
    assert table["pvalue"].isna().tolist() == [False, True]


def test_a_scale_that_runs_away_in_a_larger_trial_does_not_hide_the_varieties():
    data = arms(8, 120, 1, shift=3, count=3).assign(y=lambda d: d["y"].mask(d["arm"] == "a", 2))
    found = [fit("y ~ arm", data, scale=coding).anova() for coding in ("arm", "C(arm, Sum)")]
    assert (found[0]["pvalue"] < 1e-3).all()
    assert_allclose(found[0], found[1], rtol=1e-4)


def test_a_search_that_ends_where_the_likelihood_is_lost_has_diverged():
    def lost(*arguments, **options):
        raise ValueError("The data have probability zero at the starting values.")

    ones = np.ones(2)
    ended = Solution(ones, -1.0, ones, np.eye(2), None, ones, 30, "singular")
    assert fix_unidentified(lost, ended, ones > 0, FINITE, ones, 100)[0].status == "divergent"


@pytest.mark.parametrize("chi_square", [0.0, 3.0, 400.0])
def test_an_f_ratio_and_a_chi_square_with_one_p_value(chi_square):
    ratio = FRatio.like(chi_square, 3, 11.5)
    assert stats.f.sf(ratio.statistic, 3, 11.5) == pytest.approx(
        stats.chi2.sf(chi_square, 3), 1e-9, 0
    )
    assert ratio.chi_square == pytest.approx(chi_square)


def by_grades(**grades):
    rows = [(name, int(y)) for name, own in grades.items() for y in own]
    return pd.DataFrame(rows, columns=["gen", "y"])


# Five ratings of 1 are too few if that level's scale is free: they could be five heads of a coin.
@pytest.mark.parametrize(("part", "copies"), [("nominal", 1), ("nominal", 6), ("scale", 3)])
def test_levels_with_a_spread_of_their_own_are_separated_at_the_ends_of_the_scale(part, copies):
    data = by_grades(A="11111" * copies, B="23432" * copies, C="55555" * copies)
    result = fit("y ~ 1" + " + gen" * (part == "scale"), data, **{part: "gen"})
    assert result.marginal_means("gen").letters()["letters"].tolist() == list("abc")


def test_one_nominal_column_is_tested_while_the_others_keep_their_thresholds_in_order():
    data = by_grades(A="1121", B="1222", C="3334", D="4443", E="5554")
    result = fit("y ~ 1", data, nominal="gen")
    of_e = np.eye(len(result.params))[result.params.index.str.contains("T.E")]
    assert result.wald_test(of_e).pvalue < 0.01


def test_few_ratings_of_each_nominal_or_scale_level_make_a_small_trial():
    data = arms(9, 30, 8, count=3)
    for part in ("nominal", "scale"):
        assert fit("y ~ visit", data, groups="id", **{part: "arm"})._fit.settings.few_subjects
        assert not fit("y ~ visit", data, **{part: "arm"})._fit.settings.few_subjects


def test_a_scale_for_each_variety_costs_degrees_of_freedom_and_hides_no_difference():
    found = []
    for seed in range(30):
        data = arms(seed, 12, 1, count=3)
        pairs = fit("y ~ arm", data, {"maxiter": 5}, scale="arm").marginal_means("arm").pairwise()
        found.append(pairs["pvalue"].min())
    assert np.less(found, 0.05).sum() <= 3
    data = arms(0, 12, 3, shift=6, count=3)
    own, common = (
        fit("y ~ arm", data, groups="id", scale=scale).anova() for scale in ("arm", None)
    )
    assert own.loc["arm", "pvalue"] < 0.05
    assert own.loc["arm", "df_denom"] < common.loc["arm", "df_denom"]


def test_variances_are_found_beyond_a_near_root():
    data = draw("rated_once", "huge", 16).data
    result = fit("y ~ variety + C(block)", data, {"maxiter": 5}, scale="variety")
    assert result.anova().loc["variety", "pvalue"] < 0.05


def test_the_occasions_test_is_the_same_for_any_nominal_reference_after_a_blank_first_day():
    data = arms(10, 12, 3, spread=3).assign(y=lambda d: d["y"] * (d["visit"] > 0))
    options = {"groups": "id", "time": "visit"}
    found = [fit("y ~ 1", data, nominal=f"C(arm, Treatment({n}))", **options).anova() for n in "01"]
    assert_allclose(found[0], found[1], rtol=1e-4)


@pytest.mark.parametrize("count", [2, 4])
def test_independent_errors_of_the_scales_give_the_df_of_welch_s_test(count):
    sizes, variances = np.array([5, 9, 4, 12])[:count], np.array([1.0, 4.0, 0.5, 2.0])[:count]
    errors = np.diag(np.sqrt(1 / (2 * (sizes - 1))))  # of the logarithm of a standard deviation
    scales, q = CellScales(variances / sizes, errors, 1.0, np.zeros((0, 0))), count - 1
    contrasts = np.diff(np.eye(count), axis=0)
    welch = anova_generic(np.arange(count), variances, sizes, use_var="unequal")
    assert q * (q + 2) / (3 * scales.of_all(contrasts)) == pytest.approx(welch.df[1])
    first = sparse.csr_matrix(contrasts[:1])
    assert scales.of_each(first).item() == pytest.approx(scales.of_all(contrasts[:1]))


def test_many_grades_do_not_drown_the_shift_of_a_nominal_term():
    data = by_grades(A="34545", B="56566", C="67886", D="89989", E="99989")
    assert fit("y ~ 1", data, nominal="gen").anova()["pvalue"].item() < 1e-4


def from_counts(counts, seed=0):
    """Each judge rates every product once."""
    rng = np.random.default_rng(seed)
    grades = {name: np.repeat(range(len(own)), own) for name, own in counts.items()}
    wide = pd.DataFrame({name: rng.permutation(own) for name, own in grades.items()})
    return wide.rename_axis("judge").reset_index().melt("judge", None, "product", "y")


def reordered(data, name, order):
    return data.assign(**{name: pd.Categorical(data[name], list(order))})


def test_a_single_rating_in_a_category_of_a_nominal_level_does_not_swamp_the_jackknife():
    counts = {"a": [8, 12, 16, 8, 4, 2], "b": [1, 1, 6, 12, 20, 10], "c": [2, 6, 1, 11, 20, 10]}
    data, found = from_counts(counts), []
    for order in ("abc", "bca"):
        result = fit("y ~ 1", reordered(data, "product", order), nominal="product", groups="judge")
        assert result.cov_type == "CR3"
        found.append(result.marginal_means("product", which="mean").summary_frame()["se"])
    assert_allclose(found[0].sort_index(), found[1].sort_index(), rtol=1e-6)
    assert_allclose(found[0], data.groupby("product")["y"].sem(), rtol=0.15)


def test_nominal_levels_are_compared_at_every_threshold():
    """Only the second threshold is finite at all levels, and there b and d hardly differ."""
    counts = {"a": [4, 9, 5, 0, 0], "b": [1, 7, 8, 2, 0], "c": [0, 5, 8, 3, 2]}
    data = from_counts(counts | {"d": [0, 1, 5, 7, 5]})
    table = fit("y ~ 1", data, nominal="product").marginal_means("product").pairwise()
    assert table.loc["b - d", "pvalue"] < 0.002


def plots_of(grades):
    """By variety and method, the plots' ratings at each date."""
    rows = [
        (name[0], name[1:], f"{name}{plot}", date, int(y))
        for name, plots in grades.items()
        for plot, own in enumerate(plots.split())
        for date, y in enumerate(own)
    ]
    return pd.DataFrame(rows, columns=["gen", "method", "plot", "date", "y"])


def test_mean_scores_get_the_latent_tests_where_the_scale_runs_away():
    grades = {"A": "133 111 111 123", "B": "333 423 334 322", "C": "534 454 344 443"}
    data, found = plots_of(grades | {"D": "555 455 455 555"}), []
    for order in ("ABCD", "DABC"):
        options = {"scale": "gen", "groups": "plot", "time": "date"}
        result = fit("y ~ gen", reordered(data, "gen", order), **options)
        found.append(result.marginal_means("gen", which="mean").versus("A")["pvalue"].sort_index())
    assert_allclose(*found, rtol=1e-4)
    assert found[0]["D - A"] < 0.005


def test_three_levels_do_not_keep_their_own_variance_on_two_df():
    grades = {"Am": "111 111", "An": "111 111", "Bm": "233 322", "Bn": "323 123"}
    data = plots_of(grades | {"Cm": "444 455", "Cn": "345 353"})
    result = fit("y ~ gen * method", data, groups="plot", time="date")
    assert list(result.marginal_means("gen").letters()["letters"]) == ["a", "b", "c"]


def test_a_search_that_gives_up_does_not_blame_maxiter():
    data = plots_of({"A": "12121", "B": "33333", "C": "45454"})
    result = fit("y ~ gen + (1 | date)", data, scale="gen")
    assert not result.converged and "maxiter" not in " ".join(result.notes)
