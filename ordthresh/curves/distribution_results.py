"""A fitted frequency curve."""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from ordthresh import links
from ordthresh._boundary import DefaultErrstate
from ordthresh._messages import listing
from ordthresh._storable import StorableResults
from ordthresh._typing import FloatArray
from ordthresh.curves import expected_counts, fit_methods, plots, summary
from ordthresh.curves.moment_matching import describe
from ordthresh.curves.problem import CurveFit
from ordthresh.distributions._laws import FourMoments
from ordthresh.distributions._scipy import DISTRIBUTIONS
from ordthresh.inference.statistic import TestStatistic
from ordthresh.numerics.linalg import factorise
from ordthresh.reporting.summary import Summary

_LINKS = {"sl": links.JohnsonSL, "sb": links.JohnsonSB, "su": links.JohnsonSU}


class DistributionResults(DefaultErrstate, StorableResults, LikelihoodModelResults):
    """What `DistributionModel.fit` returns.

    Attributes
    ----------
    params, bse : Series
        The shapes, ``loc`` and ``scale``, by name. A fixed parameter has a standard error of 0,
        and a fit that ends in a limit has none (nan).
    llf, aic, bic : float
        `aic` and `bic` need a fit by likelihood.
    converged : bool
        False also where the best curve is a limit of the family.
    limit : str or None
        That limit, such as ``"gumbel"`` or ``"johnson_sl"``; ``"spike"`` where the curve piles up
        on a data point, and ``"undetermined"`` where many curves fit equally well.
    distribution : frozen SciPy distribution
    link : ordthresh.links.Link
        The link with the fitted shapes.
    expected : ndarray or Series
        The fitted count of each class. The end classes take in the curve's tails, so the counts
        add up to the sample's size. For raw values `frequency_table` shows the classes.
    family, method : str
    nobs : float

    Notes
    -----
    With several samples, `limit`, `distribution` and `link` are dictionaries by sample, and
    `expected` has a column for each.
    """

    def __init__(self, model: Any, fit: CurveFit, method: str, sheppard: bool) -> None:
        names = pd.Index(model.exog_names)
        covariance = pd.DataFrame(fit.covariance, index=names, columns=names, copy=True)
        super().__init__(model, pd.Series(fit.estimate.params, index=names, copy=True), covariance)
        self._fit, self._sheppard, self._from_values = fit, sheppard, not model._problem.grouped
        self._open_class = model._problem.has_open_class
        self._cache: dict[str, Any] = {}
        self.family, self.method, self.converged = model.family, method, fit.estimate.converged
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        self.mle_retvals = {
            "converged": fit.estimate.converged,
            "iterations": fit.estimate.iterations,
        }
        self.cov_type = "nonrobust"

    def _by_sample(self, values: list[Any]) -> Any:
        return values[0] if len(values) == 1 else dict(zip(self.model._keys, values, strict=True))

    @property
    def _params_by_sample(self) -> FloatArray:
        """Each sample's parameters."""
        return self._fit.estimate.params[self.model._problem.places]

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at the estimates, whatever the method."""
        return self.model.loglike(self._fit.estimate.params)

    def _penalised(self, name: str, cost: float) -> float:
        if self.method not in ("ml", "ecm"):
            raise NotImplementedError(
                f"{name} needs a maximised likelihood, which method={self.method!r} does not "
                "give. Use method='ml'."
            )
        return cost * self.df_model - 2 * self.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._penalised("aic", 2)

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return self._penalised("bic", math.log(self.nobs))

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(np.sqrt(self._fit.covariance.diagonal()), index=self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors; nan for a fixed parameter."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, against 0. For gamma in S_B and S_U that is a test of symmetry."""
        return pd.Series(2 * stats.norm.sf(np.abs(self.tvalues)), index=self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals of level 1 - `alpha`, with the limits in columns 0 and 1."""
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
        margin = stats.norm.isf(alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the estimates; arguments are as in statsmodels."""
        if not args and not kwargs:
            return self.normalized_cov_params.copy()
        return self._as_arrays(self._fit.covariance).cov_params(*args, **kwargs)

    def _as_arrays(self, covariance: FloatArray) -> LikelihoodModelResults:
        """The fit as plain statsmodels results, whose tests work on arrays."""
        plain = LikelihoodModelResults(self.model, self._fit.estimate.params, covariance)
        plain.df_resid = self.df_resid
        return plain

    def _constraints(self, r_matrix: Any, cov_p: Any) -> tuple[Any, FloatArray]:
        """The constraints as matrices, and a covariance that is finite wherever they need it."""
        try:
            parsed = DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
        except PatsyError as error:
            raise ValueError(
                f"The constraint cannot be read: {error.message}. The parameters are "
                f"{listing(self.model.exog_names, 12)}."
            ) from None
        covariance = np.asarray(self._fit.covariance if cov_p is None else cov_p, dtype=float)
        variances, used = covariance.diagonal(), parsed.coefs != 0
        if (used @ np.isnan(variances)).any() or not (used @ (variances > 0)).all():
            raise ValueError(
                "A constraint is on parameters that are fixed or have no standard error. Test "
                "only those whose entry in bse is positive."
            )
        return (parsed.coefs, parsed.constants), np.nan_to_num(covariance)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear constraint, such as ``"theta = 1"``, as in statsmodels."""
        constraints, covariance = self._constraints(r_matrix, cov_p)
        return self._as_arrays(covariance).t_test(constraints, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear constraints jointly, as in statsmodels."""
        constraints, covariance = self._constraints(r_matrix, cov_p)
        if invcov is None:
            factor = factorise(constraints[0] @ covariance @ constraints[0].T)
            if factor is None:
                raise ValueError("Some of the constraints follow from the others. Drop them.")
            invcov = factor.inverse()
        return self._as_arrays(covariance).wald_test(
            constraints, invcov=invcov, use_f=use_f, df_constraints=df_constraints, scalar=scalar
        )

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: a curve has no terms."""
        raise NotImplementedError("A curve has no terms. Use wald_test, as in 'gamma = 0'.")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: a curve has no factors."""
        raise NotImplementedError(
            "A curve has no factors. Use t_test, as in 'theta[a] = theta[b]'."
        )

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: use `distribution` or `expected`."""
        return self.model.predict()

    def remove_data(self) -> None:
        """Drop the data. All that is lost is refitting, and the detail of the histogram."""
        # Cache what needs the data before they go.
        _ = self.llf, self._classes, self._moments
        self.model._remove_data()
        super().remove_data()

    def _copy_without_data(self) -> Any:
        bare = copy.deepcopy(self)  # statsmodels wipes the model's arrays in place
        bare.remove_data()
        return bare

    @property
    def limit(self) -> Any:
        limits = self._fit.estimate.limits
        return self._by_sample(
            [limits[i].name if i in limits else None for i in range(len(self._params_by_sample))]
        )

    @cached_property
    def _curves(self) -> list[Any]:
        return [
            DISTRIBUTIONS[self.family](*r[:-2], loc=r[-2], scale=r[-1])
            for r in self._params_by_sample.tolist()
        ]

    @property
    def distribution(self) -> Any:
        return self._by_sample(self._curves)

    def _link(self, shapes: list[float]) -> links.Link:
        if self.family == "gen_logistic":
            return links.GenLogistic(*shapes)
        if self.family == "gen_logit_normal":
            return links.GenLogitNormal(*shapes)
        if self.family == "loglog_normal":
            return links.as_link(DISTRIBUTIONS[self.family](*shapes))
        base, system = self.family.replace("johnson", "normal").split("_")
        return _LINKS[system](*shapes[system == "sl" :], base=base)

    @property
    def link(self) -> Any:
        return self._by_sample([self._link(row[:-2]) for row in self._params_by_sample.tolist()])

    @cached_property
    def _classes(self) -> list[expected_counts.FittedClasses]:
        return expected_counts.fitted_classes(self.model._problem, self._fit.estimate.params)

    @cached_property
    def _moments(self) -> list[FourMoments]:
        problem = self.model._problem
        with np.errstate(all="ignore"):
            return [
                describe(s.closed(*problem.known_range), self._sheppard) for s in problem.samples
            ]

    @property
    def expected(self) -> Any:
        table = np.column_stack([classes.expected for classes in self._classes])
        index, several = self.model._index, table.shape[1] > 1
        if index is None:
            return table if several else table[:, 0]
        if several:
            return pd.DataFrame(table, index=index, columns=self.model._keys)
        return pd.Series(table[:, 0], index=index, name="expected")

    def frequency_table(self) -> pd.DataFrame:
        """Return the classes, with columns ``lower``, ``upper``, ``observed`` and ``expected``.

        Raw values are cut into about 2 n^0.4 classes of nearly equal counts. Several samples
        follow one another, under their labels.
        """
        frames = [
            pd.DataFrame(
                {
                    "lower": classes.edges[:-1],
                    "upper": classes.edges[1:],
                    "observed": classes.observed,
                    "expected": classes.expected,
                },
                index=self.model._index,
            )
            for classes in self._classes
        ]
        return frames[0] if len(frames) == 1 else pd.concat(frames, keys=self.model._keys)

    def goodness_of_fit(self, min_expected: float = 0) -> TestStatistic:
        """Compare observed and expected counts by Pearson's chi-square.

        The end classes take in the curve's tails. The degrees of freedom are the classes that the
        curve reaches, less one for each sample and one for each free parameter.

        Parameters
        ----------
        min_expected : float
            Neighbouring classes are pooled until each expects at least this many.

        Returns
        -------
        TestStatistic
            With ``statistic``, ``df`` and ``pvalue``.
        """
        if not min_expected >= 0:
            raise ValueError(f"min_expected must be 0 or more, not {min_expected!r}.")
        statistic, expected = expected_counts.pooled_statistic(self._classes, min_expected)
        df = len(expected) - len(self._classes) - self.df_model
        if df < 1:
            raise ValueError(
                f"{len(expected)} classes are too few to test a fit of {self.df_model} parameters: "
                "no degree of freedom is left. Fix a parameter, or use more data or classes."
            )
        cautions = []
        if expected.min() == 0:
            cautions.append(
                "The chi-square is infinite because a class with members has probability zero "
                "under the curve. Use method='ml', or pool the classes with min_expected=5."
            )
        elif expected.min() < 1 or np.mean(expected < 5) > 0.2:
            cautions.append("Some classes expect few members; pool them with min_expected=5.")
        if self.df_model and (self._from_values or self.method in ("moments", "percentiles")):
            cautions.append(
                "The estimates do not minimise this chi-square, so its p-value tends to be low."
            )
        null = f"the data follow a {self.model._problem.family.title} curve"
        return TestStatistic.chi_square(
            "Pearson chi-square", null, statistic, df, " ".join(cautions)
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return a report of the fit, with intervals of level 1 - `alpha`."""
        try:
            test: TestStatistic | None = self.goodness_of_fit()
        except ValueError:
            test = None
        return summary.summarise(
            self,
            self.model._problem,
            self._fit,
            fit_methods.TITLES[self.method],
            test,
            self._moments,
            self._open_class,
            alpha,
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the histogram with the fitted density, and return the figure.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. Several samples get a panel each, unless `ax` is given.
        """
        problem = self.model._problem
        return plots.histograms(
            problem.samples, self._curves, self.model._labels, problem.family.title, ax
        )

    def plot_betas(self, ax: Any = None) -> Any:
        """Mark the sample and the curve on Johnson's (beta1, beta2) chart; return the figure.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        """
        family = self.model._problem.family
        with np.errstate(all="ignore"):
            fitted = [family.law(*row[:-2]).moments() for row in self._params_by_sample]
        return plots.beta_chart(self._moments, fitted, self.model._labels, ax)
