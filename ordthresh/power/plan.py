"""A planned trial: the subjects that it may have, and the distribution of their ratings.

Stated effects and a pilot fit both become a `Plan`. It holds some template subjects, with a row for
each of their ratings. A trial of any size is made of copies of those, with new ratings.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ordthresh._typing import FloatArray, IntArray
from ordthresh.inference.resampling.simulation import draw_ratings
from ordthresh.numerics.codes import combine, copy_numbers
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.predictor import Predictor

# The columns that a simulated trial has beside its covariates.
RATING, SUBJECT = "simulated_rating", "simulated_subject"


def factor_column(number: int) -> str:
    return f"simulated_factor_{number}"


@dataclass(frozen=True)
class Subjects:
    """The template subjects. Those of one `kind` share all that describes them but their `arm`."""

    of_row: IntArray
    arm: IntArray
    kind: IntArray
    shares: FloatArray  # of the arms in a trial

    def arm_sizes(self, nobs: int) -> IntArray:
        """Whole numbers that add up to `nobs`, each within 1 of its share."""
        ends = np.floor(np.cumsum(self.shares) * nobs + 0.5).astype(np.intp)
        return np.diff(ends, prepend=0)

    def copies(self, nobs: int, rng: np.random.Generator) -> IntArray:
        """How many times each one is in a trial of `nobs` subjects.

        An arm takes all its subjects as often as they fit, and then a systematic sample of them,
        in which the kinds keep their proportions. Each kind has the same random start in every
        arm, so complete blocks stay complete.
        """
        count = len(self.arm)
        cell = combine([(self.arm, len(self.shares)), (self.kind, count)], count)[0]
        start = rng.random(count)[self.kind]
        turn = (_ranks_within(cell, rng.random(count)) + start) / np.bincount(cell)[cell]
        times, rest = np.divmod(self.arm_sizes(nobs), np.bincount(self.arm))
        return times[self.arm] + (_ranks_within(self.arm, turn) < rest[self.arm])


def _ranks_within(group: IntArray, keys: FloatArray) -> IntArray:
    order, ranks = np.lexsort((keys, group)), np.empty(len(group), dtype=np.intp)
    ranks[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return ranks


@dataclass(frozen=True)
class FactorLevels:
    """Each row's level of a random factor, and whether each copy of it is a new level."""

    name: str
    codes: IntArray
    renewed: bool

    def in_copies(self, rows: IntArray, copy: IntArray) -> IntArray:
        return self.codes[rows] + self.renewed * copy * (self.codes.max() + 1)


@dataclass(frozen=True)
class Plan:
    """The template rows, as the user's columns in `frame` and as the predictor's `covariates`.

    A subject's ratings are linked by the copula's `correlation`, by random `factors`, or not at
    all. `occasion` is None unless subjects are followed over time. `description` has some lines
    for the report.
    """

    frame: pd.DataFrame
    covariates: Covariates
    predictor: Predictor
    subjects: Subjects
    occasion: IntArray | None
    n_occasions: int
    occasions_differ: bool  # False where any of them would do as well as any other
    correlation: FloatArray | None
    factors: tuple[FactorLevels, ...]
    description: list[str]

    @property
    def n_grades(self) -> int:
        return self.predictor.spec.cutpoints.n_categories

    def occasions(self, visits: int) -> IntArray:
        """The middle one of each of so many equal runs of the occasions."""
        return (2 * np.arange(visits) + 1) * self.n_occasions // (2 * visits)

    def merged(self, grades: int) -> IntArray:
        """Each grade's place on a shorter scale, which joins equal runs of neighbours."""
        return np.arange(self.n_grades) * grades // self.n_grades

    def draw(self, nobs: int, visits: int, grades: int, rng: np.random.Generator) -> pd.DataFrame:
        """The long data of one trial."""
        of_row = self.subjects.of_row
        times = self.subjects.copies(nobs, rng)[of_row]
        if self.occasion is not None:
            times = times * np.isin(self.occasion, self.occasions(visits))
        rows = np.repeat(np.arange(len(times)), times)
        copy = copy_numbers(rows)
        subject = of_row[rows] + copy * len(self.subjects.arm)
        levels = [factor.in_copies(rows, copy) for factor in self.factors]
        ratings = draw_ratings(
            self.predictor,
            self.covariates.take(rows),
            np.column_stack(levels) if levels else subject,
            None if self.occasion is None else self.occasion[rows],
            self.correlation,
            rng,
        )
        added = {factor_column(number): codes for number, codes in enumerate(levels)}
        added |= {SUBJECT: subject, RATING: self.merged(grades)[ratings]}
        return self.frame.take(rows).reset_index(drop=True).assign(**added)
