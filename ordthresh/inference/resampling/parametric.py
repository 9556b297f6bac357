"""Samples for the parametric bootstrap: the fitted layout, with new effects and new ratings."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordthresh.data.design import Design
from ordthresh.inference.fit import Fit
from ordthresh.inference.mixed.predictor import PopulationPredictor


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
        return cls(design, PopulationPredictor(fit.spec, fit.estimate.params, fit.estimate.limit))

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
