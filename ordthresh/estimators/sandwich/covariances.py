"""Each kind of covariance, as a class.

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

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import ClassVar

import numpy as np

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.design import Design, DesignSource
from ordthresh.estimators.estimate import Covariance, Settings
from ordthresh.estimators.hotelling import Hotelling
from ordthresh.estimators.sandwich import pooled
from ordthresh.estimators.sandwich.clusters import Batch, Clusters, Solved
from ordthresh.estimators.sandwich.influential import deletions
from ordthresh.estimators.sandwich.jackknife import Changes, Deletion
from ordthresh.estimators.sandwich.stratified import survey_covariance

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
    kind = kind_of(settings)
    if settings.deletions and (design := source.held) is not None:
        clusters = kind.clusters(design, settings)
        found = deletions(solved, clusters.count, batches(design, clusters))
        return Covariance(solved.bread, deletions=found)
    return kind.estimate(source, settings, solved, batches)


@dataclass(frozen=True)
class CovarianceKind(ABC):
    """What a `cov_type` computes, and all that other files may know of it.

    In its `description`, {} stands for the subjects. If it works `by_rows`, it takes each row as a
    cluster even where there are subjects.
    """

    name: str
    description: str
    by_rows: bool = False

    is_model_based: ClassVar[bool] = False
    is_plain_sandwich: ClassVar[bool] = False  # which sees no variance where clusters all agree
    leaves_out: ClassVar[bool] = False  # whether it deletes each cluster, as the jackknife does
    pools: ClassVar[bool] = False
    takes_clusters: ClassVar[bool] = False  # from cov_kwds

    @abstractmethod
    def estimate(
        self, source: DesignSource, settings: Settings, solved: Solved, batches: Batches
    ) -> Covariance: ...

    def require_enough_clusters(
        self, source: DesignSource, settings: Settings, n_slopes: int
    ) -> None:
        """Raise, before any iteration, if the covariance would have no degrees of freedom."""
        return

    def clusters(self, design: Design, settings: Settings) -> Clusters:
        if settings.clusters is not None:
            return Clusters.of_codes(settings.clusters)
        return Clusters.of_rows(design) if self.by_rows else Clusters.of_units(design)

    def df_of_t(self, n_clusters: float, n_slopes: int) -> float:
        """Those that `use_t=True` gives a sandwich which has none of its own."""
        return _spare_clusters(n_clusters, n_slopes)

    def is_as_published(self, settings: Settings) -> bool:
        """Whether the user has named a jackknife, which then follows its published formula."""
        return False


class _ModelBased(CovarianceKind):
    is_model_based = True

    def estimate(
        self, source: DesignSource, settings: Settings, solved: Solved, batches: Batches
    ) -> Covariance:
        return Covariance(solved.bread)


class _OfSurvey(CovarianceKind):
    is_plain_sandwich = True

    def estimate(
        self, source: DesignSource, settings: Settings, solved: Solved, batches: Batches
    ) -> Covariance:
        design = source.held
        assert settings.survey is not None and design is not None
        units = Clusters.of_units(design)
        found = survey_covariance(settings.survey, solved, batches(design, units))
        # Independent ratings would have at least the model's variance times their smallest weight.
        least = solved.bread * (1.0 if design.weights is None else design.weights.min())
        return replace(found, collapsed=_collapsed(found.matrix, least))


class _Sandwich(CovarianceKind):
    """The sum of d d' over the clusters, whose blocks may be visited one at a time."""

    is_plain_sandwich = True

    def estimate(
        self, source: DesignSource, settings: Settings, solved: Solved, batches: Batches
    ) -> Covariance:
        if solved.spec.n_scale and source.typical.offset is None:
            solved = replace(solved, mean_scale=source.typical.scale.mean(axis=0))
        count, settings = self._n_clusters(source, settings), replace(settings, callback=None)
        task = partial(self._sums_over, settings, solved, count, batches)
        sums = source.fold(task, add, by_subject=self._has_subjects(source))
        return self._from_sums(sums, settings, solved, source.nobs, count)

    def require_enough_clusters(
        self, source: DesignSource, settings: Settings, n_slopes: int
    ) -> None:
        self._degrees_of_freedom(self._n_clusters(source, settings), n_slopes)

    def _deletion(self, solved: Solved, settings: Settings, design: Design) -> Deletion:
        rows = design.covariates if self.leaves_out else None
        return Deletion(solved, self.leaves_out, settings.default_cov_type, rows)

    def _has_subjects(self, source: DesignSource) -> bool:
        return source.total_subjects is not None and not self.by_rows

    def _n_clusters(self, source: DesignSource, settings: Settings) -> float:
        if settings.clusters is not None:
            return float(settings.clusters.max() + 1)
        return (self._has_subjects(source) and source.total_subjects) or source.nobs

    def _degrees_of_freedom(self, n_clusters: float, n_slopes: int) -> float:
        if (df := _spare_clusters(n_clusters, n_slopes)) < 1:
            what = "a pooled variance" if self.pools else f"the {self.name} sandwich"
            raise ValueError(
                f"Too few subjects for {what}: there are {n_clusters:g}, and with "
                f"{n_slopes} slopes it needs at least {n_slopes + 2}. Check that groups= names the "
                "subject that is rated repeatedly. Otherwise drop terms, give the subjects random "
                "effects in MixedThresholdModel, or pass cov_type='nonrobust', which takes the "
                "ratings as independent (or, under GEE, the working association as true)."
            )
        return df

    def _sums_over(
        self,
        settings: Settings,
        solved: Solved,
        n_clusters: float,
        batches: Batches,
        design: Design,
    ) -> ClusterSums:
        """The sums over a block of whole clusters, out of `n_clusters` in all blocks."""
        clusters, own = self.clusters(design, settings), Changes(np.zeros_like(solved.bread))
        deletion = self._deletion(solved, settings, design)
        for batch in batches(design, clusters):
            own += deletion.changes(batch, clusters.frequencies_of(batch.members))
        return ClusterSums(own)

    def _from_sums(
        self, sums: ClusterSums, settings: Settings, solved: Solved, n: float, n_clusters: float
    ) -> Covariance:
        """The covariance of `n` ratings, from the sums over all their clusters."""
        self._degrees_of_freedom(n_clusters, solved.spec.n_slopes)
        alone, matrix = _leverage_one(sums.changes), _symmetric(sums.changes.matrix)
        matrix *= self._correction(settings, n, max(n - len(matrix), 1), n_clusters)
        return Covariance(matrix, None, n_clusters, alone, None, _collapsed(matrix, solved.bread))

    def _correction(self, settings: Settings, n: float, spare: float, n_clusters: float) -> float:
        """The factor for small samples; `spare` is n - p."""
        return 1.0


class _ScaledSandwich(_Sandwich):
    def _correction(self, settings: Settings, n: float, spare: float, n_clusters: float) -> float:
        return n / spare


class _ClusterSandwich(_Sandwich):
    """With the correction and the degrees of freedom of statsmodels."""

    takes_clusters = True

    def df_of_t(self, n_clusters: float, n_slopes: int) -> float:
        return n_clusters - 1

    def _correction(self, settings: Settings, n: float, spare: float, n_clusters: float) -> float:
        return n_clusters / (n_clusters - 1) * (n - 1) / spare if settings.use_correction else 1.0


class _Jackknife(_Sandwich):
    leaves_out = True

    def is_as_published(self, settings: Settings) -> bool:
        return not (settings.default_cov_type or settings.deletions)

    def _from_sums(
        self, sums: ClusterSums, settings: Settings, solved: Solved, n: float, n_clusters: float
    ) -> Covariance:
        changes, df = sums.changes, self._degrees_of_freedom(n_clusters, solved.spec.n_slopes)
        alone, matrix = _leverage_one(changes), _symmetric(_with_stand_ins(changes))
        reference = Hotelling(solved.bread, changes.shares, n_clusters, df)
        overshot = 0 if settings.default_cov_type else changes.overshot
        collapsed = _collapsed(matrix, solved.bread)
        return Covariance(matrix, df, n_clusters, alone, reference, collapsed, overshot=overshot)


class _Pooled(_Sandwich):
    is_plain_sandwich, leaves_out, pools = False, True, True

    def require_enough_clusters(
        self, source: DesignSource, settings: Settings, n_slopes: int
    ) -> None:
        """Slopes within subjects, as in variety by occasion, cost a pooled variance no df.

        So the fit itself must tell. GEE is too slow on so few large subjects to get that chance.
        """
        if settings.method == "gee":
            super().require_enough_clusters(source, settings, n_slopes)

    def _sums_over(
        self,
        settings: Settings,
        solved: Solved,
        n_clusters: float,
        batches: Batches,
        design: Design,
    ) -> ClusterSums:
        clusters = self.clusters(design, settings)
        deletion = self._deletion(solved, settings, design)
        own = pooled_changes = Changes(np.zeros_like(solved.bread))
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
        self, sums: ClusterSums, settings: Settings, solved: Solved, n: float, n_clusters: float
    ) -> Covariance:
        assert sums.pooled is not None
        locations, strata = pooled.LocationModel(solved, n_clusters), sums.pooled.strata
        if strata.residual_df < _FEWEST_RESIDUAL_DF:
            df = self._degrees_of_freedom(n_clusters, solved.spec.n_slopes)
            # Separation has left no replicates, so assume that a subject's ratings are as one.
            return Covariance(solved.bread * n / n_clusters, df, n_clusters)
        own, changes = _with_stand_ins(sums.changes), sums.pooled.changes
        matrix, pooling = locations.pooled(strata, own)
        others = solved.bread if changes is None else _with_stand_ins(changes)
        matrix += locations.beyond_locations(locations.beyond_locations(others).T)
        if own.any():
            matrix += own - locations.own_part(own)
        if changes is not None:
            terms = settings.unpooled_terms
            matrix = pooled.unpooled_where_larger(matrix, others + own, terms, solved)
        df = max(strata.residual_df * pooled.satterthwaite_share(strata), 1.0)
        return Covariance(_symmetric(matrix), df, n_clusters, pooling=pooling)


MODEL_BASED = _ModelBased("nonrobust", "model-based")
CR0 = _Sandwich("CR0", "sandwich over {}")
CR3 = _Jackknife("CR3", "jackknife sandwich over {}")
POOLED = _Pooled("pooled", "one variance between {} for all small levels")
SURVEY = _OfSurvey("survey", "linearised over the sampling units")
KINDS: dict[str, CovarianceKind] = {
    kind.name: kind
    for kind in (
        *(MODEL_BASED, CR0, CR3, POOLED),
        _Sandwich("HC0", "sandwich over rows", by_rows=True),
        _ScaledSandwich("HC1", "sandwich over rows, scaled", by_rows=True),
        _Jackknife("HC3", "jackknife sandwich over rows", by_rows=True),
        _ClusterSandwich("cluster", "sandwich over clusters"),
        SURVEY,
    )
}


def kind_of(settings: Settings) -> CovarianceKind:
    return KINDS[settings.cov_type]


def _spare_clusters(n_clusters: float, n_slopes: int) -> float:
    return n_clusters - n_slopes - 1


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
