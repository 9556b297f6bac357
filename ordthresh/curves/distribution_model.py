"""A frequency curve for raw values or grouped counts."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._boundary import DefaultErrstate
from ordthresh._messages import Note, announce, choose, listing, reject_unknown
from ordthresh._storable import Storable
from ordthresh._typing import FloatArray
from ordthresh.curves import fit_methods, loglike, system_choice, user_input
from ordthresh.curves.distribution_results import DistributionResults
from ordthresh.curves.problem import CurveFit, CurveProblem
from ordthresh.curves.samples import RawSample, Sample
from ordthresh.data.reading.other_frames import to_pandas


class DistributionModel(DefaultErrstate, Storable, LikelihoodModel):
    """One of Johnson's, Mead's or the generalised logistic curves, to be fitted to a sample.

    Parameters
    ----------
    endog : array_like
        The values. For a frequency table use `from_counts`.
    family : str
        A name from `ordthresh.distributions`, or ``"johnson"`` to choose among Johnson's systems:
        by their likelihood under ``method="ml"``, and otherwise by the sample's skewness and
        kurtosis.
    fixed : dict, optional
        Known parameters, such as ``{"loc": 0}``. In the two lognormal families gamma and scale
        do the same work, so scale is held at 1 unless one of them is fixed.
    missing : {"raise", "drop"}
        What to do about missing values.

    Attributes
    ----------
    family : str
        The family's name. For ``"johnson"`` it is the system of the latest fit, and before any fit
        the one that the moments point to. A result's own `model` stays with that result's system.
    fixed : dict
    nobs : float
    exog_names : list of str
        The names of the parameters: the shapes, ``loc`` and ``scale``. `loglike` and its
        derivatives take all of them, the fixed ones included.

    Examples
    --------
    >>> from ordthresh import DistributionModel, distributions
    >>> values = distributions.johnson_sb.rvs(0.5, 1.2, scale=10, size=300, random_state=0)
    >>> result = DistributionModel(values, family="johnson_sb", fixed={"loc": 0}).fit()
    >>> list(result.params.index)
    ['gamma', 'delta', 'loc', 'scale']
    """

    def __init__(
        self,
        endog: ArrayLike,
        family: Any = "johnson",
        fixed: Mapping[str, float] | None = None,
        missing: str = "raise",
    ) -> None:
        endog = to_pandas(endog)
        name = user_input.name_of(endog, "y")
        values, dropped = user_input.read_values(endog, name, missing)
        self._set_up(values, name, (RawSample(np.sort(values)),), [name], family, fixed, None)
        if dropped:
            self._notes.append(Note(f"Missing values were dropped: {dropped:,}."))

    @classmethod
    def from_counts(
        cls,
        edges: ArrayLike,
        counts: ArrayLike,
        family: Any = "johnson",
        fixed: Mapping[str, float] | None = None,
        common: str | Sequence[str] | None = None,
    ) -> DistributionModel:
        """Set up a curve for a frequency table.

        Parameters
        ----------
        edges : array_like
            The k + 1 limits of k classes, or k pairs of lower and upper limits, or intervals.
            The classes may be unequal, and the outermost limits infinite. A finite outermost
            limit says that nothing was found beyond it, and the likelihood counts that against
            a curve that goes further.
        counts : array_like
            A count for each class. For several samples, a column for each.
        family, fixed
            As for the class.
        common : str or list of str, optional
            Those of ``"loc"``, ``"scale"`` and ``"theta"`` that several samples share, in a
            family whose range has an end. The others are named like ``gamma[label]``.

        Returns
        -------
        DistributionModel
        """
        edges, counts = to_pandas(edges), to_pandas(counts)
        samples, labels = user_input.read_counts(edges, counts)
        table = np.column_stack([sample.counts for sample in samples])
        model, name = cls.__new__(cls), user_input.name_of(counts, "counts")
        endog, labels = (table, labels) if len(samples) > 1 else (table[:, 0], [name])
        model._set_up(endog, name, samples, labels, family, fixed, common)
        if isinstance(counts, pd.Series | pd.DataFrame):
            model._index = counts.index
        if isinstance(counts, pd.DataFrame) and len(samples) > 1:
            model._keys = list(counts.columns)
        if min(sample.size for sample in samples) < 1.5:
            text = (
                "The counts add up to about 1 or less, and are taken as that many observations. "
                "Multiply proportions by the size of the sample."
            )
            model._notes.append(Note(text, ValueWarning))
        return model

    def _set_up(
        self,
        endog: FloatArray,
        name: str,
        samples: tuple[Sample, ...],
        labels: list[str],
        family: Any,
        fixed: Any,
        common: Any,
    ) -> None:
        self._labels = labels
        self._notes: list[Note] = []
        self._index: pd.Index | None = None
        self._keys: list[Any] = list(range(len(samples)))
        family = user_input.read_family(family, samples, self._quoted)
        self._chooses_system, self._has_data = family == "johnson", True
        with np.errstate(all="ignore"):
            if self._chooses_system:
                first = system_choice.by_moments(samples[0])[0]
                systems = user_input.johnson_systems(first, samples, self._quoted, fixed, common)
                problem = next(iter(systems.values()))
            else:
                problem = user_input.build(family, samples, self._quoted, fixed, common)
        given = () if fixed is None else dict(fixed)
        self._given_fixed = {key: problem.fixed[key] for key in given}
        super().__init__(endog)
        self.nobs = sum(sample.size for sample in samples)
        self.data.ynames = name
        self._adopt(problem)
        self.data.xnames = [
            n if i is None else f"{n}[{labels[i]}]" for n, i in self._problem.entries
        ]

    def _adopt(self, problem: CurveProblem) -> None:
        self._problem, self.family, self.fixed = problem, problem.family.name, dict(problem.fixed)
        self.df_model = int(problem.free.sum())
        self.df_resid = self.nobs - self.df_model

    @property
    def _quoted(self) -> list[str]:
        """The samples as messages name them."""
        several = len(self._labels) > 1
        return [f"sample {label!r}" if several else repr(label) for label in self._labels]

    def _data(self) -> CurveProblem:
        """The problem with its values in the user's order, which terms and scores follow."""
        if not self._has_data:
            raise ValueError("The data were removed from this model. Build it again from them.")
        if self._problem.grouped:
            return self._problem
        return replace(self._problem, samples=(RawSample(self.endog),))

    def _remove_data(self) -> None:
        """Keep of the samples no more than their counts in classes."""
        grouped = tuple(sample.grouped() for sample in self._problem.samples)
        self._problem, self._has_data = replace(self._problem, samples=grouped), False

    def _vector(self, params: Any, what: str = "params") -> FloatArray:
        names = self.exog_names
        if isinstance(params, Mapping | pd.Series) and any(key in names for key in dict(params)):
            reject_unknown(what, map(str, dict(params)), names)
            params = [
                value for name in names if (value := {**self.fixed, **params}.get(name)) is not None
            ]
        try:
            vector = np.array(params, dtype=float)
        except (TypeError, ValueError):
            vector = np.empty(0)
        if vector.shape != (len(names),):
            raise ValueError(f"{what} needs a number for each of {listing(names, 12)}.")
        return vector

    def loglikeobs(self, params: ArrayLike) -> FloatArray:
        """Return the log-likelihood of each value, or each class's count times log probability."""
        with np.errstate(all="ignore"):
            return loglike.log_likelihoods(self._data(), self._vector(params))

    def loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood; for counts, without the multinomial coefficient."""
        return float(self.loglikeobs(params).sum())

    def _derivatives(self, params: ArrayLike) -> tuple[FloatArray, FloatArray]:
        if not np.isfinite(self.loglike(params)):
            raise ValueError(
                "The data have probability zero at these parameters, so the log-likelihood has no "
                "derivatives. Give positive delta, theta, b and scale, and a range around the data."
            )
        with np.errstate(all="ignore"):
            return loglike.derivatives(self._data(), self._vector(params))

    @property
    def freq_weights(self) -> FloatArray:
        """How many values each row of `score_obs` sums, for statsmodels' sandwich helpers.

        They divide by its root, so an empty class, whose score is zero, has the weight 1.
        """
        if not self._problem.grouped:
            return np.ones(len(self.endog) if self._has_data else 0)
        counts = np.concatenate([sample.grouped().counts for sample in self._problem.samples])
        return np.where(counts > 0, counts, 1.0)

    def score_obs(self, params: ArrayLike) -> FloatArray:
        """Return the gradient of each term of `loglikeobs`, in rows."""
        return self._derivatives(params)[0]

    def score(self, params: ArrayLike) -> FloatArray:
        """Return the gradient of the log-likelihood."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: ArrayLike) -> FloatArray:
        """Return the second derivatives of the log-likelihood, away from any Laplace kink."""
        return self._derivatives(params)[1]

    def information(self, params: ArrayLike) -> FloatArray:
        """Return the observed information, which is minus the Hessian."""
        return -self.hessian(params)

    def fit(
        self,
        start_params: Any = None,
        method: str = "ml",
        *,
        maxiter: int | None = None,
        percentiles: ArrayLike | None = None,
        sheppard: bool | None = None,
        disp: bool = False,
        **unknown: Any,
    ) -> DistributionResults:
        """Estimate the free parameters.

        Parameters
        ----------
        start_params : array_like or dict, optional
            Where a search starts, in place of its own grid of starts. With ``"johnson"`` they
            are parameters of the system that `family` names.
        method : str
            ``"ml"``
                Maximum likelihood, for every family.
            ``"moments"``
                Matches as many moments as there are free parameters. In Mead's two families it
                matches, as he does, the mean and variance of the transformed values.
            ``"percentiles"``
                Matches as many percentiles as there are free parameters.
            ``"ecm"``
                Abberger's route to maximum likelihood, for ``gen_logistic`` and raw values.
            ``"probit_regression"``, ``"gls"``
                For counts: gamma and delta by Mead's approximate or exact regression, and the
                other parameters by least chi-square.
            ``"min_chi2"``
                For counts: the least Pearson chi-square.
        maxiter : int, optional
            The most iterations of a search; 300 by default.
        percentiles : array_like, optional
            The proportions to match, such as ``[0.05, 0.5, 0.95]``.
        sheppard : bool, optional
            Whether the moments of counts get Sheppard's corrections. By default they do if the
            classes are equal.
        disp : bool
            Accepted as in statsmodels; a fit prints nothing.

        Returns
        -------
        DistributionResults

        Warns
        -----
        ConvergenceWarning
            If the best curve is a limit of the family and not a member; ``result.limit`` names it.
        """
        known = ("start_params", "method", "maxiter", "percentiles", "sheppard")
        reject_unknown("fit", unknown, known)
        if isinstance(start_params, str):
            raise ValueError(f"Name the method by keyword: fit(method={start_params!r}).")
        choose("method", method, fit_methods.TITLES)
        if maxiter is not None and not (isinstance(maxiter, numbers.Integral) and maxiter > 0):
            raise ValueError(f"maxiter must be a positive whole number, not {maxiter!r}.")
        if sheppard not in (None, True, False):
            raise ValueError(f"sheppard must be True or False, not {sheppard!r}.")
        problem, start = self._data(), None
        if start_params is not None:
            start = self._vector(start_params, "start_params")
            if not loglike.is_valid(problem, start):
                raise ValueError(
                    "start_params must be finite, with delta, theta, b and scale positive."
                )
        corrected = None if sheppard is None else bool(sheppard)
        options = fit_methods.CurveOptions(start, maxiter, percentiles, corrected)
        with np.errstate(all="ignore"):
            if self._chooses_system:
                model, found = self._fit_johnson(method, options)
            else:
                model, found = self, fit_methods.fit(self._problem, method, options, self._quoted)
        notes = list(found.notes)
        if self.fixed != self._given_fixed:
            notes.append(
                Note("scale is held at 1, because in this family gamma does the same work.")
            )
        found = replace(found, notes=(*notes, *self._notes))
        announce(found.notes)
        return DistributionResults(model, found, method, sheppard=corrected is not False)

    def _fit_johnson(
        self, method: str, options: fit_methods.CurveOptions
    ) -> tuple[DistributionModel, CurveFit]:
        """Choose and fit a system. The fit gets its own model, which later fits do not change."""
        samples, labels, fixed = self._problem.samples, self._quoted, self._given_fixed
        name, note = system_choice.by_moments(samples[0])
        if method == "ml":
            systems = user_input.johnson_systems(name, samples, labels, fixed)
            problem, found = system_choice.by_likelihood(systems, options, self.family, labels)
        else:
            problem = user_input.build(name, samples, labels, fixed)
            found = fit_methods.fit(problem, method, options, labels)
            found = replace(found, notes=(*found.notes, note))
        self._adopt(problem)
        model = copy.copy(self)
        model.data = copy.copy(self.data)
        return model, found

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: a curve has no covariates."""
        raise NotImplementedError(
            "A curve has no covariates, so no formula. Use DistributionModel(data[column])."
        )

    def predict(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: a curve has no covariates."""
        raise NotImplementedError(
            "A curve has no covariates to predict from. Use result.distribution for probabilities "
            "and quantiles, and result.expected for fitted counts."
        )
