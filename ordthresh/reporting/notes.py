"""The notes of a fit's summary. Those with a category are also raised as warnings."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    PerfectSeparationWarning,
    ValueWarning,
)

from ordthresh._messages import Note, listing
from ordthresh._typing import BoolArray
from ordthresh.data.reading.columns import text
from ordthresh.estimators.crossing import count_crossed
from ordthresh.inference import small_trial
from ordthresh.inference.fit import Fit
from ordthresh.reporting.coding_notes import better_references, scale_origin
from ordthresh.reporting.weighting import weight_notes

_DIVERGENT_LOG_SCALE = 5  # a scale effect that multiplies the spread by about 150
_STOPPED = {
    "maxiter": "it reached maxiter, which can be raised",
    "stalled": "no step improved it further",
    "divergent": "some estimates keep growing",
    "singular": "the information matrix is singular or not positive definite there",
}


def fit_notes(fit: Fit) -> list[Note]:
    sources = (_convergence, _divergence, _crossing, _empty, _shapes, _small_trial, _covariance)
    further = (_estimator, weight_notes, scale_origin)
    return [note for source in (*sources, *further) for note in source(fit)]


def _named(fit: Fit, which: BoolArray) -> str:
    return listing(compress(fit.names, which), 12, quote=False)


def _small_trial(fit: Fit) -> Iterator[Note]:
    applies = small_trial.is_small(fit) or (small_trial.is_eligible(fit) and fit.diverging.any())
    if applies and fit.spec.n_slopes:
        yield Note(
            "The tests in this table are Wald's, which can miss plain effects where levels have "
            "few subjects or are separated. anova() and marginal_means() do not: use them to test "
            "terms and to compare levels."
        )


def _convergence(fit: Fit) -> Iterator[Note]:
    state = fit.estimate.convergence
    if not state.converged:
        remedy = "a simpler model may converge"
        scales = np.abs(fit.estimate.params[fit.spec.scale])
        if scales.max(initial=0.0) > _DIVERGENT_LOG_SCALE:
            name = fit.names[fit.spec.scale.start + int(scales.argmax())]
            remedy = f"{name} is running away, so merge that level or drop it from the scale"
        yield Note(
            f"The fit has not converged: {_STOPPED[state.status]} (largest gradient "
            f"{state.gradient:.1e} after {state.iterations} iterations). Do not report these "
            f"estimates; {remedy}.",
            ConvergenceWarning,
        )
    elif state.condition_number > 1e11 and not fit.estimate.constrained:
        yield Note(
            f"The model is barely identified (condition number {state.condition_number:.1e}), so "
            "few digits of the standard errors are right. Drop nearly redundant terms.",
            ValueWarning,
        )


def _divergence(fit: Fit) -> Iterator[Note]:
    divergence = fit.divergence
    if (rescued := fit.estimate.rescued) is not None:
        robust = fit.cov_kind.is_plain_sandwich
        yield Note(
            f"Without bias reduction {_named(fit, fit.affected(rescued))} would be infinite "
            "(separation), so the size of each rests on the adjustment more than on the data."
            + robust
            * " The model-based variance is added to their sandwich, which sees none."
        )
    if not divergence:
        return
    rest = "The other estimates are those of the limit, and can be used."
    rest = "" if fit.diverging.all() or not fit.estimate.convergence.converged else f" {rest}"
    if divergence.limit is not None:
        remedy = " method='ml' with bias_reduction=True gives finite estimates."
        if fit.spec.random or not fit.weighting.has_likelihood:
            remedy = " Merge levels, or drop the term."
        elif fit.diverging[fit.spec.nominal].any():  # bias reduction then seldom has a solution
            remedy = " That is right for grades that a level cannot have; else merge rare grades."
        rest = "".join(f" {advice}" for advice in better_references(fit)) + rest
        yield Note(
            f"Separation: some ratings are predicted perfectly, so {_named(fit, fit.diverging)} "
            f"cannot be estimated. Each is shown as infinite, or as '-' if its sign is unknown."
            f"{rest}{remedy}",
            PerfectSeparationWarning,
        )
    elif divergence.direction.any():
        yield Note(
            f"The likelihood has no finite maximum in {_named(fit, fit.diverging)}, as when the "
            "ratings at one level of a scale factor are all alike or all extreme. They cannot be "
            f"estimated.{rest} Merge levels, or drop the term.",
            PerfectSeparationWarning,
        )
    else:
        yield Note(
            f"The data do not identify {_named(fit, fit.diverging)}: other values fit equally "
            f"well.{rest} Drop terms from the model.",
            ValueWarning,
        )


def _crossing(fit: Fit) -> Iterator[Note]:
    spec, estimate = fit.spec, fit.estimate
    if estimate.constrained:
        yield Note(
            "The nominal effects would make cumulative probabilities cross, because a category "
            "is empty at some of their levels. Its probability was held at zero there, and the "
            "standard errors take that as known. Merge categories, or drop the nominal term.",
            ValueWarning,
        )
    counts = estimate.crossed
    if fit.data is not None and (spec.n_nominal or estimate.proportions is not None):
        counts = count_crossed(fit.data.design, estimate)
    if counts is not None and (count := counts[0]):
        categories = compress(fit.schema.categories[1:-1], counts[1:])
        yield Note(
            f"The fitted cumulative probabilities cross in {count:,} rows of the data, which "
            f"gives category {listing(categories)} a negative probability there. Predictions "
            "sort them. Merge sparse categories, or drop nominal terms.",
            ValueWarning,
        )


def _empty(fit: Fit) -> Iterator[Note]:
    schema, possible = fit.schema, fit.spec.cutpoints.possible
    never: BoolArray = ~possible.any(axis=0)
    if never.any():
        yield Note(
            f"No rating is in category {listing(compress(schema.categories, never), 12)}: it is "
            "empty, has probability 0, and has no threshold of its own."
        )
    if schema.occasions is None or possible[:, ~never].all():
        return
    lacking = list(compress(schema.occasions, (~possible & ~never).any(axis=1)))
    yield Note(
        f"Some categories are empty at occasion {listing(map(text, lacking), 3, False)}, so read "
        "the thresholds from result.thresholds."
    )
    if (alike := possible.sum(axis=1) == 1).any():
        yield Note(
            f"All ratings are the same at occasion {listing(compress(schema.occasions, alike))}, "
            "so they say nothing about the effects."
        )


def _shapes(fit: Fit) -> Iterator[Note]:
    link, span = fit.spec.link, fit.spec.shapes
    for name, value, error in zip(link.free_shapes, fit.params[span], fit.bse[span], strict=True):
        remedy = "Fix it in the link, or use a simpler link."
        if np.isinf(error):
            yield Note(
                f"The data barely identify the link's shape {name}: the likelihood rises towards "
                f"a limit of the family, so it was held at {value:.4g}, and the other standard "
                f"errors take that as known. {remedy}",
                ValueWarning,
            )
        elif error > (0.75 * value if name in link.positive_shapes else max(1.5, abs(value) / 2)):
            yield Note(
                f"The data barely identify the link's shape {name} ({value:.3g}, standard error "
                f"{error:.3g}), and the size of every coefficient depends on it. {remedy}",
                ValueWarning,
            )


def _covariance(fit: Fit) -> Iterator[Note]:
    covariance, settings, tally = fit.estimate.covariance, fit.settings, fit.tally
    kind, count = settings.cov_type, covariance.n_clusters
    if not fit.estimate.convergence.converged:
        return  # no standard error means anything, as another note says
    if covariance.leverage_one is not None:
        share = (covariance.leverage_one**2).sum(axis=1) / np.maximum(
            covariance.matrix.diagonal(), 1e-300
        )
        alone = fit.affected(covariance.leverage_one * (share > 1e-6)[:, None]) & ~fit.diverging
        stand_in = "uses the model-based variance" if fit.cov_kind.leaves_out else "counts none"
        unit = fit.weighting.unit
        if alone.any():
            yield Note(
                f"{_named(fit, alone)}: estimated in part from a single {unit}, so the sandwich "
                f"has no variation to measure and {stand_in} for that part. The standard error "
                "is probably too small. Merge the level with another.",
                ValueWarning,
            )
    if covariance.collapsed is not None and (tiny := covariance.collapsed & ~fit.diverging).any():
        units, remedy = fit.weighting.peers, "Use cov_type='nonrobust' for it."
        remedy = remedy if fit.weighting.has_likelihood else "Do not report it."
        yield Note(
            f"{_named(fit, tiny)}: the {units} behind this have all but identical ratings, so "
            "the sandwich is under a tenth of the model-based standard error, and too small. "
            f"{remedy}",
            ValueWarning,
        )
    if covariance.overshot:
        yield Note(
            f"{covariance.overshot:,} of the subjects give the only rating of a category. Their "
            f"steps in the {kind} jackknife take the thresholds far out of order, which inflates "
            "the errors of thresholds, probabilities and means. The default cov_type does not.",
            ValueWarning,
        )
    if fit.cov_kind.is_as_published(settings) and fit.spec.link.free_shapes:
        yield Note(
            f"With an estimated shape of the link, the one-step {kind} jackknife can overshoot, "
            "and make the standard errors many times too large. The default cov_type does not, "
            f"nor does {kind[:2] + '0'!r}.",
            ValueWarning,
        )
    if fit.weighting.has_own_units:
        return  # `weight_notes` judges its design
    if count is not None and (count < 8 or (covariance.df or count - fit.spec.n_slopes - 1) < 4):
        remedy = "Check that groups= names the subject that is rated repeatedly."
        if tally.subjects is None and fit.cov_kind.pools:
            remedy = "Most of these ratings are separated; anova() does not rest on it."
        yield Note(
            f"There are too few subjects ({count:g}) for the {kind} covariance to be reliable. "
            f"{remedy}",
            ValueWarning,
        )
    elif count is not None and count < 15 * (fit.spec.n_slopes + 1) and covariance.df is None:
        yield Note(f"With {count:g} subjects {kind} errors are too small; 'CR3' corrects for that.")
    if fit.spec.random or fit.schema.chain is not None:
        return
    if (
        tally.subjects is None
        and len(fit.schema.occasions or ()) > 1
        and not fit.cov_kind.takes_clusters
    ):
        yield Note(
            "Ratings at different occasions are taken as independent. If the same subjects were "
            "rated again, these standard errors are wrong: name the subjects with groups=."
        )
    if tally.subjects is None or tally.subjects == tally.ratings:
        return
    independent = fit.estimate.method.independent
    if fit.cov_kind.by_rows or (fit.cov_kind.is_model_based and independent):
        better = "CR3" if fit.estimate.proportions is None else "CR0"
        yield Note(
            "These standard errors take a subject's repeated ratings as independent, and so "
            f"usually look more precise than they are. cov_type='{better}' gives the sandwich, "
            "which allows for the correlation."
        )


def _estimator(fit: Fit) -> Iterator[Note]:
    proportions, pseudocount = fit.estimate.proportions, fit.settings.pseudocount
    if pseudocount and proportions is not None:
        share = pseudocount * len(fit.spec.cutpoints.seen) * proportions.n_populations
        share /= fit.tally.ratings
        yield Note(
            f"pseudocount={pseudocount:g}: that many imaginary subjects were added to each "
            "population, spread evenly over all histories. "
            "That makes the estimator exist, at the cost of some bias"
            + (", here much: they outweigh half the real data." if share > 0.5 else "."),
            ValueWarning if share > 0.5 else None,
        )
    if pseudocount and proportions and proportions.n_thin and proportions.chi_square is not None:
        yield Note(
            f"{proportions.n_thin:,} of the populations have fewer subjects than their covariance "
            "needs, so the weights rest on the pseudocount. The estimates can be badly biased, "
            "and their intervals far too short. Use method='ml'.",
            ValueWarning,
        )
    if (association := fit.estimate.association) is None:
        return
    if association.decay is not None:
        yield _fading(fit, association.decay)
    if association.smoothed:
        yield Note(
            f"{association.smoothed} of the local odds ratios would be infinite or zero, so half "
            "an imaginary subject was added to their tables. The sandwich does not rely on them."
        )
    if association.shrinkage < 1:
        yield Note(
            "The estimated association gave no usable working covariance, so the fit used its "
            f"log odds ratios times {association.shrinkage:g}. That costs efficiency, but the "
            "sandwich stays valid."
        )


def _fading(fit: Fit, decay: float) -> Note:
    """How fast the association of cov_struct='ar1' fades, and in which unit of time."""
    unit, words = fit.schema.times.unit, "The association does not fade with the gap in time."
    if decay:
        half_life = f"{np.log(2) / decay:.3g} {unit or 'occasions'}"
        words = f"The log odds ratio halves with every {half_life}."
    if unit is None:
        words += (
            " The occasions are labels, so they were taken as equally spaced, in the order "
            f"{listing(fit.schema.occasions or [])}. Give numbers or dates to use other gaps."
        )
    return Note(words)
