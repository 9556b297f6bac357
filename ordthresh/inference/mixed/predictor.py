"""Probabilities of a model with random effects: for the population, or at given effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.estimators.mixed.noise import is_smooth
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.predictor import Cumulative, Predictor
from ordthresh.spec.specification import Specification
from ordthresh.spec.tails import quartile_range

_HALF_WIDTH = 9.0  # of the grid, in standard deviations of the random part
_FINEST = 13  # halvings of the grid
_STEPS_SMOOTH, _STEPS_AT_CORNER = 8, 64  # of the grid in the link's interquartile range
_NO_SPREAD = 1e-8  # in steps; the derivative in a smaller spread would be rounding error
_CELLS = 100_000  # rows by cuts by points of the grid, to stay in the processor's cache


def shifted(rows: Covariates, by: FloatArray) -> Covariates:
    """The rows with `by` added to their linear predictor."""
    return replace(rows, offset=by if rows.offset is None else rows.offset + by)


class PopulationPredictor(Predictor):
    """Averages over the subjects' effects.

    In one row these add up to a single normal variable, so the integral has one dimension.
    """

    def __init__(
        self, spec: Specification, params: FloatArray, limit: FloatArray | None = None
    ) -> None:
        super().__init__(spec, params, limit)
        self.at_zero = Predictor(spec, params, limit)
        self.root = spec.random.root(params[spec.covariance])
        self.terms = spec.random.at(params[spec.correlations])
        steps = _STEPS_SMOOTH if is_smooth(self.link) else _STEPS_AT_CORNER
        self._step = quartile_range(self.link) / steps

    def cuts(
        self, rows: Covariates, derivatives: bool = False
    ) -> tuple[FloatArray, FloatArray | None, BoolArray]:
        """The arguments at which F gives the population's probabilities."""
        found, link = self.cumulative(rows, derivatives), self.link
        cuts = np.where(found.below < 0.5, link.ppf(found.below), link.isf(found.above))
        if found.jacobian is None:
            return cuts, None, found.crossed
        density = link.evaluate(cuts)[2]
        jacobian = found.jacobian / np.where(density > 1e-300, density, np.inf)[..., None]
        return cuts, jacobian, found.crossed

    def cumulative(self, rows: Covariates, derivatives: bool = False) -> Cumulative:
        spec, params = self.spec, self.params
        cuts, jacobian, crossed = self.at_zero.cuts(rows, derivatives)
        loadings, inverse_scale = rows.random @ self.root, spec.inverse_scale(rows, params)
        length = np.linalg.norm(loadings, axis=1)
        spread = length * inverse_scale
        possible = self.support(rows).possible
        below, above, slopes, by_spread = self._averages(cuts, possible, spread, derivatives)
        if jacobian is not None:
            row, column = spec.random.entries
            varies = length > _NO_SPREAD * self._step
            unit = loadings * (inverse_scale / np.where(varies, length, np.inf))[:, None]
            jacobian = spec.family.chain(slopes, jacobian)
            of_root = rows.random[:, row] * unit[:, column]
            jacobian[..., spec.covariance] = by_spread[..., None] * of_root[:, None]
            of_scale = spread[:, None] * rows.scale
            jacobian[..., spec.scale] -= by_spread[..., None] * of_scale[:, None]
        return Cumulative(below, above, jacobian, crossed, slopes if derivatives else None)

    def _averages(
        self, cuts: FloatArray, possible: BoolArray, spread: FloatArray, derivatives: bool
    ) -> list[FloatArray]:
        """The means of both tails at cuts + spread * t, for standard normal t, and if asked the
        mean slopes and the derivative in the spread.

        Beside a wide normal, F is almost a step. That defeats Gauss-Hermite nodes, while the
        trapezoid rule stays exact to rounding once its grid resolves F.
        """
        family, n_cuts = self.spec.family, cuts.shape[1]
        width = (1 if family.ordered else n_cuts) if derivatives else 0
        below, above, by_spread = np.empty((3, *cuts.shape))
        slopes = np.empty((*cuts.shape, width))
        # Where all the cuts act together, the step is that many times sharper.
        step = self._step / (1 if family.ordered else max(1, n_cuts / 2))
        halvings = np.ceil(np.log2(np.maximum(spread / step, 2.0))).clip(max=_FINEST)
        for level in np.unique(halvings):
            t = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, int(2 * _HALF_WIDTH * 2**level) + 1)
            weights = np.exp(-t * t / 2)
            weights /= weights.sum()
            rows = np.flatnonzero(halvings == level)
            size = _CELLS // (len(t) * n_cuts * max(width, 1)) + 1
            for some in np.split(rows, range(size, len(rows), size)):
                grid = cuts[some, None] + spread[some, None, None] * t[:, None]
                found = family.tails(self.link, grid, possible[some, None], derivatives)
                below[some], above[some] = weights @ found[0], weights @ found[1]
                if found[2] is not None:
                    slopes[some] = np.tensordot(found[2], weights, (1, 0))
                    by_spread[some] = (weights * t) @ found[2].sum(axis=-1)
        total = below + above  # so that a certain outcome has probability 1
        return [below / total, above / total, slopes, by_spread]

    def draw(
        self, rows: Covariates, subject: IntArray | None, rng: np.random.Generator
    ) -> IntArray:
        """Every level gets new effects from its prior. `subject` has a column for each factor."""
        return self.at_zero.quantile(
            self.with_drawn_effects(rows, subject, rng), rng.random(len(rows))
        )

    def with_drawn_effects(
        self, rows: Covariates, levels: IntArray | None, rng: np.random.Generator
    ) -> Covariates:
        """The rows with random effects added. Without `levels`, no two rows share any."""
        terms, loadings, shift = self.terms, rows.random @ self.root, np.zeros(len(rows))
        assert levels is not None or not terms.are_correlated
        for number, columns in enumerate(terms.columns_by_factor):
            codes = np.arange(len(rows)) if levels is None else levels
            codes = codes if codes.ndim == 1 else codes[:, number]
            u = terms.drawn(number, int(codes.max(initial=0)) + 1, rng)
            shift += np.einsum("nq,nq->n", loadings[:, columns], u[codes])
        return shifted(rows, shift)
