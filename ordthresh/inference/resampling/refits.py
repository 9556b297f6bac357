"""A fit made again with other frequencies of its subjects, for the bootstrap and for influence."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.data.weighting.dropout import STAYED, at_risk
from ordthresh.estimators import ml
from ordthresh.estimators.estimate import Covariance, Estimate, Settings, Staying
from ordthresh.estimators.estimated_weights import inverse_chances
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.sandwich import Clusters
from ordthresh.estimators.separation import in_limit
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
    independent_units: Clusters | None  # None with several random factors
    start: FloatArray | None

    @classmethod
    def of(cls, fit: Fit, purpose: str) -> Refitter:
        design, estimate = fit.ratings(purpose).design, fit.estimate
        interior = estimate.divergence is None and not estimate.constrained
        return cls(
            fit.estimator,
            design,
            fit.spec,
            replace(fit.settings, cov_type="nonrobust", clusters=None, callback=None),
            dependence.clusters_of(fit, design) if design.levels is None else None,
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
        if self.settings.survey is not None:
            return "row" if self.design.subject is None else "sampling unit"
        if self.clusters.codes is self.design.subject:
            return "subject"
        if self.clusters.frequencies is None:
            return "cluster"
        return "row" if self.design.subject is None else "subject"

    def design_with(self, frequencies: FloatArray) -> Design:
        """The ratings with each cluster counted so many times, less those that count 0 times."""
        design = self.design
        if design.has_subsamples and self.clusters.codes is design.subject:
            return _with_copies(design, np.round(frequencies).astype(np.intp))
        weights = frequencies[self.clusters.codes].astype(float)
        if self.clusters.frequencies is None and design.weights is not None:
            weights *= design.weights
        if self.settings.staying is not None:
            weights *= _refitted_weights(design, self.settings.staying, frequencies)
        part = replace(design, weights=weights).take(np.flatnonzero(weights))
        if part.subject is None:
            return part
        present, subject = np.unique(part.subject, return_inverse=True)
        return replace(part, subject=subject, n_subjects=len(present))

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
        if found.convergence.status != "converged":
            return None
        return replace(found, covariance=Covariance(np.zeros((0, 0))))


def _refitted_weights(design: Design, staying: Staying, frequencies: FloatArray) -> FloatArray:
    """The dropout weights, from the model of staying with the subjects counted so many times."""
    assert design.subject is not None
    counts = frequencies[design.subject[at_risk(design)]].astype(float)
    rows, log_chances = np.flatnonzero(counts), np.zeros(len(counts))
    sample = replace(staying.design, weights=counts, limit=None).take(rows)
    if (sample.y != STAYED).any():
        seen = sample.counts > 0
        seen[:, STAYED] = True  # also at a visit that nobody in the sample reaches
        sample = sample.with_cutpoints(Cutpoints.of(seen, "flexible"))
        spec = replace(staying.spec, cutpoints=sample.cutpoints)
        found = ml.find_maximum(sample, spec, Settings())
        likelihood = Likelihood(in_limit(sample, found.separated), spec)
        log_chances[rows] = likelihood.values(found.solution.params)
    return inverse_chances(design, log_chances)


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
