"""The right-hand side of a formula, coded as patsy codes it.

patsy chooses the contrasts and the names of the columns, for which it needs only a `Sketch` of
each factor. The columns are then filled here, from integer codes and for distinct rows only,
which is far faster.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.parse_formula import parse_formula

from ordthresh import _limits as limits
from ordthresh._messages import listing, show
from ordthresh._typing import FloatArray, IntArray

_TEXT = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_INNERMOST = re.compile(r"[(\[{][^()\[\]{}]*[)\]}]")
_RELATED = re.compile(r"(?<![\w.])(kinship|ar1)\([^|]*\|")
# Once brackets are blanked: a bar with only names before it, or with a grouping factor after it.
_BAR = re.compile(r"[^#]*\||.*\|\s*([\w.]+|(C|Q|factor)#+)$")

Terms = tuple[tuple[str, ...], ...]  # the factors of each term; () is the intercept


@dataclass(frozen=True)
class Piece:
    """Adjacent columns that are products of some factors, each with its contrast if it has one."""

    term: str
    factors: tuple[str, ...]
    contrasts: tuple[FloatArray | None, ...]
    columns: slice


@dataclass(frozen=True)
class Sketch:
    """What the coding needs to know of a factor: its width, or its levels and contrast."""

    width: int = 1
    levels: Sequence[Any] | None = None
    contrast: Any = None


@dataclass(frozen=True)
class Coding:
    """The columns of one formula, or of several side by side, which then have these `widths`."""

    names: tuple[str, ...] = ()
    pieces: tuple[Piece, ...] = ()
    widths: tuple[int, ...] = ()

    @classmethod
    def of(cls, terms: Terms, sketches: Mapping[str, Sketch], intercept: bool = False) -> Coding:
        """Code the terms. Without `intercept` they are coded as if the thresholds were one."""
        if not intercept:
            terms = ((), *(term for term in terms if term))
        _require_size(terms, sketches)
        factors = [name for term in terms for name in term]
        if all(sketches[name].levels is None and sketches[name].width == 1 for name in factors):
            names = [":".join(term) or "Intercept" for term in terms]
            parts = [(n, t, (None,) * len(t), 1) for n, t in zip(names, terms, strict=True)]
        else:
            names, parts = _ask_patsy(terms, {name: sketches[name] for name in factors})
        if not intercept:
            names, parts = names[1:], parts[1:]
        ends = np.cumsum([width for *_, width in parts]).tolist()
        pieces = (Piece(*p[:3], slice(end - p[3], end)) for p, end in zip(parts, ends, strict=True))
        return cls(tuple(names), tuple(pieces))

    @classmethod
    def joined(cls, codings: Sequence[Coding]) -> Coding:
        names: list[str] = []
        pieces = []
        for coding in codings:
            for piece in coding.pieces:
                columns = slice(len(names) + piece.columns.start, len(names) + piece.columns.stop)
                pieces.append(replace(piece, columns=columns))
            names += coding.names
        return cls(tuple(names), tuple(pieces), tuple(len(coding.names) for coding in codings))

    @property
    def terms(self) -> list[str]:
        """The term that each column belongs to."""
        return [p.term for p in self.pieces for _ in range(p.columns.start, p.columns.stop)]

    def require_room(self, n_rows: int) -> None:
        limits.require(
            "Too many cells in the design matrix",
            n_rows * len(self.names),
            limits.MAX_DESIGN_CELLS,
            "Use fewer columns, or pass the data as a Dask DataFrame.",
        )

    def matrix(self, values: Mapping[str, FloatArray | IntArray], n_rows: int) -> FloatArray:
        """Fill the columns from each factor's numbers or codes."""
        self.require_room(n_rows)
        matrix = np.empty((len(self.names), n_rows))
        for piece in self.pieces:
            product, first = None, piece.contrasts[0] if len(piece.factors) == 1 else None
            if first is not None:  # written in place, since a large factor is most of the matrix
                first.T.take(values[piece.factors[0]], 1, matrix[piece.columns], "clip")
                continue
            for name, contrast in zip(piece.factors, piece.contrasts, strict=True):
                value = values[name]
                part = (
                    np.atleast_2d(value.T) if contrast is None else contrast.T.take(value, axis=1)
                )
                if product is not None:  # as in patsy, the leftmost factor varies fastest
                    part = (part[:, None].astype(float) * product).reshape(
                        len(part) * len(product), n_rows
                    )
                product = part
            matrix[piece.columns] = 1.0 if product is None else product
        return matrix.T


@functools.lru_cache(maxsize=256)
def parse(formula: str) -> tuple[Terms, Terms]:
    """The terms on each side of the tilde."""
    try:
        tree = parse_formula(formula)
        if "*" in formula or ":" in formula:
            _expanded(tree)
        description = patsy.ModelDesc.from_formula(tree)
    except RecursionError:
        raise ValueError(
            "The formula has more terms than patsy can read. Pass the covariates as arrays."
        ) from None
    except patsy.PatsyError as error:
        raise ValueError(
            f"The formula could not be read: {error}\n"
            'Write a name with spaces or signs as Q("name").'
        ) from error
    sides = (description.lhs_termlist, description.rhs_termlist)
    left, right = (tuple(tuple(f.name() for f in term.factors) for term in side) for side in sides)
    if any(_has_bar(factor) for term in right for factor in term):
        # patsy would read R's (1 | subject) as a bitwise or, and fit that as a covariate.
        raise ValueError(
            f"The formula {show(formula)[:80]} has a bar. Random terms such as (1 | subject) are "
            "for the main formula of MixedThresholdModel.from_formula, each in brackets of its own "
            "and added with +. So are kinship(...) and ar1(...). Write a logical or inside I()."
        )
    return left, right


def without_text(code: str) -> str:
    """The code with its strings blanked, and all else in its place."""
    return _TEXT.sub(lambda text: "#" * len(text[0]), code)


def _has_bar(factor: str) -> bool:
    code, count = without_text(factor), 1
    while count:
        code, count = _INNERMOST.subn("#", code)
    return bool(_BAR.match(code) or _RELATED.search(without_text(factor)))


def _expanded(node: Any) -> set[frozenset[str]]:
    """The terms of a parsed formula. It stops at the limit, where patsy would go on for hours."""
    if not node.args:
        return {frozenset([node.token.extra])} if node.type == "PYTHON_EXPR" else set()
    left, right = _expanded(node.args[0]), _expanded(node.args[1]) if node.args[1:] else set()
    if node.type == "**":
        power = str(getattr(node.args[1].token, "extra", ""))
        terms = left
        for _ in range(1, min(int(power) if power.isdigit() else 1, len(left))):
            terms = _interactions(left, terms)
        return terms
    if node.type == "*":
        return left | right | _interactions(left, right)
    if node.type == "/":
        return left | _interactions({frozenset().union(*left)}, right)
    if node.type == ":":
        return _interactions(left, right)
    return left - right if node.type == "-" else left | right


def _interactions(left: set[frozenset[str]], right: set[frozenset[str]]) -> set[frozenset[str]]:
    terms: set[frozenset[str]] = set()
    for term in left:
        terms.update(term | other for other in right)
        if len(terms) > 2 * limits.MAX_COLUMNS:  # a minus sign may still take some away
            raise ValueError(
                f"Too many columns in the formula: more than {len(terms) - 1:,}, where the limit "
                f"is {limits.MAX_COLUMNS:,}. Use a lower power, or fewer interactions."
            )
    return terms


def as_text(terms: Terms) -> str:
    """The right-hand side that has these terms; empty if there are none."""
    return " + ".join(":".join(term) or "1" for term in terms)


def parse_right_side(option: str, formula: Any) -> Terms:
    """The terms of an option such as nominal=, which has no response."""
    if not isinstance(formula, str) or parse(formula)[0]:
        raise ValueError(
            f"{option}={show(formula)[:60]} must be the right-hand side of a formula, like 'a + b'."
        )
    return parse(formula)[1]


def _require_size(terms: Terms, sketches: Mapping[str, Sketch]) -> None:
    def size(term: tuple[str, ...]) -> int:
        return math.prod(len(sketches[name].levels or ()) or sketches[name].width for name in term)

    if sum(map(size, terms)) > limits.MAX_COLUMNS:
        widest = max(terms, key=size)
        limits.require(
            f"Too many columns in the formula ({':'.join(widest)!r} alone has {size(widest):,})",
            sum(map(size, terms)),
            limits.MAX_COLUMNS,
            "If it identifies subjects, pass it as groups= instead; if it holds numbers, convert "
            "it with pandas.to_numeric.",
        )


def _ask_patsy(terms: Terms, sketches: Mapping[str, Sketch]) -> tuple[list[str], list[Any]]:
    """The names of the columns, and each piece's term, factors, contrasts and width."""
    data = {
        name: np.zeros((1, sketch.width))
        if sketch.levels is None
        else patsy.builtins.C(pd.Series(sketch.levels[:1]), sketch.contrast, list(sketch.levels))
        for name, sketch in sketches.items()
    }
    termlist = [patsy.Term([patsy.LookupFactor(name) for name in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([data]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, TypeError, IndexError) as error:
        raise ValueError(
            f"The contrasts in the formula could not be built ({error}). Check that each "
            "reference level occurs in the data."
        ) from error
    parts = []
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            codings = (subterm.contrast_matrices.get(factor) for factor in subterm.factors)
            contrasts = tuple(
                None if coding is None else coding.matrix.astype(float) for coding in codings
            )
            factors = tuple(factor.name() for factor in subterm.factors)
            for name, contrast in zip(factors, contrasts, strict=True):
                levels = sketches[name].levels or ()
                if contrast is not None and len(contrast) != len(levels):
                    raise ValueError(
                        f"The contrast of {name!r} has {len(contrast)} rows, but the data have "
                        f"{len(levels)} levels ({listing(levels)}). Give one row for each."
                    )
            parts.append((term.name(), factors, contrasts, subterm.num_columns))
    return list(info.column_names), parts
