"""Fits with kinship and ar1 terms, against literal algebra, exact integrals and glmmTMB."""

import json
from pathlib import Path

import numpy as np
import outside_data
import pandas as pd
import pytest
import related_data
from numpy.testing import assert_allclose
from related_data import bounds, decay, field, fit, graded, lines, literal_ep, visits
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ordthresh import MixedThresholdModel, datasets, kinship
from ordthresh.estimators.mixed.propagation import likelihood

HERE = Path(__file__).parent
LAPLACE, EP = {"approximation": "laplace"}, {"approximation": "ep"}


def same(column):
    return np.equal.outer(*[np.asarray(column)] * 2)


def test_unequal_gaps_give_the_likelihood_of_the_literal_algorithm():
    data = visits(count=30, weeks=[0, 0.5, 2, 2.7, 5]).sample(frac=0.9, random_state=0)
    result = fit("y ~ 1 + ar1(week | id)", data)
    variance, correlation = result.params[["id ar1 Var", "id ar1 week"]]
    covariance = variance * same(data["id"]) * decay(data["week"], correlation)
    assert result.llf == pytest.approx(literal_ep(covariance, *bounds(result, data))[0], abs=1e-5)


def test_a_field_with_gaps_gives_it_too():
    data = field()
    result = fit("y ~ 1 + ar1(row + col | site)", data)
    variance, by_row, by_col = result.params[["site ar1 Var", "site ar1 row", "site ar1 col"]]
    covariance = variance * decay(data["row"], by_row) * decay(data["col"], by_col)
    assert result.llf == pytest.approx(literal_ep(covariance, *bounds(result, data))[0], abs=1e-5)


def test_every_line_of_a_singular_kinship_gets_its_literal_prediction():
    data, K = lines()
    result = fit("y ~ x + kinship(1 | line, K) + (1 | line) + (1 | block)", data, K)
    genetic, own, of_blocks = result.params[["line kinship Var", "line Var", "block Var"]]
    assert min(genetic, own, of_blocks) > 0.05
    g, z = (
        genetic * K.to_numpy() + own * np.eye(len(K)),
        np.eye(len(K))[K.index.get_indexer(data["line"])],
    )
    covariance = z @ g @ z.T + of_blocks * same(data["block"])
    llf, tau, means = literal_ep(covariance, *bounds(result, data, data["x"] * result.params["x"]))
    assert result.llf == pytest.approx(llf, abs=1e-4)

    weights = np.linalg.inv(covariance + np.diag(1 / tau))
    ranked = result.random_effects_frame("line").loc[K.index]
    assert_allclose(ranked["estimate"], g @ z.T @ weights @ means, atol=1e-4)
    alone = result.random_effects_frame("line kinship").loc[K.index, "estimate"]
    assert_allclose(alone, genetic * K @ z.T @ weights @ means, atol=1e-4)
    given_parameters = np.diag(g - g @ z.T @ weights @ z @ g)
    found = [result.random_effects_cov["line"][line].sum().sum() for line in K.index]
    assert_allclose(found, given_parameters, atol=1e-4)
    assert (ranked["se"] ** 2 > given_parameters).all()

    # Rated and unrated lines in a known block.
    new = pd.DataFrame({"line": K.index, "block": 1, "x": 0.0})
    across = g @ z.T + of_blocks * (data["block"] == 1).to_numpy()
    linear = result.predict(new, which="linear", effects="subject")
    assert_allclose(linear, across @ weights @ means, atol=1e-4)
    result._fit.estimate.covariance.matrix[:] = 0  # leaves the errors of the effects alone
    errors = result.get_prediction(new, which="linear", effects="subject").summary_frame()["se"]
    assert_allclose(errors**2, np.diag(g - across @ weights @ across.T) + of_blocks, atol=1e-4)


@pytest.mark.parametrize("fitting", [EP, LAPLACE])
@pytest.mark.filterwarnings("ignore:The Laplace approximation is doubtful")
def test_a_pedigree_fits_as_its_matrix_does(fitting):
    table = related_data.pedigree()
    matrix, rng = related_data.tabular(table), np.random.default_rng(1)
    values = 1.5 * np.linalg.cholesky(matrix) @ rng.normal(size=len(table))
    rated = np.tile(np.arange(20, 110), 2)
    data = pd.DataFrame({"id": rated + 1, "y": graded(rng, values[rated])})
    sparse, dense = (
        fit("y ~ 1 + kinship(1 | id, K) + (1 | id)", data, K, fitting)
        for K in (kinship.from_pedigree(table.sample(frac=1, random_state=0)), matrix)
    )
    assert_allclose(sparse.params, dense.params, atol=1e-3)
    assert_allclose(sparse.bse, dense.bse, rtol=5e-3)
    frames = [
        own.random_effects_frame().sort_index()[["estimate", "se"]] for own in (sparse, dense)
    ]
    assert_allclose(*frames, atol=2e-3)
    assert_allclose(sparse.reliability(), dense.reliability(), atol=5e-3)


def test_with_the_probit_it_is_close_to_the_exact_normal_probability():
    data = visits(count=12, weeks=range(4), cuts=[0])
    model = MixedThresholdModel.from_formula("y ~ 1 + ar1(week | id)", data, link="probit")
    covariance, exact = 2 * decay(range(4), 0.7) + np.eye(4), 0.0
    for signs in 1 - 2 * data["y"].to_numpy().reshape(-1, 4):
        exact += stats.multivariate_normal(cov=covariance * np.outer(signs, signs), seed=0).logcdf(
            0.3 * signs
        )
    assert model.loglike([0.3, 2, 0.7]) == pytest.approx(exact, abs=0.03)
    assert abs(model.loglike([0.3, 2, 0.7], n_quad=1) - exact) > 0.1


@pytest.mark.filterwarnings("ignore:freq_weights")
@pytest.mark.parametrize("n_quad", [None, 1])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ arm + ar1(week | id) + (0 + week | id)", {"link": "cloglog"}),
        ("y ~ week + ar1(month | id)", {"nominal": "arm", "scale": "week"}),
        ("y ~ arm + ar1(week + id | arm)", {"family": "sequential", "freq_weights": "n"}),
        ("y ~ arm + ar1(week | id) + (1 + arm | week)", {"family": "adjacent"}),
    ],
)
def test_the_derivatives_are_those_of_the_likelihood(formula, options, n_quad):
    data = visits(count=14, weeks=range(4)).assign(n=np.resize([1, 3, 0.5], 56))
    model = MixedThresholdModel.from_formula(
        formula, data.assign(month=data["week"] ** 1.5 / 4), **options
    )
    names = pd.Index(model.exog_names)
    params = np.select([names.str.endswith("Var"), names.str.contains("ar1")], [1.2, 0.55], 0.1)
    params[names.isin(["0/1", "1/2", "2/3"])] = -1.2, 0.1, 1.3
    slopes = approx_fprime(params, model.loglike, 1e-4, (n_quad,), centered=True)
    assert_allclose(model.score(params, n_quad), slopes, atol=2e-4)
    curvatures = approx_fprime(params, model.score, 1e-3, (n_quad,), centered=True)
    sizes = np.sqrt(np.abs(curvatures.diagonal()) + 1)
    assert_allclose(
        (model.hessian(params, n_quad) - curvatures) / sizes / sizes[:, None], 0, atol=5e-3
    )


def test_the_errors_are_those_of_the_hessian_and_the_shortcuts_of_large_data_keep_them(monkeypatch):
    result = fit("y ~ arm + ar1(week | id)", visits())
    hessian = result.model.hessian(result.params)
    assert_allclose(result.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=5e-3)
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-6)
    monkeypatch.setattr(likelihood, "_MANY_DENSE", -1)
    quick = fit("y ~ arm + ar1(week | id)", visits())
    assert_allclose((quick.params - result.params) / result.bse, 0, atol=0.01)
    assert_allclose(quick.bse, result.bse, rtol=0.05)  # on a ridge: the variance is 8 +- 10
    assert quick.llf == pytest.approx(result.llf, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The Laplace approximation is doubtful")
@pytest.mark.parametrize("name", ["ar1", "ou"])
def test_laplace_agrees_with_glmmtmb(name):
    case = json.loads((HERE / "glmmtmb.json").read_text())[name]
    result = fit(
        f"y ~ arm + ar1({case['time']} | id)", pd.read_csv(HERE / "serial.csv"), None, LAPLACE
    )
    assert result.llf == pytest.approx(case["llf"], abs=1e-5)
    assert_allclose(result.params, case["params"], atol=2e-3)
    assert_allclose(result.bse[:2], case["bse"], rtol=2e-3)


def test_the_lettuce():
    """The figures are those of dense fits that were computed independently."""
    data, K = (
        datasets.load_lettuce_mildew().dropna(),
        kinship.from_markers(datasets.load_lettuce_markers()),
    )
    formula = "y ~ site + kinship(1 | gen, K) + (1 | gen:site) + (1 | site:rep)"
    for fitting, expected in [
        (None, [-972.37, 2.58, 1.426, 0.373]),
        (LAPLACE, [-974.61, 2.561, 1.301, 0.367]),
    ]:
        result = fit(formula, data, K, fitting)
        assert_allclose([result.llf, *result.params[-3:]], expected, atol=5e-3)


def test_the_firs():
    firs = outside_data.read("douglas_fir.csv")
    K = kinship.from_pedigree(firs[["tree", "sire", "dam"]])
    result = fit("branching ~ 1 + kinship(1 | tree, K) + ar1(row + col | site)", firs, K)
    assert_allclose(
        [result.llf, *result.params[-4:]], [-1476.32, 2.707, 0.729, 0.839, 0.17], atol=0.01
    )


def test_propagation_of_one_factor_is_near_the_quadrature_where_laplace_is_not():
    data = visits(count=300, weeks=range(3), correlation=1, sd=2.5, cuts=[0])
    exact, near = (fit("y ~ arm + (1 | id)", data, None, fitting) for fitting in (None, EP))
    far = fit("y ~ arm + (1 | id)", data, None, LAPLACE)
    assert "approximation='ep'" in str(far.summary())
    errors = [abs(own.params["id Var"] / exact.params["id Var"] - 1) for own in (near, far)]
    assert errors[0] < 0.1 and errors[1] > 0.2
    assert "expectation propagation" in str(near.summary()) and far.n_quad == 1


def test_the_warning_about_laplace_names_the_remedy():
    data = visits(count=400, weeks=range(3), correlation=1, sd=2.5, cuts=[0])
    with pytest.warns(ConvergenceWarning, match="approximation='ep'"):
        fit("y ~ arm + (1 | id) + (1 | week)", data)
    with pytest.warns(ConvergenceWarning, match="propagation would raise.*approximation='ep'"):
        fit("y ~ arm + ar1(week | id)", visits(count=200, correlation=0.85), None, LAPLACE)


def test_counts_are_repeated_ratings():
    data, K = lines(plots=6)
    counted = data.groupby(["line", "y"]).size().rename("n").reset_index()
    each = fit("y ~ 1 + kinship(1 | line, K)", data, K)
    together = fit("y ~ 1 + kinship(1 | line, K)", counted, K, freq_weights="n")
    assert_allclose([together.llf, *together.params], [each.llf, *each.params], atol=1e-4)


def test_the_units_of_time_and_of_k_and_the_order_of_rows_do_not_matter():
    data = visits()
    weekly = fit("y ~ arm + ar1(week | id)", data)
    dated = data.assign(day=pd.Timestamp("2020-05-01") + pd.to_timedelta(7 * data["week"], "D"))
    daily = fit("y ~ arm + ar1(day | id)", dated.sample(frac=1, random_state=0), groups="id")
    assert_allclose([*daily.params[:-1], daily.params.iloc[-1] ** 7], weekly.params, atol=1e-4)
    assert_allclose(daily.conf_int().iloc[-1] ** 7, weekly.conf_int().iloc[-1], atol=2e-3)

    data, K = lines()
    one, other = (fit("y ~ x + kinship(1 | line, K)", data, own) for own in (K, 50 * K.iloc[::-1]))
    assert_allclose(other.params * [1, 1, 1, 1, 50], one.params, atol=1e-4)
    assert_allclose(other.random_effects_frame(), one.random_effects_frame(), atol=1e-3)
    assert_allclose(other.predict(), one.predict(), atol=1e-5)


def test_a_correlation_may_be_negative():
    result = fit("y ~ arm + ar1(week | id)", visits(count=120, weeks=range(8), correlation=-0.7))
    low, high = result.conf_int().loc["id ar1 week"]
    assert low < -0.7 < high < -0.3
