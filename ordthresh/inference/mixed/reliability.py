"""How well the ratings tell the levels of a random factor apart.

Both measures are v / (v + e), for the factor's variance v and a variance e of error. For a single
rating, e is the sum of the other factors' variances and that of the link. For the predicted
effects, the measure is that of Cullis, Smith and Coombes (2006),

    1 - (the mean error variance of the difference of two predictions) / 2v,

from the `working_model` with its locations estimated, and e is what gives it that form. Under
related levels, 2v stands for the mean variance of the difference of two rated ones.

Effects that lie further out are harder to tell apart, so e grows with v. Of the sampling variance
of v, the square of the measure is the share that comes of how widely these very levels happen to
spread. At another v the predicted effects are therefore stretched by that power of the change, and
each rating's weight changes as its expected information does.

The interval of v / e is recovered from those of the variances, by the method of Donner and Zou
(2012). With a limit l of v, and the change d in e if the others moved to their opposite limits
(added in squares), the limit r solves (v - r e)^2 = (v - l)^2 + r^2 d^2. For one factor alone,
that carries its own interval over exactly. Where most levels already lie near the ends of the
scale, e can grow faster than v. So each end of the interval is the furthest that v gives at its
estimate, at twice that, or at either of its limits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import NotApplicable, listing
from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.small_sample import WorkingModels, each_copy
from ordthresh.inference.findings import finding
from ordthresh.inference.mixed import variances
from ordthresh.inference.mixed.integrated import for_variances
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.mixed.predictor import shifted
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.predictor import Predictor

# Variances that stand in for zero and for infinity, beside a noise of about 1.
_LEAST, _MOST = 1e-6, 1e6
_STEP = 1e-3


def table(fit: MixedFit, factor: Any, alpha: float) -> pd.DataFrame:
    """Of the factor's kinship term if it has one. Without slopes, `number` counts the terms."""
    if (number := fit.kinship_column(factor)) is None:
        at = fit.factor_number(factor)
        number = fit.spec.random.columns_by_factor[at].start + (fit.schema.factors[at].kinship or 0)
    if sloped := [f.name for f in fit.schema.factors if f.has_slopes]:
        raise NotApplicable(
            f"With the random slopes of {listing(sloped)}, reliability depends on their "
            "covariates. Fit random intercepts alone, or see cov_re."
        )
    fit.critical(alpha)  # checks it
    single, reason = np.full(3, np.nan), variances.why_no_latent_variance(fit)
    if not reason:
        others, noise = np.arange(fit.spec.random.n_effects) != number, fit.spec.link.variance
        single = _share(fit, number, alpha, lambda v: v[: len(others)] @ others + noise)
    rows = [single, _of_predictions(fit, number, round(alpha, 12))]
    found = pd.DataFrame(
        rows, ["single rating", "predicted effects"], ["estimate", "ci_lower", "ci_upper"]
    )
    return found.assign(note=[reason, ""]) if reason else found


def _keep_usual(fit: MixedFit) -> None:
    for factor in fit.schema.factors:
        table(fit, factor.name, 0.05)


@finding("reliability of predictions", MixedFit, usual=_keep_usual)
def _of_predictions(fit: MixedFit, number: int, alpha: float) -> FloatArray:
    fit.ratings(f"The reliability at alpha={alpha:g}")
    source = for_variances(fit)
    design, predictor = source.ratings("This").design, source.viewed("zero").predictor
    models, copies = WorkingModels.of(design, source.estimate), each_copy(design)[1]
    covariates, modes = design.rows(), source.conditionals.modes_at(design.level_codes)

    def information(stretch: float) -> FloatArray:
        effects = covariates.random @ source.root * modes
        shift = effects.sum(axis=1) + (stretch - 1) * effects[:, number]
        return _expected_information(predictor, shifted(covariates, shift))[copies] + _LEAST**2

    per_information = models.weights / information(1.0)
    power = models.at(source.root).explained_share(number) ** 2

    def error(v: FloatArray) -> float:
        root = np.diag(np.sqrt(v / source.spec.random.mean_variances) / source.back.diagonal())
        stretch = abs(root[number, number] / (source.root[number, number] or 1.0)) ** power
        weights = per_information * information(stretch)
        explained = replace(models, weights=weights).at(root).explained_share(number)
        return float(v[number] * (1 - explained) / max(explained, _LEAST**2))

    return _share(fit, number, alpha, error)


def _expected_information(predictor: Predictor, rows: Covariates) -> FloatArray:
    """On a shift of each row: 4 times the sum of the squared slopes of its roots of probability."""
    moved = (shifted(rows, np.full(len(rows), step)) for step in (_STEP, -_STEP))
    up, down = (np.sqrt(predictor.cumulative(own).probabilities) for own in moved)
    return ((up - down) ** 2).sum(axis=1) / _STEP**2


def _share(
    fit: MixedFit, number: int, alpha: float, error: Callable[[FloatArray], float]
) -> FloatArray:
    """v / (v + e) with its limits, where `error` gives e from all the variances."""
    source, count = for_variances(fit), fit.spec.random.n_effects
    estimates = source.params[source.spec.deviations]
    limits = np.column_stack([estimates, estimates])
    limits[:count] = variances.usual_intervals(fit, alpha, required=True)[:count]
    estimates, limits = (
        estimates * source.spec.random.mean_variances,
        limits * source.spec.random.mean_variances[:, None],
    )
    estimates, limits = np.minimum(np.nan_to_num(estimates), _MOST), np.minimum(limits, _MOST)
    v = estimates[number]

    @cache
    def error_at(own: float, other: int = number, value: float = 0.0) -> float:
        moved = estimates.copy()
        moved[other], moved[number] = value, max(own, _LEAST)
        return error(moved)

    def ratio_limit(own: float, is_upper: bool) -> float:
        e, others = error_at(own), (k for k in range(count) if k != number)
        d = np.linalg.norm([error_at(own, k, limits[k, 1 - is_upper]) - e for k in others])
        is_against = own != v and (own > v) != is_upper
        return _ratio_limit(own if is_against else v, own, e, float(d), is_upper)

    values = (v, *limits[number], min(2 * v, limits[number, 1]))
    lower, upper = ([ratio_limit(own, is_upper) for own in values] for is_upper in (False, True))
    return 1 - 1 / (1 + np.array([v / error_at(v), min(lower), max(upper)]))


def _ratio_limit(v: float, limit: float, e: float, d: float, is_upper: bool) -> float:
    """The root of the docstring's equation on that side of v / e."""
    constant, leading = limit * (2 * v - limit), e**2 - d**2
    if is_upper and leading <= 0:
        return np.inf
    far = v * e + np.sqrt(max((v * e) ** 2 - constant * leading, 0.0))
    return far / leading if is_upper else constant / max(far, _LEAST**2)
