"""patsy's stateful transforms, such as center() and bs(), which learn from the fitted rows.

Learning has two steps, so that it can run over blocks of rows: `summarise` each block, add the
summaries up, and `adopt` the total. Only the summaries of center() and standardize() add up.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.formulas.inputs import as_array, rows_of
from ordthresh.data.formulas.syntax import compiled
from ordthresh.data.reading.columns import Column, read

_CENTER = patsy.center.__patsy_stateful_transform__
_STANDARDIZE = patsy.standardize.__patsy_stateful_transform__
_ROWS_AT_A_TIME = 1_000_000
_MAX_REPEATED_ROWS = 100_000_000  # a spline keeps all the values that it learns from


@dataclass(frozen=True)
class Arguments:
    """What a transform is called with. `columns` are the places of the `args` that hold rows."""

    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    columns: tuple[int, ...]
    weights: FloatArray | None = None

    @classmethod
    def of(cls, *args: Any, **kwargs: Any) -> Arguments:
        first, *others = args or (kwargs.pop("x"),)
        args = (first if hasattr(first, "shape") else np.asarray(first), *others)
        rows = args[0].shape[:1]
        places = [i for i, arg in enumerate(args) if getattr(arg, "shape", ())[:1] == rows]
        return cls(args, kwargs, tuple(places))

    def read(self, name: str) -> list[Column]:
        return [read(as_array(self.args[place]), name) for place in self.columns]

    def complete(self) -> BoolArray:
        """Which rows have a value in every column."""
        gaps = (np.asarray(pd.isna(self.args[place])) for place in self.columns)
        return ~np.logical_or.reduce([g if g.ndim == 1 else g.any(axis=1) for g in gaps])

    def take(self, rows: IntArray | BoolArray | slice) -> Arguments:
        args = tuple(
            rows_of(arg, rows) if place in self.columns else arg
            for place, arg in enumerate(self.args)
        )
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, args=args, weights=weights)

    def as_floats(self) -> Arguments:
        args = [a.astype(float) if i in self.columns else a for i, a in enumerate(self.args)]
        return replace(self, args=tuple(args))


@dataclass(frozen=True)
class SumsOfSquares:
    """The count, mean and sum of squared deviations of each column, in extended precision.

    Two blocks combine as S = S1 + S2 + (m1 - m2)^2 n1 n2 / (n1 + n2).
    """

    count: float
    mean: FloatArray
    squares: FloatArray

    @classmethod
    def of(cls, values: Any, weights: FloatArray | None) -> SumsOfSquares:
        columns = np.asarray(values, dtype=np.longdouble).reshape(len(values), -1)
        count = len(columns) if weights is None else float(weights.sum())
        mean = np.average(columns, axis=0, weights=weights)
        return cls(count, mean, count * np.average((columns - mean) ** 2, axis=0, weights=weights))

    def __add__(self, other: SumsOfSquares) -> SumsOfSquares:
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap**2 * self.count * other.count / count
        return SumsOfSquares(count, self.mean + gap * other.count / count, squares)


TransformSummary = SumsOfSquares | Arguments


class StatefulTransform:
    """One call of a stateful transform in an expression.

    It learns at `stage` 0, or one stage after the last of the transforms inside its arguments.
    """

    def __init__(self, name: str, function: Any, call: ast.Call, stage: int) -> None:
        self.name, self.stage = name, stage
        self.learner = function.__patsy_stateful_transform__()
        gather = ast.Name("_arguments", ast.Load())
        self.arguments_code = compiled(ast.Call(gather, call.args, call.keywords))

    @property
    def adds_up(self) -> bool:
        """Whether it can learn from blocks of rows that never meet."""
        return type(self.learner) in (_CENTER, _STANDARDIZE)

    def _prepared(self, arguments: Arguments) -> Arguments:
        is_patsys = type(self.learner).__module__.startswith("patsy.")
        return arguments.as_floats() if is_patsys else arguments

    def summarise(self, arguments: Arguments) -> TransformSummary | None:
        """What there is to learn from the complete rows, or None if there are none."""
        complete = arguments.complete()
        if not complete.any():
            return None
        arguments = self._prepared(arguments if complete.all() else arguments.take(complete))
        return SumsOfSquares.of(arguments.args[0], arguments.weights) if self.adds_up else arguments

    def adopt(self, summary: TransformSummary) -> None:
        learner = self.learner
        if isinstance(summary, Arguments):
            for rows in _repeated_rows(summary.weights):
                learner.memorize_chunk(*summary.take(rows).args, **summary.kwargs)
            learner.memorize_finish()
        elif type(learner) is _CENTER:
            learner.memorize_chunk(summary.mean[None])
        else:
            learner.current_n, learner.current_mean = summary.count, summary.mean
            learner.current_M2 = summary.squares

    def apply(self, fitted: IntArray | None, /, *args: Any, **kwargs: Any) -> Any:
        """Transform the complete rows, and give NaN in the others.

        `fitted` are the rows in use, if not all are. The rest may lie beyond a spline's knots.
        """
        arguments = Arguments.of(*args, **kwargs)
        complete = arguments.complete()
        try:
            return self._apply_to(arguments, complete)
        except (NotImplementedError, ValueError):
            if fitted is None:
                raise
        return self._apply_to(arguments, complete & np.isin(np.arange(len(complete)), fitted))

    def _apply_to(self, arguments: Arguments, rows: BoolArray) -> Any:
        if rows.all():
            return self.learner.transform(*self._prepared(arguments).args, **arguments.kwargs)
        whole = np.full(len(rows), np.nan)
        if rows.any():
            values = np.asarray(self._apply_to(arguments.take(rows), rows[rows]))
            kind = float if values.dtype.kind in "fiub" else object
            whole = np.full((len(rows), *values.shape[1:]), np.nan, dtype=kind)
            whole[rows] = values
        if not isinstance(first := arguments.args[0], pd.Series | pd.DataFrame):
            return whole
        return (pd.Series if whole.ndim == 1 else pd.DataFrame)(whole, index=first.index)


def _repeated_rows(weights: FloatArray | None) -> Iterator[IntArray | slice]:
    """The positions of the rows, each as often as its weight says, a chunk at a time."""
    if weights is None:
        yield slice(None)
        return
    ends = np.cumsum(weights)
    if ends[-1] > _MAX_REPEATED_ROWS:
        raise ValueError(
            f"splines learn from the repeated rows, and freq_weights add up to {ends[-1]:,.0f}; "
            "compute the transformed columns beforehand"
        )
    for start in range(0, int(ends[-1]), _ROWS_AT_A_TIME):
        copies = np.arange(start, min(start + _ROWS_AT_A_TIME, ends[-1]))
        yield np.searchsorted(ends, copies, side="right")
