"""Plots that set a fit against its data: observed and fitted shares, and residuals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.design import Design
from ordthresh.inference import dependence, variables
from ordthresh.inference.checks import groups
from ordthresh.inference.checks.groups import Groups
from ordthresh.inference.checks.residuals import fitted, generator, surrogates
from ordthresh.inference.fit import Fit
from ordthresh.links import Probit
from ordthresh.numerics.codes import copy_numbers
from ordthresh.reporting import level_axes, palette
from ordthresh.reporting.figures import panel_title, plain, pyplot

_MOST_PANELS = 48
_MOST_BARS = 2_000
_MOST_POINTS = 4_000  # that are drawn in one panel
_MOST_DRAWS = 200_000  # residuals from which the means and quantiles are found
_BARS_EXPLAINED = "Narrow bars: observed. Wide bars: fitted."


def probabilities(fit: Fit, term: Any, by: Any, ax: Any) -> Any:
    """Stacked bars of the observed and fitted shares, for each level of `term` and of `by`."""
    palette.single_axes(ax)
    outer, inner = _groupings(fit, term, by)
    shape = len(outer.labels), len(inner.labels)
    if math.prod(shape) > _MOST_BARS or (shape[0] > _MOST_PANELS and shape[1] > 1):
        raise ValueError(
            f"{shape[0]:,} levels of {outer.title!r} by {shape[1]:,} are too many to draw. Choose "
            "a term with fewer levels, or leave by= out."
        )
    cells = outer.codes * shape[1] + inner.codes
    observed, expected = (
        shares.reshape(*shape, -1)
        for shares in groups.observed_and_fitted(fit, cells, math.prod(shape))
    )
    if min(shape) == 1:
        return _bars_of_one_factor(fit, inner if shape[1] > 1 else outer, observed, expected, ax)
    if ax is None:
        return _panels(fit, outer, inner, observed, expected)
    places = np.arange(shape[0])[:, None] * (shape[1] + 0.6) + np.arange(shape[1])
    _paired_bars(fit, ax, places.ravel(), observed, expected)
    room = int(10 * ax.bbox.width / ax.figure.dpi)
    palette.label_ticks(ax.xaxis, places.ravel(), inner.labels * shape[0], 60, room)
    top = ax.secondary_xaxis("top")
    palette.label_ticks(top.xaxis, places.mean(axis=1), outer.labels, 60, room)
    top.tick_params(length=0)
    top.spines["top"].set_visible(False)
    title = f"{inner.title} within {outer.title}"
    ax.set(xlabel=plain(f"{title}\n{_BARS_EXPLAINED}"), ylabel="share of ratings")
    palette.category_legend(fit.schema, ax.figure, ax)
    return ax.figure


def _bars_of_one_factor(
    fit: Fit, levels: Groups, observed: FloatArray, expected: FloatArray, ax: Any
) -> Any:
    count = len(levels.labels)
    observed, expected = observed.reshape(count, -1), expected.reshape(count, -1)
    parts = level_axes.wrapped(count, ax)
    width = max(float(np.clip(3 + 0.45 * count, 5, 13)), level_axes.length_for(len(parts[0])))
    figure, panels = level_axes.stacked(parts, width, 4.2) if ax is None else (ax.figure, [ax])
    for panel, part in zip(panels, parts, strict=True):
        places = np.arange(len(part))
        _paired_bars(fit, panel, places, observed[part], expected[part])
        step, _ = level_axes.name_levels(panel.xaxis, places, [levels.labels[i] for i in part])
        panel.set(xlim=(-0.6, len(parts[0]) - 0.4), ylabel="share of ratings")
    title = level_axes.axis_title(levels.title, step)
    panels[-1].set_xlabel(plain(f"{title}\n{_BARS_EXPLAINED}"))
    palette.category_legend(fit.schema, figure, panels[0])
    return figure


def _groupings(fit: Fit, term: Any, by: Any) -> tuple[Groups, Groups]:
    second = None if by is None else groups.column_named(fit, by, "by")
    first = groups.leading_variable(fit, [second])
    first = first if term is None else groups.column_named(fit, term, "term")
    if first is not None and first == second:
        raise ValueError(f"term and by are both {fit.schema.title(first)!r}. Leave one out.")
    outer, time = groups.groups_of(fit, first), fit.schema.roles.get("time")
    if by is None and first != time and len(outer.labels) <= _MOST_PANELS:
        second = time
    return outer, groups.groups_of(fit, second)


def _panels(
    fit: Fit, outer: Groups, inner: Groups, observed: FloatArray, expected: FloatArray
) -> Any:
    count, bars = observed.shape[:2]
    width = float(np.clip(0.25 * bars + 0.2, 2.0, 5.0))
    n_rows = math.ceil(count / max(1, min(count, int(13.5 // width))))
    n_columns = math.ceil(count / n_rows)
    size = max(n_columns * width + 1.6, 5.5), n_rows * (2.6 if n_rows == 1 else 1.7) + 1.2
    figure = pyplot().figure(figsize=size, layout="constrained")
    for i, label in enumerate(outer.labels):
        axes = figure.add_subplot(n_rows, n_columns, i + 1)
        _paired_bars(fit, axes, np.arange(bars), observed[i], expected[i])
        axes.set_title(panel_title(outer.title, label), fontsize="medium")
        palette.label_ticks(axes.xaxis, np.arange(bars), inner.labels, 15, int(11 * width))
        lowest, leftmost = i + n_columns >= count, i % n_columns == 0
        axes.tick_params(labelbottom=lowest, labelleft=leftmost, labelsize="small")
        axes.set(xlabel=plain(inner.title) * lowest, ylabel="share of ratings" * leftmost)
    title = f"{fit.schema.response} by {outer.title}. {_BARS_EXPLAINED}"
    figure.suptitle(plain(title), fontsize="medium")
    palette.category_legend(fit.schema, figure)
    return figure


def _paired_bars(
    fit: Fit, ax: Any, places: FloatArray, observed: FloatArray, expected: FloatArray
) -> None:
    """One collection for each kind of bar: thousands of separate patches draw slowly."""
    from matplotlib.collections import PolyCollection

    colours = palette.category_colours(fit.schema)
    for name, shares, sides in (
        ("observed", observed, (-0.42, -0.19)),
        ("fitted", expected, (-0.13, 0.42)),
    ):
        shares = shares.reshape(len(places), -1)
        bar, category = np.nonzero(shares)
        top = np.cumsum(shares, axis=1)[bar, category]
        bottom, (left, right) = top - shares[bar, category], places[bar] + np.array(sides)[:, None]
        corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
        boxes = list(corners.transpose(2, 0, 1))
        ax.add_collection(
            PolyCollection(boxes, facecolors=colours[category], linewidths=0, gid=name)
        )
    ax.set(xlim=(places[0] - 0.6, places[-1] + 0.6), ylim=(0, 1), yticks=[0, 0.25, 0.5, 0.75, 1])
    palette.tidy(ax)


def residuals(fit: Fit, term: Any, rng: Any, ax: Any) -> Any:
    """Surrogate residuals against `term` or the fitted mean, and their normal quantile plot."""
    palette.single_axes(ax)
    design, rng = fit.ratings("This plot").design, generator(rng)
    name = None if term is None else groups.column_named(fit, term, "term")
    rows = _drawn_rows(design, rng)
    values = surrogates(fit, design, Probit(), rng, rows)
    labels = None
    if name is None:
        means = [found.probabilities @ fit.schema.scores for _, found in fitted(fit, design)]
        x, title = np.concatenate(means)[rows], f"fitted mean of {fit.schema.response}"
    elif groups.is_discrete(variables.variable_of(fit, name)):
        found = groups.groups_of(fit, name)
        x, labels, title = found.codes[rows].astype(float), found.labels, found.title
    else:
        x, title = groups.numbers_of(fit, name)[rows], fit.schema.title(name)
    parts = level_axes.wrapped(len(labels or [None]), ax)
    figure, panels = _residual_figure(parts, values) if ax is None else (ax.figure, [ax])
    units, step = _units(fit, design, rows), 1
    for panel, part in zip(panels, parts, strict=True):
        if labels is None:
            own = ~np.isnan(x)
            _residual_panel(panel, x[own], values[own], units[own], rng, discrete=False)
        else:
            own = np.isin(x, part)
            _residual_panel(panel, x[own] - part[0], values[own], units[own], rng, discrete=True)
            step, _ = level_axes.name_levels(panel.xaxis, part - part[0], [labels[i] for i in part])
            panel.set_xlim(-0.6, len(parts[0]) - 0.4)
    panels[-1].set_xlabel(plain(level_axes.axis_title(title, step)))
    panels[0].legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)
    return figure


def _residual_figure(parts: list[IntArray], values: FloatArray) -> tuple[Any, list[Any]]:
    """A panel for each part of the levels, with the quantile plot beside the first."""
    widths = [max(6.0, level_axes.length_for(len(parts[0]))), 4.0]
    figure = pyplot().figure(figsize=(sum(widths), 4.2 * len(parts)), layout="constrained")
    grid = figure.add_gridspec(len(parts), 2, width_ratios=widths)
    panels = [figure.add_subplot(grid[0, 0])]
    panels += [figure.add_subplot(grid[row, 0], sharey=panels[0]) for row in range(1, len(parts))]
    _quantile_plot(figure.add_subplot(grid[0, 1]), values)
    return figure, panels


def _residual_panel(
    ax: Any, x: FloatArray, values: FloatArray, units: IntArray, rng: Any, discrete: bool
) -> None:
    """The points, and their means at each value of a `discrete` x or in up to ten bins."""
    some = np.arange(len(x))
    if len(x) > _MOST_POINTS:
        some = rng.choice(some, _MOST_POINTS, replace=False)
    jitter = rng.uniform(-0.28, 0.28, len(some)) if discrete else 0.0
    fade = float(np.clip(150 / len(some), 0.15, 0.5))
    ax.scatter(x[some] + jitter, values[some], s=9, color=palette.INK, alpha=fade, linewidths=0)
    ax.axhline(0, color="0.3", linewidth=0.8)
    bins = int(np.clip(len(x) // 20, 2, 10))
    group = x.astype(np.intp) if discrete else groups.quantile_groups(x, None, bins)
    _group_means(ax, x, values, group, units)
    ax.set_ylabel("surrogate residual (normal scale)")
    palette.tidy(ax)


def _drawn_rows(design: Design, rng: np.random.Generator) -> IntArray:
    """A row for each rating, or for a sample if they are very many or not whole."""
    weights = np.ones(len(design)) if design.weights is None else design.weights
    if design.nobs <= _MOST_DRAWS and (weights == np.round(weights)).all():
        return np.repeat(np.arange(len(design)), weights.astype(np.intp))
    size = int(min(max(design.nobs, len(design)), _MOST_DRAWS))
    return np.sort(rng.choice(len(design), size, p=weights / design.nobs))


def _units(fit: Fit, design: Design, rows: IntArray) -> IntArray:
    """A column with the independent unit of each sorted row, or one for each random factor.

    Copies of a subject are separate units.
    """
    if fit.spec.random.joins_subjects:
        assert design.levels is not None
        pairs = zip(fit.schema.factors, design.levels[rows].T, strict=True)
        return np.column_stack([factor.term_priors[0].units(codes) for factor, codes in pairs])
    clusters = dependence.clusters_of(fit, design)
    if clusters.frequencies is None or not fit.weighting.has_likelihood:
        return clusters.codes[rows, None]
    copy = copy_numbers(rows)
    return (clusters.codes[rows] + clusters.count * copy)[:, None]


def _group_means(
    ax: Any, x: FloatArray, values: FloatArray, group: IntArray, units: IntArray
) -> None:
    group = np.unique(group, return_inverse=True)[1]
    sizes = np.bincount(group)
    # Under the model the mean is zero, so the squared totals of the units give its variance,
    # whatever happens within them. Several factors would each count a rating's own square.
    variance = (1 - units.shape[1]) * np.bincount(group, values**2)
    for unit in units.T:
        cells, cell = np.unique(unit * len(sizes) + group, return_inverse=True)
        variance += np.bincount(cells % len(sizes), np.bincount(cell, values) ** 2)
    ax.errorbar(
        np.bincount(group, x) / sizes, np.bincount(group, values) / sizes,
        2 * np.sqrt(np.maximum(variance, sizes)) / sizes, fmt="o", markersize=4.5,
        color=palette.ACCENT, label="group mean and two standard errors",
    )  # fmt: skip


def _quantile_plot(ax: Any, values: FloatArray) -> None:
    expected = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    even = np.linspace(expected[0], expected[-1], _MOST_POINTS)
    shown = np.unique(np.minimum(expected.searchsorted(even), len(values) - 1))
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    ax.scatter(expected[shown], np.sort(values)[shown], s=9, color=palette.INK, linewidths=0)
    ax.set(xlabel="normal quantile", ylabel="sorted residual")
    palette.tidy(ax)
