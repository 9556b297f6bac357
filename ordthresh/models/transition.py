"""The threshold model in which each rating depends on the one before."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

from ordthresh._messages import Note, announce, reject_unknown
from ordthresh.data.blocks import OneBlock
from ordthresh.data.reading.source import Source
from ordthresh.data.transitions import observed_paths
from ordthresh.data.transitions.exact_times import notes_of_exact_times
from ordthresh.data.transitions.path_notes import path_notes
from ordthresh.data.transitions.paths import Paths
from ordthresh.inference.fit import Fit
from ordthresh.inference.transitions.cohort import chain_of
from ordthresh.models.base import formula_request
from ordthresh.models.compatibility import TRANSITION
from ordthresh.models.threshold import ThresholdModel
from ordthresh.models.transition_results import TransitionResults, TransitionResultsWrapper

_OPTIONS = (
    *("groups", "time", "baseline", "absorbing", "thresholds_by_time", "categories", "family"),
    *("link", "freq_weights", "offset", "thresholds", "nominal", "scale", "missing"),
    *("subset", "eval_env"),
)


class TransitionModel(ThresholdModel):
    """A first-order Markov model for repeated ratings, which may have absorbing states.

    It is a `ThresholdModel` for each rating given the one before, which formulas call
    ``previous``. The coefficients describe one step. The results carry them forward to the
    probability of each state at each occasion. Build it with `from_formula`.
    """

    _paths: Paths | None = None  # None once the data are removed

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise ValueError(
            "A TransitionModel needs a formula, to say how the previous rating enters. Use "
            "TransitionModel.from_formula('y ~ arm + C(previous)', data, groups=..., time=...)."
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: None = None,
        *,
        groups: Any = None,
        time: Any = None,
        baseline: Any = None,
        absorbing: Any = None,
        link: Any = "logit",
        eval_env: Any = 0,
        **options: Any,
    ) -> TransitionModel:
        """Build the model from a formula and long data, one row a rating, in any order.

        The occasions are the times at which any subject is rated, and a step goes from one to the
        next. The first rating after a missed visit is not fitted, since the state before it is
        unknown, but it is the ``previous`` of the next. A missing rating is a missed visit.

        Parameters
        ----------
        formula : str
            Such as ``"state ~ arm + day + C(previous)"``. Here and in `nominal` and `scale`,
            ``previous`` is the subject's last rating as a number: its own value, or 1 to k for
            labels. ``C(previous)`` makes it a factor.
        data : DataFrame
            It is never changed.
        subset, drop_cols, link, eval_env
            As in `ThresholdModel.from_formula`. The subset is taken first.
        groups, time : str or array_like
            The subject and the occasion of each rating. Both are needed.
        baseline : str or array_like, optional
            The column with each subject's state before the first occasion. Without it, a
            subject's first visit is its starting state, and is not fitted.
        absorbing : label or list, optional
            The states that cannot be left, such as death. Rows after one are left out and
            counted, and a subject who leaves one is an error.
        **options
            `categories`, `family`, `freq_weights`, `offset`, `thresholds`, `nominal`, `scale` and
            `missing`, as in `ThresholdModel`; and `thresholds_by_time`, here False by default.

        Returns
        -------
        TransitionModel
        """
        options = TRANSITION.without_refused(options)
        reject_unknown("TransitionModel.from_formula", options, _OPTIONS)
        if groups is None or time is None:
            raise ValueError(
                "A TransitionModel needs groups= and time=, the subject and the occasion of each "
                "rating, to find the one before it."
            )
        options = {"thresholds_by_time": False, **options, "groups": groups, "time": time}
        source, own = observed_paths.source_with_previous(data, subset)
        request = formula_request(formula, source, None, drop_cols, options, eval_env)
        found = observed_paths.read_paths(request, baseline, absorbing)
        model = cls.__new__(cls)
        model._read(request, link, OneBlock(observed_paths.transition_rows(request, found, own)))
        model._follow(found, source)
        return model

    def _follow(self, found: observed_paths.ObservedPaths, source: Source) -> None:
        """Join the paths, of which the fitted rows are the steps, to the model of those rows."""
        schema = replace(self._schema, chain=found.chain)
        notes = [*path_notes(found, schema), *notes_of_exact_times(found, source)]
        schema = replace(schema, notes=[*schema.notes, *notes])
        self._adopt(self._dataset.holding(replace(self._rows(), schema=schema)), self._spec)
        self._paths = found.paths
        announce(notes)

    @property
    def absorbing(self) -> list[Any]:
        """The states that cannot be left."""
        return list(compress(self._schema.categories, chain_of(self._schema).absorbing))

    def fit(  # type: ignore[override]
        self,
        start_params: Any = None,
        method: str = "ml",
        cov_type: str | None = None,
        **options: Any,
    ) -> TransitionResults:
        """Estimate the model by maximum likelihood.

        Parameters
        ----------
        start_params : array_like, optional
            In the order of ``result.params``.
        method : {"ml"}
            The names of statsmodels' optimisers, such as "bfgs", mean the same.
        cov_type : str, optional
            By default "nonrobust": the likelihood is that of the whole paths, so it allows for
            their dependence. "CR3" and "CR0", the sandwiches over subjects, hold even if earlier
            ratings matter too. "cluster", "HC0", "HC1" and "HC3" are as in `ThresholdModel.fit`.
        **options
            `cov_kwds`, `use_t`, `bias_reduction`, `maxiter`, `tol`, `callback` and `disp`, as in
            `ThresholdModel.fit`.

        Returns
        -------
        TransitionResults
        """
        cov_type = "nonrobust" if cov_type is None else cov_type
        return super().fit(start_params, method, cov_type, **options)  # type: ignore[return-value]

    def _results(self, fit: Fit, notes: Sequence[Note]) -> Any:
        return TransitionResultsWrapper(TransitionResults(self, fit, notes))

    def _without_data(self) -> TransitionModel:
        bare = super()._without_data()
        bare._paths = None
        return bare
