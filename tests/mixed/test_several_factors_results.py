"""What follows a fit with several random factors."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from layouts import built, crossed, effects_matrix, literal_laplace, nested
from mixed_data import bounds, normal_grid
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import ThresholdModel

DATA = crossed()
FORMULA = "y ~ kind + x + (1 | rater) + (1 | item)"
RESULT = built(FORMULA, DATA).fit()
ONES = np.ones(len(DATA))


def literal(values):
    """The modes of the raters and then the items, their covariance, and Z."""
    params = pd.Series(values, RESULT.params.index)
    linear = params["kind[T.b]"] * (DATA["kind"] == "b") + params["x"] * DATA["x"]
    z, prior = effects_matrix([(DATA[f], ONES, params[f"{f} Var"]) for f in ("rater", "item")])
    return *literal_laplace(*bounds(params, DATA, linear), z, prior)[1:], z


def mode_jacobian():
    return approx_fprime(RESULT.params.to_numpy(), lambda p: literal(p)[0], 1e-5, centered=True)


def test_members_are_dicts_by_factor():
    for member in (RESULT.cov_re, RESULT.random_effects, RESULT.random_effects_cov):
        assert list(member) == ["rater", "item"]
    assert RESULT.cov_re["item"].loc["item", "item"] == RESULT.params["item Var"]
    assert not hasattr(RESULT, "icc")
    text = " ".join(str(RESULT.summary()).split())
    assert "Random factor item, 9 levels" in text and "Laplace approximation" in text
    with pytest.raises(ValueError, match="no sum over subjects"):
        RESULT.model.score_obs(RESULT.params)


def test_ranking_has_the_errors_of_prediction():
    modes, covariance, _ = literal(RESULT.params.to_numpy())
    jacobian = mode_jacobian()
    errors = np.sqrt(
        (covariance + jacobian @ RESULT.cov_params().to_numpy() @ jacobian.T).diagonal()
    )
    frame = RESULT.random_effects_frame("item")
    assert list(frame["rank"]) == list(range(1, 10)) and frame["estimate"].is_monotonic_decreasing
    frame = frame.sort_index()
    assert_allclose(frame["estimate"], modes[14:], atol=1e-7)
    assert_allclose(frame["se"], errors[14:], atol=1e-6)
    assert_allclose(frame["ci_upper"], modes[14:] + 1.959964 * errors[14:], atol=1e-5)
    with pytest.raises(ValueError, match="Say which random factor"):
        RESULT.random_effects_frame()
    with pytest.raises(ValueError, match="Did you mean 'item'"):
        RESULT.random_effects_frame("items")


def test_errors_of_effects_are_those_of_a_prediction_with_slopes_and_scale():
    result = built("y ~ (1 + week | rater)", DATA, scale="I(x + 1)").fit(n_quad=3)
    frame = result.random_effects_frame()
    new = pd.DataFrame({"rater": frame.loc["rater"].index, "week": 0, "x": 0.0})
    predicted = result.get_prediction(new, "linear", effects="subject").summary_frame()
    assert_allclose(frame.loc["rater"].iloc[:, :4], predicted.iloc[:, :4], atol=1e-9)
    assert list(frame.index.unique("effect")) == ["rater", "week"]


@pytest.mark.parametrize(("blocks", "n_panels", "n_named"), [(26, 2, 130), (150, 1, 0)])
def test_plot_names_every_level_while_there_is_room(blocks, n_panels, n_named):
    plt = pytest.importorskip("matplotlib.pyplot")
    data = nested(blocks=blocks, sds=(1.0, 0.5), pots=3).replace({"block": {0: "$a$"}})
    result = built("y ~ (1 | block:plot)", data.astype({"block": str})).fit(n_quad=1)
    figure = result.plot_random_effects()
    names = [label.get_text() for ax in figure.axes for label in ax.get_yticklabels()]
    assert (len(figure.axes), sum(":" in name for name in names)) == (n_panels, n_named)
    best = ":".join(map(str, result.random_effects_frame().index[0])).replace("$", r"\$")
    assert best == (names[0] if n_named else figure.axes[0].texts[0].get_text().split()[1])
    plt.close(figure)


def test_the_three_kinds_of_prediction():
    params, rows = RESULT.params, DATA.head(5)
    cuts = params[["1/2", "2/3", "3/4"]].to_numpy()
    cuts = cuts - RESULT.predict(rows, "linear").to_numpy()[:, None]
    effects, weights = normal_grid(np.eye(1) * params[["rater Var", "item Var"]].sum(), 201)
    modes, _, z = literal(params.to_numpy())
    expected = {
        "zero": special.expit(cuts),
        "marginal": special.expit(cuts[..., None] - effects[0]) @ weights,
        "subject": special.expit(cuts - (z @ modes)[:5, None]),
    }
    for effects, values in expected.items():
        assert_allclose(RESULT.predict(rows, "cumprob", effects=effects), values, atol=1e-8)
    assert_allclose(
        RESULT.model.predict(params, effects="subject"), RESULT.predict(effects="subject")
    )
    RESULT.predict(rows.drop(columns=["rater", "item"]))
    with pytest.raises(ValueError, match="add the column 'item'"):
        RESULT.predict(rows.drop(columns="item"), effects="subject")
    with pytest.raises(ValueError, match="'i99', not among"):
        RESULT.predict(rows.assign(item="i99"), effects="subject")


def test_errors_for_known_levels_that_never_met():
    data = DATA[(DATA["rater"] != 0) | (DATA["item"] != "i0")]
    new = pd.DataFrame({"rater": [0, 3], "item": "i0"})
    result = built("y ~ (1 | rater) + (1 | item)", data).fit()
    rows = np.eye(23)[[0, 3]] + np.eye(23)[14]

    def conditionals(values):
        params, ones = pd.Series(values, result.params.index), np.ones(len(data))
        z, prior = effects_matrix([(data[f], ones, params[f"{f} Var"]) for f in ("rater", "item")])
        return literal_laplace(*bounds(params, data, 0.0), z, prior)[1:]

    params = result.params.to_numpy()
    jacobian = rows @ approx_fprime(params, lambda p: conditionals(p)[0], 1e-5, centered=True)
    variance = rows @ conditionals(params)[1] @ rows.T
    variance += jacobian @ result.cov_params().to_numpy() @ jacobian.T
    found = result.get_prediction(new, "linear", effects="subject").summary_frame()
    assert_allclose(found.iloc[:, 1], np.sqrt(variance.diagonal()), atol=1e-6)


def test_an_unknown_combination_is_an_error():
    result = built("y ~ (1 | block/plot)", nested().query("block > 0 or plot > 0")).fit()
    with pytest.raises(ValueError, match="not fitted at the combination 0, 0"):
        result.predict(pd.DataFrame({"block": [0], "plot": [0]}), effects="subject")


def test_simulation_draws_effects_for_each_factor():
    rater, item = np.indices((80, 80)).reshape(2, -1)
    new = pd.DataFrame({"rater": rater, "item": item, "kind": "a", "x": 0.0})
    drawn = new.assign(y=RESULT.simulate(new, rng=0))
    again = built("y ~ (1 | rater) + (1 | item)", drawn).fit()
    names = ["rater Var", "item Var"]
    assert (abs(again.params[names] - RESULT.params[names]) < 3 * again.bse[names]).all()
    assert RESULT.simulate(rng=1).index.equals(DATA.index)


def test_likelihood_ratios():
    raters = built("y ~ kind + x + (1 | rater)", DATA)
    statistic = 2 * (RESULT.llf - raters.fit(n_quad=1).llf)
    test = RESULT.test_variance("item")
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 1) / 2])
    # A fit by quadrature is made again by Laplace's approximation, to compare like with like.
    assert_allclose(RESULT.compare_lr_test(raters.fit()), [test.statistic, test.pvalue, 1])
    plain = ThresholdModel.from_formula("y ~ kind + x", DATA).fit()
    assert_allclose(RESULT.compare_lr_test(plain)[0], RESULT.test_variance().statistic)
    smaller = built("y ~ x + (1 | item) + (1 | rater)", DATA).fit()
    statistic = 2 * (RESULT.llf - smaller.llf)
    with pytest.warns(ValueWarning, match="few units"):
        found = RESULT.compare_lr_test(smaller)
    assert_allclose(found, [statistic, stats.chi2.sf(statistic, 1), 1])
    with pytest.raises(ValueError, match="not nested"):
        RESULT.compare_lr_test(built("y ~ x + (1 | rater:item)", DATA).fit())


def test_a_covariance_of_zero_is_not_on_the_boundary():
    joint, apart = (
        built(f"y ~ (week {bar} rater) + (1 | item)", DATA).fit() for bar in ("|", "||")
    )
    statistic, pvalue, df = joint.compare_lr_test(apart)
    assert_allclose([pvalue, df], [stats.chi2.sf(statistic, 1), 1])
    assert (joint.test_variance("week").df, joint.test_variance("rater").df) == (2, 3)


def test_profile_limits_are_where_the_likelihood_has_fallen():
    lower, upper = RESULT.conf_int(cols="x", method="profile").iloc[0]
    for limit in (lower, upper):
        held = built("y ~ kind + (1 | rater) + (1 | item)", DATA, offset=limit * DATA["x"]).fit()
        assert_allclose(2 * (RESULT.llf - held.llf), 3.8415, atol=2e-3)
    model, free = RESULT.model, slice(0, -1)
    for limit in RESULT.variance_components().loc["item Var", ["ci_lower", "ci_upper"]]:
        params = np.append(RESULT.params.iloc[free], limit)
        for _ in range(5):
            params[free] -= np.linalg.solve(
                model.hessian(params)[free, free], model.score(params)[free]
            )
        assert_allclose(2 * (RESULT.llf - model.loglike(params)), 3.8415, atol=2e-3)


def test_means_and_checks():
    means = RESULT.marginal_means("kind")
    difference = np.diff(means.summary_frame()["estimate"]).item()
    assert abs(difference - RESULT.params["kind[T.b]"]) < RESULT.bse["kind[T.b]"] / 10
    assert len(means.letters()) == 2
    wider = built("y ~ kind + (1 | rater) + (1 | item)", DATA, nominal="x").fit()
    table = RESULT.test_proportional_odds()
    assert_allclose(table.loc["x", "statistic"], 2 * (wider.llf - RESULT.llf), atol=1e-6)
    # With two patterns of covariates, the test of fit is a score test of nominal effects.
    narrow = built("y ~ kind + (1 | rater) + (1 | item)", DATA).fit()
    test, ratio = narrow.goodness_of_fit(), narrow.test_proportional_odds().loc["kind"]
    assert test.df == pytest.approx(2, abs=0.1) and ratio["df"] == 2
    assert_allclose(test.statistic, ratio["statistic"], rtol=0.1)


@pytest.mark.parametrize("counted", [False, True])
def test_the_bootstrap_is_parametric(counted):
    data, options = DATA, {}
    if counted:
        data = DATA.groupby(["rater", "item", "kind", "y"]).size().rename("n").reset_index()
        options = {"freq_weights": "n"}
    result = built("y ~ kind + (1 | rater) + (1 | item)", data, **options).fit()
    drawn = result.bootstrap(20, rng=0)
    assert "simulated from the fit" in " ".join(str(drawn.summary()).split())
    assert_allclose(drawn.bse["kind[T.b]"], result.bse["kind[T.b]"], rtol=0.4)


def test_a_subject_drawn_twice_is_two_subjects_when_weights_count_ratings():
    counts = DATA.groupby(["rater", "kind", "y"]).size().rename("n").reset_index()
    by_counts = built("y ~ kind + (1 | rater)", counts, freq_weights="n").fit(n_quad=3)
    by_rows = built("y ~ kind", DATA, groups="rater").fit(n_quad=3)
    assert_allclose(*(r.bootstrap(4, rng=0).params for r in (by_counts, by_rows)), atol=1e-6)


def test_saving_with_and_without_the_data():
    result, file = pickle.loads(pickle.dumps(RESULT)), io.BytesIO()
    result.save(file, remove_data=True)
    loaded, rows = pickle.loads(file.getvalue()), DATA.head()
    assert str(loaded.summary()) == str(RESULT.summary())
    assert_allclose(loaded.random_effects_frame("item"), RESULT.random_effects_frame("item"))
    assert_allclose(*(r.predict(rows, effects="subject") for r in (loaded, RESULT)))


def test_goodness_of_fit_finds_a_curve_and_bears_empty_categories():
    data = crossed(4, raters=25, items=12, times=2)
    data["y"] = data["y"].where(data["week"] > 0, data["y"].clip(upper=3))
    formula = "y ~ x + (1 | rater) + (1 | item)"
    assert built(formula, data, time="week").fit().goodness_of_fit().pvalue > 0.05
    data["y"] = (data["y"] + (data["x"].abs() > 1)).clip(upper=4)
    assert built(formula, data, time="week").fit().goodness_of_fit().pvalue < 1e-4


@pytest.mark.filterwarnings("ignore:The design leaves few units", "ignore:The Laplace approx")
def test_a_profile_with_scale_effects_and_few_ratings_a_level():
    data = nested(4, blocks=5, plots=4, pots=3, sds=(0.9, 1.3))
    formula, options = "y ~ {} + (1 | block/plot)", {"scale": "x", "family": "adjacent"}
    result = built(formula.format("x"), data, **options).fit()
    upper = result.conf_int(cols="x", method="profile").iloc[0, 1]
    held = built(formula.format("1"), data, offset=upper * data["x"], **options).fit()
    assert_allclose(2 * (result.llf - held.llf), 3.8415, atol=2e-3)


def test_means_of_a_random_factor_point_to_its_ranking():
    with pytest.raises(ValueError, match=r"random factor. random_effects_frame\('item'\)"):
        RESULT.marginal_means("item")
