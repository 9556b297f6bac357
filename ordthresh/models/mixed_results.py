"""The results of a threshold model with random effects."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd
from statsmodels.base import wrapper
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, choose, listing, warn
from ordthresh.data.random.factors import RandomFactor
from ordthresh.inference.hypotheses import profile
from ordthresh.inference.mixed import boundary, known_subjects, levels, reliability, variances
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.inference.statistic import TestStatistic
from ordthresh.models.results import ThresholdResults, ThresholdResultsWrapper
from ordthresh.reporting import mixed_notes, mixed_summary
from ordthresh.reporting.estimates import MarginalEffects, PredictionResults
from ordthresh.reporting.field_plot import field_plot
from ordthresh.reporting.marginal_means import MarginalMeans, MarginalSlopes
from ordthresh.reporting.random_effects_plot import ranking_plot
from ordthresh.reporting.summary import Summary


class MixedThresholdResults(ThresholdResults):
    """The results of `MixedThresholdModel.fit`.

    `params` ends with the variances and covariances of the random effects, named as in
    statsmodels' MixedLM, and then any correlations of ar1 terms.

    Coefficients, odds ratios and latent means are subject-specific.
    Probabilities are the population's, unless `effects` says otherwise; so are those behind
    `fittedvalues`, `residuals`, `goodness_of_fit` and the plots against the data. `simulate`
    draws new effects for every subject. `compare_lr_test` allows for a variance on the boundary.
    The `pvalues` of variances are Wald's, and too large: use `test_variance`.

    Where the design leaves few units for an effect, as in a split plot or with a few plots of each
    variety, tests and intervals use adjusted errors, and t and F on each contrast's own degrees
    of freedom. The summary and `t_test` show both. `bse` and `cov_params` stay model-based.
    """

    _fit: MixedFit

    @property
    def n_quad(self) -> int:
        """The number of nodes for each random effect; 1 if there is no quadrature."""
        return self._fit.n_quad

    @property
    def fe_params(self) -> Any:
        """`params` without the variances and covariances."""
        return self._fixed_part(self.params)

    @property
    def bse_fe(self) -> Any:
        """The standard errors of `fe_params`."""
        return self._fixed_part(self.bse)

    def _all_notes(self) -> list[Note]:
        return [*super()._all_notes(), *mixed_notes.integrated_levels(self._fit)]

    def _fixed_part(self, values: Any) -> Any:
        fit, count = self._fit, self._fit.spec.covariance.start
        return (
            pd.Series(values[:count], fit.names[:count]) if fit.schema.labelled else values[:count]
        )

    def _by_factor(self, of_factor: Callable[[int, RandomFactor], Any]) -> Any:
        """The value for a single factor, or a dict of those of several by their names."""
        found = {f.name: of_factor(number, f) for number, f in enumerate(self._fit.schema.factors)}
        return found if len(found) > 1 else found.popitem()[1]

    @property
    def cov_re(self) -> Any:
        """The covariance of the random effects; a DataFrame if pandas objects came in.

        For several factors this, `random_effects` and `random_effects_cov` are dicts by factor.
        """
        fit = self._fit

        def of_factor(number: int, factor: RandomFactor) -> Any:
            own, names = fit.spec.random.columns_by_factor[number], factor.effect_names
            matrix = fit.effects_covariance[own, own]
            return pd.DataFrame(matrix, names, names) if fit.schema.labelled else matrix

        return self._by_factor(of_factor)

    @property
    def icc(self) -> float:
        """The correlation of two ratings of a subject on the latent scale.

        It exists for one random intercept alone, no scale effects, and a link with finite variance.
        """
        return variances.intraclass_correlation(self._fit)

    @cached_property
    def random_effects(self) -> dict[Any, Any]:
        """Each subject's most probable effects given the ratings, by its label.

        The labels of a factor such as ``block:plot`` are tuples.
        """

        def of_factor(number: int, factor: RandomFactor) -> dict[Any, pd.Series]:
            rows = zip(factor.levels, levels.modes(self._fit, number), strict=True)
            index = pd.Index(factor.effect_names)
            return {level: pd.Series(values, index) for level, values in rows}

        return self._by_factor(of_factor)

    @cached_property
    def random_effects_cov(self) -> dict[Any, Any]:
        """The conditional covariance of `random_effects`, with the parameters taken as known."""

        def of_factor(number: int, factor: RandomFactor) -> dict[Any, pd.DataFrame]:
            rows = zip(
                factor.levels, levels.conditional_covariances(self._fit, number), strict=True
            )
            index = pd.Index(factor.effect_names)
            return {level: pd.DataFrame(matrix, index, index) for level, matrix in rows}

        return self._by_factor(of_factor)

    def random_effects_frame(self, factor: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Rank the levels of a random factor by their predicted effects.

        The errors allow for the estimated parameters, and so are somewhat larger than those that
        `random_effects_cov` gives.

        Parameters
        ----------
        factor : str, optional
            Its name, such as "gen" or "block:plot". It may be left out if there is only one. With a
            kinship term, all the lines of K are ranked, rated or not. A plain term of the same
            factor is added to it, unless the name is that of the term alone, "gen kinship".
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            A row for each level, the highest first, with the columns estimate, se, ci_lower,
            ci_upper and rank. With random slopes, the index has the effect as its first level.
            Where the variance is estimated at zero, only estimate has a value, and the column note
            says so.
        """
        return levels.ranking(self._fit, factor, alpha)

    def plot_random_effects(
        self,
        factor: str | None = None,
        *,
        effect: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the ranking of `random_effects_frame`, with the intervals.

        Up to 720 levels are all named, and up to 120 on your own axes. Of more, the ten highest
        and the ten lowest are.

        Parameters
        ----------
        factor, alpha
            As in `random_effects_frame`.
        effect : str, optional
            A random slope to draw in place of the factor's first effect.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return ranking_plot(self._fit, factor, effect, alpha, ax)

    def plot_field(self, factor: str | None = None) -> Any:
        """Map the predicted effects of ``ar1(row + col | field)`` beside the ratings.

        Parameters
        ----------
        factor : str, optional
            The name after the bar. It may be left out if there is only one such term.

        Returns
        -------
        matplotlib Figure
            With a row of two maps for each field. Several ratings at one place are averaged.
        """
        return field_plot(self._fit, factor)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the variances, covariances, standard deviations, correlations and the ICC.

        Intervals are Wald's, on the log scale for variances and on Fisher's for correlations.
        A standard deviation within five standard errors of zero gets its profile-likelihood
        interval instead, which can start at zero.

        A fixed factor with many small levels makes maximum likelihood understate the variances.
        Those here, `icc` and `test_variance` are then from the model in which that factor is
        random too, and so differ from `params`.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            With the columns estimate, std_err, ci_lower and ci_upper. What lies on the boundary
            has no standard error.
        """
        return variances.components(self._fit, alpha, required=True)

    def reliability(self, factor: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return how well the ratings tell a random factor's levels apart.

        The row "single rating" is the factor's share of the latent variance: the intraclass
        correlation of items that raters judge, or the heritability of one plot. The row "predicted
        effects" is the reliability of differences between the levels of `random_effects_frame`, in
        this design. That is the heritability of Cullis, Smith and Coombes (2006). Where
        the factor has a kinship term, both rows are that term's.

        Parameters
        ----------
        factor : str, optional
            Its name. It may be left out if there is only one.
        alpha : float
            One minus the coverage of the intervals, which follow from `variance_components`.

        Returns
        -------
        DataFrame
            With the columns estimate, ci_lower and ci_upper. Where the model has no one latent
            variance, the first row is NaN and the column note says why.
        """
        return reliability.table(self._fit, factor, alpha)

    def test_variance(self, term: str | None = None) -> TestStatistic:
        """Test by the likelihood ratio that random effects have variance zero.

        Zero lies on the boundary, so the reference is an equal mixture of chi-squares on
        ``df - 1`` and ``df`` degrees of freedom. For several effects at once that is conservative.

        Parameters
        ----------
        term : str, optional
            A random effect to drop, such as a slope. Of several factors, the name of one drops all
            of its effects. By default all are dropped.

        Returns
        -------
        TestStatistic
        """
        return boundary.variance_test(self._fit, term)

    def predict(
        self, exog: Any = None, which: str = "prob", *, effects: str = "marginal", **given: Any
    ) -> Any:
        """Predict for new data, or for the rows that were fitted.

        Parameters
        ----------
        exog, which
            As in `ThresholdResults.predict`.
        effects : {"marginal", "zero", "subject"}
            Average over the population of subjects; take a subject whose effects are zero; or
            take each row's own subject at its `random_effects`, which needs the column of
            `groups` or those of the random factors.
            Only "subject" changes ``which="linear"``, by adding z'b.
        **given
            As in `ThresholdResults.predict`, and `groups` or `exog_re`.

        Returns
        -------
        DataFrame, Series or ndarray
        """
        fit = self._fit
        return known_subjects.predict(fit, lambda: fit.conditionals, exog, which, effects, given)

    def get_prediction(
        self, exog: Any = None, which: str = "prob", *, effects: str = "marginal", **given: Any
    ) -> PredictionResults:
        """Predict with standard errors and intervals; the arguments are those of `predict`.

        With ``effects="subject"`` the errors include the uncertainty of the subject's effects.
        With the other `effects`, ``average=True`` gives one prediction averaged over the rows.
        """
        return PredictionResults(known_subjects.predicted(self._fit, exog, which, effects, given))

    def marginal_means(
        self,
        term: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        which: str = "latent",
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        value: Any = None,
        effects: str = "marginal",
    ) -> MarginalMeans:
        """Estimate the mean at each level of a factor, as `ThresholdResults.marginal_means` does.

        `effects` is "marginal" or "zero", as in `predict`. Latent means are the same for both.
        """
        return ThresholdResults.marginal_means(
            self._viewed(effects), term, by, which=which, at=at, weights=weights, value=value
        )

    def marginal_slopes(
        self,
        variable: str,
        by: str | Sequence[str] | None = None,
        which: str = "latent",
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        value: Any = None,
        effects: str = "marginal",
    ) -> MarginalSlopes:
        """Estimate the slopes of marginal means, as `ThresholdResults.marginal_slopes` does.

        `effects` is "marginal" or "zero", as in `predict`. Latent slopes are the same for both.
        """
        return ThresholdResults.marginal_slopes(
            self._viewed(effects), variable, by, which, at, weights=weights, value=value
        )

    def get_margeff(
        self,
        at: Any = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        which: str = "prob",
        effects: str = "marginal",
    ) -> MarginalEffects:
        """Estimate average effects on the probabilities, as `ThresholdResults.get_margeff` does.

        `effects` is "marginal" or "zero", as in `predict`.
        """
        view = self._viewed(effects)
        return ThresholdResults.get_margeff(view, at, method, dummy=dummy, which=which)

    def plot_latent(
        self, term: str | None = None, *, at: Mapping[str, Any] | None = None, ax: Any = None
    ) -> Any:
        """Draw the latent densities of a subject with zero random effects.

        The arguments are those of `ThresholdResults.plot_latent`.
        """
        figure = ThresholdResults.plot_latent(self._viewed("zero"), term, at=at, ax=ax)
        for panel in figure.axes if ax is None else [ax]:
            if label := panel.get_xlabel():
                panel.set_xlabel(f"{label}\n(zero random effects)")
        return figure

    def _viewed(self, effects: str) -> MixedThresholdResults:
        view = copy.copy(self)
        view._fit = self._fit.viewed(effects)
        return view

    def conf_int(self, alpha: float = 0.05, cols: Any = None, *, method: str = "wald") -> Any:
        """Return confidence intervals, as `ThresholdResults.conf_int` does.

        By default the variances have the intervals of `variance_components`. With many small levels
        those come from a refit, and need not hold the value in `params`.
        """
        fit = self._fit
        positions = profile.chosen_parameters(fit, cols)
        if choose("method", method, ("wald", "profile")) == "profile":
            limits = variances.profile_intervals(fit, positions, alpha)
            if few := [fit.names[i] for i in positions if fit.has_few_units[i]]:
                warn(
                    f"The design leaves few units for {listing(few, quote=False)}, so the profile "
                    "intervals are too short. Those of method='wald' allow for that.",
                    ValueWarning,
                )
        else:
            limits = fit.parameter_limits(alpha)
            if (positions >= fit.spec.covariance.start).any():
                limits[fit.spec.covariance.start :] = variances.usual_intervals(fit, alpha)
            limits = limits[positions]
        if cols is None or not fit.schema.labelled:
            return limits
        return pd.DataFrame(limits, index=[fit.names[i] for i in positions])

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit; the arguments are those of `ThresholdResults.summary`."""
        return mixed_summary.summarise(self._fit, self._all_notes(), alpha, title, yname, xname)


class MixedThresholdResultsWrapper(ThresholdResultsWrapper):
    """Labels the arrays of `MixedThresholdResults` if pandas objects came in."""


wrapper.populate_wrapper(MixedThresholdResultsWrapper, MixedThresholdResults)
