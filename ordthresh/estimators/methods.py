"""Each estimator by its name."""

from __future__ import annotations

from ordthresh._typing import FloatArray
from ordthresh.data.design import DesignSource
from ordthresh.estimators import bias_reduction, gee, least_squares, ml, sandwich
from ordthresh.estimators.estimate import Estimate, Settings
from ordthresh.spec.specification import Specification

LEAST_SQUARES = ("sls", "wls0", "wls")


def estimate(
    source: DesignSource, spec: Specification, settings: Settings, start: FloatArray | None = None
) -> Estimate:
    if settings.method in LEAST_SQUARES:
        return least_squares.fit(source, spec, settings)
    sandwich.kind_of(settings).require_enough_clusters(source, settings, spec.n_slopes)
    if settings.method == "ml" and not settings.bias_reduction:
        return ml.fit(source, spec, settings, start)
    assert source.held is not None  # these two need all the rows at once
    estimator = gee if settings.method == "gee" else bias_reduction
    return estimator.fit(source.held, spec, settings, start)
