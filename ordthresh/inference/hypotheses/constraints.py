"""Linear hypotheses, from text or matrices, as coefficients of the parameters."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ordthresh._messages import listing, suggestion
from ordthresh._typing import FloatArray
from ordthresh.data.reading.other_frames import to_pandas

_FRACTION = re.compile(r"-?[\d.]+/-?[\d.]+")


def read_constraints(given: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """R and q of the hypothesis R params = q."""
    if isinstance(given, list | tuple) and given and all(isinstance(v, str) for v in given):
        given = ", ".join(given)
    if isinstance(given, str):
        return _from_text(given, names)
    if isinstance(given, patsy.LinearConstraint):
        given = given.coefs, given.constants
    if isinstance(given, Mapping):
        rows = [_position(name, names) for name in given]
        given = np.eye(len(names))[rows], list(given.values())
    pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
    matrix, values = given if pair else (given, 0.0)
    matrix = to_pandas(matrix)
    if isinstance(matrix, pd.Series) and set(matrix.index) <= set(names):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and set(matrix.columns) <= set(names):
        matrix = matrix.reindex(columns=list(names), fill_value=0.0)
    try:
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.broadcast_to(np.ravel(np.asarray(values, dtype=float)), len(matrix))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "A hypothesis is a string, a matrix R, or a pair (R, q) with a value for each row."
        ) from error
    if matrix.shape[1:] != (len(names),) or not len(matrix):
        raise ValueError(
            f"The hypothesis has shape {matrix.shape}, but needs a column for each of the "
            f"{len(names)} parameters ({listing(names)})."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Each row of a hypothesis must be finite and involve some parameter.")
    return matrix, values


def _position(name: Any, names: Sequence[str]) -> int:
    if isinstance(name, int | np.integer) and 0 <= name < len(names):
        return int(name)
    if name not in names:
        raise ValueError(f"There is no parameter {name!r}.{suggestion(name, names)}")
    return names.index(name)


def _from_text(text: str, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    # patsy would read a threshold named 1/2 as a number, so names are replaced beforehand.
    present = sorted((name for name in names if name in text), key=len, reverse=True)
    used: dict[str, str] = {}

    def replaced(match: re.Match[str]) -> str:
        return used.setdefault(match[0], f"_p{len(used)}_")

    pattern = r"(?<![\w.])(?:" + "|".join(map(re.escape, present)) + r")(?![\w.\[:])"
    plain = re.sub(pattern, replaced, text) if present else text
    _require_no_ambiguous_fraction(plain, used)
    try:
        found = patsy.DesignInfo([*used.values(), "_none_"]).linear_constraint(plain)
    except (patsy.PatsyError, ValueError, ZeroDivisionError) as error:
        words = re.findall(r"[^\W\d][^\s=,+*]*", re.sub(r"_p\d+_", " ", plain))
        cause = f"there is no parameter {words[0]!r}" if words else "it is not linear equations"
        hint = suggestion(words[0], names) if words else ""
        raise ValueError(
            f"The hypothesis {text!r} could not be read: {cause}.{hint} The parameters are "
            f"{listing(names, 12)}."
        ) from error
    matrix = np.zeros((len(found.coefs), len(names)))
    matrix[:, [names.index(name) for name in used]] = found.coefs[:, :-1]
    return matrix, found.constants.ravel()


def _require_no_ambiguous_fraction(plain: str, used: Mapping[str, str]) -> None:
    fractions = {ours: name for name, ours in used.items() if _FRACTION.fullmatch(name)}
    for spec in plain.split(","):
        left, _, right = spec.rpartition("=")
        if left and right.strip() in fractions and not any(ours in left for ours in fractions):
            name = fractions[right.strip()]
            raise ValueError(
                f"{name} in the hypothesis could be a number or the threshold of that name. "
                "Write the number as a decimal, or move the threshold left of the '='."
            )
