"""Random terms in lme4's notation, such as ``(1 + week | block/plot)``, taken out of a formula.

Two more relate their levels: ``kinship(1 | line, K)`` and ``ar1(week | plot)``.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ordthresh._messages import show
from ordthresh.data.formulas.formula import Terms, as_text, parse, without_text

_AS_FACTOR = re.compile(r"(?:C|factor)\(\s*(.+?)\s*\)")
_RELATION = re.compile(r"(?<![\w.])(kinship|ar1)\s*$")
_QUOTED = re.compile(r"""Q\(\s*(['"])(.*)\1\s*\)""")


@dataclass(frozen=True)
class BarTerm:
    """``(effects | grouping)``: each combination of the `grouping` columns has effects of its own.

    With a double bar they are not `correlated`. `kinship` is the caller's name for how the
    levels are related. An ar1 term has an effect at each place `along` some further columns.
    """

    effects: Terms
    grouping: tuple[str, ...]
    correlated: bool = True
    kinship: str | None = None
    along: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that say which level a rating has."""
        return *self.grouping, *self.along

    @property
    def factor(self) -> frozenset[str]:
        """What identifies the grouping factor, since a:b and b:a are the same."""
        return frozenset([*self.grouping, *["<ar1>"] * bool(self.along)])


def split_formula(formula: str) -> tuple[str, list[BarTerm]]:
    """The formula without its random terms, and those terms; a/b gives one for a and for a:b."""
    fixed, terms = formula, []
    for start, bar, end in _barred_brackets(formula):
        correlated = not formula.startswith("||", bar)
        effects, grouping = formula[start + 1 : bar], formula[bar + (1 if correlated else 2) : end]
        if relation := _RELATION.search(formula[:start]):
            start = relation.start()
            terms.append(_related(relation[1], formula[start : end + 1], effects, grouping))
        else:
            terms += _terms(formula[start : end + 1], effects, grouping, correlated)
        fixed = fixed[:start] + "1".ljust(end + 1 - start) + fixed[end + 1 :]
    return fixed, terms


def in_factor_order(terms: list[BarTerm]) -> list[BarTerm]:
    """Each distinct term once, with those of a factor together and spelt like its first."""
    spelling: dict[frozenset[str], tuple[str, ...]] = {}
    for term in terms:
        spelling.setdefault(term.factor, term.grouping)
    distinct = dict.fromkeys(replace(t, grouping=spelling[t.factor]) for t in terms)
    related = [term.factor for term in distinct if term.kinship or term.along]
    if twice := [":".join(spelling[factor]) for factor in related if related.count(factor) > 1]:
        raise ValueError(
            f"{twice[0]!r} has two kinship terms or two ar1 terms, whose parameters would share "
            "their names. Keep one, or copy the column under another name for the second."
        )
    return sorted(distinct, key=lambda term: list(spelling).index(term.factor))


def left_of_bars(terms: list[BarTerm]) -> list[tuple[str, int]]:
    """Each term up to and with its bar, and the position of its factor among theirs."""
    factors = list(dict.fromkeys(term.factor for term in terms))
    return [
        (f"0 + {as_text(t.effects)} {'|' if t.correlated else '||'}", factors.index(t.factor))
        for t in terms
    ]


def _barred_brackets(formula: str) -> Iterator[tuple[int, int, int]]:
    """The positions of the brackets and the first bar of each summand ``( ... | ... )``."""
    code = without_text(formula)
    depth, start, bar = 0, 0, None
    for at, sign in enumerate(code):
        if sign in "([{":
            depth += 1
            start, bar = (at, None) if depth == 1 else (start, bar)
        elif sign == "|" and depth == 1 and bar is None:
            bar = at
        elif sign in ")]}":
            depth -= 1
            if depth == 0 and bar is not None and sign == ")" and "~" in code[:start]:
                before = _RELATION.sub("", code[:start]).rstrip()[-1:]
                after = code[at + 1 :].lstrip()[:1]
                if before in ("~", "+") and after in ("", "+", "-"):
                    yield start, bar, at


def _terms(text: str, effects: str, grouping: str, correlated: bool) -> list[BarTerm]:
    problem = None
    if not effects.strip() or not grouping.strip() or re.search("[|~]", without_text(grouping)):
        problem = "needs effects, one bar or a double one, and a grouping factor"
    elif not (columns := parse(effects)[1]):
        problem = "has no effects"
    elif not (factors := [factor for factor in parse(grouping)[1] if factor]):
        problem = "names no grouping factor"
    if problem:
        raise ValueError(
            f"The random term {show(text)} {problem}. Write (1 | plot) for an intercept, or "
            "(1 + week | plot) for a slope too."
        )
    return [BarTerm(columns, tuple(map(_column, factor)), correlated) for factor in factors]


def _related(kind: str, text: str, left: str, right: str) -> BarTerm:
    name, problem = None, None
    if kind == "kinship":
        comma = without_text(right).rfind(",")
        right, name = (right[:comma], right[comma + 1 :].strip()) if comma >= 0 else (right, "")
    terms = _terms(text, left, right, True) if left.strip() and right.strip() else []
    along = [own for term in terms for own in term.effects if own]
    if len(terms) != 1:
        problem = "needs one grouping factor after its bar"
    elif name is not None and not name.isidentifier():
        problem = "needs the name of a variable that holds the kinship, after a comma"
    elif name is not None and (along or len(terms[0].grouping) > 1):
        problem = "takes an intercept alone, and one column of lines"
    elif name is None and (len(along) not in (1, 2) or max(map(len, along)) > 1):
        problem = "needs one column of times or places before its bar, or two joined by +"
    if problem is None:
        term = BarTerm(
            ((),), terms[0].grouping, True, name, tuple(_column(own[0]) for own in along)
        )
        if len(set(term.columns)) == len(term.columns):
            return term
    forms = (
        "kinship(1 | line, K)"
        if name is not None
        else "ar1(week | plot), or ar1(row + col | field)"
    )
    raise ValueError(f"The term {show(text)} {problem or 'has a column twice'}. Write {forms}.")


def _column(code: str) -> str:
    """The name in plot, C(plot) or Q("plot"). A grouping column is a factor whatever it holds."""
    name = found[1] if (found := _AS_FACTOR.fullmatch(code)) else code
    if quoted := _QUOTED.fullmatch(name):
        return quoted[2]
    if not name.replace(".", "_").isidentifier():
        raise ValueError(
            f"The grouping factor {code!r} is no column. Right of the bar, write names of columns "
            "joined by : or /, and compute anything else beforehand. That holds for the places of "
            "ar1 too."
        )
    return name
