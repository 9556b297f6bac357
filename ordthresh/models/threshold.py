"""The threshold model with population-averaged effects."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import Note, announce
from ordthresh._typing import FloatArray
from ordthresh.data.blocks import Blocks
from ordthresh.data.building.pipeline import CompleteRows
from ordthresh.data.building.populations import median_size, with_populations
from ordthresh.data.partitions.reading import empty_frame, read_partitions
from ordthresh.data.reading.source import is_partitioned
from ordthresh.data.request import ModelOptions, Request
from ordthresh.data.weighting.dropout import with_visits
from ordthresh.estimators import least_squares, methods, sandwich
from ordthresh.estimators.estimate import (
    Estimate,
    Settings,
)
from ordthresh.estimators.likelihood import Likelihood, log_likelihood
from ordthresh.estimators.separation import WidelySeparated
from ordthresh.inference import staying
from ordthresh.inference.fit import Fit
from ordthresh.inference.parameters import GivenParameters
from ordthresh.inference.prediction import point_predictions
from ordthresh.links import as_link
from ordthresh.models.base import BaseModel, check_options, formula_request
from ordthresh.models.compatibility import DASK, require_one_kind_of_weight
from ordthresh.models.fit_options import flag, read_settings
from ordthresh.models.results import ThresholdResults, ThresholdResultsWrapper
from ordthresh.numerics.linalg import dense
from ordthresh.numerics.newton import Evaluation
from ordthresh.reporting.notes import fit_notes
from ordthresh.reporting.refusals import least_squares_error, separation_error


class ThresholdModel(BaseModel):
    """A threshold model for ordered ratings, single or repeated.

    ``P(Y <= j) = F((theta[j, t] + w'nu[j] - x'beta - offset) / exp(s'zeta))``, so a positive
    slope moves ratings to higher categories. Most users start from `from_formula`.

    Parameters
    ----------
    endog : array_like
        The ratings: numbers, an ordered Categorical, or labels with `categories`.
    exog : array_like, optional
        Numeric covariates, one row a rating. The thresholds are the intercept.
    groups : array_like, optional
        The subject that is rated repeatedly. Without it, rows are independent. In a survey, the
        primary sampling unit.
    time : array_like, optional
        The occasion of each rating.
    thresholds_by_time : bool
        Whether each occasion has thresholds of its own.
    categories : list, optional
        The response's labels, lowest first.
    family : {"cumulative", "sequential", "adjacent"}
        The probability on the left of the equation: ``P(Y <= j)``, ``P(Y = j | Y >= j)`` for
        stages that are passed one by one, or ``P(Y = j | Y is j or j + 1)``.
    link : str, link or distribution
        "logit", "probit", "cloglog", "loglog", "cauchy", an `ordthresh.links` object, a
        statsmodels link or a continuous SciPy distribution.
    freq_weights : array_like, optional
        How many identical rows (with `groups`, identical subjects) a row stands for.
    subsamples : bool
        Whether a subject may have several ratings at an occasion, such as those of the pots in a
        plot. `freq_weights` then count ratings inside the subject, and not copies of it.
    sampling_weights : array_like, optional
        A survey's weights, the inverse chances of being sampled, in any unit.
    strata : array_like, optional
        The survey's strata. The sampling units of `groups` may be numbered within them.
    dropout : str, optional
        The right-hand side of a formula for the chance of being seen at the next visit, such as
        ``"previous + arm"``, where `previous` is the last rating. Each rating is weighted by the
        inverse chance of still being seen. It needs `groups` and `time`.
    offset : array_like, optional
        A known part of the linear predictor.
    populations : array_like or list, optional
        Columns whose combinations are the samples of least squares. By default, the covariates
        that are constant within every subject.
    thresholds : {"flexible", "equidistant", "symmetric"}
        The structure of each occasion's thresholds.
    nominal : array_like, optional
        Covariates w whose effects differ by threshold.
    scale : array_like, optional
        Covariates s of the log latent scale.
    missing : {"raise", "drop"}
        What to do with incomplete rows. A subject who missed a visit stays in.

    Examples
    --------
    >>> from ordthresh import ThresholdModel, datasets
    >>> peas = datasets.load_pea_lodging()
    >>> model = ThresholdModel.from_formula("lodging ~ variety", peas, groups="plot", time="time")
    >>> print(model.fit(method="wls").params.iloc[:2].round(4).to_string())
    variety[T.POMORSKA]   -1.8945
    variety[T.PRH1599]     0.7184
    """

    _dropout: ThresholdResults | None = None  # the fitted model of staying

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        time: Any = None,
        thresholds_by_time: bool = True,
        categories: Iterable[Any] | None = None,
        family: str = "cumulative",
        link: Any = "logit",
        freq_weights: Any = None,
        subsamples: bool = False,
        sampling_weights: Any = None,
        strata: Any = None,
        dropout: str | None = None,
        offset: Any = None,
        populations: Any = None,
        thresholds: str = "flexible",
        nominal: Any = None,
        scale: Any = None,
        missing: str = "raise",
        **unknown: Any,
    ) -> None:
        check_options("ThresholdModel", unknown)
        options = ModelOptions(
            groups, time, thresholds_by_time, categories, freq_weights, offset, populations,
            thresholds, nominal, scale, missing, family=family, subsamples=subsamples,
            sampling_weights=sampling_weights, strata=strata, dropout=dropout,
        )  # fmt: skip
        require_one_kind_of_weight(vars(options))
        self._read(Request.from_arrays(endog, exog, options), link)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: None = None,
        *,
        link: Any = "logit",
        eval_env: Any = 0,
        **options: Any,
    ) -> ThresholdModel:
        """Build the model from a formula and long data, one row a rating.

        Parameters
        ----------
        formula : str
            A patsy formula, such as ``"lodging ~ variety"``. It is run as Python code, so take
            one only from someone you trust.
        data : DataFrame
            It is never changed. A Dask DataFrame is fitted without being collected, by "ml" or
            least squares; its options must name columns.
        subset : array_like, optional
            The rows to use: booleans, or labels of the index. A survey keeps its whole design,
            and `dropout` the visits outside the subset.
        drop_cols : None
            Not supported.
        link : str, link or distribution
            As in `ThresholdModel`.
        eval_env : int, mapping or patsy.EvalEnvironment
            Where to look up names that are not columns; by default, in the caller.
        **options
            The other options of `ThresholdModel`. `groups`, `time`, the weights, `strata`,
            `offset` and `populations` take names of columns or arrays; `nominal` and `scale` take
            the right-hand side of a formula; `missing` is "drop" by default.

        Returns
        -------
        ThresholdModel
        """
        check_options("from_formula", options, ("subset", "eval_env"))
        model = cls.__new__(cls)
        if is_partitioned(data):
            options = DASK.without_refused(options)
            empty = empty_frame(data, subset, options)
            request = formula_request(formula, empty, None, drop_cols, options, eval_env)
            model._read(request, as_link(link), read_partitions(request, data))
        else:
            require_one_kind_of_weight(options)
            model._read(formula_request(formula, data, subset, drop_cols, options, eval_env), link)
        return model

    def _read(
        self, request: Request, link: Any, blocks: Blocks[CompleteRows] | None = None
    ) -> None:
        super()._read(request, link, blocks)
        if request.dropout is None:
            return
        ratings, of_staying = with_visits(self._rows(), request)
        dataset, notes = self._dataset.holding(ratings), [staying.NOBODY_LEFT]
        if of_staying is not None:
            at_risk, fit = staying.fit_staying(of_staying)
            model = ThresholdModel.__new__(ThresholdModel)
            model._adopt(at_risk, fit.spec)
            self._dropout = ThresholdResults(model, fit, staying.notes_of_staying(fit))
            dataset, notes = staying.weighted(dataset, fit)
        self._adopt(staying.noted(dataset, notes), self._spec)
        announce(notes)

    def _without_data(self) -> ThresholdModel:
        bare = super()._without_data()
        if self._dropout is not None:
            bare._dropout = copy.copy(self._dropout)
            bare._dropout.remove_data()
        return bare

    @property
    def weights(self) -> Any:
        """Each fitted row's weight in the log-likelihood, of whatever kind; ones if there is none.

        Sampling weights are scaled to a mean of 1.
        """
        design, index = self._rows().design, self._rows().index
        weights = np.ones(len(design)) if design.weights is None else design.weights.copy()
        return weights if index is None else pd.Series(weights, index, name="weight")

    def fit(
        self,
        start_params: Any = None,
        method: str = "ml",
        cov_type: str | None = None,
        *,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        bias_reduction: bool = False,
        pseudocount: float = 0,
        cov_struct: str | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        callback: Callable[[FloatArray], object] | None = None,
        disp: bool = False,
        **others: Any,
    ) -> ThresholdResults:
        """Estimate the model. An option that the method cannot honour is an error.

        Parameters
        ----------
        start_params : array_like, optional
            In the order of ``result.params``.
        method : {"ml", "gee", "sls", "wls0", "wls"}
            Maximum likelihood, generalised estimating equations, or least squares: simple,
            weighted with occasions independent, or weighted by the full covariance. The names of
            statsmodels' optimisers, such as "bfgs", mean "ml".
        cov_type : str, optional
            "nonrobust", "CR0" (the sandwich over subjects) or, except after least squares, "CR3"
            (its jackknife) and "pooled" (one variance for the levels that have few subjects).
            "ml" also takes "HC0", "HC1", "HC3" and "cluster". For "ml" and "gee" the default is
            "pooled" where levels have few subjects, and otherwise "CR3", or "nonrobust" without
            groups. It is "CR0" for "sls", and "nonrobust" for "wls0" and "wls". A survey has
            "survey" alone, and a model with `dropout` has "CR3" (the default) and "CR0".
        cov_kwds : dict, optional
            For "cluster": "groups", a value for each row, and "use_correction".
        use_t : bool, optional
            Whether to use t and F references. By default "CR3", "HC3", "pooled" and "survey" do.
        bias_reduction : bool
            For "ml": remove the leading bias, which also keeps estimates finite.
        pseudocount : float
            For least squares: imaginary subjects to add to each population.
        cov_struct : {"exchangeable", "independence", "ar1", "unstructured"}, optional
            For "gee": one local odds ratio (the default), none, one that fades with the gap in
            time, or one for each pair of occasions.
        maxiter : int, optional
            The most iterations, 200 by default. GEE may take as many for each weaker association
            that it has to try, and reports their total.
        tol : float, optional
            Iteration ends when no step moves the latent scale by more than this, 1e-8 by default.
        callback : callable, optional
            Called with the parameters after each iteration.
        disp : bool
            Whether to show the iterations on standard error.

        Returns
        -------
        ThresholdResults
        """
        given = {
            "start_params": start_params, "cov_type": cov_type, "cov_kwds": cov_kwds,
            "bias_reduction": bias_reduction, "pseudocount": pseudocount, "cov_struct": cov_struct,
            "maxiter": maxiter, "tol": tol, "callback": callback, "disp": disp, **others,
        }  # fmt: skip
        use_t = None if use_t is None else flag("use_t", use_t)
        settings = read_settings(method, given, self._dataset, self._spec)
        if self._dropout is not None:
            fitted = staying.staying_of(self._dropout._fit, self._rows().visits)
            settings = replace(settings, staying=fitted)
        cutpoints = least_squares.cutpoints_for(self._spec.cutpoints, settings.pseudocount)
        model = self._with_cutpoints(cutpoints)
        estimate = model._estimate(settings, self._start(start_params))
        settings = replace(settings, callback=None)
        df = _reference_df(estimate, settings, model._tally.ratings, use_t)
        fit = Fit(
            model._schema, estimate, settings, methods.estimate, model._tally, df, model._ratings
        )
        notes = fit_notes(fit)
        announce(notes)
        return model._results(fit, notes)

    def _results(self, fit: Fit, notes: Sequence[Note]) -> Any:
        return ThresholdResultsWrapper(ThresholdResults(self, fit, notes))

    def _estimate(self, settings: Settings, start: FloatArray | None) -> Estimate:
        if settings.method in methods.LEAST_SQUARES:
            return self._least_squares(settings)
        try:
            return methods.estimate(self._dataset.designs(), self._spec, settings, start)
        except WidelySeparated as error:
            raise separation_error(error, self._schema, self._spec) from None

    def _least_squares(self, settings: Settings) -> Estimate:
        dataset, populations = with_populations(self._dataset)
        if dataset.ratings is not None:  # so that the refits of a bootstrap have them too
            self._dataset = dataset
        try:
            return methods.estimate(dataset.designs(), self._spec, settings)
        except least_squares.Unfit as error:
            name, size = populations.name(error.population), median_size(dataset)
            raise least_squares_error(error, self._schema, settings.method, name, size) from None

    def predict(self, params: Any, exog: Any = None, which: str = "prob", **given: Any) -> Any:
        """Predict at any parameters; see `ThresholdResults.predict` for the other arguments."""
        working = self._schema.centring.working(self._spec, self._params(params))
        at = GivenParameters(self._schema, self._spec, working, self._ratings)
        return point_predictions.predict(at, exog, which, given)

    def _likelihood(self) -> Likelihood:
        return Likelihood(self._raw_design(), self._spec)

    def _evaluate(self, params: Any, order: int) -> Evaluation:
        designs = self._dataset.designs(raw=True)
        return log_likelihood(designs, self._spec, self._params(params), order)

    def _derivatives(self, params: Any, order: int) -> Evaluation:
        found = self._evaluate(params, order)
        if not found.feasible:
            raise ValueError(
                "Some rating has probability zero at these parameters, so the log-likelihood has "
                "no derivatives. Thresholds must stay inside the link's range and, in the "
                "cumulative family, increase."
            )
        return found

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood of the ratings taken as independent.

        It is minus infinity where a rating has no probability, as with thresholds out of order.
        """
        value = self._evaluate(params, 1).value
        return -np.inf if value is None else value

    def loglikeobs(self, params: Any) -> FloatArray:
        """Return each row's log-likelihood, times its weight."""
        values, weights = (
            self._likelihood().values(self._params(params)),
            self._rows().design.weights,
        )
        return values if weights is None else values * weights

    def score(self, params: Any) -> FloatArray:
        """Return the gradient of the log-likelihood."""
        return np.asarray(self._derivatives(params, 1).gradient)

    def score_obs(self, params: Any) -> FloatArray:
        """Return the gradient of `loglikeobs`, rows by parameters."""
        self._derivatives(params, 1)
        scores, weights = (
            self._likelihood().scores(self._params(params)),
            self._rows().design.weights,
        )
        return scores if weights is None else scores * weights[:, None]

    def hessian(self, params: Any) -> FloatArray:
        """Return the second derivatives of the log-likelihood."""
        information = self._derivatives(params, 2).information
        assert information is not None
        return -dense(information)


def _reference_df(
    estimate: Estimate, settings: Settings, nobs: float, use_t: bool | None
) -> float | None:
    covariance, size = estimate.covariance, estimate.spec.size
    if not use_t:
        return covariance.df if use_t is None else None
    if covariance.df is not None:
        return covariance.df
    if covariance.n_clusters is None:
        return max(nobs - size, 1)
    return sandwich.kind_of(settings).df_of_t(covariance.n_clusters, estimate.spec.n_slopes)
