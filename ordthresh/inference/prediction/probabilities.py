"""Probabilities in single rows or averaged over rows, with their gradients.

Standard errors are by the delta method: sqrt(g'Vg) for the gradient g and the covariance V. All
gradients follow from those of P(Y <= j). With scores s for the categories,

    P(Y = j) = P(Y <= j) - P(Y <= j - 1),    E(Y) = s[k] - sum_j (s[j + 1] - s[j]) P(Y <= j).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.schema import Encoded, Schema
from ordthresh.inference.fit import Fit
from ordthresh.numerics.block_sizes import BLOCK_CELLS
from ordthresh.numerics.codes import sum_by
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.predictor import Predictor
from ordthresh.spec.specification import Specification
from ordthresh.spec.tails import category_differences

SCALES = ("prob", "cumprob", "mean")


@dataclass(frozen=True)
class Probabilities:
    """The fitted distribution in some rows, or its averages over groups of rows.

    The last three fields are flags. In an average, one that is not zero says that some row had it.
    """

    below: FloatArray
    above: FloatArray
    category: FloatArray
    jacobian: FloatArray  # of `below`
    separated: FloatArray  # by cut: whether separation has carried it to infinity
    unestimable: FloatArray
    crossed: FloatArray

    @classmethod
    def at(cls, predictor: Predictor, rows: Covariates, estimable: BoolArray) -> Probabilities:
        found = predictor.cumulative(rows, derivatives=True)
        assert found.jacobian is not None
        parts = found.below, found.above, found.probabilities, found.jacobian
        return cls(*parts, predictor.separated(rows), ~estimable, found.crossed)

    def at_cuts(self, cuts: IntArray) -> Probabilities:
        """For a few cuts, shared by the rows or their own. They may be -1 or the last category."""
        cuts = np.broadcast_to(cuts, (len(self.below), cuts.shape[1]))
        at = np.arange(len(cuts))[:, None], cuts.clip(0, self.below.shape[1] - 1)
        parts = (part[at] for part in (self.below, self.above, self.jacobian, self.separated))
        below, above, jacobian, separated = parts
        taken = replace(self, below=below, above=above, jacobian=jacobian, separated=separated)
        return taken.with_ends(cuts, at[1] == cuts)

    def with_ends(self, cuts: IntArray, inside: BoolArray) -> Probabilities:
        """Certain wherever the cut is not `inside` the scale."""
        return replace(
            self,
            below=np.where(inside, self.below, cuts > 0),
            above=np.where(inside, self.above, cuts < 0),
            category=np.zeros((len(cuts), 0)),
            jacobian=self.jacobian * inside[..., None],
            separated=self.separated * inside,
        )

    def values(self, schema: Schema, which: str) -> FloatArray:
        """Rows by outcomes, on one of the `SCALES`, or the "exceedance" of each cut."""
        if which == "exceedance":
            return self.above
        if which == "mean":
            return self.category @ schema.scores[:, None]
        return self.below if which == "cumprob" else self.category

    def gradients(self, schema: Schema, which: str) -> FloatArray:
        """Rows by outcomes by parameters."""
        if which == "exceedance":
            return -self.jacobian
        if which == "mean":
            return -np.einsum("c,rcp->rp", np.diff(schema.scores), self.jacobian)[:, None]
        return self.jacobian if which == "cumprob" else category_differences(self.jacobian)

    def errors(self, fit: Fit, which: str) -> FloatArray:
        """Standard errors; infinite, not zero, where separation fixes the value at 0 or 1."""
        errors = standard_errors(fit, self.gradients(fit.schema, which))
        gone: BoolArray = self.separated != 0
        if which == "mean":
            gone = gone.any(axis=1, keepdims=True)
        elif which == "prob":
            gone = np.pad(gone, [(0, 0), (1, 0)]) | np.pad(gone, [(0, 0), (0, 1)])
        return np.where(gone & (errors == 0), np.inf, errors)


def standard_errors(fit: Fit, gradients: FloatArray) -> FloatArray:
    """Standard errors for gradients with any leading axes, in one matrix product."""
    flat = gradients.reshape(-1, gradients.shape[-1])
    return fit.standard_errors(flat).reshape(gradients.shape[:-1])


def outcome_labels(schema: Schema, which: str) -> list[Any] | None:
    """The category of each column of a scale, or None if it has one column."""
    if which not in ("prob", "cumprob"):
        return None
    return list(schema.categories if which == "prob" else schema.categories[:-1])


def blocks(spec: Specification, n_rows: int) -> Iterator[slice]:
    """Runs of rows whose Jacobian is of modest size. No rows give one empty run."""
    return _runs(n_rows, spec.size * spec.cutpoints.n_categories)


def _runs(n_rows: int, width: int) -> Iterator[slice]:
    step = max(1, BLOCK_CELLS // width)
    return (slice(at, min(at + step, n_rows)) for at in range(0, max(n_rows, 1), step))


def add_by_group(
    totals: list[FloatArray],
    count: int,
    parts: list[FloatArray],
    group: IntArray,
    weights: FloatArray,
) -> None:
    """Add weighted rows to `totals`, which start as an empty list. `group` must be sorted."""
    if not totals:
        totals.extend(np.zeros((count, *part.shape[1:])) for part in parts)
    first, span = group[0], group[-1] - group[0] + 1
    for total, part in zip(totals, parts, strict=True):
        sums = sum_by(group - first, span, part.reshape(len(part), part[0].size), weights)
        total[first : first + span] += sums.reshape(span, *part.shape[1:])


class ByLinearPredictor:
    """The fitted model with its slopes reduced to x'beta, through which alone they act.

    That spares a Jacobian with a column for each of hundreds of levels in every row: the derivative
    in a slope is its covariate times the derivative in x'beta. The reduced model has three
    covariates. They are a constant, whose coefficient of zero gives that derivative; x'beta; and x
    times the direction of separation.
    """

    def __init__(self, fit: Fit) -> None:
        estimate, divergence = fit.estimate, fit.divergence
        slopes, rest = estimate.spec.slopes, slice(estimate.spec.n_slopes, None)
        direction = np.zeros_like(estimate.params)
        if divergence.limit is not None:
            direction = divergence.limit
            divergence = replace(divergence, limit=np.r_[0, 0, 1, direction[rest]])
        # Maps x to the three covariates, apart from the constant.
        self.reduction = np.column_stack([0 * direction, estimate.params, direction])[slopes]
        spec, params = replace(estimate.spec, n_slopes=3), np.r_[0, 1, 0, estimate.params[rest]]
        reduced = replace(estimate, spec=spec, params=params, divergence=divergence)
        self.predictor = replace(fit, estimate=reduced).predictor

    def rows(self, rows: Covariates) -> Covariates:
        return replace(rows, x=rows.x @ self.reduction + [1.0, 0.0, 0.0])

    @staticmethod
    def split(jacobian: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The derivatives in x'beta, and those in the parameters that follow the slopes."""
        return jacobian[..., 0], jacobian[..., 3:]

    def restored(self, found: Probabilities, by_slope: FloatArray) -> Probabilities:
        """Sums over reduced rows, with the derivatives in the slopes put back."""
        others = self.split(found.jacobian)[1]
        return replace(found, jacobian=np.concatenate([by_slope, others], axis=2))


def weighted_sums(
    fit: Fit, encode: Callable[[slice], Encoded], group: IntArray, weights: FloatArray
) -> Probabilities:
    """Sum, by sorted `group`, the rows that `encode` gives run by run."""
    reduced, count, n_slopes = ByLinearPredictor(fit), group[-1] + 1, fit.spec.n_slopes
    totals: list[FloatArray] = []
    by_slope = np.zeros((count, len(fit.schema.categories) - 1, n_slopes))
    width = n_slopes + reduced.predictor.spec.size * len(fit.schema.categories)
    for block in _runs(len(group), width):
        rows, own = encode(block), group[block]
        found = Probabilities.at(reduced.predictor, reduced.rows(rows.working), rows.estimable)
        add_by_group(totals, count, list(vars(found).values()), own, weights[block])
        for cut, change in enumerate(reduced.split(found.jacobian)[0].T * weights[block]):
            sums = sum_by(own - own[0], own[-1] - own[0] + 1, rows.working.x, change)
            by_slope[own[0] : own[-1] + 1, cut] += sums
    return reduced.restored(Probabilities(*totals), by_slope)
