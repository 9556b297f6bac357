"""The options of `fit`, checked against what each method can honour."""

from __future__ import annotations

import numbers
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import choose, reject_unknown, show
from ordthresh._progress import write_line
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.dataset import Dataset
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading import columns
from ordthresh.data.replication import Replication
from ordthresh.data.schema import Schema
from ordthresh.estimators.estimate import Settings
from ordthresh.estimators.methods import LEAST_SQUARES
from ordthresh.spec.specification import Specification

METHODS = ("ml", *LEAST_SQUARES, "gee")
# statsmodels' names for its optimisers all ask for the maximum, which Newton's method finds.
OPTIMISERS = ("newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "minimize", "basinhopping")
ITERATIVE = ("start_params", "maxiter", "tol", "gtol", "callback")
COMMON = ("method", "cov_type", "cov_kwds", "use_t", "disp", "full_output")
_OWN = {
    "ml": ("bias_reduction", *ITERATIVE),
    "gee": ("cov_struct", *ITERATIVE),
    **dict.fromkeys(LEAST_SQUARES, ("pseudocount",)),
}
_NEUTRAL = {"bias_reduction": False, "pseudocount": 0}
_COV_TYPES = {
    "ml": ("nonrobust", "CR0", "CR3", "pooled", "HC0", "HC1", "HC3", "cluster", "survey"),
    "gee": ("nonrobust", "CR0", "CR3", "pooled"),
    **dict.fromkeys(LEAST_SQUARES, ("nonrobust", "CR0")),
}
_GEE_SPELLINGS = {"naive": "nonrobust", "robust": "CR0", "bias_reduced": "CR3"}
_STRUCTURES = ("exchangeable", "independence", "ar1", "unstructured")


def read_settings(
    method: Any, given: Mapping[str, Any], dataset: Dataset, spec: Specification
) -> Settings:
    """`given` holds the other options of `fit`, with None for those left out."""
    schema, data = dataset.schema, dataset.ratings
    if not (isinstance(method, str) and method in OPTIMISERS):
        choose("method", method, METHODS)
    method = "ml" if method in OPTIMISERS else method
    reject_unknown("fit", given, dict.fromkeys([*COMMON, *(n for o in _OWN.values() for n in o)]))
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        neutral = name in _NEUTRAL and isinstance(value, numbers.Real) and value == _NEUTRAL[name]
        if name not in (*COMMON, *_OWN[method]) and not neutral:
            takers = " or ".join(repr(other) for other in METHODS if name in _OWN[other])
            raise ValueError(
                f"{name} does not apply to method={method!r}. Leave it out, or use method={takers}."
            )
    reduced = flag("bias_reduction", given.get("bias_reduction", False))
    _require_supported(method, reduced, schema, spec)
    _require_weights_honoured(method, reduced, given, dataset)
    by_default = "cov_type" not in given
    cov_type = _cov_type(method, given.get("cov_type"), dataset)
    # On Dask the count takes a pass, which a warning alone is not worth.
    worth_counting = by_default or cov_type == "pooled" or data is not None
    worth_counting &= method not in LEAST_SQUARES and cov_type != "survey"
    if schema.chain is not None and cov_type == "nonrobust":  # the likelihood of whole paths
        worth_counting = False
    replication = Replication.of(dataset) if worth_counting else Replication()
    # Pooling assumes that all subjects have one variance, which weighted ones do not.
    if by_default and replication.needs_pooling and dataset.tally.weighting is None:
        cov_type = "pooled"
    cov_struct = choose("cov_struct", given.get("cov_struct", "exchangeable"), _STRUCTURES)
    if cov_struct in ("ar1", "unstructured") and schema.occasions is None:
        raise ValueError(
            f"cov_struct={cov_struct!r} has an association for each pair of occasions, so the "
            "model needs time=. Pass it, or use 'exchangeable'."
        )
    clusters, corrected = _clusters(cov_type, given.get("cov_kwds", {}), schema, data)
    return Settings(
        method,
        cov_type,
        reduced,
        number("pseudocount", given.get("pseudocount", 0.0)),
        cov_struct,
        clusters=clusters,
        use_correction=corrected,
        times=schema.times.values if cov_struct == "ar1" else None,
        default_cov_type=by_default,
        small_levels=replication.small_levels,
        mostly_small=replication.mostly_small,
        unpooled_terms=_with_few_columns(schema, spec) if cov_type == "pooled" else (),
        survey=None if data is None else data.survey,
        **iteration_settings(given, schema, spec),
    )


def _with_few_columns(schema: Schema, spec: Specification) -> list[IntArray]:
    """The slopes of each term that has one or two. Columns of an array may belong together."""
    if spec.n_scale:  # the model itself says how the spread differs
        return []
    if "x" in schema.arrays:
        return [np.arange(spec.n_slopes)] if spec.n_slopes <= 2 else []
    terms = (np.array(own) for own in schema.terms(spec).values())
    return [own for own in terms if len(own) <= 2 and own[0] < spec.n_slopes]


def iteration_settings(
    given: Mapping[str, Any], schema: Schema, spec: Specification
) -> dict[str, Any]:
    """maxiter, tol and callback of `Settings`."""
    tol = min(number("tol", given.get("tol", Settings.tol)), number("gtol", given.get("gtol", 1.0)))
    listeners = [given["callback"]] if "callback" in given else []
    if listeners and not callable(listeners[0]):
        raise ValueError("callback must be a function that takes the parameters.")
    listeners += [_iteration_printer()] if given.get("disp") else []

    def callback(params: FloatArray) -> None:
        for listener in listeners:
            listener(schema.centring.restore(spec, params)[0].copy())

    maxiter = int(number("maxiter", given.get("maxiter", Settings.maxiter)))
    return {"maxiter": maxiter, "tol": tol, "callback": callback if listeners else None}


def is_switched_off(value: Any) -> bool:
    """Whether an option is None, False or 0, and so asks nothing of a model that lacks it."""
    return value is None or (isinstance(value, numbers.Real) and value == 0)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise ValueError(f"{name}={show(value)} must be True or False.")
    return bool(value)


def number(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name}={show(value)} must be a finite number, zero or more.")
    return float(value)


def read_params(values: Any, names: list[str], what: str) -> FloatArray:
    """A vector of the user's parameters; a Series is matched by name."""
    if isinstance(values, pd.Series) and set(values.index) == set(names):
        values = values if list(values.index) == names else values[names]
    try:
        params = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be numbers, in the order of result.params.") from error
    if params.shape != (len(names),):
        raise ValueError(
            f"{what} has shape {params.shape}, but the model has {len(names)} parameters: slopes, "
            "then the thresholds themselves, as in model.exog_names."
        )
    if not np.isfinite(params).all():
        raise ValueError(
            f"{what} must be finite, but {names[np.isfinite(params).argmin()]!r} is not. If it "
            "diverged in a fit, put a large value in its place."
        )
    return params


def _iteration_printer() -> Callable[[FloatArray], None]:
    started, count, last = time.perf_counter(), 0, None

    def report(params: FloatArray) -> None:
        nonlocal count, last
        change = "" if last is None else f", largest change {np.abs(params - last).max():.1e}"
        count, last = count + 1, params
        write_line(f"Iteration {count}: {time.perf_counter() - started:.1f} s{change}")

    return report


def _require_supported(method: str, reduced: bool, schema: Schema, spec: Specification) -> None:
    if method == "gee" and "groups" not in schema.roles:
        raise ValueError("method='gee' needs groups=, the subject that is rated repeatedly.")
    if method in LEAST_SQUARES and spec.n_scale:
        raise ValueError(
            f"method={method!r} is linear and cannot fit scale effects. Use 'ml' or 'gee'."
        )
    if (free := spec.link.free_shapes) and (method != "ml" or reduced):
        how = "bias_reduction=True" if reduced else f"method={method!r}"
        raise ValueError(
            f"{how} cannot estimate the link's shape {' and '.join(free)}. Give it a value in "
            "the link, or use plain method='ml'."
        )


def _require_weights_honoured(
    method: str, reduced: bool, given: Mapping[str, Any], dataset: Dataset
) -> None:
    asked = "bias_reduction=True" if reduced else f"method={method!r}"
    if dataset.tally.survey is not None and (method != "ml" or reduced):
        raise ValueError(
            f"{asked} cannot honour a survey's sampling_weights and strata. Use plain method='ml', "
            "whose errors allow for the design."
        )
    if method == "gee":
        asked = f"cov_struct={show(given.get('cov_struct', 'exchangeable'))}"
    plain = (method == "ml" and not reduced) or asked == "cov_struct='independence'"
    if dataset.schema.dropout is not None and not plain:
        raise ValueError(
            f"{asked} cannot honour the weights of dropout=. Use plain method='ml', or "
            "method='gee' with cov_struct='independence'."
        )


def _require_cov_type_of_weights(name: str, dataset: Dataset) -> None:
    if dataset.tally.survey is not None and name != "survey":
        raise ValueError(
            f"cov_type={name!r} does not allow for a survey's sampling_weights and strata. Leave "
            "it out to get 'survey', and name any clusters with groups=."
        )
    if dataset.tally.survey is None and name == "survey":
        raise ValueError("cov_type='survey' needs a model with sampling_weights= or strata=.")
    if dataset.schema.dropout is not None and name not in ("CR3", "CR0"):
        raise ValueError(
            f"cov_type={name!r} does not allow for the estimated weights of dropout=. Use 'CR3', "
            "the default, or 'CR0'."
        )


def _cov_type(method: str, given: Any, dataset: Dataset) -> str:
    if given is None and dataset.tally.survey is not None:
        return "survey"
    if given is None:
        robust = method == "gee" or (method == "ml" and "groups" in dataset.schema.roles)
        return "CR3" if robust else "CR0" if method == "sls" else "nonrobust"
    spellings = {name.lower(): name for name in _COV_TYPES["ml"]} | _GEE_SPELLINGS
    name = spellings.get(given.lower()) if isinstance(given, str) else None
    if name is None:
        return choose("cov_type", given, _COV_TYPES[method])
    _require_cov_type_of_weights(name, dataset)
    if name not in _COV_TYPES[method]:
        raise ValueError(
            f"cov_type={given!r} does not apply to method={method!r}. Use "
            f"{' or '.join(map(repr, _COV_TYPES[method]))}, or method='ml'."
        )
    return name


def _clusters(
    cov_type: str, options: Any, schema: Schema, data: Ratings | None
) -> tuple[IntArray | None, bool]:
    if not isinstance(options, Mapping) or (options and cov_type != "cluster"):
        raise ValueError(
            f"cov_kwds is a dict that goes with cov_type='cluster', and cov_type is {cov_type!r}. "
            "To name the subjects for 'CR0' or 'CR3', pass groups= to the model."
        )
    reject_unknown("cov_kwds", options, ("groups", "use_correction"))
    corrected, given = (
        flag("use_correction", options.get("use_correction", True)),
        options.get("groups"),
    )
    if cov_type != "cluster":
        return None, corrected
    own = given is None or (isinstance(given, str) and given == schema.roles.get("groups"))
    if own and "groups" in schema.roles:
        return None, corrected
    if given is not None and data is None:
        raise ValueError(
            "cov_kwds['groups'] needs the rows in memory, and cannot be used with a Dask "
            "DataFrame. Name the column of the clusters as groups= of the model."
        )
    if given is None or isinstance(given, str) or data is None:
        raise ValueError(
            "cov_type='cluster' needs a cluster for each row: pass cov_kwds={'groups': "
            "data['column']}, or groups= to the model."
        )
    column, index = columns.read(given, "cov_kwds['groups']"), data.given_index
    if len(column) == data.n_given and data.kept is not None:
        column = column[data.kept]
    elif len(column) == len(data.design):
        index = data.index
    misaligned = (
        isinstance(given, pd.Series) and index is not None and not given.index.equals(index)
    )
    if len(column) != len(data.design) or misaligned or columns.missing_in(column) is not None:
        raise ValueError(
            f"cov_kwds['groups'] needs a value for each of the {data.n_given:,} rows of the data, "
            "with none missing and, if it is a Series, the same index."
        )
    return columns.as_labels(column, "cov_kwds['groups']").used().codes, corrected
