"""The labels of the random part: the grouping factors, their levels, and their effects' names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import listing
from ordthresh._typing import IntArray
from ordthresh.data.reading.columns import Column, Labels, as_labels, positions, recode
from ordthresh.numerics.codes import combine, representatives
from ordthresh.spec.priors.prior import Independent, Prior
from ordthresh.spec.random_term import RandomTerm, RandomTerms


@dataclass(frozen=True)
class RandomFactor:
    """A grouping factor, whose levels are the combinations of some `columns` that occur.

    `labels` lists the values of each column, and `combinations` (levels by columns) the positions
    of each level's among them. `effects` names the columns z, and `term_sizes` divides those into
    independent terms. If some term relates the levels, `priors` has each term's, and the levels
    include those that were never rated. The last columns of an ar1 factor are its axes.
    """

    name: str
    columns: tuple[str, ...]
    labels: tuple[Sequence[Any], ...]
    combinations: IntArray
    effects: tuple[str, ...]
    term_sizes: tuple[int, ...]
    priors: tuple[Prior, ...] = ()

    @property
    def term_priors(self) -> tuple[Prior, ...]:
        return self.priors or (Independent(),) * len(self.term_sizes)

    @property
    def axes(self) -> tuple[str, ...]:
        """The columns along which the levels are correlated."""
        return self.columns[len(self.columns) - len(self.term_priors[0].free_axes) :]

    @property
    def kinship(self) -> int | None:
        """The position among the `effects` of that with a kinship, if there is one."""
        name = f"{self.name} kinship"
        return self.effects.index(name) if self.priors and name in self.effects else None

    @property
    def has_slopes(self) -> bool:
        return any(
            name != "Intercept" and at != self.kinship for at, name in enumerate(self.effects)
        )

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

    def fitted_levels(
        self, table: Mapping[str, Column], title: str, remedy: str, lines: Collection[str] = ()
    ) -> IntArray:
        """The level of each row of a table. One that was not fitted is an error.

        But a line may be new to a factor such as line:site, if its column is among the `lines`.
        The level is then the one after the last.
        """
        is_open = (
            not self.priors and len(self.columns) > 1 and not set(lines).isdisjoint(self.columns)
        )
        titles = self.columns if len(self.columns) > 1 else [title]
        source = (
            "the subjects that were fitted" if self.kinship is None else "the lines of its kinship"
        )
        if self.axes:
            source = "the values that were fitted"
            remedy = (
                "An ar1 term has effects only at the times or places that were rated. Take the "
                "nearest of those, or for a new subject use effects='marginal'."
            )
        codes = []
        for column, name, labels in zip(self.columns, titles, self.labels, strict=True):
            given = as_labels(table[column], name)
            if is_open and column in lines:
                codes.append(positions(given, labels)[given.codes])
            else:
                codes.append(recode(given, labels, name, source, remedy))
        if len(codes) == 1:
            return codes[0]
        found = pd.MultiIndex.from_arrays(self.combinations.T).get_indexer(
            pd.MultiIndex.from_arrays(codes)
        )
        if is_open:
            return np.where(found < 0, len(self.combinations), found)
        if (found < 0).any():
            row = (found < 0).argmax()
            level = listing(
                labels[own[row]] for labels, own in zip(self.labels, codes, strict=True)
            )
            raise ValueError(f"{self.name!r} was not fitted at the combination {level}. {remedy}")
        return found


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
        RandomTerm(size, i, prior)
        for i, factor in enumerate(factors)
        for size, prior in zip(factor.term_sizes, factor.term_priors, strict=True)
    )


def effect_names(factors: Sequence[RandomFactor]) -> list[str]:
    """Those of all factors. An ambiguous slope is followed by its factor, as in week[plot]."""
    named = [(name, factor.name) for factor in factors for name in factor.effect_names]
    uses = Counter(name for name, _ in named)
    return [name if uses[name] == 1 or name == of else f"{name}[{of}]" for name, of in named]


def variance_names(factors: Sequence[RandomFactor]) -> list[str]:
    """Those of the variances and covariances, and then those of the correlations along axes."""
    names = effect_names(factors)
    of_entries = [
        f"{names[row]} Var" if row == column else f"{names[column]} x {names[row]} Cov"
        for row, column in zip(*random_terms(factors).entries, strict=True)
    ]
    return [*of_entries, *(f"{factor.name} {axis}" for factor in factors for axis in factor.axes)]
