import numpy as np
import pytest
from inference_data import peers
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

from ordthresh.inference.comparisons import multiplicity
from ordthresh.inference.comparisons.letters import letters_for


def test_tukey_equals_r():
    table = peers()["ranges"]
    for t, k, df, p in zip(table["t"], table["k"], table["df"], table["p"], strict=True):
        found = multiplicity.tukey(k, None if df > 1e6 else df).p_values(np.array([t]))
        assert found[0] == pytest.approx(p, abs=2e-6)


@pytest.mark.parametrize(("count", "df"), [(5, 1), (200, 4), (500, 1500)])
def test_tukey_equals_scipy_where_r_is_rough(count, df):
    sizes = np.array([3.0, 5.0])
    expected = stats.studentized_range.sf(np.sqrt(2) * sizes, count, df)
    assert_allclose(multiplicity.tukey(count, df).p_values(sizes), expected, rtol=1e-6)


@pytest.mark.parametrize("df", [1, 2.5, 57, 1e9, None])
def test_two_means_give_the_t_test_far_into_the_tail(df):
    sizes = np.linspace(0, 30, 2000)
    expected = 2 * (stats.norm if df is None else stats.t(df)).sf(sizes)
    assert_allclose(multiplicity.tukey(2, df).p_values(sizes), expected, rtol=1e-6)
    assert_allclose(multiplicity.tukey(2, df).p_values(sizes[::50]), expected[::50], rtol=1e-6)


def test_dunnett_gives_the_critical_values_of_its_tables():
    for count, df, printed in ((2, 10, 2.57), (5, 20, 2.73), (9, None, 2.69)):
        correlation = 0.5 + 0.5 * np.eye(count)
        assert round(multiplicity.dunnett(correlation, df).critical(0.05), 2) == printed


def test_dunnett_at_the_extremes_of_correlation():
    sizes = np.array([0.5, 2.0, 4.0, 7.0])
    single = 2 * stats.norm.sf(sizes)
    independent = multiplicity.dunnett(np.eye(7), None).p_values(sizes)
    assert_allclose(independent, -np.expm1(7 * np.log1p(-single)), rtol=1e-7)
    assert_allclose(multiplicity.dunnett(np.ones((4, 4)), None).p_values(sizes), single, rtol=5e-3)


@pytest.mark.parametrize(("name", "df"), [("normal", None), ("t10", 10)])
def test_dunnett_without_one_common_factor_equals_mvtnorm(name, df):
    correlation = 0.8 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    found = [multiplicity.dunnett(correlation, df).p_values(np.arange(1.0, 4)) for _ in range(2)]
    assert np.array_equal(*found)
    assert_allclose(found[0], peers()["autoregressive"][name], rtol=5e-3)


def test_holm_equals_statsmodels():
    p_values = np.random.default_rng(0).uniform(size=40) ** 4
    assert_allclose(multiplicity.holm(p_values), multipletests(p_values, method="holm")[1])


@pytest.mark.parametrize("count", [1, 2, 9, 30, 120])
def test_letters_are_shared_exactly_by_levels_that_are_alike(count):
    rng = np.random.default_rng(count)
    for share in (0.0, 0.3, 0.8, 1.0):
        alike = np.triu(rng.uniform(size=(count, count)) < share)
        alike = alike | alike.T | np.eye(count, dtype=bool)
        letters = letters_for(alike)
        spaced = any(char.isdigit() for own in letters for char in own)
        sets = [set(own.split() if spaced else own) for own in letters]
        assert np.array_equal([[bool(a & b) for b in sets] for a in sets], alike)


def test_equally_precise_means_get_runs_of_letters():
    alike = np.abs(np.subtract.outer(np.arange(6), np.arange(6))) <= 2
    assert letters_for(alike) == ["a", "ab", "abc", "bcd", "cd", "d"]
