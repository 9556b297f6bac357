"""The values that a formula takes from its caller, stored as text and bytes.

A value that cannot be stored, or cannot be found again, is left out. The results still open, and
only a prediction that needs the value raises an error.
"""

from __future__ import annotations

import contextlib
import copyreg
import importlib
import io
import pickle
import sys
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

# cloudpickle stores lambdas and local functions as bytecode, which suits one version of Python.
_CLOUDPICKLE = f"cloudpickle for {sys.implementation.cache_tag}"

_LIBRARIES = ("numpy", "pandas", "scipy", "builtins")

Stored = dict[str, Any]  # the ways to rebuild one value, best first


def is_from_a_library(function: Any) -> bool:
    is_module = isinstance(function, types.ModuleType)
    home = function.__name__ if is_module else str(getattr(function, "__module__", ""))
    is_ufunc = isinstance(getattr(function, "__self__", function), np.ufunc)
    return home.partition(".")[0] in _LIBRARIES or is_ufunc


def is_users_code(value: Any) -> bool:
    is_code = callable(value) or isinstance(value, types.ModuleType)
    return isinstance(value, np.vectorize) or (is_code and not is_from_a_library(value))


def store(value: Any) -> Stored:
    if isinstance(value, types.ModuleType):
        return {"module": value.__name__}
    stored: Stored = {}
    if type(value).__module__.startswith("patsy."):  # patsy refuses to pickle its objects
        with contextlib.suppress(Exception):
            return {"attributes": pickle.dumps((type(value), vars(value)))}
    with contextlib.suppress(Exception):
        stored["pickle"] = _pickled(value, pickle.Pickler)
    # pickle stores only the name of a function, and another process has another __main__.
    if not stored or b"__main__" in stored["pickle"]:
        with contextlib.suppress(Exception):
            import cloudpickle

            stored = {_CLOUDPICKLE: _pickled(value, cloudpickle.Pickler), **stored}
    return stored


def _pickled(value: Any, base: Any) -> bytes:
    class Pickler(base):
        # SciPy's Normal(mu=1, sigma=2) would come back as the standard normal, because its
        # __new__ is called without arguments. The oldest protocols do not call it.
        dispatch_table = {
            **(copyreg.dispatch_table if base is pickle.Pickler else base.dispatch_table),
            getattr(stats, "Normal", None): lambda normal: normal.__reduce_ex__(1),
        }

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def restore(stored: Mapping[str, Stored]) -> dict[str, Any]:
    """Those of the named values that can be rebuilt here."""
    values = {}
    for name, ways in stored.items():
        for way, content in ways.items():
            with contextlib.suppress(Exception):  # unpickling runs the user's code
                values[name] = _rebuilt(way, content)
                break
    return values


def _rebuilt(way: str, content: Any) -> Any:
    if way == "module":
        return importlib.import_module(content)
    if way == "attributes":
        kind, attributes = pickle.loads(content)
        value = object.__new__(kind)
        vars(value).update(attributes)
        return value
    if way not in ("pickle", _CLOUDPICKLE):
        raise ValueError(f"The value was stored by {way}.")
    return pickle.loads(content)
