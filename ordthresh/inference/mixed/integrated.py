"""The model in which a fixed factor's many small levels are random, for variances and checks.

Each fixed level takes a degree of freedom from the variances, which maximum likelihood ignores.
With a hundred varieties at three sites it can lose all of their interaction. So variances are
estimated, and the model is checked, with such levels integrated over a normal distribution, as
REML integrates them out for measurements.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ordthresh._messages import silenced
from ordthresh._typing import BoolArray, IntArray
from ordthresh.data.building.centring import Shift
from ordthresh.data.random.centring import MixedCentring
from ordthresh.data.random.factors import RandomFactor, random_terms
from ordthresh.data.replication import MANY_LEVELS
from ordthresh.data.weighting.weights import WeightKind
from ordthresh.estimators.mixed.estimator import MixedEstimate
from ordthresh.estimators.mixed.small_sample import each_copy
from ordthresh.inference import variables
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import nesting
from ordthresh.inference.mixed.mixed_fit import MixedFit


def for_variances(fit: MixedFit) -> MixedFit:
    """The fit with such factors random, after its own; or the fit itself if it has none.

    Of the refit's labels, only those of the random effects mean anything.
    """
    return _integrated(fit) or fit


def is_integrated(fit: Fit) -> bool:
    return isinstance(fit, MixedFit) and for_variances(fit) is not fit


def integrated_terms(fit: MixedFit) -> list[str]:
    return [factor.name for factor in for_variances(fit).schema.factors[len(fit.schema.factors) :]]


@finding("levels integrated", MixedFit)
def _integrated(fit: MixedFit) -> MixedFit | None:
    terms = _many_levels(fit) if fit.settings.few_subjects and fit.data is not None else {}
    return _refit(fit, terms) if terms else None


def _many_levels(fit: MixedFit) -> dict[str, IntArray]:
    """The terms to integrate, with each rating's level. One inside a term that stays, stays."""
    schema, table = fit.schema, fit.ratings("This").table
    reads, known = nesting.term_variables(schema, "x"), variables.describe(fit)
    positions, found = schema.terms(fit.spec), dict[str, IntArray]()
    for term in sorted(reads, key=lambda term: -len(reads[term])):
        is_inside = any(reads[term] < own for other, own in reads.items() if other not in found)
        many = len(positions.get(term, ())) >= MANY_LEVELS - 1
        if many and not is_inside and all(known[name].factor for name in reads[term]):
            codes = (variables.value_codes(table[name]) for name in sorted(reads[term]))
            found[term] = nesting.joint_codes(*codes)[0]
    return {term: found[term] for term in reads if term in found}


def _refit(fit: MixedFit, terms: dict[str, IntArray]) -> MixedFit | None:
    ratings, schema, count = fit.ratings("This"), fit.schema, len(terms)
    owners = np.array(schema.encoder.codings["x"].terms, dtype=object)[schema.pruning.kept("x")]
    stay: BoolArray = ~np.isin(owners, list(terms))
    design, rows = each_copy(ratings.design)
    old = design.covariates
    covariates = replace(
        old,
        x=old.x @ schema.centring.x.basis(stay),
        random=np.hstack([old.random, np.ones((len(old), count))]),
    )
    levels = np.column_stack([*design.level_codes, *(codes[rows] for codes in terms.values())])
    design = replace(
        design, covariates=covariates, levels=levels, subject=None, weight_kind=WeightKind.RATINGS
    )
    factors = [*schema.factors, *(_as_factor(term, codes) for term, codes in terms.items())]
    spec = replace(fit.spec, n_slopes=int(stay.sum()), random=random_terms(factors))
    centring = schema.centring
    assert isinstance(centring, MixedCentring)
    back = block_diag(centring.back, np.eye(count))
    centring = replace(centring, x=Shift(np.zeros(spec.n_slopes)), back=back)
    kept = schema.pruning.location.kept.copy()
    kept[schema.pruning.n_nominal + np.flatnonzero(schema.pruning.kept("x"))[~stay]] = False
    pruning = replace(schema.pruning, location=replace(schema.pruning.location, kept=kept))
    schema = replace(schema, centring=centring, pruning=pruning, factors=factors)
    settings = replace(fit.settings, n_quad=1, few_units={}, mostly_small=False)
    try:
        with silenced():
            estimate = fit.estimator(design, spec, replace(settings, checked=True), None)
    except ValueError:  # too large for Laplace's approximation
        return None
    assert isinstance(estimate, MixedEstimate)
    if not estimate.convergence.converged:
        return None
    data = replace(ratings, design=design, schema=schema)
    return replace(fit, schema=schema, estimate=estimate, settings=settings, data=data, found={})


def _as_factor(term: str, codes: IntArray) -> RandomFactor:
    levels = np.arange(codes.max() + 1)
    return RandomFactor(term, (term,), (levels.tolist(),), levels[:, None], ("Intercept",), (1,))
