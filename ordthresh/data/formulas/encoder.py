"""From columns to the matrices of the model, in the same way for the fit and for new data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing, show, warn
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.building.cleaning import require_finite
from ordthresh.data.formulas.expression import Expression, Value
from ordthresh.data.formulas.formula import Coding, Sketch
from ordthresh.data.formulas.inputs import Table
from ordthresh.data.formulas.reach import Reach
from ordthresh.data.reading import level_order
from ordthresh.data.reading.columns import (
    Labels,
    as_labels,
    as_numbers,
    missing_in,
    recode,
    without_rounding,
)
from ordthresh.data.reading.other_frames import to_pandas
from ordthresh.data.reading.suspicions import label_notes, numbers_as_text
from ordthresh.data.request import Request

_CHOOSES_LEVEL = {patsy.Treatment: "reference", patsy.Sum: "omit"}

PARTS = ("x", "nominal", "scale", "random")
Factors = dict[str, FloatArray]  # each factor's numbers, or the codes of its levels


@dataclass(frozen=True)
class Encoder:
    """What the formulas learnt from the fitted data.

    `expressions` and `sketches` have an entry for each factor, and `codings` for each part.
    """

    expressions: Mapping[str, Expression]
    sketches: Mapping[str, Sketch]
    codings: Mapping[str, Coding]

    @classmethod
    def of(cls, request: Request, sketches: Mapping[str, Sketch]) -> Encoder:
        codings = {p: Coding.of(request.terms[p], sketches) for p in PARTS if p != "random"}
        random = [
            Coding.of(term.effects, sketches, intercept=True) for term in request.random_terms
        ]
        codings["random"] = Coding.joined(random)
        # The contrasts are in the codings now, and patsy's own objects cannot be pickled.
        sketches = {name: replace(sketch, contrast=None) for name, sketch in sketches.items()}
        return cls(request.expressions, sketches, codings)

    @property
    def variables(self) -> list[str]:
        """The columns that the expressions read."""
        return list(dict.fromkeys(v for e in self.expressions.values() for v in e.variables))

    def _reaching(self, reach: Reach) -> list[str]:
        return [name for name, expression in self.expressions.items() if expression.reach is reach]

    def require_own_rows(self, among: Collection[str] | None = None) -> None:
        """Refuse new data if a row's value depends on the rows that come with it."""
        if names := [n for n in self._reaching(Reach.OTHER_ROWS) if among is None or n in among]:
            raise ValueError(
                f"{listing(names)} depends on all the rows at once, or on values outside the "
                "data, so it would mean something else on other data. Use center() or "
                "standardize(), which remember the fitted data, or compute the column beforehand."
            )

    def factors(self, table: Table) -> Factors:
        """Evaluate the expressions on new rows, none of which may be missing."""
        self.require_own_rows()
        if names := self._reaching(Reach.UNKNOWN):
            warn(
                f"It cannot be told whether {listing(names)} depends on more than its own row. If "
                "it does, it means something else on these data than in the fit. Compute the "
                "column beforehand, or write x.map(function).",
                ValueWarning,
            )
        return {name: self.factor(name, table) for name in self.expressions}

    def factor(self, name: str, table: Table) -> FloatArray:
        """One of the `factors`."""
        expression, levels = self.expressions[name], self.sketches[name].levels
        column = expression.evaluate(table).column
        if missing_in(column) is not None:
            raise ValueError(
                f"{name!r} has no value for some of the new rows. Check the range of "
                f"{listing(expression.variables)}."
            )
        if levels is None:
            numbers = as_numbers(column, name)
            require_finite(numbers, name)
            return numbers
        remedy = "Correct it, or fit again with that level in the data."
        return recode(as_labels(column, name), levels, name, "the levels that were fitted", remedy)


def levels_in_use(value: Value, name: str, whole: bool) -> tuple[Labels, list[Note]]:
    """A factor's levels in order. With `whole`, numbers such as 1.0 and 2.0 become 1 and 2."""
    labels = as_labels(value.column, name, whole)
    if value.levels is not None:
        listed = list(to_pandas(value.levels))
        codes = recode(labels, listed, name, "its levels=", "Add it to them, or drop its rows.")
        return Labels(codes, listed, declared=True).used(), []
    labels, of_rounding = without_rounding(labels.used().sorted(), name)
    labels, of_order = level_order.for_contrast(labels, value.contrast, name)
    return labels, of_rounding + of_order


def with_named_level(contrast: Any, every: Sequence[Any], used: Sequence[Any], name: str) -> Any:
    """The contrast, with its reference or omitted level given by its label.

    patsy takes a whole number that is no label as a position among `every` level. It would count
    the `used` ones here.
    """
    option = _CHOOSES_LEVEL.get(type(contrast))
    if option is None or not isinstance(given := getattr(contrast, option), int | np.integer):
        return contrast
    is_position = given not in every and -len(every) <= given < len(every)
    level = every[int(given)] if is_position else given
    if level in every and level not in used:
        raise ValueError(
            f"{name!r} is measured from the level {show(level)}, which no fitted row has. Choose "
            f"one of {listing(used, 12)}."
        )
    return type(contrast)(level)


def factor_notes(
    labels: Labels, value: Value, name: str, n_ratings: float, repeats: IntArray | None = None
) -> list[Note]:
    """Warnings about a factor's levels, or an error if they cannot be what was meant.

    `repeats` says how many rows each of the `labels` stands for, if not one.
    """
    notes = [] if value.forced else numbers_as_text(labels, name, repeats)
    count, n_rows = len(labels.levels), len(labels) if repeats is None else repeats.sum()
    if count > 50 and count > 0.9 * max(n_ratings, n_rows):
        raise ValueError(
            f"{name!r} is a factor with {count:,} levels ({listing(labels.levels, 3)}) for "
            f"{n_ratings:,.0f} ratings, too many to estimate. If it identifies subjects, pass it "
            "as groups= instead; if it holds numbers, convert it with pandas.to_numeric."
        )
    spelt = Counter(map(str, labels.levels))
    if alike := [level for level in labels.levels if spelt[str(level)] > 1]:
        raise ValueError(
            f"{name!r} mixes text with other values that are spelt the same ({listing(alike)}). "
            "Convert the column with .astype(str)."
        )
    if count == 1:
        text = (
            f"{name!r} is {show(labels.levels[0])} in every row, so it has no effect to estimate."
        )
        notes.append(Note(text, ValueWarning))
    counts = np.bincount(labels.codes, repeats, count)
    return notes + label_notes(labels.levels, name, "levels", counts=counts)
