"""Fits whose plain output would mislead: small simulated cases, and the real ones behind them."""

import re
import warnings

import numpy as np
import outside_data
import pytest
import simulated
from inference_data import BY_PLOT, fit, fit_despite_warnings, never_lodging, survey
from scipy import stats
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, ValueWarning

from ordthresh import MixedThresholdModel, ThresholdModel

BY_DATE = {"groups": "plot", "time": "date"}


def blight(year):
    return outside_data.read("potato_blight.csv").query(f"year == {year}")


def follow_advice(formula, term, data, **options):
    """The infinite rows at first, as promised, and with the reference that the warning names."""
    with pytest.warns(PerfectSeparationWarning) as caught:
        first = fit(formula, data, **options)
    pattern = r"(C\(\w+, Treatment\(.*\)\)) in the formula leaves (?:only )?(\w+)"
    coded, promised = re.search(pattern, str(caught[0].message)).groups()
    second = fit_despite_warnings(formula.replace(term, coded), data, **options)
    assert not any("Treatment(" in note and "leaves" in note for note in second.notes)
    return np.isinf(first.bse).sum(), promised, np.isinf(second.bse).sum()


@pytest.mark.parametrize("term", ["variety", "C(variety, Sum)"])
def test_the_warning_names_a_reference_level_that_is_not_separated(term):
    data = never_lodging("V01")
    data.loc[data["variety"] == "V02", "y"] = 4
    assert follow_advice(f"y ~ {term}", term, data, **BY_PLOT) == (13, "2", 2)


def test_reference_levels_that_are_numbers_or_in_an_interaction():
    data = never_lodging("V01").assign(code=lambda d: d["variety"].str[1:].astype(int))
    assert follow_advice("y ~ C(code)", "C(code)", data, **BY_PLOT) == (13, "1", 1)
    data["x"] = np.cos(data["plot"])
    before, promised, after = follow_advice("y ~ variety * x", "variety", data, **BY_PLOT)
    assert promised == "fewer" and after < before


def test_potato_blight_of_1993_gets_a_better_reference():
    assert follow_advice("y ~ gen + C(rep)", "gen", blight(1993), **BY_DATE) == (62, "3", 3)


@pytest.mark.parametrize("origin", [2020, 40])
def test_a_scale_covariate_far_from_zero_is_to_be_centred(origin):
    data = survey().assign(year=lambda d: origin + d.index % 9)
    with pytest.warns(ValueWarning, match=r"Centre it in the scale formula: center\(year\)"):
        assert fit("y ~ x1", data, scale="year").pvalues["x1"] > 0.1
    assert fit("y ~ x1", data, scale="center(year)").pvalues["x1"] < 1e-8


def test_a_scale_covariate_whose_zero_is_in_the_data_needs_no_note():
    data = survey().assign(visit=lambda d: d.index % 5, common=lambda d: d.index % 20 > 0)
    assert not fit("y ~ x1", data, scale="visit + common").notes


def epidemic(seed, spread=0.4):
    """Varieties far apart. Half are much less variable, so the odds are not proportional."""
    rng = np.random.default_rng(seed)
    data = simulated.trial(seed, varieties=24, plots=4, occasions=5)
    variety = data["plot"] // 4
    error = rng.logistic(size=len(data)) * np.where(variety % 2, 1.0, 0.3)
    latent = spread * (variety - 12) + 0.5 * (3 - data["time"]) + error
    return data.assign(y=np.searchsorted(np.linspace(-4.5, 4.5, 8), latent) + 1)


def with_slip(data):
    """A plot of the best variety is given the lowest grade at its last visit."""
    return data.assign(y=data["y"].mask(data.index == data.index[-1], 1))


def test_a_wild_rating_is_named_and_the_name_outlives_the_rows():
    data = epidemic(0).rename(index=lambda row: f"r{row}")
    assert not any(
        "Outlying" in n for n in fit_despite_warnings("y ~ variety", data, **BY_PLOT).notes
    )
    result = fit_despite_warnings("y ~ variety", with_slip(data), **BY_PLOT)
    result.remove_data()
    assert "y = 1 in row 'r479' (plot 95, time 5), chance" in result.notes[-1]
    assert "Outlying ratings" in str(result.summary())


@pytest.mark.parametrize(("far", "is_named"), [(4, False), (10, True)])
def test_a_chance_of_one_in_a_hundred_is_not_suspect_among_thousands(far, is_named):
    rng = np.random.default_rng(0)
    x = rng.choice([-0.5, 0.5], 2000)
    y = np.digitize(x + rng.logistic(size=2000), [-0.7, 0.7])
    x[0], y[0] = far, 0
    assert any("Outlying" in note for note in ThresholdModel(y, x).fit().notes) == is_named


def test_a_wild_rating_is_named_by_its_position_in_an_array():
    data = simulated.regression(n=400)
    y, x = np.digitize(4 * data["x1"] + data["y"], [0, 2, 4]).astype(float), data["x1"].to_numpy()
    y[:3], y[x.argmax()] = np.nan, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        notes = ThresholdModel(y, x, missing="drop").fit().notes
    assert f"= 0 in row {x.argmax()}, chance" in notes[-1]


def p_values(result):
    return np.array(
        [result.goodness_of_fit().pvalue, result.test_proportional_odds()["pvalue"].iloc[-1]]
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_wild_rating_does_not_hide_a_lack_of_fit(link):
    data = epidemic(1, spread=0.5)
    clean, wild = (
        fit_despite_warnings("y ~ variety", rows, link=link, **BY_PLOT)
        for rows in (data, with_slip(data))
    )
    assert max(p_values(clean)[1], p_values(wild)[1]) < 0.01
    assert (p_values(wild) < 5 * p_values(clean)).all()
    assert "plot 95, time 5" in wild.goodness_of_fit().note


def test_potato_blight_of_2001_fits_badly_despite_its_wild_rating():
    result = fit("y ~ gen + C(rep)", blight(2001), **BY_DATE)
    assert (p_values(result) < [1e-10, 1e-5]).all()
    assert "plot 2001_17_4, date 2001-12-18" in result.notes[-1]


def test_checks_have_power_where_every_subject_is_rated_at_every_level():
    def checks(seed, widening):
        data = simulated.rating_study(seed, raters=16, items=20, widening=widening)
        return p_values(
            fit_despite_warnings("y ~ item", data, {"cov_type": "nonrobust"}, groups="rater")
        )

    assert (checks(0, 4.0) < 0.01).all()
    assert stats.kstest([checks(seed, 1.0)[0] for seed in range(25)], "uniform").pvalue > 0.05


def test_a_check_of_few_subjects_says_that_it_has_no_power():
    data = simulated.rating_study(0, raters=8, items=12)
    assert (
        "no power"
        in MixedThresholdModel.from_formula("y ~ item", data, groups="rater")
        .fit()
        .goodness_of_fit()
        .note
    )
    result = fit_despite_warnings("y ~ item", data, {"cov_type": "nonrobust"}, groups="rater")
    assert set(result.test_proportional_odds()["note"]) == {"few subjects: little power"}


def test_the_mixed_model_of_potato_damage_is_rejected():
    counts = outside_data.read("potato_damage.csv")
    data = counts.loc[counts.index.repeat(counts["count"])].assign(group=lambda d: d.rod + d.energy)
    options = {"groups": "group", "link": "probit", "categories": ["D1", "D2", "D3", "D4"]}
    model = MixedThresholdModel.from_formula(
        "damage ~ rod + energy + gen + weight", data, **options
    )
    assert model.fit().goodness_of_fit().pvalue < 0.05
