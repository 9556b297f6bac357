"""The effects on the latent scale, with the spacing held.

The log-likelihood is then concave, and has no maximum only where ratings lie at an end of the
scale. As in Haldane's (1956) log odds and Firth's (1993) penalty, a fraction of an imaginary rating
keeps such effects finite. A rating with the leverage h in the layout adds

    kappa h (log G(its highest cut) + log(1 - G(its lowest cut))),

where G is the logistic distribution with the link's median and quartile range. That is all but
flat between the outer thresholds, so it leaves the effects there alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ordthresh._typing import FloatArray, IntArray
from ordthresh.estimators.mixed.joint_mode import Mode
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.estimators.small_trials.spacing import Spacing
from ordthresh.estimators.small_trials.trial import ModalLikelihood, NoEstimate, Trial
from ordthresh.numerics.block_sizes import rows_per_block, spans
from ordthresh.numerics.linalg import dense, generalised_inverse
from ordthresh.numerics.newton import INFEASIBLE, Evaluation, maximize
from ordthresh.spec.tails import logistic_units

_KAPPA = 0.125
_TOL, _MAXITER = 1e-6, 100


@dataclass(frozen=True)
class Ends:
    """The penalty. A shift of the predictor lowers `low` and `high` by `rate` times as much."""

    low: FloatArray
    high: FloatArray
    rate: FloatArray
    weights: FloatArray

    @classmethod
    def of(cls, trial: Trial, params: FloatArray) -> Ends:
        spec, design, inverse = trial.fixed, trial.design, generalised_inverse(trial.gram)
        unit = logistic_units(spec.link)
        median = float(spec.link.ppf(np.array(0.5)))
        low, high, rate, leverage = np.empty((4, len(design)))
        for span in spans(len(design), rows_per_block(spec.size)):
            rows, x = design.rows(span), trial.x[span]
            cuts = unit * (spec.cuts(rows, params, spec.all_slots(rows)) - median)
            low[span] = cuts.min(axis=1, where=np.isfinite(cuts), initial=np.inf)
            high[span] = cuts.max(axis=1, where=np.isfinite(cuts), initial=-np.inf)
            rate[span] = unit * spec.inverse_scale(rows, params)
            leverage[span] = np.ravel(x.multiply(x @ inverse).sum(axis=1))
        low, high = (np.where(trial.counts > 0, end, 0.0) for end in (low, high))
        return cls(low, high, rate, _KAPPA * leverage * trial.counts)

    def take(self, index: IntArray) -> Ends:
        return Ends(self.low[index], self.high[index], self.rate[index], self.weights[index])

    def shifted(self, shift: FloatArray) -> Ends:
        moved = self.rate * shift
        return Ends(self.low - moved, self.high - moved, self.rate, self.weights)

    def value(self) -> float:
        return float(self.weights @ (special.log_expit(self.high) + special.log_expit(-self.low)))

    def derivatives(self) -> tuple[FloatArray, FloatArray]:
        """The first in the shift, and minus the second."""
        below, above = special.expit(self.low), special.expit(-self.high)
        first = self.weights * self.rate * (below - above)
        return first, self.weights * self.rate**2 * (below * (1 - below) + above * (1 - above))


@dataclass(frozen=True)
class Located:
    """The fit. `weights` are the ratings' observed information in their predictors.

    `covariance` is that of the locations with the spacing held. `of_spacing` is what the spacing's
    own uncertainty adds to the covariance of all the fixed parameters.
    """

    trial: Trial
    params: FloatArray
    latent: Latent
    ends: Ends
    weights: FloatArray
    mode: Mode | None
    covariance: FloatArray
    of_spacing: FloatArray


def locate(trial: Trial, spacing: Spacing) -> Located:
    start, root = np.split(spacing.params, [trial.fixed.size])
    likelihood, ends = ModalLikelihood(trial, root), Ends.of(trial, start)
    basis, x = trial.basis, trial.x

    def objective(moves: FloatArray, order: int) -> Evaluation:
        point, at = likelihood(start + basis @ moves, order), ends.shifted(x @ moves)
        if point.value is None or point.gradient is None:
            return INFEASIBLE
        (first, weights), information = at.derivatives(), None
        if point.information is not None:
            information = basis.T @ (basis.T @ dense(point.information)).T
            information += (x.T @ x.multiply(weights[:, None])).toarray()
        return Evaluation(
            point.value + at.value(), basis.T @ point.gradient + x.T @ first, information
        )

    sizes = np.sqrt(trial.gram.diagonal() / trial.counts.sum())
    found = maximize(objective, 0 * sizes, maxiter=_MAXITER, tol=_TOL, units=sizes, free=sizes > 0)
    fixed = start + basis @ found.params
    information = likelihood(fixed, 2).information
    if found.factor is None or not found.converged or information is None:
        raise NoEstimate("the effects could not be estimated with the thresholds held")
    latent, covariance = likelihood.latent(fixed), found.factor.inverse()
    return Located(
        trial,
        np.concatenate([fixed, root]),
        latent,
        ends.shifted(x @ found.params),
        np.maximum(-latent.shift_derivatives()[2], 0.0),
        likelihood.mode,
        covariance,
        _of_spacing(trial, dense(information) + spacing.precision, covariance),
    )


def _of_spacing(trial: Trial, information: FloatArray, of_locations: FloatArray) -> FloatArray:
    """The spacing's covariance with the locations profiled out, and those moving along with it."""
    basis = trial.basis
    held = np.ones(len(information), dtype=bool)  # all but one parameter of each location
    columns = basis.tocsc()
    held[columns.indices[columns.indptr[:-1][np.diff(columns.indptr) > 0]]] = False
    across = basis.T @ information[:, held]
    follow = np.eye(len(held))[:, held] - basis @ (of_locations @ across)
    left = information[np.ix_(held, held)] - across.T @ of_locations @ across
    return follow @ generalised_inverse(left) @ follow.T
