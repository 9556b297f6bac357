"""What random effects change in a likelihood-ratio test."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from ordthresh._typing import FloatArray
from ordthresh.estimators.estimate import Settings
from ordthresh.estimators.mixed.estimator import MixedEstimate, MixedSettings
from ordthresh.inference.fit import Fit
from ordthresh.numerics.codes import combine
from ordthresh.numerics.sampling import even_sample

_NEGLIGIBLE = 0.005  # error of a log-likelihood
_SAMPLE, _IN_SPAN = 3_000, 1e-3  # rows on which columns are compared, and what may be left of one


def boundary_p_value(statistic: float, df: int) -> float:
    """From the equal mixture of chi-squares on df - 1 and df degrees of freedom.

    That is the limit when one random effect is dropped (Self and Liang 1987; Stram and Lee 1994),
    and an upper bound for several.
    """
    if statistic < 1e-8:
        return 1.0
    fewer = stats.chi2.sf(statistic, df - 1) if df > 1 else 0.0
    return float(fewer + stats.chi2.sf(statistic, df)) / 2


def tests_a_variance(full: Fit, restricted: Fit) -> bool:
    """Whether the null hypothesis lies on the boundary. A covariance of zero does not."""
    return full.spec.random.n_effects > restricted.spec.random.n_effects


def require_nested(full: Fit, restricted: Fit) -> None:
    """Refuse a smaller model whose random part is no special case of the larger one's."""
    factors = range(len(restricted.schema.factors))
    if not all(_reproduces(full, restricted, number) for number in factors):
        raise ValueError(
            "The models are not nested: the larger one cannot reproduce the smaller one's random "
            "effects. It needs the same groups, and all the terms of its re_formula or all its "
            "random terms. Compare them by aic"
            + ", or add those terms beside its kinship or ar1" * full.spec.random.are_correlated
            + "."
        )


def comparable_llf(full: Fit, restricted: Fit) -> float:
    """The smaller model's log-likelihood, with its integral approximated like the larger one's."""
    larger, smaller = full.estimate, restricted.estimate
    if not isinstance(larger, MixedEstimate) or not isinstance(smaller, MixedEstimate):
        return smaller.llf or 0.0
    errors = [np.inf if e.accuracy is None else e.accuracy.llf for e in (larger, smaller)]
    assert isinstance(full.settings, MixedSettings) and isinstance(
        restricted.settings, MixedSettings
    )
    by_propagation = full.settings.by_propagation
    same_way = by_propagation == restricted.settings.by_propagation
    if (same_way and larger.n_quad == smaller.n_quad) or max(errors) <= _NEGLIGIBLE:
        return smaller.llf or 0.0
    if (full.spec.random.joins_subjects or by_propagation) and restricted.data is not None:
        alike = replace(restricted.settings, n_quad=1, by_propagation=by_propagation)
        again = restricted.estimator(restricted.data.design, restricted.spec, alike, None)
        if again.convergence.converged:
            return again.llf or 0.0
    if not same_way:
        raise ValueError(
            "Only one of the fits is by expectation propagation, so their likelihoods differ by "
            "the approximation too. Fit both with approximation='ep'."
        )
    raise ValueError(
        f"The fits have n_quad={larger.n_quad} and n_quad={smaller.n_quad}, so their likelihoods "
        "differ by the error of the quadrature too. Fit both with the same n_quad"
        + ("." if full.spec.random.joins_subjects else ", or with none.")
    )


def comparable_settings(fit: Fit) -> Settings:
    """The settings under which a smaller model's likelihood can be set against this fit's.

    If the fit's quadrature is accurate, the smaller model chooses nodes of its own, since its
    variances may be larger. Otherwise it gets the same nodes.
    """
    assert isinstance(fit.estimate, MixedEstimate) and isinstance(fit.settings, MixedSettings)
    accuracy = fit.estimate.accuracy
    accurate = accuracy is not None and accuracy.llf <= _NEGLIGIBLE
    return replace(fit.settings, n_quad=None) if accurate else fit.settings


def _reproduces(full: Fit, restricted: Fit, number: int) -> bool:
    """Whether each term of one of the smaller model's factors lies within the larger one's."""
    same = [i for i in range(len(full.schema.factors)) if _same_levels(full, i, restricted, number)]
    factor = restricted.schema.factors[number]
    if factor.priors and not any(_related_alike(full, i, restricted, number) for i in same):
        return False
    wide, narrow = _terms(full, same), _terms(restricted, [number])
    if not narrow:
        return True
    if not wide or sum(map(_n_params, narrow)) > sum(map(_n_params, wide)):
        return False
    if not rows_align(full, restricted):
        return True  # the caller warns that the columns could not be compared
    return all(
        any(_spans(_columns(full, one), _columns(restricted, other)) for one in wide)
        for other in narrow
    )


def _terms(fit: Fit, factors: list[int]) -> list[slice]:
    """The columns of their terms with independent levels."""
    pairs = zip(fit.spec.random.columns, fit.spec.random, strict=True)
    return [own for own, term in pairs if term.factor in factors and term.prior.is_independent]


def _related_alike(one: Fit, i: int, other: Fit, j: int) -> bool:
    """Whether two factors have the same axes, or kinships that agree where both hold the rows."""
    factors = one.schema.factors[i], other.schema.factors[j]
    if factors[0].kinship is None or factors[1].kinship is None:
        return bool(factors[0].axes) and {*factors[0].columns} == {*factors[1].columns}
    if one.data is None or other.data is None or not rows_align(one, other):
        return True
    products, probe = [], np.cos(np.arange(len(one.data.design)))
    for data, number, factor in zip((one.data, other.data), (i, j), factors, strict=True):
        prior, codes = (
            next(p for p in factor.priors if not p.is_independent),
            data.design.level_codes[number],
        )
        sums = np.bincount(codes, probe, prior.n_solved(codes.max() + 1))
        products.append(prior.covariance_times(sums)[codes])
    return bool(np.abs(products[0] - products[1]).max() < _IN_SPAN * np.abs(products[0]).max())


def _n_params(columns: slice) -> int:
    count = columns.stop - columns.start
    return count * (count + 1) // 2


def rows_align(one: Fit, other: Fit) -> bool:
    """Whether both hold their rows, in the same order."""
    if one.data is None or other.data is None:
        return False
    return np.array_equal(one.data.design.y, other.data.design.y)


def _columns(fit: Fit, columns: slice) -> FloatArray:
    design = fit.ratings("A likelihood-ratio test").design
    return design.rows(even_sample(len(design), _SAMPLE)).random[:, columns]


def _spans(wide: FloatArray, narrow: FloatArray) -> bool:
    left = narrow - wide @ np.linalg.lstsq(wide, narrow, rcond=None)[0]
    return bool(np.abs(left).max() <= _IN_SPAN * np.abs(narrow).max())


def _same_levels(one: Fit, i: int, other: Fit, j: int) -> bool:
    """Whether factor i of one fit and factor j of the other group the ratings alike."""
    factors = one.schema.factors[i], other.schema.factors[j]
    if any(factor.priors for factor in factors):  # their levels include some without ratings
        return {*factors[0].columns} == {*factors[1].columns}
    counts = [
        len(factor.combinations) if fit.spec.random.joins_subjects else fit.tally.subjects or 0.0
        for fit, factor in zip((one, other), factors, strict=True)
    ]
    if not np.isclose(counts[0], counts[1]):
        return False
    if one.data is None or other.data is None or not rows_align(one, other):
        return set(factors[0].name.split(":")) == set(factors[1].name.split(":"))
    codes = one.data.design.level_codes[i], other.data.design.level_codes[j]
    coded = [(own, len(factor.combinations)) for own, factor in zip(codes, factors, strict=True)]
    return combine(coded, len(codes[0]))[1] == coded[0][1]
