"""Each kind of covariance, from the sums over clusters.

With B the inverse of the information, n ratings, p parameters, G clusters, and d as in
`jackknife`:

    nonrobust   B
    CR0, HC0    the sum of d d' with d = B s, over subjects or over rows
    HC1         HC0 times n / (n - p)
    cluster     CR0 times G / (G - 1) times (n - 1) / (n - p)
    CR3, HC3    the sum of d d' with d = inv(H - H_i) s; t on G - slopes - 1 df
    pooled      see `pooled`; t on the residual df between subjects, or fewer
    survey      see `stratified`; t on sampling units - survey strata df

Without subjects, "pooled" takes the spacing of the thresholds from the model.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import add

import numpy as np

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.design import Design, DesignSource
from ordthresh.data.weighting.weights import Survey
from ordthresh.estimators.estimate import Covariance, Settings
from ordthresh.estimators.hotelling import Hotelling
from ordthresh.estimators.sandwich import pooled
from ordthresh.estimators.sandwich.clusters import Batch, Clusters, Solved
from ordthresh.estimators.sandwich.influential import deletions
from ordthresh.estimators.sandwich.jackknife import Changes, Deletion
from ordthresh.estimators.sandwich.stratified import survey_covariance

_JACKKNIFES = ("CR3", "HC3", "pooled")
_FEWEST_RESIDUAL_DF = 0.5  # between subjects, from which a dispersion is estimated
_COLLAPSED = 0.1  # a standard error, as a share of the model-based one

Batches = Callable[[Design, Clusters], Iterable[Batch]]


@dataclass(frozen=True)
class PooledSums:
    """`changes` are those of the pooled subjects, and None if there are no subjects."""

    strata: pooled.ErrorStrata
    changes: Changes | None

    def __add__(self, other: PooledSums) -> PooledSums:
        changes = self.changes and other.changes and self.changes + other.changes
        return PooledSums(self.strata + other.strata, changes)


@dataclass(frozen=True)
class ClusterSums:
    """What a covariance needs of some clusters. Those of other clusters can be added."""

    changes: Changes
    pooled: PooledSums | None = None

    def __add__(self, other: ClusterSums) -> ClusterSums:
        both = self.pooled and other.pooled and self.pooled + other.pooled
        return ClusterSums(self.changes + other.changes, both)


def covariance(
    source: DesignSource, settings: Settings, solved: Solved, batches: Batches
) -> Covariance:
    """The covariance that `settings` ask for, from one pass over the clusters."""
    if settings.deletions and (design := source.held) is not None:
        clusters = Clusters.of(design, settings)
        found = deletions(solved, clusters.count, batches(design, clusters))
        return Covariance(solved.bread, deletions=found)
    if settings.cov_type == "nonrobust":
        return Covariance(solved.bread)
    if settings.survey is not None and (design := source.held) is not None:
        return _of_survey(design, settings.survey, solved, batches)
    if solved.spec.n_scale and source.typical.offset is None:
        solved = replace(solved, mean_scale=source.typical.scale.mean(axis=0))
    count, settings = _n_clusters(source, settings), replace(settings, callback=None)
    task = partial(_sums_over, settings, solved, count, batches)
    sums = source.fold(task, add, by_subject=_clusters_are_subjects(source, settings))
    return _from_sums(sums, settings, solved, source.nobs, count)


def require_enough_clusters(source: DesignSource, settings: Settings, n_slopes: int) -> None:
    """Raise, before any iteration, if the covariance would have no degrees of freedom.

    Slopes within subjects, as in variety by occasion, cost a pooled variance none, so there the
    fit itself must tell. GEE is too slow on so few large subjects to be given that chance.
    """
    counts_slopes = settings.cov_type != "pooled" or settings.method == "gee"
    if counts_slopes and settings.cov_type not in ("nonrobust", "survey"):
        _degrees_of_freedom(_n_clusters(source, settings), n_slopes, settings.cov_type)


def _of_survey(design: Design, survey: Survey, solved: Solved, batches: Batches) -> Covariance:
    units = Clusters.of_rows(design) if design.subject is None else Clusters.of_subjects(design)
    found = survey_covariance(survey, solved, batches(design, units))
    # Independent ratings would have at least the model's variance times their smallest weight.
    least = solved.bread * (1.0 if design.weights is None else design.weights.min())
    return replace(found, collapsed=_collapsed(found.matrix, least))


def _clusters_are_subjects(source: DesignSource, settings: Settings) -> bool:
    return source.total_subjects is not None and not settings.cov_type.startswith("HC")


def _n_clusters(source: DesignSource, settings: Settings) -> float:
    if settings.clusters is not None:
        return float(settings.clusters.max() + 1)
    return (_clusters_are_subjects(source, settings) and source.total_subjects) or source.nobs


def _degrees_of_freedom(n_clusters: float, n_slopes: int, kind: str) -> float:
    if n_clusters - n_slopes - 1 < 1:
        what = "a pooled variance" if kind == "pooled" else f"the {kind} sandwich"
        raise ValueError(
            f"Too few subjects for {what}: there are {n_clusters:g}, and with "
            f"{n_slopes} slopes it needs at least {n_slopes + 2}. Check that groups= names the "
            "subject that is rated repeatedly. Otherwise drop terms, give the subjects random "
            "effects in MixedThresholdModel, or pass cov_type='nonrobust', which takes the "
            "ratings as independent (or, under GEE, the working association as true)."
        )
    return n_clusters - n_slopes - 1


def _sums_over(
    settings: Settings, solved: Solved, n_clusters: float, batches: Batches, design: Design
) -> ClusterSums:
    """The sums over a block of whole clusters, out of `n_clusters` in all blocks."""
    clusters = Clusters.of(design, settings)
    deletion = Deletion(solved, settings.cov_type in _JACKKNIFES, settings.default_cov_type)
    own = pooled_changes = Changes(np.zeros_like(solved.bread))
    if settings.cov_type != "pooled":
        for batch in batches(design, clusters):
            own += deletion.changes(batch, clusters.frequencies_of(batch.members))
        return ClusterSums(own)

    locations, sizes = pooled.LocationModel(solved, n_clusters), clusters.sizes(design)
    has_subjects, total = design.subject is not None, None
    centres = None
    if has_subjects and settings.method == "ml" and not settings.bias_reduction:
        centres = pooled.expected_centres(design, solved)
    for batch in map(Batch.listed_singly, batches(design, clusters)):
        frequencies = clusters.frequencies_of(batch.members)
        strata, chosen = locations.strata(
            batch, frequencies, sizes[batch.members], centres, not has_subjects
        )
        total = strata if total is None else total + strata
        if has_subjects and chosen.any():
            pooled_changes += deletion.changes(batch.take(chosen), frequencies[chosen])
        if not chosen.all():
            own += deletion.changes(batch.take(~chosen), frequencies[~chosen])
    assert total is not None
    return ClusterSums(own, PooledSums(total, pooled_changes if has_subjects else None))


def _from_sums(
    sums: ClusterSums, settings: Settings, solved: Solved, n: float, n_clusters: float
) -> Covariance:
    """The covariance of `n` ratings, from the sums over all their clusters."""
    kind, bread, changes = settings.cov_type, solved.bread, sums.changes
    if sums.pooled is not None:
        return _pooled(changes, sums.pooled, settings, solved, n, n_clusters)
    df = _degrees_of_freedom(n_clusters, solved.spec.n_slopes, kind)
    alone, matrix = _leverage_one(changes), _symmetric(changes.matrix)
    if kind in _JACKKNIFES:
        matrix = _symmetric(_with_stand_ins(changes))
        reference = Hotelling(bread, changes.shares, n_clusters, df)
        overshot = 0 if settings.default_cov_type else changes.overshot
        collapsed = _collapsed(matrix, bread)
        return Covariance(matrix, df, n_clusters, alone, reference, collapsed, overshot=overshot)
    spare = max(n - len(bread), 1)
    if kind == "HC1":
        matrix *= n / spare
    elif kind == "cluster" and settings.use_correction:
        matrix *= n_clusters / (n_clusters - 1) * (n - 1) / spare
    return Covariance(matrix, None, n_clusters, alone, None, _collapsed(matrix, bread))


def _pooled(
    own: Changes, sums: PooledSums, settings: Settings, solved: Solved, n: float, n_clusters: float
) -> Covariance:
    locations, strata = pooled.LocationModel(solved, n_clusters), sums.strata
    if strata.residual_df < _FEWEST_RESIDUAL_DF:
        df = _degrees_of_freedom(n_clusters, solved.spec.n_slopes, "pooled")
        # Separation has left no replicates, so assume the worst: a subject's ratings are as one.
        return Covariance(solved.bread * n / n_clusters, df, n_clusters)
    own_matrix = _with_stand_ins(own)
    matrix, pooling = locations.pooled(strata, own_matrix)
    others = solved.bread if sums.changes is None else _with_stand_ins(sums.changes)
    matrix += locations.beyond_locations(locations.beyond_locations(others).T)
    if own_matrix.any():
        matrix += own_matrix - locations.own_part(own_matrix)
    if sums.changes is not None:
        jackknife = others + own_matrix
        matrix = pooled.unpooled_where_larger(matrix, jackknife, settings.unpooled_terms, solved)
    df = max(strata.residual_df * pooled.satterthwaite_share(strata), 1.0)
    return Covariance(_symmetric(matrix), df, n_clusters, pooling=pooling)


def _leverage_one(changes: Changes) -> FloatArray | None:
    return np.concatenate(changes.leverage_one).T if changes.leverage_one else None


def _with_stand_ins(changes: Changes) -> FloatArray:
    """The sum of d d', with the model's own variance in the directions that rest on one cluster."""
    alone = _leverage_one(changes)
    return changes.matrix if alone is None else changes.matrix + alone @ alone.T


def _symmetric(matrix: FloatArray) -> FloatArray:
    return (matrix + matrix.T) / 2


def _collapsed(matrix: FloatArray, bread: FloatArray) -> BoolArray:
    """The parameters whose standard error is implausibly far below the model-based one."""
    return matrix.diagonal() < _COLLAPSED**2 * bread.diagonal()
