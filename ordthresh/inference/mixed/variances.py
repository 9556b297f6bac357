"""Intervals for the variances of the random effects, and for what derives from them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from ordthresh._messages import NotApplicable, listing, warn
from ordthresh._typing import FloatArray, IntArray
from ordthresh.inference.findings import finding
from ordthresh.inference.hypotheses import profile
from ordthresh.inference.mixed import correlations
from ordthresh.inference.mixed.integrated import for_variances
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.mixed.profile import Followed, VarianceProfile

_KEPT_LEVELS = (0.1, 0.05, 0.01)  # the alphas whose profile limits outlive the rows
_NEAR_ZERO = 5  # standard errors of a standard deviation
_NEAR_ZERO_IF_RELATED = 10  # the likelihood is then skew even on the log scale


def usual_intervals(given: MixedFit, alpha: float, required: bool = False) -> FloatArray:
    """Wald intervals for the covariances, for the variances on the log scale, and then for the
    correlations of ar1 terms.

    That scale keeps the lower limit too far from zero, so a variance near zero gets its profile
    interval. If that has gone with the rows it is NaN, or an error if it is `required`.
    """
    fit = for_variances(given)
    limits, critical = fit.intervals(fit.params, fit.bse, alpha), fit.critical(alpha)
    near_zero = _NEAR_ZERO_IF_RELATED if fit.spec.random.are_correlated else _NEAR_ZERO
    for at in fit.spec.deviations[: given.spec.random.n_effects]:
        variance, error = fit.params[at], fit.bse[at]
        if fit.diverging[at]:
            limits[at] = 0.0, np.inf
        elif 2 * variance > near_zero * error:  # the SD over its error is twice this ratio
            limits[at] = variance * np.exp(critical * error / variance * np.array([-1, 1]))
        else:
            try:
                found = _profile_limits(fit, at, round(alpha, 12))
                limits[at] = np.where(np.isnan(found), [0.0, np.inf], found)
            except NotApplicable as reason:
                if required:
                    raise
                warn(str(reason), ValueWarning)
                limits[at] = np.nan
    for at in range(fit.spec.correlations.start, fit.spec.size):
        limits[at] = correlations.fisher_limits(fit, at, alpha)
    return limits[_own_positions(given)]


def _own_positions(fit: MixedFit) -> IntArray:
    """Those of the fit's random part among the parameters of `for_variances`."""
    spec = for_variances(fit).spec
    return np.r_[spec.covariance.start + np.arange(fit.spec.n_covariance), spec.correlations]


def profile_intervals(fit: MixedFit, positions: IntArray, alpha: float) -> FloatArray:
    """Of any parameters."""
    limits, fixed = np.empty((len(positions), 2)), positions < fit.spec.covariance.start

    def likelihood() -> profile.Profiled:
        own = Followed(fit, fit.likelihood("A profile interval", limit=False))
        return profile.Profiled(own.off_saddles, own.resolution, own.is_endless)

    limits[fixed] = profile.profile_intervals(fit, likelihood, positions[fixed], alpha)
    for row in np.flatnonzero(~fixed):
        if positions[row] < fit.spec.correlations.start:
            limits[row] = VarianceProfile(fit, positions[row]).limits(alpha)
        else:
            limits[row] = correlations.profile_limits(fit, positions[row], alpha)
        if np.isnan(limits[row]).any():
            warn(
                f"The likelihood could not be followed to a limit of {fit.names[positions[row]]}, "
                "which is NaN. Use bootstrap for it.",
                ConvergenceWarning,
            )
    return limits


def _keep_usual_intervals(fit: MixedFit) -> None:
    for alpha in _KEPT_LEVELS:
        usual_intervals(fit, alpha)


@finding("variance limits", MixedFit, usual=_keep_usual_intervals)
def _profile_limits(fit: MixedFit, position: int, alpha: float) -> FloatArray:
    """NaN where there is no profile."""
    estimate = fit.estimate
    usable = estimate.convergence.converged and not estimate.constrained
    usable = usable and (estimate.accuracy is None or estimate.accuracy.in_errors < np.inf)
    if not usable:
        return np.full(2, np.nan)
    if fit.data is None:
        raise NotApplicable(
            f"The interval of {fit.names[position]!r} is that of the profile likelihood, which at "
            f"alpha={alpha:g} needs the fitted rows. remove_data keeps those at "
            f"{listing(_KEPT_LEVELS)}, and any that were asked for before."
        )
    return VarianceProfile(fit, position).limits(alpha)


def why_no_icc(fit: MixedFit) -> str:
    if fit.spec.random.are_correlated:
        return "it depends on how close or related two ratings are; see reliability()"
    if fit.has_several_factors:
        return "it depends on which factors two ratings share; see variance_components()"
    if fit.schema.factors[0].effects != ("Intercept",):
        return "with exog_re or random slopes it depends on their covariates; see cov_re"
    return why_no_latent_variance(fit)


def why_no_latent_variance(fit: MixedFit) -> str:
    if not fit.spec.family.latent_noise:
        return f"family={fit.spec.family.name!r} has no latent variable; see cov_re"
    if fit.spec.n_scale:
        return "with scale effects it differs from row to row; see cov_re"
    if not np.isfinite(fit.spec.link.variance):
        return f"the noise of the link {fit.spec.link.name} has no finite variance"
    return ""


def intraclass_correlation(fit: MixedFit) -> float:
    if reason := why_no_icc(fit):
        raise NotApplicable(f"This model has no single intraclass correlation: {reason}.")
    source = for_variances(fit)
    return float(_share(fit, source.params[source.spec.covariance.start]))


def _share(fit: MixedFit, variance: FloatArray) -> FloatArray:
    bounded = np.minimum(variance, 1e300)
    return bounded / (bounded + fit.spec.link.variance)


def components(fit: MixedFit, alpha: float, required: bool = False) -> pd.DataFrame:
    """The parameters of the random part, then standard deviations, correlations and the ICC."""
    source, terms = for_variances(fit), fit.spec.random
    own, count = _own_positions(fit), fit.spec.n_covariance
    names, diagonal = fit.effect_names, source.spec.deviations
    intervals = usual_intervals(fit, alpha, required)
    table = np.column_stack([source.params[own], source.bse[own], intervals])
    table[source.has_no_effects[own]] = np.nan
    rows = dict(zip(fit.names[fit.spec.covariance.start :], table, strict=True))
    for name, (variance, error, *limits) in zip(
        names, table[:count][terms.is_variance], strict=True
    ):
        error = error / (2 * np.sqrt(variance)) if np.isfinite(error) else error
        rows[f"{name} SD"] = [np.sqrt(variance), error, *np.sqrt(limits)]
    for at, (row, column) in enumerate(zip(*terms.entries, strict=True), own[0]):
        if row != column:
            term = next(columns for columns in terms.columns if row < columns.stop)
            positions = [at, diagonal[row], diagonal[column]]
            found = _correlation(source, positions, source.rank(term), alpha)
            rows[f"{names[column]} x {names[row]} Corr"] = found
    if not why_no_icc(fit):
        variance, error = table[0, :2]
        share = _share(fit, variance)
        if np.isfinite(error):
            error *= (1 - share) ** 2 / fit.spec.link.variance
        rows["ICC"] = [share, error, *_share(fit, table[0, 2:])]
    columns = ["estimate", "std_err", "ci_lower", "ci_upper"]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)


def _correlation(fit: MixedFit, positions: list[int], rank: int, alpha: float) -> list[float]:
    """With an interval on Fisher's scale. `positions` hold the covariance and both variances."""
    if fit.unbounded[positions].any():
        return [np.nan] * 4
    covariance, first, second = fit.params[positions]
    product = np.sqrt(first) * np.sqrt(second)
    value = float(np.clip(covariance / product, -1, 1))
    if rank == 1 or abs(value) == 1:
        return [np.sign(value), np.nan, np.nan, np.nan]
    gradient = np.array([1 / product, -value / first / 2, -value / second / 2])
    working = fit.to_working((gradient @ fit.unit_rows(positions))[None])
    error = float(fit.standard_errors(working)[0])
    half = fit.critical(alpha) * error / (1 - value**2)
    return [value, error, *np.tanh(np.arctanh(value) + np.array([-half, half]))]
