"""A Gaussian copula for repeated ratings whose model gives only their separate distributions.

A rating's *normal score* is the mean of a standard normal within the quantiles that it covers.
If the normals behind two ratings have correlation r, the mean product of their scores is a power
series in r (Mehler's formula), which is solved for r.

With subsamples, the diagonal of the correlation matrix holds that of two ratings at one occasion.
A rating's normal is then a part that its subject has at that occasion, plus noise of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy import special, stats

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import Design, cross_tabulate, rows_by_cluster
from ordthresh.data.weighting.weights import WeightKind
from ordthresh.estimators.sandwich import Clusters
from ordthresh.inference.fit import Fit
from ordthresh.numerics.codes import sum_by

_TERMS = 60
_CANDIDATES = np.linspace(-0.99, 0.99, 199)
_MOST_OCCASIONS = 30  # with a correlation for each pair
_BLOCK_ROWS = 10_000
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _ClusterRatings:
    """Arrays of clusters by ratings; the `terms` of `_series` have a third axis."""

    terms: FloatArray
    occasion: IntArray
    weights: FloatArray

    def pair_sums(self, kind: WeightKind, frequencies: FloatArray, count: int) -> FloatArray:
        """Terms by occasions by occasions: the weighted products of two ratings of a cluster."""
        if kind.grows_over_visits:
            return self._pairs_of_visits(frequencies, count)
        terms, weights = self.terms.reshape(-1, _TERMS + 1), self.weights
        # A rating is no partner of its own, but its identical copies are.
        own = weights * frequencies[:, None]
        if not kind.has_copies:  # a pair has the weight of its unit once, and not twice
            frequencies = 1 / weights.mean(axis=1)
            own = weights**2 * frequencies[:, None]
        cell = np.arange(len(weights))[:, None] * count + self.occasion
        totals = sum_by(cell.ravel(), len(weights) * count, terms, weights.ravel())
        totals = totals.reshape(len(weights), count, -1)
        sums = (totals.T * frequencies) @ totals.transpose(2, 0, 1)
        np.einsum("nii->in", sums)[:] -= sum_by(self.occasion.ravel(), count, terms**2, own.ravel())
        return sums

    def _pairs_of_visits(self, frequencies: FloatArray, count: int) -> FloatArray:
        """Two ratings are both seen if the later is, so a pair has the larger of their weights."""
        sums = np.zeros((count * count, _TERMS + 1))
        for first, second in permutations(range(self.weights.shape[1]), 2):
            weights = frequencies * self.weights[:, [first, second]].max(axis=1)
            cell = self.occasion[:, first] * count + self.occasion[:, second]
            products = self.terms[:, first] * self.terms[:, second]
            sums += sum_by(cell, count * count, products, weights)
        return sums.T.reshape(-1, count, count)


def correlation(fit: Fit, design: Design, clusters: Clusters) -> FloatArray:
    """Occasions by occasions, or one value for all pairs if they are unknown or very many."""
    by_occasion = design.occasion is not None and design.subject is clusters.codes
    count = design.n_occasions if by_occasion and design.n_occasions <= _MOST_OCCASIONS else 1
    sums = np.zeros((_TERMS + 1, count, count))
    for members, index in rows_by_cluster(clusters.codes, clusters.count, _BLOCK_ROWS):
        block = clusters.within(design, index.ravel())
        terms = _series(fit, block).reshape(*index.shape, -1)
        occasion = block.occasion if count > 1 and block.occasion is not None else 0 * block.y
        weights = np.ones(len(block)) if block.weights is None else block.weights
        ratings = _ClusterRatings(
            terms, occasion.reshape(index.shape), weights.reshape(index.shape)
        )
        sums += ratings.pair_sums(design.weight_kind, clusters.frequencies_of(members), count)
    expected = np.tensordot(_CANDIDATES[:, None] ** np.arange(1, _TERMS + 1), sums[1:], 1)
    has_pairs, found = sums[1] > _ROUNDING, np.eye(count) * (count > 1)
    if count > 1:
        np.einsum("ii->i", has_pairs)[:] &= _has_repeats(design)
    for i, j in zip(*np.nonzero(has_pairs), strict=True):
        found[i, j] = np.interp(
            sums[0, i, j], np.maximum.accumulate(expected[:, i, j]), _CANDIDATES
        )
    return found if count == 1 else _valid(found)


def _has_repeats(design: Design) -> BoolArray:
    """The occasions at which some subject has several ratings."""
    assert design.subject is not None and design.occasion is not None
    shape = design.n_subjects, design.n_occasions
    sizes = cross_tabulate(design.subject, design.occasion, shape, design.counts_within_subjects)
    return (sizes > 1).any(axis=0)


def _series(fit: Fit, block: Design) -> FloatArray:
    """Each rating's normal score, then that score's coefficients in Hermite polynomials."""
    found = fit.predictor.cumulative(block.rows())
    cuts = np.clip(special.ndtri(found.below), -8, 8)
    edges = np.pad(cuts, [(0, 0), (1, 1)], constant_values=(-8, 8))
    density, probability = stats.norm.pdf(edges), np.diff(special.ndtr(edges))
    scores = np.where(
        probability > 1e-9, -np.diff(density) / np.maximum(probability, 1e-9), edges[:, 1:]
    )
    terms = np.empty((len(block), _TERMS + 1))
    terms[:, 0] = scores[np.arange(len(block)), block.y]
    last, current = np.zeros_like(cuts), np.diff(scores) * density[:, 1:-1]
    for n in range(1, _TERMS + 1):
        terms[:, n] = current.sum(axis=1) / np.sqrt(n)
        last, current = current, (cuts * current - np.sqrt(n - 1) * last) / np.sqrt(n)
    return terms


def _valid(pairs: FloatArray) -> FloatArray:
    """Correlations that were found pair by pair need not fit together."""
    values, vectors = np.linalg.eigh(pairs)
    matrix = vectors * np.maximum(values, 1e-6) @ vectors.T
    excess = np.sqrt(np.maximum(matrix.diagonal(), 1.0))
    return matrix / np.outer(excess, excess)


def restricted(matrix: FloatArray, counts: FloatArray, n_effects: int) -> FloatArray:
    """The correlations as they were before some effects between subjects were fitted.

    `counts` has each subject's ratings at each occasion of the matrix. Fitting q effects to n
    subjects leaves (n - q) / n of the variance v of a subject's mean normal. So the analysis of
    variance adds s = v q / (n - q) to all covariances, which turns r into (r + s) / (1 + s).
    """
    if n_effects >= len(counts):  # each subject keeps its own fitted effect
        return matrix
    sizes = counts.sum(axis=1)
    of_totals = ((counts @ matrix) * counts).sum(axis=1) + counts @ (1 - matrix.diagonal())
    lost = np.mean(of_totals / sizes**2) * n_effects / (len(counts) - n_effects)
    return (matrix + lost) / (1 + lost)


def own_variances(matrix: FloatArray) -> FloatArray:
    """By occasion, the variance that a rating shares with no other; 0 without subsamples."""
    rest = 1 - matrix.diagonal()
    return np.where(rest > _ROUNDING, rest, 0.0)


def uniforms(
    matrix: FloatArray, subject: IntArray, occasion: IntArray | None, rng: np.random.Generator
) -> FloatArray:
    """One for each rating, dependent within subjects."""
    normal = rng.standard_normal((int(subject.max()) + 1, len(matrix)))
    if len(matrix) > 1 and occasion is not None:
        latent = (normal @ np.linalg.cholesky(matrix).T)[subject, occasion]
        if (variances := own_variances(matrix)).any():
            latent += np.sqrt(variances)[occasion] * rng.standard_normal(len(subject))
        return special.ndtr(latent)
    shared, own = max(matrix[0, 0], 0.0), rng.standard_normal(len(subject))
    return special.ndtr(np.sqrt(shared) * normal[subject, 0] + np.sqrt(1 - shared) * own)
