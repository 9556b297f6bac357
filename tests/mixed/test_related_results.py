"""What users do with a fit that has kinship or ar1 terms."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import related_data
from numpy.testing import assert_allclose
from related_data import decay, field, fit, graded, lines, visits
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import ordthresh
from ordthresh import kinship, power

DATA, K = lines()


@cache
def serial():
    return fit("y ~ arm + week + ar1(week | id)", visits())


@cache
def related(plain=" + (1 | line)"):
    return fit(f"y ~ x + kinship(1 | line, K){plain}", DATA, K)


@cache
def spatial():
    return fit("y ~ 1 + ar1(row + col | site)", field())


def words(result):
    return " ".join(str(result.summary()).split())


def greatest(result, name, value):
    """The likelihood with one parameter held, by SciPy."""
    free = result.params.index != name

    def loss(others):
        params = result.params.copy()
        params[free], params[name] = others, value
        return -result.model.loglike(params), -result.model.score(params)[free]

    limits = [
        (0.05, 50) if "Var" in n else (-0.9999, 0.9999) if "ar1" in n else (None, None)
        for n in result.params.index[free]
    ]
    return -optimize.minimize(loss, result.params[free], jac=True, bounds=limits, tol=1e-7).fun


def test_profile_limits_are_where_the_likelihood_has_fallen_enough():
    result = fit(
        "y ~ arm + ar1(week | id)", visits(count=56, weeks=range(6), correlation=0.85, cuts=[-1, 1])
    )
    limits = result.conf_int(cols=["arm", "id ar1 Var", "id ar1 week"], method="profile")
    for name, value in limits[0].items():
        assert 2 * (result.llf - greatest(result, name, value)) == pytest.approx(3.8415, abs=0.05)
    assert_allclose(result.variance_components().loc["id ar1 Var"][2:], limits.loc["id ar1 Var"])


def test_a_correlation_of_one_is_a_random_intercept():
    data = visits(seed=2, correlation=1)
    result, plain = (
        fit("y ~ arm + ar1(week | id)", data),
        fit("y ~ arm + (1 | id)", data, None, {"approximation": "ep"}),
    )
    assert result.params["id ar1 week"] == 1 and np.isnan(result.bse["id ar1 week"])
    assert_allclose(result.params[:-1], plain.params, atol=5e-3)
    assert_allclose(result.bse[:-1], plain.bse, atol=5e-3)
    assert "on the boundary" in words(result)
    low, high = result.conf_int(cols=["id ar1 week"], method="profile").iloc[0]
    assert 0.8 < low < high == 1


def test_effects_of_zero_have_no_correlation():
    data = (
        visits(count=20, sd=0.0)
        .drop(columns="y")
        .merge(pd.DataFrame({"y": [0, 1, 2]}), how="cross")
    )
    result = fit("y ~ 1 + ar1(week | id)", data)
    assert result.converged and result.params["id ar1 Var"] == 0
    table = result.variance_components()
    assert table.loc["id ar1 week"].isna().all() and 0 < table.at["id ar1 Var", "ci_upper"] < 1
    assert result.test_variance().pvalue == 1 and "no correlation" in words(result)


def test_effects_that_leave_no_noise_stop_at_a_bound_and_keep_the_tests():
    with pytest.warns(ValueWarning, match="still rises at the largest variance"):
        result = fit("y ~ arm + ar1(week | id)", visits(seed=3, sd=30, effect=40, cuts=[0]))
    assert result.converged and result.anova().at["arm", "pvalue"] < 1e-4
    low, high = result.conf_int().loc["id ar1 Var"]
    assert 0 < low < result.params["id ar1 Var"] and high == np.inf


def test_a_variance_that_is_hardly_known_hides_no_effect():
    result = fit("y ~ arm + ar1(week | id)", visits(seed=2, sd=5, effect=8, cuts=[0]))
    assert result.pvalues["arm"] > 0.05 and "anova() and marginal_means() do not" in words(result)
    assert result.anova().at["arm", "pvalue"] < 1e-5
    pair = result.marginal_means("arm").versus(0).iloc[0]
    assert pair["pvalue"] < 1e-5 and pair["ci_lower"] > 0


def test_each_term_has_its_own_test():
    both, alone = related(), related("")
    plain = fit("y ~ x + (1 | line)", DATA)
    for term, smaller in [("line", alone), ("line kinship", plain)]:
        statistic, pvalue, df = both.compare_lr_test(smaller)
        test = both.test_variance(term)
        assert (test.statistic, test.pvalue, 1) == pytest.approx((statistic, pvalue, df), abs=1e-4)
    assert both.test_variance("line").statistic == pytest.approx(
        2 * (both.llf - alone.llf), abs=1e-4
    )
    assert serial().test_variance("id").df == 2
    other = fit("y ~ x + kinship(1 | line, K)", DATA, K + np.eye(40))
    for larger, smaller in [(both, other), (serial(), fit("y ~ arm + (1 | id)", visits()))]:
        with pytest.raises(ValueError, match="not nested"):
            larger.compare_lr_test(smaller)


def test_heritability_is_the_kinships_share():
    result, rated = related(), DATA["line"].unique()
    genetic = result.params["line kinship Var"] * np.diag(K.loc[rated, rated]).mean()
    table = result.reliability("line")
    share = genetic / (genetic + result.params["line Var"] + np.pi**2 / 3)
    assert table.at["single rating", "estimate"] == pytest.approx(share)
    assert (table["ci_lower"] <= table["estimate"]).all() and (
        table["estimate"] < table["ci_upper"]
    ).all()

    # Cullis' measure, from the sites' mixed model with the locations estimated.
    g, z = (
        result.params["line kinship Var"] * K.loc[rated, rated].to_numpy(),
        DATA["line"].to_numpy()[:, None] == np.asarray(rated),
    )
    v = z @ (g + result.params["line Var"] * np.eye(30)) @ z.T + np.diag(
        1 / result._fit.conditionals.sites.precision
    )
    x, weights, centre = (
        np.column_stack([np.ones(90), DATA["x"]]),
        np.linalg.inv(v),
        np.eye(30) - 1 / 30,
    )
    p = weights - weights @ x @ np.linalg.solve(x.T @ weights @ x, x.T @ weights)
    explained = np.trace(centre @ g @ z.T @ p @ z @ g) / np.trace(centre @ g)
    assert table.at["predicted effects", "estimate"] == pytest.approx(explained, abs=1e-4)


def test_simulated_series_have_the_fitted_correlation_at_any_gap():
    result, weeks = serial(), [0, 0.5, 3]
    new = pd.DataFrame({"id": np.arange(60_000) // 3, "week": weeks * 20_000, "arm": 0})
    drawn = result.simulate(new, rng=0).to_numpy().reshape(-1, 3)
    rng, (variance, correlation) = np.random.default_rng(1), result.params[-2:]
    own = rng.multivariate_normal(np.zeros(3), variance * decay(weeks, correlation), 20_000)
    latent = own.ravel() + new["week"] * result.params["week"]
    expected = graded(rng, latent, result.params.filter(like="/")).reshape(-1, 3)
    assert_allclose(np.corrcoef(drawn.T), np.corrcoef(expected.T), atol=0.03)
    assert_allclose(drawn.mean(axis=0), expected.mean(axis=0), atol=0.05)


def test_simulated_lines_resemble_their_relatives():
    result = related("")
    new = pd.DataFrame({"line": np.repeat(K.index, 30), "x": 0.0})
    means = [
        result.simulate(new, rng=seed).groupby(new["line"]).mean()[K.index] for seed in range(150)
    ]
    pairs = np.triu_indices(40, 1)
    assert stats.pearsonr(np.cov(means, rowvar=False)[pairs], K.to_numpy()[pairs])[0] > 0.85
    with pytest.raises(ValueError, match="lines of its kinship"):
        result.simulate(new.assign(line="stranger"))


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("name", ["serial", "related", "pedigree"])
def test_saved_results_open_whole(name, remove_data, tmp_path):
    if name == "pedigree":
        data = DATA.assign(line=DATA["line"].str[1:].astype(int) + 9)
        result = fit(
            "y ~ x + kinship(1 | line, K)", data, kinship.from_pedigree(related_data.pedigree())
        )
    else:
        result, data = (serial(), visits()) if name == "serial" else (related(), DATA)
    pickle.loads(pickle.dumps(result)).save(tmp_path / "fit.pickle", remove_data=remove_data)
    opened = ordthresh.load(tmp_path / "fit.pickle")
    assert str(opened.summary()) == str(result.summary())
    assert opened.random_effects_frame().equals(result.random_effects_frame())
    assert opened.reliability().equals(result.reliability())
    assert opened.predict(data, effects="subject").equals(result.predict(data, effects="subject"))
    assert opened.simulate(data, rng=0).equals(result.simulate(data, rng=0))
    assert (opened._fit.conditionals.sites is None) == remove_data


def test_the_other_members_work_or_say_why_not():
    result = serial()
    assert result.goodness_of_fit().pvalue > 0.01
    assert (result.test_proportional_odds()["pvalue"] > 0.01).all()
    assert result.llnull < result.llf
    assert np.isfinite(result.bootstrap(3, rng=0).bse).all()
    assert np.isfinite(result.marginal_means("arm", which="mean").pairwise()["se"]).all()
    assert result.__maketables_coef_table__.loc["id ar1 week", "b"] == result.params.iloc[-1]
    for figure in (
        result.plot_residuals(),
        related().plot_random_effects(),
        result.plot_random_effects("id"),
    ):
        plt.close(figure)
    for request in (lambda: result.icc, result.get_influence, result.plot_field):
        with pytest.raises(ValueError, match="ar1|reliability"):
            request()
    with pytest.raises(ValueError, match="result.simulate"):
        power.simulate_power(pilot=result, term="arm", nobs=100)


def test_the_map_has_each_rating_and_each_effect_in_its_place():
    result, data = spatial(), field()
    figure = result.plot_field("site")
    effects = result.random_effects_frame("site")["estimate"].droplevel("site")
    for ax, expected in zip(
        figure.axes, (data.set_index(["row", "col"])["y"], effects), strict=False
    ):
        corners, cells = ax.collections[0].get_coordinates(), ax.collections[0].get_array()
        centres = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
        pairs = zip(centres.tolist(), np.ma.filled(cells, np.nan).ravel(), strict=True)
        drawn = {(y, x): value for (x, y), value in pairs if np.isfinite(value)}
        assert drawn == pytest.approx(expected.to_dict())
    plt.close(figure)


@pytest.mark.parametrize("options", [{}, {"time": "week"}])
def test_serial_correlation_gets_a_note(options):
    formula = "y ~ arm + (1 | id)" if options else "y ~ arm * week + (1 | id)"
    assert "Add ar1(week | id)" in words(fit(formula, visits(weeks=range(8)), **options))
    alike = visits(weeks=range(8), correlation=1)
    curved = alike.assign(y=alike["y"] + alike["week"].between(2, 5))
    assert "serially" not in words(fit(formula, curved, **options))
    assert "serially" not in words(serial())
    twice = pd.concat([visits(weeks=range(8))] * 2)
    assert "serially" in words(fit("y ~ arm * week + (1 | id)", twice))


def test_a_small_field_trial_finds_the_plain_differences():
    rng, data = np.random.default_rng(0), field(rows=6, cols=9)
    gen = rng.permutation(len(data)) % 12
    data = data.assign(gen=np.char.add("G", gen.astype(str)), y=data["y"] + 4 * (gen < 3))
    with pytest.warns(Warning, match="Separation|still rises"):
        result = fit("y ~ gen + ar1(row + col | site)", data)
    pairs = result.marginal_means("gen").versus("G0")["pvalue"]
    assert result.converged and result.anova().at["gen", "pvalue"] < 1e-3
    assert (pairs[["G1 - G0", "G2 - G0"]] > 0.5).all() and (pairs < 0.05).sum() >= 7


def test_a_line_is_predicted_at_a_site_where_it_was_never_rated():
    data, K = lines(plots=4)
    data = data.assign(site=data["block"] // 2, y=data["y"] + (data.index // 60 == data.index % 2))
    result = fit("y ~ site + kinship(1 | line, K) + (1 | line:site)", data, K)
    assert result.params["line:site Var"] > 0.1
    new = pd.DataFrame({"line": K.index.difference(data["line"]), "site": 0})
    found = result.get_prediction(new, which="linear", effects="subject").summary_frame()
    ranked = result.random_effects_frame("line").loc[new["line"]]
    assert_allclose(found["predicted"], ranked["estimate"])
    assert_allclose(found["se"] ** 2, ranked["se"] ** 2 + result.params["line:site Var"], rtol=1e-4)
    with pytest.raises(ValueError, match="lines of its kinship"):
        result.predict(new.assign(line="stranger"), effects="subject")


def test_the_variances_keep_their_ratio_at_the_bound():
    rng, data = np.random.default_rng(0), visits(count=48, weeks=range(6)).drop(columns="y")
    own = (rng.normal(size=(48, 6)) @ np.linalg.cholesky(decay(range(6), 0.9)).T).ravel()
    data = data.assign(gen=data["id"] // 3)
    data["y"] = np.digitize(own + 2 * rng.normal(size=16)[data["gen"]], [-3, -1.5, 0, 1.5, 3])
    with pytest.warns(ValueWarning, match="still rises"):
        result = fit("y ~ 1 + (1 | gen) + ar1(week | id)", data)
    assert 2 < result.params["gen Var"] / result.params["id ar1 Var"] < 9


@pytest.mark.filterwarnings("ignore:The likelihood still rises")
def test_the_interval_of_an_unrated_line_spans_what_its_effect_may_be():
    data, K = lines(n_markers=300, plots=8)
    data = data.assign(y=np.minimum(data.groupby("line").ngroup() % 4 + (data.index % 40 == 0), 3))
    result = fit("y ~ 1 + kinship(1 | line, K)", data, K)
    new = pd.DataFrame({"line": K.index.difference(data["line"])})
    found = result.get_prediction(new, which="mean", effects="subject").summary_frame()
    assert (found["ci_lower"] < 0.5).all() and (found["ci_upper"] > 2.5).all()
    chances = result.get_prediction(new, effects="subject").summary_frame()
    assert (chances["ci_lower"] < 0.05).all()
