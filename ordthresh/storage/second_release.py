"""Opens the tables that release 0.2.0 pickled: means, predictions, effects, influence and tests.

That release stored fits as records, but left those tables to pickle, with the internal objects of
their fits as they were. The attributes of each such object are the fields of its record in format
1. So pickle fills today's class, or a stand-in if the class has moved, and `upgrade` then builds
every object again from its record.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ordthresh.data.weighting.weights import WeightKind
from ordthresh.estimators import methods
from ordthresh.estimators.mixed import estimator as mixed
from ordthresh.reporting.escaping import EscapedTable
from ordthresh.storage import old_paths
from ordthresh.storage.conversion import FORMAT_OF_FIELDS, Converter
from ordthresh.storage.plain_values import BY_TAG, record_of, users_attributes
from ordthresh.storage.record import Fields


class _Converter(Converter):
    """For the objects of one table. What was shared stays so."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}

    def convert(self, value: Any) -> Any:
        if (how := _CONVERSIONS.get(type(value))) is None:
            return value
        if id(value) not in self._seen:
            found = self.build(how, value) if isinstance(how, str) else how(self, value)
            self._seen[id(value)] = found
        return self._seen[id(value)]


Conversion = Callable[[_Converter, Any], Any]


def _dropped(converter: _Converter, old: Any) -> None:
    """For what was only cached, or is read by the conversion of its holder."""


def _family(name: str) -> Conversion:
    return lambda converter, old: converter.build("response family", name=name)


def _expression(converter: _Converter, old: Any) -> Any:
    """Today's class restores itself from its state, which a stand-in only holds."""
    return old if type(old) is BY_TAG["expression"].kind else converter.build("expression", old)


def _subject_fit(converter: _Converter, old: Any) -> Any:
    return converter.build("subject fit", old, mode_jacobians=old.shifts.mode_jacobians)


def _distribution_function(converter: _Converter, old: Any) -> Any:
    """For known subjects, each row had its number in place of z, and the fit held the rest."""
    if (shifts := vars(old.fit).get("shifts")) is None:
        return converter.build("distribution function", old)
    own = {"random": shifts.z, "levels": np.column_stack(shifts.codes), "spreads": shifts.spreads}
    working = converter.build("subject rows", old.rows.working, **own)
    rows = converter.build("encoded", old.rows, working=working)
    return converter.build("distribution function", old, rows=rows)


def _quantiles(converter: _Converter, old: Any) -> Any:
    fields = {name: vars(old)[f"_{name}"] for name in ("distribution", "levels", "categories")}
    return converter.build("quantiles", **converter.new(fields))


def _prediction_fields(converter: _Converter, old: Fields) -> Fields:
    found = converter.build(
        "predicted",
        estimates=converter.new(old["_estimates"]),
        data=converter.build("new data", old["_at"].data, table={}),
        options=old["_at"].options,
        n_averaged=old["_n_averaged"],
    )
    return {"found": found}


def _private(*names: str) -> Callable[[_Converter, Fields], Fields]:
    return lambda converter, old: {name: converter.new(old[f"_{name}"]) for name in names}


# By tag: the fields of a table from its attributes, and those attributes that have gone since.
_TABLES = {
    "marginal means": (_private("means"), ()),
    "state estimates": (_private("means", "title", "lines", "most"), ()),
    "marginal effects": (_private("found"), ()),
    "influence results": (_private("found"), ()),
    "prediction results": (_prediction_fields, ("_estimates", "_at", "_n_averaged")),
}


def upgrade(target: Any, attributes: Fields) -> bool:
    """Fill an empty table from the attributes that it had in the release; False if it is none."""
    record = record_of(type(target))
    if record is None or record.tag not in _TABLES:
        return False
    fields, gone = _TABLES[record.tag]
    vars(target).update(vars(record.built(fields(_Converter(), attributes), FORMAT_OF_FIELDS)))
    vars(target).update(users_attributes(target, attributes, [*record.attributes, *gone]))
    return True


# The release's internal classes, each with its tag or its conversion.
_INTERNAL: dict[str, str | Conversion] = {
    "_messages.Note": "note",
    "data.aliasing.Aliasing": "aliasing",
    "data.centring.Centring": "centring",
    "data.centring.Shift": "shift",
    "data.columns.Labels": "labels",
    "data.dataset.Tally": "tally",
    "data.design.Design": "design",
    "data.encoder.Encoder": "encoder",
    "data.expression.Expression": _expression,
    "data.extents.Extent": "extent",
    "data.formula.Coding": "coding",
    "data.formula.Piece": "piece",
    "data.formula.Sketch": "sketch",
    "data.inputs.FrameTable": lambda converter, old: converter.new(dict(old)),
    "data.new_data.NewData": _dropped,
    "data.pruning.Pruning": "pruning",
    "data.random_centring.MixedCentring": "mixed centring",
    "data.random_factors.RandomFactor": "random factor",
    "data.ratings.Ratings": "ratings",
    "data.schema.Encoded": "encoded",
    "data.schema.Schema": "schema",
    "data.transitions.chain.Chain": "chain",
    "data.weights.DropoutTally": "dropout tally",
    "data.weights.Survey": "survey",
    "data.weights.SurveyTally": "survey tally",
    "estimators.estimate.Association": "association",
    "estimators.estimate.Convergence": "convergence",
    "estimators.estimate.Covariance": "covariance",
    "estimators.estimate.Divergence": "divergence",
    "estimators.estimate.Estimate": "estimate",
    "estimators.estimate.FittedProportions": "fitted proportions",
    "estimators.estimate.Method": "method",
    "estimators.estimate.Pooling": "pooling",
    "estimators.estimate.Settings": "settings",
    "estimators.estimate.Staying": "staying",
    "estimators.hotelling.Hotelling": "hotelling",
    "estimators.hotelling.Shares": "shares",
    "estimators.mixed.accuracy.Accuracy": "accuracy",
    "estimators.mixed.estimator.MixedEstimate": "mixed estimate",
    "estimators.mixed.estimator.MixedSettings": "mixed settings",
    "estimators.mixed.marginal.Conditionals": "conditionals",
    "estimators.satterthwaite.Satterthwaite": "satterthwaite",
    "inference.fit.Fit": "fit",
    "inference.influence.Influence": "influence",
    "inference.intervals.Estimates": "estimates",
    "inference.intervals.Quantiles": _quantiles,
    "inference.intervals._DistributionFunction": _distribution_function,
    "inference.marginal_effects.Effect": "effect",
    "inference.marginal_effects.Margins": "margins",
    "inference.means.Levels": "levels",
    "inference.means.Means": "means",
    "inference.mixed.known_subjects._Shifts": _dropped,
    "inference.mixed.known_subjects._SubjectFit": _subject_fit,
    "inference.mixed.known_subjects._SubjectPredictor": _dropped,
    "inference.mixed.mixed_fit.MixedFit": "mixed fit",
    "inference.mixed.predictor.PopulationPredictor": _dropped,
    "inference.predictions.Target": _dropped,
    "inference.transitions.state_means.BoundedEstimates": "bounded estimates",
    "inference.variables.Variable": "variable",
    "numerics.sparse_rows.SparseRows": "sparse rows",
    "spec.covariates.Covariates": "covariates",
    "spec.cutpoints.Cutpoints": "cutpoints",
    "spec.families.adjacent.AdjacentFamily": _family("adjacent"),
    "spec.families.adjacent.AdjacentLogitFamily": _family("adjacent"),
    "spec.families.cumulative.CumulativeFamily": _family("cumulative"),
    "spec.families.sequential.SequentialFamily": _family("sequential"),
    "spec.predictor.Predictor": _dropped,
    "spec.random_term.RandomTerm": "random term",
    "spec.random_term.RandomTerms": "random terms",
    "spec.specification.Specification": "specification",
}

# What pickle can use as it is, wherever it has moved to.
_UNCHANGED: dict[str, Any] = {
    "data.weights.WeightKind": WeightKind,
    "estimators.methods.estimate": methods.estimate,
    "estimators.mixed.estimator.estimate": mixed.estimate,
    "inference.statistic.TestStatistic": BY_TAG["test statistic"].kind,
    "inference.term_tests._TermTests": BY_TAG["term tests"].kind,
    "reporting.comparison.Comparison": BY_TAG["comparison"].kind,
    "reporting.escaping.EscapedTable": EscapedTable,
    "reporting.estimates.MarginalEffects": BY_TAG["marginal effects"].kind,
    "reporting.estimates.PredictionResults": BY_TAG["prediction results"].kind,
    "reporting.influence_results.InfluenceResults": BY_TAG["influence results"].kind,
    "reporting.marginal_means.MarginalMeans": BY_TAG["marginal means"].kind,
    "reporting.state_tables.StateEstimates": BY_TAG["state estimates"].kind,
    "reporting.summary.Summary": BY_TAG["summary"].kind,
    "reporting.summary.Table": BY_TAG["summary table"].kind,
}


def _at(path: str, stand_in: Any) -> Any:
    """What pickle finds at this path: what is there today, or else the stand-in."""
    if (found := old_paths.found_at(path)) is not None:
        return found
    old_paths.provide(path, lambda: stand_in)
    return stand_in


def _stand_in(path: str) -> type:
    return type(path, (dict,) if path.endswith("FrameTable") else (), {})


_CONVERSIONS = {_at(path, _stand_in(path)): how for path, how in _INTERNAL.items()}
for _path, _today in _UNCHANGED.items():
    _at(_path, _today)
