"""What must hold of the conclusions from any small trial, on trials of random size."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from random_trials import DESIGNS, PATTERNS, draw
from scipy import stats

from ordthresh import MixedThresholdModel, ThresholdModel, links

pytestmark = [
    pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning"),
    pytest.mark.filterwarnings("error:Wald's test stands in"),
]

BY_PLOT = {"groups": "plot", "time": "date"}
# Each has a formula, in which {v}, {b} and {d} stand for the variety, block and date; and options.
MODELS = {
    "blocks": ("{v} + {b}", BY_PLOT),
    "single ratings": ("{v} + {b} + {d}", {}),
    "gee": ("{v} + {b}", {**BY_PLOT, "fit": {"method": "gee"}}),
    "mixed": ("{v} + {b} + (1 | plot)", {"time": "date"}),
    "random slopes": ("{v} + date + (1 + date | plot)", {"fit": {"n_quad": 1}}),
    "trends": ("{v} * center(date)", BY_PLOT),
    "interaction": ("{v} * {d}", BY_PLOT),
    "covariate": ("{v} + {b} + x", BY_PLOT),
    "scale": ("{v} + {b} + date", {"groups": "plot", "scale": "{b}"}),
    "nominal": ("{v} + {b}", {"groups": "plot", "nominal": "{d}"}),
    "probit": ("{v} + {b}", {**BY_PLOT, "link": "probit"}),
    "adjacent": ("{v} + {b}", {**BY_PLOT, "family": "adjacent"}),
    "equidistant": ("{v} + {b} + {d}", {"groups": "plot", "thresholds": "equidistant"}),
    "scale of varieties": ("{v} + {b} + {d}", {"scale": "{v} + x"}),
    "nominal varieties": ("{b} + date", {"groups": "plot", "nominal": "{v}"}),
    "mixed with both": ("{v} + (1 | plot)", {"scale": "{b}", "nominal": "date"}),
}
PLAIN = {"v": "variety", "b": "C(block)", "d": "C(date)"}
RECODED = {"v": "C(variety, Helmert)", "b": "C(block, Treatment(1))", "d": "C(date, Sum)"}


def small_field(pattern, seed):
    """A random trial over time, cut to at most six varieties, with one plot lost."""
    data = draw("rated_repeatedly", pattern, seed, grades=5).data
    if data["date"].max() < 2:  # random slopes need three
        return small_field(pattern, seed + 100)
    names = data["variety"].unique()
    data = data[data["variety"].isin(names[:: -(-len(names) // 6)])]
    data = data[data["plot"] != 0] if data["block"].max() > 1 else data
    return data.assign(x=np.cos(data["plot"] * 7.0 + data["date"]))


def fitted(name, data, coding=PLAIN):
    formula, options = MODELS[name]
    options = {k: v.format(**coding) if isinstance(v, str) else v for k, v in options.items()}
    how, kind = options.pop("fit", {}), MixedThresholdModel if "|" in formula else ThresholdModel
    return kind.from_formula(f"y ~ {formula.format(**coding)}", data, **options).fit(**how)


def pair_matrix(result, order):
    """The p-values of all pairs, with the varieties in this order."""
    table = result.marginal_means("variety").pairwise()["pvalue"]
    found = {frozenset(name.split(" - ")): p for name, p in table.items()}
    return [found[frozenset((a, b))] for i, a in enumerate(order) for b in order[:i]]


def conclusions(result, order):
    return np.r_[result.anova()["pvalue"], pair_matrix(result, order)]


# In these, maximum likelihood runs away, or the density with the scale effects has several modes.
HARD = [("scale", "huge", 1), ("nominal", "modest", 0), ("scale of varieties", "modest", 7)]
HARD += [("scale of varieties", "huge", seed) for seed in (0, 1, 4, 5, 15)]
HARD += [("nominal varieties", "huge", 26)]  # here separation leaves no information at all
CASES = [(name, own, seed) for seed, name in enumerate(MODELS) for own in ("modest", "huge")]


@pytest.mark.parametrize(("name", "pattern", "seed"), CASES + HARD)
def test_no_p_value_changes_with_the_coding_the_labels_or_the_direction(name, pattern, seed):
    data = small_field(pattern, seed)
    order = sorted(set(data["variety"]))
    expected = conclusions(fitted(name, data), order)
    assert not np.isnan(expected).any()
    renamed = dict(zip(order, np.roll(list("fedcba")[: len(order)], 2), strict=True))
    other = data.assign(variety=data["variety"].map(renamed), y=-data["y"])[::-1]
    found = conclusions(fitted(name, other, RECODED), list(renamed.values()))
    assert_allclose(np.log(found), np.log(expected), rtol=1e-3, atol=1e-4)


def test_the_coding_of_a_separated_term_does_not_reach_the_errors_of_another():
    data = small_field("huge", list(MODELS).index("nominal"))
    plain, recoded = (fitted("nominal", data, coding) for coding in (PLAIN, RECODED))
    assert np.isinf(plain.params["variety[T.V01]"])
    assert_allclose(plain.anova()["F"].iloc[-1], recoded.anova()["F"].iloc[-1], rtol=1e-8)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("design", ["rated_once", "rated_repeatedly", "split_plot"])
def test_goodness_of_fit_is_the_same_for_any_coding_and_direction(design, seed):
    trial = draw(design, "modest", seed)
    data = trial.data
    other = data.assign(y=-data["y"], variety=data["variety"].str[::-1], block=-data["block"])
    tests = [trial.analyse(each).goodness_of_fit() for each in (data, other)]
    assert tests[0].pvalue == pytest.approx(tests[1].pvalue, rel=1e-3, nan_ok=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("design", DESIGNS)
def test_every_pair_has_a_test_with_which_its_interval_and_letters_agree(design, pattern, seed):
    trial = draw(design, pattern, seed)
    result = trial.analyse(trial.data)
    for which in ("mean", "latent"):
        means = result.marginal_means("variety", which=which)
        table, letters = means.pairwise(), means.letters(ranges=False)["letters"]
        assert table["pvalue"].between(0, 1).all()
        assert (
            ((table["ci_lower"] > 0) | (table["ci_upper"] < 0)) == (table["pvalue"] < 0.05)
        ).all()
        share = [bool(set(letters[name[:3]]) & set(letters[name[-3:]])) for name in table.index]
        assert (share == (table["pvalue"] >= 0.05)).all()
        known = table.dropna(subset="estimate")
        assert known["estimate"].between(known["ci_lower"], known["ci_upper"]).all()

    data, estimates = trial.data, means.summary_frame()["estimate"]
    by_date = data.groupby(data.get("date", 0 * data["y"]))["y"]
    for end, extreme in ((-np.inf, "min"), (np.inf, "max")):
        at_end = (data["y"] == by_date.transform(extreme)).groupby(data["variety"]).all()
        assert ((estimates == end) == at_end).all()
    if pattern == "huge":
        assert result.anova().loc["variety", "pvalue"] < 0.01
        scores = data.groupby("variety")["y"].mean().round(9)
        assert stats.spearmanr(estimates.round(6), scores).statistic > 0.97


@pytest.mark.parametrize("name", ["blocks", "single ratings", "gee", "mixed", "interaction"])
@pytest.mark.parametrize("grade", [1, 3, 5])
def test_two_levels_that_are_rated_all_alike_do_not_differ(name, grade):
    data = small_field("modest", 1)
    first, second = sorted(set(data["variety"]))[-2:]
    data["y"] = data["y"].mask(data["variety"].isin([first, second]), grade)
    result = fitted(name, data)
    for which in ("latent", "mean"):
        row = result.marginal_means("variety", which=which).pairwise("none").iloc[-1]
        assert row.name == f"{first} - {second}" and row["pvalue"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_fit_without_its_rows_gives_the_same_tables(name):
    result = fitted(name, small_field("modest", 2))
    bare = copy.deepcopy(result)
    bare.remove_data()
    bare = pickle.loads(pickle.dumps(bare))
    tables = [
        lambda r: r.anova(),
        lambda r: r.wald_test_terms().table,
        lambda r: r.marginal_means("variety").letters(),
        lambda r: r.marginal_means("variety", which="mean").versus("V00"),
        lambda r: r.marginal_means("date", at={"date": [0, 1]}).pairwise(),
    ]
    for table in tables:
        pd.testing.assert_frame_equal(table(bare), table(result))


OTHER_MODELS = {
    "cloglog": {"link": "cloglog"},
    "cauchy": {"link": "cauchy"},
    "laplace": {"link": "laplace"},
    "estimated shape": {"link": links.GenLogistic()},
    "bounded": {"link": links.JohnsonSB(0.0, 1.0)},
    "sequential": {"family": "sequential"},
    "symmetric": {"thresholds": "symmetric"},
    "offset": {"offset": "x"},
    "scale and offset": {"offset": "x", "scale": "date"},
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", OTHER_MODELS)
def test_a_plain_difference_is_found_under_any_link_and_family(name, seed):
    data = small_field("huge", seed).eval("x = x / 10")
    options = BY_PLOT | OTHER_MODELS[name]
    result = ThresholdModel.from_formula("y ~ variety + C(block)", data, **options).fit()
    assert result.anova().loc["variety", "pvalue"] < 1e-3
    letters = result.marginal_means("variety").letters()["letters"]
    assert not set(letters.iloc[0]) & set(letters.iloc[-1])
