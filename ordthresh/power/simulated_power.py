"""The power of a planned trial, as the share of simulated trials in which its test rejects."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh import _progress
from ordthresh._boundary import tolerant
from ordthresh._messages import Note, announce, listing
from ordthresh._typing import IntArray
from ordthresh.inference.resampling.replicates import read_executor, replicate
from ordthresh.power import arguments, stated
from ordthresh.power.analysis import Analysis, JointTest, PairTest
from ordthresh.power.pilot import Pilot
from ordthresh.power.plan import Plan, factor_column
from ordthresh.power.power_results import PowerResults

_DOUBTFUL = 0.02  # a larger share of failed analyses is worth a warning
_MOST_RATINGS = 10_000_000  # in one trial


class TrialSize(NamedTuple):
    grades: int
    visits: int
    nobs: int


@dataclass(frozen=True)
class _Trials:
    """One trial of each size, drawn and analysed. It is what a worker is sent."""

    plan: Plan
    analyses: dict[TrialSize, Analysis]
    test: JointTest | PairTest

    @tolerant
    def __call__(self, rng: np.random.Generator) -> list[float | str]:
        # Each size starts from the same seed. So its power does not depend on which others are
        # asked for, and scales with fewer grades are compared on the very same ratings.
        seed, outcomes = rng.integers(2**63), []
        for size, analysis in self.analyses.items():
            trial = self.plan.draw(size.nobs, size.visits, size.grades, np.random.default_rng(seed))
            outcomes.append(analysis.outcome(trial, size.grades, self.test))
        return outcomes


@tolerant
def simulate_power(
    probabilities: Any = None,
    odds_ratio: Any = None,
    nobs: Any = None,
    *,
    visits: Any = None,
    grades: Any = None,
    correlation: Any = None,
    ratio: float = 1,
    pilot: Any = None,
    term: str | None = None,
    pair: Any = None,
    adjust: str | None = "tukey",
    alpha: float = 0.05,
    n_simulations: int = 1000,
    rng: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> PowerResults:
    """Find the power of a planned trial, by simulating it and analysing it many times.

    Describe the trial by `probabilities`, `odds_ratio` and `correlation`, or by a `pilot` fit.
    Then give one value or a list for each of `nobs`, `visits` and `grades`; every combination is
    simulated. Each trial is fitted with the default covariance. One whose analysis fails is
    counted, and counts as finding nothing.

    Parameters
    ----------
    probabilities : array_like, optional
        The share of the ratings in each grade, lowest first, averaged over the arms. If the
        shares change over time, give a row for each visit.
    odds_ratio : float or dict, optional
        The factor by which an arm multiplies the odds of a higher rating. A number gives two arms,
        "control" and "treated". A dict names all the arms, like ``{"A": 1, "B": 1, "C": 3}``.
        With a `pilot` it replaces the estimated effects of `term`, and levels that it does not
        name get 1. Either way, 1 gives the size of the test.
    nobs : int, list of int or dict
        The number of subjects (plots, patients) in all the arms together. By default the pilot's.
        Of a pilot's several random factors, ``{"rater": [50, 100]}`` names the one that grows.
        Factors that are crossed with it keep their size.
    visits : int or list of int, optional
        How many times each subject is rated. By default once, or at all the occasions that
        `probabilities`, `correlation` or the `pilot` have. Fewer are spread evenly over those.
    grades : int or list of int, optional
        The length of the scale, by default all its grades. A shorter one merges equal runs of
        neighbours, so 3 of 9 are 1-3, 4-6 and 7-9.
    correlation : float or array_like, optional
        That of a subject's ratings at two visits, on the latent normal scale (the polychoric
        correlation); or a matrix, visits by visits. Several visits need it, or a `pilot`.
    ratio : float
        The size of each later arm over that of the first.
    pilot : ThresholdResults or MixedThresholdResults, optional
        A fit by `from_formula`, in place of `probabilities`, `correlation` and `ratio`. Trials
        are made of copies of its subjects, drawn from its model, and analysed as it was.
    term : str, optional
        The term of the pilot's formula that is tested, if it has several.
    pair : (label, label), optional
        Two arms to compare, as `marginal_means` does. By default the test is the joint one that
        all arms are alike, as in `wald_test_terms`.
    adjust : {"tukey", "dunnett", "holm", "bonferroni", "none"}
        The adjustment of `pair` for the comparisons of all pairs. "dunnett" adjusts for those
        with the second of the pair, as the control.
    alpha : float
        The level of the test, which is two-sided.
    n_simulations : int
        The trials of each size. With 1,000 the simulation error is at most 0.016.
    rng : int or numpy.random.Generator, optional
        The seed, which alone determines the result.
    executor : concurrent.futures.Executor, optional
        Where to run the trials: a pool of processes or threads, or a Dask client's
        ``get_executor()``. It is left open.
    progress : bool, optional
        Whether to count the trials on standard error. By default, only once they have taken a
        few seconds.

    Returns
    -------
    PowerResults
        Prints as a table, and has ``summary_frame()`` and ``plot_power()``.

    Examples
    --------
    >>> simulate_power([0.2, 0.5, 0.3], 2, [80, 160], visits=3, correlation=0.5)  # doctest: +SKIP
    >>> simulate_power(pilot=result, odds_ratio={"KOS": 3}, nobs=[30, 60, 90])  # doctest: +SKIP
    """
    alpha, ratio = arguments.chance("alpha", alpha, 0.05), arguments.positive("ratio", ratio)
    count = arguments.whole("n_simulations", n_simulations, 1)
    executor = read_executor(executor)
    odds_ratio = None if odds_ratio is None else arguments.read_odds_ratios(odds_ratio)
    if pair is None and not (isinstance(adjust, str) and adjust == "tukey"):
        raise ValueError("adjust applies to a comparison. Name its two arms in pair=.")

    test: JointTest | PairTest
    if pilot is None:
        _require_stated(probabilities, odds_ratio, nobs, term)
        shares = arguments.read_probabilities(probabilities, by_visit=True)
        arms = stated.stated_arms(odds_ratio)
        most_visits = 0 if visits is None else arguments.whole_numbers("visits", visits, 1)[-1]
        plan, notes = stated.stated_plan(shares, arms, ratio, correlation, most_visits), []
        test = JointTest(stated.ARM)
        if pair is not None:
            test = PairTest.of(stated.ARM, list(arms), pair, adjust)
        sizes = _sizes(plan, nobs, visits, grades)
        analyses = {size: stated.stated_analysis(size.visits) for size in sizes}
    else:
        _reject_stated(probabilities, correlation, ratio)
        growing, nobs = arguments.read_growth(nobs)
        source = Pilot.of(pilot, term, growing)
        plan = source.plan(odds_ratio)
        notes = source.notes(odds_ratio is None, is_joint=pair is None, grows=nobs is not None)
        test = JointTest(source.term)
        if pair is not None:
            test = PairTest.of(*source.levels("pair"), pair, adjust)
        sizes = _sizes(plan, nobs, visits, grades)
        analyses = dict.fromkeys(sizes, source.analysis())

    outcomes = replicate(_Trials(plan, analyses, test), count, rng, executor)
    rejected, failed, reasons = _tally(outcomes, count, len(sizes), alpha, progress)
    notes += _notes_of_failures(failed, count, reasons)
    announce(notes)
    asked = {"grades": grades, "visits": visits}
    shown = [*(name for name, given in asked.items() if arguments.is_list(given)), "nobs"]
    lines = [f"Test: {test}, at alpha = {alpha:g}", *plan.description]
    return PowerResults(
        {name: [getattr(size, name) for size in sizes] for name in shown},
        rejected,
        failed,
        count,
        lines + _layout_in_words(plan, sizes),
        [note.text for note in notes],
    )


def _require_stated(probabilities: Any, odds_ratio: Any, nobs: Any, term: Any) -> None:
    if hasattr(probabilities, "model") and hasattr(probabilities, "params"):
        raise ValueError("The first argument is probabilities. Pass a fit as pilot=.")
    needed = {"probabilities": probabilities, "odds_ratio": odds_ratio, "nobs": nobs}
    if absent := [name for name, value in needed.items() if value is None]:
        raise ValueError(
            f"simulate_power needs probabilities, odds_ratio and nobs, or a fit as pilot=. It "
            f"lacks {listing(absent, quote=False)}."
        )
    if term is not None:
        raise ValueError("term names a term of a pilot's formula. Without a pilot, leave it out.")


def _reject_stated(probabilities: Any, correlation: Any, ratio: float) -> None:
    given = {
        "probabilities": probabilities,
        "correlation": correlation,
        "ratio": ratio != 1 or None,
    }
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"With a pilot, {name} is the pilot's own. Leave out one of the two.")


def _sizes(plan: Plan, nobs: Any, visits: Any, grades: Any) -> list[TrialSize]:
    """Every combination of the numbers asked for. One that is left out is the plan's own."""
    if visits is not None and plan.occasion is None:
        raise ValueError(
            "visits needs a pilot with subjects and time=. Fit it so, or leave it out."
        )
    subjects = plan.subjects
    all_grades = arguments.whole_numbers("grades", plan.n_grades if grades is None else grades, 2)
    all_visits = arguments.whole_numbers(
        "visits", plan.n_occasions if visits is None else visits, 1
    )
    all_nobs = arguments.whole_numbers("nobs", len(subjects.arm) if nobs is None else nobs, 2)
    if all_grades[-1] > plan.n_grades:
        raise ValueError(
            f"grades={all_grades[-1]} is more than the scale's {plan.n_grades}. Grades can be "
            "merged but not split, so state the probabilities of the longest scale."
        )
    if all_visits[-1] > plan.n_occasions:
        raise ValueError(
            f"visits={all_visits[-1]} is more than the {plan.n_occasions} that are described. "
            "State probabilities and correlation for as many visits."
        )
    n_ratings = all_nobs[-1] * len(plan.frame) // len(subjects.arm)
    limits.require("Too many ratings in a trial", n_ratings, _MOST_RATINGS, "Lower nobs.")
    for total in all_nobs:
        if total <= len(subjects.shares) or not subjects.arm_sizes(total).all():
            raise ValueError(
                f"nobs={total} is too few for {len(subjects.shares)} arms. It counts the subjects "
                "of all the arms together; each arm needs one, and some need more."
            )
    return list(itertools.starmap(TrialSize, itertools.product(all_grades, all_visits, all_nobs)))


def _tally(
    outcomes: Iterable[tuple[int, list[float | str]]],
    count: int,
    n_sizes: int,
    alpha: float,
    shown: bool | None,
) -> tuple[IntArray, IntArray, Counter[str]]:
    """By size, the trials that rejected and those that failed; and the reasons for failing."""
    rejected, failed = np.zeros((2, n_sizes), dtype=np.intp)
    reasons: Counter[str] = Counter()
    with _progress.progress("simulated trial", count * n_sizes, shown) as task:
        for _, of_sizes in outcomes:
            for position, outcome in enumerate(of_sizes):
                if isinstance(outcome, str):
                    failed[position] += 1
                    reasons[outcome] += 1
                else:
                    rejected[position] += outcome < alpha
            task.advance(n_sizes)
            task.remark = f"{failed.sum():,} failed"
    return rejected, failed, reasons


def _notes_of_failures(failed: IntArray, count: int, reasons: Counter[str]) -> list[Note]:
    if not reasons:
        return []
    commonest = max(sorted(reasons), key=reasons.__getitem__)  # whatever order they came in
    if (failed == count).all():
        raise ValueError(f"No simulated trial could be analysed. The commonest reason: {commonest}")
    text = (
        f"The analysis failed in {failed.sum():,} of the {count * len(failed):,} trials. They "
        "count as finding nothing, so an analysis that coped with them could have up to "
        f"{failed.max() / count:.3f} more power. The commonest reason: {commonest}"
    )
    return [Note(text, ValueWarning if failed.max() > _DOUBTFUL * count else None)]


def _layout_in_words(plan: Plan, sizes: list[TrialSize]) -> list[str]:
    """What a size means, where the table alone does not say."""
    all_grades, all_visits, all_nobs = (sorted(set(values)) for values in zip(*sizes, strict=True))
    counts = {"arms": [len(plan.subjects.shares)], "visits": all_visits, "grades": all_grades}
    fixed = [f"{ns[0]} {name}" for name, ns in counts.items() if len(ns) == 1 and ns[0] > 1]
    lines = [f"Layout: {', '.join(fixed)}"] if fixed else []
    for nobs in all_nobs if len(plan.factors) > 1 else ():
        trial = plan.draw(nobs, plan.n_occasions, plan.n_grades, np.random.default_rng(0))
        levels = (
            f"{factor.name} {trial[factor_column(number)].nunique():,}"
            for number, factor in enumerate(plan.factors)
        )
        lines.append(f"nobs = {nobs}, levels of each factor: {', '.join(levels)}")
    for visits in all_visits:
        if plan.occasions_differ and visits < plan.n_occasions:
            chosen = listing(plan.occasions(visits) + 1, 12)
            lines.append(f"visits = {visits}: occasion {chosen} of {plan.n_occasions}")
    for grades in (count for count in all_grades if count < plan.n_grades):
        runs = [np.flatnonzero(plan.merged(grades) == grade) + 1 for grade in range(grades)]
        spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs)
        lines.append(f"grades = {grades}: {listing(spans, 12, quote=False)} of {plan.n_grades}")
    return lines
