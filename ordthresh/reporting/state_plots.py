"""The probability of each state over time, drawn over the observed shares."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import is_number, reading_order, text
from ordthresh.data.schema import Schema
from ordthresh.inference.means.marginal import Means
from ordthresh.inference.transitions.cohort import chain_of
from ordthresh.reporting import palette
from ordthresh.reporting.figures import panel_title, plain, pyplot

_MOST_PANELS, _PANELS_IN_A_ROW = 24, 4
_HEADROOM = 1.25  # above the lines, for the legend of the levels
_STYLES = [("-", "o"), ("--", "^"), (":", "s"), ("-.", "D")]  # of the levels on the user's axes


def require_drawable(n_levels: int, ax: Any) -> None:
    palette.single_axes(ax)
    if n_levels > (most := _MOST_PANELS if ax is None else len(_STYLES)):
        raise ValueError(
            f"{n_levels:,} levels are too many to draw{'' if ax is None else ' on one Axes'}, "
            f"where the limit is {most}. Choose some with at={{...}}."
        )


def states(means: Means, observed: FloatArray, alpha: float, ax: Any) -> Any:
    """`observed` is levels by occasions by states. Without `ax`, each level gets a panel."""
    schema, levels = means.estimates.fit.schema, means.term
    count, n_occasions, n_states = observed.shape
    fitted = means.estimates.values.reshape(n_occasions, count, n_states)
    limits = means.estimates.limits(alpha).reshape(*fitted.shape, 2)
    explained = f"Lines: fitted, with {100 * (1 - alpha):g}% intervals. Points: observed."
    if ax is not None:
        for i, style in zip(range(count), _STYLES, strict=False):
            _draw_level(schema, ax, fitted[:, i], limits[:, i], observed[i], style)
        ax.set(xlabel=plain(f"{means.by.titles[0]}\n{explained}"), ylabel="probability")
        if levels.titles:
            _level_legend(ax, " by ".join(levels.titles), levels.texts)
        palette.category_legend(schema, ax.figure, ax)
        return ax.figure

    n_rows = math.ceil(count / _PANELS_IN_A_ROW)
    n_columns = math.ceil(count / n_rows)
    size = max(3.6 * n_columns + 1.4, 6.8), (3.6 if n_rows == 1 else 2.6) * n_rows + 0.8
    figure = pyplot().figure(figsize=size, layout="constrained")
    for i, level in enumerate(reading_order(levels.texts)):
        shared = figure.axes[0] if i else None
        panel = figure.add_subplot(n_rows, n_columns, i + 1, sharex=shared, sharey=shared)
        _draw_level(schema, panel, fitted[:, level], limits[:, level], observed[level], _STYLES[0])
        lowest, leftmost = i + n_columns >= count, i % n_columns == 0
        parts = map(panel_title, levels.titles, map(text, levels.keys[level]))
        panel.set_title(", ".join(parts), fontsize="medium")
        panel.tick_params(labelbottom=lowest, labelleft=leftmost)
        panel.set(xlabel=plain(means.by.titles[0]) * lowest, ylabel="probability" * leftmost)
    title = " by ".join([schema.response, *levels.titles])
    figure.suptitle(plain(f"{title}. {explained}"), fontsize="medium")
    palette.category_legend(schema, figure)
    return figure


def _draw_level(
    schema: Schema,
    ax: Any,
    fitted: FloatArray,
    limits: FloatArray,
    observed: FloatArray,
    style: tuple[str, str],
) -> None:
    occasions = chain_of(schema).occasions
    numeric = all(map(is_number, occasions))
    x = np.array(occasions, dtype=float) if numeric else np.arange(len(occasions))
    # One occasion makes no line, so it is drawn as a short one.
    line_x, at = (x, slice(None)) if len(x) > 1 else (x[0] + np.array([-0.3, 0.3]), [0, 0])
    for state, colour in enumerate(palette.category_colours(schema)):
        lower, upper = limits[at, state].T
        ax.fill_between(line_x, lower, upper, color=colour, alpha=0.2, linewidth=0)
        ax.plot(
            x, observed[:, state], style[1], markersize=3.5, markerfacecolor=colour,
            markeredgecolor="0.25", markeredgewidth=0.4, gid="observed",
        )  # fmt: skip
        ax.plot(line_x, fitted[at, state], style[0], color=colour, linewidth=1.8, gid="fitted")
    if not numeric or len(x) <= 8:
        palette.label_ticks(ax.xaxis, x, list(map(text, occasions)), 8, room=40)
    palette.tidy(ax)


def _level_legend(ax: Any, title: str, labels: list[str]) -> None:
    handles = [
        pyplot().Line2D([], [], color=palette.INK, linestyle=line, marker=marker, markersize=3.5)
        for line, marker in _STYLES[: len(labels)]
    ]
    place = {"loc": "upper left", "bbox_to_anchor": (0, 1), "ncols": len(labels)}
    legend = ax.legend(handles, map(plain, labels), title=plain(title), frameon=False, **place)
    ax.set_ylim(top=_HEADROOM * ax.get_ylim()[1])
    ax.add_artist(legend)  # so that the legend of the states does not replace it
