"""Which values are one level, and in which order the levels come."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import MixedThresholdModel, ThresholdModel, TransitionModel
from ordthresh.data.reading import rounding

RNG = np.random.default_rng(0)
N = 240
EXACT = pd.DataFrame(
    {
        "id": np.arange(N) // 3,
        "t": np.tile([0.1, 0.2, 0.3], N // 3),
        "dose": np.repeat(RNG.choice([0, 0.3, 0.7], N // 3), 3),
        "y": RNG.choice([-0.1, 0, 0.1, 0.2], N),
    }
)


def computed(values, dtype=float, size=50):
    """The values as differences of measurements to one decimal."""
    before, part = (np.round(RNG.uniform(1, size, len(values)), 1).astype(dtype) for _ in "ab")
    return np.round(before + part + values, 1).astype(dtype) - part - before


@pytest.mark.parametrize("dtype, size", [(float, 3), (float, 5000), ("float32", 10)])
def test_differences_of_measurements(dtype, size):
    noisy = EXACT.assign(**{k: computed(EXACT[k], dtype, size) for k in ("y", "t", "dose")})
    assert noisy["y"].nunique() > 8
    models = [
        ThresholdModel.from_formula("y ~ C(dose)", d, groups="id", time="t") for d in (noisy, EXACT)
    ]
    result, expected = (model.fit() for model in models)
    assert_series_equal(result.params, expected.params)
    assert sum("differ only by rounding" in note for note in result.notes) == 3
    for fit in (result, expected):
        assert_allclose(fit.predict(noisy), expected.predict(EXACT))
    means = (fit.marginal_means("dose").summary_frame() for fit in (result, expected))
    pd.testing.assert_frame_equal(*means)
    assert_series_equal(*(model.fit(method="sls", pseudocount=0.5).bse for model in models))


def test_rounding_in_a_random_factor():
    rng = np.random.default_rng(0)
    block, start = np.arange(120) % 8, rng.integers(10, 900, 120) / 10
    y = np.digitize(block / 2 + rng.logistic(size=120), [1, 3])
    frames = (pd.DataFrame({"y": y, "b": b}) for b in (block, (start + block / 10) - start))
    exact, found = (MixedThresholdModel.from_formula("y ~ (1 | b)", f).fit() for f in frames)
    assert len(found.random_effects) == 8
    assert_allclose(found.params, exact.params)


def test_rounding_on_dask():
    dd = pytest.importorskip("dask.dataframe")
    noisy = EXACT.assign(**{name: computed(EXACT[name]) for name in ("y", "t", "dose")})
    fits = [
        ThresholdModel.from_formula("y ~ C(dose)", d, time="t").fit()
        for d in (dd.from_pandas(noisy, npartitions=3), EXACT)
    ]
    assert_series_equal(*(fit.params for fit in fits))
    pd.testing.assert_frame_equal(*(fit.marginal_means("dose").summary_frame() for fit in fits))


def test_listed_and_declared_categories():
    noisy, grades = computed(EXACT["y"]), [-0.1, 0, 0.1, 0.2]
    expected = ThresholdModel(EXACT["y"]).fit().params
    as_text = noisy.map("{:.15g}".format)
    for y in (as_text, pd.Series(pd.Categorical(noisy, ordered=True))):
        assert_series_equal(ThresholdModel(y).fit().params, expected)
    assert_series_equal(ThresholdModel(noisy, categories=grades).fit().params, expected)
    with pytest.raises(ValueError, match="not among the categories"):
        ThresholdModel(noisy + 1e-6, categories=grades)
    with pytest.raises(ValueError, match="one category only"):
        ThresholdModel([1.2 - 1.1, 1.1 - 1.0] * 5)


@pytest.mark.parametrize(
    "values",
    [
        [0, 1e-15, 1e-12, 1e-9, 1e-3, 1],
        [0, 1e-12, 1],
        1e12 + np.arange(0, 5, 0.5),
        1e15 + np.arange(5),
        1e-15 * np.arange(5) / 3,
        np.float32([500, 1000, 1000.1]),
        [1, 1.000000001, 2],
        RNG.normal(size=10_000),
        RNG.normal(size=10_000).astype("float32"),
        RNG.normal(1000, 1, size=300).astype("float32"),
        RNG.uniform(size=500) ** 40,
    ],
)
def test_values_that_really_differ_stay_apart(values):
    assert rounding.merged(np.unique(np.asarray(values, dtype=float))) is None


def visits(labels):
    visit = np.arange(N) % 3
    y = np.digitize(visit + np.random.default_rng(1).logistic(size=N), [0, 2])
    return pd.DataFrame({"y": y, "number": visit, "visit": np.array(labels)[visit]})


def fitted(right, frame):
    return ThresholdModel.from_formula(f"y ~ {right}", frame).fit()


@pytest.mark.parametrize("contrast", ["Poly", "Poly()", "Poly([6, 12, 24])", "Helmert", "Diff"])
@pytest.mark.parametrize(
    "labels", [["month 6", "month 12", "month 18"], ["6", "12", "18"], ["May", "June", "July"]]
)
def test_ordered_contrasts_take_the_order_of_time(contrast, labels):
    frame = visits(labels)
    expected = fitted(f"C(number, {contrast})", frame)
    for data in (frame, frame.astype({"visit": "category"})):
        result = fitted(f"C(visit, {contrast})", data)
        assert_allclose(result.params, expected.params)
        assert_allclose(result.predict(frame), expected.predict())
        assert ", ".join(map(repr, labels)) in result.notes[0]


def test_other_contrasts_keep_patsys_order():
    frame = visits(["month 6", "month 12", "month 18"])
    assert list(fitted("visit", frame).params.index[:2]) == [
        "visit[T.month 18]",
        "visit[T.month 6]",
    ]
    assert fitted("C(visit, Sum)", frame).params.index[0] == "C(visit, Sum)[S.month 12]"
    trend = fitted("C(number, Poly)", frame).params
    assert_allclose(fitted("C(visit, Poly([12, 18, 6]))", frame).params, trend)
    backwards = "C(visit, Poly, levels=['month 18', 'month 12', 'month 6'])"
    assert_allclose(fitted(backwards, frame).params.iloc[0], -trend.iloc[0])


def test_a_trend_over_mixed_units_warns():
    for labels in (["2 weeks", "6 weeks", "3 months"], ["baseline", "3 months", "6 months"]):
        frame = pd.DataFrame({"visit": np.repeat(labels, 4), "y": [0, 1, 1, 2] * 3})
        with pytest.warns(ValueWarning, match="takes its levels in the order"):
            ThresholdModel.from_formula("y ~ C(visit, Poly)", frame).fit()
    for labels in (["baseline", "month 6", "month 12"], ["1 week", "2 weeks", "10 weeks"]):
        frame["visit"] = np.repeat(labels, 4)
        ThresholdModel.from_formula("y ~ C(visit, Poly)", frame).fit()


def test_doubtful_orders_under_ordered_contrasts():
    frame = visits(["month 6", "month 12", "month 18"])
    with pytest.warns(ValueWarning, match="ordered as text"):
        fitted("C(visit, Poly)", frame.assign(visit=pd.Categorical(frame["visit"], ordered=True)))
    with pytest.raises(ValueError, match="day or the month first"):
        fitted("C(visit, Poly)", visits(["05/01/2024", "03/02/2024", "01/03/2024"]))
    assert (
        "'high', 'low', 'mid'" in fitted("C(visit, Poly)", visits(["low", "mid", "high"])).notes[0]
    )


@pytest.mark.parametrize("size", [0.001, 1, 300])
def test_fractional_weights_warn(size):
    weights = size * RNG.uniform(0.5, 1.5, N)
    with pytest.warns(ValueWarning, match="not all whole numbers.*sampling_weights="):
        result = ThresholdModel(EXACT["y"], freq_weights=weights).fit()
    assert "sampling_weights=" in result.notes[0]


@pytest.mark.parametrize("coding", ["Treatment(2)", "Treatment(-2)", "Sum(1)", "Treatment('c')"])
@pytest.mark.parametrize("unused", ["category", "dropped", "listed"])
def test_a_position_counts_the_unused_levels_as_patsy_does(coding, unused):
    data, term = EXACT.assign(a=np.tile(list("bcd"), N // 3)), f"C(a, {coding})"
    if unused == "category":
        data["a"] = pd.Categorical(data["a"], list("abcd"))
    elif unused == "listed":
        term = f"C(a, {coding}, levels=['a', 'b', 'c', 'd'])"
    else:
        data.loc[0, ["a", "y"]] = "a", np.nan
    names = ThresholdModel.from_formula(f"y ~ {term}", data).exog_names[:2]
    theirs = patsy.dmatrix(term, data).design_info.column_names
    assert names == [name for name in theirs[1:] if not name.endswith("a]")]


def test_an_unused_reference_is_not_taken_for_a_position():
    data = EXACT.assign(a=np.tile([1, 2, 3], N // 3))
    with pytest.raises(ValueError, match="from the level 1, which no fitted row has"):
        ThresholdModel.from_formula(
            "y ~ C(a, Treatment(1))", data.assign(y=data.y.mask(data.a == 1))
        )


@pytest.mark.parametrize(
    "codes", [[98, 99], [97, 98, 99], [77, 88], [998], [-8, -9], [-97, 999], [-1], [9, 99]]
)
def test_several_codes_for_no_answer(codes):
    with pytest.warns(ValueWarning, match=", ".join(map(str, sorted(codes))) + " among its grades"):
        ThresholdModel([1, 2, 3, 4, 5] * 4 + codes)


def test_percentages_are_no_codes():
    assert len(ThresholdModel([0, 5, 25, 50, 77, 88, 98, 99] * 3).categories) == 8


@pytest.mark.parametrize(
    "slip",
    ["control.", "'control'", "control;", "con-trol", "contrôl", "contol", "contorl", "(control)"],
)
def test_a_slip_in_a_label(slip):
    data = EXACT.assign(arm=[slip, *["control", "treated"] * (N // 2)][:N])
    with pytest.warns(ValueWarning, match="only in case or spaces, or by a slip.*'control'"):
        ThresholdModel.from_formula("y ~ arm", data)


@pytest.mark.parametrize(
    "labels",
    [("A+", "A-"), ("G1.1", "G11"), ("week -1", "week 1"), ("x.5", "x5"), ("group a", "group b")],
)
def test_marks_that_mean_something(labels):
    data = EXACT.assign(arm=[labels[0], *[labels[1]] * (N - 1)])
    assert ThresholdModel.from_formula("y ~ arm", data).exog.shape == (N, 1)


WEEKS = EXACT.assign(t=np.tile(["week 1", "week 2", "week 10"], N // 3))


def test_categories_that_are_merely_sorted_text_are_put_in_order():
    result = ThresholdModel.from_formula("y ~ 1", WEEKS.astype({"t": "category"}), time="t").fit()
    assert list(result.thresholds.index) == ["week 1", "week 2", "week 10"]


def test_categories_in_the_order_of_first_sight_are_doubted():
    data = WEEKS.assign(t=pd.Categorical(WEEKS["t"], ["week 2", "week 1", "week 10"]))
    with pytest.warns(ValueWarning, match="is a Categorical in the order 'week 2', 'week 1'"):
        ThresholdModel.from_formula("y ~ C(t, Poly)", data)
    with pytest.warns(ValueWarning, match="is a Categorical in the order"):
        TransitionModel.from_formula("y ~ previous", data, groups="id", time="t")


def test_a_nine_above_five_grades_gets_a_note_and_other_gaps_none():
    (note,) = ThresholdModel([1, 2, 3, 4, 5, 9] * 3).fit().notes
    assert "has 9 among its grades" in note
    for grades in ([1, 3, 5, 9], [1, 2, 3, 4, 5, 6, 9], [-3, -2, -1, 1, 2, 3]):
        assert ThresholdModel(grades * 3).fit().notes == []
