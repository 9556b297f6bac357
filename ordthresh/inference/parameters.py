"""A specification with parameters and the user's labels: all that a point prediction needs.

Estimators work with centred and scaled covariates, and so with *working* parameters. The schema's
centring turns those into the user's. Gradients passed to the methods here are in the working ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from ordthresh._messages import NotApplicable
from ordthresh._typing import BoolArray, FloatArray
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.columns import Column
from ordthresh.data.schema import Encoded, Schema
from ordthresh.estimators.divergence import FINITE, Divergence
from ordthresh.numerics.linalg import product_beyond_rounding
from ordthresh.spec.predictor import Predictor
from ordthresh.spec.specification import Specification


class LabelledParameters(ABC):
    """Parameters that were estimated, or that were given. `data` are the model's rows, if held."""

    schema: Schema
    data: Ratings | None

    @property
    @abstractmethod
    def spec(self) -> Specification: ...

    @property
    @abstractmethod
    def working(self) -> FloatArray:
        """The working parameters."""

    @property
    def divergence(self) -> Divergence:
        """The directions in which the parameters are infinite or undetermined."""
        return FINITE

    def ratings(self, purpose: str) -> Ratings:
        if self.data is None:
            raise NotApplicable(
                f"{purpose} needs the fitted rows, which these results do not hold (they were "
                "removed by remove_data, or never collected from Dask). Fit again from a pandas "
                "DataFrame, or pass new data where the method takes them."
            )
        return self.data

    @cached_property
    def names(self) -> list[str]:
        return self.schema.param_names(self.spec)

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.spec, self.working, self.divergence.limit)

    def whose(self, which: str) -> str:
        """With random effects, the words that say which subjects a prediction describes."""
        return ""

    @cached_property
    def _restored(self) -> tuple[FloatArray, Any]:
        return self.schema.centring.restore(self.spec, self.working)

    @property
    def finite_params(self) -> FloatArray:
        """The user's parameters, with arbitrary finite values for those that diverge."""
        return self._restored[0]

    @property
    def latent_unit(self) -> float:
        """The working unit of the latent scale, in the user's. Only scale effects move it off 1."""
        return self.schema.centring.latent_unit(self.spec, self.finite_params)

    def to_working(self, rows: FloatArray) -> FloatArray:
        """Gradients in the user's parameters as gradients in the working ones."""
        jacobian = self._restored[1]
        return rows if jacobian is None else (jacobian.T @ rows.T).T

    def diverges(self, gradients: FloatArray) -> BoolArray:
        """Whether the functions with these gradients have no finite estimate."""
        return self.divergence.touches(gradients)

    def limit_of(self, values: FloatArray, gradients: FloatArray) -> FloatArray:
        return self.divergence.limit_of(values, gradients)

    def encode(self, table: Mapping[str, Column], n_rows: int) -> Encoded:
        """New rows. Those whose prediction separation leaves undetermined are not estimable."""
        rows = self.schema.encode(table, n_rows)
        return replace(rows, unsettled=self.divergence.unsettled(self.spec, rows.working))

    def affected(self, directions: FloatArray) -> BoolArray:
        """Which of the user's parameters move along these working directions (columns)."""
        jacobian = self._restored[1]
        if jacobian is None:
            return (directions != 0).any(axis=1)
        return product_beyond_rounding(jacobian, directions).any(axis=1)


class GivenParameters(LabelledParameters):
    """A model at `working` parameters that come from no fit, and so have no covariance."""

    def __init__(
        self, schema: Schema, spec: Specification, working: FloatArray, data: Ratings | None
    ) -> None:
        self.schema, self._spec, self._working, self.data = schema, spec, working, data

    @property
    def spec(self) -> Specification:
        return self._spec

    @property
    def working(self) -> FloatArray:
        return self._working
