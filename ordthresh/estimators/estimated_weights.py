"""Weights for dropout, and what their being estimated does to the covariance.

Let p[u] be a subject's chance of being seen at visit u given that it was seen at the one before,
from a logistic model with the parameters g. Its rating at visit t has the score s[t] and

    the weight w[t] = 1 / (p[2] ... p[t]),   with   a[t] = d log(p[2] ... p[t]) / dg

(Robins, Rotnitzky and Zhao 1995). The two models solve one stacked set of equations. Subject i
adds U_i = sum(w s) to the first and its logistic score S_i to the second, and their information is

    | H  C |    with  C = sum(w s a') over all ratings,
    | 0  J |    and J that of the logistic model.

So the subject moves g by e = inv(J) S_i, and the estimate by inv(H) (U_i - C e). The jackknife
takes the subject's own part out of each matrix: e = inv(J - J_i) S_i, and the estimate moves by
inv(H - H_i) (U_i - (C - C_i) e). Either is the usual sandwich, with a term added to each score.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.data.design import Design
from ordthresh.data.weighting.visits import Visits
from ordthresh.estimators import sandwich
from ordthresh.estimators.estimate import Settings, Staying
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.separation import in_limit
from ordthresh.numerics.codes import sum_by


def inverse_chances(visits: Visits, log_chances: FloatArray) -> FloatArray:
    """Each rating's weight w, from the log-likelihood of each row of the model of staying."""
    return np.exp(-visits.summed_before(log_chances))


def staying_scores(design: Design, staying: Staying) -> FloatArray:
    """S_i, as a row for each subject."""
    visits, scores = staying.visits_behind(design), _likelihood(staying).scores(staying.params)
    return sum_by(visits.subject[visits.at_risk], design.n_subjects, scores)


def allowing_for_weights(
    batches: sandwich.Batches, settings: Settings, solved: sandwich.Solved
) -> sandwich.Batches:
    """An estimator's `batches`, with the term for any estimated weights added to each score."""
    if settings.staying is None:
        return batches
    jackknife = sandwich.kind_of(settings).leaves_out or settings.deletions
    return partial(_stacked, batches, settings.staying, solved, jackknife)


def _stacked(
    batches: sandwich.Batches,
    staying: Staying,
    solved: sandwich.Solved,
    jackknife: bool,
    design: Design,
    clusters: sandwich.Clusters,
) -> Iterator[sandwich.Batch]:
    """`changes` are e and `slopes` a. A subject without ratings has the added term alone."""
    changes = _changes_of_staying(design, staying, clusters, jackknife)
    slopes = staying.visits_behind(design).summed_before(
        _likelihood(staying).scores(staying.params)
    )
    scores = Likelihood(in_limit(design, solved.divergence.limit), solved.spec).scores(
        solved.params
    )
    assert design.weights is not None
    added = -changes @ ((slopes.T * design.weights) @ scores)
    if jackknife:
        own = (slopes * changes[clusters.codes]).sum(axis=1) * design.weights_within_subjects
        added += sum_by(clusters.codes, clusters.count, scores, own)
    for batch in batches(design, clusters):
        yield batch.with_score_added(added[batch.members])
    if len(unrated := np.setdiff1d(np.arange(clusters.count), clusters.codes)):
        none = np.zeros((len(unrated), 1, 1))
        yield sandwich.Batch(unrated, added[unrated, None], none[..., 0] + 1, none)


def _changes_of_staying(
    design: Design, staying: Staying, subjects: sandwich.Clusters, jackknife: bool
) -> FloatArray:
    """e, as a row for each subject."""
    likelihood, params = _likelihood(staying), staying.params
    information = likelihood(params, 2).information
    assert information is not None
    deletion = sandwich.Deletion(
        sandwich.Solved(staying.spec, params, information, staying.covariance), jackknife
    )
    changes = np.zeros((subjects.count, len(params)))
    visits = staying.visits_behind(design)
    clusters = replace(subjects, codes=visits.subject[visits.at_risk])
    for batch in likelihood.batches(params, clusters):
        changes[batch.members] = deletion.by_cluster(batch)[0]
    return changes


def _likelihood(staying: Staying) -> Likelihood:
    return Likelihood(staying.design, staying.spec)
