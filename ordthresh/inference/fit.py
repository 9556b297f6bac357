"""An estimate joined to its labels: what all inference starts from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.dataset import Tally
from ordthresh.data.design import Design
from ordthresh.data.ratings import Ratings
from ordthresh.data.schema import Schema
from ordthresh.estimators.divergence import Divergence
from ordthresh.estimators.estimate import Covariance, Estimate, Settings
from ordthresh.estimators.sandwich import CovarianceKind, kind_of
from ordthresh.estimators.weighting import Weighting, weighting_of
from ordthresh.inference.parameters import LabelledParameters
from ordthresh.spec.specification import Specification

Estimator = Callable[[Design, Specification, Settings, FloatArray | None], Estimate]

_NOTICEABLY_WIDER = 1.025  # as a 95% interval is with t on 50 df


@dataclass
class Fit(LabelledParameters):
    """An estimate with its labels, its covariance, and what is needed to fit it again.

    `df` is that of the t reference, or None for the normal. Where each estimate has degrees of
    freedom of its own, `own_df` gives them, and the methods that take a `df` use it instead.
    `data` is None once removed.
    """

    schema: Schema
    estimate: Estimate
    settings: Settings
    estimator: Estimator
    tally: Tally
    df: float | None
    data: Ratings | None
    found: dict[str, Any] = field(default_factory=dict)  # for `findings` alone

    @property
    def spec(self) -> Specification:
        return self.estimate.spec

    @property
    def working(self) -> FloatArray:
        return self.estimate.params

    @property
    def divergence(self) -> Divergence:
        return self.estimate.divergence

    @property
    def cov_kind(self) -> CovarianceKind:
        return kind_of(self.settings)

    @property
    def weighting(self) -> Weighting:
        return weighting_of(self.tally, self.settings)

    @property
    def for_tests(self) -> Covariance:
        """The covariance of tests and intervals, in working coordinates."""
        return self.estimate.covariance

    @property
    def has_own_df(self) -> bool:
        return self.for_tests.satterthwaite is not None

    @property
    def uses_t(self) -> bool:
        return self.df is not None or self.has_own_df

    def own_df(self, gradients: FloatArray) -> FloatArray | None:
        """Those of each function with these gradients (last axis); None if all share `df`."""
        if (satterthwaite := self.for_tests.satterthwaite) is None:
            return None
        flat = gradients.reshape(-1, gradients.shape[-1])
        return satterthwaite.df(flat).reshape(gradients.shape[:-1])

    def standard_errors(self, gradients: FloatArray) -> FloatArray:
        """By the delta method, for tests and intervals; infinite for what diverges."""
        variance = ((gradients @ self.for_tests.matrix) * gradients).sum(axis=-1)
        return np.where(self.diverges(gradients), np.inf, np.sqrt(np.maximum(variance, 0.0)))

    @cached_property
    def diverging(self) -> BoolArray:
        if not self.estimate.divergence:
            return np.zeros(self.spec.size, dtype=bool)
        return self.affected(self.estimate.divergence.unidentified)

    @cached_property
    def params(self) -> FloatArray:
        params, which = self.finite_params.copy(), np.flatnonzero(self.diverging)
        params[which] = self.limit_of(params[which], self.to_working(self.unit_rows(which)))
        return params

    def unit_rows(self, positions: Any) -> FloatArray:
        """The gradients that pick out some of the user's parameters."""
        rows = np.zeros((len(positions), self.spec.size))
        rows[np.arange(len(positions)), positions] = 1.0
        return rows

    @cached_property
    def unbounded(self) -> BoolArray:
        """The parameters with no finite standard error."""
        held = self.estimate.held_shapes
        return self.diverging if held is None else self.diverging | held

    @cached_property
    def covariance(self) -> FloatArray:
        matrix, jacobian = self.estimate.covariance.matrix, self._restored[1]
        if jacobian is not None:
            matrix = jacobian @ (jacobian @ matrix).T
        if (lost := self.unbounded).any():
            matrix = np.where(lost | lost[:, None], np.nan, matrix)
            matrix[lost, lost] = np.inf
        return matrix

    @cached_property
    def bse(self) -> FloatArray:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    @cached_property
    def parameter_errors(self) -> FloatArray:
        """The standard errors that tests and intervals use in place of `bse`."""
        if self.for_tests is self.estimate.covariance:
            return self.bse
        errors = self.standard_errors(self.to_working(np.eye(self.spec.size)))
        return np.where(self.unbounded, self.bse, errors)

    @cached_property
    def parameter_df(self) -> FloatArray | None:
        return self.own_df(self.to_working(np.eye(self.spec.size))) if self.has_own_df else None

    @cached_property
    def has_few_units(self) -> BoolArray:
        """The parameters whose own error and df give a wider interval than large samples would."""
        if self.parameter_df is None:
            return np.zeros(self.spec.size, dtype=bool)
        growth = np.nan_to_num(ratios(self.parameter_errors, self.bse), nan=1.0)
        widening = growth * self.critical(0.05, self.parameter_df) / self.critical(0.05)
        widening[self.spec.nominal.stop :] = 1.0
        return widening > _NOTICEABLY_WIDER

    def parameter_tests(self) -> tuple[FloatArray, FloatArray]:
        """The statistics and p-values of the hypotheses that each parameter is zero."""
        statistics = ratios(self.params, self.parameter_errors)
        return statistics, self.p_values(statistics, self.parameter_df)

    def parameter_limits(self, alpha: float) -> FloatArray:
        return self.intervals(self.params, self.parameter_errors, alpha, self.parameter_df)

    def critical(self, alpha: float, df: FloatArray | None = None) -> Any:
        """The multiple of a standard error that gives a two-sided interval."""
        if not isinstance(alpha, int | float | np.floating) or not 0 < alpha < 1:
            raise ValueError(f"alpha={alpha!r} must lie between 0 and 1: 0.05 for 95% intervals.")
        tail, used = alpha / 2, self.df if df is None else df
        return -(special.ndtri(tail) if used is None else special.stdtrit(used, tail))

    def p_values(self, ratios: FloatArray, df: FloatArray | None = None) -> FloatArray:
        size, used = -np.abs(ratios), self.df if df is None else df
        return 2 * (special.ndtr(size) if used is None else special.stdtr(used, size))

    def intervals(
        self, values: FloatArray, errors: FloatArray, alpha: float, df: FloatArray | None = None
    ) -> FloatArray:
        """Lower and upper limits along a new last axis; the whole line for what diverges."""
        return limits_around(values, self.critical(alpha, df) * errors)


def limits_around(values: FloatArray, half_widths: FloatArray) -> FloatArray:
    centre = np.where(np.isinf(half_widths), 0.0, values)
    return centre[..., None] + half_widths[..., None] * np.array([-1, 1])


def ratios(values: FloatArray, errors: FloatArray) -> FloatArray:
    """t or z statistics; NaN where the standard error is infinite or zero."""
    usable = np.isfinite(errors) & (errors > 0)
    return np.where(usable, values, np.nan) / np.where(usable, errors, 1.0)
