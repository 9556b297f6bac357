"""Where the search starts, and what the fit without random effects has settled already."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators.divergence import Divergence
from ordthresh.estimators.mixed.noise import noise_unit
from ordthresh.estimators.mixed.search import MixedSearch
from ordthresh.estimators.ml import Maximum
from ordthresh.estimators.start import plain_start
from ordthresh.spec.random_term import semidefinite_root
from ordthresh.spec.specification import Specification

_BARRIER_WEIGHTS, _BARRIER_TOL = (1e-3, 1e-5, 1e-7, 1e-9), 1e-3  # the weights are for each rating
_SUBJECT_SPECIFIC = 1.15  # coefficients given the effects, over those of the population

# Standard deviations, in units of the noise: of a factor's first effect, of its further ones, and
# the least that counts as a start of its own.
_FIRST_SD, _FURTHER_SD, _LEAST_SD = 0.45, 0.25, 0.01


def first_guess(
    search: MixedSearch, independent: Maximum, start: FloatArray | None
) -> tuple[Maximum, FloatArray]:
    """What is known of divergent directions and constraints, and the parameters to start from.

    A direction that separates the ratings does so whatever the random effects. A scale that
    diverges without them need not do so with them, and is searched for again.
    """
    design, spec, divergence = search.rows, search.spec, independent.divergence

    def padded(values: FloatArray, fill: float = 0.0) -> FloatArray:
        tail = np.full((spec.n_random, *values.shape[1:]), fill, dtype=values.dtype)
        return np.concatenate([values, tail])

    unsettled = bool(divergence) and not _is_separation_alone(divergence, spec)
    widths = None if independent.widths is None else padded(independent.widths.T).T
    if start is not None and widths is None:
        params = start
    elif unsettled or widths is not None or not independent.solution.converged:
        params = padded(plain_start(design, spec.without_random()))
    else:
        params = padded(independent.solution.params)
        if design.covariates.offset is None:
            params[: spec.scale.start] *= _SUBJECT_SPECIFIC
    params = off_the_boundary(design, spec, params)
    if widths is not None:
        for weight in _BARRIER_WEIGHTS:
            search.barrier = widths, weight * design.nobs
            params = search.maximise(design, params, search.everything, tol=_BARRIER_TOL)[0].params
    if unsettled:
        known = replace(search.run(params), widths=widths)
        ended = known.solution.params
        if not search.marginal(design).evaluate(ended, 0)[0].feasible:
            ended = params  # it ran so far that the likelihood cannot be found there again
        elif known.solution.status != "maxiter":
            return known, off_the_boundary(design, spec, ended)
        search.settings = replace(search.settings, maxiter=0)
        return known, ended
    if divergence:
        direction, unidentified = padded(divergence.direction), padded(divergence.unidentified)
        divergence = Divergence(unidentified, direction, direction, divergence.constraints)
    free = padded(independent.free, True)
    return Maximum(independent.solution, free, search.units, divergence, None, widths), params


def _is_separation_alone(divergence: Divergence, spec: Specification) -> bool:
    return (
        divergence.limit is not None
        and np.array_equal(divergence.limit, divergence.direction)
        and not divergence.unidentified[spec.scale].any()
    )


def off_the_boundary(
    design: Design, spec: Specification, params: FloatArray, share: float = 1.0
) -> FloatArray:
    """The parameters with a `share` of a typical standard deviation in place of each zero one.

    No search can start at a variance of zero, because the gradient in L vanishes there. Nor can it
    at the end of a correlation's range, and an angle of zero stands for none that was given.
    """
    terms, unit, params = spec.random, noise_unit(design, spec, params), params.copy()
    root = terms.root(params[spec.covariance])
    root = semidefinite_root(root @ root.T, _LEAST_SD * unit)
    is_first = np.diff(terms.factor_of_column, prepend=-1) > 0
    typical = share * unit * np.where(is_first, _FIRST_SD, _FURTHER_SD) / np.sqrt(terms.n_factors)
    params[spec.covariance] = (root + np.diag(typical * (root.diagonal() == 0)))[terms.entries]
    for at, (_, axis) in enumerate(terms.axes, spec.correlations.start):
        if axis.folded(params[at]) in (0.0, *axis.ends):
            params[at] = axis.start
    return params
