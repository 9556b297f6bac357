"""The ratings in their own order, for sums from their local coordinates to the fixed parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.estimators.mixed.latent import Latent
from ordthresh.estimators.mixed.propagation.tilted import Tilted
from ordthresh.numerics.block_sizes import BLOCK_CELLS, CACHE_ROWS, spans
from ordthresh.numerics.linalg import dense
from ordthresh.spec.covariates import Covariates
from ordthresh.spec.specification import Specification
from ordthresh.spec.sums import by_parameter, summed, total
from ordthresh.spec.terms import Terms

_KEPT_CELLS = 10 * BLOCK_CELLS  # of covariates, beyond which they are written out in each pass


class RatingBlocks:
    """All the ratings of a design, taken in blocks whose Jacobians fit in memory."""

    def __init__(self, design: Design, spec: Specification) -> None:
        self.design, self.spec, self._fixed = design, spec, spec.without_random()
        self._outcomes = design.outcomes(self._fixed)
        size = max(1, 2 * BLOCK_CELLS // (self._fixed.size * spec.n_locations))
        self._spans = list(spans(len(design), size))
        n_columns = spec.n_slopes + spec.n_nominal + spec.n_scale
        keep = len(design) * n_columns <= _KEPT_CELLS
        self._rows = [design.rows(span) for span in self._spans] if keep else None

    def _blocks(self) -> Iterator[tuple[slice, Covariates]]:
        return zip(self._spans, self._rows or map(self.design.rows, self._spans), strict=True)

    def latent(self, params: FloatArray) -> Latent:
        """The ratings at zero effects."""
        spec, slots = self.spec, self._outcomes.slots
        locations = np.empty(slots.shape)
        inverse_scale = np.empty(slots.shape[1]) if spec.n_scale else None
        for span, rows in self._blocks():
            locations[:, span] = spec.locations(rows, params, slots[:, span])
            if inverse_scale is not None:
                inverse_scale[span] = spec.inverse_scale(rows, params)
        return Latent(spec, self._outcomes, locations, inverse_scale, self.design.weights)

    def gradient(self, local: FloatArray) -> FloatArray:
        """The gradient of a sum over the ratings, from that of each in its local coordinates."""
        sums = (
            summed(
                self._fixed, rows, self._outcomes[span], Terms(local[0, :0], local[:, span], None)
            )
            for span, rows in self._blocks()
        )
        gradient = by_parameter(self._fixed, total(sums)).gradient
        assert gradient is not None
        return gradient

    def second_derivatives(
        self, latent: Latent | Tilted, a: sparse.csr_matrix
    ) -> tuple[FloatArray, FloatArray]:
        """The information of the fixed parameters, and the derivatives of A'l' in them."""
        fixed, sums, mixed = self._fixed, [], np.zeros((a.shape[1], self._fixed.size))
        for span, rows in self._blocks():
            terms, outcomes = latent[span].terms(2), self._outcomes[span]
            assert terms.information is not None
            sums.append(summed(fixed, rows, outcomes, terms))
            of_first = -latent.in_shift(terms.information)
            jacobian = fixed.local_jacobian(rows, outcomes)
            mixed += a[span].T @ np.einsum("an,nap->np", of_first, jacobian)
        information = by_parameter(fixed, total(sums)).information
        assert information is not None
        return dense(information), mixed


def in_runs(
    function: Callable[[Latent], tuple[FloatArray, ...]], latent: Latent
) -> tuple[FloatArray, ...]:
    """function(latent), computed for as many ratings at a time as the processor's cache holds."""
    n_ratings = latent.locations.shape[1]
    results: list[FloatArray] = []
    for run in spans(n_ratings, CACHE_ROWS):
        parts = function(latent[run])
        results = results or [np.empty((*part.shape[:-1], n_ratings)) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[..., run] = part
    return tuple(results)
