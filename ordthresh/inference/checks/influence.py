"""How much each subject moves the effects: deletion diagnostics.

The change d is the estimate less the estimate without the subject. It is approximated by one
Newton step, d = inv(H - H_i) s_i, for the subject's score s_i and its part H_i of the information
H (Preisser and Qaqish 1996). Estimators that offer no such step are fitted again.

Cook's distance is d' inv(V) d / q over the q effects, with V their model-based covariance. A
sandwich would not do for V: it is itself made of the changes, so a subject would hide its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import NotApplicable, warn
from ordthresh._progress import progress
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import rows_by_cluster
from ordthresh.data.ratings import Ratings
from ordthresh.estimators.estimate import Deletions
from ordthresh.inference.fit import Fit
from ordthresh.inference.resampling.refits import Refitter, aligned

_MOST_REFITS = 2_000  # that are made unasked
_NEGLIGIBLE = 1e-5  # of a standard error


@dataclass(frozen=True)
class Influence:
    """Subjects by effects, in the user's parameters, with each subject's Cook's distance.

    A change is NaN if the effect diverges in the fit, or cannot be estimated without the subject.
    It is infinite if the effect diverges without the subject, which only a refit can show.
    """

    fit: Fit
    index: pd.Index
    unit: str  # "subject" or "row"
    changes: FloatArray
    distances: FloatArray
    exact: bool


def influence(fit: Fit, exact: bool) -> Influence:
    ratings, effects = fit.ratings("Influence"), fit.spec.effects
    _require_applicable(fit)
    # The clusters of a covariance have no labels, so it is always subjects that are left out.
    refitter = Refitter.of(replace(fit, settings=replace(fit.settings, clusters=None)), "Influence")
    size, remedy = refitter.clusters.count * len(effects), "Fit a part of the data."
    limits.require("Too many subjects by effects", size, limits.MAX_BLOCK_CELLS, remedy)
    settings = replace(refitter.settings, deletions=not exact)
    model_based = fit.estimator(ratings.design, fit.spec, settings, refitter.start).covariance
    covariance = model_based.matrix[np.ix_(effects, effects)]
    if model_based.deletions is None:
        working, changes = _by_refits(fit, refitter, asked=exact)
    else:
        working = model_based.deletions.changes
        changes = _in_user_parameters(fit, model_based.deletions, covariance)
    diverging = fit.diverging[effects]
    changes[:, diverging] = np.nan
    distances = _cooks_distances(fit, working, covariance)
    if model_based.deletions is None:
        distances[np.isnan(changes[:, ~diverging]).any(axis=1)] = np.nan
        distances[np.isinf(changes).any(axis=1)] = np.inf
    index = _index(ratings)
    return Influence(fit, index, refitter.unit, changes, distances, model_based.deletions is None)


def _require_applicable(fit: Fit) -> None:
    if not len(fit.spec.effects):
        raise NotApplicable("The model has thresholds only, and so no effects to be influenced.")
    if not fit.estimate.convergence.converged:
        raise ValueError(
            "Influence is measured from the estimate, and the fit has not converged. Raise "
            "maxiter, or simplify the model."
        )


def _index(ratings: Ratings) -> pd.Index:
    if factors := ratings.schema.factors:
        return pd.Index(list(factors[0].levels), name=factors[0].name, tupleize_cols=False)
    if ratings.subjects is not None:
        title = ratings.schema.title(ratings.schema.roles["groups"])
        return pd.Index(list(ratings.subjects), name=title, tupleize_cols=False)
    if ratings.index is not None:
        return ratings.index
    return pd.RangeIndex(len(ratings.design)) if ratings.kept is None else pd.Index(ratings.kept)


def _in_user_parameters(fit: Fit, deletions: Deletions, covariance: FloatArray) -> FloatArray:
    effects = fit.spec.effects
    jacobian = fit.to_working(fit.unit_rows(effects))[:, effects]
    changes = deletions.changes @ jacobian.T
    errors = np.sqrt(np.maximum(((jacobian @ covariance) * jacobian).sum(axis=1), 0.0))
    direction, effect = np.nonzero(
        np.abs(deletions.leverage_one @ jacobian.T) > _NEGLIGIBLE * errors
    )
    changes[deletions.leverage_one_clusters[direction], effect] = np.nan
    return changes


def _cooks_distances(fit: Fit, changes: FloatArray, covariance: FloatArray) -> FloatArray:
    """Under separation, over the combinations of the effects that are finite."""
    if fit.divergence:
        finite = fit.divergence.finite_combinations(fit.unit_rows(fit.spec.effects))
        changes, covariance = changes @ finite, finite.T @ covariance @ finite
    if not len(covariance):
        raise NotApplicable(
            "Every effect diverges, so no subject's influence can be measured. Fit with "
            "bias_reduction=True."
        )
    errors = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    return ((changes / errors @ axes) ** 2 / variances).mean(axis=1)


def _by_refits(fit: Fit, refitter: Refitter, asked: bool) -> tuple[FloatArray, FloatArray]:
    """The changes in the working parameters, and in the user's."""
    first, kind = _identical_subjects(refitter)
    if not asked:
        remedy = "This estimator has no one-step approximation. Pass exact=True to wait for them."
        limits.require("Too many refits", len(first), _MOST_REFITS, remedy)
    effects = fit.spec.effects
    working, own = np.full((2, len(first), len(effects)), np.nan)
    with progress("refit without a subject", total=len(first)) as task:
        for at, subject in enumerate(first):
            frequencies = refitter.frequencies.copy()
            frequencies[subject] = max(frequencies[subject] - 1, 0)
            if (found := refitter.refit(refitter.design_with(frequencies))) is not None:
                working[at] = aligned(fit, found.spec, found.params)[effects]
                own[at] = aligned(fit, found.spec, replace(fit, estimate=found).params)[effects]
            task.advance()
    if failed := np.isnan(working).all(axis=1)[kind].sum():
        remedy = "" if fit.estimate.proportions is None else " A pseudocount makes that rare."
        warn(
            f"For {failed:,} of the {len(kind):,} {refitter.unit}s, the fit without it does not "
            f"exist or does not converge, so its changes are NaN.{remedy}",
            ValueWarning,
        )
    return (fit.estimate.params[effects] - working)[kind], (fit.finite_params[effects] - own)[kind]


def _identical_subjects(refitter: Refitter) -> tuple[IntArray, IntArray]:
    """One subject of each kind, and each subject's kind. Identical subjects share a refit."""
    design, clusters = refitter.design, refitter.clusters
    same_as = np.arange(clusters.count)
    # The model of staying may tell apart subjects who are identical in the design.
    if design.pattern is not None and not refitter.weighting.is_estimated:
        parts = (design.pattern, design.y, design.occasion, design.population, design.weights)
        rows = np.column_stack([part for part in parts if part is not None])
        for members, index in rows_by_cluster(clusters.codes, clusters.count, len(design)):
            histories = rows[index].reshape(len(members), -1)
            _, first, kind = np.unique(histories, axis=0, return_index=True, return_inverse=True)
            same_as[members] = members[first[kind.ravel()]]
    return np.unique(same_as, return_inverse=True)
