"""Each rating's likelihood, averaged over what all the other ratings say of its random part.

They say that it is normal: the *cavity*, with variance s and mean m - s a. Here m is its mean
given all the ratings, and a the rating's own *pull* on that. With the rating's log-likelihood l,

    L = log of the integral of exp(l) over the cavity.

The integrand, scaled to a density, is the *tilted* distribution. Under it, the derivatives of L in
any parameter, or in the cavity's mean, are

    L' = E l',    L'' = E l'' + Var l'.

The integral is found by the trapezoid rule around m. Beside a wide cavity the likelihood is almost
a step, which defeats Gauss-Hermite nodes, while this rule converges geometrically once its grid
resolves both (Trefethen and Weideman 2014).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.numerics.block_sizes import spans
from ordthresh.spec.specification import Specification
from ordthresh.spec.tails import quartile_range
from ordthresh.spec.terms import Terms

_HALF_WIDTH = 6.5  # of the grid, in standard deviations of the cavity
_STEPS = 3  # of the grid in the link's interquartile range; the relative error is about 1e-8
_WIDEST = 25  # of a cavity's standard deviation, in those ranges; it would take 1,000 nodes
_CELLS = 12_000  # nodes by ratings, to stay in the processor's cache


def grid_step(spec: Specification) -> float:
    """One that resolves a rating's likelihood. Where all the cuts act together, it is sharper."""
    together = 1 if spec.family.ordered else max(1, (spec.cutpoints.n_categories - 1) / 2)
    return quartile_range(spec.link) / _STEPS / together


@dataclass(frozen=True)
class Tilted:
    """Ratings shifted by their m, each with its cavity. A row stands for `copies` of one."""

    latent: Latent
    cavity: FloatArray
    pull: FloatArray
    copies: FloatArray
    step: float

    def __getitem__(self, index: Any) -> Tilted:
        cavity, pull, copies = (part[index] for part in (self.cavity, self.pull, self.copies))
        return Tilted(self.latent[index], cavity, pull, copies, self.step)

    def in_shift(self, local: FloatArray) -> FloatArray:
        return self.latent.in_shift(local)

    @property
    def is_noiseless(self) -> bool:
        return self.latent.is_noiseless

    @property
    def _relative_spread(self) -> FloatArray:
        scale = self.latent.inverse_scale
        return np.sqrt(self.cavity) * (1.0 if scale is None else scale)

    @property
    def is_resolved(self) -> bool:
        """Whether every cavity is a distribution, and not too wide beside the noise for a grid."""
        return bool((self._relative_spread < _WIDEST * quartile_range(self.latent.spec.link)).all())

    def averages(self) -> FloatArray:
        """For one copy: L + s a^2 / 2, and L' and L'' in the cavity's mean."""
        found = np.empty((3, len(self.cavity)))
        for run, at_nodes, log_weights in self._grids():
            value, first, second = at_nodes.shift_derivatives()
            found[0, run], weights = _normalised(value + log_weights)
            found[1, run] = mean = _mean(weights, first)
            found[2, run] = _mean(weights, second + (first - mean) ** 2)
        return found

    def terms(self, order: int) -> Terms:
        """The derivatives in the local coordinates, as the cavity moves so as to keep m.

        The gradient is that of L. With J = -L'' in those coordinates, and j its entries with the
        cavity's mean, the information is J + s j j' / (1 - s j[mean]).
        """
        values, gradients, informations = [], [], []
        for run, at_nodes, log_weights in self._grids():
            own = at_nodes.terms(order)
            value, weights = _normalised(own.value + log_weights)
            values.append(value)
            gradients.append(_mean(weights, own.gradient))
            if own.information is not None:
                deviations = own.gradient - gradients[-1][:, None]
                j = _mean(weights, own.information - deviations[:, None] * deviations)
                across, s = self.in_shift(j), self.cavity[run]
                informations.append(
                    j + across[:, None] * across * s / (1 - s * self.in_shift(across))
                )
        information = np.concatenate(informations, axis=-1) if informations else None
        found = Terms(np.concatenate(values), np.concatenate(gradients, axis=-1), information)
        return found.weighted(self.copies)

    def _grids(self) -> Iterator[tuple[slice, Latent, FloatArray]]:
        """Runs of the ratings at their nodes (first axis), with the logarithms of the weights."""
        spread, fineness = np.sqrt(self.cavity), np.hypot(1.0, self._relative_spread / self.step)
        for run in spans(len(spread), int(_CELLS / (2 * _HALF_WIDTH * fineness.mean())) + 1):
            per_unit = fineness[run].max()
            count = np.ceil(_HALF_WIDTH * per_unit)
            t = np.arange(-count, count + 1)[:, None] / per_unit
            shifts, log_weights = t * spread[run], -t * t / 2
            log_weights -= np.log(np.exp(log_weights).sum())
            yield run, self.latent[None, run].shifted(shifts), log_weights - shifts * self.pull[run]


def _normalised(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The logarithm of the sum over the nodes, and each node's share."""
    top = logs.max(axis=0)
    weights = np.exp(logs - top)
    total = weights.sum(axis=0)
    weights /= total
    return top + np.log(total), weights


def _mean(weights: FloatArray, values: FloatArray) -> FloatArray:
    mean = np.einsum("tn,...tn->...n", weights, values)
    if np.isfinite(mean).all():
        return mean
    # A node so far out that it has no weight may have no derivatives either.
    return np.einsum("tn,...tn->...n", weights, np.where(weights > 0, values, 0.0))
