"""The marginal log-likelihood of one grouping factor: a sum of the subjects' integrals.

`integral.py` states the quadrature, and derives its gradient and Hessian.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.estimators.mixed.marginal import Conditionals, no_modes_error
from ordthresh.estimators.mixed.noise import is_log_concave
from ordthresh.estimators.mixed.quadrature import modes
from ordthresh.estimators.mixed.quadrature.integral import Integral
from ordthresh.estimators.mixed.quadrature.panels import Panel, Panels
from ordthresh.estimators.mixed.quadrature.rules import Rule, product_rule
from ordthresh.numerics.newton import INFEASIBLE, Evaluation
from ordthresh.spec.specification import Specification


@dataclass(frozen=True)
class QuadratureLikelihood:
    """A `MarginalLikelihood`, whose modes are each subject's transform G of the nodes.

    The nodes are treated in one of three ways:

    - `moving`: they follow the parameters, and the derivatives are exactly those of the value.
    - Not `moving`: they follow, but the derivatives take them as fixed. That is quicker, and right
      to the accuracy of the quadrature. It is the rule for several nodes if the likelihood is not
      `log_concave`, since a mode or its curvature can then jump.
    - `held`: they stay where these transforms put them, so that the derivatives are exact again.
    """

    panels: Panels
    rule: Rule
    n_quad: int
    log_concave: bool
    moving: bool
    held: FloatArray | None = None

    @classmethod
    def of(
        cls, design: Design, spec: Specification, n_quad: int, shift: FloatArray | None = None
    ) -> QuadratureLikelihood:
        """With `n_quad` nodes for each effect. `shift` is added to each rating's predictor."""
        rule, concave = product_rule(n_quad, spec.random.n_effects), is_log_concave(spec)
        panels = Panels(design, spec, len(rule), shift)
        return cls(panels, rule, n_quad, concave, moving=concave or n_quad == 1)

    @property
    def design(self) -> Design:
        return self.panels.design

    @property
    def spec(self) -> Specification:
        return self.panels.spec

    def with_nodes(self, n_quad: int) -> QuadratureLikelihood:
        """The likelihood of the same ratings on another grid, which is not held."""
        rule, concave = product_rule(n_quad, self.spec.random.n_effects), self.log_concave
        panels = self.panels.for_nodes(len(rule))
        return QuadratureLikelihood(panels, rule, n_quad, concave, moving=concave or n_quad == 1)

    def held_at(self, params: FloatArray, near: FloatArray | None = None) -> QuadratureLikelihood:
        """The likelihood with its nodes held where they belong at these parameters."""
        transforms = self._new_transforms()
        with np.errstate(all="ignore"):
            for panel, _, _, transform in replace(self, held=None)._adapted(params, near):
                transforms[panel.subjects] = np.nan if transform is None else transform
        return replace(self, moving=False, held=transforms)

    def evaluate(
        self, params: FloatArray, order: int, near: FloatArray | None = None
    ) -> tuple[Evaluation, FloatArray | None]:
        size, transforms = self.spec.size, self._new_transforms()
        value, gradient = 0.0, np.zeros(size)
        information = np.zeros((size, size)) if order > 1 else None
        with np.errstate(all="ignore"):  # a wild trial step is simply refused
            for panel, integral in self._integrals(params, order, near):
                if integral is None:
                    return INFEASIBLE, None
                frequencies, own = self.design.subject_weights[panel.subjects], panel.parameters
                value += float(frequencies @ integral.values)
                transforms[panel.subjects] = integral.transform
                if order:
                    scores, share = integral.derivatives(frequencies)
                    shared = len(own) == 1  # all the panel's subjects have the same parameters
                    totals = frequencies @ scores if shared else frequencies[:, None] * scores
                    gradient += np.bincount(own.ravel(), totals.ravel(), size)
                    if information is not None and share is not None:
                        cells = own[:, :, None] * size + own[:, None]
                        symmetric = (share + share.swapaxes(1, 2)) / 2
                        np.add.at(information.reshape(-1), cells.ravel(), symmetric.ravel())
        point = Evaluation(value, gradient if order else None, information)
        if not point.feasible or (information is not None and not np.isfinite(information).all()):
            return INFEASIBLE, None
        return point, transforms

    def by_subject(self, params: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
        """Each subject's log-likelihood and, at `order` 1, its gradient, without its weight."""
        count = self.design.n_subjects
        values, scores = np.zeros(count), np.zeros((count, self.spec.size if order else 0))
        with np.errstate(all="ignore"):
            for panel, integral in self._integrals(params, order, None):
                values[panel.subjects] = -np.inf if integral is None else integral.values
                if order and integral is not None:
                    own, _ = integral.derivatives(np.ones(len(panel.subjects)))
                    scores[panel.subjects[:, None], panel.parameters] = own
        return np.where(np.isnan(values), -np.inf, values), scores

    def conditionals(self, params: FloatArray, near: FloatArray | None = None) -> Conditionals:
        transforms, noiseless = self._new_transforms(), True
        with np.errstate(all="ignore"):
            for panel, latent, loadings, transform in self._adapted(params, near):
                if transform is None:
                    raise no_modes_error()
                transforms[panel.subjects] = transform
                noiseless &= latent.shifted(modes.shifts(loadings, transform[..., 0])).is_noiseless
        roots = transforms[..., 1:]
        return Conditionals((transforms[..., 0],), (roots @ roots.swapaxes(1, 2),), noiseless)

    def shift_variances(
        self, params: FloatArray, z: FloatArray, codes: Sequence[IntArray], known: Conditionals
    ) -> FloatArray:
        loadings = z.T @ self.spec.random.root(params[self.spec.covariance])
        return np.einsum("nq,nqr,nr->n", loadings, known.covariances[0][codes[0]], loadings)

    def for_search(self) -> QuadratureLikelihood:
        return self

    def renewed_at(self, params: FloatArray) -> QuadratureLikelihood | None:
        return None if self.moving else self.held_at(params)

    @property
    def resolution(self) -> float:
        return 0.0

    def resumed(self, params: FloatArray, known: Conditionals | None) -> None:
        return None

    def mode_jacobians(
        self, params: FloatArray, known: Conditionals | None = None
    ) -> tuple[FloatArray, ...]:
        size, laplace = self.spec.random.n_effects, self.with_nodes(1)
        jacobian = np.zeros((self.design.n_subjects, size, self.spec.size))
        with np.errstate(all="ignore"):
            for panel, latent, loadings, transform in self._adapted(params, None):
                if transform is None:
                    raise no_modes_error()
                integral = Integral(panel, latent, loadings, transform, laplace.rule, 0, True)
                place = (
                    panel.subjects[:, None, None],
                    np.arange(size)[:, None],
                    panel.parameters[:, None],
                )
                jacobian[place] = integral.differentials().transform[:, :, 0]
        return (jacobian,)

    def _new_transforms(self) -> FloatArray:
        """Those of subjects without ratings, whose u is standard normal."""
        size = self.spec.random.n_effects
        return np.tile(np.eye(size, size + 1, 1), (self.design.n_subjects, 1, 1))

    def _integrals(
        self, params: FloatArray, order: int, near: FloatArray | None
    ) -> Iterator[tuple[Panel, Integral | None]]:
        for panel, latent, loadings, transform in self._adapted(params, near):
            if transform is None:
                yield panel, None
            else:
                rule, moving = self.rule, self.moving
                yield panel, Integral(panel, latent, loadings, transform, rule, order, moving)

    def _adapted(
        self, params: FloatArray, near: FloatArray | None
    ) -> Iterator[tuple[Panel, Latent, FloatArray, FloatArray | None]]:
        """Each panel with its ratings, loadings and transforms; None if a rating is impossible."""
        # Where there may be several modes, the one that is found must not depend on `near`.
        near = near if self.log_concave else None
        tol = modes.ROUGH if self.log_concave and not self.moving else modes.EXACT
        for panel in self.panels:
            (latent, loadings), transform = panel.at(params), None
            start = None if near is None else near[panel.subjects, :, 0]
            if self.held is not None:
                transform = self.held[panel.subjects]
            elif (found := modes.find_modes(latent, loadings, start, tol)) is not None:
                roots = modes.covariance_roots(latent, loadings, found, concave=not self.moving)
                transform = np.concatenate([found[..., None], roots], axis=2)
            yield panel, latent, loadings, transform
