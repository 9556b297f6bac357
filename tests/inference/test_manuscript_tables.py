"""Fits in the tables of maketables, and every table in a notebook."""

import pickle

import numpy as np
import pytest
from inference_data import fit, visits
from numpy.testing import assert_allclose

from ordthresh import MixedThresholdModel, compare, links

DATA = visits().replace({"arm": {"c": "<c&d>"}})


@pytest.fixture(scope="module")
def fits():
    return [
        fit("y ~ arm", DATA, link=links.GenLogistic(), nominal="sex", scale="age"),
        fit("y ~ arm + age", DATA, {"method": "gee"}, groups="id", time="week"),
        MixedThresholdModel.from_formula("y ~ arm + age + (1 | id)", DATA[DATA["id"] < 30]).fit(),
    ]


def test_only_effects_have_p_values(fits):
    for result in fits:
        table, n_effects = result.__maketables_coef_table__, len(result._fit.spec.effects)
        tested = table.dropna(subset="p").index
        assert len(tested) == n_effects and all(
            any(v in name for v in DATA.columns[2:6]) for name in tested
        )
        assert_allclose(table["b"], result.params)
        assert_allclose(table[["ci95l", "ci95u"]], result.conf_int())
        assert_allclose(table.loc[tested, "p"], result.pvalues[tested])
        assert_allclose((table["b"] / table["se"])[tested], result.tvalues[tested])


def test_the_rows_below_say_what_each_fit_has(fits):
    plain, gee, mixed = (
        {key: column.__maketables_stat__(key) for key in column.__maketables_default_stat_keys__}
        for result in fits
        for column in result.to_list()
    )
    assert plain["aic"] == pytest.approx(fits[0].aic) and "n_clusters" not in plain
    assert gee == {
        "model": "GEE",
        "link": "logit",
        "se_type": "CR3",
        "N": len(DATA),
        "n_clusters": 90,
    }
    assert (mixed["model"], mixed["se_type"], mixed["ll"]) == (
        "mixed",
        "adjusted to REML",
        fits[2].llf,
    )
    assert not hasattr(fits[0].to_list()[0], "params")  # or it would pass for a regression


def test_maketables_puts_stars_on_the_effects_alone(fits):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable(fits).df.loc["coef"]
    starred = [name for name, cells in table.iterrows() if any("*" in cell for cell in cells)]
    assert starred and all(any(v in name for v in DATA.columns[2:6]) for name in starred)
    assert {"Threshold 1/2", "Threshold 1/2 × week=0", "id Var"} <= set(table.index)


TABLES = {
    "summary": lambda r: r.summary(),
    "comparison": lambda r: compare([r, r]),
    "means": lambda r: r.marginal_means("arm"),
    "slopes": lambda r: r.marginal_slopes("age", "arm"),
    "pairs": lambda r: r.marginal_means("arm").pairwise(),
    "prediction": lambda r: r.get_prediction(DATA.head(2)),
    "effects": lambda r: r.get_margeff(),
    "influence": lambda r: r.get_influence(),
    "bootstrap": lambda r: r.bootstrap(3, rng=0),
    "terms": lambda r: r.wald_test_terms(),
    "t": lambda r: r.t_test("age = 0"),
    "F": lambda r: r.f_test(np.eye(len(r.params))[:2]),
    "chi-square": lambda r: r.wald_test(np.eye(len(r.params))[:2], use_f=False),
    "coefficient pairs": lambda r: r.t_test_pairwise("arm"),
    "goodness": lambda r: r.goodness_of_fit(),
}


@pytest.mark.parametrize("make", TABLES.values(), ids=TABLES)
def test_every_table_shows_as_html_with_its_labels_as_text(make):
    table = make(fit("y ~ arm + age", DATA))
    shown = table._repr_html_()
    assert "<table" in shown and "<c&d>" not in shown
    assert ("&lt;c&amp;d&gt;" in shown) == ("<c&d>" in str(getattr(table, "result_frame", table)))
    assert pickle.loads(pickle.dumps(table))._repr_html_() == shown
