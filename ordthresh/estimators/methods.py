"""Each estimator by its name."""

from __future__ import annotations

from ordthresh._typing import FloatArray
from ordthresh.data.design import Design, DesignSource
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
    is_gee = settings.method == "gee"
    design = _in_memory(source, "method='gee'" if is_gee else "bias_reduction=True")
    return (gee if is_gee else bias_reduction).fit(design, spec, settings, start)


def _in_memory(source: DesignSource, option: str) -> Design:
    if source.held is None:
        raise ValueError(
            f"{option} is not available for a Dask DataFrame. Use plain method='ml' or least "
            "squares, or fit data.compute() if it fits in memory."
        )
    return source.held
