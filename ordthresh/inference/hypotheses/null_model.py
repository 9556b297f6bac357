"""The model without effects, and the statistics that compare a fit with it.

The null model has no slopes, nominal effects or scale effects. It keeps everything else: the
thresholds of each occasion and their structure, the offset, the link and the random terms.

    llr       = 2 (llf - llnull), chi-square on as many df as there are effects
    prsquared = 1 - llf / llnull                                 (McFadden 1974)

With flexible thresholds and no offset or random terms, the null model reproduces each occasion's
shares of the categories, so llnull is the sum of n log(n / N) over the counts n, with N the total
of n's occasion. Otherwise it is fitted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import NotApplicable, warn
from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators.estimate import Settings
from ordthresh.inference import dependence
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.inference.hypotheses import likelihood_ratio
from ordthresh.inference.mixed import ratio
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.cutpoints import Cutpoints


def null_loglike(fit: Fit, counts: FloatArray) -> float:
    """The maximum of the null model's log-likelihood. `counts` are by stratum and category."""
    if fit.estimate.llf is None:
        raise NotApplicable(
            f"method={fit.estimate.method.name!r} maximises no likelihood, so llnull, llr and "
            "prsquared do not apply. Use wald_test_terms, or fit with method='ml'."
        )
    return float(_maximum(fit, counts=counts))


def statistic(fit: Fit, counts: FloatArray) -> float:
    """The likelihood-ratio statistic, 2 (llf - llnull)."""
    dependence.require_likelihood(fit, "A likelihood ratio", "Use wald_test or wald_test_terms.")
    return 2 * _above_null(fit, counts)


def pseudo_r_squared(fit: Fit, counts: FloatArray) -> float:
    """It describes a weighted fit too, since it does not depend on the unit of the weights."""
    return _above_null(fit, counts) / -null_loglike(fit, counts)


def _above_null(fit: Fit, counts: FloatArray) -> float:
    llnull = null_loglike(fit, counts)
    dependence.require_maximum(fit, "A comparison with the null model", "Use wald_test_terms.")
    assert fit.estimate.llf is not None
    return max(fit.estimate.llf - llnull, 0.0)  # less is rounding error


def p_value(fit: Fit, counts: FloatArray) -> float:
    likelihood_ratio.require_valid(fit)
    if not (df := len(fit.spec.effects)):
        raise NotApplicable("The model has no effects, so it is its own null model.")
    if fit.spec.link.free_shapes:
        raise NotApplicable(
            "Without effects the thresholds absorb the link's estimated shapes, so llr is not "
            "chi-square. Give the shapes values in the link, or use wald_test_terms."
        )
    value = statistic(fit, counts)
    for doubt in likelihood_ratio.doubts_about(fit):
        warn(doubt, ValueWarning)
    return float(stats.chi2.sf(value, df))


@finding("llnull", usual=lambda fit: None)  # it may take a refit, and is seldom wanted
def _maximum(fit: Fit, *, counts: FloatArray) -> float:
    spec = fit.spec
    if not len(spec.effects) and fit.estimate.method.maximises_likelihood:
        assert fit.estimate.llf is not None
        return fit.estimate.llf
    # Results that an earlier release saved without their data may lack the counts.
    counted = (
        np.isclose(counts.sum(), fit.tally.ratings, 1e-9, 0) or not fit.weighting.has_likelihood
    )
    if spec.random or "offset" in fit.schema.roles or not counted:
        design = _without_effects(fit.ratings("The null model of this fit").design)
    elif spec.cutpoints.structure == "flexible":
        return float(special.xlogy(counts, counts / counts.sum(axis=1, keepdims=True)).sum())
    else:
        design = _design_of(counts, spec.cutpoints)
    null = replace(spec, n_slopes=0, n_nominal=0, n_scale=0)
    settings = ratio.comparable_settings(fit) if spec.random else Settings()
    found = fit.estimator(design, null, settings, None)
    if not found.convergence.converged or found.llf is None:
        raise NotApplicable(
            "The model without effects does not converge, so there is no llnull. Fit that model "
            "to see why."
        )
    return found.llf


def _without_effects(design: Design) -> Design:
    none = np.zeros((len(design.covariates), 0))
    return replace(design, covariates=replace(design.covariates, x=none, nominal=none, scale=none))


def _design_of(counts: FloatArray, cutpoints: Cutpoints) -> Design:
    """A weighted row for each cell of a table of strata by categories."""
    stratum, y = np.nonzero(counts)
    none = np.zeros((len(y), 0))
    rows = Covariates(x=none, nominal=none, scale=none, random=none, offset=None, stratum=stratum)
    return Design(rows, None, y, cutpoints, counts[stratum, y])
