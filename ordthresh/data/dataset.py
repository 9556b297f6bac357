"""A model's data: what is known of the whole, and the source of its blocks of ratings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ordthresh._messages import NotApplicable
from ordthresh._typing import FloatArray
from ordthresh.data.blocks import Blocks, BlockSummary, Merge, OneBlock
from ordthresh.data.building.aliasing import Aliasing
from ordthresh.data.building.centring import Shift
from ordthresh.data.design import Design, DesignSource
from ordthresh.data.ratings import Ratings
from ordthresh.data.schema import Schema
from ordthresh.data.weighting.weights import DropoutTally, SurveyTally
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.cutpoints import Cutpoints


@dataclass(frozen=True)
class Tally:
    """How much data there was, with frequency weights counted."""

    ratings: float
    subjects: float | None
    dropped: float
    survey: SurveyTally | None = None
    dropout: DropoutTally | None = None


@dataclass(frozen=True)
class Dataset:
    """`source` is None once the data are removed, or a Dask DataFrame is left out of a pickle."""

    schema: Schema
    tally: Tally
    cutpoints: Cutpoints
    counts: FloatArray  # the ratings by stratum and category
    source: Blocks[Ratings] | None
    populations: Sequence[str] | None = None  # the columns that the user chose for least squares
    columns_needed: Sequence[str] = ()  # those of the table from which a design is made

    @property
    def blocks(self) -> Blocks[Ratings]:
        if self.source is None:
            raise NotApplicable(
                "This model does not hold its rows: they were removed by remove_data, or it no "
                "longer has its Dask DataFrame, which a pickle leaves out. Build it again."
            )
        return self.source

    @property
    def ratings(self) -> Ratings | None:
        """All the ratings, if they are in memory."""
        return None if self.source is None else self.source.held

    def holding(self, ratings: Ratings) -> Dataset:
        """With these ratings in memory, and their schema."""
        return replace(self, schema=ratings.schema, source=OneBlock(ratings))

    def with_cutpoints(self, cutpoints: Cutpoints) -> Dataset:
        source = self.blocks.map(partial(_with_cutpoints, cutpoints))
        return replace(self, cutpoints=cutpoints, source=source)

    def designs(self, raw: bool = False) -> DesignSource:
        """What an estimator takes: in working coordinates, or if `raw` in the user's."""
        designs = self.blocks.map(partial(_design, raw))
        if designs.held is not None:
            return designs.held
        return _DesignsInPasses(
            designs,
            self.columns_needed,
            self.counts,
            self.tally.ratings,
            self.tally.subjects,
            len(self.schema.occasions or [None]),
            _typical_covariates(self.schema),
        )


def _with_cutpoints(cutpoints: Cutpoints, ratings: Ratings) -> Ratings:
    return replace(ratings, design=ratings.design.with_cutpoints(cutpoints))


def _design(raw: bool, ratings: Ratings) -> Design:
    return replace(ratings.design, covariates=ratings.raw) if raw else ratings.design


@dataclass(frozen=True)
class _DesignsInPasses:
    """The `DesignSource` of data that are not in memory."""

    designs: Blocks[Design]
    columns_needed: Sequence[str]
    counts: FloatArray
    nobs: float
    total_subjects: float | None
    n_occasions: int
    typical: Covariates
    held: None = None

    def map(self, step: Callable[[Design], Design]) -> _DesignsInPasses:
        return replace(self, designs=self.designs.map(step))

    def fold(
        self,
        summarise: Callable[[Design], BlockSummary],
        merge: Merge[BlockSummary],
        by_subject: bool = False,
    ) -> BlockSummary:
        designs = (
            self.designs.by_subject(columns=self.columns_needed) if by_subject else self.designs
        )
        return designs.fold(summarise, merge)


def _typical_covariates(schema: Schema) -> Covariates:
    """Two rows, a standard deviation to either side of zero in each working covariate."""
    location, centring, signs = schema.pruning.location, schema.centring, np.array([[-1.0], [1.0]])

    def rows(aliasing: Aliasing, columns: slice, shift: Shift) -> FloatArray:
        spread = aliasing.spread[columns]
        return signs * (spread if shift.root is None else np.ones_like(spread))

    n_nominal = len(centring.nominal.centre)
    return Covariates(
        x=rows(location, slice(n_nominal, None), centring.x),
        nominal=rows(location, slice(n_nominal), centring.nominal),
        scale=rows(schema.pruning.scale, slice(None), centring.scale),
        random=np.zeros((2, 0)),
        offset=np.zeros(2) if "offset" in schema.roles else None,
        stratum=np.zeros(2, dtype=np.intp),
    )
