"""A map of each field of an ar1 term, beside one of its ratings."""

from __future__ import annotations

from typing import Any

import numpy as np

from ordthresh import _limits as limits
from ordthresh._messages import NotApplicable, choose, listing
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.random.factors import RandomFactor
from ordthresh.data.reading.columns import text
from ordthresh.data.reading.level_order import times_of
from ordthresh.inference.mixed import levels
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.reporting import palette
from ordthresh.reporting.figures import plain, pyplot

_MOST_FIELDS, _MOST_TICKS = 24, 12


def field_plot(fit: MixedFit, factor: Any) -> Any:
    number = _field_number(fit, factor)
    chosen, design = fit.schema.factors[number], fit.ratings("plot_field").design
    effects, codes = levels.modes(fit, number)[:, 0], design.level_codes[number]
    weights = np.ones(len(design)) if design.weights is None else design.weights
    counts = np.bincount(codes, weights, len(effects))
    grades = np.bincount(codes, weights * design.y, len(effects)) / np.where(counts, counts, np.nan)
    fields, field = np.unique(chosen.combinations[:, :-2], axis=0, return_inverse=True)
    remedy = "Draw some from random_effects_frame, which has every place."
    limits.require("Too many fields for one figure", len(fields), _MOST_FIELDS, remedy)
    size = 9.6, 0.6 + 3.4 * len(fields)
    figure, axes = pyplot().subplots(
        len(fields), 2, figsize=size, layout="constrained", squeeze=False
    )
    largest, top = np.abs(effects).max() or 1.0, len(fit.schema.categories) - 1
    # Both maps are darker where the ratings are higher.
    colours = pyplot().get_cmap("viridis_r")
    for at, (of_ratings, of_effects) in enumerate(axes):
        own = np.flatnonzero(field.ravel() == at)
        name = ", ".join(
            text(labels[i]) for labels, i in zip(chosen.labels, fields[at], strict=False)
        )
        rated = _map(of_ratings, chosen, own, grades, cmap=colours, vmin=0, vmax=top)
        fitted = _map(of_effects, chosen, own, effects, cmap=colours, vmin=-largest, vmax=largest)
        of_ratings.set_title(plain(f"{name}: ratings"))
        of_effects.set_title(plain(f"{name}: fitted field"))
        bar = figure.colorbar(rated, ax=of_ratings, label=plain(fit.schema.response))
        palette.label_ticks(
            bar.ax.yaxis, np.arange(top + 1), list(map(text, fit.schema.categories)), _MOST_TICKS
        )
        figure.colorbar(fitted, ax=of_effects, label="effect on the latent scale")
    return figure


def _field_number(fit: MixedFit, factor: Any) -> int:
    """A field may be named with or without "ar1"."""
    fields = {f.name: number for number, f in enumerate(fit.schema.factors) if len(f.axes) == 2}
    if not fields:
        raise NotApplicable(
            "plot_field needs a term such as ar1(row + col | field) in the formula."
        )
    if factor is None and len(fields) > 1:
        raise ValueError(f"Say which field: one of {listing(fields)}.")
    fields |= {name.removesuffix(" ar1"): number for name, number in fields.items()}
    return fields[choose("factor", factor, fields)] if factor is not None else min(fields.values())


def _map(ax: Any, factor: RandomFactor, own: IntArray, values: FloatArray, **style: Any) -> Any:
    """The first axis runs upwards. Places keep their distances, and what lies between is blank."""
    edges, cells = [], []
    for axis, labels, name, codes in zip(
        (ax.yaxis, ax.xaxis),
        factor.labels[-2:],
        factor.axes,
        factor.combinations[own, -2:].T,
        strict=True,
    ):
        used, at = np.unique(codes, return_inverse=True)
        times = times_of(labels, name)
        places = times.values[used]
        half = np.diff(places).min(initial=np.inf) / 2 if len(used) > 1 else 0.5
        edges.append(np.column_stack([places - half, places + half]).ravel())
        cells.append(2 * at)
        axis.set_label_text(plain(name))
        if times.unit != f"units of {name}" or np.ptp(places) < _MOST_TICKS * 2 * half:
            palette.label_ticks(axis, places, [text(labels[i]) for i in used], _MOST_TICKS, 40)
    grid = np.full([len(own) - 1 for own in edges], np.nan)
    grid[cells[0], cells[1]] = values[own]
    return ax.pcolormesh(edges[1], edges[0], grid, rasterized=True, **style)
