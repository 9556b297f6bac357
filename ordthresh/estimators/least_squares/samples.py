"""The counts that least squares works from. A sample is one population at one occasion."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from operator import add
from typing import Any

import numpy as np

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray
from ordthresh.data.design import Design, DesignSource, cross_tabulate
from ordthresh.estimators.estimate import Settings
from ordthresh.estimators.pair_tables import pair_tables
from ordthresh.estimators.sandwich import kind_of
from ordthresh.numerics.block_sizes import column_spans
from ordthresh.spec.covariates import Covariates


@dataclass(frozen=True)
class Samples:
    """All that least squares needs of the data; counts and pairs add up over subjects."""

    counts: FloatArray  # populations by occasions by categories
    pairs: FloatArray | None  # as `pair_tables` gives them; None if occasions are independent
    rows: Covariates  # one for each population and occasion; any where there are no ratings

    def __add__(self, other: Samples) -> Samples:
        seen = self.counts.any(axis=2).ravel()

        def either(own: Any, others: Any) -> Any:
            return None if own is None else np.where(seen, own.T, others.T).T

        rows = Covariates(*map(either, vars(self.rows).values(), vars(other.rows).values()))
        pairs = None if self.pairs is None or other.pairs is None else self.pairs + other.pairs
        return Samples(self.counts + other.counts, pairs, rows)


def _require_size(n_populations: int, n_occasions: int, n_categories: int) -> None:
    side = n_occasions * n_categories
    remedy = "Merge categories, or use method='ml'."
    what = "Too many occasions by categories for least squares"
    limits.require(what, side, limits.MAX_BLOCK, remedy)
    limits.require(
        f"Too many cells in the covariances of {n_populations:,} populations",
        n_populations * side**2,
        limits.MAX_BLOCK_CELLS,
        f"A continuous covariate makes a population of every subject: group it. {remedy}",
    )


def samples_of(source: DesignSource, settings: Settings) -> Samples:
    """Tabulate the ratings, in one pass."""
    # Pairs give the covariance between occasions, for the weights or for the errors.
    wanted = settings.method == "wls" or not kind_of(settings).is_model_based
    with_pairs = wanted and source.total_subjects is not None and source.n_occasions > 1
    return source.fold(partial(_tabulate, with_pairs), add, by_subject=with_pairs)


def _tabulate(with_pairs: bool, design: Design) -> Samples:
    assert design.population is not None
    count, n_categories = design.n_populations, design.cutpoints.n_categories
    _require_size(count, design.n_occasions, n_categories)
    counts = np.zeros((count * design.n_occasions, n_categories))
    representative = np.zeros(len(counts), dtype=np.intp)  # one rating of each sample
    for span in column_spans(len(design), counts.size):
        sample = design.population[span]
        if design.occasion is not None:
            sample = sample * design.n_occasions + design.occasion[span]
        weights = None if design.weights is None else design.weights[span]
        counts += cross_tabulate(sample, design.y[span], counts.shape, weights)
        representative[sample] = np.arange(span.start, span.stop)
    pairs = None
    if with_pairs:
        pairs = pair_tables(design, design.y, n_categories, design.population, count)
    return Samples(
        counts.reshape(count, design.n_occasions, -1),
        pairs,
        design.rows(representative).written_out(),
    )
