"""One Python expression of a formula, such as ``np.log(dose)`` or ``C(variety, Sum)``.

It is evaluated as patsy evaluates it: on the user's Series, with patsy's functions and stateful
transforms. Unlike patsy's factors, it knows which rows it reads and it can be pickled.
"""

from __future__ import annotations

import ast
import copy
import functools
import types
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ordthresh._messages import listing, suggestion
from ordthresh._typing import IntArray
from ordthresh.data.formulas import captured, inputs, reach
from ordthresh.data.formulas.examples import Examples, telling_rows
from ordthresh.data.formulas.inputs import FrameTable, Table
from ordthresh.data.formulas.reach import Reach
from ordthresh.data.formulas.stateful_transforms import (
    Arguments,
    StatefulTransform,
    TransformSummary,
)
from ordthresh.data.formulas.syntax import Syntax, compiled
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column

_MARKED_AS_FACTOR = type(patsy.builtins.C(None))


@dataclass(frozen=True)
class Value:
    """What an expression gave. `forced` says that it was wrapped in C(), with these options."""

    column: Column
    forced: bool = False
    contrast: Any = None
    levels: Any = None

    def take(self, rows: IntArray | None) -> Value:
        return self if rows is None else replace(self, column=self.column[rows])

    def __getstate__(self) -> dict[str, Any]:
        # It travels from the workers, and patsy's contrasts refuse to be pickled.
        return {**vars(self), "contrast": captured.store(self.contrast)}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update(state, **captured.restore({"contrast": state["contrast"]}))


class Expression:
    """An expression, named by its code. ``Expression(name)`` is a column as it stands.

    Attributes
    ----------
    variables : tuple of str
        The columns that it reads.
    required : tuple of str
        Those of them without which a row has no value.
    computed : bool
        Whether it does anything to them.
    reach, pooled
        Which other rows it reads; see `reach.Reading`.
    dtypes : dict
        The dtypes of the columns that were narrower than float64 in the fit.
    examples : Examples or None
        If it calls a function of the user's, which a saved file may know by its name alone.
    """

    def __init__(self, name: str) -> None:
        self.name, self.computed = name, False
        self.variables: tuple[str, ...] = (name,)
        self.required: tuple[str, ...] = (name,)
        self.reach = Reach.OWN_ROW
        self.pooled: set[str | None] = set()
        self.dtypes: dict[str, str] = {}
        self.transforms: dict[str, StatefulTransform] = {}
        self.examples: Examples | None = None
        self._is_unproven = False  # restored from a file, and not yet tried on its examples
        self._syntax: Syntax | None = None
        self._unusable: Mapping[str, Any] | None = None  # a saved state that lacks a value

    @classmethod
    def parse(
        cls,
        code: str,
        available: Collection[str],
        outside: Mapping[str, Any],
        n_rows: int | None = None,
    ) -> Expression:
        """Bind the code to the `available` columns, and to the caller's names `outside`."""
        expression = cls(code)
        if code in available and code.isidentifier():
            return expression
        syntax = Syntax.of(code, available, outside)
        variables = tuple(dict.fromkeys(m.column for m in syntax.mentions.values()))
        expression.variables = expression.required = variables
        if variables and isinstance(syntax.tree, ast.Name):  # Q("a name")
            return expression
        expression._bind(syntax)
        reading = reach.read(syntax, n_rows)
        expression.required = tuple(name for name in variables if name in reading.required)
        expression.reach, expression.pooled = reading.reach, reading.pooled
        if not variables:
            expression._require_rows(available)
        return expression

    def _bind(self, syntax: Syntax) -> None:
        self.computed, self._syntax, self._code = True, syntax, compiled(syntax.tree)
        found: dict[str, StatefulTransform] = {}
        for key, (name, call) in reversed(syntax.transforms.items()):  # the inner ones first
            inside = (found.get(getattr(node, "id", "")) for node in ast.walk(call))
            stage = max((transform.stage + 1 for transform in inside if transform), default=0)
            found[key] = StatefulTransform(name, syntax.namespace[name], call, stage)
        self.transforms = {key: found[key] for key in syntax.transforms}

    def _require_rows(self, available: Collection[str]) -> None:
        """Without a column, it must at least be an array. Often it is a misspelt name."""
        if self.transforms:
            return
        value = self._run(self._code, {}, None, pd.RangeIndex(0))
        if not np.ndim(_unmarked(value)):
            raise ValueError(
                f"{self.name!r} in the formula reads no column of the data."
                f"{suggestion(self.name, available)} The columns are {listing(available, 20)}."
            )

    @property
    def outside(self) -> Mapping[str, Any]:
        """The values that it takes from the formula's caller, by name."""
        return {} if self._syntax is None else self._syntax.outside

    @property
    def column(self) -> str | None:
        """The column, if the expression is no more than that."""
        return None if self.computed else self.variables[0]

    @property
    def factor_column(self) -> str | None:
        """The column, if the expression is C() of that."""
        mentions = () if self._syntax is None else self._syntax.mentions.values()
        return next((mention.column for mention in mentions if mention.factor), None)

    @property
    def n_stages(self) -> int:
        """How deeply stateful transforms are nested in it."""
        return max((transform.stage + 1 for transform in self.transforms.values()), default=0)

    def evaluate(self, table: Table, fitted: IntArray | None = None) -> Value:
        """The value in each row of the table. `fitted` are the rows in use, if not all are."""
        if not self.computed:
            return Value(table[self.variables[0]])
        if self._unusable is not None:
            lost = self._unusable["outside"].keys() - captured.restore(self._unusable["outside"])
            raise ValueError(
                f"{self.name!r} uses {listing(sorted(lost))}, which could not be pickled with the "
                "results. Define it at the top level of a module, and fit again."
            )
        if self._is_unproven:
            self._require_same_meaning()
        index = self._index(table)
        run = functools.partial(self._run, self._code, table, fitted)
        result = run(index)
        box = result if isinstance(result, _MARKED_AS_FACTOR) else None
        values = self._in_order(_unmarked(result), index, lambda labels: _unmarked(run(labels)))
        column = columns.read(inputs.as_array(values), self.name)
        if len(column) != len(index):
            raise self._length_error()
        return Value(column, True, box.contrast, box.levels) if box else Value(column)

    def values(self, table: Table) -> Column:
        return self.evaluate(table).column

    @property
    def users_code(self) -> list[str]:
        """The names of the functions and modules that it takes from the user."""
        return [name for name, value in self.outside.items() if captured.is_users_code(value)]

    def keep_examples(self, table: Table) -> None:
        """Once it has learnt. `table` has the fitted values of its columns, of any lengths."""
        if self.users_code and self.reach is not Reach.OTHER_ROWS:
            self.examples = Examples.made_up({v: table[v] for v in self.variables}, self.values)

    def _require_same_meaning(self) -> None:
        assert self.examples is not None
        trusted = copy.copy(self)
        trusted._is_unproven = False
        if not self.examples.are_met_by(trusted.values):
            raise ValueError(
                f"{self.name!r} gives other values than it gave in the fit, so "
                f"{listing(self.users_code)} has changed since the results were saved. Restore "
                "it and load them again, or fit again."
            )
        self._is_unproven = False

    def arguments(self, stage: int, table: Table, fitted: IntArray | None) -> dict[str, Arguments]:
        """What each transform of this stage is called with, in the fitted rows."""
        found, index = {}, self._index(table)
        for key, transform in self.transforms.items():
            if transform.stage == stage:
                given = self._arguments_of(transform, table, fitted, index)
                found[key] = given if fitted is None else given.take(fitted)
        return found

    def _arguments_of(
        self, transform: StatefulTransform, table: Table, fitted: IntArray | None, index: pd.Index
    ) -> Arguments:
        run = functools.partial(self._run, transform.arguments_code, table, fitted)

        def argument(place: int, labels: pd.Index) -> Any:
            return run(labels).args[place]

        given = run(index)
        args = list(given.args)
        for place in given.columns:
            args[place] = self._in_order(args[place], index, functools.partial(argument, place))
        if len(args[0]) != len(index):
            raise self._length_error()
        return replace(given, args=tuple(args))

    def summarise(self, key: str, arguments: Arguments) -> TransformSummary | None:
        return self._attempt(self.transforms[key].summarise, arguments)

    def adopt(self, key: str, summary: TransformSummary) -> None:
        self._attempt(self.transforms[key].adopt, summary)

    def _index(self, table: Table) -> pd.Index:
        if not isinstance(table, FrameTable):
            return pd.RangeIndex(len(table[self.variables[0]]))
        # Within a row labels mean nothing, and repeated ones would only trouble pandas.
        return pd.RangeIndex(len(table.index)) if self.reach is Reach.OWN_ROW else table.index

    def _run(
        self, code: types.CodeType, table: Table, fitted: IntArray | None, index: pd.Index
    ) -> Any:
        syntax = self._syntax
        assert syntax is not None

        def run(given: Mapping[str, inputs.Given]) -> Any:
            names = {**syntax.namespace, "_arguments": Arguments.of}
            for key, transform in self.transforms.items():
                names[key] = functools.partial(transform.apply, fitted)
            for key, mention in syntax.mentions.items():
                name = mention.column
                names[key] = table[name]
                if not mention.factor:
                    options = mention.multiplied, self.dtypes.get(name)
                    names[key] = inputs.as_input(table[name], given.get(name), index, *options)
            return eval(code, names)

        given = getattr(table, "given", {})
        try:
            return self._attempt(run, given)
        except ValueError:
            if all(
                isinstance(v, pd.Series) and isinstance(v.dtype, np.dtype) for v in given.values()
            ):
                raise
        # Plain Series allow more than arrays do, and more than nullable and Arrow dtypes, on
        # which np.where(x > 0, x, 0) fails.
        return self._attempt(run, {})

    def _attempt(self, step: Callable[[Any], Any], argument: Any) -> Any:
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported by name later
                return step(argument)
        except (MemoryError, Warning):
            raise
        except Exception as error:
            subject = listing(self.variables) or "it"
            raise ValueError(
                f"{self.name!r} could not be evaluated ({type(error).__name__}: {error}). Check "
                f"that {subject} holds values of the type and range it needs."
            ) from error

    def _in_order(self, result: Any, index: pd.Index, evaluate: Callable[[pd.Index], Any]) -> Any:
        # Without a column of the data, only its labels say which row a value belongs to.
        return inputs.in_order_of_rows(
            result, index, self.name, evaluate if self.variables else None
        )

    def _length_error(self) -> ValueError:
        return ValueError(
            f"{self.name!r} does not give one value a row. Rewrite it so that it does."
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Expression:
        return copy.copy(self)

    def __copy__(self) -> Expression:
        # It does not change once it has learnt, so copies can share the caller's values.
        other = object.__new__(Expression)
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> Mapping[str, Any]:
        """Plain values only. `transforms` are what each learnt, from left to right in the code."""
        if self._unusable is not None:
            return self._unusable
        # One that reads other rows is never evaluated again, and may hold a whole frame.
        needed = self._syntax is not None and self.reach is not Reach.OTHER_ROWS
        outside = self.outside if needed else {}
        return {
            "name": self.name,
            "computed": self.computed,
            "variables": self.variables,
            "required": self.required,
            "reach": self.reach.name,
            "dtypes": self.dtypes,
            "examples": self.examples,
            "outside": {name: captured.store(value) for name, value in outside.items()},
            "transforms": [vars(t.learner) for t in self.transforms.values()] if needed else [],
        }

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        Expression.__init__(self, state["name"])
        self.computed, self.reach = state["computed"], Reach[state["reach"]]
        self.variables, self.required = tuple(state["variables"]), tuple(state["required"])
        self.dtypes = dict(state["dtypes"])
        if not self.computed:
            return
        outside = captured.restore(state["outside"])
        if self.reach is Reach.OTHER_ROWS or len(outside) < len(state["outside"]):
            self._unusable = state
            return
        self._bind(Syntax.of(self.name, self.variables, outside))
        self.examples = state.get("examples")
        self._is_unproven = self.examples is not None
        for transform, learnt in zip(self.transforms.values(), state["transforms"], strict=True):
            vars(transform.learner).update(learnt)


def _unmarked(result: Any) -> Any:
    """The values inside C(), or the result itself."""
    return result.data if isinstance(result, _MARKED_AS_FACTOR) else result


def depends_on_other_rows(expression: Expression, table: FrameTable, whole: Column) -> bool:
    """Try an expression of unknown reach on a few pairs of rows.

    A value that differs from the one in the `whole` table proves that it reads other rows.
    Agreement proves nothing.
    """
    rows = telling_rows(table)
    for pair in map(np.array, zip(rows, rows[1:], strict=False)):
        if not Examples(table.take(pair), whole[pair]).are_met_by(expression.values):
            return True
    return False
