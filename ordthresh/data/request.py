"""What the user asked for, as expressions over named columns. No row is examined yet."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ordthresh._messages import choose, show
from ordthresh._typing import FloatArray
from ordthresh.data.formulas import formula as formulas
from ordthresh.data.formulas.bars import BarTerm, in_factor_order, split_formula
from ordthresh.data.formulas.expression import Expression
from ordthresh.data.formulas.formula import Terms
from ordthresh.data.formulas.inputs import narrow_float
from ordthresh.data.formulas.syntax import possible_columns
from ordthresh.data.random.factors import role_of
from ordthresh.data.reading.other_frames import is_foreign, to_pandas
from ordthresh.data.reading.previous import PREVIOUS
from ordthresh.data.reading.source import Source
from ordthresh.spec.cutpoints import STRUCTURES

ROLES = ("groups", "time", "freq_weights", "offset", "sampling_weights", "strata")
_PREFIXES = {"x": "x", "nominal": "w", "scale": "s", "random": "z"}
_OPTION_OF_PART = {"x": "exog", "nominal": "nominal", "scale": "scale", "random": "re_formula"}


@dataclass(frozen=True)
class ModelOptions:
    """The options of a model, as the user gave them."""

    groups: Any = None
    time: Any = None
    thresholds_by_time: bool = True
    categories: Iterable[Any] | None = None
    freq_weights: Any = None
    offset: Any = None
    populations: Any = None
    thresholds: str = "flexible"
    nominal: Any = None
    scale: Any = None
    missing: str = "drop"
    random: Any = None
    family: str = "cumulative"
    subsamples: bool = False
    sampling_weights: Any = None
    strata: Any = None  # of a survey
    dropout: Any = None


@dataclass(frozen=True)
class DropoutFormula:
    """The right-hand side for the chance of staying, and the columns and names that it reads."""

    text: str
    columns: list[str]  # other than the time and `previous`
    outside: Mapping[str, Any]


@dataclass
class Request:
    """A model's response, terms and options, bound to the columns of its data.

    The parts of the model are "x" (the slopes), "nominal", "scale" and "random". `terms` has an
    entry for each, and `matrices` for those that were given as arrays. `roles` gives the column
    of each of the options in `ROLES`.
    """

    source: Source
    options: ModelOptions
    response: Expression
    formula: str | None = None
    terms: dict[str, Terms] = field(default_factory=dict)
    expressions: dict[str, Expression] = field(default_factory=dict)
    matrices: dict[str, FloatArray] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
    populations: list[str] | None = None
    random_terms: list[BarTerm] = field(default_factory=list)  # that of groups among them
    kinships: dict[str, Any] = field(default_factory=dict)  # by their names in those terms
    dropout: DropoutFormula | None = None

    @classmethod
    def from_formula(
        cls,
        formula: Any,
        data: Any,
        options: ModelOptions,
        outside: Mapping[str, Any],
        subset: Any = None,
    ) -> Request:
        """`outside` holds the caller's names, for those in the formula that are not columns."""
        is_mixed = options.random is not None and isinstance(formula, str)
        fixed, bars = split_formula(formula) if is_mixed else (formula, [])
        left, right = formulas.parse(fixed) if isinstance(fixed, str) else ((), ())
        if len(left) != 1 or len(left[0]) != 1:
            raise ValueError(
                f"The formula {show(formula)[:80]} must have one response left of the tilde, "
                "like 'grade ~ variety'."
            )
        source = data if isinstance(data, Source) else Source(data, subset)
        request = cls(source, options, _expression(left[0][0], source, outside), formula)
        request._add_formula("x", right, outside)
        request._add_bars(bars, outside)
        return request._completed(outside)

    @classmethod
    def from_arrays(cls, endog: Any, exog: Any, options: ModelOptions) -> Request:
        if isinstance(endog, str):
            raise ValueError(
                f"{endog[:60]!r} is text, not ratings. For a formula, use from_formula."
            )
        source = Source()
        if len(columns := _columns_of(endog)) == 1:
            endog = columns[0]
        title = getattr(endog, "name", None)
        request = cls(source, options, Expression(source.add("<endog>", endog, "endog")))
        source.titles["<endog>"] = "y" if title in (None, "") else str(title)
        request._add_matrix("x", exog)
        return request._completed({})

    def _add_formula(self, part: str, terms: Terms, outside: Mapping[str, Any]) -> None:
        self.terms[part] = terms
        self._add_expressions(terms, outside)

    def _add_bars(self, bars: list[BarTerm], outside: Mapping[str, Any]) -> None:
        self.random_terms = in_factor_order(bars)
        for term in self.random_terms:
            self._add_expressions(term.effects, outside)
            for column in term.columns:
                self.roles[role_of(column)] = str(self.source.option("A random term", column))
            if term.kinship is not None:
                if outside.get(term.kinship) is None:
                    raise ValueError(
                        f"The kinship term names {term.kinship!r}, which is no variable where the "
                        "model is built. Define it there, or pass it in a dict as eval_env."
                    )
                self.kinships[term.kinship] = outside[term.kinship]

    def _add_term_of_groups(self) -> None:
        """The subjects have the effects of re_formula, unless the formula gives them its own."""
        own = BarTerm(self.terms["random"], (self.roles["groups"],))
        is_default = own.effects == ((),)
        if not (is_default and any(term.grouping == own.grouping for term in self.random_terms)):
            self.random_terms = in_factor_order([*self.random_terms, own])

    def _add_expressions(self, terms: Terms, outside: Mapping[str, Any]) -> None:
        for name in (name for term in terms for name in term):
            if name not in self.expressions:
                self.expressions[name] = _expression(name, self.source, outside)

    def _add_matrix(self, part: str, values: Any) -> None:
        self.terms[part] = ()
        if values is not None:
            names, matrix = self.source.add_matrix(_OPTION_OF_PART[part], values, _PREFIXES[part])
            self.terms[part], self.matrices[part] = tuple((name,) for name in names), matrix
            self.expressions.update({name: Expression(name) for name in names})

    def _completed(self, outside: Mapping[str, Any]) -> Request:
        options, source = self.options, self.source
        choose("thresholds", options.thresholds, STRUCTURES)
        choose("missing", options.missing, ("drop", "raise", "none"))
        for switch in ("thresholds_by_time", "subsamples"):
            if not isinstance(value := getattr(options, switch), bool | np.bool_):
                raise ValueError(f"{switch}={show(value)} must be True or False.")
        for part in ("nominal", "scale", "random"):
            given = getattr(options, part)
            if isinstance(given, str):
                terms = formulas.parse_right_side(_OPTION_OF_PART[part], given)
                self._add_formula(part, terms, outside)
            elif isinstance(given, list | tuple) and any(isinstance(v, str) for v in given):
                formulas.parse_right_side(_OPTION_OF_PART[part], given)
            else:
                self._add_matrix(part, given)
        for role in ROLES:
            if (name := source.option(role, getattr(options, role))) is not None:
                self.roles[role] = name
        if options.dropout is not None:
            self.dropout = self._dropout_formula(outside)
        if options.subsamples and "groups" not in self.roles and not self.random_terms:
            raise ValueError(
                "subsamples=True needs groups=, the unit that the subsamples are taken from, such "
                "as the plot."
            )
        if options.random is not None and "groups" in self.roles:
            self._add_term_of_groups()
        if options.populations is not None:
            named = enumerate(self._population_columns(options.populations))
            self.populations = [
                str(source.option(f"populations[{i}]" if i else "populations", value))
                for i, value in named
            ]
        for expression in self.expressions.values():
            if expression.column is not None and expression.column == self.response.column:
                raise ValueError(
                    f"{expression.name!r} is both the response and a covariate. Remove it from "
                    "the right of the formula."
                )
        return self

    def _dropout_formula(self, outside: Mapping[str, Any]) -> DropoutFormula:
        terms = formulas.parse_right_side("dropout", self.options.dropout)
        if not {"groups", "time"} <= self.roles.keys() or self.options.subsamples:
            raise ValueError(
                "dropout= follows each subject from visit to visit, so it needs groups= and time=, "
                "and one rating at each visit (no subsamples)."
            )
        derived = [PREVIOUS, self.source.title(self.roles["time"])]
        found = (
            _expression(code, self.source, outside, derived) for term in terms for code in term
        )
        columns = list(dict.fromkeys(v for e in found for v in e.variables if v not in derived))
        if self.response.column in columns and self.response.column is not None:
            raise ValueError(
                f"dropout= cannot use {self.response.column!r}, which is unknown at a visit that "
                f"is missed. Write {PREVIOUS} for the subject's last rating."
            )
        return DropoutFormula(self.options.dropout.strip().lstrip("~ "), columns, outside)

    def _population_columns(self, given: Any) -> list[Any]:
        if columns := _columns_of(given):
            return columns
        if isinstance(given, np.ndarray) and given.ndim == 2:
            return list(given.T)
        if isinstance(given, list | tuple):
            names = all(isinstance(name, str) and name in self.source for name in given)
            if names or not self.source.has_a_value_a_row(given):
                return list(given)
        return [given]

    @property
    def is_survey(self) -> bool:
        return "sampling_weights" in self.roles or "strata" in self.roles

    @property
    def response_title(self) -> str:
        return self.source.title(self.response.column or self.response.name)

    @property
    def all_expressions(self) -> list[Expression]:
        """The response's, and then those of the right-hand sides."""
        return [self.response, *self.expressions.values()]

    @property
    def covariates(self) -> list[str]:
        """The columns that the right-hand sides read."""
        return list(dict.fromkeys(v for e in self.expressions.values() for v in e.variables))


def _columns_of(frame: Any) -> list[Any]:
    """The columns of a frame, each of that frame's library; none if it is no frame."""
    if isinstance(frame, pd.DataFrame):
        return [frame.iloc[:, j] for j in range(frame.shape[1])]
    if is_foreign(frame) and isinstance(converted := to_pandas(frame), pd.DataFrame):
        return [frame[name] for name in converted.columns]
    return []


def _expression(
    code: str, source: Source, outside: Mapping[str, Any], derived: Sequence[str] = ()
) -> Expression:
    """`derived` are the names of columns that will be made later."""
    if (code in source or code in derived) and code.isidentifier():
        return Expression(code)
    for name in possible_columns(code):
        # An array of the caller's with a value for each row is one more column.
        value = None if name in source else outside.get(name)
        is_whole_term = code == name or code.startswith((f"C({name})", f"C({name},"))
        plain = value if hasattr(value, "columns") else to_pandas(value)
        is_array = isinstance(plain, np.ndarray | pd.Series) and plain.ndim > 0
        is_column = is_array or (is_whole_term and isinstance(value, list))
        if is_column and source.has_a_value_a_row(value):
            source.add(name, value)
    expression = Expression.parse(code, [*source.names, *derived], outside, source.n_rows)
    for name in expression.variables if expression.computed else ():
        if (dtype := narrow_float(source.series(name))) is not None:
            expression.dtypes[name] = dtype
    return expression
