"""The products K[i, j] of different subjects' standardised scores, summed as the score test needs.

With G the matrix K less its diagonal, those sums are 1'G1, tr(G^2) and tr(G^3). A subject with
frequency f counts as f subjects. K is given in parts, as the sum of sign * W W' where W has a row
for each subject. There are two ways to the same sums: through K itself, which suits few subjects,
and through W'W, which takes any number of them batch by batch.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.numerics.block_sizes import spans
from ordthresh.numerics.whitening import as_dense

Parts = Sequence[tuple[int, Any]]  # each a sign, and a dense or sparse W

# A score is shortened to this squared length, or its cube would swamp the rest in rounding error.
_LONGEST = 1e4
_PANEL = 256  # rows of K in one product


@dataclass(frozen=True)
class ProductSums:
    """1'G1, tr(G^2), tr(G^3), and K's diagonal: the squared length of each subject's score."""

    total: float
    second: float
    third: float
    lengths: FloatArray


def through_subjects(parts: Parts, frequencies: FloatArray) -> ProductSums:
    """The sums from K itself."""
    products = np.zeros((len(frequencies), len(frequencies)))
    for sign, part in parts:
        (np.add if sign > 0 else np.subtract)(products, as_dense(part @ part.T), out=products)
    lengths, shrink = _shortened(products.diagonal())
    lower, root = np.tril(products, -1), np.sqrt(frequencies)
    lower *= root * shrink
    lower *= (root * shrink)[:, None]
    squares = np.einsum("ij,ij->i", lower, lower) + np.einsum("ij,ij->j", lower, lower)
    triangles = 0.0  # the sum of G[i, j] G[j, k] G[i, k] over i > j > k
    for middle in spans(len(lower), _PANEL):
        after, before = slice(middle.start, None), slice(middle.stop)
        paths = lower[after, middle] @ lower[middle, before]
        triangles += np.einsum("ik,ik->", paths, lower[after, before])
    # The copies of one subject have its squared length as their product.
    others, pairs = frequencies - 1, frequencies * (frequencies - 1)
    return ProductSums(
        2 * root @ lower @ root + pairs @ lengths,
        squares.sum() + pairs @ lengths**2,
        6 * triangles + 3 * (others * lengths) @ squares + (pairs * (others - 1)) @ lengths**3,
        lengths,
    )


class ThroughDirections:
    """The sums from W'W, for subjects that are added in batches."""

    def __init__(self, signs: Iterable[int], ranks: Iterable[int]) -> None:
        self.signs = np.repeat(list(signs), list(ranks))
        size = len(self.signs)
        self.total, self.powers, self.lengths = np.zeros(size), np.zeros(3), list[FloatArray]()
        self.gram, self.gram_by_length = np.zeros((2, size, size))

    def add(self, parts: Parts, frequencies: FloatArray) -> None:
        scores = np.hstack([as_dense(part) for _, part in parts])
        lengths, shrink = _shortened(scores**2 @ self.signs)
        self.lengths.append(lengths)
        self.total += (frequencies * shrink) @ scores
        self.powers += frequencies @ lengths[:, None] ** np.arange(1, 4)
        scores *= (np.sqrt(frequencies) * shrink)[:, None]
        self.gram += scores.T @ scores
        scores *= np.sqrt(lengths)[:, None]
        self.gram_by_length += scores.T @ scores

    def sums(self) -> ProductSums:
        """Each is the sum for K, less the terms in which its diagonal takes part."""
        signed, by_length = self.gram * self.signs, self.gram_by_length * self.signs
        return ProductSums(
            self.total**2 @ self.signs - self.powers[0],
            (signed * signed.T).sum() - self.powers[1],
            ((signed @ signed - 3 * by_length) * signed.T).sum() + 2 * self.powers[2],
            np.concatenate(self.lengths),
        )


def _shortened(lengths: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The squared lengths within their bound, and the factor by which each score shrinks."""
    return lengths.clip(0.0, _LONGEST), 1 / np.sqrt(np.maximum(lengths / _LONGEST, 1.0))
