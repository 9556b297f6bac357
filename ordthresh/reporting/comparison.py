"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordthresh.reporting.summary import Summary, Table, number


class Comparison(Summary):
    """Estimates with their standard errors, a column for each fit.

    It prints as text, and converts with `as_html`, `as_latex`, `as_csv` and `summary_frame`.

    Attributes
    ----------
    params, bse : DataFrame
        Parameters by fits; NaN where a fit lacks the parameter.
    """

    def __init__(self, results: Mapping[Any, Any]) -> None:
        names = {key: list(result.model.exog_names) for key, result in results.items()}
        order = _merged(list(names.values()))

        def gathered(member: str) -> pd.DataFrame:
            columns = {
                key: pd.Series(np.asarray(getattr(result, member)), index=names[key])
                for key, result in results.items()
            }
            return pd.DataFrame(columns).reindex(order)

        self.params, self.bse = gathered("params"), gathered("bse")
        rows = [
            [name]
            + [
                f"{number(self.params[key][name])} ({number(self.bse[key][name])})"
                if name in names[key]
                else ""
                for key in results
            ]
            for name in order
        ]
        fits = list(results.values())
        about = [
            ["Estimator", *(fit.method for fit in fits)],
            ["Covariance", *(fit.cov_type for fit in fits)],
            ["Link", *(fit.link.name for fit in fits)],
            [
                "Ratings",
                *(f"{fit.nobs:,g}" if fit.nobs < 1e6 else f"{fit.nobs:,.0f}" for fit in fits),
            ],
            ["Log-likelihood", *(number(_loglike(fit)) for fit in fits)],
            ["Converged", *("yes" if fit.converged else "NO" for fit in fits)],
        ]
        families = [fit.model.family for fit in fits]
        if set(families) != {"cumulative"}:
            about.insert(2, ["Family", *families])
        weightings = [fit._fit.weighting for fit in fits]
        weights = [None if own.has_likelihood else own.name for own in weightings]
        if any(weights):
            about.insert(1, ["Weights", *((name or "none").split()[0] for name in weights)])
        titles = [str(key) for key in results]
        blocks = [Table(["coef (std err)", *titles], rows), Table(["Fit", *titles], about)]
        super().__init__("Comparison of fits", blocks=blocks, notes=_notes(results))

    def summary_frame(self) -> pd.DataFrame:
        """Return the estimates and standard errors, with two columns for each fit."""
        both = {key: {"coef": self.params[key], "std err": self.bse[key]} for key in self.params}
        return pd.concat({key: pd.DataFrame(pair) for key, pair in both.items()}, axis=1)


def _loglike(result: Any) -> float:
    """NaN where there is none, or where weights make it unfit for comparing."""
    return getattr(result, "llf", np.nan) if result._fit.weighting.has_likelihood else np.nan


def _merged(lists: list[list[str]]) -> list[str]:
    """All the names, each new one placed before its successor so that blocks stay together."""
    order = list(lists[0])
    for names in lists[1:]:
        at = len(order)
        for name in reversed(names):
            if name in order:
                at = order.index(name)
            else:
                order.insert(at, name)
    return order


def _notes(results: Mapping[Any, Any]) -> list[str]:
    fits: dict[str, list[str]] = {}
    for key, result in results.items():
        for note in result.notes:
            fits.setdefault(note, []).append(str(key))
    mixed = [str(key) for key, result in results.items() if hasattr(result, "cov_re")]
    if 0 < len(mixed) < len(results):
        fits["Coefficients are subject-specific, and so larger than population averages."] = mixed
    return [f"{', '.join(keys)}: {note}" for note, keys in fits.items()]


def compare(results: Mapping[Any, Any]) -> Comparison:
    """Set fits side by side in one table.

    Parameters
    ----------
    results : mapping or list
        Results of threshold models by the title of their column. Those in a list are numbered.

    Returns
    -------
    Comparison
        Prints as a table of estimates and standard errors. ``summary_frame()`` gives the
        numbers, and ``as_html()``, ``as_latex()`` and ``as_csv()`` other formats.

    Examples
    --------
    >>> compare({"SLS": model.fit(method="sls"), "WLS": model.fit(method="wls")})  # doctest: +SKIP
    """
    if isinstance(results, list | tuple):
        results = {f"Fit {number}": result for number, result in enumerate(results, 1)}
    fitted = isinstance(results, Mapping) and all(
        hasattr(r, "thresholds") for r in results.values()
    )
    if not fitted or not results:
        raise ValueError(
            "compare takes the results of threshold models by title, like "
            "compare({'ML': model.fit(), 'GEE': model.fit(method='gee')})."
        )
    return Comparison(results)
