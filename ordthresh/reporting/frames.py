"""What the tables of estimates share: their columns, their index, and how they print."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._boundary import DefaultErrstate
from ordthresh._storable import Storable
from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import text
from ordthresh.inference.fit import Fit
from ordthresh.inference.table_names import answering_to_both
from ordthresh.reporting.summary import Summary, Table, number, p_value

MOST_ROWS = 200  # that a table prints unasked


def index_of(titles: Sequence[Any], keys: Sequence[tuple[Any, ...]]) -> pd.Index:
    if not titles:
        return pd.Index(["all"])
    if len(titles) == 1:
        return pd.Index([key[0] for key in keys], name=titles[0], tupleize_cols=False)
    # Levels in order of appearance keep the index sorted in pandas' eyes, and so quick to search.
    coded = [pd.factorize(pd.Index([key[i] for key in keys])) for i in range(len(titles))]
    return pd.MultiIndex(
        [levels for _, levels in coded], [codes for codes, _ in coded], names=titles
    )


def interval_columns(limits: FloatArray) -> dict[str, FloatArray]:
    return {"ci_lower": limits[..., 0].ravel(), "ci_upper": limits[..., 1].ravel()}


def test_columns(
    fit: Fit,
    values: FloatArray,
    errors: FloatArray,
    p_values: FloatArray,
    limits: FloatArray,
    statistics: FloatArray,
    df: FloatArray | None = None,
) -> dict[str, FloatArray]:
    """The p-value comes late, since pandas hides the middle of a table that is too wide.

    Where only a small trial gives rows their own df, that column must not displace the others.
    """
    own = {} if df is None else {"df": np.where(np.isnan(statistics), np.nan, df)}
    test = {"t" if fit.uses_t else "z": statistics, "pvalue": p_values}
    test = own | test if fit.has_own_df else test | own
    return {"estimate": values, "se": errors} | interval_columns(limits) | test


def remarks(errors: FloatArray) -> FloatArray:
    """Why a row lacks numbers, by what its standard error is."""
    causes = [np.isnan(errors), np.isinf(errors), errors == 0]
    return np.select(causes, ["not estimable", "separation", "fixed"], "")


def noted(columns: Mapping[str, Any], notes: Any, index: pd.Index) -> pd.DataFrame:
    """The table, with the column 'note' if any row has one."""
    extra = {"note": np.asarray(notes, dtype=object)} if any(notes) else {}
    return answering_to_both(pd.DataFrame({**columns, **extra}, index=index))


def as_summary(
    title: str, frame: pd.DataFrame, lines: Sequence[str], notes: Sequence[str], most: int | None
) -> Summary:
    """A printable report of a table, or of its first `most` rows."""
    if most is not None and len(frame) > most:
        notes = [f"The first {most} of {len(frame):,} rows; summary_frame() has all.", *notes]
        frame = frame.iloc[:most]

    def cell(column: str, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return p_value(value) if column == "pvalue" else number(value)

    rows = [
        [*map(text, key if frame.index.nlevels > 1 else [key]), *map(cell, frame.columns, values)]
        for key, *values in frame.itertuples()
    ]
    header = [*(str(name or "") for name in frame.index.names), *frame.columns]
    return Summary(title, lines, blocks=[Table(header, rows)], notes=notes)


class Printed(DefaultErrstate, Storable):
    """Prints, and shows in a notebook, as its report."""

    def _report(self, alpha: float, most: int | None) -> Summary:
        raise NotImplementedError

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the whole table as a report, which prints and has ``as_html`` and ``as_latex``."""
        return self._report(alpha, None)

    def __repr__(self) -> str:
        return self._report(0.05, MOST_ROWS).as_text()

    def _repr_html_(self) -> str:
        return self._report(0.05, MOST_ROWS).as_html()


def scale_in_words(fit: Fit, which: str, value: Any = "value") -> str:
    response, scores = fit.schema.response, fit.schema.scores
    return {
        "latent": "the latent scale, from the average threshold",
        "linear": "the linear predictor",
        "prob": f"P({response} = category)",
        "cumprob": f"P({response} <= category)",
        "exceedance": f"P({response} > {value})",
        "mean": f"the mean of {response}, scored {scores[0]:g} to {scores[-1]:g}",
    }[which] + fit.whose(which)


def coverage_in_words(fit: Fit, alpha: float) -> str:
    reference = "" if fit.df is None else f", t on {round(fit.df, 1):g} df"
    if fit.has_own_df:
        reference = ", adjusted for few units, t on Satterthwaite's df"
    return f"{100 * (1 - alpha):g}% intervals; covariance {fit.settings.cov_type}{reference}"
