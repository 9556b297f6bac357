"""The predicted effect of each level of a factor, and how well it is known.

The prediction is the conditional mode, b = L m. Given the parameters, its error has the
conditional covariance. The estimated parameters add J V J' to that, where J holds the derivatives
of the prediction and V is their covariance (Kass and Steffey 1989; Booth and Hobert 1998).
"""

from __future__ import annotations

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
    return (fit.back @ fit.root)[columns, columns]


def modes(fit: MixedFit, number: int) -> FloatArray:
    """Levels by the user's effects."""
    return fit.conditionals.modes[number] @ _to_user(fit, number).T


def conditional_covariances(fit: MixedFit, number: int) -> FloatArray:
    """Levels by effects by effects, with the parameters taken as known."""
    to_user = _to_user(fit, number)
    return to_user @ fit.conditionals.covariances[number] @ to_user.T


@finding("errors of the random effects", MixedFit)
def prediction_errors(fit: MixedFit) -> list[FloatArray]:
    """Levels by effects for each factor."""
    likelihood = fit.likelihood("The errors of the predicted effects")
    jacobians = likelihood.mode_jacobians(fit.estimate.params)
    return [_errors(fit, *numbered) for numbered in enumerate(jacobians)]


def _errors(fit: MixedFit, number: int, mode_jacobian: FloatArray) -> FloatArray:
    spec, columns = fit.spec, fit.spec.random.columns_by_factor[number]
    row, column = spec.random.entries
    gradients = _to_user(fit, number) @ mode_jacobian
    for j in np.flatnonzero(spec.random.factor_of_column[row] == number):
        own = fit.conditionals.modes[number][:, column[j] - columns.start]
        gradients[..., spec.covariance.start + j] += np.outer(own, fit.back[columns, row[j]])
    scale = fit.schema.centring.scale  # its effects change the unit of the user's latent scale
    gradients[..., spec.scale] += modes(fit, number)[..., None] * (scale.centre @ scale.back)
    # Separated ratings say nothing of the effects, so only the finite estimates matter.
    flat = gradients.reshape(-1, spec.size)
    of_parameters = np.einsum("ep,ep->e", flat @ fit.estimate.covariance.matrix, flat)
    given_parameters = np.einsum("lqq->lq", conditional_covariances(fit, number))
    return np.sqrt(given_parameters + of_parameters.reshape(given_parameters.shape))


def ranking(fit: MixedFit, number: int, alpha: float) -> pd.DataFrame:
    """The levels from the highest effect to the lowest; with slopes, effect after effect."""
    factor, critical = fit.schema.factors[number], fit.critical(alpha)
    index, frames = _index(factor), {}
    columns = modes(fit, number).T, prediction_errors(fit)[number].T
    terms = fit.spec.random
    has_no_variance = fit.vanished[fit.spec.covariance][terms.is_variance]
    is_flat = has_no_variance[terms.columns_by_factor[number]]
    for name, flat, values, errors in zip(factor.effect_names, is_flat, *columns, strict=True):
        size = np.abs(values).max() or 1.0
        rank = stats.rankdata(-np.round(values / size, _TIED), "min").astype(int)
        limits = {"ci_lower": values - critical * errors, "ci_upper": values + critical * errors}
        frame = pd.DataFrame({"estimate": values, "se": errors, **limits, "rank": rank}, index)
        frames[name] = (
            _unranked(frame, name) if flat else frame.iloc[np.argsort(rank, kind="stable")]
        )
    if is_flat.any():
        frames = {name: own.assign(note=own.get("note", "")) for name, own in frames.items()}
    return (
        pd.concat(frames, names=["effect"]) if len(frames) > 1 else frames[factor.effect_names[0]]
    )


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
