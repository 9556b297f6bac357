"""Likelihood-ratio tests of variances, whose null value lies on the boundary."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ordthresh._messages import NotApplicable, choose
from ordthresh._typing import BoolArray
from ordthresh.data.random.effects import with_effects
from ordthresh.inference import dependence
from ordthresh.inference.findings import finding
from ordthresh.inference.mixed.integrated import for_variances
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.mixed.ratio import boundary_p_value
from ordthresh.inference.statistic import TestStatistic
from ordthresh.spec.random_term import RandomTerms

_NO_DIFFERENCE = 1e-8  # in twice the log-likelihood


def is_testable(fit: MixedFit) -> bool:
    return for_variances(fit).estimate.convergence.converged


def against_independence(fit: MixedFit) -> TestStatistic:
    null, source = "all variances are zero", for_variances(fit)
    if source is fit:
        return _mixture(fit, fit.estimate.llf_independent, RandomTerms(), null)
    kept = np.arange(source.spec.random.n_effects) >= fit.spec.random.n_effects
    llf = _llf_of_levels_alone(source, kept=kept)
    return _mixture(source, llf, source.spec.random.keeping(kept), null)


@finding("llf without random effects", MixedFit, usual=against_independence)
def _llf_of_levels_alone(integrated: MixedFit, *, kept: BoolArray) -> float:
    return _llf_keeping(integrated, kept, "random effects")


def variance_test(fit: MixedFit, term: Any) -> TestStatistic:
    dependence.require_maximum(source := for_variances(fit), "A test of a variance", "")
    if term is None or not (kept := ~_named_effects(fit, term)).any():
        return against_independence(fit)
    kept = np.pad(kept, (0, source.spec.random.n_effects - len(kept)), constant_values=True)
    llf = _llf_keeping(source, kept, f"the random effect of {term!r}")
    null = f"the random effect of {term} has variance zero"
    return _mixture(source, llf, source.spec.random.keeping(kept), null)


def _llf_keeping(fit: MixedFit, kept: BoolArray, dropped: str) -> float:
    design, terms = fit.ratings("A test of one random effect").design, fit.spec.random
    # In each term, orthonormal combinations of the working columns that span the user's kept ones.
    forth = np.linalg.inv(fit.back)
    bases = [np.linalg.qr(forth[own, own][:, kept[own]])[0] for own in terms.columns]
    z = design.covariates.random @ block_diag(*bases)
    spec = replace(fit.spec, random=terms.keeping(kept))
    design = with_effects(design, z, np.unique(terms.factor_of_column[kept]).tolist(), spec.random)
    smaller = fit.estimator(design, spec, fit.settings, None)
    if not smaller.convergence.converged or smaller.llf is None:
        raise NotApplicable(
            f"The model without {dropped} does not converge, so there is no "
            "likelihood ratio. Fit that model to see why."
        )
    return smaller.llf


def _named_effects(fit: MixedFit, term: Any) -> BoolArray:
    """The effects that a user means: by their term or name or, of several factors, by factor."""
    coding, factors = fit.schema.encoder.codings["random"], fit.schema.factors
    spellings = [fit.effect_names, coding.terms, list(coding.names)]
    if fit.spec.random.are_correlated and term in fit.effect_names:
        spellings = spellings[:1]  # "line" is then the plain term beside "line kinship"
    elif fit.spec.random.joins_subjects:
        term = (
            f"{term} ar1"
            if f"{term} ar1" in fit.effect_names and term not in [f.name for f in factors]
            else term
        )
        of_factor = [factors[number].name for number in fit.spec.random.factor_of_column]
        spellings = [of_factor] if term in of_factor else [of_factor, *spellings]
    table = np.array(spellings, dtype=object)
    return (table == choose("term", term, dict.fromkeys(table.flat))).any(axis=0)


def _mixture(fit: MixedFit, llf: float, kept: RandomTerms, null: str) -> TestStatistic:
    statistic = max(2 * ((fit.estimate.llf or 0.0) - llf), 0.0)
    statistic *= statistic > _NO_DIFFERENCE
    df = fit.spec.n_random - len(kept.entries[0]) - len(kept.axes)
    note = f"The reference is an equal mixture of chi-squares on {df - 1} and {df} df"
    one_effect = fit.spec.random.n_effects - kept.n_effects == 1
    note += "." if one_effect else ", which makes the p-value an upper bound."
    pvalue = boundary_p_value(statistic, df)
    return TestStatistic("Likelihood ratio", null, statistic, df, pvalue, None, note)
