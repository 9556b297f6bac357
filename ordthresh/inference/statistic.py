"""The outcome of one test."""

from __future__ import annotations

import html
from dataclasses import dataclass

import pandas as pd
from scipy import stats

from ordthresh._storable import Storable


def table_with_remarks(frame: pd.DataFrame, *remarks: str) -> str:
    """For a notebook. Labels stay text, and a long table is cut as pandas' options say."""
    table = frame.to_html(max_rows=pd.get_option("display.max_rows"))
    return "\n".join([table, *(f"<p>{html.escape(text)}</p>" for text in remarks if text)])


@dataclass(frozen=True, repr=False)
class TestStatistic(Storable):
    """A test statistic with its null hypothesis.

    Attributes
    ----------
    name : str
        What the statistic is.
    null : str
        The null hypothesis, in words.
    statistic : float
    df : float
        Degrees of freedom; those of the numerator for an F statistic.
    pvalue : float
    df_denom : float or None
        Denominator degrees of freedom of an F statistic, else None.
    note : str
        A caution about the reference distribution, or empty.
    """

    __test__ = False  # not a class of tests, whatever pytest makes of the name

    name: str
    null: str
    statistic: float
    df: float
    pvalue: float
    df_denom: float | None = None
    note: str = ""

    @classmethod
    def chi_square(
        cls, name: str, null: str, statistic: float, df: float, note: str = ""
    ) -> TestStatistic:
        """A statistic referred to the chi-square distribution."""
        return cls(
            name, null, float(statistic), df, float(stats.chi2.sf(statistic, df)), None, note
        )

    @classmethod
    def f_ratio(
        cls, name: str, null: str, statistic: float, df: float, df_denom: float, note: str = ""
    ) -> TestStatistic:
        """A statistic referred to the F distribution."""
        pvalue = float(stats.f.sf(statistic, df, df_denom))
        return cls(name, null, float(statistic), df, pvalue, float(df_denom), note)

    def summary_frame(self) -> pd.DataFrame:
        """The test as a table of one row."""
        row = {"statistic": self.statistic, "df": self.df, "df_denom": self.df_denom}
        row = {key: value for key, value in row.items() if value is not None}
        return pd.DataFrame({**row, "pvalue": self.pvalue}, index=[self.name])

    def _repr_html_(self) -> str:
        return table_with_remarks(self.summary_frame(), f"Null hypothesis: {self.null}", self.note)

    def __repr__(self) -> str:
        df = f"{self.df:g}" + ("" if self.df_denom is None else f" and {self.df_denom:.1f}")
        lines = [
            f"{self.name}: {self.statistic:.4f} on {df} df, p = {self.pvalue:.4g}",
            f"Null hypothesis: {self.null}",
        ]
        return "\n".join([*lines, self.note] if self.note else lines)
