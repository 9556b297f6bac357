"""Which rows an expression reads, decided from its syntax.

``np.log(dose)`` reads its own row, so it means the same in a partition, or in new data, as in the
whole frame. ``x - x.mean()`` does not. Trying an expression on a few rows could not prove the
difference: ``event.groupby(id).cummax()`` is 0 in nearly any rows that one picks.

This analysis, with `operations` and `syntax`, is frozen. A case that it does not know stays
unknown, and the user computes that column beforehand.
"""

from __future__ import annotations

import ast
import contextlib
import enum
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from ordthresh.data.formulas import operations
from ordthresh.data.formulas.captured import is_from_a_library
from ordthresh.data.formulas.operations import Symbol
from ordthresh.data.formulas.syntax import Syntax, called_name, compiled

_ROWWISE_ATTRIBUTES = ("values", "array", "real", "str", "dt", "cat")
_DISTRIBUTION_FUNCTIONS = ("cdf", "sf", "pdf", "ppf", "isf", "logcdf", "logsf", "logpdf")
_INTERPOLANTS = ("interp1d", "CubicSpline", "PchipInterpolator", "BSpline")  # of SciPy
_ACROSS_ROWS_OPTIONS = ("method", "limit", "by_row")  # as in fillna(method="ffill")
_TABLES = np.ndarray | pd.Series | type(pd.Series().loc)  # table[g] looks up each row's value
_DEEPEST = 3  # how far functions of the user's are followed into one another
_FAILED = object()


class Reach(enum.IntEnum):
    """How far beyond its own row the value of an expression reaches."""

    OWN_ROW = 0
    # Its options come from the fitted rows and are remembered: C(g, levels=g.unique()).
    OPTIONS = 1
    UNKNOWN = 2
    OTHER_ROWS = 3


@dataclass
class Reading:
    """What an expression reads.

    `required` are the columns without which a row has no value. `pooled` has an entry for each
    operation that would change if rows were repeated: the column that it groups by, or None.
    """

    reach: Reach = Reach.OWN_ROW
    required: set[str] = field(default_factory=set)
    pooled: set[str | None] = field(default_factory=set)


def read(syntax: Syntax, n_rows: int | None, depth: int = 0) -> Reading:
    """`depth` is the number of the user's functions that the expression lies within."""
    reader = _Reader(syntax, n_rows, depth)
    reader.follow(syntax.tree, True)
    if not syntax.mentions:
        reader.extend(Reach.OTHER_ROWS)
    for node in ast.walk(syntax.tree):
        if _provides_for_gaps(node, syntax):
            reader.found.required.difference_update(map(reader.column, ast.walk(node)))
    return reader.found


def _provides_for_gaps(node: ast.AST, syntax: Syntax) -> bool:
    """Whether this very operation fills or tests the missing values of its operands."""
    own = (part for part in ast.iter_child_nodes(node) if not syntax.reads_columns(part))
    words = {called_name(node), *(k.arg for k in getattr(node, "keywords", ()))}
    found = operations.FOR_MISSING_VALUES & words.union(*map(_words, own))
    return bool(found) and isinstance(node, ast.Call | ast.ListComp)


def _words(tree: ast.AST) -> set[str]:
    return {getattr(node, key, "") for node in ast.walk(tree) for key in ("id", "attr", "arg")}


class _Reader:
    """Follows a tree from its root down to the columns.

    `needed` says that the value in hand must not be missing: nothing above could replace it.
    """

    def __init__(self, syntax: Syntax, n_rows: int | None, depth: int) -> None:
        self.syntax, self.n_rows, self.depth, self.found = syntax, n_rows, depth, Reading()

    def extend(self, reach: Reach) -> None:
        self.found.reach = max(self.found.reach, reach)

    def follow(self, node: ast.AST, needed: bool) -> None:
        if (column := self.column(node)) is not None:
            self.found.required.update([column] if needed else [])
        elif not self.syntax.reads_columns(node):
            self._operand_from_outside(node)
        elif isinstance(node, ast.Call):
            self._call(node, needed)
        elif isinstance(node, ast.Attribute):
            self._attribute(node, needed)
        elif isinstance(node, ast.Subscript):
            self._subscript(node, needed)
        elif isinstance(node, ast.Compare):  # NaN > 0 is False, and would pass for a value
            self._follow_all([node.left, *node.comparators], True)
        elif isinstance(node, ast.UnaryOp):
            self.follow(node.operand, needed)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
            self.follow(node.left, needed)
            self._options([node.right])
        elif isinstance(node, ast.BinOp):
            self._follow_all([node.left, node.right], needed)
        elif isinstance(node, ast.IfExp) and not self.syntax.reads_columns(node.test):
            self._follow_all([node.body, node.orelse], False)
        elif isinstance(node, ast.ListComp) and len(node.generators) == 1:
            loop = node.generators[0]
            zipped = isinstance(loop.iter, ast.Call) and called_name(loop.iter) == "zip"
            self._follow_all(getattr(loop.iter, "args", ()) if zipped else [loop.iter], True)
            self._options([node.elt, *loop.ifs])
        else:
            self._beyond(node, Reach.UNKNOWN)

    def _follow_all(self, nodes: Iterable[ast.AST], needed: bool) -> None:
        for node in nodes:
            self.follow(node, needed)

    def _beyond(self, node: ast.AST, reach: Reach) -> None:
        """An operation that is not known to keep to a row. What is inside it still counts."""
        self.extend(reach)
        parts = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            parts = [node.func.value, *node.args, *node.keywords]
        self._follow_all(filter(self.syntax.reads_columns, parts), False)

    def _options(self, nodes: Iterable[ast.AST]) -> None:
        """Arguments that serve every row alike, as the bins of pandas.cut do."""
        for node in filter(self.syntax.reads_columns, nodes):
            self.extend(Reach.UNKNOWN)
            self.follow(node, False)

    def _remembered_options(self, nodes: Iterable[ast.AST]) -> None:
        """Arguments that are evaluated for the fit only, as the knots of a spline are."""
        for node in filter(self.syntax.reads_columns, nodes):
            self.extend(Reach.OPTIONS)
            inner = _Reader(self.syntax, self.n_rows, self.depth)
            inner.follow(node, False)
            self.found.pooled |= inner.found.pooled

    def column(self, node: ast.AST) -> str | None:
        mention = self.syntax.mentions.get(getattr(node, "id", ""))
        return None if mention is None else mention.column

    def _value(self, node: Any) -> Any:
        """The value of a part that reads no column."""
        if isinstance(node, ast.Constant):
            return node.value
        try:
            with np.errstate(all="ignore"):
                return eval(compiled(node), self.syntax.namespace)
        except Exception:  # it is reported when the whole expression is evaluated
            return _FAILED

    def _operand_from_outside(self, node: ast.AST) -> None:
        value = self._value(node)
        if isinstance(value, pd.Series | pd.DataFrame):
            self.extend(Reach.OTHER_ROWS)
        elif not operations.is_constant(value):
            one_a_row = isinstance(value, np.ndarray | list) and len(value) == self.n_rows
            self.extend(Reach.OTHER_ROWS if one_a_row else Reach.UNKNOWN)

    def _attribute(self, node: ast.Attribute, needed: bool) -> None:
        accessor = getattr(node.value, "attr", None)
        if node.attr in _ROWWISE_ATTRIBUTES or accessor == "dt":
            self.follow(node.value, needed)
        elif accessor == "cat" and node.attr == "codes":
            # A column has its categories already; astype("category") takes them from the rows.
            categorical = node.value.value  # type: ignore[attr-defined]
            known = self.column(categorical) is not None or called_name(categorical) == "cut"
            self.extend(Reach.OWN_ROW if known else Reach.UNKNOWN)
            self.follow(categorical, True)
        else:
            self._beyond(node, Reach.UNKNOWN)

    def _subscript(self, node: ast.Subscript, needed: bool) -> None:
        first = node.slice.elts[0] if isinstance(node.slice, ast.Tuple) else None
        every_row = isinstance(first, ast.Slice) and not (first.lower or first.upper or first.step)
        if getattr(node.value, "attr", None) == "str" or every_row:  # s.str[0] or matrix[:, 0]
            self.follow(node.value, needed)
            self._options([node.slice])
        elif (table := self._value(node.value)) is np.c_ or isinstance(table, _TABLES):
            self._follow_all(_elements(node.slice), True)
        else:
            self._beyond(node, Reach.UNKNOWN)

    def _call(self, node: ast.Call, needed: bool) -> None:
        function, options = node.func, [keyword.value for keyword in node.keywords]
        if isinstance(function, ast.Attribute) and self.syntax.reads_columns(function):
            self._method(node, function, needed)
        elif getattr(function, "id", None) in self.syntax.transforms:
            name, _ = self.syntax.transforms[function.id]  # type: ignore[attr-defined]
            n_columns, arguments = len(node.args) if name == "te" else 1, [*node.args, *options]
            self._follow_all(arguments[:n_columns], needed)
            self._remembered_options(arguments[n_columns:])
        elif self.syntax.reads_columns(function):
            self._beyond(node, Reach.UNKNOWN)
        elif (called := self._value(function)) is patsy.builtins.C:
            self._follow_all(node.args[:1], needed)
            self._remembered_options([*node.args[1:], *options])
        elif called is patsy.builtins.I or _is_elementwise(called):
            self._elementwise(getattr(called, "__name__", ""), node, node.args, needed)
        elif is_from_a_library(called):
            self._named(getattr(called, "__name__", ""), node, node.args, needed)
        else:
            self._function_of_the_user(called, node, needed)

    def _method(self, node: ast.Call, method: ast.Attribute, needed: bool) -> None:
        accessor, name = getattr(method.value, "attr", None), method.attr
        if accessor in ("str", "dt") and name not in ("cat", "get_dummies"):
            self.follow(method.value, True)
            self._options([*node.args, *(keyword.value for keyword in node.keywords)])
        elif name == "pipe" and node.args and not self.syntax.reads_columns(node.args[0]):
            self._call(
                ast.Call(node.args[0], [method.value, *node.args[1:]], node.keywords), needed
            )
        else:
            self._named(name, node, [method.value, *node.args], needed)

    def _named(self, name: str, node: ast.Call, args: list[ast.expr], needed: bool) -> None:
        """A function or method of NumPy, pandas, SciPy or Python; `args` include a method's own."""
        keywords = {keyword.arg: keyword.value for keyword in node.keywords}
        options = [*args[1:], *keywords.values()]
        reads_others = any(option in keywords for option in _ACROSS_ROWS_OPTIONS)
        if args and (across_columns := _across_columns(name, args, keywords)):
            self._follow_all(across_columns, False)
            self._options(options)
        elif _may_keep_to_a_row(name, node, args):
            self._beyond(node, Reach.UNKNOWN)
        elif name in operations.ACROSS_ROWS or reads_others or self._finds_bins(name, node):
            if name not in operations.UNCHANGED_BY_REPEATS | {"groupby", "cut"}:
                self.found.pooled.add(self._grouping(args[0]) if args else None)
            self._beyond(node, Reach.OTHER_ROWS)
            if args and name in operations.HIDING_MISSING_VALUES:
                self.follow(args[0], True)
        elif name in operations.ELEMENTWISE:
            self._elementwise(name, node, args, needed)
        elif args and (
            name in operations.CONVERSIONS or name == "to_datetime" and "format" in keywords
        ):
            self.follow(args[0], needed or name in operations.HIDING_MISSING_VALUES)
            self._options(options)
        elif args and options and name in operations.LOOKUPS:
            table = keywords.get("to_replace", options[0])
            self.follow(args[0], self._lookup_needs_a_value(name, table, needed))
            self._options(options)
        elif len(args) == 2 and name in operations.TABLE_FIRST:
            self.follow(args[1], True)
            self._options([args[0], *keywords.values()])
        else:
            self._beyond(node, Reach.UNKNOWN)

    def _elementwise(self, name: str, node: ast.Call, args: list[ast.expr], needed: bool) -> None:
        needed |= name in operations.HIDING_MISSING_VALUES
        operands = [*args, *(k.value for k in node.keywords if k.arg != "dtype")]
        if name not in ("where", "mask", "select"):
            stacked = name == "column_stack"
            self._follow_all(_elements(operands[0]) if stacked else operands, needed)
            return
        # A value that the condition does not choose may be missing.
        is_method = args is not node.args
        for place, operand in enumerate(operands):
            parts = _elements(operand) if name == "select" else [operand]
            self._follow_all(parts, place == int(is_method))

    def _lookup_needs_a_value(self, name: str, node: ast.expr, needed: bool) -> bool:
        """It does unless its table, or the function that it applies, provides for a gap."""
        if name not in ("map", "apply", "replace"):
            return True
        table = None if self.syntax.reads_columns(node) else self._value(node)
        if name == "apply" and isinstance(table, str):  # apply("cumsum")
            self.extend(Reach.UNKNOWN)
        if not callable(table):
            return needed and not operations.has_entry_for_missing(table)
        words = getattr(getattr(table, "__code__", None), "co_names", ())
        return operations.FOR_MISSING_VALUES.isdisjoint(words)

    def _finds_bins(self, name: str, node: ast.Call) -> bool:
        """Whether it is pandas.cut with a number of bins, which divides the range of the rows."""
        bins = [*node.args[1:2], *(k.value for k in node.keywords if k.arg == "bins")]
        return name == "cut" and any(operations.is_constant(self._value(part)) for part in bins)

    def _grouping(self, node: ast.AST) -> str | None:
        """'id' for ``x.groupby(id)`` and for ``x.groupby(id).rolling(2)``."""
        while isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            if node.func.attr == "groupby":
                keys = [*node.args[:1], *(k.value for k in node.keywords if k.arg == "by")]
                return self.column(keys[0]) if keys else None
            if node.func.attr not in ("rolling", "expanding", "ewm"):
                break
            node = node.func.value
        return None

    def _function_of_the_user(self, function: Any, node: ast.Call, needed: bool) -> None:
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        values = [
            Symbol([number]) if self.syntax.reads_columns(part) else self._value(part)
            for number, part in enumerate(parts)
        ]
        named = dict(
            zip((str(k.arg) for k in node.keywords), values[len(node.args) :], strict=True)
        )
        call = function, values[: len(node.args)], named
        if (needs := operations.trace(*call)) is None and self.depth < _DEEPEST:
            with contextlib.suppress(Exception):  # a faulty call is reported when it is evaluated
                needs = self._trace_source(*call)
        if needs is None:
            self._beyond(node, Reach.UNKNOWN)
            return
        for number, part in enumerate(parts):
            if isinstance(values[number], Symbol):
                self.follow(part, number in needs)

    def _trace_source(
        self, function: Any, args: list[Any], kwargs: Mapping[str, Any]
    ) -> frozenset[int] | None:
        """As `operations.trace`, from the function's source: each line must keep to its row."""
        if (steps := operations.steps_of(function)) is None:
            return None
        names = operations.names_in(function, args, kwargs)
        for target, code in steps:
            columns = [name for name, value in names.items() if isinstance(value, Symbol)]
            syntax = Syntax.of(code, columns, names)
            # In a function center() remembers nothing, and a variable's categories may be new.
            if syntax.transforms or "codes" in _words(syntax.tree):
                return None
            if not syntax.mentions:
                names[target] = eval(compiled(syntax.tree), syntax.namespace)
            elif (found := read(syntax, self.n_rows, self.depth + 1)).reach is Reach.OWN_ROW:
                names[target] = Symbol(n for name in found.required for n in names[name].needs)
            else:
                self.found.pooled.update(None for _ in found.pooled)
                return None
        result = names[operations.RESULT]
        return result.needs if isinstance(result, Symbol) else None


def _elements(node: ast.expr) -> list[ast.expr]:
    return list(node.elts) if isinstance(node, ast.List | ast.Tuple) else [node]


def _across_columns(
    name: str, args: list[ast.expr], keywords: Mapping[str | None, ast.expr]
) -> list[ast.expr]:
    """The operands of a call such as ``np.mean([x, z], axis=0)``, which keeps to each row."""
    listed = isinstance(args[0], ast.List | ast.Tuple)
    axis = getattr(keywords.get("axis"), "value", 0 if name == "reduce" else None)
    if name in ("concat", "stack"):
        rowwise = listed and axis == 1
    else:  # a list has a row for each column, and a matrix a column
        rowwise = name in operations.SUMMARIES | {"reduce"} and axis == (0 if listed else 1)
    return _elements(args[0]) if rowwise else []


def _may_keep_to_a_row(name: str, node: ast.Call, args: list[ast.expr]) -> bool:
    """Whether its name says too little, as in ``x.transform(f)``, ``m.sum(1)`` or ``len(x)``."""
    if name in ("transform", "len", "size"):
        return not any(called_name(part) == "groupby" for part in ast.walk(node))
    axes = [k.value for k in node.keywords if k.arg == "axis"]
    axes = axes or args[1:2] * (name in operations.SUMMARIES and "tile" not in name)
    return any(ast.unparse(a) != "0" or isinstance(args[0], ast.List) for a in axes if args)


def _is_elementwise(function: Any) -> bool:
    if isinstance(function, np.ufunc | np.vectorize):
        return function.signature is None
    if isinstance(function, np.poly1d) or type(function).__name__ in _INTERPOLANTS:
        return True
    owner = type(getattr(function, "__self__", None)).__module__
    return owner.startswith("scipy.stats") and function.__name__ in _DISTRIBUTION_FUNCTIONS
