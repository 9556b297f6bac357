"""The hypothesis of a term, averaged over whatever it interacts with (Yates 1934; type III).

A term's columns are products of its factors' columns. Write each factor's as their average plus a
deviation, with the average that marginal means take. Multiplying out gives the linear predictor
one *component* for each set of factors. A term is tested by the components that no earlier term
holds: in ``a * b``, that of a for the term a, and in ``a / b``, those of b and of a with b for the
term a:b. The components are the same for every coding.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.data.formulas.formula import Coding
from ordthresh.data.reading.columns import Column
from ordthresh.inference import variables
from ordthresh.inference.fit import Fit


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
