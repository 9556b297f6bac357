"""The visits at which subjects were seen, which are more than the ratings that are fitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.data.reading.previous import previous_rows


@dataclass(frozen=True)
class Visits:
    """Each one's subject and occasion. The first `n_rated` are the rows of the design."""

    subject: IntArray
    occasion: IntArray
    n_rated: int

    @classmethod
    def of(cls, design: Design) -> Visits:
        """Where every visit is fitted."""
        assert design.subject is not None and design.occasion is not None
        return cls(design.subject, design.occasion, len(design))

    @cached_property
    def at_risk(self) -> IntArray:
        """The visits after which a subject could leave. Each is a row of the model of staying."""
        return np.flatnonzero(self.occasion < self.occasion.max())

    @cached_property
    def earlier(self) -> IntArray:
        """For each visit, the position of its subject's last one; -1 at its first."""
        return previous_rows(self.subject, self.occasion, np.zeros_like(self.subject))

    @property
    def is_followed(self) -> BoolArray:
        """Which visits are followed by another of their subject."""
        followed = np.zeros(len(self.subject), dtype=bool)
        followed[self.earlier[self.earlier >= 0]] = True
        return followed

    def summed_before(self, values: FloatArray) -> FloatArray:
        """For each rating, the sum of `values` over its subject's earlier visits `at_risk`."""
        own, sums = np.zeros((2, len(self.subject), *values.shape[1:]))
        own[self.at_risk], earlier = values, self.earlier
        for occasion in range(1, self.occasion.max() + 1):
            rows = np.flatnonzero((self.occasion == occasion) & (earlier >= 0))
            sums[rows] = sums[earlier[rows]] + own[earlier[rows]]
        return sums[: self.n_rated]
