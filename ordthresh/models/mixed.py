"""The threshold model with random effects."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ordthresh._messages import NotApplicable, announce, reject_unknown
from ordthresh._typing import FloatArray
from ordthresh.data.blocks import Blocks
from ordthresh.data.building.pipeline import CompleteRows, build
from ordthresh.data.random.centring import MixedCentring
from ordthresh.data.random.effects import with_random_effects
from ordthresh.data.random.factors import random_terms, variance_names
from ordthresh.data.replication import Replication
from ordthresh.data.request import ModelOptions, Request
from ordthresh.estimators.mixed.estimator import (
    MixedSettings,
    estimate,
    marginal_likelihood,
)
from ordthresh.estimators.mixed.in_variances import InVariances
from ordthresh.estimators.mixed.marginal import Conditionals
from ordthresh.inference.mixed import known_subjects
from ordthresh.inference.mixed.few_units import few_units
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.parameters import GivenParameters
from ordthresh.links import as_link
from ordthresh.models.base import BaseModel, formula_request
from ordthresh.models.compatibility import MIXED
from ordthresh.models.fit_options import iteration_settings
from ordthresh.models.mixed_options import (
    accepted_options,
    read_approximation,
    read_n_quad,
    require_random_part,
    require_smooth_link,
    supported_link,
)
from ordthresh.models.mixed_results import MixedThresholdResults, MixedThresholdResultsWrapper
from ordthresh.numerics.newton import Evaluation
from ordthresh.reporting.mixed_notes import mixed_notes
from ordthresh.spec.families import as_family
from ordthresh.spec.specification import Specification


class MixedThresholdModel(BaseModel):
    """A threshold model with normal random effects, of subjects or of several factors.

    ``P(Y <= j | b) = F((theta[j, t] + w'nu[j] - x'beta - offset - z'b) / exp(s'zeta))``. Given
    the effects b, the ratings are independent. The coefficients are subject-specific, where those
    of `ThresholdModel` are population averages. Most users start from `from_formula`, which also
    takes nested and crossed factors.

    Parameters
    ----------
    endog, exog : array_like
        As in `ThresholdModel`.
    groups : array_like
        The subject that is rated repeatedly.
    exog_re : array_like, optional
        The columns z of the random effects, which may all be correlated. Include a column of
        ones for a random intercept. By default there is a random intercept alone.
    family : {"cumulative", "sequential", "adjacent"}
        As in `ThresholdModel`.
    link : str, link or distribution
        As in `ThresholdModel`, with fixed shapes and an unbounded support.
    time, thresholds_by_time, categories, freq_weights, offset, thresholds, nominal, scale, missing
        As in `ThresholdModel`. A weight counts identical subjects, each with effects of its own.
    subsamples : bool
        Whether a subject may have several ratings at an occasion. They share its effects, and
        `freq_weights` then count ratings inside it.

    Examples
    --------
    >>> from ordthresh import MixedThresholdModel, datasets
    >>> peas = datasets.load_pea_lodging()
    >>> formula = "lodging ~ variety"
    >>> result = MixedThresholdModel.from_formula(formula, peas, groups="plot", time="time").fit()
    >>> list(result.params.index[[0, -1]])
    ['variety[T.POMORSKA]', 'plot Var']
    """

    # Of the latest fit.
    _n_quad: int | None = None
    _approximation: str | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        *,
        time: Any = None,
        thresholds_by_time: bool = True,
        categories: Iterable[Any] | None = None,
        family: str = "cumulative",
        link: Any = "logit",
        freq_weights: Any = None,
        subsamples: bool = False,
        offset: Any = None,
        thresholds: str = "flexible",
        nominal: Any = None,
        scale: Any = None,
        missing: str = "raise",
        **unknown: Any,
    ) -> None:
        accepted_options("MixedThresholdModel", unknown, ("exog_re",))
        options = ModelOptions(
            groups, time, thresholds_by_time, categories, freq_weights, offset, None,
            thresholds, nominal, scale, missing, "1" if exog_re is None else exog_re, family=family,
            subsamples=subsamples,
        )  # fmt: skip
        self._read(Request.from_arrays(endog, exog, options), link)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: None = None,
        *,
        groups: Any = None,
        re_formula: str | None = "1",
        link: Any = "logit",
        eval_env: Any = 0,
        **options: Any,
    ) -> MixedThresholdModel:
        """Build the model from formulas and long data, one row a rating.

        Parameters
        ----------
        formula : str
            As in `ThresholdModel.from_formula`, with any random terms in lme4's notation:
            ``(1 | plot)`` for an intercept, ``(1 + week | plot)`` for a correlated slope too,
            ``(1 + week || plot)`` for an independent one, ``(1 | block:plot)`` for the
            combinations of two columns, and ``(1 | block/plot)`` for blocks and the plots in them.
            ``kinship(1 | line, K)`` relates the lines by a variable K of yours (see
            `ordthresh.kinship`). ``ar1(week | plot)`` and ``ar1(row + col | field)`` give effects
            that are more alike the closer they are.
            Formulas are run as Python code, so take them only from someone you trust.
        data, subset, drop_cols, link, eval_env
            As in `ThresholdModel.from_formula`.
        groups : str or array_like, optional
            The subject that is rated repeatedly, which gets the effects of `re_formula`. It is
            required if the formula has no random terms. Without it, `freq_weights` count ratings.
        re_formula : str
            The right-hand side of a formula for the effects of `groups`: "1" for an intercept,
            "week" for an intercept and a correlated slope, "0 + week" for the slope alone.
        **options
            The other options of `ThresholdModel.from_formula`, except `populations`,
            `sampling_weights`, `strata` and `dropout`.

        Returns
        -------
        MixedThresholdModel
        """
        options = accepted_options("from_formula", options, ("re_formula", "subset", "eval_env"))
        options.update(groups=groups, random="1" if re_formula is None else re_formula)
        model = cls.__new__(cls)
        model._read(formula_request(formula, data, subset, drop_cols, options, eval_env), link)
        return model

    def _read(
        self, request: Request, link: Any, blocks: Blocks[CompleteRows] | None = None
    ) -> None:
        require_random_part(request)
        chosen, family = supported_link(as_link(link)), as_family(request.options.family)
        dataset = build(request, blocks)
        assert dataset.ratings is not None  # `Source` refuses a Dask DataFrame
        ratings = with_random_effects(dataset.ratings, request)
        spec = Specification.of(ratings.design.covariates, dataset.cutpoints, chosen, family)
        spec = replace(spec, random=random_terms(ratings.schema.factors))
        require_smooth_link(spec)
        tally = replace(dataset.tally, subjects=ratings.design.total_subjects)
        self._adopt(replace(dataset.holding(ratings), tally=tally), spec)
        announce(ratings.schema.notes)

    def _param_names(self) -> list[str]:
        return [*super()._param_names(), *variance_names(self._schema.factors)]

    def fit(
        self,
        start_params: Any = None,
        method: str = "ml",
        cov_type: str | None = None,
        *,
        n_quad: int | None = None,
        approximation: str | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        callback: Callable[[FloatArray], object] | None = None,
        disp: bool = False,
        **others: Any,
    ) -> MixedThresholdResults:
        """Maximise the likelihood, with the random effects integrated out.

        By default one factor is integrated by adaptive Gauss-Hermite quadrature, several by the
        Laplace approximation, and a model with kinship or ar1 by expectation propagation.

        Parameters
        ----------
        start_params : array_like, optional
            In the order of ``result.params``.
        method : {"ml"}
            The names of statsmodels' optimisers, such as "bfgs", mean the same.
        cov_type : {"nonrobust"}, optional
            The covariance is the inverse of the observed information.
        n_quad : int, optional
            The number of nodes for each random effect; 1 is the Laplace approximation. By default
            it is raised until doubling it changes no printed digit. Either way the fit is checked
            against a finer grid, and the summary says if that changes anything. Several factors
            take no other value than 1.
        approximation : {"laplace", "ep"}, optional
            Laplace's, or expectation propagation. The second takes longer, and stays accurate
            where each effect has few ratings, so that the first understates its variance.
        maxiter, tol, callback, disp
            As in `ThresholdModel.fit`.

        Returns
        -------
        MixedThresholdResults
        """
        own = ("start_params", "method", "cov_type", "n_quad", "approximation", "maxiter", "tol")
        others = MIXED.without_refused(others)
        reject_unknown("fit", others, (*own, "callback", "disp", "gtol", "full_output"))
        MIXED.require_estimator(method)
        if cov_type is not None:
            MIXED.require_cov_type(cov_type)
        given = {"maxiter": maxiter, "tol": tol, "callback": callback, "disp": disp, **others}
        given = {name: value for name, value in given.items() if value is not None}
        iteration = iteration_settings(given, self._schema, self._spec)
        few = few_units(self._rows().design, self._spec, self._schema)
        small = Replication.of(self._dataset, by_subject=False).mostly_small
        chosen = read_approximation(approximation, n_quad, self._rows().design, self._spec)
        nodes = self._nodes(n_quad) if chosen is None else 1
        settings = MixedSettings(
            n_quad=nodes,
            by_propagation=chosen == "ep",
            checked=True,
            few_units=few,
            mostly_small=small,
            **iteration,
        )
        found = estimate(self._rows().design, self._spec, settings, self._start(start_params))
        self._n_quad, self._approximation = found.n_quad, chosen
        for_refits = replace(settings, n_quad=found.n_quad, checked=False, callback=None)
        fit = MixedFit(self._schema, found, for_refits, estimate, self._tally, None, self._ratings)
        notes = mixed_notes(fit, chosen=nodes is not None)
        announce(notes)
        # A copy keeps these nodes for its likelihood, whatever is fitted next.
        results = MixedThresholdResults(copy.copy(self), fit, notes)
        return MixedThresholdResultsWrapper(results)  # type: ignore[return-value]

    def _nodes(self, n_quad: Any) -> int | None:
        return read_n_quad(n_quad, self._rows().design, self._spec)

    def _by_propagation(self, n_quad: Any = None) -> bool:
        """As in the latest fit, unless nodes are asked for."""
        if n_quad is not None or self._approximation is not None:
            return n_quad is None and self._approximation == "ep"
        return self._spec.random.are_correlated

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "prob",
        *,
        effects: str = "marginal",
        **given: Any,
    ) -> Any:
        """Predict at any parameters; see `MixedThresholdResults.predict` for the rest."""
        working = self._schema.centring.working(self._spec, self._params(params))

        def conditionals() -> Conditionals:
            design, n_quad = self._rows().design, self._n_quad or 2
            likelihood = marginal_likelihood(design, self._spec, n_quad, self._by_propagation())
            return likelihood.conditionals(working)

        at = GivenParameters(self._schema, self._spec, working, self._ratings)
        return known_subjects.predict(at, conditionals, exog, which, effects, given)

    def _in_variances(self, n_quad: Any) -> InVariances:
        centring, working = self._schema.centring, self._rows().design.covariates
        assert isinstance(centring, MixedCentring)
        design = self._raw_design()
        design = replace(design, covariates=replace(design.covariates, random=working.random))
        nodes = self._nodes(n_quad) or self._n_quad
        return InVariances(design, self._spec, centring, nodes, self._by_propagation(n_quad))

    def _derivatives(self, params: Any, order: int, n_quad: Any) -> Evaluation:
        point = self._in_variances(n_quad).evaluate(self._params(params), order)
        if point.gradient is None:
            raise _no_derivatives_error()
        return point

    def _by_subject(self, params: Any, order: int, n_quad: Any) -> tuple[FloatArray, FloatArray]:
        """Each subject's log-likelihood and gradient, times its weight."""
        if self._spec.random.joins_subjects:
            raise NotApplicable(
                "With several random factors, kinship or ar1, the likelihood is no sum over "
                "subjects. Use loglike and score."
            )
        if self._by_propagation(n_quad):
            raise NotApplicable(
                "Each subject's likelihood is found by quadrature, and the latest fit was by "
                "expectation propagation. Pass n_quad, such as 20."
            )
        values, scores = self._in_variances(n_quad).by_subject(self._params(params), order)
        weights = self._rows().design.subject_weights
        return values * weights, scores * weights[:, None]

    def loglike(self, params: Any, n_quad: int | None = None) -> float:
        """Return the log-likelihood, with the random effects integrated out.

        It is minus infinity where a rating has no probability. Here and in the derivatives,
        `n_quad` is by default that of the latest fit, and before any fit as large as it takes.
        Without it, the approximation is that of the latest fit too.
        """
        return self._in_variances(n_quad).evaluate(self._params(params), 0).value or 0.0

    def loglikeobs(self, params: Any, n_quad: int | None = None) -> FloatArray:
        """Return each subject's log-likelihood times its weight, ordered as `random_effects`."""
        return self._by_subject(params, 0, n_quad)[0]

    def score(self, params: Any, n_quad: int | None = None) -> FloatArray:
        """Return the gradient of the log-likelihood."""
        return np.asarray(self._derivatives(params, 1, n_quad).gradient)

    @property
    def freq_weights(self) -> FloatArray:
        """How many times each subject, and so each row of `score_obs`, counts."""
        return self._rows().design.subject_weights.copy()

    def score_obs(self, params: Any, n_quad: int | None = None) -> FloatArray:
        """Return the gradient of `loglikeobs`, subjects by parameters."""
        values, scores = self._by_subject(params, 1, n_quad)
        if not np.isfinite(values).all():
            raise _no_derivatives_error()
        return scores

    def hessian(self, params: Any, n_quad: int | None = None) -> FloatArray:
        """Return the second derivatives of the log-likelihood."""
        return -np.asarray(self._derivatives(params, 2, n_quad).information)


def _no_derivatives_error() -> ValueError:
    return ValueError(
        "Some rating has probability zero at these parameters, so the log-likelihood has no "
        "derivatives. Thresholds must increase."
    )
