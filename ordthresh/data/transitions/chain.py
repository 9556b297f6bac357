"""The states and occasions of a transition model. It holds no rows, so it outlives them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ordthresh._messages import Note, listing, show
from ordthresh._typing import BoolArray
from ordthresh.data.formulas.expression import Expression
from ordthresh.data.reading import columns
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.data.reading.level_order import doubts_about_occasions
from ordthresh.data.reading.other_frames import to_pandas
from ordthresh.data.reading.previous import PREVIOUS, category_scores


@dataclass(frozen=True)
class Chain:
    """The frame of a Markov chain whose states are the categories of the `response`.

    Step 0 is the start, and step t is the occasion ``occasions[t - 1]``. The starting states are
    in the column `baseline` or, without one, they are the ratings at the occasion `origin`.
    """

    response: Expression
    baseline: str | None
    origin: Any
    occasions: Sequence[Any]
    times: Column  # the occasions as the column of the time holds them
    absorbing: BoolArray  # by category

    @property
    def n_steps(self) -> int:
        return len(self.occasions)

    @property
    def all_occasions(self) -> list[Any]:
        """The occasions at which there are ratings, with the origin if it is one."""
        return [*([self.origin] if self.baseline is None else []), *self.occasions]

    def doubts_about_order(self, title: str) -> list[Note]:
        if not isinstance(self.times, Labels):
            return []
        return doubts_about_occasions(replace(self.times, levels=self.all_occasions), title)

    def require_transient(self, previous: Column, categories: Sequence[Any]) -> None:
        """Refuse to predict from an absorbing state, of which the equation knows nothing."""
        ends = category_scores(categories)[self.absorbing]
        if (ended := (ends[:, None] == columns.as_numbers(previous, PREVIOUS)).any(axis=1)).any():
            raise ValueError(
                f"{PREVIOUS!r} is {listing(map(columns.text, ends[ended]), quote=False)} in some "
                "rows. That state is absorbing, so the next rating is the same for certain, and "
                "the model's equation does not apply. Leave those rows out."
            )


def read_states(given: Any, categories: Sequence[Any], option: str) -> BoolArray:
    """Which categories the user named, by one label or by several."""
    given = to_pandas(given)
    listed = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    chosen = np.zeros(len(categories), dtype=bool)
    if not listed:
        return chosen
    column = columns.read(listed, option)
    if columns.missing_in(column) is not None:
        raise ValueError(
            f"{option}={show(given)} must name states among {listing(categories, 12)}."
        )
    remedy = "If it is a state that no one reached, list all the states in categories=."
    labels = columns.as_labels(column, option)
    chosen[columns.recode(labels, categories, option, "the states", remedy)] = True
    return chosen
