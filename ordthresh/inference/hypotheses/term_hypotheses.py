"""What it means that a term has no effect, whatever the coding of the factors.

As in statsmodels, its coefficients are zero; or else it is averaged over what it interacts with
(Yates 1934; type III).

A term's columns are products of its factors' columns. Write each factor's as their average plus a
deviation, with the average that marginal means take. Multiplying out gives the linear predictor
one *component* for each set of factors. A term is tested by the components that no earlier term
holds: in ``a * b``, that of a for the term a, and in ``a / b``, those of b and of a with b for the
term a:b. The components are the same for every coding.

With nested factors the coefficients depend on which columns were dropped, or on a reference level
that means nothing. The hypothesis is then one about latent marginal means, as in the joint tests of
R's emmeans: the means for the levels of the term, within the factors that it is nested in, are a
sum of effects of the model's smaller terms.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ordthresh._messages import listing
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.formulas.formula import Coding
from ordthresh.data.reading.columns import Column
from ordthresh.estimators.divergence import FINITE
from ordthresh.inference import variables
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import latent_means, nesting
from ordthresh.inference.means.grid import Grid
from ordthresh.numerics.linalg import product_beyond_rounding

_PARTS = ("x", "nominal", "scale")
_REAL_GAP = 1e3  # a gap is below 1 through rounding, and about 1e8 otherwise
_ROUNDING = 1e-12  # in a contrast of unit length


@dataclass(frozen=True)
class Hypothesis:
    """That `values` are zero. Their `gradients` are in working coordinates.

    `n_confounded` further constraints were left out, since the data cannot tell them from other
    terms. An `averaged` hypothesis is about marginal means, and not about reference levels.
    """

    values: FloatArray
    gradients: FloatArray
    n_confounded: int = 0
    averaged: bool = False

    @classmethod
    def linear(
        cls, fit: Fit, matrix: FloatArray, values: FloatArray | float = 0.0, n_confounded: int = 0
    ) -> Hypothesis:
        """That `matrix` times the user's parameters equals `values`."""
        return cls(matrix @ fit.finite_params - values, fit.to_working(matrix), n_confounded)

    def as_contrasts(self, fit: Fit) -> FloatArray | None:
        """Rows that are linear in the working parameters, if it says that those are zero."""
        spec, rows = fit.spec, self.gradients.copy()
        # With scale effects, the user's unit adds a multiple of each location to its gradient.
        of_locations, scale = rows[:, : spec.scale.start].any(axis=1), fit.schema.centring.scale
        rest = rows[:, spec.scale] - np.outer(self.values, scale.centre @ scale.back)
        rounding = 1e-9 * np.abs(rows).max(initial=0.0)
        if not self.averaged and np.abs(rest[of_locations]).max(initial=0.0) > rounding:
            return None
        rows[of_locations, spec.scale] = 0.0
        if not len(rows) or not rows.any(axis=1).all() or rows[:, spec.scale.stop :].any():
            return None
        return rows if np.allclose(self.values, rows @ fit.working, 1e-8, 1e-9) else None

    @property
    def size(self) -> int:
        return len(self.values) + self.n_confounded

    @property
    def note(self) -> str:
        return bool(self.n_confounded) * (
            f"{self.n_confounded} of {self.size} constraints are confounded with another term, "
            "and were left out. Remove one of the two terms to test the other in full."
        )


def term_hypotheses(fit: Fit, averaged: bool = False) -> dict[str, Hypothesis]:
    """A hypothesis for each term of the formulas, in their order."""
    positions, nested = fit.schema.terms(fit.spec), _nested_terms(fit)
    slopes, found = nesting.term_variables(fit.schema, "x"), {}
    averages = functools.cache(lambda: _averaged_hypotheses(fit))
    inner = _inner_terms(fit)
    for term in dict.fromkeys([*slopes, *positions]):
        if term in nested:
            hypothesis = _of_means(fit, *nested[term], fit.spec.slopes)
        elif term in positions:
            hypothesis = _of_coefficients(fit, term, positions[term])
            # Where a level says nothing, coefficients that refer to it have no meaning.
            if term in inner and (averaged or not len(hypothesis.values)):
                hypothesis = averages()[term]
                if hypothesis.n_confounded:
                    hypothesis = _over_filled_cells(fit, term) or hypothesis
        else:
            continue
        if hypothesis.size:
            found[term] = hypothesis
    return found


def occasions_hypothesis(fit: Fit) -> Hypothesis:
    """That the occasions which have thresholds have the same latent mean."""
    assert fit.schema.time is not None
    return _of_means(fit, {fit.schema.time}, [], slice(None))


def combined_hypothesis(fit: Fit, part: str) -> Hypothesis:
    """That the coefficients of all the terms whose names contain `part` are zero."""
    terms = fit.schema.terms(fit.spec)
    if not (positions := [i for name, own in terms.items() if part in name for i in own]):
        raise ValueError(f"No term contains {part!r}. The terms are {listing(terms, 20)}.")
    return Hypothesis.linear(fit, fit.unit_rows(positions))


def tested_at_reference(fit: Fit, hypotheses: dict[str, Hypothesis]) -> list[str]:
    """The terms whose test holds the other variables of an interaction at zero or a reference."""
    inner = _inner_terms(fit) & nesting.term_variables(fit.schema, "x").keys()
    return [term for term, own in hypotheses.items() if term in inner and not own.averaged]


def _inner_terms(fit: Fit) -> set[str]:
    """Those that lie inside another of their formula."""
    inner = set()
    for part in _PARTS:
        factors: dict[str, set[str]] = {}
        for piece in fit.schema.encoder.codings[part].pieces:
            factors.setdefault(_named(part, piece.term), set()).update(piece.factors)
        inner |= {t for t, own in factors.items() if any(own < other for other in factors.values())}
    return inner


def _named(part: str, term: str) -> str:
    return term if part == "x" else f"{part}:{term}"


def _averaged_hypotheses(fit: Fit) -> dict[str, Hypothesis]:
    spec, pruning, axes, found = fit.spec, fit.schema.pruning, _typical_axes(fit)[0], {}
    spans = {"x": spec.slopes, "nominal": spec.nominal, "scale": spec.scale}
    for part in _PARTS:
        aliases, kept = pruning.scale if part == "scale" else pruning.location, pruning.kept(part)
        start = pruning.n_nominal if part == "x" else 0
        width = spec.cutpoints.pooled.n_params if part == "nominal" else 1
        for term, rows in averaged_rows(fit, part, axes).items():
            rows = linalg.orth(rows.T, rcond=1e-10).T if rows.any() else rows[:0]
            whole = np.zeros((len(rows), len(aliases.kept)))
            whole[:, start : start + len(kept)] = rows
            gap = whole[:, ~aliases.kept] - whole[:, aliases.kept] @ aliases.combination
            free = _estimable(np.eye(len(rows)), gap / aliases.tolerance) @ rows[:, kept]
            free[np.abs(free) < _ROUNDING] = 0.0
            matrix = np.zeros((len(free) * width, spec.size))
            matrix[:, spans[part]] = np.kron(free, np.eye(width))
            own = Hypothesis.linear(fit, matrix, n_confounded=(len(rows) - len(free)) * width)
            found[_named(part, term)] = replace(own, averaged=True)
    return found


def _of_coefficients(fit: Fit, term: str, positions: list[int]) -> Hypothesis:
    """Where another term lost only some of its columns, the choice of those must not matter."""
    matrix, pruning = fit.unit_rows(positions), fit.schema.pruning
    terms, kept = np.array(fit.schema.encoder.codings["x"].terms, dtype=object), pruning.kept("x")
    if kept.all() or term not in terms[kept]:
        return Hypothesis.linear(fit, matrix)
    # How each dropped column of x is made up of the kept ones.
    combination = pruning.location.combination[-kept.sum() :, -(~kept).sum() :]
    others = [other != term and other in terms[kept] for other in terms[~kept]]
    shared = combination[terms[kept] == term][:, others]
    if not shared.any():
        return Hypothesis.linear(fit, matrix)
    free = linalg.null_space(shared.T, rcond=1e-9).T
    free[np.abs(free) < _ROUNDING] = 0.0
    return Hypothesis.linear(fit, free @ matrix, n_confounded=len(matrix) - len(free))


def _factor_terms(fit: Fit) -> dict[str, set[str]]:
    """The terms that give each combination of their variables' levels an effect of its own."""
    encoder, known = fit.schema.encoder, variables.describe(fit)
    terms = nesting.term_variables(fit.schema, "x")
    for piece in encoder.codings["x"].pieces:
        for factor, contrast in zip(piece.factors, piece.contrasts, strict=True):
            read = [known[name] for name in encoder.expressions[factor].variables]
            width = encoder.sketches[factor].width if contrast is None else contrast.shape[1]
            n_levels = len(encoder.sketches[factor].levels or range(2))
            whole = len(read) == 1 and read[0].discrete and len(read[0].labels) == n_levels
            if not whole or width < n_levels - 1:
                terms.pop(piece.term, None)
    return terms


def _nested_terms(fit: Fit) -> dict[str, tuple[set[str], list[set[str]]]]:
    """For the terms that nesting affects: their factors, and those of the terms within them."""
    found, time = nesting.nesting_of(fit), fit.schema.time
    if not found.in_data and not found.in_formula:
        return {}
    terms = _factor_terms(fit)
    factors = set().union(*terms.values())
    outer = {name: found.outer(name) & {*factors, time} for name in factors}
    nested = {name for name in factors if outer[name]}.union(*outer.values()) - {time}
    # The thresholds absorb the effects of these, so no slopes are left to test.
    absorbed = set().union(*nesting.term_variables(fit.schema, "nominal").values())
    absorbed = absorbed.union(*map(found.outer, [*absorbed, time or ""]))
    cells = {term: own.union(*(outer[name] for name in own)) for term, own in terms.items()}
    margins = [*cells.values(), *({name} for name in absorbed), {time or ""}]
    return {
        term: (own, [margin for margin in margins if margin < own])
        for term, own in cells.items()
        if terms[term] & nested and not own <= absorbed
    }


def _over_filled_cells(fit: Fit, term: str) -> Hypothesis | None:
    """Where some cells of an interaction are empty, the term is tested by the others' means.

    They count equally, and are adjusted for the terms that do not contain this one. That is type
    III of SAS (Goodnight 1980). None unless all the terms concerned are of factors.
    """
    reads, of_factors = nesting.term_variables(fit.schema, "x"), _factor_terms(fit)
    around = [other for other, own in reads.items() if term in of_factors and reads[term] <= own]
    if not around or not of_factors.keys() >= set(around):
        return None
    factors, (axes, shares) = set().union(*(reads[other] for other in around)), _typical_axes(fit)
    grid = Grid(fit, axes, [], [name for name in axes if name in factors])
    means = latent_means.average(grid, shares)
    filled = grid.observed & (np.abs(means.gap) <= 1).all(axis=1)
    if not filled.any():
        return None
    margins = [*of_factors.values(), {fit.schema.time or ""}]
    others = [own for own in margins if own <= factors and not reads[term] <= own]
    adjusted, own = _effects(grid, filled, others), _effects(grid, filled, [reads[term]])
    left = own - adjusted @ np.linalg.lstsq(adjusted, own, rcond=None)[0]
    if np.abs(left).max() < 1e-9:
        return None
    return _of_contrasts(fit, linalg.orth(left, 1e-9).T, means.gradients[filled], fit.spec.slopes)


def _effects(grid: Grid, used: BoolArray, margins: list[set[str]]) -> FloatArray:
    """The means that are used, by a constant and each level of each of these margins."""
    effects = [np.ones((used.sum(), 1))]
    for margin in margins:
        level, count = nesting.joint_codes(*(grid.means.codes[name][used] for name in margin))
        effects.append(np.eye(count)[level])
    return np.hstack(effects)


def _of_contrasts(
    fit: Fit, contrasts: FloatArray, of_means: FloatArray, involved: slice
) -> Hypothesis:
    """That contrasts of some means are zero. Parameters that are not `involved` cancel in them."""
    contrasts = np.where(np.abs(contrasts) < _ROUNDING, 0.0, contrasts)
    gradients = np.zeros((len(contrasts), fit.spec.size))
    gradients[:, involved] = product_beyond_rounding(contrasts, of_means[:, involved])
    return Hypothesis(gradients @ fit.estimate.params, gradients, averaged=True)


def _typical_axes(fit: Fit) -> tuple[dict[str, Column], FloatArray]:
    """The values that means are averaged over, and the shares of the average threshold."""
    axes = {name: variables.typical(fit, name) for name in variables.describe(fit)}
    # What a hypothesis says must not depend on which estimates happen to diverge.
    finite = replace(fit, estimate=replace(fit.estimate, divergence=FINITE))
    shares = latent_means.threshold_shares(finite, axes)[0]
    return latent_means.with_informative_occasions(fit, axes, shares), shares


def _estimable(contrasts: FloatArray, gap: FloatArray) -> FloatArray:
    """The combinations of the contrasts that do not depend on a dropped column."""
    if not gap.size:
        return contrasts
    directions, sizes, _ = np.linalg.svd(gap)
    return directions[:, np.count_nonzero(sizes > _REAL_GAP) :].T @ contrasts


def _of_means(fit: Fit, factors: set[str], smaller: list[set[str]], involved: slice) -> Hypothesis:
    axes, shares = _typical_axes(fit)
    grid = Grid(fit, axes, [], [name for name in axes if name in factors])
    means, used = latent_means.average(grid, shares), grid.observed
    asked = linalg.null_space(_effects(grid, used, smaller).T).T
    contrasts = _estimable(asked, asked @ means.gap[used])
    found = _of_contrasts(fit, contrasts, means.gradients[used], involved)
    return replace(found, n_confounded=len(asked) - len(contrasts))


def averaged_rows(fit: Fit, part: str, axes: Mapping[str, Column]) -> dict[str, FloatArray]:
    """For each term of a formula: rows that span its hypothesis, in all of the formula's columns.

    `axes` have the values over which each variable is averaged.
    """
    coding = fit.schema.encoder.codings[part]
    factors: dict[str, set[str]] = {}
    for piece in coding.pieces:
        factors.setdefault(piece.term, set()).update(piece.factors)
    values = {name: _values(fit, name, axes) for name in set().union(*factors.values())}
    found, taken = {}, set[tuple[str, ...]]()
    for term in sorted(factors, key=lambda term: len(factors[term])):
        own = [subset for subset in _subsets(sorted(factors[term])) if subset not in taken]
        taken.update(own)
        found[term] = np.vstack([_component(coding, values, subset) for subset in own])
    return {term: found[term] for term in factors}


def _subsets(names: list[str]) -> Iterator[tuple[str, ...]]:
    for size in range(1, len(names) + 1):
        yield from itertools.combinations(names, size)


def _values(fit: Fit, factor: str, axes: Mapping[str, Column]) -> FloatArray:
    """The codes of the levels that count, or the rows of numbers that are averaged."""
    encoder = fit.schema.encoder
    levels, read = encoder.sketches[factor].levels, encoder.expressions[factor].variables
    if levels is not None and read != (fit.schema.time,):
        return np.arange(len(levels))
    pieces = (piece for coding in encoder.codings.values() for piece in coding.pieces)
    if levels is None and not any(factor in p.factors and len(p.factors) > 1 for p in pieces):
        return np.zeros((1, encoder.sketches[factor].width))  # its average is never needed
    encoder.require_own_rows([factor])
    own = {name: axes[name] for name in read}
    count = math.prod(map(len, own.values()))
    found = encoder.factor(factor, variables.crossed_table(own, np.arange(count)))
    return found.reshape(count, -1) if levels is None else np.unique(found)


def _component(
    coding: Coding, values: Mapping[str, FloatArray], subset: tuple[str, ...]
) -> FloatArray:
    rows = None
    for piece in coding.pieces:
        blocks = {}
        for name, contrast in zip(piece.factors, piece.contrasts, strict=True):
            columns = values[name] if contrast is None else contrast[values[name]]
            if name not in subset:
                blocks[name] = columns.mean(axis=0, keepdims=True)
            elif contrast is None:
                blocks[name] = np.eye(columns.shape[1])
            else:
                blocks[name] = columns[1:] - columns[0]
        if not blocks.keys() >= set(subset):
            continue
        # As in patsy, the leftmost factor's columns vary fastest. The rows follow `subset`.
        names = piece.factors[::-1]
        product: FloatArray = np.ones((1, 1))
        for name in names:
            product = np.kron(product, blocks[name])
        product = product.reshape(*(len(blocks[name]) for name in names), product.shape[1])
        product = np.moveaxis(product, [names.index(name) for name in subset], range(len(subset)))
        product = product.reshape(math.prod(product.shape[:-1]), product.shape[-1])
        rows = np.zeros((len(product), len(coding.names))) if rows is None else rows
        rows[:, piece.columns] = product
    return np.zeros((0, len(coding.names))) if rows is None else rows
