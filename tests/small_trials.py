"""Variety trials with few plots."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special


@dataclass(frozen=True)
class Layout:
    """`plots` has the number of plots of each variety."""

    plots: tuple
    occasions: int
    categories: int
    formula = "y ~ variety"

    @property
    def options(self):
        return {"groups": "plot", "time": "time"} if self.occasions > 1 else {}

    def effects(self, pattern):
        count = len(self.plots)
        return {
            "alike": np.zeros(count),
            "spread": np.linspace(-2.5, 2.5, count),
            "piled up": np.linspace(-5.5, -0.5, count),
        }[pattern]

    def simulate(self, seed, effects, correlation=0.7):
        """Logistic margins joined by a Gaussian copula with AR(1) correlation.

        The cutpoints run evenly from -2.5 to 2.5, and the occasions from -0.7 to 0.7.
        """
        rng, length = np.random.default_rng(seed), self.occasions
        variety = np.repeat(np.arange(len(self.plots)), self.plots)
        block = np.concatenate([np.arange(count) for count in self.plots])
        lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
        normal = rng.normal(size=(len(variety), length)) @ np.linalg.cholesky(correlation**lags).T
        latent = special.logit(special.ndtr(normal)) + np.asarray(effects)[variety, None]
        latent += np.linspace(-0.7, 0.7, length) if length > 1 else 0
        cuts = np.linspace(-2.5, 2.5, self.categories - 1) if self.categories > 2 else [0.0]
        return pd.DataFrame(
            {
                "plot": np.repeat(np.arange(len(variety)), length),
                "block": np.repeat(block, length),
                "variety": np.repeat([f"V{v + 1:02d}" for v in variety], length),
                "time": np.tile(np.arange(1, length + 1), len(variety)),
                "y": np.searchsorted(cuts, latent.ravel()) + 1,
            }
        )


LAYOUTS = {
    "A": Layout((4,) * 14, 5, 9),
    "C": Layout((2,) * 30, 4, 9),
    "D": Layout((6,) * 8, 3, 5),
    "E": Layout((3,) * 20, 1, 9),
    "F": Layout((30, 3), 5, 5),
}
