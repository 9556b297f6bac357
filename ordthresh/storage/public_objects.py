"""The stored forms of what users hold: links, models and results."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from ordthresh import links
from ordthresh._typing import FloatArray
from ordthresh.curves.distribution_model import DistributionModel
from ordthresh.curves.distribution_results import DistributionResults
from ordthresh.distributions._foreign import AsFrozen
from ordthresh.distributions._laws import LAPLACE
from ordthresh.inference.resampling.bootstrap import Resamples
from ordthresh.models.mixed import MixedThresholdModel
from ordthresh.models.mixed_results import MixedThresholdResults, MixedThresholdResultsWrapper
from ordthresh.models.results import ThresholdResults, ThresholdResultsWrapper
from ordthresh.models.threshold import ThresholdModel
from ordthresh.models.transition import TransitionModel
from ordthresh.models.transition_results import TransitionResults, TransitionResultsWrapper
from ordthresh.power.power_results import PowerResults
from ordthresh.reporting.bootstrap_results import BootstrapResults
from ordthresh.storage.record import Fields, Record, with_attributes

_LINKS = {name: getattr(links, name) for name in links.__all__ if name != "Link"}


def _link_fields(link: Any) -> Fields:
    name = next(kind.__name__ for kind in type(link).__mro__ if kind in _LINKS.values())
    is_laplace = bool(link.shapes) and link._family.base is LAPLACE
    return {"name": name, "arguments": link.shapes | ({"base": "laplace"} if is_laplace else {})}


def from_attributes(tag: str, kind: type, **attributes: str) -> Record:
    """The record of a class that is no more than its `attributes`, given by their stored names."""

    def build(**fields: Any) -> Any:
        return with_attributes(kind, {attributes[name]: field for name, field in fields.items()})

    def store(value: Any) -> Fields:
        return {name: getattr(value, attribute) for name, attribute in attributes.items()}

    return Record(tag, kind, build, store, attributes=attributes.values(), names=tuple(attributes))


def _model(tag: str, kind: type, **further: str) -> Record:
    """The record of a threshold model, whose labels follow from its dataset and specification."""
    bare = from_attributes(tag, kind, dataset="_dataset", spec="_spec", **further)

    def build(**fields: Any) -> Any:
        model = bare.built(fields)
        model._adopt(model._dataset, model._spec)
        return model

    return replace(bare, build=build, attributes=[*bare.attributes, "data"])


def _wrapper(tag: str, kind: type) -> Record:
    return Record(
        tag,
        kind,
        lambda results: kind(results),
        lambda wrapper: {"results": wrapper._results},
        attributes=("_results", "__doc__"),
    )


_CURVE_MODEL = {
    "problem": "_problem", "labels": "_labels", "keys": "_keys", "index": "_index",
    "notes": "_notes", "given_fixed": "_given_fixed", "chooses_system": "_chooses_system",
    "nobs": "nobs",
}  # fmt: skip
_SET_BY_STATSMODELS = ("data", "endog", "exog", "k_constant", "_data_attr", "_init_keys")


def _curve_model_fields(model: DistributionModel) -> Fields:
    fields = {name: getattr(model, attribute) for name, attribute in _CURVE_MODEL.items()}
    return {**fields, "endog": model.endog, "name": model.endog_names, "names": model.exog_names}


def _curve_model(
    endog: FloatArray | None, name: str, names: list[str], **fields: Any
) -> DistributionModel:
    model = with_attributes(DistributionModel, {_CURVE_MODEL[k]: v for k, v in fields.items()})
    LikelihoodModel.__init__(model, np.zeros(1) if endog is None else endog)
    model.data.ynames, model.data.xnames, model._has_data = name, names, endog is not None
    if endog is None:
        model.endog = model.data.endog = model.data.orig_endog = None
    model._adopt(model._problem)
    return model


# What curve results know of their data, and could not find again once those are removed.
_FROM_THE_DATA = {
    "from_values": "_from_values", "open_class": "_open_class", "llf": "llf",
    "classes": "_classes", "moments": "_moments",
}  # fmt: skip
_CURVE_RESULTS_ATTRIBUTES = (
    "model", "_fit", "method", "_sheppard", "_from_values", "_open_class", "params", "family",
    "normalized_cov_params", "scale", "k_constant", "converged", "nobs", "df_model", "df_resid",
    "mle_retvals", "cov_type", "_cache", "_data_attr", "_data_in_cache", "_use_t",
)  # fmt: skip


def findings_of(attributes: Fields) -> Fields:
    return {name: attributes[key] for name, key in _FROM_THE_DATA.items() if key in attributes}


def _curve_results_fields(results: Any) -> Fields:
    return {
        "model": results.model,
        "fit": results._fit,
        "method": results.method,
        "sheppard": results._sheppard,
        "use_t": results.use_t,
        "findings": findings_of(vars(results)),
    }


def _curve_results(
    model: DistributionModel, fit: Any, method: str, sheppard: bool, use_t: bool, findings: Fields
) -> DistributionResults:
    results: Any = DistributionResults(model, fit, method, sheppard)
    results.use_t = use_t
    vars(results).update({_FROM_THE_DATA[name]: found for name, found in findings.items()})
    return results


_RESULTS = {"model": "model", "fit": "_fit", "notes": "_notes"}

PUBLIC_RECORDS = [
    Record(
        "link",
        tuple(_LINKS.values()),
        lambda name, arguments: _LINKS[name](**arguments),
        _link_fields,
        attributes=("_family", "_title", "_shapes"),
    ),
    Record(
        "scipy link",
        links._SciPyLink,
        lambda distribution, title: links._SciPyLink(distribution, title),
        lambda link: {"distribution": link._law.frozen, "title": link._title},
        attributes=("_law", "_title"),
    ),
    Record("as frozen", AsFrozen),
    from_attributes("own link", links.Link),  # a subclass of the user's, with all it holds
    _model("threshold model", ThresholdModel, dropout="_dropout"),
    _model("mixed model", MixedThresholdModel, n_quad="_n_quad", approximation="_approximation"),
    _model("transition model", TransitionModel, paths="_paths"),
    from_attributes("threshold results", ThresholdResults, **_RESULTS),
    from_attributes("mixed results", MixedThresholdResults, **_RESULTS),
    from_attributes("transition results", TransitionResults, **_RESULTS),
    _wrapper("wrapped threshold results", ThresholdResultsWrapper),
    _wrapper("wrapped mixed results", MixedThresholdResultsWrapper),
    _wrapper("wrapped transition results", TransitionResultsWrapper),
    Record(
        "bootstrap results",
        BootstrapResults,
        lambda fit, params, failed, unit, notes: BootstrapResults(
            Resamples(fit, params, failed, unit, notes)
        ),
        lambda found: {
            "fit": found._fit,
            "params": found.params.to_numpy(),
            "failed": found.n_failed,
            "unit": found._unit,
            "notes": found._notes,
        },
        attributes=("_fit", "params", "n_failed", "_unit", "_notes"),
    ),
    from_attributes(
        "power results",
        PowerResults,
        sizes="_sizes",
        rejected="_rejected",
        failed="_failed",
        n_simulations="n_simulations",
        lines="_lines",
        notes="notes",
    ),
    Record(
        "curve model",
        DistributionModel,
        _curve_model,
        _curve_model_fields,
        names=("endog", "name", "names", *_CURVE_MODEL),
        attributes=(
            *_CURVE_MODEL.values(),
            *_SET_BY_STATSMODELS,
            *("_has_data", "family", "fixed", "df_model", "df_resid"),
        ),
    ),
    Record(
        "curve results",
        DistributionResults,
        _curve_results,
        _curve_results_fields,
        attributes=_CURVE_RESULTS_ATTRIBUTES,
    ),
]
