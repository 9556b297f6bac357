"""A table of t and F tests answers to the names of z and chi-square tests too."""

import pickle

import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from ordthresh import MixedThresholdModel, ThresholdModel

DATA = simulated.trial(varieties=6, plots=3, categories=4)
TABLES = {
    "pairwise": lambda result: result.marginal_means("variety").pairwise(),
    "versus": lambda result: result.marginal_means("variety").versus("V01"),
    "effects": lambda result: result.get_margeff().summary_frame(),
}


@pytest.fixture(scope="module", params=[ThresholdModel, MixedThresholdModel])
def result(request):
    return request.param.from_formula("y ~ variety", DATA, groups="plot").fit()


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_z_is_t_wherever_pandas_takes_a_label(result, make):
    table = make(result)
    t, first = table["t"].to_numpy(), table.index[0]
    assert "z" not in table.columns and ",z," not in table.to_csv()
    for z in (
        table["z"],
        table.z,
        table[["estimate", "z"]].iloc[:, 1],
        table.loc[:, "z"],
        table.round(12).copy()["z"],
        table.reset_index()["z"],
        [row.z for row in table.itertuples()],
        [row["z"] for _, row in table.iterrows()],
        pickle.loads(pickle.dumps(table))["z"],
    ):
        assert_allclose(z, t)
    assert table.loc[first, "z"] == table.at[first, "z"] == table.iloc[0].z == t[0]
    assert_frame_equal(table.sort_values("z"), table.sort_values("t"))
    assert_frame_equal(table.drop(columns="z"), table.drop(columns="t"))
    assert table.rename(columns={"z": "ratio"}).equals(table.rename(columns={"t": "ratio"}))
    middle = table["t"].median()
    assert_frame_equal(table.query("z > @middle"), table[table["t"] > middle])
    with pytest.raises(KeyError):
        table["chi2"]


def test_tests_of_terms_and_of_single_hypotheses(result):
    terms = result.wald_test_terms().summary_frame()
    assert_allclose(terms["chi2"], terms["F"] * terms["df constraint"])
    assert_allclose(terms["P>chi2"], terms["P>F"])
    single = result.t_test("variety[T.V02] = 0")
    for table in (single.summary_frame(), pickle.loads(pickle.dumps(single)).summary_frame()):
        assert_allclose(table[["z", "P>|z|"]], table[["t", "P>|t|"]])


def test_it_is_a_frame_like_any_other(result):
    table = TABLES["pairwise"](result)
    plain = pd.DataFrame(table)
    assert repr(table) == repr(plain) and table.to_html() == plain.to_html()
    assert table.to_csv() == plain.to_csv()
    assert pd.concat([table, table]).shape == (30, table.shape[1])
    assert (table.assign(z=0)["z"] == 0).all()


def test_the_degrees_of_freedom_of_a_small_trial_move_no_column():
    table = TABLES["pairwise"](
        ThresholdModel.from_formula("y ~ variety", DATA, groups="plot").fit()
    )
    assert list(table.columns[:6]) == ["estimate", "se", "ci_lower", "ci_upper", "t", "pvalue"]


def test_a_row_labelled_z_is_no_column():
    data = DATA.assign(z=DATA.index % 5)
    result = ThresholdModel.from_formula("y ~ variety + z", data, groups="plot").fit()
    table = result.get_margeff(which="mean").summary_frame()
    for found in (table.drop("z"), table.rename({"z": "dose"}), table.loc[["z"]]):
        assert list(found.columns) == list(table.columns)
    assert "t" not in table.drop("z", axis=1).columns
