"""How the levels of a random term are related: the distribution of one standardised effect."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

from scipy import sparse

from ordthresh._typing import FloatArray


class Prior(Protocol):
    """A normal distribution over the levels, with mean zero and a sparse precision Q."""

    is_independent: ClassVar[bool]

    def precision(self, n_levels: int) -> sparse.csr_matrix: ...

    def log_determinant(self, n_levels: int) -> float:
        """That of Q."""

    def draws(self, noise: FloatArray) -> FloatArray:
        """Levels by effects, from as many independent standard normal values."""


@dataclass(frozen=True)
class Independent:
    """Each level has effects of its own."""

    is_independent: ClassVar[bool] = True

    def precision(self, n_levels: int) -> sparse.csr_matrix:
        return sparse.identity(n_levels, format="csr")

    def log_determinant(self, n_levels: int) -> float:
        return 0.0

    def draws(self, noise: FloatArray) -> FloatArray:
        return noise
