"""What a row's weight means, and what is recorded of a survey's or of those for dropout."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note
from ordthresh._typing import FloatArray, IntArray


class WeightKind(Enum):
    """What the weights count. The likelihood is the same for each; the covariance is not."""

    RATINGS = "ratings"  # a row stands for so many identical ratings
    SUBJECTS = "subjects"  # a subject stands for so many identical subjects, with all their rows
    SAMPLING = "sampling"  # the inverse chance of being sampled, scaled to a mean of 1
    DROPOUT = "dropout"  # the inverse chance of still being seen, times the subject's frequency

    @classmethod
    def of(cls, roles: Mapping[str, str], subsamples: bool) -> WeightKind:
        """The kind of `freq_weights`."""
        return cls.SUBJECTS if "groups" in roles and not subsamples else cls.RATINGS

    @property
    def counts_ratings(self) -> bool:
        """Whether a weight is so many identical ratings, within any subject."""
        return self is WeightKind.RATINGS

    @property
    def counts_subjects(self) -> bool:
        """Whether a weight is nothing but the copies of its subject, and so alike in its rows."""
        return self is WeightKind.SUBJECTS

    @property
    def has_copies(self) -> bool:
        """Whether a weighted unit stands for identical ones that were observed."""
        return self is not WeightKind.SAMPLING

    @property
    def grows_over_visits(self) -> bool:
        """Whether it is the subject's copies at its first visit, and more at later ones."""
        return self is WeightKind.DROPOUT


@dataclass(frozen=True)
class Survey:
    """How the sampling units that hold ratings were drawn. Only their survey strata are listed."""

    stratum_of_unit: IntArray
    n_drawn: IntArray  # the units of each survey stratum, with those that hold no rating

    @property
    def df(self) -> float:
        """Units less strata."""
        return float(self.n_drawn.sum() - len(self.n_drawn))


@dataclass(frozen=True)
class SurveyTally:
    """The size of a `Survey`, and the range of its weights as multiples of their mean."""

    n_strata: int
    n_units: int
    smallest: float
    largest: float


@dataclass(frozen=True)
class DropoutTally:
    """By occasion, the subjects who are still seen, and the range of their weights."""

    subjects: FloatArray
    smallest: FloatArray
    largest: FloatArray


def relative(weights: FloatArray) -> FloatArray:
    """Sampling weights with a mean of 1, so that no result depends on their unit."""
    return weights / weights.mean()


def note_of_fractions(name: str, total: float) -> Note:
    text = (
        f"freq_weights ({name!r}) are not all whole numbers. They were taken as counts, of "
        f"{total:,.1f} in all. If they are sampling weights, the standard errors and p-values "
        "are wrong: pass them as sampling_weights= instead."
    )
    return Note(text, ValueWarning)
