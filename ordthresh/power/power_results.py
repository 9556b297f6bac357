"""The simulated power at each size of a trial, as a table and a plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.proportion import proportion_confint

from ordthresh._typing import IntArray
from ordthresh.power.arguments import chance
from ordthresh.reporting import frames, palette
from ordthresh.reporting.figures import figure_and_axes, pyplot
from ordthresh.reporting.summary import Summary

_AXIS_TITLES = {"nobs": "subjects in all arms (nobs)", "visits": "visits", "grades": "grades"}
_STYLES = (("o", "-"), ("s", "--"), ("^", ":"), ("D", "-."))  # markers and lines
_MOST_TICKS = 12


class PowerResults(frames.Printed):
    """The power at each size of a trial, as `simulate_power` returns it.

    The power is the share of all the simulated trials in which the test rejected. A trial whose
    analysis failed is among them, and did not reject.

    Attributes
    ----------
    n_simulations : int
        The trials of each size.
    notes : list of str
        The notes of the summary, which include every warning.
    """

    def __init__(
        self,
        sizes: dict[str, list[int]],
        rejected: IntArray,
        failed: IntArray,
        n_simulations: int,
        lines: list[str],
        notes: list[str],
    ) -> None:
        self._sizes, self._rejected, self._failed, self._lines = sizes, rejected, failed, lines
        self.n_simulations, self.notes = n_simulations, notes

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the power with its simulation error, a row for each size.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the intervals. It is not the level of the simulated test.

        Returns
        -------
        DataFrame
            The columns power, se, ci_lower and ci_upper (Wilson's interval), and n_failed. The
            index is `nobs`, after `grades` and `visits` if those were given as lists.
        """
        count, alpha = self.n_simulations, chance("alpha", alpha, 0.05)
        power = self._rejected / count
        lower, upper = proportion_confint(self._rejected, count, alpha, method="wilson")
        table = {
            "power": power,
            "se": np.sqrt(power * (1 - power) / count),
            "ci_lower": np.clip(lower, 0, power),
            "ci_upper": np.clip(upper, power, 1),
            "n_failed": self._failed,
        }
        keys = list(zip(*self._sizes.values(), strict=True))
        return pd.DataFrame(table, index=frames.index_of(list(self._sizes), keys))

    def plot_power(self, target: float | None = 0.8, ax: Any = None) -> Any:
        """Plot the power against the size, with 95% intervals for the simulation error.

        The horizontal axis is the first of `nobs`, `visits` and `grades` that has several values.
        The others give a line each.

        Parameters
        ----------
        target : float, optional
            A power to mark with a horizontal line.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        palette.single_axes(ax)
        target = None if target is None else chance("target", target, 0.8)
        table = self.summary_frame().reset_index()
        varied = [name for name in _AXIS_TITLES if name in table and table[name].nunique() > 1]
        along, *by = varied or ["nobs"]
        figure, ax = figure_and_axes(ax)
        if target is not None:
            ax.axhline(target, color="0.6", linewidth=0.8)
        for key, line in table.groupby(by) if by else [((), table)]:
            ax.errorbar(
                line[along],
                line["power"],
                [line["power"] - line["ci_lower"], line["ci_upper"] - line["power"]],
                label=", ".join(f"{name} = {value}" for name, value in zip(by, key, strict=True)),
                markersize=4,
                elinewidth=0.8,
                clip_on=False,
                **_appearance(table, by, key),
            )
        if by:
            ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        if table[along].nunique() <= _MOST_TICKS:
            ax.set_xticks(table[along].unique())
        ax.set(xlabel=_AXIS_TITLES[along], ylabel="power", ylim=(0, 1))
        palette.tidy(ax)
        return figure

    def _report(self, alpha: float, most: int | None) -> Summary:
        trials = (
            f"{self.n_simulations:,} trials of each size; {100 * (1 - alpha):g}% intervals for the "
            "simulation error"
        )
        frame = self.summary_frame(alpha)
        return frames.as_summary("Simulated power", frame, [*self._lines, trials], self.notes, most)


def _appearance(table: pd.DataFrame, by: list[str], key: tuple[int, ...]) -> dict[str, Any]:
    """The first of `by` sets a line's colour, from light to dark, and the last its style."""
    if not by:
        return {"color": palette.INK, "marker": "o"}
    first, last = (sorted(table[by[at]].unique()) for at in (0, -1))
    colours = pyplot().get_cmap("viridis")(np.linspace(0.75, 0.08, len(first)))
    marker, dashes = _STYLES[last[::-1].index(key[-1]) % len(_STYLES)]
    return {"color": colours[first.index(key[0])], "marker": marker, "linestyle": dashes}
