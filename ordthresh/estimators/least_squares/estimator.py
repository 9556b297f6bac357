"""The least-squares estimators of Bakinowska and Kala (2007).

The transformed proportions eta of all populations follow the linear model
E(eta) = X params, with the covariance S of `delta_method.py`. S has a block for each population,
and S0 is S with zeros between occasions. With weights W and B = (X'WX)^-1, the estimate is
B X'W eta, and its covariance is

    method    W        cov_type 'nonrobust'    cov_type 'CR0'
    sls       I        B X'S0 X B              B X'S X B
    wls0      S0^-1    B                       B X'W S W X B
    wls       S^-1     B                       B

A `pseudocount` adds that many imaginary subjects to each population, spread evenly over all
histories of ratings, and so evenly over the cells of every table.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ordthresh import _limits as limits
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import DesignSource
from ordthresh.estimators.crossing import crossed, with_crossings
from ordthresh.estimators.estimate import (
    Convergence,
    Covariance,
    Estimate,
    FittedProportions,
    Method,
    Settings,
)
from ordthresh.estimators.least_squares import delta_method, gls
from ordthresh.estimators.least_squares.samples import Samples, samples_of
from ordthresh.estimators.sandwich import kind_of
from ordthresh.spec.cutpoints import Cutpoints
from ordthresh.spec.observed import influence, observed_cuts
from ordthresh.spec.specification import Specification

_METHODS = {
    "sls": Method("sls", "simple least squares (SLS)", independent=True),
    "wls0": Method(
        "wls0", "weighted least squares, occasions independent (WLS0)", independent=True
    ),
    "wls": Method("wls", "weighted least squares, full covariance (WLS)", independent=False),
}

_RATINGS_PER_CATEGORY = 3  # with no more than this on average, a sample's weights are unreliable


class Unfit(ValueError):
    """The estimator does not exist, because of the cut above `category` in one sample.

    `reason` is 'none below', 'none above', 'empty' (the category itself, which makes S singular),
    'uncompared' (the category is empty, and the family compares it with others) or 'singular'.
    """

    def __init__(self, reason: str, population: int, occasion: int, category: int) -> None:
        super().__init__(reason, population, occasion, category)
        self.reason, self.population = reason, population
        self.occasion, self.category = occasion, category


@dataclass(frozen=True)
class _LinearModel:
    """The responses eta and their design X, in the order of population, occasion and cut."""

    used: BoolArray  # populations by occasions by cuts: those that have a response
    response: FloatArray
    influence: FloatArray  # u of `delta_method.py`, for each population
    design: FloatArray

    def populations(self) -> Iterator[tuple[int, slice]]:
        """Each population that has responses, with their positions."""
        sizes = self.used.sum(axis=(1, 2))
        ends = np.cumsum(sizes)
        return ((i, slice(ends[i] - sizes[i], ends[i])) for i in np.flatnonzero(sizes).tolist())


def cutpoints_for(cutpoints: Cutpoints, pseudocount: float) -> Cutpoints:
    """Imaginary subjects take every category, so with them none is empty."""
    if not pseudocount or cutpoints.seen.all():
        return cutpoints
    return Cutpoints.of(np.ones_like(cutpoints.seen), cutpoints.structure)


def fit(source: DesignSource, spec: Specification, settings: Settings) -> Estimate:
    samples = samples_of(source, settings)
    estimate = _fit_samples(samples, spec, settings)
    crosses = crossed(spec, samples.rows, estimate.params).any()
    return with_crossings(source, estimate) if crosses else estimate


def _fit_samples(samples: Samples, spec: Specification, settings: Settings) -> Estimate:
    counts = samples.counts + settings.pseudocount / samples.counts.shape[2]
    model = _linear_model(samples, counts, spec)
    try:
        found = gls.solve(_blocks(model, counts, samples.pairs, settings))
    except gls.SingularBlock as error:
        raise _explain_singular(error, model, counts) from None
    proportions = FittedProportions(
        n_populations=len(counts),
        n_responses=len(model.response),
        n_thin=_count_thin(samples.counts, model.used, settings.method),
        chi_square=None if settings.method == "sls" else found.chi_square,
    )
    return Estimate(
        spec,
        found.params,
        Covariance(found.covariance),
        Convergence(condition_number=found.condition_number),
        method=_METHODS[settings.method],
        proportions=proportions,
    )


def _linear_model(samples: Samples, counts: FloatArray, spec: Specification) -> _LinearModel:
    """One response for each finite cutpoint of each sample, even if it spans empty categories."""
    rows, by_sample = samples.rows, counts.reshape(-1, counts.shape[2])
    used = spec.distinct_cuts[rows.stratum] & samples.counts.any(axis=2).reshape(-1, 1)
    possible = spec.cutpoints.possible[rows.stratum]
    responses = observed_cuts(spec.family, spec.link, by_sample, possible)
    _require_responses(spec, counts, used, possible)
    sample, cut = np.nonzero(used)
    limits.require(
        "Too many cells in the design of least squares",
        len(sample) * spec.size,
        limits.MAX_BLOCK_CELLS,
        "Use fewer populations, or method='ml'.",
    )
    response = responses[used] if rows.offset is None else responses[used] + rows.offset[sample]
    design = spec.jacobian_at(rows, sample, cut)
    u = influence(spec.family, spec.link, by_sample, possible).reshape(*counts.shape, -1)
    return _LinearModel(used.reshape(*counts.shape[:2], -1), response, u, design)


def _require_responses(
    spec: Specification, counts: FloatArray, used: BoolArray, possible: BoolArray
) -> None:
    """A response is infinite if either of the two counts that its cut compares is zero."""
    used, possible = used.reshape(*counts.shape[:2], -1), possible.reshape(counts.shape)
    none_below = ~np.logical_or.accumulate(counts > 0, axis=2)[..., :-1]
    none_above = ~np.logical_or.accumulate(counts[..., ::-1] > 0, axis=2)[..., -2::-1]
    for reason, lacking in (("none below", none_below), ("none above", none_above)):
        if len(found := np.argwhere(used & lacking)):
            raise Unfit(reason, *found[0].tolist())
    lower, upper = spec.family.compared(counts, possible)
    if len(found := np.argwhere(used & ((lower == 0) | (upper == 0)))):
        population, occasion, cut = found[0].tolist()
        empty = (possible & (counts == 0))[population, occasion]
        raise Unfit("uncompared", population, occasion, cut + int(empty[cut:].argmax()))


def _blocks(
    model: _LinearModel, counts: FloatArray, pairs: FloatArray | None, settings: Settings
) -> Iterator[gls.Block]:
    """Each population's responses, with the covariances that the table above asks for."""
    imaginary = settings.pseudocount / counts.shape[2] ** 2  # in each cell of a pair's table
    for population, span in model.populations():
        tables = None if pairs is None else pairs[population] + imaginary
        kept, u = model.used[population].ravel(), model.influence[population]
        occasion = np.nonzero(model.used[population])[0]
        s = delta_method.covariance(u, counts[population], tables)[np.ix_(kept, kept)]
        s0 = s * (occasion == occasion[:, None])
        working = {"sls": None, "wls0": s0, "wls": s}[settings.method]
        actual = s if kind_of(settings).is_plain_sandwich else s0 if working is None else None
        yield gls.Block(model.design[span], model.response[span], working, actual)


def _explain_singular(error: gls.SingularBlock, model: _LinearModel, counts: FloatArray) -> Unfit:
    population = list(model.populations())[error.block][0]
    occasion, category = np.argwhere(model.used[population])[error.row].tolist()
    reason = "singular" if counts[population, occasion, category] else "empty"
    return Unfit(reason, population, occasion, category)


def _count_thin(counts: FloatArray, used: BoolArray, method: str) -> int:
    """The number of populations with too few subjects to estimate their weights."""
    needed: IntArray | int = _RATINGS_PER_CATEGORY * counts.shape[2]
    if method == "wls":  # a full covariance also needs more subjects than it has rows
        needed = np.maximum(used.sum(axis=(1, 2)), needed)
    return int((counts.sum(axis=2).max(axis=1) <= needed).sum())
