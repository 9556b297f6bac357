"""Several ratings of a subject at an occasion, written out or as counts."""

import re

import numpy as np
import outside_data
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import special

from ordthresh import MixedThresholdModel, ThresholdModel
from ordthresh.inference.resampling.refits import Refitter

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")


def potted(seed=0, plots=24, dates=3, varieties=3, pots=(1, 6), by_plot=0.3, by_visit=0.3):
    """Logistic margins; the normals behind them have these variances by plot and by visit."""
    rng = np.random.default_rng(seed)
    visit = np.repeat(np.arange(plots * dates), rng.integers(*pots, plots * dates))
    plot, date = np.divmod(visit, dates)
    normal = by_plot**0.5 * rng.normal(size=plots)[plot]
    normal += by_visit**0.5 * rng.normal(size=plots * dates)[visit]
    normal += (1 - by_plot - by_visit) ** 0.5 * rng.normal(size=len(visit))
    shade = rng.integers(0, 2, len(visit))
    latent = special.logit(special.ndtr(normal)) + 0.4 * (plot % 3) - 0.3 * date + 0.5 * shade
    columns = {"plot": plot, "date": date, "variety": plot % varieties, "shade": shade}
    return pd.DataFrame({**columns, "y": np.searchsorted([-0.5, 1.0], latent)})


COUNTS = potted().value_counts().sort_index().reset_index(name="n")
ROWS = COUNTS.loc[COUNTS.index.repeat(COUNTS["n"])].reset_index(drop=True)
FORMULA, LAYOUT = "y ~ C(variety) + shade", {"groups": "plot", "time": "date", "subsamples": True}


def both(kind=ThresholdModel, model=(), **options):
    layout = LAYOUT | dict(model)
    counted = kind.from_formula(FORMULA, COUNTS, freq_weights="n", **layout)
    return counted.fit(**options), kind.from_formula(FORMULA, ROWS, **layout).fit(**options)


@pytest.mark.parametrize(
    "options",
    [
        *({"cov_type": kind} for kind in (None, "CR0", "CR3", "HC3", "cluster")),
        {"bias_reduction": True},
        {"model": {"family": "adjacent"}},
        {"model": {"link": "cauchy"}},
        {"method": "gee", "cov_type": "CR3", "model": {"time": None}},
        *({"method": "gee", "cov_struct": s} for s in ("exchangeable", "ar1", "unstructured")),
        {"kind": MixedThresholdModel},
    ],
    ids=str,
)
def test_counts_give_the_results_of_repeated_rows(options):
    counted, written = both(**options)
    assert re.search(r"Subjects\W+24\b", str(counted.summary()))
    assert_allclose(counted.params, written.params, atol=1e-7)
    assert_allclose(counted.cov_params(), written.cov_params(), atol=1e-7)
    assert_allclose(counted.pvalues, written.pvalues, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "gee"}, {"kind": MixedThresholdModel}], ids=str)
def test_so_does_everything_after_the_fit(options):
    def afterwards(result):
        yield result.wald_test_terms().table["pvalue"]
        yield result.marginal_means("variety").summary_frame()["se"]
        yield result.goodness_of_fit().pvalue
        yield result.get_influence().summary_frame()
        yield result.simulate(rng=1)
        yield result.bootstrap(4, rng=1).bse

    for found, expected in zip(*map(afterwards, both(**options)), strict=True):
        assert_allclose(np.asarray(found, float), np.asarray(expected, float), atol=1e-5)


def test_a_resample_of_plots_keeps_their_copies_apart():
    result = both(method="gee")[1]
    refitter, copies = Refitter.of(result._fit, "A test"), np.arange(24) // 3 % 3
    found = refitter.refit(refitter.design_with(copies))
    parts = [ROWS[copies[ROWS["plot"]] > k].eval(f"plot = plot + {100 * k}") for k in range(2)]
    expected = ThresholdModel.from_formula(FORMULA, pd.concat(parts), **LAYOUT).fit(method="gee")
    assert_allclose(found.params, expected.params, atol=1e-6)


def test_the_sandwich_is_over_plots():
    found = both(cov_type="CR0")[0]
    alone = ThresholdModel.from_formula(FORMULA, ROWS, time="date")
    by_plot = pd.DataFrame(alone.score_obs(found.params)).groupby(ROWS["plot"]).sum().to_numpy()
    bread = np.linalg.inv(alone.information(found.params))
    assert_allclose(found.cov_params(), bread @ by_plot.T @ by_plot @ bread, atol=1e-8)


def joint_table(first, second, odds_ratio):
    table = odds_ratio ** np.outer(np.arange(3), np.arange(3))
    for _ in range(60):
        table *= (first / table.sum(axis=1))[:, None]
        table *= second / table.sum(axis=0)
    return table


def test_gee_solves_the_equations_of_the_single_ratings():
    data = potted(3, plots=12, dates=2, pots=(1, 4))
    model = ThresholdModel.from_formula("y ~ shade", data, **LAYOUT)
    result = model.fit(method="gee", cov_struct="unstructured", cov_type="CR0")
    params = result.params.to_numpy()
    odds = result.association.to_numpy() ** result._fit.estimate.association.shrinkage
    assert (np.diag(odds) > 1).all()

    def fitted(at):
        return np.asarray(model.predict(at))

    p, steps = fitted(params), 1e-6 * np.eye(len(params))
    slopes = np.stack([fitted(params + h) - fitted(params - h) for h in steps], axis=2) / 2e-6
    scores, information, date = [], 0, data["date"].to_numpy()
    for rows in data.groupby("plot").indices.values():

        def block(i, j):
            table = np.diag(p[i]) if i == j else joint_table(p[i], p[j], odds[date[i], date[j]])
            return (table - np.outer(p[i], p[j]))[:2, :2]

        derivative = slopes[rows, :2].reshape(-1, len(params))
        covariance = np.block([[block(i, j) for j in rows] for i in rows])
        weighted = np.linalg.solve(covariance, derivative)
        scores.append((np.eye(3)[data["y"][rows]] - p[rows])[:, :2].ravel() @ weighted)
        information += derivative.T @ weighted
    changes = np.array(scores) @ np.linalg.inv(information)
    assert_allclose(changes.sum(axis=0), 0, atol=1e-6)
    assert_allclose(result.cov_params(), changes.T @ changes, atol=1e-6)


def test_the_association_counts_every_pair_of_ratings():
    """Each pair of ratings is made a subject of its own, in both orders if they share a date."""
    result = both(method="gee", cov_struct="unstructured")[0]
    pairs = ROWS.reset_index().merge(ROWS.reset_index(), on="plot").query("index_x != index_y")
    for first, second in [(1, 1), (0, 2)]:
        own = pairs[(pairs["date_x"] == first) & (pairs["date_y"] == second)]
        subject, time = np.divmod(np.arange(2 * len(own)), 2)
        model = ThresholdModel(own[["y_x", "y_y"]].to_numpy().ravel(), groups=subject, time=time)
        expected = model.fit(method="gee").association.iat[0, 1]
        assert result.association.iat[first, second] == pytest.approx(expected, rel=1e-6)
    assert "within date 1" in str(result.summary())


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "unstructured"])
def test_the_option_changes_nothing_where_there_are_none(structure):
    data, found = simulated.trial(plots=10), []
    for subsamples in (False, True):
        model = ThresholdModel.from_formula(
            "y ~ variety", data, groups="plot", time="time", subsamples=subsamples
        )
        result = model.fit(method="gee", cov_struct=structure)
        found.append([*result.params, *result.bse, *result.simulate(rng=0)])
    assert_allclose(*found, atol=1e-7)


def test_gee_takes_counts_that_could_not_be_written_out():
    large = COUNTS.assign(n=1000 * COUNTS["n"])
    model = ThresholdModel.from_formula(FORMULA, large, freq_weights="n", **LAYOUT)
    assert np.isfinite(model.fit(method="gee").bse).all()


def test_simulation_keeps_the_association_within_and_between_dates():
    def correlations(data):
        pairs = data.reset_index().merge(data.reset_index(), on="plot").query("index_x < index_y")
        same = pairs["date_x"] == pairs["date_y"]
        return [pairs["y_x"][at].corr(pairs["y_y"][at]) for at in (same, ~same)]

    data = potted(1, plots=1500, by_plot=0.2, by_visit=0.4)
    drawn = ThresholdModel.from_formula(FORMULA, data, **LAYOUT).fit().simulate(data, rng=0)
    assert_allclose(correlations(data.assign(y=drawn)), correlations(data), atol=0.035)


def test_dask_gives_the_same():
    dd = pytest.importorskip("dask.dataframe")
    frame = dd.from_pandas(COUNTS.sample(frac=1, random_state=0, ignore_index=True), npartitions=3)
    found = ThresholdModel.from_formula(FORMULA, frame, freq_weights="n", **LAYOUT).fit()
    assert_allclose(found.cov_params(), both()[1].cov_params(), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "plot", "time": "date"}, "times at occasion.*pass subsamples=True"),
        ({"groups": "plot", "freq_weights": "n"}, "varies within.*pass subsamples=True"),
        ({"subsamples": True}, "needs groups="),
        ({"groups": "plot", "subsamples": "n"}, "must be True or False"),
    ],
)
@pytest.mark.parametrize("kind", [ThresholdModel, MixedThresholdModel])
def test_errors(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind.from_formula(FORMULA, COUNTS, **options)


def test_least_squares_is_refused():
    with pytest.raises(ValueError, match="which subsamples are not"):
        both(method="wls")


def test_lambs_by_sire_are_the_random_term_of_the_formula():
    lambs = outside_data.read("lamb_feet.csv")
    options = {"categories": ["LF5", "LF4", "LF3"], "freq_weights": "count"}
    build, formula = MixedThresholdModel.from_formula, "foot ~ yr + b1 + b2 + b3"
    found = build(formula, lambs, groups="sire", subsamples=True, **options).fit()
    assert_allclose(found.params, build(f"{formula} + (1 | sire)", lambs, **options).fit().params)


@pytest.mark.parametrize("weights", [None, "copies"])
@pytest.mark.parametrize("cov_type", [None, "CR3", "nonrobust"])
def test_large_subjects_without_occasions_give_the_same_gee_in_cells(
    monkeypatch, cov_type, weights
):
    def figures():
        result = model.fit(method="gee", cov_type=cov_type)
        return result.params, result.cov_params(), result.qic(), result.bootstrap(2, rng=0).bse

    data = potted(pots=(5, 9), plots=12).assign(copies=lambda d: 1 + d["plot"] % 2)
    model = ThresholdModel.from_formula(FORMULA, data, groups="plot", freq_weights=weights)
    in_cells = figures()
    monkeypatch.setattr("ordthresh.estimators.gee.subsamples._LARGE_SUBJECT", np.inf)
    for found, expected in zip(in_cells, figures(), strict=True):
        assert_allclose(found, expected, atol=1e-6)


def test_gee_takes_subjects_of_hundreds_of_ratings_with_few_covariate_patterns():
    data = potted(pots=(100, 130))
    found, expected = (
        ThresholdModel.from_formula(FORMULA, data, groups="plot", subsamples=s).fit(method="gee")
        for s in (False, True)
    )
    assert_allclose(found.params, expected.params, atol=1e-7)
