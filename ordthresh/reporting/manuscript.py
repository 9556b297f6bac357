"""A fit as a column of a manuscript's table, in the plug-in format of the package maketables.

That package takes anything with `params`, `bse` and `pvalues` for a regression of statsmodels,
before it looks for a plug-in. But it first asks each model for ``to_list()``, and tabulates what
that returns. So the results answer with a `ManuscriptColumn`, which has the plug-in alone.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordthresh.inference.fit import Fit
from ordthresh.inference.mixed import variances
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.reporting.fit_summary import parameter_intervals
from ordthresh.spec.families import CUMULATIVE

_LABELS = {"N": "Ratings", "n_clusters": "Subjects", "model": "Model", "link": "Link"}


class PlugIn:
    """The attributes that maketables reads."""

    _fit: Fit

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The figures of the summary. Only effects have a p-value, and so stars.

        The errors are those that the tests use.
        """
        fit, spec = self._fit, self._fit.spec
        tests = np.column_stack(fit.parameter_tests())
        tests[np.setdiff1d(np.arange(spec.size), spec.effects)] = np.nan
        figures = np.column_stack(
            [fit.params, fit.parameter_errors, parameter_intervals(fit, 0.05)]
        )
        if isinstance(fit, MixedFit):
            figures[spec.covariance.start :] = variances.components(fit, 0.05)[: spec.n_random]
        index, columns = (
            pd.Index(fit.names, name="Coefficient"),
            ["b", "se", "ci95l", "ci95u", "t", "p"],
        )
        return pd.DataFrame(np.hstack([figures, tests]), index, columns)

    @property
    def __maketables_depvar__(self) -> str:
        return self._fit.schema.response

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        names = (name.partition(":")[0] for name in self._fit.names[self._fit.spec.thresholds])
        return {name: f"Threshold {name}" for name in names}

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        fit, groups = self._fit, self._fit.schema.roles.get("groups")
        is_clustered = groups is not None and not fit.cov_kind.is_model_based
        clusters = fit.schema.title(str(groups)) if is_clustered else None
        return {"vcov_type": fit.settings.cov_type, "clustervar": clusters}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        usual = ("model", "link", "se_type", "N", "n_clusters", "ll", "aic")
        return [key for key in usual if self.__maketables_stat__(key) is not None]

    def __maketables_stat__(self, key: str) -> Any:
        """None for what this fit does not have."""
        fit, size = self._fit, self._fit.spec.size
        found = {
            "model": _model_in_words(fit),
            "link": fit.spec.link.name,
            "se_type": "adjusted to REML"
            if fit.has_own_df and fit.spec.random
            else fit.settings.cov_type,
            "N": fit.tally.ratings,
            "n_clusters": fit.tally.subjects,
            "df_model": size - fit.spec.cutpoints.n_params,
        }
        if (llf := fit.estimate.llf) is not None and fit.weighting.has_likelihood:
            bic = np.log(fit.tally.ratings) * size - 2 * llf
            found |= {"ll": llf, "aic": 2 * (size - llf), "bic": bic}
        return found.get(key)


class ManuscriptColumn(PlugIn):
    """A fit with those attributes and no others."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit


def _model_in_words(fit: Fit) -> str:
    """Coefficients of different kinds must not look alike side by side."""
    kind = "mixed" if fit.spec.random else fit.estimate.method.name.upper()
    words = [kind if fit.schema.chain is None else "transition"]
    words += [fit.spec.family.name] * (fit.spec.family != CUMULATIVE)
    words += ["bias-reduced"] * fit.settings.bias_reduction
    words += ["weighted"] * (not fit.weighting.has_likelihood)
    return ", ".join(words + ["NOT converged"] * (not fit.estimate.convergence.converged))
