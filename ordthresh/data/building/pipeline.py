"""From a request to a dataset: the one way from a frame to a design, for any source of blocks.

1. Learn the stateful transforms, and evaluate the expressions (`cleaning`).
2. Find which categories, occasions and levels occur (`inventory`), and code them (`codebook`).
3. Check the subjects (`subjects`).
4. Fill the matrices (`matrices`), and drop their aliased columns (`pruning`).
5. Centre the covariates, and make the design (`ratings`), with any survey's weights (`survey`).

Each of the first four folds the blocks into a small summary, from which the next step is made.
In memory every step is taken once; on a Dask DataFrame every fold is a pass over the partitions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np

from ordthresh import _limits as limits
from ordthresh._messages import Note, listing, show
from ordthresh._typing import FloatArray
from ordthresh.data.blocks import Blocks, OneBlock, add_by_key
from ordthresh.data.building import cleaning
from ordthresh.data.building.across_blocks import tried_across_blocks
from ordthresh.data.building.aliasing import Pruning
from ordthresh.data.building.centring import Centring
from ordthresh.data.building.cleaning import Cleaned
from ordthresh.data.building.codebook import Codebook, code_factors, code_occasions, code_response
from ordthresh.data.building.extents import layout_of
from ordthresh.data.building.inventory import Contents, Factorised, Inventory, RowCounts
from ordthresh.data.building.rows import Expanded
from ordthresh.data.building.subjects import check_subjects, with_subjects
from ordthresh.data.dataset import Dataset, Tally
from ordthresh.data.formulas.bars import left_of_bars
from ordthresh.data.formulas.encoder import Encoder
from ordthresh.data.formulas.formula import as_text
from ordthresh.data.ratings import Ratings, own_columns
from ordthresh.data.reading.columns import Labels
from ordthresh.data.request import Request
from ordthresh.data.schema import Schema
from ordthresh.data.weighting.dropout import leave_out_returns
from ordthresh.data.weighting.survey import require_whole_design, with_survey
from ordthresh.data.weighting.weights import note_of_fractions
from ordthresh.numerics.block_sizes import BLOCK_CELLS
from ordthresh.spec.cutpoints import Cutpoints

_SHORTEST_RUN = 2048  # rows; fewer would make the overhead of a block felt


@dataclass(frozen=True)
class CompleteRows:
    """The first form of a block: the request over its part of the data, and its complete rows."""

    request: Request
    cleaned: Cleaned

    @classmethod
    def of(cls, request: Request) -> CompleteRows:
        return cls(request, cleaning.complete_rows(request))


def build(request: Request, source: Blocks[CompleteRows] | None = None) -> Dataset:
    """The dataset of the request's own data, or of another `source` with the same columns."""
    if source is None:
        if not request.source.n_rows:
            raise cleaning.no_rows_error()
        if request.is_survey:
            require_whole_design(request)
        source = OneBlock(CompleteRows.of(request))
    in_memory, roles = source.held is not None, request.roles
    titles = {role: request.source.title(name) for role, name in roles.items()}

    _learn_transforms(request, source)
    evaluated = source.map(_evaluated)
    inventory = evaluated.fold(partial(Inventory.of, not in_memory), add)
    notes = _notes_of_dropped_rows(request, inventory.counts)
    contents, counts = inventory.contents, inventory.counts
    assert contents is not None
    notes += [] if in_memory else tried_across_blocks(request, evaluated)
    _keep_examples(request, evaluated.held, contents)

    categories, of_response = code_response(request, contents)
    occasions, of_occasions = code_occasions(request, contents)
    encoder, factors, of_factors = code_factors(request, contents, counts)
    codebook, notes = Codebook(categories, occasions, factors), notes + of_response + of_occasions
    rows = evaluated.map(codebook.rows).in_runs(_run_length(encoder))

    n_subjects = None
    if "groups" in roles:
        rows = rows.map(partial(with_subjects, titles["groups"]))
        times = None if occasions is None else occasions.levels
        several = request.options.subsamples or request.is_survey  # ratings at an occasion
        n_subjects, of_subjects = check_subjects(
            rows, titles, times, contents.named_subjects, several
        )
        notes += of_subjects
    if counts.fractional:
        notes.append(note_of_fractions(titles["freq_weights"], counts.ratings))

    by_stratum, cutpoints = _cutpoints(request, contents, codebook)
    expanded = rows.map(partial(Expanded.of, encoder, cutpoints.n_strata))
    pruning = Pruning.of(expanded, cutpoints, len(encoder.codings["nominal"].names))
    _require_size(pruning, cutpoints)

    schema = _schema(request, contents, codebook, encoder, pruning, notes + of_factors)
    if not in_memory and _may_be_nested(schema):
        sizes = [len(codes.levels) for codes in (*factors.values(), occasions) if codes]
        schema = replace(schema, layout=layout_of(rows, contents.extents, max([2, *sizes])))
    ratings = expanded.map(partial(Ratings.of, schema, cutpoints))
    if ratings.held is not None and source.held is not None and expanded.held is not None:
        ratings = OneBlock(_kept_in_memory(ratings.held, source.held, expanded.held))
    tally = Tally(counts.ratings, n_subjects, counts.dropped)
    dataset = Dataset(schema, tally, cutpoints, by_stratum, ratings, request.populations)
    return with_survey(dataset, request) if request.is_survey else dataset


def _learn_transforms(request: Request, source: Blocks[CompleteRows]) -> None:
    """One fold for each depth to which transforms such as center() are nested."""
    if not (n_stages := cleaning.n_stages(request)):
        return
    # Transforms learn as if rows were repeated by their weights, which fractions cannot mean.
    weighted = "freq_weights" in request.roles and not source.fold(_row_counts, add).fractional
    for stage in range(n_stages):
        summaries = source.fold(partial(_transform_summaries, stage, weighted), add_by_key)
        cleaning.adopt_summaries(request, summaries)


def _row_counts(block: CompleteRows) -> RowCounts:
    return RowCounts.of(block.cleaned)


def _transform_summaries(stage: int, weighted: bool, block: CompleteRows) -> dict[Any, Any]:
    return cleaning.summarise_transforms(block.cleaned, block.request, stage, weighted)


def _evaluated(block: CompleteRows) -> Factorised:
    cleaning.add_values(block.cleaned, block.request)
    if block.request.dropout is not None and not block.cleaned.is_empty:
        leave_out_returns(block.cleaned, block.request)
    return Factorised.of(block.request, block.cleaned)


def _keep_examples(request: Request, held: Factorised | None, contents: Contents) -> None:
    of_blocks = {name: extent.values for name, extent in contents.extents.items()}
    for expression in request.expressions.values():
        expression.keep_examples(of_blocks if held is None else held.cleaned.table)


def _notes_of_dropped_rows(request: Request, counts: RowCounts) -> list[Note]:
    """Raises if no row is left, or if rows may not be dropped."""
    if not counts.rows and not counts.gaps:
        raise cleaning.zero_weights_error(request.source.title(request.roles["freq_weights"]))
    expressions, notes = request.all_expressions, []
    # Blocks meet the gaps in any order, and the notes name them in that of the model.
    columns = [*(name for e in expressions for name in e.variables), *request.roles.values()]
    order = [*columns, *(request.populations or ()), *(e.name for e in expressions)]
    for computed, gaps in sorted(counts.gaps.items()):
        by_name = {name: gaps.counts[name] for name in order if name in gaps.counts}
        none_left = not counts.rows and computed == max(counts.gaps)
        gaps = replace(gaps, counts=by_name, none_left=none_left)
        notes.append(cleaning.note_of_gaps(gaps, request))
    return [*notes, *counts.notes]


def _run_length(encoder: Encoder) -> int:
    """A factor's columns can be far larger than the partition that they come from."""
    width = sum(len(coding.names) for coding in encoder.codings.values())
    return max(_SHORTEST_RUN, BLOCK_CELLS // (2 * max(width, 8)))


def _cutpoints(
    request: Request, contents: Contents, codebook: Codebook
) -> tuple[FloatArray, Cutpoints]:
    """The ratings by stratum and category, and the thresholds that they can estimate."""
    name, categories = request.response_title, codebook.categories.levels
    by_time = codebook.occasions if request.options.thresholds_by_time else None
    strata = [None] if by_time is None else by_time.levels
    limits.require(
        f"Too many thresholds for {len(categories):,} categories at {len(strata):,} occasions",
        len(strata) * (len(categories) - 1),
        limits.MAX_PARAMETERS,
        "Pass thresholds_by_time=False and put time in the formula, or group the occasions.",
    )
    counts = codebook.counts(contents, by_time is not None)
    seen = counts > 0
    if len(used := np.flatnonzero(seen.any(axis=0))) < 2:
        raise ValueError(
            f"The response {name!r} has one category only ({show(categories[used[0]])}), and a "
            "threshold needs ratings on both sides. Check the column and the rows that were kept."
        )
    if seen.sum(axis=1).max() < 2:
        raise ValueError(
            f"At each occasion ({listing(strata)}), {name!r} has one category only, so "
            "thresholds by occasion leave nothing to estimate. Pass thresholds_by_time=False."
        )
    return counts, Cutpoints.of(seen, request.options.thresholds)


def _require_size(pruning: Pruning, cutpoints: Cutpoints) -> None:
    n_slopes, n_nominal, n_scale = (int(pruning.kept(p).sum()) for p in ("x", "nominal", "scale"))
    n_effects = n_nominal and n_nominal * cutpoints.pooled.n_params
    remedy = "Merge categories, or drop terms from the formulas."
    limits.require("Too many nominal effects", n_effects, limits.MAX_COLUMNS, remedy)
    size = n_slopes + cutpoints.n_params + n_effects + n_scale
    limits.require("Too many parameters", size, limits.MAX_PARAMETERS, remedy)


def _schema(
    request: Request,
    contents: Contents,
    codebook: Codebook,
    encoder: Encoder,
    pruning: Pruning,
    notes: list[Note],
) -> Schema:
    occasions = None if codebook.occasions is None else codebook.occasions.levels
    kinds = {name: contents.columns[name] for name in encoder.variables}
    return Schema(
        response=request.response_title,
        categories=codebook.categories.levels,
        formula=request.formula,
        encoder=encoder,
        pruning=pruning,
        centring=Centring.of(pruning, "offset" in request.roles),
        roles=request.roles,
        titles=request.source.titles,
        kinds={name: kind if isinstance(kind, Labels) else None for name, kind in kinds.items()},
        arrays={part: encoder.codings[part].names for part in request.matrices},
        occasions=occasions,
        by_time=occasions is not None and bool(request.options.thresholds_by_time),
        labelled=request.source.index is not None,
        notes=[*notes, *pruning.notes(encoder.codings)],
        extents=contents.extents,
        subsamples=bool(request.options.subsamples),
        dropout=None if request.dropout is None else request.dropout.text,
        right_sides={p: as_text(terms) for p, terms in request.terms.items() if p != "random"},
        random_sides=left_of_bars(request.random_terms),
    )


def _may_be_nested(schema: Schema) -> bool:
    """Nesting makes columns redundant. That the thresholds absorb the time's own is no sign."""
    encoder = schema.encoder
    return any(
        encoder.expressions[factor].variables != (schema.time,)
        for part in ("x", "nominal")
        for piece in encoder.codings[part].pieces
        if not schema.pruning.kept(part)[piece.columns].all()
        for factor in piece.factors
    )


def _kept_in_memory(ratings: Ratings, block: CompleteRows, expanded: Expanded) -> Ratings:
    """Ratings that outlive the call: with their place in the user's data, and safe from edits."""
    source, kept = block.request.source, block.cleaned.kept
    table = ratings.table if kept is not None else own_columns(ratings.schema, expanded)
    return replace(
        ratings, table=table, given_index=source.index, n_given=source.n_rows or 0, kept=kept
    )
