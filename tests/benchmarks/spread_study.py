"""The tests of scale and nominal terms in trials of random size. Prints a table of docs/study.md.

    python tests/benchmarks/spread_study.py [design ...] [--trials 100] [--part scale]

Each trial has the term "method", of two or three levels, unless the varieties are the term.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from random_trials import DESIGNS, draw

from ordthresh import MixedThresholdModel, ThresholdModel

BY_PLOT = {"groups": "plot", "time": "date"}
MODELS = {
    "rated_once": (ThresholdModel, "y ~ variety + C(block)", {}),
    "rated_repeatedly": (ThresholdModel, "y ~ variety + C(block)", BY_PLOT),
    "two_arms": (ThresholdModel, "y ~ variety", BY_PLOT),
    "split_plot": (MixedThresholdModel, "y ~ variety + C(dose) + (1 | block) + (1 | plot)", {}),
}
TERMS = (("scale", "variety"), ("scale", "method"), ("nominal", "method"))
CASES = (("alike", 1), ("modest", 1), ("huge", 1), ("modest", 3))  # the pattern, and the spread


def methods(data, seed):
    """Each plot is rated by one of them, drawn at random."""
    order = np.random.default_rng(seed).permutation(data["plot"].max() + 1)
    plots = np.unique(order[data["plot"]], return_inverse=True)[1]
    return plots % (2 + seed % 2)


def p_values(design, part, term, pattern, ratio, seed):
    def spread(data):
        level = data["variety"] if term == "variety" else methods(data, seed)
        return np.where(level % 2, ratio, 1)

    data = draw(design, pattern, seed, spread=spread).data
    data["method"] = methods(data, seed).astype(str)
    kind, formula, options = MODELS[design]
    # The tests do not rest on these estimates, which are slow to run away.
    result = kind.from_formula(formula, data, **options, **{part: term}).fit(maxiter=15)
    table = result.anova()["pvalue"]
    found = {"term": table[f"{part}:{term}"]}
    if term == "variety" and pattern == "alike":  # what is said of the means under this model
        pairs = result.marginal_means("variety").pairwise()["pvalue"]
        found |= {"varieties": table["variety"], "Tukey": pairs.min()}
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--part", choices=["scale", "nominal"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.designs:
        for part, term in (own for own in TERMS if arguments.part in (None, own[0])):
            seeds = range(arguments.trials)
            found = [pd.DataFrame(p_values(name, part, term, *c, s) for s in seeds) for c in CASES]
            cells = [f"{100 * (own['term'] < 0.05).mean():.0f}" for own in found]
            means = [f"{100 * (found[0][key] < 0.05).mean():.0f}" for key in found[0].columns[1:]]
            missing = sum(own.isna().sum().sum() for own in found)
            row = [name.replace("_", " "), f'`{part}="{term}"`', *cells, ", ".join(means)]
            print(f"| {' | '.join(row)} |", f"{missing} missing" * bool(missing), flush=True)
