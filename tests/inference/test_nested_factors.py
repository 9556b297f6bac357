import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import outside_data
import pandas as pd
import pytest
from inference_data import fit_despite_warnings as fit
from inference_data import survey
from nested_data import mirrored, series, strains
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

BY_DATE = {"groups": "plot", "time": "date"}
CASES = {
    "outer": ("y ~ geno + strain + h + x", "geno"),
    "inner": ("y ~ geno + strain + h + x", "strain"),
    "crossed_with_nest": ("y ~ geno + strain + h + x", "h"),
    "reused_labels": ("y ~ geno/number + h", "geno"),
    "three_deep": ("y ~ family + geno + strain", "family"),
    "interaction": ("y ~ (geno + strain) * h", "geno"),
}


@pytest.mark.parametrize("case", CASES)
def test_means_and_term_tests_equal_emmeans(case):
    expected = json.loads(Path(__file__).with_name("nested_peers.json").read_text())[case]
    formula, term = CASES[case]
    result = fit(formula, strains())
    for which in ("latent", "mean"):
        table = result.marginal_means(term, which=which).summary_frame()
        for column in ("estimate", "se"):
            assert_allclose(table[column], expected[which][column], atol=1e-6)
    if term != "strain":  # which is tested within genotypes
        found = result.wald_test_terms().table.loc[term, "pvalue"]
        assert found == pytest.approx(expected["pvalue"][0], rel=1e-5)


@pytest.mark.parametrize("names", ["abcd", "abdc", "dacb", "abab", "abba"])
@pytest.mark.parametrize(
    "formula", ["geno + strain", "strain + geno", "geno/strain", "C(geno, Sum) + geno:strain"]
)
def test_equal_genotypes_are_equal_however_the_strains_are_spelt(formula, names):
    if len(set(names)) == 2 and "/" not in formula and ":" not in formula:
        names = [f"{name}{i // 2}" for i, name in enumerate(names)]
    result = fit(f"y ~ {formula}", mirrored(names))
    tests = result.wald_test_terms()
    table = tests.table.rename(lambda term: "strain" if "strain" in term else "geno")
    assert table.loc["geno", "pvalue"] == pytest.approx(1) and "reference" not in str(tests)
    assert table["df_constraint"].to_dict() == {"geno": 1, "strain": 2}
    assert table.loc["strain", "pvalue"] < 1e-6
    for which in ("latent", "mean"):
        means = result.marginal_means("geno", which=which)
        assert means.pairwise()["estimate"].iloc[0] == pytest.approx(0, abs=1e-8)
        assert means.summary_frame()["se"].notna().all()


def test_the_inner_factor_is_tested_within_the_outer_one():
    data = strains()
    tables = [
        fit(f"y ~ {terms}", data).wald_test_terms().table
        for terms in ("geno + strain + h", "h + strain + geno", "geno/number + h")
    ]
    plain = fit("y ~ geno/number + h", data)
    within = np.eye(len(plain.params))[plain.params.index.str.contains(":")]
    expected = plain.wald_test(within).statistic
    for table in tables:
        table = table.rename({"geno:number": "strain"}).loc[["geno", "strain", "h"]]
        assert list(table["df_constraint"]) == [3, 4, 1]
        assert_allclose(table["statistic"], [tables[0].iloc[0, 0], expected, tables[0].iloc[2, 0]])


def test_chosen_levels_are_averaged_within_their_groups():
    result = fit("y ~ geno + strain + h", strains())
    each = result.marginal_means("strain", "h").summary_frame()["estimate"]["p"]
    chosen = {"strain": ["S0", "S2", "S3"]}
    by_geno = result.marginal_means("geno", at=chosen | {"h": "p"}).summary_frame()["estimate"]
    expected = [each["S0"], each[["S2", "S3"]].mean()]
    assert_allclose(by_geno, [*expected, np.nan, np.nan])
    overall = result.marginal_means("h", at=chosen).summary_frame()["estimate"]
    assert overall["p"] == pytest.approx(np.mean(expected))
    cells = result.marginal_means("strain", ["h", "geno"]).summary_frame()["estimate"]["p"].dropna()
    assert_allclose(cells, each)
    assert "includes any effect of geno" in str(result.marginal_means("strain"))


@pytest.mark.parametrize("formula", ["y ~ gen + block", "y ~ block + year + gen"])
def test_blocks_and_dates_are_averaged_within_years(formula):
    data = series()
    result = fit(formula, data, **BY_DATE)
    cells = data[["year", "block", "date"]].drop_duplicates()
    latent, scores = [], []
    for variety in sorted(set(data["gen"])):
        rows = cells.assign(gen=variety)
        zero = result.thresholds.mean(axis=1)[rows["date"]].to_numpy()
        for found, values in (
            (latent, result.predict(rows, "linear") - zero),
            (scores, result.predict(rows, "mean")),
        ):
            found.append(values.groupby(rows["year"]).mean().mean())
    result.remove_data()
    result = pickle.loads(pickle.dumps(result))
    held = result.marginal_means("gen").summary_frame()["estimate"]
    assert np.corrcoef(held, latent)[0, 1] > 0.999
    chosen = fit(formula, data, {"cov_type": "CR3"}, **BY_DATE)
    assert_allclose(chosen.marginal_means("gen").summary_frame()["estimate"], latent)
    assert_allclose(result.marginal_means("gen", which="mean").summary_frame()["estimate"], scores)
    assert "within each group" in str(result.marginal_means("gen"))
    assert result.wald_test_terms().table["df_constraint"].to_dict() == {"gen": 6, "block": 9}


def test_varieties_that_never_meet_stay_incomparable():
    result = fit("y ~ gen + block", series([(0, 1, 2), (0, 2, 3), (4, 5, 6)]), **BY_DATE)
    pairs = result.marginal_means("gen").pairwise()["estimate"]
    apart = [(a < 4) != (b < 4) for a, b in itertools.combinations(range(7), 2)]
    assert list(pairs.isna()) == apart
    assert result.wald_test_terms().table.loc["gen", "df_constraint"] == 5


def test_a_missing_cell_of_two_outer_factors_is_not_averaged_away():
    data = survey().query("not (g == 'b' and h == 'q')")
    data = data.assign(pot=data["g"] + data["h"] + data["flag"].astype(str))
    means = fit("y ~ g + h + pot", data).marginal_means("g")
    assert np.isnan(means.summary_frame().loc["b", "estimate"])
    assert np.isnan(means.pairwise().loc["a - b", "estimate"])


@pytest.mark.parametrize("control", ["_none", "zero"])
def test_only_what_no_other_term_explains_is_tested(control):
    """The control has neither a product nor a dose, so it is a level of both."""
    data = survey()
    treated = data["g"] != "a"
    data = data.assign(
        product=data["g"].where(treated, control), dose=data["h"].where(treated, "o")
    )
    result = fit("y ~ product + dose", data)
    with pytest.warns(ValueWarning, match="product: 1 of 2 constraints are confounded"):
        table = result.wald_test_terms().table
    expected = result.marginal_means("product", at={"dose": "p"}).pairwise("none")
    assert table.loc["product", "pvalue"] == pytest.approx(expected.loc["b - c", "pvalue"])


def test_latent_means_need_no_grid_of_all_combinations():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 3, (600, 21))).add_prefix("f").astype(str)
    result = fit("f20 ~ " + " + ".join(data.columns[:20]), data)
    slopes = np.r_[0, result.params.iloc[:2]] + result.params.iloc[2:40].sum() / 3
    found = result.marginal_means("f0").summary_frame()["estimate"]
    assert_allclose(found, slopes - result.params.iloc[40:].mean())
    with pytest.raises(ValueError, match="Too many combinations"):
        result.marginal_means("f0", which="prob")


def test_potato_blight_over_years():
    data = outside_data.read("potato_blight.csv").query("year <= 1991")
    table = fit("y ~ gen + block", data, **BY_DATE).marginal_means("gen").letters()
    finite = np.isfinite(table["se"])
    assert finite.mean() > 0.9 and (table.loc[finite, "letters"] != "").all()
