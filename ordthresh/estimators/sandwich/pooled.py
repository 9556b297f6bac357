"""The covariance of a trial whose levels have few subjects, with the variance pooled over levels.

A sandwich estimates a variety's variance from its own three or four plots. Here, as in an
analysis of variance, all plots estimate one dispersion (Wedderburn 1974; Williams 1982).

The *locations* are the slopes and a shift of each occasion's thresholds. With the spacing of
the thresholds held fixed, they form a linear model on the latent scale, whose information has
the inverse L. A subject's score for them splits into two error strata, as in a split plot:

Between subjects. Let u be the score for shifting all the subject's ratings alike, w its
information, a the subject's weighted mean covariates, h = w a'L a its leverage and m its number
of ratings. The assumption is

    var(u) = phi w (1 + (m - 1) rho),  with  phi = sum(u^2) / sum(w (1 - h) (1 + (m - 1) rho)).

rho is the correlation that would make phi 1, kept between 0 and 1. It matters only where the
subjects differ in m. The variance is never taken to be less than that of independent ratings.
The stratum adds M = sum(var(u) a a') to the middle of the sandwich.

Within subjects. Directions in which the subject has a high leverage, such as a variety's own
trend, share a second dispersion, estimated in the same way. The others keep their own scores.

The locations then have the covariance L M L. The jackknife adds what comes from the spacing of
the thresholds and any other parameters, Q (sum of d d') Q' with Q = I - L H. Subjects in levels
that have many keep their whole d d'.

Two or three arms may well differ in their variance, and there are too few of them for that to
average out. So a term with one or two columns gets the larger of this variance and the jackknife's.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
from scipy import linalg, sparse

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.data.replication import MANY_SUBJECTS
from ordthresh.estimators.estimate import Pooling
from ordthresh.estimators.sandwich.clusters import Batch, Solved
from ordthresh.estimators.sandwich.jackknife import leverages
from ordthresh.numerics.block_sizes import rows_per_block, spans
from ordthresh.numerics.linalg import dense, factorise, generalised_inverse
from ordthresh.numerics.products import weighted_gram
from ordthresh.numerics.sparse_rows import SparseRows, as_csr, used_columns
from ordthresh.spec.directions import location_basis
from ordthresh.spec.predictor import Predictor

# The occasions alone give each of n subjects a leverage of about 1 / n within subjects. A
# direction is pooled from twice the leverage that they give with many subjects.
_HIGH_LEVERAGE = 2 / MANY_SUBJECTS
_STEP = 1e-4  # on the latent scale, for a numerical derivative
_NO_INFORMATION = 1e-12  # as a share of the mean subject's; a separated subject has none
_NO_DF = 1e-6  # a sum of h (1 - h) that leaves nothing to estimate a dispersion from


@dataclass(frozen=True)
class ErrorStrata:
    """Sums over subjects, for the variances between and within them.

    The matrices are in the locations, over the pooled subjects only. A pair of values holds a sum,
    and the same sum with each term times m - 1.
    """

    between: FloatArray  # pair: w a a'
    squares: float  # u^2
    expected: FloatArray  # pair: w (1 - h)
    expected_squared: float  # w^2 (1 - h)
    residual_df: float  # 1 - h
    within: FloatArray  # the information in directions of high leverage
    within_squares: float
    within_expected: float
    unpooled: FloatArray  # products of the scores in the other directions
    n_pooled: float

    def __add__(self, other: ErrorStrata) -> ErrorStrata:
        return ErrorStrata(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


class LocationModel:
    """The linear model of the locations, at an estimate from `n_subjects` subjects."""

    def __init__(self, solved: Solved, n_subjects: float) -> None:
        spec = solved.spec
        self.basis = location_basis(spec)  # parameters by locations
        self.shift = (np.arange(self.basis.shape[1]) >= spec.n_slopes).astype(float)
        self.coupling = self.basis.T @ dense(solved.information)
        information = self.coupling @ self.basis
        self.inverse = generalised_inverse(information)  # L
        self.mean_information = self.shift @ information @ self.shift / n_subjects

    def strata(
        self,
        batch: Batch,
        frequencies: FloatArray,
        sizes: FloatArray,
        centres: sparse.csr_matrix | None,
        pool_all: bool,
    ) -> tuple[ErrorStrata, BoolArray]:
        """The sums over a batch that is listed singly, and which of its subjects are pooled.

        `centres` are all subjects' `expected_centres`, if the batch has observed information.
        """
        count, rows, size = batch.jacobian.shape
        own, basis = used_columns(SparseRows(self.basis)[batch.parameters])  # the batch's locations
        jacobian = (batch.jacobian.reshape(-1, size) @ basis).reshape(count, rows, -1)
        weight = batch.weight
        shift = jacobian @ self.shift[own]
        weighted_shift = np.einsum("sij,sj->si", weight, shift)
        u = np.einsum("si,si->s", batch.score, shift)
        w = np.einsum("si,si->s", weighted_shift, shift)
        informative = w > _NO_INFORMATION * max(self.mean_information, 0.0)
        share = weighted_shift / np.where(informative, w, np.inf)[:, None]
        a = np.einsum("si,sil->sl", share, jacobian)

        inverse = self.inverse[own[:, None], own]
        mean_variance = np.einsum("sl,sl->s", a @ inverse, a)
        residual = frequencies * informative * np.clip(1 - w * mean_variance, 0.0, 1.0)
        # This is about 1 / n in a level of n subjects, whatever the subject's own ratings are.
        typical_leverage = np.minimum(self.mean_information * mean_variance, 1.0)
        pooled = (typical_leverage > 1 / MANY_SUBJECTS) | ~informative | pool_all
        pair = np.array([np.ones(count), sizes - 1])

        if centres is not None:
            a = centres[batch.members][:, own].toarray()
        centred = (jacobian - shift[:, :, None] * a[:, None])[pooled]
        information, squares, expected, unpooled = _within_subjects(
            centred, inverse, batch.score[pooled], weight[pooled], frequencies[pooled]
        )
        between = [weighted_gram(a, part) for part in pair * frequencies * w * pooled]
        totals = frequencies @ u**2, pair @ (residual * w), residual @ w**2, residual.sum()
        matrices = np.zeros((4, *self.inverse.shape))
        matrices[:, own[:, None], own] = *between, information, unpooled
        within = matrices[2], squares, expected, matrices[3]
        return ErrorStrata(matrices[:2], *totals, *within, frequencies @ pooled), pooled

    def in_parameters(self, matrix: FloatArray) -> FloatArray:
        """A covariance of the locations as one of all the parameters."""
        return self.basis @ (self.basis @ matrix).T

    def pooled(self, sums: ErrorStrata, own: FloatArray) -> tuple[FloatArray, Pooling]:
        """L M L. `own` is the sum of d d' over the subjects that are not pooled."""
        expected, by_size = sums.expected
        excess = (sums.squares - expected) / by_size if by_size > 0 else 0.0
        weights = np.array([1.0, np.clip(excess, 0.0, 1.0)])  # 1 and rho
        dispersion = max(sums.squares / expected, 1.0)
        phi = dispersion * expected / (weights @ sums.expected)
        has_df = sums.within_expected > _NO_DF
        within = sums.within_squares / sums.within_expected if has_df else dispersion
        middle = phi * np.tensordot(weights, sums.between, 1) + within * sums.within + sums.unpooled
        if own.any():
            middle = middle + self.coupling @ own @ self.coupling.T
        pooling = Pooling(float(dispersion), float(sums.n_pooled))
        return self.in_parameters(self.inverse @ middle @ self.inverse), pooling

    def own_part(self, own: FloatArray) -> FloatArray:
        """What `pooled` holds of a sum of d d': L H own H L."""
        mapping = self.inverse @ self.coupling
        return self.in_parameters(mapping @ own @ mapping.T)

    def beyond_locations(self, changes: FloatArray) -> FloatArray:
        """Q times the columns: what is left of changes once the locations' own part is removed."""
        return changes - self.basis @ (self.inverse @ (self.coupling @ changes))


def satterthwaite_share(sums: ErrorStrata) -> float:
    """The share of the residual degrees of freedom that is left when the weights w differ.

    sum(u^2) is a weighted sum of squares, which Satterthwaite (1946) matches to one chi-square.
    """
    return float(sums.expected[0] ** 2 / (sums.expected_squared * sums.residual_df))


def expected_centres(design: Design, solved: Solved) -> sparse.csr_matrix:
    """Subjects by locations: a, with each rating weighted by its expected information.

    The observed information depends on the ratings. Centred on that, a subject that lies far from
    its level would seem to vary within itself.
    """
    assert design.subject is not None
    spec, rows = solved.spec, design.covariates
    moved = solved.params.copy()
    moved[spec.thresholds] += _STEP
    here, there = (Predictor(spec, params, design.limit) for params in (solved.params, moved))
    information = np.empty(len(rows))  # is proportional to the sum of (d sqrt(p))^2
    for span in spans(len(rows), rows_per_block(spec.cutpoints.n_categories)):
        before, after = (at.cumulative(rows.take(span)).probabilities for at in (here, there))
        information[span] = ((np.sqrt(after) - np.sqrt(before)) ** 2).sum(axis=1)
    row = np.arange(len(design)) if design.pattern is None else design.pattern
    weights = information[row] * (1.0 if design.weights is None else design.weights)
    totals = np.bincount(design.subject, weights, design.n_subjects)
    shares = weights / np.where(totals > 0, totals, np.inf)[design.subject]
    means = sparse.csr_matrix((shares, (design.subject, row)), (design.n_subjects, len(rows)))
    strata = sparse.identity(design.cutpoints.n_strata, format="csr")[rows.stratum]
    return means @ sparse.hstack([-as_csr(rows.x), strata], format="csr")


def unpooled_where_larger(
    matrix: FloatArray, jackknife: FloatArray, terms: Iterable[IntArray], solved: Solved
) -> FloatArray:
    """The covariance, with each term's variance raised to the jackknife's wherever that is more.

    The other parameters keep their regression on the term. What diverges is left alone, since its
    variance depends on which parameters were held.
    """
    for at in terms:
        gradients = 1.0 * (at[:, None] == np.arange(len(matrix)))
        finite = solved.divergence.finite_combinations(gradients)
        own, theirs = (finite.T @ whole[np.ix_(at, at)] @ finite for whole in (matrix, jackknife))
        if own.size and factorise(own) is not None:
            ratios, axes = linalg.eigh(theirs, own)
            moves = matrix[:, at] @ finite @ axes
            matrix = matrix + moves * np.maximum(ratios - 1, 0.0) @ moves.T
    return matrix


def _within_subjects(
    jacobian: FloatArray,
    inverse: FloatArray,
    score: FloatArray,
    weight: FloatArray,
    frequencies: FloatArray,
) -> tuple[FloatArray, float, float, FloatArray]:
    """The fields of `ErrorStrata` from `within` to `unpooled`, for A less the subject's mean a.

    Along a direction r with leverage h, the score r'g has the variance h (1 - h) times the
    dispersion, and the information is (A'W r)(A'W r)' / h.
    """
    leverage, root = leverages(jacobian @ inverse @ jacobian.swapaxes(1, 2), weight)
    along, weighted = np.einsum("si,sik->sk", score, root), weight @ root
    high = leverage > _HIGH_LEVERAGE
    subject, direction = np.nonzero(high)
    h, times = leverage[high], frequencies[subject]
    pooled = np.einsum("si,sil->sl", weighted[subject, :, direction], jacobian[subject])
    # The pooled directions leave the score, and the others are inflated as in the jackknife.
    factor = 1 / np.where(high, -leverage, 1 - leverage)
    rest = np.einsum(
        "si,sil->sl", score + np.einsum("sik,sk->si", weighted, along * factor), jacobian
    )
    return (
        (pooled.T * (times / h)) @ pooled,
        float(times @ along[high] ** 2),
        float(times @ (h * np.maximum(1 - h, 0.0))),
        (rest.T * frequencies) @ rest,
    )
