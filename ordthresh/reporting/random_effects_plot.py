"""The levels of a random factor in the order of their predicted effects, with intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import choose
from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import text
from ordthresh.inference.mixed import levels
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.reporting import level_axes, palette
from ordthresh.reporting.figures import figure_and_axes, plain
from ordthresh.reporting.forest import forest

_AT_EACH_END = 10  # levels that are named where there is no room for all
_BAND = "#b4c4d6"


def ranking_plot(fit: MixedFit, factor: Any, effect: Any, alpha: float, ax: Any) -> Any:
    palette.single_axes(ax)
    number, shown = levels.chosen_effects(fit, factor)
    chosen, table, effects = (
        fit.schema.factors[number],
        levels.ranking(fit, factor, alpha),
        list(shown),
    )
    effect = effects[0] if effect is None else choose("effect", effect, effects)
    table = table.loc[effect] if len(effects) > 1 else table
    if table["rank"].isna().all():
        figure, ax = figure_and_axes(ax, (5.0, 2.0))
        remark = f"No ranking: the variance of {effect} is estimated at zero."
        ax.text(0.5, 0.5, plain(remark), ha="center", va="center", transform=ax.transAxes)
        ax.set_axis_off()
        return figure
    what = (
        effect
        if effect in (chosen.name, f"{chosen.name} kinship")
        else f"{effect} by {chosen.name}"
    )
    label = f"predicted effect of {what} on {fit.schema.response}, {100 * (1 - alpha):g}% interval"
    is_combined = isinstance(table.index, pd.MultiIndex)
    names = [":".join(map(text, key)) if is_combined else text(key) for key in table.index]
    values, limits = table["estimate"].to_numpy(), table[["ci_lower", "ci_upper"]].to_numpy()
    if len(level_axes.wrapped(len(names), ax)[0]) > level_axes.PER_PANEL:
        return _the_ends(names, values, limits, label, chosen.name, ax)
    return forest(names, values, limits, ax, xlabel=label, ylabel=chosen.name, zero_line=True)


def _the_ends(
    names: list[str], values: FloatArray, limits: FloatArray, label: str, factor: str, ax: Any
) -> Any:
    """All levels as one curve in a band, with the highest and the lowest listed beside it."""
    figure, ax = figure_and_axes(ax, (7.0, 5.6))
    count, ranks = len(names), np.arange(1, len(names) + 1)
    ax.hlines(ranks, *limits.T, color=_BAND, linewidth=0.5, rasterized=True)
    ax.plot(values, ranks, color=palette.INK, linewidth=1.5)
    ax.axvline(0, color="0.3", linewidth=0.8)
    # The curve runs from the top right to the bottom left, and leaves the other corners free.
    style = {"transform": ax.transAxes, "fontsize": "small"}
    highest, lowest = map(plain, names[:_AT_EACH_END]), map(plain, names[-_AT_EACH_END:])
    ax.text(0.02, 0.98, "\n".join(["highest:", *highest]), va="top", **style)
    ax.text(0.98, 0.02, "\n".join(["lowest:", *lowest]), va="bottom", ha="right", **style)
    ax.set(
        xlabel=plain(label), ylabel=plain(f"rank of {factor}"), ylim=(1.02 * count, -0.02 * count)
    )
    palette.tidy(ax)
    return figure
