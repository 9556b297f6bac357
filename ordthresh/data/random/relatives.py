"""The K of a kinship term: checked, and matched to the lines that were rated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ordthresh import _limits as limits
from ordthresh._messages import Note, listing, show, suggestion
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.random.pedigree import Pedigree
from ordthresh.data.reading.columns import Labels, is_number, parse_number, positions, text
from ordthresh.numerics.block_sizes import rows_per_block, spans
from ordthresh.spec.priors.prior import Prior
from ordthresh.spec.priors.relatives import Descent, GivenKinship

# All as shares of the mean diagonal of K.
_RIDGE = 1e-6  # is added to the diagonal, so that even a singular K has an inverse
_ASYMMETRY = 1e-4
_MUCH_SHARED = 0.25  # the mean entry among the rated lines
_CLEARLY_NEGATIVE = 0.02  # an eigenvalue that no rounding of the entries explains


class Relatives(NamedTuple):
    """All the lines of K as `labels` of the ratings, with their `prior` in that order."""

    labels: Labels
    prior: Prior
    notes: list[Note]


def relatives(given: Any, name: str, rated: Labels, title: str) -> Relatives:
    """`name` is that of K in the formula, and `title` that of the column with the `rated` lines."""
    if isinstance(given, Pedigree):
        lines = given._individuals
        place = _places(rated, lines, name, title, "Add a row for each, with unknown parents")
        scale = float(1 + given._inbreeding[place].mean())
        prior = Descent(given._parents, given._inbreeding, scale)
        return Relatives(_as_labels(rated, lines, place), prior, [])
    matrix, lines = _square(given, name)
    place = _places(rated, lines, name, title, "Add them to it, or leave their ratings out")
    first = np.unique(place)
    order = np.r_[first, np.setdiff1d(np.arange(len(lines)), first)]
    scale = float(matrix.diagonal()[first].mean())
    if not scale > 0:
        raise ValueError(f"The diagonal of {name} must be positive. Is it a matrix of distances?")
    _require_symmetric(matrix, lines, name, scale)
    root, notes = _root(matrix, order, scale, name)
    notes += _doubts(given, matrix, first, scale, name)
    labels = _as_labels(rated, [lines[i] for i in order], np.searchsorted(first, place))
    return Relatives(labels, GivenKinship(root, len(first), scale), notes)


def _doubts(
    given: pd.DataFrame, matrix: FloatArray, rated: IntArray, scale: float, name: str
) -> Iterator[Note]:
    if isinstance(given.index, pd.RangeIndex) and given.index[0] == 0 and rated[0] > 0:
        yield Note(
            f"{name} has no labels of its own, so its first row was taken as the line 0. If the "
            "lines are numbered from 1, give it or the markers an index."
        )
    is_rated = np.isin(np.arange(len(matrix)), rated)
    if (shared := (matrix @ is_rated)[rated].mean() / len(rated) / scale) > _MUCH_SHARED:
        yield Note(
            f"The mean entry of {name} is {shared:.0%} of its diagonal. What all the lines share "
            "cannot be told from the thresholds, and inflates heritabilities, the errors of the "
            "lines' effects and the spread of the population. Subtract the means of its rows and "
            "then of its columns, which kinship.from_markers does not need."
        )


def _square(given: Any, name: str) -> tuple[FloatArray, list[Any]]:
    """The numbers, with the columns in the order of the rows, and the labels of those."""
    if not isinstance(given, pd.DataFrame):
        raise ValueError(
            f"{name} must be a square DataFrame with the lines' labels, or what "
            "kinship.from_markers or kinship.from_pedigree returns. For an array, use "
            f"pandas.DataFrame({name}, index=lines, columns=lines)."
        )
    if given.shape[0] != given.shape[1]:
        raise ValueError(
            f"{name} must be square, but has {given.shape[0]:,} rows and {given.shape[1]:,} "
            "columns. Read a matrix with index_col=0, and pass markers or a pedigree through "
            "kinship.from_markers or kinship.from_pedigree."
        )
    remedy = "Leave out lines that are neither rated nor to be predicted."
    limits.require(f"Too many lines in {name}", len(given), limits.MAX_KINSHIP, remedy)
    if len(twice := given.index[given.index.duplicated()].unique()):
        raise ValueError(f"{name} has several rows for {listing(twice)}. Keep one for each line.")
    lines = given.index.tolist()
    column = _matched(lines, given.columns.tolist())
    if (column < 0).any() or len(np.unique(column)) < len(lines):
        raise ValueError(
            f"The columns of {name} ({listing(given.columns, 3)}) must have the labels of its rows "
            f"({listing(lines, 3)}). If they are in the same order, set its columns to its index."
        )
    try:
        matrix = given.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers alone, with its labels as the index.") from None
    if not np.isfinite(matrix.sum(axis=1)).all():
        row = np.isfinite(matrix).all(axis=1).argmin()
        raise ValueError(
            f"{name} has a missing or infinite entry in the row of {show(lines[row])}. Fill in "
            "both triangles, with 0 for lines that are not related."
        )
    return matrix if (column == np.arange(len(lines))).all() else matrix[:, column], lines


def _matched(labels: Sequence[Any], known: Sequence[Any]) -> IntArray:
    """Each label's place among the `known` ones, or -1. The number 7 also matches '007'."""
    place = positions(Labels(np.arange(0), labels), known)
    if (place < 0).any():
        spelt = pd.Series([parse_number(label) for label in known], dtype=float).dropna()
        by_number = {value: at for at, value in spelt.drop_duplicates(keep=False).items()}
        for i in np.flatnonzero(place < 0).tolist():
            place[i] = by_number.get(labels[i], -1) if is_number(labels[i]) else -1
    return place


def _places(rated: Labels, lines: Sequence[Any], name: str, title: str, remedy: str) -> IntArray:
    place = _matched(rated.levels, lines)
    if lacking := [rated.levels[i] for i in np.flatnonzero(place < 0).tolist()]:
        raise ValueError(
            f"{title!r} has {listing(lacking)}, which {name} lacks (it has {listing(lines, 4)})."
            f"{suggestion(lacking[0], lines[: limits.MAX_KINSHIP])} {remedy}."
        )
    return place


def _as_labels(rated: Labels, lines: Sequence[Any], place: IntArray) -> Labels:
    """The lines are spelt as in the ratings: all as text, or as numbers where they are some."""
    if all(isinstance(label, str) for label in rated.levels):
        levels: list[Any] = [text(line) for line in lines]
    else:
        numbers = [parse_number(line) if isinstance(line, str) else None for line in lines]
        levels = [
            own if n is None or n % 1 else int(n) for n, own in zip(numbers, lines, strict=True)
        ]
    for at, label in zip(place, rated.levels, strict=True):
        levels[at] = label
    return Labels(place[rated.codes], levels if len(set(levels)) == len(lines) else list(lines))


def _require_symmetric(matrix: FloatArray, lines: Sequence[Any], name: str, scale: float) -> None:
    for span in spans(len(matrix), rows_per_block(len(matrix))):
        gaps = np.abs(matrix[span] - matrix[:, span].T)
        if gaps.max() > _ASYMMETRY * scale:
            row, j = divmod(int(gaps.argmax()), len(matrix))
            i = span.start + row
            raise ValueError(
                f"{name} is not symmetric: it has {matrix[i, j]:g} for {show(lines[i])} with "
                f"{show(lines[j])}, and {matrix[j, i]:g} the other way round. Fill in both "
                "triangles, and check that rows and columns have the right labels."
            )


def _root(
    matrix: FloatArray, order: IntArray, scale: float, name: str
) -> tuple[FloatArray, list[Note]]:
    """The Cholesky factor of K / scale in this order, made positive definite if it nearly is."""

    def scaled() -> FloatArray:
        own = matrix.take(order, axis=0).take(order, axis=1)
        return np.divide(own, scale, out=own).T  # LAPACK's order, which saves a copy

    def factor(own: FloatArray) -> FloatArray | None:
        own[np.diag_indices(len(own))] += _RIDGE
        root, failed = linalg.lapack.dpotrf(own, lower=1, clean=1, overwrite_a=1)
        return None if failed else root

    if (root := factor(scaled())) is not None:
        return root, []
    values, vectors = linalg.eigh(scaled(), subset_by_value=(-np.inf, 0.0), overwrite_a=True)
    if values[0] < -_CLEARLY_NEGATIVE:
        raise ValueError(
            f"{name} is no covariance matrix: it has the eigenvalue {values[0] * scale:.3g}, "
            f"beside a mean diagonal of {scale:.3g}. If its entries were rounded, or computed pair "
            "by pair from incomplete markers, make it again with kinship.from_markers."
        )
    root = factor(scaled() - vectors * values @ vectors.T)
    assert root is not None
    remark = (
        f"{name} has slightly negative eigenvalues, down to {values[0] * scale:.2g}, as rounding "
        "leaves them. They were taken as zero."
    )
    return root, [Note(remark)]
