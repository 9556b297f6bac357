"""The likelihood as a function of variances and covariances, the parameters that users see.

It is computed in L, the root of the covariance S = L L' of the effects of orthonormal columns.
Let K hold the derivatives of the entries of S in those of L. The gradient in S is then g = K'^-1
times that in L. As S is quadratic in L, the Hessian in L is K' (Hessian in S) K plus the sum of g
times the second derivatives of S, which is solved for the Hessian in S. The user's covariance is
linear in S. A correlation r is computed in its angle, and the same chain rule serves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.data.random.centring import MixedCentring, angles_of
from ordthresh.estimators.mixed.estimator import marginal_likelihood
from ordthresh.estimators.mixed.noise import noise_unit
from ordthresh.estimators.mixed.quadrature.likelihood import QuadratureLikelihood
from ordthresh.estimators.mixed.quadrature.rules import node_counts
from ordthresh.numerics.newton import Evaluation
from ordthresh.spec.specification import Specification

# L has no derivative in a variance of zero, though the likelihood has. So derivatives are taken
# at this standard deviation at least, in units of the noise. Laplace's Hessian has fewer digits
# to lose, and needs the larger.
_OFF_ZERO, _OFF_ZERO_FOR_SEVERAL = 5e-5, 1e-3
_OFF_THE_END = 1e-3  # the same for an angle
_ENOUGH_NODES = 1e-6  # the change in the log-likelihood at which more nodes are of no use


@dataclass(frozen=True)
class InVariances:
    """`design` has the user's covariates, but orthonormal columns of random effects.

    Without `n_quad`, it takes as many nodes as the value needs.
    """

    design: Design
    spec: Specification
    centring: MixedCentring
    n_quad: int | None
    by_propagation: bool = False

    def evaluate(self, params: FloatArray, order: int) -> Evaluation:
        working, root = self._working(params, order)
        likelihood = marginal_likelihood(
            self.design, self.spec, self._nodes(working), self.by_propagation
        )
        point = likelihood.evaluate(working, order)[0]
        if point.gradient is None:
            return point
        terms, block = self.spec.random, self.spec.covariance
        to_product, to_user = self._jacobians(root)
        gradient, in_product = point.gradient.copy(), point.gradient[block] @ to_product
        gradient[block] = in_product @ to_user
        angles, (rates, curvatures) = self.spec.correlations, self._rates(working)
        gradient[angles] /= rates
        if point.information is None:
            return Evaluation(point.value, gradient)
        information, (row, column) = np.array(point.information), terms.entries
        slope = terms.symmetric(in_product)
        slope += np.diag(slope.diagonal())
        information[block, block] += slope[np.ix_(row, row)] * (column[:, None] == column)
        information[:, block] = information[:, block] @ to_product @ to_user
        information[block] = (to_product @ to_user).T @ information[block]
        information[angles, angles] += np.diag(gradient[angles] * curvatures)
        information[angles] /= rates[:, None]
        information[:, angles] /= rates
        return Evaluation(point.value, gradient, (information + information.T) / 2)

    def by_subject(self, params: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
        """Each subject's log-likelihood and, at `order` 1, its gradient; for one factor only."""
        working, root = self._working(params, order)
        likelihood = QuadratureLikelihood.of(self.design, self.spec, self._nodes(working))
        values, scores = likelihood.by_subject(working, order)
        if order:
            to_product, to_user = self._jacobians(root)
            block = self.spec.covariance
            scores[:, block] = scores[:, block] @ to_product @ to_user
        return values, scores

    def _working(self, params: FloatArray, order: int) -> tuple[FloatArray, FloatArray]:
        """The parameters with the entries of L in place of the covariances, and L."""
        spec, working = self.spec, params.copy()
        root = self.centring.root_of(spec, params[spec.covariance])
        least = (
            _OFF_ZERO_FOR_SEVERAL
            if spec.random.joins_subjects or self.by_propagation
            else _OFF_ZERO
        )
        least *= noise_unit(self.design, spec, params)
        if order and root.diagonal().min() < least:
            root = np.linalg.cholesky(root @ root.T + least**2 * np.eye(len(root)))
        working[spec.covariance] = root[spec.random.entries]
        working[spec.correlations] = angles_of(spec, params)
        for at, (_, axis) in enumerate(spec.random.axes if order else (), spec.correlations.start):
            working[at] = np.clip(working[at], *(axis.ends + _OFF_THE_END * np.array([1, -1])))
        return working, root

    def _rates(self, working: FloatArray) -> FloatArray:
        """The first two derivatives of each correlation in its angle."""
        found, steps = (
            np.empty((2, len(self.spec.random.axes))),
            _OFF_THE_END / 10 * np.arange(-1, 2),
        )
        for j, (_, axis) in enumerate(self.spec.random.axes):
            down, here, up = (
                axis.correlation(x)[1] for x in working[self.spec.correlations][j] + steps
            )
            found[:, j] = here, (up - down) / np.ptp(steps)
        return found

    def _jacobians(self, root: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The derivatives of L in S, and of S in the user's covariance."""
        terms, forth = self.spec.random, np.linalg.inv(self.centring.back)
        units = np.eye(self.spec.n_covariance)
        to_user = [(forth @ terms.symmetric(unit) @ forth.T)[terms.entries] for unit in units]
        return np.linalg.inv(terms.covariance_jacobian(root)), np.array(to_user).T

    def _nodes(self, working: FloatArray) -> int:
        if self.n_quad is not None or self.spec.random.joins_subjects:
            return self.n_quad or 1
        last = np.inf
        for n_quad in node_counts(self.design):
            likelihood = QuadratureLikelihood.of(self.design, self.spec, n_quad)
            value = likelihood.evaluate(working, 0)[0].value or 0.0
            if not np.isfinite(value) or abs(value - last) < _ENOUGH_NODES:
                break
            last = value
        return n_quad
