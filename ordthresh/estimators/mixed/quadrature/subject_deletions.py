"""How far each subject moves the estimate of a model with one random factor.

A subject's score s_i and information H_i are those of its own marginal likelihood, and the change
is inv(H - H_i) s_i as in `sandwich.jackknife`. H_i's block for the covariance parameters is left
out: near a variance of zero that block of H vanishes and a subject's does not, so their difference
could be singular.

H_i costs an evaluation for each subject. With very many subjects it is negligible beside H for all
but a few, so it is found only for those with the largest s_i' inv(H) s_i, and the others' change is
inv(H) s_i.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ordthresh._progress import progress
from ordthresh._typing import IntArray
from ordthresh.data.design import Design, rows_by_cluster
from ordthresh.estimators import sandwich
from ordthresh.estimators.estimate import Deletions
from ordthresh.estimators.mixed.quadrature.likelihood import QuadratureLikelihood

# H_i is found for at least so many subjects, and so many for each parameter. Where some are left
# out, the mean leverage is therefore under 1 in 50.
_LEAST_SUBJECTS, _SUBJECTS_PER_PARAMETER = 500, 50


def subject_deletions(design: Design, solved: sandwich.Solved, n_quad: int) -> Deletions:
    spec = solved.spec
    scores = QuadratureLikelihood.of(design, spec, n_quad).by_subject(solved.params, 1)[1]
    first_order = scores @ solved.bread
    ranked = np.argsort(-(first_order * scores).sum(axis=1))
    chosen, others = np.split(ranked, [max(_LEAST_SUBJECTS, _SUBJECTS_PER_PARAMETER * spec.size)])
    found = sandwich.deletions(solved, design.n_subjects, _batches(design, solved, n_quad, chosen))
    found.changes[others] = first_order[np.ix_(others, spec.effects)]
    return found


def _batches(
    design: Design, solved: sandwich.Solved, n_quad: int, subjects: IntArray
) -> Iterator[sandwich.Batch]:
    """A batch for each subject, over only the parameters on which its ratings depend."""
    design = replace(design, weights=design.counts_within_subjects)
    assert design.subject is not None
    rows = np.flatnonzero(np.isin(design.subject, subjects))
    with progress("subject", total=len(subjects)) as task:
        for member, index in rows_by_cluster(design.subject[rows], design.n_subjects, 1):
            own = design.take(rows[index[0]])
            own = replace(own, covariates=own.rows(), pattern=None)
            own = replace(own, subject=np.zeros(len(own), dtype=np.intp), n_subjects=1)
            point, _ = QuadratureLikelihood.of(own, solved.spec, n_quad).evaluate(solved.params, 2)
            score, information = np.asarray(point.gradient), np.asarray(point.information)
            information[solved.spec.covariance, solved.spec.covariance] = 0.0
            if len(used := np.flatnonzero(information.any(axis=0))):
                weight = information[np.ix_(used, used)]
                yield sandwich.Batch.of_totals(member, score[None, used], weight[None]).over(used)
            task.advance()
