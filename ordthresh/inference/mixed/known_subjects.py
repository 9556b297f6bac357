"""Predictions of the three kinds: for the population, at zero effects, and for known subjects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ordthresh._messages import choose, reject_unknown
from ordthresh._typing import BoolArray, FloatArray, IntArray
from ordthresh.data.schema import Encoded
from ordthresh.estimators.mixed.marginal import Conditionals, MarginalLikelihood, of_levels
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.mixed.predictor import PopulationPredictor, shifted
from ordthresh.inference.parameters import LabelledParameters
from ordthresh.inference.prediction import intervals, point_predictions, quantiles
from ordthresh.inference.prediction.point_predictions import Target
from ordthresh.inference.prediction.probabilities import blocks
from ordthresh.spec.covariates import Covariates, Index
from ordthresh.spec.predictor import Predictor

EFFECTS = ("marginal", "zero", "subject")


def predict(
    model: LabelledParameters,
    conditionals: Callable[[], Conditionals],
    exog: Any,
    which: str,
    effects: str,
    given: Mapping[str, Any],
) -> Any:
    """Point predictions. `conditionals` is called only if the subjects' own effects are needed."""
    kind = PopulationPredictor if choose("effects", effects, EFFECTS) == "marginal" else Predictor
    predictor = kind(model.spec, model.working, model.divergence.limit)
    if effects != "subject":
        return point_predictions.predict(model, exog, which, _without_groups(given), predictor)
    choose("which", which, point_predictions.KINDS)
    at = _target(model, conditionals(), exog, which, given, "predict")[0]
    if which == "linear":
        return at.data.label(point_predictions.linear_predictor(model, at.rows))
    return point_predictions.predict_at(model.schema, at, which, predictor)


def predicted(
    fit: MixedFit, exog: Any, which: str, effects: str, given: Mapping[str, Any]
) -> intervals.Predicted:
    if choose("effects", effects, EFFECTS) != "subject" or which not in intervals.KINDS:
        view = fit if effects == "subject" else fit.viewed(effects)
        return intervals.predicted(view, exog, which, _without_groups(given))
    if given.get("average"):
        raise ValueError(
            "average=True has no standard error with effects='subject'. Use effects='marginal', "
            "or take the mean of predict(effects='subject')."
        )
    given = {name: value for name, value in given.items() if name != "average"}
    at, codes = _target(fit, fit.conditionals, exog, which, given, "get_prediction")
    likelihood = fit.likelihood("A standard error for a known subject")
    same = {field.name: getattr(fit, field.name) for field in fields(fit)}
    own = SubjectFit(
        **same, mode_jacobians=likelihood.mode_jacobians(fit.working, fit.conditionals)
    )
    working = SubjectRows.of(fit, likelihood, at.rows.working, codes)
    at = replace(at, rows=replace(at.rows, working=working))
    if which != "linear":
        found = intervals.predicted_at(own, at, which)
        if fit.spec.random.are_correlated and isinstance(found.estimates, intervals.Estimates):
            return replace(found, estimates=replace(found.estimates, along_a_shift=True))
        return found
    values = point_predictions.linear_predictor(fit, at.rows)
    errors = [own.linear_errors(at.rows.take(run)) for run in blocks(fit.spec, len(values))]
    linear = intervals.Estimates(own, which, values[:, None], np.concatenate(errors)[:, None])
    return intervals.Predicted.at(at, linear)


def _without_groups(given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if name != "groups"}


def _target(
    model: LabelledParameters,
    conditionals: Conditionals,
    exog: Any,
    which: str,
    given: Mapping[str, Any],
    where: str,
) -> tuple[Target, list[IntArray]]:
    """The rows with their levels' effects added to the offset, and their levels of each factor."""
    schema, spec = model.schema, model.spec
    options = ("exog", "which", "effects", "groups", *point_predictions.value_options(schema))
    reject_unknown(where, given, options)
    quantiles.read_points(schema, which, given)
    roles = [*schema.grouping_roles, "offset"] + ["time"] * (which != "linear")
    at = point_predictions.target(model, exog, given, roles)
    remedy = "For a new subject use effects='marginal' or 'zero'."
    lines = [factor.columns[0] for factor in schema.factors if factor.kinship is not None]
    codes = [
        factor.fitted_levels(at.data.table, schema.title(factor.columns[0]), remedy, lines)
        for factor in schema.factors
    ]
    raw, working = at.rows.raw, at.rows.working
    loadings = working.random @ spec.random.root(model.working[spec.covariance])
    shift = np.einsum("nq,nq->n", loadings, conditionals.modes_at(codes))
    raw, working = shifted(raw, shift * model.latent_unit), shifted(working, shift)
    return replace(at, rows=replace(at.rows, raw=raw, working=working)), codes


@dataclass(frozen=True)
class SubjectRows(Covariates):
    """Rows whose offset includes the shift z'L m, for the modes m of their own effects.

    `levels` has each row's level of each factor, and `spreads` its shift's conditional deviation.
    """

    levels: IntArray
    spreads: FloatArray

    @classmethod
    def of(
        cls, fit: MixedFit, likelihood: MarginalLikelihood, rows: Covariates, codes: list[IntArray]
    ) -> SubjectRows:
        variances = likelihood.shift_variances(fit.working, rows.random.T, codes, fit.conditionals)
        spreads = np.sqrt(np.maximum(variances, 0.0))
        return cls(**vars(rows), levels=np.column_stack(codes), spreads=spreads)

    def take(self, index: Index) -> SubjectRows:
        own = vars(super().take(index))
        return SubjectRows(**own, levels=self.levels[index], spreads=self.spreads[index])


@dataclass(kw_only=True)
class SubjectFit(MixedFit):
    """Errors for known subjects, which add the uncertainty of their effects to the parameters'.

    Gradients have the further column of `shift_gradients`. That is right for one row at a time.
    `mode_jacobians` are, for each factor, levels by effects by parameters.
    """

    mode_jacobians: tuple[FloatArray, ...]

    @cached_property
    def predictor(self) -> Predictor:
        return _SubjectPredictor(self)

    def whose(self, which: str) -> str:
        return ", for each row's own subject"

    @property
    def is_adjusted(self) -> bool:
        """Like the predicted effects themselves, these errors rest on the fitted variances."""
        return False

    def standard_errors(self, gradients: FloatArray) -> FloatArray:
        return np.hypot(super().standard_errors(gradients[..., :-1]), gradients[..., -1])

    def shift_gradients(self, rows: Covariates) -> FloatArray:
        """In the parameters, and last in a standard normal error that stands for the spread.

        The modes move with the parameters, mostly against the thresholds.
        """
        assert isinstance(rows, SubjectRows)
        terms, z, codes = self.spec.random, rows.random, list(rows.levels.T)
        gradients, loadings = np.zeros((len(rows), self.spec.size + 1)), z @ self.root
        for columns, jacobian, own in zip(
            terms.columns_by_factor, self.mode_jacobians, codes, strict=True
        ):
            gradients[:, :-1] += np.einsum(
                "nq,nqp->np", loadings[:, columns], of_levels(jacobian, own)
            )
        (row, column), modes = terms.entries, self.conditionals.modes_at(codes)
        gradients[:, self.spec.covariance] += z[:, row] * modes[:, column]
        gradients[:, -1] = rows.spreads
        return gradients

    def linear_errors(self, rows: Encoded) -> FloatArray:
        spec, working = self.spec, rows.working
        assert isinstance(working, SubjectRows)
        gradients = self.shift_gradients(working) * self.latent_unit
        own = np.zeros((len(working), spec.size))
        own[:, spec.slopes] = rows.raw.x
        modes = self.conditionals.modes_at(list(working.levels.T))
        effects = np.einsum("nq,nq->n", working.random @ self.root, modes) * self.latent_unit
        own[:, spec.scale] = np.outer(effects, self.schema.centring.scale.centre)
        gradients[:, :-1] += self.to_working(own)
        return self.standard_errors(gradients)


class _SubjectPredictor(Predictor):
    def __init__(self, fit: SubjectFit) -> None:
        super().__init__(fit.spec, fit.estimate.params, fit.divergence.limit)
        self.shift_gradients = fit.shift_gradients

    def cuts(
        self, rows: Covariates, derivatives: bool = False
    ) -> tuple[FloatArray, FloatArray | None, BoolArray]:
        cuts, jacobian, crossed = super().cuts(rows, derivatives)
        if jacobian is None:
            return cuts, None, crossed
        inverse_scale = self.spec.inverse_scale(rows, self.params)
        lowered = self.shift_gradients(rows) * inverse_scale[:, None]
        whole = -lowered[:, None] * np.isfinite(cuts)[..., None]
        whole[..., :-1] += jacobian
        return cuts, whole, crossed
