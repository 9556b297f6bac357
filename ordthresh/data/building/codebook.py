"""The codes of the categories, occasions and levels, settled once for all the blocks."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh import _limits as limits
from ordthresh._messages import Note, listing, show
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.blocks import changed_error
from ordthresh.data.building.inventory import Contents, Factorised, RowCounts
from ordthresh.data.building.rows import Rows
from ordthresh.data.building.subjects import read_occasions
from ordthresh.data.design import cross_tabulate
from ordthresh.data.formulas.encoder import Encoder, factor_notes, levels_in_use, with_named_level
from ordthresh.data.formulas.expression import Value
from ordthresh.data.formulas.formula import Sketch
from ordthresh.data.reading.columns import (
    Column,
    Labels,
    as_labels,
    as_numbers,
    is_number,
    parse_number,
    recode,
    text,
    without_rounding,
)
from ordthresh.data.reading.kinds import holding
from ordthresh.data.reading.other_frames import to_pandas
from ordthresh.data.reading.suspicions import label_notes, near_twins
from ordthresh.data.request import Request

_NO_GRADE = {"missing", "unknown", "not assessed", "not applicable", "don't know", "refused"}
# Such as 99, 98, 997, 88, 777 and -9, with which questionnaires mark the kinds of no answer.
_CODE = re.compile(r"-?(9+[0-9]|66+|77+|88+)|-[789]")


@dataclass(frozen=True)
class Codes:
    """The `levels` of a discrete column in their final order, and the code of each value."""

    levels: Sequence[Any]
    by_value: Mapping[Any, int]

    @classmethod
    def of(cls, values: Iterable[Any], coded: Labels) -> Codes:
        return cls(list(coded.levels), dict(zip(values, coded.codes.tolist(), strict=True)))

    @property
    def merges(self) -> bool:
        """Whether several values have one code, as those that differ only by rounding do."""
        return len(self.by_value) > len(self.levels)

    def recode(self, own: Labels) -> IntArray:
        """A block's own codes as the final ones."""
        codes = list(map(self.by_value.get, own.levels, repeat(-1)))
        if codes == list(range(len(codes))):
            return own.codes
        recoded = np.array(codes, dtype=np.intp)[own.codes]
        if -1 in codes and recoded.min() < 0:
            raise changed_error("its values")
        return recoded


@dataclass(frozen=True)
class Codebook:
    """The codes of the response, of the time, and of each factor by its expression."""

    categories: Codes
    occasions: Codes | None
    factors: Mapping[str, Codes]

    def rows(self, block: Factorised) -> Rows | None:
        """A block in the final codes; None if it has no usable row."""
        if block.response is None:
            return None
        request = block.request
        cleaned, roles, occasion = block.cleaned, request.roles, None
        factors: dict[str, Any] = {k: cleaned.values[k].column for k in request.expressions}
        factors.update({k: codes.recode(block.factors[k]) for k, codes in self.factors.items()})
        if self.occasions is not None and block.time is not None:
            occasion = self.occasions.recode(block.time)
        return Rows(
            y=self.categories.recode(block.response),
            factors=factors,
            table=self._table(block, factors, occasion),
            occasion=occasion,
            offset=np.asarray(cleaned.table[roles["offset"]]) if "offset" in roles else None,
            weights=cleaned.weights,
            subject=cleaned.table.get(roles.get("groups", "")),
            matrices=request.matrices if cleaned.kept is None else {},
        )

    def _table(
        self, block: Factorised, factors: Mapping[str, Any], occasion: IntArray | None
    ) -> dict[str, Column]:
        """The user's columns, with each occasion or level that was merged as one number."""
        request, table = block.request, dict(block.cleaned.table)
        coded = [
            (variable, codes, factors[name])
            for name, codes in self.factors.items()
            for variable in request.expressions[name].variables
            if codes.merges and _same_numbers(table[variable], block.cleaned.values[name].column)
        ]
        if self.occasions is not None and self.occasions.merges:
            coded.append((request.roles["time"], self.occasions, occasion))
        for variable, codes, own in coded:
            if not isinstance(table[variable], Labels):
                table[variable] = np.array(codes.levels, dtype=float)[own]
        return table

    def counts(self, contents: Contents, by_time: bool) -> FloatArray:
        """The ratings by stratum and category."""
        category = np.array([self.categories.by_value[grade] for grade, _ in contents.cells])
        stratum, n_strata = np.zeros_like(category), 1
        if by_time and self.occasions is not None:
            stratum = np.array([self.occasions.by_value[time] for _, time in contents.cells])
            n_strata = len(self.occasions.levels)
        shape = n_strata, len(self.categories.levels)
        return cross_tabulate(stratum, category, shape, np.array(list(contents.cells.values())))


def _same_numbers(first: Column, second: Column) -> bool:
    both = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
    return both and np.array_equal(np.asarray(first), np.asarray(second))


def code_response(request: Request, contents: Contents) -> tuple[Codes, list[Note]]:
    categories = request.options.categories
    if categories is None:
        categories = contents.values[request.response.name].levels
    grades = [grade for grade, _ in contents.cells]
    column = holding(contents.response.column(needs_order=categories is None), grades)
    coded, notes = read_response(column, request.response_title, categories)
    return Codes.of(grades, coded), notes


def code_occasions(request: Request, contents: Contents) -> tuple[Codes | None, list[Note]]:
    if (name := request.roles.get("time")) is None:
        return None, []
    times = [time for _, time in contents.cells]
    coded, notes = read_occasions(
        holding(contents.columns[name], times), request.source.title(name)
    )
    return Codes.of(times, coded), notes


def code_factors(
    request: Request, contents: Contents, counts: RowCounts
) -> tuple[Encoder, dict[str, Codes], list[Note]]:
    """The columns of each formula, and the codes of the factors among their expressions."""
    had_missing = {name for gaps in counts.gaps.values() for name in gaps.counts}
    sketches, codes, notes = {}, {}, []
    for name, expression in request.expressions.items():
        value = contents.values[name]
        if (repeats := contents.levels.get(name)) is None:
            sketches[name] = Sketch(math.prod(np.asarray(value.column).shape[1:]))
            continue
        value = replace(value, column=holding(contents.factors[name].column(), list(repeats)))
        # Whole numbers were floats only because pandas had to make room for NaN.
        whole = not had_missing.isdisjoint(expression.variables)
        labels, found = levels_in_use(value, name, whole)
        notes += found
        notes += factor_notes(labels, value, name, counts.ratings, np.array([*repeats.values()]))
        contrast = value.contrast
        if contrast is not None:
            every = _every_level(request, name, value, labels)
            contrast = with_named_level(contrast, every, labels.levels, name)
        sketches[name] = Sketch(1, tuple(labels.levels), contrast)
        codes[name] = Codes.of(repeats, labels)
    return Encoder.of(request, sketches), codes, notes


def _every_level(request: Request, name: str, value: Value, used: Labels) -> Sequence[Any]:
    """In patsy's order, with the unused categories and the levels of rows that were dropped."""
    if value.levels is not None:
        return list(to_pandas(value.levels))
    column, own = value.column, request.expressions[name].factor_column
    if not isinstance(column, Labels) and own is not None and request.source.n_rows:
        column = request.source[own]
    every = as_labels(column, name).sorted().levels
    return every if set(used.levels) <= set(every) else used.levels  # unless rounding merged some


def read_response(
    column: Column, name: str, categories: Iterable[Any] | None
) -> tuple[Labels, list[Note]]:
    """The ratings coded from the lowest category up, with any doubts about the order."""
    labels, notes = as_labels(column, name), []
    if categories is not None:
        known = _checked(categories)
        remedy = "Correct the data, or list the value in categories=."
        labels = Labels(recode(labels, known, name, "the categories given", remedy), known)
    elif labels.ordered:
        notes = label_notes(labels.used().levels, name, "grades") + _order_notes(labels, name)
    elif isinstance(column, Labels):
        labels = _naturally_ordered(labels.used(), name)
    if categories is None:
        labels, found = without_rounding(labels, name)
        notes += found
        notes += _code_notes(labels.used().levels, name)
    limits.require(
        f"Too many categories in {name!r}",
        len(labels.levels),
        limits.MAX_CATEGORIES,
        "Round or group the response.",
    )
    return Labels(labels.codes, labels.levels, declared=True, ordered=True), notes


def _code_notes(levels: Sequence[Any], name: str) -> list[Note]:
    """Statistics packages store a missing value as a grade of its own, or as 99."""
    if len(levels) > 30:
        return []
    odd = [v for v in levels if isinstance(v, str) and v.strip().lower() in _NO_GRADE]
    numbers = {v: number for v in levels if (number := parse_number(v)) is not None}
    rest = [number for number in numbers.values() if not _CODE.fullmatch(text(number))]
    if len(rest) > 1:
        reach = 2 * (max(rest) - min(rest))
        odd += [v for v, n in numbers.items() if not min(rest) - reach <= n <= max(rest) + reach]
    apart = _short_codes({v: number for v, number in numbers.items() if v not in odd})
    if not (odd or apart):
        return []
    message = (
        f"{name!r} has {listing(apart + odd)} among its grades. If that marks a missing value, "
        "replace it with NaN; if it is a grade, list them all in categories=."
    )
    # A 9 above the grades 1 to 5 may be a grade of a longer scale, so alone it does not warn.
    is_clear = odd or min(numbers[v] for v in apart) < 0
    return [Note(message, ValueWarning if is_clear else None)]


def _short_codes(numbers: Mapping[Any, float]) -> list[Any]:
    """Negative digits, 8 or 9, where all the others are the grades 1, 2, 3 and up to 5 at most."""
    apart = [v for v, number in numbers.items() if number in (8, 9) or number in range(-9, 0)]
    rest = sorted(number for v, number in numbers.items() if v not in apart)
    is_mirrored = -len(rest) in numbers.values()  # a scale from -3 to 3 may have no zero
    return apart if rest in ([1, 2, 3], [1, 2, 3, 4], [1, 2, 3, 4, 5]) and not is_mirrored else []


def _checked(categories: Iterable[Any]) -> list[Any]:
    categories = to_pandas(categories)
    if isinstance(categories, str | Set | Mapping) or not isinstance(categories, Iterable):
        raise ValueError(
            f"categories={show(categories)} has no order. Pass a list of the labels, lowest first."
        )
    known = [value.item() if isinstance(value, np.generic) else value for value in categories]
    if len({text(value) for value in known}) < len(known):
        raise ValueError(f"categories= repeats a label ({listing(known, 12)}). List each once.")
    return known


def _naturally_ordered(labels: Labels, name: str) -> Labels:
    levels = labels.levels
    if all(isinstance(level, bool | np.bool_) for level in levels):
        return Labels(labels.codes, levels).sorted()
    words = [level for level in levels if parse_number(level) is None]
    if not words:
        return as_labels(as_numbers(labels, name), name)
    if 2 * len(words) < len(levels):
        raise ValueError(
            f"The response {name!r} mixes numbers with {listing(words)}. If those mark missing "
            "values, replace them with NaN or read the file with na_values=[...]; if they are "
            "grades, pass categories=[...], lowest first."
        )
    twins = near_twins(levels)
    also = f" Some differ only in case or spaces ({listing(twins)}): clean them." if twins else ""
    raise ValueError(
        f"The response {name!r} has labels with no order: {listing(levels, 12)}. Pass "
        f"categories=[...], lowest first, or make it an ordered pandas Categorical.{also}"
    )


def _order_notes(labels: Labels, name: str) -> list[Note]:
    """Numbers sorted as text come out as '1', '10', '2'."""
    levels = list(labels.levels)
    values = [parse_number(level) for level in levels]
    if None in values or any(is_number(level) for level in levels) or levels != sorted(levels):
        return []
    steps = np.diff(np.array(values, dtype=float))
    if (steps > 0).all() or (steps < 0).all():
        return []
    message = (
        f"The categories of {name!r} are ordered as text, not as numbers: {listing(levels, 12)}. "
        "That order was used. Pass categories=[...] to set another."
    )
    return [Note(message, ValueWarning)]
