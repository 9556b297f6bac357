"""The part of the results that statsmodels' users know: estimates, Wald tests, the summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._boundary import DefaultErrstate
from ordthresh._messages import NotApplicable, Note, warn
from ordthresh._storable import StorableResults
from ordthresh._typing import FloatArray
from ordthresh.inference import dependence, findings
from ordthresh.inference.checks import leaving, outliers
from ordthresh.inference.fit import Fit
from ordthresh.inference.hypotheses import term_tests, wald
from ordthresh.inference.hypotheses.constraints import read_constraints
from ordthresh.inference.hypotheses.tables import LinearTests
from ordthresh.inference.hypotheses.term_hypotheses import Hypothesis
from ordthresh.inference.prediction import point_predictions
from ordthresh.links import Link
from ordthresh.reporting import fit_summary
from ordthresh.reporting.manuscript import ManuscriptColumn, PlugIn
from ordthresh.reporting.summary import Summary


class BaseResults(DefaultErrstate, PlugIn, StorableResults, LikelihoodModelResults):
    """Everything is read from `_fit`, so statsmodels' constructor has nothing to set."""

    scale = 1.0
    k_constant = 0

    def __init__(self, model: Any, fit: Fit, notes: Sequence[Note]) -> None:
        self.model, self._fit = model, fit
        self._notes = [*fit.schema.notes, *notes]

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Not applicable: results are complete when `fit` returns them."""
        raise NotApplicable("Results cannot be given other parameters. Call model.fit again.")

    @property
    def params(self) -> FloatArray:
        """Slopes, thresholds, nominal effects, scale effects and the link's shapes."""
        return self._fit.params.copy()

    @property
    def bse(self) -> FloatArray:
        """Standard errors; infinite for an estimate that diverges."""
        return self._fit.bse.copy()

    @property
    def tvalues(self) -> FloatArray:
        """Estimates over their standard errors; in a small mixed model, over the adjusted ones."""
        return self._fit.parameter_tests()[0]

    @property
    def pvalues(self) -> FloatArray:
        """Two-sided p-values; NaN for an estimate that diverges."""
        return self._fit.parameter_tests()[1]

    @property
    def normalized_cov_params(self) -> FloatArray:
        """The covariance of the estimates, the same as `cov_params()`."""
        return self._fit.covariance

    @property
    def method(self) -> str:
        """The estimator."""
        return self._fit.estimate.method.name

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._fit.settings.cov_type

    @property
    def link(self) -> Link:
        """The link, with any estimated shapes filled in."""
        return self._fit.predictor.link

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F references. Choose it in `fit`."""
        return self._fit.uses_t

    @property
    def nobs(self) -> float:
        """The number of ratings, counted with their `freq_weights`."""
        return self.model.nobs

    @property
    def df_model(self) -> int:
        """The number of parameters other than thresholds."""
        return self._fit.spec.size - self._fit.spec.cutpoints.n_params

    @property
    def df_resid(self) -> float:
        """Ratings (after least squares, cumulative proportions) less parameters."""
        return wald.residual_df(self._fit)

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of the t reference, where `use_t` is set.

        Where each estimate has its own, as in a small mixed model, this is the fewest.
        """
        if (own := self._fit.parameter_df) is not None:
            return float(own.min(where=~self._fit.unbounded, initial=own.max()))
        return self._fit.df or self.df_resid

    @property
    def converged(self) -> bool:
        """Whether iteration reached a solution, or under separation its limit."""
        return self._fit.estimate.convergence.converged

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """'converged', 'iterations', the largest 'gradient' and the 'condition_number'."""
        report = vars(self._fit.estimate.convergence).copy()
        return {"converged": report.pop("status") == "converged", **report}

    @property
    def notes(self) -> list[str]:
        """The notes of the summary, which include every warning about the data and the fit."""
        return [note.text for note in self._all_notes()]

    def _all_notes(self) -> list[Note]:
        found = leaving.leaving_note(self._fit), outliers.outlier_note(self._fit)
        return [*self._notes, *(Note(text) for text in found if text)]

    @property
    def llf(self) -> float:
        """The log-likelihood; with sampling weights (of mean 1) or dropout, the weighted one."""
        if self._fit.estimate.llf is None:
            raise NotApplicable(
                f"method={self.method!r} maximises no likelihood, so llf, aic and bic do not "
                "apply. Use Wald tests, or fit with method='ml'."
            )
        return self._fit.estimate.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        dependence.require_likelihood(self._fit, "aic", "Compare models by Wald tests.")
        return 2 * (self._fit.spec.size - self.llf)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of ratings."""
        dependence.require_likelihood(self._fit, "bic", "Compare models by Wald tests.")
        return float(np.log(self.nobs) * self._fit.spec.size - 2 * self.llf)

    @property
    def thresholds(self) -> pd.DataFrame:
        """Occasions by cutpoints; infinite or repeated where a category is empty."""
        return point_predictions.threshold_table(self._fit)

    @property
    def association(self) -> pd.DataFrame:
        """After GEE, the local odds ratios, occasions by occasions."""
        if self._fit.estimate.association is None:
            raise NotApplicable("Only method='gee' estimates an association between occasions.")
        return fit_summary.association_table(self._fit)

    def predict(self, exog: Any = None, which: str = "prob", **given: Any) -> Any:
        """Predict for new data, or for the rows that were fitted.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            Raw data with the formula's variables, and the columns of `time` and `offset` if the
            model has them. For a model built from arrays, the same columns as its `exog`.
        which : {"prob", "cumprob", "linear", "class", "mean", "quantile", "exceedance"}
            Each category's probability; P(Y <= j) for all but the last category; x'beta plus the
            offset; the most probable category; the mean score, in which numeric labels count as
            themselves and others as 1 to k; the score of the lowest category with
            P(Y <= j) >= `q`; or P(Y > `value`).
        **given
            `time`, `offset`, `nominal` or `scale` as values, in place of columns of `exog`.
            `q` (by default 0.5) goes with "quantile" and `value` with "exceedance"; a list of
            either gives a column for each.

        Returns
        -------
        DataFrame, Series or ndarray
            With the index of the data. A row with a missing value is NaN.
        """
        return point_predictions.predict(self._fit, exog, which, given)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Return Wald intervals, parameters by lower and upper limit."""
        return fit_summary.parameter_intervals(self._fit, alpha)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> FloatArray:
        """Return the covariance of the estimates or of combinations of them, as in statsmodels."""
        fit = self._fit
        if r_matrix is None or any(value is not None for value in (column, scale, cov_p, other)):
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        gradients = fit.to_working(read_constraints(r_matrix, fit.names)[0])
        matrix, lost = (
            gradients @ fit.estimate.covariance.matrix @ gradients.T,
            fit.diverges(gradients),
        )
        matrix = np.where(lost | lost[:, None], np.nan, matrix)
        return matrix[0, 0] if np.ndim(r_matrix) == 1 else matrix

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses on its own.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Equations in the parameters' names separated by commas, a matrix R with a column for
            each parameter, or (R, q) for R params = q.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Whether to use the t reference; by default as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = read_constraints(r_matrix, self._fit.names)
        if cov_p is not None:
            return super().t_test((matrix, values), np.asarray(cov_p), use_t)
        return term_tests.single_tests(self._fit, matrix, values, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test some linear hypotheses jointly.

        With "CR3" the statistic is scaled and referred to an F distribution whose denominator
        degrees of freedom allow for the few subjects behind each variance. In a small trial, that
        several combinations of the effects are zero gets the score test of `anova`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        cov_p, invcov, df_constraints : optional
            As in statsmodels; with any of them the test is statsmodels' own.
        use_f : bool, optional
            Whether to use the F reference; by default if the fit uses t. False gives the plain
            Wald statistic in any trial.
        scalar : bool
            If False, the statistic is an array of one row and column.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        fit = self._fit
        matrix, values = read_constraints(r_matrix, fit.names)
        if any(value is not None for value in (cov_p, invcov, df_constraints)):
            cov_p = None if cov_p is None else np.asarray(cov_p)
            return super().wald_test((matrix, values), cov_p, invcov, use_f, df_constraints, scalar)
        hypothesis = Hypothesis.linear(fit, matrix, values)
        if len(matrix) > 1 and use_f is not False:
            test = term_tests.joint_test(fit, hypothesis, use_f)
            test = test if use_f or fit.uses_t else term_tests.as_chi_square(test)
        else:
            test = wald.joint_test(fit, hypothesis.values, hypothesis.gradients, "", use_f)
        if test.note:
            warn(test.note, ValueWarning)
        statistic = test.statistic if scalar else np.full((1, 1), test.statistic)
        if test.df_denom is not None:
            return LinearTests({"F": statistic, "df_denom": test.df_denom, "df_num": test.df})
        return LinearTests({"statistic": statistic, "df_denom": test.df, "distribution": "chi2"})

    def anova(self) -> pd.DataFrame:
        """Test each term given all the others, and the occasions.

        A main effect is averaged over what it interacts with, whatever the coding: equally over
        the levels of a factor, and at the mean of a covariate.

        With few subjects in a level, or with separation, a term gets a score test, or a likelihood
        ratio if it has a single slope. Otherwise it gets Wald's test. The table's corner
        says which, and ``attrs["statistic"]`` says so for each row.

        Returns
        -------
        DataFrame
            A row for each term, with the columns F, df, df_denom and pvalue. `df_denom` is infinite
            for a large-sample test.
        """
        return term_tests.anova(self._fit)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formulas, given all the others.

        Of nested factors, the outer one is tested by its marginal means, and the inner one
        within it.

        As in statsmodels, a main effect inside an interaction is tested at the other variable's
        zero or reference level. `anova` averages it instead, and says which statistics a small
        trial gets in place of Wald's.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out terms with one parameter.
        extra_constraints : list of (name, hypothesis), optional
            Further hypotheses to add to the table.
        combine_terms : list of str, optional
            For each, one more test of all the terms whose names contain it.
        scalar : bool
            The table holds plain numbers either way.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Prints as a table, and gives one with ``summary_frame()``.
        """
        return term_tests.all_terms(
            self._fit, skip_single, extra_constraints or (), combine_terms or ()
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare the coefficients of all pairs of a factor's levels, as statsmodels does.

        Parameters
        ----------
        term_name : str
            The factor as the formula spells it.
        method : str or list of str
            Adjustments of ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The level of the tests.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` is the table.
        """
        return term_tests.all_pairs(self._fit, term_name, method, alpha, factor_labels)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, the parameters and the table.
        alpha : float
            One minus the coverage of the intervals.

        Returns
        -------
        Summary
            Prints as text; ``as_html()``, ``as_latex()`` and ``as_csv()`` give other formats.
        """
        return fit_summary.summarise(self._fit, self._all_notes(), alpha, title, yname, xname)

    def to_list(self) -> list[ManuscriptColumn]:
        """Return these results as the package maketables reads them. Its tables call this."""
        return [ManuscriptColumn(self._fit)]

    def remove_data(self) -> None:
        """Drop the rows, to make a small pickle.

        The summary, tests of terms, marginal means, random effects and predictions on new data
        still work. A variance near zero keeps its 90%, 95% and 99% intervals. The
        model that was fitted keeps its rows; `model` becomes a copy without them.
        """
        self._all_notes()  # some need the model's rows
        self._fit, self.model = findings.without_rows(self._fit), self.model._without_data()
