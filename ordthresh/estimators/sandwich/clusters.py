"""The independent clusters of ratings, and what an estimator tells a sandwich about them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.divergence import FINITE, Divergence
from ordthresh.numerics.linalg import Information
from ordthresh.spec.covariates import Index
from ordthresh.spec.specification import Specification


@dataclass(frozen=True)
class Solved:
    """Estimating equations at their solution: H is the `information`, and `bread` its inverse."""

    spec: Specification
    params: FloatArray
    information: Information
    bread: FloatArray
    divergence: Divergence = FINITE
    mean_scale: FloatArray | None = None  # of the scale's columns, if there are any


@dataclass(frozen=True)
class Clusters:
    """Independent groups of rows: the subjects, unless the covariance names others.

    Each stands for `frequencies` identical clusters. Where that is None, the rows' weights act
    inside their cluster instead. Dropout weights do so beside the frequencies.
    """

    codes: IntArray
    count: int
    frequencies: FloatArray | None

    @classmethod
    def of_codes(cls, codes: IntArray) -> Clusters:
        return cls(codes, int(codes.max()) + 1, None)

    @classmethod
    def of_units(cls, design: Design) -> Clusters:
        """The subjects, or the rows if there are none."""
        return cls.of_rows(design) if design.subject is None else cls.of_subjects(design)

    @classmethod
    def of_subjects(cls, design: Design) -> Clusters:
        assert design.subject is not None
        inside = design.counts_within_subjects is not None or not design.weight_kind.has_copies
        return cls(design.subject, design.n_subjects, None if inside else design.subject_weights)

    @classmethod
    def of_rows(cls, design: Design) -> Clusters:
        frequencies = np.ones(len(design)) if design.weights is None else design.weights
        copies = frequencies if design.weight_kind.has_copies else None
        return cls(np.arange(len(design)), len(design), copies)

    @property
    def total(self) -> float:
        return float(self.count if self.frequencies is None else self.frequencies.sum())

    @property
    def all_frequencies(self) -> FloatArray:
        """The `frequencies`, with ones in place of None."""
        return np.ones(self.count) if self.frequencies is None else self.frequencies

    def frequencies_of(self, members: IntArray) -> FloatArray:
        return np.ones(len(members)) if self.frequencies is None else self.frequencies[members]

    def sizes(self, design: Design) -> FloatArray:
        """The number of ratings in each cluster."""
        return np.bincount(self.codes, self.weights_within(design), self.count)

    def weights_within(self, design: Design, rows: Index = slice(None)) -> FloatArray | None:
        """The weights that some rows have inside their clusters; None if all are 1."""
        if design.weights is None:
            return None
        if self.frequencies is None:
            return design.weights[rows]
        if not design.weight_kind.grows_over_visits:
            return None
        return design.weights[rows] / self.frequencies[self.codes[rows]]

    def within(self, design: Design, rows: IntArray) -> Design:
        """Some rows, with the weights that they have inside their clusters."""
        return replace(design.take(rows), weights=self.weights_within(design, rows))


@dataclass(frozen=True)
class Batch:
    """Some clusters (first axis), each with the score A'g and the information A'WA.

    A is the `jacobian`, g the `score` and W the `weight`. A has few rows, so leaving a cluster
    out costs a small solve and not one of full size. If `kind` is given, A and W are listed once
    for all the clusters of a kind.

    Among hundreds of varieties and dates, a few similar clusters depend on few `parameters`. A has
    columns for those alone.
    """

    members: IntArray
    jacobian: FloatArray
    score: FloatArray
    weight: FloatArray
    kind: IntArray | None = None
    parameters: Index = field(default_factory=lambda: slice(None))

    @classmethod
    def of_whitened(
        cls, members: IntArray, jacobian: FloatArray, score: FloatArray, kind: IntArray | None
    ) -> Batch:
        """From uncorrelated residuals with unit variance, and their derivatives."""
        if jacobian.shape[1] <= jacobian.shape[2]:
            unit = np.broadcast_to(np.eye(score.shape[1]), (len(jacobian),) + score.shape[1:] * 2)
            return cls(members, jacobian, score, unit, kind)
        totals = (score[:, None] @ (jacobian if kind is None else jacobian[kind]))[:, 0]
        return replace(
            cls.of_totals(members, totals, jacobian.swapaxes(1, 2) @ jacobian), kind=kind
        )

    @classmethod
    def of_totals(cls, members: IntArray, score: FloatArray, information: FloatArray) -> Batch:
        """From each cluster's whole score and information, so that A is the identity."""
        identity = np.broadcast_to(np.eye(score.shape[1]), information.shape)
        return cls(members, identity, score, information)

    @classmethod
    def of_rows(
        cls, members: IntArray, jacobian: FloatArray, score: FloatArray, weight: FloatArray
    ) -> Batch:
        """From arrays of clusters by independent rows by local coordinates."""
        count, rows, local, size = jacobian.shape
        flat, score = jacobian.reshape(count, -1, size), score.reshape(count, -1)
        if rows * local > size:
            weighted = (weight @ jacobian).reshape(flat.shape)
            totals = np.einsum("sr,srp->sp", score, flat)
            return cls.of_totals(members, totals, flat.swapaxes(1, 2) @ weighted)
        whole = np.zeros((count, rows, local, rows, local))
        whole[:, np.arange(rows), :, np.arange(rows)] = weight.swapaxes(0, 1)
        return cls(members, flat, score, whole.reshape(count, rows * local, -1))

    def over(self, parameters: IntArray) -> Batch:
        """The batch whose columns of A stand for these parameters."""
        return replace(self, parameters=parameters)

    def listed_singly(self) -> Batch:
        """The same clusters, each with its own A and W."""
        if self.kind is None:
            return self
        jacobian, weight = self.jacobian[self.kind], self.weight[self.kind]
        return replace(self, jacobian=jacobian, weight=weight, kind=None)

    def with_score_added(self, added: FloatArray) -> Batch:
        """With a row of `added` in each cluster's score: one more row of A, which has no weight."""
        batch = self.listed_singly()
        jacobian = np.zeros((len(added), batch.jacobian.shape[1] + 1, added.shape[1]))
        jacobian[:, :-1, batch.parameters], jacobian[:, -1] = batch.jacobian, added
        return Batch(
            batch.members,
            jacobian,
            np.pad(batch.score, [(0, 0), (0, 1)], constant_values=1.0),
            np.pad(batch.weight, [(0, 0), (0, 1), (0, 1)]),
        )

    def take(self, chosen: BoolArray) -> Batch:
        """Some of the clusters, which must be listed singly."""
        parts = (self.members, self.jacobian, self.score, self.weight)
        members, jacobian, score, weight = (part[chosen] for part in parts)
        return Batch(members, jacobian, score, weight, None, self.parameters)
