"""Marginal means and their comparisons, as tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ordthresh import _limits as limits
from ordthresh._messages import show
from ordthresh._typing import FloatArray, IntArray
from ordthresh.inference.comparisons.contrast_weights import MOST_COMPARISONS, contrasts_of
from ordthresh.inference.comparisons.contrasts import ComparedMeans, Differences, Weights, families
from ordthresh.inference.comparisons.letters import lettered
from ordthresh.inference.comparisons.multiplicity import read_adjustment
from ordthresh.inference.comparisons.ratios import Ratios, require_ratios
from ordthresh.inference.means.marginal import Means
from ordthresh.inference.prediction.probabilities import outcome_labels
from ordthresh.reporting import frames
from ordthresh.reporting.summary import Summary

_ANY_FAMILY = ("holm", "bonferroni", "none")


class MarginalMeans(frames.Printed):
    """The mean at each level of a factor, as `marginal_means` returns them.

    Comparisons are made, and adjusted, within each level of `by` and each category. Any table
    gains the column "note" if a row lacks numbers: "not estimable" where the design cannot give
    them, "separation" where an estimate diverges, and "fixed" where the model leaves no doubt,
    as in an empty category.
    """

    def __init__(self, means: Means) -> None:
        self._means, self._fit = means, means.estimates.fit
        title, outcomes = "category", outcome_labels(self._fit.schema, means.estimates.which)
        if means.how.exceeded is not None:
            title, outcomes = "value", means.how.exceeded.labels
        self._outcome_titles = [] if outcomes is None else [title]
        self._outcomes = [()] if outcomes is None else [(label,) for label in outcomes]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns estimate, se, ci_lower and ci_upper. The intervals are unadjusted."""
        means = self._means
        titles = [*means.by.titles, *means.term.titles, *self._outcome_titles]
        keys = [
            (*b, *t, *o) for b in means.by.keys for t in means.term.keys for o in self._outcomes
        ]
        columns = self._columns(alpha)
        return frames.noted(columns, frames.remarks(columns["se"]), frames.index_of(titles, keys))

    def pairwise(
        self, adjust: str | None = "tukey", alpha: float = 0.05, *, ratio: bool = False
    ) -> pd.DataFrame:
        """Compare all pairs of levels.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni", "none"}
            The adjustment of p-values and intervals. Holm's has no intervals of its own, and
            gets Bonferroni's.
        alpha : float
            One minus the joint coverage of the intervals.
        ratio : bool
            Whether to give ratios, named like "A / B", with the same tests: odds ratios of latent
            means under the logit link, and risk ratios of probabilities.

        Returns
        -------
        DataFrame
            A row for each difference, named like "A - B", with the columns estimate, se,
            ci_lower, ci_upper, z or t, and pvalue. In a small trial, t is the root of a likelihood
            ratio, and the column df has each row's own. The interval agrees with that test, and
            need not be symmetric. ``attrs["statistic"]`` names the statistic.
        """
        adjust = _adjustment(adjust, "tukey")
        return self._compare(*np.triu_indices(self._count(all_pairs=True), 1), adjust, alpha, ratio)

    def versus(
        self,
        control: Any,
        adjust: str | None = "dunnett",
        alpha: float = 0.05,
        *,
        ratio: bool = False,
    ) -> pd.DataFrame:
        """Compare each other level with a control.

        Parameters
        ----------
        control : label or tuple
            The level to subtract; a tuple if the means are of several variables.
        adjust : {"dunnett", "holm", "bonferroni", "none"}
            Dunnett's adjustment uses the estimated correlation of the differences.
        alpha, ratio
            As in `pairwise`.

        Returns
        -------
        DataFrame
            As from `pairwise`.
        """
        adjust = _adjustment(adjust, "dunnett")
        self._count(all_pairs=False)
        return self._compare(*self._means.term.against(control), adjust, alpha, ratio)

    def contrast(self, c: Any, adjust: str | None = "none", alpha: float = 0.05) -> pd.DataFrame:
        """Estimate and test weighted sums of the means.

        Parameters
        ----------
        c : array_like, dict, "poly", "consecutive" or "interaction"
            A matrix with a row for each contrast and a column for each level, in the order of
            `summary_frame`. Or a dict from names to weights, which are a list for all levels or
            a dict for some. "poly" gives the linear, quadratic and higher trends over equally
            spaced levels, and "consecutive" each level less the one before. Both take text in the
            order of its numbers or dates, unless a Categorical or `at` gives another. For the means
            of several variables, "interaction" gives the differences of their differences, named
            like "(A - B) x (1 - 2)".
        adjust : {"none", "holm", "bonferroni", "mvt"}
            As in `pairwise`. "mvt" uses the multivariate t or normal distribution with the
            estimated correlation of the contrasts.
        alpha : float
            One minus the joint coverage of the intervals.

        Returns
        -------
        DataFrame
            As from `pairwise`. The difference of two levels gets the same test as it does there.

        Examples
        --------
        >>> means.contrast({"old - new": {"A": 0.5, "B": 0.5, "C": -1}})  # doctest: +SKIP
        """
        adjust = _adjustment(adjust, "mvt")
        self._count(all_pairs=False)
        names, weights = contrasts_of(self._means, c)
        return self._table(lambda family: family.contrast(Weights(weights), adjust), names, alpha)

    def letters(
        self, adjust: str | None = "tukey", alpha: float = 0.05, *, ranges: bool | None = None
    ) -> pd.DataFrame:
        """Sort the means, and give a letter to each set of them that do not differ significantly.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni", "none"}
            As in `pairwise`.
        alpha : float
            The level of the tests, and one minus the coverage of each mean's own interval.
        ranges : bool, optional
            Whether to write a run of letters as a range, such as "c-k". By default that is done
            where the 52 letters a to z and A to Z do not suffice. They go on a1 to Z1, a2 and so
            on, with spaces between them.

        Returns
        -------
        DataFrame
            The columns of `summary_frame` and "letters", with "a" at the lowest mean. A level
            that cannot be compared with the others has no letter.
        """
        adjust, means = _adjustment(adjust, "tukey"), self._means
        if not (ranges is None or isinstance(ranges, bool | np.bool_)):
            raise ValueError(f"ranges={show(ranges)} must be True, False or None.")
        self._count(all_pairs=True)
        compared = list(families(means))
        columns, cells, keys, letters = self._columns(alpha), [], [], []
        for family, key in zip(compared, self._family_keys(), strict=True):
            order, found = lettered(family, adjust, alpha, ranges)
            cells += (family.rows[order] * len(self._outcomes) + family.outcome).tolist()
            keys += [(*key, *means.term.keys[level]) for level in order]
            letters += found
        table = {name: values[cells] for name, values in columns.items()}
        notes = frames.remarks(table["se"]).astype(object)
        notes[(notes == "") & (np.array(letters) == "")] = "not comparable"
        index = frames.index_of([*self._family_titles(), *means.term.titles], keys)
        return _named(frames.noted({**table, "letters": letters}, notes, index), compared[0])

    def _columns(self, alpha: float) -> dict[str, FloatArray]:
        estimates = self._means.estimates
        table = {"estimate": estimates.values.ravel(), "se": estimates.errors.ravel()}
        return table | frames.interval_columns(estimates.limits(alpha))

    def _family_titles(self) -> list[str]:
        return [*self._means.by.titles, *self._outcome_titles]

    def _family_keys(self) -> list[tuple[Any, ...]]:
        return [(*group, *outcome) for group in self._means.by.keys for outcome in self._outcomes]

    def _count(self, all_pairs: bool) -> int:
        term = self._means.term
        count = len(term.keys)
        if not term.titles:
            raise ValueError("There is nothing to compare. Name the arms with by=, as in by='arm'.")
        if count < 2:
            raise ValueError(
                f"There is one mean only ({term.texts[0]}), and so nothing to compare. Give "
                f"{term.titles[0]!r} several values."
            )
        size = len(self._family_keys()) * (count * (count - 1) // 2 if all_pairs else count - 1)
        remedy = "Use versus(control), or choose fewer levels with at={...}."
        limits.require("Too many comparisons", size, MOST_COMPARISONS, remedy)
        return count

    def _compare(
        self, first: IntArray, second: IntArray, adjust: str, alpha: float, ratio: bool
    ) -> pd.DataFrame:
        means, pairs = self._means, zip(first.tolist(), second.tolist(), strict=True)
        if not isinstance(ratio, bool | np.bool_):
            raise ValueError(f"ratio={show(ratio)} must be True or False.")
        if ratio:
            require_ratios(means)

        def compare(family: ComparedMeans) -> Differences:
            return (Ratios(means, family) if ratio else family).compare(first, second, adjust)

        texts, sign = means.term.texts, "/" if ratio else "-"
        return self._table(compare, [f"{texts[i]} {sign} {texts[j]}" for i, j in pairs], alpha)

    def _table(
        self, test: Callable[[ComparedMeans], Differences], names: Sequence[Any], alpha: float
    ) -> pd.DataFrame:
        """The same named contrasts of each family, one family below the other."""
        compared = list(families(self._means))
        found = [test(family) for family in compared]
        parts = ((d.values, d.errors, d.p_values, d.limits(alpha), d.statistics) for d in found)
        arrays = [np.concatenate(part) for part in zip(*parts, strict=True)]
        if own_df := [d.df for d in found if d.df is not None]:
            arrays.append(np.concatenate(own_df))
        columns = frames.test_columns(self._fit, *arrays)
        keys = [(*key, name) for key in self._family_keys() for name in names]
        index = frames.index_of([*self._family_titles(), "contrast"], keys)
        return _named(frames.noted(columns, frames.remarks(columns["se"]), index), compared[0])

    def _report(self, alpha: float, most: int | None) -> Summary:
        fit, means = self._fit, self._means
        exceeded = means.how.exceeded
        value = "value" if exceeded is None or exceeded.labels else exceeded.single
        scale = f"Scale: {frames.scale_in_words(fit, means.estimates.which, value)}"
        coverage = frames.coverage_in_words(fit, alpha)
        if means.small is not None:
            coverage = f"{100 * (1 - alpha):g}% intervals from the likelihood ratio"
        lines = [scale, coverage]
        return frames.as_summary(
            self._heading(), self.summary_frame(alpha), lines, means.notes, most
        )

    def _heading(self) -> str:
        return f"Marginal means of {' by '.join(self._means.term.titles)}"


class MarginalSlopes(MarginalMeans):
    """The slope of the mean at each level, as `marginal_slopes` returns them.

    They are compared as marginal means are, by `pairwise`, `versus`, `contrast` and `letters`.
    """

    def _columns(self, alpha: float) -> dict[str, FloatArray]:
        """A slope is a contrast already, and has the interval of one."""
        each = Weights(sparse.identity(len(self._means.term.keys)))
        found = [family.contrast(each, "none").limits(alpha) for family in families(self._means)]
        estimates = self._means.estimates
        either_way = np.isnan(estimates.values) & np.isinf(estimates.errors)
        ends = np.where(either_way[..., None], [-np.inf, np.inf], np.stack(found, axis=1))
        return super()._columns(alpha) | frames.interval_columns(ends)

    def _heading(self) -> str:
        means = self._means
        assert means.how.slope is not None
        levels = "".join(f" by {title}" for title in means.term.titles)
        return f"Marginal slopes of {self._fit.schema.title(means.how.slope.name)}{levels}"


def _named(table: pd.DataFrame, family: ComparedMeans) -> pd.DataFrame:
    """With the name of its statistic, which also prints in the corner unless it is Wald's."""
    table.attrs["statistic"] = family.statistic
    table.columns.name = None if family.statistic == "Wald" else family.statistic
    return table


def _adjustment(given: Any, own: str) -> str:
    return read_adjustment(given, (own, *_ANY_FAMILY))
