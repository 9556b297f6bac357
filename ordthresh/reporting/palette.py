"""Colours and legends for ordered categories."""

from __future__ import annotations

from typing import Any

import numpy as np

from ordthresh.data.reading.columns import text
from ordthresh.data.schema import Schema
from ordthresh.reporting.figures import plain, pyplot

INK, ACCENT, FAINT = "#22405f", "#d55e00", "0.88"
_MOST_ENTRIES = 12


def category_colours(schema: Schema) -> Any:
    """Viridis, from light to dark: ordered in grey too, and to colour-blind readers."""
    return pyplot().get_cmap("viridis")(np.linspace(0.97, 0.08, len(schema.categories)))


def category_legend(schema: Schema, figure: Any, ax: Any = None) -> None:
    """Beside the user's axes, or beside all of the figure's; the highest category on top."""
    count, colours = len(schema.categories), category_colours(schema)
    shown = np.linspace(0, count - 1, min(count, _MOST_ENTRIES)).round().astype(int)[::-1]
    patches = [pyplot().Rectangle((0, 0), 1, 1, facecolor=colours[i]) for i in shown]
    labels = [plain(text(schema.categories[i])) for i in shown]
    options = {"title": plain(schema.response), "frameon": False}
    if ax is None:
        figure.legend(patches, labels, loc="outside right center", **options)
    else:
        ax.legend(patches, labels, loc="center left", bbox_to_anchor=(1, 0.5), **options)


def single_axes(ax: Any) -> None:
    if ax is not None and not hasattr(ax, "plot"):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")


def tidy(ax: Any) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)


def label_ticks(axis: Any, positions: Any, labels: list[str], most: int, room: int = 0) -> None:
    """Label at most so many ticks, upright if they need more than `room` characters in a row."""
    step = -(-len(labels) // most)
    shown = labels[::step]
    crowded = room and len(shown) * (max(map(len, shown)) + 1) > room
    axis.set_ticks(positions[::step], list(map(plain, shown)), rotation=90 if crowded else 0)
