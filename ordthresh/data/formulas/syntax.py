"""The names in one Python expression of a formula: columns, functions and the caller's values.

Each mention of a column, and each call of a stateful transform, gets a name of its own. That is
how a column may be called ``C`` or ``I`` and still be used as in ``C(C)``.
"""

from __future__ import annotations

import ast
import builtins
import functools
import types
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import patsy.builtins

from ordthresh._messages import listing, suggestion
from ordthresh.data.formulas.operations import LOOKUPS, PRODUCTS, SUMMARIES

_ALWAYS_KNOWN = {"np": np, **{n: getattr(patsy.builtins, n) for n in patsy.builtins.__all__}}
_FROM_R = {
    **{name: f"np.{name}()" for name in ("log", "log2", "log10", "exp", "sqrt")},
    "factor": "C()",
    "offset": "the option offset=",
    "poly": "I(x ** 2) or bs()",
}
_BITWISE = ast.BitAnd | ast.BitOr | ast.BitXor | ast.LShift | ast.RShift


@dataclass(frozen=True)
class Mention:
    """One place where an expression names a column.

    It is a `factor` if it is the first argument of C(), and `multiplied` if it enters a product
    or a power, where integers would overflow in silence.
    """

    column: str
    factor: bool
    multiplied: bool


@dataclass
class Syntax:
    """An expression's tree, and what the names in it stand for."""

    tree: ast.expr
    mentions: dict[str, Mention] = field(default_factory=dict)
    transforms: dict[str, tuple[str, ast.Call]] = field(default_factory=dict)  # function, call
    outside: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, code: str, columns: Collection[str], outside: Mapping[str, Any]) -> Syntax:
        """Names are looked up among the `columns`, then `outside`, then patsy's and Python's."""
        syntax = cls(parse(code))
        syntax.tree = _Binder(syntax, columns, outside).visit(syntax.tree)
        return syntax

    @property
    def namespace(self) -> dict[str, Any]:
        return {**_ALWAYS_KNOWN, **self.outside}

    def reads_columns(self, node: ast.AST) -> bool:
        return any(getattr(part, "id", None) in self.mentions for part in ast.walk(node))


def parse(code: str) -> ast.expr:
    if code == ".":
        raise ValueError("A formula has no '.' for all the other columns. List its terms.")
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"{code!r} in the formula is not valid Python. If it is the name of a column, "
            f'write Q("{code}").'
        ) from error


def compiled(node: ast.expr) -> types.CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def called_name(node: ast.AST) -> str | None:
    """'log' for ``np.log(x)`` or ``log(x)``, 'clip' for ``x.clip(0)``; None unless it is a call."""
    function = getattr(node, "func", None)
    return getattr(function, "attr", None) or getattr(function, "id", None)


@functools.lru_cache(maxsize=1024)
def possible_columns(code: str) -> tuple[str, ...]:
    """The names that stand where a value for each row could: not ``v`` in ``x - v.mean()``."""
    return tuple(dict.fromkeys(_in_place_of_rows(parse(code))))


def _in_place_of_rows(node: ast.AST) -> Iterator[str]:
    parts, name = list(ast.iter_child_nodes(node)), called_name(node)
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Name):
        parts = [node.slice]
    elif isinstance(node, ast.Call):
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            yield str(node.args[0].value)
        if name in SUMMARIES and not any(called_name(n) == "groupby" for n in ast.walk(node)):
            parts = []
        elif name == "C":
            parts = [*node.args[:1]]
        elif isinstance(node.func, ast.Name):
            parts.remove(node.func)
        elif name in LOOKUPS:
            parts = [node.func]
    for part in parts:
        yield from _in_place_of_rows(part)


def unknown_column(name: Any, available: Collection[Any]) -> ValueError:
    return ValueError(
        f"The data have no column {name!r}.{suggestion(name, available)} "
        f"Their columns are {listing(available, 20)}.{_how_to_read(name, available)}"
    )


def _how_to_read(name: Any, available: Collection[Any]) -> str:
    """A remedy, if the names of the columns show that a file was misread."""
    names = [str(each) for each in available]
    if len(names) == 1 and (marks := [mark for mark in ";\t|" if mark in names[0]]):
        return f" Read the file with sep={marks[0]!r}."
    if str(name) in map(str.strip, names):
        return " Remove the spaces with data.columns = data.columns.str.strip()."
    if names[1:] and all(each.startswith("Unnamed: ") for each in names[1:]):
        return " If the file has lines above its header, read it with skiprows=."
    return ""


class _Binder(ast.NodeTransformer):
    """Renames the columns and transforms in a tree, and records them in its `Syntax`."""

    def __init__(self, syntax: Syntax, columns: Collection[str], outside: Mapping[str, Any]):
        self.syntax, self.columns, self.outside = syntax, columns, outside
        self.path: list[ast.AST] = []  # from the root to the node in hand
        self.local: frozenset[str] = frozenset()  # arguments of lambdas and comprehensions

    def visit(self, node: ast.AST) -> Any:
        self.path.append(node)
        renamed = super().visit(node)
        self.path.pop()
        return renamed

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.columns and node.id not in self.local:
            return self._mention(node.id)
        return self._not_a_column(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        # Beside a column 'time' and the module of that name, time.clip(1, 2) means the column.
        if isinstance(base := node.value, ast.Name):
            module = self.outside.get(base.id, _ALWAYS_KNOWN.get(base.id))
            if isinstance(module, types.ModuleType) and hasattr(module, node.attr):
                self._not_a_column(base)
                return node
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise ValueError(
                "In a formula's expressions, ^ is Python's exclusive or. Write a power as "
                "I(x ** 2)."
            )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            if (quoted := str(node.args[0].value)) not in self.columns:
                raise unknown_column(quoted, self.columns)
            return self._mention(quoted)
        if name in _FROM_R and name not in self.outside:
            raise ValueError(f"The formula calls {name}(), which is R's. Use {_FROM_R[name]}.")
        self._not_a_column(node.func)
        if hasattr(self.syntax.namespace.get(name), "__patsy_stateful_transform__"):
            node.func = ast.Name(f"_transform_{len(self.syntax.transforms)}", ast.Load())
            self.syntax.transforms[node.func.id] = name, node
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        self.generic_visit(node.args)
        names = [part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)]
        outer = self._enter(names)
        node.body = self.visit(node.body)
        self.local = outer
        return node

    def visit_ListComp(self, node: Any) -> ast.AST:
        outer = self.local
        for loop in node.generators:
            loop.iter = self.visit(loop.iter)
            self._enter(part.id for part in ast.walk(loop.target) if isinstance(part, ast.Name))
            loop.ifs = [self.visit(condition) for condition in loop.ifs]
        for part in ("key", "value") if isinstance(node, ast.DictComp) else ("elt",):
            setattr(node, part, self.visit(getattr(node, part)))
        self.local = outer
        return node

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    def visit_NamedExpr(self, node: ast.NamedExpr) -> ast.AST:
        node.value = self.visit(node.value)
        self._enter([node.target.id])
        return node

    def _enter(self, names: Iterable[str]) -> frozenset[str]:
        outer, self.local = self.local, self.local.union(names)
        return outer

    def _mention(self, column: str) -> ast.Name:
        *above, node = self.path
        call = above[0] if len(above) == 1 else None
        factor = isinstance(call, ast.Call) and called_name(call) == "C" and call.args[:1] == [node]
        name = f"_column_{len(self.syntax.mentions)}"
        self.syntax.mentions[name] = Mention(column, factor, _is_multiplied(above))
        return ast.Name(name, ast.Load())

    def _not_a_column(self, node: ast.Name) -> ast.Name:
        name = node.id
        if name in self.local:
            return node
        # A variable of the caller's that is named C or scale does not hide patsy's function.
        hides = name in patsy.builtins.__all__
        if name in self.outside and (not hides or callable(self.outside[name])):
            if self.outside[name] is not _ALWAYS_KNOWN.get(name, self):
                self.syntax.outside[name] = self.outside[name]
        elif name not in _ALWAYS_KNOWN and not hasattr(builtins, name):
            raise unknown_column(name, self.columns)
        return node


def _is_multiplied(above: list[ast.AST]) -> bool:
    """Whether the operations `above` a column multiply it, and none of them needs integers."""
    multiplied = False
    for node in reversed(above):
        name, operator = called_name(node), getattr(node, "op", None)
        if isinstance(node, ast.Compare):
            break
        if name == "groupby":
            return multiplied
        if name in ("C", "astype") or isinstance(node, ast.Subscript):
            return False
        if isinstance(operator, _BITWISE):
            return False
        multiplied |= name in PRODUCTS or isinstance(operator, ast.Mult | ast.Pow)
    return multiplied
