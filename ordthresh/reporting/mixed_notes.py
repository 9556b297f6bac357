"""What the reader of a fit with random effects must be told."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

from ordthresh._messages import Note, listing
from ordthresh.estimators.mixed.accuracy import Accuracy
from ordthresh.estimators.mixed.noise import is_log_concave
from ordthresh.inference.hypotheses.wald import log_unit_gradient
from ordthresh.inference.mixed.integrated import integrated_terms
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.mixed.serial import serial_correlation
from ordthresh.reporting.notes import fit_notes

_PRINTED = 5e-5  # half of the last printed digit
_FEW_LEVELS = 5
_MANY_EFFECTS = 4  # from which no grid that fits in memory can be expected to give every digit

# Changes, in standard errors, from which an approximation is worth a note and a warning.
_NOTICEABLE, _SERIOUS = 0.1, 1.0
_BIASED, _BADLY_BIASED = 0.05, 0.15  # the same for a variance, as shares of it
_UNCERTAIN_UNIT = 0.2  # the relative error of the latent standard deviation; no z then passes 5
_SERIAL_LEVEL, _SERIAL_EXCESS = 0.01, 0.02  # in large data, a smaller excess does no harm


def mixed_notes(fit: MixedFit, chosen: bool) -> list[Note]:
    """`chosen` is whether the user gave the number of nodes."""
    if fit.estimate.noiseless:
        text = (
            "The fit has not converged: the random effects alone reproduce every rating, as when "
            "each subject always gets the same one. The variance and the other estimates then "
            "grow without end, and only the quadrature's error stopped them. Do not report them; "
            "ThresholdModel with groups= needs no variance."
        )
        if fit.spec.random.are_correlated:
            text = (
                "The fit has not converged: Laplace's approximation has run away to effects that "
                "alone reproduce every rating. Do not report it; use approximation='ep'."
            )
        others = [note for note in fit_notes(fit) if note.category is not ConvergenceWarning]
        return [Note(text, PerfectSeparationWarning), *others]
    integral = _laplace(fit) if fit.spec.random.joins_subjects else _quadrature(fit, chosen)
    sources = (_boundary, _bounds, _uncertain_unit, _few_levels, _few_units, _serial)
    of_effects = [note for source in sources for note in source(fit)]
    return [*fit_notes(fit), *([] if fit.settings.by_propagation else integral), *of_effects]


def integrated_levels(fit: MixedFit) -> Iterator[Note]:
    """It takes a refit, and so is made on demand."""
    if terms := integrated_terms(fit):
        yield Note(
            f"The levels of {listing(terms, quote=False)} are many and small, so maximum "
            "likelihood understates the variances. The variances shown, and their tests, are "
            "those of the model in which these levels are random too. params has the others."
        )


def _quadrature(fit: MixedFit, chosen: bool) -> Iterator[Note]:
    accuracy, n_quad = fit.estimate.accuracy, fit.n_quad
    converged = fit.estimate.convergence.converged
    what = "The Laplace approximation" if n_quad == 1 else f"The quadrature with n_quad={n_quad}"
    if accuracy is None:
        if converged:
            text = f"{what} could not be checked, because a finer grid would be too large."
            yield Note(text, None if chosen else ValueWarning)
        elif n_quad == 1 and not is_log_concave(fit.spec):
            yield Note(f"{_vanishing_curvature(fit)} Leave n_quad out.")
        return
    if accuracy.largest < _PRINTED:
        return
    remedy = "Report only the digits that this leaves."
    if chosen:
        remedy = "Raise n_quad, or leave it out to have it chosen."
        remedy += " approximation='ep' is more accurate too." * (n_quad == 1)
    elif not converged:
        remedy = "A variance may be running to infinity, or a scale to zero."
    # Someone who asks for few nodes or many effects expects to lose digits, but not more.
    expected = chosen or fit.spec.random.n_effects >= _MANY_EFFECTS
    serious = not expected or accuracy.in_errors > (_SERIOUS if n_quad == 1 else _NOTICEABLE)
    yield Note(
        f"{what} is not accurate to every printed digit: with n_quad={accuracy.n_quad}, "
        f"{_change(accuracy)}. {remedy}",
        ConvergenceWarning if serious else None,
    )


def _change(accuracy: Accuracy) -> str:
    if np.isinf(accuracy.largest):
        return "the likelihood has no maximum near these estimates"
    return (
        f"estimates or their errors move by up to {accuracy.estimates:.1e} on the latent scale "
        f"({accuracy.in_errors:.2g} standard errors), and the log-likelihood by {accuracy.llf:.1e}"
    )


def _vanishing_curvature(fit: MixedFit) -> str:
    return (
        f"Under the link {fit.spec.link.name} a subject's curvature can vanish, which makes the "
        "Laplace approximation infinite."
    )


def _laplace(fit: MixedFit) -> Iterator[Note]:
    """With several factors: which of them makes the approximation doubtful, and by how much."""
    accuracy = fit.estimate.accuracy
    if accuracy is None or not accuracy.variances:
        if fit.estimate.convergence.converged:
            yield Note(
                "The Laplace approximation could not be checked against a quadrature. Compare it "
                "with approximation='ep'."
            )
        elif not is_log_concave(fit.spec):
            yield Note(f"{_vanishing_curvature(fit)} Use the logit or the probit.")
        return
    terms, block = fit.spec.random, fit.spec.covariance
    with np.errstate(invalid="ignore", divide="ignore"):
        precision = np.nan_to_num(fit.params[block] / fit.bse[block], posinf=0.0)[terms.is_variance]
    changes = np.array(accuracy.variances)[terms.factor_of_column]
    worst = np.abs(changes * precision).argmax()
    number = terms.factor_of_column[worst]
    change, factor = changes[worst], fit.schema.factors[number]
    if abs(change) < _BIASED or accuracy.in_errors < _NOTICEABLE:
        return
    serious = abs(change) > _BADLY_BIASED and accuracy.in_errors > _SERIOUS
    each = fit.tally.ratings / len(np.unique(fit.ratings("This").design.level_codes[number]))
    better = "Expectation propagation" if terms.are_correlated else "Quadrature over its effects"
    yield Note(
        f"The Laplace approximation is doubtful for {factor.name!r}, whose levels have few ratings "
        f"({each:.3g} on average) for so large a variance. {better} would "
        f"{'raise' if change > 0 else 'lower'} that variance by roughly {abs(change):.0%}, and "
        f"move estimates by up to {accuracy.in_errors:.2g} standard errors. Fit with "
        "approximation='ep', which takes longer and has far less of that error.",
        ConvergenceWarning if serious else None,
    )


def _boundary(fit: MixedFit) -> Iterator[Note]:
    terms, names = fit.spec.random, fit.effect_names
    ranks = [fit.rank(columns) for columns in terms.columns]
    zero = [
        n for own, rank in zip(terms.columns, ranks, strict=True) if not rank for n in names[own]
    ]
    if zero:
        meaning = (
            "subjects differ no more than chance explains, and the other estimates are those of "
            "independent ratings"
        )
        if any(ranks):
            meaning = "chance explains as much, and the other estimates are those without them"
        yield Note(
            f"The variance of the random effects ({listing(zero, 10, False)}) is estimated at "
            f"zero, on the boundary: {meaning}. A zero has no standard error; its upper limit is "
            "that of the profile likelihood."
        )
    for term, rank in zip(terms, ranks, strict=True):
        if 0 < rank < term.n_effects:
            whose = f" of {fit.schema.factors[term.factor].name!r}" * fit.has_several_factors
            shorter = "re_formula" if "groups" in fit.schema.roles else "random term"
            yield Note(
                f"The covariance of the {term.n_effects} random effects{whose} is estimated on the "
                f"boundary, with rank {rank}: one effect follows from the others (a correlation of "
                "1 or -1), or has variance zero. The standard errors take that as known. A shorter "
                f"{shorter} may fit as well; see test_variance()."
            )


def _bounds(fit: MixedFit) -> Iterator[Note]:
    if fit.estimate.at_the_wall:
        yield Note(
            "The likelihood still rises at the largest variance that is tried: the ratings show "
            "no noise beside the random effects. Variances, thresholds and coefficients grow "
            "together, so do not report their sizes. Their ratios, the population's probabilities, "
            "rankings and tests depend far less on that, and can be used.",
            ValueWarning,
        )
    for at in range(fit.spec.correlations.start, fit.spec.size):
        name = fit.names[at]
        if fit.has_no_effects[at]:
            yield Note(f"{name} is shown as 0, but effects of zero have no correlation.")
        elif fit.at_a_bound[at]:
            meaning = (
                "the effects do not change along it"
                if fit.params[at] > 0
                else "neighbours are no more alike than others"
            )
            yield Note(
                f"The correlation {name} is estimated at {fit.params[at]:g}, on the boundary: "
                f"{meaning}. The standard errors take that as known; conf_int(method='profile') "
                "gives its interval."
            )


def _uncertain_unit(fit: MixedFit) -> Iterator[Note]:
    if not fit.spec.random.are_correlated or not fit.spec.n_slopes or "offset" in fit.schema.roles:
        return
    gradient = log_unit_gradient(fit)
    if gradient @ fit.estimate.covariance.matrix @ gradient > _UNCERTAIN_UNIT**2:
        yield Note(
            "The variances are poorly known, and all coefficients grow or shrink with them. So the "
            "tests in this table can miss plain effects. anova() and marginal_means() do not: use "
            "them to test terms and to compare levels."
        )


def _serial(fit: MixedFit) -> Iterator[Note]:
    if any(factor.axes for factor in fit.schema.factors) or not fit.estimate.convergence.converged:
        return
    found = serial_correlation(fit)
    if found is not None and found.pvalue < _SERIAL_LEVEL and found.excess > _SERIAL_EXCESS:
        yield Note(
            f"The residuals are serially correlated: within {found.factor}, ratings that are close "
            f"in {found.time} are more alike than the random effects allow "
            f"(p = {found.pvalue:.2g}). Tests of effects that change with {found.time} may then "
            f"reject far too often. Add ar1({found.time} | {found.factor}) to the formula."
        )


def _few_units(fit: MixedFit) -> Iterator[Note]:
    if not fit.is_adjusted:
        return
    left = fit.settings.few_units
    if used_up := [name for name, df in left.items() if df <= 0]:
        yield Note(
            f"The effects account for all differences between the levels of {listing(used_up)}, "
            "so there is no replication to test them against, and their p-values are near 1. If "
            "the factor is both a fixed and a random term, keep one of the two.",
            ValueWarning,
        )


def _few_levels(fit: MixedFit) -> Iterator[Note]:
    """Few subjects may be a slip in groups=. A few blocks in a formula are there by design."""
    subjects = fit.tally.subjects or 0.0
    if "groups" in fit.schema.roles and not fit.spec.random.joins_subjects:
        if subjects < _FEW_LEVELS:
            yield Note(
                f"There are too few subjects ({subjects:g}) to estimate a variance between them "
                "well. Check that groups= names the subject that is rated repeatedly, or put it in "
                "the formula of a ThresholdModel.",
                ValueWarning,
            )
    elif few := [f.name for f in fit.schema.factors if len(f.combinations) < _FEW_LEVELS]:
        yield Note(
            f"With fewer than {_FEW_LEVELS} levels, the variance of {listing(few)} is known only "
            "roughly, and maximum likelihood tends to understate it."
        )
