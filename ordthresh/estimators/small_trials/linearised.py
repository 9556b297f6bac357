"""The weighted linear model that approximates the ratings near some parameters.

A rating with the score u and the expected information w in its predictor acts as a normal response
u / w with the variance 1 / w. One step of scoring fits that model. Its residuals are linear in the
scores, so their squares have the expectations of an analysis of variance, which those at the
maximum of the likelihood do not have in small samples.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.estimators.small_trials.trial import Trial
from ordthresh.numerics.block_sizes import rows_per_block, spans
from ordthresh.numerics.linalg import generalised_inverse
from ordthresh.spec.predictor import Predictor
from ordthresh.spec.tails import quartile_range

_STEP = 1e-3  # of the central difference, in interquartile ranges of the link
_LEAST_WEIGHT = 1e-6  # as a share of the mean


@dataclass(frozen=True)
class Linearised:
    """`step` is the fitted change of the locations, and `covariance` is its model-based one.

    `residuals` are the scores after the step, and `effects` the standardised random effects.
    `weights` are w, and `observed` is the information of the ratings as they fell.
    """

    trial: Trial
    root: FloatArray
    weights: FloatArray
    observed: FloatArray
    step: FloatArray
    covariance: FloatArray
    residuals: FloatArray
    effects: FloatArray

    @classmethod
    def at(cls, trial: Trial, params: FloatArray) -> Linearised:
        fixed, root = np.split(params, [trial.fixed.size])
        mode, x = trial.mode_at(params), trial.x
        latent = trial.ratings.latent(fixed) if mode is None else mode.latent
        _, scores, second = latent.shift_derivatives()
        shift = np.zeros(len(scores)) if mode is None else mode.density.a @ mode.u
        weights = _expected_weights(trial, fixed, shift)
        weighted = x.multiply(weights[:, None]).tocsr()
        information = (x.T @ weighted).toarray()
        if mode is not None:
            factor = mode.density.pattern.factorise(mode.density.loadings, weights)
            assert factor is not None  # no weight is negative
            across = (mode.density.a.T @ weighted).toarray()
            absorbed = factor.solve(across)
            information -= across.T @ absorbed
        covariance = generalised_inverse(information)
        step = covariance @ (x.T @ scores)
        moved, effects = x @ step, np.zeros(0)
        if mode is not None:
            effects = mode.u - absorbed @ step
            moved += mode.density.a @ (effects - mode.u)
        return cls(
            trial, root, weights, -second, step, covariance, scores - weights * moved, effects
        )


def _expected_weights(trial: Trial, params: FloatArray, shift: FloatArray) -> FloatArray:
    """4 sum((d sqrt(p))^2) over the categories, times the row's count."""
    spec, weights = trial.fixed, np.empty(len(shift))
    predictor = Predictor(spec, params)
    for span in spans(len(shift), rows_per_block(spec.cutpoints.n_categories + spec.n_slopes)):
        rows = trial.design.rows(span)
        step = _STEP * quartile_range(spec.link) / spec.inverse_scale(rows, params)
        offset = shift[span] + (0.0 if rows.offset is None else rows.offset)
        down, up = (
            np.sqrt(predictor.cumulative(replace(rows, offset=offset + by)).probabilities)
            for by in (-step, step)
        )
        weights[span] = ((up - down) ** 2).sum(axis=1) / step**2
    return np.maximum(weights, _LEAST_WEIGHT * weights.mean()) * trial.counts
