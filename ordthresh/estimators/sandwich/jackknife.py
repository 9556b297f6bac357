"""How far each cluster moves the estimate: the terms of the sandwich and of the jackknife.

Cluster i has the score s = A'g and the information H_i = A'WA. With H the information of all
clusters, B its inverse and S = A B A',

    CR0:  d = B s               = B A' g                  (Liang and Zeger 1986)
    CR3:  d = inv(H - H_i) s    = B A' inv(I - W S) g     (Mancl and DeRouen 2001)

The second line is one Newton step from the estimate towards the fit without the cluster. Its
right-hand form follows from Woodbury's identity, and needs only a solve of the size of g.
Either covariance is the sum of d d' over the clusters.

The eigenvalues of W S are the cluster's leverages. Where one of them is 1, no other cluster
informs that direction, and inv(I - W S) does not exist. The step in that direction is then
that of CR0, and the direction is reported.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.estimators import crossing
from ordthresh.estimators.hotelling import Shares
from ordthresh.estimators.sandwich.clusters import Batch, Solved
from ordthresh.numerics.products import weighted_gram
from ordthresh.spec.covariates import Covariates, Index
from ordthresh.spec.directions import threshold_gaps

# A cluster whose leverages add up to less than this changes no joint test noticeably.
_INFLUENTIAL = 0.02
# For CR0 only leverages of 1 matter, which a smaller total than this cannot hold.
_NEAR_ONE = 0.5
_ONE_WITHIN, _ZERO_WITHIN = 1e-6, 1e-9  # a leverage this close to 1 or to 0 is taken for it
# One of two ratings in a category closes the gap between its thresholds in one Newton step. A
# step that goes more than twice as far comes from the only rating in the category.
_OVERSHOOT = 2.0


@dataclass(frozen=True)
class Changes:
    """Sums over some clusters. The lists hold the few influential ones only.

    `matrix` is the sum of d d'. The rows of `leverage_one` are directions that rest on a single
    cluster, scaled to one model-based standard error. `overshot` counts the clusters whose step
    takes thresholds far out of order.
    """

    matrix: FloatArray
    leverage_one: list[FloatArray] = field(default_factory=list)
    shares: list[Shares] = field(default_factory=list)
    overshot: int = 0

    def __add__(self, other: Changes) -> Changes:
        return Changes(
            self.matrix + other.matrix,
            self.leverage_one + other.leverage_one,
            self.shares + other.shares,
            self.overshot + other.overshot,
        )


@dataclass(frozen=True)
class _Steps:
    """The d of a batch's clusters, as rows. Cluster `own[i]` is `place[i]` in `influential`."""

    values: FloatArray
    influential: _Influential | None
    own: IntArray
    place: IntArray
    overshot: int = 0


def leverages(variance: FloatArray, weight: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each cluster, the eigenvalues h of W S, and R with R R' = S and R'W R = diag(h)."""
    units = np.sqrt(np.maximum(np.einsum("sii->si", variance), 1e-300))[..., None]
    sizes, axes = np.linalg.eigh(variance / units / units.swapaxes(1, 2))
    root = units * axes * np.sqrt(np.maximum(sizes, 0))[:, None]
    leverage, axes = np.linalg.eigh(root.swapaxes(1, 2) @ weight @ root)
    return leverage, root @ axes


class Deletion:
    """The changes d of CR3 if `jackknife`, and otherwise those of CR0.

    With `keep_order`, a step that takes two thresholds far out of order is taken again with the
    two tied, as they are in the exact fit without the only rating between them. Nominal effects
    give each of the `rows` thresholds of its own.
    """

    def __init__(
        self,
        solved: Solved,
        jackknife: bool,
        keep_order: bool = False,
        rows: Covariates | None = None,
    ) -> None:
        self.bread, self.jackknife, self.keep_order = solved.bread, jackknife, keep_order
        gaps, least = threshold_gaps(solved.spec), 0.0
        if rows is not None and (own := crossing.all_widths(solved.spec, rows)) is not None:
            gaps, least = own, crossing.ACTIVE_WIDTH
        usable = gaps @ solved.params > least
        if solved.divergence:
            usable &= ~solved.divergence.touches(gaps.toarray())
        self.gaps = gaps[np.flatnonzero(usable)]
        self.widths = self.gaps @ solved.params
        if solved.mean_scale is not None:  # in the average rating's unit, whatever the coding
            of_unit = np.zeros(self.gaps.shape)
            of_unit[:, solved.spec.scale] = np.outer(self.widths, solved.mean_scale)
            self.gaps = self.gaps - sparse.csr_matrix(of_unit)

    def changes(self, batch: Batch, frequencies: FloatArray) -> Changes:
        steps = self._steps(batch)
        matrix, found = weighted_gram(steps.values, frequencies), steps.influential
        if found is None:
            return Changes(matrix)
        counts = np.bincount(steps.place, frequencies[steps.own])
        shares = [found.shares(counts, batch.parameters, len(self.bread))] if self.jackknife else []
        alone = found.leverage_one(self.bread[batch.parameters])
        return Changes(matrix, alone, shares, steps.overshot)

    def by_cluster(self, batch: Batch) -> tuple[FloatArray, IntArray, FloatArray]:
        """Each cluster's d; then the cluster and the direction (a row) of each leverage of 1."""
        steps = self._steps(batch)
        if (found := steps.influential) is None:
            return steps.values, steps.own, steps.values[:0]
        cluster, axis = np.nonzero(found.alone[steps.place])
        directions = found.information[steps.place[cluster], axis] @ self.bread[batch.parameters]
        return steps.values, steps.own[cluster], directions

    def _steps(self, batch: Batch) -> _Steps:
        jacobian, weight, bread = batch.jacobian, batch.weight, self.bread[batch.parameters]
        kind = np.arange(len(batch.score)) if batch.kind is None else batch.kind
        response = jacobian.reshape(-1, len(bread)) @ bread[:, batch.parameters]
        variance = response.reshape(jacobian.shape) @ jacobian.swapaxes(1, 2)  # S
        total_leverage = np.abs(np.einsum("sij,sij->s", weight, variance))
        influential = total_leverage >= (_INFLUENTIAL if self.jackknife else _NEAR_ONE)

        score, found = batch.score[..., None].copy(), None
        if influential.any():
            found = _Influential(jacobian[influential], variance[influential], weight[influential])
        own = np.flatnonzero(influential[kind])
        place = (np.cumsum(influential) - 1)[kind[own]]
        if self.jackknife and found is not None:
            score[own] = found.inflation[place] @ score[own]
        if self.jackknife and not influential.all():
            others = ~influential[kind] if influential.any() else slice(None)
            remaining = np.eye(weight.shape[1]) - weight @ variance
            score[others] = np.linalg.solve(remaining[kind[others]], score[others])
        totals = score.swapaxes(1, 2) @ (jacobian if batch.kind is None else jacobian[kind])
        steps = totals[:, 0] @ bread
        if found is None or not self.jackknife:
            return _Steps(steps, found, own, place)

        overshot = np.flatnonzero(self._out_of_order(steps[own]).any(axis=1))
        for at in overshot if self.keep_order else ():
            cluster = own[at]
            update = found.inflation[place[at]] @ weight[kind[cluster]]
            steps[cluster] = self._tied(steps[cluster], jacobian[kind[cluster]] @ bread, update)
        return _Steps(steps, found, own, place, len(overshot))

    def _out_of_order(self, steps: FloatArray) -> BoolArray:
        """Steps by gaps: where a step would close the gap more than `_OVERSHOOT` times over."""
        return _OVERSHOOT * self.widths < (self.gaps @ steps.T).T

    def _tied(self, step: FloatArray, response: FloatArray, update: FloatArray) -> FloatArray:
        """The Newton step under the constraint C (estimate - d) = 0, for the gaps C it overshot.

        That is d - K inv(C K) (C d - C estimate), with K = inv(H - H_i) C'. By Woodbury's
        identity inv(H - H_i) = B + (A B)' update (A B).
        """
        tied, free_step = np.zeros(len(self.widths), dtype=bool), step
        while (more := self._out_of_order(step[None])[0] & ~tied).any():
            tied |= more
            gaps = self.gaps[np.flatnonzero(tied)].toarray()
            along = self.bread @ gaps.T + response.T @ (update @ (response @ gaps.T))
            excess = gaps @ free_step - self.widths[tied]
            step = free_step - along @ np.linalg.lstsq(gaps @ along, excess, rcond=None)[0]
        return step


class _Influential:
    """Clusters taken apart into their directions of leverage, since some may be 1."""

    def __init__(self, jacobian: FloatArray, variance: FloatArray, weight: FloatArray) -> None:
        self.leverage, root = leverages(variance, weight)
        weighted = weight @ root
        self.information = weighted.swapaxes(1, 2) @ jacobian  # R'W A
        self.alone = np.abs(self.leverage - 1) < _ONE_WITHIN  # observed ones can also exceed 1
        self.remaining = np.where(self.alone, np.inf, 1 - self.leverage)
        # inv(I - W S) = I + W R diag(1 / (1 - h)) R'
        self.inflation = np.eye(weight.shape[1]) + weighted @ (
            root.swapaxes(1, 2) / self.remaining[..., None]
        )

    def leverage_one(self, bread: FloatArray) -> list[FloatArray]:
        if not self.alone.any():
            return []
        return [self.information[self.alone] / self.leverage[self.alone, None] @ bread]

    def shares(self, frequencies: FloatArray, parameters: Index, size: int) -> Shares:
        scale = np.sqrt(np.where(self.leverage > _ZERO_WITHIN, self.leverage, np.inf))
        rows = (self.information / scale[..., None]).reshape(-1, self.information.shape[2])
        narrow = sparse.csr_matrix(rows)
        entries = narrow.data, np.arange(size)[parameters][narrow.indices], narrow.indptr
        rows = sparse.csr_matrix(entries, (len(rows), size))
        return Shares(rows, self.leverage / np.abs(self.remaining), frequencies)
