"""Tests of a mixed model whose design leaves few units for an effect."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from layouts import built, crossed, effects_matrix
from mixed_data import growth
from scipy import sparse, special, stats
from small_trials import LAYOUTS
from split_plots import SplitPlot
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, ValueWarning

from ordthresh import datasets
from ordthresh.estimators.mixed import small_sample, working_model
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.spec.random_term import RandomTerm, RandomTerms

SPLIT = SplitPlot(3, 3, 4, 4)


@pytest.fixture(scope="module")
def split_plot():
    return built(SPLIT.formula, SPLIT.simulate(4, (2.0, 1.0))).fit()


def fit_varieties():
    layout = LAYOUTS["F"]
    return built(layout.formula, layout.simulate(0, [0, 1]), **layout.options).fit()


@pytest.fixture(scope="module")
def varieties():
    return fit_varieties()


def literal_adjustment(result, data, x, terms):
    """Under the logit, with dense matrices: the change of the slopes' variances, and their df.

    `terms` are (factor, columns z) with correlated effects, in the order of the model's.
    """
    k, params = data["y"].max(), result.params
    linear = x @ params.to_numpy()[: x.shape[1]]
    patterns, fitted, at_zero = [], [], []
    for factor, z in terms:
        covariance = np.asarray(result.cov_re[factor])
        modes = np.array([result.random_effects[factor][level] for level in data[factor]])
        linear = linear + (z * modes).sum(axis=1)
        for a, b in zip(*np.tril_indices(z.shape[1]), strict=True):
            unit = np.zeros_like(covariance)
            unit[a, b] = unit[b, a] = 1
            columns, pattern = effects_matrix([(data[factor], z, unit)])
            patterns.append(columns @ pattern @ columns.T)
            fitted.append(covariance[a, b])
            at_zero.append(not covariance.any())
    cuts = np.r_[-np.inf, params.to_numpy()[x.shape[1] :][: k - 1], np.inf]
    sides = [special.expit(cuts[data["y"] - side] - linear) for side in (0, 1)]
    score, weight = sum(sides) - 1, sum(p * (1 - p) for p in sides)
    patterns, fitted = np.array([np.diag(1 / weight), *patterns]), np.r_[1, fitted]
    x = np.column_stack([x, np.ones(len(x))])

    def at(variances):
        inverse = np.linalg.inv(np.tensordot(variances, patterns, 1))
        covariance = np.linalg.inv(x.T @ inverse @ x)
        products = (inverse - inverse @ x @ covariance @ x.T @ inverse) @ patterns
        return inverse, covariance, np.einsum("kij,lji->kl", products, products)

    inverse, before, squares = at(fitted)
    # The sums of squares are what the likelihood's equations say, unless a variance is zero.
    sums = np.where([False, *at_zero], score @ patterns @ score, (inverse * patterns).sum((1, 2)))
    variances = np.linalg.solve(squares, sums)
    variances[1:][at_zero] = np.maximum(variances[1:][at_zero], 0)
    variances[0] = max(variances[0], 1)
    inverse, after, squares = at(variances)
    response = inverse @ x @ after
    slopes = np.einsum("ip,kij,jp->pk", response, patterns, response, optimize=True)
    df = after.diagonal() ** 2 / (slopes @ np.linalg.inv(squares) * slopes).sum(axis=1)
    return (after - before).diagonal()[:-1], df[:-1]


def assert_literal(result, data, x, terms):
    change, df = literal_adjustment(result, data, x, terms)
    test = result.t_test(np.eye(len(result.params))[: len(df)])
    assert test.sd**2 - result.bse.to_numpy()[: len(df)] ** 2 == pytest.approx(change, rel=1e-6)
    assert test.df_denom == pytest.approx(df, rel=1e-6)


def test_crossed_factors_with_a_random_slope_agree_with_dense_matrices():
    data = crossed(3, raters=9, items=6, sds=(1.2, 1.0, 1.0))
    result = built("y ~ kind + week + x + (1 + week | rater) + (1 | item)", data).fit()
    assert np.linalg.eigvalsh(result.cov_re["rater"]).min() > 0.01
    x, ones = (
        np.column_stack([data["kind"] == "b", data["week"], data["x"]]),
        np.ones((len(data), 1)),
    )
    assert_literal(
        result, data, x, [("rater", np.column_stack([ones, data["week"]])), ("item", ones)]
    )


def test_a_variance_of_zero_agrees_with_dense_matrices():
    data = SPLIT.simulate(1).assign(plot=lambda d: d["a"] + d["block"].astype(str)).iloc[5:]
    result = built("y ~ a + b + (1 | block) + (1 | plot)", data).fit()
    assert result.params["block Var"] == 0
    x = pd.get_dummies(data[["a", "b"]], drop_first=True).to_numpy(dtype=float)
    assert_literal(result, data, x, [(name, np.ones((len(x), 1))) for name in ("block", "plot")])


def balanced(root, blocks=4, whole=3, sub=5):
    """The working model of a split plot with unit weights, and the columns of its treatments."""
    block, a, b = np.indices((blocks, whole, sub)).reshape(3, -1)
    x = np.column_stack([np.eye(whole)[a, 1:], np.eye(sub)[b]])
    terms, ones = RandomTerms((RandomTerm(1, 0), RandomTerm(1, 1))), np.ones(len(x))
    codes, counts = [block, block * whole + a], [blocks, blocks * whole]
    random = RandomDesign(terms, np.array([ones, ones]), codes, counts)
    return working_model.WorkingModel(sparse.csr_matrix(x), random, ones, len(x), root)


def test_the_step_gives_the_mean_squares_of_a_balanced_split_plot():
    """Each stratum's ML variance is multiplied by its units over its degrees of freedom."""
    root = np.diag([0.9, 0.6])
    phi, relative = small_sample._restricted_variances(balanced(root), root, np.zeros(60))
    strata = np.cumsum([1, 5 * 0.6**2, 15 * 0.9**2])
    found = phi * np.cumsum([1, 5 * relative[1, 1] ** 2, 15 * relative[0, 0] ** 2])
    assert found == pytest.approx(strata * [48 / 44, 8 / 6, 4 / 3])


def test_shared_probes_are_close_to_the_exact_information(monkeypatch):
    exact = balanced(np.eye(2), blocks=60).restricted_information()
    monkeypatch.setattr(working_model, "CACHE_CELLS", 0)
    probed = balanced(np.eye(2), blocks=60).restricted_information()
    assert probed == pytest.approx(exact, rel=0.01) and not np.allclose(probed, exact, rtol=1e-9)


@pytest.mark.parametrize("blocks, whole, sub", [(3, 2, 3), (4, 3, 2)])
def test_degrees_of_freedom_are_those_of_the_analysis_of_variance(blocks, whole, sub):
    """Every subplot has the same ratings, so the weights are balanced and the variances zero."""
    data = SplitPlot(blocks, whole, sub, 4).simulate(0)
    data["y"] = np.resize([1, 2, 3, 2], len(data))
    result = built("y ~ a + b + (1 | block/a/b)", data).fit()
    assert not result.params.filter(like="Var").any()
    of_a, of_b = (blocks - 1) * (whole - 1), (blocks * whole - 1) * (sub - 1)
    assert list(result.wald_test_terms().table["df_denom"]) == pytest.approx([of_a, of_b])
    assert result.t_test("a[T.a1], b[T.b1]").df_denom == pytest.approx([of_a, of_b])
    assert result.marginal_means("a").contrast("poly")["df"].to_numpy() == pytest.approx(of_a)


def test_every_table_of_coefficients_gives_a_slope_the_same_test(split_plot):
    name, test = "a[T.a2]", split_plot.t_test("a[T.a2]")
    t, df = split_plot.params[name] / test.sd.item(), test.df_denom
    p, limits = 2 * stats.t.sf(abs(t), df), test.conf_int()[0]
    assert 3.5 < df < 4.5 and test.sd.item() > 1.1 * split_plot.bse[name]
    assert split_plot.use_t and split_plot.tvalues[name] == pytest.approx(t)
    odds = split_plot.odds_ratios().loc[name]
    found = (
        split_plot.pvalues[name],
        split_plot.wald_test(name).pvalue,
        odds["pvalue"],
    )
    assert found == pytest.approx([p] * 3)
    bounds = ["ci_lower", "ci_upper"]
    for other in split_plot.conf_int(cols=name).loc[name], np.log(odds[bounds]):
        assert other.to_numpy() == pytest.approx(limits)
    at = pd.DataFrame({"a": ["a2"], "b": ["b0"]})
    assert split_plot.get_prediction(at, "linear").conf_int()[0] == pytest.approx(limits)


def test_a_row_of_the_summary_can_be_checked_by_eye(varieties):
    name, text = "variety[T.V02]", str(varieties.summary())
    row = next(line for line in text.splitlines() if line.startswith(name)).split()
    coef, error, adjusted, df, t, p = map(float, row[1:7])
    assert error == pytest.approx(varieties.bse[name], abs=1e-4) and adjusted > 1.02 * error
    assert df == pytest.approx(33 - 2, abs=1) and t == pytest.approx(coef / adjusted, abs=1e-3)
    assert p == pytest.approx(2 * stats.t.sf(abs(t), df), abs=1e-3) and "Satterthwaite" in text


def test_other_scales_use_the_whole_plots_too(split_plot):
    effects = split_plot.get_margeff(which="mean").summary_frame()
    assert (effects["df"][:2] < 6).all() and (effects["df"][2:] > 50).all()
    latent = split_plot.marginal_means("a").pairwise()
    for which in "mean", "prob":
        table = split_plot.marginal_means("a", which=which).pairwise()
        assert (
            table["pvalue"].to_numpy().reshape(-1, 3) > latent["pvalue"].to_numpy() - 1e-9
        ).all()


def test_a_joint_test_does_not_depend_on_the_coding(split_plot):
    rows = np.eye(len(split_plot.params))[[0, 1, 2]]
    one, other = (split_plot.wald_test(m @ rows) for m in (np.eye(3), np.tril(np.ones((3, 3)))))
    assert (one.pvalue, one.df_denom) == pytest.approx((other.pvalue, other.df_denom))
    assert 4.5 < one.df_denom < 10


@pytest.mark.parametrize("adjust", ["tukey", "none"])
def test_intervals_and_letters_agree_with_p_values(split_plot, adjust):
    means = split_plot.marginal_means(["a", "b"])
    alpha = means.pairwise(adjust)["pvalue"].min() ** 0.5
    table, letters = means.pairwise(adjust, alpha), means.letters(adjust, alpha)["letters"]
    differ = table["pvalue"] < alpha
    assert differ.any() and table["df"].max() > 10 * table["df"].min()
    assert differ.equals(table["ci_lower"] * table["ci_upper"] > 0)
    for name, found in differ.items():
        one, other = (set(letters[tuple(side.split(", "))]) for side in name.split(" - "))
        assert found == one.isdisjoint(other)


def test_tukey_has_the_studentised_range_on_the_pairs_own_df(split_plot):
    pair = split_plot.marginal_means("a").pairwise().iloc[1]
    expected = stats.studentized_range.sf(abs(pair["t"]) * np.sqrt(2), 3, round(pair["df"], 1))
    assert pair["pvalue"] == pytest.approx(expected, rel=1e-5)


def test_a_separated_variety_adds_no_degrees_of_freedom():
    layout = LAYOUTS["D"]
    data = layout.simulate(0, np.r_[-30, np.zeros(7)])
    with pytest.warns(PerfectSeparationWarning):
        result = built(layout.formula, data, **layout.options).fit()
    rest = built(layout.formula, data[data["variety"] != "V01"], **layout.options).fit()
    ours, theirs = (each.marginal_means("variety").versus("V02") for each in (result, rest))
    assert ours["pvalue"].iloc[0] < 1e-3 and len(ours) == len(theirs) + 1
    errors = (each.t_test("variety[T.V04] - variety[T.V03]") for each in (result, rest))
    own, expected = ([test.sd.item(), test.df_denom] for test in errors)
    assert own == pytest.approx(expected, rel=1e-3)


def test_weights_count_as_their_rows_would():
    data = replace(LAYOUTS["D"], plots=(4, 4, 3)).simulate(2, np.zeros(3))
    data["n"] = 1 + data["plot"] % 2
    copies = pd.concat([data, data[data["n"] == 2].assign(plot=lambda d: d["plot"] + 100)])
    for link in ("logit", "cauchy"):  # under the second, some ratings have negative information
        weighted = built("y ~ variety", data, groups="plot", link=link, freq_weights="n").fit()
        plain = built("y ~ variety", copies, groups="plot", link=link).fit()
        assert weighted.pvalues.to_numpy() == pytest.approx(plain.pvalues, rel=1e-5)

    data = SPLIT.simulate(4, (2.0, 1.0))
    table = data.value_counts().rename("n").reset_index()
    weighted, plain = built(SPLIT.formula, table, freq_weights="n"), built(SPLIT.formula, data)
    assert weighted.fit().pvalues.to_numpy() == pytest.approx(plain.fit().pvalues, rel=1e-5)


def test_a_nominal_effect_of_the_whole_plots_has_their_df():
    layout = SplitPlot(4, 2, 3, 12)
    result = built("y ~ b + (1 | block/a)", layout.simulate(0), nominal="a").fit()
    nominal = np.eye(len(result.params))[result.params.index.str.contains("a1")]
    assert result.t_test(nominal).df_denom == pytest.approx([3] * 4, abs=0.1)


def test_a_treatment_without_replication_is_never_significant():
    data = SplitPlot(6, 2, 2, 5).simulate(0).assign(site=lambda d: "s" + d["block"].astype(str))
    with pytest.warns(ValueWarning, match="no replication"):
        result = built("y ~ site + b + (1 | block)", data).fit()
    table = result.wald_test_terms().table
    assert table.loc["site", "pvalue"] > 0.5 and table.loc["b", "df_denom"] == pytest.approx(
        113, abs=1
    )


def test_well_replicated_fits_keep_the_normal_reference():
    peas = built("lodging ~ variety", datasets.load_pea_lodging(), groups="plot", time="time")
    few_judges = built("y ~ week + x", growth(subjects=9, occasions=10), groups="id")
    for result in peas.fit(), few_judges.fit():
        assert not result.use_t and "Satterthwaite" not in " ".join(result.notes)
        normal = 2 * stats.norm.sf(np.abs(result.params / result.bse))
        assert result.pvalues.to_numpy() == pytest.approx(normal, rel=1e-12)


def test_a_slope_that_varies_by_subject_is_tested_against_the_subjects():
    data = growth(subjects=9, occasions=10)
    result = built("y ~ week + x", data, groups="id", re_formula="week").fit(n_quad=3)
    of_week, of_x = result.t_test("week, x").df_denom
    assert 6 < of_week < 9 and of_x > 50


def test_the_adjustment_outlives_the_data(varieties):
    result = fit_varieties()
    result.remove_data()
    opened = pickle.loads(pickle.dumps(result))
    pd.testing.assert_series_equal(opened.pvalues, varieties.pvalues)
    tables = (each.marginal_means("variety").pairwise() for each in (opened, varieties))
    pd.testing.assert_frame_equal(*tables)


def test_likelihood_ratios_of_slopes_warn(split_plot):
    data = SPLIT.simulate(4, (2.0, 1.0))
    with pytest.warns(ValueWarning, match="few units"):
        split_plot.compare_lr_test(built("y ~ b + (1 | block/a)", data).fit())
    with pytest.warns(ValueWarning, match="too short"):
        split_plot.conf_int(cols="a[T.a1]", method="profile")
    split_plot.compare_lr_test(built("y ~ a + b + (1 | block)", data).fit())  # of a variance


@pytest.mark.parametrize("link", ["probit", "cauchy"])
def test_errors_grow_as_in_the_analysis_of_variance(link):
    """Nine plots of three treatments leave 6 df, so the variance grows by about 9 / 6.

    The slope is small, since the uncertain spacing of the thresholds adds to that of a large one.
    """
    data = SplitPlot(3, 3, 2, 4).simulate(3, (1, 1))
    result = built("y ~ a + b + (1 | block:a)", data, link=link).fit()
    ratio = (result.params / result.tvalues / result.bse)["a[T.a1]"] ** 2
    assert ratio == pytest.approx(9 / 6, rel=0.1)
