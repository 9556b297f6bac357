"""Opens what release 0.1.0 saved, which was its internal objects as they were.

Each internal class of that release is unpickled as a stand-in that only holds its attributes.
When pickle then hands a model or results their attributes, `upgrade` turns the stand-ins into
today's objects.
"""

from __future__ import annotations

import copyreg
import importlib
import math
import re
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ordthresh import links
from ordthresh.data import replication
from ordthresh.data.formulas import captured
from ordthresh.data.formulas.expression import Expression
from ordthresh.storage import old_paths
from ordthresh.storage.conversion import Converter
from ordthresh.storage.plain_values import (
    BY_TAG,
    UnreadableFile,
    record_of,
    users_attributes,
)
from ordthresh.storage.public_objects import findings_of
from ordthresh.storage.record import Fields, with_attributes


class _Old:
    """An object of the release. `convert` makes today's, which is then kept as `converted`."""

    convert: ClassVar[Callable[[Any], Any]]

    def __new__(cls, *items: Any) -> Any:
        old = super().__new__(cls)
        if items:  # of a named tuple
            vars(old)["items"] = items
        return old

    def __getattr__(self, name: str) -> Any:  # it tells type checkers that any attribute may exist
        raise AttributeError(name)


class NotFound:
    """A function of the user's that is not defined here. Only a formula can do without it."""

    def __init__(self, error: Exception) -> None:
        self.error, self.is_spared = error, False


class _Converter(Converter):
    """Several results may share a stand-in, so each holds what it has become."""

    def convert(self, value: Any) -> Any:
        if not isinstance(value, _Old):
            return value
        if "converted" not in vars(value):
            vars(value)["converted"] = type(value).convert(value)
        return value.converted


_new = _Converter().new


def _build(tag: str, old: Any = None, /, **fields: Any) -> Any:
    """Here the `fields` too may hold stand-ins."""
    return _Converter().build(tag, old, **_new(fields))


def _same(tag: str, **old_names: str) -> Callable[[Any], Any]:
    """The conversion of a class of which at most the names of some fields have changed."""
    return lambda old: _build(tag, old, **{k: getattr(old, name) for k, name in old_names.items()})


def _named_tuple(tag: str) -> Callable[[Any], Any]:
    return lambda old: _build(tag, **dict(zip(BY_TAG[tag].arguments, old.items, strict=False)))


# Formulas


def _encoder(old: Any) -> Any:
    expressions = {
        name: _expression(e, name in old.entangled) for name, e in old.expressions.items()
    }
    return _build("encoder", old, expressions=expressions)


def _expression(old: Any, entangled: bool) -> Any:
    """The release tried an expression on a few rows, to see whether it is `entangled` in others."""
    outside: Fields = {name: {} for name in old._lost}
    outside |= {name: {"module": module} for name, module in old._modules.items()}
    outside |= {name: _captured(*stored) for name, stored in old._namespace.items()}
    required, reach = (() if old.handles_missing else old.variables), "OWN_ROW"
    if old.code is not None and len(values := captured.restore(outside)) == len(outside):
        parsed = Expression.parse(old.name, old.variables, values)
        required, reach = parsed.required, parsed.reach.name
    in_order = sorted(old._learnt, key=lambda key: int(re.findall(r"\d+", key)[0]))
    return _build(
        "expression",
        old,
        computed=old.code is not None,
        required=required,
        reach="OTHER_ROWS" if entangled and reach != "OPTIONS" else reach,
        dtypes={},
        outside=outside,
        transforms=[old._learnt[key] for key in in_order],
    )


def _captured(rebuild: Callable[..., Any], parts: tuple[Any, ...]) -> captured.Stored:
    """A value that the formula took from its caller; nothing if it cannot be found again."""
    if isinstance(parts[0], NotFound):
        parts[0].is_spared = True
        return {}
    return captured.store(rebuild(*parts))


# Threshold models


def _specification(old: Any) -> Any:
    n_effects = math.isqrt(2 * old.n_extra)  # n_extra = n_effects (n_effects + 1) / 2
    terms = (_build("random term", n_effects=n_effects),) if n_effects else ()
    return _build("specification", old, random=_build("random terms", terms=terms))


def _schema(old: Any, subjects: Any) -> Any:
    """The labels of a mixed model's subjects, which the rows or the fit held, are now in here."""
    effects = old.encoder.codings["random"].names
    subjects = subjects if effects and subjects else []
    made = vars(old).setdefault("made", {})  # one schema for all that share the old one
    if len(subjects) not in made:
        factors = (_random_factor(old, subjects, effects),) if effects else ()
        made[len(subjects)] = _build("schema", old, centring=old.origin, factors=factors)
    return made[len(subjects)]


def _random_factor(schema: Any, subjects: Any, effects: tuple[str, ...]) -> Any:
    column = schema.roles["groups"]
    title = schema.titles.get(column, column)
    return _build(
        "random factor",
        name="Group" if (column, title) == ("<groups>", "groups") else title,
        columns=(column,),
        labels=(subjects,),
        combinations=np.arange(len(subjects))[:, None],
        effects=effects,
        term_sizes=(len(effects),),
    )


def _ratings(old: Any) -> Any:
    population = old.design.population
    counted = "subjects" if "groups" in old.schema.roles else "ratings"
    design = _build(
        "design",
        old.design,
        n_populations=0 if population is None else int(population.max()) + 1,
        weight_kind=_build("weight kind", value=counted),
    )
    return _build("ratings", old, design=design, schema=_schema(old.schema, old.subjects))


def _dataset(schema: Any, tally: Any, equation: Any, old_ratings: Any) -> Any:
    ratings, cutpoints = _new(old_ratings), _new(equation.cutpoints)
    return _build(
        "dataset",
        schema=_schema(schema, getattr(old_ratings, "subjects", None)),
        tally=tally,
        cutpoints=cutpoints,
        # Counts that do not add up to the tally are known to be of no use.
        counts=np.zeros(cutpoints.seen.shape) if ratings is None else ratings.design.counts,
        source=None if ratings is None else _build("one block", block=ratings),
        populations=None if ratings is None else old_ratings.populations,
    )


def _model(old: Any, tag: str) -> Any:
    dataset = _dataset(old._schema, old._tally, old._equation, old._ratings)
    nodes = {"n_quad": getattr(old, "_n_quad", None)} if tag == "mixed model" else {}
    return _build(tag, dataset=dataset, spec=old._equation, **nodes)


def _conditionals(old: Any) -> Any:
    covariances = old.spreads @ old.spreads.swapaxes(1, 2)
    fields = {"modes": (old.modes,), "covariances": (covariances,), "noiseless": old.exact}
    return _build("conditionals", **fields)


def _convergence(old: Any) -> Any:
    return _build("convergence", old, status=old.status.replace("drifting", "divergent"))


_NEARLY_ONE = 0.75  # leverage times size is at most 1/2 if every subject has all the levels
_LEAST_SQUARES = {
    "sls": "simple least squares (SLS)",
    "wls0": "weighted least squares, occasions independent (WLS0)",
    "wls": "weighted least squares, full covariance (WLS)",
}


def _method(settings: Any, is_mixed: bool) -> Any:
    name = settings.method
    if name in _LEAST_SQUARES:
        description, independent = _LEAST_SQUARES[name], name != "wls"
    elif name == "gee":
        description = f"generalised estimating equations (GEE), {settings.cov_struct}"
        independent = settings.cov_struct == "independence"
    else:
        description = "maximum likelihood" + " with bias reduction" * settings.bias_reduction
        independent = not is_mixed
    return _build(
        "method",
        name=name,
        description=description,
        independent=independent,
        maximises_likelihood=name == "ml" and not settings.bias_reduction,
    )


def _estimate(old: Any, settings: Any) -> Any:
    """What the release kept in `details` are now fields, mostly under the same names."""
    details, is_mixed = dict(old.details), old.equation.n_extra > 0
    if "n_populations" in details:
        counts = {name: details.pop(name) for name in ("n_populations", "n_responses", "n_thin")}
        chi_square = details.pop("chi_square", None)
        details["proportions"] = _build("fitted proportions", **counts, chi_square=chi_square)
    if is_mixed:
        details["noiseless"] = details.pop("endless")
    tag = "mixed estimate" if is_mixed else "estimate"
    return _build(tag, old, spec=old.equation, method=_method(settings, is_mixed), **details)


def _small_levels(fit: Any) -> dict[str, float]:
    """The terms whose levels have few subjects, which the release did not count.

    Without the rows, the size of a level is taken as n = subjects / levels. That holds only if
    each subject has one level, which the jackknife confirms: some leverage is then near 1 / n.
    """
    dataset = _dataset(fit.schema, fit.tally, fit.estimate.equation, fit.data)
    if fit.data is not None:
        return replication.Replication.of(dataset).small_levels
    shares = getattr(fit.estimate.covariance.reference, "shares", [])
    excess = max((part.excess.max() for part in shares), default=0.0)
    leverage, kept, small = excess / (1 + excess), dataset.schema.pruning.kept("x"), {}
    for piece in fit.schema.encoder.codings["x"].pieces:
        if all(contrast is not None for contrast in piece.contrasts):
            n_levels = int(kept[piece.columns].sum()) + 1
            size = max((fit.tally.subjects or fit.tally.ratings) // n_levels, 1)
            if fit.tally.subjects is None:
                confirmed = n_levels >= replication.MANY_LEVELS
            else:
                confirmed = n_levels > 1 and leverage * size > _NEARLY_ONE
            if confirmed and size < replication.MANY_SUBJECTS:
                small[piece.term] = float(size)
    return small


def _fit(old: Any) -> Any:
    is_mixed = old.estimate.equation.n_extra > 0
    settings = old.settings
    if not is_mixed and settings.method not in _LEAST_SQUARES:
        settings = _build("settings", settings, small_levels=_small_levels(old))
    return _build(
        "mixed fit" if is_mixed else "fit",
        old,
        schema=_schema(old.schema, getattr(old, "subjects", None)),
        settings=settings,
        estimate=_estimate(old.estimate, old.settings),
        estimator=_build("estimator", name="mixed" if is_mixed else "threshold"),
    )


def _results(old: Any, tag: str) -> Any:
    return _build(tag, model=old.model, fit=old._fit, notes=old._notes)


def _bootstrap(old: Any, tag: str) -> Any:
    fields = {"fit": old._fit, "failed": old.n_failed, "unit": old._unit, "notes": old._notes}
    return _build(tag, params=old.params.to_numpy(), **fields)


# Frequency curves and links


def _curve_model(old: Any, tag: str) -> Any:
    return _build(
        tag,
        endog=None if old._as_given is None else old.endog,
        name=old.data.ynames,
        names=old.data.xnames,
        nobs=old.nobs,
        # The release chose Johnson's system once, and noted that and any scale that it fixed.
        chooses_system=False,
        given_fixed=old.fixed,
        **{key: getattr(old, f"_{key}") for key in ("problem", "labels", "keys", "index", "notes")},
    )


def _curve_fit(old: Any) -> Any:
    return _build("curve fit", old, estimate=_build("curve estimate", old))


def _curve_results(old: Any, tag: str) -> Any:
    fields = {"fit": old._fit, "sheppard": old._sheppard, "use_t": getattr(old, "_use_t", False)}
    return _build(tag, old, findings=findings_of(vars(old)), **fields)


def _link(old: Any, tag: str) -> Any:
    arguments = dict(getattr(old, "_shapes", ()))
    if arguments and old._family.name.startswith("laplace"):
        arguments["base"] = "laplace"
    name = next(kind.__name__ for kind in old.kind.__mro__ if kind.__name__ in links.__all__)
    return _build(tag, name=name, arguments=arguments)


def _scipy_link(old: Any, tag: str) -> Any:
    return _build(tag, distribution=old._law.frozen, title=old._title)


# Predictions, means and effects


def _means(old: Any) -> Any:
    gap = np.column_stack([old.gap, np.zeros(len(old.gap))])  # as in format 1, with none lacking
    return _build("means", old, gap=gap, compared={}, within={}, chosen={})


def _known_subjects(old: Any) -> Any:
    """The fit behind predictions for known subjects. Their errors have been found already."""
    fit = _fit(old)
    return _build("subject fit", mode_jacobians=(), **BY_TAG["mixed fit"].fields_of(fit) or {})


def _prediction(old: Any) -> Any:
    data = _build("new data", old._at.data, table={})
    found = _build("predicted", estimates=old._estimates, data=data, options={})
    return _build("prediction results", found=found)


class _Finding(_Old):
    """What a method of the results returned. No holder converts it, so it converts itself."""

    def __setstate__(self, attributes: Fields) -> None:
        converted = type(self).convert(with_attributes(_Old, attributes))
        self.__class__, self.__dict__ = type(converted), vars(converted)


_FINDINGS: dict[str, Callable[[Any], Any]] = {
    "reporting.estimates.MarginalEffects": _same("marginal effects", found="_found"),
    "reporting.estimates.PredictionResults": _prediction,
    "reporting.marginal_means.MarginalMeans": _same("marginal means", means="_means"),
}

# By tag: the conversion of what users hold, and those of its attributes that have gone since.
_MODEL = _model, ("_schema", "_equation", "_tally", "_ratings")
_PUBLIC: dict[str, tuple[Callable[[Any, str], Any], tuple[str, ...]]] = {
    "threshold model": _MODEL,
    "mixed model": _MODEL,
    "threshold results": (_results, ()),
    "mixed results": (_results, ()),
    "bootstrap results": (_bootstrap, ()),
    "curve model": (_curve_model, ("_as_given", "_quoted")),
    "curve results": (_curve_results, ()),
    "link": (_link, ()),
    "scipy link": (_scipy_link, ()),
}


def upgrade(target: Any, attributes: Fields) -> None:
    """Fill an empty model, result or link from the attributes that it had in the release."""
    record = record_of(type(target))
    convert, gone = _PUBLIC.get(record.tag, (None, ())) if record else (None, ())
    if record is None or convert is None or not attributes.keys() >= set(gone):
        vars(target).update(attributes)
        return
    old = with_attributes(_Old, {**attributes, "kind": type(target)})
    vars(target).update(vars(convert(old, record.tag)))
    vars(target).update(users_attributes(target, attributes, [*record.attributes, *gone]))


# The release's internal classes. Those with None hold nothing that their holder does not read.
_INTERNAL: dict[str, Callable[[Any], Any] | None] = {
    "_messages.Note": _same("note"),
    "design.aliasing.Aliasing": _same("aliasing"),
    "design.columns.Labels": _same("labels"),
    "design.cutpoints.Cutpoints": _same("cutpoints"),
    "design.design.Covariates": _same("covariates"),
    "design.design.Design": None,
    "design.encoder.Encoder": _encoder,
    "design.equation.Equation": _specification,
    "design.expression.Expression": None,
    "design.formula.Coding": _same("coding"),
    "design.formula.Piece": _same("piece"),
    "design.formula.Sketch": _same("sketch"),
    "design.mixed.MixedOrigin": _same("mixed centring"),
    "design.new_data.NewData": None,
    "design.origin.Origin": _same("centring"),
    "design.origin.Shift": _same("shift"),
    "design.partitions.expressions.SharedExpression": None,
    "design.pruning.Pruning": _same("pruning"),
    "design.ratings.Ratings": _ratings,
    "design.schema.Encoded": None,
    "design.schema.Schema": None,
    "distributions._laws.Moments": _named_tuple("four moments"),
    "estimators.association.Association": _same("association"),
    "estimators.curves.chi_square.Classes": _named_tuple("fitted classes"),
    "estimators.curves.problem.CurveFit": _curve_fit,
    "estimators.curves.problem.Limit": _same("family limit"),
    "estimators.curves.problem.Problem": _same("curve problem"),
    "estimators.curves.samples.Counts": _same("grouped sample"),
    "estimators.curves.samples.Values": _same("raw sample"),
    "estimators.estimate.Convergence": _convergence,
    "estimators.estimate.Covariance": _same("covariance", leverage_one="lone"),
    "estimators.estimate.Divergence": _same("divergence", constraints="walls"),
    "estimators.estimate.Estimate": None,
    "estimators.estimate.Settings": _same("settings"),
    "estimators.methods.estimate": None,
    "estimators.mixed.fit.Accuracy": _same("accuracy"),
    "estimators.mixed.fit.MixedSettings": _same("mixed settings"),
    "estimators.mixed.fit.estimate": None,
    "estimators.mixed.likelihood.Conditionals": _conditionals,
    "estimators.reference.Reference": _same("hotelling"),
    "estimators.reference.Shares": _same("shares", frequencies="copies"),
    "inference.fit.Fit": _fit,
    "inference.fit.Tally": _same("tally"),
    "inference.intervals.Estimates": _same("estimates"),
    "inference.margins.Effect": _same("effect"),
    "inference.margins.Margins": _same("margins"),
    "inference.means.Levels": _same("levels"),
    "inference.means.Means": _means,
    "inference.mixed.fit.MixedFit": _fit,
    "inference.mixed.predictor.PopulationPredictor": None,
    "inference.mixed.subjects._SubjectFit": _known_subjects,
    "inference.mixed.subjects._SubjectPredictor": None,
    "inference.predictions.Target": None,
    "inference.predictor.Predictor": None,
    "inference.variables.Variable": _same("variable"),
    "models.labels.ModelLabels": None,
}
_STAND_INS: dict[str, Any] = {
    **{path: type(path, (_Old,), {"convert": how}) for path, how in _INTERNAL.items()},
    **{path: type(path, (_Finding,), {"convert": how}) for path, how in _FINDINGS.items()},
}
# Its public classes and its helpers that have moved.
_MOVED = {
    "models.distribution.DistributionModel": BY_TAG["curve model"].kind,
    "models.distribution_results.DistributionResults": BY_TAG["curve results"].kind,
    "models.partitioned.PartitionedModel": BY_TAG["threshold model"].kind,
    "design.expression._rebuild": with_attributes,
    "design.expression._unchanged": lambda value: value,
}


def _reconstructor(kind: type, base: type, value: Any) -> Any:
    """How pickle's protocols 0 and 1 make an object."""
    if issubclass(kind, _Old):
        return kind(*(value or ()))
    return vars(copyreg)["_reconstructor"](kind, base, value)


NAMES = {f"ordthresh.{path}": value for path, value in (_STAND_INS | _MOVED).items()}
NAMES["copy_reg._reconstructor"] = _reconstructor


# What a plain `pickle.load` meets


class SavedByFirstRelease(UnreadableFile):
    """The file must be opened with `NAMES`."""


def _refuse() -> None:
    raise SavedByFirstRelease(
        "This file was saved by the first release of ordthresh. Open it with "
        "ordthresh.load(file). Once it is saved again, pickle and load_pickle open it too."
    )


# In every file, the first name that has gone is one of these.
for _path in [
    "design.schema.Schema",
    "inference.margins.Margins",
    "inference.mixed.fit.MixedFit",
    "inference.mixed.subjects._SubjectFit",
    *(path for path in _MOVED if path.startswith("models.")),
]:
    old_paths.provide(_path, _refuse)

# A link that had been used also held its law, which `_link` does not read. Links are found inside
# statsmodels' own results too, so they open without `NAMES`.
_LAWS = {
    "_laws": ["Normal", "Laplace"],
    "_shaped": ["GenLogistic"],
    "_transforms": ["Log", "Logit", "Asinh"],
}
for _module, _names in _LAWS.items():
    for _name in _names:
        setattr(importlib.import_module(f"ordthresh.distributions.{_module}"), _name, _Old)
