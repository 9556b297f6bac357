"""How much more a contrast varies than the likelihood says, and on how many degrees of freedom.

A statistic is divided by that *design effect* (Rao and Scott 1981) and referred to F. Both come
from the residuals of the `linearised` model. So they also make up for any error in the spacing, as
the residual mean square does in an analysis of variance.

Single ratings and mixed models
-------------------------------
The variances are the dispersion phi and those of the random effects. They take one step of scoring
towards REML (Rao 1971), and Satterthwaite's (1946) df follow; see `mixed.small_sample`. No bound
is put on that step, so a balanced design gets the mean squares of its analysis of variance.

Subjects rated repeatedly, with no model of how
-----------------------------------------------
Let z be a subject's share of the contrast's score, with the ratings weighted by the layout alone,
so that a level at the end of the scale has no say. Let e be what z^2 would be expected to be if the
ratings were independent, and w the same before the fit takes its part. Then

    design effect = sum(z^2) / sum(e),    df = sum(e)^2 / sum(e w).

That is the contrast's *own* variance, as in Welch's (1947) test. Summed over all the contrasts of a
family it is the pooled one of Brown and Forsythe (1974). A contrast takes a weighted mean of the
two (compare Smyth 2004). The *share* of its own is its df over the pooled df, or over those of two
levels of 20 subjects if they are fewer. So many small varieties all but pool, the visits of the
same subjects do not, and nothing jumps as a plot is lost. Two or three levels never pool. A joint
test of q contrasts with the share s has the scale and df of Welch's (1951) test in that measure:

    df = pooled df / (1 + s^2 (q - 1) / 2),    scale = 1 + 2 s^2 (q - 1) / (3 df).

The squares of scores vary less than those of normal errors, since scores are bounded. So the df of
a single contrast are multiplied by 2 / (kurtosis - 1) of the units' residuals, if that is more
than 1, up to the number of units less one (compare Pan and Wall 2002).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import rows_by_cluster
from ordthresh.data.replication import MANY_SUBJECTS
from ordthresh.estimators.mixed.working_model import WorkingModel, information_axes
from ordthresh.estimators.satterthwaite import FEWEST_DF, Satterthwaite
from ordthresh.estimators.small_trials.linearised import Linearised
from ordthresh.numerics.block_sizes import rows_per_block
from ordthresh.numerics.codes import combine, representatives
from ordthresh.numerics.sparse_rows import SparseRows, quadratic_forms, used_columns

_OWN_DF = 2 * (MANY_SUBJECTS - 1)
_FEW_CONTRASTS = 3  # with fewer than four variances, shrinking them gains nothing (Stein 1956)
# Ratings that agree exactly leave no residuals, which does not show that they never could differ.
_LEAST_EFFECT = 1 / 3
_ROUNDING, _TINY = 1e-8, 1e-100


def _kurtosis(residuals: FloatArray, variances: FloatArray, copies: FloatArray) -> float:
    """Of residuals whose variances are proportional to these."""
    second = copies @ residuals**2 / max(copies @ variances, _TINY)
    fourth = copies @ residuals**4 / max(copies @ variances**2, _TINY)
    return float(fourth / second**2) if second > 1e-12 else 3.0


def _with_kurtosis(df: FloatArray, kurtosis: float, n_units: float) -> FloatArray:
    unbiased = kurtosis * (df + 2) / df  # by so much, that of a normal sample falls short of 3
    return np.maximum(df, np.minimum(df * 2 / np.maximum(unbiased - 1, _TINY), n_units - 1))


@dataclass(frozen=True)
class ModelVariance:
    """The locations' covariance after the step is `adjusted`. `satterthwaite` has that before."""

    adjusted: FloatArray
    satterthwaite: Satterthwaite
    kurtosis: float
    n_units: float

    @classmethod
    def of(cls, fit: Linearised) -> ModelVariance:
        trial, used = fit.trial, fit.trial.counts > 0
        counts, scores, weights = trial.counts[used], fit.residuals[used], fit.weights[used]
        df = counts.sum() - np.count_nonzero(fit.covariance.diagonal())
        squares = counts.sum() * (scores**2 / counts).sum() / weights.sum()
        identity = sparse.identity(len(fit.covariance), format="csr")
        if df < 1:  # nothing is left to compare the ratings with but the link
            df, squares = 1.0, 1.0
        if (random := trial.random) is None:
            error = fit.covariance[None] * np.sqrt(2 / df)
            kurtosis = _kurtosis(scores / counts, np.ones(len(counts)), counts)
            own = Satterthwaite(identity, fit.covariance, error, df)
            return cls(squares / df * fit.covariance, own, kurtosis, counts.sum())

        root, sums = random.terms.root(fit.root), random.squares(fit.residuals)
        model = WorkingModel(trial.x, random, fit.weights, counts.sum(), root)
        of_phi = squares + fit.effects @ (random.precision @ fit.effects) - df
        score = model.by_parameter(of_phi, sums - model.restricted_traces) / 2
        axes, derivatives = information_axes(model), model.covariance_derivatives()
        errors = np.tensordot(axes.errors.T, derivatives, 1)
        adjusted = model.covariance + np.tensordot(axes.step(score), derivatives, 1)
        totals = np.bincount(random.codes[int(np.argmax(random.n_levels))], fit.residuals)
        kurtosis = _kurtosis(totals, *np.ones((2, len(totals))))
        return cls(
            adjusted, Satterthwaite(identity, model.covariance, errors, df), kurtosis, len(totals)
        )

    def of_each(self, weights: sparse.csr_matrix, c: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The design effects and df of weighted sums of the functions `c` of the locations."""
        own = self.satterthwaite
        after, before = (quadratic_forms(weights, c @ m @ c.T) for m in (self.adjusted, own.matrix))
        df = own.df_of_sums(weights, c)
        return np.maximum(after / np.maximum(before, _TINY), _LEAST_EFFECT), _with_kurtosis(
            df, self.kurtosis, self.n_units
        )

    def of_all(self, c: FloatArray) -> tuple[float, float]:
        """The mean design effect of independent contrasts, and the df of their joint test."""
        own = self.satterthwaite
        ratio = np.linalg.solve(c @ own.matrix @ c.T, c @ self.adjusted @ c.T)
        return max(ratio.diagonal().mean(), _LEAST_EFFECT), own.joint_df(c)


@dataclass(frozen=True)
class SubjectVariance:
    """Cells by cells: the sums over subjects of z z', of its expectation, and of e w'.

    `sizes` are the cells' numbers of ratings.
    """

    sizes: FloatArray
    observed: sparse.csr_matrix
    expected: sparse.csr_matrix
    squared: sparse.csr_matrix
    kurtosis: float
    n_units: float

    @classmethod
    def of(cls, fit: Linearised, cell: IntArray) -> SubjectVariance:
        trial, design, count = fit.trial, fit.trial.design, int(cell.max()) + 1
        assert design.subject is not None
        # An entry is one subject's ratings in one cell.
        entry, n = combine([(design.subject, design.n_subjects), (cell, count)], len(cell))
        subject, own = (codes[representatives(entry, n)] for codes in (design.subject, cell))
        copies = design.subject_weights[subject]

        def by_subject(values: FloatArray) -> sparse.csr_matrix:
            scaled = values / np.sqrt(copies)
            return sparse.csr_matrix((scaled, (subject, own)), (design.n_subjects, count))

        scores, weights = (np.bincount(entry, part, n) for part in (fit.residuals, fit.weights))
        moves = sparse.csr_matrix((fit.weights, (entry, np.arange(len(cell))))) @ trial.x
        moves = sparse.diags(copies**-0.5) @ moves
        expected, left = sparse.diags(np.bincount(own, weights, count)).tocsr(), weights.copy()
        for first, second, fitted in _fitted_parts(moves, fit.covariance, subject):
            expected -= sparse.csr_matrix((fitted, (own[first], own[second])), expected.shape)
            left[first[first == second]] -= fitted[first == second]
        return cls(
            np.maximum(np.bincount(cell, trial.counts, count), _TINY),
            (by_subject(scores).T @ by_subject(scores)).tocsr(),
            expected,
            (by_subject(left).T @ by_subject(weights)).tocsr(),
            # A contrast within subjects is a difference of scores, whose tails are not so light.
            _kurtosis(scores / copies, left / copies, copies) if n == len(set(subject)) else 3.0,
            design.subject_weights.sum(),
        )

    def for_curves(self, ratios: FloatArray) -> SubjectVariance:
        """For a likelihood ratio, which has each cell's observed information: `ratios` times w."""
        root, whole = sparse.diags(np.sqrt(ratios)), sparse.diags(ratios)
        expected, squared = root @ self.expected @ root, whole @ self.squared @ whole
        return replace(self, expected=expected.tocsr(), squared=squared.tocsr())

    def of_all(self, a: FloatArray, values: FloatArray) -> tuple[float, float]:
        """The design effect and df of the joint test of contrasts, whose weights are rows."""
        b, change = self._orthonormal(a)
        observed, expected = b @ (self.observed @ b.T), b @ (self.expected @ b.T)
        by_design, df = self._pooled_df(b)
        q, pooled = len(b), np.trace(observed) / max(np.trace(expected), _TINY)
        share = 1.0 if q < _FEW_CONTRASTS else min(by_design / q / _OWN_DF, 1.0)
        sizes, axes = np.linalg.eigh(expected)
        kept = sizes > 1e-8 * max(sizes[-1], _TINY)
        axes = axes[:, kept] / np.sqrt(sizes[kept])
        own, turn = np.linalg.eigh(axes.T @ observed @ axes)
        effects = np.maximum(share * own + (1 - share) * pooled, _LEAST_EFFECT)
        squares = (change @ values @ axes @ turn) ** 2 + _TINY
        effect = squares.sum() / (squares / effects).sum() if kept.any() else 1.0
        df /= 1 + share**2 * (q - 1) / 2
        return float(effect * (1 + share**2 * 2 * (q - 1) / (3 * df))), df

    def of_each(self, a: sparse.csr_matrix, family: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The design effects and df of single contrasts, and `family` spans all of their kind."""
        b = a @ sparse.diags(1 / self.sizes)
        expected = np.maximum(quadratic_forms(b, self.expected), _TINY)
        effects = quadratic_forms(b, self.observed) / expected
        by_design, df = self._df(b.power(2), unbiased=False)
        if family.any():
            whole = self._orthonormal(family)[0]
            observed, in_theory = (
                np.vdot(whole.T, m @ whole.T) for m in (self.observed, self.expected)
            )
            pooled, (in_all, pooled_df) = observed / max(in_theory, _TINY), self._pooled_df(whole)
            share = np.minimum(by_design / min(in_all, _OWN_DF), 1.0)
            # Few levels keep their own variance, except on so few df that t itself has none.
            share = np.maximum(share, (len(whole) < _FEW_CONTRASTS) * np.clip(by_design - 2, 0, 1))
            effects = share * effects + (1 - share) * pooled
            df = 1 / (share**2 / df + (1 - share**2) / pooled_df)
        return np.maximum(effects, _LEAST_EFFECT), _with_kurtosis(df, self.kurtosis, self.n_units)

    def _orthonormal(self, a: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each rating's weight in contrasts that the layout makes orthonormal, and their change."""
        units = (self.sizes > _TINY) / np.sqrt(self.sizes)
        left, values, axes = np.linalg.svd(a * units, full_matrices=False)
        kept = values > 1e-8 * values[0]
        return axes[kept] * units, (left[:, kept] / values[kept]).T

    def _pooled_df(self, b: FloatArray) -> tuple[float, float]:
        by_design, df = self._df(sparse.csr_matrix((b**2).sum(axis=0)), unbiased=True)
        return by_design.item(), df.item()

    def _df(self, squares: sparse.csr_matrix, unbiased: bool) -> tuple[FloatArray, FloatArray]:
        """The df if all cells had one dispersion, and Welch's (1947) for their own if fewer.

        The square of a dispersion from few df is too large. Over many cells that must be mended.
        """
        observed, expected = self.observed.diagonal(), np.maximum(self.expected.diagonal(), _TINY)
        observed = observed + _ROUNDING * expected  # or cells without residuals would compare noise
        dispersions = observed / expected
        if unbiased:
            dispersions /= np.sqrt(1 + 2 * np.maximum(self.squared.diagonal(), 0.0) / expected**2)
        by_design, by_welch = (
            (squares @ mean) ** 2 / np.maximum(quadratic_forms(own, self.squared), _TINY)
            for mean, own in ((expected, squares), (observed, squares @ sparse.diags(dispersions)))
        )
        by_design = np.clip(by_design, FEWEST_DF, self.sizes.sum())
        return by_design, np.where(by_welch > FEWEST_DF, np.minimum(by_design, by_welch), by_design)


def _fitted_parts(
    moves: sparse.csr_matrix, covariance: FloatArray, subject: IntArray
) -> Iterator[tuple[IntArray, IntArray, FloatArray]]:
    """Pairs of entries of one subject, with the covariance of their scores that the fit removes."""
    count = int(subject.max()) + 1
    for _, index in rows_by_cluster(subject, count, rows_per_block(len(covariance))):
        columns, dense = used_columns(SparseRows(moves[index.ravel()]))
        own = dense.reshape(*index.shape, -1)
        fitted = (dense @ covariance[np.ix_(columns, columns)]).reshape(own.shape) @ own.swapaxes(
            1, 2
        )
        first, second = np.broadcast_arrays(index[:, :, None], index[:, None])
        yield first.ravel(), second.ravel(), fitted.ravel()
