"""The fixed point of expectation propagation (Minka 2001).

Each rating's likelihood is replaced by a *site*, exp(v x - t x^2 / 2) in its random part x = a'u.
Under the sites the effects are normal, with the precision H = Q + A' diag(t) A and the mean
inv(H) A'v. A *sweep* renews all the sites together:

1. Find each x's mean m and variance P. The sparse factor of H has the entries that P needs.
2. Take the rating's own site out. That leaves the cavity, with s = P / (1 - t P) and a = v - t m.
3. Choose the site that gives x the mean and variance of the `tilted` distribution:

       t = -L'' / (1 + s L''),    v = L' - t s (a - L') + t m.

Near the fixed point, the last few sweeps are combined so as to cancel their changes (Anderson
1965). Further off, a sweep that makes matters worse is taken again with a shorter step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordthresh._progress import progress
from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.joint_mode import JointDensity, Mode
from ordthresh.estimators.mixed.marginal import Sites
from ordthresh.estimators.mixed.propagation.tilted import Tilted, grid_step
from ordthresh.numerics.sparse_cholesky import SparseCholesky

_MOST_SWEEPS, _SHORTEST_STEP = 80, 1e-2
_REMEMBERED = 4  # sweeps
_WORSE = 1.5  # the growth of the change at which a sweep is refused
_ROUNDING = 1e-6  # a change below this that ceases to fall is rounding error
_MOST_SOLVES = 8  # for the means, with one factor


@dataclass(frozen=True)
class _Renewal:
    """The sites that step 3 asks for, with the `pull` v - t m in place of v."""

    u: FloatArray
    means: FloatArray
    tilted: Tilted
    values: FloatArray
    precision: FloatArray
    pull: FloatArray

    @property
    def sites(self) -> FloatArray:
        """t and v."""
        return np.array([self.precision, self.pull + self.precision * self.means])


@dataclass(frozen=True)
class _Sweep:
    """From the sites `before`, with their `factor`, to those `after`."""

    before: FloatArray
    factor: SparseCholesky
    after: _Renewal
    change: FloatArray  # of the sites, scaled so that its length is a relative change

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.change))


@dataclass(frozen=True)
class FixedPoint(Mode):
    """Its `value` is that of h in `likelihood`, and `first` and `second` are a and -t."""

    latent: Tilted  # type: ignore[assignment]
    sites: Sites


class Propagation:
    """The sweeps at given parameters.

    A row with a count stands for that many ratings, each with a site. A count below 1 is a power
    of one rating's likelihood. If factorising `is_costly`, each factor serves several solves.
    """

    def __init__(self, density: JointDensity, is_costly: bool) -> None:
        latent, self.density, self.is_costly = density.latent, density, is_costly
        self.copies = np.ones(density.a.shape[0])
        if latent.counts is not None:
            self.copies = np.maximum(latent.counts, 1.0)
            latent = replace(latent, counts=latent.counts / self.copies)
        self.latent, self.step = latent, grid_step(latent.spec)

    def fixed_point(self, near: tuple[FloatArray, Sites] | None, tol: float) -> FixedPoint | None:
        """From some effects and sites, or from the prior. None if there is none to be found."""
        if near is None:
            u, cavity = np.zeros(self.density.pattern.size), (self.density.loadings**2).sum(axis=0)
            first = self._renewal(u, cavity, np.zeros(len(cavity)))
        else:
            first = self._renewal(near[0], near[1].cavity, near[1].pull)
        if first is None:
            return None
        # Under heavy tails a far rating has a negative t, which is better approached from zero.
        careful = replace(first, precision=np.maximum(first.precision, 0.0))
        if (last := self._sweep(careful.sites if near is None else first.sites, tol)) is None:
            return None
        recent, share = [last], 1.0
        with progress("sweep") as task:
            while last.length > tol:
                task.advance()
                new = self._sweep(_combined(recent, share), tol)
                if last.length < _ROUNDING and (new is None or new.length > last.length):
                    break
                if new is not None and new.length < _WORSE * last.length:
                    recent, last = [*recent[1 - _REMEMBERED :], new], new
                else:
                    recent, share = [last], share / (2 if len(recent) == 1 else 1)
                if task.done > _MOST_SWEEPS or share < _SHORTEST_STEP:
                    return None
        return self._as_fixed_point(last)

    def _renewal(self, u: FloatArray, cavity: FloatArray, pull: FloatArray) -> _Renewal | None:
        means = self.density.a @ u
        tilted = Tilted(self.latent.shifted(means), cavity, pull, self.copies, self.step)
        if not tilted.is_resolved:
            return None
        values, first, second = tilted.averages()
        narrowing = 1 + cavity * second
        if not (np.isfinite(values).all() and narrowing.min() > 0):
            return None
        precision = -second / narrowing
        pull = first - precision * cavity * (pull - first)
        return _Renewal(u, means, tilted, values, precision, pull)

    def _sweep(self, sites: FloatArray, tol: float) -> _Sweep | None:
        density, (t, v) = self.density, sites
        if (factor := density.pattern.factorise(density.loadings, self.copies * t)) is None:
            return None
        u = factor.solve(density.a.T @ (self.copies * v))
        solved_rows = factor.solve_rows(density.loadings)
        variances = np.maximum(np.einsum("qn,qn->n", density.loadings, solved_rows), 0.0)
        cavity, pull = variances / (1 - t * variances), v - t * (density.a @ u)
        if (after := self._renewal(u, cavity, pull)) is None:
            return None
        typical, before = max(float(np.abs(t).mean()), 1e-12), np.inf
        for _ in range(_MOST_SOLVES * self.is_costly):
            left = np.sqrt(np.mean((after.pull - pull) ** 2) / typical)
            if not tol / 10 < left < before:
                break
            # The same t with the new pulls: the cavities' variances stay, and so does the factor.
            u = u + factor.solve(density.a.T @ (self.copies * (after.pull - pull)))
            v, before = after.pull + t * after.means, left
            pull = v - t * (density.a @ u)
            if (after := self._renewal(u, cavity, pull)) is None:
                return None
        change = np.r_[(after.precision - t) / typical, (after.pull - pull) / np.sqrt(typical)]
        return _Sweep(np.array([t, v]), factor, after, change / np.sqrt(len(t)))

    def _as_fixed_point(self, sweep: _Sweep) -> FixedPoint:
        after, t = sweep.after, sweep.before[0]
        u, tilted = after.u, after.tilted
        value = self.copies @ (after.values + np.log1p(t * tilted.cavity) / 2)
        value -= u @ (self.density.pattern.precision @ u) / 2
        first, second = self.copies * tilted.pull, -self.copies * t
        sites = Sites(tilted.cavity, tilted.pull, t)
        return FixedPoint(u, tilted, float(value), first, second, self.density, sweep.factor, sites)


def _combined(recent: list[_Sweep], share: float) -> FloatArray:
    """The next sites: the combination of these sweeps' that would have the least change."""
    targets = np.array([s.before + share * (s.after.sites - s.before) for s in recent])
    if len(recent) == 1:
        return targets[0]
    steps = np.diff([sweep.change for sweep in recent], axis=0)
    weights = np.linalg.lstsq(steps @ steps.T, steps @ recent[-1].change, rcond=1e-10)[0]
    return targets[-1] - np.tensordot(weights, np.diff(targets, axis=0), 1)
