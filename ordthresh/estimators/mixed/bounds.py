"""The largest standard deviation that is tried under related levels or expectation propagation.

With one rating for each effect, the link's noise is told from the effects only by how the
correlation falls off. The likelihood may then rise all the way to effects that leave no noise,
while all the locations grow in proportion and the probabilities settle.
"""

from __future__ import annotations

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.numerics.linalg import dense
from ordthresh.numerics.newton import INFEASIBLE, Evaluation, Objective
from ordthresh.spec.specification import Specification

LARGEST_SD = 5.0  # in units of the noise, which under the logit link then has 3% of the variance
_WALL = 100.0  # the curvature of the penalty beyond it, in its own units


def confined(objective: Objective, spec: Specification, largest: float, start: float) -> Objective:
    """With a penalty beyond the `largest`, and no value far beyond that and the `start`."""
    at = spec.deviations

    def with_wall(params: FloatArray, order: int) -> Evaluation:
        if np.abs(params[at]).max() > 2 * max(largest, start):
            return INFEASIBLE
        point, beyond = objective(params, order), np.zeros(len(params))
        beyond[at] = params[at] - params[at].clip(-largest, largest)
        return (
            with_penalty(point, beyond, _WALL / largest**2 * (beyond != 0))
            if beyond.any()
            else point
        )

    return with_wall


def with_penalty(point: Evaluation, gaps: FloatArray, curvatures: FloatArray) -> Evaluation:
    """Less half of each curvature times the square of its parameter's gap."""
    if point.value is None or point.gradient is None:
        return point
    information = (
        None if point.information is None else dense(point.information) + np.diag(curvatures)
    )
    return Evaluation(
        point.value - curvatures @ gaps**2 / 2, point.gradient - curvatures * gaps, information
    )
