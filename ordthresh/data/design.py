"""The arrays that every estimator works from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.blocks import BlockSummary, Merge
from ordthresh.data.weighting.weights import WeightKind
from ordthresh.numerics.codes import combine, representatives
from ordthresh.numerics.sparse_rows import rarest_columns
from ordthresh.spec.covariates import Covariates, Index
from ordthresh.spec.cutpoints import Cutpoints
from ordthresh.spec.families.response_family import Outcomes
from ordthresh.spec.specification import Specification


class DesignSource(Protocol):
    """Ratings that an estimator visits a block at a time. A `Design` is a source of one block.

    Only `fold` reads the ratings. The totals are known beforehand, and count the weights.
    """

    @property
    def counts(self) -> FloatArray:
        """Ratings by stratum and category."""

    @property
    def nobs(self) -> float: ...

    @property
    def total_subjects(self) -> float | None:
        """None if the ratings have no subjects."""

    @property
    def n_occasions(self) -> int: ...

    @property
    def typical(self) -> Covariates:
        """Some rows whose covariates have the spread of all, with an offset if there is one."""

    @property
    def held(self) -> Design | None:
        """All the ratings, if they are in memory."""

    def map(self, step: Callable[[Design], Design]) -> DesignSource:
        """The source with each block changed, in a way that keeps its totals."""

    def fold(
        self,
        summarise: Callable[[Design], BlockSummary],
        merge: Merge[BlockSummary],
        by_subject: bool = False,
    ) -> BlockSummary:
        """The merged summaries of all blocks. Only `by_subject` are they sure to have subjects."""


@dataclass(frozen=True)
class Design:
    """Validated ratings with their covariates, and no labels.

    Where rows repeat, `covariates` holds the distinct ones and `pattern` gives each rating's;
    `rows` hides the difference. With a `limit`, a direction of the parameters that separates
    the ratings, their likelihood is its limit along that direction. `y`, `subject`, `occasion`
    and `population` are codes counted from 0.
    """

    covariates: Covariates
    pattern: IntArray | None
    y: IntArray
    cutpoints: Cutpoints
    weights: FloatArray | None = None
    subject: IntArray | None = None
    n_subjects: int = 0
    occasion: IntArray | None = None
    n_occasions: int = 1
    population: IntArray | None = None
    limit: FloatArray | None = None
    n_populations: int = 0
    weight_kind: WeightKind = WeightKind.RATINGS
    levels: IntArray | None = None  # ratings by random factors, if there are several
    subject_copies: FloatArray | None = None  # where no rating's weight need show them

    def __len__(self) -> int:
        return len(self.y)

    def rows(self, index: Index = slice(None)) -> Covariates:
        """The covariates of some ratings, one row each."""
        return self.covariates.take(index if self.pattern is None else self.pattern[index])

    @property
    def stratum(self) -> IntArray:
        stratum = self.covariates.stratum
        return stratum if self.pattern is None else stratum[self.pattern]

    @property
    def likeness(self) -> IntArray:
        """A key that sorts the ratings so that neighbours share thresholds and levels."""
        rows = self.covariates
        key = rows.stratum * (rows.x.shape[1] + 1) + rarest_columns(rows.x)
        return key if self.pattern is None else key[self.pattern]

    def outcomes(self, spec: Specification) -> Outcomes:
        """The ratings as the specification's family sees them."""
        outcomes = spec.outcomes(self.stratum, self.y)
        if self.limit is None:
            return outcomes
        return spec.certain(outcomes, spec.gone_along(self.rows(), outcomes, self.limit))

    @cached_property
    def nobs(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    @cached_property
    def subject_weights(self) -> FloatArray:
        """How many identical subjects each subject stands for."""
        if self.subject_copies is not None:
            return self.subject_copies
        frequencies = np.ones(self.n_subjects)
        if self.weights is not None and self.weight_kind.counts_subjects:
            frequencies[self.subject] = self.weights
        elif self.weights is not None and self.weight_kind.grows_over_visits:
            # The chance of being seen is 1 at a subject's first visit, and then falls.
            frequencies[self.subject] = np.inf
            np.minimum.at(frequencies, np.asarray(self.subject), self.weights)
        return frequencies

    @property
    def has_subsamples(self) -> bool:
        """Whether a subject may have several ratings at an occasion, which any weights count."""
        return self.subject is not None and self.weight_kind.counts_ratings

    @property
    def counts_within_subjects(self) -> FloatArray | None:
        """How many identical ratings of its subject each row stands for; None if one."""
        return self.weights if self.weight_kind.counts_ratings else None

    @property
    def weights_within_subjects(self) -> FloatArray | None:
        """Each rating's weight of any kind, less its subject's frequency; None if one."""
        if self.weights is not None and self.weight_kind.grows_over_visits:
            return self.weights / self.subject_weights[self.subject]
        return None if self.weight_kind.counts_subjects else self.weights

    @property
    def frequencies(self) -> FloatArray | None:
        """How many identical rows each row stands for; None if one."""
        if self.weight_kind.grows_over_visits:
            return self.subject_weights[self.subject]
        return self.weights if self.weight_kind.has_copies else None

    @property
    def level_codes(self) -> list[IntArray]:
        """Each rating's level of each random factor. A single factor is the subject."""
        if self.levels is not None:
            return list(self.levels.T)
        return [] if self.subject is None else [self.subject]

    @cached_property
    def counts(self) -> FloatArray:
        """Ratings by stratum and category."""
        return cross_tabulate(self.stratum, self.y, self.cutpoints.seen.shape, self.weights)

    @property
    def total_subjects(self) -> float | None:
        return None if self.subject is None else float(self.subject_weights.sum())

    @property
    def typical(self) -> Covariates:
        return self.covariates

    @property
    def held(self) -> Design:
        return self

    def map(self, step: Callable[[Design], Design]) -> Design:
        return step(self)

    def fold(
        self,
        summarise: Callable[[Design], BlockSummary],
        merge: Merge[BlockSummary],
        by_subject: bool = False,
    ) -> BlockSummary:
        return summarise(self)

    def take(self, index: Index) -> Design:
        """Some of the ratings. Cutpoints and the codes of subjects stay as they are."""
        by_rating = ("pattern", "y", "weights", "subject", "occasion", "population", "levels")
        parts = {name: own[index] for name in by_rating if (own := getattr(self, name)) is not None}
        covariates = self.covariates.take(index) if self.pattern is None else self.covariates
        return replace(self, covariates=covariates, **parts)

    def blocks(self, size: int) -> Iterator[Design]:
        """The ratings in consecutive runs, to bound the memory of a pass over them."""
        if len(self) <= size:
            yield self
        else:
            yield from (self.take(slice(at, at + size)) for at in range(0, len(self), size))

    def histories(self, index: IntArray) -> tuple[IntArray | None, IntArray]:
        """Group the subjects whose covariates are the same at each of their ratings.

        `index` has a row of positions for each subject. The result is each subject's group (None
        if the covariates do not repeat) and the positions of one subject from each group.
        """
        if self.pattern is None:
            return None, index
        coded = ((column, len(self.covariates)) for column in self.pattern[index].T)
        kind, count = combine(coded, len(index))
        return kind, index[representatives(kind, count)]

    def with_cutpoints(self, cutpoints: Cutpoints) -> Design:
        return replace(self, cutpoints=cutpoints)

    def collapsed(self) -> Design:
        """One weighted row for all identical ratings: the same likelihood, without subjects."""
        if self.pattern is None:
            return self
        cell, count = combine(
            [(self.pattern, len(self.covariates)), (self.y, self.cutpoints.n_categories)], len(self)
        )
        kept = self.take(representatives(cell, count))
        weights = np.bincount(cell, self.weights, count).astype(float)
        return Design(kept.rows(), None, kept.y, self.cutpoints, weights, limit=self.limit)


def cross_tabulate(
    row: IntArray, column: IntArray, shape: tuple[int, ...], weights: FloatArray | None = None
) -> FloatArray:
    cell = column if shape[0] == 1 else row * shape[1] + column
    return np.bincount(cell, weights, shape[0] * shape[1]).reshape(shape).astype(float)


def rows_by_cluster(
    cluster: IntArray, n_clusters: int, max_rows: int, likeness: IntArray | None = None
) -> Iterator[tuple[IntArray, IntArray]]:
    """Batches of equally large clusters: their codes, and a row of positions for each.

    With the rows' `likeness`, similar clusters come together.
    """
    sizes = np.bincount(cluster, minlength=n_clusters)
    order = np.argsort(cluster, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        members = np.flatnonzero(sizes == size)
        step = max(1, max_rows // size)
        if likeness is not None and len(members) > step:
            keys = likeness[order[starts[members, None] + np.arange(size)]].min(axis=1)
            members = members[np.argsort(keys, kind="stable")]
        for at in range(0, len(members), step):
            batch = members[at : at + step]
            yield batch, order[starts[batch, None] + np.arange(size)]
