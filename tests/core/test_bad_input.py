"""Input that is ambiguous or wrong is named, with a remedy."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from simulated import regression, trial
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import ThresholdModel, links

CLEAN = trial(1).assign(x=lambda d: np.sin(d.index).to_numpy().round(2), n=1)
GRADES = {1: "low", 2: "mid", 3: "high"}


def build(frame=CLEAN, formula="y ~ variety + x", **options):
    return ThresholdModel.from_formula(
        formula, frame, **{"groups": "plot", "time": "time", **options}
    )


def changed(column, value, rows=(4,), frame=CLEAN):
    values = frame[column].tolist()
    for row in rows:
        values[row] = value
    return frame.assign(**{column: values})


WORDS = CLEAN.assign(y=CLEAN.y.map(GRADES))
ERRORS = [
    (WORDS, {}, "'y' has labels with no order.*'low'.*categories="),
    (WORDS.astype({"y": "category"}), {}, "'y' has labels with no order"),
    (
        changed("y", "Low ", frame=WORDS),
        {"categories": ["low", "mid", "high"]},
        "'y' has 'Low '.*Did you mean 'low'",
    ),
    (changed("y", "n/a"), {}, "'y' mixes numbers with 'n/a'.*na_values"),
    (CLEAN, {"categories": [1, 2]}, "'y' has 3, not among"),
    (CLEAN, {"categories": [1, 2, 2, 3]}, "repeats a label"),
    (CLEAN, {"categories": {1, 2, 3}}, "has no order"),
    (
        CLEAN.assign(x=CLEAN.x.astype(str).str.replace(".", ",")),
        {},
        "'x' holds numbers stored as text.*'-0,01'.*decimal=','",
    ),
    (changed("x", "n/a"), {}, r"'x' holds numbers stored as text \('n/a'\)"),
    (changed("x", "<0.1"), {}, r"'x' holds numbers stored as text \('<0.1'\)"),
    (changed("x", np.inf), {}, r"'x' has infinite values \(inf\) in 1 of"),
    (changed("y", -np.inf), {}, "'y' has infinite values"),
    (CLEAN, {"formula": "y ~ np.log(abs(x))"}, r"'np.log\(abs\(x\)\)' has infinite"),
    (changed("n", -1), {"freq_weights": "n"}, r"\('n'\) has negative values \(-1"),
    (
        changed("n", 2),
        {"freq_weights": "n"},
        r"\('n'\) varies within subject 1 of 'plot': 1.0, 2.0",
    ),
    (changed("n", "two"), {"freq_weights": "n"}, "'n' must hold numbers, but has 'two'"),
    (CLEAN.assign(n=0), {"freq_weights": "n"}, "No rows are left"),
    (
        CLEAN.assign(plot=CLEAN["plot"] % 20),
        {},
        "Subject 0 of 'plot' is rated 3 times at occasion 1.*within each variety",
    ),
    (CLEAN.assign(y=2), {}, r"'y' has one category only \(2\)"),
    (CLEAN.assign(y=CLEAN.time), {}, "one category only.*thresholds_by_time=False"),
    (CLEAN.assign(x=np.nan), {}, r"No rows are left.*'x' \(180\)"),
    (pd.DataFrame({"y;variety": ["1;a"]}), {}, "no column 'y'.*sep=';'"),
    (CLEAN.assign(plot=CLEAN["plot"] + 1e17), {}, "'plot' holds identifiers.*dtype=str"),
    (CLEAN, {"formula": "y ~ x + (1 | plot)"}, "has a bar.*MixedThresholdModel"),
    (changed("n", "1"), {"formula": "y ~ C(n)"}, r"'C\(n\)' mixes text.*1, '1'"),
    (CLEAN, {"formula": "y ~ I(time^2)"}, r"exclusive or.*\*\*"),
    (CLEAN, {"formula": "y ~ log(time)"}, r"Use np.log\(\)"),
    (CLEAN, {"formula": "y ~ ."}, "List its terms"),
    (CLEAN, {"distr": "probit"}, "Use link="),
    (CLEAN.iloc[:0], {}, "no rows"),
    (CLEAN, {"formula": "y ~ varity"}, "no column 'varity'. Did you mean 'variety'"),
    (CLEAN, {"formula": "Y ~ variety"}, "no column 'Y'. Did you mean 'y'"),
    (CLEAN, {"groups": "plots"}, "no column 'plots'. Did you mean 'plot'"),
    (CLEAN, {"groups": ["variety", "plot"]}, "takes one column.*ngroup"),
    (CLEAN, {"group": "plot"}, "no option 'group'. Did you mean 'groups'"),
    (CLEAN, {"link": "logti"}, "Did you mean 'logit'"),
    (CLEAN, {"thresholds": "equidistance"}, "Did you mean 'equidistant'"),
    (CLEAN, {"thresholds_by_time": "no"}, "True or False"),
    (CLEAN, {"formula": "~ variety"}, "one response"),
    (CLEAN, {"formula": "y ~ variety +"}, "could not be read"),
    (CLEAN, {"formula": "y ~ y"}, "both the response and a covariate"),
    (CLEAN, {"nominal": ["variety"]}, "right-hand side of a formula"),
    (CLEAN, {"formula": "y ~ C(variety, Treatment('V09'))"}, "reference level"),
    (CLEAN, {"offset": np.zeros(7)}, "offset has 7 rows, but the data have 180"),
    (CLEAN, {"offset": CLEAN.x[::-1]}, "offset has another index"),
    (pd.concat([CLEAN, CLEAN.x], axis=1), {}, "2 columns named 'x'"),
    (CLEAN, {"formula": "y ~ C(plot * 3 + time)"}, "180 levels.*groups="),
    (CLEAN.to_numpy(), {}, "must be a pandas DataFrame"),
]


@pytest.mark.parametrize(("frame", "options", "message"), ERRORS)
def test_refused_when_the_model_is_built(frame, options, message):
    with pytest.raises(ValueError, match=message):
        build(frame, **options)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (
            changed("variety", "v01 ", (3, 4, 5)),
            {},
            "'variety' has levels that differ only in case or spaces: 'V01', 'v01 '",
        ),
        (
            changed("plot", "1 ", frame=CLEAN.astype({"plot": str})),
            {},
            "'plot' has subjects that differ only.*'1', '1 '",
        ),
        (changed("variety", "n/a", (3, 4, 5)), {}, "'variety' has 'n/a' among its levels"),
        (
            CLEAN.assign(x=(CLEAN.index % 3).astype(str)),
            {},
            r"'x' holds numbers stored as text.*C\(x\)",
        ),
        (CLEAN.assign(z=2 * CLEAN.x + 1), {"formula": "y ~ x + z"}, "collinear with x: z"),
        (CLEAN, {"formula": "y ~ np.sqrt(x + 0.9)"}, "dropped where the formula gave no value"),
        (
            CLEAN.assign(time=CLEAN.time.map({1: "9/5/2024", 2: "2/6/2024", 3: "7/6/2024"})),
            {},
            "day or the month first",
        ),
        (
            changed("x", "4O", frame=CLEAN.assign(x=(CLEAN.index % 2 * 20 + 20).astype(str))),
            {},
            r"stored as text \('4O'\)",
        ),
        (changed("y", 99), {}, "'y' has 99 among its grades"),
        (
            CLEAN.assign(
                y=pd.Categorical.from_codes(CLEAN.y - 1, ["none", "some", "Missing"], True)
            ),
            {},
            "'Missing' among its grades",
        ),
        (CLEAN.assign(variety="V01"), {}, "'variety' is 'V01' in every row"),
        (
            CLEAN.assign(y=pd.Categorical(CLEAN.y.map({1: "1", 2: "2", 3: "10"}), ordered=True)),
            {},
            "ordered as text",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Separation")
def test_warned_of_and_repeated_in_the_summary(frame, options, message):
    with pytest.warns(ValueWarning, match=message) as caught:
        model = build(frame, **options)
    assert caught[0].filename == __file__
    assert str(caught[0].message) in model.fit(cov_type="nonrobust").notes


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({}, {"method": "wsl"}, "method='wsl' is not known. Did you mean 'wls'"),
        ({}, {"covtype": "CR0"}, "Did you mean 'cov_type'"),
        ({}, {"cov_type": "CR2"}, "not known"),
        ({}, {"pseudocount": 0.5}, "pseudocount does not apply to method='ml'"),
        ({}, {"cov_struct": "exchangeable"}, "cov_struct does not apply"),
        ({}, {"method": "gee", "bias_reduction": True}, "bias_reduction does not apply"),
        ({}, {"method": "wls", "maxiter": 5}, "maxiter does not apply"),
        ({}, {"method": "wls", "cov_type": "CR3"}, "'CR3' does not apply"),
        ({}, {"method": "wls", "pseudocount": -1}, "zero or more"),
        ({}, {"cov_kwds": {"groups": CLEAN["plot"]}}, "goes with cov_type='cluster'"),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, "each of the 180 rows"),
        ({}, {"start_params": [0, 1]}, "has 9 parameters"),
        ({"groups": None}, {"method": "gee"}, "needs groups="),
        ({"time": None}, {"method": "gee", "cov_struct": "unstructured"}, "needs time="),
        ({"time": None}, {"method": "wls"}, "time= was not given"),
        ({"populations": "x"}, {"method": "wls"}, "'x' changes within subject 0"),
        ({"scale": "x"}, {"method": "wls"}, "cannot fit scale"),
        ({"link": links.GenLogistic()}, {"method": "gee"}, "cannot estimate the link's shape b"),
    ],
)
def test_options_that_cannot_be_honoured(options, fit, message):
    model = build(**options)
    with pytest.raises(ValueError, match=message):
        model.fit(**fit)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (changed("variety", "V1"), "'variety' has 'V1', not among the levels.*Did you mean 'V01'"),
        (changed("time", 4), "'time' has 4, not among the occasions"),
        (changed("x", "0,5"), "'x' must hold numbers, but has '0,5'"),
        (changed("x", np.inf), "'x' has infinite"),
        (CLEAN.drop(columns="x"), "no column 'x'"),
        (CLEAN.drop(columns="time"), "add the column 'time'"),
        (CLEAN.drop(columns="n"), "add the column 'n', or pass offset="),
    ],
)
def test_new_data(frame, message):
    with pytest.raises(ValueError, match=message):
        build(offset="n").fit().predict(frame)


def test_an_option_given_as_values_is_not_looked_up_by_its_name():
    frame = CLEAN.assign(area=CLEAN.index % 3 + 1)
    result = build(frame, offset=np.log(frame.area)).fit()
    with pytest.raises(ValueError, match="given offset as values.*pass offset="):
        result.predict(frame)
    pd.testing.assert_frame_equal(
        result.predict(frame, offset=np.log(frame.area)), result.predict()
    )


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(x > x.quantile(0.95))", "z.fillna(z.mean())"]
)
def test_a_transform_that_forgets_the_fitted_data_cannot_predict(term):
    result = build(changed("z", np.nan, frame=CLEAN.assign(z=CLEAN.x)), f"y ~ {term}").fit()
    with pytest.raises(ValueError, match="depends on all the rows.*center"):
        result.predict(CLEAN.head().assign(z=0.5))


def test_rows_that_need_a_dropped_column_are_not_predicted():
    frame = CLEAN.assign(z=2 * CLEAN.x)
    with pytest.warns(ValueWarning, match="collinear"):
        result = build(frame, "y ~ x + z").fit()
    with pytest.warns(ValueWarning, match="1 of 180 rows need an effect"):
        predicted = result.predict(changed("z", 9.0, frame=frame))
    with pytest.warns(ValueWarning, match="1 of 180 rows need an effect"):
        linear = result.predict(changed("z", 9.0, frame=frame), which="linear")
    assert predicted.isna().any(axis=1).tolist() == [row == 4 for row in range(180)]
    assert linear.isna().tolist() == [row == 4 for row in range(180)]


def test_pairs_that_are_confounded_are_not_compared():
    with pytest.warns(ValueWarning, match="collinear"):
        result = build(CLEAN.assign(north=CLEAN.variety == "V03"), "y ~ variety + north").fit()
    assert result.t_test_pairwise("variety").result_frame.coef.isna().tolist() == [
        False,
        True,
        True,
    ]


def test_arrays():
    data = regression()
    with pytest.raises(ValueError, match="use from_formula"):
        ThresholdModel("y ~ x1", data)
    with pytest.raises(ValueError, match="'g' holds labels.*from_formula"):
        ThresholdModel(data.y, data[["x1", "g"]])
    with pytest.raises(ValueError, match="exog has 10 rows"):
        ThresholdModel(data.y.to_numpy(), np.ones((10, 2)))
    with pytest.raises(ValueError, match="missing in 'x2'.*missing='drop'"):
        ThresholdModel(data.y, changed("x2", np.nan, frame=data)[["x1", "x2"]])
    with pytest.raises(ValueError, match="groups='id' names no column"):
        ThresholdModel(data.y, data.x1, groups="id")
    with pytest.raises(ValueError, match="has 3 columns, but the model was built on 2"):
        ThresholdModel(data.y, data[["x1", "x2"]]).fit().predict(np.ones((4, 3)))


TOO_LARGE = """
import resource
import numpy as np, pandas as pd
from ordthresh import ThresholdModel

with open("/proc/self/statm") as status:
    in_use = int(status.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**29,) * 2)
row = np.arange(200_000)
frame = pd.DataFrame({"id": row // 4, "visit": row % 4, "x": np.sin(row), "y": row % 3})
frame = frame.assign(fine=row % 997, day=row % 5000, site=row % 1500)
for formula, model, fit in [
    ("y ~ C(id)", {}, {}),
    ("y ~ C(fine) * C(site)", {}, {}),
    ("x ~ y", {}, {}),
    ("fine ~ x", {"time": "day"}, {}),
    ("fine ~ 1", {"nominal": "C(y) * C(visit)"}, {}),
    ("fine ~ 1", {"groups": "id", "time": "visit"}, {"method": "wls"}),
    ("fine ~ 1", {"groups": "id", "time": "visit"}, {"method": "gee"}),
    ("y ~ 1", {"groups": "visit"}, {"method": "gee"}),
    ("fine ~ x", {}, {"method": "sls"}),
]:
    try:
        ThresholdModel.from_formula(formula, frame, **model).fit(**fit)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory through /proc")
def test_what_is_too_large_is_refused_within_a_memory_cap():
    run = subprocess.run([sys.executable, "-c", TOO_LARGE], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("where the limit is") == 9, run.stdout


@pytest.mark.parametrize(
    "name", ["survey_weights", "weights", "sample_weight", "pw", "var_weights"]
)
def test_an_unknown_weight_is_told_of_both_kinds(name):
    for call in (build, build().fit):
        with pytest.raises(ValueError, match="counts identical rows.*for a survey's") as caught:
            call(**{name: "n"})
        assert "Did you mean" not in str(caught.value)
