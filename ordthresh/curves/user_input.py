"""The user's values, counts and options become a checked curve-fitting problem."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import choose, listing, suggestion
from ordthresh._typing import FloatArray
from ordthresh.curves.problem import CurveProblem
from ordthresh.curves.samples import GroupedSample, RawSample, Sample
from ordthresh.data.reading import columns
from ordthresh.distributions._families import FAMILIES, CurveFamily, checked_parameter
from ordthresh.distributions._scipy import FamilyDistribution
from ordthresh.distributions._transforms import LOG

# Squares of the data, which variances need, must stay finite.
_LARGEST = 1e100


def _numbers(values: Any, name: str) -> FloatArray:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, list | tuple) and len({np.shape(value) for value in values}) > 1:
        raise ValueError(f"{name!r} has rows of different lengths. Give every row the same length.")
    return np.array(columns.as_numbers(columns.read(values, name), name), dtype=float)


def name_of(values: Any, default: str) -> str:
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return str(values.columns[0])
    name = getattr(values, "name", None)
    return default if name is None else str(name)


def read_values(endog: Any, name: str, missing: str) -> tuple[FloatArray, int]:
    """A copy of the values in their order, and how many missing ones were dropped."""
    choose("missing", missing, ("raise", "drop"))
    values = _numbers(endog, name)
    if values.ndim != 1:
        raise ValueError(f"{name!r} must be one column of values, but has shape {values.shape}.")
    absent = np.isnan(values)
    if absent.any() and missing == "raise":
        raise ValueError(
            f"{name!r} has missing values, {absent.sum():,} of {len(values):,}. Remove them, or "
            "pass missing='drop'."
        )
    values = values[~absent]
    if not len(values):
        raise ValueError(f"{name!r} has no values to fit. Pass at least two different numbers.")
    if np.isinf(values).any():
        raise ValueError(
            f"{name!r} has infinite values. Remove them, or count them in an open-ended class "
            "of from_counts."
        )
    if np.abs(values).max() > _LARGEST or 0 < np.ptp(values) < 1 / _LARGEST:
        raise ValueError(f"{name!r} has values too large or too small to square. Change its unit.")
    return values, int(absent.sum())


def _read_edges(edges: Any, classes: int) -> FloatArray:
    if isinstance(getattr(edges, "dtype", None), pd.CategoricalDtype):
        edges = list(edges)
    if isinstance(edges, Iterable) and all(isinstance(each, pd.Interval) for each in edges):
        edges = [[each.left, each.right] for each in edges]
    values = _numbers(edges, "edges")
    if np.isnan(values).any():
        raise ValueError("edges has missing values. Write an open end as -np.inf or np.inf.")
    if values.shape == (classes, 2):
        apart = np.flatnonzero(~np.isclose(values[1:, 0], values[:-1, 1], rtol=1e-12, atol=0))
        if len(apart):
            raise ValueError(
                f"One class ends at {values[apart[0], 1]:g} but the next starts at "
                f"{values[apart[0] + 1, 0]:g}. Give the true limits of the classes, which meet, "
                "in increasing order; list an empty class with a count of 0."
            )
        values = np.append(values[:, 0], values[-1, 1])
    if values.shape != (classes + 1,):
        raise ValueError(
            f"{classes} counts need {classes + 1} edges, or {classes} pairs of lower and upper "
            f"limits, but edges has shape {values.shape}. Write an open end as -np.inf or np.inf."
        )
    unordered = np.flatnonzero(values[1:] <= values[:-1])
    if len(unordered):
        first = unordered[0]
        raise ValueError(
            f"edges must increase, but {values[first]:g} is followed by {values[first + 1]:g}. "
            "Sort the classes, and merge those of no width."
        )
    return values


def read_counts(edges: Any, counts: Any) -> tuple[tuple[GroupedSample, ...], list[str]]:
    """The samples, one for each column of `counts`, and their labels."""
    table = _numbers(counts, "counts")
    if not table.size:
        raise ValueError("counts is empty. Give a count for each class.")
    table = table.reshape(len(table), -1)
    wrong = table[~(np.isfinite(table) & (table >= 0))]
    if len(wrong):
        raise ValueError(
            f"counts must be finite and not negative, but has {listing(np.unique(wrong))}. Give "
            "an empty class a count of 0."
        )
    names = counts.columns if isinstance(counts, pd.DataFrame) else range(table.shape[1])
    labels = [columns.text(name) for name in names]
    if len(set(labels)) < len(labels):
        raise ValueError(f"The columns of counts are {listing(labels)}. Give each its own name.")
    limits = _read_edges(edges, len(table))
    return tuple(GroupedSample(limits, column.copy()) for column in table.T), labels


def _unit(sample: Sample) -> str:
    return "different values" if isinstance(sample, RawSample) else "classes with members"


def read_family(family: Any, samples: Sequence[Sample], labels: Sequence[str]) -> str:
    """The family's name, or "johnson", once it is clear that the samples can have a curve."""
    for sample, label in zip(samples, labels, strict=True):
        if sample.distinct < 2:
            raise ValueError(
                f"{label} is {'constant' if sample.distinct else 'empty'}: a curve needs two or "
                f"more {_unit(sample)}, and there are too few. Check the data."
            )
    name = family.name if isinstance(family, FamilyDistribution) else family
    if choose("family", name, ("johnson", *FAMILIES)) == "johnson" and len(samples) > 1:
        raise ValueError("family='johnson' chooses a system for one sample. Name the family.")
    return str(name)


def _fixed(family: CurveFamily, fixed: Any) -> dict[str, float]:
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping | pd.Series):
        raise ValueError(f"fixed must map names to values, as in {{'loc': 0}}, not {fixed!r}.")
    for name, _ in fixed.items():
        if name not in family.parameters:
            raise ValueError(
                f"{family.name} has no parameter {name!r}.{suggestion(name, family.parameters)} "
                f"Its parameters are {listing(family.parameters)}."
            )
    return {name: checked_parameter(name, value) for name, value in fixed.items()}


def _common(
    family: CurveFamily, common: Any, fixed: Mapping[str, float], count: int
) -> frozenset[str]:
    if common is None:
        return frozenset()
    names = (
        list(common) if isinstance(common, Iterable) and not isinstance(common, str) else [common]
    )
    if names and count == 1:
        raise ValueError("common needs several samples. Give counts a column for each.")
    if names and family.support[0] != 0:
        raise ValueError(f"common ties the ends of the range, and {family.name} has none.")
    allowed = [name for name in family.parameters if name not in ("gamma", "delta")]
    for name in names:
        choose("common", name, ["loc"] if family.transform is LOG else allowed)
        if name in fixed:
            raise ValueError(f"{name} is both fixed and common. Leave it out of one of them.")
    if "scale" in names and "loc" not in (*names, *fixed):
        raise ValueError("A common scale needs one lower end. Fix loc, or make it common too.")
    return frozenset(names)


def check_range(problem: CurveProblem, sample: Sample, name: str) -> None:
    """Raise if the fixed parameters leave some of the sample outside the curve's range."""
    family, fixed = problem.family, problem.fixed
    if family.support[0] != 0 or not problem.free_names:
        return  # a curve that is given in full is only compared with the data, with a warning
    low, high = sample.extremes
    if "loc" in problem.common:
        low = min(each.extremes[0] for each in problem.samples)
    lower, upper = problem.known_range
    where = "values" if isinstance(sample, RawSample) else "a class with members"
    if low <= lower:
        raise ValueError(
            f"{name} has {where} at or below {low:g}, but the fixed range starts at {lower:g} and "
            "excludes its ends. Fix loc lower or leave it free; rounded values can be grouped."
        )
    if np.isfinite(upper) and (high >= upper or (high - lower) / fixed["scale"] >= 1):
        raise ValueError(
            f"{name} has {where} at or above {high:g}, but the fixed range ends at {upper:g} "
            "(loc + scale) and excludes its ends. Fix scale higher or leave it free; rounded "
            "values can be grouped."
        )
    if family.support[1] == 1 and high - low >= fixed.get("scale", np.inf):
        raise ValueError(
            f"{name} spans {high - low:g}, which does not fit in a range of fixed length "
            f"{fixed['scale']:g}. Fix scale higher or leave it free."
        )


def build(
    name: str, samples: tuple[Sample, ...], labels: Sequence[str], fixed: Any, common: Any = None
) -> CurveProblem:
    """The problem of fitting the named family. Raises if it cannot be fitted to these samples."""
    family = FAMILIES[name]
    known = _fixed(family, fixed)
    shared = _common(family, common, known, len(samples))
    problem = CurveProblem(family, samples, known, shared).identified()
    own = [name for name in problem.free_names if name not in shared]
    for sample, label in zip(samples, labels, strict=True):
        check_range(problem, sample, label)
        if sample.distinct <= len(own):
            raise ValueError(
                f"{label} has {sample.distinct} {_unit(sample)}, too few for {len(own)} free "
                f"parameters ({listing(own, quote=False)}), which need {len(own) + 1}. Fix some "
                "with fixed={...}, or use more data or finer classes."
            )
    return problem


def johnson_systems(
    first: str, samples: tuple[Sample, ...], labels: Sequence[str], fixed: Any, common: Any = None
) -> dict[str, CurveProblem]:
    """Those of Johnson's systems that can be fitted. If none can, raises the reason for `first`."""
    systems: dict[str, CurveProblem] = {}
    errors = []
    for name in dict.fromkeys([first, "johnson_sb", "johnson_su", "johnson_sl"]):
        try:
            problem = build(name, samples, labels, fixed, common)
        except ValueError as error:
            errors.append(error)
            continue
        # With gamma or scale fixed, S_L is no longer the border of the other two.
        restricted = fixed is not None and {"gamma", "scale"} & set(dict(fixed))
        if name != "johnson_sl" or name == first or (systems and not restricted):
            systems[name] = problem
    if not systems:
        raise errors[0]
    return systems
