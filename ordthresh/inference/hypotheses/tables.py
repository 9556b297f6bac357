"""statsmodels' results of tests, which here also show in a notebook and are saved as records."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from ordthresh._messages import listing
from ordthresh._storable import Storable
from ordthresh.inference.statistic import table_with_remarks
from ordthresh.inference.table_names import answering_to_both


class TermTests(Storable, WaldTestResults):
    """Prints which statistic it holds if not Wald's, and a caution about interactions."""

    dframe = None  # statsmodels' cache of the table, which a pickle from before 0.15 lacks

    def __init__(self, table: pd.DataFrame, distribution: str, inner: list[str]) -> None:
        super().__init__(None, distribution, None, table=table)
        self.inner = inner

    def summary_frame(self) -> pd.DataFrame:
        return answering_to_both(super().summary_frame())

    def _remarks(self) -> list[str]:
        kinds = self.table.columns.name
        caution = (
            f"Tested where the other variables of an interaction are zero or at their reference "
            f"level: {listing(self.inner, quote=False)}.\nFor average effects, code those with "
            "C(a, Sum) or center(x), or use anova()."
        )
        named = f"The tests are those of a small trial: {kinds}."
        return [named] * bool(kinds) + [caution] * bool(self.inner)

    def __str__(self) -> str:
        return "\n".join([super().__str__(), *self._remarks()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return table_with_remarks(self.summary_frame(), *self._remarks())


class LinearTests(Storable, ContrastResults):
    """Single hypotheses, or their joint test. `given` has the arguments of statsmodels' class."""

    def __init__(self, given: dict[str, Any]) -> None:
        super().__init__(**given)
        self._given = given

    def summary_frame(self, xname: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        return answering_to_both(super().summary_frame(xname, alpha))

    def _repr_html_(self) -> str:
        if self.effect is not None:
            return table_with_remarks(self.summary_frame())
        # For a chi-square, statsmodels keeps the degrees of freedom as df_denom.
        df = (
            {"df": self.df_num, "df_denom": self.df_denom}
            if self.distribution == "F"
            else {"df": self.df_denom}
        )
        row = {self.distribution: np.ravel(self.statistic), **df, "pvalue": float(self.pvalue)}
        return table_with_remarks(pd.DataFrame(row, index=["joint test"]))


class PairTests(Storable, MultiCompResult):
    """All pairs of a factor's coefficients."""

    def _repr_html_(self) -> str:
        return table_with_remarks(self.result_frame)
