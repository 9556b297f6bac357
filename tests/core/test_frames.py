"""Messy frames that must give the clean frame's result."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from simulated import trial

from ordthresh import ThresholdModel

CLEAN = trial(1, plots=40, categories=3, spread=0.4).assign(
    dose=lambda d: d["plot"] % 2 * 1.5, wet=lambda d: d["plot"] // 2 % 2 == 1
)
DAYS = {1: "2024-05-01", 2: "2024-05-20", 3: "2024-06-02"}


def fitted(frame, formula="y ~ variety + dose + wet", method="ml", **options):
    options = {"groups": "plot", "time": "time", **options}
    extra = {"pseudocount": 0.5} if method == "sls" else {}
    return ThresholdModel.from_formula(formula, frame, **options).fit(method=method, **extra)


def arrow(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


def with_empty_rows(frame):
    return frame.reindex(range(-2, len(frame) + 3))


MESSES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": arrow,
    "objects": lambda d: d.astype(object),
    "string": lambda d: d.astype({"variety": "string", "plot": "string", "time": "string"}),
    "categorical": lambda d: d.astype(
        dict.fromkeys(["variety", "plot", "time", "wet", "y"], "category")
    ),
    "small types": lambda d: d.astype(
        {"y": "uint8", "time": "int8", "plot": "int8", "dose": "float32"}
    ),
    "unused levels": lambda d: d.assign(
        variety=pd.Categorical(d.variety, ["A", "V01", "V02", "V03", "Z"]),
        time=pd.Categorical(d.time, [0, 1, 2, 3]),
        plot=pd.Categorical(d["plot"], range(500)),
    ),
    "repeated index": lambda d: d.set_axis(d.index % 7),
    "index of columns": lambda d: d.set_index(["plot", "time"]),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "empty rows": with_empty_rows,
    "empty nullable rows": lambda d: with_empty_rows(d.convert_dtypes()),
    "empty arrow rows": lambda d: with_empty_rows(arrow(d)),
    "dates": lambda d: d.assign(time=pd.to_datetime(d.time.map(DAYS))),
    "zoned dates": lambda d: d.assign(time=pd.to_datetime(d.time.map(DAYS), utc=True)),
    "periods": lambda d: d.assign(time=pd.to_datetime(d.time.map(DAYS)).dt.to_period("W")),
    "dates as text": lambda d: d.assign(
        time=pd.to_datetime(d.time.map(DAYS)).dt.strftime("%d.%m.%Y")
    ),
    "months by name": lambda d: d.assign(
        time=pd.to_datetime(d.time.map(DAYS)).dt.strftime("%b %d, %Y")
    ),
    "months": lambda d: d.assign(time=d.time.map({1: "May", 2: "June", 3: "July"})),
    "signed days": lambda d: d.assign(time=d.time.map({1: "day -7", 2: "day -1", 3: "day 7"})),
    "durations": lambda d: d.assign(time=pd.to_timedelta(d.time, unit="D")),
    "weeks as text": lambda d: d.assign(time=d.time.map({1: "week 2", 2: "week 9", 3: "week 10"})),
    "grades as floats": lambda d: d.assign(y=d.y * 1.0),
    "grades as text": lambda d: d.assign(y=d.y.map({1: "1", 2: "9", 3: "10"})),
    "other columns": lambda d: d.assign(C=1, I="a", Q=2.0, np=np.nan, center=0),
}


@pytest.mark.parametrize("method", ["ml", "gee", "sls"])
@pytest.mark.parametrize("mess", MESSES)
def test_same_result(mess, method):
    frame = MESSES[mess](CLEAN)
    before = frame.copy(deep=True)
    expected, result = fitted(CLEAN, method=method), fitted(frame, method=method)
    assert list(result.params.index[:4]) == list(expected.params.index[:4])
    assert_allclose(result.params, expected.params, atol=1e-8)
    assert_allclose(result.bse, expected.bse, rtol=1e-7)
    predicted = result.predict(frame)
    assert predicted.index.equals(frame.index)
    assert_allclose(predicted.dropna(), result.predict(), atol=1e-12)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "mess", ["nullable", "arrow", "objects", "string", "categorical", "unused levels", "empty rows"]
)
def test_prediction_takes_other_dtypes_than_the_fit(mess):
    result = fitted(CLEAN)
    assert_allclose(result.predict(MESSES[mess](CLEAN)).dropna(), result.predict())
    assert_allclose(fitted(MESSES[mess](CLEAN)).predict(CLEAN), result.predict(), atol=1e-9)


def test_awkward_names():
    frame = CLEAN.rename(
        columns={"y": "note finale", "variety": "variété", "dose": "I", "wet": "C", "time": "day #"}
    )
    formula = 'Q("note finale") ~ C(Q("variété")) + I(I) + C'
    result = fitted(frame, formula, time="day #")
    assert_allclose(result.params.sort_values(), fitted(CLEAN).params.sort_values())
    assert_allclose(result.predict(frame), fitted(CLEAN).predict())


def test_rows_of_zero_weight_are_as_if_absent():
    ghosts = pd.DataFrame(
        {
            "plot": [900, 901],
            "variety": "V00",
            "time": [1, 9],
            "y": [7, 2],
            "dose": [1, np.inf],
            "wet": True,
        }
    )
    frame = pd.concat([CLEAN.assign(n=1), ghosts.assign(n=0)])
    pd.testing.assert_series_equal(fitted(frame, freq_weights="n").bse, fitted(CLEAN).bse)


def test_a_subject_who_missed_a_visit_stays_in():
    frame = CLEAN.assign(y=CLEAN.y.where(CLEAN.index % 10 > 0))
    result = fitted(frame)
    assert_allclose(result.params, fitted(frame.dropna()).params)
    text = str(result.summary())
    facts = {"Ratings": 324, "Subjects": 120, "dropped": 36}
    assert all(text.split(f"{name}:")[1].split()[0] == str(n) for name, n in facts.items())
    assert result.predict().index.equals(frame.dropna().index)
    with pytest.raises(ValueError, match=r"missing in 'y' \(36\), first in row 0"):
        fitted(frame, missing="raise")


def test_later_edits_of_the_frame_do_not_reach_the_model():
    frame = CLEAN.assign(x=np.sin(CLEAN.index), shift=np.cos(CLEAN.index))
    model = ThresholdModel.from_formula("y ~ x + dose", frame, groups="plot", offset="shift")
    before = model.fit()
    frame.loc[:, ["y", "plot"]] = 1
    frame.loc[:, ["x", "shift", "dose"]] = 0.0
    assert_allclose(model.fit().bse, before.bse)


@pytest.mark.parametrize(
    "right",
    [
        "variety * dose",
        "C(variety, Sum) + C(time, Poly):dose",
        "variety:wet + np.log1p(x) + I(x ** 2):wet",
        "C(variety, Treatment('V02')) * C(time, Helmert)",
        "bs(x, df=4) + center(dose) + standardize(x * dose)",
        "C(variety, levels=['V03', 'V01', 'V02']) / x",
    ],
)
def test_columns_are_patsys(right):
    frame = CLEAN.assign(x=np.sin(CLEAN.index) ** 2)
    expected = patsy.dmatrix(right, frame, return_type="dataframe").iloc[:, 1:]
    model = ThresholdModel.from_formula(f"y ~ {right}", frame)
    assert model.exog_names[:-2] == list(expected.columns)
    assert_allclose(model.exog, expected)
    result = model.fit()
    assert_allclose(result.predict(frame.iloc[[5, 200]]), result.predict().iloc[[5, 200]])


def test_the_intercept_belongs_to_the_thresholds():
    for formula in ("y ~ 1 + variety", "y ~ 0 + variety", "y ~ variety - 1"):
        pd.testing.assert_series_equal(
            fitted(CLEAN, formula).params, fitted(CLEAN, "y ~ variety").params
        )
    assert len(fitted(CLEAN, "y ~ 1").params) == 6


def test_time_is_absorbed_by_its_thresholds_with_a_note():
    result = fitted(CLEAN, "y ~ variety * C(time)")
    assert "C(time)[T.2]" not in result.params and "variety[T.V02]:C(time)[T.2]" in result.params
    assert "absorb them" in result.notes[0] and "C(time)[T.3]" in result.notes[0]
    assert_allclose(result.predict(CLEAN), result.predict())


def test_blocks_within_the_occasions_are_absorbed_without_a_warning():
    data = CLEAN.assign(block=CLEAN["time"].astype(str) + "-" + (CLEAN["plot"] % 2).astype(str))
    (note,) = fitted(data, "y ~ variety + block").notes
    assert "absorb" in note


def test_arrays_and_formulas_agree():
    frame = CLEAN.assign(x=np.sin(CLEAN.index), one=1.0)
    expected = fitted(frame, "y ~ x", nominal="dose", scale="x", offset=frame.dose / 3)
    for unwrap in (lambda v: v, np.asarray, lambda v: np.asarray(v).tolist()):
        parts = {
            "nominal": frame[["dose"]],
            "scale": frame.x,
            "offset": frame.dose / 3,
            "time": frame.time,
        }
        parts = {name: unwrap(value) for name, value in parts.items()}
        exog = unwrap(frame[["one", "x"]])
        result = ThresholdModel(unwrap(frame.y), exog, groups=unwrap(frame["plot"]), **parts).fit()
        assert isinstance(
            result.params, pd.Series if isinstance(exog, pd.DataFrame) else np.ndarray
        )
        assert_allclose(result.bse, expected.bse)
        assert_allclose(result.predict(exog, **parts), expected.predict())


def test_names_from_the_caller_and_subsets():
    def doubled(values):
        return 2 * values

    outside = np.sin(CLEAN.index.to_numpy())
    frame, late = CLEAN.assign(a=doubled(CLEAN.dose), b=outside), CLEAN.time > 1
    result = ThresholdModel.from_formula("y ~ doubled(dose) + outside", CLEAN, groups="plot").fit()
    assert_allclose(result.bse, fitted(frame, "y ~ a + b", time=None).bse)
    result = ThresholdModel.from_formula(
        "y ~ b", frame, late, groups=frame["plot"].to_numpy()
    ).fit()
    assert_allclose(result.bse, fitted(frame[late], "y ~ b", time=None).bse)


def test_powers_of_large_integers_do_not_wrap_around():
    frame = CLEAN.assign(income=(CLEAN.index.to_numpy() * 37 % 101) * 100_000)
    whole, real = (
        fitted(f, "y ~ income + I(income ** 3)") for f in (frame, frame.astype({"income": float}))
    )
    assert_allclose(whole.params, real.params)
    assert_allclose(real.predict(frame), real.predict())


def test_stateful_transforms_count_the_weights():
    frame = CLEAN.assign(x=np.sin(CLEAN.index), n=CLEAN.index % 4)
    weighted = ThresholdModel.from_formula("y ~ standardize(x)", frame, freq_weights="n").fit()
    repeated = ThresholdModel.from_formula(
        "y ~ standardize(x)", frame.loc[frame.index.repeat(frame.n)]
    ).fit()
    assert_allclose(weighted.params, repeated.params)
