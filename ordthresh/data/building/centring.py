"""Working coordinates, in which no covariate is far from zero or close to another.

Estimates, covariances and predictions are all computed in them, and only `params` is converted
back. A covariate near 1e12 therefore costs no accuracy.

With working covariates (x - c) inv(R), the slopes b and thresholds t of the fit become the user's
as beta = inv(R) b and theta = t + c'beta. Nominal effects move the thresholds in the same way,
with the other sign. Centring a scale covariate at c multiplies all of these by exp(c'zeta).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.building.aliasing import FAR, Aliasing, Pruning, triangle_of
from ordthresh.numerics.sparse_rows import Matrix, SparseRows
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.cutpoints import Cutpoints
from ordthresh.spec.specification import Specification


@dataclass(frozen=True)
class Shift:
    """The working columns of one part of the model: ``(columns - centre) @ inv(root)``.

    `root` is None unless the columns are nearly collinear.

    Where strata lie far apart, each has its own row of `centres` instead. That row is NaN for a
    stratum without thresholds, in which covariates do not matter.
    """

    centre: FloatArray
    root: FloatArray | None = None
    centres: FloatArray | None = None

    @classmethod
    def of(cls, aliasing: Aliasing, columns: slice, centred: bool = True) -> Shift:
        """Only columns that need it are changed, so that most data are used without a copy."""
        centre, spread = aliasing.centre[columns], aliasing.spread[columns]
        means, root = aliasing.means[:, columns], None
        if aliasing.root is not None and centred and len(centre):
            root = triangle_of(aliasing.root[:, columns])
        elif not (np.abs(means - centre) > FAR * spread).any():
            return cls(centre * (centred & (np.abs(centre) > FAR * spread)))
        return cls(centre, root, means if len(means) > 1 else None)

    @property
    def changes(self) -> bool:
        return self.root is not None or self.centres is not None or bool(self.centre.any())

    def by_threshold(self, cutpoints: Cutpoints) -> FloatArray:
        """The centre that each threshold parameter refers to."""
        if self.centres is None:
            return np.broadcast_to(self.centre, (cutpoints.n_params, len(self.centre)))
        return self.centres[cutpoints.sides[cutpoints.anchors, 0]]

    def apply_to_slopes(self, x: Matrix, stratum: IntArray) -> Matrix:
        """Sparse rows stay so if only their columns that are far from zero, and so full, change."""
        if not self.changes:
            return x
        if not isinstance(x, SparseRows) or self.root is not None or self.centres is not None:
            return self.apply(np.asarray(x), stratum)
        centres = sparse.csr_matrix(self.centre)[np.zeros(len(x), dtype=np.intp)]
        return SparseRows(x.stored - centres)

    def apply(self, columns: FloatArray, stratum: IntArray | None = None) -> FloatArray:
        if not self.changes:
            return columns
        if self.centres is None:
            moved = columns - self.centre
        else:
            moved = np.nan_to_num(columns - self.centres[stratum], copy=False)
        if self.root is None:
            return moved
        return solve_triangular(
            self.root, moved.T, trans="T", overwrite_b=True, check_finite=False
        ).T

    def basis(self, chosen: BoolArray) -> FloatArray:
        """A basis, in working coordinates, of the space that these columns of the user's span."""
        if self.root is None or not chosen.any():
            return np.eye(len(chosen))[:, chosen]
        return np.linalg.qr(self.root[:, chosen])[0]

    @property
    def back(self) -> FloatArray:
        """The matrix that turns working coefficients into the user's."""
        unit = np.eye(len(self.centre))
        return unit if self.root is None else solve_triangular(self.root, unit)


@dataclass(frozen=True)
class Centring:
    """The change from the user's covariates and parameters to the working ones."""

    x: Shift
    nominal: Shift
    scale: Shift

    @classmethod
    def of(cls, pruning: Pruning, has_offset: bool) -> Centring:
        split = int(pruning.kept("nominal").sum())
        return cls(
            Shift.of(pruning.location, slice(split, None)),
            Shift.of(pruning.location, slice(0, split)),
            # An offset fixes the unit of the latent scale, so its zero cannot be moved.
            Shift.of(pruning.scale, slice(None), centred=not has_offset),
        )

    @property
    def changes(self) -> bool:
        return self.x.changes or self.nominal.changes or self.scale.changes

    def apply(self, rows: Covariates) -> Covariates:
        if not self.changes:
            return rows
        return replace(
            rows,
            x=self.x.apply_to_slopes(rows.x, rows.stratum),
            nominal=self.nominal.apply(rows.nominal, rows.stratum),
            scale=self.scale.apply(rows.scale),
        )

    def _linear_part(self, spec: Specification) -> sparse.csr_matrix:
        """The matrix from working parameters to the user's, but for the scale's factor."""
        matrix = sparse.identity(spec.size, format="lil")
        slopes, thresholds, nominal = spec.slopes, spec.thresholds, spec.nominal
        if self.x.changes:
            matrix[slopes, slopes] = self.x.back
            matrix[thresholds, slopes] = self.x.by_threshold(spec.cutpoints) @ self.x.back
        if self.nominal.changes:
            shift = spec.nominal_shift
            centres = self.nominal.by_threshold(spec.cutpoints) @ self.nominal.back
            matrix[nominal, nominal] = np.kron(self.nominal.back, np.eye(shift.shape[1]))
            matrix[thresholds, nominal] = -(centres[:, :, None] * shift[:, None]).reshape(
                len(shift), -1
            )
        if self.scale.changes:
            matrix[spec.scale, spec.scale] = self.scale.back
        return matrix.tocsr()

    def _stretch(self, spec: Specification, params: FloatArray) -> FloatArray:
        """Moving a scale covariate's zero multiplies all location parameters by one factor."""
        log_factor = self.scale.centre @ params[spec.scale]
        if abs(log_factor) > 300:  # its square, in a covariance, would be near overflow
            raise ValueError(
                "A covariate of the scale formula is so far from zero that the other "
                "coefficients overflow when they refer to its zero. Centre it: center(x)."
            )
        return np.where(np.arange(spec.size) < spec.scale.start, np.exp(log_factor), 1.0)

    def latent_unit(self, spec: Specification, params: FloatArray) -> float:
        """The working unit of the latent scale, in that of the user's `params`."""
        return float(self._stretch(spec, params)[0])

    def restore(
        self, spec: Specification, working: FloatArray
    ) -> tuple[FloatArray, sparse.csr_matrix | None]:
        """The user's parameters, and their Jacobian unless they are the working ones."""
        if not self.changes:
            return working, None
        linear = self._linear_part(spec)
        params = linear @ working
        if not self.scale.centre.any():
            return params, linear
        factor = self._stretch(spec, params)
        params = params * factor
        second = sparse.diags(factor, format="lil")
        located = slice(0, spec.scale.start)
        second[located, spec.scale] = np.outer(params[located], self.scale.centre)
        return params, second.tocsr() @ linear

    def working(self, spec: Specification, params: FloatArray) -> FloatArray:
        """The inverse of `restore`."""
        if not self.changes:
            return params
        params = params / self._stretch(spec, params)
        working = params.copy()
        working[spec.thresholds] -= self.x.by_threshold(spec.cutpoints) @ params[spec.slopes]
        if spec.n_nominal:
            effects = params[spec.nominal].reshape(spec.n_nominal, -1)
            effects = self.nominal.by_threshold(spec.cutpoints) @ effects
            working[spec.thresholds] += (spec.nominal_shift * effects).sum(axis=1)
        parts = (spec.slopes, spec.nominal, spec.scale)
        for shift, part in zip((self.x, self.nominal, self.scale), parts, strict=True):
            if shift.root is not None:
                working[part] = (shift.root @ params[part].reshape(len(shift.root), -1)).ravel()
        return working
