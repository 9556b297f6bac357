"""How many subjects stand behind each level of the model's factors."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.blocks import add_by_key
from ordthresh.data.dataset import Dataset
from ordthresh.data.design import Design
from ordthresh.data.schema import Schema
from ordthresh.numerics.codes import combine, representatives
from ordthresh.numerics.sparse_rows import Matrix, SparseRows

# With normal errors, Tukey's test on the jackknife makes false claims in about 6% of trials if each
# level has ten subjects and twice as many as there are levels, and in more with fewer.
_ENOUGH_SUBJECTS, _SUBJECTS_PER_LEVEL = 10, 2
# From so many, a level's own variance is worth keeping even so.
MANY_SUBJECTS = 20
# With fewer small levels than this, independent ratings lose too few degrees of freedom to matter.
MANY_LEVELS = 5
_PARTS = ("x", "nominal", "scale")

# By part of the model and term, the subjects of each level, which is known by its row of the
# design. None stands for a numeric term with more than two values.
LevelCounts = dict[tuple[str, str], dict[bytes, float] | None]


@dataclass(frozen=True)
class Replication:
    """`small_levels` has the slopes' terms with a level too small for a sandwich, and its size.

    A trial is `mostly_small` if, for some term, most subjects lie in levels of under 20. That does
    not change as one plot is lost. Single ratings need fewer: as many as would do for a sandwich.
    """

    small_levels: dict[str, float] = field(default_factory=dict)
    mostly_small: bool = False

    @classmethod
    def of(cls, dataset: Dataset, by_subject: bool = True) -> Replication:
        """A level that holds most of the subjects, as a treatment given to all in turn does, is not
        too small for a sandwich. Without subjects each rating is one, and no `small_levels` are
        found unless they are many, since the model's own variance is a pooled one already.
        """
        schema, tally = dataset.schema, dataset.tally
        n_slopes, *of_spread = (int(schema.pruning.kept(part).sum()) for part in _PARTS)
        n_columns = n_slopes + sum(of_spread)
        repeated = by_subject and tally.subjects is not None
        n_subjects, small = tally.subjects if repeated and tally.subjects else tally.ratings, {}
        mostly = n_subjects < MANY_SUBJECTS
        mostly |= tally.ratings < MANY_SUBJECTS * sum(of_spread)
        # A column adds at most two levels, so with more ratings most cannot be in small ones.
        if not n_columns or (not repeated and n_subjects > 4 * MANY_SUBJECTS * n_columns):
            return cls({}, mostly)
        task = partial(_count_levels, schema, repeated)
        counted = dataset.designs(raw=True).fold(task, _add, by_subject=repeated)
        for (part, term), levels in counted.items():
            sizes = np.array(list((levels or {}).values()))
            enough = max(_ENOUGH_SUBJECTS, _SUBJECTS_PER_LEVEL * len(sizes))
            enough = enough if repeated else min(enough, MANY_SUBJECTS)
            mostly |= 2 * sizes[sizes < (MANY_SUBJECTS if repeated else enough)].sum() > sizes.sum()
            if part == "x" and len(sizes := sizes[(sizes < enough) & (2 * sizes <= n_subjects)]):
                small[term] = sizes
        # Terms with one small level each are taken together, as the dummies of a factor.
        mostly |= 2 * sum(own[0] for own in small.values() if len(own) == 1) > n_subjects
        if not repeated and (n_subjects < n_slopes + 2 or not _are_many(small, n_subjects)):
            small = {}
        return cls({term: float(sizes.min()) for term, sizes in small.items()}, bool(mostly))

    @property
    def needs_pooling(self) -> bool:
        """Whether some levels are too small to estimate their own variance."""
        enough = MANY_SUBJECTS if self.mostly_small else _ENOUGH_SUBJECTS
        return any(fewest < enough for fewest in self.small_levels.values())


def _are_many(small: dict[str, FloatArray], n_ratings: float) -> bool:
    """Whether one factor has many small levels that hold most of the ratings.

    Terms with one small level each are taken together, as the dummies of a factor in an array.
    """
    dummies = np.array([sizes[0] for sizes in small.values() if len(sizes) == 1])
    factors = [*small.values(), dummies]
    return any(len(sizes) >= MANY_LEVELS and 2 * sizes.sum() >= n_ratings for sizes in factors)


def _count_levels(schema: Schema, by_subject: bool, block: Design) -> LevelCounts:
    """The counts in a block of whole subjects, whose covariates are in the user's coordinates."""
    block = block if by_subject else replace(block, subject=None)
    counts: LevelCounts = {}
    for part in _PARTS:
        x, kept = getattr(block.covariates, part), schema.pruning.kept(part)
        position = np.cumsum(kept) - 1
        for piece in schema.encoder.codings[part].pieces:
            columns = position[piece.columns][kept[piece.columns]]
            is_factor = all(contrast is not None for contrast in piece.contrasts)
            if len(columns) and (is_factor or (len(columns) == 1 and _two_values(x[:, columns]))):
                counts[part, piece.term] = _subjects_by_level(block, x[:, columns])
            else:
                counts.setdefault((part, piece.term), None)
    return counts


def _add(first: LevelCounts, second: LevelCounts) -> LevelCounts:
    total: LevelCounts = {}
    for term, one in first.items():
        other = second[term]
        total[term] = None if one is None or other is None else add_by_key(one, other)
    return total


def _two_values(one_column: Matrix) -> bool:
    column = np.asarray(one_column)
    sample = column[:100]  # enough to dismiss most measurements at once
    return len(np.unique(sample)) <= 2 and len(np.unique(column)) <= 2


def _subjects_by_level(block: Design, columns: Matrix) -> dict[bytes, float]:
    # Unequal rows of a factor's coding have unequal products with an irregular vector.
    vector = np.cos(np.arange(1.0, columns.shape[1] + 1) ** 2)
    # BLAS may round equal rows of an array differently.
    signature = columns @ vector if isinstance(columns, SparseRows) else (columns * vector).sum(1)
    first, level = np.unique(signature, return_index=True, return_inverse=True)[1:]
    level = level if block.pattern is None else level[block.pattern]
    weights = block.weights
    if block.subject is not None:
        pair, count = combine([(block.subject, block.n_subjects), (level, len(first))], len(level))
        one_each: IntArray = representatives(pair, count)
        level, weights = level[one_each], block.subject_weights[block.subject[one_each]]
    totals = np.bincount(level, weights, len(first))
    return {
        (row + 0.0).tobytes(): float(total)
        for row, total in zip(np.asarray(columns[first]), totals, strict=True)
        if total
    }
