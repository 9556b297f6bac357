"""Trials simulated from a pilot fit: their layout, their effects, and their analysis."""

import pickle
from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np
import outside_data
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import MixedThresholdModel, ThresholdModel
from ordthresh.inference.resampling.simulation import fitted_correlation
from ordthresh.power import simulate_power
from ordthresh.power.pilot import Pilot
from ordthresh.power.plan import RATING, SUBJECT, factor_column
from ordthresh.storage.plain_values import BY_TAG

BY_PLOT = {"groups": "plot", "time": "week"}


@pytest.fixture(scope="module")
def data():
    """Three varieties in twelve complete blocks, graded in four weeks."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(12), list("ABC"), range(4)])
    data = index.to_frame(index=False, name=["block", "variety", "week"])
    data["plot"] = np.arange(len(data)) // 4
    data["size"] = rng.uniform(1, 3, 36)[data["plot"]]
    latent = rng.normal(0, 1, 12)[data["block"]] + rng.normal(0, 1.2, 36)[data["plot"]]
    latent += (data["variety"] == "C") + 0.3 * data["week"] + rng.logistic(size=len(data))
    return data.assign(y=np.searchsorted([-1, 0.7, 2.4], latent))


def fit(data, formula="y ~ variety", model=ThresholdModel, how=None, **options):
    return model.from_formula(formula, data, **{**BY_PLOT, **options}).fit(**how or {})


def drawn(result, nobs, odds_ratio=None, visits=4):
    pilot = Pilot.of(result, "variety")
    trial = pilot.plan(odds_ratio).draw(nobs, visits, 4, np.random.default_rng(1))
    return pilot, trial


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ C(variety, Sum) + np.log(size)", "link": "probit", "offset": "size"},
        {"formula": "y ~ variety * center(week)", "thresholds_by_time": False, "scale": "size"},
        {"family": "adjacent", "thresholds": "equidistant", "how": {"bias_reduction": True}},
        {"nominal": "I(size > 2)", "how": {"method": "gee", "cov_struct": "ar1"}},
        {"how": {"method": "wls0", "pseudocount": 1}},
        {"model": MixedThresholdModel, "re_formula": "0 + size"},
        {"model": MixedThresholdModel, "formula": "y ~ variety + (1 + week || block)"},
        {"model": MixedThresholdModel, "formula": "y ~ variety + (0 + C(week > 1) || block)"},
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_the_analysis_of_the_pilots_own_ratings_is_the_pilot(data, options):
    result = fit(data, **options)
    pilot, trial = drawn(result, 36)
    analysis = pickle.loads(pickle.dumps(pilot.analysis()))
    again = analysis.fit(trial.assign(**{RATING: data["y"]}), 4)
    assert (again.method, again.cov_type) == (result.method, result.cov_type)
    assert_allclose(again.params, result.params, atol=1e-6)
    assert_allclose(again.pvalues, result.pvalues, atol=1e-5)

    # A fit that was saved in the first format lacks its formulas, which come from its columns.
    schema, record = result._fit.schema, BY_TAG["schema"]
    fields = {k: v for k, v in record.fields_of(schema).items() if not k.endswith("_sides")}
    older = replace(pilot, fit=replace(pilot.fit, schema=record.built(fields, 1))).analysis()
    again = older.fit(trial.assign(**{RATING: data["y"]}), 4)
    assert_allclose(again.params, result.params, atol=1e-6)


def test_complete_blocks_stay_complete(data):
    trial = drawn(fit(data, "y ~ variety + C(block)"), 15, visits=2)[1]
    counts = pd.crosstab(trial["block"], trial["variety"])
    assert counts.shape == (5, 3) and (counts == 2).all(axis=None)
    assert set(trial["week"]) == {1, 3}


def test_a_larger_trial_has_new_random_blocks(data):
    trial = drawn(fit(data, "y ~ variety + (1 | block)", MixedThresholdModel), 90)[1]
    block = min((trial[factor_column(i)] for i in range(2)), key=pd.Series.nunique)
    counts = pd.crosstab(block, trial["variety"])
    assert counts.shape == (30, 3) and (counts == 4).all(axis=None)
    assert trial[SUBJECT].nunique() == 90


def test_a_covariate_keeps_its_proportions(data):
    trial = drawn(fit(data.assign(wet=data["block"] < 4), "y ~ variety + wet"), 18)[1]
    assert_allclose(trial.groupby("variety")["wet"].mean(), 1 / 3)


@pytest.mark.filterwarnings("ignore:The slopes and thresholds are in units")
def test_an_odds_ratio_of_one_leaves_no_effect_beside_a_scale_far_from_zero(data):
    result = fit(data.assign(height=data["size"] + 20), scale="center(height)")
    far = fit(data.assign(height=data["size"] + 20), scale="height")
    plans = [Pilot.of(own, "variety").plan(1.0) for own in (result, far)]
    centred, uncentred = (plan.predictor.cumulative(plan.covariates).below for plan in plans)
    assert_allclose(uncentred, centred, atol=1e-6)


def test_weights_stand_for_subjects(data):
    result = fit(data.assign(n=1 + 2 * (data["variety"] == "A")), freq_weights="n")
    assert drawn(result, 100)[1].groupby("variety")[SUBJECT].nunique().tolist() == [60, 20, 20]


@pytest.mark.parametrize("model", [ThresholdModel, MixedThresholdModel])
def test_a_large_trial_gives_back_the_effects(data, model):
    result = fit(data, model=model)
    for odds_ratio, slopes in [(None, result.params.iloc[:2]), ({"B": 3.0}, [np.log(3), 0])]:
        pilot, trial = drawn(result, 4500, odds_ratio)
        again = pilot.analysis().fit(trial, 4)
        assert (np.abs(again.params.iloc[:2] - slopes) < 3 * again.bse.iloc[:2]).all()
        assert trial[RATING].mean() == pytest.approx(data["y"].mean(), abs=0.05)
        wide = trial.pivot(index=SUBJECT, columns="week", values=RATING)
        observed = data.pivot(index="plot", columns="week", values="y")
        assert wide.corr().mean(axis=None) == pytest.approx(
            observed.corr().mean(axis=None), abs=0.06
        )


@pytest.mark.parametrize("model", [ThresholdModel, MixedThresholdModel])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_many_small_arms_do_not_hide_the_variation_between_subjects(model):
    """With two plots a variety, the fitted effects take half of it."""
    rng, plot = np.random.default_rng(0), np.arange(300).repeat(4)
    latent = rng.normal(size=300)[plot] + rng.normal(size=1200)  # a correlation of 0.5
    data = pd.DataFrame({"plot": plot, "variety": [f"V{n}" for n in plot // 2]})
    data["y"] = np.searchsorted(np.linspace(-3, 3, 8), latent)
    result = fit(data, model=model, link="probit", time=None)
    plan = Pilot.of(result, None).plan(None)
    if model is ThresholdModel:
        own, planned = fitted_correlation(result._fit).item(), plan.correlation.item()
    else:
        own, planned = (p.root.item() ** 2 for p in (result._fit.predictor, plan.predictor))
        own, planned = own / (1 + own), planned / (1 + planned)
    assert own < 0.35 and planned == pytest.approx(0.5, abs=0.07)


class Pickling(Executor):
    """Sends its work through pickles, as a pool of processes does."""

    def submit(self, *call):
        function, *arguments = pickle.loads(pickle.dumps(call))
        future = Future()
        future.set_result(function(*arguments))
        return future


def test_the_trials_can_be_sent_to_another_process(data):
    result = fit(data, "y ~ C(variety) + np.log(size)")
    options = {"term": "variety", "pair": ("C", "A"), "n_simulations": 6, "rng": 0}
    here = simulate_power(pilot=result, alpha=0.3, **options)
    assert str(simulate_power(pilot=result, alpha=0.3, executor=Pickling(), **options)) == str(here)
    assert here.summary_frame().index.tolist() == [36]
    assert "taken as the truth" in here.notes[0]


def test_a_published_trial_with_subsamples():
    begonia = outside_data.read("begonia.csv")
    options = {"groups": "Plot", "time": "Week", "subsamples": True}
    result = ThresholdModel.from_formula("Qual ~ Temp + Variety", begonia, **options).fit()
    found = simulate_power(
        pilot=result, term="Temp", odds_ratio=100, nobs=48, visits=3, n_simulations=3, rng=0
    )
    assert found.summary_frame().at[48, "power"] == 1


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"formula": "y ~ variety + size"}, {}, "in term=: one of 'variety', 'size'"),
        ({}, {"term": "varety"}, "Did you mean 'variety'"),
        ({"formula": "y ~ 1"}, {}, "no effect to test"),
        ({}, {"odds_ratio": 2}, "must say which differ"),
        ({}, {"odds_ratio": {"D": 2}}, "not a level"),
        ({"link": "probit"}, {"odds_ratio": {"B": 2}}, "logit link"),
        ({"formula": "y ~ variety * size"}, {"term": "variety", "odds_ratio": 1}, "interaction"),
        ({"formula": "y ~ size"}, {"pair": (1, 2)}, "one factor"),
        ({}, {"visits": 5}, "more than the 4"),
        ({"time": None}, {"visits": 2}, "with subjects and time="),
        ({}, {"correlation": 0.5}, "the pilot's own"),
        ({}, {"ratio": 2}, "the pilot's own"),
    ],
)
def test_impossible_requests(data, options, given, message):
    with pytest.raises(ValueError, match=message):
        simulate_power(pilot=fit(data, **options), **given)


def test_fits_that_cannot_be_pilots(data):
    result = fit(data)
    with pytest.raises(ValueError, match="Pass a fit as pilot="):
        simulate_power(result, nobs=30)
    with pytest.raises(ValueError, match="not ThresholdModel"):
        simulate_power(pilot=result.model)
    with pytest.raises(ValueError, match="from_formula"):
        simulate_power(pilot=ThresholdModel(data["y"], data[["size"]]).fit())
    result.remove_data()
    with pytest.raises(ValueError, match="does not hold its rows"):
        simulate_power(pilot=result)


@pytest.fixture(scope="module")
def rated():
    """Twenty raters judge twelve items, of which half are of a new kind."""
    rng = np.random.default_rng(0)
    rater, item = np.divmod(np.arange(240), 12)
    latent = 0.8 * (item % 2) + rng.normal(size=20)[rater] + rng.normal(size=12)[item]
    y = np.digitize(latent + rng.logistic(size=240), [-1, 0.5, 2])
    data = pd.DataFrame({"rater": rater, "item": item, "new": item % 2, "y": y})
    return MixedThresholdModel.from_formula("y ~ new + (1 | rater) + (1 | item)", data).fit()


@pytest.mark.parametrize(("growing", "sizes"), [("rater", [100, 12]), ("item", [20, 100])])
def test_only_the_named_one_of_crossed_factors_grows(rated, growing, sizes):
    plan = Pilot.of(rated, "new", growing).plan(None)
    trial = plan.draw(100, 1, 4, np.random.default_rng(0))
    assert [trial[factor_column(i)].nunique() for i in range(2)] == sizes and len(trial) == np.prod(
        sizes
    )
    found = simulate_power(pilot=rated, nobs={growing: 100}, n_simulations=1, rng=0)
    assert "rater {}, item {}".format(*sizes) in str(found)


def test_a_plain_number_for_crossed_factors_warns(rated):
    with pytest.warns(ValueWarning, match=r"crossed.*taken to count 'rater'.*nobs=\{'rater'"):
        simulate_power(pilot=rated, nobs=30, n_simulations=1, rng=0)
    with pytest.raises(ValueError, match="'rater', 'item'"):
        simulate_power(pilot=rated, nobs={"judge": 30})
    with pytest.raises(ValueError, match="one factor that grows"):
        simulate_power(pilot=rated, nobs={"rater": 30, "item": 20})
