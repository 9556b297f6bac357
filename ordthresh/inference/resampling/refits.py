"""A fit made again with other frequencies of its subjects, for the bootstrap and for influence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.estimators.estimate import Covariance, Estimate, Settings
from ordthresh.estimators.sandwich import Clusters
from ordthresh.estimators.weighting import Weighting
from ordthresh.inference import dependence
from ordthresh.inference.fit import Estimator, Fit
from ordthresh.numerics.codes import copy_numbers
from ordthresh.spec.cutpoints import Cutpoints
from ordthresh.spec.specification import Specification


@dataclass(frozen=True)
class Refitter:
    """All that a refit needs. It holds no formula, so it can be sent to another process."""

    estimator: Estimator
    design: Design
    spec: Specification
    settings: Settings
    weighting: Weighting
    independent_units: Clusters | None  # None with several random factors
    start: FloatArray | None

    @classmethod
    def of(cls, fit: Fit, purpose: str) -> Refitter:
        design, estimate = fit.ratings(purpose).design, fit.estimate
        interior = not estimate.divergence and not estimate.constrained
        return cls(
            fit.estimator,
            design,
            fit.spec,
            replace(fit.settings, cov_type="nonrobust", clusters=None, callback=None),
            fit.weighting,
            None if fit.spec.random.joins_subjects else dependence.clusters_of(fit, design),
            estimate.params if interior and not fit.unbounded.any() else None,
        )

    @property
    def clusters(self) -> Clusters:
        if self.independent_units is None:
            raise dependence.no_subjects_error()
        return self.independent_units

    @property
    def frequencies(self) -> FloatArray:
        """How many times each cluster counts in the original fit."""
        return self.clusters.all_frequencies

    @property
    def unit(self) -> str:
        """What a cluster is, in a word."""
        return self.weighting.name_of(self.design, self.clusters)

    def design_with(self, frequencies: FloatArray) -> Design:
        """The ratings with each cluster counted so many times, less those that count 0 times."""
        design = self.design
        if design.has_subsamples and self.clusters.codes is design.subject:
            return _with_copies(design, np.round(frequencies).astype(np.intp))
        weights = self.weighting.of_resample(design, self.clusters, frequencies)
        part = replace(design, weights=weights).take(np.flatnonzero(weights))
        if part.subject is None:
            return part
        present, subject = np.unique(part.subject, return_inverse=True)
        return replace(part, subject=subject, n_subjects=len(present), subject_copies=None)

    def refit(self, design: Design) -> Estimate | None:
        """The estimate, without its covariance; None if it does not exist or does not converge."""
        old, seen, start = self.spec.cutpoints, design.counts > 0, self.start
        if not seen.any(axis=1).all() or seen.sum(axis=1).max() < 2:
            return None
        if not np.array_equal(seen, old.seen) and not self.settings.pseudocount:
            design, start = design.with_cutpoints(Cutpoints.of(seen, old.structure)), None
        try:
            spec = replace(self.spec, cutpoints=design.cutpoints)
            found = self.estimator(design, spec, self.settings, start)
        except ValueError:  # the estimator does not exist for these data
            return None
        if not found.convergence.converged:
            return None
        return replace(found, covariance=Covariance(np.zeros((0, 0))))


def _with_copies(design: Design, copies: IntArray) -> Design:
    """Each subject's rows written out so many times. Weights would count within one subject."""
    assert design.subject is not None
    rows = np.repeat(np.arange(len(design)), copies[design.subject])
    copy = copy_numbers(rows)
    subject = (np.cumsum(copies) - copies)[design.subject[rows]] + copy
    return replace(design.take(rows), subject=subject, n_subjects=int(copies.sum()))


def aligned(fit: Fit, spec: Specification, params: FloatArray) -> FloatArray:
    """A refit's parameters in the fit's order, though other categories may be empty in it."""
    old, new = fit.spec.cutpoints, spec.cutpoints
    if np.array_equal(old.possible, new.possible) and old.n_params == new.n_params:
        return params
    parts = [params[spec.slopes], spec.as_thresholds_of(old, params[spec.thresholds])]
    pooled = replace(spec, cutpoints=new.pooled)
    for effects in params[spec.nominal].reshape(spec.n_nominal, new.pooled.n_params):
        parts.append(pooled.as_thresholds_of(old.pooled, effects, infinity=np.nan))
    return np.concatenate([*parts, params[spec.nominal.stop :]])
