"""The model's variables as the user knows them: their levels, means and ranges."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ordthresh._messages import listing, show, suggestion
from ordthresh._typing import FloatArray, IntArray
from ordthresh.data.reading import columns, rounding
from ordthresh.data.reading.columns import Column, Labels
from ordthresh.data.reading.other_frames import to_pandas
from ordthresh.data.schema import Schema
from ordthresh.inference.findings import finding
from ordthresh.inference.fit import Fit

_FEW = 20  # a numeric variable with up to this many values can be compared at each of them


@dataclass(frozen=True)
class Variable:
    """One column of the data that the model uses.

    `values` are its distinct values in order, or None for a number that has many. The model gives
    a `factor` a meaning at those values only. `mean` and `bounds` are given for a number, unless
    its rows were never seen.
    """

    title: str
    values: Column | None
    factor: bool
    mean: Any = None
    bounds: tuple[float, float] | None = None

    @property
    def labels(self) -> list[Any]:
        return [] if self.values is None else labels_of(self.values)

    @property
    def discrete(self) -> bool:
        """Whether it is a factor, or a number with two values, which acts as one."""
        return self.values is not None and (self.factor or len(self.values) == 2)

    def chosen(self, given: Any) -> Column:
        """The user's value or values, as a column that the model can encode."""
        given = to_pandas(given)
        listed = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
        column = columns.read(listed, self.title)
        if not len(listed) or columns.missing_in(column) is not None:
            raise ValueError(f"at= needs a value for {self.title!r}, but has {show(given)}.")
        if len(set(labels_of(column))) < len(listed):
            raise ValueError(f"at= repeats a value of {self.title!r}. Give each once.")
        if self.factor and self.values is not None:
            labels, source = columns.as_labels(column, self.title), "the levels that were fitted"
            return self.values[columns.recode(labels, self.labels, self.title, source, "")]
        numbers = columns.as_numbers(column, self.title)
        if not np.isfinite(numbers).all():
            raise ValueError(f"at= needs finite values for {self.title!r}, not {show(given)}.")
        return numbers


def labels_of(values: Column) -> list[Any]:
    if isinstance(values, Labels):
        return [values.levels[code] for code in values.codes]
    labels = columns.as_labels(values, "")
    return [labels.levels[code] for code in labels.codes]


def value_codes(column: Column) -> IntArray:
    """Codes from 0 that are equal where the column's values, or a matrix's rows, are equal."""
    if isinstance(column, Labels):
        return column.codes + 1  # a missing value is -1
    return np.unique(column, axis=0 if column.ndim > 1 else None, return_inverse=True)[1].ravel()


@finding("variables")
def describe(fit: Fit) -> dict[str, Variable]:
    """Every column that a prediction depends on, by its key in the table."""
    schema = fit.schema
    names = [*schema.encoder.variables, schema.time, schema.roles.get("offset")]
    return {name: variable_of(fit, name) for name in filter(None, names)}


def variable_of(fit: Fit, name: str) -> Variable:
    schema = fit.schema
    if fit.data is not None:
        return variable_from(schema, name, fit.data.table[name], fit.data.design.weights)
    if (extent := schema.extents.get(name)) is None:
        return _without_rows(schema, name, levels_in_model(schema, name))
    variable = variable_from(schema, name, extent.values, None)
    return variable if variable.mean is None else replace(variable, mean=extent.mean)


def variable_from(
    schema: Schema, name: str, column: Column, weights: FloatArray | None
) -> Variable:
    title, levels = schema.title(name), levels_in_model(schema, name)
    if (missing := columns.missing_in(column)) is not None:  # an expression fills them in
        column, weights = column[~missing], None if weights is None else weights[~missing]
    if isinstance(column, Labels):
        used = replace(column, codes=np.unique(column.codes))
        natural = columns.positions(column, column.sorted().levels)[used.codes]
        return Variable(title, _in_order(used[np.argsort(natural)], levels), True)
    mean = np.average(column, axis=0, weights=weights)
    if column.ndim > 1:
        return Variable(title, None, False, mean)
    bounds = float(column.min()), float(column.max())
    if levels is None and len(np.unique(column[:1000])) > _FEW:
        return Variable(title, None, False, mean, bounds)
    distinct = np.unique(column)
    if distinct.dtype.kind == "f" and (tidy := rounding.merged(distinct)) is not None:
        distinct = np.unique(tidy)
    if levels is not None and len(levels) == len(distinct):
        return Variable(title, _in_order(distinct, levels), True, mean, bounds)
    return Variable(title, distinct if len(distinct) <= _FEW else None, False, mean, bounds)


def levels_in_model(schema: Schema, name: str) -> Sequence[Any] | None:
    """The levels of the finest factor that is made of this column alone."""
    if name == schema.time:
        return schema.occasions
    encoder = schema.encoder
    own = (key for key, e in encoder.expressions.items() if e.variables == (name,))
    return max(filter(None, (encoder.sketches[key].levels for key in own)), key=len, default=None)


def _in_order(values: Column, levels: Sequence[Any] | None) -> Column:
    if levels is None:
        return values
    places = columns.positions(Labels(np.arange(len(values)), labels_of(values)), levels)
    return values if places.min() < 0 else values[np.argsort(places)]


def _without_rows(schema: Schema, name: str, levels: Sequence[Any] | None) -> Variable:
    """A variable without the data: only the levels of an untransformed factor are known."""
    kind, title = schema.kinds.get(name), schema.title(name)
    spellings = (f"C({name})", f"C({name},", "C(Q(")
    as_it_stands = name == schema.time or any(
        expression.column == name or key.startswith(spellings)
        for key, expression in schema.encoder.expressions.items()
        if expression.variables == (name,) and schema.encoder.sketches[key].levels == levels
    )
    if levels is None or not as_it_stands:
        return Variable(title, None, False)
    if kind is None:
        return Variable(title, columns.read(list(levels), name), True)
    codes = columns.positions(Labels(np.arange(len(levels)), levels), kind.levels)
    return Variable(title, replace(kind, codes=codes), True)


def resolve(schema: Schema, given: Any, known: Mapping[str, Any], option: str) -> list[str]:
    """The keys of the variables that are named as columns, as factors, or as a term 'a:b'."""
    if given is None:
        return []
    if isinstance(given, list | tuple):
        found = [key for part in given for key in resolve(schema, part, known, option)]
        return list(dict.fromkeys(found))
    spellings = {
        **{key: e.variables for key, e in schema.encoder.expressions.items()},
        **{schema.title(key): (key,) for key in known},
    }
    parts = [given] if str(given) in spellings else str(given).split(":")
    if all(str(part).strip() in spellings or str(part) in spellings for part in parts):
        named = (spellings.get(str(part)) or spellings[str(part).strip()] for part in parts)
        return list(dict.fromkeys(key for keys in named for key in keys))
    if any(str(given) == factor.name for factor in schema.factors):
        raise ValueError(
            f"{option} names {show(given)}, which is a random factor. "
            f"random_effects_frame({show(given)}) ranks its levels; to test their differences, "
            "make it a fixed term of the formula instead."
        )
    titles = [schema.title(key) for key in known]
    others = f"Its variables are {listing(titles, 20)}." if titles else "It has none."
    raise ValueError(
        f"{option} names {show(given)}, which is not a variable of the model."
        f"{suggestion(given, titles)} {others}"
    )


def resolve_one(schema: Schema, given: Any, known: Mapping[str, Any], option: str) -> str:
    keys = resolve(schema, given, known, option)
    if len(keys) != 1:
        raise ValueError(f"{option} must name one variable here, not {show(given)}.")
    return keys[0]


def read_at(fit: Fit, at: Any) -> dict[str, Column]:
    """The values that the user chose for some variables."""
    if not isinstance(at, Mapping | None):
        raise ValueError("at= must be a dict from variables to values, like {'dose': [0, 10]}.")
    known = describe(fit)
    keys = {resolve_one(fit.schema, name, known, "at"): value for name, value in (at or {}).items()}
    return {key: known[key].chosen(value) for key, value in keys.items()}


def require_single_values(schema: Schema, held: Mapping[str, Column]) -> None:
    """Where every subject is given the values of `at`."""
    if several := [schema.title(name) for name, values in held.items() if len(values) > 1]:
        raise ValueError(
            f"at= has several values of {listing(several)}. Give one, or name the variable in by "
            "as well."
        )


def at_mean(variable: Variable) -> FloatArray:
    if variable.mean is None:
        raise ValueError(
            f"These results never held the rows, so the mean of {variable.title!r} is not known. "
            f"Choose its value with at={{{variable.title!r}: ...}}."
        )
    return np.array([variable.mean])


def typical(fit: Fit, name: str) -> Column:
    """The values that marginal means average a variable over: its levels, or else its mean."""
    variable = describe(fit)[name]
    is_offset = name == fit.schema.roles.get("offset") and not variable.factor
    if variable.values is not None and variable.discrete and not is_offset:
        return variable.values
    return at_mean(variable)


def in_words(schema: Schema, held: Mapping[str, Column]) -> str:
    """'dose = 2.5, sex = F', for columns of one value each."""

    def value(column: Column) -> str:
        if isinstance(column, Labels):
            return columns.text(labels_of(column)[0])
        return f"{column[0]:.6g}" if column.ndim == 1 else "its means"

    return listing((f"{schema.title(n)} = {value(v)}" for n, v in held.items()), 12, quote=False)


def crossed_table(axes: Mapping[str, Column], cells: IntArray) -> dict[str, Column]:
    """Some cells of the grid of all combinations, in which the last variable changes fastest."""
    table = {}
    for name, values in reversed(list(axes.items())):
        cells, position = np.divmod(cells, len(values))
        table[name] = values[position]
    return table
