"""One column of any dtype, as plain numbers or as coded labels."""

from __future__ import annotations

import contextlib
import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ordthresh._messages import Note, listing, show, suggestion
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.reading import rounding
from ordthresh.data.reading.other_frames import arrow_categorical, to_pandas
from ordthresh.numerics.codes import renumber
from ordthresh.spec.covariates import Index

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class Labels:
    """Codes into `levels`, with -1 for a missing value.

    `declared` says that the levels and their order come from a pandas Categorical.
    """

    codes: IntArray
    levels: Sequence[Any]
    declared: bool = False
    ordered: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Index) -> Labels:
        return replace(self, codes=self.codes[index])

    def used(self) -> Labels:
        """Without the levels that no row has. No value may be missing."""
        present = np.zeros(len(self.levels), dtype=bool)
        present[self.codes] = True
        return self if present.all() else self.reordered(np.flatnonzero(present))

    def reordered(self, order: Sequence[int] | IntArray) -> Labels:
        """With these levels only, in this order; rows with any other become missing."""
        position = np.full(len(self.levels) + 1, -1)
        position[order] = np.arange(len(order))
        return replace(self, codes=position[self.codes], levels=[self.levels[i] for i in order])

    def sorted(self, natural: bool = False) -> Labels:
        """Levels in patsy's order, or with 'week 2' before 'week 10'. Declared order stays."""
        if self.declared:
            return self
        keys: list[Any] = [_natural_key(v) if natural else v for v in self.levels]
        try:
            order = sorted(range(len(keys)), key=keys.__getitem__)
        except TypeError:
            order = sorted(range(len(keys)), key=lambda i: text(self.levels[i]))
        return self if order == list(range(len(order))) else self.reordered(order)


Column = FloatArray | Labels


def read(values: Any, name: str) -> Column:
    """A column from a Series, array or list. Blank text counts as missing."""
    if isinstance(values, Labels):
        return values
    values = to_pandas(values)
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = _as_array(values, name)
    elif (ordered := arrow_categorical(values)) is not None:
        values = ordered
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        codes, levels = categorical.codes.astype(np.intp), categorical.categories.tolist()
        return _without_blanks(Labels(codes, levels, True, bool(categorical.ordered)))
    if types.is_complex_dtype(dtype):
        raise ValueError(f"{name!r} holds complex numbers. Pass its real part or its modulus.")
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        if not isinstance(dtype, np.dtype):
            floats = values.to_numpy(dtype=float, na_value=np.nan)
            exact = types.is_integer_dtype(dtype) and not np.isnan(floats).any()
            return values.to_numpy(dtype=np.int64) if exact else floats
        # Small integer types would wrap around in a formula such as I(x ** 2).
        return np.asarray(values, dtype=float if dtype.kind == "f" else np.int64)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise ValueError(
            f"{name!r} holds lists or other containers. Give one value a row."
        ) from error
    levels = (distinct if isinstance(distinct, pd.Index) else pd.Index(distinct)).tolist()
    labels = _without_blanks(Labels(codes, levels))
    if all(is_number(level) for level in labels.levels):
        return _numbers_by_code(labels, labels.levels)
    return labels


def _as_array(values: Any, name: str) -> FloatArray:
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    array = np.asarray(values)
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.asarray(values, dtype=object)  # or a NaN among words would become 'nan'
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 0 or array.ndim > 2 or (array.ndim == 2 and array.dtype.kind not in "fiub"):
        raise ValueError(f"{name!r} must hold one value a row, but its shape is {array.shape}.")
    return array.astype(float, copy=False) if array.ndim == 2 else array


def _without_blanks(labels: Labels) -> Labels:
    with contextlib.suppress(TypeError):  # the quick way, for a great many subjects named by text
        if all(map(str.strip, labels.levels)):
            return labels
    kept = [i for i, v in enumerate(labels.levels) if not isinstance(v, str) or v.strip()]
    return labels if len(kept) == len(labels.levels) else labels.reordered(kept)


def _numbers_by_code(labels: Labels, values: Sequence[Any]) -> FloatArray:
    whole = all(isinstance(v, numbers.Integral) and abs(int(v)) < 2**63 for v in values)
    if whole and labels.codes.min(initial=0) >= 0:
        return np.array(values, dtype=np.int64)[labels.codes]
    return np.array([*values, np.nan], dtype=float)[labels.codes]


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)


def parse_number(value: Any) -> float | None:
    """The number that a label spells plainly, if it does."""
    if is_number(value) or isinstance(value, bool | np.bool_):
        return float(value)
    return float(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else None


def as_numbers(column: Column, name: str) -> FloatArray:
    """The column as floats; text is accepted only where it spells numbers plainly."""
    if not isinstance(column, Labels):
        return np.asarray(column, dtype=float)
    values = [parse_number(level) for level in column.levels]
    present = np.unique(column.codes[column.codes >= 0])
    words = [column.levels[i] for i in present if values[i] is None]
    if words:
        raise ValueError(
            f"{name!r} must hold numbers, but has {listing(words)}. Correct those values, or "
            "read the file with na_values=[...], decimal=',' or thousands=','."
        )
    return _numbers_by_code(column, [np.nan if value is None else value for value in values])


def as_labels(column: Column, name: str, whole: bool = True) -> Labels:
    """The column as labels. With `whole`, numbers such as 1.0 and 2.0 become 1 and 2."""
    if isinstance(column, Labels):
        return column
    if column.ndim != 1:
        raise ValueError(f"{name!r} must be one column, but has {column.shape[1]}.")
    if column.dtype.kind == "i" and len(column):
        low, high = int(column.min()), int(column.max())
        if high - low < 4 * len(column):
            codes, count = renumber(column - low, high - low + 1)
            distinct = np.zeros(count, dtype=np.int64)
            distinct[codes] = column
            return Labels(codes, distinct.tolist())
    codes, distinct = pd.factorize(column, sort=True)
    if whole and (np.abs(distinct) < 2**53).all() and (distinct == np.round(distinct)).all():
        distinct = distinct.astype(np.int64)
    return Labels(codes, distinct.tolist())


def without_rounding(labels: Labels, name: str) -> tuple[Labels, list[Note]]:
    """The labels with numbers that differ only by rounding made one level, and a note if any do."""
    levels = labels.levels
    if not _are_finite_floats(levels) or (tidy := rounding.merged(np.array(levels, float))) is None:
        return labels, []
    codes, distinct = pd.factorize(tidy)
    twins = [levels[i] for i in np.flatnonzero(codes == np.bincount(codes).argmax()).tolist()]
    note = Note(
        f"Values of {name!r} that differ only by rounding, such as {listing(twins, 2)}, were "
        "taken as one."
    )
    merged = replace(labels, codes=np.append(codes, -1)[labels.codes], levels=distinct.tolist())
    return merged, [note]


def _are_finite_floats(levels: Sequence[Any]) -> bool:
    finite = all(isinstance(v, float | int) and abs(v) < np.inf for v in levels)
    return finite and any(isinstance(level, float) for level in levels)


def as_pandas(column: Column) -> Any:
    """The column as an expression in a formula expects it."""
    if not isinstance(column, Labels):
        return pd.Series(column) if column.ndim == 1 else column
    if column.declared:
        levels = pd.Index(column.levels)
        return pd.Series(pd.Categorical.from_codes(column.codes, levels, column.ordered))
    return pd.Series(list(column.levels)).reindex(column.codes).reset_index(drop=True)


def missing_in(column: Column) -> BoolArray | None:
    """Which rows are missing, or None if none is."""
    if isinstance(column, Labels):
        missing: BoolArray = column.codes < 0
    elif column.dtype.kind != "f":
        return None
    else:
        missing = np.isnan(column) if column.ndim == 1 else np.isnan(column).any(axis=1)
    return missing if missing.any() else None


def missing_in_any(several: Iterable[Column]) -> BoolArray | None:
    """Which rows are missing in any of the columns, or None if none is."""
    gaps = [rows for column in several if (rows := missing_in(column)) is not None]
    return np.logical_or.reduce(gaps) if gaps else None


def text(value: Any) -> str:
    """A label as it appears in parameter names and tables."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value) if isinstance(value, str) else show(value)


def _natural_key(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return [
        float(p) if i % 2 else p for i, p in enumerate(re.split(r"((?:(?<!\S)-)?\d+\.?\d*)", value))
    ]


def reading_order(texts: Sequence[str]) -> list[int]:
    """The positions in which to show labels: G2 before G10, unless someone has ordered them."""
    order = list(range(len(texts)))
    if list(texts) != sorted(texts):
        return order
    return sorted(order, key=lambda place: _natural_key(texts[place]))


def positions(labels: Labels, known: Sequence[Any]) -> IntArray:
    """Each level's place among the `known` ones, or -1.

    The text '1' matches the number 1, and 0.1 + 0.2 matches 0.3.
    """
    by_value = {level: i for i, level in enumerate(known)}
    places = [by_value.get(level, -1) for level in labels.levels]
    if -1 in places:
        by_text = {_composed(level): i for i, level in enumerate(known)}
        by_number = {level: i for i, level in enumerate(known) if is_number(level)}
        places = [
            place if place >= 0 else by_text.get(_composed(v), by_number.get(parse_number(v), -1))
            for place, v in zip(places, labels.levels, strict=True)
        ]
    if -1 in places:
        strays = [
            parse_number(v) if p < 0 else None for p, v in zip(places, labels.levels, strict=True)
        ]
        twins = _twins({number for number in strays if number is not None}, known)
        places = [twins.get(number, place) for number, place in zip(strays, places, strict=True)]
    return np.array(places, dtype=np.intp)


def _composed(level: Any) -> str:
    """The text with each accent joined to its letter, since some systems store them apart."""
    return unicodedata.normalize("NFC", text(level))


def _twins(numbers: set[float], known: Sequence[Any]) -> dict[Any, int]:
    """For each number that is one of the `known` ones but for rounding, that one's place."""
    places = {float(level): i for i, level in enumerate(known) if is_number(level)}
    values = np.array(sorted(value for value in {*numbers, *places} if np.isfinite(value)))
    pairs = list(zip(values.tolist(), rounding.groups(values), strict=True))
    by_group = {group: places[value] for value, group in pairs if value in places}
    return {value: by_group[group] for value, group in pairs if group in by_group}


def recode(labels: Labels, known: Sequence[Any], name: str, source: str, remedy: str) -> IntArray:
    """Codes into the `known` levels; any other value is an error. `source` says whose they are."""
    codes = np.append(positions(labels, known), -1)[labels.codes]
    strays = [labels.levels[i] for i in np.unique(labels.codes[codes < 0]) if i >= 0]
    if strays:
        raise ValueError(
            f"{name!r} has {listing(strays)}, not among {source} ({listing(known, 12)})."
            f"{suggestion(strays[0], known)} {remedy}"
        )
    return codes
