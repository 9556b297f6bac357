"""The quasi-likelihood information criterion of Pan (2001).

    QIC = -2 Q + 2 tr(Omega V),    QICu = -2 Q + 2 p.

Q is the log-likelihood of the ratings taken as independent, and Omega their expected information,
both at the GEE estimate. V is its uncorrected sandwich covariance, and p the number of parameters.
"""

from __future__ import annotations

from typing import NamedTuple

from ordthresh.data.design import Design
from ordthresh.estimators import ml, sandwich
from ordthresh.estimators.estimate import Estimate, Settings
from ordthresh.estimators.gee.equations import Equations
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.separation import in_limit
from ordthresh.numerics.linalg import dense, factorise


class QIC(NamedTuple):
    """QIC, and its approximation QICu. Smaller is better."""

    qic: float
    qicu: float


def information_criteria(design: Design, estimate: Estimate) -> QIC:
    spec, params, association = estimate.spec, estimate.params, estimate.association
    assert association is not None
    equations = Equations(design, spec, estimate.divergence.limit, association.log_odds)
    equations.shrink(association.shrinkage)
    information = equations(params, 2).information
    # Where estimates diverge, GEE holds the same parameters fixed as maximum likelihood.
    free = ml.find_maximum(design, spec, Settings()).free if estimate.divergence else None
    factor = None if information is None else factorise(information, free)
    if factor is None or not estimate.convergence.converged:
        raise ValueError(
            "QIC needs a converged fit, and this one is not. Raise maxiter, or simplify the model."
        )
    assert information is not None
    solved = sandwich.Solved(spec, params, information, factor.inverse())
    covariance = sandwich.covariance(
        design, Settings(cov_type="CR0"), solved, lambda *_: equations.batches(params)
    )
    equations.shrink(0.0)
    omega = equations(params, 2).information
    q = Likelihood(in_limit(design, estimate.divergence.limit), spec)(params, 1).value
    assert omega is not None and q is not None
    trace = float((dense(omega) * covariance.matrix).sum())
    return QIC(-2 * q + 2 * trace, -2 * q + 2 * spec.size)
