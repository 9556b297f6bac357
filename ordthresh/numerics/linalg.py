"""Information matrices, dense or banded with a border, and their factorisations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas, eigvalsh, lapack

from ordthresh._typing import BoolArray, FloatArray, IntArray

# Below this a Cholesky pivot of a matrix with unit diagonal is rounding error.
_SMALLEST_PIVOT = 1e-7
_SMALLEST_DIAGONAL = 1e-290  # the reciprocal of anything smaller would overflow in products
_POWER_ITERATIONS = 30
# A sum that is this small beside its terms is zero, given the accuracy of a fit.
_CANCELLATION = 1e-7
# An eigenvalue of a matrix with unit diagonal, or an entry of its eigenvector, that counts as zero.
_NULL = 1e-11


@dataclass(frozen=True)
class Bordered:
    """A symmetric matrix [[T, B], [B', D]] whose block T is tridiagonal.

    The rows of T start at row `first`, among those of D. Storage and solves are linear in the
    size of T, so it may have thousands of rows.
    """

    first: int
    diagonal: FloatArray
    off_diagonal: FloatArray
    border: FloatArray  # B
    dense_block: FloatArray  # D

    @property
    def band(self) -> slice:
        return slice(self.first, self.first + len(self.diagonal))

    @property
    def others(self) -> IntArray:
        index = np.arange(len(self.dense_block))
        return index + len(self.diagonal) * (index >= self.first)

    def __add__(self, other: Bordered) -> Bordered:
        return Bordered(
            self.first,
            self.diagonal + other.diagonal,
            self.off_diagonal + other.off_diagonal,
            self.border + other.border,
            self.dense_block + other.dense_block,
        )

    def __mul__(self, factor: float) -> Bordered:
        parts = (self.diagonal, self.off_diagonal, self.border, self.dense_block)
        return Bordered(self.first, *(factor * part for part in parts))

    def __matmul__(self, vector: FloatArray) -> FloatArray:
        inner, outer = vector[self.band], vector[self.others]
        along = self.diagonal * inner + self.border @ outer
        along[:-1] += self.off_diagonal * inner[1:]
        along[1:] += self.off_diagonal * inner[:-1]
        return self.assemble(along, self.border.T @ inner + self.dense_block @ outer)

    def assemble(self, inner: FloatArray, outer: FloatArray) -> FloatArray:
        """Put the rows of the tridiagonal block back among the others."""
        return np.concatenate([outer[: self.first], inner, outer[self.first :]])


Information = FloatArray | Bordered


def dense(information: Information) -> FloatArray:
    """The matrix with all its entries written out."""
    if not isinstance(information, Bordered):
        return information
    band, others = information.band, information.others
    size = len(others) + len(information.diagonal)
    matrix = np.zeros((size, size))
    index = np.arange(band.start, band.stop)
    matrix[index, index] = information.diagonal
    matrix[index[1:], index[:-1]] = matrix[index[:-1], index[1:]] = information.off_diagonal
    matrix[band, others] = information.border
    matrix[others, band] = information.border.T
    matrix[others[:, None], others] = information.dense_block
    return matrix


def diagonal_of(information: Information) -> FloatArray:
    if isinstance(information, Bordered):
        return information.assemble(information.diagonal, information.dense_block.diagonal())
    return information.diagonal()


def _cholesky(matrix: FloatArray) -> FloatArray | None:
    """The lower factor of a matrix with unit diagonal; None unless it is positive definite."""
    if not len(matrix):
        return matrix
    root, failed = lapack.dpotrf(matrix, lower=True)
    return None if failed or not root.diagonal().min() > _SMALLEST_PIVOT else root


def _cholesky_solve(root: FloatArray, right: FloatArray) -> FloatArray:
    return lapack.dpotrs(root, right, lower=True)[0] if right.size else right


class Factor:
    """A positive definite information matrix, scaled to unit diagonal and factorised.

    The scaling makes every solve independent of the covariates' units. A parameter that is
    held fixed has scale 0, and so zero rows in every solution.
    """

    def __init__(self, scale: FloatArray, matrix: Information, root: FloatArray) -> None:
        self.scale, self.matrix, self.root = scale, matrix, root

    def _solve_scaled(self, right: FloatArray) -> FloatArray:
        return _cholesky_solve(self.root, right)

    def solve(self, vector: FloatArray) -> FloatArray:
        return self.scale * self._solve_scaled(self.scale * vector)

    def inverse(self) -> FloatArray:
        inverse = self.scale[:, None] * self._solve_scaled(np.diag(self.scale))
        return (inverse + inverse.T) / 2

    def condition_number(self) -> float:
        """Largest over smallest eigenvalue of the scaled matrix."""
        if not len(self.scale):
            return 1.0
        values = eigvalsh(self.matrix, check_finite=False)
        return float(values[-1] / max(values[0], np.finfo(float).eps))


class _BorderedFactor(Factor):
    """Block elimination of a `Bordered` matrix.

    `band` holds the LDL' factors of T, `eliminated` is C = T^-1 B, and `root` is the Cholesky
    factor of the Schur complement S = D - B'C. The solution for a right side (t, d) is
    y = S^-1 (d - C't) in the rows of D, and T^-1 t - C y in those of T.
    """

    matrix: Bordered

    def __init__(
        self,
        scale: FloatArray,
        matrix: Bordered,
        root: FloatArray,
        band: tuple[FloatArray, FloatArray],
        eliminated: FloatArray,
    ) -> None:
        super().__init__(scale, matrix, root)
        self.band, self.eliminated = band, eliminated

    def _solve_scaled(self, right: FloatArray) -> FloatArray:
        inner = right[self.matrix.band]
        outer = _cholesky_solve(self.root, right[self.matrix.others] - self.eliminated.T @ inner)
        inner = lapack.dpttrs(*self.band, inner)[0] - self.eliminated @ outer
        return self.matrix.assemble(inner, outer)

    def inverse(self) -> FloatArray:
        # It is T^-1, padded with zeros, plus [-C; I] S^-1 [-C; I]'. Both are computed in place,
        # so that only one full matrix is held.
        matrix, size = self.matrix, len(self.scale)
        pivots, multipliers, units = np.ones(size), np.zeros(size - 1), np.zeros(size)
        pivots[matrix.band], units[matrix.band] = self.band[0], self.scale[matrix.band]
        multipliers[matrix.band.start : matrix.band.stop - 1] = self.band[1]
        inverse = lapack.dpttrs(pivots, multipliers, np.diag(units).T, overwrite_b=True)[0]
        inverse *= self.scale[:, None]
        if len(self.root):
            tall = self.scale[:, None] * matrix.assemble(-self.eliminated, np.eye(len(self.root)))
            wide = _cholesky_solve(self.root, tall.T)
            inverse = blas.dgemm(1.0, tall, wide, beta=1.0, c=inverse, overwrite_c=True)
        return inverse.T

    def condition_number(self) -> float:
        """An estimate by power iteration, which needs no full matrix."""
        product = 1.0
        for apply in (self.matrix.__matmul__, self._solve_scaled):
            vector = np.cos(np.arange(len(self.scale)) ** 2.0)
            for _ in range(_POWER_ITERATIONS):
                vector = apply(vector / np.linalg.norm(vector))
            product *= float(np.linalg.norm(vector))
        return product


def factorise(
    information: Information, free: BoolArray | None = None, damping: float = 0.0
) -> Factor | None:
    """Factorise the rows and columns that are `free`; None unless they are positive definite.

    `damping` is added to the diagonal after it has been scaled to 1.
    """
    diagonal = diagonal_of(information)
    size = np.abs(diagonal)
    if not np.isfinite(size).all():
        return None
    scale = 1 / np.sqrt(np.where(size > _SMALLEST_DIAGONAL, size, 1.0))
    unit = diagonal * scale * scale + damping
    if free is not None:
        scale, unit = scale * free, np.where(free, unit, 1.0)
    if isinstance(information, Bordered):
        return _factorise_bordered(information, scale, unit)
    matrix = information * scale * scale[:, None]
    np.fill_diagonal(matrix, unit)
    root = _cholesky(matrix)
    return None if root is None else Factor(scale, matrix, root)


def _factorise_bordered(given: Bordered, scale: FloatArray, unit: FloatArray) -> Factor | None:
    inner, outer = scale[given.band], scale[given.others]
    matrix = Bordered(
        given.first,
        unit[given.band],
        given.off_diagonal * inner[1:] * inner[:-1],
        given.border * inner[:, None] * outer,
        given.dense_block * outer[:, None] * outer,
    )
    np.fill_diagonal(matrix.dense_block, unit[given.others])
    pivots, multipliers, failed = lapack.dpttrf(matrix.diagonal, matrix.off_diagonal)
    if failed or not pivots.min() > _SMALLEST_PIVOT**2:
        return None
    eliminated = matrix.border
    if eliminated.size:
        eliminated = lapack.dpttrs(pivots, multipliers, eliminated)[0]
    root = _cholesky(matrix.dense_block - matrix.border.T @ eliminated)
    if root is None:
        return None
    return _BorderedFactor(scale, matrix, root, (pivots, multipliers), eliminated)


def product_beyond_rounding(
    left: Any, right: FloatArray, tolerance: float = _CANCELLATION
) -> FloatArray:
    """left @ right, with 0 wherever its terms cancel to rounding error. `left` may be sparse."""
    product = left @ right
    return np.where(np.abs(product) > tolerance * (abs(left) @ np.abs(right)), product, 0.0)


def null_space(gram: FloatArray, tolerance: float = _NULL) -> FloatArray:
    """Columns that span the directions in which a positive semidefinite matrix vanishes."""
    diagonal = gram.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    vectors = vectors[:, values < tolerance]
    return np.where(np.abs(vectors) < _NULL, 0.0, vectors) * scale[:, None]


def generalised_inverse(gram: FloatArray, tolerance: float = _NULL) -> FloatArray:
    """The inverse of a positive semidefinite matrix on a full set of its independent rows.

    The other rows are zero, as if those parameters were fixed. The variance of whatever the
    matrix identifies does not depend on which they are.
    """
    diagonal = gram.diagonal()
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    inverse = np.zeros_like(gram)
    if scale.any():
        root, order, rank, _ = lapack.dpstrf(gram * scale * scale[:, None], tolerance, lower=True)
        kept = order[:rank] - 1
        inverse[np.ix_(kept, kept)] = _cholesky_solve(root[:rank, :rank], np.eye(rank))
    return inverse * scale * scale[:, None]
