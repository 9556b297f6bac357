import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import simulated
from inference_data import (
    BY_PLOT,
    field,
    fit,
    fit_despite_warnings,
    never_lodging,
    peas,
    survey,
    weighted_and_repeated,
)
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import ThresholdModel
from ordthresh.estimators.weighting import Weighting


def test_probability_residuals_equal_those_of_statsmodels():
    data = survey().set_index(np.arange(400) * 2)
    other = OrderedModel(data["y"], data[["x1"]], distr="logit").fit(method="newton", disp=False)
    result = fit("y ~ x1", data)
    assert result.residuals().index.equals(data.index)
    assert_allclose(result.residuals(), other.resid_prob, atol=1e-6)


def test_surrogate_residuals_lie_between_their_thresholds_and_follow_the_link():
    data = simulated.regression(n=3000, law=stats.gumbel_l)
    result = fit("y ~ x1 + x2 + g", data, link="cloglog")
    found = result.residuals("surrogate", rng=1)
    latent = found + result.predict(which="linear")
    assert np.array_equal(np.searchsorted(result.thresholds.iloc[0], latent) + 1, data["y"])
    assert stats.kstest(found, stats.gumbel_l.cdf).pvalue > 0.01
    assert found.equals(result.residuals("surrogate", rng=1))
    assert not found.equals(result.residuals("surrogate", rng=2))


def test_surrogates_do_not_reuse_the_draws_of_a_simulation_with_the_same_seed():
    data = simulated.regression(n=3000)
    data["y"] = fit("y ~ x1", data).simulate(rng=0)
    found = fit("y ~ x1", data).residuals("surrogate", rng=0)
    assert stats.kstest(found, stats.logistic.cdf).pvalue > 0.01


def test_simulated_ratings_have_the_fitted_probabilities():
    result = fit("y ~ x1", survey(), nominal="h", scale="x1")
    new = pd.DataFrame({"x1": np.full(20_000, 0.7), "h": "q"}, index=np.arange(20_000) + 5)
    drawn = result.simulate(new, rng=0)
    assert drawn.index.equals(new.index) and drawn.equals(result.simulate(new, rng=0))
    expected = result.predict(new.head(1)).iloc[0] * len(new)
    assert stats.chisquare(drawn.value_counts().sort_index(), expected).pvalue > 0.01


@pytest.mark.parametrize(
    "options", [{"time": "time"}, {"time": "time", "thresholds_by_time": False}, {}]
)
def test_simulation_keeps_the_dependence_of_repeated_ratings(options):
    def association(ratings):
        return np.corrcoef(ratings.to_numpy().reshape(-1, 3).T)[np.triu_indices(3, 1)]

    data = simulated.trial(plots=1000, spread=0.5)
    result = fit("y ~ variety + C(time)", data, groups="plot", **options)
    for drawn in (result.simulate(rng=0), result.simulate(data, rng=1)):
        found, expected = association(drawn), association(data["y"])
        assert_allclose(
            *((found, expected) if options else (found.mean(), expected.mean())), atol=0.04
        )


def test_simulation_gives_the_labels_and_never_an_empty_category():
    drawn = peas().simulate(rng=0)
    assert drawn.cat.ordered and list(drawn.cat.categories) == ["I", "II", "III"]
    data = never_lodging().query("not (time == 2 and y == 3)")
    drawn = fit_despite_warnings("y ~ variety", data, **BY_PLOT).simulate(rng=0)
    assert set(drawn[data["time"] == 2]) == {1, 2, 4}
    assert set(drawn[data["variety"] == "V02"]) == {1}


def test_a_weighted_row_is_drawn_for_as_often_as_it_counts():
    weighted, repeated = weighted_and_repeated()
    drawn = weighted.simulate(rng=3)
    assert drawn.index.equals(repeated.simulate(rng=3).index)
    assert np.array_equal(drawn, repeated.simulate(rng=3))
    with pytest.warns(UserWarning, match="sampling_weights"):
        fractional = fit("y ~ x1", survey().assign(w=1.5), freq_weights="w")
    with pytest.raises(ValueError, match="not whole numbers"):
        fractional.simulate()


def test_bootstrap_errors_are_those_of_the_sandwich_and_not_the_naive_ones():
    data = simulated.trial(plots=70, occasions=4, correlation=0.9)
    result = fit("y ~ variety", data, **BY_PLOT)
    found = result.bootstrap(300, rng=0, progress=False)
    assert_allclose(found.bse, result.bse, rtol=0.13)
    assert (found.bse.iloc[:2] > 1.4 * fit("y ~ variety", data, time="time").bse.iloc[:2]).all()
    assert_allclose(found.conf_int(0.2), found.params.quantile([0.1, 0.9]).T)
    assert_allclose(found.cov_params(), np.cov(found.params.T))
    assert found.n_failed == 0 and "300 resamples of the subjects" in str(found)


@pytest.mark.parametrize(
    "fitting",
    [{}, {"method": "gee"}, {"method": "sls", "pseudocount": 1}, {"bias_reduction": True}],
)
def test_a_resample_is_fitted_as_its_rows_would_be(fitting, monkeypatch):
    data = simulated.trial(seed=4, plots=15, categories=4).assign(x=lambda d: 500 + d["plot"] % 2)
    data.loc[(data["time"] == 1) & (data["y"] == 4), "y"] = 3
    data.loc[0, "y"] = 4
    result, drawn, original = fit("y ~ variety + x", data, fitting, **BY_PLOT), [], Weighting.drawn

    def watched(weighting, units, rng):
        drawn.append(original(weighting, units, np.random.default_rng(len(drawn))))
        return drawn[-1]

    monkeypatch.setattr(Weighting, "drawn", watched)
    found = result.bootstrap(5, rng=0, progress=False).params
    assert any(times[0] == 0 for times in drawn)  # the plot with the only 4 at the first time
    for times, (_, params) in zip(drawn, found.iterrows(), strict=True):
        rows = data.assign(w=times[data["plot"].factorize(sort=True)[0]]).query("w > 0")
        again = fit("y ~ variety + x", rows, fitting, freq_weights="w", **BY_PLOT)
        assert_allclose(params, [*again.params.iloc[:3], *np.ravel(again.thresholds)], atol=1e-4)


def test_the_seed_alone_decides_whatever_the_executor():
    result = fit("y ~ variety", field(), **BY_PLOT)
    expected = result.bootstrap(12, rng=7, progress=False).params
    spawning = multiprocessing.get_context("spawn")
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, spawning)):
        with executor:
            found = result.bootstrap(12, rng=7, executor=executor, progress=False)
        assert found.params.equals(expected)
    assert not result.bootstrap(12, rng=8, progress=False).params.equals(expected)


def test_weights_equal_repeated_subjects_in_the_bootstrap():
    found = (r.bootstrap(6, rng=1, progress=False).params for r in weighted_and_repeated())
    assert_allclose(*found, atol=1e-7)


def test_clusters_of_the_covariance_are_what_is_resampled():
    data = field()
    model = ThresholdModel.from_formula("y ~ variety", data, time="time")
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": data["plot"]})
    expected = fit("y ~ variety", data, **BY_PLOT).bootstrap(5, rng=0).params
    assert_allclose(clustered.bootstrap(5, rng=0).params, expected, atol=1e-7)


def test_failed_refits_are_counted_and_warned_of(capsys):
    with pytest.warns(ValueWarning, match="could not be fitted.*Do not report"):
        found = peas("sls").bootstrap(60, rng=0, progress=True)
    assert 0 < found.n_failed == found.params.isna().all(axis=1).sum()
    assert f"60 of 60, {found.n_failed} failed" in capsys.readouterr().err
    assert (found.summary_frame()["n_finite"] <= 60 - found.n_failed).all()


def test_a_level_that_a_resample_lacks_is_unknown_and_not_zero():
    data = field().query("variety != 'V03' or plot < 34")
    with pytest.warns(ValueWarning, match="a level is absent"):
        found = fit("y ~ variety", data, **BY_PLOT).bootstrap(30, rng=0, progress=False)
    lacking = found.params.isna().sum()
    assert list(lacking.index[lacking > 0]) == ["variety[T.V03]"] and found.n_failed == 0


def test_resamples_that_diverge_widen_the_interval():
    data = never_lodging()
    separated = fit_despite_warnings("y ~ variety", data, **BY_PLOT).bootstrap(8, rng=0)
    assert list(separated.summary_frame().iloc[0]) == [-np.inf, np.inf, -np.inf, np.inf, 0]
    data.loc[data.index[data["variety"] == "V02"][0], "y"] = 3
    with pytest.warns(ValueWarning, match=r"no finite value of variety\[T.V02\]"):
        limits = fit("y ~ variety", data, **BY_PLOT).bootstrap(20, rng=0, progress=False).conf_int()
    assert limits.iloc[0, 0] == -np.inf and np.isfinite(limits.iloc[1:4]).all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.bootstrap(1), "2 or more"),
        (lambda r: r.bootstrap(10, executor=4), "executor must be"),
        (lambda r: r.bootstrap(10, rng="seed"), "rng='seed'"),
        (lambda r: r.residuals("pearson"), "Choose from 'probability'"),
        (lambda r: r.simulate(seed=1), "no option 'seed'"),
        (lambda r: r.simulate({"variety": "KOS", "time": 1}), "add the column 'plot'"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(peas())
