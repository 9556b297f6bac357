"""The options of `fit`, read and checked against the tables of `compatibility`."""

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
from ordthresh.estimators.sandwich.covariances import KINDS, POOLED, SURVEY, CovarianceKind
from ordthresh.models.compatibility import (
    COV_STRUCTS,
    METHODS,
    Restriction,
    method_named,
    restrictions_on,
)
from ordthresh.spec.specification import Specification

_COMMON = ("method", "cov_type", "cov_kwds", "use_t", "disp", "full_output")
_NEUTRAL = {"bias_reduction": False, "pseudocount": 0}
_GEE_SPELLINGS = {"naive": "nonrobust", "robust": "CR0", "bias_reduced": "CR3"}


def read_settings(
    method: Any, given: Mapping[str, Any], dataset: Dataset, spec: Specification
) -> Settings:
    """`given` holds the other options of `fit`, with None for those left out."""
    schema, data = dataset.schema, dataset.ratings
    method = choose("method", method_named(method) if isinstance(method, str) else method, METHODS)
    given = _options_of(method, given)
    reduced = flag("bias_reduction", given.get("bias_reduction", False))
    cov_struct = choose("cov_struct", given.get("cov_struct", "exchangeable"), COV_STRUCTS)
    restrictions = list(restrictions_on(dataset, spec))
    for restriction in restrictions:
        restriction.require_estimator(method, reduced, cov_struct)
    allowed = [n for n in METHODS[method].cov_types if all(n in r.cov_types for r in restrictions)]
    if by_default := "cov_type" not in given:
        own = METHODS[method]
        usual = own.default_with_groups if "groups" in schema.roles else own.default
        kind = KINDS[usual if usual in allowed else allowed[0]]
    else:
        kind = _kind_named(given["cov_type"], method, restrictions)
    # On Dask the count takes a pass, which a warning alone is not worth.
    worth_counting = by_default or kind.pools or data is not None
    worth_counting &= method not in LEAST_SQUARES and kind is not SURVEY
    if schema.chain is not None and kind.is_model_based:  # the likelihood of whole paths
        worth_counting = False
    replication = Replication.of(dataset) if worth_counting else Replication()
    if by_default and replication.needs_pooling and POOLED.name in allowed:
        kind = POOLED
    clusters, corrected = _clusters(kind, given.get("cov_kwds", {}), schema, data)
    return Settings(
        method,
        kind.name,
        reduced,
        number("pseudocount", given.get("pseudocount", 0.0)),
        cov_struct,
        clusters=clusters,
        use_correction=corrected,
        times=schema.times.values if cov_struct == "ar1" else None,
        default_cov_type=by_default,
        small_levels=replication.small_levels,
        mostly_small=replication.mostly_small,
        unpooled_terms=_with_few_columns(schema, spec) if kind.pools else (),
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


def _options_of(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that were not left out, if the method takes them all."""
    known = [*_COMMON, *(name for own in METHODS.values() for name in own.options)]
    reject_unknown("fit", given, dict.fromkeys(known))
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        neutral = name in _NEUTRAL and isinstance(value, numbers.Real) and value == _NEUTRAL[name]
        if name not in (*_COMMON, *METHODS[method].options) and not neutral:
            takers = " or ".join(repr(key) for key, own in METHODS.items() if name in own.options)
            raise ValueError(
                f"{name} does not apply to method={method!r}. Leave it out, or use method={takers}."
            )
    return given


def _kind_named(given: Any, method: str, restrictions: list[Restriction]) -> CovarianceKind:
    own, spellings = METHODS[method].cov_types, {name.lower(): name for name in KINDS}
    name = (spellings | _GEE_SPELLINGS).get(given.lower()) if isinstance(given, str) else None
    name = name or choose("cov_type", given, own)
    for restriction in restrictions:
        restriction.require_cov_type(name)
    if name not in own:
        raise ValueError(
            f"cov_type={given!r} does not apply to method={method!r}. Use "
            f"{' or '.join(map(repr, own))}, or method='ml'."
        )
    return KINDS[name]


def _clusters(
    kind: CovarianceKind, options: Any, schema: Schema, data: Ratings | None
) -> tuple[IntArray | None, bool]:
    if not isinstance(options, Mapping) or (options and not kind.takes_clusters):
        raise ValueError(
            f"cov_kwds is a dict that goes with cov_type='cluster', and cov_type is {kind.name!r}. "
            "To name the subjects for 'CR0' or 'CR3', pass groups= to the model."
        )
    reject_unknown("cov_kwds", options, ("groups", "use_correction"))
    corrected, given = (
        flag("use_correction", options.get("use_correction", True)),
        options.get("groups"),
    )
    if not kind.takes_clusters:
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
