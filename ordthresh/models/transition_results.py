"""The results of a transition model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

from statsmodels.base import wrapper

from ordthresh._messages import Note, listing
from ordthresh.data.reading.columns import text
from ordthresh.inference.means import marginal
from ordthresh.inference.statistic import TestStatistic
from ordthresh.inference.transitions import drawn_paths, markov_order
from ordthresh.inference.transitions.observed_shares import observed_shares
from ordthresh.inference.transitions.state_means import Standardised, read_counted
from ordthresh.models.results import ThresholdResults, ThresholdResultsWrapper
from ordthresh.reporting import state_plots
from ordthresh.reporting.state_tables import StateEstimates


class TransitionResults(ThresholdResults):
    """The results of `TransitionModel.fit`.

    The members of `ThresholdResults` describe one step: `predict`, `marginal_means` and the rest
    take ``previous`` as a covariate like any other. Those below follow whole paths.
    """

    def _all_notes(self) -> list[Note]:
        text = markov_order.markov_note(self._fit, paths=self.model._paths)
        return super()._all_notes() + [Note(text)] * bool(text)

    def state_probabilities(
        self,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        exog: Any = None,
    ) -> StateEstimates:
        """Estimate the probability of each state at each occasion after the start.

        Every subject is carried to the last occasion from its own start and with its own
        covariates, once under each level of `by`, and the subjects are averaged. The standard
        errors are the delta method's, with the starts and covariates taken as fixed.

        Parameters
        ----------
        by : str or list of str, optional
            The variable whose levels are compared, such as the arm. Several give all their
            combinations. Without it, each subject keeps all its own values.
        at : dict, optional
            The values of a variable of `by`, or one value to give another variable in all subjects.
        exog : DataFrame, optional
            Other subjects to average over, laid out like the fitted data; only their starts and
            covariates are used. Without the columns of `groups` and `time`, each row is a subject.
            They count with the model's `freq_weights`, if they have that column.

        Returns
        -------
        StateEstimates
            Prints as a table, and has ``summary_frame()``, ``pairwise()`` and ``versus(control)``.
        """
        means = Standardised.of(self._fit, self.model._paths, by, at, exog).state_probabilities()
        return StateEstimates(means, f"State probabilities of {self._fit.schema.response}", [], 1.0)

    def time_in(
        self,
        states: Any,
        by: str | Sequence[str] | None = None,
        *,
        durations: Any = None,
        at: Mapping[str, Any] | None = None,
        exog: Any = None,
    ) -> StateEstimates:
        """Estimate the expected time in some states: the sum of their `state_probabilities`.

        By default it is the number of the occasions after the start that are spent there, which
        with daily ratings is the number of days.

        Parameters
        ----------
        states : label or list
            The categories that count.
        by, at, exog
            As in `state_probabilities`.
        durations : float or array_like, optional
            The time that each occasion after the start stands for, in their order, such as the
            gap since the one before. Zeros leave occasions out.

        Returns
        -------
        StateEstimates
            Prints as a table, and has ``summary_frame()``, ``pairwise()`` and ``versus(control)``.
        """
        schema = self._fit.schema
        chosen, lengths, notes = read_counted(self._fit, states, durations)
        found = Standardised.of(self._fit, self.model._paths, by, at, exog)
        labels = listing(map(text, compress(schema.categories, chosen)), 12, quote=False)
        total = float(lengths.sum())
        scale = f"Scale: the number of occasions, out of the {total:g} after the start"
        if durations is not None:
            scale = f"Scale: the units of the durations, out of {total:g}"
        title = f"Expected time with {schema.response} in {labels}"
        return StateEstimates(found.time_in(chosen, lengths, notes), title, [scale], total)

    def plot_states(
        self,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the `state_probabilities` with their intervals, over the observed shares.

        The shares are those of the subjects who do have each level of `by`, with allowance for
        dropout. They should follow the lines if those subjects are like the rest, as in a
        randomised trial.

        Parameters
        ----------
        by, at
            As in `state_probabilities`. Each level gets a panel.
        alpha : float
            One minus the coverage of the intervals.
        ax : matplotlib Axes, optional
            Where to draw up to four levels together, each in its own style of line.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._fit.ratings("This plot")
        found = Standardised.of(self._fit, self.model._paths, by, at, None)
        state_plots.require_drawable(len(found.levels.keys), ax)
        observed = observed_shares(self._fit, self.model._paths, found.compared)
        return state_plots.states(found.state_probabilities(), observed, alpha, ax)

    def test_markov(self) -> TestStatistic:
        """Test whether the rating before last still matters, given the last one.

        It is added as a number. The test is a likelihood ratio or, after a sandwich or bias
        reduction, a Wald test. A small p-value means that the model misses some of the dependence:
        try ``C(previous)`` and its interaction with time, and failing that ``cov_type="CR3"``.

        Returns
        -------
        TestStatistic
            With ``statistic``, ``df`` and ``pvalue``. Its ``note`` gives the slope.
        """
        return markov_order.before_last_test(self._fit, self.model._paths)

    def _with_caution(self, means: marginal.Means) -> marginal.Means:
        note = "These describe one step. state_probabilities follows the subjects over time."
        return replace(means, notes=[*means.notes, note])

    def superiority(self, *args: Any, **kwargs: Any) -> Any:
        """Compare two subjects after one step from the same state, as `ThresholdResults` does."""
        table = super().superiority(*args, **kwargs)
        notes = table.get("note", [""] * len(table))
        return table.assign(note=[f"one step; {note}" if note else "one step" for note in notes])

    def simulate(self, exog: Any = None, *, rng: Any = None, **given: Any) -> Any:
        """Draw a whole path for each subject, from its own start and covariates.

        Each rating is drawn given the one drawn before it, also at occasions that have no row. A
        first visit keeps its rating, and a path that reaches an absorbing state stays in it.

        Parameters
        ----------
        exog : DataFrame, optional
            A row for each subject and occasion that is wanted, with the starting states. By
            default all the rows of the data, each as many times as its `freq_weights` say. If
            those stop at an absorbing state, add the later ones to see every path to its end.
        rng : int or numpy.random.Generator, optional
            The seed.
        **given
            `groups`, `time` or `offset` as values, in place of columns of `exog`.

        Returns
        -------
        Series
            The response's labels, with the index of the rows; NaN before a subject's start.
        """
        return drawn_paths.simulate(self._fit, self.model._paths, exog, rng, given)


class TransitionResultsWrapper(ThresholdResultsWrapper):
    """Labels the arrays of `TransitionResults`."""


wrapper.populate_wrapper(TransitionResultsWrapper, TransitionResults)
