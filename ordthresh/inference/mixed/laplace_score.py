"""Score tests of further nominal effects in a model with several random factors.

Such a model has no independent subjects to compare, so the test rests on its likelihood. With g
and I the gradient and the information of the wider model at the fit, a for the further effects
and o for the model's own fixed parameters, Rao's statistic is

    e' inv(E) e,    e = g[a] - B g[o],    E = I[a, a] - B I[o, a],    B = I[a, o] inv(I[o, o]).

The information is the expected one: with small counts the observed one rejects too often. The
variances are taken as known, which can only make the statistic smaller.

Where a category is all but ruled out, one rating in it would make that statistic vast. So E is
replaced by E + M, where M gives each further effect the information of about one rating (Goeman,
van de Geer and van Houwelingen 2006). With the eigenvalues v of E against M, the statistic then has

    mean = sum(v / (1 + v)),    variance = sum((2 v^2 + v) / (1 + v)^2),

with the last term that of a Poisson count, and it is scaled to the chi-square that has those.
Where counts are large this is Rao's test, on as many df as E has rank.

If the model has many small levels, the test is made where they are `integrated` out. The further
effects that shift all thresholds alike are then counted with the model's own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ordthresh import _limits as limits
from ordthresh._messages import NotApplicable
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.mixed.estimator import MixedEstimate
from ordthresh.estimators.mixed.joint_likelihood import JointLikelihood
from ordthresh.estimators.mixed.laplace.likelihood import LaplaceLikelihood
from ordthresh.estimators.mixed.propagation.likelihood import PropagationLikelihood
from ordthresh.estimators.mixed.propagation.tilted import Tilted, grid_step
from ordthresh.estimators.mixed.rating_blocks import RatingBlocks
from ordthresh.inference import dependence
from ordthresh.inference.fit import Fit
from ordthresh.inference.mixed.integrated import for_variances
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.mixed.predictor import shifted
from ordthresh.inference.statistic import TestStatistic
from ordthresh.numerics.block_sizes import rows_per_block, spans
from ordthresh.numerics.codes import sum_by
from ordthresh.numerics.linalg import generalised_inverse
from ordthresh.spec.predictor import Predictor
from ordthresh.spec.specification import Specification
from ordthresh.spec.tails import IMPOSSIBLE

_MOST_EFFECTS = 3_000
_REDUNDANT = 1e-7  # the share of an effect's information that is left beside the model's own
_NO_INFORMATION = 1e-5


def nominal_score_tests(
    given: Fit, columns: FloatArray, hypotheses: Sequence[IntArray]
) -> list[TestStatistic]:
    """Test that sets of `columns` of the design's distinct rows have no nominal effects."""
    dependence.require_maximum(given, "A score test", "")
    assert isinstance(given, MixedFit)
    fit = for_variances(given)
    design, spec, estimate = fit.ratings("A score test").design, fit.spec, fit.estimate
    assert estimate.free is not None
    width = spec.cutpoints.pooled.n_params
    n_added = columns.shape[1] * width
    remedy = "Merge categories or levels, or test a smaller model."
    limits.require("Too many effects for a score test", n_added, _MOST_EFFECTS, remedy)

    def widened(values: FloatArray) -> FloatArray:
        return np.insert(values, spec.nominal.stop, np.zeros(n_added, values.dtype))

    rows = replace(design.covariates, nominal=np.hstack([design.covariates.nominal, columns]))
    limit = None if estimate.divergence.limit is None else widened(estimate.divergence.limit)
    kind = PropagationLikelihood if fit.settings.by_propagation else LaplaceLikelihood
    wider = kind.of(
        replace(design, covariates=rows, limit=limit),
        replace(spec, n_nominal=rows.nominal.shape[1]),
    )
    params, fixed = widened(estimate.params), slice(0, wider.spec.covariance.start)
    near: Any = wider.resumed(params, estimate.conditionals)
    gradient = wider.evaluate(params, 1, near)[0].gradient
    information = _expected_information(wider, params, estimate)
    if gradient is None:
        raise NotApplicable("The likelihood of this fit has no gradient, so it has no score test.")
    added, unit = slice(spec.nominal.stop, spec.nominal.stop + n_added), np.eye(fixed.stop)
    own = unit[:, widened(estimate.free)[fixed]]
    by_slot = spec.cutpoints.pooled.expand(np.eye(width))
    if fit is not given:
        shifts = np.kron(np.eye(columns.shape[1]), np.ones((width, 1)))
        own, by_slot = np.hstack([own, unit[:, added] @ shifts]), by_slot - by_slot.mean(axis=0)
    inverse = own @ generalised_inverse(own.T @ information @ own, _REDUNDANT) @ own.T
    regression = information[added] @ inverse
    scores = gradient[added] - regression @ gradient[fixed]
    left = information[added, added] - regression @ information[:, added]
    spread, found = _spread(design, columns), []
    for chosen in hypotheses:
        at = (chosen[:, None] * width + np.arange(width)).ravel()
        one_rating = np.kron(len(chosen) * spread[np.ix_(chosen, chosen)], by_slot.T @ by_slot)
        found.append(_test(scores[at], left[np.ix_(at, at)], one_rating))
    return found


def _spread(design: Design, columns: FloatArray) -> FloatArray:
    """The covariance of the columns within occasions."""
    stratum, count = design.covariates.stratum, design.cutpoints.n_strata
    row = np.arange(len(design)) if design.pattern is None else design.pattern
    shares = np.bincount(row, design.weights, len(columns)) / design.nobs
    totals = np.maximum(np.bincount(stratum, shares, count), IMPOSSIBLE)
    centred = columns - (sum_by(stratum, count, columns, shares) / totals[:, None])[stratum]
    return (centred.T * shares) @ centred


def _expected_information(
    wider: JointLikelihood, params: FloatArray, estimate: MixedEstimate
) -> FloatArray:
    """J - C' inv(I + A'WA) C, from the information of the ratings given the effects.

    J is that of the fixed parameters, A'WA that of the effects, and C that between them. Each is
    averaged over the categories that a rating might have had, at a conditional standard deviation
    to either side of its mode. At the mode alone, rare categories would seem too rare.
    Under expectation propagation it is that of the rating averaged over its cavity.
    """
    design, spec = wider.design, wider.spec
    random = wider.random.at(params[spec.correlations])
    assert estimate.conditionals is not None
    loadings = random.loadings(params[spec.covariance])
    shift = np.einsum("qn,nq->n", loadings, estimate.conditionals.modes_at(random.codes))
    a, size, sites = (
        random.pattern.matrix(loadings),
        spec.covariance.start,
        estimate.conditionals.sites,
    )
    information, between, weights = np.zeros((size, size)), np.zeros((a.shape[1], size)), 0 * shift
    if sites is None:
        spread = np.sqrt(wider.shift_variances(params, random.z, random.codes))
        possible = _beside_the_modes(design, spec, params, shift, spread)
    else:
        possible = _over_the_cavities(
            design, spec, params, shift - sites.cavity * sites.pull, sites.cavity
        )
    for ratings, latent, own in possible:
        of_parameters, mixed = ratings.second_derivatives(latent, a)
        information, between, weights = information + of_parameters, between + mixed, weights + own
    factor = random.pattern.factorise(loadings, weights)
    assert factor is not None  # expected information is not negative
    return information - between.T @ factor.solve(between)


def _beside_the_modes(
    design: Design, spec: Specification, params: FloatArray, shift: FloatArray, spread: FloatArray
) -> Iterator[tuple[RatingBlocks, Any, FloatArray]]:
    """For each category in turn: the ratings weighted by its chance, and their information."""
    for moved in (shift - spread, shift + spread):
        for ratings in _in_each_category(design, spec, params, moved, 0.5):
            latent = ratings.latent(params).shifted(moved)
            yield ratings, latent, -latent.shift_derivatives()[2]


def _over_the_cavities(
    design: Design, spec: Specification, params: FloatArray, means: FloatArray, cavity: FloatArray
) -> Iterator[tuple[RatingBlocks, Any, FloatArray]]:
    """The same, where the chance of a category is exp(L) of `propagation.tilted`."""
    for ratings in _in_each_category(design, spec, params, means, 1.0):
        latent, given = ratings.latent(params), 1.0 if design.weights is None else design.weights
        latent, is_possible = (
            replace(latent, counts=None).shifted(means),
            np.asarray(latent.counts) > 0,
        )
        tilted = Tilted(latent, cavity, 0 * cavity, 1 + 0 * cavity, grid_step(spec))
        values, _, second = tilted.averages()
        copies = given * is_possible * np.exp(values)
        yield ratings, replace(tilted, copies=copies), -copies * second / (1 + cavity * second)


def _in_each_category(
    design: Design, spec: Specification, params: FloatArray, shift: FloatArray, share: float
) -> Iterator[RatingBlocks]:
    """With that `share` of the category's chance at the `shift` as the weight."""
    predictor = Predictor(spec, params, design.limit)
    probabilities = np.concatenate(
        [
            predictor.cumulative(shifted(design.rows(span), shift[span])).probabilities
            for span in spans(len(design), rows_per_block(spec.size))
        ]
    )
    for category, chances in enumerate(probabilities.T):
        possible = chances > IMPOSSIBLE
        counts = chances * possible * (1.0 if design.weights is None else design.weights) * share
        yield RatingBlocks(
            replace(design, y=np.where(possible, category, design.y), weights=counts), spec
        )


def _test(scores: FloatArray, information: FloatArray, one_rating: FloatArray) -> TestStatistic:
    sizes = np.sqrt(np.maximum(one_rating.diagonal(), 1e-100))
    values, axes = np.linalg.eigh(one_rating / sizes / sizes[:, None])
    axes = axes[:, values > _REDUNDANT] / np.sqrt(values[values > _REDUNDANT]) / sizes[:, None]
    values, vectors = np.linalg.eigh(axes.T @ information @ axes)
    if not (kept := values > _NO_INFORMATION).any():
        return TestStatistic("not testable", "", 0.0, 0, np.nan)
    v, squares = values[kept], (scores @ axes @ vectors[:, kept]) ** 2
    mean, variance = (v / (1 + v)).sum(), ((2 * v**2 + v) / (1 + v) ** 2).sum()
    scale = 2 * mean / variance
    return TestStatistic.chi_square("score", "", scale * (squares / (1 + v)).sum(), scale * mean)
