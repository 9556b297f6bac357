"""A block of ratings, ready for an estimator: its design, and the columns behind that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._typing import IntArray
from ordthresh.data.building.rows import Expanded
from ordthresh.data.design import Design
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.data.schema import Encoded, Schema
from ordthresh.data.weighting.visits import Visits
from ordthresh.data.weighting.weights import Survey, WeightKind
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.cutpoints import Cutpoints


@dataclass(frozen=True)
class Ratings:
    """`design` is in working coordinates, and `raw` holds its covariates in the user's.

    `table` has the user's columns in the rows that are used, and `subjects` their labels.
    """

    design: Design
    raw: Covariates
    schema: Schema
    table: dict[str, Column]
    subjects: Sequence[Any] | None
    position: IntArray | None = None  # as in `Rows`
    # For data in memory: their index and length, and the positions of the rows used if not all.
    given_index: pd.Index | None = None
    n_given: int = 0
    kept: IntArray | None = None
    survey: Survey | None = None
    visits: Visits | None = None  # with weights for dropout

    @classmethod
    def of(cls, schema: Schema, cutpoints: Cutpoints, block: Expanded) -> Ratings:
        rows, subjects = block.rows, block.rows.subject
        raw = schema.pruning.covariates(block.matrices, block.offset, block.stratum)
        design = Design(
            schema.centring.apply(raw),
            block.pattern,
            rows.y,
            cutpoints,
            weights=rows.weights,
            weight_kind=WeightKind.of(schema.roles, schema.subsamples),
            subject=None if subjects is None else subjects.codes,
            n_subjects=0 if subjects is None else len(subjects.levels),
            occasion=rows.occasion,
            n_occasions=len(schema.occasions or [None]),
        )
        return cls(
            design, raw, schema, dict(rows.table), subjects and subjects.levels, rows.position
        )

    @cached_property
    def index(self) -> pd.Index | None:
        """The labels of the rows in use; None unless pandas objects came in."""
        if self.given_index is None or self.kept is None:
            return self.given_index
        return self.given_index[self.kept]

    def encoded(self) -> Encoded:
        """The rows in use, in the form that new data take."""
        pattern = self.design.pattern
        raw = self.raw if pattern is None else self.raw.take(pattern)
        working = self.design.rows() if self.schema.centring.changes else raw
        return Encoded(raw, working, np.zeros((len(raw), 0)))


def own_columns(schema: Schema, block: Expanded) -> dict[str, Column]:
    """The block's table, safe from later edits of the user's frame.

    A column that is in the matrix x as it stands becomes a view of that, which saves a copy.
    Covariates that were given as arrays stay shared with the user, as in statsmodels.
    """
    table, encoder = dict(block.rows.table), schema.encoder
    safe = {name for names in schema.arrays.values() for name in names}
    has_columns = block.pattern is None and isinstance(block.matrices["x"], np.ndarray)
    for piece in encoder.codings["x"].pieces if has_columns else ():
        column = table.get(piece.term)
        plain = isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind == "f"
        if plain and encoder.expressions[piece.factors[0]].column == piece.term:
            table[piece.term] = block.matrices["x"][:, piece.columns.start]
            safe.add(piece.term)
    return {
        name: column if name in safe or isinstance(column, Labels) else column.copy()
        for name, column in table.items()
    }
