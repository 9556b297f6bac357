"""Score tests of further effects on the thresholds. They need no refit, and allow for dependence.

Let u[i] be subject i's score in the wider model, and I the expected information if all ratings
were independent. Let v[i] and J be their parts for the fitted model's own parameters. Then

    K[i, j] = u[i]' inv(I) u[j] - v[i]' inv(J) v[j]

is the product of two subjects' efficient scores, as in Neyman's C(alpha) test, so any consistent
estimate will do. Rao's statistic is the sum of all of K. Only its diagonal depends on how a
subject's ratings are associated, so that is left out. With G the rest of K,

    T = 1'G1 - b tr(K),    df = tr(G^2)^3 / tr(G^3)^2,    statistic = df + T sqrt(df / tr(G^2)).

The statistic is referred to the chi-square distribution on df degrees of freedom, which matches
the first three moments of T (Pearson 1959). Unlike a Wald test with a sandwich, this works with
more constraints than subjects. `_excess_per_length` gives the small correction b, in
which each subject's part of tr(K) is bounded.

K is given in parts, as the sum of sign * W W' where W has a row for each subject. A subject with
frequency f counts as f subjects. There are two ways to the same sums: through K itself, which suits
few subjects, and through W'W, which takes any number of them batch by batch.

Sampling weights and dropout weights make the subjects' scores dependent. Let u be the total of the
standardised efficient scores, and V its covariance under the design, on D degrees of freedom. By
the second-order correction of Rao and Scott (1984), in the F form of Thomas and Rao (1987),

    F = u'u / tr(V),   on   df = tr(V)^2 / tr(V^2)   and   df D   degrees of freedom.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from ordthresh import _limits as limits
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.weighting import Total
from ordthresh.inference import dependence
from ordthresh.inference.fit import Fit
from ordthresh.inference.means.nesting import joint_codes, term_variables
from ordthresh.inference.prediction.probabilities import ByLinearPredictor
from ordthresh.inference.statistic import TestStatistic
from ordthresh.inference.variables import value_codes
from ordthresh.numerics.block_sizes import rows_per_block, spans
from ordthresh.numerics.codes import representatives, sum_by
from ordthresh.numerics.sparse_rows import Matrix, rarest_columns, used_columns
from ordthresh.numerics.whitening import BlockWhitening, Whitening, as_dense
from ordthresh.spec.tails import IMPOSSIBLE, category_differences

MOST_DIRECTIONS = 5_000  # parameters of the wider model, whose information is held as a square
CONVINCING = 0.05  # a smaller p-value needs no caution about power
_NO_VARIANCE = 1e-10
_LONG = 25.0  # five standard deviations, squared
_MANY_EFFECTS = 100  # fewer do not repay the overhead of sparse matrices
_FEW_SUBJECTS = 30  # with fewer, even a gross lack of fit is often missed
Parts = Sequence[tuple[int, Any]]  # each a sign, and a dense or sparse W

# A score is shortened to this squared length, or its cube would swamp the rest in rounding error.
_LONGEST = 1e4
_PANEL = 256  # rows of K in one product


@dataclass(frozen=True)
class ProductSums:
    """1'G1, tr(G^2), tr(G^3), and K's diagonal: the squared length of each subject's score."""

    total: float
    second: float
    third: float
    lengths: FloatArray


def through_subjects(parts: Parts, frequencies: FloatArray) -> ProductSums:
    """The sums from K itself."""
    products = np.zeros((len(frequencies), len(frequencies)))
    for sign, part in parts:
        (np.add if sign > 0 else np.subtract)(products, as_dense(part @ part.T), out=products)
    lengths, shrink = _shortened(products.diagonal())
    lower, root = np.tril(products, -1), np.sqrt(frequencies)
    lower *= root * shrink
    lower *= (root * shrink)[:, None]
    squares = np.einsum("ij,ij->i", lower, lower) + np.einsum("ij,ij->j", lower, lower)
    triangles = 0.0  # the sum of G[i, j] G[j, k] G[i, k] over i > j > k
    for middle in spans(len(lower), _PANEL):
        after, before = slice(middle.start, None), slice(middle.stop)
        paths = lower[after, middle] @ lower[middle, before]
        triangles += np.einsum("ik,ik->", paths, lower[after, before])
    # The copies of one subject have its squared length as their product.
    others, pairs = frequencies - 1, frequencies * (frequencies - 1)
    return ProductSums(
        2 * root @ lower @ root + pairs @ lengths,
        squares.sum() + pairs @ lengths**2,
        6 * triangles + 3 * (others * lengths) @ squares + (pairs * (others - 1)) @ lengths**3,
        lengths,
    )


class ThroughDirections:
    """The sums from W'W, for subjects that are added in batches."""

    def __init__(self, signs: Iterable[int], ranks: Iterable[int]) -> None:
        self.signs = np.repeat(list(signs), list(ranks))
        size = len(self.signs)
        self.total, self.powers, self.lengths = np.zeros(size), np.zeros(3), list[FloatArray]()
        self.gram, self.gram_by_length = np.zeros((2, size, size))

    def add(self, parts: Parts, frequencies: FloatArray) -> None:
        scores = np.hstack([as_dense(part) for _, part in parts])
        lengths, shrink = _shortened(scores**2 @ self.signs)
        self.lengths.append(lengths)
        self.total += (frequencies * shrink) @ scores
        self.powers += frequencies @ lengths[:, None] ** np.arange(1, 4)
        scores *= (np.sqrt(frequencies) * shrink)[:, None]
        self.gram += scores.T @ scores
        scores *= np.sqrt(lengths)[:, None]
        self.gram_by_length += scores.T @ scores

    def sums(self) -> ProductSums:
        """Each is the sum for K, less the terms in which its diagonal takes part."""
        signed, by_length = self.gram * self.signs, self.gram_by_length * self.signs
        return ProductSums(
            self.total**2 @ self.signs - self.powers[0],
            (signed * signed.T).sum() - self.powers[1],
            ((signed @ signed - 3 * by_length) * signed.T).sum() + 2 * self.powers[2],
            np.concatenate(self.lengths),
        )


def _shortened(lengths: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The squared lengths within their bound, and the factor by which each score shrinks."""
    return lengths.clip(0.0, _LONGEST), 1 / np.sqrt(np.maximum(lengths / _LONGEST, 1.0))


@dataclass(frozen=True)
class Alternative:
    """The further effects: each of `n_columns` covariates has one for each column of `shifts`.

    `columns` gives the covariates of some of the design's distinct rows, and `shifts` says how far
    each effect moves every finite threshold.
    """

    columns: Callable[[IntArray], Matrix]
    n_columns: int
    shifts: FloatArray

    @property
    def width(self) -> int:
        return self.shifts.shape[1]


@dataclass(frozen=True)
class Score:
    """`statistic` is chi-square on `df`, or F with `df_denom`; `rank` counts the constraints."""

    statistic: float
    df: float
    rank: int
    df_denom: float | None = None

    def as_test(self, name: str, null: str, note: str) -> TestStatistic:
        if self.df_denom is None:
            return TestStatistic.chi_square(name, null, self.statistic, self.df, note)
        return TestStatistic.f_ratio(name, null, self.statistic, self.df, self.df_denom, note)


def score_tests(
    fit: Fit, design: Design, alternative: Alternative, hypotheses: Sequence[IntArray]
) -> list[Score]:
    """Test each of some sets of the alternative's columns."""
    wider = _WiderModel(fit, design, alternative)
    information, clusters = wider.information(), dependence.clusters_of(fit, design)
    frequencies = clusters.all_frequencies
    weights = clusters.weights_within(design)
    own = Whitening.of(information, np.arange(fit.spec.size))
    tests = [_Efficient(information, own, wider.positions(chosen)) for chosen in hypotheses]
    if not fit.weighting.has_likelihood:
        batch = rows_per_block(wider.size)
        batches = wider.subject_scores(clusters.codes, clusters.count, weights, batch)
        total = fit.weighting.total(design, wider.size, batches)
        return [test.by_rao_scott(total) for test in tests]
    # K has a row for each subject, and W'W one for each direction: the smaller is the cheaper.
    streams = {
        test: ThroughDirections(test.signs, test.ranks)
        for test in tests
        if clusters.count > min(1.5 * sum(test.ranks), MOST_DIRECTIONS)
    }
    batch = rows_per_block(wider.size) if len(streams) == len(tests) else clusters.count
    sums = {}
    for members, scores in wider.subject_scores(clusters.codes, clusters.count, weights, batch):
        for test in tests:
            if test in streams:
                streams[test].add(test.parts(scores), frequencies[members])
            else:
                sums[test] = through_subjects(test.parts(scores), frequencies)
    sums |= {test: stream.sums() for test, stream in streams.items()}
    n_slopes, per_length, found = fit.spec.n_slopes, _excess_per_length(fit, design), []
    for test, chosen in zip(tests, hypotheses, strict=True):
        on_slopes = min(min(len(chosen), n_slopes) * alternative.width / max(test.rank, 1), 1)
        found.append(_chi_square(sums[test], test.rank, on_slopes * per_length, frequencies))
    return found


def power_caution(fit: Fit, design: Design) -> str:
    """Say that a large p-value means nothing, if there are too few subjects to find anything."""
    count = dependence.clusters_of(fit, design).total
    if count >= _FEW_SUBJECTS:
        return ""
    return (
        f"The test compares subjects with one another, and with only {count:g} it has little or "
        "no power: a large p-value is no evidence that the model fits."
    )


def _excess_per_length(fit: Fit, design: Design) -> float:
    """b: what estimating the slopes adds to 1'G1, as a share of tr(K).

    The residuals of a variety's n plots add up to zero, which makes their scores alike. The
    excess falls as 1 / (n - 1). Its factor lay between 0.07 and 0.17 in simulated trials with 2
    to 8 plots, 3 to 8 occasions and 3 to 9 categories. In general n is the number of subjects over
    that of slopes plus 1. If a subject is rated at m levels of a term, m times as many subjects
    stand behind each of its slopes, so those count 1 / m each.
    """
    clusters, n_slopes = dependence.clusters_of(fit, design), float(fit.spec.n_slopes)
    if dependence.is_repeated(fit):
        schema, table = fit.schema, fit.ratings("A score test").table
        widths = Counter(compress(schema.encoder.codings["x"].terms, schema.pruning.kept("x")))
        read, n_slopes = term_variables(schema, "x"), 0.0
        for term, width in widths.items():
            codes = (clusters.codes, *(value_codes(table[name]) for name in read[term]))
            subjects = clusters.codes[representatives(*joint_codes(*codes))]
            n_slopes += width * clusters.total / clusters.all_frequencies[subjects].sum()
    return 0.125 / max(clusters.total / (n_slopes + 1) - 1, 0.125)


def _chi_square(sums: ProductSums, rank: int, excess: float, frequencies: FloatArray) -> Score:
    if not rank or not sums.second > 1e-10 * max(frequencies @ sums.lengths**2, 1e-10):
        return Score(np.nan, 0.0, rank)
    # One rating that the model rules out has a score longer than all the others together. In
    # full, it would make the correction swallow any lack of fit.
    longest = _LONG * max(rank / frequencies.sum(), 1.0)
    total = sums.total - excess * frequencies @ np.minimum(sums.lengths, longest)
    df = float(np.clip(sums.second**3 / max(sums.third, 1e-100) ** 2, 1, rank))
    return Score(max(float(df + total * np.sqrt(df / sums.second)), 0.0), df, rank)


class _Efficient:
    """The efficient scores of one hypothesis, standardised, as the signed parts of K.

    Usually the new scores are regressed on the model's own, which gives one part. The levels of a
    factor share no rating, so their information is block diagonal. If there are many, it is far
    cheaper to take them first, and K is then the difference that the module's docstring gives.
    """

    def __init__(self, information: FloatArray, own: Whitening, positions: IntArray) -> None:
        apart = _unrelated_columns(information, positions)
        self._steps: list[Whitening | BlockWhitening]
        if positions[apart].size > max(2 * own.rank, _MANY_EFFECTS):
            blocks = BlockWhitening.of(information, positions[apart])
            rest = np.concatenate([own.columns, positions[~apart].ravel()])
            self._steps, self.signs = (
                [blocks, Whitening.of(information, rest, blocks), own],
                [1, 1, -1],
            )
        else:
            self._steps, self.signs = [Whitening.of(information, positions.ravel(), own)], [1]
        self.ranks = [step.rank for step in self._steps]
        self.rank = int(np.dot(self.signs, self.ranks))

    def parts(self, scores: FloatArray) -> Parts:
        return [(sign, step(scores)) for sign, step in zip(self.signs, self._steps, strict=True)]

    def by_rao_scott(self, total: Total) -> Score:
        standardise = np.hstack(
            [as_dense(part) for _, part in self.parts(np.eye(len(total.value)))]
        )
        signs = np.repeat(self.signs, self.ranks)
        spread = standardise.T @ total.covariance @ standardise * signs
        if not self.rank or not (trace := float(np.trace(spread))) > _NO_VARIANCE:
            return Score(np.nan, 0.0, self.rank)
        df = max(trace**2 / float((spread * spread.T).sum()), 1.0)
        statistic = max(float((total.value @ standardise) ** 2 @ signs), 0.0) / trace
        return Score(statistic, df, self.rank, df * total.df)


def _unrelated_columns(information: FloatArray, positions: IntArray) -> BoolArray:
    """Many columns of which no two are related by the information, chosen greedily."""
    (count, width), flat = positions.shape, positions.ravel()
    related = (information != 0)[flat][:, flat].reshape(count, width, count, width)
    related = related.any(axis=1).any(axis=2)
    chosen = np.zeros(count, dtype=bool)
    for column in np.argsort(related.sum(axis=1), kind="stable"):
        chosen[column] = not (related[column] & chosen).any()
    return chosen


class _WiderModel:
    """The scores at the fit: in its own parameters, then in the alternative's, column by column.

    A few neighbouring rows involve few levels and thresholds, so scores are formed for those alone.
    """

    def __init__(self, fit: Fit, design: Design, alternative: Alternative) -> None:
        self.spec, self.design, self.alternative = fit.spec, design, alternative
        self.size = fit.spec.size + alternative.n_columns * alternative.width
        remedy = "Merge categories or levels, or test a part of the data."
        limits.require("Too many effects for a score test", self.size, MOST_DIRECTIONS, remedy)
        self.reduced = ByLinearPredictor(fit)
        self.pattern = np.arange(len(design)) if design.pattern is None else design.pattern

    def positions(self, columns: IntArray) -> IntArray:
        """Columns of the alternative by their effects: the places among all the parameters."""
        width = self.alternative.width
        return self.spec.size + columns[:, None] * width + np.arange(width)

    def information(self) -> FloatArray:
        """The sum over ratings and categories of probability times the score's outer product."""
        rows = self.design.covariates
        counts = np.bincount(self.pattern, self.design.weights, len(rows))
        order = np.lexsort([rows.stratum, rarest_columns(rows.x)])  # keeps a level's rows together
        information = np.zeros((self.size, self.size))
        for span in spans(len(order), rows_per_block(self.size * self.spec.cutpoints.n_categories)):
            probability, used, scores = self._scores(order[span], None)
            scores *= np.sqrt(probability * counts[order[span], None])[..., None]
            scores = scores.reshape(probability.size, len(used))
            information[np.ix_(used, used)] += scores.T @ scores
        return information

    def subject_scores(
        self, subject: IntArray, count: int, weights: FloatArray | None, batch: int
    ) -> Iterator[tuple[slice, FloatArray]]:
        """Batches of subjects, each with the sum of its ratings' scores."""
        order = np.argsort(subject, kind="stable")
        starts = np.searchsorted(subject[order], np.arange(count + 1))
        # Only the observed category's scores are written out, so more rows fit in a block.
        step = rows_per_block(max(self.size, self.spec.size * self.spec.cutpoints.n_categories))
        for members in spans(count, batch):
            ratings = order[starts[members.start] : starts[members.stop]]
            totals = np.zeros((members.stop - members.start, self.size))
            for span in spans(len(ratings), step):
                some = ratings[span]
                _, used, scores = self._scores(self.pattern[some], self.design.y[some])
                own, code = np.unique(subject[some] - members.start, return_inverse=True)
                shares = None if weights is None else weights[some]
                totals[np.ix_(own, used)] += sum_by(code, len(own), scores[:, 0], shares)
            yield members, totals

    def _scores(
        self, cells: IntArray, y: IntArray | None
    ) -> tuple[FloatArray, IntArray, FloatArray]:
        """For distinct rows: the probabilities of all categories, or of `y` alone; the parameters
        that they involve; and the scores in those, rows by categories by parameters.
        """
        rows, spec = self.design.covariates.take(cells), self.spec
        predictor, reduced_rows = self.reduced.predictor, self.reduced.rows(rows)
        found = predictor.cumulative(reduced_rows, derivatives=True)
        assert found.jacobian is not None
        by_predictor, by_others = self.reduced.split(found.jacobian)
        moves = predictor.threshold_derivatives(reduced_rows, found, self.alternative.shifts)
        columns, new = used_columns(self.alternative.columns(cells))
        (slopes, x), others = used_columns(rows.x), np.flatnonzero(by_others.any((0, 1)))
        parts = [by_predictor[..., None], by_others[..., others], moves]
        change, probability = category_differences(np.concatenate(parts, 2)), found.probabilities
        if y is not None:
            observed = np.arange(len(y))[:, None], y[:, None]
            change, probability = change[observed], probability[observed]
        change *= ((probability > IMPOSSIBLE) / np.maximum(probability, IMPOSSIBLE))[..., None]
        in_predictor, in_others, in_moves = np.split(change, [1, 1 + len(others)], axis=2)
        in_new = new[:, None, :, None] * in_moves[:, :, None]
        parts = [in_predictor * x[:, None], in_others]
        scores = np.concatenate([*parts, in_new.reshape(*probability.shape, -1)], axis=2)
        used = np.concatenate([slopes, spec.n_slopes + others, self.positions(columns).ravel()])
        return probability, used, scores
