"""A simulated variety trial at full size: 14 varieties, 9 grades, 5 dates, only 4 plots each.

The table of counts is mostly zeros, the first date has few grades, and one variety never lodges.
Nothing is merged or tuned.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from ordthresh import ThresholdModel, compare


def simulate(seed=7):
    """Logistic ratings, correlated within a plot by a Gaussian copula with AR(1) 0.7."""
    rng = np.random.default_rng(seed)
    effects = pd.Series(np.r_[np.linspace(0, 3.6, 13), -9], [f"V{v:02d}" for v in range(1, 15)])
    variety = effects.index.repeat(4)
    lags = np.abs(np.subtract.outer(range(5), range(5)))
    normal = rng.normal(size=(len(variety), 5)) @ np.linalg.cholesky(0.7**lags).T
    latent = special.logit(special.ndtr(normal)) + np.linspace(-6, 0, 5)
    grade = np.digitize(latent + effects[variety].to_numpy()[:, None], np.linspace(-2.5, 4.5, 8))
    wide = pd.DataFrame(grade + 1, columns=pd.date_range("2024-06-03", periods=5, freq="10D"))
    wide = wide.assign(plot=wide.index + 1, variety=variety)
    return wide.melt(["plot", "variety"], var_name="date", value_name="lodging")


def main():
    warnings.simplefilter("ignore")  # the summaries repeat every warning
    trial = simulate()
    print("Simulated ratings by date and grade\n")
    print(pd.crosstab(trial.date, trial.lodging), "\n")
    model = ThresholdModel.from_formula("lodging ~ variety", trial, groups="plot", time="date")
    try:
        model.fit(method="wls")
    except ValueError as error:
        print("Weighted least squares does not exist here:", error, "", sep="\n")
    result = model.fit()
    print(result.summary(), "\n")
    print("All the cutpoints\n", result.thresholds.round(1), "", sep="\n")
    reduced = model.fit(bias_reduction=True)
    fits = {"ML": result, "bias reduction": reduced, "GEE": model.fit(method="gee")}
    print(compare(fits).summary_frame().iloc[:13].round(2), "\n")
    print("With bias reduction every variety can be compared\n")
    print(reduced.anova(), "\n")
    print(reduced.marginal_means("variety").letters().round(2))


if __name__ == "__main__":
    main()
