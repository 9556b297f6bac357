"""The summary of a fit with random effects."""

from __future__ import annotations

from collections.abc import Sequence

from ordthresh._messages import NotApplicable, Note, listing
from ordthresh.data.random.factors import RandomFactor
from ordthresh.inference.mixed import boundary, variances
from ordthresh.inference.mixed.mixed_fit import MixedFit
from ordthresh.reporting import fit_summary
from ordthresh.reporting.summary import Summary, Table, number, p_value


def summarise(
    fit: MixedFit,
    notes: Sequence[Note],
    alpha: float,
    title: str | None,
    response: str | None,
    names: Sequence[str] | None,
) -> Summary:
    response, factors = response or fit.schema.response, fit.schema.factors
    one_intercept = fit.spec.random.n_effects == 1 and not factors[0].has_slopes
    lines = [
        fit_summary.equation_line(fit, response, " - b" if one_intercept else " - z'b"),
        *fit_summary.model_lines(fit),
        *_random_lines(fit),
        f"Estimator: maximum likelihood, {_approximation(fit)}",
        *_tests_line(fit),
        "Coefficients are subject-specific: they compare ratings at the same b, and are usually "
        "larger than the population averages of ThresholdModel",
    ]
    blocks = fit_summary.parameter_blocks(fit, alpha, names)
    blocks += [_variance_block(fit, alpha, names), *_test_block(fit)]
    title = title or f"Mixed threshold model for {response}"
    return Summary(title, lines, fit_summary.facts(fit), blocks, [note.text for note in notes])


def _random_lines(fit: MixedFit) -> list[str]:
    factors = fit.schema.factors
    effects = [
        ", ".join(factor.effects) + " (in independent terms)" * (len(factor.term_sizes) > 1)
        for factor in factors
    ]
    if not fit.spec.random.joins_subjects:
        return [f"Random effects: b is normal, for each subject ({factors[0].name}): {effects[0]}"]
    return [
        "Random effects: b is normal, and independent between factors"
        + " and between their levels" * (not fit.spec.random.are_correlated),
        *(
            f"Random factor {factor.name}, {len(factor.combinations):,} levels: {own}"
            + _relation(factor)
            for factor, own in zip(factors, effects, strict=True)
        ),
    ]


def _relation(factor: RandomFactor) -> str:
    if factor.axes:
        powers = " * ".join(f"rho[{axis}] ** gap" for axis in factor.axes)
        return f", with the correlation {powers}"
    return "" if factor.kinship is None else "; the kinship's covariance is Var * K"


def _tests_line(fit: MixedFit) -> list[str]:
    few = listing(fit.settings.few_units, quote=False)
    line = f"Tests: errors adjusted to REML (adj err), t on Satterthwaite's df; few units of {few}"
    return [line] * fit.is_adjusted


def _approximation(fit: MixedFit) -> str:
    if fit.settings.by_propagation:
        return "expectation propagation"
    if fit.n_quad == 1:
        return "Laplace approximation"
    grid = " x ".join([str(fit.n_quad)] * fit.spec.random.n_effects)
    return f"adaptive Gauss-Hermite quadrature, {grid} nodes"


def _variance_block(fit: MixedFit, alpha: float, names: Sequence[str] | None) -> Table:
    table = variances.components(fit, alpha)
    labels = list(table.index)
    if names is not None:
        labels[: fit.spec.n_random] = list(names)[fit.spec.covariance.start :]
    header = ["Random effects", "estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = zip(labels, table.to_numpy(), strict=True)
    return Table(header, [[label, *map(number, values)] for label, values in rows])


def _test_block(fit: MixedFit) -> list[Table]:
    if not boundary.is_testable(fit):
        return []
    try:
        test = boundary.against_independence(fit)
    except NotApplicable:  # the smaller model does not converge
        return []
    header = ["Likelihood-ratio test", "statistic", "mixture df", "p-value"]
    row = ["No random effects", number(test.statistic), f"{test.df - 1:g} and {test.df:g}"]
    return [Table(header, [[*row, p_value(test.pvalue)]])]
