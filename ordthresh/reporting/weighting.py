"""What the summary says of sampling weights and dropout weights."""

from __future__ import annotations

from collections.abc import Iterator

from statsmodels.tools.sm_exceptions import ValueWarning

from ordthresh._messages import Note, listing
from ordthresh.data.reading.columns import text
from ordthresh.data.replication import Replication
from ordthresh.inference.fit import Fit
from ordthresh.reporting.summary import Table

# With fewer degrees of freedom a survey's variance is too rough for its t interval to make up.
_FEWEST_DF = 8
# From so many degrees of freedom the critical value hardly changes.
_AMPLE_DF = 30


def weight_lines(fit: Fit) -> list[str]:
    schema, survey = fit.schema, fit.tally.survey
    if fit.tally.dropout is not None:
        return [f"Weights: 1 / chance of still being seen, dropout ~ {schema.dropout}"]
    if survey is None:
        return []
    named = {role: schema.title(name) for role, name in schema.roles.items()}
    weights = "equal"
    if "sampling_weights" in named:
        extent = f"{survey.smallest:.3g} to {survey.largest:.3g} times their mean"
        weights = f"{named['sampling_weights']}, from {extent}"
    strata = f" in {survey.n_strata:,} strata ({named['strata']})" if "strata" in named else ""
    return [
        f"Sampling weights: {weights}",
        f"Survey: {survey.n_units:,} sampling units ({named.get('groups', 'rows')}){strata}",
    ]


def visit_blocks(fit: Fit) -> list[Table]:
    """The subjects who are left at each visit, and the range of their weights."""
    schema, visits = fit.schema, fit.tally.dropout
    if visits is None or schema.occasions is None:
        return []
    time = schema.title(schema.roles["time"])
    rows = [
        [f"{time} {text(occasion)}", f"{subjects:,.0f}", f"{smallest:.2f}", f"{largest:.2f}"]
        for occasion, subjects, smallest, largest in zip(
            schema.occasions, visits.subjects, visits.smallest, visits.largest, strict=True
        )
    ]
    return [Table(["Dropout", "subjects left", "smallest weight", "largest weight"], rows)]


def weight_notes(fit: Fit) -> Iterator[Note]:
    small, survey = fit.settings.small_levels, fit.tally.survey
    if (
        fit.tally.dropout is not None
        and Replication(dict(small), fit.settings.mostly_small).needs_pooling
    ):
        yield Note(
            f"Some levels of {listing(small, quote=False)} have only {min(small.values()):g} "
            "subjects. Weighted subjects do not share one variance, so it is not pooled, and "
            "tests of those levels may reject too often. MixedThresholdModel needs no weights.",
            ValueWarning,
        )
    if survey is None:
        return
    df, occupied = survey.n_units - survey.n_strata, fit.estimate.covariance.n_clusters or 0
    if df < _FEWEST_DF:
        yield Note(
            f"The survey has too few sampling units ({survey.n_units}, for {df} df) for its "
            "variance to be reliable. Check that groups= names the primary sampling unit.",
            ValueWarning,
        )
    elif occupied < min(df / 2, _AMPLE_DF):
        yield Note(
            f"Only {occupied:g} of the {survey.n_units:,} sampling units hold any of these "
            f"ratings, so the variance is less precise than its {df:,} df suggest, and intervals "
            "are too short. Widen the subset.",
            ValueWarning,
        )
    elif fit.tally.subjects is None and len(fit.schema.occasions or ()) > 1:
        yield Note(
            "Each row is taken as a sampling unit. If the same people were rated again, these "
            "standard errors are wrong: name them, or the units that hold them, with groups=."
        )
