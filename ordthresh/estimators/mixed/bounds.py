"""The widest spread of the effects that is tried, with related levels or by propagation.

With one rating for each effect, the link's noise is told from the effects only by how the
correlation falls off. The likelihood may then rise all the way to effects that leave no noise,
while all the locations grow in proportion and the probabilities settle. So a penalty stops the
standard deviation of all the effects together, which leaves the variances their ratios.
"""

from __future__ import annotations

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.numerics.linalg import dense
from ordthresh.numerics.newton import INFEASIBLE, Evaluation, Objective
from ordthresh.spec.specification import Specification

LARGEST_SD = 7.0  # in units of the noise, which then has about 1% of the variance
_WALL = 400.0  # the curvature of the penalty beyond it, in its own units


def spread(spec: Specification, params: FloatArray) -> float:
    """The root mean square of a rating's random part, whose columns are orthonormal."""
    return float(np.linalg.norm(params[spec.covariance]))


def confined(objective: Objective, spec: Specification, largest: float, start: float) -> Objective:
    """With a penalty on a `spread` beyond `largest`, and no value far beyond that and `start`."""

    def with_wall(params: FloatArray, order: int) -> Evaluation:
        if (length := spread(spec, params)) > 1.5 * max(largest, start):
            return INFEASIBLE
        point = objective(params, order)
        if length <= largest or point.value is None or point.gradient is None:
            return point
        within, beyond, weight = np.zeros(len(params)), length - largest, _WALL / largest**2
        within[spec.covariance] = 1.0
        outward, information = within * params / length, point.information
        if information is not None:
            curvature = (largest * np.outer(outward, outward) + beyond * np.diag(within)) / length
            information = dense(information) + weight * curvature
        gradient = point.gradient - weight * beyond * outward
        return Evaluation(point.value - weight * beyond**2 / 2, gradient, information)

    return with_wall
