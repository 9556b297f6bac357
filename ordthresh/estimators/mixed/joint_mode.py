"""The most probable values of the effects of several factors, all found together.

They maximise h(u) = sum_i l_i(a_i'u) - u'Q u / 2, for the precision Q of their prior. Its gradient
is A'l' - Q u, and its Hessian is minus H = Q - A' diag(l'') A. Newton's method for this is
penalised iteratively reweighted least squares.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.estimators.mixed.rating_blocks import in_runs
from ordthresh.numerics.sparse_cholesky import SparseCholesky, SparsePattern

_TOL = 1e-10  # the longest step that is left at the mode
_ROUNDING_STEP = 1e-7  # a shorter Newton step that is no progress is rounding error
_REUSE_RATE = 0.2  # an old factor of H serves while each step is below this share of the last
_MAX_STEPS, _MAX_HALVINGS = 100, 30
_VALUE_ROUNDING = 1e-12  # relative


@dataclass(frozen=True)
class Point:
    """Effects `u`, with the ratings shifted by them, the value of h, and l' and l''."""

    u: FloatArray
    latent: Latent
    value: float
    first: FloatArray
    second: FloatArray


@dataclass(frozen=True)
class NearMode:
    """What of a mode helps to find the next one. It holds nothing as large as the ratings."""

    u: FloatArray
    factor: SparseCholesky


@dataclass(frozen=True)
class Mode(Point):
    """The maximum of a `density`, with the `factor` of H there."""

    density: JointDensity
    factor: SparseCholesky

    @cached_property
    def solved_rows(self) -> FloatArray:
        """inv(H) a for each rating, at its own effects."""
        return self.factor.solve_rows(self.density.loadings)

    @property
    def freedom(self) -> FloatArray:
        """Effects by effects: their effective degrees of freedom, the traces of I - inv(H) Q."""
        return -(self.solved_rows * self.second) @ self.density.loadings.T


@dataclass(frozen=True)
class JointDensity:
    """h(u) at given parameters. `latent` is at u = 0, and `loadings` are the entries of `a`."""

    latent: Latent
    random: RandomDesign
    loadings: FloatArray
    a: sparse.csr_matrix

    @classmethod
    def of(cls, latent: Latent, random: RandomDesign, root: FloatArray) -> JointDensity:
        """`root` holds the entries of L."""
        loadings = random.loadings(root)
        return cls(latent, random, loadings, random.pattern.matrix(loadings))

    @property
    def pattern(self) -> SparsePattern:
        return self.random.pattern

    def at(self, u: FloatArray) -> Mode | None:
        """The mode, if it is known to be `u`; None unless H is positive definite there."""
        return self._as_mode(self._point(u))

    def mode(self, near: NearMode | None) -> Mode | None:
        """Search from another mode, or from zero. None if some rating has probability zero."""
        point = self._point(np.zeros(self.pattern.size) if near is None else near.u)
        if not np.isfinite(point.value):
            return None
        factor, last = None if near is None else near.factor, np.inf
        for _ in range(_MAX_STEPS):
            is_new = factor is None
            if (factor := factor or self._ascent_factor(point)) is None:
                return None
            step = factor.solve(self.a.T @ point.first - self.pattern.precision @ point.u)
            length = np.abs(step).max()
            is_slow = not length < _REUSE_RATE * last
            if length < _TOL or (is_new and is_slow and length < _ROUNDING_STEP):
                return self._as_mode(point)
            if is_slow and not is_new:
                factor = None
            elif moved := self._line_search(point, step, _MAX_HALVINGS if is_new else 1):
                point, last = moved, length
            elif is_new:
                return None
            else:
                factor = None
        return None

    def _point(self, u: FloatArray) -> Point:
        latent = self.latent.shifted(self.a @ u)
        value, first, second = in_runs(Latent.shift_derivatives, latent)
        penalty = u @ (self.pattern.precision @ u) / 2
        return Point(u, latent, float(value.sum() - penalty), first, second)

    def _as_mode(self, point: Point) -> Mode | None:
        factor = self.pattern.factorise(self.loadings, -point.second)
        return None if factor is None else Mode(**vars(point), density=self, factor=factor)

    def _ascent_factor(self, point: Point) -> SparseCholesky | None:
        """That of H, or where h is not concave, of H without the ratings that are to blame."""
        factorise, weights = self.pattern.factorise, -point.second
        return factorise(self.loadings, weights) or factorise(self.loadings, weights.clip(min=0))

    def _line_search(self, point: Point, step: FloatArray, attempts: int) -> Point | None:
        for halvings in range(attempts):
            trial = self._point(point.u + step / 2**halvings)
            if trial.value >= point.value - _VALUE_ROUNDING * (1 + abs(point.value)):
                return trial
        return None
