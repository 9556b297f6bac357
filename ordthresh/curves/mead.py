"""The three methods of Mead (1965) for grouped data.

Each has its own estimate of gamma and delta for given loc, scale and theta, and chooses those three
by the least Pearson chi-square. Below, P_j is the observed proportion under edge j, G and g are the
base law and its density, z_j = G^-1(P_j) is the observed deviate, and h_j is the transformed edge.

The functions named `..._equations` give the two equations for gamma and delta as rows of weights on
the class proportions, which is the form that the standard errors need.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.curves.criteria import ChiSquareCriterion, Line
from ordthresh.curves.parameterisation import Parameterisation, Transformed
from ordthresh.curves.problem import CurveProblem
from ordthresh.curves.samples import GroupedSample
from ordthresh.distributions._laws import LAPLACE
from ordthresh.distributions._shaped import Translated
from ordthresh.estimators.least_squares import delta_method, gls
from ordthresh.links import Laplace, Probit


class ProbitRegression(ChiSquareCriterion):
    """Equations 3: regress z_j on h_j with the weights w = g^2 / (G (1 - G)).

    There are two rounds. The weights are taken first at the observed deviates, then at the fitted.
    """

    def _line(self, h: Transformed, points: FloatArray) -> Line:
        fitted = self._regression(h, self.weights).at(h)[:, self.cuts]
        return self._regression(h, self._probit_weights(fitted))


class ExactLeastSquares(ChiSquareCriterion):
    """Equation 5: generalised least squares of z_j on (1, h_j).

    The covariance of z_i and z_j, for i <= j, is P_i (1 - P_j) / (n g(z_i) g(z_j)). This is the
    threshold model's weighted least squares for one population, and uses its code.
    """

    def __init__(self, parameterisation: Parameterisation, sample: GroupedSample) -> None:
        super().__init__(parameterisation, sample)
        # An empty class would make the covariance singular: it joins the class on its outer side.
        counts, in_lower_half = sample.counts, sample.cumulative[self.cuts] <= 0.5
        self.cuts = self.cuts[np.where(in_lower_half, counts[self.cuts], counts[self.cuts - 1]) > 0]
        merged = np.add.reduceat(counts, np.concatenate([[0], self.cuts]))
        link = Laplace() if self.base is LAPLACE else Probit()
        self.deviates, self.covariance = delta_method.single_sample(merged, link)

    def _line(self, h: Transformed, points: FloatArray) -> Line:
        free = np.array([self.gamma is None, self.delta is None])
        known = np.array([self.gamma or 0.0, self.delta or 0.0])
        lines, at_cuts = np.tile(known, (len(points), 1)), h.centred[:, self.cuts]
        # Centred, the design stays well conditioned near a limit.
        centres = at_cuts.mean(axis=1, keepdims=True) if self.gamma is None else -h.offset
        for line, column in zip(lines, at_cuts - centres, strict=True):
            design = np.column_stack([np.ones_like(column), column])
            if not 1e-140 < np.abs(column).max() < np.inf:  # its squares would be 0 or infinite
                line[:] = np.nan
            elif free.any():
                block = gls.Block(design[:, free], self.deviates - design @ known, self.covariance)
                line[free] = gls.solve([block]).params
        return self._line_through(h, lines[:, 1:], centres, lines[:, :1])


class TransformedMoments(ChiSquareCriterion):
    """gamma + delta h has mean 0 and variance 1, with each class placed at its middle."""

    def _line(self, h: Transformed, points: FloatArray) -> Line:
        at_middles = np.concatenate([self._at_middles(point) for point in points])
        shares = self.sample.occupied.counts[:, None] / self.size
        mean = at_middles @ shares
        return self._line_through(h, ((at_middles - mean) ** 2 @ shares) ** -0.5, mean)

    def _at_middles(self, point: FloatArray) -> FloatArray:
        at = self.parameterisation.parameters(point)
        x = _middles(self.sample, at["loc"], at["scale"], self.parameterisation.fixed)
        return self.parameterisation.transform(point[None], x).centred


def _middles(
    sample: GroupedSample, loc: float, scale: float, fixed: Mapping[str, float]
) -> FloatArray:
    """The middles of the parts of the occupied classes that lie inside the curve's range."""
    edges = np.clip(sample.closed(fixed.get("loc", -np.inf)).edges, loc, loc + scale)
    return (edges[:-1] + edges[1:]) / 2


def regression_equations(
    problem: CurveProblem, sample: GroupedSample, params: FloatArray
) -> FloatArray:
    """sum w_j (z_j - gamma - delta h_j) (1, h_j) = 0, where z_j moves by dP_j / g."""
    *shapes, loc, scale = params
    law, below = problem.family.law(*shapes), sample.cumulative[1:-1]
    assert isinstance(law, Translated)
    h = law.transform(np.clip((sample.edges[1:-1] - loc) / scale, *law.support))
    z = law.gamma + law.delta * h
    weights = np.exp(law.base.logpdf(z) - law.base.logcdf(z) - law.base.logsf(z))
    on_cumulative = np.where((below > 0) & (below < 1), np.array([weights, weights * h]), 0.0)
    return on_cumulative @ np.tri(len(h), len(h) + 1)


def moment_equations(
    problem: CurveProblem, sample: GroupedSample, params: FloatArray
) -> FloatArray:
    """sum p_j z_j = 0 and sum p_j z_j^2 = 1, with z_j at the middle of class j."""
    *shapes, loc, scale = params
    law, middles = problem.family.law(*shapes), _middles(sample, loc, scale, problem.fixed)
    assert isinstance(law, Translated)
    z = law.gamma + law.delta * law.transform((middles - loc) / scale)
    rows, first = np.zeros((2, len(sample.counts))), np.flatnonzero(sample.counts)[0]
    rows[:, first : first + len(z)] = z, z**2
    return rows
