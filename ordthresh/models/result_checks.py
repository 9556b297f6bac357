"""The members of the results that check a model: tests of fit, residuals and resampling."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import pandas as pd

from ordthresh.inference.checks import goodness, influence, proportional_odds, residuals
from ordthresh.inference.hypotheses import likelihood_ratio, null_model
from ordthresh.inference.resampling import bootstrap, simulation
from ordthresh.inference.statistic import TestStatistic
from ordthresh.models.base_results import BaseResults
from ordthresh.models.fit_options import flag
from ordthresh.reporting.bootstrap_results import BootstrapResults
from ordthresh.reporting.influence_results import InfluenceResults


class ResultChecks(BaseResults):
    """A part of `ThresholdResults`."""

    @property
    def llnull(self) -> float:
        """The log-likelihood of the model without slopes, nominal effects or scale effects.

        That model keeps the thresholds of each occasion, the offset and any random effects.
        """
        return null_model.null_loglike(self._fit, self.model._dataset.counts)

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic of all the effects together, 2 (llf - llnull)."""
        return null_model.statistic(self._fit, self.model._dataset.counts)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`, from the chi-square on as many df as there are effects.

        There is none where repeated ratings were taken as independent: use `wald_test` there.
        """
        return null_model.p_value(self._fit, self.model._dataset.counts)

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, 1 - llf / llnull."""
        return null_model.pseudo_r_squared(self._fit, self.model._dataset.counts)

    def pred_table(self) -> pd.DataFrame:
        """Count the ratings by their observed category and their most probable one.

        Returns
        -------
        DataFrame
            Rows are observed, and columns are those of ``predict(which="class")``. Weights
            are counted, sampling weights with a mean of 1. The last row and column, "All", hold
            the totals.
        """
        return residuals.prediction_table(self._fit)

    def goodness_of_fit(self) -> TestStatistic:
        """Test the fitted probabilities against the observed counts.

        After "wls" and "wls0" this is the residual chi-square. After "ml" and "gee" it is
        Pearson's chi-square over the distinct rows of covariates or, where those hold too few
        ratings, a score test over ten groups of the fitted mean. With repeated ratings the
        statistic and its degrees of freedom are corrected for their dependence.

        Returns
        -------
        TestStatistic
            With ``statistic``, ``df`` and ``pvalue``; it prints which test it is. Its ``note``
            names any outlying ratings, and says if there are too few subjects for any power.
        """
        return goodness.goodness_of_fit(self._fit)

    def test_proportional_odds(self) -> pd.DataFrame:
        """Test that each term has the same effect at every threshold, under any link.

        The alternative makes the term nominal; an interaction takes the terms that it contains
        with it. The test is a likelihood ratio where the likelihood is that of all the data, a
        Wald test after least squares, and otherwise a score test that allows for repeated
        ratings and for sparse tables.

        Returns
        -------
        DataFrame
            A row for each term and one, "overall", for all together, with the columns statistic,
            df, pvalue and test. A p-value below 0.05 speaks for putting the term in `nominal`, and
            for reporting its `superiority`. A further column, note, says so, and marks a large
            p-value that rests on too few subjects to mean much.
        """
        return proportional_odds.proportional_odds_table(self._fit)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """Test a smaller model against this one by their likelihood ratio.

        Both must be maximum-likelihood fits of the same rows. The test is refused where repeated
        ratings were taken as independent; use `wald_test` there.

        Parameters
        ----------
        restricted : ThresholdResults
            A special case of this model: fewer terms, structured thresholds, or a fixed link in
            place of one with estimated shapes.

        Returns
        -------
        statistic, pvalue : float
        df : int
        """
        if not isinstance(other := getattr(restricted, "_results", restricted), BaseResults):
            raise ValueError(
                "compare_lr_test takes the results of the smaller threshold model, as "
                f"model.fit() returns them, not {type(restricted).__name__}."
            )
        return likelihood_ratio.compare(self._fit, other._fit)

    def residuals(self, kind: str = "probability", *, rng: Any = None) -> Any:
        """Return a residual for each row that was fitted.

        Parameters
        ----------
        kind : {"probability", "surrogate"}
            P(Y < y) - P(Y > y), which lies between -1 and 1 and has mean zero; or a random draw
            of the latent error given the rating, which follows the link's distribution if the
            model is right.
        rng : int or numpy.random.Generator, optional
            The seed of surrogate residuals.

        Returns
        -------
        Series or ndarray
        """
        return residuals.residuals(self._fit, kind, rng)

    def get_influence(self, exact: bool = False) -> InfluenceResults:
        """Find how far each subject (each rating, without `groups`) moves the effects.

        Where `freq_weights` repeat a subject, one of its copies is left out.

        Parameters
        ----------
        exact : bool
            Whether to fit the model again without each subject. By default that fit is
            approximated by one Newton step, except after least squares.

        Returns
        -------
        InfluenceResults
            Prints the most influential subjects, and has ``summary_frame()`` and
            ``plot_influence()``.
        """
        return InfluenceResults(influence.influence(self._fit, flag("exact", exact)))

    def simulate(self, exog: Any = None, *, rng: Any = None, **given: Any) -> Any:
        """Draw one set of ratings from the fitted model.

        A subject's repeated ratings are drawn together. A model without random effects fixes
        only their separate distributions, so they are joined by a Gaussian copula that is
        estimated from the fitted rows.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows, as in `predict`, with the column of `groups` if ratings are repeated. By
            default the rows that were fitted, each as many times as its `freq_weights` say.
        rng : int or numpy.random.Generator, optional
            The seed.
        **given
            As in `predict`, and `groups`.

        Returns
        -------
        Series or ndarray
            The response's labels, with the index of the rows.
        """
        return simulation.simulate(self._fit, exog, rng, given)

    def bootstrap(
        self,
        n_resamples: int = 1000,
        *,
        rng: Any = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit the model to resamples of the subjects (of the rows, without `groups`).

        A survey's units are resampled within their strata, and dropout weights are estimated anew
        in each resample.

        Parameters
        ----------
        n_resamples : int
            How many resamples to fit.
        rng : int or numpy.random.Generator, optional
            The seed, which alone determines the result.
        executor : concurrent.futures.Executor, optional
            Where to run the refits: a pool of processes or threads, or a Dask client's
            ``get_executor()``. It is left open.
        progress : bool, optional
            Whether to count the refits on standard error. By default, only once they have taken
            a few seconds.

        Returns
        -------
        BootstrapResults
            With every resample's ``params``, ``bse``, percentile ``conf_int()``, ``n_failed``
            and ``summary_frame()``.
        """
        return BootstrapResults(bootstrap.resample(self._fit, n_resamples, rng, executor, progress))
