"""Opening a Dask DataFrame, so that each partition reads as a part of one frame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ordthresh.data.blocks import Blocks, add_by_key
from ordthresh.data.building.across_blocks import require_partitionable
from ordthresh.data.building.pipeline import CompleteRows
from ordthresh.data.partitions.passes import Partitions
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.data.reading.kinds import Kind, conformed
from ordthresh.data.reading.source import Source
from ordthresh.data.request import ModelOptions, Request

_BY_NAME = ("groups", "time", "freq_weights", "offset", "populations", "nominal", "scale")


def empty_frame(data: Any, subset: Any, options: Mapping[str, Any]) -> pd.DataFrame:
    """The columns of `data` with no rows, once no option is found to have a value for each row."""
    from dask.dataframe.utils import make_meta

    if subset is not None:
        raise ValueError(
            "subset= cannot be used with a Dask DataFrame. Select the rows first: data[condition]."
        )
    for option in _BY_NAME:
        value = options.get(option)
        several = option == "populations" and isinstance(value, list | tuple)
        if value is not None and not all(map(np.isscalar, value if several else [value])):
            raise ValueError(
                f"With a Dask DataFrame {option}= must name columns, not give values, which "
                "cannot be matched to its partitions. Add them with data.assign(...) first."
            )
    if hasattr(type(options.get("categories")), "__dask_graph__"):
        raise ValueError("categories= is a Dask collection. Pass a list of labels, lowest first.")
    return make_meta(data)


def read_partitions(request: Request, data: Any) -> Blocks[CompleteRows]:
    """The partitions of `data` as blocks; `request` was made from its `empty_frame`.

    This takes one pass, to learn the kind of each column from all the partitions.
    """
    require_partitionable(request)
    used, subjects = list(CompleteRows.of(request).cleaned.table), _subjects_only(request)
    frames: Partitions[pd.DataFrame] = Partitions(
        parts=list(data[[key for key in data.columns if str(key) in used]].to_delayed()),
        columns=[name for name in used if name != subjects],
        subjects=subjects,
    )
    # The workers get the same expressions, so they see what the transforms learn later.
    light = replace(request, source=Source(), options=ModelOptions(missing=request.options.missing))
    blocks = frames.map(partial(_complete_rows, light))
    kinds = blocks.fold(partial(_kinds, subjects), add_by_key)
    # With categories= the order of an ordered response is not needed.
    in_any_order = () if request.options.categories is None else request.response.variables
    columns = {name: kind.column(name not in in_any_order) for name, kind in kinds.items()}
    if isinstance(columns.get(subjects or ""), Labels):
        del columns[subjects or ""]  # each partition keeps its own levels
    return blocks.map(partial(_conformed, columns))


def _subjects_only(request: Request) -> str | None:
    """The column of the subjects, unless it has another use. Its values are never collected."""
    roles = dict(request.roles)
    name = roles.pop("groups", None)
    others = [*request.response.variables, *request.covariates, *(request.populations or ())]
    return None if name in (*others, *roles.values()) else name


def _complete_rows(request: Request, frame: pd.DataFrame) -> CompleteRows:
    return CompleteRows.of(replace(request, source=Source(frame)))


def _kinds(subjects: str | None, block: CompleteRows) -> dict[str, Kind]:
    table = dict(block.cleaned.table)
    if subjects is not None and isinstance(table[subjects], Labels):
        table[subjects] = Labels(np.zeros(0, dtype=np.intp), ())
    return {name: Kind.of(name, column) for name, column in table.items()}


def _conformed(columns: Mapping[str, Column], block: CompleteRows) -> CompleteRows:
    table = block.cleaned.table
    if not block.cleaned.is_empty:
        table.update({name: conformed(table[name], like, name) for name, like in columns.items()})
    return block
