"""What the bootstrap found."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordthresh._typing import FloatArray
from ordthresh.inference.resampling.bootstrap import Resamples
from ordthresh.reporting import frames
from ordthresh.reporting.summary import Summary


class BootstrapResults(frames.Printed):
    """Estimates from resampled subjects, as `bootstrap` returns them.

    Attributes
    ----------
    params : DataFrame
        Resamples by parameters. A failed refit is a row of NaN. In the others a value is
        infinite if it diverged, and NaN if the resample does not determine it.
    n_failed : int
        The resamples for which the estimator did not exist or did not converge.
    """

    def __init__(self, found: Resamples) -> None:
        self._fit, self._unit, self._notes = found.fit, found.unit, found.notes
        self.params = pd.DataFrame(found.params, columns=found.fit.names)
        self.n_failed = found.failed

    def _finite(self) -> pd.DataFrame:
        return self.params.where(np.isfinite(self.params))

    @property
    def bse(self) -> pd.Series:
        """Each parameter's standard deviation over its finite values."""
        return self._finite().std().where(~self._fit.diverging, np.inf)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the finite values."""
        return self._finite().cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals, parameters by lower and upper limit.

        Infinite values count, so a limit is infinite if enough resamples diverge that way.
        """
        self._fit.critical(alpha)  # checks it
        limits = np.array([_percentiles(draws, alpha) for draws in self.params.to_numpy().T])
        # Separated subjects are separated in every resample, which shows no uncertainty.
        limits[self._fit.diverging] = -np.inf, np.inf
        return pd.DataFrame(limits, index=self.params.columns)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the fit's estimate, then se, ci_lower, ci_upper and n_finite of the resamples."""
        table: dict[str, Any] = {"estimate": self._fit.params, "se": self.bse.to_numpy()}
        table |= frames.interval_columns(self.conf_int(alpha).to_numpy())
        table["n_finite"] = self._finite().count().to_numpy()
        return pd.DataFrame(table, index=self.params.columns)

    def _report(self, alpha: float, most: int | None) -> Summary:
        lines = [
            f"{len(self.params):,} resamples of the {self._unit}, {self.n_failed:,} failed; "
            f"{100 * (1 - alpha):g}% percentile intervals"
        ]
        return frames.as_summary("Bootstrap", self.summary_frame(alpha), lines, self._notes, most)


def _percentiles(draws: FloatArray, alpha: float) -> FloatArray:
    """NumPy's usual quantiles, which would be NaN next to an infinite value."""
    draws = np.sort(draws[~np.isnan(draws)])
    if len(draws) < 2:
        return np.full(2, np.nan)
    limits = []
    for position in np.array([alpha / 2, 1 - alpha / 2]) * (len(draws) - 1):
        low, high = draws[int(np.floor(position))], draws[int(np.ceil(position))]
        if np.isinf(low) or np.isinf(high):
            limits.append(low if np.isinf(low) else high)
        else:
            limits.append(low + position % 1 * (high - low))
    return np.array(limits)
