"""polars and pyarrow go wherever pandas does, and pandas comes out."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from simulated import trial

from ordthresh import DistributionModel, MixedThresholdModel, ThresholdModel, TransitionModel

pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")

FRAME = trial(1, plots=30, categories=3, spread=0.4).assign(
    x=lambda d: np.sin(d.index), z=lambda d: np.cos(d.index / 3), n=lambda d: d["plot"] % 2 + 1
)
FALLING = ["4", "3", "2", "1"]


def as_polars(frame):
    return pl.DataFrame(frame.to_dict("list"), nan_to_null=True)


@pytest.fixture(params=[as_polars, lambda d: pa.table(d.to_dict("list"))], ids=["polars", "arrow"])
def convert(request):
    return request.param


@pytest.mark.parametrize("kind", [ThresholdModel, MixedThresholdModel])
def test_formulas(kind, convert):
    other = convert(FRAME)
    result, expected = (
        kind.from_formula("y ~ variety + np.exp(x)", data, groups="plot", time="time").fit()
        for data in (other, FRAME)
    )
    assert_series_equal(result.bse, expected.bse)
    assert_frame_equal(expected.predict(other), result.predict())
    frames = (result.get_prediction(data).summary_frame() for data in (other, FRAME))
    assert_frame_equal(*frames)
    assert_frame_equal(*(result.get_margeff(at=data).summary_frame() for data in (other, FRAME)))


def test_a_frame_of_contrasts_is_read_by_its_labels(convert):
    means = ThresholdModel.from_formula("y ~ variety", FRAME).fit().marginal_means("variety")
    levels = list(means.summary_frame().index)
    # It is square, so that reading its columns as contrasts would raise no error.
    weights = pd.DataFrame(np.triu(np.ones((len(levels),) * 2)), columns=levels[::-1])
    other = convert(weights)
    assert_frame_equal(means.contrast(other), means.contrast(weights))
    last = levels[0]
    assert_frame_equal(*(means.contrast({"sum": frame[last]}) for frame in (other, weights)))


def test_columns_choose_the_values_of_marginal_means(convert):
    result = ThresholdModel.from_formula("y ~ variety + x", FRAME).fit()
    chosen = FRAME[["variety", "x"]].iloc[[-1, 0]]
    means = (
        result.marginal_means("variety", "x", at={name: frame[name] for name in chosen})
        for frame in (convert(chosen), chosen)
    )
    assert_frame_equal(*(found.summary_frame() for found in means))


def test_arrays_and_options(convert):
    def fitted(data):
        exog = data.select(["x", "z"]) if hasattr(data, "select") else data[["x", "z"]]
        options = {"groups": data["plot"], "freq_weights": data["n"], "offset": data["z"]}
        grades = (
            data["y"].unique()
            if data is FRAME
            else convert(pd.DataFrame({"y": FRAME["y"].unique()}))["y"]
        )
        return ThresholdModel(data["y"], exog, categories=grades, **options).fit()

    result, expected = fitted(convert(FRAME)), fitted(FRAME)
    assert_series_equal(result.bse, expected.bse)
    swapped = convert(FRAME[["z", "x"]])
    assert_frame_equal(result.predict(swapped, offset=swapped["z"]), expected.predict())


def test_parts_given_as_frames_are_read_by_name(convert):
    result = ThresholdModel(FRAME["y"], FRAME[["n"]], scale=FRAME[["x", "z"]]).fit()
    for scale in (FRAME[["z", "x"]], convert(FRAME[["z", "x"]])):
        assert_frame_equal(result.predict(FRAME[["n"]], scale=scale), result.predict())
    with pytest.raises(ValueError, match="scale lacks 'x'"):
        result.predict(FRAME[["n"]], scale=FRAME[["z", "n"]])


def test_columns_without_an_index_go_by_position(convert):
    shuffled = FRAME.sample(frac=1, random_state=0)
    other, late = convert(shuffled.assign(late=shuffled["time"] > 1)), shuffled["time"] > 1
    result = ThresholdModel.from_formula(
        "y ~ values", shuffled, other["late"], groups=other["plot"], eval_env={"values": other["x"]}
    ).fit()
    expected = ThresholdModel.from_formula("y ~ x", shuffled[late], groups="plot").fit()
    assert_allclose(result.bse, expected.bse)
    assert result.predict().index.equals(shuffled.index[late])
    mixed = ThresholdModel(other["y"], shuffled[["x"]]).fit()
    assert mixed.predict().index.equals(shuffled.index)


def test_populations_and_clusters(convert):
    other = convert(FRAME)
    wls = (
        ThresholdModel.from_formula("y ~ variety", FRAME, populations=given).fit(method="wls")
        for given in (other.select(["variety", "n"]), ["variety", "n"])
    )
    assert_series_equal(*(result.bse for result in wls))
    model = ThresholdModel.from_formula("y ~ x", other)
    clustered = (
        model.fit(cov_type="cluster", cov_kwds={"groups": d["plot"]}) for d in (other, FRAME)
    )
    assert_series_equal(*(result.bse for result in clustered))


def test_curves(convert):
    values = pd.DataFrame({"size": np.exp(FRAME["x"] + FRAME["z"])})
    for given in (convert(values), convert(values)["size"]):
        fits = (DistributionModel(v, family="johnson_sl").fit() for v in (given, values))
        assert_allclose(*(fit.params for fit in fits))
    counts = pd.DataFrame({"early": [3, 9, 20, 11, 5, 2], "late": [1, 4, 12, 19, 9, 4]})
    edges = pd.DataFrame({"edge": [0, 1, 2, 3, 4, 5, np.inf]})
    options = {"family": "johnson_sl", "fixed": {"loc": 0}}
    found = DistributionModel.from_counts(convert(edges)["edge"], convert(counts), **options)
    expected = DistributionModel.from_counts(edges["edge"], counts, **options)
    assert_series_equal(found.fit().params, expected.fit().params)


def test_polars_dtypes():
    frame = FRAME.assign(wet=FRAME["z"] > 0)
    other = (
        as_polars(frame)
        .with_columns(
            pl.when(pl.int_range(pl.len()) != 3).then(pl.col("plot", "wet", "n")).name.keep(),
            pl.col("variety").cast(pl.Categorical),
            pl.col("x").cast(pl.Float32),
            time=pl.datetime(2024, pl.col("time"), 1, time_zone="UTC"),
            unused=pl.concat_list("x", "z"),
            nothing=None,
        )
        .reverse()
    )
    result, expected = (
        ThresholdModel.from_formula(
            "y ~ variety + x + wet + C(n)", d, groups="plot", time="time"
        ).fit()
        for d in (other, frame.drop(index=3))
    )
    assert list(result.params.index[:5]) == list(expected.params.index[:5])
    assert_allclose(result.bse, expected.bse, rtol=1e-6)


def ordered():
    rng = np.random.default_rng(0)
    level = rng.integers(0, 4, 300)
    grade = np.digitize(level + rng.logistic(size=300), [0, 1.5, 3])
    columns = {"y": grade, "dose": level}
    return pd.DataFrame(
        {k: pd.Categorical.from_codes(v, FALLING, ordered=True) for k, v in columns.items()}
    )


def test_declared_order_survives_parquet_arrow_and_enums(tmp_path):
    frame = ordered()
    frame.loc[5, "y"] = None
    frame.to_parquet(tmp_path / "trial.parquet", row_group_size=100)
    expected = ThresholdModel.from_formula("y ~ C(dose, Poly)", frame).fit()
    assert expected.params.iloc[0] > 1
    texts = {name: [None if pd.isna(v) else v for v in frame[name]] for name in frame}
    for other in (
        pd.read_parquet(tmp_path / "trial.parquet", dtype_backend="pyarrow"),
        pa.Table.from_pandas(frame),
        pl.DataFrame(texts, schema=dict.fromkeys(texts, pl.Enum(FALLING))),
    ):
        result = ThresholdModel.from_formula("y ~ C(dose, Poly)", other).fit()
        assert_series_equal(result.params, expected.params)
        assert_frame_equal(result.predict(other), expected.predict(frame))
        assert ThresholdModel(other["y"], missing="drop").categories == FALLING


def test_lazy_frames_and_expressions_are_named():
    other = as_polars(FRAME)
    with pytest.raises(ValueError, match=r"LazyFrame.*collect\(\)"):
        ThresholdModel.from_formula("y ~ x", other.lazy())
    with pytest.raises(ValueError, match="polars expression.*with_columns"):
        ThresholdModel.from_formula("y ~ x", other, subset=pl.col("x") > 0)


def test_polars_needs_no_pyarrow():
    code = """
import sys
sys.modules["pyarrow"] = None
import polars as pl, ordthresh
data = pl.DataFrame({"y": list("aabbabbb"), "g": list("ppppqqqq")}).cast({"y": pl.Enum(["b", "a"])})
print(round(ordthresh.ThresholdModel.from_formula("y ~ g", data).fit().params["g[T.q]"], 4))
"""
    assert float(subprocess.check_output([sys.executable, "-c", code])) == round(-np.log(3), 4)


@pytest.mark.parametrize("form", ["table", "column", "pandas", "polars"])
def test_an_unordered_dictionary_is_as_plain_text(form):
    """The first plot missed week 2, so that is not the second label to be seen."""
    frame = trial(2, occasions=4).drop(1).reset_index(drop=True)
    frame["week"] = frame["time"].map({1: "week 1", 2: "week 2", 3: "week 3", 4: "week 10"})
    weeks, time = pa.array(frame["week"].tolist()).dictionary_encode(), "week"
    data = pa.table({**frame.to_dict("list"), "week": weeks})
    if form == "column":
        data, time = frame, weeks
    elif form == "pandas":
        data = frame.assign(week=pd.arrays.ArrowExtensionArray(weeks))
    elif form == "polars":
        data = as_polars(frame).with_columns(pl.col("week").cast(pl.Categorical))
    found, expected = (
        TransitionModel.from_formula("y ~ previous", d, groups="plot", time=t).fit().params
        for d, t in ((data, time), (frame, "time"))
    )
    assert_series_equal(found, expected)
    trends = (
        ThresholdModel.from_formula("y ~ 1", d, time=t).fit().marginal_means(name).contrast("poly")
        for d, t, name in (
            (data, time, "time" if form == "column" else "week"),
            (frame, "week", "week"),
        )
    )
    assert_allclose(*(table["estimate"] for table in trends))


def test_a_table_from_pandas_keeps_the_order_of_its_categories():
    frame = FRAME.assign(variety=pd.Categorical(FRAME["variety"], ["V02", "V03", "V01"]))
    model = ThresholdModel.from_formula("y ~ variety", pa.Table.from_pandas(frame))
    assert model.exog_names[:2] == ["variety[T.V03]", "variety[T.V01]"]


def test_rows_without_labels_are_selected_by_position(convert):
    shuffled = FRAME.sample(frac=1, random_state=0)
    chosen, data = shuffled["x"] > 0, convert(shuffled)
    model = ThresholdModel.from_formula("y ~ x", data, subset=chosen)
    assert_allclose(model.exog[:, 0], shuffled.loc[chosen, "x"])
    with pytest.raises(ValueError, match="rows of these data have none"):
        ThresholdModel.from_formula("y ~ x", data, subset=shuffled.index[chosen])
