"""The ratings of a small trial, and their likelihood with any random effects at their mode.

The *locations* are the parameters that move a rating along the latent scale: the slopes, a shift
of each occasion's thresholds, and a shift by each nominal column. All the other parameters are
called the *spacing*: the gaps between thresholds, scale effects, and variances.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ordthresh import _limits as limits
from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.mixed.joint_mode import JointDensity, Mode, NearMode
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.estimators.mixed.rating_blocks import RatingBlocks
from ordthresh.estimators.mixed.small_sample import location_columns, shift_basis
from ordthresh.numerics.newton import INFEASIBLE, Evaluation
from ordthresh.spec.specification import Specification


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
        """The link's shapes stay as in `params`. If `parallel`, the occasions share one spacing."""
        cutpoints, rows = spec.cutpoints, design.covariates
        if parallel:
            # An occasion at which all ratings are alike is a level of its own, with no effects.
            varies = (design.cutpoints.possible.sum(axis=1) > 1)[rows.stratum, None]
            if not varies.all():
                rows = replace(rows, x=np.asarray(rows.x) * varies, nominal=rows.nominal * varies)
            cutpoints = cutpoints.parallel
        spec = replace(spec, link=spec.link_at(params), cutpoints=cutpoints)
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
            density = JointDensity.of(
                ratings.latent(params), random.pattern, random.loadings(self.root)
            )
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
