import numpy as np
import pytest
import simulated
from inference_data import (
    BY_PLOT,
    field,
    fit,
    fit_despite_warnings,
    never_lodging,
    peas,
    peers,
    survey,
    weighted_and_repeated,
)
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import ThresholdModel, links
from ordthresh.inference.checks import score

ADDITIVE = "y ~ g + h + x1 + flag"
CUTOFF = stats.chi2.isf(0.05, 1)


def deviance_at(result, position, value):
    """Twice the fall in likelihood with one parameter fixed, by a general optimiser."""
    params, spread = np.asarray(result.params), np.delete(np.asarray(result.bse), position)
    slope = np.asarray(result.cov_params())[position] / result.bse.iloc[position] ** 2
    start = params + slope * (value - params[position])
    if not np.isfinite(result.model.loglike(start)):  # stretching keeps the thresholds in order
        start = params * value / params[position]

    def loss(moves):
        point = np.insert(np.delete(start, position) + spread * moves, position, value)
        if not np.isfinite(llf := result.model.loglike(point)):
            return 1e9, np.zeros_like(moves)
        return -llf, -np.delete(result.model.score(point), position) * spread

    return 2 * (result.llf + optimize.minimize(loss, 0 * spread, jac=True, tol=1e-6).fun)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("additive", ADDITIVE, {}),
        ("scaled", "y ~ g + x1", {"scale": "h"}),
        ("spaced", "y ~ g + x1", {"thresholds": "equidistant", "link": "cloglog"}),
    ],
)
def test_profile_intervals_equal_those_of_ordinal(name, formula, options):
    limits = fit(formula, survey(), **options).conf_int(method="profile")
    assert_allclose(limits[~limits.index.str.contains("/")], peers()["profile"][name], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "shift"), [({"nominal": "h"}, 0), ({"scale": "x2"}, 11), ({"link": "cauchy"}, 40)]
)
def test_every_profile_limit_is_where_the_likelihood_has_fallen_far_enough(options, shift):
    data = survey(250).assign(x1=lambda d: d["x1"] + shift, x2=lambda d: d["x2"] + shift)
    result = fit_despite_warnings("y ~ x1", data, **options)
    for position, limits in enumerate(result.conf_int(method="profile").to_numpy()):
        assert limits[0] < result.params.iloc[position] < limits[1]
        assert_allclose([deviance_at(result, position, v) for v in limits], CUTOFF, atol=1e-4)


def test_profile_of_an_estimated_shape():
    data = simulated.regression(seed=2, n=1500, n_categories=6, law=stats.genlogistic(0.5))
    result = fit("y ~ x1 + x2", data, link=links.GenLogistic())
    for b in result.conf_int(cols=["link:b"], method="profile").iloc[0]:
        fixed = fit("y ~ x1 + x2", data, link=links.GenLogistic(b))
        assert result.compare_lr_test(fixed)[0] == pytest.approx(CUTOFF, abs=1e-4)
    for position in (0, 3):
        limits = result.conf_int(cols=position, method="profile").iloc[0]
        assert_allclose([deviance_at(result, position, v) for v in limits], CUTOFF, atol=1e-4)
    statistic, _, df = result.compare_lr_test(logit := fit("y ~ x1 + x2", data))
    assert (statistic, df) == (pytest.approx(2 * (result.llf - logit.llf)), 1)
    with pytest.warns(ValueWarning, match="at most a limit"):
        result.compare_lr_test(fit("y ~ x1 + x2", data, link="loglog"))


@pytest.mark.parametrize(("level", "side"), [("V02", 1), ("V01", 0)])
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_separated_effect_gets_its_one_finite_limit(level, side, link):
    data = never_lodging(level)
    result = fit_despite_warnings("y ~ variety", data, time="time", link=link)
    limits = result.conf_int(cols=0, method="profile").iloc[0]
    assert np.isinf(limits[1 - side])
    dummies = {v: 1.0 * (data["variety"] == v) for v in ("V03", "V04", "V05")}
    known = data.assign(**dummies, known=limits[side] * (data["variety"] == "V02"))
    fixed = fit("y ~ V03 + V04 + V05", known, time="time", offset="known", link=link)
    assert 2 * (result.llf - fixed.llf) == pytest.approx(CUTOFF, abs=1e-4)


def test_a_scale_that_runs_away_cannot_be_profiled():
    data = survey().assign(y=lambda d: np.where(d["h"] == "q", 2, d["y"]))
    with pytest.raises(ValueError, match="do not identify"):
        fit_despite_warnings("y ~ h", data, scale="h").conf_int(method="profile")


def test_profiles_of_repeated_ratings_are_widened_as_the_sandwich_is():
    data = field()
    robust, naive = fit("y ~ variety", data, **BY_PLOT), fit("y ~ variety", data, time="time")
    limit = robust.conf_int(cols=[1], method="profile").iloc[0, 1]
    expected = stats.t.isf(0.025, 75) * robust.bse.iloc[1] / naive.bse.iloc[1]
    assert deviance_at(naive, 1, limit) == pytest.approx(expected**2, abs=1e-4)
    with pytest.raises(ValueError, match="as independent"):
        fit("y ~ variety", data, {"cov_type": "nonrobust"}, **BY_PLOT).conf_int(method="profile")


@pytest.mark.parametrize(
    "options", [{"method": "wls"}, {"method": "gee"}, {"bias_reduction": True}]
)
def test_only_a_maximum_has_profiles_and_likelihood_ratios(options):
    result = peas(**options)
    for call in (lambda: result.conf_int(method="profile"), lambda: result.compare_lr_test(result)):
        with pytest.raises(ValueError, match="needs the maximum of a likelihood"):
            call()


def test_likelihood_ratio_equals_anova_whatever_the_order_of_the_rows():
    data, result = survey(), fit(ADDITIVE, survey())
    for rows in (data, data.sample(frac=1, random_state=0).reset_index(drop=True)):
        assert_allclose(result.compare_lr_test(fit("y ~ x1", rows)), peers()["lr"], rtol=1e-7)
    assert result.compare_lr_test(fit(ADDITIVE, data, thresholds="equidistant"))[2] == 1
    assert fit("y ~ x1", data, nominal="g").compare_lr_test(fit("y ~ x1 + g", data))[2] == 4
    assert fit("y ~ x1", data).compare_lr_test(fit("y ~ 1", data, offset="x1"))[2] == 1
    common = fit("y ~ variety + C(time)", field())
    assert fit("y ~ variety", field(), time="time").compare_lr_test(common)[2] == 4


def test_likelihood_ratio_refuses_what_would_mislead():
    data = survey()
    full, same_grade = fit("y ~ x1 + g", data), data.index[data["y"] == 1]
    refused = [
        (full, fit("y ~ x1", data.iloc[1:]), "400 and 399 ratings"),
        (full, fit("y ~ x1", data.assign(y=data["y"].replace(2, 1))), "counts by category"),
        (
            fit("y ~ x1 + g", data.drop(same_grade[0])),
            fit("y ~ x1", data.drop(same_grade[1])),
            "same rows",
        ),
        (fit("y ~ x1", data), full, "fewer parameters"),
        (full, fit("y ~ x2", data), "not nested"),
        (full, fit("y ~ x1", data, scale="x1"), "not nested"),
        (full, fit("y ~ x1", data, link="probit"), "not nested"),
        (peas(), peas(), "repeated ratings as independent"),
        (full, full.model, "takes the results"),
    ]
    for larger, smaller, message in refused:
        with pytest.raises(ValueError, match=message):
            larger.compare_lr_test(smaller)


def test_proportional_odds_equals_nominal_test():
    table, expected = fit(ADDITIVE, survey()).test_proportional_odds(), peers()["nominal_test"]
    assert list(table.index) == ["g", "h", "x1", "flag", "overall"]
    for ours, theirs in {"statistic": "LRT", "df": "Df", "pvalue": "Pr(>Chi)"}.items():
        assert_allclose(table[ours].iloc[:4], expected[theirs], atol=1e-6)
    assert table.loc["overall", "statistic"] == pytest.approx(peers()["nominal_overall"][0])


def test_proportional_odds_after_wls_is_the_fall_in_residual_chi_square():
    data = simulated.trial(plots=100)
    narrow = fit("y ~ variety", data, {"method": "wls"}, **BY_PLOT)
    wide = fit("y ~ 1", data, {"method": "wls"}, nominal="variety", **BY_PLOT)
    fall = narrow.goodness_of_fit().statistic - wide.goodness_of_fit().statistic
    assert list(narrow.test_proportional_odds().iloc[0, :2]) == [pytest.approx(fall), 2]


@pytest.mark.parametrize(("varieties", "plots", "categories"), [(3, 25, 4), (19, 6, 8)])
def test_the_score_test_equals_its_definition_written_out(varieties, plots, categories):
    data = simulated.trial(2, varieties, plots, 3, categories, correlation=0.3)
    result = fit("y ~ variety", data, link="probit", **BY_PLOT)
    n, width, n_slopes = varieties * plots, categories - 1, varieties - 1
    wide = ThresholdModel.from_formula("y ~ 1", data, nominal="variety", link="probit", **BY_PLOT)
    slopes, thresholds = np.split(result.params.to_numpy(), [n_slopes])
    params = np.concatenate([thresholds, np.repeat(-slopes, width)])
    steps = 1e-6 * np.eye(len(params))
    change = np.array([wide.predict(params + s) - wide.predict(params - s) for s in steps]) / 2e-6
    information = np.einsum("pnc,qnc->pq", change / np.asarray(wide.predict(params)), change)
    narrow = linalg.block_diag(np.eye(len(thresholds)), *np.ones((n_slopes, width, 1)))
    metric = np.linalg.inv(information)
    metric -= narrow @ np.linalg.solve(narrow.T @ information @ narrow, narrow.T)
    scores = wide.score_obs(params).reshape(n, 3, -1).sum(axis=1)
    products = scores @ metric @ scores.T * (1 - np.eye(n))
    second, third = (np.trace(np.linalg.matrix_power(products, power)) for power in (2, 3))
    df = min(second**3 / max(third, 1e-50) ** 2, n_slopes * (width - 1))
    excess = products.sum() - np.trace(scores @ metric @ scores.T) / (8 * (plots - 1))
    found = result.test_proportional_odds().loc["variety"]
    assert_allclose(
        [found["statistic"], found["df"]], [df + excess * (df / second) ** 0.5, df], 1e-6
    )


def test_both_ways_to_the_sums_of_products_equal_the_subjects_written_out():
    rng = np.random.default_rng(0)
    frequencies, scores = rng.integers(1, 4, 300), rng.normal(size=(300, 5))
    scores[0] *= 100  # too long, so it is shortened
    parts = [(1, scores), (-1, scores[:, :2] @ [[0.6], [0.8]])]
    products = sum(sign * part @ part.T for sign, part in parts)
    shrink = np.minimum(100 / products.diagonal() ** 0.5, 1)
    copies = np.repeat(np.arange(300), frequencies)
    products = (products * shrink * shrink[:, None])[copies][:, copies] * (1 - np.eye(len(copies)))
    expected = [products.sum(), (products**2).sum(), (products @ products * products).sum()]
    stream = score.ThroughDirections([1, -1], [5, 1])
    for rows in (slice(100), slice(100, None)):
        stream.add([(sign, part[rows]) for sign, part in parts], frequencies[rows])
    for sums in (stream.sums(), score.through_subjects(parts, frequencies)):
        assert_allclose([sums.total, sums.second, sums.third], expected, rtol=1e-7)


def test_checks_hold_their_size_on_repeated_ratings():
    found = []
    for seed in range(250):
        data = simulated.trial(seed, plots=25, occasions=4, categories=4, correlation=0.95)
        result = fit("y ~ variety", data, **BY_PLOT)
        found.append(
            [result.test_proportional_odds()["pvalue"].iloc[0], result.goodness_of_fit().pvalue]
        )
    for p_values in np.transpose(found):
        assert 0.02 <= np.mean(p_values < 0.05) <= 0.085
        assert stats.kstest(p_values, "uniform").pvalue > 0.01


@pytest.mark.parametrize("method", ["ml", "gee"])
def test_checks_find_the_term_that_is_not_proportional(method):
    data = simulated.panel(subjects=300, categories=7)
    data["y"] = np.where(data["id"] % 2, data["y"].replace({2: 1, 3: 2, 5: 6, 6: 7}), data["y"])
    data = data.assign(odd=data["id"] % 2, y=data["y"].replace({3: 4, 5: 4}))
    result = fit("y ~ odd + x2", data, {"method": method}, groups="id")
    p_values = result.test_proportional_odds()["pvalue"]
    assert p_values["odd"] < 1e-4 and p_values["overall"] < 1e-3 and p_values["x2"] > 0.01


@pytest.mark.parametrize("groups", [None, "id"])
def test_proportional_odds_ignores_coding_and_origin(groups):
    data = survey().assign(id=lambda d: d.index // 2, year=lambda d: d["x1"] + 2000)
    plain = fit("y ~ g * h + x1 + I(x1**2)", data, groups=groups).test_proportional_odds()
    other = fit("y ~ C(g, Sum) * h + year + I((year - 2000)**2)", data, groups=groups)
    assert_allclose(other.test_proportional_odds().iloc[:, :3], plain.iloc[:, :3], rtol=1e-6)
    mixed = fit("y ~ g * h + year + I(year**2)", data, groups=groups).test_proportional_odds()
    shared = ["g", "h", "g:h", "overall"]
    assert_allclose(mixed.loc[shared, "statistic"], plain.loc[shared, "statistic"], rtol=1e-5)


def test_checks_work_on_sparse_and_separated_trials():
    data = simulated.trial(varieties=8, plots=3, occasions=4, categories=9, spread=3)
    data.loc[data["variety"] == "V01", "y"] = 1
    result = fit_despite_warnings("y ~ variety", data, **BY_PLOT)
    rest = fit_despite_warnings("y ~ variety", data[data["variety"] != "V01"], **BY_PLOT)
    found, expected = (r.test_proportional_odds().iloc[0, :3].astype(float) for r in (result, rest))
    assert_allclose(found, expected, rtol=1e-6)
    assert 0 < result.goodness_of_fit().pvalue <= 1


def test_weights_equal_repeated_rows_in_every_check():
    def figures(result):
        odds = result.test_proportional_odds()["pvalue"].iloc[0]
        limits = result.conf_int(cols=[0], method="profile").iloc[0]
        return [odds, result.goodness_of_fit().statistic, *limits]

    assert_allclose(*map(figures, weighted_and_repeated()), rtol=1e-6)
    data = survey(150).assign(w=lambda d: 1 + d.index % 3)
    fits = (
        fit("y ~ x1", data, freq_weights="w"),
        fit("y ~ x1", data.loc[data.index.repeat(data["w"])]),
    )
    assert_allclose(*map(figures, fits), rtol=1e-6)


def test_proportional_odds_says_when_there_is_nothing_to_test():
    with pytest.raises(ValueError, match="one threshold"):
        fit("flag ~ x1", survey()).test_proportional_odds()
    with pytest.raises(ValueError, match="no slopes"):
        fit("y ~ 1", survey(), nominal="g").test_proportional_odds()


def test_residual_chi_squares_of_the_peas():
    for method, statistic in (("wls", 9.527), ("wls0", 8.772)):
        test = peas(method).goodness_of_fit()
        assert (round(test.statistic, 3), test.df) == (statistic, 10)
        assert ("rough guide" in test.note) == (method == "wls0")
    with pytest.raises(ValueError, match="no chi-square distribution"):
        peas("sls").goodness_of_fit()


def test_pearson_statistic_over_covariate_patterns():
    data = survey()
    result = fit("y ~ g + h", data)
    expected = result.predict().groupby([data["g"], data["h"]]).sum()
    observed = data.groupby(["g", "h", "y"]).size()
    test = result.goodness_of_fit()
    assert (test.name, test.df) == ("Pearson chi-square", 6 * 3 - 6)
    assert test.statistic == pytest.approx(stats.chisquare(observed, np.ravel(expected)).statistic)
    saturated = fit("y ~ 1", data, nominal="g").goodness_of_fit()
    assert saturated.df == 0 and "nothing left to test" in saturated.note


def test_goodness_of_fit_finds_a_wrong_link_among_numeric_covariates():
    data = simulated.regression(n=4000, law=stats.gumbel_l)
    right, wrong = (fit("y ~ x1 + x2 + g", data, link=link) for link in ("cloglog", "loglog"))
    assert "10 groups" in right.goodness_of_fit().name
    assert right.goodness_of_fit().pvalue > 0.01 > 1e4 * wrong.goodness_of_fit().pvalue
