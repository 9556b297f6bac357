"""The covariance that tests use where the slopes leave few units to estimate a variance from.

Maximum likelihood divides a stratum's sum of squares by its units, where the analysis of variance
divides by its degrees of freedom. So the variances of the `working_model` take one step of Fisher
scoring from the fit's towards those of REML, which is Rao's (1971) MINQUE:

    step = inv(I) (s + tr(C X'inv(V) V_k inv(V) X) / 2)

I is the information of REML, and s the score of the likelihood itself. That is zero except for a
variance on the boundary, where it says how far the stratum's mean square lies below the next one.
In a balanced design the step gives the analysis of variance exactly. No variance is left below
zero, nor phi below 1.

The change that this makes to C is added to the fit's covariance, and vanishes in large samples.
Each contrast gets the degrees of freedom of `estimators.satterthwaite`. They are found on the
scale of the variances, so a stratum keeps its own even if its variance is estimated as zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.estimate import Covariance
from ordthresh.estimators.mixed.estimator import MixedEstimate
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.estimators.mixed.rating_blocks import RatingBlocks
from ordthresh.estimators.mixed.working_model import WorkingModel, information_axes
from ordthresh.estimators.satterthwaite import Satterthwaite
from ordthresh.estimators.separation import in_limit
from ordthresh.numerics.codes import copy_numbers
from ordthresh.numerics.sparse_rows import as_csr
from ordthresh.spec.directions import location_basis
from ordthresh.spec.random_term import semidefinite_root
from ordthresh.spec.specification import Specification

_NO_VARIANCE = 1e-8  # a standard deviation, as a share of the largest of its term


def location_columns(design: Design) -> sparse.csr_matrix:
    """Ratings by locations: slopes, a shift of each stratum's thresholds, and nominal shifts."""
    rows, count = design.covariates, len(design.covariates)
    entries = np.full(count, -1.0), rows.stratum, np.arange(count + 1)
    shifts = sparse.csr_matrix(entries, (count, design.cutpoints.n_strata))
    columns = sparse.hstack([as_csr(rows.x), shifts, sparse.csr_matrix(-rows.nominal)])
    return columns.tocsr() if design.pattern is None else columns.tocsr()[design.pattern]


def adjusted_covariance(design: Design, estimate: MixedEstimate) -> Covariance:
    """The estimate's covariance, with the matrix and the degrees of freedom for its tests."""
    spec = estimate.spec
    fitted, restricted, phi, _ = _restricted_fit(design, estimate)
    matrix, basis = phi * restricted.covariance, shift_basis(spec)
    errors = information_axes(restricted).errors
    derivatives = np.tensordot(phi * errors.T, restricted.covariance_derivatives(), 1)

    return replace(
        estimate.covariance,
        matrix=estimate.covariance.matrix + basis @ (basis @ (matrix - fitted.covariance)).T,
        satterthwaite=Satterthwaite(basis, matrix, derivatives, max(restricted.residual_df, 1.0)),
    )


def restricted_params(design: Design, estimate: MixedEstimate) -> FloatArray:
    """The estimate's parameters, with the covariance of the random effects after the step."""
    found, spec, params = _restricted_fit(design, estimate), estimate.spec, estimate.params.copy()
    root = semidefinite_root(found.phi * found.relative_root @ found.relative_root.T)
    params[spec.covariance] = root[spec.random.entries]
    return params


class _RestrictedFit(NamedTuple):
    """The working model before and after the step."""

    fitted: WorkingModel
    restricted: WorkingModel
    phi: float
    relative_root: FloatArray


@dataclass(frozen=True)
class WorkingModels:
    """The working model at any variances, with the weights and `scores` of the fit's own modes."""

    x: sparse.csr_matrix
    random: RandomDesign
    scores: FloatArray
    weights: FloatArray
    n_ratings: float

    @classmethod
    def of(cls, design: Design, estimate: MixedEstimate) -> WorkingModels:
        spec = estimate.spec.with_correlations_held(estimate.params)
        scores, weights = at_modes(design, estimate)
        design, rows = each_copy(design)
        counts = np.ones(len(design)) if design.weights is None else design.weights
        x, random = location_columns(design), RandomDesign.of(design, spec.random)
        return cls(x, random, scores[rows], weights[rows], float(counts[weights[rows] > 0].sum()))

    def at(self, root: FloatArray) -> WorkingModel:
        return WorkingModel(self.x, self.random, self.weights, self.n_ratings, root)


def _restricted_fit(design: Design, estimate: MixedEstimate) -> _RestrictedFit:
    models, spec = WorkingModels.of(design, estimate), estimate.spec
    root = spec.random.root(estimate.params[spec.covariance])
    fitted = models.at(root)
    phi, relative_root = _restricted_variances(fitted, root, models.scores)
    return _RestrictedFit(fitted, models.at(relative_root), phi, relative_root)


def shift_basis(spec: Specification) -> sparse.csr_matrix:
    """Parameters by the `location_columns`."""
    nominal = np.arange(spec.size)[spec.nominal]
    column = np.arange(len(nominal)) * spec.n_nominal // max(len(nominal), 1)
    shifts = sparse.csr_matrix(
        (np.ones(len(nominal)), (nominal, column)), (spec.size, spec.n_nominal)
    )
    return sparse.hstack([location_basis(spec), shifts]).tocsr()


def at_modes(design: Design, estimate: MixedEstimate) -> tuple[FloatArray, FloatArray]:
    """l' and -l'' of each row, for one copy of its subject. Separated ratings have neither."""
    assert estimate.conditionals is not None
    frequencies = None if design.subject is None else design.subject_weights[design.subject]
    design = replace(design, weights=design.counts_within_subjects)
    if (sites := estimate.conditionals.sites) is not None:
        copies = 1.0 if design.weights is None else np.maximum(design.weights, 1.0)
        first, second = copies * sites.pull, -copies * sites.precision
    else:
        blocks = RatingBlocks(in_limit(design, estimate.divergence.limit), estimate.spec)
        random = RandomDesign.of(design, estimate.spec.random)
        loadings = random.loadings(estimate.params[estimate.spec.covariance])
        shift = (loadings.T * estimate.conditionals.modes_at(random.codes)).sum(axis=1)
        _, first, second = blocks.latent(estimate.params).shifted(shift).shift_derivatives()
    # Under a link such as Cauchy's, a far rating has negative information, which a weight cannot.
    # The other ratings give up as much, so that the total stays.
    weights = np.maximum(-second, 0.0)
    total, kept = (np.average(part, weights=frequencies) for part in (-second, weights))
    return first, weights * (total / kept if total > 0 else 1.0)


def each_copy(design: Design) -> tuple[Design, IntArray | slice]:
    """The design with all the subjects that its frequencies stand for, and the rows repeated."""
    if design.subject is None or (design.subject_weights == 1).all():
        return design, slice(None)
    copies = np.maximum(np.rint(design.subject_weights), 1).astype(np.intp)
    rows = np.repeat(np.arange(len(design)), copies[design.subject])
    subject = (np.cumsum(copies) - copies)[design.subject[rows]] + copy_numbers(rows)
    return replace(
        design.take(rows), subject=subject, n_subjects=int(copies.sum()), weights=None
    ), rows


def _restricted_variances(
    model: WorkingModel, root: FloatArray, scores: FloatArray
) -> tuple[float, FloatArray]:
    """phi and a root of G, after the step from 1 and `root`."""
    terms = model.terms
    score = model.by_parameter(model.rank, model.absorbed + _at_boundary(model, root, scores)) / 2
    step = information_axes(model).step(score)
    # V is linear in phi and phi G, so the step is taken in those.
    covariance = (1 + step[0]) * root @ root.T + terms.symmetric(step[1:])
    phi, roots = max(1 + step[0], 1.0), []
    for own in terms.columns:
        variances, directions = np.linalg.eigh(covariance[own, own] / phi)
        roots.append(directions * np.sqrt(np.maximum(variances, 0.0)))
    return float(phi), linalg.block_diag(*roots)


def _at_boundary(model: WorkingModel, root: FloatArray, scores: FloatArray) -> FloatArray:
    """Effects by effects: twice the derivative of the log-likelihood in G.

    It is (Z_a'l')'(Z_b'l') - tr(Z_a'inv(V) Z_b) in the directions that have no variance, where it
    cannot be positive, and zero in the others.
    """
    found = np.zeros_like(root)
    for own in model.terms.columns:
        null = linalg.null_space(root[own, own].T, _NO_VARIANCE)
        if null.size:
            slopes = (model.random.squares(scores) - model.traces)[own, own]
            values, axes = np.linalg.eigh(null.T @ slopes @ null)
            found[own, own] = null @ axes * np.minimum(values, 0.0) @ (null @ axes).T
    return found
