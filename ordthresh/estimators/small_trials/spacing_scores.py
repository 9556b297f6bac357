"""The efficient scores of some scale or nominal effects, where those are zero.

Such effects change the shape of a rating's distribution, so one score for each rating is not
enough. A rating with the probabilities p has Pearson's residual and its derivatives

    r[k] = (1 if the rating is k, else 0, less p[k]) / sqrt(p[k]),    B[k] = d p[k] / sqrt(p[k])

in each category k. The score is B'r and the expected information B'B, so r acts as the response of
a linear model with the design B and errors of variance 1 (Davidson and MacKinnon 1984). Rao's
statistic is the sum of squares that the tested columns of B add to the others.

As in `design_effects`, let z be a unit's share of their standardised score after the fit of that
model, e the expectation of z z' if the ratings were independent, and w the same before the fit:

    design effect = sum(z'z) / sum(tr(e)),    df = sum(tr(e))^2 / sum(tr(e w)).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import rows_by_cluster
from ordthresh.estimators.satterthwaite import FEWEST_DF
from ordthresh.estimators.small_trials.trial import Trial
from ordthresh.numerics.block_sizes import rows_per_block, spans
from ordthresh.numerics.whitening import Whitening
from ordthresh.spec.predictor import Predictor
from ordthresh.spec.tails import IMPOSSIBLE, category_differences

_NOTHING_LEFT = 1e-6  # of the scores' variance, after the fit


@dataclass(frozen=True)
class SpacingScores:
    """Rao's `statistic`, for the `rank` constraints that the ratings say anything about."""

    statistic: float
    rank: int
    design_effect: float
    df: float

    @classmethod
    def at(cls, trial: Trial, params: FloatArray, constraints: FloatArray) -> SpacingScores:
        """`params` meet the `constraints`, which are independent rows in the fixed parameters."""
        model = _PearsonModel.at(trial, params)
        to_standard, rank = _standard_directions(model.information(), constraints)
        if not rank:
            return cls(0.0, 0, 1.0, np.inf)
        score = model.residuals.ravel() @ model.design @ to_standard
        design_effect, df = _dispersion(trial, model.in_directions(to_standard), score, rank)
        return cls(float(score[-rank:] @ score[-rank:]), rank, design_effect, df)


@dataclass(frozen=True)
class _PearsonModel:
    """r is `residuals`, ratings by categories, and B is `design`, with a row for each of those.

    The random effects have the design `of_effects`, and B's regression on that is `absorbed`.
    `unknown` is how far r moves with one standard error of a rating's predicted effects.
    """

    residuals: FloatArray
    design: sparse.csr_matrix
    of_effects: sparse.csr_matrix
    absorbed: FloatArray
    unknown: FloatArray

    @classmethod
    def at(cls, trial: Trial, params: FloatArray) -> _PearsonModel:
        fixed, mode = params[: trial.fixed.size], trial.mode_at(params)
        shift = np.zeros(len(trial.design)) if mode is None else mode.density.a @ mode.u
        residuals, design = _pearson_residuals(trial, fixed, shift)
        if mode is None:
            none = sparse.csr_matrix((residuals.size, 0))
            return cls(residuals, design, none, np.zeros((0, design.shape[1])), 0 * residuals)
        spec, density = trial.fixed, mode.density
        raised = trial.basis[:, spec.n_slopes : spec.n_slopes + spec.cutpoints.n_strata]
        in_shift = -(design[:, :-1] @ raised @ np.ones(raised.shape[1])).reshape(residuals.shape)
        factor = density.pattern.factorise(density.loadings, (in_shift**2).sum(axis=1))
        assert factor is not None  # no weight is negative
        rating = np.arange(residuals.size) // residuals.shape[1]
        of_effects = sparse.diags(in_shift.ravel()) @ density.a[rating]
        errors = np.sqrt((factor.solve_rows(density.loadings) * density.loadings).sum(axis=0))
        absorbed = factor.solve((of_effects.T @ design).toarray())
        return cls(residuals, design, of_effects.tocsr(), absorbed, in_shift * errors[:, None])

    def information(self) -> FloatArray:
        across = self.design.T @ self.of_effects
        return (self.design.T @ self.design).toarray() - across @ self.absorbed

    def in_directions(self, directions: FloatArray) -> _Columns:
        return _Columns(self, directions, self.absorbed @ directions)


@dataclass(frozen=True)
class _Columns:
    """The design in some `directions`, less what the random effects have `absorbed` of it."""

    model: _PearsonModel
    directions: FloatArray
    absorbed: FloatArray

    def of_units(self, ratings: IntArray) -> FloatArray:
        """Units by their ratings' categories by directions; `ratings` has a row for each unit."""
        model, width = self.model, self.model.residuals.shape[1]
        at = (ratings[..., None] * width + np.arange(width)).ravel()
        columns = model.design[at] @ self.directions - model.of_effects[at] @ self.absorbed
        return columns.reshape(len(ratings), -1, columns.shape[1])


def _pearson_residuals(
    trial: Trial, params: FloatArray, shift: FloatArray
) -> tuple[FloatArray, sparse.csr_matrix]:
    """r and B. The last column of B is that of a scale common to all the ratings.

    Random effects or an offset fix the latent unit, and any error in it would otherwise count as a
    difference from the scale's reference level.
    """
    spec, design = replace(trial.fixed, n_scale=trial.fixed.n_scale + 1), trial.design
    predictor, width = Predictor(spec, np.append(params, 0.0)), spec.cutpoints.n_categories
    residuals, blocks = np.empty((len(design), width)), []
    for span in spans(len(design), rows_per_block(spec.size * width)):
        rows = design.rows(span)
        offset = shift[span] + (0.0 if rows.offset is None else rows.offset)
        scale = np.column_stack([rows.scale, np.ones(len(rows))])
        found = predictor.cumulative(replace(rows, offset=offset, scale=scale), derivatives=True)
        assert found.jacobian is not None
        p = found.probabilities
        factor = np.sqrt(trial.counts[span, None] * (p > IMPOSSIBLE) / np.maximum(p, IMPOSSIBLE))
        residuals[span] = (np.eye(width)[design.y[span]] - p) * factor
        derivatives = category_differences(found.jacobian) * factor[..., None]
        blocks.append(sparse.csr_matrix(derivatives.reshape(p.size, spec.size)))
    return residuals, sparse.vstack(blocks, format="csr")


def _standard_directions(
    information: FloatArray, constraints: FloatArray
) -> tuple[FloatArray, int]:
    """Columns in which the information is the identity, and how many at the end are tested."""
    change, touched = np.eye(len(information)), np.flatnonzero(constraints.any(axis=0))
    change[np.ix_(touched, touched)] = linalg.qr(constraints[:, touched].T)[0]
    tested, information = touched[: len(constraints)], change.T @ information @ change
    others = Whitening.of(information, np.setdiff1d(np.arange(len(change)), tested))
    own = Whitening.of(information, tested, others)
    return np.hstack([others(change), own(change)]), own.rank


def _dispersion(
    trial: Trial, columns: _Columns, score: FloatArray, rank: int
) -> tuple[float, float]:
    """The design effect of the last `rank` columns, and its df. `score` is in all of them."""
    model, (unit, copies) = columns.model, trial.units
    observed = expected = products = 0.0
    batch = rows_per_block(len(score) * model.residuals.shape[1])
    for members, ratings in rows_by_cluster(unit, len(copies), batch):
        x, f = columns.of_units(ratings), copies[members, None, None]
        left = model.residuals[ratings].reshape(len(x), -1) - x @ score
        x_and_effects = np.dstack([x, model.unknown[ratings].reshape(left.shape)])
        # A rotation changes no trace, and leaves a unit no more columns than it has rows.
        tested = np.linalg.qr(x[..., -rank:].swapaxes(1, 2), mode="r")
        w, fitted = tested @ tested.swapaxes(1, 2), tested @ x_and_effects
        e = w - fitted @ fitted.swapaxes(1, 2) / f
        observed += ((tested @ left[..., None]) ** 2 / f).sum()
        expected += np.trace(e, axis1=1, axis2=2).sum()
        products += (e * w / f).sum()
    if expected < _NOTHING_LEFT * rank:
        return 1.0, FEWEST_DF
    return float(observed / expected), max(float(expected**2 / products), FEWEST_DF)
