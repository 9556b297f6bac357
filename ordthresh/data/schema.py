"""The labels of a model, and how it reads new data. It holds no rows, so it outlives them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from ordthresh._messages import Note
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.building.aliasing import Pruning
from ordthresh.data.building.centring import Centring
from ordthresh.data.building.extents import Extent
from ordthresh.data.formulas.encoder import Encoder
from ordthresh.data.formulas.inputs import Table
from ordthresh.data.random.factors import RandomFactor, role_of
from ordthresh.data.reading.columns import Labels, as_labels, as_numbers, recode, text
from ordthresh.data.reading.level_order import Times, times_of
from ordthresh.data.reading.previous import PREVIOUS, category_scores
from ordthresh.data.transitions.chain import Chain
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.cutpoints import Cutpoints
from ordthresh.spec.specification import Specification


@dataclass(frozen=True)
class Encoded:
    """Some rows in the user's coordinates and in the working ones.

    `gap` says how far each row is from the linear relations by which columns were dropped (see
    `Aliasing.gap`). A row, or an average of rows, is estimable if no entry is above 1 in size.
    A row is not estimable either if separation leaves its prediction `unsettled`.
    """

    raw: Covariates
    working: Covariates
    gap: FloatArray
    unsettled: BoolArray | None = None

    @property
    def estimable(self) -> BoolArray:
        in_span = (np.abs(self.gap) <= 1).all(axis=1)
        return in_span if self.unsettled is None else in_span & ~self.unsettled

    def take(self, index: slice) -> Encoded:
        unsettled = None if self.unsettled is None else self.unsettled[index]
        return Encoded(self.raw.take(index), self.working.take(index), self.gap[index], unsettled)


@dataclass(frozen=True)
class Schema:
    """What a model knows of its data, other than the rows.

    `roles` maps options such as groups, time and offset to their columns. `by_time`
    says that each occasion has thresholds of its own, and so is a stratum.
    """

    response: str
    categories: Sequence[Any]
    formula: str | None
    encoder: Encoder
    pruning: Pruning
    centring: Centring
    roles: Mapping[str, str]
    titles: Mapping[str, str]  # for the columns that were passed as arrays
    kinds: Mapping[str, Labels | None]  # a column's levels, without rows; None for numbers
    arrays: Mapping[str, Sequence[str]]  # the columns of each part that was passed as an array
    occasions: Sequence[Any] | None
    by_time: bool
    labelled: bool  # whether pandas objects came in, and so should go out
    notes: Sequence[Note]
    extents: Mapping[str, Extent] = field(default_factory=dict)  # if the rows are never held
    factors: Sequence[RandomFactor] = ()  # of the random effects
    subsamples: bool = False  # whether a subject may have several ratings at an occasion
    dropout: str | None = None  # the formula for the chance of staying in the study
    chain: Chain | None = None  # if each rating is modelled given the one before
    layout: Table = field(default_factory=dict)  # see `extents.layout_of`
    right_sides: Mapping[str, str] = field(default_factory=dict)  # of each part's formula
    # Each random term as far as its bar, such as "0 + 1 + week ||", with its factor's position.
    random_sides: Sequence[tuple[str, int]] = ()

    @property
    def times(self) -> Times:
        """The occasions as points in time."""
        assert self.occasions is not None
        return times_of(self.occasions, self.title(self.roles["time"]))

    def title(self, column: str) -> str:
        return self.titles.get(column, column)

    @property
    def time(self) -> str | None:
        """The column that selects the thresholds, if any does."""
        return self.roles["time"] if self.by_time else None

    @property
    def weight_role(self) -> str | None:
        """The option that gave the rows' weights, if one did."""
        return next((r for r in ("freq_weights", "sampling_weights") if r in self.roles), None)

    @property
    def grouping_roles(self) -> list[str]:
        """The roles of the columns that say which subject, or which levels, a rating has."""
        of_factors = (role_of(column) for factor in self.factors for column in factor.columns)
        return [role for role in dict.fromkeys(["groups", *of_factors]) if role in self.roles]

    @cached_property
    def scores(self) -> FloatArray:
        """What the categories count as in a mean: their own numbers, or else 1 to k."""
        return category_scores(self.categories)

    @cached_property
    def _category_texts(self) -> list[str]:
        return [text(label) for label in self.categories]

    @property
    def cut_names(self) -> list[str]:
        labels = self._category_texts
        return [f"{below}/{above}" for below, above in zip(labels, labels[1:], strict=False)]

    def column_names(self, part: str) -> list[str]:
        return list(compress(self.encoder.codings[part].names, self.pruning.kept(part)))

    def _threshold_names(self, cutpoints: Cutpoints, by_time: bool) -> list[str]:
        labels, suffixes = self._category_texts, [""]
        if by_time and self.occasions is not None:
            suffixes = [f":{self.title(self.roles['time'])}[{text(t)}]" for t in self.occasions]
        sides = cutpoints.sides[cutpoints.anchors].tolist()
        return [f"{labels[below]}/{labels[above]}{suffixes[at]}" for at, below, above in sides]

    def param_names(self, spec: Specification) -> list[str]:
        """The names of all parameters but the variances of random effects."""
        cutpoints = spec.cutpoints
        cuts = self._threshold_names(cutpoints.pooled, False) if spec.n_nominal else []
        return [
            *self.column_names("x"),
            *self._threshold_names(cutpoints, self.by_time),
            *(f"{cut}:{name}" for name in self.column_names("nominal") for cut in cuts),
            *(f"scale:{name}" for name in self.column_names("scale")),
            *(f"link:{name}" for name in spec.link.free_shapes),
        ]

    def terms(self, spec: Specification) -> dict[str, list[int]]:
        """The positions of each term's parameters."""
        found: dict[str, list[int]] = {}
        parts = {"x": spec.slopes, "nominal": spec.nominal, "scale": spec.scale}
        for part, span in parts.items():
            terms = list(compress(self.encoder.codings[part].terms, self.pruning.kept(part)))
            for position in range(span.start, span.stop):
                term = terms[(position - span.start) * len(terms) // (span.stop - span.start)]
                found.setdefault(term if part == "x" else f"{part}:{term}", []).append(position)
        return found

    def encode(self, table: Table, n_rows: int) -> Encoded:
        """The covariates of rows that have no missing value.

        Without a column for the time they take the first occasion's thresholds, and without one
        for the offset it is zero. Users must give both, which `new_data.read` checks.
        """
        if self.chain is not None and PREVIOUS in table:
            self.chain.require_transient(table[PREVIOUS], self.categories)
        factors = self.encoder.factors(table)
        matrices = {p: c.matrix(factors, n_rows) for p, c in self.encoder.codings.items()}
        stratum, offset = np.zeros(n_rows, dtype=np.intp), None
        if self.time in table and self.time is not None and self.occasions is not None:
            name = self.title(self.time)
            remedy = "Thresholds are known only there; thresholds_by_time=False lifts that."
            times = as_labels(table[self.time], name)
            stratum = recode(times, self.occasions, name, "the occasions that were fitted", remedy)
        if self.roles.get("offset") in table:
            offset = as_numbers(table[self.roles["offset"]], self.title(self.roles["offset"]))
        raw = self.pruning.covariates(matrices, offset, stratum)
        gap = self.pruning.gap(matrices, stratum)
        if self.by_time and self.time not in table:  # what the occasions absorb cannot be checked
            aliases = self.pruning.location
            absorbed = np.ptp(aliases.by_stratum, axis=0) > aliases.tolerance
            gap[:, np.flatnonzero(absorbed)] = 0.0
        return Encoded(raw, self.centring.apply(raw), gap)
