"""The predicted effect of each level of a factor, and how well it is known.

The prediction is the conditional mode, b = L m. Given the parameters, its error has the
conditional covariance. The estimated parameters add J V J' to that, where J holds the derivatives
of the prediction and V is their covariance (Kass and Steffey 1989; Booth and Hobert 1998).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import warn
from ordthresh._typing import FloatArray
from ordthresh.data.random.factors import RandomFactor
from ordthresh.inference.findings import finding
from ordthresh.inference.mixed.mixed_fit import MixedFit

_TIED = 10  # decimal places to which effects with the same rank agree


def _to_user(fit: MixedFit, number: int) -> FloatArray:
    """The matrix that turns a factor's standardised effects u into the user's b."""
    columns = fit.spec.random.columns_by_factor[number]
    in_kinship = np.sqrt(fit.spec.random.mean_variances[columns])
    return (fit.back @ fit.root)[columns, columns] * in_kinship


def modes(fit: MixedFit, number: int) -> FloatArray:
    """Levels by the user's effects."""
    return fit.conditionals.modes[number] @ _to_user(fit, number).T


def conditional_covariances(fit: MixedFit, number: int) -> FloatArray:
    """Levels by effects by effects, with the parameters taken as known."""
    to_user = _to_user(fit, number)
    return to_user @ fit.conditionals.covariances[number] @ to_user.T


def _combinations(factor: RandomFactor) -> FloatArray:
    """Rows: each effect, and last the sum of a kinship's intercept and a plain one, if any."""
    each = np.eye(len(factor.effects))
    if factor.kinship is None or "Intercept" not in factor.effects:
        return each
    return np.vstack([each, each[factor.kinship] + each[factor.effects.index("Intercept")]])


def _shown(factor: RandomFactor, alone: bool) -> dict[str, int]:
    """The `_combinations` in a ranking, by name. The kinship may be asked for `alone`."""
    shown = {name: at for at, name in enumerate(factor.effect_names)}
    if factor.kinship is None:
        return shown
    if alone:
        return {factor.effects[factor.kinship]: factor.kinship}
    total = len(factor.effects) if "Intercept" in factor.effects else factor.kinship
    del shown[factor.effects[factor.kinship]]
    return shown | {factor.name: total}


@finding("errors of the random effects", MixedFit)
def prediction_errors(fit: MixedFit) -> list[FloatArray]:
    """Levels by `_combinations`, for each factor."""
    likelihood = fit.likelihood("The errors of the predicted effects")
    jacobians = likelihood.mode_jacobians(fit.estimate.params, fit.conditionals)
    return [_errors(fit, *numbered) for numbered in enumerate(jacobians)]


def _errors(fit: MixedFit, number: int, mode_jacobian: FloatArray) -> FloatArray:
    spec, columns = fit.spec, fit.spec.random.columns_by_factor[number]
    row, column = spec.random.entries
    gradients = _to_user(fit, number) @ mode_jacobian
    for j in np.flatnonzero(spec.random.factor_of_column[row] == number):
        own = fit.conditionals.modes[number][:, column[j] - columns.start]
        own = own * np.sqrt(spec.random.mean_variances[column[j]])
        gradients[..., spec.covariance.start + j] += np.outer(own, fit.back[columns, row[j]])
    scale = fit.schema.centring.scale  # its effects change the unit of the user's latent scale
    gradients[..., spec.scale] += modes(fit, number)[..., None] * (scale.centre @ scale.back)
    # Separated ratings say nothing of the effects, so only the finite estimates matter.
    sums = _combinations(fit.schema.factors[number])
    flat = (sums @ gradients).reshape(-1, spec.size)
    of_parameters = np.einsum("ep,ep->e", flat @ fit.estimate.covariance.matrix, flat)
    given_parameters = np.einsum("aq,lqr,ar->la", sums, conditional_covariances(fit, number), sums)
    return np.sqrt(given_parameters + of_parameters.reshape(given_parameters.shape))


def chosen_effects(fit: MixedFit, name: Any) -> tuple[int, dict[str, int]]:
    """The number of the factor that a user means by this name, and its effects that are ranked."""
    column = fit.kinship_column(name)
    number = fit.factor_number(name) if column is None else fit.spec.random.factor_of_column[column]
    return number, _shown(fit.schema.factors[number], alone=column is not None)


def ranking(fit: MixedFit, given: Any, alpha: float) -> pd.DataFrame:
    """The levels from the highest effect to the lowest; with slopes, effect after effect."""
    (number, shown), critical = chosen_effects(fit, given), fit.critical(alpha)
    factor, terms, rows = fit.schema.factors[number], fit.spec.random, list(shown.values())
    index, frames, sums = _index(factor), {}, _combinations(factor)[rows]
    columns = sums @ modes(fit, number).T, prediction_errors(fit)[number].T[rows]
    has_variance = ~fit.vanished[fit.spec.covariance][terms.is_variance]
    is_flat = sums @ has_variance[terms.columns_by_factor[number]] == 0
    for name, flat, values, errors in zip(shown, is_flat, *columns, strict=True):
        size = np.abs(values).max() or 1.0
        rank = stats.rankdata(-np.round(values / size, _TIED), "min").astype(int)
        limits = {"ci_lower": values - critical * errors, "ci_upper": values + critical * errors}
        frame = pd.DataFrame({"estimate": values, "se": errors, **limits, "rank": rank}, index)
        frames[name] = (
            _unranked(frame, name) if flat else frame.iloc[np.argsort(rank, kind="stable")]
        )
    if is_flat.any():
        frames = {name: own.assign(note=own.get("note", "")) for name, own in frames.items()}
    return pd.concat(frames, names=["effect"]) if len(frames) > 1 else frames.popitem()[1]


def _unranked(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Errors of zero would claim that the levels are known to be alike."""
    warn(
        f"The variance of {name!r} is estimated at zero, so its levels cannot be ranked. That "
        "does not show them to be alike: variance_components() has the variance's upper limit.",
        ValueWarning,
    )
    return (frame * np.nan).assign(estimate=0.0, note="no variance")


def _index(factor: RandomFactor) -> pd.Index:
    labels = [pd.Index(list(own), tupleize_cols=False) for own in factor.labels]
    if len(labels) == 1:
        return labels[0].rename(factor.name)
    return pd.MultiIndex(labels, list(factor.combinations.T), names=factor.columns)
