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
term counts s as one more degree of freedom, since the design may leave it none. The variance of
the scale effects has a bound, or a level that the effects fit exactly would lose all its noise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ordthresh._typing import FloatArray
from ordthresh.estimators import crossing
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.small_trials.trial import (
    ModalLikelihood,
    NoEstimate,
    Null,
    Trial,
    to_locations,
)
from ordthresh.estimators.start import plain_start, typical_units
from ordthresh.numerics.linalg import dense, factorise, generalised_inverse
from ordthresh.numerics.newton import INFEASIBLE, Evaluation, Objective, maximize
from ordthresh.numerics.roots import find_root
from ordthresh.spec.tails import logistic_units, quartile_range

_NOISE = 0.5  # s, in interquartile ranges: a little less than the noise's standard deviation
_LOG_SCALE = 0.5  # s for scale effects
_LARGEST_LOG_SCALE = np.log(2)  # the standard deviation of their prior
_LEAST_CURVATURE = 0.05  # of a step that is not Newton's, as a share of that at the start
_BARRIER = 0.125  # as many ratings as keep a level at the end of the scale finite
_FEWEST_DF = 0.5  # of a prior, which may have no effects at all
_TOL, _MAXITER = 1e-5, 100
_TOL_OF_VARIANCES = 1e-2  # as a share of each, far below what the data can tell


@dataclass(frozen=True)
class Spacing:
    """All the parameters, with the effects shrunk, and the `precision` of those that are held.

    `of_scale` is the covariance of the scale effects' errors. Part of it is due to the shrinking,
    and the rest is `of_scale_by_sampling`.
    """

    params: FloatArray
    precision: FloatArray
    of_scale: FloatArray
    of_scale_by_sampling: FloatArray


@dataclass(frozen=True)
class _Prior:
    """`rank` effects, whose sum of squares is b'`form` b in the fixed parameters b."""

    form: FloatArray
    rank: int
    noise: float
    largest: float = np.inf  # variance


def estimate_spacing(
    given: Trial, null: Null | None = None, scale: FloatArray | None = None
) -> Spacing:
    """With `null`, under that hypothesis. Its contrasts of the scale effects are as in `scale`."""
    trial, centre = given.with_centred_scale()
    equations = _VarianceEquations(trial, null)
    if scale is not None:
        equations.params[trial.fixed.scale] = scale
    logs = equations.solve()
    spec, params = trial.spec, np.concatenate([equations.params, equations.likelihood.root])
    stretch = np.full(spec.size, np.exp(centre @ params[spec.scale]))
    stretch[spec.scale] = 1.0
    # The first prior is that of the locations, which the next step sets free.
    precision = equations.precision(logs, first=1)
    own = stretch[: len(precision)]
    rows = equations.covariance[spec.scale]
    of_scale = rows[:, spec.scale]
    by_sampling = of_scale - rows @ precision @ rows.T
    return Spacing(params * stretch, precision / own / own[:, None], of_scale, by_sampling)


class _VarianceEquations:
    """Schall's equations, in the logarithms of the priors' variances and of each random term's."""

    def __init__(self, trial: Trial, null: Null | None) -> None:
        self.trial, self.terms = trial, trial.spec.random
        self.noise = _NOISE * quartile_range(trial.spec.link)
        null = _with_parallel_thresholds(trial, null)
        self.priors = _priors(trial, self.noise, null)
        self.likelihood = ModalLikelihood(trial, np.zeros(trial.spec.n_covariance))
        self.objective = _in_order(trial, self.likelihood)
        self.params = plain_start(trial.design, trial.fixed)
        self.units = typical_units(trial.design, trial.fixed)
        self.covariance = np.zeros((0, 0))  # of `params`, at the last evaluation
        self.free: FloatArray | None = None  # the directions (columns) that the hypothesis allows
        if null is not None:
            self._constrain(null)

    def _constrain(self, null: Null) -> None:
        trial, c = self.trial, null.locations
        self.free = linalg.null_space(null.constraints(trial.spec) / self.units)
        self.free /= self.units[:, None]
        if len(c):
            # The start moves to the nearest point of the hypothesis, in the ratings' predictors.
            towards, values = generalised_inverse(trial.gram) @ c.T, c @ to_locations(trial.fixed)
            moves = towards @ np.linalg.solve(c @ towards, values @ self.params)
            self.params -= trial.basis @ moves

    def solve(self) -> FloatArray:
        """The logarithms of the variances. `params` are left at their mode."""
        try:
            found = find_root(self, self._start(), maxiter=_MAXITER, tol=_TOL_OF_VARIANCES)
        except ValueError:
            raise NoEstimate("the thresholds could not be estimated") from None
        # The search can stall where the equations nearly have a root. Substitution goes past that.
        logs = found.params
        for _ in range(_MAXITER):
            if (step := self(logs, 2).gradient) is None:
                break
            if found.converged or np.abs(step).max() < _TOL_OF_VARIANCES:
                return logs
            logs = logs + step
        raise NoEstimate("the variance of the effects could not be estimated")

    def _start(self) -> FloatArray:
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
        solved, self.covariance = [], covariance
        for prior, log in zip(self.priors, logs, strict=False):
            df = prior.rank - np.vdot(covariance, prior.form) * np.exp(-log)
            squares = self.params @ prior.form @ self.params
            variance = (squares + prior.noise**2) / max(df, _FEWEST_DF)
            solved.append(np.log(min(variance, prior.largest)))
        if self.terms:
            of_terms = _of_matrix(np.log, self._variances(root, covariance))
            solved += list(of_terms[self.terms.entries])
        return Evaluation(None, np.array(solved) - logs, np.eye(len(logs)))

    def _to_joint_mode(self, precision: FloatArray) -> FloatArray | None:
        """Move `params` to the mode, and return their covariance there; None if there is none."""
        start, free = self.params, self.free

        def density(moves: FloatArray, order: int) -> Evaluation:
            params = start + (moves if free is None else free @ moves)
            point, pull = self.objective(params, 2), precision @ params
            if point.value is None or point.gradient is None or point.information is None:
                return INFEASIBLE
            gradient, information = point.gradient - pull, dense(point.information) + precision
            if free is not None:
                gradient, information = gradient @ free, free.T @ information @ free
            if factorise(information) is None:
                information = self._uphill(information, precision)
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

    def _uphill(self, information: FloatArray, precision: FloatArray) -> FloatArray:
        """The information with its eigenvalues made positive (Greenstadt 1967).

        With scale effects the density can have several modes. The eigenvalues are relative to the
        information at the start, so that the search reaches the same mode under every coding.
        """
        metric, free = self._at_start + precision, self.free
        metric = metric if free is None else free.T @ metric @ free
        if not np.isfinite(information).all() or factorise(metric) is None:
            return information
        values, axes = linalg.eigh(information, metric)
        return metric @ axes * np.maximum(np.abs(values), _LEAST_CURVATURE) @ (metric @ axes).T

    @cached_property
    def _at_start(self) -> FloatArray:
        design, spec = self.trial.design, self.trial.fixed
        found = Likelihood(design, spec, gauss_newton=True)(plain_start(design, spec), 2)
        assert found.information is not None
        return dense(found.information)

    def _variances(self, root: FloatArray, of_fixed: FloatArray) -> FloatArray:
        """The right side of the equations for the random terms, where the df are a matrix too."""
        random, mode = self.trial.random, self.likelihood.mode
        assert random is not None and mode is not None
        squares, absorbed, moves = [], [], self.likelihood.mode_jacobian
        pulls, of_moves = random.precision @ mode.u, random.precision @ moves
        for at in random.positions:
            squares.append(mode.u[at].T @ pulls[at])
            absorbed.append(np.einsum("lap,lbp->ab", moves[at] @ of_fixed, of_moves[at]))
        same_term = self.terms.symmetric(np.ones(self.trial.spec.n_covariance))
        imaginary = self.noise**2 * np.linalg.inv(root.T @ root)
        scaled = root @ _of_matrix(
            lambda values: 1 / np.sqrt(np.maximum(values, 0.0) + 1),
            (mode.freedom - linalg.block_diag(*absorbed)) * same_term,
        )
        return scaled @ (linalg.block_diag(*squares) * same_term + imaginary) @ scaled.T


def _with_parallel_thresholds(trial: Trial, null: Null | None) -> Null | None:
    """Where all the ratings share one spacing, a nominal column may only shift it."""
    spec = trial.fixed
    if not trial.parallel or spec.nominal.stop - spec.nominal.start == spec.n_nominal:
        return null
    steps = np.diff(np.eye(spec.cutpoints.pooled.n_params), axis=0)
    spacing = np.kron(np.eye(spec.n_nominal), steps) @ np.eye(spec.size)[spec.nominal]
    null = null or Null.of_nothing(trial)
    return replace(null, spacing=np.vstack([null.spacing, spacing]))


def _in_order(trial: Trial, likelihood: Objective) -> Objective:
    """With a barrier against crossing, which would give a level's grades more than all the chance.

    For each category it weighs as much as a fraction of a rating at every level.
    """
    spec = trial.fixed
    if not spec.n_nominal or not spec.family.ordered:
        return likelihood
    rows = crossing.rows_with_own_widths(trial.design.covariates)
    has_width = (spec.distinct_cuts[:, 1:] & spec.finite_cuts[:, :-1])[rows.stratum]
    if not has_width.any():
        return likelihood
    widths = crossing.widths_at(spec, rows, has_width) * logistic_units(spec.link)
    weight = _BARRIER * (spec.n_nominal + spec.cutpoints.n_strata) / len(rows)
    return crossing.with_barrier(likelihood, widths, weight)


def _priors(trial: Trial, noise: float, null: Null | None) -> list[_Prior]:
    """Those of the locations, and of any nominal and scale effects, as far as `null` leaves any."""
    spec, total, pooled = trial.fixed, trial.counts.sum(), trial.spec.cutpoints.pooled
    null = null or Null.of_nothing(trial)
    # The prior leaves each occasion's thresholds free, unless the occasions are effects too.
    free = np.eye(len(trial.gram))[:, spec.n_slopes : spec.n_slopes + spec.cutpoints.n_strata]
    free = free.sum(axis=1, keepdims=True) if trial.parallel else free
    across, located, count = trial.gram @ free, to_locations(spec), len(free) - free.shape[1]
    within = (trial.gram - across @ generalised_inverse(free.T @ across) @ across.T) / total
    priors = [_Prior(count * located.T @ within @ located, count - len(null.locations), noise)]
    if rank := spec.n_nominal * (pooled.n_params - 1):
        by_slot, form = pooled.expand(np.eye(pooled.n_params)), np.zeros((spec.size,) * 2)
        columns, spread = (
            within[-spec.n_nominal :, -spec.n_nominal :],
            by_slot - by_slot.mean(axis=0),
        )
        form[spec.nominal, spec.nominal] = np.kron(columns, spread.T @ spread / len(spread))
        priors.append(_Prior(rank * form, rank - _rank(null.spacing[:, spec.nominal]), noise))
    if spec.n_scale:
        columns, form = trial.design.rows().scale, np.zeros((spec.size,) * 2)
        form[spec.scale, spec.scale] = (columns.T * trial.counts) @ columns / total
        rank = spec.n_scale - _rank(null.spacing[:, spec.scale])
        priors.append(_Prior(spec.n_scale * form, rank, _LOG_SCALE, _LARGEST_LOG_SCALE**2))
    return priors


def _rank(rows: FloatArray) -> int:
    return int(np.linalg.matrix_rank(rows, 1e-8)) if rows.size else 0


def _of_matrix(function: Callable[[FloatArray], FloatArray], matrix: FloatArray) -> FloatArray:
    """A function of a symmetric matrix, which acts on its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T
