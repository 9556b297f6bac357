"""Several ratings of a subject at one occasion, which GEE takes together as counts.

The n ratings of a subject that share their occasion and covariates are exchangeable, so the
estimating equations depend on them only through their counts by category. Such a *cell* takes the
place of a rating, with the residuals (counts - n p) / sqrt(n p) and sqrt(n) times a rating's
derivatives. The working covariance then grows with the cells, however many ratings they hold.

Without occasions, the same holds for any subject's ratings, so large subjects are taken in cells.
Under independence, a rating with the dropout weight w acts as a cell of w such ratings.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design, cross_tabulate
from ordthresh.data.weighting.weights import WeightKind
from ordthresh.estimators.pearson import Pearson
from ordthresh.numerics.codes import combine, representatives, sum_by

_LARGE_SUBJECT = 16  # mean ratings, from which cells save more time than it takes to find them


def cells_of(design: Design) -> tuple[Design, FloatArray | None]:
    """A row for each cell, and the cells' counts by category; without cells, the design."""
    if design.weight_kind.grows_over_visits:
        shape, within = (len(design), design.cutpoints.n_categories), design.weights_within_subjects
        return design, cross_tabulate(np.arange(len(design)), design.y, shape, within)
    if design.has_subsamples:
        return _cells(design)
    repeated = design.occasion is None and design.pattern is not None
    if repeated and len(design) >= _LARGE_SUBJECT * design.n_subjects:
        cells, counts = _cells(replace(design, weights=None, weight_kind=WeightKind.RATINGS))
        if len(cells) < len(design):
            return cells, counts
    return design, None


def _cells(design: Design) -> tuple[Design, FloatArray]:
    pattern = design.pattern
    if pattern is None:
        columns = [part for part in vars(design.covariates).values() if part is not None]
        pattern = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    cell, cells = _within_visits(design, pattern, len(design.covariates))
    shape = len(cells), design.cutpoints.n_categories
    return cells, cross_tabulate(cell, design.y, shape, design.weights)


def cell_residuals(
    terms: Pearson, counts: FloatArray, history: IntArray | None
) -> FloatArray | None:
    """As `Pearson.residuals`, for the `counts` of subjects by cells by categories."""
    own = slice(None) if history is None else history
    probability, precision = (
        part.reshape(-1, *counts.shape[1:])[own] for part in (terms.probability, terms.precision)
    )
    if counts[precision == 0].any():
        return None
    sizes = counts.sum(axis=2, keepdims=True)
    return ((counts - sizes * probability) * precision / np.sqrt(sizes)).reshape(len(counts), -1)


def by_category(design: Design) -> Design:
    """A weighted row for each subject, occasion and category; without subsamples, the design."""
    if not design.has_subsamples:
        return design
    return _within_visits(design, design.y, design.cutpoints.n_categories)[1]


def _within_visits(design: Design, codes: IntArray, count: int) -> tuple[IntArray, Design]:
    """Number the combinations of subject, occasion and code, and keep a weighted row of each."""
    visit, n_visits = visits_of(design)
    combination, count = combine([(visit, n_visits), (codes, count)], len(design))
    sizes = np.bincount(combination, design.weights).astype(float)
    return combination, replace(design.take(representatives(combination, count)), weights=sizes)


def visits_of(design: Design) -> tuple[IntArray, int]:
    """Each rating's combination of subject and occasion, and their number."""
    assert design.subject is not None
    coded = [(design.subject, design.n_subjects)]
    if design.occasion is not None:
        coded.append((design.occasion, design.n_occasions))
    return combine(coded, len(design))


def tables_within_occasions(design: Design, y: IntArray, n_categories: int) -> FloatArray:
    """For each occasion, the symmetric table of all pairs of ratings of one subject.

    A subject with the counts n by category adds (n n' - diag(n)) / 2.
    """
    visit, count = visits_of(design)
    counts = cross_tabulate(visit, y, (count, n_categories), design.counts_within_subjects)
    occasion = np.zeros(len(y), dtype=np.intp) if design.occasion is None else design.occasion
    partners = counts[visit] - np.eye(n_categories)[y]  # each rating's, by their category
    row, n_rows = occasion * n_categories + y, design.n_occasions * n_categories
    tables = sum_by(row, n_rows, partners, design.weights)
    return tables.reshape(-1, n_categories, n_categories).clip(min=0) / 2


def tables_between_occasions(design: Design, y: IntArray, n_categories: int) -> FloatArray:
    """As `pair_tables`, with each rating paired with all of its subject's at other occasions."""
    assert design.subject is not None and design.occasion is not None
    weights = np.ones(len(y)) if design.weights is None else design.weights
    shape = design.n_subjects, design.n_occasions * n_categories
    counts = sparse.csr_matrix(
        (weights, (design.subject, design.occasion * n_categories + y)), shape
    )
    products = (counts.T @ counts).toarray().reshape((design.n_occasions, n_categories) * 2)
    first, second = np.triu_indices(design.n_occasions, 1)
    return products[first, :, second]
