"""What it costs a contrast of the locations that the scale effects were estimated.

Between the cells, they say how much each cell varies. As in Welch's (1947) test, their errors cost
degrees of freedom. Let P[j] be cell j's part of the covariance of q standardised contrasts, and
let its log scale have the error sum(E[j, k] z[k]) for independent standard normal z. Then

    A = sum over k of tr(M[k])^2 + tr(M[k]^2),    where M[k] = sum over j of E[j, k] P[j],

and F is divided by 1 + 2 (q - 1) A / (q (q + 2)), while 3 A / (q (q + 2)) is added to 1 / df
(Johansen 1980). For a single contrast that is A itself.

Within the cells, they weight the ratings. Weights that were fitted to the same ratings make an
estimate vary more, and seem to vary less. So its variance is multiplied by 1 + 8 v, for the mean
sampling variance v of a rating's log scale about that of its cell (Meier 1953).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.estimators.small_trials.spacing import Spacing
from ordthresh.estimators.small_trials.trial import Trial, sums_by

_MOSTLY = 0.6  # of a sum of squares; a balanced design can have exactly half
_TINY = 1e-100


@dataclass(frozen=True)
class CellScales:
    """E is `errors`, and 1 + 8 v the `inflation`.

    The cells' `variances` are those of the layout and the scales alone, so that a level at the end
    of the scale has no more say than another. `own` are the contrasts (rows) of the scale effects
    that lie mostly between the cells.
    """

    variances: FloatArray
    errors: FloatArray
    inflation: float
    own: FloatArray

    @classmethod
    def of(cls, trial: Trial, spacing: Spacing, cell: IntArray) -> CellScales:
        sums, shares, rows = sums_by(cell), trial.counts / trial.counts.sum(), trial.design.rows()
        columns, sizes = rows.scale - shares @ rows.scale, np.maximum(sums @ shares, _TINY)
        means = sums @ (columns * shares[:, None]) / sizes[:, None]
        between, total = (means.T * sizes) @ means, (columns.T * shares) @ columns
        precisions = sums @ (shares * trial.fixed.inverse_scale(rows, spacing.params) ** 2)
        values, axes = np.linalg.eigh(spacing.of_scale)
        ratios, directions = linalg.eigh(between, total)
        return cls(
            (precisions > 0) / np.maximum(precisions, _TINY),
            means @ axes * np.sqrt(np.maximum(values, 0.0)),
            1 + 8 * max(float(np.vdot(total - between, spacing.of_scale_by_sampling)), 0.0),
            (total @ directions[:, ratios > _MOSTLY]).T,
        )

    def of_each(self, a: sparse.csr_matrix) -> FloatArray:
        """A for single contrasts, whose weights on the cells are rows."""
        parts = a.power(2) @ sparse.diags(self.variances)
        changes = parts @ self.errors / np.maximum(np.asarray(parts.sum(axis=1)), _TINY)
        return 2 * (changes**2).sum(axis=1)

    def of_all(self, a: FloatArray) -> float:
        """A for their joint test."""
        standardised = linalg.orth((a * np.sqrt(self.variances)).T, 1e-8)
        changes = ((standardised.T * errors) @ standardised for errors in self.errors.T)
        return float(sum(np.trace(change) ** 2 + (change**2).sum() for change in changes))
