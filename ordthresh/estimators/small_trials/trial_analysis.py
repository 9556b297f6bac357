"""A small trial's analysis: what outlives its rows, and the tests that follow from that.

A contrast's statistic t is the signed root of its likelihood ratio over its design effect. Its
interval holds the values that the same test accepts, so it excludes zero exactly if the test
rejects.

The spacing has no bearing on whether a contrast is zero, but it has on the size of one that is
not. Let the estimate be d > 0, with the variance v from the spacing, and the critical value c. As
in the method of Zou and Donner (2008), a limit x that lay at x0 moves out until

    (x - d)^2 = (x0 - d)^2 + c^2 v s,    where s is x / d, kept between 0 and 1.

So that variance runs linearly from none at zero to v at the estimate. With s^2 it would be that of
an even stretch of the scale, which is too little where a single gap between thresholds is unknown.

Scale effects do bear on whether it is zero, as `cell_scales` says.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.estimators.mixed.small_sample import shift_basis
from ordthresh.estimators.small_trials.cell_curves import CellCurves, CurveSums
from ordthresh.estimators.small_trials.cell_scales import CellScales
from ordthresh.estimators.small_trials.design_effects import ModelVariance, SubjectVariance
from ordthresh.estimators.small_trials.linearised import Linearised
from ordthresh.estimators.small_trials.locations import Located, locate
from ordthresh.estimators.small_trials.spacing import Spacing, estimate_spacing
from ordthresh.estimators.small_trials.trial import Trial, sums_by, to_locations
from ordthresh.numerics.sparse_rows import quadratic_forms
from ordthresh.spec.specification import Specification

# A cell with less of a mean's variance, beside the cell that has most, is left to the remainder.
_NEGLIGIBLE = 1e-4
_LEAST_RATIO = 0.25  # of observed to expected information, which Cauchy's link can make negative
_ROUNDING = 1e-13  # of the variances of its terms, in that of a contrast
_FINER = 1e-6  # of two partitions that hold as much of a contrast, each further cell counts so much


@dataclass(frozen=True)
class Partition:
    """One way to divide the ratings into cells, such as by variety.

    A function c of the locations has the weights ``influence @ c`` on the cells, whose curves have
    the curvatures `information`. `ends` is -1 or 1 for a cell with all its ratings at that end.
    """

    curves: CellCurves
    information: FloatArray
    influence: FloatArray
    ends: FloatArray
    variance: SubjectVariance | None
    scales: CellScales | None

    @classmethod
    def of(cls, fit: Located, spacing: Spacing, near: Linearised, cell: IntArray) -> Partition:
        trial, design = fit.trial, fit.trial.design
        weights = fit.weights + fit.ends.derivatives()[1]
        sums = sums_by(cell)
        across = (sums @ trial.x.multiply(weights[:, None])).toarray()
        if fit.mode is not None:
            weighted = fit.mode.density.a.multiply(fit.weights[:, None]).tocsr()
            across -= (sums @ weighted) @ fit.mode.factor.solve((weighted.T @ trial.x).toarray())
        information = sums @ weights
        information[information <= 0] = 1.0  # such a cell has no influence either
        possible = design.cutpoints.possible
        has_lower = possible.argmax(axis=1)[design.stratum] < design.y
        has_higher = (possible.cumsum(axis=1).argmax(axis=1))[design.stratum] > design.y
        ends = (sums @ has_lower > 0) * 1.0 - (sums @ has_higher > 0)
        variance = None
        if trial.rests_on_subjects:
            ratios = (sums @ near.observed) / np.maximum(sums @ near.weights, 1e-100)
            variance = SubjectVariance.of(near, cell).for_curves(np.maximum(ratios, _LEAST_RATIO))
        curves = CellCurves.of(fit, cell, information)
        scales = CellScales.of(trial, spacing, cell) if trial.spec.n_scale else None
        return cls(curves, information, across @ fit.covariance, ends, variance, scales)


@dataclass(frozen=True)
class TrialAnalysis:
    """`params` are those of `spec`, which has `covariance` and `of_spacing` as in `Located`."""

    spec: Specification
    params: FloatArray
    covariance: FloatArray
    of_spacing: FloatArray
    variance: ModelVariance | None
    partitions: list[Partition]

    @classmethod
    def of(cls, trial: Trial, partitions: Sequence[IntArray]) -> TrialAnalysis:
        """`partitions` have a cell for each rating, counted from 0."""
        spacing = estimate_spacing(trial)
        fit, near = locate(trial, spacing), Linearised.at(trial, spacing.params)
        variance = None if trial.rests_on_subjects else ModelVariance.of(near)
        found = [Partition.of(fit, spacing, near, cell) for cell in partitions]
        return cls(trial.spec, fit.params, fit.covariance, fit.of_spacing, variance, found)

    def in_locations(self, gradients: FloatArray) -> FloatArray:
        return (shift_basis(self.spec).T @ gradients.T).T

    def partition_for(self, contrasts: FloatArray) -> int:
        """The position of the one whose cells hold most of the variance of these contrasts."""
        whitened = np.linalg.pinv(contrasts @ self.covariance @ contrasts.T, 1e-10, hermitian=True)
        held = []
        for partition in self.partitions:
            a = contrasts @ partition.influence.T
            share = np.vdot(whitened, (a / partition.information) @ a.T)
            held.append(share * (1 + _FINER * a.shape[1]))
        return int(np.argmax(held))

    def single_test(self, c: FloatArray) -> RatioTests:
        """For one contrast of the locations, as a row."""
        gradient = c @ to_locations(self.spec)
        return LatentFamily(self, gradient @ self.params, gradient, are_contrasts=True).each


class LatentFamily:
    """Linear functions of the parameters that are compared with one another, such as some means.

    `values` are finite. A function whose ratings all lie at one end has that side in `ends`.
    Functions that `are_contrasts` themselves, as slopes are, do not depend on the scale's zero.
    """

    def __init__(
        self,
        analysis: TrialAnalysis,
        values: FloatArray,
        gradients: FloatArray,
        are_contrasts: bool = False,
    ) -> None:
        self.analysis, self.values, self.gradients = analysis, values, gradients
        self.locations, self.are_contrasts = analysis.in_locations(gradients), are_contrasts
        is_alone = are_contrasts or len(values) == 1
        steps = self.locations if is_alone else np.diff(self.locations, axis=0)
        self.partition = analysis.partitions[analysis.partition_for(steps)]
        a, information = self.locations @ self.partition.influence.T, self.partition.information
        shares = a**2 / information
        a[shares <= _NEGLIGIBLE * shares.max(axis=1, keepdims=True)] = 0.0
        self.on_cells, self.steps = sparse.csr_matrix(a), np.diff(a, axis=0)
        self.held = self.locations @ analysis.covariance @ self.locations.T
        self.remainder = self.held - (a / information) @ a.T
        fixed = gradients[:, : len(analysis.of_spacing)]
        self.of_spacing = fixed @ analysis.of_spacing @ fixed.T
        # A mean rests on its own cells with weights that add up to 1.
        at_end = np.maximum(a, 0.0) @ self.partition.ends
        is_mean = np.isclose(np.abs(a).sum(axis=1), 1.0, atol=0.01) & (not are_contrasts)
        self.ends = np.where(is_mean & (np.abs(at_end) > 0.99), np.sign(at_end), 0.0)

    @cached_property
    def each(self) -> RatioTests:
        """Of the functions themselves."""
        return self.tests(sparse.identity(len(self.values), format="csr"))

    def tests(self, weights: sparse.csr_matrix) -> RatioTests:
        add_to_zero = np.abs(weights @ np.ones(len(self.values))) < 1e-9
        return RatioTests(self, weights, add_to_zero | self.are_contrasts)


class RatioTests:
    """Weighted sums (rows) of a family's functions. An estimate is NaN if its infinities cancel."""

    def __init__(
        self, family: LatentFamily, weights: sparse.csr_matrix, are_contrasts: BoolArray
    ) -> None:
        self.values, a = weights @ family.values, weights @ family.on_cells
        if (variance := family.partition.variance) is not None:
            self._effects, self.df = variance.of_each(a, family.steps)
        else:
            assert family.analysis.variance is not None
            self._effects, self.df = family.analysis.variance.of_each(weights, family.locations)
        if (scales := family.partition.scales) is not None:
            self._effects = self._effects * scales.inflation
            self.df = 1 / (1 / self.df + scales.of_each(a))
        matrices = family.held, family.remainder, family.of_spacing
        held, remainders, of_spacing = (
            np.maximum(quadratic_forms(weights, m), 0.0) for m in matrices
        )
        # The model may fix a contrast, such as an interaction that it does not have.
        self._is_fixed = held + of_spacing <= _ROUNDING * (
            weights.power(2) @ family.held.diagonal()
        )
        self.values[self._is_fixed] = self.values[self._is_fixed].round(9)
        # The spacing was estimated as if a subject's ratings were independent.
        of_spacing *= 1.0 if variance is None else np.maximum(self._effects, 1.0)
        # A mean is measured from the thresholds, so the spacing bears on it even at zero.
        self.are_contrasts, self._of_spacing = are_contrasts, of_spacing * are_contrasts
        remainders += (of_spacing - self._of_spacing) / self._effects
        self._sums = CurveSums(family.partition.curves, a, remainders)
        net, total = weights @ family.ends, abs(weights) @ np.abs(family.ends)
        self._rises, self._falls = total + net > 1e-9 * total, total - net > 1e-9 * total
        self.estimates = np.select(
            [self._rises & self._falls, self._rises, self._falls],
            [np.nan, np.inf, -np.inf],
            self.values,
        )
        self.errors = np.where(total > 0, np.inf, np.sqrt(held * self._effects + of_spacing))
        self.errors[self._is_fixed], self.estimates[self._is_fixed] = (
            0.0,
            self.values[self._is_fixed],
        )

    @cached_property
    def statistics(self) -> FloatArray:
        """t, for the hypothesis that each is zero."""
        t = np.sign(self.values) * np.sqrt(self._sums.ratios(-self.values) / self._effects)
        t[self._rises & (t < 0) | self._falls & (t > 0)] = 0.0
        return np.where(self._is_fixed, np.nan, t)

    def limits(self, critical: FloatArray) -> FloatArray:
        """Lower and upper limits."""
        limits, ratios = [], critical**2 * self._effects
        for side, is_open in ((-1.0, self._falls), (1.0, self._rises)):
            d, extra = side * self.values, critical**2 * self._of_spacing  # as for an upper limit
            reach = self._sums.reach(ratios, side)
            limit = d + np.sqrt(reach**2 + extra * (d > 0))
            short = d + reach < 0  # of zero, so that s lies between 0 and 1
            d, gap = d[short], d[short] ** 2 - reach[short] ** 2
            middle = d + extra[short] / (2 * d)  # of the quadratic's two roots
            limit[short] = gap / (middle - np.sqrt(middle**2 - gap))
            limits.append(side * np.where(is_open, np.inf, limit))
        return np.where(self._is_fixed[:, None], self.values[:, None], np.column_stack(limits))
