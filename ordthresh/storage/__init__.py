"""The format in which models, results and links are pickled. docs/saving.md describes it.

A pickle is the call ``ordthresh.storage.restore(state)``, so that name must never change.
"""

from __future__ import annotations

import importlib
import sys
from typing import Any

from ordthresh._storable import Storable
from ordthresh.storage import first_release, second_release
from ordthresh.storage.files import load
from ordthresh.storage.plain_values import Reader, Writer, later_version_error
from ordthresh.storage.record import FORMAT

__all__ = ["FORMAT", "load", "restore", "state_of", "upgrade"]


def state_of(value: Storable) -> dict[str, Any]:
    """The plain values from which `restore` makes the object again."""
    version = importlib.import_module("ordthresh").__version__
    return {"format": FORMAT, "version": version, "content": Writer().plain(value)}


def restore(state: dict[str, Any]) -> Any:
    """The object that a state describes. Unpickling calls this."""
    if state["format"] > FORMAT:
        reason = f"it is in format {state['format']}, and this version reads up to {FORMAT}"
        raise later_version_error(state.get("version"), reason)
    return Reader(state["version"], state["format"]).whole(state["content"])


def upgrade(target: Storable, attributes: dict[str, Any]) -> None:
    """Fill an empty object from its attributes, which a release pickled as they were."""
    if not second_release.upgrade(target, attributes):
        first_release.upgrade(target, attributes)


Storable._storage = sys.modules[__name__]
