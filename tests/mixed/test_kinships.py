"""Markers, pedigrees and matrices, as users have them."""

import io

import numpy as np
import pandas as pd
import pytest
import related_data
from numpy.testing import assert_allclose
from related_data import field, fit, lines, visits
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import MixedThresholdModel, ThresholdModel, _limits, kinship

DATA, K = lines()
FORMULA = "y ~ x + kinship(1 | line, K)"


def model(formula=FORMULA, data=DATA, given=K, **options):
    return MixedThresholdModel.from_formula(formula, data, eval_env={"K": given}, **options)


def value(data=DATA, given=K):
    return model(FORMULA, data, given).loglike([0.4, -1, 0, 1, 0.8])


def test_markers_give_vanradens_matrix():
    rng = np.random.default_rng(0)
    calls = rng.integers(3, size=(12, 30)).astype(float)
    calls[rng.random(calls.shape) < 0.2], calls[:, 3] = np.nan, 2
    p = np.nanmean(calls, axis=0) / 2
    z = np.where(np.isnan(calls), 0, calls - 2 * p)
    expected, names = z @ z.T / (2 * p * (1 - p)).sum(), [f"L{i}" for i in range(12)]
    table = pd.DataFrame(calls, names).assign(failed=np.nan)
    before = table.copy()
    for given in (
        table,
        table - 1,
        table.astype("Int8"),
        table.reset_index(),
        table.astype(object),
    ):
        found = kinship.from_markers(given)
        assert_allclose(found, expected, atol=1e-12)
        assert list(found.index) == list(found.columns) == names
    assert_allclose(kinship.from_markers(calls), expected, atol=1e-12)
    assert table.equals(before)


@pytest.mark.parametrize(
    ("markers", "message"),
    [
        ([[0, 2], [-1, 1]], "missing call by NaN"),
        ([[101, 2], [102, 1]], "numbers the index"),
        ([[0, "AA"], [1, "AT"]], "must hold numbers"),
        ([[1, 2], [1, 2]], "No marker differs"),
        ([0, 1, 2], "a row for each"),
        (pd.DataFrame([[0], [1]], ["a", "a"]), "several rows for 'a'"),
    ],
)
def test_bad_markers(markers, message):
    with pytest.raises(ValueError, match=message):
        kinship.from_markers(markers)


@pytest.mark.parametrize("seed", range(3))
def test_inbreeding_is_that_of_the_tabular_method(seed):
    table = related_data.pedigree(seed)
    expected = np.diag(related_data.tabular(table)) - 1
    assert expected.max() > 0.5
    untidy = table[8:].sample(frac=1, random_state=seed)  # the founders have no rows
    as_text = untidy.astype(str).replace("0", "")
    forms = [untidy, untidy.replace(0, np.nan), untidy.to_numpy(), pd.concat([untidy, untidy])]
    forms += [
        untidy.assign(dam=as_text["dam"].replace("", "unknown")),
        as_text,
        untidy.replace(0, -1),
    ]
    for given in forms:
        found = kinship.from_pedigree(given).inbreeding
        assert 0 not in found.index
        assert_allclose(found.rename(int)[table["id"][8:]], expected[8:], atol=1e-12)


def test_an_individual_may_be_numbered_zero():
    found = kinship.from_pedigree([(0, None, None), (1, 0, 0)])
    assert found.inbreeding.to_dict() == {0: 0.0, 1: 0.5}
    assert repr(found) == "<Pedigree of 2 individuals, 1 of them founders>"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [("d", "a", 0), ("a", "b", 0), ("b", 0, "c"), ("c", "a", 0)],
            "'a' is its own ancestor, through 'b', 'c'",
        ),
        ([(1, 1, 0)], "1 is its own ancestor"),
        ([(3, 1, 2), (3, 1, 4)], "different parents for 3"),
        ([(3, 1, 2), (None, 1, 2)], "Row 2 of the pedigree"),
        ([(3, 1, 2, 0)], "three columns"),
    ],
)
def test_bad_pedigrees(rows, message):
    with pytest.raises(ValueError, match=message):
        kinship.from_pedigree(rows)


def test_labels_may_be_numbers_in_one_file_and_text_in_the_other():
    def numbered(label):
        return int(label[1:])

    numbers, as_numbers = (
        DATA.assign(line=DATA["line"].map(numbered)),
        K.rename(numbered).rename(columns=numbered),
    )
    read = pd.read_csv(io.StringIO(as_numbers.to_csv()), index_col=0)  # its columns are text
    padded = as_numbers.rename("{:03}".format).rename(columns="{:03}".format)
    for data, given in [
        (numbers, read),
        (numbers.astype({"line": str}), as_numbers.iloc[::-1]),
        (numbers.astype({"line": float}), as_numbers.rename(str)),
        (numbers, padded),
    ]:
        assert value(data, given) == pytest.approx(value(), abs=1e-5)
    assert sorted(fit(FORMULA, numbers, padded).random_effects_frame().index) == list(range(40))


def test_a_rounded_matrix_is_mended_with_a_note_and_left_as_it_was():
    rounded = K.round(3)
    result = fit(FORMULA, DATA, rounded)
    assert result.llf == pytest.approx(fit(FORMULA, DATA, K).llf, abs=0.05)
    assert "slightly negative eigenvalues" in " ".join(str(result.summary()).split())
    assert rounded.equals(K.round(3))


def test_k_is_a_name_of_the_callers():
    relationships = K  # noqa: F841
    found = MixedThresholdModel.from_formula("y ~ x + kinship(1 | line, relationships)", DATA)
    assert found.exog_names[-1] == "line kinship Var"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            K.drop(index=DATA["line"][0], columns=DATA["line"][0]),
            f"'{DATA['line'][0]}', which K lacks",
        ),
        (kinship.from_pedigree([("a", "b", "c")]), "which K lacks"),
        (K.where(np.tri(40, dtype=bool), 0), "not symmetric"),
        (K.where(np.tri(40, dtype=bool)), "missing or infinite"),
        (K - 0.2 * np.eye(40), "eigenvalue -0.2"),
        (K * (1 - np.eye(40)), "distances"),
        (K.to_numpy(), "pandas.DataFrame"),
        (K.reset_index(), "index_col=0"),
        (K.set_axis(range(40), axis=1), "labels of its rows"),
        (K.rename({"L1": "L2"}), "several rows"),
        (None, "no variable"),
    ],
)
def test_bad_matrices(given, message):
    with pytest.raises(ValueError, match=message):
        model(given=given)


def test_unrelated_lines_cannot_have_two_variances():
    unit = K * 0 + np.eye(40)
    plain = fit("y ~ x + (1 | line)", DATA, None, {"approximation": "ep"})
    assert_allclose(fit(FORMULA, DATA, unit).params, plain.params, atol=1e-4)
    with pytest.raises(ValueError, match=r"cannot be told from \(1 \| line\)"):
        model(f"{FORMULA} + (1 | line)", given=unit)
    with pytest.raises(ValueError, match="cannot be told from the noise"):
        model(data=DATA[DATA["block"] == 0], given=unit)


def test_the_limits(monkeypatch):
    monkeypatch.setattr(_limits, "MAX_KINSHIP", 39)
    monkeypatch.setattr(_limits, "MAX_RELATED_LEVELS", 50)
    for build in (
        model,
        lambda: kinship.from_markers(np.eye(40)),
        lambda: kinship.from_pedigree(related_data.pedigree()),
        lambda: model("y ~ 1 + ar1(row + col | site)", field()),
    ):
        with pytest.raises(ValueError, match="where the limit is"):
            build()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("kinship(1 | id)", "after a comma"),
        ("kinship(1 + week | id, K)", "intercept alone"),
        ("kinship(1 | id:arm, K)", "one column of lines"),
        ("ar1(1 | id)", "one column of times"),
        ("ar1(week:arm | id)", "one column of times"),
        ("ar1(week | week)", "a column twice"),
        ("ar1(week | id + arm)", "one grouping factor"),
        ("ar1(np.log(week) | id)", "compute anything else"),
        ("ar1(arm | id)", "never changes within"),
        ("ar1(wek | id)", "week"),
        ("ar1(week | id) + ar1(arm | id)", "two ar1 terms"),
        ("arm:ar1(week | id)", "added with +"),
    ],
)
def test_bad_terms(term, message):
    with pytest.raises(ValueError, match=message):
        model(f"y ~ arm + {term}", visits())


def test_requests_that_cannot_be_met():
    data, formula = visits(), "y ~ arm + ar1(week | id)"
    with pytest.raises(ValueError, match="MixedThresholdModel"):
        ThresholdModel.from_formula(formula, data)
    with pytest.raises(ValueError, match="fits as well"):
        model(formula, data[data["week"] < 2])
    with pytest.raises(ValueError, match="each subject on its own"):
        model(formula, data.assign(n=2), groups="id", freq_weights="n")
    with pytest.raises(ValueError, match="each subject on its own"):
        model("y ~ arm", data.assign(n=2), groups="id", freq_weights="n").fit(approximation="ep")
    with pytest.raises(ValueError, match="must lie between -1 and 1"):
        model(formula, data).loglike([0, -1, 0, 1, 1, 1.2])
    for options, message in [
        ({"approximation": "EP"}, "Did you mean 'ep'"),
        ({"approximation": "ep", "n_quad": 1}, "takes no n_quad"),
        ({"n_quad": 5}, "independent levels"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(formula, data).fit(**options)


def test_labels_of_visits_are_equally_spaced_and_the_summary_says_so():
    data = visits()
    named = fit(
        "y ~ arm + ar1(week | id)", data.assign(week="week " + (8 + data["week"]).astype(str))
    )
    assert named.llf == pytest.approx(fit("y ~ arm + ar1(week | id)", data).llf, abs=1e-6)
    assert "equally spaced" in " ".join(str(named.summary()).split())


def test_doubtful_kinships_are_named():
    calls = np.random.default_rng(0).integers(3, size=(41, 50)).astype(float)
    calls[3, 5:] = np.nan
    with pytest.warns(ValueWarning, match="calls are missing for 3"):
        unlabelled = kinship.from_markers(calls)
    from_one = DATA.assign(line=DATA["line"].str[1:].astype(int) + 1)
    assert "taken as the line 0" in " ".join(fit(FORMULA, from_one, unlabelled).notes)
    assert "What all the lines share" in " ".join(fit(FORMULA, DATA, K + 2).notes)
    assert not fit(FORMULA, DATA, K).notes
