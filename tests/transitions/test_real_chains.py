"""Chains as clinics record them: planned gaps, no way back, deaths between visits, frailty."""

import pickle

import numpy as np
import outside_data
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.sm_exceptions import ValueWarning
from transition_data import model, trial

SEPARATED = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning",
    "ignore:Some transitions have probability 0",
)
GAPS = np.array([0, 1, 1, 6, 12, 3])


def estimates(found):
    return found.summary_frame()["estimate"].to_numpy()


@pytest.mark.parametrize("rows_removed", [False, True])
def test_a_covariate_that_the_occasion_fixes_follows_its_schedule(rows_removed):
    data = trial().assign(gap=lambda d: GAPS[d.day])
    result, whole = model(data, "y ~ arm + gap + previous").fit(), data[data.id == 0]
    expected = estimates(result.state_probabilities(exog=whole))
    if rows_removed:
        result.remove_data()
        result = pickle.loads(pickle.dumps(result))
    start = whole.head(1)
    for exog in (start, start[["y", "arm", "gap"]], start[["y", "arm"]], whole.head(3)):
        assert_allclose(estimates(result.state_probabilities(exog=exog)), expected)
    own = estimates(result.state_probabilities(exog=whole.assign(gap=30 * (whole.day > 0))))
    assert np.abs(own - expected).max() > 0.01
    assert_allclose(estimates(result.state_probabilities(exog=start, at={"gap": 30})), own)
    if not rows_removed:
        with pytest.warns(ValueWarning, match=r"schedule \(1, 1, 6, 12, 3\).*at=\{'gap'"):
            result.state_probabilities(exog=start.assign(gap=30))


def test_one_row_of_a_covariate_that_changes_freely_warns():
    data = trial().assign(dose=lambda d: np.cos(d.index))
    result = model(data, "y ~ dose + previous").fit()
    with pytest.warns(ValueWarning, match="dose"):
        result.state_probabilities(exog=data.head(1))


def worsening(seed, n=200, days=3):
    rng = np.random.default_rng(seed)
    steps = rng.choice(3, (n, days), p=[0.6, 0.3, 0.1]).cumsum(axis=1)
    states = np.minimum(rng.integers(1, 4, (n, 1)) + np.pad(steps, [(0, 0), (1, 0)]), 4)
    subject, day = np.divmod(np.arange(states.size), days + 1)
    return pd.DataFrame({"id": subject, "day": day, "y": states.ravel()})


def first_steps(result):
    origins = (pd.DataFrame({"y": [state]}) for state in (1, 2, 3))
    return np.array([estimates(result.state_probabilities(exog=row))[:4] for row in origins])


def observed_steps(data):
    previous = data.groupby("id").y.shift()
    return pd.crosstab(previous, data.y, normalize="index").loc[:3].to_numpy()


@SEPARATED
@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("seed", range(3))
def test_states_that_never_improve_get_the_observed_shares(seed, link):
    data = worsening(seed)
    result = model(data, "y ~ 1", nominal="C(previous)", link=link).fit()
    assert_allclose(first_steps(result), observed_steps(data), atol=1e-5)


@SEPARATED
def test_so_does_joint_damage():
    data = outside_data.read("joint_damage.csv").rename(columns={"patient": "id", "state": "y"})
    found = first_steps(model(data, "y ~ 1", nominal="C(previous)", time="visit").fit())
    assert_allclose(found[2], [0, 0, 0.565, 0.435], atol=5e-4)


def followed_up(seed, exact, n=400):
    """Visits about a year apart, with deaths at the constant rate 0.1, recorded at once or then."""
    rng, rows = np.random.default_rng(seed), []
    for subject, death in enumerate(rng.exponential(10, n)):
        years = np.append(0, rng.uniform(0.7, 1.3, 5).cumsum())
        rows += [(subject, t, rng.integers(1, 4)) for t in years[years < death]]
        if death < years[-1]:
            rows.append((subject, death if exact else years[years > death][0], 4))
    data = pd.DataFrame(rows, columns=["id", "years", "y"])
    return data.assign(day=data.groupby("id").cumcount(), gap=data.groupby("id").years.diff())


def as_dates(years):
    return (pd.Timestamp("2001-01-01") + pd.to_timedelta(365 * years, "D")).dt.strftime("%Y-%m-%d")


@pytest.mark.parametrize(
    "times",
    [
        lambda d: d.years,
        lambda d: d.gap,
        lambda d: (12 * d.years).round(),
        lambda d: as_dates(d.years),
    ],
    ids=["years", "gaps", "months", "dates"],
)
@pytest.mark.parametrize("seed", range(2))
def test_deaths_that_are_recorded_when_they_happen_warn(seed, times):
    exact, at_visits = (followed_up(seed, how).assign(t=times) for how in (True, False))
    with pytest.warns(ValueWarning, match="recorded when it happens.*Deaths between visits"):
        model(exact[["id", "day", "y", "t"]], "y ~ previous")
    model(at_visits[["id", "day", "y", "t"]], "y ~ previous")


def on_a_grid(records):
    ends = records.groupby("id")["years"].max().rename("end").reset_index()
    grid = pd.DataFrame({"year": np.arange(6.0)}).merge(ends, how="cross")
    grid = pd.merge_asof(
        grid, records.sort_values("years"), left_on="year", right_on="years", by="id"
    )
    return grid[(grid["year"] <= grid["end"]) | (grid["y"] == 4)]


@SEPARATED
def test_a_grid_of_times_gives_the_hearts_the_deaths_of_kaplan_and_meier():
    data = outside_data.read("heart_grafts.csv").rename(columns={"patient": "id", "state": "y"})
    grid = on_a_grid(data.assign(gap=data.groupby("id").years.diff()))
    result = model(grid, "y ~ 1", time="year", nominal="C(previous)", thresholds_by_time=True).fit()
    last = data.groupby("id").last()
    survival = SurvfuncRight(last.years, last.y == 4)
    dead = 1 - survival.surv_prob[survival.surv_times <= 5][-1]
    assert estimates(result.state_probabilities())[-1] == pytest.approx(dead, abs=0.01)


def test_a_grid_of_times_does_not_warn_of_the_columns_that_it_was_made_from():
    model(on_a_grid(followed_up(0, exact=True)), "y ~ previous", time="year")


def test_the_summary_reports_subjects_that_differ_lastingly():
    lasting = model(trial(n=400, memory=0.8))
    for how, remedy in [({}, "cov_type='CR3'"), ({"cov_type": "CR3"}, "state probabilities")]:
        result = lasting.fit(**how)
        result.remove_data()
        (note,) = (note for note in result.notes if "test_markov() fails" in note)
        assert remedy in note and "test_markov()" in str(result.summary())
    assert model(trial(n=400)).fit().notes[1:] == []


def test_visits_that_sort_wrongly_are_blamed_and_not_the_subject():
    data = trial(days=3)
    data["day"] = np.array(["Week 1", "Week 2", "Week 3", "Month 1"])[data.day]
    with pytest.raises(ValueError, match=r"^[^.]*'Month 1', 'Week 1'.*If the order is right"):
        model(data)
