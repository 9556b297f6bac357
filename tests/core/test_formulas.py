"""Formulas mean what patsy means."""

import copy
import pickle
import time  # noqa: F401  (a column has the same name)
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats  # noqa: F401  (the formulas use them)
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import MixedThresholdModel, ThresholdModel
from ordthresh.data.formulas.expression import Expression
from ordthresh.data.formulas.reach import Reach


def visits(seed=0, subjects=40):
    rng = np.random.default_rng(seed)
    n = 4 * subjects
    frame = pd.DataFrame(
        {
            "id": np.repeat(np.arange(subjects), 4),
            "time": np.tile([0, 1, 2, 3], subjects),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "h": rng.uniform(1, 3, n),
            "dose": rng.choice([0.1, 0.2, 0.3, 0.4], n),
            "count": rng.integers(0, 9, n),
            "flag": rng.random(n) < 0.5,
            "g": rng.choice(["a", "b", "c"], n),
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 90, n), unit="D"),
        }
    )
    return frame.assign(y=np.digitize(frame.x + rng.logistic(size=n), [-1, 1]) * 1.0)


FRAME = visits()


def model(right, frame=FRAME, names=None, **options):
    names = {**globals(), **(names or {})}
    return ThresholdModel.from_formula(f"y ~ {right}", frame, eval_env=names, **options)


def assert_as_patsy(right, frame, names=None):
    environment = patsy.EvalEnvironment([names or {}, globals()])
    with np.errstate(all="ignore"):
        _, expected = patsy.dmatrices(f"y ~ {right}", frame, environment, return_type="dataframe")
    built = model(right, frame, names)
    assert built.exog_names[:-2] == list(expected.columns[1:]), right
    assert built.data.row_labels.equals(expected.index), right
    assert_allclose(built.exog, expected.iloc[:, 1:], rtol=1e-6, atol=1e-7, err_msg=right)


def halved(values):
    return values / 2


def demeaned(values):
    return values - values.mean()


def through_numpy(values):
    result = np.array(values)
    for row in range(len(result)):
        result[row] **= 2
    return result


# The first two lists may read x and z, which get gaps. They read h, dose and the rest whole.
WITHIN_A_ROW = [
    "x", "np.exp(z)", "I(x * h)", "x.clip(-1, 1)", "x.fillna(0)", "x.combine_first(z)",
    "np.where(flag, x, 0)", "z.isna():h", "np.fmax(x, z)", "x.where(flag, z)", "halved(z)",
    "x.map(halved)", "np.column_stack([x * z, x ** 2])", "x.add(z, fill_value=0)",
    "I(dose > 0.2)", "I(dose == 0.3)", "C(count % 3, Sum)", "g", "g:h", "flag", "g.isin(['a']):z",
    "C(time, Poly)", "C(g, [[1, 0], [0, 1], [-1, -1]]):dose", "day.dt.month", "np.log1p(count)",
    "pd.cut(h, [0, 1.5, 2, 9])", "special.expit(h * x)", "stats.norm.cdf(z)",
]  # fmt: skip
ACROSS_ROWS = [
    "I((z - z.mean()) ** 2)", "dose.groupby(id).cumsum()", "x.groupby(id).transform('mean')",
    "np.sin(z).groupby(id).ffill()", "h.rank()", "demeaned(x * x)", "pd.qcut(h, 3)", "np.cumsum(h)",
    "I(h > h.median()):dose", "h.rolling(3, min_periods=1).max()",
]  # fmt: skip
DTYPES = [
    {},
    {"x": "float32", "dose": "float32", "count": "int32", "time": "int8"},
    {"g": "category", "time": "category", "id": "str"},
    {"g": "object", "count": "uint16", "h": "float32", "id": "category"},
]
INDEXES = [
    lambda frame, rng: frame,
    lambda frame, rng: frame.sample(frac=1, random_state=rng),
    lambda frame, rng: frame.sort_values("h"),
    lambda frame, rng: frame.set_axis([f"row {i}" for i in rng.permutation(len(frame))]),
]


@pytest.mark.parametrize("seed", range(56))
def test_random_formulas_on_random_frames_give_patsys_matrix(seed):
    rng = np.random.default_rng(seed)
    frame = visits(seed)
    for name in ("x", "z", "y"):
        frame[name] = frame[name].mask(rng.random(len(frame)) < 0.15)
    frame = INDEXES[seed % 4](frame.astype(DTYPES[seed // 4 % 4]), rng)
    first = WITHIN_A_ROW[seed % len(WITHIN_A_ROW)]
    terms = [first, rng.choice(ACROSS_ROWS)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The default of observed")  # pandas 2, in groupby
        warnings.filterwarnings("ignore", "Rows were dropped where the formula")
        if first == "z.isna():h" and terms[1].startswith("I((z"):
            terms.pop()  # it drops the rows in which z is missing
        assert_as_patsy(" + ".join(terms), frame)


def test_the_callers_series_line_up_by_label():
    ordered = FRAME.sort_values("h")
    expected = model("I(x / h)", ordered).exog
    for whole in (ordered, FRAME):
        for term in ("I(x / df.h)", "I(x / df['h'])"):
            assert_allclose(model(term, ordered, {"df": whole}).exog, expected)
        assert_allclose(model("df.h", ordered, {"df": whole}).exog[:, 0], ordered.h)
        assert_allclose(
            model("center(df.h)", ordered, {"df": whole}).exog[:, 0], demeaned(ordered.h)
        )
    assert_allclose(model("f(x)", ordered, {"f": lambda v: v / FRAME.h}).exog, expected)
    with pytest.raises(ValueError, match="another index"):
        model("df.h", FRAME.set_index("id"), {"df": FRAME})


def test_a_result_in_another_order_is_put_back():
    shuffled = FRAME.sample(frac=1, random_state=0)
    expected = shuffled.h.groupby(shuffled.id).cumsum()
    term = "h.groupby(id).expanding().sum().reset_index(level=0, drop=True)"
    for frame in (shuffled, shuffled.set_axis(shuffled.index % 5)):
        assert_allclose(model(term, frame).exog[:, 0], expected)
        assert_allclose(model(f"center({term})", frame).exog[:, 0], demeaned(expected))
        assert_allclose(model("pd.Series(np.cumsum(h.values))", frame).exog[:, 0], frame.h.cumsum())


def test_labels_that_come_from_a_lookup_are_not_those_of_the_rows():
    frame = FRAME.assign(key=FRAME.index[::-1])
    names = {"table": FRAME.h, "values": FRAME.h.to_numpy()}
    for term in ("table[key]", "table.loc[key]", "values[::-1]"):
        assert_allclose(model(term, frame, names).exog[:, 0], FRAME.h[::-1])


def test_a_function_cannot_change_the_users_frame():
    def capped(values):
        values[values > 2] = 2
        return values

    frame, array = FRAME.copy(), FRAME.h.to_numpy() + FRAME.z.to_numpy()
    model("f(h) + f(count) + f(array)", frame, {"f": capped, "array": array})
    pd.testing.assert_frame_equal(frame, FRAME)
    assert_allclose(array, FRAME.h + FRAME.z)


def test_the_index_is_the_users():
    frame = FRAME.set_index(["id", "time"]).sample(frac=1, random_state=0)
    assert_as_patsy("h.groupby(level='id').cumsum()", frame)


def test_a_visit_without_a_rating_still_counts_in_a_running_total():
    frame = FRAME.assign(dose=10 * FRAME.time + 10, y=FRAME.y.mask(FRAME.index == 1))
    assert model("dose.groupby(id).cumsum()", frame).exog[:3, 0].tolist() == [10, 60, 100]


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_narrow_floats_compare_as_in_pandas(dtype):
    frame = FRAME.astype({"dose": dtype})
    result = model("I(dose > 0.2)", frame).fit()
    assert_allclose(result.model.exog[:, 0], FRAME.dose > 0.2)
    exact = model("I(dose > 0.2)").fit()
    for fit in (result, exact, pickle.loads(pickle.dumps(result))):
        assert_allclose(fit.predict(frame), exact.predict())
        assert_allclose(fit.predict(FRAME), exact.predict())
    means = (
        fit.marginal_means("dose", at={"dose": np.unique(data.dose.astype(float))})
        .summary_frame()
        .to_numpy()
        for fit, data in ((result, frame), (exact, FRAME))
    )
    assert_allclose(*means)


def test_nullable_columns_work_where_numpys_would():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.flag), count=FRAME["count"].mask(FRAME.time == 0))
    right = "np.where(np.isnan(x), 0, x) + count.fillna(4) + np.where(z > 0, h, 0)"
    assert_allclose(model(right, frame.convert_dtypes()).exog, model(right, frame).exog)


def test_integers_do_not_wrap_around_but_stay_integers_where_that_matters():
    frame = FRAME.assign(small=(20 * FRAME.time).astype("uint8"), other=np.uint8(30))
    assert_allclose(model("I(small - other)", frame).exog[:, 0], 20 * FRAME.time - 30)
    assert_allclose(model("I(small ** 12)", frame).exog[:, 0], (20.0 * FRAME.time) ** 12)
    assert_as_patsy(
        "C((2 * time).astype(str)) + I(count * 3 & 1) + t[2 * count]",
        FRAME,
        {"t": np.arange(20.0) ** 2},
    )


def test_stateful_transforms_learn_from_the_fitted_rows():
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.h > 2.5))
    used = frame[frame.y.notna() & (frame.x > 0)]
    right = "center(np.log(x)) + standardize(z) + bs(h, df=4)"
    right += " + cr(dose * h, df=3, constraints='center')"
    with pytest.warns(ValueWarning, match=r"gave no value: 'center\(np.log\(x\)\)'"):
        built = model(right, frame)
    assert built.data.row_labels.equals(used.index)
    assert_allclose(built.exog, patsy.dmatrix(right, used)[:, 1:], atol=1e-12)


def test_a_spline_of_a_running_total_has_its_knots_in_the_fitted_rows():
    frame = FRAME.assign(y=FRAME.y.mask(FRAME.time == 3), total=FRAME.h.groupby(FRAME.id).cumsum())
    expected = patsy.dmatrix("bs(total, df=4)", frame.dropna())[:, 1:]
    assert_allclose(model("bs(h.groupby(id).cumsum(), df=4)", frame).exog, expected)


def test_nested_transforms():
    assert_as_patsy(
        "standardize(center(x) ** 2, ddof=1) + te(cr(h, df=3), cr(z, df=3), constraints='center')",
        FRAME,
    )
    with pytest.raises(ValueError, match="infinite"):
        model("center(np.log(time))")


def test_only_rows_without_a_value_are_dropped():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.time < 2), z=FRAME.z.mask(FRAME.time % 2 == 0))
    result = model("x.combine_first(z)", frame).fit()
    assert result.nobs == 120 and "missing values in 'x.combine_first(z)' (40)" in result.notes[0]
    predicted = result.predict(frame)
    assert predicted[frame.time == 0].isna().all(axis=None)
    assert_allclose(predicted.dropna(), result.predict())


@pytest.mark.parametrize(
    "term",
    ["I(x > 0)", "np.where(x > 0, 1, 0)", "I(x > x.median())", "x.between(0, 1)",
     "C(x.astype(int) // 9)", "above(x)", "I(x.round().replace({2: 0}) > 0)",
     "np.where(np.sign(x).map({1: 'up', -1: 'down'}) == 'up', 1, 0)", "hinge(x)",
     "x.apply(lambda v: 'up' if v > 0 else 'down')", "x.astype(int).cumsum()",
     "I(x - np.median(x))", "I(x > np.percentile(x, 80))", "stats.zscore(x)",
     "pd.get_dummies(x // 9, drop_first=True)"],
)  # fmt: skip
def test_a_missing_value_does_not_pass_for_false(term):
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.time == 0))
    names = {"above": lambda v: np.where(v > 0, 1, 0)}
    assert_allclose(model(term, frame, names).exog, model(term, frame.dropna(), names).exog)


@pytest.mark.parametrize(
    "term", ["x.replace(np.nan, 0)", "x.replace(value=0, to_replace=[np.nan])", "filled(x)"]
)
def test_a_table_or_a_function_may_provide_for_a_gap(term):
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.time == 0))
    assert_allclose(model(term, frame).exog[:, 0], frame.x.fillna(0))


def by_lines(z, x):
    old = x > 0
    return z.fillna(0).map(abs) * old


@pytest.mark.parametrize(
    "term",
    ["I(z.fillna(0) * (x > 0))", "np.where(z.isna(), 0, x > 0)", "np.nan_to_num(z) * x.gt(0)",
     "(x > 0).mul(z.fillna(0))", "z.add(h, fill_value=0) * (x > 0)", "product(z, x)",
     "chosen(z, x)", "by_lines(z, x)", "np.array([0 if np.isnan(v) else v for v in z]) * (x > 0)"],
)  # fmt: skip
def test_only_the_filled_operand_may_have_gaps(term):
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.time == 0), z=FRAME.z.mask(FRAME.id < 9))
    names = {
        "product": lambda z, x: z.fillna(0) * (x > 0),
        "chosen": lambda z, x: np.where(z.isna(), 0, x > 0),
    }
    assert model(f"I({term})", frame, names).nobs == 120
    assert model(f"I({term})", frame.dropna(subset="x"), names, missing="raise").nobs == 120
    with pytest.raises(ValueError, match="missing in 'x'"):
        model(f"I({term})", frame, names, missing="raise")


def test_gaps_that_a_function_fills_are_noted():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.time == 0))
    result = model("f(x)", frame, {"f": lambda v: np.nan_to_num(through_numpy(v))}).fit()
    assert result.nobs == 160 and "40 rows that lack 'x'" in result.notes[0]


def reach_of(code):
    names = {**globals(), "knots": [1.0, 2.0], "df": FRAME, "table": {"a": 1}}
    return Expression.parse(code, list(FRAME), names, len(FRAME)).reach


@pytest.mark.parametrize(
    "code",
    [term.split(":")[0] for term in WITHIN_A_ROW]
    + ["I(x - df.x.mean())", "bs(h, knots=knots)", "g.map(table)", "g.str[0]", "x.pipe(halved)",
       "[v.upper() for v in g]", "np.select([x > 0, z > 0], [h, 1], 0)", "np.c_[x, z]",
       "(lambda v: v + 1)(x)", "I((day - pd.Timestamp('2024-01-01')).dt.days)", "abs(x)",
       "np.polyval(knots, x)", "np.searchsorted(knots, h)", "pd.Series(table)[g].values",
       "np.stack([x, z], axis=1)", "stats.boxcox(h, 0.5)", "np.poly1d(knots)(x)",
       "np.mean([x, z], axis=0)", "pd.concat([x, z], axis=1).max(axis=1)"],
)  # fmt: skip
def test_expressions_that_keep_to_their_row(code):
    assert reach_of(code) is Reach.OWN_ROW


@pytest.mark.parametrize(
    "code",
    [term.split(":")[0] for term in ACROSS_ROWS if "demeaned" not in term]
    + ["flag.groupby(id).cummax()", "pd.cut(x, 3)", "I(x / df.h)", "x.cummax(axis=0)",
       "stats.zscore(x)", "x.fillna(method='ffill')", "np.maximum.accumulate(x)", "x.quantile(.5)"],
)  # fmt: skip
def test_expressions_that_read_other_rows(code):
    assert reach_of(code) is Reach.OTHER_ROWS


def test_a_rare_event_does_not_hide_that_other_rows_are_read():
    frame = FRAME.assign(event=(FRAME.index % 44 == 5) * 1)
    result = model("event.groupby(id).cummax()", frame).fit()
    with pytest.raises(ValueError, match="depends on all the rows"):
        result.predict(frame)
    dd = pytest.importorskip("dask.dataframe")
    by_visit = dd.from_pandas(frame.sort_values("time", ignore_index=True), npartitions=4)
    names = {"ever": lambda event, id: event.groupby(id).cummax()}
    for term in ("event.groupby(id).cummax()", "ever(event, id)", "demeaned(x)"):
        with pytest.raises(ValueError, match="depends on more than its own row.*Dask"):
            model(term, by_visit, names)


CODED = FRAME.assign(code=FRAME.g + "-" + FRAME.time.astype(str), date=FRAME.day.astype(str))
IN_DOUBT = [
    "pd.to_datetime(date).dt.month", "code.str.split('-', expand=True)[0]", "np.c_[x, z].sum(1)",
    "code.str.extract(r'(\\d)')[0].astype(int)", "pd.Series(np.exp(x.values), index=x.index)",
    "np.where(x > 0, np.ones(len(x)), 0)", "pd.concat([x, z], axis=1).max(axis='columns')",
    "through_numpy(x)",
]  # fmt: skip


@pytest.mark.parametrize("term", IN_DOUBT)
def test_what_may_keep_to_its_row_works_with_a_warning(term):
    result = model(term, CODED).fit()
    with pytest.warns(ValueWarning, match="cannot be told"):
        assert_allclose(result.predict(CODED[7:9]), result.predict()[7:9])
    dd = pytest.importorskip("dask.dataframe")
    with pytest.warns(ValueWarning, match="cannot be told.*each partition"):
        partitioned = model(term, dd.from_pandas(CODED, npartitions=3))
    assert_allclose(partitioned.fit().params, result.params, atol=1e-7)


@pytest.mark.parametrize("term", ["x[::-1].values", "I(x - x.iloc[0])", "I(x / len(x))"])
def test_what_a_trial_shows_to_read_other_rows_is_refused(term):
    with pytest.raises(ValueError, match="depends on all the rows"):
        model(term).fit().predict(FRAME)


def test_a_value_that_differs_only_between_partitions_is_refused():
    dd = pytest.importorskip("dask.dataframe")
    by_visit = dd.from_pandas(FRAME.sort_values("time", ignore_index=True), npartitions=4)
    with pytest.raises(ValueError, match="depends on more than its own row.*Dask"):
        model("I(x + time - time.iloc[0])", by_visit)


@pytest.mark.parametrize(
    "term",
    ["(1 + I(time - 1) | id)", "(C(g) | id)", "(bs(time, 3) || id)", "(np.log(h) | g/id)",
     "(I(time) | C(id))", "(I(time) | Q('id'))", "I(time) | id"],
)  # fmt: skip
def test_a_random_term_is_never_a_bitwise_or(term):
    with pytest.raises(ValueError, match="has a bar"):
        model(f"x + {term}")
    with pytest.raises(ValueError, match="has a bar"):
        model("x", nominal=term)


def test_a_logical_or_stays_one():
    assert model("I(flag | (x > 0)) + g.str.contains('a|b')").exog.shape == (160, 2)


def test_predict_warns_where_it_cannot_be_known():
    result = model("through_numpy(x)").fit()
    with pytest.warns(ValueWarning, match=r"cannot be told whether 'through_numpy\(x\)'"):
        assert_allclose(result.predict(FRAME), result.predict())
    with pytest.raises(ValueError, match="depends on all the rows"):
        model("demeaned(x)").fit().predict(FRAME)


SCORES = {"a": 1.0, "b": 3.0, "c": 7.0}


def hinge(values, at=0.0):
    """A docstring is no obstacle."""
    values = np.asarray(values, dtype=float)
    knot = at + 0.1
    return np.where(values > knot, values - knot, 0)


def filled(values):
    values = np.array(values)
    return np.where(np.isnan(values), 0, values)


def scored(labels, days):
    return labels.map(SCORES) * hinge(days.dt.month, at=1)


@pytest.mark.parametrize("term", ["hinge(x, at=0.5)", "scored(g, day)", "banded(h)"])
def test_functions_that_keep_to_their_row_work_on_new_data_and_on_dask(term):
    edges = [0, 2, 4]
    names = {"banded": lambda values: pd.cut(values, edges)}
    result = model(term, FRAME, names).fit()
    assert_allclose(result.predict(FRAME[5:7]), result.predict()[5:7])
    parts = pytest.importorskip("dask.dataframe").from_pandas(FRAME, npartitions=2)
    assert_allclose(model(term, parts, names).loglike(result.params), result.llf)


def recoded(labels):
    labels = labels.astype("category")
    return labels.cat.codes


def forgetful(values):
    return patsy.center(np.asarray(values))


def sorted_in_place(values):
    values = np.array(values)
    values.sort()
    return values


def endless(values):
    return endless(np.asarray(values)) + endless(np.asarray(values))


@pytest.mark.parametrize(
    "code",
    ["recoded(g)", "forgetful(x)", "sorted_in_place(x)", "endless(x)", "demeaned(hinge(x))",
     "hinge(x, at=z.mean())", "(lambda a, b: a.isin(b))(count, time)", "x.fillna(0, limit=1)"],
)  # fmt: skip
def test_functions_that_may_read_other_rows(code):
    assert reach_of(code) >= Reach.UNKNOWN


def test_options_taken_from_the_rows_are_remembered():
    result = model("C(g, levels=g.unique()) + bs(h, knots=[h.median()])").fit()
    assert_allclose(result.predict(FRAME[5:7]), result.predict()[5:7])


def test_weights_and_expressions_that_pool_rows():
    frame = FRAME.assign(n=FRAME.id % 3)
    for term in ("I((x - x.mean()) / x.std())", "demeaned(x)", "x.groupby(g).transform('mean')"):
        with pytest.warns(ValueWarning, match="freq_weights.*standardize"):
            assert model(term, frame, freq_weights="n").fit().converged
    repeated = pd.concat([frame[frame.n > 0], frame[frame.n > 1].eval("id = id + 100")])
    for term in ("I(x / x.max())", "h.groupby(id).cumsum()", "standardize(x)", "bs(x, df=4)"):
        weighted = model(term, frame, freq_weights="n", groups="id").fit()
        assert_allclose(weighted.params, model(term, repeated, groups="id").fit().params)


def test_weights_that_count_subsamples_do_change_a_subjects_mean():
    frame, options = FRAME.assign(n=FRAME.time + 1), {"groups": "id", "subsamples": True}
    with pytest.warns(ValueWarning, match="whatever its freq_weights"):
        model("x.groupby(id).transform('mean')", frame, freq_weights="n", **options)


def test_names():
    assert_as_patsy("time.clip(1, 2)", FRAME)
    assert_as_patsy("values + C(labels)", FRAME, {"values": list(FRAME.h), "labels": list(FRAME.g)})
    assert_as_patsy("np.arange(160)", FRAME)
    for term in ("[x ** 3 for x in x]", "x.map(lambda x: x ** 3)"):
        assert_allclose(model(term).exog[:, 0], FRAME.x**3)
    assert_allclose(model("np.exp(x)", FRAME.assign(np=1)).exog[:, 0], np.exp(FRAME.x))
    with pytest.raises(ValueError, match="reads no column"):
        model("time", FRAME.drop(columns="time"))


@pytest.mark.parametrize("kind", [ThresholdModel, MixedThresholdModel])
def test_eval_env(kind):
    def doubled(values):
        return 2 * values

    for given in (None, 0, np.int64(0), {"doubled": doubled}, patsy.EvalEnvironment.capture()):
        built = kind.from_formula("y ~ doubled(x)", FRAME, groups="id", eval_env=given)
        assert_allclose(built.exog[:, 0], 2 * FRAME.x)
    for given, message in ((-1, "no column 'doubled'"), ("here", "eval_env must be")):
        with pytest.raises(ValueError, match=message):
            kind.from_formula("y ~ doubled(x)", FRAME, groups="id", eval_env=given)


def test_too_many_terms_are_refused_before_they_are_expanded():
    names = [f"v{i}" for i in range(24)]
    total = f"({' + '.join(names)})"
    for right in (
        f"{total}**8",
        " * ".join(names),
        ":".join([total] * 8),
        f"{total}**3 * {total}**3",
    ):
        with pytest.raises(ValueError, match="Too many columns in the formula"):
            model(right)
    assert_as_patsy("(x + z + h + g)**9 - x:z", FRAME)


@pytest.mark.parametrize("right", ["f(x)", "center(f(x)) + C(g, coding)", "x.map(lambda v: v * k)"])
def test_copies_keep_the_callers_functions(right):
    cloudpickle = pytest.importorskip("cloudpickle")
    result = model(right, names={"f": lambda v: v**3, "k": 2, "coding": patsy.Sum(omit="a")}).fit()
    for other in (copy.deepcopy(result), pickle.loads(cloudpickle.dumps(result))):
        assert_allclose(other.predict(FRAME), result.predict())


def test_a_value_that_cannot_be_stored_spoils_only_new_predictions():
    unpicklable = (v for v in [1])
    result = model("f(x)", names={"f": lambda v, _=unpicklable: v + 1}).fit()
    assert_allclose(copy.deepcopy(result).predict(FRAME), result.predict())
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert_allclose(loaded.predict(), result.predict())
    with pytest.raises(ValueError, match="uses 'f', which could not be pickled"):
        loaded.predict(FRAME)


def test_subset_takes_the_same_rows_of_the_callers_arrays():
    late, frame = FRAME.time > 0, FRAME.sample(frac=1, random_state=1)
    names = {"a": frame.h.to_numpy(), "s": frame.z, "df": FRAME}
    built = model("I(x * a) + np.exp(s) + df.dose + I(x - a.mean())", frame, names, subset=late)
    expected = model("I(x * h) + np.exp(z) + dose + x", frame[late[frame.index]])
    assert_allclose(built.exog[:, :3], expected.exog[:, :3])
    assert_allclose(
        model("I(x - a.mean())", frame, names, subset=late).exog[:, 0],
        expected.exog[:, 3] - frame.h.mean(),
    )


def test_subset_with_populations():
    late, options = FRAME.time > 0, {"method": "wls", "pseudocount": 0.5}
    expected = model("flag", FRAME[late], populations=["flag", "g"]).fit(**options)
    columns = [FRAME.flag, FRAME.g.to_numpy()]
    for given in (["flag", "g"], columns, FRAME[["flag", "g"]], FRAME.g + FRAME.flag.astype(str)):
        assert_allclose(
            model("flag", subset=late, populations=given).fit(**options).bse, expected.bse
        )
