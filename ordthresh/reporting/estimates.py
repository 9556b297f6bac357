"""Predictions and marginal effects, with their standard errors, as tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordthresh._typing import FloatArray
from ordthresh.inference.fit import ratios
from ordthresh.inference.means.marginal_effects import Margins
from ordthresh.inference.prediction.intervals import Predicted
from ordthresh.inference.prediction.probabilities import outcome_labels
from ordthresh.reporting import frames
from ordthresh.reporting.summary import Summary


class PredictionResults(frames.Printed):
    """Predictions with standard errors, as `get_prediction` returns them.

    A row with a missing value is NaN. A probability that separation puts at 0 or 1 has an
    infinite standard error, and the whole range as its interval.
    """

    def __init__(self, found: Predicted) -> None:
        self._found = found
        self._outcome_title, self._outcomes = found.outcomes

    def _labelled(self, values: FloatArray) -> Any:
        values = values.copy()
        return self._found.data.label(
            values[:, 0] if self._outcomes is None else values, self._outcomes
        )

    @property
    def predicted(self) -> Any:
        """The predictions, in the shape that `predict` gives."""
        return self._labelled(self._found.estimates.values)

    @property
    def se(self) -> Any:
        """Their standard errors, in the same shape."""
        return self._labelled(self._found.estimates.errors)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Return the intervals: the shape of `predicted`, with a last axis for the two limits."""
        limits = self._found.data.spread(self._found.estimates.limits(alpha))
        return limits[:, 0] if self._outcomes is None else limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns predicted, se, ci_lower and ci_upper.

        The index is that of the data, with a further level for probabilities ("category") and
        for a list of `q` or of `value`.
        """
        data = self._found.data
        index = pd.RangeIndex(len(data.complete)) if data.index is None else data.index
        if self._outcomes is not None:
            count = len(self._outcomes)
            rows = index if isinstance(index, pd.MultiIndex) else pd.MultiIndex.from_arrays([index])
            codes = [np.repeat(part, count) for part in rows.codes]
            index = pd.MultiIndex(
                [*rows.levels, self._outcomes],
                [*codes, np.tile(np.arange(count), len(rows))],
                names=[*rows.names, self._outcome_title],
            )
        table = {"predicted": np.ravel(self.predicted), "se": np.ravel(self.se)}
        return pd.DataFrame(table | frames.interval_columns(self.conf_int(alpha)), index=index)

    def _quantity(self) -> str:
        fit, which, options = (
            self._found.estimates.fit,
            self._found.estimates.which,
            self._found.options,
        )
        response, single = fit.schema.response, self._outcomes is None
        if which == "quantile":
            level = (options.get("q") or 0.5) if single else "q"
            return f"the {level}-quantile of {response}{fit.whose(which)}"
        return frames.scale_in_words(fit, which, options.get("value") if single else "value")

    def _report(self, alpha: float, most: int | None) -> Summary:
        fit = self._found.estimates.fit
        title, lines = f"Predictions of {self._quantity()}", [frames.coverage_in_words(fit, alpha)]
        if self._found.n_averaged is not None:
            lines.insert(0, f"Averaged over {self._found.n_averaged:,} rows")
        return frames.as_summary(title, self.summary_frame(alpha), lines, [], most)


class MarginalEffects(frames.Printed):
    """Average marginal effects, as `get_margeff` returns them."""

    def __init__(self, found: Margins) -> None:
        self._found, self._outcomes = found, outcome_labels(found.fit.schema, found.which)
        shape = len(found.effects), len(self._outcomes or [0])
        self._names = [effect.name for effect in found.effects]
        self._values = np.reshape([effect.values for effect in found.effects], shape)
        self._errors = np.reshape([effect.errors for effect in found.effects], shape)

    def _labelled(self, values: FloatArray) -> Any:
        index = pd.Index(self._names, name="effect")
        if self._outcomes is None:
            return pd.Series(values[:, 0], index, copy=True)
        return pd.DataFrame(values, index, pd.Index(self._outcomes, name="category"), copy=True)

    @property
    def margeff(self) -> Any:
        """The effects by categories; a Series for the mean score."""
        return self._labelled(self._values)

    @property
    def margeff_se(self) -> Any:
        """Their standard errors, by the delta method with the covariates taken as fixed."""
        return self._labelled(self._errors)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns estimate, se, ci_lower, ci_upper, z or t, and pvalue.

        A further column, note, says why a row lacks numbers, if any does.
        """
        fit, values, errors = self._found.fit, self._values.ravel(), self._errors.ravel()
        titles, keys = ["effect"], [(name,) for name in self._names]
        if self._outcomes is not None:
            titles, keys = [*titles, "category"], [(*k, c) for k in keys for c in self._outcomes]  # type: ignore[misc]
        own = np.repeat([e.remark for e in self._found.effects], self._values.shape[1]).astype(str)
        missing = np.full(self._values.shape[1], np.nan)
        df = np.ravel([missing if e.df is None else e.df for e in self._found.effects])
        statistics, own_df = ratios(values, errors), df if fit.has_own_df else None
        p_values = fit.p_values(statistics, own_df)
        limits = fit.intervals(values, errors, alpha, own_df)
        columns = frames.test_columns(fit, values, errors, p_values, limits, statistics, own_df)
        notes = np.where(own == "", frames.remarks(errors), own)
        return frames.noted(columns, notes, frames.index_of(titles, keys))

    def _report(self, alpha: float, most: int | None) -> Summary:
        found = self._found
        title = f"Marginal effects on {frames.scale_in_words(found.fit, found.which)}"
        lines = [f"Averaged over {found.where}", frames.coverage_in_words(found.fit, alpha)]
        return frames.as_summary(title, self.summary_frame(alpha), lines, [], most)
