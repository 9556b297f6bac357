"""What a pickle holds, and that all of it comes back."""

import copy
import copyreg
import dataclasses
import datetime
import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import saved_cases
import saved_findings
import saved_tables
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.iolib.smpickle import load_pickle, save_pickle

import ordthresh
from ordthresh import ThresholdModel, distributions, links, storage
from ordthresh.data.building.rows import Rows
from ordthresh.data.design import Design
from ordthresh.storage.plain_values import BY_TAG, Reader, Writer
from ordthresh.storage.record import Record
from ordthresh.storage.records import RECORDS

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
needs_new_style = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
ALLOWED = ("ordthresh.storage.restore", "builtins.", "datetime.", "numpy.")


def again(value):
    return pickle.loads(pickle.dumps(value))


def foreign_names(value):
    """The classes and functions that its pickle names, other than the ALLOWED ones."""
    names = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Noting(io.BytesIO(pickle.dumps(value))).load()
    return {name for name in names if not name.startswith(ALLOWED)}


def records_in(plain):
    if isinstance(plain, tuple):
        yield plain
    if isinstance(plain, tuple | list | dict):
        for part in plain.values() if isinstance(plain, dict) else plain:
            yield from records_in(part)


def test_the_tags_and_fields_are_those_of_the_format():
    """A new tag or field gets its place in format.txt. None ever leaves that list."""
    lines = Path(__file__).with_name("format.txt").read_text().splitlines()
    pinned = {tag: set(rest.split()) for tag, _, rest in (line.partition(":") for line in lines)}
    assert len(BY_TAG) == len(RECORDS)
    assert {tag: record.fields_in(1) for tag, record in BY_TAG.items()} == pinned


def test_no_field_of_a_dataclass_is_left_out():
    for record in RECORDS:
        if dataclasses.is_dataclass(record.kind) and record.build is None:
            fields = {field.name for field in dataclasses.fields(record.kind)}
            assert set(record.arguments.values()) == fields


@pytest.mark.parametrize("case", [*saved_cases.CASES, *saved_cases.later_cases()])
def test_a_pickle_holds_plain_values_and_gives_the_same_results(case):
    result = saved_cases.fresh(case)
    saved_cases.use(result)
    bare = copy.deepcopy(result)
    bare.remove_data()
    for each in (result, bare):
        assert foreign_names(each) == set()
        # An attribute that no record knows would be stored under its internal name.
        state = storage.state_of(each)["content"]
        assert not [fields for _, fields in records_in(state) if "user attributes" in fields]
        loaded = again(each)
        assert type(loaded) is type(each)
        assert str(loaded.summary()) == str(each.summary())


def assert_stored_as_records(table):
    printed = str(table)
    assert foreign_names(table) == set()
    state = storage.state_of(table)["content"]
    assert not [fields for _, fields in records_in(state) if "user attributes" in fields]
    loaded = again(table)
    assert type(loaded) is type(table) and str(loaded) == printed
    np.testing.assert_equal(saved_findings.figures(loaded), saved_findings.figures(table))
    return loaded


@pytest.mark.parametrize("name", ["labels", "transforms", "separation", "mixed", "transition"])
def test_a_table_is_stored_as_records(name):
    for _, table in saved_findings.tables(name):
        assert_stored_as_records(table)


@pytest.mark.parametrize("name", ["pooled", "separated", "two factors"])
def test_the_means_of_a_small_trial_keep_their_tests(name):
    means = saved_tables.FITS[name]().marginal_means("variety")
    pd.testing.assert_frame_equal(assert_stored_as_records(means).pairwise(), means.pairwise())


def test_what_the_user_attached_to_a_table_is_kept():
    means, summary = (
        table for kind, table in saved_findings.tables("gee") if kind in ("means", "summary")
    )
    means.remark = "for the paper"
    summary.add_extra_txt(["A note of mine."])
    assert again(means).remark == "for the paper" and "A note of mine." in str(again(summary))


def test_an_upgrade_step_replaces_the_fields_of_older_formats_only():
    @dataclasses.dataclass
    class Length:
        metres: float
        name: str

    steps = {3: lambda mm: {"metres": mm / 1000}, 2: lambda inches: {"mm": inches * 25.4}}
    record = Record("length", Length, upgrades=steps)
    assert record.fields_in(2) == {"metres", "name", "mm"}
    for number, fields in enumerate([{"inches": 10}, {"mm": 254}, {"metres": 0.254}], 1):
        assert record.built({**fields, "name": "a"}, number) == Length(0.254, "a")


def test_every_way_to_save_and_open(tmp_path):
    result, path = saved_cases.fresh("ml"), tmp_path / "fit.pickle"
    for save in (result.save, lambda to: save_pickle(result, to), result._results.save):
        save(str(path))
        for load in (ordthresh.load, result.load, result._results.load, load_pickle):
            assert_array_equal(load(path).bse, result.bse)
    with path.open("wb") as file:
        for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
            pickle.dump([protocol, result], file, protocol)
    with path.open("rb") as file:
        for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
            number, loaded = ordthresh.load(file)
            assert number == protocol and loaded.params.equals(result.params)
    with pytest.raises(ValueError, match="io.BytesIO"):
        ordthresh.load(path.read_bytes())


def test_what_was_shared_stays_shared():
    model = ThresholdModel.from_formula(
        "y ~ x", pd.concat([saved_cases.trial()] * 50, ignore_index=True)
    )
    fits = [model.fit(), model.fit(cov_type="HC0")]
    assert len(pickle.dumps(fits)) < 1.2 * len(pickle.dumps(model))
    loaded = again(fits[0])
    assert loaded._fit.data is loaded.model._ratings
    assert loaded.model._spec.cutpoints is loaded._fit.data.design.cutpoints


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda state: state.update(format=storage.FORMAT + 1), "it is in format"),
        (lambda state: state.update(content=("hologram", {})), "record 'hologram'"),
        (lambda state: state["content"][1].update(colour=1), "field 'colour'"),
    ],
)
def test_a_file_from_a_later_version_says_so(change, reason):
    state = {**storage.state_of(saved_cases.fresh("ml")), "version": "9.9"}
    change(state)

    class Later:
        def __reduce__(self):
            return storage.restore, (state,)

    with pytest.raises(ValueError, match=rf"later version of ordthresh \(9.9\).*{reason}.*Upgrade"):
        ordthresh.load(io.BytesIO(pickle.dumps(Later())))


def test_a_field_that_a_file_lacks_takes_its_default():
    state = storage.state_of(saved_cases.fresh("ml"))
    for tag, fields in records_in(state["content"]):
        if tag == "specification":
            fields.pop("family", None)
    assert storage.restore(state).model.family == "cumulative"


def test_a_renamed_field_keeps_its_name_in_files():
    @dataclasses.dataclass
    class Renamed:
        after: int

    record = Record("renamed", Renamed, renamed={"after": "before"})
    assert record.fields_of(Renamed(1)) == {"before": 1}
    assert record.built({"before": 2}) == Renamed(2)


@pytest.mark.parametrize("stranger", [object.__new__(Rows), Design, Design.take])
def test_a_class_without_a_record_cannot_be_saved(stranger):
    result = copy.deepcopy(saved_cases.fresh("ml"))
    result._fit.found["stranger"] = stranger
    with pytest.raises(pickle.PicklingError, match="has no stored form"):
        pickle.dumps(result)


class OwnModel(ThresholdModel):
    pass


class OwnLink(links.GenLogistic):
    def __init__(self):
        super().__init__(2.0)


def test_subclasses_and_attributes_of_the_users_are_kept():
    model = OwnModel.from_formula("y ~ x", saved_cases.trial(), link=OwnLink())
    result = model.fit()
    model.result, result.means = result, result.marginal_means("x", at={"x": [0, 1]})
    result.tags = {("trial", 1): ("tuple", {"items": []})}
    loaded = again(result)
    assert type(loaded.model) is OwnModel and loaded.link == OwnLink()
    assert loaded.model.result is loaded and loaded.tags == result.tags
    assert loaded.means.summary_frame().equals(result.means.summary_frame())


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Warsaw"])
def test_dates_as_labels_and_index(zone):
    data = saved_cases.trial()
    data["week"] = pd.date_range("2024-03-24", periods=3, freq="7D", tz=zone)[data["week"]]
    data.index = pd.date_range("2024-03-30", periods=54, freq="60min", tz=zone, name="seen")
    result = saved_cases.fit(data=data, **saved_cases.BY_PLOT)
    assert foreign_names(result) == set()
    pd.testing.assert_frame_equal(again(result).predict(), result.predict())
    pd.testing.assert_frame_equal(again(result).predict(data), result.predict(data))


@pytest.mark.parametrize("index", saved_cases.indexes(), ids=lambda index: str(index.dtype))
def test_an_index_and_its_labels_are_stored_without_pandas(index):
    plain = Writer().plain([index, index.tolist()])
    assert foreign_names(plain) == set()
    loaded, labels = Reader("").whole(again(plain))
    pd.testing.assert_index_equal(loaded, index, exact=True)
    assert getattr(loaded, "freq", None) == getattr(index, "freq", None)
    assert list(map(str, labels)) == list(map(str, index.tolist()))


def test_other_labels_are_left_to_pickle():
    labels = [datetime.date(2024, 5, 1), np.float32(0.5), frozenset("ab")]
    assert Reader("").whole(again(Writer().plain(labels))) == labels


def test_long_doubles_are_stored_as_doubles():
    values = np.array([1, -np.inf], dtype=np.longdouble) / 3
    plain = Writer().plain(values)
    assert all(part.dtype == float for part in plain[1].values())
    assert_array_equal(Reader("").whole(plain), values)


@pytest.mark.parametrize(
    "link",
    [
        "cloglog",
        links.JohnsonSB(delta=2, base="laplace"),
        links.JohnsonSL(2),
        links.GenLogitNormal(1, 2, 3),
        stats.t(5, scale=2),
        distributions.loglog_normal(0.5, 2),
    ],
)
def test_links_are_stored_by_name(link):
    link = links.as_link(link)
    assert foreign_names(link) == set()
    assert again(link) == link and again(link).support == link.support


def test_a_distribution_of_the_users_is_not_taken_for_the_one_of_its_name():
    link = links.as_link(type(stats.expon)(a=0, b=50, name="expon")(scale=2))
    assert again(link).support == (0, 100)


def test_a_link_opens_inside_the_results_of_statsmodels():
    data, family = saved_cases.trial(), sm.families.Binomial(links.GenLogistic(2))
    result = sm.GLM(data["y"] > 1, data[["x", "z"]], family).fit()
    assert_allclose(again(result).predict([[1, 2]]), result.predict([[1, 2]]))


@needs_new_style
def test_new_style_normals_keep_their_parameters_wherever_they_are():
    normal = stats.Normal(mu=1, sigma=2)
    assert foreign_names(links.as_link(normal)) == set()
    for each in (normal, 2 * normal + 1, stats.Mixture([normal, stats.Normal(mu=3, sigma=1)])):
        link = links.as_link(each)
        link.evaluate(np.zeros(1))  # SciPy now holds methods that are bound to the normal
        for other in (again(link), copy.deepcopy(link)):
            assert_allclose(other.ppf([0.2, 0.7]), each.icdf([0.2, 0.7]))
    data = saved_cases.trial()
    result = ThresholdModel.from_formula("y ~ normal.cdf(x)", data).fit()
    assert_allclose(again(result).predict(data), result.predict())
    assert stats.Normal not in copyreg.dispatch_table


@needs_new_style
def test_cloudpickle_stores_what_pickle_cannot():
    cloudpickle = pytest.importorskip("cloudpickle")
    link = links.as_link(stats.make_distribution(stats.t)(df=5))
    assert_allclose(pickle.loads(cloudpickle.dumps(link)).ppf(0.9), stats.t.ppf(0.9, 5))
