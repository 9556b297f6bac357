"""Aliased columns, which the thresholds or earlier columns determine, and dropping them.

The thresholds act as an intercept for each stratum, so columns are centred within strata. The
triangular factor R of their QR factorisation then holds all the linear relations between them,
and the factors of blocks of rows merge into that of the whole.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack, solve_triangular
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.blocks import Blocks, add_by_key
from ordthresh.data.building.rows import Expanded
from ordthresh.data.formulas.formula import Coding
from ordthresh.numerics.block_sizes import CACHE_ROWS
from ordthresh.numerics.codes import sum_by
from ordthresh.numerics.products import weighted_gram
from ordthresh.numerics.sampling import even_sample
from ordthresh.numerics.sparse_rows import Matrix, SparseRows, as_csr
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.cutpoints import Cutpoints

# A column is aliased if what is left of it, after the earlier ones, is below this share of its
# own size or of the sizes of the columns that add up to it: about a thousand roundings.
_ROUNDING = 2e-13
# Columns are clearly independent if each keeps this share of its length after the earlier ones.
_INDEPENDENT = 1e-3
FAR = 10.0  # standard deviations: a column that is further from zero gets centred
Matrices = Mapping[str, FloatArray]


@dataclass(frozen=True)
class Aliasing:
    """Which columns to keep, and how each of the others follows from them.

    In the data, ``dropped = kept @ combination + by_stratum[stratum]`` to within `tolerance`.
    The other fields describe the kept columns: their overall mean (`centre`), their `means` by
    stratum and their standard deviation within strata (`spread`). If they are nearly collinear,
    `root` is the triangular factor that makes them uncorrelated.
    """

    kept: BoolArray
    combination: FloatArray  # kept by dropped
    by_stratum: FloatArray  # strata by dropped
    tolerance: FloatArray
    centre: FloatArray
    means: FloatArray  # NaN for a stratum that was not examined
    spread: FloatArray
    root: FloatArray | None = None

    def gap(self, columns: FloatArray, stratum: IntArray) -> FloatArray:
        """How far new rows break the relations, scaled so that up to 1 is rounding.

        A row that breaks one depends on an effect that the data could not estimate.
        """
        explained = columns[:, self.kept] @ self.combination + self.by_stratum[stratum]
        return (columns[:, ~self.kept] - explained) / self.tolerance


@dataclass(frozen=True)
class Candidates:
    """Columns to examine in one block: `parts` side by side, in the rows `used` (None for all)."""

    parts: Sequence[Matrix]
    stratum: IntArray
    n_strata: int
    used: IntArray | None

    @property
    def width(self) -> int:
        return sum(part.shape[1] for part in self.parts)

    @property
    def is_sparse(self) -> bool:
        return any(isinstance(part, SparseRows) for part in self.parts)

    def take(self, rows: IntArray) -> FloatArray:
        return np.hstack([part[rows] for part in self.parts])


def find_aliases(blocks: Blocks[Mapping[str, Candidates]]) -> dict[str, Aliasing]:
    """The aliases within each of several sets of columns, in at most one pass."""
    found = {}
    # A sample saves time in memory. Other sources would need a pass, and sparse rows are quick.
    for name, candidates in (blocks.held or {}).items():
        if (
            not candidates.is_sparse
            and (aliasing := _if_clearly_independent(candidates)) is not None
        ):
            found[name] = aliasing
    factors = blocks.fold(partial(_factorise, list(found)), add_by_key)
    return found | {name: _aliases_from(factor) for name, factor in factors.items()}


def _factorise(settled: list[str], sets: Mapping[str, Candidates]) -> dict[str, _CentredQR]:
    return {name: _CentredQR.of(each) for name, each in sets.items() if name not in settled}


@dataclass(frozen=True)
class _CentredQR:
    """`root` is R, where R'R is the cross-product of columns less their `means` by stratum."""

    root: FloatArray
    means: FloatArray
    counts: IntArray

    @classmethod
    def of(cls, candidates: Candidates) -> _CentredQR:
        stratum, n_strata = candidates.stratum, candidates.n_strata
        used = np.arange(len(stratum)) if candidates.used is None else candidates.used
        if candidates.is_sparse:
            x = sparse.hstack([as_csr(part) for part in candidates.parts], format="csr")
            return cls.of_sparse(SparseRows(x)[used], stratum[used], n_strata)
        runs = [used[at : at + CACHE_ROWS] for at in range(0, len(used), CACHE_ROWS)]
        counts = np.bincount(stratum[used], minlength=n_strata)
        means, root = np.zeros((n_strata, candidates.width)), np.zeros((0, candidates.width))

        def centred(rows: IntArray) -> FloatArray:
            return candidates.take(rows) - means[stratum[rows]]

        for _ in range(2):  # the second round removes the rounding error of the first
            sums = sum(sum_by(stratum[rows], n_strata, centred(rows)) for rows in runs)
            means = means + sums / np.maximum(counts, 1)[:, None]
        for rows in runs:
            root = triangle_of(np.vstack([root, centred(rows)]))
        return cls(root, means, counts)

    @classmethod
    def of_sparse(cls, x: SparseRows, stratum: IntArray, n_strata: int) -> _CentredQR:
        """Without centring the columns, which would fill them in. R is then not triangular.

        Cholesky's factor U of the cross-product is accurate enough for columns that are clearly
        independent. The few others are regressed on those, in the data themselves. With their
        coefficients C and the factor T of their residuals, R = [[U, U C], [0, T]].
        """
        counts, gram = np.bincount(stratum, minlength=n_strata), weighted_gram(x, np.ones(len(x)))
        divisor, sizes = np.maximum(counts, 1)[:, None], np.sqrt(gram.diagonal())
        means = sum_by(stratum, n_strata, x) / divisor
        clear, upper = _clear_columns(gram - (means.T * counts) @ means, sizes)
        others = np.setdiff1d(np.flatnonzero(sizes), clear)
        basis, residuals = x[:, clear], np.asarray(x[:, others])
        coefficients, means[:, others] = np.zeros((len(clear), len(others))), 0.0
        for _ in range(2):  # the second round removes the rounding error of the first
            shift = sum_by(stratum, n_strata, residuals) / divisor
            residuals -= shift[stratum]
            means[:, others] += shift
            if coefficients.size:
                step = cho_solve((upper, False), (residuals.T @ basis).T)
                residuals -= basis @ step - (means[:, clear] @ step)[stratum]
                coefficients += step
        of_others = np.vstack([upper @ coefficients, triangle_of(residuals)])
        root = np.zeros((len(of_others), x.shape[1]))
        root[: len(clear), clear], root[:, others] = upper, of_others
        return cls(root, means, counts)

    def __add__(self, other: _CentredQR) -> _CentredQR:
        """The two cross-products, plus m n / (m + n) d d' for each stratum.

        Here m and n are its counts in the two, and d is the difference between its means.
        """
        counts, difference = self.counts + other.counts, other.means - self.means
        share = other.counts / np.maximum(counts, 1)
        between = (difference * np.sqrt(self.counts * share)[:, None])[self.counts * share > 0]
        root = triangle_of(np.vstack([self.root, other.root, between]))
        return _CentredQR(root, self.means + difference * share[:, None], counts)


def triangle_of(matrix: FloatArray) -> FloatArray:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _clear_columns(gram: FloatArray, sizes: FloatArray) -> tuple[IntArray, FloatArray]:
    """Columns that each keep a clear share of their size after the others, and their factor."""
    sizes = np.where(sizes > 0, sizes, 1.0)
    upper, order, rank, _ = lapack.dpstrf(gram / sizes / sizes[:, None], _INDEPENDENT**2)
    rank = np.count_nonzero(upper.diagonal()[:rank] >= _INDEPENDENT)  # LAPACK spares the first
    clear = order[:rank] - 1
    return clear, np.triu(upper[:rank, :rank]) * sizes[clear]


def _if_clearly_independent(candidates: Candidates) -> Aliasing | None:
    """Keep all the columns if a sample of the rows shows them independent, as is usual."""
    used, n_strata, width = candidates.used, candidates.n_strata, candidates.width
    no_relations = np.zeros((width, 0)), np.zeros((n_strata, 0)), np.zeros(0)
    kept = np.ones(width, dtype=bool)
    if not width:
        return Aliasing(kept, *no_relations, np.zeros(0), np.zeros((n_strata, 0)), np.zeros(0))
    sample = even_sample(len(candidates.stratum if used is None else used), 2000 + 20 * width)
    sample = sample if used is None else used[sample]
    columns, stratum = candidates.take(sample), candidates.stratum[sample]
    counts = np.bincount(stratum, minlength=n_strata)
    means = sum_by(stratum, n_strata, columns) / np.maximum(counts, 1)[:, None]
    centred = columns - means[stratum]
    gram = centred.T @ centred
    norms = np.sqrt(gram.diagonal())
    spread = norms / np.sqrt(len(columns))
    if not (spread > 1e-9 * np.abs(means).max(axis=0)).all():  # constant, but for rounding
        return None
    root, failed = lapack.dpotrf(gram / norms / norms[:, None])
    if failed or root.diagonal().min() < _INDEPENDENT:
        return None
    centre = counts @ means / len(columns)
    means[counts == 0] = np.nan
    if (np.abs(means - centre) > FAR * spread).any():  # each stratum's own mean will be needed
        return None
    return Aliasing(kept, *no_relations, centre, means, spread)


def _aliases_from(factor: _CentredQR) -> Aliasing:
    """Go through the columns in order, and keep each that the kept ones do not determine.

    This is Gram-Schmidt on the columns of R, which have the same angles as those of the data.
    """
    root, means, counts = factor.root, factor.means, factor.counts
    n_columns, n_rows = root.shape[1], counts.sum()
    norms = np.linalg.norm(root, axis=0)
    sizes = np.sqrt(norms**2 + counts @ means**2)  # the lengths before centring
    kept = np.zeros(n_columns, dtype=bool)
    basis, triangle = np.zeros((n_columns, len(root))), np.zeros((n_columns, n_columns))
    combination, noise = np.zeros((n_columns, n_columns)), np.zeros(n_columns)
    rank = 0
    for column in range(n_columns):
        rest, along = root[:, column].copy(), np.zeros(rank)
        for _ in range(2):  # Gram-Schmidt twice keeps the basis orthogonal
            part = basis[:rank] @ rest
            rest, along = rest - part @ basis[:rank], along + part
        length = np.linalg.norm(rest)
        if rank and length < _INDEPENDENT * sizes[column]:
            combination[kept, column] = solve_triangular(triangle[:rank, :rank], along)
        noise[column] = max(sizes[column], np.abs(combination[:, column]) @ sizes / 4)
        if length > _ROUNDING * noise[column]:
            basis[rank], triangle[:rank, rank], triangle[rank, rank] = rest / length, along, length
            kept[column], rank = True, rank + 1
    combination = combination[kept][:, ~kept]
    combination[np.abs(combination) * norms[kept, None] <= _ROUNDING * noise[~kept]] = 0.0
    triangle = triangle[:rank, :rank]
    nearly_collinear = rank and (triangle.diagonal() / norms[kept]).min() < _INDEPENDENT
    return Aliasing(
        kept,
        combination,
        means[:, ~kept] - means[:, kept] @ combination,
        1e-8 * np.where(noise > 0, noise / np.sqrt(n_rows), 1.0)[~kept],
        (counts @ means / n_rows)[kept],
        np.where(counts[:, None] > 0, means, np.nan)[:, kept],
        norms[kept] / np.sqrt(n_rows),
        triangle / np.sqrt(n_rows) if nearly_collinear else None,
    )


@dataclass(frozen=True)
class Pruning:
    """Which columns of each part of the equation are kept.

    `location` covers the nominal columns and then those of x. A variable that is in both is
    therefore dropped from x, whose effect the nominal effects include.
    """

    location: Aliasing
    scale: Aliasing
    n_nominal: int
    informative: BoolArray  # by stratum: whether it has any threshold

    @classmethod
    def of(cls, blocks: Blocks[Expanded], cutpoints: Cutpoints, n_nominal: int) -> Pruning:
        informative = cutpoints.possible.sum(axis=1) > 1
        found = find_aliases(blocks.map(partial(_candidates, informative)))
        return cls(found["location"], found["scale"], n_nominal, informative)

    def kept(self, part: str) -> BoolArray:
        if part == "scale":
            return self.scale.kept
        kept = self.location.kept
        return kept[self.n_nominal :] if part == "x" else kept[: self.n_nominal]

    def covariates(
        self, matrices: Matrices, offset: FloatArray | None, stratum: IntArray
    ) -> Covariates:
        """The kept columns, in the user's coordinates."""
        x, nominal, scale = (
            matrices[part] if self.kept(part).all() else matrices[part][:, self.kept(part)]
            for part in ("x", "nominal", "scale")
        )
        return Covariates(x, nominal, scale, matrices["random"], offset, stratum)

    def gap(self, matrices: Matrices, stratum: IntArray) -> FloatArray:
        """Rows by dropped columns: above 1 in size where a row needs that column's effect."""
        if self.location.kept.all() and self.scale.kept.all():
            return np.zeros((len(stratum), 0))
        location = self.location.gap(np.hstack([matrices["nominal"], matrices["x"]]), stratum)
        scale = self.scale.gap(matrices["scale"], np.zeros_like(stratum))
        return np.hstack([location, scale]) * self.informative[stratum, None]

    def notes(self, codings: Mapping[str, Coding]) -> list[Note]:
        """Say which columns were dropped, and why."""
        names = np.array([*codings["nominal"].names, *codings["x"].names], dtype=object)
        kept, combination = self.location.kept, self.location.combination
        is_slope = np.arange(len(names)) >= self.n_nominal
        # A column that only the other part determines is absorbed, as by the thresholds.
        peers = is_slope[kept, None] == is_slope[~kept]
        # So is one of a factor that is nested in the occasions, as blocks are in years.
        terms = np.array([*codings["nominal"].terms, *codings["x"].terms], dtype=object)
        is_nested = np.ptp(self.location.by_stratum, axis=0) > self.location.tolerance
        peers &= ~(is_nested & (terms[kept, None] == terms[~kept]))
        collinear = ((combination != 0) & peers).any(axis=0)
        notes = []
        if (~collinear).any():
            absorbed = listing(names[~kept][~collinear], quote=False)
            text = "Dropped because the thresholds absorb them, or they do not vary: "
            empty = (self.location.by_stratum == 0).all(axis=0) & (combination == 0).all(axis=0)
            doubtful = empty.any() and self.informative.all()
            notes.append(Note(f"{text}{absorbed}.", ValueWarning if doubtful else None))
        if collinear.any():
            causes = names[kept][(combination[:, collinear] != 0).any(axis=1)]
            text = (
                f"Dropped as collinear with {listing(causes, quote=False)}: "
                f"{listing(names[~kept][collinear], 20, quote=False)}. The effects that remain "
                "include theirs. Remove the redundant terms to choose which stay."
            )
            notes.append(Note(text, ValueWarning))
        if not self.scale.kept.all():
            dropped = np.array(codings["scale"].names, dtype=object)[~self.scale.kept]
            text = (
                f"Dropped from the scale as constant or collinear: {listing(dropped, 20, False)}."
            )
            notes.append(Note(text, ValueWarning))
        return notes


def _candidates(informative: BoolArray, block: Expanded) -> dict[str, Candidates]:
    """Rows of a stratum without thresholds say nothing about any effect, and are left out."""
    matrices, stratum = block.matrices, block.stratum
    used = None if informative.all() else np.flatnonzero(informative[stratum])
    location = [matrices["nominal"], matrices["x"]]
    return {
        "location": Candidates(location, stratum, len(informative), used),
        "scale": Candidates([matrices["scale"]], np.broadcast_to(0, len(stratum)), 1, used),
    }
