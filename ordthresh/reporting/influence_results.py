"""Each subject's influence on the effects, as a table and a plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import choose, listing
from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import text
from ordthresh.inference.checks.influence import Influence
from ordthresh.reporting import frames, palette
from ordthresh.reporting.figures import figure_and_axes, plain
from ordthresh.reporting.summary import Summary

_PRINTED = 10  # the most influential subjects, which print unasked
_NAMED = 5  # in the plot
_SHORT_NAME = 3  # characters; longer names stand upright, so as not to run into others
_MOST_DRAWN = 5_000  # the others lie too near zero to be seen


class InfluenceResults(frames.Printed):
    """How far each subject moves the effects, as `get_influence` returns it.

    It prints the most influential subjects, each with the effect that it moves furthest.
    """

    def __init__(self, found: Influence) -> None:
        self._found, self._effects = found, found.fit.spec.effects
        self._names = [found.fit.names[i] for i in self._effects]

    def summary_frame(self) -> pd.DataFrame:
        """Return a row for each subject, or for each rating if there are no `groups`.

        Returns
        -------
        DataFrame
            A column for each slope, nominal effect and scale effect, with the estimate less the
            estimate without the subject; and cooks_d, Cook's distance. A change is NaN if the
            effect diverges in the fit, or cannot be estimated without the subject.
        """
        found = self._found
        values = np.column_stack([found.changes, found.distances])
        return pd.DataFrame(values, index=found.index.copy(), columns=[*self._names, "cooks_d"])

    def plot_influence(self, effect: str | None = None, *, ax: Any = None) -> Any:
        """Draw each subject's Cook's distance, and name the five largest.

        Parameters
        ----------
        effect : str, optional
            A column of `summary_frame`, to draw the changes in that effect instead.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        palette.single_axes(ax)
        found = self._found
        values, title = found.distances, "Cook's distance"
        if effect is not None:
            values = found.changes[:, self._names.index(choose("effect", effect, self._names))]
            title = f"{effect}, less its estimate without the {found.unit}"
        if np.isnan(values).all():
            raise ValueError(f"No {found.unit} has a value to draw: see summary_frame().")
        figure, ax = figure_and_axes(ax, (7.5, 4.2))
        largest = _largest_first(values)[: min(_MOST_DRAWN, np.count_nonzero(~np.isnan(values)))]
        finite = np.sort(largest[np.isfinite(values[largest])])
        ax.vlines(finite, 0, values[finite], color=palette.INK, linewidth=0.8)
        ax.plot(finite, values[finite], "o", color=palette.INK, markersize=2.5)
        ax.axhline(0, color="0.3", linewidth=0.8)
        for at in np.union1d(largest[:_NAMED], np.flatnonzero(np.isinf(values))):
            _name_point(ax, at, values[at], text(found.index[at]))
        ax.margins(x=0.06, y=0.2)
        if effect is None:
            ax.set_ylim(bottom=0)
        ax.xaxis.get_major_locator().set_params(integer=True)
        order = f"{found.index.name or found.unit}, by position in summary_frame()"
        ax.set(xlabel=plain(order), ylabel=plain(title))
        palette.tidy(ax)
        return figure

    def _report(self, alpha: float, most: int | None) -> Summary:
        found = self._found
        shown = _largest_first(found.distances)[: None if most is None else _PRINTED]
        changes, errors = found.changes[shown], found.fit.bse[self._effects]
        in_errors = np.nan_to_num(np.abs(changes) / np.where(errors > 0, errors, np.nan), nan=-1)
        furthest = in_errors.argmax(axis=1)
        table = {
            "cooks_d": found.distances[shown],
            "moves most": np.array(self._names, dtype=object)[furthest],
            "by": changes[np.arange(len(shown)), furthest],
        }
        method = "refits" if found.exact else "one Newton step each"
        lines = [f"The {len(shown):,} largest of {len(found.index):,}, from {method}"]
        frame, notes = pd.DataFrame(table, index=found.index[shown]), []
        needed = np.isnan(found.changes[:, ~found.fit.diverging[self._effects]]).any(axis=1)
        if needed.any():
            names = listing(map(text, found.index[needed]), 10, quote=False)
            notes = [f"Some effect cannot be estimated without each of these: {names}."]
        return frames.as_summary(f"Influence of each {found.unit}", frame, lines, notes, None)


def _largest_first(values: FloatArray) -> Any:
    return np.argsort(-np.abs(values), kind="stable")  # NaN sorts last


def _name_point(ax: Any, at: int, value: float, name: str) -> None:
    """An infinite value gets an arrow at the edge of the axes."""
    upward, place, coordinates = value > 0, value, ax.transData
    if np.isinf(value):
        place, coordinates = 0.94 if upward else 0.06, ax.get_xaxis_transform()
    marker = "o" if np.isfinite(value) else "^" if upward else "v"
    ax.plot(at, place, marker, color=palette.ACCENT, markersize=5, transform=coordinates)
    ax.annotate(
        plain(name), (at, place), (0, 4 if upward else -4), coordinates, "offset points",
        ha="center", va="bottom" if upward else "top", fontsize="small",
        rotation=90 if len(name) > _SHORT_NAME else 0,
    )  # fmt: skip
