"""Degrees of freedom for each contrast, where the covariance rests on several estimated variances.

A contrast c with the estimated variance v = c'C c has Satterthwaite's (1946) degrees of freedom

    df = 2 v^2 / var(v),    var(v) = sum over k of (c'D_k c)^2,

where the D_k are the derivatives of C in uncorrelated combinations of the variances, each with unit
standard error (Giesbrecht and Burns 1985). For q contrasts that are uncorrelated, with df_i each,
the denominator of F has 2 + q / sum(1 / (df_i - 2)) (Fai and Cornelius 1996), or the smallest df_i
if that is 2 or less. In a balanced design both are those of the analysis of variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray
from ordthresh.numerics.linalg import product_beyond_rounding
from ordthresh.numerics.sparse_rows import quadratic_forms

# What a contrast gets if the design leaves it none. No test rejects then, but t still exists.
FEWEST_DF = 0.1
_ROUNDING = 1e-10  # of a variance, as a share of those that it is the difference of


@dataclass(frozen=True)
class Satterthwaite:
    """C is `matrix` and the D_k are `derivatives`, both in the directions (columns) of `basis`.

    Gradients are in all the parameters. Their part outside those directions does not count, and
    one that has no other part gets `residual_df`.
    """

    basis: sparse.csr_matrix
    matrix: FloatArray
    derivatives: FloatArray
    residual_df: float

    def df(self, gradients: FloatArray) -> FloatArray:
        """For each row."""
        c = self._contrasts(gradients)
        forms = [((c @ matrix) * c).sum(axis=1) for matrix in (self.matrix, *self.derivatives)]
        return self._from_forms(forms[0], np.array(forms[1:]))

    def df_of_sums(self, weights: sparse.csr_matrix, gradients: FloatArray) -> FloatArray:
        """For weighted sums of the rows, without a gradient for each of very many."""
        c = self._contrasts(gradients)
        products = [c @ matrix @ c.T for matrix in (self.matrix, *self.derivatives)]
        forms = np.array([quadratic_forms(weights, product) for product in products])
        rounding = _ROUNDING * (weights.power(2) @ products[0].diagonal())
        return self._from_forms(forms[0] * (forms[0] > rounding), forms[1:])

    def joint_df(self, gradients: FloatArray) -> float:
        """For the denominator of the F test that all the rows are zero.

        The uncorrelated contrasts are taken along the axes of sum(D_k D_k), so that the result
        does not depend on how the hypothesis is written. Each one's var(v) is taken as its
        eigenvalue, which is exact if the D_k share those axes, and otherwise too large.
        """
        c = self._contrasts(gradients)
        variances = ((c @ self.matrix) * c).sum(axis=1)
        c = c[variances > 0] / np.sqrt(variances[variances > 0])[:, None]
        if not len(c):
            return self.residual_df
        values, vectors = np.linalg.eigh(c @ self.matrix @ c.T)
        c = (vectors[:, values > _ROUNDING] / np.sqrt(values[values > _ROUNDING])).T @ c
        changes = c @ self.derivatives @ c.T
        df = self._bounded(np.linalg.eigvalsh((changes @ changes).sum(axis=0)))
        return float(df.min() if df.min() <= 2 else 2 + 1 / np.mean(1 / (df - 2)))

    def _contrasts(self, gradients: FloatArray) -> FloatArray:
        return product_beyond_rounding(self.basis.T, gradients.T).T

    def _from_forms(self, variances: FloatArray, changes: FloatArray) -> FloatArray:
        relative = changes / np.where(variances > 0, variances, np.inf)
        return self._bounded((relative**2).sum(axis=0))

    def _bounded(self, relative_variances: FloatArray) -> FloatArray:
        return np.maximum(2 / np.maximum(relative_variances, 2 / self.residual_df), FEWEST_DF)
