"""Wording shared by errors and warnings."""

import datetime
import difflib
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from ordthresh._boundary import frames_inside
from ordthresh._progress import erase_progress

_WEIGHT = re.compile("weight|wei?gth|wgt|^[fp]?wt?s?$", re.IGNORECASE)
# The nearest name would do harm: a survey's weights, taken as counts, make p-values near zero.
_KINDS_OF_WEIGHT = (
    " A model takes two kinds of weight. freq_weights= counts identical rows, and so enlarges the "
    "sample. sampling_weights=, of a ThresholdModel, is for a survey's inverse chances of being "
    "sampled."
)

_is_silenced = ContextVar("ordthresh warnings are silenced", default=False)


def listing(values: Iterable[Any], limit: int = 6, quote: bool = True) -> str:
    """The first few values, separated by commas, and a count of the rest."""
    items = list(values)
    shown = [show(item) if quote else str(item) for item in items[:limit]]
    rest = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(shown) + rest


def show(value: Any) -> str:
    """A value as the user would type it: text in quotes, so that stray spaces can be seen."""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return repr(str(value)) if isinstance(value, str | np.str_) else str(value)


def suggestion(value: Any, known: Iterable[Any]) -> str:
    """' Did you mean ...?' with the nearest known name, or nothing if none is near."""
    by_text = {str(name).lower(): name for name in known}
    nearest = difflib.get_close_matches(str(value).lower(), by_text, n=1)
    return f" Did you mean {show(by_text[nearest[0]])}?" if nearest else ""


def choose(option: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value` if it is one of `allowed`; otherwise raise, suggesting the nearest."""
    if isinstance(value, str) and value in allowed:
        return value
    raise ValueError(
        f"{option}={show(value)} is not known.{suggestion(value, allowed)} "
        f"Choose from {listing(allowed, limit=20)}."
    )


def reject_unknown(where: str, given: Iterable[str], allowed: Collection[str]) -> None:
    """Raise for the first keyword that `where` does not take."""
    for name in given:
        if name not in allowed:
            hint = suggestion(name, allowed)
            if _WEIGHT.search(name) or "_weights" in hint:
                hint = _KINDS_OF_WEIGHT
            raise ValueError(
                f"{where} has no option {name!r}.{hint} "
                f"Its options are {listing(allowed, limit=30, quote=False)}."
            )


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, which is the one the user wrote."""
    if not _is_silenced.get():
        erase_progress()
        warnings.warn(message, category, stacklevel=frames_inside() + 1)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the package's warnings in this thread. `warnings.catch_warnings` would affect all."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


@dataclass(frozen=True)
class Note:
    """A remark for the summary. With a `category` it is also raised as a warning."""

    text: str
    category: type[Warning] | None = None


def announce(notes: Iterable[Note]) -> None:
    """Raise the warnings among `notes`."""
    for note in notes:
        if note.category is not None:
            warn(note.text, note.category)


@contextmanager
def blamed_on(doubts: Iterable[Note]) -> Iterator[None]:
    """An error inside may come of what is doubted, so it says that first."""
    try:
        yield
    except ValueError as error:
        if not (causes := " ".join(note.text for note in doubts)):
            raise
        raise ValueError(f"{causes} If the order is right, the fault is this: {error}") from None


class NotApplicable(ValueError, AttributeError, NotImplementedError):
    """A member of the results that this fit does not have. `hasattr` reports it as absent."""
