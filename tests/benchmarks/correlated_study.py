"""Bias, coverage and error rates with kinship and ar1 terms.

    python tests/benchmarks/correlated_study.py [trials] [study ...]

The studies are those of `STUDIES`. The link is the logit, and the thresholds are 0, or -3, -1, 1
and 3. Percentages are of the trials, and any trial that does not converge counts as a miss.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from ordthresh import MixedThresholdModel, kinship

CUTS = {2: [0.0], 5: [-3.0, -1.0, 1.0, 3.0]}


def graded(rng, latent, grades):
    return np.digitize(latent + rng.logistic(size=len(latent)), CUTS[grades])


def series(rng, count, length, correlation):
    """Rows of standard normal values, each autoregressive."""
    lags = np.abs(np.arange(length)[:, None] - np.arange(length))
    return rng.normal(size=(count, length)) @ np.linalg.cholesky(correlation**lags).T


def covered(result, truth):
    limits, found = result.conf_int().loc[list(truth)], {}
    for name, value in truth.items():
        found[f"median {name}"] = result.params[name]
        found[f"covers {name}"] = (
            result.converged and limits.at[name, 0] <= value <= limits.at[name, 1]
        )
    return found


def families(rng, grades):
    """200 sires, each with 5 dams of 2 offspring, which are rated once."""
    dam, x = np.arange(2000) // 2, rng.integers(2, size=2000)
    parents = rng.normal(size=200)[dam // 5] + rng.normal(size=1000)[dam]
    values = 2.2**0.5 * (parents / 2 + 0.5**0.5 * rng.normal(size=2000))
    data = pd.DataFrame({"id": 2001 + np.arange(2000), "sire": 1 + dam // 5, "dam": 201 + dam})
    names = {"K": kinship.from_pedigree(data)}
    data = data.assign(x=x, y=graded(rng, values + 0.5 * (x - 0.5), grades))
    result = MixedThresholdModel.from_formula(
        "y ~ x + kinship(1 | id, K)", data, eval_env=names
    ).fit()
    ranked = result.random_effects_frame().loc[data["id"]]
    holds = (ranked["ci_lower"] <= values) & (values <= ranked["ci_upper"])
    return covered(result, {"x": 0.5, "id kinship Var": 2.2}) | {"covers the effects": holds.mean()}


def patients(rng, count, grades, correlation=0.8, effect=0.0):
    """Eight visits each. Both arms improve, and one is higher throughout by the `effect`."""
    patient, week = np.divmod(np.arange(8 * count), 8)
    own = (
        rng.normal(size=count)[patient] if correlation == 1 else series(rng, count, 8, correlation)
    )
    latent = 6**0.5 * own.ravel() + effect * (patient % 2 - 0.5) + 0.2 * (week - 3.5)
    return pd.DataFrame(
        {"id": patient, "week": week, "arm": patient % 2, "y": graded(rng, latent, grades)}
    )


def visits(rng, grades):
    data = patients(rng, 150, grades, effect=1.0)
    result = MixedThresholdModel.from_formula("y ~ arm + week + ar1(week | id)", data).fit()
    return covered(result, {"arm": 1.0, "id ar1 Var": 6.0, "id ar1 week": 0.8})


def false_effect(rng, grades, time="week"):
    """60 patients, whose arms do not differ."""
    data, alike = patients(rng, 60, grades), patients(rng, 60, grades, correlation=1)
    plain, serial, right = (
        MixedThresholdModel.from_formula(f"y ~ arm * {time} + {term}", rows).fit()
        for term, rows in [("(1 | id)", data), ("ar1(week | id)", data), ("(1 | id)", alike)]
    )
    return {
        "rejects, intercept": plain.anova().at[f"arm:{time}", "pvalue"] < 0.05,
        "rejects, ar1": serial.anova().at[f"arm:{time}", "pvalue"] < 0.05,
        "notes, intercept": "serially" in " ".join(plain.notes),
        "notes, true intercept": "serially" in " ".join(right.notes),
        # The likelihood ratio at 2%, on the boundary, is about the most that a note could find.
        "likelihood ratio finds": 2 * (serial.llf - plain.model.fit(approximation="ep").llf) > 4.22,
    }


def false_profile(rng, grades):
    """The same with an effect for each visit."""
    return false_effect(rng, grades, "C(week)")


def field(rng, grades):
    """16 fixed varieties in 3 blocks of a field of 6 by 8, with none better or with four better."""
    row, col = np.divmod(np.arange(48), 8)
    along = np.linalg.cholesky(0.7 ** np.abs(np.arange(6)[:, None] - np.arange(6)))
    soil = 2 * (along @ series(rng, 6, 8, 0.7)).ravel()
    gen = np.concatenate([rng.permutation(16) for _ in range(3)])
    data, found = pd.DataFrame({"row": row, "col": col, "gen": gen.astype(str), "field": 1}), {}
    for name, effect in {"no effect": 0.0, "huge effect": 8.0}.items():
        data["y"] = graded(rng, soil + effect * ((gen < 4) - 0.25), grades)
        result = MixedThresholdModel.from_formula("y ~ gen + ar1(row + col | field)", data).fit()
        found[f"rejects, {name}"] = result.anova().at["gen", "pvalue"] < 0.05
        found[f"finds a pair, {name}"] = (
            result.marginal_means("gen").pairwise()["pvalue"].min() < 0.05
        )
    return found


def few_plots(rng, grades):
    """Twelve plots of two arms that do not differ."""
    data = patients(rng, 12, grades)
    result = MixedThresholdModel.from_formula("y ~ arm * week + ar1(week | id)", data).fit()
    found = {f"rejects {t}": p < 0.05 for t, p in result.anova()["pvalue"].drop("week").items()}
    return found | covered(result, {"arm": 0.0})


STUDIES = {
    own.__name__: own for own in (families, visits, false_effect, field, few_plots, false_profile)
}


def summary(study, grades, trials):
    seeds = ([list(STUDIES).index(study), grades, trial] for trial in range(trials))
    table = pd.DataFrame([STUDIES[study](np.random.default_rng(seed), grades) for seed in seeds])
    return {
        name: column.median() if name.startswith("median") else 100 * column.mean()
        for name, column in table.items()
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    for name in sys.argv[2:] or STUDIES:
        table = {f"{grades} grades": summary(name, grades, count) for grades in CUTS}
        print(pd.DataFrame(table).rename_axis(columns=name).round(2), flush=True)
