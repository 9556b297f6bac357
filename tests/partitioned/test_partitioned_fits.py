"""Fits of a Dask DataFrame equal those of the same rows in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from partitioning import REPEATED, assert_same, compare, fitted, joined, same_error, split, trial
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import ThresholdModel, datasets, links
from ordthresh.data.building import pipeline
from ordthresh.data.partitions import passes
from ordthresh.estimators import separation, start


@pytest.mark.parametrize("cov_type", [None, "CR0", "HC1", "HC3", "cluster"])
def test_covariances_with_weighted_subjects_that_straddle_partitions(cov_type):
    compare("y ~ variety + x", trial(), {"cov_type": cov_type}, freq_weights="w", **REPEATED)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1", {}),
        ("y ~ variety * C(time) + z", REPEATED),
        ("y ~ x", {"groups": "plot", "link": "cloglog", "scale": "variety", "offset": "z"}),
        ("y ~ x + time", {**REPEATED, "thresholds_by_time": False, "thresholds": "symmetric"}),
        ("y ~ x", {"time": "time", "thresholds": "equidistant", "nominal": "half"}),
        ("y ~ variety + time", {"link": links.GenLogistic()}),
        ("y ~ C(variety, Sum):x", {"categories": [5, 4, 3, 2, 1, 0], "link": "probit"}),
    ],
)
def test_models(formula, options):
    frame = trial(categories=5)
    compare(formula, frame, data=split(frame, [0.4]), **options)


def test_sandwich_over_rows_without_groups():
    compare("y ~ variety + x", trial(), {"cov_type": "CR0"}, freq_weights="w")


@pytest.mark.parametrize("order", ["variety", "y", "time"])
@pytest.mark.parametrize("method", ["ml", "wls"])
def test_partitions_that_lack_a_level_a_category_or_an_occasion(order, method):
    frame = trial(plots=60).sort_values(order, ascending=False)
    compare("y ~ variety", frame, {"method": method}, split(frame, [0.3]), **REPEATED)


@pytest.mark.parametrize("method", ["sls", "wls0", "wls"])
def test_pea_lodging(method):
    peas = datasets.load_pea_lodging().sample(frac=1, random_state=0)
    found, expected = compare("lodging ~ variety", peas, {"method": method}, **REPEATED)
    assert str(found.summary()) == str(expected.summary())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ variety + dose", {**REPEATED, "freq_weights": "w"}),
        ("y ~ variety", {**REPEATED, "populations": ["variety", "half"], "nominal": "half"}),
        ("y ~ 1", {**REPEATED, "populations": []}),
        ("y ~ variety", {"time": "time", "offset": "dose", "link": "probit"}),
    ],
)
def test_least_squares_with_missed_visits_an_empty_category_and_a_pseudocount(formula, options):
    frame = trial().iloc[20:].query("time > 1 or y < 3")
    frame = frame.assign(dose=frame["time"] ** 2 * (frame["variety"] == "V02") / 10)
    compare(formula, frame, {"method": "wls", "pseudocount": 0.5}, **options)


@pytest.mark.parametrize(
    ("formula", "options", "match"),
    [
        ("y ~ z", REPEATED, "one subject only"),
        ("y ~ variety", {"groups": "plot"}, "time= was not given"),
        ("y ~ odd", {**REPEATED, "populations": "variety"}, "takes several values"),
        ("y ~ 1", {**REPEATED, "populations": ["x"]}, "changes within subject"),
        ("y ~ 1", {"scale": "half"}, "cannot fit scale"),
    ],
)
def test_least_squares_is_refused_as_in_memory(formula, options, match):
    frame = trial().eval("odd = 1 * (plot == 50) * (time == 2)")
    same_error(formula, frame, {"method": "wls"}, match, **options)


@pytest.mark.parametrize("method", ["ml", "wls"])
def test_partitions_of_several_blocks_and_a_tree_of_several_levels(monkeypatch, method):
    monkeypatch.setattr(pipeline, "BLOCK_CELLS", 1)
    monkeypatch.setattr(passes, "_FAN_IN", 2)
    frame = trial(plots=800)
    fit = {"method": method}
    compare("y ~ variety", frame, fit, split(frame, [0.4, 0.9]), freq_weights="w", **REPEATED)


def test_summary_tests_predictions_and_likelihood():
    frame = trial(plots=20)
    formula = "y ~ variety + standardize(x)"
    found, expected = compare(formula, frame, offset="z", **REPEATED)

    def lines(result):
        return [line.split("Largest gradient")[0] for line in str(result.summary()).splitlines()]

    assert lines(found) == lines(expected)
    tables = [result.wald_test_terms().summary_frame() for result in (found, expected)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-8)
    new = trial(seed=2).head(7)
    pd.testing.assert_frame_equal(found.predict(new), expected.predict(new), rtol=1e-8)
    at = expected.params * 0.9
    for name in ("loglike", "score", "hessian"):
        values = [getattr(result.model, name)(at) for result in (found, expected)]
        assert_allclose(*values, rtol=1e-10, atol=1e-10)
    assert found.model.loglike(-at) == -np.inf
    assert isinstance(found.model, ThresholdModel)
    assert_same(found.model.fit(start_params=at), expected)


def test_likelihood_is_in_the_parameters_of_the_user():
    frame = trial().eval("x = x + 500")
    found, expected = compare("y ~ x", frame)
    assert found.model.loglike(found.params) == pytest.approx(expected.llf, rel=1e-11)
    assert_allclose(found.model.hessian(found.params), expected.model.hessian(found.params))


def test_a_pickle_holds_neither_rows_nor_graph():
    frame = trial(plots=600)
    result = fitted("y ~ variety + center(x)", split(frame), **REPEATED)[0]
    stored = pickle.dumps(result)
    assert b"dask" not in stored and len(stored) < 15_000
    copy = pickle.loads(stored)
    assert_same(copy, result)
    pd.testing.assert_frame_equal(copy.predict(frame.head()), result.predict(frame.head()))
    with pytest.raises(ValueError, match="no longer has its Dask DataFrame"):
        copy.model.fit()
    model = result.model
    result.remove_data()
    assert model.loglike(result.params) == pytest.approx(result.llf)
    with pytest.raises(ValueError, match="no longer has its Dask DataFrame"):
        result.model.loglike(result.params)


def test_what_needs_the_rows_says_so():
    result = fitted("y ~ x", split(trial()))[0]
    for call in (result.predict, lambda: result.model.score_obs(result.params)):
        with pytest.raises(ValueError, match="never collected from Dask"):
            call()


@pytest.mark.parametrize("formula", ["y ~ variety + x", "y ~ variety * half"])
def test_a_variety_that_never_lodges(formula):
    frame = trial()
    frame.loc[frame["variety"] == "V03", "y"] = 1
    found, _ = compare(formula, frame, data=split(frame, [0.4]), **REPEATED)
    assert found.params["variety[T.V03]"] == -np.inf


def test_complete_separation(monkeypatch):
    frame = trial(plots=10).assign(y=lambda d: (d["x"] > 0) * 1)
    data = split(frame, [0.4])
    assert compare("y ~ x", frame, data=data)[0].params["x"] == np.inf
    monkeypatch.setattr(separation, "MOST_RATES", 20)
    with pytest.raises(ValueError, match="Separation: the ratings that bear on x, 0/1"):
        fitted("y ~ x", data)


def test_a_level_that_is_separated_only_within_each_partition():
    frame = trial().sort_values("y")
    found, _ = compare("y ~ variety", frame, data=joined([part for _, part in frame.groupby("y")]))
    assert np.isfinite(found.bse).all()


def test_nominal_effects_that_would_cross_are_held():
    frame = trial().query("variety != 'V01' or y != 2")
    found, expected = (
        fitted("y ~ x", d, nominal="variety")[0] for d in (split(frame, [0.4]), frame)
    )
    assert found.notes == expected.notes and "held at zero" in found.notes[0]
    assert_allclose(found.params, expected.params, rtol=1e-8)
    # A width held near zero costs digits: reordering the rows in memory moves the errors as much.
    rounding = 10 * np.finfo(float).eps * expected.mle_retvals["condition_number"]
    assert_allclose(found.bse, expected.bse, rtol=max(1e-8, rounding))


def test_rows_in_which_probabilities_cross_are_counted():
    frame = trial().assign(y=lambda d: d["y"].where((d["y"] != 2) | (d["x"] < 0), 1))
    found, _ = compare("y ~ 1", frame, nominal="x")
    assert "cross in" in found.notes[0]


def test_an_offset_under_a_link_with_bounded_support(monkeypatch):
    monkeypatch.setattr(start, "_SAMPLE", 30)
    frame = trial().eval("z = z / 6")
    # The two fits start from different points, and this likelihood bends sharply near its top.
    compare("y ~ x", frame, {"tol": 1e-11}, offset="z", link=links.JohnsonSB(0.0, 1.0))


def test_marginal_means():
    frame = trial().eval("plot = plot % 25")
    formula = "y ~ variety + half + C(plot) + np.exp(x) + I(z > 0)"
    results = compare(formula, frame, time="time", freq_weights="w", offset="z")
    for term in ("variety", "half", "plot"):
        tables = [result.marginal_means(term, which="mean").summary_frame() for result in results]
        pd.testing.assert_frame_equal(*tables, rtol=1e-8)


@pytest.mark.parametrize("inner", ["C(strain)", "label"])
def test_nested_factors_are_found_as_in_memory(inner):
    frame = trial().eval("strain = plot % 7").assign(label=lambda f: "S" + f.strain.astype(str))
    frame = frame.assign(genotype=np.where(frame.strain < 3, "A", "B")).sort_values("strain")
    formula = f"y ~ genotype + {inner} + I(z > 0)"
    expected, found = (fitted(formula, data)[0] for data in (frame, split(frame)))
    means = expected.marginal_means("genotype").summary_frame()
    assert np.isfinite(means.select_dtypes(float)).all(axis=None)
    for result in (found, pickle.loads(pickle.dumps(found))):
        pd.testing.assert_frame_equal(result.marginal_means("genotype").summary_frame(), means)
    pd.testing.assert_frame_equal(found.wald_test_terms().table, expected.wald_test_terms().table)


def test_likelihood_ratio_warns_where_nesting_cannot_be_checked():
    frame = trial()
    data = split(frame, [])
    large, small = (compare(formula, frame, data=data) for formula in ("y ~ variety + x", "y ~ x"))
    assert_allclose(large[0].compare_lr_test(small[0]), large[1].compare_lr_test(small[1]))
    with pytest.warns(ValueWarning, match="nesting cannot be checked"):
        large[0].compare_lr_test(fitted("y ~ z", data)[0])


@pytest.mark.parametrize("varieties", [6, 70])  # the second has so many that its design is sparse
def test_a_pooled_variance(varieties):
    frame = trial(2, plots=5, varieties=varieties, categories=5, spread=0.3)
    found, expected = compare("y ~ variety + x", frame, **REPEATED)
    assert found.cov_type == "pooled"
    with pytest.warns(ValueWarning, match="Wald's test stands in.*never collected from Dask"):
        table = found.marginal_means("variety").versus("V01", "none")
    assert_allclose(table["pvalue"], expected.pvalues.iloc[: varieties - 1], rtol=1e-6)
