"""The variance of a weighted score, for tests after sampling weights or dropout weights.

Let u be the total of the standardised efficient scores, and V its covariance under the design.
Rao's statistic u'u is then a weighted sum of chi-squares. By the second-order correction of Rao
and Scott (1984), in the F form of Thomas and Rao (1987),

    F = u'u / tr(V),   on   df = tr(V)^2 / tr(V^2)   and   df D   degrees of freedom,

where D are those of the design. Under dropout, V is the covariance of what remains of the subjects'
scores after regression on their scores in the model of staying, which allows for its estimation.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators.estimate import Settings
from ordthresh.estimators.estimated_weights import staying_scores
from ordthresh.estimators.sandwich import StratifiedSum
from ordthresh.numerics.linalg import generalised_inverse

_NO_VARIANCE = 1e-10


@dataclass(frozen=True)
class TotalScore:
    """The sum of the weighted scores, its covariance, and that one's degrees of freedom."""

    total: FloatArray
    covariance: FloatArray
    df: float

    @classmethod
    def of(
        cls,
        design: Design,
        settings: Settings,
        size: int,
        batches: Iterable[tuple[slice, FloatArray]],
    ) -> TotalScore:
        """`batches` hold the scores of the sampling units or subjects, of `size` entries each."""
        if settings.survey is not None:
            stratified = StratifiedSum(settings.survey, size)
            for units, scores in batches:
                stratified.add(units, scores)
            return cls(stratified.totals.sum(axis=0), stratified.variance(), settings.survey.df)
        assert settings.staying is not None
        staying, frequencies = staying_scores(design, settings.staying), design.subject_weights
        total, squares = np.zeros(size), np.zeros((size, size))
        cross = np.zeros((size, staying.shape[1]))
        for subjects, scores in batches:
            counted = scores.T * frequencies[subjects]
            total += counted.sum(axis=1)
            squares += counted @ scores
            cross += counted @ staying[subjects]
        explained = cross @ generalised_inverse((staying.T * frequencies) @ staying) @ cross.T
        count = frequencies.sum()
        covariance = (squares - explained - np.outer(total, total) / count) * count / (count - 1)
        return cls(total, covariance, count - 1)

    def corrected(self, standardise: FloatArray, signs: FloatArray) -> tuple[float, float, float]:
        """F and its two df; u is ``total @ standardise``, and its squares have these `signs`."""
        spread = standardise.T @ self.covariance @ standardise * signs
        if not (trace := float(np.trace(spread))) > _NO_VARIANCE:
            return np.nan, 0.0, np.nan
        df = max(trace**2 / float((spread * spread.T).sum()), 1.0)
        return max(float((self.total @ standardise) ** 2 @ signs), 0.0) / trace, df, df * self.df
