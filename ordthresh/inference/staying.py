"""The model of staying in a study, fitted once when a model is built with `dropout=`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing, show
from ordthresh._typing import FloatArray
from ordthresh.data.building.pipeline import build
from ordthresh.data.dataset import Dataset
from ordthresh.data.ratings import Ratings
from ordthresh.data.reading.previous import PREVIOUS
from ordthresh.data.request import Request
from ordthresh.data.weighting.dropout import STAYED
from ordthresh.data.weighting.visits import Visits
from ordthresh.data.weighting.weights import DropoutTally, WeightKind
from ordthresh.estimators import methods
from ordthresh.estimators.estimate import Settings, Staying
from ordthresh.estimators.estimated_weights import inverse_chances
from ordthresh.estimators.likelihood import Likelihood
from ordthresh.estimators.separation import WidelySeparated, in_limit
from ordthresh.inference.fit import Fit
from ordthresh.links import as_link
from ordthresh.spec.families import CUMULATIVE
from ordthresh.spec.specification import Specification

# A rating with this weight stands for so many subjects that its own chance variation shows.
_EXTREME_WEIGHT = 20.0

NOBODY_LEFT = Note("Nobody left the study, so dropout= gives every rating the weight 1.")


def fit_staying(request: Request) -> tuple[Dataset, Fit]:
    """Fit the request of `data.weighting.dropout.with_visits` by maximum likelihood."""
    dataset = build(request)
    ratings, settings = dataset.ratings, Settings()
    assert ratings is not None
    if ratings.kept is not None:
        raise ValueError(
            "dropout= needs its variables at every visit after which a subject could leave, or "
            f"the later ratings have no weight. {dataset.schema.notes[0].text} Fill them in, or "
            f"leave those variables out. The last rating is {PREVIOUS}, and needs no lag of yours."
        )
    spec = Specification.of(
        ratings.design.covariates, dataset.cutpoints, as_link("logit"), CUMULATIVE
    )
    try:
        estimate = methods.estimate(ratings.design, spec, settings)
    except WidelySeparated:
        estimate = None
    if estimate is None or not estimate.convergence.converged:
        raise ValueError(
            "The model of staying does not converge, so there are no weights. Give dropout= fewer "
            "terms."
        )
    return dataset, Fit(
        dataset.schema, estimate, settings, methods.estimate, dataset.tally, None, ratings
    )


def staying_of(fit: Fit, visits: Visits | None) -> Staying:
    estimate = fit.estimate
    design = in_limit(fit.ratings("Weighting for dropout").design, estimate.divergence.limit)
    return Staying(design, fit.spec, estimate.params, estimate.covariance.matrix, visits)


def notes_of_staying(fit: Fit) -> list[Note]:
    """The notes of its own summary."""
    texts = [
        "A row is a visit that a subject could miss, with the covariates of its last one. A "
        "positive effect raises the chance of staying, and a threshold is minus an intercept."
    ]
    nobody_left = fit.spec.cutpoints.possible.sum(axis=1) == 1
    if visits := list(compress(fit.schema.occasions or (), nobody_left)):
        texts.append(f"Nobody left before visit {listing(visits)}, so it has no threshold.")
    if names := list(compress(fit.names, fit.diverging)):
        texts.append(
            f"In some groups all stayed or all left, so {listing(names, 12, quote=False)} cannot "
            "be estimated. The chances of staying, and so the weights, are those of the limit."
        )
    return [Note(text) for text in texts]


def weighted(dataset: Dataset, fit: Fit) -> tuple[Dataset, list[Note]]:
    """The dataset with the weights that the fit of staying gives, and any doubts about them."""
    ratings = dataset.ratings
    assert ratings is not None and ratings.visits is not None
    staying = staying_of(fit, ratings.visits)
    log_chances = Likelihood(staying.design, staying.spec).values(staying.params)
    design, weights = ratings.design, inverse_chances(ratings.visits, log_chances)
    assert design.occasion is not None
    by_visit = [weights[design.occasion == visit] for visit in range(design.n_occasions)]
    counted = DropoutTally(
        subjects=np.bincount(design.occasion, design.weights).astype(float),
        smallest=np.array([own.min() for own in by_visit]),
        largest=np.array([own.max() for own in by_visit]),
    )
    notes = [replace(note, text=f"In dropout=: {note.text}") for note in fit.schema.notes]
    chances = np.where(staying.design.y == STAYED, np.exp(log_chances), -np.expm1(log_chances))
    notes += _extreme(ratings, weights, chances)
    total = weights if design.weights is None else weights * design.weights
    design = replace(design, weights=total, weight_kind=WeightKind.DROPOUT)
    dataset = dataset.holding(replace(ratings, design=design))
    tally = replace(dataset.tally, dropout=counted)
    return replace(dataset, tally=tally, counts=design.counts), notes


def noted(dataset: Dataset, notes: list[Note]) -> Dataset:
    """The dataset with these further notes in its schema."""
    assert dataset.ratings is not None
    schema = replace(dataset.schema, notes=[*dataset.schema.notes, *notes])
    return dataset.holding(replace(dataset.ratings, schema=schema))


def _extreme(ratings: Ratings, weights: FloatArray, chances: FloatArray) -> Iterator[Note]:
    """Very large weights or, what is worse, subjects so sure to leave that none is there to weight.

    `chances` are those of staying, for each row of that model.
    """
    design, remedy = ratings.design, "Simplify dropout=, or compare with MixedThresholdModel."
    visits = ratings.visits
    assert ratings.subjects is not None and design.subject is not None and visits is not None
    if count := int(np.count_nonzero(weights > _EXTREME_WEIGHT)):
        subject = ratings.subjects[design.subject[weights.argmax()]]
        yield Note(
            f"Some dropout weights are extreme: {count:,} are above {_EXTREME_WEIGHT:g}, up to "
            f"{weights.max():.3g} for subject {show(subject)}. The estimates lean on those few "
            f"ratings, and their intervals may be too short. {remedy}",
            ValueWarning,
        )
    elif count := len(np.unique(visits.subject[visits.at_risk[chances < 1 / _EXTREME_WEIGHT]])):
        yield Note(
            f"{count:,} subjects had almost no chance of staying (down to {chances.min():.2g}), "
            "and nobody like them stayed. It would take extreme weights to stand in for them, so "
            f"some of the bias remains. {remedy}",
            ValueWarning,
        )
