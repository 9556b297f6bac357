"""Which options go together: what each method takes, and what each kind of model rules out.

The tables of docs/reference.md are checked against these.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ordthresh._messages import show
from ordthresh.data.dataset import Dataset
from ordthresh.estimators.sandwich.covariances import KINDS
from ordthresh.spec.specification import Specification

# statsmodels' names for its optimisers all ask for the maximum, which Newton's method finds.
OPTIMISERS = ("newton", "bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "minimize", "basinhopping")
COV_TYPES = tuple(KINDS)
COV_STRUCTS = ("exchangeable", "independence", "ar1", "unstructured")
_ITERATIVE = ("start_params", "maxiter", "tol", "gtol", "callback")


@dataclass(frozen=True)
class FitMethod:
    """The `cov_types` and the own `options` of a method. Its `default` may differ with groups."""

    cov_types: tuple[str, ...]
    options: tuple[str, ...]
    default: str
    default_with_groups: str


METHODS = {
    "ml": FitMethod(COV_TYPES, ("bias_reduction", *_ITERATIVE), "nonrobust", "CR3"),
    "sls": FitMethod(("nonrobust", "CR0"), ("pseudocount",), "CR0", "CR0"),
    "wls0": FitMethod(("nonrobust", "CR0"), ("pseudocount",), "nonrobust", "nonrobust"),
    "wls": FitMethod(("nonrobust", "CR0"), ("pseudocount",), "nonrobust", "nonrobust"),
    "gee": FitMethod(
        ("nonrobust", "CR0", "CR3", "pooled"), ("cov_struct", *_ITERATIVE), "CR3", "CR3"
    ),
}


@dataclass(frozen=True)
class Restriction:
    """What one kind of model or of data allows.

    The errors say why not, with {} for what was asked. `refused` has the error for each option
    that must be left out, of the model or of its fit.
    """

    title: str
    methods: tuple[str, ...] = tuple(METHODS)
    bias_reduction: bool = True
    cov_structs: tuple[str, ...] = COV_STRUCTS
    cov_types: tuple[str, ...] = COV_TYPES
    refused: Mapping[str, str] = field(default_factory=dict)
    why_not_estimator: str = ""
    why_not_cov_type: str = ""

    def without_refused(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The other options. A refused one raises an error unless it is switched off."""
        for name, value in given.items():
            if name in self.refused and not _is_switched_off(value):
                raise ValueError(self.refused[name].format(name))
        return {name: value for name, value in given.items() if name not in self.refused}

    def require_estimator(self, method: Any, reduced: bool = False, cov_struct: Any = None) -> None:
        if not isinstance(method, str) or method_named(method) not in self.methods:
            asked = f"method={show(method)}"
        elif reduced and not self.bias_reduction:
            asked = "bias_reduction=True"
        elif "cov_struct" in METHODS[method_named(method)].options:
            if cov_struct in self.cov_structs:
                return
            asked = f"cov_struct={show(cov_struct)}"
        else:
            return
        raise ValueError(self.why_not_estimator.format(asked))

    def require_cov_type(self, name: Any) -> None:
        if not isinstance(name, str) or name not in self.cov_types:
            raise ValueError(self.why_not_cov_type.format(f"cov_type={show(name)}"))


def method_named(name: str) -> str:
    return "ml" if name in OPTIMISERS else name


def _is_switched_off(value: Any) -> bool:
    """Whether an option is None, False or 0, and so asks nothing of a model that lacks it."""
    return value is None or (isinstance(value, numbers.Real) and value == 0)


def _all_but(whole: tuple[str, ...], *left_out: str) -> tuple[str, ...]:
    return tuple(name for name in whole if name not in left_out)


def _each(start: str, reasons: Mapping[str, str]) -> dict[str, str]:
    """`reasons` are by the names of some options, with spaces between."""
    return {name: f"{start} {why}" for names, why in reasons.items() for name in names.split()}


NO_GROUPS = Restriction(
    "no `groups`",
    methods=_all_but(tuple(METHODS), "gee"),
    why_not_estimator="{} needs groups=, the subject that is rated repeatedly.",
)
NO_TIME = Restriction(
    "no `time`",
    cov_structs=("exchangeable", "independence"),
    why_not_estimator="{} has an association for each pair of occasions, so the model needs time=. "
    "Pass it, or use 'exchangeable'.",
)
NO_SURVEY = Restriction(
    "no survey",
    cov_types=_all_but(COV_TYPES, "survey"),
    why_not_cov_type="{} needs a model with sampling_weights= or strata=.",
)
SCALE = Restriction(
    "`scale`",
    methods=("ml", "gee"),
    why_not_estimator="{} is linear and cannot fit scale effects. Use 'ml' or 'gee'.",
)
FREE_SHAPE = Restriction(
    "an estimated shape of the link",
    methods=("ml",),
    bias_reduction=False,
    why_not_estimator="{} cannot estimate the link's shape <shapes>. Give it a value in the link, "
    "or use plain method='ml'.",
)
SURVEY = Restriction(
    "a survey",
    methods=("ml",),
    bias_reduction=False,
    cov_types=("survey",),
    refused={
        "freq_weights": "A survey (sampling_weights= or strata=) cannot have freq_weights too, "
        "since its variance needs each sampling unit. Repeat the rows as their counts say.",
        "dropout": "dropout= cannot be used in a survey (sampling_weights= or strata=). Use the "
        "survey's longitudinal weights, which allow for attrition, as sampling_weights.",
    },
    why_not_estimator="{} cannot honour a survey's sampling_weights and strata. Use plain "
    "method='ml', whose errors allow for the design.",
    why_not_cov_type="{} does not allow for a survey's sampling_weights and strata. Leave it out "
    "to get 'survey', and name any clusters with groups=.",
)
DROPOUT = Restriction(
    "`dropout`",
    methods=("ml", "gee"),
    bias_reduction=False,
    cov_structs=("independence",),
    cov_types=("CR3", "CR0"),
    why_not_estimator="{} cannot honour the weights of dropout=. Use plain method='ml', or "
    "method='gee' with cov_struct='independence'.",
    why_not_cov_type="{} does not allow for the estimated weights of dropout=. Use 'CR3', the "
    "default, or 'CR0'.",
)
DASK = Restriction(
    "a Dask DataFrame",
    methods=_all_but(tuple(METHODS), "gee"),
    bias_reduction=False,
    refused=_each(
        "{}= is not available for a Dask DataFrame.",
        {
            "sampling_weights strata dropout": "Fit data.compute(), after selecting the columns "
            "that the model needs."
        },
    ),
    why_not_estimator="{} is not available for a Dask DataFrame. Use plain method='ml' or least "
    "squares, or fit data.compute() if it fits in memory.",
)
MIXED = Restriction(
    "`MixedThresholdModel`",
    methods=("ml",),
    bias_reduction=False,
    cov_types=("nonrobust",),
    refused=_each(
        "MixedThresholdModel does not take {}.",
        {
            "sampling_weights strata": "For a survey, use ThresholdModel.",
            "dropout": "Its likelihood allows for leaving that depends on earlier ratings, "
            "unweighted.",
            "populations bias_reduction pseudocount cov_struct": "It belongs to ThresholdModel, "
            "which has no random effects.",
            "cov_kwds use_t": "Tests rest on the likelihood's own curvature.",
            "vc_formula exog_vc": "Write further factors as random terms of the formula: "
            "y ~ x + (1 | a) + (1 | b).",
            "reml": "The estimates are those of maximum likelihood.",
            "free": "All variances and covariances of the random effects are estimated.",
        },
    ),
    why_not_estimator="{} does not apply to MixedThresholdModel, which is fitted by maximum "
    "likelihood. Leave it out, or use ThresholdModel.",
    why_not_cov_type="{} does not apply to MixedThresholdModel, whose likelihood allows for "
    "repeated ratings itself. Leave it out; result.bootstrap() gives errors that do not rely on "
    "the model.",
)
TRANSITION = Restriction(
    "`TransitionModel`",
    methods=("ml",),
    cov_types=_all_but(COV_TYPES, "pooled"),
    refused=_each(
        "A TransitionModel has no option {!r}.",
        {
            "subsamples": "A path has one state at each occasion. If each subsample is followed "
            "over time, make it the subject, and fit with cov_type='cluster' and "
            "cov_kwds={{'groups': data['plot']}} so that subsamples do not count as replicates. "
            "Otherwise use ThresholdModel.",
            "populations": "Those are for least squares, and it is fitted by maximum likelihood.",
            "dropout": "Its likelihood already allows for dropout that depends on earlier ratings.",
            "sampling_weights strata": "It does not fit the data of a survey.",
        },
    ),
    why_not_estimator="{} is for ratings whose dependence is not in the equation, and would be "
    "biased here. Use method='ml', with cov_type='CR3' for a sandwich.",
    why_not_cov_type="{} is for ratings whose dependence is not in the equation. Use the default, "
    "or 'CR3' for a sandwich.",
)
RESTRICTIONS = (
    *(NO_GROUPS, NO_TIME, NO_SURVEY, SCALE, FREE_SHAPE),
    *(SURVEY, DROPOUT, DASK, MIXED, TRANSITION),
)


def require_one_kind_of_weight(options: Mapping[str, Any]) -> None:
    if options.get("sampling_weights") is not None or options.get("strata") is not None:
        SURVEY.without_refused(options)


def restrictions_on(dataset: Dataset, spec: Specification) -> Iterator[Restriction]:
    """Those of a model without random effects, in the order in which they are checked."""
    schema = dataset.schema
    if schema.chain is not None:
        yield TRANSITION
    if "groups" not in schema.roles:
        yield NO_GROUPS
    if spec.n_scale:
        yield SCALE
    if shapes := " and ".join(spec.link.free_shapes):
        why = FREE_SHAPE.why_not_estimator.replace("<shapes>", shapes)
        yield replace(FREE_SHAPE, why_not_estimator=why)
    yield NO_SURVEY if dataset.tally.survey is None else SURVEY
    if schema.dropout is not None:
        yield DROPOUT
    if schema.occasions is None:
        yield NO_TIME
    if dataset.source is not None and dataset.ratings is None:
        yield DASK
