"""The analysis of one simulated trial, by the public models and their default covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import show, silenced
from ordthresh.data.formulas import captured
from ordthresh.inference.comparisons.multiplicity import read_adjustment
from ordthresh.inference.hypotheses.term_hypotheses import term_hypotheses
from ordthresh.inference.hypotheses.term_tests import joint_test
from ordthresh.inference.means.marginal import Levels
from ordthresh.power.arguments import is_list
from ordthresh.power.plan import RATING

_ADJUSTMENTS = {
    "tukey": "with Tukey's adjustment for all pairs",
    "dunnett": "with Dunnett's adjustment for all comparisons with {control}",
    "holm": "with Holm's adjustment for all pairs",
    "bonferroni": "with Bonferroni's adjustment for all pairs",
    "none": "unadjusted",
}
_NO_ESTIMATE = "An effect diverged or could not be estimated, so the test had no p-value."


@dataclass(frozen=True)
class JointTest:
    """The row of `wald_test_terms` for one term. The other rows are not computed."""

    term: str

    def __str__(self) -> str:
        return f"the joint test of {self.term}"

    def p_value(self, result: Any) -> float:
        if (hypothesis := term_hypotheses(result._fit).get(self.term)) is None:
            return np.nan
        return joint_test(result._fit, hypothesis).pvalue


@dataclass(frozen=True)
class PairTest:
    """One row of the `pairwise` table of a variable's marginal means, or of its `versus` table."""

    variable: str
    first: str
    second: str
    adjust: str

    @classmethod
    def of(cls, variable: str, labels: Sequence[Any], pair: Any, adjust: Any) -> PairTest:
        levels = Levels([variable], [(label,) for label in labels])
        if not is_list(pair) or len(pair := list(pair)) != 2:
            raise ValueError(
                f"pair={show(pair)[:60]} must name two levels, like {tuple(levels.texts[1::-1])}."
            )
        first, second = (levels.texts[levels.position(label, "In pair,")] for label in pair)
        if first == second:
            raise ValueError(f"pair has {first!r} twice. Name two different levels.")
        return cls(variable, first, second, read_adjustment(adjust, _ADJUSTMENTS))

    def __str__(self) -> str:
        how = _ADJUSTMENTS[self.adjust].format(control=self.second)
        return f"{self.first} against {self.second}, {how}"

    def p_value(self, result: Any) -> float:
        means = result.marginal_means(self.variable)
        is_dunnett = self.adjust == "dunnett"
        table = means.versus(self.second) if is_dunnett else means.pairwise(self.adjust)
        for name in (f"{self.first} - {self.second}", f"{self.second} - {self.first}"):
            if name in table.index:
                return float(table.loc[name, "pvalue"])
        return np.nan


@dataclass(frozen=True)
class Analysis:
    """A call of `from_formula` and one of `fit`. It can be sent to another process.

    `outside` holds the values that the formulas take from their caller, as `captured` stores them.
    """

    model: Any
    right_side: str
    model_options: Mapping[str, Any]
    fit_options: Mapping[str, Any] = field(default_factory=dict)
    outside: Mapping[str, captured.Stored] = field(default_factory=dict)

    def fit(self, trial: pd.DataFrame, grades: int) -> Any:
        model = self.model.from_formula(
            f"{RATING} ~ {self.right_side}",
            trial,
            categories=range(grades),
            eval_env=captured.restore(self.outside),
            **self.model_options,
        )
        return model.fit(**self.fit_options)

    def outcome(self, trial: pd.DataFrame, grades: int, test: JointTest | PairTest) -> float | str:
        """The p-value, or why there is none."""
        try:
            with silenced():
                result = self.fit(trial, grades)
                if not result.converged:
                    return "The fit did not converge."
                p_value = test.p_value(result)
        except ValueError as error:  # the model cannot be fitted to these ratings
            return str(error)
        return _NO_ESTIMATE if np.isnan(p_value) else p_value
