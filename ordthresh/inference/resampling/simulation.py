"""Ratings drawn from a fitted model.

A rating is the first category j with P(Y <= j) above a uniform number. Repeated ratings are made
dependent in one of two ways. A model with random effects draws new effects for each subject. A
model without them takes a subject's uniform numbers from a Gaussian copula (`copula.py`).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ordthresh import _limits as limits
from ordthresh._messages import reject_unknown
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.building import subjects
from ordthresh.data.design import Design
from ordthresh.data.random.new_levels import new_levels
from ordthresh.data.reading import new_data
from ordthresh.data.reading.columns import Labels, as_labels, is_number, recode
from ordthresh.data.schema import Encoded, Schema
from ordthresh.inference import dependence
from ordthresh.inference.checks.residuals import generator
from ordthresh.inference.fit import Fit
from ordthresh.inference.means.nesting import joint_codes
from ordthresh.inference.mixed.predictor import PopulationPredictor
from ordthresh.inference.prediction import point_predictions
from ordthresh.inference.resampling import copula
from ordthresh.inference.variables import value_codes
from ordthresh.numerics.codes import copy_numbers
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.predictor import Predictor
from ordthresh.spec.random_term import RandomTerms


@dataclass(frozen=True)
class SimulatedRows:
    """The rows to draw for. With several random factors, `subject` has a column for each.

    New rows have random `terms` of their own, since the places of an ar1 term are theirs.
    """

    at: point_predictions.Target
    subject: IntArray | None
    occasion: IntArray | None
    terms: RandomTerms | None = None


def simulate(fit: Fit, exog: Any, rng: Any, given: Mapping[str, Any]) -> Any:
    options = ("exog", "rng", "groups", "strata", *point_predictions.value_options(fit.schema))
    reject_unknown("simulate", given, options)
    rng, matrix = generator(rng), fitted_correlation(fit)
    if exog is None and all(value is None for value in given.values()):
        rows = fitted_rows(fit)
    else:
        rows = _new_rows(fit, exog, given, matrix)
        new_data.warn_of_unused_counts(fit.schema, exog)
    encoded = rows.at.rows
    predictor = fit.predictor
    if rows.terms is not None:
        predictor = PopulationPredictor(
            replace(fit.spec, random=rows.terms), fit.working, fit.divergence.limit
        )
    codes = draw_ratings(predictor, encoded.working, rows.subject, rows.occasion, matrix, rng)
    point_predictions.warn_of_rows(fit.predictor.cuts(encoded.working)[2], encoded.estimable)
    spread = rows.at.data.spread(np.where(encoded.estimable, codes, np.nan))
    return as_response(fit.schema, spread, rows.at.data.index)


def fitted_correlation(fit: Fit) -> FloatArray | None:
    """The copula's matrix; None if the ratings are independent, or linked by random effects."""
    if not dependence.is_ignored_by_estimate(fit):
        return None
    design = fit.ratings("Simulating the dependence of repeated ratings").design
    return copula.correlation(fit, design, dependence.clusters_of(fit, design))


def draw_ratings(
    predictor: Predictor,
    rows: Covariates,
    subject: IntArray | None,
    occasion: IntArray | None,
    correlation: FloatArray | None,
    rng: np.random.Generator,
) -> IntArray:
    """Categories counted from 0, joined by a copula if there is a `correlation`."""
    if correlation is None or subject is None or not len(subject):
        return predictor.draw(rows, subject, rng)
    return predictor.quantile(rows, copula.uniforms(correlation, subject, occasion, rng))


def repeated_rows(design: Design) -> IntArray:
    """Each row as many times as its frequency weight says."""
    if (frequencies := design.frequencies) is None:
        return np.arange(len(design))
    if (frequencies != np.round(frequencies)).any():
        raise ValueError(
            "freq_weights are not whole numbers, so they do not say how many ratings to draw. "
            "Pass the rows to draw for as exog."
        )
    remedy = "Pass the rows to draw for as exog."
    limits.require(
        "Too many ratings to draw", int(frequencies.sum()), limits.MAX_DRAWN_RATINGS, remedy
    )
    return np.repeat(np.arange(len(design)), frequencies.astype(np.intp))


def fitted_rows(fit: Fit) -> SimulatedRows:
    """The rows of `repeated_rows`, with a subject for each one that a weight stands for."""
    ratings = fit.ratings("Simulating without new data")
    design, rows = ratings.design, repeated_rows(ratings.design)
    subject = None
    if fit.spec.random.joins_subjects:
        assert design.levels is not None
        subject = design.levels[rows]
    elif design.subject is not None or fit.settings.clusters is not None:
        clusters = dependence.clusters_of(fit, design)
        subject = clusters.codes[rows]
        # The subjects that a frequency weight stands for are independent of one another.
        if clusters.frequencies is not None:
            first = (np.cumsum(clusters.frequencies) - clusters.frequencies).astype(np.intp)
            subject = first[subject] + copy_numbers(rows)
    index = None if ratings.index is None else ratings.index[rows]
    working = design.rows(rows)
    at = point_predictions.Target(
        new_data.NewData({}, np.ones(len(rows), dtype=bool), index),
        Encoded(working, working, np.zeros((len(rows), 0))),
    )
    return SimulatedRows(at, subject, None if design.occasion is None else design.occasion[rows])


def _new_rows(
    fit: Fit, exog: Any, given: Mapping[str, Any], matrix: FloatArray | None
) -> SimulatedRows:
    schema, by_occasion = fit.schema, matrix is not None and len(matrix) > 1
    if exog is None and schema.encoder.variables:
        raise ValueError("Values of options go with new data. Pass those as exog.")
    needed = dict.fromkeys(schema.grouping_roles, dependence.is_repeated(fit))
    needed["time"] = schema.by_time or by_occasion
    needed["strata"] = needed.get("groups", False)  # sampling units may be numbered within them
    data = new_data.read(schema, exog, ["offset", *(r for r in needed if needed[r])], given)
    at = point_predictions.Target(data, schema.encode(data.table, len(data)))
    if schema.factors:
        angles = fit.working[fit.spec.correlations]
        levels, terms = new_levels(schema.factors, data.table, angles)
        return SimulatedRows(at, levels, None, terms)
    if (groups := schema.roles.get("groups")) not in data.table or groups is None:
        return SimulatedRows(at, None, None)
    subject = as_labels(data.table[groups], schema.title(groups)).used()
    if (strata := schema.roles.get("strata")) is not None and strata in data.table:
        codes, count = joint_codes(value_codes(data.table[strata]), subject.codes)
        subject = Labels(codes, range(count))
    if matrix is None or not by_occasion or schema.occasions is None:
        return SimulatedRows(at, subject.codes, None)
    time = schema.title(schema.roles["time"])
    labels = as_labels(data.table[schema.roles["time"]], time)
    occasion = recode(labels, schema.occasions, time, "the occasions that were fitted", "")
    single = np.flatnonzero(copula.own_variances(matrix)[occasion] == 0)
    duplicate = subjects.find_duplicate(subject[single], Labels(occasion[single], schema.occasions))
    if duplicate is not None:
        raise ValueError(
            f"{duplicate.in_words(schema.title(groups), time)} The fit saw one rating of a subject "
            "at that occasion, so it cannot say how alike two would be. Give each subject a label "
            "of its own, or fit data that have such ratings with subsamples=True."
        )
    return SimulatedRows(at, subject.codes, occasion)


def as_response(schema: Schema, codes: FloatArray, index: pd.Index | None) -> Any:
    """Numbers where their order is the categories', and otherwise an ordered Categorical."""
    labels = pd.Index(list(schema.categories))
    values = pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), labels, True)
    if all(map(is_number, labels)) and labels.is_monotonic_increasing:
        values = np.asarray(values)
    return np.asarray(values) if index is None else pd.Series(values, index, name=schema.response)
