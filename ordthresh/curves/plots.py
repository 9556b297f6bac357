"""Histograms with their fitted curves, and Johnson's chart of beta1 and beta2."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ordthresh._typing import FloatArray
from ordthresh.curves.samples import GroupedSample, Sample
from ordthresh.distributions._families import FAMILIES
from ordthresh.distributions._geometry import bimodality_bound, lognormal_beta2
from ordthresh.distributions._laws import FourMoments
from ordthresh.reporting.figures import figure_and_axes, plain, pyplot


def _bars(sample: Sample, curve: Any) -> tuple[FloatArray, FloatArray]:
    """Edges and densities. An open class is drawn over 95% of the curve's mass in it."""
    if isinstance(sample, GroupedSample):
        edges, given = sample.closed().edges, sample.occupied.edges
        lower, upper = curve.ppf(0.05 * curve.cdf(edges[1])), curve.isf(0.05 * curve.sf(edges[-2]))
        span = edges[-1] - edges[0]
        if np.isinf(given[0]) and lower < edges[1]:
            edges[0] = max(lower, edges[1] - span)
        if np.isinf(given[-1]) and upper > edges[-2]:
            edges[-1] = min(upper, edges[-2] + span)
        return edges, sample.occupied.counts / sample.size / np.diff(edges)
    # A few wild values would squeeze the rest into one bar.
    first, third = sample.quantiles(np.array([0.25, 0.75]))
    fence = 8 * (third - first) or np.inf
    window = max(sample.x[0], first - fence), min(sample.x[-1], third + fence)
    bins = int(np.clip(2.5 * sample.size ** (1 / 3), 5, 80))
    counts, edges = np.histogram(sample.x, bins=bins, range=window)
    return edges, counts / sample.size / np.diff(edges)


def histograms(
    samples: Sequence[Sample], curves: Sequence[Any], labels: Sequence[str], title: str, ax: Any
) -> Any:
    """Draw each sample with its fitted density, in its own panel unless `ax` is given."""
    count = len(samples)
    if ax is None and count > 1:
        columns = math.ceil(math.sqrt(count))
        rows = math.ceil(count / columns)
        figure = pyplot().figure(figsize=(3.6 * columns, 2.7 * rows), layout="constrained")
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    else:
        figure, ax = figure_and_axes(ax)
        panels = [ax] * count
    shared, top = count > 1 and ax is not None, 0.0
    for i, (sample, curve, label, panel) in enumerate(
        zip(samples, curves, labels, panels, strict=True)
    ):
        edges, heights = _bars(sample, curve)
        colour = f"C{i}" if shared else "C0"
        panel.bar(
            edges[:-1], heights, np.diff(edges), align="edge", color=colour, alpha=0.3,
            edgecolor="white", label=None if shared else "observed",
        )  # fmt: skip
        margin = 0.04 * (edges[-1] - edges[0])
        x = np.linspace(edges[0] - margin, edges[-1] + margin, 600)
        density = curve.pdf(x)
        panel.plot(x, density, color=colour, label=plain(label) if shared else title)
        # The density can be unbounded at an end of its range.
        top = max(top * shared, 1.1 * min(max(density.max(), heights.max()), 1.5 * heights.max()))
        panel.set(ylim=(0, top), ylabel="density")
        if count > 1 and not shared:
            panel.set_title(plain(label))
        elif not isinstance(sample, GroupedSample):
            hidden = np.count_nonzero((sample.x < edges[0]) | (sample.x > edges[-1]))
            panel.set_xlabel(plain(label) + (f" ({hidden:,} further out)" if hidden else ""))
    if count > 1 and not shared:
        figure.suptitle(f"Counts, and fitted {title} curves")
    else:
        panels[0].legend(frameon=False)
    return figure


@cache
def _bimodal_boundary() -> FloatArray:
    """beta1 and beta2 of the S_B curves on the border between one mode and two."""
    deltas = np.linspace(math.sqrt(0.5), 0.3, 40)
    curves = [FAMILIES["johnson_sb"].law(float(bimodality_bound(d)), d).moments() for d in deltas]
    return np.array([(curve.skewness**2, curve.kurtosis) for curve in curves]).T


def beta_chart(
    observed: Sequence[FourMoments], fitted: Sequence[FourMoments], labels: Sequence[str], ax: Any
) -> Any:
    """Mark the samples and their curves on Johnson's chart of squared skewness and kurtosis."""
    figure, ax = figure_and_axes(ax)
    points = np.array([[(m.skewness**2, m.kurtosis) for m in each] for each in (observed, fitted)])
    finite = points[np.isfinite(points).all(axis=2)]
    right, bottom = np.maximum(1.25 * finite.max(axis=0), [2.0, 7.0])
    beta1 = np.linspace(0, right, 200)
    line = np.array([lognormal_beta2(value) for value in beta1])
    ax.fill_between(beta1, 0, beta1 + 1, color="0.85", linewidth=0, label="impossible")
    ax.fill_between(beta1, beta1 + 1, line, color="C0", alpha=0.12, linewidth=0, label="$S_B$")
    ax.fill_between(beta1, line, line + bottom, color="C1", alpha=0.12, linewidth=0, label="$S_U$")
    ax.plot(beta1, line, color="0.2", label="$S_L$")
    ax.plot(*_bimodal_boundary(), color="0.4", linestyle=":", label="two modes above this")
    ax.plot(*points[0].T, "o", color="C3", label="sample", clip_on=False)
    name = "curve" if np.isfinite(points[1]).all() else "curve (where its moments are finite)"
    ax.plot(*points[1].T, "+", color="black", markersize=11, label=name, clip_on=False)
    if len(labels) > 1:
        for label, point in zip(labels, points[0], strict=True):
            ax.annotate(plain(label), point, xytext=(6, 4), textcoords="offset points")
    # Kurtosis runs downwards, as in Johnson's figure.
    ax.set(xlim=(0, right), ylim=(bottom, 1))
    ax.set(xlabel=r"$\beta_1$, squared skewness", ylabel=r"$\beta_2$, kurtosis")
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return figure
