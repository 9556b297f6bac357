"""A titled report of tables and notes, as text, HTML, LaTeX or CSV.

statsmodels' own tables do not escape every cell, so a label such as '<5' or '50%' would break
their HTML and LaTeX.
"""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from statsmodels.iolib.summary import Summary as StatsmodelsSummary

from ordthresh._storable import Storable
from ordthresh.reporting.escaping import EscapedTable, csv_field, latex_text

_MIN_WIDTH = 78


def number(value: float, decimals: int = 4) -> str:
    """A table cell: fixed decimals where they show the value, else an exponent."""
    if math.isnan(value):
        return "-"
    if value == 0 or 10.0 ** (1 - decimals) <= abs(value) < 1e7 or math.isinf(value):
        return f"{value:.{decimals}f}"
    return f"{value:.3e}"


def p_value(value: float) -> str:
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


@dataclass(frozen=True)
class Table:
    """Cells already formatted. The first column holds labels, and `header[0]` names the table."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def estimates_table(
    title: str,
    names: Iterable[str],
    columns: Sequence[Iterable[float]],
    statistic: str = "z",
    alpha: float = 0.05,
    adjusted: tuple[Iterable[float], Iterable[float]] | None = None,
) -> Table:
    """The usual table; `columns` are estimate, error, statistic, p-value and the two limits.

    `adjusted` has the errors and degrees of freedom behind the statistics, if those are their own.
    """
    header = [title, "coef", "std err", statistic, f"P>|{statistic}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [name, number(value), number(error), "-" if math.isnan(ratio) else f"{ratio:.3f}"]
        + [p_value(p), number(lower), number(upper)]
        for name, value, error, ratio, p, lower, upper in zip(names, *columns, strict=True)
    ]
    if adjusted is not None:
        header[3:3] = ["adj err", "df"]
        for row, error, df in zip(rows, *adjusted, strict=True):
            row[3:3] = [number(error), f"{df:.1f}" if math.isfinite(error) else "-"]
    return Table(header, rows)


class Summary(Storable, StatsmodelsSummary):
    """A report that prints as text and converts with `as_html`, `as_latex` and `as_csv`.

    In order: the title, `lines` of text, `facts` (names and values, in two columns), the tables
    in `blocks`, and numbered `notes`.
    """

    def __init__(
        self,
        title: str,
        lines: Sequence[str] = (),
        facts: Sequence[tuple[str, str]] = (),
        blocks: Sequence[Table] = (),
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self._title, self._lines, self._notes = title, list(lines), list(notes)
        self._blocks = [block for block in blocks if block.rows]
        half = (len(facts) + 1) // 2
        pairs = [(f"{name}:", value) for name, value in facts]
        self._facts = [
            [*a, *b] for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=("", ""))
        ]
        grids: list[Sequence[Sequence[str]]] = [self._facts]
        grids += [[block.header, *block.rows] for block in self._blocks]
        self.tables = [EscapedTable([list(row) for row in grid]) for grid in grids if grid]

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes."""
        self._notes.extend(etext)

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """The report in fixed-width text."""
        grids = [[block.header, *block.rows] for block in self._blocks]
        # Tables with as many columns share their widths, so that they line up.
        widths = [
            _widths([row for other in grids if len(other[0]) == len(grid[0]) for row in other])
            for grid in grids
        ]
        fact_widths = _widths(self._facts)
        width = max(_MIN_WIDTH, sum(fact_widths) + 8, *(sum(w) + 2 * len(w) - 2 for w in widths))
        out = [self._title.center(width).rstrip(), "=" * width]
        for line in self._lines:
            out += textwrap.wrap(line, width, subsequent_indent="    ", break_on_hyphens=False)
        if self._facts:
            out += ["-" * width] if self._lines else []
            spare = width - sum(fact_widths) - 4
            left = fact_widths[0] + fact_widths[1] + spare // 2
            for a, b, c, d in self._facts:
                row = a + b.rjust(left - len(a)) + "    " + c
                out.append((row + d.rjust(width - len(row))).rstrip())
        for grid, sizes in zip(grids, widths, strict=True):
            first = width - sum(sizes[1:]) - 2 * len(sizes[1:])
            rows = [
                "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], sizes[1:])]).rstrip()
                for row in grid
            ]
            out += ["=" * width] if len(out) > 2 else []
            out += [rows[0], "-" * width, *rows[1:]]
        out.append("=" * width)
        for index, note in enumerate(self._notes, 1):
            out += textwrap.wrap(
                f"[{index}] {note}", width, subsequent_indent="    ", break_on_hyphens=False
            )
        return "\n".join(out)

    def as_html(self) -> str:
        """The report as an HTML fragment."""

        def row(cells: Sequence[str], tags: Iterable[str]) -> str:
            inner = (f"<{t}>{html.escape(c)}</{t}>" for c, t in zip(cells, tags, strict=True))
            return f"<tr>{''.join(inner)}</tr>"

        def table(rows: Iterable[str]) -> str:
            return "\n".join(['<table class="simpletable">', *rows, "</table>"])

        out = [f"<p><strong>{html.escape(self._title)}</strong></p>"]
        out += [f"<p>{html.escape(line)}</p>" for line in self._lines]
        if self._facts:
            out.append(table(row(cells, ["th", "td"] * 2) for cells in self._facts))
        for block in self._blocks:
            tags = ["th"] + ["td"] * (len(block.header) - 1)
            head = row(block.header, ["th"] * len(tags))
            out.append(table([head, *(row(cells, tags) for cells in block.rows)]))
        if self._notes:
            out += ["<ol>", *(f"<li>{html.escape(note)}</li>" for note in self._notes), "</ol>"]
        return "\n".join(out)

    def as_latex(self) -> str:
        """The report as a LaTeX fragment; it needs the booktabs package."""

        def rows(grid: Iterable[Sequence[str]]) -> list[str]:
            return [" & ".join(map(latex_text, cells)) + r" \\" for cells in grid]

        def tabular(columns: str, body: list[str]) -> list[str]:
            start = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
            return [*start, *body, r"\bottomrule", r"\end{tabular}", ""]

        out = [r"\begin{center}", rf"\textbf{{{latex_text(self._title)}}}", ""]
        for line in self._lines:
            out += [latex_text(line), ""]
        if self._facts:
            out += tabular("lrlr", rows(self._facts))
        for block in self._blocks:
            body = [*rows([block.header]), r"\midrule", *rows(block.rows)]
            out += tabular("l" + "r" * (len(block.header) - 1), body)
        out.append(r"\end{center}")
        for index, note in enumerate(self._notes, 1):
            out += ["", r"\noindent " + latex_text(f"[{index}] {note}")]
        return "\n".join(out)

    def as_csv(self) -> str:
        """The report as comma-separated rows.

        A label that a spreadsheet would run as a formula, such as "=1+1" or "+N", is written with
        an apostrophe in front. Negative numbers are written as they are.
        """
        rows: list[Sequence[str]] = [[line] for line in [self._title, *self._lines]]
        rows += self._facts
        for block in self._blocks:
            rows += [[], block.header, *block.rows]
        rows += [[note] for note in self._notes]
        return "".join(",".join(map(csv_field, row)) + "\n" for row in rows)


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]
