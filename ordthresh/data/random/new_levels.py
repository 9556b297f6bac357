"""The levels of the random factors in rows that are to be simulated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.formulas.inputs import Table
from ordthresh.data.random.factors import RandomFactor, combined, random_terms
from ordthresh.data.random.lattice import Lattice, read_axis
from ordthresh.data.reading.columns import Labels, as_labels, recode
from ordthresh.data.reading.level_order import times_of
from ordthresh.spec.random_term import RandomTerms


def new_levels(
    factors: Sequence[RandomFactor], table: Table, angles: FloatArray
) -> tuple[IntArray, RandomTerms]:
    """Rows by factors, and the terms over those levels.

    Any labels and places will do, except that a line must be in its kinship.
    """
    codes, found = [], []
    for factor in factors:
        if factor.kinship is not None:
            remedy = "To simulate other lines, fit with a kinship that has them too."
            codes.append(factor.fitted_levels(table, factor.name, remedy))
        else:
            grouping = factor.columns[: len(factor.columns) - len(factor.axes)]
            codes.append(combined([as_labels(table[name], name).used() for name in grouping])[0])
        if factor.axes and len(codes[-1]):
            lattice = Lattice.of(codes[-1], _places(factor, table), factor.axes)
            codes[-1] = lattice.codes
            factor = replace(factor, priors=(lattice.prior(factor.priors[0].free_axes),))
        found.append(factor)
    terms = random_terms(found)
    for (column, axis), angle in zip(terms.axes, angles, strict=True):
        prior = terms.priors[column]
        if axis.nearest(angle)[0] < 0 and (prior.gap % 1).any():  # type: ignore[attr-defined]
            raise ValueError(
                "A negative correlation has no meaning at gaps that are not whole numbers."
            )
    return np.column_stack(codes), terms


def _places(factor: RandomFactor, table: Table) -> list[Labels]:
    """Labels that are no numbers or dates have their distances only among those of the fit."""
    found = []
    for name, fitted in zip(factor.axes, factor.labels[-len(factor.axes) :], strict=True):
        own = read_axis(table[name], name)[0]
        if None in (times_of(fitted, name).unit, times_of(own.levels, name).unit):
            own = Labels(recode(own, fitted, name, "the places that were fitted", ""), fitted)
        found.append(own)
    return found
