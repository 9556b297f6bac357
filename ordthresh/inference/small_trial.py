"""Which tests are those of a small trial, and the object that answers for them.

They are if the levels have few subjects, if the scale runs away, or if the estimates in question
diverge. The method is that of `estimators.small_trials`, and is the same after maximum likelihood,
GEE and a mixed model. Everything else gets Wald's test, with the fit's own covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import warn
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.estimators.estimate import Convergence, Covariance, Estimate
from ordthresh.estimators.mixed.small_sample import each_copy
from ordthresh.estimators.small_trials.score_tests import FRatio, score_test
from ordthresh.estimators.small_trials.trial import NoEstimate, Null, Trial, in_locations
from ordthresh.estimators.small_trials.trial_analysis import LatentFamily, TrialAnalysis
from ordthresh.inference import variables
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import nesting
from ordthresh.numerics.codes import quantile_groups
from ordthresh.numerics.newton import ImpossibleStart

_BINS = 32  # of a covariate with more values
_MOST_CELLS = 5_000  # of the combinations of several variables; beyond, each has cells of its own
_WIDEST_LOG_SCALE = 2.0  # a standard deviation; two ratings then typically differ 17-fold in spread
_NO_ROWS = "these results do not hold the rows, which were removed or never collected from Dask"


@dataclass(frozen=True)
class SmallTrial:
    """The analysis, with the `variables` of each partition.

    Occasions are compared in an analysis of their own, with `parallel` thresholds. Only then is one
    occasion a shift of another, and the comparison uses every threshold, not just the finite ones.
    """

    analysis: TrialAnalysis
    variables: list[list[str]]
    parallel: bool

    def view(self, fit: Fit) -> Fit:
        """The fit with this analysis' estimates, all finite, from which to take latent means."""
        analysis = self.analysis
        unused = Covariance(np.broadcast_to(0.0, (analysis.spec.size,) * 2))
        held = Estimate(
            analysis.spec, analysis.params, unused, Convergence(), method=fit.estimate.method
        )
        return Fit(
            fit.schema, held, fit.settings, fit.estimator, fit.tally, None, fit.data, fit.found
        )

    def family(self, values: FloatArray, gradients: FloatArray, are_slopes: bool) -> LatentFamily:
        """Of means, or their slopes, that were taken from the `view`."""
        return LatentFamily(self.analysis, values, gradients, are_slopes)

    def likelihood_ratio(self, contrast: FloatArray) -> FRatio:
        """For one contrast of the locations, as a row."""
        test = self.analysis.single_test(contrast)
        return FRatio(test.statistics[0] ** 2, 1, test.df[0])

    def score_test(self, fit: Fit, null: Null) -> FRatio:
        """Unlike the rest, this needs the rows."""
        trial, rows = _trial(fit, self.parallel)
        return score_test(
            trial, self.analysis, null, lambda at: _cells(_ratings(fit), self.variables[at])[rows]
        )


def is_eligible(fit: Fit) -> bool:
    """A covariance that the user chose is used as it is, and so is one that allows for weights."""
    settings = fit.settings
    chosen = not (fit.cov_kind.pools or settings.default_cov_type or fit.spec.random)
    return not chosen and fit.estimate.proportions is None and fit.weighting.has_likelihood


def is_small(fit: Fit) -> bool:
    if not is_eligible(fit):
        return False
    few_subjects = fit.settings.few_subjects or fit.cov_kind.pools
    return few_subjects or has_runaway_scale(fit)


def has_runaway_scale(fit: Fit) -> bool:
    """Then the fit's own covariance says nothing, and changes with the coding."""
    return fit.spec.n_scale > 0 and is_eligible(fit) and _scale_runs_away(fit)


@finding("scale runs away", usual=has_runaway_scale)
def _scale_runs_away(fit: Fit) -> bool:
    """Then the locations run with it, and where the search ends depends on the coding."""
    if not fit.estimate.convergence.converged or fit.diverging[fit.spec.scale].any():
        return True
    if fit.data is None:
        return False
    design = fit.data.design
    logs = design.covariates.scale @ fit.working[fit.spec.scale]
    logs = logs if design.pattern is None else logs[design.pattern]
    squares = (logs - np.average(logs, weights=design.weights)) ** 2
    return bool(np.average(squares, weights=design.weights) > _WIDEST_LOG_SCALE**2)


def _concerns_occasions(fit: Fit, contrasts: FloatArray) -> bool:
    start = fit.spec.n_slopes
    shifts = in_locations(fit.spec, contrasts)[:, start : start + fit.spec.cutpoints.n_strata]
    return bool(np.abs(shifts).max(initial=0.0) > 1e-9 * np.abs(contrasts).max(initial=0.0))


def applies(fit: Fit, contrasts: FloatArray, needed: bool = False) -> bool:
    """The method is `needed` in a large trial too where Wald's test has nothing to go on."""
    return is_small(fit) or (is_eligible(fit) and (needed or bool(fit.diverges(contrasts).any())))


def answering(
    fit: Fit, contrasts: FloatArray, needed: bool = False, of_occasions: bool = False
) -> SmallTrial | None:
    """What answers for these contrasts; None if Wald's test does."""
    if not applies(fit, contrasts, needed):
        return None
    try:
        return _analysis(fit, of_occasions or _concerns_occasions(fit, contrasts))
    except NoEstimate as reason:
        warn_of_wald(reason)
        return None


def warn_of_wald(reason: NoEstimate) -> None:
    warn(
        f"Wald's test stands in for that of a small trial, because {reason}. With few subjects in "
        "a level, or with separation, it can miss plain differences.",
        ValueWarning,
    )


def may_apply(fit: Fit) -> bool:
    """Whether the method answers for some contrast or term of this fit, as far as can be told."""
    too_many = fit.spec.size >= (fit.tally.subjects or np.inf)  # for a sandwich to test them all
    return is_small(fit) or (is_eligible(fit) and (too_many or bool(fit.divergence)))


def _analyse_if_it_may_apply(fit: Fit) -> None:
    if may_apply(fit):
        _analysis(fit, False)


@finding("small trial", usual=_analyse_if_it_may_apply)
def _analysis(fit: Fit, parallel: bool) -> SmallTrial:
    trial, rows = _trial(fit, parallel)
    names = list(_partitions(fit, parallel))
    cells = [_cells(_ratings(fit), own)[rows] for own in names]
    try:
        return SmallTrial(TrialAnalysis.of(trial, cells), names, parallel)
    except ImpossibleStart:
        raise NoEstimate("the effects could not be estimated with the thresholds held") from None


def _ratings(fit: Fit) -> Ratings:
    if fit.data is None:
        raise NoEstimate(_NO_ROWS)
    return fit.data


def _trial(fit: Fit, parallel: bool) -> tuple[Trial, IntArray | slice]:
    """The trial, and its rows among the fit's. Random effects need every subject on its own."""
    design: Design = _ratings(fit).design
    rows: IntArray | slice = slice(None)
    if fit.spec.random:
        design, rows = each_copy(design)
    return Trial.of(design, fit.spec, fit.estimate.params, parallel), rows


def _partitions(fit: Fit, parallel: bool) -> Iterator[list[str]]:
    """The sets of variables that share no term with one another, as far as tests will need them."""
    schema = fit.schema
    terms = nesting.term_variables(schema, "x") | {
        f"nominal:{term}": own for term, own in nesting.term_variables(schema, "nominal").items()
    }
    links = [*terms.values(), *schema.arrays.values()]
    names = list(dict.fromkeys([*(n for own in terms.values() for n in sorted(own)), schema.time]))
    sets = nesting.linked_sets([name for name in names if name is not None], links)
    wanted = set().union(*terms.values())
    if not is_small(fit):
        positions = schema.terms(fit.spec)
        diverging = (
            own for term, own in terms.items() if fit.diverging[positions.get(term, [])].any()
        )
        wanted = set().union(*diverging) or wanted
    if parallel:
        wanted.add(schema.time or "")
    for own in [own for own in sets if not wanted.isdisjoint(own)] or [[]]:
        if len(own) > 1 and _cells(_ratings(fit), own).max() >= _MOST_CELLS:
            yield from ([name] for name in own if name in wanted)
        else:
            yield own


def _cells(ratings: Ratings, names: list[str]) -> IntArray:
    """Each rating's combination of these variables' values."""
    codes = [_binned(ratings, name) for name in names]
    return nesting.joint_codes(np.zeros(len(ratings.design), dtype=np.intp), *codes)[0]


def _binned(ratings: Ratings, name: str) -> IntArray:
    column: Column = ratings.table[name]
    codes = variables.value_codes(column)
    is_factor = isinstance(column, Labels) or variables.levels_in_model(ratings.schema, name)
    if is_factor or codes.max() < _BINS:
        return codes
    return quantile_groups(codes, ratings.design.weights, _BINS)
