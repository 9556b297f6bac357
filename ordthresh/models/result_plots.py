"""The members of the results that draw. Each needs matplotlib, and returns the figure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ordthresh.models.base_results import BaseResults
from ordthresh.reporting import effect_plots, fit_plots


class ResultPlots(BaseResults):
    """A part of `ThresholdResults`."""

    def plot_probabilities(
        self, term: str | None = None, by: str | None = None, *, ax: Any = None
    ) -> Any:
        """Draw the observed share of each category beside the fitted one, as stacked bars.

        Parameters
        ----------
        term : str, optional
            The variable that forms the groups, by default the model's first factor. A numeric
            one with many values is cut at its quintiles.
        by : str, optional
            The variable along each group's panel, by default the occasion.
        ax : matplotlib Axes, optional
            Where to draw all the groups side by side, in place of a panel for each.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return fit_plots.probabilities(self._fit, term, by, ax)

    def plot_effects(self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the effects with their intervals. An arrow marks one that diverges.

        Parameters
        ----------
        term : str, optional
            A factor whose `marginal_means` to draw, in order and with their letters, in place of
            the coefficients.
        alpha : float
            One minus the coverage of the intervals, and the level of the letters.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return effect_plots.effects(self._fit, term, alpha, ax)

    def plot_latent(
        self, term: str | None = None, *, at: Mapping[str, Any] | None = None, ax: Any = None
    ) -> Any:
        """Draw the latent density at each level of a factor, cut into categories by the thresholds.

        Parameters
        ----------
        term : str, optional
            The variable that gets a density for each level, by default the model's first factor.
        at : dict, optional
            Values of the other variables; several occasions get a panel each. By default,
            numbers are at their mean, factors at their first level, and up to eight occasions are
            shown (with `ax`, the middle one). The title says if any are left out.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return effect_plots.latent(self._fit, term, at, ax)

    def plot_residuals(self, term: str | None = None, *, rng: Any = 0, ax: Any = None) -> Any:
        """Draw surrogate residuals, on the scale on which a right model makes them standard normal.

        Parameters
        ----------
        term : str, optional
            The variable to draw them against, by default the fitted mean score.
        rng : int or numpy.random.Generator, optional
            The seed. It is fixed by default, so that the picture is the same each time.
        ax : matplotlib Axes, optional
            Where to draw. Without it, a normal quantile plot is drawn as well.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return fit_plots.residuals(self._fit, term, rng, ax)
