"""The stored forms of what the methods of results return: means, predictions, tests and reports."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordthresh._typing import FloatArray
from ordthresh.data.reading.new_data import NewData
from ordthresh.data.schema import Encoded
from ordthresh.estimators.small_trials.trial_analysis import LatentFamily
from ordthresh.inference.checks.influence import Influence
from ordthresh.inference.hypotheses.tables import LinearTests, PairTests, TermTests
from ordthresh.inference.means.frequencies import WeightedRows
from ordthresh.inference.means.marginal import Averaging, Levels, Means, TrialEstimates, TrialMeans
from ordthresh.inference.means.marginal_effects import Effect, Margins
from ordthresh.inference.means.slopes import Slope
from ordthresh.inference.mixed.known_subjects import SubjectFit, SubjectRows
from ordthresh.inference.prediction.intervals import (
    DistributionFunction,
    Estimates,
    Predicted,
    Quantiles,
)
from ordthresh.inference.prediction.quantiles import Points
from ordthresh.inference.statistic import TestStatistic
from ordthresh.inference.table_names import TestRow, TestTable, answering_to_both
from ordthresh.inference.transitions.state_means import BoundedEstimates
from ordthresh.reporting.comparison import Comparison
from ordthresh.reporting.estimates import MarginalEffects, PredictionResults
from ordthresh.reporting.influence_results import InfluenceResults
from ordthresh.reporting.marginal_means import MarginalMeans, MarginalSlopes
from ordthresh.reporting.state_tables import StateEstimates
from ordthresh.reporting.summary import Summary, Table
from ordthresh.storage.record import Fields, Record, with_attributes


def _table(tag: str, kind: type, derived: str, **stored: str) -> Record:
    """The record of a table whose constructor's arguments are the `stored` attributes.

    It sets the `derived` ones too.
    """
    return Record(
        tag,
        kind,
        store=lambda table: {name: getattr(table, own) for name, own in stored.items()},
        attributes=[*stored.values(), *derived.split()],
    )


def _earlier_means(gap: FloatArray) -> Fields:
    """The last column of the gap was not zero for the means that are lacking."""
    return {"gap": gap[:, :-1], "lacking": gap[:, -1] != 0, "predates_trials": True}


def _frame_fields(frame: pd.DataFrame) -> Fields:
    values = [column.to_numpy() for _, column in frame.items()]
    return {"values": values, "index": frame.index, "columns": frame.columns, "attrs": frame.attrs}


def _frame(values: list[Any], index: pd.Index, columns: pd.Index, attrs: Fields) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(values)), index).set_axis(columns, axis=1)
    frame.attrs = attrs
    return frame


def _term_tests(table: Fields, distribution: str, inner: list[str]) -> TermTests:
    return TermTests(_frame(**table), distribution, inner)


def _term_tests_fields(tests: TermTests) -> Fields:
    table = _frame_fields(tests.table)
    return {"table": table, "distribution": tests.distribution, "inner": tests.inner}


def _report_fields(report: Summary) -> Fields:
    # The facts stand in two columns, each name with a colon.
    pairs = [row[at : at + 2] for at in (0, 2) for row in report._facts]
    return {
        "title": report._title,
        "lines": report._lines,
        "facts": [(name[:-1], value) for name, value in pairs if name],
        "blocks": report._blocks,
        "notes": report._notes,
    }


def _comparison(report: Fields, params: Fields, bse: Fields) -> Comparison:
    frames = {"params": _frame(**params), "bse": _frame(**bse)}
    return with_attributes(Comparison, vars(Summary(**report)) | frames)


def _comparison_fields(comparison: Comparison) -> Fields:
    params, bse = _frame_fields(comparison.params), _frame_fields(comparison.bse)
    return {"report": _report_fields(comparison), "params": params, "bse": bse}


def _plain_table(table: Any) -> Fields:
    """It is left to pandas, as a plain frame would be."""
    plain = (pd.DataFrame if table.ndim == 2 else pd.Series)(table)
    plain.attrs = table.attrs
    return {"plain": plain}


def _pair_tests(table: Fields, contrasts: FloatArray, term: str, coding: FloatArray) -> PairTests:
    frame = answering_to_both(_frame(**table))
    values = frame, contrasts, term, list(frame.index), coding
    return with_attributes(PairTests, dict(zip(_OF_PAIRS, values, strict=True)))


def _pair_tests_fields(tests: PairTests) -> Fields:
    table, coding = _frame_fields(tests.result_frame), tests.term_encoding_matrix
    return {"table": table, "contrasts": tests.contrasts, "term": tests.term, "coding": coding}


_OF_PAIRS = ("result_frame", "contrasts", "term", "contrast_labels", "term_encoding_matrix")
FOUND = {"found": "cache"}  # the findings of any fit, and their name in files
_OF_MEANS = "_fit _outcome_titles _outcomes"
_OF_REPORTS = list(vars(Summary("")))
_EMPTY = pd.DataFrame(
    np.zeros((0, 4)), columns=["statistic", "pvalue", "df_constraint", "df_denom"]
)

TABLE_RECORDS = [
    # Means
    _table("marginal means", MarginalMeans, _OF_MEANS, means="_means"),
    _table(
        "state estimates",
        StateEstimates,
        _OF_MEANS,
        means="_means",
        title="_title",
        lines="_lines",
        most="_most",
    ),
    Record("means", Means, upgrades={2: _earlier_means}),
    _table("marginal slopes", MarginalSlopes, _OF_MEANS, means="_means"),
    Record("averaging", Averaging),
    Record("points", Points),
    Record("slope", Slope),
    Record("weighted rows", WeightedRows),
    Record("levels", Levels),
    Record("estimates", Estimates),
    Record("bounded estimates", BoundedEstimates),
    Record("trial estimates", TrialEstimates),
    Record("trial means", TrialMeans),
    Record("latent family", LatentFamily),
    # Predictions
    _table("prediction results", PredictionResults, "_outcome_title _outcomes", found="_found"),
    Record("predicted", Predicted),
    Record("new data", NewData),
    Record("quantiles", Quantiles),
    Record("distribution function", DistributionFunction),
    Record("encoded", Encoded),
    Record("subject fit", SubjectFit, renamed=FOUND),
    Record("subject rows", SubjectRows),
    # Marginal effects and influence
    _table("marginal effects", MarginalEffects, "_outcomes _names _values _errors", found="_found"),
    Record("margins", Margins),
    Record("effect", Effect),
    _table("influence results", InfluenceResults, "_effects _names", found="_found"),
    Record("influence", Influence),
    # Tests and reports
    Record("test statistic", TestStatistic, attributes=TestStatistic.__dataclass_fields__),
    Record(
        "term tests",
        TermTests,
        _term_tests,
        _term_tests_fields,
        attributes=[*vars(TermTests(_EMPTY, "F", [])), "dframe"],
    ),
    Record(
        "linear tests",
        LinearTests,
        store=lambda tests: {"given": tests._given},
        attributes={*vars(LinearTests({"t": np.ones(1), "df_denom": 1})), "fvalue", "df_num"},
    ),
    Record("pair tests", PairTests, _pair_tests, _pair_tests_fields, attributes=_OF_PAIRS),
    Record(
        "test table",
        (TestTable, TestRow),
        lambda plain: answering_to_both(plain) if plain.ndim == 2 else TestRow(plain),
        _plain_table,
    ),
    Record("summary", Summary, store=_report_fields, attributes=_OF_REPORTS),
    Record("summary table", Table),
    Record(
        "comparison",
        Comparison,
        _comparison,
        _comparison_fields,
        attributes=[*_OF_REPORTS, "params", "bse"],
    ),
]
