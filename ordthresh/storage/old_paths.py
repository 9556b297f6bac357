"""Lets a plain `pickle.load` find a name where an earlier release had it.

A pickle names each class by its module. If that module has gone, an empty one takes its place.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_PROVIDERS: dict[str, dict[str, Callable[[], Any]]] = {}  # by module and name


def found_at(path: str) -> Any:
    """What has this path within the package today; None if nothing does."""
    module, name = _split(path)
    return vars(_module(module)).get(name)


def provide(path: str, provider: Callable[[], Any]) -> None:
    """Call `provider` whenever this path is asked for."""
    module, name = _split(path)
    known = _PROVIDERS.setdefault(module, {})
    known[name] = provider

    def missing(attribute: str) -> Any:
        if attribute not in known:
            raise AttributeError(f"module {module!r} has no attribute {attribute!r}")
        return known[attribute]()

    vars(_module(module)).update(__getattr__=missing)


def _split(path: str) -> tuple[str, str]:
    module, _, name = f"ordthresh.{path}".rpartition(".")
    return module, name


def _module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, ModuleType(name))
