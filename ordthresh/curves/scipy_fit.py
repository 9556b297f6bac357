"""Maximum likelihood for the distributions' own `fit`, by the search of `DistributionModel`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.curves.best_curve import best_curve
from ordthresh.curves.criteria import RawLikelihood
from ordthresh.curves.problem import CurveProblem
from ordthresh.curves.samples import RawSample
from ordthresh.curves.user_input import check_range
from ordthresh.distributions._families import CurveFamily


def maximum_likelihood(
    family: CurveFamily, x: FloatArray, fixed: Mapping[str, float], guesses: Mapping[str, float]
) -> FloatArray:
    """The shapes, loc and scale. The search starts from the best curve with the `guesses`."""
    sample = RawSample(np.sort(x))

    def fit(held: Mapping[str, float], start: FloatArray | None = None) -> FloatArray:
        problem = CurveProblem(family, (sample,), held).identified()
        check_range(problem, sample, "The sample")
        return best_curve(problem, RawLikelihood, start).params

    return fit(fixed, fit({**guesses, **fixed}) if guesses else None)
