"""Whether the expressions mean the same in every block as they would in the whole data.

One that is known to read other rows is refused. One of unknown reach is tried: some rows of every
block are evaluated together, and must keep the values that they had at home.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note
from ordthresh.data.blocks import Blocks, add_by_key
from ordthresh.data.building.inventory import Factorised
from ordthresh.data.formulas.examples import Examples, telling_rows
from ordthresh.data.formulas.expression import Expression
from ordthresh.data.formulas.reach import Reach
from ordthresh.data.request import Request

_MOST_BLOCKS = 1_000  # whose examples are collected


def require_partitionable(request: Request) -> None:
    """Refuse what the syntax alone shows to mean something else in each partition."""
    for expression in request.all_expressions:
        for transform in expression.transforms.values():
            if not transform.adds_up:
                raise ValueError(
                    f"{transform.name}() in {expression.name!r} learns from all the rows at once, "
                    "which the partitions of a Dask DataFrame do not allow. Of patsy's stateful "
                    "transforms only center() and standardize() work: compute the columns "
                    "beforehand."
                )
        is_lazy = any(hasattr(type(v), "__dask_graph__") for v in expression.outside.values())
        if is_lazy or expression.pooled or expression.reach not in (Reach.OWN_ROW, Reach.UNKNOWN):
            raise _other_rows_error(expression)


def tried_across_blocks(request: Request, blocks: Blocks[Factorised]) -> list[Note]:
    """A warning for each expression of unknown reach that passes. It takes a pass, if any is."""
    doubtful = [e for e in request.all_expressions if e.reach is not Reach.OWN_ROW]
    trials = blocks.fold(_trials, add_by_key) if doubtful else {}
    for expression in doubtful:
        if not trials[expression.name].is_passed_by(expression):
            raise _other_rows_error(expression)
    text = (
        "It cannot be told whether {!r} depends on more than its own row. On some rows from each "
        "partition it does not. To be sure, compute the column beforehand with data.assign(...), "
        "or write x.map(function)."
    )
    return [Note(text.format(expression.name), ValueWarning) for expression in doubtful]


@dataclass(frozen=True)
class _Trial:
    """`failed` says that the expression was seen to read other rows within some block."""

    examples: list[Examples]
    failed: bool

    def __add__(self, other: _Trial) -> _Trial:
        return _Trial((self.examples + other.examples)[:_MOST_BLOCKS], self.failed or other.failed)

    def is_passed_by(self, expression: Expression) -> bool:
        return not self.failed and Examples.joined(self.examples).are_met_by(expression.values)


def _trials(block: Factorised) -> Mapping[str, _Trial]:
    cleaned, found = block.cleaned, {}
    for expression in () if cleaned.is_empty else block.request.all_expressions:
        if expression.reach is not Reach.OWN_ROW:
            table = {name: cleaned.table[name] for name in expression.variables}
            whole = Examples(table, cleaned.values[expression.name].column)
            own = whole.take(np.array(telling_rows(table)))
            found[expression.name] = _Trial([own], expression.reach is Reach.OTHER_ROWS)
    return found


def _other_rows_error(expression: Expression) -> ValueError:
    return ValueError(
        f"{expression.name!r} depends on more than its own row, so it would mean something else "
        "in each partition of a Dask DataFrame. Use center() or standardize(), which are learnt "
        "from all partitions, or compute the column beforehand with data.assign(...)."
    )
