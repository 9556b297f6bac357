"""The covariance of a stratified survey, by linearisation (Binder 1983).

Sampling unit i of survey stratum h moves the estimate by d = inv(H) s, for the weighted total s
of its ratings' scores and the weighted information H. With n_h units drawn from the stratum,

    V = sum over h of n_h / (n_h - 1) times the sum over i of (d - mean d) (d - mean d)',

on D = units - strata degrees of freedom. The units are taken as drawn with replacement. A Wald
statistic for q constraints times (D - q + 1) / (D q) is F on q and D - q + 1 df (Korn and
Graubard 1990).
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.weighting.weights import Survey
from ordthresh.estimators.estimate import Covariance
from ordthresh.estimators.hotelling import Hotelling
from ordthresh.estimators.sandwich.clusters import Batch, Solved
from ordthresh.estimators.sandwich.jackknife import Deletion
from ordthresh.numerics.codes import sum_by


class StratifiedSum:
    """The variance V of a sum over sampling units, which are added in batches.

    A unit that is never added counts as zero.
    """

    def __init__(self, survey: Survey, size: int) -> None:
        self.survey = survey
        self.squares, self.totals = np.zeros((size, size)), np.zeros((len(survey.n_drawn), size))

    def add(self, units: IntArray | slice, values: FloatArray) -> None:
        stratum, drawn = self.survey.stratum_of_unit[units], self.survey.n_drawn
        self.squares += (values.T * (drawn / (drawn - 1))[stratum]) @ values
        self.totals += sum_by(stratum, len(drawn), values)

    def variance(self) -> FloatArray:
        matrix = self.squares - (self.totals.T / (self.survey.n_drawn - 1)) @ self.totals
        return (matrix + matrix.T) / 2


def survey_covariance(survey: Survey, solved: Solved, batches: Iterable[Batch]) -> Covariance:
    deletion = Deletion(solved, jackknife=False)
    total, directions = StratifiedSum(survey, len(solved.bread)), []
    for batch in batches:
        steps, _, alone = deletion.by_cluster(batch)
        total.add(batch.members, steps)
        directions.append(alone)
    alone = np.concatenate(directions).T
    return Covariance(
        total.variance(),
        survey.df,
        float(len(survey.stratum_of_unit)),
        alone if alone.size else None,
        # Hotelling's reference with no shares of its own is the adjusted F above.
        Hotelling(solved.bread, [], survey.df + 1, survey.df),
    )
