"""The association that fades with time, and the criterion that chooses among structures."""

import itertools

import literal
import numpy as np
import outside_data
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special
from simulated import panel, trial

from ordthresh import ThresholdModel
from ordthresh.estimators import ml
from ordthresh.estimators.gee import subject_groups
from ordthresh.estimators.gee.association import estimate_association

DAYS = np.array([0, 1, 3, 8])


def series(seed=0, subjects=120, own_schedules=False, half_life=3.0):
    """Logistic margins whose Gaussian copula has a correlation that halves with `half_life`."""
    rng = np.random.default_rng(seed)
    days = np.tile(DAYS, (subjects, 1)).astype(float)
    if own_schedules:
        days = np.cumsum(rng.uniform(0.3, 4, days.shape), axis=1).round(2)
    roots = np.linalg.cholesky(0.5 ** (np.abs(days[:, None] - days[..., None]) / half_life))
    noise = special.logit(special.ndtr(roots @ rng.normal(size=(*days.shape, 1)))).ravel()
    x = rng.normal(size=days.size)
    y = np.searchsorted([-0.8, 0.8], 0.5 * x + noise) + 1
    return pd.DataFrame({"id": np.arange(days.size) // 4, "day": days.ravel(), "x": x, "y": y})


def model_of(data, **options):
    return ThresholdModel.from_formula("y ~ x", data, groups="id", time="day", **options)


def ar1(data, **options):
    return model_of(data, **options).fit(method="gee", cov_struct="ar1")


def written_out(result, data, log_odds=None):
    """Each subject's score and information at the result's estimate."""
    log_odds = np.log(result.association.to_numpy()) if log_odds is None else log_odds
    return literal.gee_terms(
        lambda params: result.model.predict(params).to_numpy(),
        result.params.to_numpy(),
        data["y"].to_numpy() - 1,
        data["id"].to_numpy(),
        np.unique(data["day"], return_inverse=True)[1],
        log_odds,
    )


def test_ar1_association_is_the_loglinear_fit_at_the_best_decay():
    data = series(subjects=300).sample(frac=0.9, random_state=0)
    wide = data.pivot(index="id", columns="day", values="y")
    cells = pd.DataFrame(
        [
            (t - s, 10 * s + t, a, b, ((wide[s] == a) & (wide[t] == b)).sum())
            for s, t in itertools.combinations(wide.columns, 2)
            for a, b in itertools.product([1, 2, 3], repeat=2)
        ],
        columns=["gap", "pair", "a", "b", "n"],
    )
    margins = sm.GLM.from_formula("n ~ C(pair) * (C(a) + C(b))", cells).exog

    def loglinear(rho):
        columns = np.column_stack([margins, cells.a * cells.b * rho**cells.gap])
        return sm.GLM(cells["n"].to_numpy(), columns, sm.families.Poisson()).fit()

    rho = optimize.minimize_scalar(
        lambda rho: loglinear(rho).deviance, bounds=(0.1, 1), options={"xatol": 1e-7}
    ).x
    expected = loglinear(rho).params[-1] * rho ** np.abs(DAYS - DAYS[:, None])
    np.fill_diagonal(expected, np.nan)
    result = ar1(data)
    assert 0.5 < rho < 0.9
    assert_allclose(np.log(result.association), expected, rtol=1e-5)
    assert f"halves with every {np.log(0.5) / np.log(rho):.3g} units of day" in " ".join(
        result.notes
    )


@pytest.mark.parametrize("own_schedules", [False, True])
def test_ar1_solves_the_equations_written_out(own_schedules):
    data = series(1, 50, own_schedules).sample(frac=0.85, random_state=1)
    result = ar1(data, thresholds_by_time=not own_schedules)
    scores, informations = written_out(result, data)
    assert np.nanmax(result.association) > 1.5 * np.nanmin(result.association)
    assert_allclose(sum(scores), 0, atol=1e-6)
    expected = literal.sandwich(scores, informations, jackknife=True)
    assert_allclose(result.cov_params(), expected, rtol=1e-6, atol=1e-9)


def test_own_schedules_show_the_association_that_a_common_schedule_does():
    found = []
    for own in (False, True):
        data = series(2, 1500, own).round({"day": 1})
        log_odds = np.log(ar1(data, thresholds_by_time=False).association)
        found.append(log_odds.loc[1, [2, 4, 9] if own else [0, 3, 8]].to_numpy())
    assert_allclose(found[1][0], found[0][0], rtol=0.2)  # a gap of one day
    assert_allclose(found[1][2], found[0][2], atol=0.15)  # of a week or so


def test_a_rare_shortest_gap_does_not_mislead_the_search_for_the_decay():
    """At a quick decay, the other gaps drive its log odds ratio into the hundreds."""
    data = outside_data.read("potato_blight.csv")
    model = ThresholdModel.from_formula("y ~ 1", data, groups="plot", time="date")
    design, times = model._ratings.design, model._schema.times.values
    fading = estimate_association(design, "ar1", times).log_odds
    common = estimate_association(design, "exchangeable", None).log_odds[0, 1]
    assert common < fading.max() < 3 * common


START = pd.Timestamp("2001-12-28")


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: 1900 + day / 7,
        lambda day: day.astype(int).astype(str),
        lambda day: pd.to_timedelta(day, unit="h"),
        lambda day: START + pd.to_timedelta(day, unit="D"),
        lambda day: (START + pd.to_timedelta(day, unit="D")).dt.date,
        lambda day: (START + pd.to_timedelta(day, unit="D")).dt.tz_localize("UTC"),
        lambda day: (START + pd.to_timedelta(day, unit="D")).dt.to_period("D"),
        lambda day: (START + pd.to_timedelta(day, unit="D")).dt.strftime("%Y-%m-%d"),
        lambda day: (START + pd.to_timedelta(day, unit="D")).dt.strftime("%d/%m/%Y"),
        lambda day: (START + pd.to_timedelta(day, unit="h")).dt.strftime("%Y-%m-%dT%H:%M:%S"),
    ],
)
def test_the_unit_and_spelling_of_time_are_immaterial(spell):
    data = series(3, 40)
    expected, found = ar1(data), ar1(data.assign(day=spell(data["day"])))
    assert_allclose(found.association, expected.association, rtol=1e-6)
    assert_allclose(found.params, expected.params, atol=1e-7)


@pytest.mark.parametrize("labels", [["pre", "early", "late", "end"], ["Nov", "Dec", "Jan", "Feb"]])
def test_labels_are_equally_spaced_and_the_summary_says_so(labels):
    data = series(3, 40)
    position = np.searchsorted(DAYS, data["day"])
    found = ar1(data.assign(day=pd.Categorical.from_codes(position, labels, ordered=True)))
    assert_allclose(found.association, ar1(data.assign(day=position)).association)
    assert f"equally spaced, in the order '{labels[0]}', '{labels[1]}'" in " ".join(found.notes)


def test_ar1_needs_times_that_can_be_read():
    data = series(3, 40)
    with pytest.raises(ValueError, match="needs time="):
        ThresholdModel.from_formula("y ~ x", data, groups="id").fit(method="gee", cov_struct="ar1")
    dates = data["day"].map({0: "01/01/2020", 1: "02/02/2020", 3: "03/04/2020", 8: "05/06/2020"})
    with pytest.raises(ValueError, match="gaps between them are unknown.*to_datetime"):
        ar1(data.assign(day=dates))


def test_an_association_that_does_not_fade_is_exchangeable():
    rising = series(4).assign(day=lambda d: d["day"].map({0: 0, 1: 3, 3: 1, 8: 2}))
    for data in (rising, rising[rising["day"] < 2], rising[rising["day"] < 1]):
        expected = model_of(data).fit(method="gee")
        assert_allclose(ar1(data).association, expected.association, rtol=1e-7)


def test_ar1_with_subjects_who_never_change():
    data = series(5, 40)
    data[["x", "y"]] = data.groupby("id")[["x", "y"]].transform("first")
    result = ar1(data)
    assert result.converged and "would be infinite" in " ".join(result.notes)


def test_weights_equal_repeated_subjects():
    data = series(6, 40).assign(n=lambda d: 1 + d["id"] % 2)
    repeated = pd.concat([data, data[data["n"] == 2].assign(id=lambda d: d["id"] + 100)])
    found, expected = ar1(data, freq_weights="n"), ar1(repeated)
    assert_allclose(found.association, expected.association, rtol=1e-7)
    assert_allclose(found.qic(), expected.qic(), rtol=1e-8)


@pytest.mark.parametrize(
    ("structure", "options"),
    [("independence", {}), ("exchangeable", {"link": "probit"}), ("ar1", {"scale": "x"})],
)
def test_qic_written_out(structure, options):
    data = series(7, 40).sample(frac=0.9, random_state=0)
    result = model_of(data, **options).fit(method="gee", cov_struct=structure)
    robust = literal.sandwich(*written_out(result, data), jackknife=False)
    omega = sum(written_out(result, data, np.zeros((4, 4)))[1])
    q = np.log(result.predict().to_numpy()[np.arange(len(data)), data["y"] - 1]).sum()
    expected = -2 * q + 2 * np.trace(omega @ robust), -2 * q + 2 * len(omega)
    assert_allclose(result.qic(), expected, rtol=1e-8)


def test_qic_of_a_separated_fit_is_that_of_the_rest():
    data = trial(1, varieties=4, plots=15)
    data.loc[data["variety"] == "V04", "y"] = 3

    def qic(rows):
        model = ThresholdModel.from_formula("y ~ variety", rows, groups="plot", time="time")
        return model.fit(method="gee", cov_struct="independence").qic().qic

    with pytest.warns(Warning, match="Separation"):
        separated = qic(data)
    assert_allclose(separated, qic(data[data["variety"] != "V04"]), rtol=1e-8)


def test_qic_of_a_separated_fit_does_not_depend_on_its_covariance():
    data = trial(2, varieties=8, plots=4)
    data.loc[data["variety"] == "V01", "y"] = 1
    model = ThresholdModel.from_formula("y ~ variety", data, groups="plot", time="time")
    with pytest.warns(Warning):
        pooled, plain = (model.fit(method="gee", cov_type=kind) for kind in (None, "CR0"))
    assert pooled.cov_type == "pooled"
    assert_allclose(pooled.qic(), plain.qic(), rtol=1e-8)


def test_qic_belongs_to_a_converged_gee():
    model = model_of(series(7, 40))
    with pytest.raises(ValueError, match="cov_struct='independence'"):
        model.fit().qic()
    with pytest.warns(Warning, match="not converged"), pytest.raises(ValueError, match="converged"):
        model.fit(method="gee", maxiter=1).qic()


@pytest.mark.parametrize("options", [{}, {"method": "gee"}, {"bias_reduction": True}])
@pytest.mark.parametrize(
    ("subjects", "given", "message"), [(3, {}, "Too few subjects"), (30, {"use_t": "no"}, "use_t")]
)
def test_a_refusal_comes_before_any_iteration(monkeypatch, options, subjects, given, message):
    model = ThresholdModel.from_formula("y ~ x1 + x2", panel(0, subjects, 20), groups="id")
    monkeypatch.setattr(ml, "maximize", lambda *_, **__: pytest.fail("it iterated"))
    with pytest.raises(ValueError, match=message):
        model.fit(**options, **given)


def test_iterations_count_every_association_that_was_tried():
    data = trial(31, varieties=4, plots=4, occasions=5, categories=9, correlation=0.9)
    data, seen = data.sample(frac=0.85, random_state=31), []
    model = ThresholdModel.from_formula("y ~ variety", data, groups="plot", time="time")
    result = model.fit(method="gee", callback=seen.append)
    assert result.converged and "odds ratios times 0.6" in " ".join(result.notes)
    assert result.mle_retvals["iterations"] == len(seen)


def test_equations_without_a_root_are_given_up_early():
    data = outside_data.read("potato_blight.csv").query("year == 1991")
    data = data[data["gen"].isin(data["gen"].unique()[:14])]
    model = ThresholdModel.from_formula("y ~ gen + block", data, groups="plot", time="date")
    with pytest.warns(Warning):
        result = model.fit(method="gee")
    assert result.converged and result.mle_retvals["iterations"] < 60


def test_many_levels_and_occasions_that_few_subjects_share(monkeypatch):
    data = trial(8, varieties=33, plots=3, occasions=3).rename(columns={"plot": "id"})
    data = data.assign(day=data["time"] + 3 * (data["id"] % 2))
    data["y"] = np.where(data["time"] == 2, 1 + data["id"] % 3, data["y"])  # none is separated
    model = ThresholdModel.from_formula("y ~ variety", data, groups="id", time="day")
    monkeypatch.setattr(subject_groups, "_CACHED_CELLS", 1000)
    result = model.fit(method="gee", cov_struct="ar1", cov_type="CR0")
    scores, informations = written_out(result, data)
    assert_allclose(sum(scores), 0, atol=1e-6)
    expected = literal.sandwich(scores, informations, jackknife=False)
    assert_allclose(result.cov_params(), expected, rtol=1e-5, atol=1e-8)
