"""Point predictions on the fitted rows or on new data, labelled for the user.

"linear" is x'beta + offset. Every other kind is read from the predictor's P(Y <= j): "class" is
the most probable category, and "mean" the sum of each category's score times its probability.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import choose, listing, reject_unknown, warn
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.reading import new_data
from ordthresh.data.reading.new_data import NewData
from ordthresh.data.schema import Encoded, Schema
from ordthresh.inference.fit import Fit
from ordthresh.inference.parameters import LabelledParameters
from ordthresh.inference.prediction import quantiles
from ordthresh.spec.predictor import Predictor

KINDS = ("prob", "cumprob", "linear", "class", "mean", *quantiles.OPTIONS)


@dataclass(frozen=True)
class Target:
    """The rows to predict at: those of `data` that are complete, encoded.

    `options` holds `q` and `value`, if the user gave them.
    """

    data: NewData
    rows: Encoded
    options: Mapping[str, Any] = field(default_factory=dict)


def target(
    fit: LabelledParameters,
    exog: Any,
    given: Mapping[str, Any],
    roles: Sequence[str] = ("time", "offset"),
    averaged: bool = False,
) -> Target:
    """New data, or the fitted rows. `roles` are the options whose columns the rows need."""
    schema = fit.schema
    options = {name: given[name] for name in quantiles.OPTIONS.values() if name in given}
    given = {name: value for name, value in given.items() if name not in options}
    if exog is None and all(value is None for value in given.values()):
        ratings = fit.ratings("A prediction without new data")
        complete = np.ones(len(ratings.design), dtype=bool)
        weights = ratings.design.weights if averaged else None
        data = NewData(ratings.table, complete, ratings.index, weights)
        return Target(data, ratings.encoded(), options)
    if exog is None and schema.encoder.variables and "x" not in schema.arrays:
        raise ValueError(f"{listing(given, quote=False)} go with new data. Pass those as exog.")
    roles = [role for role in roles if role != "time" or schema.by_time]
    data = new_data.read(schema, exog, roles, given, averaged)
    if averaged:
        new_data.warn_if_unweighted(data, fit.data)
    if schema.by_time and "time" not in roles:  # no thresholds, so separation has none to unsettle
        return Target(data, schema.encode(data.table, len(data)), options)
    return Target(data, fit.encode(data.table, len(data)), options)


def value_options(schema: Schema) -> tuple[str, ...]:
    """What may be passed beside the data: values in place of its columns, `q` and `value`."""
    common = ("time", "offset", "nominal", "scale", *quantiles.OPTIONS.values())
    return common + ("exog_re",) * ("random" in schema.arrays)


def predict(
    fit: LabelledParameters,
    exog: Any,
    which: str,
    given: Mapping[str, Any],
    predictor: Predictor | None = None,
) -> Any:
    choose("which", which, KINDS)
    reject_unknown("predict", given, ("exog", "which", *value_options(fit.schema)))
    quantiles.read_points(fit.schema, which, given)
    at = target(fit, exog, given, ("offset",) if which == "linear" else ("time", "offset"))
    if which == "linear":
        return at.data.label(linear_predictor(fit, at.rows))
    return predict_at(fit.schema, at, which, predictor or fit.predictor)


def predict_at(schema: Schema, at: Target, which: str, predictor: Predictor) -> Any:
    found = predictor.cumulative(at.rows.working)
    estimable = at.rows.estimable
    warn_of_rows(found.crossed, estimable)
    if (points := quantiles.read_points(schema, which, at.options)) is not None:
        if which == "quantile":
            values = schema.scores[quantiles.categories_at(found.below, points.numbers)]
        else:
            values = quantiles.exceedance(found.above, points.numbers)
        values[~estimable] = np.nan
        return at.data.label(values if points.labels else values[:, 0], points.labels)
    values = found.below if which == "cumprob" else found.probabilities
    values[~estimable] = np.nan
    if which == "mean":
        return at.data.label(values @ schema.scores)
    if which != "class":
        return at.data.label(values, schema.categories[: values.shape[1]])
    codes = at.data.spread(np.where(estimable, values.argmax(axis=1), np.nan))
    codes = np.nan_to_num(codes, nan=-1).astype(int)
    classes = pd.Categorical.from_codes(codes, pd.Index(list(schema.categories)), ordered=True)
    return np.asarray(classes) if at.data.index is None else pd.Series(classes, at.data.index)


def linear_predictor(fit: LabelledParameters, rows: Encoded) -> FloatArray:
    """x'beta + offset, from the user's zero of each covariate."""
    values = fit.spec.linear(rows.raw, fit.finite_params)
    if fit.divergence:
        gradients = np.zeros((len(values), fit.spec.size))
        gradients[:, fit.spec.slopes] = rows.raw.x
        values = fit.limit_of(values, fit.to_working(gradients))
    warn_of_rows(np.zeros(0, dtype=bool), rows.estimable)
    return np.where(rows.estimable, values, np.nan)


def warn_of_rows(crossed: BoolArray, estimable: BoolArray) -> None:
    if crossed.any():
        warn(
            f"The model's cumulative probabilities cross in {crossed.sum():,} of "
            f"{len(crossed):,} rows. They were sorted to give valid probabilities; do not rely "
            "on those rows.",
            ValueWarning,
        )
    if not estimable.all():
        warn(
            f"{(~estimable).sum():,} of {len(estimable):,} rows need an effect that the data "
            "could not estimate (see the notes of the summary), and are NaN.",
            ValueWarning,
        )


def threshold_table(fit: Fit) -> pd.DataFrame:
    """All the cutpoints, with those of empty categories infinite or repeated."""
    schema, spec = fit.schema, fit.spec
    cutpoints = spec.cutpoints
    values = cutpoints.expand(fit.finite_params[spec.thresholds])
    if fit.divergence:
        gradients = cutpoints.expand(fit.unit_rows(np.arange(spec.size)[spec.thresholds]))
        values = fit.limit_of(values, fit.to_working(gradients))
    index = pd.Index(["all"])
    if schema.time is not None and schema.occasions is not None:
        index = pd.Index(list(schema.occasions), name=schema.title(schema.time))
    table = spec.by_cut(values)
    return pd.DataFrame(table, index=index, columns=schema.cut_names)
