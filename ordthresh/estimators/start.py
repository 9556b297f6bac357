"""Starting values at which every rating has some probability.

Without an offset these are zero effects and the thresholds that reproduce the observed shares.
An offset is first cancelled as far as the slopes can, by least squares. If a link's bounded support
still rules out some rating, the offset is brought in by stages, or else a linear programme finds
a point inside the support.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from ordthresh._typing import FloatArray
from ordthresh.data.design import Design, DesignSource
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.links import Link
from ordthresh.numerics.newton import maximize
from ordthresh.numerics.sampling import even_sample, some_rows
from ordthresh.numerics.sparse_rows import Matrix, column_spreads
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.observed import observed_cuts
from ordthresh.spec.specification import Specification
from ordthresh.spec.tails import quartile_range

_SAMPLE = 2000  # rows that are enough for a spread or a rough fit
_STAGES = 25  # the most rounds of any search for a start inside a bounded support


def typical_units(source: DesignSource, spec: Specification) -> FloatArray:
    """How far a unit of each parameter typically moves a cut, which tolerances refer to."""
    rows, units = source.typical, np.ones(spec.size)
    units[spec.slopes] = _spread(rows.x)
    if spec.n_nominal:
        units[spec.nominal] = np.repeat(_spread(rows.nominal), spec.cutpoints.pooled.n_params)
    if spec.n_scale:
        units[spec.scale] = _spread(rows.scale)
    units[spec.correlations] = [np.sqrt(axis.typical) for _, axis in spec.random.axes]
    return units


def _spread(columns: Matrix) -> FloatArray:
    spread = column_spreads(some_rows(columns, _SAMPLE))
    if len(rare := np.flatnonzero(spread == 0)):
        spread[rare] = column_spreads(columns[:, rare])
    return np.where(spread > 0, spread, 1.0)


def threshold_start(spec: Specification, counts: FloatArray, link: Link) -> FloatArray:
    """The thresholds that fit the counts by stratum with no effects, or nearly so."""
    cutpoints = spec.cutpoints
    counts = np.where(cutpoints.possible & (counts == 0), 0.5, counts)
    stratum, category = cutpoints.sides[:, 0], cutpoints.sides[:, 1]
    cuts = observed_cuts(spec.family, link, counts, cutpoints.possible)[stratum, category]
    if cutpoints.basis is not None:
        for at in np.unique(stratum):
            own = cuts[stratum == at]
            if cutpoints.structure == "equidistant":
                cuts[stratum == at] = np.linspace(own[0], own[-1], len(own))
            else:
                cuts[stratum == at] = (own + own[0] + own[-1] - own[::-1]) / 2
    return cuts[cutpoints.anchors]


def start_from_counts(counts: FloatArray, spec: Specification) -> FloatArray:
    """No effects, and the thresholds that fit the counts by stratum."""
    params = np.zeros(spec.size)
    params[spec.shapes] = spec.link.shape_start
    link = spec.link_at(params)
    params[spec.thresholds] = threshold_start(spec, counts, link)
    return params


def plain_start(source: DesignSource, spec: Specification) -> FloatArray:
    """No effects, except slopes that cancel as much of the offset as they can."""
    link, params = spec.link, start_from_counts(source.counts, spec)
    if source.typical.offset is None:
        return params
    if (design := source.held) is None:
        return _from_samples(source, spec)
    if "delta" not in link.free_shapes or np.isfinite(link.support).any():
        return _with_offset(design, spec, params)
    # An offset sets the latent unit. From a link of the wrong width the fit would stretch it by
    # making it skew, and could end at a lower local maximum.
    free, units = np.arange(spec.size) < spec.shapes.start, typical_units(design, spec)
    objective, fits = Likelihood(design, spec), []
    for factor in (1, 0.25, 0.5, 2, 4):
        trial = params.copy()
        trial[spec.shapes.start + link.free_shapes.index("delta")] *= factor
        chosen = spec.link_at(trial)
        trial[spec.thresholds] = threshold_start(spec, design.counts, chosen)
        with suppress(ValueError):  # too narrow a link for this offset
            start = _with_offset(design, spec, trial)
            fits.append(maximize(objective, start, maxiter=8, tol=1e-2, units=units, free=free))
    if not fits:
        return _with_offset(design, spec, params)
    return max(fits, key=lambda fit: fit.value or 0.0).params


def _from_samples(source: DesignSource, spec: Specification) -> FloatArray:
    """The start of a sample, enlarged by the ratings to which that start gives no probability."""
    sample = source.fold(_thinned, _pooled_and_thinned)
    for _ in range(_STAGES):
        params = plain_start(sample, spec)
        impossible = source.fold(partial(_impossible, spec, params), _pooled_and_thinned)
        if not len(impossible):
            break
        sample = _pooled(sample, impossible)
    return params


def _impossible(spec: Specification, params: FloatArray, block: Design) -> Design:
    return _thinned(block.take(np.isinf(Likelihood(block, spec).values(params))))


def _thinned(design: Design) -> Design:
    """A sample of the ratings, with a row of covariates for each."""
    sample = design.take(even_sample(len(design), _SAMPLE))
    return replace(sample, covariates=sample.rows(), pattern=None)


def _pooled(first: Design, second: Design) -> Design:
    def join(one: Any, other: Any) -> Any:
        return None if one is None else np.concatenate([one, other])

    rows = Covariates(*map(join, vars(first.rows()).values(), vars(second.rows()).values()))
    y, weights = join(first.y, second.y), join(first.weights, second.weights)
    return Design(rows, None, y, first.cutpoints, weights)


def _pooled_and_thinned(first: Design, second: Design) -> Design:
    return _thinned(_pooled(first, second))


def _with_offset(design: Design, spec: Specification, params: FloatArray) -> FloatArray:
    rows = design.covariates.take(slice(None, None, max(1, len(design.covariates) // _SAMPLE)))
    assert rows.offset is not None
    cancelling = np.zeros(spec.size)
    if spec.n_slopes:
        x, spread = np.asarray(rows.x), _spread(rows.x)
        centred = (x - x.mean(axis=0)) / spread
        cancelling[spec.slopes] = -np.linalg.lstsq(centred, rows.offset, rcond=None)[0] / spread
    cancelling[spec.thresholds] = spec.linear(rows, cancelling).mean()
    unbounded = np.isinf(spec.link_at(params).support).all()
    if unbounded and np.isfinite(_value(design, spec, params + cancelling)):
        return params + cancelling
    return _eased_in(design, spec, params, cancelling)


def _value(design: Design, spec: Specification, params: FloatArray) -> float:
    return Likelihood(design, spec)(params, 1).value or 0.0


def _eased_in(
    design: Design, spec: Specification, params: FloatArray, cancelling: FloatArray
) -> FloatArray:
    """Bring the offset in by stages, refitting at each, so as to stay inside a bounded support."""
    offset, units = design.covariates.offset, typical_units(design, spec)
    assert offset is not None
    free = np.arange(spec.size) < spec.shapes.start
    share, step = 0.0, 1.0
    for _ in range(_STAGES):
        step = min(step, 1 - share)
        scaled = replace(design.covariates, offset=(share + step) * offset)
        stage, moved = replace(design, covariates=scaled), params + step * cancelling
        if not np.isfinite(_value(stage, spec, moved)):
            step /= 2
        elif share + step >= 1:
            return moved
        else:
            objective = Likelihood(stage, spec)
            params = maximize(objective, moved, maxiter=15, tol=1e-3, units=units, free=free).params
            share, step = share + step, 2 * step
    if np.isfinite(spec.link.support).any():
        params = _deepest_inside(design, spec)
        if np.isfinite(_value(design, spec, params)):
            return params
    raise ValueError(
        f"The offset spans more than the link {spec.link.name} allows: whatever the "
        "parameters, some rating has probability zero. Rescale the offset, or use a link with "
        "unbounded support."
    )


def _deepest_inside(design: Design, spec: Specification) -> FloatArray:
    """The slopes and thresholds that leave the most of the support to the rating with the least.

    That is a linear programme. It starts with few ratings and adds those that it serves worst.
    """
    params = np.zeros(spec.size)
    params[spec.shapes] = spec.link.shape_start
    (low, high), size = spec.link.support, spec.thresholds.stop
    cutpoints, rows = design.cutpoints, design.rows()
    outcomes = design.outcomes(spec)
    signs = np.broadcast_to(spec.family.signs(outcomes), outcomes.slots.shape)
    ends = np.where(signs > 0, low, high)

    def room(at: FloatArray) -> FloatArray:
        """How far each location is from the end of the support that would rule out its rating."""
        return spec.family.margins(spec.locations(rows, at, outcomes.slots) - ends, outcomes)

    at_zero = room(params)
    widths = np.diff(cutpoints.expand(np.eye(cutpoints.n_params)), axis=0)
    widths = widths[(np.diff(cutpoints.sides[:, 0]) == 0) & spec.family.ordered]
    matrix = np.hstack([np.zeros((len(widths), spec.n_slopes)), widths])
    constants, margin = np.zeros(len(widths)), np.inf
    ample = quartile_range(spec.link_at(params))  # more room than this is of no use
    for _ in range(_STAGES):
        left = room(params)
        worst = np.argsort(left, axis=None)[:_SAMPLE]
        side, row = np.unravel_index(worst[left.flat[worst] < margin - 1e-7], left.shape)
        if not len(row):
            break
        slots = outcomes.slots[side, row, None]
        slopes = spec.location_jacobian(rows.take(row), slots)[:, 0, :size]
        matrix = np.vstack([matrix, signs[side, row, None] * slopes])
        constants = np.concatenate([constants, at_zero[side, row]])
        found = optimize.linprog(
            -np.eye(1, size + 1, size)[0],
            np.column_stack([-matrix, np.ones(len(matrix))]),
            constants,
            bounds=[(None, None)] * size + [(None, ample)],
        )
        if not found.success or found.x[-1] <= 0:
            break
        params[:size], margin = found.x[:-1], found.x[-1]
    return params
