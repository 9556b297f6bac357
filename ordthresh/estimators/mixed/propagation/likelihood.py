"""The likelihood by expectation propagation, and its derivatives.

**The value.** In the notation of `sweeps`, at their fixed point,

    log-likelihood = h + (log det Q - log det H) / 2,
    h = sum_i [L_i + s_i a_i^2 / 2 + log(1 + t_i s_i) / 2] - u'Q u / 2.

This is stationary in the sites (Opper and Winther 2001), so their error enters in its square.

**The gradient** therefore has no terms through the sites. It is Laplace's with k = 0, with L in
place of a rating's log-likelihood, and with a and -t in place of l' and l''.

**The Hessian** is found a column at a time from differences of the gradient, and each takes some
sweeps. A search starts from a cheaper matrix, and corrects it by the gradients that it meets
(Dennis, Gay and Welsch 1981). For the fixed parameters that matrix is exact if the cavities'
variances are held. For the random part it is the average information of the sites' linear mixed
model (Gilmour, Thompson and Cullis 1995).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ordthresh._progress import progress
from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.joint_likelihood import Differenced, JointLikelihood
from ordthresh.estimators.mixed.marginal import Conditionals, Sites
from ordthresh.estimators.mixed.propagation.sweeps import FixedPoint, Propagation
from ordthresh.numerics.linalg import generalised_inverse
from ordthresh.numerics.newton import INFEASIBLE, Evaluation


class Tolerances(NamedTuple):
    """Lengths in standard errors."""

    sites: float  # of the error that unsettled sites leave in the gradient
    step: float  # of a difference
    rough: float  # of the step at which a search turns to the exact Hessian
    same: float  # within which that Hessian serves again
    final: float  # of the last step, which is taken unseen


# Large data have small standard errors, whose printed digits survive looser tolerances.
_SMALL, _LARGE = Tolerances(1e-6, 2e-3, 2e-3, 0.01, 1e-4), Tolerances(2e-3, 0.2, 0.05, 0.5, 0.01)
_MANY_RATINGS, _MANY_DENSE = 2_000, 1_000
_OF_MOVE = 0.02  # a search needs a gradient only to this share of its last step
_LONGEST_DIFFERENCE = 0.004  # of the parameter, or of its unit
_SHORTEST = 0.01  # share of the usual step for which the sites are settled further
_DAMPED = 0.2  # Powell's (1978) share of the curvature that an update must leave


@dataclass(frozen=True)
class Curved:
    """The `information` at a point, with the `jacobian` of u there.

    `correction` is what it has beyond the cheap matrix.
    """

    params: FloatArray
    gradient: FloatArray
    information: FloatArray
    correction: FloatArray
    jacobian: FloatArray

    def errors_in(self, move: FloatArray) -> float:
        """Its length, in standard errors."""
        return float(np.sqrt(abs(move @ self.information @ move)))


@dataclass(frozen=True)
class Near:
    """What one evaluation hands to the next, with the `last` information and the last `exact`."""

    params: FloatArray
    u: FloatArray
    sites: Sites
    last: Curved | None = None
    exact: Curved | None = None


@dataclass(frozen=True)
class PropagationLikelihood(JointLikelihood):
    """A `MarginalLikelihood` for any number of factors."""

    @property
    def is_costly(self) -> bool:
        return self.random.pattern.n_dense > _MANY_DENSE

    @property
    def tolerances(self) -> Tolerances:
        return _LARGE if self.is_costly or len(self.design) > _MANY_RATINGS else _SMALL

    @property
    def resolution(self) -> float:
        return self.tolerances.final**2

    def for_search(self) -> PropagationLikelihood:
        return replace(self, differenced=Differenced.NONE)

    def resumed(self, params: FloatArray, known: Conditionals | None) -> Near | None:
        if known is None or known.sites is None:
            return None
        solved = zip(known.modes, self.random.n_levels, strict=True)
        return Near(params, np.concatenate([own[:n].ravel() for own, n in solved]), known.sites)

    def evaluate(
        self, params: FloatArray, order: int, near: Near | None = None
    ) -> tuple[Evaluation, Near | None]:
        with np.errstate(all="ignore"):  # a wild trial step is simply refused
            if (mode := self._mode(params, near)) is None:
                return INFEASIBLE, None
            known = (None, None) if near is None else (near.last, near.exact)
            here = Near(params.copy(), mode.u, mode.sites, *known)
            gradient, information = self._gradient(mode) if order else None, None
            if gradient is not None and order > 1:
                here, information = self._with_information(mode, here, gradient)
                if not np.isfinite(information).all():
                    return INFEASIBLE, None
        return Evaluation(self._value(mode), gradient, information), here

    def _sites(self, mode: FixedPoint) -> Sites:
        return mode.sites

    def _mode(
        self, params: FloatArray, near: Near | None, tol: float | None = None
    ) -> FixedPoint | None:
        # A relative change of 1 in all the sites moves the gradient by about so many errors.
        errors = np.sqrt(len(self.design))
        tol = (tol or self.tolerances.sites) / errors
        u, moved = None, 1.0
        if near is not None:
            u, move = near.u, params - near.params
            moved = float(move.any())
            if near.last is not None:
                u, moved = u + near.last.jacobian @ move, near.last.errors_in(move) / errors
        if self.differenced is Differenced.NONE:
            tol = max(tol, _OF_MOVE * min(moved, 1.0))
        propagation, found = Propagation(self._density(params), self.is_costly), None
        if near is not None and u is not None:
            found = propagation.fixed_point((u, near.sites), tol)
        return found or propagation.fixed_point(None, tol)

    def _gradient(self, mode: FixedPoint) -> FloatArray:
        return self._gradient_from(mode, mode.latent.terms(1).gradient, np.zeros(len(mode.u)))

    def _with_information(
        self, mode: FixedPoint, here: Near, gradient: FloatArray
    ) -> tuple[Near, FloatArray]:
        params, exact = here.params, here.exact
        cheap, jacobian = self._cheap_information(mode, params, gradient)

        def curved(information: FloatArray) -> Curved:
            return Curved(params, gradient, information, information - cheap, jacobian)

        found = curved(_by_secant(cheap, params, gradient, here.last))
        if self.differenced is not Differenced.NONE:
            if exact is None or not self._serves_again(exact, params):
                exact = curved(self._by_differences(cheap, here, found))
            found = curved(exact.information)
        return replace(here, last=found, exact=exact), found.information

    def _serves_again(self, exact: Curved, params: FloatArray) -> bool:
        """Along a flat ridge, the information changes within a small part of a standard error."""
        move, of_random = params - exact.params, slice(self.spec.covariance.start, None)
        is_short = (np.abs(move) < self._longest_steps(params))[of_random].all()
        return bool(is_short) and exact.errors_in(move) < self.tolerances.same

    def _longest_steps(self, params: FloatArray) -> FloatArray:
        return _LONGEST_DIFFERENCE * np.maximum(np.abs(params), 1 / self.units)

    def _cheap_information(
        self, mode: FixedPoint, params: FloatArray, gradient: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """That of the module's docstring, and the derivatives of u.

        A parameter of the random part acts as the slope of its working variate dV inv(V) y, with
        half the information.
        """
        random, a, spec = mode.density.random, mode.density.a, self.spec
        in_random, (row, column) = self._mixed_in_random(mode), spec.random.entries
        of_root = random.z[row] * mode.u[random.pattern.columns[column]]
        of_root *= np.where(row == column, 2, np.sqrt(2))[:, None]
        of_angles = [a @ random.covariance_times(own) for own in in_random[len(row) :]]
        variates = np.vstack([of_root, *of_angles]).T
        both = sparse.hstack([a, sparse.csr_matrix(variates)], "csr")
        of_fixed, mixed = self.ratings.second_derivatives(mode.latent, both)
        mixed, across = mixed[: random.size], -mixed[random.size :]
        weighted = mode.second[:, None] * variates
        mixed = np.hstack([mixed, a.T @ weighted])
        solved = mode.factor.solve(np.column_stack([mixed, *in_random]))
        information = np.block([[of_fixed, across.T], [across, -variates.T @ weighted]])
        information -= mixed.T @ solved[:, : spec.size]
        fixed, own = slice(0, spec.covariance.start), slice(spec.covariance.start, spec.size)
        information[own] /= 2
        information[fixed, own] /= 2
        # The likelihood is even about each end of a range, and so quadratic near it, which the
        # average misses. And no step should turn an angle by much more than 1.
        further, gaps = np.zeros(spec.size), np.full(spec.size, np.inf)
        gaps[spec.deviations], further[spec.correlations] = params[spec.deviations], 1.0
        for at, (_, axis) in enumerate(spec.random.axes, spec.correlations.start):
            gaps[at] = min(abs(end - axis.folded(params[at])) for end in axis.ends)
        further += np.nan_to_num(np.abs(gradient / gaps), posinf=0.0)
        return information + np.diag(further), np.hstack([solved[:, fixed], solved[:, spec.size :]])

    def _by_differences(self, cheap: FloatArray, here: Near, guessed: Curved) -> FloatArray:
        """In large data, the fixed parameters keep the cheap information among themselves.

        The likelihood can have a flat ridge, along which the thresholds grow with a variance. Its
        curvature would be a small difference of large entries, so the steps follow the ridge.
        """
        guess, gradient, count = guessed.information, guessed.gradient, self.spec.covariance.start
        here = replace(here, last=guessed)
        first, axes = count if self.tolerances is _LARGE else 0, np.eye(len(cheap))
        axes[:count, count:] = -generalised_inverse(guess[:count, :count]) @ guess[:count, count:]
        per_error = np.array([guessed.errors_in(axis) for axis in axes.T])
        longest = (self._longest_steps(here.params)[:, None] / np.abs(axes)).min(axis=0)
        steps, tol = np.fmin(self.tolerances.step / per_error, longest), self.tolerances.sites
        share = np.min(steps[count:] * per_error[count:]) / self.tolerances.step
        if share < 0.25 and (
            mode := self._mode(here.params, here, tol := tol * max(share, _SHORTEST))
        ):
            here, gradient = replace(here, u=mode.u, sites=mode.sites), self._gradient(mode)
        information = axes.T @ cheap @ axes
        with progress("column of the Hessian", total=len(cheap) - first) as task:
            for j in range(first, len(cheap)):
                moved = self._mode(here.params + steps[j] * axes[:, j], here, tol)
                other = np.full(len(cheap), np.nan) if moved is None else self._gradient(moved)
                information[:, j] = (gradient - other) @ axes / steps[j]
                task.advance()
        information[count:, :count] = information[:count, count:].T
        back = 2 * np.eye(len(cheap)) - axes  # their inverse
        return back.T @ ((information + information.T) / 2) @ back


def _by_secant(
    cheap: FloatArray, params: FloatArray, gradient: FloatArray, before: Curved | None
) -> FloatArray:
    """The corrected matrix, updated as in BFGS to match the change in the gradient."""
    information = cheap if before is None else cheap + before.correction
    sizes = np.sqrt(np.maximum(np.abs(cheap.diagonal()), 1e-12))
    if not np.isfinite(information).all():
        return information
    values, axes = np.linalg.eigh(information / sizes / sizes[:, None])
    if values[0] < -1e-9:  # the update needs a matrix that is not indefinite
        information = axes * np.abs(values) @ axes.T * sizes * sizes[:, None]
    if before is None:
        return information
    move, change = params - before.params, before.gradient - gradient
    expected = information @ move
    if not (curvature := move @ expected) > 1e-12:
        return information
    if move @ change < _DAMPED * curvature:
        share = (1 - _DAMPED) * curvature / (curvature - move @ change)
        change = share * change + (1 - share) * expected
    return (
        information
        + np.outer(change, change) / (move @ change)
        - np.outer(expected, expected) / curvature
    )
