"""What is found from a fit's rows when it is first asked for, and then outlives them.

A function becomes such a *finding* by the decorator. Nothing else writes to `Fit.found`, and
`without_rows` makes every finding that there is, so none can be forgotten.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

from ordthresh._messages import silenced
from ordthresh.inference.fit import Fit

Find = TypeVar("Find", bound=Callable[..., Any])
AnyFit = TypeVar("AnyFit", bound=Fit)


@dataclass(frozen=True)
class _Finding:
    kind: type[Fit]
    make: Callable[[Any], object]


_FINDINGS: dict[str, _Finding] = {}


def finding(
    name: str, of: type[Fit] = Fit, usual: Callable[[Any], object] | None = None
) -> Callable[[Find], Find]:
    """Keep what a function of a fit returns, for each value of its further positional arguments.

    `name` is its key in saved files, and never changes. Before the rows of a fit `of` that class
    are removed, the function is called. If it needs further arguments, or is not always wanted,
    `usual` is called in its place, and asks for the findings that are to be kept.
    """

    def decorate(find: Find) -> Find:
        @functools.wraps(find)
        def kept(fit: Fit, *which: Any, **given: Any) -> Any:
            if (key := " ".join([name, *map(str, which)])) not in fit.found:
                fit.found[key] = find(fit, *which, **given)
            return fit.found[key]

        assert name not in _FINDINGS
        _FINDINGS[name] = _Finding(of, usual or kept)
        return cast(Find, kept)

    return decorate


def without_rows(fit: AnyFit) -> AnyFit:
    """The fit with all its findings made, and then with nothing as long as its rows."""
    if fit.data is not None:
        for own in _FINDINGS.values():
            with silenced(), suppress(ValueError):  # it will say why not if it is asked for
                if isinstance(fit, own.kind):
                    own.make(fit)
    found = {
        key: replace(value, data=None, estimate=value.estimate.without_rows())
        if isinstance(value, Fit)
        else value
        for key, value in fit.found.items()
    }
    settings = replace(fit.settings, clusters=None, survey=None, staying=None)
    return replace(
        fit, data=None, estimate=fit.estimate.without_rows(), settings=settings, found=found
    )
