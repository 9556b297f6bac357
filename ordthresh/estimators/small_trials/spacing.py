"""The spacing of the thresholds, and the variances, with the effects integrated out.

With a fixed effect for each of many small levels, maximum likelihood stretches the latent scale or
sends it to infinity. So here the effects b are given a normal distribution, and its variance is
estimated like that of any random effect. The distribution is Zellner's (1986), with a precision
proportional to X'X, which is the same for every coding of the formula. Scale effects get another,
and so do the differences between a nominal column's effects.

At given variances, the fixed parameters and all the effects maximise their joint density. The
variances then solve Schall's (1991) equations, which for a normal response are those of REML:

    variance = (sum of the squared effects + s^2) / their effective degrees of freedom.

s is about the standard deviation of the link's noise, and keeps the variance off zero. A random
term counts s as one more degree of freedom, since the design may leave it none.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ordthresh._typing import FloatArray
from ordthresh.estimators.small_trials.trial import ModalLikelihood, NoEstimate, Trial, to_locations
from ordthresh.estimators.start import plain_start, typical_units
from ordthresh.numerics.linalg import dense, generalised_inverse
from ordthresh.numerics.newton import INFEASIBLE, Evaluation, maximize
from ordthresh.numerics.roots import find_root
from ordthresh.spec.tails import quartile_range

_NOISE = 0.5  # s, in interquartile ranges: a little less than the noise's standard deviation
_LOG_SCALE = 0.5  # s for scale effects
_FEWEST_DF = 0.5  # of a prior, which may have no effects at all
_TOL, _MAXITER = 1e-5, 100
_TOL_OF_VARIANCES = 1e-2  # as a share of each, far below what the data can tell


@dataclass(frozen=True)
class Spacing:
    """All the parameters, with the effects shrunk, and the `precision` of those that are held."""

    params: FloatArray
    precision: FloatArray


@dataclass(frozen=True)
class _Prior:
    """`rank` effects, whose sum of squares is b'`form` b in the fixed parameters b."""

    form: FloatArray
    rank: int
    noise: float


def estimate_spacing(given: Trial, null: FloatArray | None = None) -> Spacing:
    """With `null`, under the hypothesis that these contrasts (rows) of the locations are zero."""
    trial, centre = given.with_centred_scale()
    equations = _VarianceEquations(trial, null)
    try:
        found = find_root(equations, equations.start(), maxiter=_MAXITER, tol=_TOL_OF_VARIANCES)
    except ValueError:
        raise NoEstimate("the thresholds could not be estimated") from None
    if not found.converged or not equations(found.params, 2).feasible:
        raise NoEstimate("the variance of the effects could not be estimated")
    spec, params = trial.spec, np.concatenate([equations.params, equations.likelihood.root])
    stretch = np.full(spec.size, np.exp(centre @ params[spec.scale]))
    stretch[spec.scale] = 1.0
    # The first prior is that of the locations, which the next step sets free.
    precision = equations.precision(found.params, first=1)
    own = stretch[: len(precision)]
    return Spacing(params * stretch, precision / own / own[:, None])


class _VarianceEquations:
    """Schall's equations, in the logarithms of the priors' variances and of each random term's."""

    def __init__(self, trial: Trial, null: FloatArray | None) -> None:
        self.trial, self.terms = trial, trial.spec.random
        self.noise = _NOISE * quartile_range(trial.spec.link)
        self.priors = _priors(trial, self.noise)
        self.likelihood = ModalLikelihood(trial, np.zeros(trial.spec.n_covariance))
        self.params = plain_start(trial.design, trial.fixed)
        self.units = typical_units(trial.design, trial.fixed)
        self.free: FloatArray | None = None  # the directions (columns) that the hypothesis allows
        if null is not None:
            self._constrain(null)

    def _constrain(self, null: FloatArray) -> None:
        trial, constraints = self.trial, null @ to_locations(self.trial.fixed)
        self.free = linalg.null_space(constraints / self.units) / self.units[:, None]
        # The start moves to the nearest point of the hypothesis, in the ratings' predictors.
        towards = generalised_inverse(trial.gram) @ null.T
        moves = towards @ np.linalg.solve(null @ towards, constraints @ self.params)
        self.params -= trial.basis @ moves
        self.priors[0] = replace(self.priors[0], rank=self.priors[0].rank - len(null))

    def start(self) -> FloatArray:
        of_priors = [2 * np.log(2 * prior.noise) for prior in self.priors]
        return np.r_[of_priors, 2 * np.log(self.noise) * self.terms.is_variance]

    def precision(self, logs: FloatArray, first: int = 0) -> FloatArray:
        total = np.zeros((len(self.params),) * 2)
        for prior, log in list(zip(self.priors, logs, strict=False))[first:]:
            total += prior.form * np.exp(-log)
        return total

    def __call__(self, logs: FloatArray, order: int) -> Evaluation:
        of_terms = self.terms.symmetric(logs[len(self.priors) :])
        root = np.linalg.cholesky(_of_matrix(np.exp, of_terms))
        self.likelihood.root = root[self.terms.entries]
        if (covariance := self._to_joint_mode(self.precision(logs))) is None:
            return INFEASIBLE
        solved = []
        for prior, log in zip(self.priors, logs, strict=False):
            df = prior.rank - np.vdot(covariance, prior.form) * np.exp(-log)
            squares = self.params @ prior.form @ self.params
            solved.append(np.log((squares + prior.noise**2) / max(df, _FEWEST_DF)))
        if self.terms:
            of_terms = _of_matrix(np.log, self._variances(root, covariance))
            solved += list(of_terms[self.terms.entries])
        return Evaluation(None, np.array(solved) - logs, np.eye(len(logs)))

    def _to_joint_mode(self, precision: FloatArray) -> FloatArray | None:
        """Move `params` to the mode, and return their covariance there; None if there is none."""
        start, free = self.params, self.free

        def density(moves: FloatArray, order: int) -> Evaluation:
            params = start + (moves if free is None else free @ moves)
            point, pull = self.likelihood(params, 2), precision @ params
            if point.value is None or point.gradient is None or point.information is None:
                return INFEASIBLE
            gradient, information = point.gradient - pull, dense(point.information) + precision
            if free is not None:
                gradient, information = gradient @ free, free.T @ information @ free
            return Evaluation(point.value - params @ pull / 2, gradient, information)

        units = self.units if free is None else np.ones(free.shape[1])
        found = maximize(density, 0 * units, maxiter=_MAXITER, tol=_TOL, units=units)
        if found.factor is None or not found.converged:
            return None
        if free is None:
            self.params = start + found.params
            return found.factor.inverse()
        self.params = start + free @ found.params
        return free @ found.factor.inverse() @ free.T

    def _variances(self, root: FloatArray, of_fixed: FloatArray) -> FloatArray:
        """The right side of the equations for the random terms, where the df are a matrix too."""
        random, mode = self.trial.random, self.likelihood.mode
        assert random is not None and mode is not None
        squares, df = [], []
        for at in random.positions:
            moves = self.likelihood.mode_jacobian[at]
            unknown = mode.factor.inverse_blocks(at).sum(axis=0)
            unknown += np.einsum("lap,lbp->ab", moves @ of_fixed, moves)
            squares.append(mode.u[at].T @ mode.u[at])
            df.append(len(at) * np.eye(at.shape[1]) - unknown)
        same_term = self.terms.symmetric(np.ones(self.trial.spec.n_covariance))
        imaginary = self.noise**2 * np.linalg.inv(root.T @ root)
        scaled = root @ _of_matrix(
            lambda values: 1 / np.sqrt(np.maximum(values, 0.0) + 1),
            linalg.block_diag(*df) * same_term,
        )
        return scaled @ (linalg.block_diag(*squares) * same_term + imaginary) @ scaled.T


def _priors(trial: Trial, noise: float) -> list[_Prior]:
    """Those of the locations, and of any nominal and scale effects."""
    spec, total, pooled = trial.fixed, trial.counts.sum(), trial.spec.cutpoints.pooled
    # The prior leaves each occasion's thresholds free, unless the occasions are effects too.
    free = np.eye(len(trial.gram))[:, spec.n_slopes : spec.n_slopes + spec.cutpoints.n_strata]
    free = free.sum(axis=1, keepdims=True) if trial.parallel else free
    across, located, count = trial.gram @ free, to_locations(spec), len(free) - free.shape[1]
    within = (trial.gram - across @ generalised_inverse(free.T @ across) @ across.T) / total
    priors = [_Prior(count * located.T @ within @ located, count, noise)]
    if rank := spec.n_nominal * (pooled.n_params - 1):
        by_slot, form = pooled.expand(np.eye(pooled.n_params)), np.zeros((spec.size,) * 2)
        columns, spread = (
            within[-spec.n_nominal :, -spec.n_nominal :],
            by_slot - by_slot.mean(axis=0),
        )
        form[spec.nominal, spec.nominal] = np.kron(columns, spread.T @ spread / len(spread))
        priors.append(_Prior(rank * form, rank, noise))
    if spec.n_scale:
        columns, form = trial.design.rows().scale, np.zeros((spec.size,) * 2)
        form[spec.scale, spec.scale] = (columns.T * trial.counts) @ columns / total
        priors.append(_Prior(spec.n_scale * form, spec.n_scale, _LOG_SCALE))
    return priors


def _of_matrix(function: Callable[[FloatArray], FloatArray], matrix: FloatArray) -> FloatArray:
    """A function of a symmetric matrix, which acts on its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T
