"""What functions do with rows and missing values, for `reach`.

Those of NumPy and pandas are listed. One of the user's is read as a list of expressions, like a
formula.
"""

from __future__ import annotations

import ast
import inspect
import linecache
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from pandas.api.types import is_scalar

RESULT = "return"  # no variable can have this name


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each row's result comes from that row of every argument. So it is with all of NumPy's ufuncs.
ELEMENTWISE = _names(
    "abs add sub subtract mul multiply div divide truediv floordiv mod pow radd rsub rmul rdiv "
    "rtruediv rfloordiv rmod rpow eq ne lt le gt ge between isclose clip round around round_ fix "
    "sinc where mask select fillna combine_first nan_to_num isna isnull notna notnull "
    "column_stack c_"
)
# These treat their first argument row by row. The others are a table to look in, or options.
LOOKUPS = _names("map apply replace isin digitize interp cut")
CONVERSIONS = _names(
    "astype to_numpy copy array asarray float32 float64 int64 to_numeric to_timedelta Series "
    "Categorical vander rename_categories reorder_categories set_categories add_categories "
    "remove_categories as_ordered as_unordered int8 int16 int32 ravel real rename ones_like "
    "zeros_like full_like boxcox"
)
# These have the table first, and treat their second argument row by row.
TABLE_FIRST = _names("take searchsorted polyval")

# One value from many rows. The first few do not change when rows are repeated.
UNCHANGED_BY_REPEATS = _names("min max amin amax nanmin nanmax ptp any all unique nunique set")
SUMMARIES = UNCHANGED_BY_REPEATS | _names(
    "mean nanmean average median nanmedian mode std nanstd var nanvar sem sum nansum prod count "
    "len size quantile nanquantile percentile nanpercentile value_counts idxmin idxmax corr cov"
)
# Each row's result comes from other rows too.
ACROSS_ROWS = SUMMARIES | _names(
    "groupby transform agg aggregate rolling expanding ewm cumsum cumprod cummax cummin cumcount "
    "ngroup shift roll diff gradient pct_change rank rankdata zscore qcut ffill bfill pad "
    "backfill interpolate duplicated factorize get_dummies sort sort_values sort_index argsort "
    "sample permutation first last nth accumulate reduce"
)

# An operation with one of these names or options deals with the gaps in its operands.
FOR_MISSING_VALUES = _names(
    "fillna combine_first nan_to_num isna isnull isnan isfinite notna notnull fmax fmin "
    "fill_value na_value na"
)
# These give a definite answer for a missing value: NaN > 0 is False.
HIDING_MISSING_VALUES = _names(
    "eq ne lt le gt ge between isclose isin digitize astype get_dummies factorize duplicated "
    "equal not_equal less less_equal greater greater_equal"
)
PRODUCTS = _names("square power pow multiply mul prod cumprod vander polyval")


def is_constant(value: Any) -> bool:
    """Whether it is one value, the same for every row."""
    return is_scalar(value) or (isinstance(value, np.ndarray) and value.size == 1)


def has_entry_for_missing(table: Any) -> bool:
    """Whether the table of map(), or what replace() looks for, covers a missing value."""
    if hasattr(table, "__missing__"):  # a defaultdict
        return True
    keys = table.keys() if hasattr(table, "keys") else table
    listed = np.iterable(keys) and not isinstance(keys, str)
    return any(pd.isna(key) is True for key in (keys if listed else [keys]))


def trace(
    function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> frozenset[int] | None:
    """Call a function of the user's with `Symbol`s in place of columns.

    If that succeeds, the function does nothing but elementwise operations, and the result holds
    the numbers of the symbols that it needs a value of. Otherwise the result is None.
    """
    try:
        result = function(*args, **kwargs)
    except Exception:  # whatever it does with a column, a Symbol cannot
        return None
    return result.needs if isinstance(result, Symbol) else None


class Symbol(NDArrayOperatorsMixin):
    """Stands for a column, holds no values, and allows elementwise operations only.

    It `needs` a value of some columns, but not of those whose gaps were `filled` or tested for. If
    it `compares` them, a gap would pass for False.
    """

    def __init__(
        self, needs: Iterable[int], filled: Iterable[int] = (), compares: bool = False
    ) -> None:
        self.filled, self.compares = frozenset(filled), compares
        self.needs = frozenset(needs) - self.filled

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Symbol:
        if method != "__call__" or ufunc.signature is not None:
            raise TypeError(ufunc)
        return _combined(ufunc.__name__, args, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Symbol:
        if function.__name__ not in ELEMENTWISE:
            raise TypeError(function)
        if function is np.column_stack:
            args = args[0]
        result = _combined(function.__name__, args, kwargs)
        # A value that the condition of np.where does not choose may be missing.
        sure = [args[0], *(a for a in args[1:] if isinstance(a, Symbol) and a.compares)]
        needs = (_combined("", sure, {}) if function is np.where else result).needs
        return Symbol(needs, result.filled, result.compares)

    def isin(self, values: Any) -> Symbol:
        if isinstance(values, Symbol):
            raise TypeError("It looks in all the rows of another column.")
        return self

    def __getattr__(self, name: str) -> Any:
        if name == "values":
            return self
        if name in ("astype", "to_numpy", "copy"):
            return lambda *args, **kwargs: self
        if name not in ELEMENTWISE:
            raise AttributeError(name)
        return lambda *args, **kwargs: _combined(name, (self, *args), kwargs)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A symbol holds no values.")

    __bool__ = __array__


def _combined(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Symbol:
    operands = [*args, *(value for key, value in kwargs.items() if key != "out")]
    if "method" in kwargs or not all(isinstance(v, Symbol) or is_constant(v) for v in operands):
        raise TypeError(name)
    symbols = [operand for operand in operands if isinstance(operand, Symbol)]
    needs = [number for symbol in symbols for number in symbol.needs]
    filled = [number for symbol in symbols for number in symbol.filled]
    filled += [] if FOR_MISSING_VALUES.isdisjoint([name, *kwargs]) else needs
    return Symbol(needs, filled, name in HIDING_MISSING_VALUES or any(s.compares for s in symbols))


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
