"""State probabilities: the chance of each state at each occasion, averaged over a cohort.

Let P[t] be a subject's matrix of the probabilities of going from each state to each other at step
t, in which an absorbing state leads to itself. From the starting state p[0], the row of the state
probabilities and its derivative in the parameters are

    p[t] = p[t - 1] P[t],    dp[t] = dp[t - 1] P[t] + p[t - 1] dP[t].

Both are linear in p[0], so subjects with the same covariates are carried forward together.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ordthresh._messages import show
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import cross_tabulate
from ordthresh.data.reading.previous import PREVIOUS
from ordthresh.inference.fit import Fit
from ordthresh.inference.means.nesting import term_variables
from ordthresh.inference.prediction.probabilities import ByLinearPredictor
from ordthresh.inference.transitions.cohort import Cohort, chain_of, no_effect_error
from ordthresh.numerics.block_sizes import rows_per_block, spans
from ordthresh.numerics.codes import representatives
from ordthresh.spec.families.response_family import ResponseFamily
from ordthresh.spec.tails import category_differences, category_probabilities

NEGLIGIBLE = 1e-6  # a share of the cohort that cannot change any digit that is read


@dataclass(frozen=True)
class Occupancy:
    """Occasions by states, with gradients along a further axis.

    The other fields give, by occasion, the share of the cohort that has so far made a step whose
    probabilities are not estimable, are partly fixed by separation, or had to be sorted.
    """

    values: FloatArray
    gradients: FloatArray
    unestimable: FloatArray
    separated: FloatArray
    crossed: FloatArray


@dataclass(frozen=True)
class _Step:
    """The transitions to one occasion. Each array starts with profiles by states of origin.

    `cut_jacobian` is in the parameters of `ByLinearPredictor`. If all the origins have the same
    one, it is given for the first alone.
    """

    matrix: FloatArray
    x: FloatArray
    slopes: FloatArray  # of P(Y <= j) in the cuts, as the family's `tails` gives them
    cut_jacobian: FloatArray
    flags: BoolArray  # those of `Occupancy`, along the last axis

    def derivative(self, family: ResponseFamily, occupied: FloatArray) -> FloatArray:
        """p dP, as profiles by states by parameters, for the `occupied` states of origin."""
        slopes = self.slopes * occupied[..., None, None]
        in_predictor, in_others = ByLinearPredictor.split(self.cut_jacobian)
        by_slope = family.chain(slopes, in_predictor[..., None])[..., 0].swapaxes(1, 2) @ self.x
        if in_others.shape[1] == 1:
            slopes = slopes.sum(axis=1, keepdims=True)
        by_others = family.chain(slopes, in_others).sum(axis=1)
        return category_differences(np.concatenate([by_slope, by_others], axis=2))


class Forward:
    """The recursion for one cohort, which may be run with several values of what it holds."""

    def __init__(self, cohort: Cohort) -> None:
        fit, paths, members = cohort.fit, cohort.paths, cohort.members
        self.chain, self.reduced = chain_of(fit.schema), ByLinearPredictor(fit)
        self.family, self.origins_only_shift = fit.spec.family, _origins_only_shift(fit)
        profile, count = cohort.profiles()
        self.subjects = members[representatives(profile, count)]
        self.first_step = paths.first_step[self.subjects]
        shape = count, len(fit.schema.categories)
        self.starts = cross_tabulate(profile, paths.start[members], shape, paths.weights[members])
        # The subjects who have started before each occasion.
        entering = np.bincount(self.first_step, self.starts.sum(axis=1), self.chain.n_steps + 1)
        self.followed = np.cumsum(entering)[:-1]
        if not self.followed[0]:
            raise ValueError(
                f"No subject has a state before the occasion {show(self.chain.occasions[0])}, "
                "where the probabilities begin. Include the rows, or the baseline, to start from."
            )
        self.dead_ends = cohort.states_without_effect()
        self.origins = np.flatnonzero(~self.chain.absorbing & ~self.dead_ends)
        width = fit.spec.size + self.reduced.predictor.spec.size * shape[1]
        self.n_pairs = max(1, rows_per_block(width) // len(self.origins))  # of profile and occasion

    def run(self, cohort: Cohort) -> Occupancy:
        """The averages over the subjects who have started."""
        n_steps, n_states = self.chain.n_steps, self.starts.shape[1]
        values = np.zeros((n_steps, n_states))
        gradients = np.zeros((n_steps, n_states, cohort.fit.spec.size))
        flagged = np.zeros((n_steps, 3))
        for block in spans(len(self.subjects), self.n_pairs):
            for occasion, (p, dp, flags) in enumerate(self._carry(cohort, block)):
                values[occasion] += p.sum(axis=0)
                gradients[occasion] += dp.sum(axis=0)
                flagged[occasion] += flags
        followed = self.followed[:, None]
        unestimable, separated, crossed = (np.cumsum(flagged, axis=0) / followed).T
        values, gradients = values / followed, gradients / followed[..., None]
        return Occupancy(values, gradients, unestimable, separated, crossed)

    def _carry(self, cohort: Cohort, block: slice) -> Iterator[tuple[FloatArray, ...]]:
        """At each occasion: these profiles' p and dp, times their counts, and those flagged."""
        starts, origins, stays = self.starts[block], self.origins, self.chain.absorbing
        p, dp = np.zeros_like(starts), np.zeros((*starts.shape, cohort.fit.spec.size))
        for occasion, step in enumerate(self._steps(cohort, self.subjects[block])):
            p = p + starts * (self.first_step[block] == occasion)[:, None]
            stuck = p.sum(axis=0) * self.dead_ends
            if stuck.max() > NEGLIGIBLE * self.followed[occasion]:
                raise no_effect_error(cohort.fit, int(stuck.argmax()))
            occupied, onward = p[:, origins], step.matrix.swapaxes(1, 2)
            moved = onward @ dp[:, origins] + step.derivative(self.family, occupied)
            moved[:, stays] += dp[:, stays]
            p, dp = (onward @ occupied[..., None])[..., 0] + p * stays, moved
            yield p, dp, occupied.ravel() @ step.flags.reshape(-1, 3)

    def _steps(self, cohort: Cohort, subjects: IntArray) -> Iterator[_Step]:
        """Each occasion's transitions. With few profiles, many occasions are encoded at once."""
        predictor = self.reduced.predictor
        for run in spans(self.chain.n_steps, max(1, self.n_pairs // len(subjects))):
            shape = run.stop - run.start, len(subjects), len(self.origins)
            occasion, profile, origin = np.indices(shape).reshape(3, -1)
            encoded = cohort.encode(subjects[profile], run.start + occasion, self.origins[origin])
            rows = self.reduced.rows(encoded.working)
            (cuts, _, crossed), possible = predictor.cuts(rows), predictor.support(rows).possible
            below, above, slopes = self.family.tails(predictor.link, cuts, possible, True)
            distinct = rows.take(slice(None, None, shape[2])) if self.origins_only_shift else rows
            cut_jacobian = predictor.cuts(distinct, derivatives=True)[1]
            assert slopes is not None and cut_jacobian is not None
            separated = np.zeros(len(rows), dtype=bool)
            if predictor.limit is not None:
                separated = predictor.separated(rows).any(axis=1)
            matrix = np.maximum(category_probabilities(below, above), 0.0)
            flags = np.column_stack([~encoded.estimable, separated, crossed])
            parts = matrix, np.asarray(encoded.working.x), slopes, cut_jacobian, flags
            arrays = (
                a.reshape(*shape[:2], len(a) // math.prod(shape[:2]), *a.shape[1:]) for a in parts
            )
            yield from (_Step(*of_occasion) for of_occasion in zip(*arrays, strict=True))


def _origins_only_shift(fit: Fit) -> bool:
    """Whether the previous state only shifts the cuts, and so leaves their derivatives alone."""
    nominal = term_variables(fit.schema, "nominal").values()
    curved = fit.spec.n_scale or fit.spec.link.free_shapes or fit.predictor.limit is not None
    return not curved and not any(PREVIOUS in read for read in nominal)
