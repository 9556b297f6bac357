"""Plots of what a fit says: effects with intervals, and the latent densities."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ordthresh._messages import NotApplicable
from ordthresh._typing import FloatArray
from ordthresh.data.reading.columns import Column, reading_order, text
from ordthresh.data.schema import Encoded
from ordthresh.inference import variables
from ordthresh.inference.checks import groups
from ordthresh.inference.comparisons.contrasts import families
from ordthresh.inference.comparisons.letters import lettered
from ordthresh.inference.fit import Fit
from ordthresh.inference.means import marginal
from ordthresh.reporting import palette
from ordthresh.reporting.figures import plain, pyplot
from ordthresh.reporting.forest import forest

_MOST_DENSITIES = 60
_MOST_PANELS = 12
_OCCASIONS = 8  # that are drawn unasked


def effects(fit: Fit, term: Any, alpha: float, ax: Any) -> Any:
    """The coefficients, or the marginal means of a `term`, with their intervals."""
    palette.single_axes(ax)
    fit.critical(alpha)  # checks it
    coverage = f"{100 * (1 - alpha):g}% interval"
    if term is not None:
        return _marginal_means(fit, term, alpha, coverage, ax)
    spec = fit.spec
    chosen = spec.effects.copy()
    if not len(chosen):
        raise ValueError("The model has thresholds only, and so no effects to draw.")
    for own in map(np.array, fit.schema.terms(spec).values()):
        if own[0] < spec.n_slopes:
            chosen[own] = own[reading_order([fit.names[i].replace("]", " ") for i in own])]
    names, values = [fit.names[i] for i in chosen], fit.params[chosen]
    limits = fit.parameter_limits(alpha)[chosen]
    meaning = f"a positive {'slope' if len(chosen) > spec.n_slopes else 'one'} raises "
    meaning += fit.schema.response + ", a positive nominal effect lowers it" * bool(spec.n_nominal)
    xlabel = f"coefficient and {coverage}\n({meaning})"
    return forest(names, values, limits, ax, xlabel=xlabel, ylabel="effect", zero_line=True)


def _marginal_means(fit: Fit, term: Any, alpha: float, coverage: str, ax: Any) -> Any:
    found = marginal.marginal_means(fit, term, None, "latent", None)
    order, letters = lettered(next(families(found)), "tukey", alpha)
    values, limits = found.estimates.values[order, 0], found.estimates.limits(alpha)[order, 0]
    texts = found.term.texts
    names, ylabel = [texts[i] for i in order], ", ".join(found.term.titles)
    xlabel = f"latent mean of {fit.schema.response} and {coverage}"
    xlabel += f"\n(levels that share a letter do not differ: Tukey, {100 * alpha:g}%)"
    if any("-" in own for own in letters):
        xlabel += "\nc-k is every letter from c to k, in the order a to z, A to Z, a1 to Z1, ..."
    return forest(names, values, limits, ax, xlabel=xlabel, ylabel=ylabel, letters=letters)


def latent(fit: Fit, term: Any, at: Any, ax: Any) -> Any:
    """A density for each level of `term`, in a panel for each setting of the other variables."""
    if not fit.spec.family.ordered:
        raise NotApplicable(
            f"Under family={fit.spec.family.name!r} the categories are no intervals of one latent "
            "variable, so there is no density to cut. Use plot_effects or plot_probabilities."
        )
    palette.single_axes(ax)
    schema, known, chosen = fit.schema, variables.describe(fit), variables.read_at(fit, at)
    name = groups.leading_variable(fit, [n for n, values in chosen.items() if len(values) == 1])
    name = name if term is None else variables.resolve_one(schema, term, known, "term")
    own = {} if name is None else {name: _levels(known[name], chosen.get(name))}
    n_asked = math.prod(len(values) for n, values in chosen.items() if n != name)
    room = max(min(_MOST_PANELS // n_asked, _OCCASIONS), 1) if ax is None else 1
    others = {n: _setting(fit, n, chosen.get(n), room) for n in known if n != name}
    varied = [n for n, values in others.items() if len(values) > 1]
    n_panels = math.prod(len(others[n]) for n in varied)
    labels = [""] if name is None else [_short(v) for v in variables.labels_of(own[name])]
    if len(labels) > _MOST_DENSITIES or n_panels > (_MOST_PANELS if ax is None else 1):
        raise ValueError(
            f"{len(labels):,} densities in {n_panels:,} panels are too many: the most is "
            f"{_MOST_DENSITIES} in {_MOST_PANELS}, or in one with ax=. "
            "Choose fewer with at={...}."
        )
    axes = {**others, **own}
    cells = np.arange(n_panels * len(labels)).reshape(n_panels, -1)
    rows = [schema.encode(variables.crossed_table(axes, part), len(part)) for part in cells]
    figure, panels = (ax.figure, [ax]) if ax is not None else _latent_figure(n_panels, len(labels))
    curves = [_Curves(fit, part) for part in rows]
    ends = np.concatenate([curve.ends() for curve in curves])
    low, high = (ends.min(), ends.max()) if len(ends) else (-1.0, 1.0)
    order = np.array(reading_order(labels))
    if name is not None and known[name].factor and name != schema.time and len(labels) > 5:
        order = np.argsort(curves[0].centres, kind="stable")
    for panel, curve, part in zip(panels, curves, cells, strict=True):
        curve.draw(panel, order, low, high)
        setting = variables.crossed_table(axes, part[:1])
        shown = {n: setting[n] for n in (varied or others)}
        panel.set_title(plain(variables.in_words(schema, shown)), fontsize="medium")
        panel.set_xlabel(plain(f"latent {schema.response}"))
        palette.label_ticks(
            panel.yaxis, 0.1 - np.arange(len(order)), [labels[i] for i in order], 60
        )
        if ax is not None or panel.get_subplotspec().is_first_col():
            panel.set_ylabel(
                "density" if name is None else plain(f"density by {known[name].title}")
            )
        else:
            panel.tick_params(labelleft=False)
    held = {n: v for n, v in others.items() if n not in varied}
    remarks = [f"At {variables.in_words(schema, held)}"] if varied and held else []
    if schema.time in others and schema.time not in chosen:
        drawn, count = len(others[schema.time]), len(schema.occasions or ())
        remarks += [f"{drawn} of {count} occasions; choose others with at="] * (drawn < count)
    if remarks and ax is None:
        figure.suptitle(plain(". ".join(remarks)), fontsize="medium")
    elif remarks:
        ax.set_title(f"{ax.get_title()}\n({remarks[-1]})", fontsize="medium")
    palette.category_legend(schema, figure, ax)
    return figure


def _short(label: Any) -> str:
    return f"{label:.12g}" if isinstance(label, float) else text(label)


def _levels(variable: variables.Variable, chosen: Column | None) -> Column:
    if chosen is None and not groups.is_discrete(variable) and variable.bounds is not None:
        low, high = variable.bounds
        spread = low + (high - low) * np.linspace(0.06, 0.94, 5)
        return spread.round(1 - math.floor(math.log10(high - low)))
    return marginal.levels_of(variable, chosen)


def _setting(fit: Fit, name: str, chosen: Column | None, room: int) -> Column:
    variable = variables.describe(fit)[name]
    if chosen is not None:
        return chosen
    if not variable.factor or variable.values is None:
        return variables.at_mean(variable)
    if name != fit.schema.time:
        return variable.values[:1]
    usable = np.flatnonzero(fit.schema.pruning.informative)
    if room == 1:
        return variable.values[usable[len(usable) // 2, None]]
    spread = np.linspace(0, len(usable) - 1, min(len(usable), room)).round().astype(int)
    return variable.values[usable[spread]]


def _latent_figure(n_panels: int, n_levels: int) -> tuple[Any, list[Any]]:
    n_rows = math.ceil(n_panels / 4)
    n_columns = math.ceil(n_panels / n_rows)
    height = 1.3 + max(1.8, min(0.75 * n_levels, 2.5 + 0.2 * n_levels))
    size = 2.4 + max(4.4, 2.7 * n_columns), n_rows * height
    figure = pyplot().figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]


class _Curves:
    """The latent distribution and thresholds of some rows, in the units of `result.thresholds`."""

    def __init__(self, fit: Fit, rows: Encoded) -> None:
        spec = fit.spec
        self.fit, self.link, self.estimable = fit, fit.predictor.link, rows.estimable
        self.centres = spec.linear(rows.raw, fit.finite_params)
        self.scales = 1 / spec.inverse_scale(rows.raw, fit.finite_params)
        cuts = fit.predictor.cuts(rows.working)[0]
        self.thresholds = self.centres[:, None] + self.scales[:, None] * cuts
        separated = fit.predictor.separated(rows.working)
        self.diverges = separated.any(axis=1) & np.isinf(cuts).all(axis=1)
        self.drawn = self.estimable & ~self.diverges
        # A level whose effect diverges sorts at that end.
        self.centres = np.where(self.diverges, -cuts[:, 0], self.centres)

    def ends(self) -> FloatArray:
        """Values that the axis must cover. Heavy tails are cut short."""
        quartiles = self.link.ppf([0.25, 0.75])
        furthest = quartiles + 2.5 * np.ptp(quartiles) * np.array([-1, 1])
        tails = np.clip(self.link.ppf([0.003, 0.997]), *furthest)
        values = self.centres[self.drawn, None] + self.scales[self.drawn, None] * tails
        values = np.concatenate([values.ravel(), self.thresholds[self.drawn].ravel()])
        return values[np.isfinite(values)]

    def draw(self, ax: Any, order: Any, low: float, high: float) -> None:
        colours = palette.category_colours(self.fit.schema)
        low, high = low - 0.02 * (high - low), high + 0.02 * (high - low)
        quantiles = self.link.ppf(np.linspace(0.02, 0.98, 49))
        tallest = self.link.pdf(quantiles).max() / self.scales[self.drawn].min(initial=np.inf)
        for base, row in zip(-np.arange(len(order)), order, strict=True):
            if not self.drawn[row]:
                remark = "diverges" if self.estimable[row] else "not estimable"
                ax.text((low + high) / 2, base + 0.1, remark, ha="center", color=palette.ACCENT)
                continue
            centre, scale = self.centres[row], self.scales[row]
            edges = np.clip([low, *self.thresholds[row], high], low, high)
            x = np.concatenate([np.linspace(low, high, 300), edges, centre + scale * quantiles])
            x = np.unique(np.clip(x, low, high))
            y = base + np.minimum(0.85 * self.link.pdf((x - centre) / scale) / scale / tallest, 1)
            for category in np.flatnonzero(np.diff(edges) > 0):
                inside = (x >= edges[category]) & (x <= edges[category + 1])
                ax.fill_between(x[inside], base, y[inside], color=colours[category], linewidth=0)
            ax.plot(x, y, color="0.25", linewidth=0.6)
            cuts = self.thresholds[row][np.isfinite(self.thresholds[row])]
            ax.vlines(cuts, base, base + 1, color="0.35", linewidth=0.6, linestyle=(0, (3, 2)))
        ax.set(xlim=(low, high), ylim=(0.9 - len(order), 1))
        ax.tick_params(axis="y", length=0)
        ax.spines[["top", "right", "left"]].set_visible(False)
