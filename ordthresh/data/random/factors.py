"""The labels of the random part: the grouping factors, their levels, and their effects' names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import listing
from ordthresh._typing import IntArray
from ordthresh.data.reading.columns import Column, Labels, as_labels, recode
from ordthresh.numerics.codes import combine, representatives
from ordthresh.spec.random_term import RandomTerms


@dataclass(frozen=True)
class RandomFactor:
    """A grouping factor, whose levels are the combinations of some `columns` that occur.

    `labels` lists the values of each column, and `combinations` (levels by columns) the positions
    of each level's among them. `effects` names the columns z, and `term_sizes` divides those into
    independent terms.
    """

    name: str
    columns: tuple[str, ...]
    labels: tuple[Sequence[Any], ...]
    combinations: IntArray
    effects: tuple[str, ...]
    term_sizes: tuple[int, ...]

    @property
    def levels(self) -> Sequence[Any]:
        """The label of each level, which is a tuple if there are several columns."""
        if len(self.columns) == 1:
            return self.labels[0]
        parts = zip(self.labels, self.combinations.T.tolist(), strict=True)
        return list(zip(*([labels[i] for i in codes] for labels, codes in parts), strict=True))

    @property
    def effect_names(self) -> list[str]:
        """As in statsmodels' MixedLM, the random intercept takes the name of the factor."""
        taken = self.name in self.effects
        return [self.name if name == "Intercept" and not taken else name for name in self.effects]

    def fitted_levels(self, table: Mapping[str, Column], title: str, remedy: str) -> IntArray:
        """The level of each row of a table. One that was not fitted is an error."""
        titles = self.columns if len(self.columns) > 1 else [title]
        source = "the subjects that were fitted"
        codes = [
            recode(as_labels(table[column], name), labels, name, source, remedy)
            for column, name, labels in zip(self.columns, titles, self.labels, strict=True)
        ]
        if len(codes) == 1:
            return codes[0]
        found = pd.MultiIndex.from_arrays(self.combinations.T).get_indexer(
            pd.MultiIndex.from_arrays(codes)
        )
        if (found < 0).any():
            row = (found < 0).argmax()
            level = listing(
                labels[own[row]] for labels, own in zip(self.labels, codes, strict=True)
            )
            raise ValueError(f"{self.name!r} was not fitted at the combination {level}. {remedy}")
        return found

    def numbered(self, table: Mapping[str, Column]) -> IntArray:
        """The levels of a table's own rows, numbered from 0, whether they were fitted or not."""
        return combined([as_labels(table[column], column).used() for column in self.columns])[0]


def combined(columns: Sequence[Labels]) -> tuple[IntArray, IntArray]:
    """Each row's combination of the columns, and the codes of each combination."""
    codes, count = combine(((c.codes, len(c.levels)) for c in columns), len(columns[0]))
    first = representatives(codes, count)
    return codes, np.column_stack([column.codes[first] for column in columns])


def role_of(column: str) -> str:
    """The key of a grouping column among the roles of columns, worded to fit their messages."""
    return f"random effects of {column!r}"


def random_terms(factors: Sequence[RandomFactor]) -> RandomTerms:
    return RandomTerms.of(
        (size, i) for i, factor in enumerate(factors) for size in factor.term_sizes
    )


def effect_names(factors: Sequence[RandomFactor]) -> list[str]:
    """Those of all factors. An ambiguous slope is followed by its factor, as in week[plot]."""
    named = [(name, factor.name) for factor in factors for name in factor.effect_names]
    uses = Counter(name for name, _ in named)
    return [name if uses[name] == 1 or name == of else f"{name}[{of}]" for name, of in named]


def variance_names(factors: Sequence[RandomFactor]) -> list[str]:
    names = effect_names(factors)
    return [
        f"{names[row]} Var" if row == column else f"{names[column]} x {names[row]} Cov"
        for row, column in zip(*random_terms(factors).entries, strict=True)
    ]
