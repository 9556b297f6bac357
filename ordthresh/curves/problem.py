"""What is to be fitted, and what a fit returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ordthresh._messages import Note
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.curves.samples import GroupedSample, Sample
from ordthresh.distributions._families import CurveFamily
from ordthresh.distributions._transforms import LOG


@dataclass(frozen=True, eq=False)
class CurveProblem:
    """One family for one or more independent samples.

    With several samples, each has its own value of every parameter not `fixed` or `common`.
    """

    family: CurveFamily
    samples: tuple[Sample, ...]
    fixed: Mapping[str, float]
    common: frozenset[str] = frozenset()

    @property
    def grouped(self) -> bool:
        return isinstance(self.samples[0], GroupedSample)

    @cached_property
    def entries(self) -> list[tuple[str, int | None]]:
        """The parameter vector: each entry's name, and its sample unless all share it."""
        shared = [
            len(self.samples) == 1 or name in self.fixed or name in self.common
            for name in self.family.parameters
        ]
        return [
            (name, sample)
            for name, is_shared in zip(self.family.parameters, shared, strict=True)
            for sample in ([None] if is_shared else range(len(self.samples)))
        ]

    @cached_property
    def places(self) -> IntArray:
        """Samples by the family's parameters: where each stands in the parameter vector."""
        where = {entry: place for place, entry in enumerate(self.entries)}
        return np.array(
            [
                [where.get((name, i), where.get((name, None))) for name in self.family.parameters]
                for i in range(len(self.samples))
            ]
        )

    @property
    def free(self) -> BoolArray:
        return np.array([name not in self.fixed for name, _ in self.entries])

    @property
    def free_names(self) -> list[str]:
        return [name for name in self.family.parameters if name not in self.fixed]

    @property
    def known_range(self) -> tuple[float, float]:
        """The ends of the curve's range as far as they are fixed."""
        lower, upper = self.family.support
        if lower < 0 or "loc" not in self.fixed:
            return -np.inf, np.inf
        return self.fixed["loc"], self.fixed["loc"] + upper * self.fixed.get("scale", np.inf)

    @property
    def has_open_class(self) -> bool:
        """Whether a class with members has an end neither given nor implied by a fixed range."""
        return any(
            isinstance(sample, GroupedSample)
            and np.isinf(np.clip(sample.occupied.edges, *self.known_range)).any()
            for sample in self.samples
        )

    def vector(self, values: list[dict[str, float]]) -> FloatArray:
        """The parameter vector, from each sample's parameters by name."""
        return np.array([self.fixed.get(n, values[i or 0][n]) for n, i in self.entries], float)

    # In S_L, z = (gamma - delta log scale) + delta log(x - loc): gamma and scale do the same work.

    def identified(self) -> CurveProblem:
        """The problem with the scale of S_L held at 1, unless gamma or scale is fixed already."""
        if self.family.transform is not LOG or {"gamma", "scale"} & set(self.fixed):
            return self
        return replace(self, fixed={**self.fixed, "scale": 1.0})

    def rescaled(self, values: dict[str, float]) -> dict[str, float]:
        """The same curve; for S_L, written with the gamma or scale that is fixed."""
        if self.family.transform is not LOG:
            return values
        intercept = values["gamma"] - values["delta"] * np.log(values["scale"])
        if "scale" in self.fixed:
            gamma = intercept + values["delta"] * np.log(self.fixed["scale"])
            return values | {"gamma": gamma, "scale": self.fixed["scale"]}
        scale = np.exp((self.fixed["gamma"] - intercept) / values["delta"])
        return values | {"gamma": self.fixed["gamma"], "scale": scale}

    def with_free_gamma(self) -> CurveProblem:
        """The same problem; for S_L a free scale is exchanged for a free gamma."""
        if self.family.transform is not LOG or "scale" in self.fixed:
            return self
        fixed = {name: value for name, value in self.fixed.items() if name != "gamma"}
        return replace(self, fixed=fixed | {"scale": 1.0})


@dataclass(frozen=True)
class FamilyLimit:
    """A curve on the boundary of the family, at which a criterion has its supremum."""

    name: str
    explanation: str


@dataclass(frozen=True)
class CurveEstimate:
    """The parameters that a method found, and how its search ended."""

    params: FloatArray
    converged: bool = True
    iterations: int = 0
    limits: Mapping[int, FamilyLimit] = field(default_factory=dict)  # by sample

    @property
    def is_spike(self) -> bool:
        return any(limit.name == "spike" for limit in self.limits.values())


@dataclass(frozen=True)
class CurveFit:
    """A finished fit. `covariance` has zeros for fixed parameters, and nan where there is none."""

    estimate: CurveEstimate
    covariance: FloatArray
    notes: tuple[Note, ...] = ()
