"""Split plots, in which each treatment has units of its own."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

CUTS = [-2.0, -0.7, 0.7, 2.0]
SDS = (0.7, 0.8, 0.0)  # of the blocks, the whole plots and the subplots


def _steps(codes, effect):
    """Effects that run evenly over a range of `effect`, centred at zero."""
    return effect * (codes / codes.max() - 0.5)


@dataclass(frozen=True)
class SplitPlot:
    """Treatment a goes to the whole plots of each block, and b to their subplots."""

    blocks: int
    whole_plots: int
    subplots: int
    ratings: int
    formula = "y ~ a + b + (1 | block/a)"

    def simulate(self, seed, effects=(0.0, 0.0)):
        rng, shape = np.random.default_rng(seed), (self.blocks, self.whole_plots, self.subplots)
        codes = np.indices((*shape, self.ratings)).reshape(4, -1)
        block, a, b, _ = codes
        latent = _steps(a, effects[0]) + _steps(b, effects[1])
        for depth, sd in enumerate(SDS, 1):
            latent += sd * rng.normal(size=shape[:depth])[tuple(codes[:depth])]
        y = np.searchsorted(CUTS, latent + rng.logistic(size=len(latent))) + 1
        return pd.DataFrame(
            {"block": block, "a": [f"a{i}" for i in a], "b": [f"b{i}" for i in b], "y": y}
        )
