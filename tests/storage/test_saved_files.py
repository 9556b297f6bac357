"""The committed files, each written by an earlier version, open whole."""

import functools
import io
import lzma
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import saved_cases
import saved_findings
import saved_tables
from numpy.testing import assert_allclose
from saved_cases import fresh
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.tools.sm_exceptions import ValueWarning

import ordthresh
from ordthresh import links

FOLDER = Path(__file__).parent
FILES = sorted(path.name.removesuffix(".pickle.xz") for path in FOLDER.glob("*.pickle.xz"))
FIRST = "release_0.1.0"

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@functools.cache
def contents(file):
    return pickle.loads(lzma.decompress((FOLDER / f"{file}.pickle.xz").read_bytes()))


def opened(file, case, form="used"):
    return ordthresh.load(io.BytesIO(contents(file)["cases"][case]["forms"][form]))


def outcome(method, result):
    """The numbers that a method gives, or the kind of error with which it refuses."""
    try:
        found = method(result)
    except (ValueError, NotImplementedError) as error:
        return type(error)
    if isinstance(found, pd.DataFrame):
        found = found.select_dtypes("number")
    return np.asarray(found, dtype=float)


def assert_same(methods, results, expected):
    for name, method in methods.items():
        theirs = outcome(method, expected)
        for ours in (outcome(method, result) for result in results):
            if isinstance(ours, type) or isinstance(theirs, type):
                assert ours is theirs, name
            else:
                assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5, err_msg=name)


def new_rows(result):
    if result.model.formula is None:
        return np.array([[0.3, 2.0]])
    is_labelled = result.model.categories[0] == "none"
    return (saved_cases.labelled() if is_labelled else saved_cases.trial()).iloc[10:14]


WITHOUT_ROWS = {
    "prediction": lambda r: r.get_prediction(new_rows(r)).summary_frame(),
    "comparisons": lambda r: r.marginal_means("variety").pairwise("holm"),
    "terms": lambda r: r.wald_test_terms().table,
    "thresholds": lambda r: r.thresholds,
    "aic": lambda r: r.aic,
}
WITH_ROWS = {
    "fitted": lambda r: r.predict(),
    "score": lambda r: r.model.score(np.nan_to_num(r.params, posinf=9, neginf=-9) * 0.9),
    "null": lambda r: r.llnull,
    "effects": lambda r: r.get_margeff().summary_frame(),
    "residuals": lambda r: r.residuals(rng=0),
}
REFITS = {
    "bootstrap": lambda r: r.bootstrap(2, rng=1).params,
    "proportional odds": lambda r: r.test_proportional_odds(),
    "again": lambda r: r.model.fit(cov_type="nonrobust").params,
}
OF_MIXED = {
    "effects": lambda r: pd.DataFrame(r.random_effects),
    "their covariance": lambda r: list(r.random_effects_cov.values()),
    "known subjects": lambda r: r.predict(new_rows(r), effects="subject"),
    "variances": lambda r: r.cov_re,
}
OF_CURVES = {
    "table": lambda r: r.frequency_table(),
    "fit": lambda r: r.goodness_of_fit().statistic,
    "aic": lambda r: r.aic,
    "loglike": lambda r: r.model.loglike(r.params),
}


SAVED = [(file, case) for file in FILES for case in contents(file)["cases"]]


@pytest.mark.parametrize(("file", "case"), SAVED)
def test_every_form_has_the_numbers_and_notes_that_were_saved(file, case):
    saved = contents(file)["cases"][case]
    for form in saved["forms"] if file == FIRST else ["used", "bare"]:  # caches are no longer saved
        result = opened(file, case, form)
        for name, values in saved_cases.figures(result).items():
            rtol = 1e-7 if name == "limits" else 1e-9  # SciPy's t quantiles have gained digits
            assert_allclose(values, saved["figures"][name], rtol=rtol, err_msg=f"{form} {name}")
        summary = "".join(str(result.summary()).split())
        for note in saved["notes"]:
            assert "".join(note.split()) in summary
        assert list(result.model.exog_names) == saved["names"]


@pytest.mark.parametrize("case", [case for case in saved_cases.CASES if "curve" not in case])
def test_results_of_the_first_release_work_as_fresh_ones(case):
    methods, expected = WITHOUT_ROWS, fresh(case)
    if case in ("mixed", "mixed slopes"):  # they keep the large-sample tests that they showed
        methods, fit = methods | OF_MIXED, expected._fit
        settings = replace(fit.settings, few_units={})
        results = type(expected._results)(expected.model, replace(fit, settings=settings), [])
        expected = type(expected)(results)
    assert_same(methods, [opened(FIRST, case, "bare")], expected)
    if case != "dask":
        assert_same(WITH_ROWS, [opened(FIRST, case)], expected)


@pytest.mark.parametrize("case", ["labels", "offset and weights", "gee", "wls0", "mixed"])
def test_saved_results_can_be_refitted(case):
    assert_same(REFITS, [opened(file, case, "unused") for file in FILES], fresh(case))


@pytest.mark.parametrize("case", ["curve ml", "curve moments", "curve samples", "curve probit"])
@pytest.mark.parametrize("file", FILES)
def test_saved_curves_work_as_fresh_ones(file, case):
    result, bare, expected = opened(file, case), opened(file, case, "bare"), fresh(case)
    methods = OF_CURVES | {"again": lambda r: r.model.fit(method=r.method).llf}
    assert_same(methods, [result], expected)
    assert str(bare.summary()) == str(result.summary())
    assert bare.frequency_table().index.equals(expected.frequency_table().index)
    with pytest.raises(ValueError, match="data were removed"):
        bare.model.fit()


@pytest.mark.parametrize("case", ["labels", "mixed", "curve samples"])
def test_a_file_in_the_format_opens_with_plain_pickle(case):
    saved = contents("release_0.2.0")["cases"][case]
    result = load_pickle(io.BytesIO(saved["forms"]["used"]))
    assert result.params.tolist() == pytest.approx(saved["figures"]["params"], rel=1e-12)


@pytest.mark.parametrize("file", FILES)
def test_labels_come_back(file):
    result, expected = opened(file, "labels"), fresh("labels")
    assert result.predict().index.tolist() == expected.predict().index.tolist()
    assert result.predict().index.names == ["where", "when"]
    assert result.model.categories == ["none", "low", "mid", "high"]
    assert opened(file, "mixed").params["plot Var"] > 0.5
    assert list(opened(file, "mixed", "bare").random_effects) == list(range(18))


@pytest.mark.parametrize("file", FILES)
def test_indexes_come_back(file):
    holder = ordthresh.load(io.BytesIO(contents(file)["indexes"]))
    for index, expected in zip(holder.indexes, saved_cases.indexes(), strict=True):
        assert type(index) is type(expected) and index.names == expected.names
        assert index.dropna().tolist() == expected.dropna().tolist()


@pytest.mark.parametrize("file", FILES)
def test_a_collection_opens(file):
    things = ordthresh.load(io.BytesIO(contents(file)["collection"]))
    first, second = things["fits"]
    assert first.remark == "the main analysis"
    assert_allclose(first.bse, fresh("ml").bse, rtol=1e-6)
    assert_allclose(things["unwrapped"].params, second.params, rtol=0)
    assert_allclose(things["model"].fit(cov_type="CR3").bse, first.bse, rtol=1e-6)
    assert_allclose(things["bootstrap"].params, first.bootstrap(5, rng=0).params, atol=1e-5)
    assert "variety[T.b]" in str(things["bootstrap"])
    assert things["link"] == links.JohnsonSB(1, 2)


@pytest.mark.parametrize("name", contents(FIRST)["findings"])
def test_what_the_methods_of_the_first_release_returned_opens(name):
    saved, printed = contents(FIRST)["findings"][name]
    found = ordthresh.load(io.BytesIO(saved))
    assert str(found).split() == printed.split()
    if name == "means":
        assert len(found.pairwise()) == 9


@pytest.mark.parametrize("form", ["used", "bare"])
def test_an_old_fit_keeps_its_covariance_and_warns_of_small_levels(form):
    result = opened(FIRST, "ml", form)
    assert result.cov_type == "CR3"
    with pytest.warns(ValueWarning, match="'variety' have only 6 subjects"):
        result.marginal_means("variety").pairwise()


@pytest.mark.parametrize("case", ["ml", "dask", "mixed", "curve ml"])
def test_plain_pickle_says_how_to_open_an_old_file(case, tmp_path):
    path = tmp_path / "old.pickle"
    path.write_bytes(contents(FIRST)["cases"][case]["forms"]["unused"])
    with pytest.raises(pickle.UnpicklingError, match=r"Open it with ordthresh\.load\(file\)"):
        load_pickle(path)
    result = ordthresh.load(path)
    assert result.load(str(path)).params.equals(result.params)
    result.save(path)
    assert str(load_pickle(path).summary()) == str(result.summary())


def test_it_says_so_before_ordthresh_is_imported_too():
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    saved = contents(FIRST)["cases"]["curve ml"]["forms"]["bare"]
    ended = subprocess.run([sys.executable, "-c", code], input=saved, capture_output=True)
    assert b"Open it with ordthresh.load(file)" in ended.stderr


@pytest.mark.parametrize("file", FILES)
def test_a_function_that_has_gone_costs_only_the_predictions_on_new_data(file, monkeypatch):
    expected = fresh("transforms").predict()
    monkeypatch.delattr(saved_cases, "halved")
    result = opened(file, "transforms")
    assert_allclose(result.predict(), expected, atol=1e-6)
    with pytest.raises(ValueError, match="uses 'halved'"):
        result.predict(saved_cases.trial())


def test_anything_else_that_has_gone_is_an_error():
    saved = contents(FIRST)["cases"]["ml"]["forms"]["bare"]
    with pytest.raises(AttributeError, match="gone"):
        ordthresh.load(io.BytesIO(saved[:-1] + b"csaved_cases\ngone\n\x86."))  # (results, gone)


@functools.cache
def small_trials():
    return pickle.loads(lzma.decompress((FOLDER / "release_0.2.0.tables.xz").read_bytes()))


@pytest.mark.parametrize("name", saved_tables.FITS)
def test_the_tables_of_a_small_trial_open_as_they_were_saved(name):
    for kind, (saved, printed) in small_trials()[name]["tables"].items():
        found = ordthresh.load(io.BytesIO(saved))
        if kind == "terms":  # statsmodels prints its table as the installed pandas does
            assert "variety" in str(found) or "plot" in str(found)
        else:
            assert str(found).split() == printed.split(), kind
        if kind in ("means", "scores"):
            assert found.pairwise()["pvalue"].notna().any()


@pytest.mark.parametrize("name", [name for name in saved_tables.FITS if name != "sandwich"])
def test_a_saved_small_trial_gets_the_present_tests_or_else_a_warning(name):
    saved = small_trials()[name]
    used, bare = (ordthresh.load(io.BytesIO(saved["forms"][form])) for form in ("used", "bare"))
    for result in (used, bare):
        for key, values in saved_cases.figures(result).items():
            assert_allclose(values, saved["figures"][key], rtol=1e-7)
    found, expected = (r.marginal_means(saved["term"]) for r in (used, saved_tables.FITS[name]()))
    assert_allclose(found.pairwise()["pvalue"], expected.pairwise()["pvalue"], rtol=1e-4)
    with pytest.warns(ValueWarning, match="Wald's test stands in.*do not hold the rows"):
        table = bare.marginal_means(saved["term"]).pairwise()
    assert_allclose(table["estimate"], saved["pairs"]["estimate"], rtol=1e-9)


@functools.cache
def findings():
    return pickle.loads(lzma.decompress((FOLDER / "release_0.2.0.findings.xz").read_bytes()))


@pytest.mark.parametrize("name", [*saved_findings.FITS, *saved_findings.OTHER_FITS])
def test_the_tables_of_the_second_release_open_whole_and_can_be_saved_again(name):
    for kind, (saved, printed, figures) in findings()[name].items():
        found = ordthresh.load(io.BytesIO(saved))
        for table in (found, pickle.loads(pickle.dumps(found))):
            assert kind == "terms" or str(table).split() == printed.split(), kind
            for part, values in saved_findings.figures(table).items():
                if part == "text":
                    assert values == figures[part]
                else:
                    assert_allclose(values, figures[part], rtol=1e-7, atol=1e-9, err_msg=kind)


def test_plain_pickle_opens_them_too_before_ordthresh_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    saved, printed, _ = findings()["mixed slopes"]["subject's quantile"]
    shown = subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], input=saved)
    assert shown.decode().split() == printed.split()


@pytest.mark.parametrize("name", ["pooled", "separated", "single ratings", "mixed"])
def test_the_saved_means_of_a_small_trial_get_the_present_comparisons(name):
    saved = small_trials()[name]
    found = ordthresh.load(io.BytesIO(saved["tables"]["means"][0]))
    expected = saved_tables.FITS[name]().marginal_means(saved["term"])
    assert_allclose(found.pairwise()["pvalue"], expected.pairwise()["pvalue"], rtol=1e-4)
    table, then = found.pairwise(), np.array(saved["pairs"]["estimate"])
    assert_allclose(table["estimate"][np.isfinite(then)], then[np.isfinite(then)], rtol=1e-9)
    assert (((table["ci_lower"] > 0) | (table["ci_upper"] < 0)) == (table["pvalue"] < 0.05)).all()
    assert found.letters()["letters"].str.len().min() > 0
