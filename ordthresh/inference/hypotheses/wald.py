"""Wald tests, from the fit's own covariance and degrees of freedom.

For q constraints with values r and covariance V, the statistic r' inv(V) r is chi-square on q df.
Divided by q it is F, and under the jackknife it is scaled as `estimators.hotelling` says.
Where each contrast has its own degrees of freedom, `estimators.satterthwaite` combines them.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ordthresh._typing import FloatArray
from ordthresh.inference.fit import Fit
from ordthresh.inference.statistic import TestStatistic
from ordthresh.numerics.linalg import factorise
from ordthresh.spec.tails import quartile_range

_SD_PER_IQR = 0.8  # 0.74 for the normal and 0.83 for the logistic; some links have no variance


class TooManyConstraints(ValueError):
    """The covariance of some constraints is singular."""


def joint_test(
    fit: Fit, values: FloatArray, gradients: FloatArray, null: str, use_f: bool | None = None
) -> TestStatistic:
    """Test that all the `values` are zero; `gradients` are theirs, in working coordinates.

    Redundant constraints are left out, and so are those that diverge, as the note then says.
    """
    use_f, covariance = fit.uses_t if use_f is None else use_f, fit.for_tests
    values, gradients, note = independent_constraints(fit, values, gradients)
    if fit.diverges(gradients).any():
        independent = len(values)
        finite = fit.divergence.finite_combinations(gradients).T
        values, gradients = finite @ values, finite @ gradients
        remedy = "compare_lr_test" if fit.spec.random else "bias_reduction=True"
        remedy = remedy if fit.weighting.has_likelihood else "a model with those levels merged"
        note = (
            f"{note} {independent - len(values)} of {independent} constraints involve estimates "
            "that diverge, and were left out, so the test understates the evidence. Use "
            f"{remedy} to test them all."
        ).strip()
    q, df = len(values), _denominator_df(fit, gradients)
    name = "Wald F" if use_f else "Wald chi-square"
    if not q:
        return TestStatistic(name, null, np.nan, 0, np.nan, df if use_f else None, note)
    factor = factorise(gradients @ covariance.matrix @ gradients.T)
    if factor is None or factor.root.diagonal().min() < 1e-6:
        raise TooManyConstraints(
            f"The covariance of the {q} constraints is singular: a sandwich cannot test more "
            "constraints than there are distinct subjects, or than a survey has df. Test fewer at "
            "once."
        )
    statistic = float(values @ factor.solve(values))
    if not use_f:
        return TestStatistic.chi_square(name, null, statistic, q, note)
    reference = covariance.reference
    scale, df = (q, df) if reference is None else reference.scaled_f(gradients)
    return TestStatistic.f_ratio(name, null, statistic / scale, q, df, note)


def in_average_unit(fit: Fit, values: FloatArray, gradients: FloatArray) -> FloatArray:
    """The gradients that test whether these locations are zero, for any coding of scale effects.

    A location is measured in the scale of the reference level, and Wald's statistic changes with
    that. Divided by the scale at the mean of the scale's columns, it is the same for every coding.

    With related levels the noise may be hardly known beside the effects, and so may every location
    in its unit. They are then divided by the latent standard deviation of a rating.
    """
    spec, schema = fit.spec, fit.schema
    if not (spec.n_scale or spec.random.are_correlated) or "offset" in schema.roles:
        return gradients  # an offset fixes the unit
    moved = gradients.copy()
    of_locations = gradients[:, : spec.scale.start].any(axis=1)
    moved[of_locations] -= np.outer(values[of_locations], log_unit_gradient(fit))
    return moved


def log_unit_gradient(fit: Fit) -> FloatArray:
    """That of the logarithm of the unit of `in_average_unit`."""
    spec, schema, gradient = fit.spec, fit.schema, np.zeros(fit.spec.size)
    if spec.n_scale:
        gradient[spec.scale] = schema.centring.scale.apply(schema.pruning.scale.centre[None])[0]
    if spec.random.are_correlated:
        root = fit.working[spec.covariance]
        noise = (_SD_PER_IQR * quartile_range(spec.link) * np.exp(gradient @ fit.working)) ** 2
        gradient[spec.scale] *= noise / (noise + root @ root)
        gradient[spec.covariance] = root / (noise + root @ root)
    return gradient


def _denominator_df(fit: Fit, gradients: FloatArray) -> float:
    if (satterthwaite := fit.for_tests.satterthwaite) is not None:
        return satterthwaite.joint_df(gradients)
    return fit.df or residual_df(fit)


def residual_df(fit: Fit) -> float:
    proportions = fit.estimate.proportions
    return (fit.tally.ratings if proportions is None else proportions.n_responses) - fit.spec.size


def independent_constraints(
    fit: Fit, values: FloatArray, gradients: FloatArray
) -> tuple[FloatArray, FloatArray, str]:
    """The constraints without the redundant ones, and a note if there were any."""
    if len(values) <= 1:
        return values, gradients, ""
    variances = fit.estimate.covariance.matrix.diagonal()
    # The variance of what diverges means nothing, and may be vast.
    usable = (variances > 0) & (not fit.divergence and fit.estimate.convergence.converged)
    sizes = np.sqrt(np.where(usable, variances, 1.0))
    lengths = np.linalg.norm(gradients * sizes, axis=1)
    scaled = (gradients * sizes / lengths[:, None]).T
    triangle, order = linalg.qr(scaled, mode="r", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-10)])
    if len(kept) == len(values):
        return values, gradients, ""
    standard = values / lengths
    implied = standard[kept] @ np.linalg.lstsq(scaled[:, kept], scaled, rcond=None)[0]
    if not np.allclose(implied, standard, rtol=1e-6, atol=1e-6):
        raise ValueError("The constraints contradict one another. Remove the redundant ones.")
    note = f"Only {len(kept)} of the {len(values)} constraints are independent."
    return values[kept], gradients[kept], note
