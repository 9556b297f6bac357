"""The ratings of a small trial, and their likelihood with any random effects at their mode.

The *locations* are the parameters that move a rating along the latent scale: the slopes, a shift
of each occasion's thresholds, and a shift by each nominal column. All the other parameters are
called the *spacing*: the gaps between thresholds, scale effects, and variances.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.mixed.joint_mode import JointDensity, Mode, NearMode
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.estimators.mixed.rating_blocks import RatingBlocks
from ordthresh.estimators.mixed.small_sample import location_columns, shift_basis
from ordthresh.numerics.linalg import product_beyond_rounding
from ordthresh.numerics.newton import INFEASIBLE, Evaluation
from ordthresh.spec.specification import Specification

_ROUNDING = 1e-11  # in a row of unit length


class NoEstimate(ValueError):
    """The method cannot run on these ratings. The message says why, as a clause."""


@dataclass(frozen=True)
class Trial:
    """Ratings and their model, whose link has no free shapes."""

    design: Design
    spec: Specification
    parallel: bool = False

    @classmethod
    def of(
        cls, design: Design, spec: Specification, params: FloatArray, parallel: bool = False
    ) -> Trial:
        """The link's shapes and the priors' correlations stay as in `params`.

        If `parallel`, the occasions share one spacing.
        """
        cutpoints, rows = spec.cutpoints, design.covariates
        if parallel:
            # An occasion at which all ratings are alike is a level of its own, with no effects.
            varies = (design.cutpoints.possible.sum(axis=1) > 1)[rows.stratum, None]
            if not varies.all():
                rows = replace(rows, x=np.asarray(rows.x) * varies, nominal=rows.nominal * varies)
            cutpoints = cutpoints.parallel
        spec = replace(
            spec.with_correlations_held(params), link=spec.link_at(params), cutpoints=cutpoints
        )
        if spec.size > limits.MAX_SMALL_TRIAL_PARAMETERS:
            raise NoEstimate(f"the model has over {limits.MAX_SMALL_TRIAL_PARAMETERS:,} parameters")
        return cls(
            replace(design, covariates=rows, cutpoints=cutpoints, limit=None), spec, parallel
        )

    @cached_property
    def fixed(self) -> Specification:
        return self.spec.without_random()

    @cached_property
    def x(self) -> sparse.csr_matrix:
        """Ratings by locations."""
        return location_columns(self.design)

    @cached_property
    def basis(self) -> sparse.csr_matrix:
        """Fixed parameters by locations."""
        return shift_basis(self.fixed)

    @cached_property
    def counts(self) -> FloatArray:
        """How many ratings each row stands for; none at an occasion where all are alike."""
        design = self.design
        informative = (design.cutpoints.possible.sum(axis=1) > 1)[design.stratum]
        return informative * (1.0 if design.weights is None else design.weights)

    @cached_property
    def gram(self) -> FloatArray:
        """X'X, the information that the layout gives if all ratings tell as much."""
        return (self.x.T @ sparse.diags(self.counts) @ self.x).toarray()

    @cached_property
    def ratings(self) -> RatingBlocks:
        return RatingBlocks(self.design, self.spec)

    @cached_property
    def random(self) -> RandomDesign | None:
        return RandomDesign.of(self.design, self.spec.random) if self.spec.random else None

    @cached_property
    def independent(self) -> Likelihood:
        return Likelihood(self.design.collapsed(), self.fixed)

    @property
    def rests_on_subjects(self) -> bool:
        """Whether subjects are rated repeatedly, with no model of how."""
        return self.design.subject is not None and self.random is None

    @property
    def units(self) -> tuple[IntArray, FloatArray]:
        """Each rating's unit, and each unit's copies. Units are independent given the effects."""
        if self.design.subject is not None and self.rests_on_subjects:
            return self.design.subject, self.design.subject_weights
        return np.arange(len(self.design)), np.where(self.counts > 0, self.counts, 1.0)

    def mode_at(self, params: FloatArray) -> Mode | None:
        """That of the random effects, if there are any."""
        fixed, root = np.split(params, [self.fixed.size])
        likelihood = ModalLikelihood(self, root)
        if self.random is not None and not likelihood(fixed, 2).feasible:
            raise NoEstimate("the random effects could not be predicted")
        return likelihood.mode

    def with_centred_scale(self) -> tuple[Trial, FloatArray]:
        """The trial whose latent unit is the scale of the average rating, and what was subtracted.

        That unit is the same for every coding of the scale's formula. An offset fixes another.
        """
        rows = self.design.covariates
        if not self.spec.n_scale or rows.offset is not None:
            return self, np.zeros(self.spec.n_scale)
        centre = np.average(self.design.rows().scale, axis=0, weights=self.counts)
        centred = replace(rows, scale=rows.scale - centre)
        return replace(self, design=replace(self.design, covariates=centred)), centre


@dataclass(frozen=True)
class Null:
    """That independent contrasts (rows) of the locations are zero, and some of the spacing.

    Those of the spacing are in the fixed parameters, and no shift of the locations changes them.
    """

    locations: FloatArray
    spacing: FloatArray

    @classmethod
    def of(cls, spec: Specification, gradients: FloatArray) -> Null | None:
        """From independent linear functions of the effects. None if they do not divide so.

        One coefficient of a nominal term does not: it is neither a shift nor free of one.
        """
        if not gradients[:, spec.nominal.start :].any():
            return cls.of_locations(spec, gradients)
        rows = linalg.qr(gradients.T, mode="economic")[0].T * gradients.any(axis=0)
        combinations, sizes, shifts = np.linalg.svd(in_locations(spec, rows))
        count = np.count_nonzero(sizes > _ROUNDING)
        found = cls(shifts[:count], combinations[:, count:].T @ rows[:, : spec.scale.stop])
        for part in (found.locations, found.spacing):
            part[np.abs(part) < _ROUNDING] = 0.0
        whole, rows = found.constraints(spec), rows[:, : spec.scale.stop]
        return found if np.allclose(whole @ rows.T @ rows, whole, rtol=0, atol=1e-7) else None

    @classmethod
    def of_locations(cls, spec: Specification, gradients: FloatArray) -> Null:
        """Whatever else the functions depend on is held."""
        return cls(in_locations(spec, gradients), np.zeros((0, spec.scale.stop)))

    @classmethod
    def of_nothing(cls, trial: Trial) -> Null:
        return cls(np.zeros((0, len(trial.gram))), np.zeros((0, trial.fixed.size)))

    def constraints(self, spec: Specification) -> FloatArray:
        """Both kinds, in the fixed parameters."""
        return np.vstack([self.locations @ to_locations(spec)[:, : spec.scale.stop], self.spacing])


def in_locations(spec: Specification, gradients: FloatArray) -> FloatArray:
    """Gradients in the parameters, as gradients in the locations."""
    return product_beyond_rounding(shift_basis(spec).T, gradients.T).T


def sums_by(cell: IntArray) -> sparse.csr_matrix:
    """Cells by ratings: the matrix that adds up the ratings of each cell."""
    return sparse.csr_matrix((np.ones(len(cell)), (cell, np.arange(len(cell)))))


def to_locations(spec: Specification) -> FloatArray:
    """Locations by parameters. A shift is the mean of the thresholds that it moves."""
    cutpoints, pooled, unit = spec.cutpoints, spec.cutpoints.pooled, np.eye(spec.size)
    in_stratum = np.eye(cutpoints.n_strata)[:, cutpoints.sides[:, 0]]
    in_stratum /= np.maximum(in_stratum.sum(axis=1, keepdims=True), 1)
    shifts = in_stratum @ cutpoints.expand(unit[spec.thresholds])
    of_column = np.kron(np.eye(spec.n_nominal), pooled.expand(np.eye(pooled.n_params)).mean(axis=0))
    return np.vstack([unit[spec.slopes], shifts, of_column @ unit[spec.nominal]])


class ModalLikelihood:
    """h = the log-likelihood given the standardised effects u, less u'u / 2, at its mode in u.

    It is a function of the fixed parameters, and is the plain log-likelihood if there are no random
    effects (Lee and Nelder 1996). `root` holds the entries of L. After an evaluation of order 2,
    `mode` is that of the point, and `mode_jacobian` its derivative in the parameters.
    """

    def __init__(self, trial: Trial, root: FloatArray) -> None:
        self.trial, self.root = trial, root
        self.mode: Mode | None = None
        self.mode_jacobian = np.zeros((0, trial.fixed.size))

    def __call__(self, params: FloatArray, order: int) -> Evaluation:
        ratings, random = self.trial.ratings, self.trial.random
        if random is None:
            return self.trial.independent(params, order)
        with np.errstate(all="ignore"):  # a wild trial step is simply refused
            density = JointDensity.of(ratings.latent(params), random, self.root)
            near = self.mode and NearMode(self.mode.u, self.mode.factor)
            if (mode := (near and density.mode(near)) or density.mode(None)) is None:
                return INFEASIBLE
            gradient = ratings.gradient(mode.latent.terms(1).gradient)
            if order < 2:
                return Evaluation(mode.value, gradient)
            given_effects, mixed = ratings.second_derivatives(mode.latent, density.a)
            self.mode, self.mode_jacobian = mode, mode.factor.solve(mixed)
        return Evaluation(mode.value, gradient, given_effects - mixed.T @ self.mode_jacobian)

    def latent(self, params: FloatArray) -> Latent:
        """The ratings at the point of the last evaluation."""
        return self.trial.ratings.latent(params) if self.mode is None else self.mode.latent
