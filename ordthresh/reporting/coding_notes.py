"""Advice where another coding of the same model would give a more useful table of estimates."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing, show
from ordthresh._typing import FloatArray
from ordthresh.data.formulas.formula import Piece
from ordthresh.inference.fit import Fit

_OUTSIDE = 3.0  # standard deviations from its mean, beyond which a covariate's zero is not seen
_DOUBTFUL_UNIT = 0.25  # standard error of the unit's logarithm; it turns a z of 4 into 2.8
_REMOTE_UNIT = np.log(100.0)


def better_references(fit: Fit) -> Iterator[str]:
    """Name another reference level for each factor whose own is separated.

    Every other level is compared with that one, so all their effects are infinite, although
    their differences are not.
    """
    encoder = fit.schema.encoder
    pieces = encoder.codings["x"].pieces
    for piece in pieces:
        effects = _level_effects(fit, piece)
        if effects is None or not fit.divergence:
            continue
        gradients = fit.to_working(effects)
        kind, is_finite = fit.divergence.classes(gradients), ~fit.diverges(gradients)
        company = np.bincount(kind)[kind]
        best = int(company.argmax())
        if company[best] < 2 or company[best] <= company[is_finite].max(initial=0):
            continue
        (factor,) = piece.factors
        level = (encoder.sketches[factor].levels or ())[best]
        name = fit.schema.title(encoder.expressions[factor].variables[0])
        interacts = any(factor in other.factors for other in pieces if other is not piece)
        left = "fewer" if interacts else f"only {_count_infinite(fit, effects, best)}"
        name_in_formula = name if name.isidentifier() else f"Q({name!r})"
        yield (
            f"Most are infinite only because {name} is measured from a level that is separated: "
            f"C({name_in_formula}, Treatment({show(level)})) in the formula leaves {left}."
        )


def _level_effects(fit: Fit, piece: Piece) -> FloatArray | None:
    """For a factor's main effect, each level's effect as a row of weights on the parameters."""
    contrast, kept = piece.contrasts[0], fit.schema.pruning.kept("x")
    read = fit.schema.encoder.expressions[piece.factors[0]].variables
    if len(piece.factors) > 1 or len(read) > 1 or contrast is None or not kept[piece.columns].all():
        return None
    return contrast @ fit.unit_rows((np.cumsum(kept) - 1)[piece.columns])


def _count_infinite(fit: Fit, effects: FloatArray, reference: int) -> int:
    """With a new reference, its effect is taken from the other levels' and from the thresholds."""
    others = np.flatnonzero(~effects.any(axis=0))
    rows = fit.unit_rows(others)
    rows[np.isin(others, np.arange(fit.spec.size)[fit.spec.thresholds])] -= effects[reference]
    return int(fit.diverges(fit.to_working(np.vstack([effects - effects[reference], rows]))).sum())


def scale_origin(fit: Fit) -> Iterator[Note]:
    """Warn where the slopes are in the unit of a spread that lies far outside the data.

    They refer to the latent spread where the scale covariates s are zero. Those that refer to the
    data's own are smaller by the factor exp(mean(s)'zeta), whose error then swamps their tests.
    """
    spec, aliasing, coding = fit.spec, fit.schema.pruning.scale, fit.schema.encoder.codings["scale"]
    if not spec.n_scale or not fit.estimate.convergence.converged:
        return
    numeric = np.zeros(len(coding.names), dtype=bool)
    for piece in coding.pieces:
        numeric[piece.columns] = any(contrast is None for contrast in piece.contrasts)
    far = numeric[aliasing.kept] & (np.abs(aliasing.centre) > _OUTSIDE * aliasing.spread)
    if not far.any():
        return
    weights = (aliasing.centre * far) @ fit.unit_rows(np.arange(spec.size)[spec.scale])
    log_unit, error = (
        weights @ fit.finite_params,
        fit.standard_errors(fit.to_working(weights[None])),
    )
    if _DOUBTFUL_UNIT < error[0] < np.inf or abs(log_unit) > _REMOTE_UNIT:
        names = list(compress(fit.schema.column_names("scale"), far))
        yield Note(
            f"The slopes and thresholds are in units of the latent spread where "
            f"{listing(names, quote=False)} is zero, far outside the data. That multiplies them by "
            f"{np.exp(min(log_unit, 700.0)):.2g}, and inflates their standard errors and "
            f"p-values. Centre it in the scale formula: center({names[0]}).",
            ValueWarning,
        )
