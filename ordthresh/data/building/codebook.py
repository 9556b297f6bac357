"""The codes of the categories, occasions and levels, settled once for all the blocks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np

from ordthresh._messages import Note
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.blocks import changed_error
from ordthresh.data.building.inventory import Contents, Factorised, RowCounts
from ordthresh.data.building.response import read_response
from ordthresh.data.building.rows import Rows
from ordthresh.data.building.subjects import read_occasions
from ordthresh.data.design import cross_tabulate
from ordthresh.data.formulas.encoder import Encoder, factor_notes, levels_in_use
from ordthresh.data.formulas.formula import Sketch
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.data.reading.kinds import holding
from ordthresh.data.request import Request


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
        sketches[name] = Sketch(1, tuple(labels.levels), value.contrast)
        codes[name] = Codes.of(repeats, labels)
    return Encoder.of(request, sketches), codes, notes
