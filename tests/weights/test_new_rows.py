"""Rows that are passed in to be averaged count with their frequencies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import MixedThresholdModel, ThresholdModel, TransitionModel

AVERAGES = {
    "mean": lambda result, rows: result.get_prediction(rows, "mean", average=True),
    "prob": lambda result, rows: result.get_prediction(rows, average=True),
    "effects": lambda result, rows: result.get_margeff(at=rows),
}


def counted():
    """Subjects seen three times. Most are of the kinds with a high `risk`."""
    rng = np.random.default_rng(0)
    subject, visit = np.divmod(np.arange(240), 3)
    risk, treat = subject % 4, subject // 4 % 2
    latent = risk + 0.5 * treat + rng.normal(size=80)[subject] + rng.logistic(size=240)
    columns = {"id": subject, "visit": visit, "risk": risk, "treat": treat, "n": 1 + 2 * risk}
    return pd.DataFrame(columns).assign(y=np.digitize(latent, [1, 3]))


def written_out(table):
    rows = table.loc[table.index.repeat(table.n)]
    return rows.assign(id=10 * rows.id + rows.groupby(level=0).cumcount().to_numpy())


def numbers(found):
    return found.summary_frame().select_dtypes("number")


@pytest.mark.parametrize("average", AVERAGES.values(), ids=AVERAGES)
@pytest.mark.parametrize("kind", [ThresholdModel, MixedThresholdModel])
def test_a_table_of_counts_gives_the_average_of_the_rows_written_out(kind, average):
    table, rows = counted(), written_out(counted())
    weighted = kind.from_formula("y ~ risk + treat", table, groups="id", freq_weights="n").fit()
    plain = kind.from_formula("y ~ risk + treat", rows, groups="id").fit()
    found, expected = average(weighted, table.assign(treat=1)), average(plain, rows.assign(treat=1))
    assert_allclose(numbers(found), numbers(expected), rtol=1e-4, atol=1e-8)


def test_so_do_state_probabilities():
    table, rows = counted(), written_out(counted())
    options = {"formula": "y ~ risk + treat + previous", "groups": "id", "time": "visit"}
    weighted = TransitionModel.from_formula(data=table, freq_weights="n", **options).fit()
    expected = TransitionModel.from_formula(data=rows, **options).fit().time_in([2], by="treat")
    for exog in (table, table[table.visit == 0].drop(columns=["id", "visit"])):
        assert_allclose(numbers(weighted.time_in([2], by="treat", exog=exog)), numbers(expected))


@pytest.fixture(scope="module")
def result():
    return ThresholdModel.from_formula("y ~ risk + treat", counted(), freq_weights="n").fit()


def test_a_row_with_no_count_is_as_if_absent(result):
    table = counted()
    holed = table.assign(n=table.n.mask(table.risk == 1, 0).mask(table.risk == 2))
    average = AVERAGES["prob"]
    expected = average(result, table[table.risk.isin([0, 3])])
    assert_allclose(numbers(average(result, holed)), numbers(expected))
    assert result.predict(holed).notna().all(axis=None)
    with pytest.raises(ValueError, match=r"frequency weights \('n'\) must be finite, not neg"):
        average(result, table.assign(n=-1))


@pytest.mark.parametrize("average", AVERAGES.values(), ids=AVERAGES)
def test_the_fitted_rows_without_their_counts_warn(result, average):
    with pytest.warns(ValueWarning, match="count equally. Add the column 'n'"):
        average(result, counted().drop(columns="n"))
    average(result, counted().drop(columns="n").head(8))


def test_simulating_for_new_rows_says_that_their_counts_are_not_used(result):
    with pytest.warns(ValueWarning, match="one rating, whatever its count in 'n'"):
        assert len(result.simulate(counted(), rng=0)) == 240
    assert len(result.simulate(written_out(counted()).drop(columns="n"), rng=0)) == result.nobs
