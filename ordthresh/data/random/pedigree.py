"""A pedigree, read and put in order, with the inbreeding that it implies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ordthresh import _limits as limits
from ordthresh._messages import listing, show
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.building.subjects import subject_labels
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Labels, is_number, parse_number
from ordthresh.data.reading.other_frames import to_pandas
from ordthresh.data.reading.suspicions import MISSING_WORDS
from ordthresh.numerics.block_sizes import spans
from ordthresh.spec.priors.relatives import from_parents, mendelian_variances

_UNKNOWN_NUMBERS = (0, -1, -9, -99, -999)
_UNKNOWN_WORDS = MISSING_WORDS | {"unk", "op"}  # the last for open pollination
_MATINGS = 2_000  # whose ancestors are traced at a time


@dataclass(frozen=True, eq=False, repr=False)
class Pedigree:
    """What `from_pedigree` returns, to be named in ``kinship(1 | individual, K)``."""

    _individuals: Sequence[Any]
    _parents: IntArray
    _inbreeding: FloatArray

    @property
    def inbreeding(self) -> pd.Series:
        """Wright's coefficient of each individual, with parents before their offspring."""
        index = pd.Index(list(self._individuals), tupleize_cols=False)
        return pd.Series(self._inbreeding.copy(), index, name="inbreeding")

    def __repr__(self) -> str:
        founders = int((self._parents < 0).all(axis=1).sum())
        return f"<Pedigree of {len(self._parents):,} individuals, {founders:,} of them founders>"


def from_pedigree(pedigree: Any) -> Pedigree:
    """Read a pedigree, whose kinship is Wright's numerator relationship matrix.

    It allows for inbreeding and selfing. The matrix is never formed, since its inverse is sparse.

    Parameters
    ----------
    pedigree : DataFrame or array_like
        Three columns: individual, sire and dam, with the rows in any order. An unknown parent is 0
        or empty. A parent that has no row of its own is a founder.

    Returns
    -------
    Pedigree
        Its member `inbreeding` is a Series with every individual's coefficient.

    Examples
    --------
    >>> from ordthresh import kinship
    >>> rows = [("F1", "A", "B"), ("F2", "F1", "F1"), ("F3", "F2", "F2")]
    >>> kinship.from_pedigree(rows).inbreeding.to_dict()
    {'A': 0.0, 'B': 0.0, 'F1': 0.0, 'F2': 0.5, 'F3': 0.75}
    """
    labels, rows = _read(to_pandas(pedigree))
    parents, present = _parents_of_each(labels, rows)
    generation = _generations(labels, parents)
    order = present[np.argsort(generation[present], kind="stable")]
    place = np.full(len(labels) + 1, -1)
    place[order] = np.arange(len(order))
    parents = place[parents[order]]
    return Pedigree([labels[i] for i in order], parents, _inbreeding(parents, generation[order]))


def _read(pedigree: Any) -> tuple[list[Any], IntArray]:
    """The labels of all three columns, and each row's codes into them, with -1 for none."""
    shape = pedigree.shape if hasattr(pedigree, "shape") else np.array(pedigree, dtype=object).shape
    if len(shape) != 2 or shape[1] != 3 or not shape[0]:
        raise ValueError(
            "A pedigree needs rows of three columns (individual, sire, dam), but its shape is "
            f"{shape}. Select them, as in data[['tree', 'sire', 'dam']]."
        )
    table, remedy = pd.DataFrame(pedigree), "Leave out distant ancestors."
    limits.require("Too many rows in a pedigree", len(table), limits.MAX_RELATED_LEVELS, remedy)
    read = [_labels(table.iloc[:, j], name) for j, name in enumerate(("individual", "sire", "dam"))]
    # One word makes a whole column text, while the others are read as numbers.
    has_numbers = any(own.levels and is_number(own.levels[0]) for own in read)
    code_of: dict[Any, int] = {}
    rows = np.empty((len(table), 3), dtype=np.intp)
    for j, own in enumerate(read):
        spelt = (_tidy(label, has_numbers) for label in own.levels)
        codes = [code_of.setdefault(label, len(code_of)) for label in spelt]
        rows[:, j] = np.array([*codes, -1])[own.codes]
    return list(code_of), rows


def _labels(values: pd.Series, name: str) -> Labels:
    column = columns.read(values, name)
    if (missing := columns.missing_in(column)) is None:
        return subject_labels(column, name)
    codes = np.full(len(column), -1)
    if missing.all():
        return Labels(codes, [])
    known = subject_labels(column[~missing], name)
    codes[~missing] = known.codes
    return Labels(codes, known.levels)


def _tidy(label: Any, as_number: bool) -> Any:
    if not isinstance(label, str):
        return label
    if as_number and (number := parse_number(label)) is not None:
        return int(label) if label.strip().isdigit() else int(number) if number % 1 == 0 else number
    return label.strip()


def _parents_of_each(labels: Sequence[Any], rows: IntArray) -> tuple[IntArray, IntArray]:
    """Labels by their two parents, and which labels are individuals.

    A mark such as 0 is an unknown parent, unless it has a row in which it is not its own parent.
    """
    is_mark = np.array([*map(_marks_the_unknown, labels), True])
    is_real = (rows[:, 0] >= 0) & (rows[:, 1:] != rows[:, :1]).all(axis=1)
    is_mark[rows[is_real, 0]] = False
    rows = np.where(is_mark[rows], -1, rows)
    if (nameless := (rows[:, 0] < 0) & (rows[:, 1:] >= 0).any(axis=1)).any():
        raise ValueError(
            f"Row {nameless.argmax() + 1:,} of the pedigree has parents but no individual. Name "
            "it, or leave the row out."
        )
    rows = rows[rows[:, 0] >= 0]
    parents, given = np.full((len(labels), 2), -1), np.sort(rows[:, 1:], axis=1)
    parents[rows[:, 0]] = given
    if len(twice := np.unique(rows[(parents[rows[:, 0]] != given).any(axis=1), 0])):
        raise ValueError(
            f"The pedigree has rows with different parents for {listing(labels[i] for i in twice)}"
            ". Keep one row for each individual, which goes in the first column."
        )
    return parents, np.flatnonzero(~is_mark[:-1])


def _marks_the_unknown(label: Any) -> bool:
    if isinstance(label, str):
        return label.lower() in _UNKNOWN_WORDS or parse_number(label) in _UNKNOWN_NUMBERS
    return label in _UNKNOWN_NUMBERS


def _generations(labels: Sequence[Any], parents: IntArray) -> IntArray:
    """0 for a founder, and otherwise one more than the later parent's."""
    generation, is_placed = np.zeros(len(parents), dtype=np.intp), np.zeros(len(parents) + 1, bool)
    left, is_placed[-1] = np.arange(len(parents)), True
    while len(left):
        if not (ready := is_placed[parents[left]].all(axis=1)).any():
            raise _circle_error(labels, parents, is_placed, int(left[0]))
        is_placed[left[ready]], left = True, left[~ready]
        generation[left] += 1
    return generation


def _circle_error(
    labels: Sequence[Any], parents: IntArray, is_placed: BoolArray, start: int
) -> ValueError:
    """Everyone who is left has a parent who is left too, so following those ends in a circle."""
    path: dict[int, int] = {}
    while start not in path:
        path[start] = len(path)
        start = next(int(parent) for parent in parents[start] if not is_placed[parent])
    circle = [labels[i] for i in list(path)[path[start] :]]
    through = f", through {listing(circle[1:])}" if circle[1:] else ""
    return ValueError(
        f"In the pedigree, {show(circle[0])} is its own ancestor{through}. Correct its parents, or "
        "give different labels to individuals that share one."
    )


def _inbreeding(parents: IntArray, generation: IntArray) -> FloatArray:
    """Half the relationship of the parents (Meuwissen and Luo 1992).

    That is the sum, over their common ancestors, of the product of the ancestor's shares in the
    two and its Mendelian variance.
    """
    inbreeding, halves = np.zeros(len(parents)), from_parents(parents)
    starts = np.searchsorted(generation, np.arange(1, generation.max(initial=0) + 2))
    for start, stop in zip(starts, starts[1:], strict=False):
        own = start + np.flatnonzero((parents[start:stop] >= 0).all(axis=1))
        matings, which = np.unique(parents[own], axis=0, return_inverse=True)
        sampling, related = mendelian_variances(parents[:start], inbreeding), np.empty(len(matings))
        earlier = halves[:start, :start]
        for span in spans(len(matings), _MATINGS):
            first, second = (_shares(earlier, side) for side in matings[span].T)
            related[span] = first.multiply(second) @ sampling
        inbreeding[own] = related[which.ravel()] / 2
    return inbreeding


def _shares(halves: sparse.csr_matrix, individuals: IntArray) -> sparse.csr_matrix:
    """A row for each: the share of its genes that it has from every ancestor, and from itself."""
    distinct, which = np.unique(individuals, return_inverse=True)
    total = step = sparse.identity(halves.shape[0], format="csr")[distinct]
    while (step := step @ halves).nnz:
        total = total + step
    return total[which]
