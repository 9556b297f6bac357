"""Ratings laid out as rectangles of subjects, so that many subjects are integrated at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.spec.families.response_family import Outcomes
from ordthresh.spec.specification import Specification

# The size of a panel, such that its temporaries stay in the processor's cache.
_NODE_CELLS = 42_000  # ratings by nodes
_JACOBIAN_CELLS = 400_000  # ratings and nodes by parameters
_MOST_PARAMETERS = 150  # larger models have factors, of which a subject touches a few levels only
_FEW_PARAMETERS = 24  # for so few, one product for all subjects is quicker than one for each

_KEPT_CELLS = 10_000_000  # panels are copies of the ratings, so beyond this they are made afresh


@dataclass(frozen=True)
class Panel:
    """Some `subjects` with equally many ratings. Arrays are subjects by ratings unless noted.

    Shorter records are padded with ratings that are certain, and so add nothing. A rating's local
    coordinates are linear in the parameters: ``offsets + jacobian @ params[touched]``.

    Among hundreds of varieties and dates, a subject's ratings depend on a few parameters only.
    `touched` then has a row for each subject, and otherwise one row for all.
    """

    spec: Specification
    subjects: IntArray
    outcomes: Outcomes
    counts: FloatArray | None  # of the ratings that each stands for, within its subject
    z: FloatArray  # by effects
    offsets: FloatArray  # for each location; infinite for one that is
    jacobian: FloatArray  # for each local coordinate, by the `touched` parameters
    touched: IntArray  # positions of parameters, other than those of the covariance

    @property
    def parameters(self) -> IntArray:
        """The positions of the parameters in which the panel's integrals are differentiated."""
        covariance = np.arange(self.spec.size)[self.spec.covariance]
        return np.hstack([self.touched, np.tile(covariance, (len(self.touched), 1))])

    def gram(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Products of derivatives in the `parameters` (last axis): a matrix for each of its rows.

        They are summed over all other axes, of which the third from the end is the subjects'.
        """
        if len(self.touched) > 1:
            left, right = np.moveaxis(left, -3, 0), np.moveaxis(right, -3, 0)
        shape = len(self.touched), -1, left.shape[-1]
        return left.reshape(shape).swapaxes(1, 2) @ right.reshape(shape)

    def at(self, params: FloatArray) -> tuple[Latent, FloatArray]:
        """The ratings at zero effects, and their loadings z'L (subjects by ratings by effects)."""
        spec, (n_local, *shape, width) = self.spec, self.jacobian.shape
        n_rows = math.prod(shape) // len(self.touched)
        local = self.jacobian.reshape(n_local, len(self.touched), n_rows, width)
        local = (local @ params[self.touched, None]).reshape(n_local, *shape)
        inverse_scale = np.exp(-local[-1]) if spec.n_scale else None
        locations = local[: len(self.offsets)] + self.offsets
        loadings = self.z.reshape(-1, self.z.shape[2]) @ spec.random.root(params[spec.covariance])
        latent = Latent(spec, self.outcomes, locations, inverse_scale, self.counts)
        return latent, loadings.reshape(self.z.shape)


class Panels:
    """All the ratings, in panels of a size that suits a grid of `n_nodes`.

    `shift` is added to each rating's linear predictor.
    """

    def __init__(
        self, design: Design, spec: Specification, n_nodes: int, shift: FloatArray | None = None
    ) -> None:
        self.design, self.spec, self._shift = design, spec, shift
        self._layout = list(_rectangles(design, n_nodes, min(spec.size, _MOST_PARAMETERS)))
        self._kept: list[Panel] = []
        cells = 0
        while cells < _KEPT_CELLS and len(self._kept) < len(self._layout):
            self._kept.append(self._panel(*self._layout[len(self._kept)]))
            cells += self._kept[-1].jacobian.size

    def __iter__(self) -> Iterator[Panel]:
        yield from self._kept
        yield from (self._panel(*rectangle) for rectangle in self._layout[len(self._kept) :])

    def for_nodes(self, n_nodes: int) -> Panels:
        """These panels if they are small enough for another grid, and otherwise new ones."""
        cells = max((index.size * n_nodes for _, index, _ in self._layout), default=0)
        if cells <= _NODE_CELLS:
            return self
        return Panels(self.design, self.spec, n_nodes, self._shift)

    def _panel(self, subjects: IntArray, index: IntArray, real: BoolArray) -> Panel:
        ratings, fixed = self.design.take(index.ravel()), self.spec.without_random()
        rows, outcomes = ratings.rows(), fixed.certain(ratings.outcomes(fixed), ~real.ravel())
        offsets = fixed.locations(rows, np.zeros(fixed.size), outcomes.slots)
        if self._shift is not None:
            offsets -= self._shift[index.ravel()]
        used, jacobian = fixed.touched_jacobian(rows, outcomes)
        jacobian = jacobian.reshape(*index.shape, *jacobian.shape[1:])
        touched = _touched(jacobian.any(axis=(1, 2)))
        jacobian = np.take_along_axis(jacobian, touched[:, None, None], axis=3)
        counts = ratings.counts_within_subjects
        return Panel(
            self.spec,
            subjects,
            outcomes.reshape(*index.shape),
            None if counts is None else counts.reshape(index.shape),
            rows.random.reshape(*index.shape, -1),
            offsets.reshape(-1, *index.shape),
            np.ascontiguousarray(np.moveaxis(jacobian, 2, 0)),
            used[touched],
        )


def _touched(depends: BoolArray) -> IntArray:
    """The parameters of all subjects or, if those are far fewer, of each, filled up with others."""
    of_all, most = np.flatnonzero(depends.any(axis=0)), depends.sum(axis=1).max()
    if len(of_all) <= max(2 * most, _FEW_PARAMETERS):
        return of_all[None]
    return np.argsort(~depends, axis=1, kind="stable")[:, :most]


def _rectangles(
    design: Design, n_nodes: int, n_params: int
) -> Iterator[tuple[IntArray, IntArray, BoolArray]]:
    """The subjects of each panel, the positions of their ratings, and which are not padding."""
    assert design.subject is not None
    sizes = np.bincount(design.subject, minlength=design.n_subjects)
    order, starts = np.argsort(design.subject, kind="stable"), np.cumsum(sizes) - sizes
    # The longest come first, and those with like covariates share parameters.
    waiting = np.flatnonzero(sizes)
    likeness = np.minimum.reduceat(design.likeness[order], starts[waiting])
    waiting = waiting[np.lexsort([likeness, -sizes[waiting]])]
    while len(waiting):
        width = sizes[waiting[0]]
        room = min(
            _NODE_CELLS // (width * n_nodes), _JACOBIAN_CELLS // ((width + n_nodes) * n_params)
        )
        subjects = waiting[: max(1, room)]
        # Padding is cheaper than another panel while it is a small share, or small outright.
        padding = np.cumsum(width - sizes[subjects])
        cheap = (4 * padding <= np.cumsum(sizes[subjects])) | (padding * n_nodes < _NODE_CELLS // 8)
        subjects = subjects[np.logical_and.accumulate(cheap)]
        waiting = waiting[len(subjects) :]
        real = np.arange(width) < sizes[subjects, None]
        yield subjects, order[starts[subjects, None] + np.arange(width) * real], real
