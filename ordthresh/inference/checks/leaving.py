"""Whether subjects leave a study because of their last rating, in a fit that ignores it.

Let r be a rating's residual P(Y < y) - P(Y > y), and l be 1 if its subject is never seen again.
If leaving depends only on the occasion and the model's covariates, the estimate is sound, and

    T = sum of (l - mean l) r,   with the mean taken within each occasion,

has mean zero. Its variance is estimated by the sum of the squares of each subject's part.
"""

from __future__ import annotations

import numpy as np

from ordthresh.data.design import Design
from ordthresh.data.reading.previous import PREVIOUS
from ordthresh.inference.checks import residuals
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit
from ordthresh.numerics.sampling import even_sample

_CLEAR = 3.29  # standard errors: the note is wrong in one of 1,000 studies with random dropout
_MOST_RATINGS = 100_000  # that are examined; so many show any dependence that matters


@finding("leaving")
def leaving_note(fit: Fit) -> str:
    """Point to the remedies if leaving clearly depends on the last rating; otherwise empty."""
    if fit.data is None or not _may_be_biased(fit):
        return ""
    return _in_words(_statistic(fit, _sample(fit.data.design)))


def _may_be_biased(fit: Fit) -> bool:
    """Random effects, dropout weights and a model given `previous` all allow for the leaving."""
    schema, tally = fit.schema, fit.tally
    if tally.subjects is None or schema.occasions is None or not fit.weighting.has_likelihood:
        return False
    complete = tally.ratings == tally.subjects * len(schema.occasions) and not schema.subsamples
    given_previous = schema.chain is not None or PREVIOUS in schema.encoder.variables
    allowed_for = fit.spec.random or given_previous
    return not (complete or allowed_for) and fit.estimate.convergence.converged


def _sample(design: Design) -> Design:
    """The ratings of subjects that are spread evenly over the data."""
    assert design.subject is not None
    if len(design) <= _MOST_RATINGS:
        return design
    chosen = np.zeros(design.n_subjects, dtype=bool)
    size = max(design.n_subjects * _MOST_RATINGS // len(design), 1)
    chosen[even_sample(design.n_subjects, size)] = True
    return design.take(np.flatnonzero(chosen[design.subject]))


def _statistic(fit: Fit, design: Design) -> float:
    """T over its standard error; negative if low ratings leave."""
    subject, occasion = design.subject, design.occasion
    assert subject is not None and occasion is not None
    last_seen = np.zeros(design.n_subjects, dtype=np.intp)
    np.maximum.at(last_seen, subject, occasion)
    leaves = occasion == last_seen[subject]
    weights = np.ones(len(design)) if design.weights is None else design.weights
    totals = np.maximum(np.bincount(occasion, weights), np.finfo(float).tiny)
    excess = leaves - (np.bincount(occasion, weights * leaves) / totals)[occasion]
    if not excess.any():
        return 0.0
    lower, _, higher = residuals.shares(fit, design)
    parts = np.bincount(subject, weights * excess * (lower - higher), design.n_subjects)
    variance = (parts**2 / design.subject_weights).sum()
    return float(parts.sum() / np.sqrt(variance)) if variance > 0 else 0.0


def _in_words(statistic: float) -> str:
    if abs(statistic) < _CLEAR:
        return ""
    return (
        f"Subjects leave more often after a {'low' if statistic < 0 else 'high'} rating "
        f"(z = {abs(statistic):.1f}), so those who stay are not typical, and these estimates may "
        "be biased. Weight the ratings with dropout=, a formula in previous (the last rating) and "
        "whatever else predicts leaving, such as the arm; or use MixedThresholdModel."
    )
