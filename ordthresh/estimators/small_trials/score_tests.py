"""Generalised score tests (Boos 1992): analyses of variance of the scores under a hypothesis.

Unlike a likelihood ratio or Wald's statistic, they keep their size and their power however few the
ratings in a cell, and need no estimate of the effects that they test.

A hypothesis about a nominal term says two things: that the term leaves the spacing alone, and that
it then shifts nothing either. The two tests are independent in large samples, but may rest on
different units. So each is made on its own, and their p-values are combined by Fisher's (1932)
method. One sum of squares for both would drown a plain shift in the many constraints on the
spacing, about which a small trial says little.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from ordthresh._typing import IntArray
from ordthresh.estimators.small_trials.design_effects import ModelVariance, SubjectVariance
from ordthresh.estimators.small_trials.linearised import Linearised
from ordthresh.estimators.small_trials.spacing import estimate_spacing
from ordthresh.estimators.small_trials.spacing_scores import SpacingScores
from ordthresh.estimators.small_trials.trial import Null, Trial, sums_by
from ordthresh.estimators.small_trials.trial_analysis import TrialAnalysis


@dataclass(frozen=True)
class FRatio:
    statistic: float
    df: int
    df_denom: float

    @property
    def pvalue(self) -> float:
        return float(stats.f.sf(self.statistic, self.df, self.df_denom))

    @property
    def chi_square(self) -> float:
        """The one with the same p-value, unless that is too small to be a number."""
        pvalue = self.pvalue
        return float(stats.chi2.isf(pvalue, self.df)) if pvalue else self.df * self.statistic

    @classmethod
    def like(cls, chi_square: float, df: int, df_denom: float) -> FRatio:
        """The one with the p-value of a chi-square."""
        share = special.betaincinv(df_denom / 2, df / 2, stats.chi2.sf(chi_square, df))
        statistic = df_denom / df * (1 - share) / share if share > 1e-300 else chi_square / df
        return cls(float(statistic), df, df_denom)


def score_test(
    trial: Trial, analysis: TrialAnalysis, null: Null, cells_of: Callable[[int], IntArray]
) -> FRatio:
    """`cells_of` gives each rating's cell in a partition of the `analysis`, by its position."""
    parts = [_of_locations(trial, analysis, null, cells_of)] if len(null.locations) else []
    if len(null.spacing) and (of_spacing := _of_spacing(trial, null)).df:
        parts.append(of_spacing)
    if len(parts) < 2:
        return parts[0] if parts else FRatio(np.nan, 0, np.nan)
    product, df = parts[0].pvalue * parts[1].pvalue, parts[0].df + parts[1].df
    if product > 1e-300:
        chi_square = stats.chi2.isf(min(product * (1 - np.log(product)), 1.0), df)
    else:
        chi_square = parts[0].chi_square + parts[1].chi_square
    return FRatio.like(chi_square, df, min(part.df_denom for part in parts))


def _of_locations(
    trial: Trial, analysis: TrialAnalysis, null: Null, cells_of: Callable[[int], IntArray]
) -> FRatio:
    """The cells' own scales stay as in the `analysis`, or they would absorb the tested effects."""
    c, scale = null.locations, trial.fixed.scale
    position = analysis.partition_for(c)
    partition, cell = analysis.partitions[position], cells_of(position)
    scales = None if null.spacing[:, scale].any() else partition.scales
    if scales is None or not len(scales.own):
        spacing = estimate_spacing(trial, null)
    else:
        held = np.vstack([null.spacing, scales.own @ np.eye(trial.fixed.size)[scale]])
        spacing = estimate_spacing(trial, replace(null, spacing=held), analysis.params[scale])
    near = Linearised.at(trial, spacing.params)
    values, directions = c @ near.step, near.covariance @ c.T
    statistic = values @ np.linalg.solve(c @ directions, values)
    if trial.rests_on_subjects:
        a = (sums_by(cell) @ trial.x.multiply(near.weights[:, None])) @ directions
        effect, df = SubjectVariance.of(near, cell).of_all(a.T, values)
    else:
        effect, df = ModelVariance.of(near).of_all(c)
    q = len(c)
    if scales is not None:
        uncertainty = scales.of_all(c @ partition.influence.T) / (q * (q + 2))
        effect, df = effect * (1 + 2 * (q - 1) * uncertainty), 1 / (1 / df + 3 * uncertainty)
    return FRatio(float(statistic / q / effect), q, df)


def _of_spacing(trial: Trial, null: Null) -> FRatio:
    """With the locations free. The scores must be large for the model and for the units alike.

    The units' dispersion alone would be too small where grades are rare: nearly all of a score's
    variance then comes from ratings that have not happened.
    """
    params = estimate_spacing(trial, replace(null, locations=null.locations[:0])).params
    scores = SpacingScores.at(trial, params, null.spacing)
    if not scores.rank:
        return FRatio(np.nan, 0, np.nan)
    by_model = FRatio.like(scores.statistic, scores.rank, scores.df)
    by_units = scores.statistic / scores.rank / max(scores.design_effect, 1e-100)
    return replace(by_model, statistic=min(by_model.statistic, by_units))
