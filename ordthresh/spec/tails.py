"""Probabilities kept as both tails, P(Y <= j) and P(Y > j), so that neither loses digits."""

from __future__ import annotations

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.links import Link

TINY = 1e-200  # probabilities below this are recomputed from logarithms
IMPOSSIBLE = 1e-12  # in a score test, a category with less probability has no score
LARGEST_LOG_RATIO = 300.0  # of a density to a probability, so that its square is still a number


def quartile_range(link: Link) -> float:
    """The unit of the latent scale. Unlike the variance, every link has one."""
    return float(link.isf(0.25) - link.ppf(0.25))


def logistic_units(link: Link) -> float:
    """How far the logit moves for a unit of this link, by their quartiles."""
    return 2 * np.log(3) / quartile_range(link)


def category_probabilities(below: FloatArray, above: FloatArray) -> FloatArray:
    """P(Y = j) from the two tails at each cut (last axis)."""
    middle = below[..., 1:] * above[..., :-1] - below[..., :-1] * above[..., 1:]
    return np.concatenate([below[..., :1], middle, above[..., -1:]], axis=-1)


def category_differences(cumulative: FloatArray) -> FloatArray:
    """Derivatives of P(Y = j) from those of P(Y <= j) (second axis)."""
    differences = np.zeros((len(cumulative), cumulative.shape[1] + 1, *cumulative.shape[2:]))
    differences[:, :-1] = cumulative
    differences[:, 1:] -= cumulative
    return differences
