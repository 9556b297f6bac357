"""What the approximations of the marginal likelihood have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.numerics.newton import Evaluation
from ordthresh.spec.specification import Specification


class Sites(NamedTuple):
    """For each rating, the s, a and t of expectation propagation; see `propagation.sweeps`."""

    cavity: FloatArray
    pull: FloatArray
    precision: FloatArray


@dataclass(frozen=True)
class Conditionals:
    """The normal approximation to the distribution of u given the ratings, for each factor.

    `modes` are levels by effects, and `covariances` levels by effects by effects. `noiseless` is
    whether the modes alone put every rating in its category. Under expectation propagation the
    modes are means, and come with the ratings' `sites`.
    """

    modes: tuple[FloatArray, ...]
    covariances: tuple[FloatArray, ...]
    noiseless: bool
    sites: Sites | None = None

    def modes_at(self, codes: Sequence[IntArray]) -> FloatArray:
        """Rows by all effects: the modes of each row's levels, given the codes of each factor."""
        return np.hstack([of_levels(*pair) for pair in zip(self.modes, codes, strict=True)])


def of_levels(values: FloatArray, codes: IntArray) -> FloatArray:
    """The rows of these levels. One after the last is a new level, and has zeros."""
    found = values.take(codes, axis=0, mode="clip")
    found[codes >= len(values)] = 0.0
    return found


class MarginalLikelihood(Protocol):
    """The log-likelihood with the random effects integrated out. It never changes once made.

    Every evaluation has to find the conditional modes. `near` may pass on those that another one
    returned, as a start, which saves time and changes no result.
    """

    @property
    def design(self) -> Design: ...

    @property
    def spec(self) -> Specification: ...

    @property
    def resolution(self) -> float:
        """A rise in the value that is too small to seek."""

    def resumed(self, params: FloatArray, known: Conditionals | None) -> Any:
        """A `near` from the conditionals at these parameters, or None."""

    def evaluate(self, params: FloatArray, order: int, near: Any = None) -> tuple[Evaluation, Any]:
        """The value with derivatives up to `order` 0, 1 or 2, and the modes."""

    def conditionals(self, params: FloatArray, near: Any = None) -> Conditionals: ...

    def mode_jacobians(
        self, params: FloatArray, known: Conditionals | None = None
    ) -> tuple[FloatArray, ...]:
        """Levels by effects by parameters, for each factor: the derivatives of the modes."""

    def shift_variances(
        self, params: FloatArray, z: FloatArray, codes: Sequence[IntArray], known: Conditionals
    ) -> FloatArray:
        """The conditional variance of z'L u in any rows. `known` are the `conditionals` there."""

    def for_search(self) -> MarginalLikelihood:
        """The same function, with whatever Hessian will do to find a maximum nearby."""

    def renewed_at(self, params: FloatArray) -> MarginalLikelihood | None:
        """A version that is smooth near these parameters; None if this one is so everywhere."""


class WarmStarted:
    """A marginal likelihood as an objective for the solver, started from the last modes found."""

    def __init__(self, likelihood: MarginalLikelihood, near: Any = None) -> None:
        self.likelihood, self.near = likelihood, near

    def __call__(self, params: FloatArray, order: int) -> Evaluation:
        point, modes = self.likelihood.evaluate(params, order, self.near)
        if point.feasible:
            self.near = modes
        return point


def no_modes_error() -> ValueError:
    return ValueError(
        "Some rating has probability zero at these parameters, so the random effects have no "
        "most probable values. Thresholds must increase."
    )
