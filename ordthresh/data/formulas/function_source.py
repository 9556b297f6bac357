"""A function of the user's as a list of expressions, so that `reach` can read it as a formula."""

from __future__ import annotations

import ast
import inspect
import linecache
from collections.abc import Mapping, Sequence
from types import CodeType, FunctionType
from typing import Any

RESULT = "return"  # no variable can have this name


def steps_of(function: Any) -> list[tuple[str, str]] | None:
    """The name and the code of each assignment, and last the `RESULT` and its code.

    It is None if the source is not found, or has any other kind of statement.
    """
    definition = _definition(function) if isinstance(function, FunctionType) else None
    if definition is None or definition.args.vararg or definition.args.kwarg:
        return None
    if isinstance(definition, ast.Lambda):
        return [(RESULT, ast.unparse(definition.body))]
    steps = []
    for statement in definition.body:
        match statement:
            case ast.Expr(value=ast.Constant()):  # the docstring
                pass
            case ast.Assign(targets=[ast.Name(id=name)], value=value):
                steps.append((name, ast.unparse(value)))
            case ast.Return(value=ast.expr() as value):
                return [*steps, (RESULT, ast.unparse(value))]
            case _:
                break
    return None


def names_in(function: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """What the names in the function stand for at the start of this call."""
    arguments = inspect.signature(function, follow_wrapped=False).bind(*args, **kwargs)
    arguments.apply_defaults()
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    enclosing = {name: cell.cell_contents for name, cell in cells}
    return {**function.__globals__, **enclosing, **arguments.arguments}


def _definition(function: FunctionType) -> ast.FunctionDef | ast.Lambda | None:
    # inspect.getsource cannot tell where a lambda ends, so the whole file is parsed.
    code = function.__code__
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename, function.__globals__)))
    except SyntaxError:
        return None
    functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.Lambda))
    found = [node for node in functions if _defines(node, code)]
    return found[0] if len(found) == 1 else None


def _defines(node: ast.FunctionDef | ast.Lambda, code: CodeType) -> bool:
    return (node.lineno, getattr(node, "name", "<lambda>")) == (code.co_firstlineno, code.co_name)
