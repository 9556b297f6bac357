"""The results of a threshold model."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd
from statsmodels.base import wrapper

from ordthresh._messages import NotApplicable, choose
from ordthresh._storable import StorableResults
from ordthresh._typing import FloatArray
from ordthresh.estimators import gee
from ordthresh.inference import dependence, odds
from ordthresh.inference.comparisons import superiority
from ordthresh.inference.hypotheses import profile
from ordthresh.inference.means import marginal, marginal_effects
from ordthresh.inference.prediction import intervals
from ordthresh.models.result_checks import ResultChecks
from ordthresh.models.result_plots import ResultPlots
from ordthresh.reporting.estimates import MarginalEffects, PredictionResults
from ordthresh.reporting.marginal_means import MarginalMeans, MarginalSlopes
from ordthresh.reporting.superiority_table import superiority_table


class ThresholdResults(ResultChecks, ResultPlots):
    """The results of `ThresholdModel.fit`.

    Every standard error, test and interval uses the fit's own covariance and degrees of freedom.
    """

    @property
    def fittedvalues(self) -> Any:
        """Each category's probability in the rows that were fitted, the same as `predict()`."""
        return self.predict()

    @property
    def dropout(self) -> ThresholdResults:
        """After `dropout=`, the fitted logistic model of being seen at the next visit.

        It is a threshold model with the categories "left" and "stayed", so a positive effect raises
        the chance of staying, and each visit's threshold is minus its intercept.
        """
        if (staying := getattr(self.model, "_dropout", None)) is None:
            given = self._fit.schema.dropout is not None
            cause = "Nobody left the study" if given else "The model was built without dropout="
            raise NotApplicable(f"{cause}, so there is no model of staying.")
        return ThresholdResultsWrapper(copy.copy(staying))  # type: ignore[return-value]

    def conf_int(self, alpha: float = 0.05, cols: Any = None, *, method: str = "wald") -> Any:
        """Return confidence intervals, parameters by lower and upper limit.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        cols : list of str or int, optional
            The parameters, by name or position; all by default.
        method : {"wald", "profile"}
            Profile-likelihood intervals need ``method="ml"``. They are better in small samples,
            and give an estimate that diverges its one finite limit. With a sandwich covariance,
            the likelihood ratio is divided by the ratio of sandwich to model-based variance.

        Returns
        -------
        DataFrame or ndarray
        """
        fit = self._fit
        positions = profile.chosen_parameters(fit, cols)
        limits: FloatArray
        if choose("method", method, ("wald", "profile")) == "wald":
            limits = super().conf_int(alpha)[positions]
        else:
            limits = profile.profile_intervals(
                fit, partial(profile.plain_likelihood, fit), positions, alpha
            )
        if cols is None or not fit.schema.labelled:
            return limits
        return pd.DataFrame(limits, index=[fit.names[i] for i in positions])

    def get_prediction(
        self, exog: Any = None, which: str = "prob", *, average: bool = False, **given: Any
    ) -> PredictionResults:
        """Predict with standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            As in `predict`; by default the rows that were fitted.
        which : {"prob", "cumprob", "mean", "linear", "quantile", "exceedance"}
            As in `predict`.
        average : bool
            Whether to give one prediction, averaged over the rows, with the covariates taken as
            fixed. Rows count with their weights; new ones, if they have the column of the model's
            frequency or sampling weights. A quantile is then that of the averaged distribution.
        **given
            As in `predict`.

        Returns
        -------
        PredictionResults
            Its ``summary_frame()`` has intervals that stay inside the range of the quantity.
        """
        options = {**given, "average": average}
        return PredictionResults(intervals.predicted(self._fit, exog, which, options))

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the factor by which each effect multiplies the odds of a higher rating.

        Which odds depends on the model's `family`: those of a rating above a category, of passing
        a stage that is reached, or of a category against the one below. ``attrs["odds"]`` says.

        Only the logit link has odds ratios. Nominal effects get one for each threshold, in the
        same direction as the slopes, which makes it ``exp(-coefficient)``.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        DataFrame
            With the columns odds_ratio, ci_lower, ci_upper and pvalue.
        """
        return odds.odds_ratios(self._fit, alpha)

    def marginal_means(
        self,
        term: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        which: str = "latent",
        at: Mapping[str, Any] | None = None,
        weights: str = "equal",
        value: Any = None,
    ) -> MarginalMeans:
        """Estimate the mean at each level of a factor, ready for comparisons.

        Occasions and the levels of other factors are averaged over, and numeric covariates are held
        at their means. A covariate with two values counts as a factor.

        In a small trial, latent means are fitted with the thresholds held and compared by
        likelihood ratios, so they are not sums of `params`; see docs/small_trials.md.

        Parameters
        ----------
        term : str or list of str
            The variable whose levels are compared. Several give all their combinations.
        by : str or list of str, optional
            Variables, such as the occasion, within whose levels the comparisons are made.
        which : {"latent", "prob", "cumprob", "exceedance", "mean"}
            x'beta plus the offset, measured from the average threshold; each category's
            probability; P(Y <= j); P(Y > `value`); or the mean score.
        at : dict, optional
            A value or a list of values for some variables, in place of their levels or mean.
        weights : {"equal", "proportional"}
            Whether the combinations of the other factors count equally, or as often as the fitted
            rows have them. Rows at levels that `at` leaves out do not count.
        value : category, number or list, optional
            What is to be exceeded, with ``which="exceedance"``.

        Returns
        -------
        MarginalMeans
            Prints as a table, and has ``summary_frame()``, ``pairwise()``, ``versus(control)``,
            ``contrast(c)`` and ``letters()``.

        Examples
        --------
        >>> result.marginal_means("variety", by="time").pairwise()  # doctest: +SKIP
        """
        found = marginal.marginal_means(self._fit, term, by, which, at, weights, value)
        return MarginalMeans(self._with_caution(found))

    def marginal_slopes(
        self,
        variable: str,
        by: str | Sequence[str] | None = None,
        which: str = "latent",
        at: Mapping[str, Any] | None = None,
        *,
        weights: str = "equal",
        value: Any = None,
    ) -> MarginalSlopes:
        """Estimate how fast the marginal mean changes with a covariate or with time.

        The slope is the derivative at the covariate's mean, through every term that it is in.
        Occasions with thresholds of their own get the slope of the straight line through their
        means.

        Parameters
        ----------
        variable : str
            A numeric column of the model, or that of `time`.
        by : str or list of str, optional
            The variables whose levels each get a slope, and are compared. With `at`, one of them
            may be the `variable` itself.
        which, weights, value
            As in `marginal_means`.
        at : dict, optional
            As in `marginal_means`. The slopes at several values of the `variable` are averaged.

        Returns
        -------
        MarginalSlopes
            With the members of marginal means.

        Examples
        --------
        >>> result.marginal_slopes("week", by="arm").pairwise()  # doctest: +SKIP
        """
        found = marginal.marginal_slopes(self._fit, variable, by, which, at, weights, value)
        return MarginalSlopes(self._with_caution(found))

    def _with_caution(self, means: marginal.Means) -> marginal.Means:
        """A model may add a note on what its means describe."""
        return means

    def superiority(
        self,
        term: str | Sequence[str],
        control: Any = None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimate the chance that a subject of one level is rated above one of another.

        Ties count half. The two subjects are independent, and alike in their other variables: each
        fitted row is given both levels, and the rows are averaged with their weights. This needs
        no latent scale, so it keeps its meaning where effects are nominal.

        Parameters
        ----------
        term : str or list of str
            The variable whose levels are compared. Several give all their combinations.
        control : label or tuple, optional
            The level with which each other one is compared. By default all pairs are.
        by : str or list of str, optional
            Variables, such as the occasion, that are set to each of their levels in turn.
        at : dict, optional
            The values of variables in `term` or `by`; for any other, one value for all rows.
        alpha : float
            One minus the coverage of each interval.

        Returns
        -------
        DataFrame
            A row for each pair, named like "A > B", with the columns estimate, se, ci_lower,
            ci_upper, win_odds and pvalue. The win odds are ``estimate / (1 - estimate)``. The
            p-value is for an estimate of one half, and is not adjusted.
        """
        return superiority_table(superiority.superiority(self._fit, term, control, by, at, alpha))

    def get_margeff(
        self, at: Any = "overall", method: str = "dydx", *, dummy: bool = False, which: str = "prob"
    ) -> MarginalEffects:
        """Estimate each variable's average effect on the probabilities.

        The variable itself is changed, so interactions, transformations, and nominal and scale
        effects move with it. A number gets a derivative, and each level of a factor its
        difference from the reference level.

        Parameters
        ----------
        at : {"overall", "mean"} or DataFrame
            Average over the rows that were fitted; over those rows with every numeric covariate
            at its mean; or over new rows.
        method : {"dydx"}
            Effects are changes in probability; there are no elasticities.
        dummy : bool
            Whether a numeric column with two values gets their difference and not a derivative.
        which : {"prob", "cumprob", "mean"}
            The effect on each category's probability, on P(Y <= j), or on the mean score.

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se``, ``summary()`` and ``summary_frame()``.
        """
        choose("method", method, ("dydx",))
        return MarginalEffects(marginal_effects.marginal_effects(self._fit, at, dummy, which))

    def qic(self) -> gee.QIC:
        """Return the quasi-likelihood information criteria of Pan (2001), after GEE.

        Smaller is better. QIC compares working associations as well as formulas, and QICu
        formulas only. Both are comparable only between fits of the same ratings.

        Returns
        -------
        qic, qicu : float
            A named tuple, in the order of statsmodels' ``GEEResults.qic``.
        """
        if self._fit.estimate.association is None:
            raise NotApplicable(
                "Only method='gee' has a QIC. With cov_struct='independence' it gives the "
                "estimates of maximum likelihood."
            )
        dependence.require_likelihood(self._fit, "QIC", "Compare models by Wald tests.")
        return gee.information_criteria(self._fit.ratings("QIC").design, self._fit.estimate)


class ThresholdResultsWrapper(StorableResults, wrapper.ResultsWrapper):
    """Labels the arrays of `ThresholdResults` if pandas objects came in."""

    _wrap_attrs = {
        **dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods = {"cov_params": "cov", "conf_int": "columns"}


wrapper.populate_wrapper(ThresholdResultsWrapper, ThresholdResults)
