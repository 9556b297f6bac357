"""The summary of a threshold model's fit."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from ordthresh._messages import Note, listing
from ordthresh.data.reading.columns import text
from ordthresh.inference.fit import Fit
from ordthresh.inference.odds import is_logit
from ordthresh.reporting.summary import Summary, Table, estimates_table, number
from ordthresh.reporting.weighting import visit_blocks, weight_lines
from ordthresh.spec.families import CUMULATIVE

_MOST_THRESHOLDS = 200


def summarise(
    fit: Fit,
    notes: Sequence[Note],
    alpha: float = 0.05,
    title: str | None = None,
    response: str | None = None,
    names: Sequence[str] | None = None,
) -> Summary:
    response = response or fit.schema.response
    kind = "Threshold" if fit.schema.chain is None else "Transition"
    lines = [
        equation_line(fit, response),
        *model_lines(fit),
        *_transition_lines(fit),
        estimator_line(fit),
        *weight_lines(fit),
        covariance_line(fit),
    ]
    blocks = [*parameter_blocks(fit, alpha, names), *_association_block(fit), *visit_blocks(fit)]
    return Summary(
        title or f"{kind} model for {response}",
        lines,
        facts(fit),
        blocks,
        [n.text for n in notes],
    )


def equation_line(fit: Fit, response: str, further: str = "") -> str:
    """`further` is subtracted from the threshold too."""
    spec, schema = fit.spec, fit.schema
    location = "theta[j, t]" if schema.by_time else "theta[j]"
    location += " + w'nu[j]" * bool(spec.n_nominal) + " - x'beta" * bool(spec.n_slopes)
    location += " - offset" * ("offset" in schema.roles) + further
    argument = f"({location}) / exp(s'zeta)" if spec.n_scale else location
    probability = spec.family.wording.probability.format(y=response)
    return f"Equation: {probability} = F({argument}), link {spec.link.name}"


def model_lines(fit: Fit) -> list[str]:
    schema, structure = fit.schema, fit.spec.cutpoints.structure
    labels = [text(label) for label in schema.categories]
    labels = labels if len(labels) <= 12 else [*labels[:3], "...", *labels[-2:]]
    lines = [f"Categories: {' < '.join(labels)}; a positive effect moves ratings up"]
    if schema.formula is not None:
        lines.insert(0, f"Formula: {schema.formula}")
    if (family := fit.spec.family) != CUMULATIVE:
        odds = f"; exp(effect) multiplies the odds of {family.wording.odds}"
        lines.append(f"Family: {family.name}{odds if is_logit(fit.spec.link) else ''}")
    return lines if structure == "flexible" else [*lines, f"Thresholds: {structure}"]


def _transition_lines(fit: Fit) -> list[str]:
    schema, chain = fit.schema, fit.schema.chain
    if chain is None:
        return []
    start = "the first visit" if chain.baseline is None else schema.title(chain.baseline)
    ends = listing(map(text, compress(schema.categories, chain.absorbing)), 12, quote=False)
    return [f"Each rating is given the previous one, from {start}; absorbing: {ends or 'none'}"]


def estimator_line(fit: Fit) -> str:
    settings, method = fit.settings, fit.estimate.method
    line, repeated = method.description, fit.tally.subjects not in (None, fit.tally.ratings)
    if not fit.weighting.has_likelihood:
        line = f"weighted {line}"
    elif (
        fit.estimate.llf is not None
        and method.independent
        and repeated
        and fit.schema.chain is None
    ):
        line += ", ratings taken as independent"
    if settings.pseudocount:
        line += f", pseudocount={settings.pseudocount:g}"
    return f"Estimator: {line}"


def covariance_line(fit: Fit) -> str:
    kind, roles = fit.cov_kind, fit.schema.roles
    over = f"subjects ({fit.schema.title(roles['groups'])})" if "groups" in roles else "rows"
    reference = "" if fit.df is None else f", t on {round(fit.df, 1):g} df"
    over += ", allowing for the estimated weights" * fit.weighting.is_estimated
    return f"Covariance: {kind.name}, {kind.description.format(over)}{_pooling(fit)}{reference}"


def _pooling(fit: Fit) -> str:
    covariance, small = fit.estimate.covariance, fit.settings.small_levels
    if (pooling := covariance.pooling) is None:
        return ""
    of_terms = f" of {listing(small, quote=False)}" * bool(small)
    others = (covariance.n_clusters or 0.0) - pooling.n_pooled
    kept = f"; {others:g} in larger levels keep their own" * (others > 0.5)
    return f"{of_terms} (dispersion {pooling.dispersion:.2f}{kept})"


def _count(value: float) -> str:
    return f"{value:,.0f}" if value == round(value) else f"{value:,.2f}"


def facts(fit: Fit) -> list[tuple[str, str]]:
    estimate, tally, occasions = fit.estimate, fit.tally, fit.schema.occasions
    proportions, state = estimate.proportions, estimate.convergence
    found = [("Ratings", _count(tally.ratings))]
    if tally.subjects is not None and not fit.weighting.has_own_units:
        found.append(("Subjects", _count(tally.subjects)))
    if occasions is not None:
        found.append(("Occasions", _count(len(occasions))))
    found.append(("Rows dropped", _count(tally.dropped)))
    if proportions is not None:
        found.append(("Populations", _count(proportions.n_populations)))
    if proportions is not None and proportions.chi_square is not None:
        df = proportions.n_responses - fit.spec.size
        found.append((f"Residual chi-square, {df} df", f"{proportions.chi_square:.3f}"))
    if estimate.llf is not None and not fit.weighting.has_likelihood:
        found.append(("Pseudo-log-likelihood", f"{estimate.llf:.4f}"))
    elif estimate.llf is not None:
        found.append(("Log-likelihood", f"{estimate.llf:.4f}"))
        found.append(("AIC", f"{2 * (fit.spec.size - estimate.llf):.2f}"))
    if state.iterations is not None:
        verdict = "to a limit" if estimate.divergence else "yes"
        verdict = verdict if state.converged else "NO"
        found.append(("Converged", f"{verdict}, {state.iterations} iterations"))
        found.append(("Largest gradient", f"{state.gradient:.1e}"))
    return [*found, ("Condition number", f"{state.condition_number:.3g}")]


def parameter_blocks(fit: Fit, alpha: float, names: Sequence[str] | None = None) -> list[Table]:
    names = fit.names if names is None else list(names)
    if len(names) != len(fit.names):
        raise ValueError(
            f"xname needs {len(fit.names)} names, one for each of {listing(fit.names)}."
        )
    spec, (statistic, p_values) = fit.spec, fit.parameter_tests()
    # Zero is no null hypothesis for most shapes.
    statistic[spec.shapes] = p_values[spec.shapes] = np.nan
    limits = parameter_intervals(fit, alpha)
    columns = np.array([fit.params, fit.bse, statistic, p_values, *limits.T])
    spans = {
        "Effects": spec.slopes,
        "Thresholds": spec.thresholds,
        "Nominal effects": spec.nominal,
        "Scale effects": spec.scale,
        "Link shapes": spec.shapes,
    }
    blocks = []
    for title, span in spans.items():
        shown = np.arange(span.start, span.stop)
        if title == "Thresholds" and len(shown) > _MOST_THRESHOLDS:
            title, shown = f"Thresholds (10 of {len(shown):,})", shown[:: len(shown) // 9 - 1][:10]
        labels, letter = [names[i] for i in shown], "t" if fit.uses_t else "z"
        df = fit.parameter_df
        own = None if df is None else (fit.parameter_errors[shown], df[shown])
        blocks.append(estimates_table(title, labels, list(columns[:, shown]), letter, alpha, own))
    return blocks


def parameter_intervals(fit: Fit, alpha: float) -> np.ndarray:
    """Wald intervals, on the log scale for shapes that must be positive."""
    limits, link = fit.parameter_limits(alpha), fit.spec.link
    for position, name in enumerate(link.free_shapes, fit.spec.shapes.start):
        if name in link.positive_shapes:
            value = fit.finite_params[position]
            with np.errstate(over="ignore"):
                limits[position] = value * np.exp(limits[position] / value - 1)
    return limits


def association_table(fit: Fit) -> pd.DataFrame:
    """The local odds ratio of each pair of occasions, or one for all."""
    assert fit.estimate.association is not None
    log_odds, occasions = fit.estimate.association.log_odds, fit.schema.occasions
    if occasions is None:
        return pd.DataFrame(np.exp(log_odds), index=["all"], columns=["all"])
    index = pd.Index(list(occasions), name=fit.schema.title(fit.schema.roles["time"]))
    ratio = np.exp(log_odds)
    if not fit.schema.subsamples:
        np.fill_diagonal(ratio, np.nan)
    return pd.DataFrame(ratio, index=index, columns=index)


def _association_block(fit: Fit) -> list[Table]:
    if fit.estimate.association is None or fit.estimate.method.independent:
        return []
    table = association_table(fit)
    pairs = {"all pairs of ratings": table.iloc[0, -1]}
    if fit.settings.cov_struct in ("ar1", "unstructured"):
        first, second = np.triu_indices(len(table), 1)
        if fit.settings.times is not None and len(first):  # the nearest and the farthest pair
            gaps = np.abs(fit.settings.times[first] - fit.settings.times[second])
            first, second = (each[[gaps.argmin(), gaps.argmax()]] for each in (first, second))
        pairs = {
            f"{table.index.name} {text(table.index[i])} and {text(table.index[j])}": table.iat[i, j]
            for i, j in zip(first, second, strict=True)
        }
        if fit.schema.subsamples and fit.settings.cov_struct == "ar1":
            pairs["within an occasion"] = table.iat[0, 0]
        elif fit.schema.subsamples:
            own = zip(table.index, np.diag(table), strict=True)
            pairs |= {f"within {table.index.name} {text(when)}": ratio for when, ratio in own}
    rows = [[name, number(value)] for name, value in pairs.items()]
    return [Table(["Association", "local odds ratio"], rows)]
