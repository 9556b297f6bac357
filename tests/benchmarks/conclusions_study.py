"""What users read from trials of random size. Prints the tables of docs/study.md.

    python tests/benchmarks/conclusions_study.py [design ...] [--trials 600] [--seed 0]

Each design gets `trials` trials of identical varieties, and half as many of each other pattern.
Only the public calls are used, on their defaults.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from random_trials import DESIGNS, PATTERNS, draw

ALPHA = 0.05


def one_trial(design, pattern, seed):
    trial = draw(design, pattern, seed)
    result, truth = trial.analyse(trial.data), trial.differences
    their_joint, their_pairs = trial.analysis_of_variance()
    means = result.marginal_means("variety")
    pairs, single = means.pairwise()["pvalue"].to_numpy(), means.pairwise("none")
    joint = result.anova().loc["variety", "pvalue"]
    return {
        "pattern": pattern,
        "joint": joint < ALPHA,
        "their joint": their_joint < ALPHA,
        "false": (pairs[truth == 0] < ALPHA).any(),
        "their false": (their_pairs[truth == 0] < ALPHA).any(),
        "pairs": np.mean(pairs < ALPHA),
        "their pairs": np.mean(their_pairs < ALPHA),
        "covered": np.mean((single["ci_lower"] <= truth) & (truth <= single["ci_upper"])),
        "missed": their_joint < 1e-4 and not joint < ALPHA,
        "untested": np.isnan(joint) or np.isnan(pairs).any(),
    }


def study(design, trials, seed):
    """The design's rows of the two tables."""
    counts = {pattern: trials if pattern == "alike" else trials // 2 for pattern in PATTERNS}
    found = pd.DataFrame(
        one_trial(design, pattern, seed * trials + number)
        for pattern, count in counts.items()
        for number in range(count)
    )
    shares = 100 * found.groupby("pattern").mean()

    def beside(pattern, column):
        return f"{shares.loc[pattern, column]:.1f} ({shares.loc[pattern, f'their {column}']:.1f})"

    errors = [beside("alike", "joint"), beside("alike", "false"), beside("groups", "false")]
    power = [beside("modest", "joint"), beside("modest", "pairs"), beside("huge", "pairs")]
    coverage = [f"{shares.loc[pattern, 'covered']:.1f}" for pattern in ("modest", "huge")]
    failures = [str(found[column].sum()) for column in ("missed", "untested")]
    return errors + failures, power + coverage


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--trials", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.designs:
        rows = study(name, arguments.trials, arguments.seed)
        for title, row in zip(("errors", "power"), rows, strict=True):
            print(f"{title}: | {name.replace('_', ' ')} | {' | '.join(row)} |", flush=True)
