"""Cumulative probabilities that cross, as nominal effects allow them to.

In a family with ordered cuts, a category's *width* is its upper location less its lower one, and
its probability is negative where that is. A logarithmic barrier keeps chosen widths positive.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import add

import numpy as np
from scipy import sparse

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import Design, DesignSource
from ordthresh.estimators.estimate import Estimate
from ordthresh.numerics.codes import distinct_rows
from ordthresh.numerics.linalg import dense
from ordthresh.numerics.newton import INFEASIBLE, Evaluation, Objective
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.specification import CROSSED, Specification

_MOST_WIDTHS = 10_000  # that are collected from several blocks
_MOST_ROWS = 500  # with more distinct nominal covariates, no category rests on a single rating
ACTIVE_WIDTH = 1e-3  # a category narrower than this is being held open by the barrier
_WIDEST = 500.0  # the barrier has long vanished at this width, and its exponential is finite


def crossed(spec: Specification, rows: Covariates, params: FloatArray) -> BoolArray:
    """Rows by inner categories: where the upper location lies below the lower one."""
    if not spec.family.ordered:
        return np.zeros((len(rows), spec.cutpoints.n_categories - 2), dtype=bool)
    locations = spec.drift(rows, params)  # an offset moves all of a row's locations alike
    return locations[:, 1:] < locations[:, :-1] - CROSSED


def count_crossed(design: Design, estimate: Estimate) -> IntArray:
    """The number of rows in which any category is negative, and then each inner category's."""
    spec = estimate.spec
    where = crossed(spec, design.covariates, estimate.params)
    if estimate.divergence:
        finite = (
            spec.support(design.covariates, estimate.divergence.limit).slots
            < spec.cutpoints.n_slots
        )
        where &= finite[:, 1:] & finite[:, :-1]
    where = np.column_stack([where.any(axis=1), where])
    if design.pattern is not None and where.any():
        where = where[design.pattern]
    return where.sum(axis=0)


def with_crossings(source: DesignSource, estimate: Estimate) -> Estimate:
    """The estimate with its crossings counted, if the results will have no rows to count."""
    if source.held is not None:
        return estimate
    return replace(estimate, crossed=source.fold(partial(count_crossed, estimate=estimate), add))


def crossing_widths(source: DesignSource, spec: Specification, params: FloatArray) -> FloatArray:
    """The widths of the categories that are negative at `params`, as rows of coefficients."""
    return source.fold(partial(_negative_widths, spec, params), _distinct_widths)


def _negative_widths(spec: Specification, params: FloatArray, block: Design) -> FloatArray:
    rows = rows_with_own_widths(block.covariates)
    return widths_at(spec, rows, crossed(spec, rows, params))


def rows_with_own_widths(rows: Covariates) -> Covariates:
    """One for each set of thresholds and each value of the nominal covariates."""
    rows = rows.take(distinct_rows(np.column_stack([rows.stratum, rows.nominal])))
    return replace(rows, x=np.zeros(rows.x.shape))


def widths_at(spec: Specification, rows: Covariates, where: BoolArray) -> FloatArray:
    """As rows of coefficients; `where` chooses among the rows by inner categories."""
    row, category = np.nonzero(where)
    return spec.jacobian_at(rows, row, category + 1) - spec.jacobian_at(rows, row, category)


def all_widths(spec: Specification, rows: Covariates) -> sparse.csr_matrix | None:
    """Those between finite thresholds at each level of the nominal effects, if there are levels."""
    if not (spec.n_nominal and spec.family.ordered):
        return None
    if len(rows := rows_with_own_widths(rows)) > _MOST_ROWS:
        return None
    finite = spec.all_slots(rows) < spec.cutpoints.n_slots
    return sparse.csr_matrix(widths_at(spec, rows, finite[:, 1:] & finite[:, :-1]))


def _distinct_widths(first: FloatArray, second: FloatArray) -> FloatArray:
    widths = np.unique(np.concatenate([first, second]), axis=0)
    if len(widths) > _MOST_WIDTHS:
        raise ValueError(
            "The nominal effects make cumulative probabilities cross at more than "
            f"{_MOST_WIDTHS:,} distinct values of their covariates, too many to collect from the "
            "partitions. Merge sparse categories, or group or drop the nominal covariates."
        )
    return widths


def with_barrier(objective: Objective, widths: FloatArray, weight: float) -> Objective:
    """Add weight * log(1 - exp(-width)), which keeps widths positive but never rewards growth."""

    def bounded(params: FloatArray, order: int) -> Evaluation:
        width = widths @ params
        point = objective(params, order) if width.min() > 0 else INFEASIBLE
        if point.gradient is None or point.value is None:
            return INFEASIBLE
        slope = 1 / np.expm1(np.minimum(width, _WIDEST))
        information = point.information
        if information is not None:
            information = dense(information) + (widths.T * (weight * slope * (1 + slope))) @ widths
        value = point.value - weight * np.log1p(slope).sum()
        return Evaluation(value, point.gradient + weight * slope @ widths, information)

    return bounded
