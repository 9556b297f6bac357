"""Laplace's approximation to the likelihood of several random factors, and its derivatives.

The standardised effects u shift the ratings' linear predictors by A u (see `RandomDesign`). Rating
i has row a_i of A and log-likelihood l_i, and l', l'', l''' are derivatives in its predictor.

**The value** (Tierney and Kadane 1986; Bates, Maechler, Bolker and Walker 2015 for the form with
u). With the precision Q of the priors, let m maximise h(u) = sum_i l_i(a_i'u) - u'Q u / 2, and let
H = Q - A' diag(l'') A there. Then

    log-likelihood = h(m) + (log det Q - log det H) / 2.                                    (1)

**The gradient.** Let D be a differential at fixed u. The mode keeps A'l' = Q u, so it moves by

    dm = inv(H) D(A'l').                                                                    (2)

That leaves h unchanged, but not H. With v_i = inv(H) a_i, the conditional variance of a rating's
predictor is P_i = a_i'v_i, and -d log det H / 2 = sum_i (P_i dl''_i / 2 + l''_i v_i'Da_i). The
part of this that is due to dm is r'dm, with r = A'(P l''') / 2. By (2) that equals k'D(A'l'),
where k = inv(H) r, so one solve serves all the parameters:

    d(1) = sum_i [Dl_i + (a_i'k) Dl'_i + P_i Dl''_i / 2 + (l'_i k + l''_i v_i)'Da_i].       (3)

Only the entries of v_i at the rating's own effects are needed, and the sparse factor has them.
A correlation changes Q alone, and has

    d(1) = [d log det Q - tr(inv(H) dQ) - (m + 2 k)'dQ m] / 2.

**The Hessian** is found a column at a time from differences of (3), with the mode moved by (2) so
that it need not be found again. A search does not need every column exactly, and can ask for
cheaper ones. In those, the fixed parameters have the Hessian of h(m) alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordthresh._progress import progress
from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.joint_likelihood import Differenced, JointLikelihood
from ordthresh.estimators.mixed.joint_mode import Mode, NearMode
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.estimators.mixed.rating_blocks import in_runs
from ordthresh.numerics.newton import INFEASIBLE, Evaluation

# Of the forward differences, in the parameters' units. Their relative error is about as large.
_STEP = 1e-6
_SMALLEST_VARIANCE = 1e-12
_RESOLUTION = 1e-8  # where the levels are related, Q may have entries of a million


@dataclass(frozen=True)
class LaplaceLikelihood(JointLikelihood):
    """A `MarginalLikelihood` for any number of factors."""

    @property
    def resolution(self) -> float:
        return _RESOLUTION * self.spec.random.are_correlated

    def evaluate(
        self, params: FloatArray, order: int, near: NearMode | None = None
    ) -> tuple[Evaluation, NearMode | None]:
        with np.errstate(all="ignore"):  # a wild trial step is simply refused
            if (mode := self._mode(params, near)) is None:
                return INFEASIBLE, None
            value = self._value(mode)  # (1)
            if not order:
                return Evaluation(value), NearMode(mode.u, mode.factor)
            gradient = self._gradient(mode)
            information = self._information(params, mode, gradient) if order > 1 else None
        if information is not None and not np.isfinite(information).all():
            return INFEASIBLE, None
        return Evaluation(value, gradient, information), NearMode(mode.u, mode.factor)

    def for_search(self) -> LaplaceLikelihood:
        # The cheaper Hessian is far off in scale effects, and need not even be positive definite.
        return self if self.spec.n_scale else replace(self, differenced=Differenced.COVARIANCE)

    def _mode(self, params: FloatArray, near: NearMode | None) -> Mode | None:
        # Where there may be several modes, the one that is found must not depend on `near`.
        density, near = self._density(params), near if self.log_concave else None
        return (None if near is None else density.mode(near)) or density.mode(None)

    def _gradient(self, mode: Mode) -> FloatArray:
        """Equation (3)."""
        a, loadings = mode.density.a, mode.density.loadings
        of_value, of_first, of_second = in_runs(Latent.gradients, mode.latent)
        v = mode.solved_rows
        half_variance = np.einsum("qn,qn->n", loadings, v) / 2
        k = mode.factor.solve(a.T @ (half_variance * mode.latent.in_shift(of_second)))
        local = of_value
        local += np.multiply(of_first, a @ k, out=of_first)
        local += np.multiply(of_second, half_variance, out=of_second)
        return self._gradient_from(mode, local, k)

    def _information(self, params: FloatArray, mode: Mode, gradient: FloatArray) -> FloatArray:
        size = self.spec.size
        covariance = slice(self.spec.covariance.start, size)
        fixed = slice(0, covariance.start)
        mixed, given_effects = self._mixed_derivatives(mode)
        mode_jacobian, information = mode.factor.solve(mixed), np.zeros((size, size))
        if self.differenced is not Differenced.ALL:
            information[fixed, fixed] = given_effects - mixed[:, fixed].T @ mode_jacobian[:, fixed]
        if self.differenced is Differenced.NONE:
            information[covariance, covariance] = np.diag(self._scoring(params, mode))
            return information
        exact = slice(0, size) if self.differenced is Differenced.ALL else covariance
        with progress("column of the Hessian", total=exact.stop - exact.start) as task:
            for j in range(exact.start, exact.stop):
                information[:, j] = self._difference(params, mode, gradient, mode_jacobian[:, j], j)
                task.advance()
        information[exact, : exact.start] = information[: exact.start, exact].T
        return (information + information.T) / 2

    def _difference(
        self, params: FloatArray, mode: Mode, gradient: FloatArray, d_mode: FloatArray, j: int
    ) -> FloatArray:
        """Minus the derivative of the gradient in parameter j, which moves the mode by `d_mode`."""
        moved, step = params.copy(), _STEP / self.units[j]
        moved[j] += step
        other = self._density(moved).at(mode.u + step * d_mode)
        return np.nan * gradient if other is None else (gradient - self._gradient(other)) / step

    def _scoring(self, params: FloatArray, mode: Mode) -> FloatArray:
        """The information that fully observed effects would give, if there were e of them.

        For an entry of L in row r that is 2 e / L_rr^2, and for an angle at most 2 e. Here e is
        the effective degrees of freedom of that effect.
        """
        terms, freedom = self.spec.random, mode.freedom.diagonal()
        variances = params[self.spec.covariance][terms.is_variance] ** 2
        of_root = (2 * freedom / np.maximum(variances, _SMALLEST_VARIANCE))[terms.entries[0]]
        return np.r_[of_root, [(1 + 2 * freedom[c]) * axis.typical for c, axis in terms.axes]]
