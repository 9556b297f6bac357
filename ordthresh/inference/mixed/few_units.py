"""Whether a design leaves too few units for the large-sample tests of a mixed model.

A random factor's N levels are the units of every slope or occasion that varies mostly between them,
or that varies with a random slope. The ratings are the units of all slopes. With df of the N units
left over, Wald's test of q such slopes would, in a balanced design with normal errors, reject with
the probability

    P(F(q, df) > chi-square's 5% point / q * df / N).

The units are few if that exceeds 7% for the largest term, or if df is under 50. This depends on the
design alone, and not on the ratings. The units of ar1(week | plot) are the plots.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.data.schema import Schema
from ordthresh.estimators.mixed.random_design import RandomDesign
from ordthresh.estimators.mixed.small_sample import location_columns
from ordthresh.numerics.codes import sum_by
from ordthresh.spec.specification import Specification

_LEVEL, _TOLERATED_LEVEL = 0.05, 0.07
_ENOUGH_DF = 50  # from which t's 5% point is within 2.5% of the normal's
_MOSTLY = 0.5 + 1e-6  # of a column's sum of squares; an exact half does not count


def few_units(design: Design, spec: Specification, schema: Schema) -> dict[str, float]:
    """The random factors, or else "ratings", that have few units, with the df that are left."""
    n_slopes, n_shifts = spec.n_slopes + spec.n_nominal, spec.cutpoints.n_strata
    if not n_slopes and n_shifts == 1:
        return {}
    largest = max(
        min(max(map(len, schema.terms(spec).values()), default=0), n_slopes), n_shifts - 1
    )
    found, random = {}, RandomDesign.of(design, spec.random)
    for number, (factor, codes) in enumerate(zip(schema.factors, random.codes, strict=True)):
        if factor.priors:
            codes = np.unique(factor.priors[0].units(codes), return_inverse=True)[1]
        count = codes.max() + 1 if spec.random.joins_subjects else design.subject_weights.sum()
        if not _are_few(count, count - n_slopes - n_shifts, largest):
            continue  # even if all the locations lay between its levels
        z = random.z[spec.random.columns_by_factor[number]]
        z = z if factor.has_slopes else z[:1]
        n_between = _locations_between(design, z, codes)
        df = count - n_between / len(z)
        if n_between > 1 and _are_few(count, df, min(largest, n_between - 1)):
            found[factor.name] = float(df)
    df = design.nobs - n_slopes - n_shifts
    return found or ({"ratings": df} if _are_few(design.nobs, df, largest) else {})


def _are_few(n_units: float, df: float, q: int) -> bool:
    if df < _ENOUGH_DF:
        return True
    point = special.chdtri(q, _LEVEL) / q * df / n_units
    return bool(special.fdtrc(q, df, point) > _TOLERATED_LEVEL)


def _locations_between(design: Design, z: FloatArray, codes: IntArray) -> int:
    """In how many directions the locations lie mostly in the span of a factor's effects."""
    x, count = location_columns(design), int(codes.max()) + 1
    weights = np.ones(len(design)) if design.weights is None else design.weights
    # Each level's columns are made orthonormal, so that the projection is a sum of squares.
    grams = np.array([sum_by(codes, count, z.T, weights * column) for column in z]).swapaxes(0, 1)
    values, axes = np.linalg.eigh(grams)
    values[values < 1e-10 * values[:, -1:] + 1e-300] = np.inf
    orthonormal = np.einsum("an,nab->bn", z, (axes / np.sqrt(values)[:, None])[codes])
    between = np.zeros((x.shape[1],) * 2)
    for column in orthonormal:
        sums = sparse.csr_matrix((weights * column, (codes, np.arange(len(codes))))) @ x
        between += (sums.T @ sums).toarray()
    total = (x.T @ sparse.diags(weights) @ x).toarray()
    lengths = np.sqrt(total.diagonal())
    excess = (between - _MOSTLY * total) / lengths / lengths[:, None]
    return int(np.count_nonzero(np.linalg.eigvalsh(excess) > 1e-12))
