"""The options of a mixed model and of its `fit`, checked against what it can honour."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ordthresh._messages import choose, reject_unknown, show
from ordthresh.data.design import Design
from ordthresh.data.request import Request
from ordthresh.estimators.mixed.noise import is_smooth
from ordthresh.estimators.mixed.quadrature import rules
from ordthresh.links import Link
from ordthresh.models.base import OPTIONS
from ordthresh.models.compatibility import MIXED
from ordthresh.spec.specification import Specification


def require_random_part(request: Request) -> None:
    """Refuse a model without random effects, or with a `re_formula` and no `groups`."""
    if not request.random_terms:
        raise ValueError(
            "MixedThresholdModel needs groups=, the subject that is rated repeatedly, or random "
            "terms such as (1 | plot) in its formula. For independent ratings use ThresholdModel."
        )
    if "groups" not in request.roles and request.terms["random"] != ((),):
        raise ValueError(
            "re_formula gives the effects of groups=, which is missing. With random terms in the "
            "formula, write slopes there: (1 + week | plot)."
        )


def accepted_options(
    where: str, given: Mapping[str, Any], further: tuple[str, ...]
) -> dict[str, Any]:
    """The options to pass on. Those of `ThresholdModel` and the `further` ones are known."""
    given = MIXED.without_refused(given)
    reject_unknown(
        where, given, [name for name in (*OPTIONS, *further) if name not in MIXED.refused]
    )
    return given


def supported_link(link: Link) -> Link:
    """The link, if its shapes are fixed and its support is unbounded."""
    if link.free_shapes:
        raise ValueError(
            f"MixedThresholdModel cannot estimate the link's shape {' and '.join(link.free_shapes)}"
            ". Give it a value in the link, or use ThresholdModel."
        )
    if np.isfinite(link.support).any():
        raise ValueError(
            f"MixedThresholdModel cannot use the link {link.name}: its support is bounded, so "
            "some values of a normal random effect would make a rating impossible. Use a link "
            "with unbounded support, or ThresholdModel."
        )
    return link


def require_smooth_link(spec: Specification) -> None:
    """Several factors leave no choice but the Laplace approximation."""
    if spec.random.joins_subjects and not is_smooth(spec.link):
        raise ValueError(
            f"{_needs_smoothness(spec.link)} Several random factors, kinship and ar1 need another "
            "link."
        )


def read_n_quad(n_quad: Any, design: Design, spec: Specification) -> int | None:
    """The number of nodes that the user asked for; None to have it chosen."""
    if n_quad is None:
        return None
    if not isinstance(n_quad, numbers.Integral) or isinstance(n_quad, bool) or n_quad < 1:
        raise ValueError(
            f"n_quad={show(n_quad)} must be a whole number, 1 or more. Leave it out to have "
            "it chosen."
        )
    if spec.random.joins_subjects:
        if n_quad != 1:
            raise ValueError(
                f"n_quad={n_quad} needs a single random factor with independent levels. Leave "
                "it out; approximation='ep' is the more accurate choice here."
            )
        return 1
    rules.require_room(design, int(n_quad))
    if n_quad == 1 and not is_smooth(spec.link):
        raise ValueError(f"{_needs_smoothness(spec.link)} Leave n_quad out.")
    return int(n_quad)


def read_approximation(
    approximation: Any, n_quad: Any, design: Design, spec: Specification
) -> str | None:
    """The one to use; None for the usual way with independent levels."""
    if approximation is None:
        if not spec.random.are_correlated:
            return None
        return "ep" if read_n_quad(n_quad, design, spec) is None else "laplace"
    choose("approximation", approximation, ("laplace", "ep"))
    if n_quad is not None and (approximation == "ep" or read_n_quad(n_quad, design, spec) != 1):
        raise ValueError(f"approximation={approximation!r} takes no n_quad. Leave one of them out.")
    if not is_smooth(spec.link):
        raise ValueError(
            f"approximation={approximation!r} needs a smooth density, and that of the link "
            f"{spec.link.name} has a corner. Leave it out."
        )
    if approximation == "ep" and design.subject is not None and (design.subject_weights != 1).any():
        raise ValueError(
            "approximation='ep' needs each subject on its own, and freq_weights count identical "
            "ones. Leave it out: the quadrature of one factor is more accurate still."
        )
    return approximation


def _needs_smoothness(link: Link) -> str:
    return (
        "The Laplace approximation (n_quad=1) needs a smooth density, and that of the link "
        f"{link.name} has a corner."
    )
