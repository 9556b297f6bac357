"""Refits to resamples of the subjects or, with several random factors, to simulated ratings.

Those keep the fitted layout, and draw new effects and new ratings.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import listing, show, warn
from ordthresh._progress import progress
from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators.estimate import Estimate
from ordthresh.inference.fit import Fit
from ordthresh.inference.mixed.predictor import PopulationPredictor
from ordthresh.inference.resampling.refits import Refitter, aligned
from ordthresh.inference.resampling.replicates import read_executor, replicate

_DOUBTFUL = 0.02  # if a larger share of the resamples has no finite value, the rest are biased


@dataclass(frozen=True)
class Resamples:
    """Resamples by the user's parameters; all NaN where the refit failed."""

    fit: Fit
    params: FloatArray
    failed: int
    unit: str
    notes: list[str]


@dataclass(frozen=True)
class _Job:
    """The refit of one resample. It is what a worker is sent."""

    refitter: Refitter
    simulator: Simulator | None  # where there are no independent subjects to resample

    def __call__(self, rng: np.random.Generator) -> Estimate | None:
        refitter = self.refitter
        if self.simulator is not None:
            return refitter.refit(self.simulator(rng))
        times = refitter.weighting.drawn(refitter.clusters, rng)
        return refitter.refit(refitter.design_with(times))


def resample(fit: Fit, count: Any, rng: Any, executor: Any, shown: bool | None) -> Resamples:
    if not isinstance(count, int | np.integer) or count < 2:
        raise ValueError(f"n_resamples={show(count)} must be a whole number, 2 or more.")
    count, executor = int(count), read_executor(executor)
    refitter = Refitter.of(fit, "The bootstrap")
    is_parametric = refitter.independent_units is None
    simulator = Simulator.of(fit, refitter.design) if is_parametric else None
    if not is_parametric and refitter.clusters.total < 2:
        raise ValueError("The bootstrap needs at least two subjects to resample.")
    params, failed = np.full((count, fit.spec.size), np.nan), 0
    refits = replicate(_Job(refitter, simulator), count, rng, executor)
    with progress("bootstrap", count, shown) as task:
        for number, found in refits:
            if found is None:
                failed += 1
            else:
                params[number] = aligned(fit, found.spec, replace(fit, estimate=found).params)
            task.advance()
            task.remark = f"{failed:,} failed"
    unit = "effects and ratings, simulated from the fit" if is_parametric else f"{refitter.unit}s"
    unit += " within strata" * ("strata" in fit.schema.roles)
    unit += f", each with its own {fit.weighting.name}" * fit.weighting.is_estimated
    return Resamples(fit, params, failed, unit, _notes(fit, params, failed))


def _notes(fit: Fit, params: FloatArray, failed: int) -> list[str]:
    count, notes = len(params), []
    if failed:
        harm = "They are usually the extreme ones, so the intervals may be too short."
        remedy = "A simpler model fails less often."
        if fit.estimate.proportions is not None:
            remedy = "Least squares fails less often with a pseudocount, and method='ml' rarely."
        notes.append(
            f"{failed:,} of the {count:,} resamples could not be fitted and are left out. "
            f"{harm if 5 * failed < count else 'Do not report what the rest give.'} {remedy}"
        )
        if failed > _DOUBTFUL * count:
            warn(notes[-1], ValueWarning)
    lacking = (~np.isfinite(params)).sum(axis=0) - failed
    if lacking.any():
        names = listing((fit.names[i] for i in np.flatnonzero(lacking)), 8, quote=False)
        notes.append(
            f"In some resamples a level is absent or separated, or a category is empty, which "
            f"leaves no finite value of {names}. Standard errors use the finite values, and so "
            "are too small; intervals count the infinite ones too."
        )
        lacking[fit.spec.thresholds] = 0  # an empty end category is ordinary
        if lacking[~fit.diverging].max(initial=0) > _DOUBTFUL * count:
            warn(notes[-1], ValueWarning)
    return notes


@dataclass(frozen=True)
class Simulator:
    """It holds no formula, so it can be sent to another process."""

    design: Design
    predictor: PopulationPredictor

    @classmethod
    def of(cls, fit: Fit, design: Design) -> Simulator:
        if design.weights is not None and (design.weights != np.round(design.weights)).any():
            raise ValueError(
                "With several random factors the bootstrap simulates new ratings, and freq_weights "
                "that are not whole numbers do not say how many."
            )
        return cls(design, PopulationPredictor(fit.spec, fit.estimate.params, fit.divergence.limit))

    def __call__(self, rng: np.random.Generator) -> Design:
        design, predictor = self.design, self.predictor
        if design.weights is None:
            return replace(design, y=predictor.draw(design.rows(), design.levels, rng))
        rows = predictor.with_drawn_effects(design.rows(), design.levels, rng)
        probabilities = predictor.at_zero.cumulative(rows).probabilities
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        counts = rng.multinomial(design.weights.astype(np.int64), probabilities)
        row, y = np.nonzero(counts)
        return replace(design.take(row), y=y, weights=counts[row, y].astype(float))
