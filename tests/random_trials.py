"""Trials of random size, each with its analysis, and the analysis of variance as a yardstick."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from ordthresh import MixedThresholdModel, ThresholdModel
from ordthresh.inference.comparisons.multiplicity import tukey

PATTERNS = ("alike", "groups", "modest", "huge")


@dataclass(frozen=True)
class RandomTrial:
    """`data` has y, variety, block and plot. `effects` are the varieties' true ones."""

    data: pd.DataFrame
    effects: np.ndarray
    analyse: Callable

    @property
    def differences(self):
        first, second = np.triu_indices(len(self.effects), 1)
        return self.effects[first] - self.effects[second]

    def analysis_of_variance(self):
        """From the plots' mean scores: F's p-value, and Tukey's. Two arms get Welch's."""
        plots = self.data.groupby(["variety", "block", "plot"], as_index=False)["y"].mean()
        y, count = plots["y"].to_numpy(), len(self.effects)
        if plots["block"].nunique() == 1:
            arms = (own.to_numpy() for _, own in plots.groupby("variety")["y"])
            pvalue = stats.ttest_ind(*arms, equal_var=False).pvalue
            return pvalue, np.array([pvalue])
        x = pd.get_dummies(plots[["variety", "block"]].astype(str), dtype=float).to_numpy()
        inverse, df = np.linalg.pinv(x.T @ x), len(y) - np.linalg.matrix_rank(x)
        means, covariance = (inverse @ x.T @ y)[:count], inverse[:count, :count]
        covariance = covariance * max(((y - x @ inverse @ x.T @ y) ** 2).sum() / df, 1e-9)
        first, second = np.triu_indices(count, 1)
        pairs = np.eye(count)[first] - np.eye(count)[second]
        t = pairs @ means / np.sqrt(((pairs @ covariance) * pairs).sum(axis=1))
        own = pairs[: count - 1]
        f = own @ means @ np.linalg.solve(own @ covariance @ own.T, own @ means) / len(own)
        return stats.f.sf(f, len(own), df), tukey(count, float(df)).p_values(t)


def _crossed(**sizes):
    index = pd.MultiIndex.from_product(map(range, sizes.values()), names=list(sizes))
    return index.to_frame(index=False)


def _effect_of(rng, codes, sd):
    return sd * rng.standard_normal(codes.max() + 1)[codes]


def _over_time(rng, plots, dates, correlation):
    """Logistic noise whose normal scores are an autoregression within each plot."""
    lags = np.abs(np.subtract.outer(range(dates), range(dates)))
    normal = rng.standard_normal((plots, dates)) @ np.linalg.cholesky(correlation**lags).T
    return special.logit(special.ndtr(normal)).ravel()


def _in_blocks(rng, dates):
    """3 to 25 varieties in 2 to 6 complete blocks, with at least 8 residual df."""
    varieties = int(3 * (26 / 3) ** rng.random())
    blocks = max(rng.integers(2, 7), int(np.ceil(8 / (varieties - 1))) + 1)
    data = _crossed(variety=varieties, block=blocks, date=dates)
    data["plot"] = data["variety"] * blocks + data["block"]
    noise = _over_time(rng, varieties * blocks, dates, rng.uniform(0.2, 0.8))
    season = 0.5 * (data["date"] - data["date"].mean())
    return data.assign(noise=noise + season + _effect_of(rng, data["block"], 0.6))


def rated_once(rng):
    formula = "y ~ variety + C(block)"
    return _in_blocks(rng, 1), lambda data: ThresholdModel.from_formula(formula, data).fit()


def rated_repeatedly(rng):
    def analyse(data):
        options = {"groups": "plot", "time": "date"}
        return ThresholdModel.from_formula("y ~ variety + C(block)", data, **options).fit()

    return _in_blocks(rng, rng.integers(2, 6)), analyse


def two_arms(rng):
    """Of 6 to 18 and up to three times as many patients, who differ in how steady they are."""
    few, dates = rng.integers(6, 19), rng.integers(3, 7)
    sizes = [few, int(few * rng.uniform(1, 3))]
    data = _crossed(plot=sum(sizes), date=dates).assign(block=0)
    data["variety"] = (data["plot"] >= few).astype(int)
    parts = [_over_time(rng, size, dates, rng.uniform(0.05, 0.9)) for size in sizes]

    def analyse(data):
        return ThresholdModel.from_formula("y ~ variety", data, groups="plot", time="date").fit()

    return data.assign(noise=np.concatenate(parts)), analyse


def split_plot(rng):
    """2 to 8 varieties on the whole plots of 3 to 5 blocks, with 2 to 4 subplots."""
    data = _crossed(variety=rng.integers(2, 9), block=rng.integers(3, 6), dose=rng.integers(2, 5))
    data["plot"] = data["variety"] * 5 + data["block"]
    noise = rng.logistic(size=len(data)) + 0.5 * (data["dose"] - data["dose"].mean())
    noise += _effect_of(rng, data["block"], 0.6) + _effect_of(
        rng, data["plot"], rng.uniform(0, 1.5)
    )
    formula = "y ~ variety + C(dose) + (1 | block) + (1 | plot)"
    return data.assign(noise=noise), lambda d: MixedThresholdModel.from_formula(formula, d).fit()


DESIGNS = {f.__name__: f for f in (rated_once, rated_repeatedly, two_arms, split_plot)}


def draw(design, pattern, seed, grades=None, spread=None):
    """`pattern` says how the varieties differ. The scale has 4 to 9 grades unless that is given.

    `spread` is a function of the rows, by which the noise is multiplied.
    """
    rng = np.random.default_rng([seed, PATTERNS.index(pattern)])
    data, analyse = DESIGNS[design](rng)
    count, end = data["variety"].max() + 1, 2.5
    if pattern == "alike":
        effects = np.full(count, rng.uniform(-1.5, 1.5))
    elif pattern == "groups":  # one in the middle of the scale, and one at or beyond its end
        effects = rng.uniform(-5, -2) * (np.arange(count) % 2) * (count > 2)
    elif pattern == "modest":
        effects = np.linspace(-1, 1, count) * rng.uniform(0.5, 2.5) * (0.4 if count == 2 else 1)
    else:
        end = rng.uniform(4, 9)
        effects = np.linspace(-end, end, count)
    cuts = np.linspace(-end, end, (grades or rng.integers(4, 10)) - 1)
    noise = data.pop("noise") * (1 if spread is None else spread(data))
    data["y"] = np.digitize(noise + effects[data["variety"]], cuts) + 1
    data["variety"] = [f"V{number:02d}" for number in data["variety"]]
    return RandomTrial(data, effects, analyse)
