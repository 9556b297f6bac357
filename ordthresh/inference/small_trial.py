"""Which tests are those of a small trial, and the object that answers for them.

They are if the levels have few subjects, or if the estimates in question diverge. The method is
that of `estimators.small_trials`, and is the same after maximum likelihood, GEE and a mixed model.
Everything else gets Wald's test, with the fit's own covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import warn
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.columns import Column, Labels
from ordthresh.data.design import Design
from ordthresh.data.ratings import Ratings
from ordthresh.estimators.estimate import Convergence, Covariance, Estimate
from ordthresh.estimators.mixed.small_sample import each_copy, shift_basis
from ordthresh.estimators.small_trials.trial import NoEstimate, Trial
from ordthresh.estimators.small_trials.trial_analysis import LatentFamily, TrialAnalysis, score_test
from ordthresh.inference import nesting, variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.statistic import TestStatistic
from ordthresh.numerics.codes import quantile_groups
from ordthresh.numerics.linalg import product_beyond_rounding

_BINS = 32  # of a covariate with more values
_MOST_CELLS = 5_000  # of the combinations of several variables; beyond, each has cells of its own
_KEYS = {False: "small trial", True: "small trial of occasions"}  # in the fit's cache
_NO_ROWS = "these results do not hold the rows, which were removed or never collected from Dask"


@dataclass(frozen=True)
class ScoreTest:
    """A joint test that outlives the rows. `signature` is the same for equivalent hypotheses."""

    signature: FloatArray
    statistic: float
    df_denom: float


@dataclass(frozen=True)
class SmallTrial:
    """The analysis, with the `variables` of each partition. It is kept in the fit's cache.

    Occasions are compared in an analysis of their own, with `parallel` thresholds. Only then is one
    occasion a shift of another, and the comparison uses every threshold, not just the finite ones.
    """

    analysis: TrialAnalysis
    variables: list[list[str]]
    parallel: bool
    tested: list[ScoreTest] = field(default_factory=list)

    def view(self, fit: Fit) -> Fit:
        """The fit with this analysis' estimates, all finite, from which to take latent means."""
        analysis = self.analysis
        unused = Covariance(np.broadcast_to(0.0, (analysis.spec.size,) * 2))
        held = Estimate(
            analysis.spec, analysis.params, unused, Convergence(), method=fit.estimate.method
        )
        return Fit(
            fit.schema, held, fit.settings, fit.estimator, fit.tally, None, fit.data, fit.cache
        )

    def family(self, values: FloatArray, gradients: FloatArray) -> LatentFamily:
        """Of functions that were taken from the `view`."""
        return LatentFamily(self.analysis, values, gradients)

    def joint_test(self, fit: Fit, gradients: FloatArray) -> TestStatistic | None:
        """That independent contrasts (rows) are zero. None, with a warning, if that fails."""
        c = _in_locations(fit, gradients)
        if len(c) == 1:  # so that two levels get the very test that their comparison gets
            test = self.analysis.single_test(c)
            return TestStatistic.f_ratio(
                "likelihood ratio", "", test.statistics[0] ** 2, 1, test.df[0]
            )
        irregular = np.cos(np.arange(1.0, c.shape[1] + 1) ** 2)
        signature = c.T @ np.linalg.solve(c @ c.T, c @ irregular)
        known = (t for t in self.tested if np.allclose(t.signature, signature, rtol=0, atol=1e-8))
        if (found := next(known, None)) is None:
            try:
                trial, rows = _trial(fit, self.parallel)
                cell = _cells(_ratings(fit), self.variables[self.analysis.partition_for(c)])[rows]
                found = ScoreTest(signature, *score_test(trial, c, cell))
            except NoEstimate as reason:
                _warn_of_wald(reason)
                return None
            self.tested.append(found)
        return TestStatistic.f_ratio("score", "", found.statistic, len(c), found.df_denom)


def is_eligible(fit: Fit) -> bool:
    """A covariance that the user chose is used as it is, and so is one that allows for weights."""
    settings = fit.settings
    chosen = settings.cov_type != "pooled" and not (settings.default_cov_type or fit.spec.random)
    return not chosen and fit.estimate.proportions is None and fit.tally.weighting is None


def is_small(fit: Fit) -> bool:
    return is_eligible(fit) and fit.settings.few_subjects


def _in_locations(fit: Fit, gradients: FloatArray) -> FloatArray:
    return product_beyond_rounding(shift_basis(fit.spec).T, gradients.T).T


def _concerns_occasions(fit: Fit, contrasts: FloatArray) -> bool:
    start = fit.spec.n_slopes
    shifts = _in_locations(fit, contrasts)[:, start : start + fit.spec.cutpoints.n_strata]
    return bool(np.abs(shifts).max(initial=0.0) > 1e-9 * np.abs(contrasts).max(initial=0.0))


def answering(
    fit: Fit, contrasts: FloatArray, needed: bool = False, of_occasions: bool = False
) -> SmallTrial | None:
    """What answers for these contrasts of the locations; None if Wald's test does.

    It is `needed` in a large trial too where Wald's test has nothing to go on.
    """
    if not is_small(fit) and not (is_eligible(fit) and (needed or fit.diverges(contrasts).any())):
        return None
    try:
        return analysis_of(fit, of_occasions or _concerns_occasions(fit, contrasts))
    except NoEstimate as reason:
        _warn_of_wald(reason)
        return None


def _warn_of_wald(reason: NoEstimate) -> None:
    warn(
        f"Wald's test stands in for that of a small trial, because {reason}. With few subjects in "
        "a level, or with separation, it can miss plain differences.",
        ValueWarning,
    )


def analysis_of(fit: Fit, parallel: bool) -> SmallTrial:
    if (key := _KEYS[parallel]) not in fit.cache:
        trial, rows = _trial(fit, parallel)
        names = list(_partitions(fit, parallel))
        cells = [_cells(_ratings(fit), own)[rows] for own in names]
        fit.cache[key] = SmallTrial(TrialAnalysis.of(trial, cells), names, parallel)
    return fit.cache[key]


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
