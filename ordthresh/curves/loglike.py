"""The log-likelihood of a curve, and its derivatives in the shapes, loc and scale.

With y = (x - loc) / scale, a raw value adds log f(y) - log scale, and a class adds its count times
log(F(y_upper) - F(y_lower)). The laws give their derivatives in y and in the shapes. The chain rule
does the rest, with dy/dloc = -1 / scale and dy/dscale = -y / scale.
"""

from __future__ import annotations

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.curves.problem import CurveProblem
from ordthresh.curves.samples import RawSample, Sample
from ordthresh.distributions._families import POSITIVE, CurveFamily
from ordthresh.distributions._laws import Law


def _standardised(family: CurveFamily, params: FloatArray, x: FloatArray) -> tuple[Law, FloatArray]:
    return family.law(*params[:-2]), (x - params[-2]) / params[-1]


def class_probabilities(law: Law, edges: FloatArray) -> FloatArray:
    """The mass between neighbouring edges, from whichever tail keeps its digits."""
    cdf, sf, _, _ = law.evaluate(edges)
    # Not -diff(sf): its -0.0 above the range would turn a chi-square into minus infinity.
    return np.where(cdf[..., :-1] < 0.5, np.diff(cdf), sf[..., :-1] - sf[..., 1:])


def probabilities(family: CurveFamily, params: FloatArray, edges: FloatArray) -> FloatArray:
    """The curve's mass between neighbouring edges."""
    return class_probabilities(*_standardised(family, params, edges))


def _second_derivatives(
    shapes: FloatArray, mixed: FloatArray, own: list[FloatArray], y: FloatArray, scale: float
) -> FloatArray:
    """Assemble the matrix of second derivatives at each y.

    `shapes` are those in two shapes and `mixed` those in a shape and y. `own` holds scale^2 times
    those in (loc, loc), (loc, scale) and (scale, scale).
    """
    size = len(shapes)
    second = np.empty((size + 2, size + 2, len(y)))
    second[:size, :size] = shapes
    second[size, :size] = second[:size, size] = -mixed / scale
    second[-1, :size] = second[:size, -1] = -mixed * y / scale
    second[size:, size:] = np.array([own[:2], own[1:]]) / scale / scale
    return second


def cdf_derivatives(
    family: CurveFamily, params: FloatArray, x: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """First and second derivatives of F(x); the parameters lead the axes."""
    law, y = _standardised(family, params, x)
    pdf, slope, terms, scale = law.pdf(y), law.dlogpdf(y), law.shape_terms(y), params[-1]
    first = np.vstack([terms.first, -np.ones_like(y) / scale, -y / scale])
    own = [slope, slope * y + 1, (slope * y + 2) * y]
    second = _second_derivatives(terms.second, terms.mixed, own, y, scale)
    return np.where(pdf > 0, first * pdf, 0.0), np.where(pdf > 0, second * pdf, 0.0)


def _terms(family: CurveFamily, params: FloatArray, sample: Sample) -> FloatArray:
    if isinstance(sample, RawSample):
        law, y = _standardised(family, params, sample.x)
        return law.logpdf(y) - np.log(params[-1])
    logs = np.log(probabilities(family, params, sample.edges))
    return np.where(sample.counts > 0, sample.counts * logs, 0.0)


def _derivatives(
    family: CurveFamily, params: FloatArray, sample: Sample
) -> tuple[FloatArray, FloatArray]:
    """The score of each value or class, and the Hessian of their sum."""
    if isinstance(sample, RawSample):
        (law, y), scale = _standardised(family, params, sample.x), params[-1]
        slope, curvature, terms = law.dlogpdf(y), law.d2logpdf(y), law.density_terms(y)
        scores = np.vstack([terms.score, -slope / scale, -(slope * y + 1) / scale])
        own = [curvature, curvature * y + slope, (curvature * y + 2 * slope) * y + 1]
        second = _second_derivatives(terms.curvature, terms.cross, own, y, scale)
        return scores.T, second.sum(axis=2)
    first, second = map(np.diff, cdf_derivatives(family, params, sample.edges))
    mass = np.where(sample.counts > 0, probabilities(family, params, sample.edges), 1.0)
    scores = first / mass
    hessian = second @ (sample.counts / mass) - (scores * sample.counts) @ scores.T
    return (scores * sample.counts).T, hessian


def is_valid(problem: CurveProblem, params: FloatArray) -> bool:
    positive = np.array([name in POSITIVE for name, _ in problem.entries])
    return bool(np.isfinite(params).all() and (params[positive] > 0).all())


def log_likelihoods(problem: CurveProblem, params: FloatArray) -> FloatArray:
    """The term of each value or class, sample after sample."""
    pairs = zip(problem.places, problem.samples, strict=True)
    terms = np.concatenate([_terms(problem.family, params[at], sample) for at, sample in pairs])
    return terms if is_valid(problem, params) else np.full_like(terms, -np.inf)


def derivatives(problem: CurveProblem, params: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The scores of the terms of `log_likelihoods`, in rows, and the Hessian of their sum."""
    blocks, hessian = [], np.zeros((len(params), len(params)))
    for at, sample in zip(problem.places, problem.samples, strict=True):
        scores, own = _derivatives(problem.family, params[at], sample)
        blocks.append(np.zeros((len(scores), len(params))))
        blocks[-1][:, at] = scores
        hessian[at[:, None], at] += own
    return np.concatenate(blocks), hessian
