"""What each kind of weight means for inference: the variance of a total, and a resample.

Estimates and averages use the rows' weights alike, whatever their kind. `WeightKind` divides each
into the copies of a unit and a weight within it. Everything else that differs is here.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.data.dataset import Tally
from ordthresh.data.design import Design
from ordthresh.data.weighting.dropout import STAYED
from ordthresh.data.weighting.weights import Survey
from ordthresh.estimators import ml
from ordthresh.estimators.estimate import Settings, Staying
from ordthresh.estimators.estimated_weights import inverse_chances, staying_scores
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.sandwich import Clusters, StratifiedSum
from ordthresh.estimators.separation import in_limit
from ordthresh.numerics.linalg import generalised_inverse
from ordthresh.spec.cutpoints import Cutpoints

_MOST_SINGLE_DRAWS = 1_000_000  # a larger weighted sample is drawn as one multinomial

UnitValues = Iterable[tuple[slice, FloatArray]]  # some units at a time, with a row for each


@dataclass(frozen=True)
class Total:
    """A sum over the units, its covariance, and that one's degrees of freedom."""

    value: FloatArray
    covariance: FloatArray
    df: float


@dataclass(frozen=True)
class Weighting:
    """Frequencies, or no weights at all. Only then is the weighted likelihood that of the data."""

    name: ClassVar[str] = "frequency weights"
    has_likelihood: ClassVar[bool] = True
    is_estimated: ClassVar[bool] = False  # if so, a subject's weights depend on all the others
    has_own_units: ClassVar[bool] = False  # which `groups` names, and the summary describes
    unit: ClassVar[str] = "subject"
    peers: ClassVar[str] = "subjects"  # whose differences give the variance

    def total(self, design: Design, size: int, batches: UnitValues) -> Total:
        """Of `size` values for each subject, which hold its weights but not its frequency."""
        value, squares = np.zeros(size), np.zeros((size, size))
        for subjects, values in batches:
            counted = values.T * design.subject_weights[subjects]
            value += counted.sum(axis=1)
            squares += counted @ values
        count = design.subject_weights.sum()
        return Total(
            value, (squares - np.outer(value, value) / count) * count / (count - 1), count - 1
        )

    def drawn(self, units: Clusters, rng: np.random.Generator) -> FloatArray:
        """How many times each unit counts in one resample."""
        frequencies = units.all_frequencies
        size = round(frequencies.sum())
        if size > max(_MOST_SINGLE_DRAWS, len(frequencies)):
            return rng.multinomial(size, frequencies / frequencies.sum())
        ends = np.cumsum(frequencies)
        drawn = np.searchsorted(ends, rng.random(size) * ends[-1], side="right")
        return np.bincount(drawn, minlength=len(frequencies))

    def of_resample(self, design: Design, units: Clusters, times: FloatArray) -> FloatArray:
        """The rows' weights when each unit counts so many times."""
        weights = times[units.codes].astype(float)
        is_inside = units.frequencies is None and design.weights is not None
        return weights * design.weights if is_inside else weights

    def name_of(self, design: Design, units: Clusters) -> str:
        """What one of these units is, in a word."""
        if units.codes is not design.subject and units.frequencies is None:
            return "cluster"
        return "row" if design.subject is None else self.unit


@dataclass(frozen=True)
class SurveyWeighting(Weighting):
    """`survey` is None once the rows have been removed."""

    survey: Survey | None

    name, has_likelihood, has_own_units = "sampling weights", False, True
    unit, peers = "sampling unit", "sampling units of each stratum"

    def total(self, design: Design, size: int, batches: UnitValues) -> Total:
        assert self.survey is not None
        stratified = StratifiedSum(self.survey, size)
        for units, values in batches:
            stratified.add(units, values)
        return Total(stratified.totals.sum(axis=0), stratified.variance(), self.survey.df)

    def drawn(self, units: Clusters, rng: np.random.Generator) -> FloatArray:
        """The bootstrap of Rao and Wu (1988).

        Of a survey stratum's n units, n - 1 are drawn, and each draw counts n / (n - 1) times. The
        units that hold ratings come first in their stratum.
        """
        assert self.survey is not None
        stratum, sizes = self.survey.stratum_of_unit, self.survey.n_drawn
        starts = np.cumsum(sizes) - sizes
        drawn = np.repeat(starts, sizes - 1) + rng.integers(np.repeat(sizes, sizes - 1))
        order = np.argsort(stratum, kind="stable")
        place = np.empty(len(stratum), dtype=np.intp)
        place[order] = np.arange(len(order)) - np.searchsorted(stratum[order], stratum[order])
        times = np.bincount(drawn, minlength=sizes.sum())[starts[stratum] + place]
        return times * (sizes / (sizes - 1))[stratum]

    def name_of(self, design: Design, units: Clusters) -> str:
        return "row" if design.subject is None else self.unit


@dataclass(frozen=True)
class DropoutWeighting(Weighting):
    """`staying` is None once the rows have been removed."""

    staying: Staying | None

    name, has_likelihood, is_estimated = "dropout weights", False, True

    def total(self, design: Design, size: int, batches: UnitValues) -> Total:
        """The weights' estimation removes what the subjects' scores for staying explain."""
        assert self.staying is not None
        scores = staying_scores(design, self.staying)
        counted = scores.T * design.subject_weights
        cross = np.zeros((len(counted), size))

        def crossed() -> UnitValues:
            for subjects, values in batches:
                np.add(cross, counted[:, subjects] @ values, out=cross)
                yield subjects, values

        plain = super().total(design, size, crossed())
        explained = cross.T @ generalised_inverse(counted @ scores) @ cross
        return replace(plain, covariance=plain.covariance - explained * (1 + 1 / plain.df))

    def of_resample(self, design: Design, units: Clusters, times: FloatArray) -> FloatArray:
        """The model of staying is fitted again, with the subjects counted so many times."""
        assert self.staying is not None
        visits = self.staying.visits_behind(design)
        counts = times[visits.subject[visits.at_risk]].astype(float)
        rows, log_chances = np.flatnonzero(counts), np.zeros(len(counts))
        sample = replace(self.staying.design, weights=counts, limit=None).take(rows)
        if (sample.y != STAYED).any():
            seen = sample.counts > 0
            seen[:, STAYED] = True  # also at a visit that nobody in the sample reaches
            sample = sample.with_cutpoints(Cutpoints.of(seen, "flexible"))
            spec = replace(self.staying.spec, cutpoints=sample.cutpoints)
            found = ml.find_maximum(sample, spec, Settings())
            likelihood = Likelihood(in_limit(sample, found.divergence.limit), spec)
            log_chances[rows] = likelihood.values(found.solution.params)
        return super().of_resample(design, units, times) * inverse_chances(visits, log_chances)


def weighting_of(tally: Tally, settings: Settings) -> Weighting:
    if tally.survey is not None:
        return SurveyWeighting(settings.survey)
    return Weighting() if tally.dropout is None else DropoutWeighting(settings.staying)
