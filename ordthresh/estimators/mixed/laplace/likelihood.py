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

**The Hessian** is found a column at a time from differences of (3), with the mode moved by (2) so
that it need not be found again. A search does not need every column exactly, and can ask for
cheaper ones: see `Differenced`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ordthresh import _limits as limits
from ordthresh._progress import progress
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.mixed.laplace.joint_mode import JointDensity, Mode, NearMode
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.estimators.mixed.marginal import Conditionals, no_modes_error
from ordthresh.estimators.mixed.noise import is_log_concave
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.estimators.mixed.rating_blocks import RatingBlocks, in_runs
from ordthresh.estimators.start import typical_units
from ordthresh.numerics.newton import INFEASIBLE, Evaluation
from ordthresh.spec.specification import Specification

# Of the forward differences, in the parameters' units. Their relative error is about as large.
_STEP = 1e-6
_SMALLEST_VARIANCE = 1e-12


class Differenced(Enum):
    """The columns of the Hessian that are exact. Each costs about as much as a gradient.

    In the others, the fixed parameters have the Hessian of h(m) alone, and an entry of L has the
    information 2 e / L_rr^2 that e fully observed effects would give. Here r is the entry's row,
    and e the effective degrees of freedom of effect r: its share of tr(I - inv(H)).
    """

    NONE = auto()
    COVARIANCE = auto()
    ALL = auto()


@dataclass(frozen=True)
class LaplaceLikelihood:
    """A `MarginalLikelihood` for any number of factors."""

    ratings: RatingBlocks
    random: RandomDesign
    units: FloatArray
    log_concave: bool
    differenced: Differenced = Differenced.ALL

    @classmethod
    def of(
        cls, design: Design, spec: Specification, random: RandomDesign | None = None
    ) -> LaplaceLikelihood:
        random = random or RandomDesign.of(design, spec.random)
        limits.require(
            f"Too many random effects ({random.pattern.size:,}) times parameters",
            random.pattern.size * spec.size,
            limits.MAX_MODE_DERIVATIVES,
            "Make a factor with many levels random, or pass thresholds_by_time=False.",
        )
        ratings = RatingBlocks(design, spec)
        return cls(ratings, random, typical_units(design, spec), is_log_concave(spec))

    @property
    def design(self) -> Design:
        return self.ratings.design

    @property
    def spec(self) -> Specification:
        return self.ratings.spec

    def evaluate(
        self, params: FloatArray, order: int, near: NearMode | None = None
    ) -> tuple[Evaluation, NearMode | None]:
        with np.errstate(all="ignore"):  # a wild trial step is simply refused
            if (mode := self._mode(params, near)) is None:
                return INFEASIBLE, None
            log_ratio = self.random.log_determinant - mode.factor.log_determinant
            value = mode.value + log_ratio / 2  # (1)
            if not order:
                return Evaluation(value), NearMode(mode.u, mode.factor)
            gradient = self._gradient(mode)
            information = self._information(params, mode, gradient) if order > 1 else None
        if information is not None and not np.isfinite(information).all():
            return INFEASIBLE, None
        return Evaluation(value, gradient, information), NearMode(mode.u, mode.factor)

    def conditionals(self, params: FloatArray, near: NearMode | None = None) -> Conditionals:
        mode = self._existing_mode(params, near)
        covariances = tuple(mode.factor.inverse_blocks(at) for at in self.random.positions)
        return Conditionals(self.random.by_factor(mode.u), covariances, mode.latent.is_noiseless)

    def mode_jacobians(self, params: FloatArray) -> tuple[FloatArray, ...]:
        mode = self._existing_mode(params, None)
        with np.errstate(all="ignore"):
            return self.random.by_factor(mode.factor.solve(self._mixed_derivatives(mode)[0]))

    def for_search(self) -> LaplaceLikelihood:
        # The cheaper Hessian is far off in scale effects, and need not even be positive definite.
        return self if self.spec.n_scale else replace(self, differenced=Differenced.COVARIANCE)

    def renewed_at(self, params: FloatArray) -> None:
        return None

    def shift_variances(
        self,
        params: FloatArray,
        z: FloatArray,
        codes: Sequence[IntArray],
        known: Conditionals | None = None,
    ) -> FloatArray:
        """a' inv(H) a for any rows: `z` is effects by rows, and `codes` give their levels.

        The rows join the ratings with weight zero, which puts the entries of inv(H) that they
        need into the pattern of the factor.
        """
        weights = np.pad(-self._existing_mode(params, None).second, (0, z.shape[1]))
        joined = self.random.with_rows(z, codes)
        loadings = joined.loadings(params[self.spec.covariance])
        factor = joined.pattern.factorise(loadings, weights)
        assert factor is not None
        return np.einsum("qn,qn->n", loadings, factor.solve_rows(loadings))[len(self.design) :]

    def _density(self, params: FloatArray) -> JointDensity:
        loadings = self.random.loadings(params[self.spec.covariance])
        return JointDensity.of(self.ratings.latent(params), self.random.pattern, loadings)

    def _mode(self, params: FloatArray, near: NearMode | None) -> Mode | None:
        # Where there may be several modes, the one that is found must not depend on `near`.
        density, near = self._density(params), near if self.log_concave else None
        return (None if near is None else density.mode(near)) or density.mode(None)

    def _existing_mode(self, params: FloatArray, near: NearMode | None) -> Mode:
        with np.errstate(all="ignore"):
            if (mode := self._mode(params, near)) is None:
                raise no_modes_error()
        return mode

    def _gradient(self, mode: Mode) -> FloatArray:
        """Equation (3)."""
        a, loadings, columns = mode.density.a, mode.density.loadings, self.random.pattern.columns
        of_value, of_first, of_second = in_runs(Latent.gradients, mode.latent)
        v = mode.solved_rows
        half_variance = np.einsum("qn,qn->n", loadings, v) / 2
        k = mode.factor.solve(a.T @ (half_variance * mode.latent.in_shift(of_second)))
        local = of_value
        local += np.multiply(of_first, a @ k, out=of_first)
        local += np.multiply(of_second, half_variance, out=of_second)
        # L[r, c] changes a rating's loading c by z[r], and so its predictor by z[r] u[c].
        by_shift, by_root = mode.latent.in_shift(local), np.empty((len(columns),) * 2)
        for c, own in enumerate(columns):
            by_loading = by_shift * mode.u.take(own) + mode.first * k.take(own) + mode.second * v[c]
            by_root[:, c] = self.random.z @ by_loading
        return np.concatenate([self.ratings.gradient(local), by_root[self.spec.random.entries]])

    def _mixed_derivatives(self, mode: Mode) -> tuple[FloatArray, FloatArray]:
        """D(A'l') of equation (2), effects by parameters; and the fixed parameters' information
        if u were known.
        """
        a, z, columns = mode.density.a, self.random.z, self.random.pattern.columns
        information, mixed = self.ratings.second_derivatives(mode.latent, a)
        by_root = [
            a.T @ (mode.second * z[r] * mode.u.take(columns[c]))
            + np.bincount(columns[c], mode.first * z[r], len(mode.u))
            for r, c in zip(*self.spec.random.entries, strict=True)
        ]
        return np.column_stack([mixed, *by_root]), information

    def _information(self, params: FloatArray, mode: Mode, gradient: FloatArray) -> FloatArray:
        size, covariance = self.spec.size, self.spec.covariance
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
        """The approximate information of each entry of L; see `Differenced`."""
        terms = self.spec.random
        freedom = -(mode.density.loadings * mode.solved_rows) @ mode.second
        variances = params[self.spec.covariance][terms.is_variance] ** 2
        return (2 * freedom / np.maximum(variances, _SMALLEST_VARIANCE))[terms.entries[0]]
