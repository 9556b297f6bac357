"""Random terms in lme4's notation, such as ``(1 + week | block/plot)``, taken out of a formula."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ordthresh._messages import show
from ordthresh.data.formulas.formula import Terms, as_text, parse, without_text

_AS_FACTOR = re.compile(r"(?:C|factor)\(\s*(.+?)\s*\)")
_QUOTED = re.compile(r"""Q\(\s*(['"])(.*)\1\s*\)""")


@dataclass(frozen=True)
class BarTerm:
    """``(effects | grouping)``: each combination of the `grouping` columns has effects of its own.

    With a double bar they are not `correlated`.
    """

    effects: Terms
    grouping: tuple[str, ...]
    correlated: bool = True

    @property
    def factor(self) -> frozenset[str]:
        """What identifies the grouping factor, since a:b and b:a are the same."""
        return frozenset(self.grouping)


def split_formula(formula: str) -> tuple[str, list[BarTerm]]:
    """The formula without its random terms, and those terms; a/b gives one for a and for a:b."""
    fixed, terms = formula, []
    for start, bar, end in _barred_brackets(formula):
        correlated = not formula.startswith("||", bar)
        effects, grouping = formula[start + 1 : bar], formula[bar + (1 if correlated else 2) : end]
        terms += _terms(formula[start : end + 1], effects, grouping, correlated)
        fixed = fixed[:start] + "1".ljust(end + 1 - start) + fixed[end + 1 :]
    return fixed, terms


def in_factor_order(terms: list[BarTerm]) -> list[BarTerm]:
    """Each distinct term once, with those of a factor together and spelt like its first."""
    spelling: dict[frozenset[str], tuple[str, ...]] = {}
    for term in terms:
        spelling.setdefault(term.factor, term.grouping)
    distinct = dict.fromkeys(BarTerm(t.effects, spelling[t.factor], t.correlated) for t in terms)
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
                before, after = code[:start].rstrip()[-1:], code[at + 1 :].lstrip()[:1]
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


def _column(code: str) -> str:
    """The name in plot, C(plot) or Q("plot"). A grouping column is a factor whatever it holds."""
    name = found[1] if (found := _AS_FACTOR.fullmatch(code)) else code
    if quoted := _QUOTED.fullmatch(name):
        return quoted[2]
    if not name.replace(".", "_").isidentifier():
        raise ValueError(
            f"The grouping factor {code!r} is no column. Right of the bar, write names of columns "
            "joined by : or /, and compute anything else beforehand."
        )
    return name
