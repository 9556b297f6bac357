"""Coverage of the 95% intervals of slopes, interactions, ratios, superiority and reliability.

    python tests/benchmarks/effects_study.py [trials] [layout ...]

Each trial has 30 subjects an arm, 3 to 7 grades with random shares, and a factor and a covariate
of the subjects. The true values are worked out from the model that made the ratings.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import special

from ordthresh import MixedThresholdModel, ThresholdModel

EFFECTS = {"none": 0.0, "modest": 0.8, "huge": 3.0}  # log odds ratios of the arms
LAYOUTS = ("once", "repeated", "gee", "mixed", "raters")
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


class Trial:
    """The arms differ by the effect on average, and by more as the slope's variable grows."""

    def __init__(self, rng, layout, effect):
        self.layout, self.effect = layout, effect
        visits, self.sd = 1 if layout == "once" else 4, 1.2 * (layout == "mixed")
        subject, week = np.divmod(np.arange(60 * visits), visits)
        g = rng.permutation(np.arange(30) < 10)[subject // 2]
        x = rng.normal(size=60)[subject] if layout == "once" else week - 1.5
        data = pd.DataFrame({"id": subject, "arm": np.where(subject % 2, "b", "a"), "x": x})
        self.data = data.assign(g=np.where(g, "u", "v"))
        shares = rng.dirichlet(np.full(rng.integers(3, 8), 8.0))
        self.cuts = special.logit(shares.cumsum()[:-1]) * (1 + effect / 6)
        own, noise = rng.normal(size=60)[subject], rng.logistic(size=len(subject))
        if layout in ("repeated", "gee"):
            noise = special.logit(special.ndtr(0.7 * own + 0.51**0.5 * rng.normal(size=len(x))))
        self.data["y"] = np.searchsorted(self.cuts, self.latent(self.data) + self.sd * own + noise)

    def latent(self, rows):
        side, is_u = (rows["arm"] == "b") - 0.5, (rows["g"] == "u") - 0.5
        change = self.effect * side * (1 + rows["x"] / 4 + is_u / 2)
        return (change + 0.3 * rows["x"] + 0.4 * is_u).to_numpy()

    def probabilities(self, rows):
        shifts = self.latent(rows)[:, None, None] + self.sd * NODES[:, None]
        below = WEIGHTS @ special.expit(self.cuts - shifts) / WEIGHTS.sum()
        return np.diff(below, prepend=0, append=1)

    def fit(self, formula="y ~ arm * (x + g)", **options):
        if self.layout == "mixed":
            return MixedThresholdModel.from_formula(formula, self.data, groups="id").fit()
        options |= {} if self.layout == "once" else {"groups": "id"}
        model = ThresholdModel.from_formula(formula, self.data, **options)
        return model.fit(method="gee" if self.layout == "gee" else "ml")

    def tables(self):
        """Each table of one row, with its true value."""
        result, data, effect = self.fit(), self.data, self.effect
        slopes, middle = result.marginal_slopes("x", "arm"), (len(self.cuts) - 1) // 2
        coefficient = result.conf_int().set_axis(["ci_lower", "ci_upper"], axis=1).loc[["arm[T.b]"]]
        yield "the coefficient of arm", coefficient, effect * 1.25
        yield "slope", slopes.summary_frame().tail(1), 0.3 + effect / 8
        yield "difference of slopes", slopes.versus("a"), effect / 4
        yield (
            "interaction",
            result.marginal_means(["arm", "g"]).contrast("interaction"),
            -effect / 2,
        )
        at_mean = data.assign(x=data["x"].mean())
        a, b = (at_mean.assign(arm=arm) for arm in "ab")
        means = result.marginal_means("arm", weights="proportional")
        odds_ratio = np.exp(np.mean(self.latent(b) - self.latent(a)))
        yield "odds ratio", means.versus("a", ratio=True), odds_ratio
        risks = result.marginal_means(
            "arm", which="exceedance", value=middle, weights="proportional"
        )
        in_a, in_b = (
            self.probabilities(rows)[:, middle + 1 :].sum(axis=1).mean() for rows in (a, b)
        )
        yield "exceedance", risks.summary_frame().tail(1), in_b
        yield "risk ratio", risks.versus("a", ratio=True), in_b / in_a
        q, p = (self.probabilities(data.assign(arm=arm)) for arm in "ab")
        yield "superiority", result.superiority("arm", "a"), above(p, q).mean()
        if self.layout in ("once", "repeated"):
            q, p = (self.probabilities(rows).mean(axis=0) for _, rows in data.groupby("arm"))
            saturated = self.fit("y ~ 1", nominal="arm").superiority("arm", "a")
            yield "superiority, saturated", saturated, above(p, q)
        if self.layout == "mixed":
            yield "single rating", result.reliability().head(1), 1.44 / (1.44 + np.pi**2 / 3)


def above(p, q):
    return (p * (q.cumsum(axis=-1) - q / 2)).sum(axis=-1)


def rating_study(rng, effect):
    """Eight raters judge 60 items of two arms. The items' variance grows with the `effect`."""
    rater, item = np.divmod(np.arange(480), 60)
    variance = 0.25 + effect**2 / 2
    effects = variance**0.5 * rng.normal(size=60)
    latent = 0.5 * (item % 2) + effects[item] + 0.7 * rng.normal(size=8)[rater]
    cuts = np.array([-2, -0.5, 1, 2.5])
    y = np.digitize(latent + rng.logistic(size=480), cuts)
    data = pd.DataFrame({"rater": rater, "item": item, "arm": item % 2, "y": y})
    result = MixedThresholdModel.from_formula("y ~ arm + (1 | item) + (1 | rater)", data).fit()
    share = variance / (variance + 0.49 + np.pi**2 / 3)
    return result.reliability("item"), share, cullis(data, cuts, variance)


def cullis(data, cuts, variance):
    """The items' measure at the true parameters, from Henderson's equations written out."""
    z = np.hstack([np.eye(60)[data["item"]], np.eye(8)[data["rater"]]])
    prior, b = np.repeat([1 / variance, 1 / 0.49], [60, 8]), np.zeros(68)
    bounds = np.r_[-np.inf, cuts, np.inf][[data["y"], data["y"] + 1]] - 0.5 * data["arm"].to_numpy()
    for _ in range(20):
        below = special.expit(bounds - z @ b)
        weights = (below * (1 - below)).sum(axis=0)
        score = z.T @ (below.sum(axis=0) - 1) - prior * b
        b += np.linalg.solve(z.T * weights @ z + np.diag(prior), score).clip(-1, 1)
    columns = np.column_stack([z, data["arm"], np.ones(len(z))])
    errors = np.linalg.inv(columns.T * weights @ columns + np.diag([*prior, 0, 0]))[:60, :60]
    return 1 - (errors.trace() - errors.sum() / 60) / 59 / variance


def covered(table, truth):
    return table["ci_lower"].item() <= truth <= table["ci_upper"].item()


def study(layout, effect, trials):
    rng, found = np.random.default_rng([LAYOUTS.index(layout), int(10 * effect)]), defaultdict(list)
    if layout == "raters":
        tables, shares, measures = zip(
            *(rating_study(rng, effect) for _ in range(trials)), strict=True
        )
        found["single rating"] = [covered(table.head(1), shares[0]) for table in tables]
        found["predicted effects"] = [covered(t.tail(1), np.mean(measures)) for t in tables]
    else:
        for _ in range(trials):
            for name, table, truth in Trial(rng, layout, effect).tables():
                found[name].append(covered(table, truth))
    return {name: 100 * np.mean(hits) for name, hits in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    for layout in sys.argv[2:] or LAYOUTS:
        table = {name: study(layout, effect, trials) for name, effect in EFFECTS.items()}
        print(pd.DataFrame(table).rename_axis(columns=layout).round(1), flush=True)
