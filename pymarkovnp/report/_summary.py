"""Lay out a summary from plain frames. Import this module only when a summary is wanted."""

import copy
import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78  # as in statsmodels' summaries
MAX_ROWS = 100
_LEAST_VALUE_WIDTH = 30  # beside a long key, a fact runs over the width and is not squeezed
_COLUMN_GAPS = (2, 4)  # the fewest and the most spaces between columns
_WHOLE_NUMBERS = (1e3, 1e12)  # sizes between these are shown in full, with no decimals or exponent
_LEAST_PVALUE = 1e-16  # a smaller one is not known to any digit
_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
    | {"χ": r"$\chi$", "²": r"$^2$", "→": r"$\to$", "Λ": r"$\Lambda$", "Γ": r"$\Gamma$", "≤": r"$\le$"}
    | {"λ": r"$\lambda$", "γ": r"$\gamma$", "θ": r"$\theta$", "≥": r"$\ge$", "−": "-"}
)
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|inf)")
_FORMULA_SIGNS = tuple("=+-@＝＋－＠")  # a spreadsheet runs a cell that starts with one


class ReportedTest(Protocol):
    """What a summary reads from a test."""

    @property
    def name(self) -> str: ...
    @property
    def null(self) -> str: ...
    @property
    def statistic(self) -> float: ...
    @property
    def df(self) -> float: ...
    @property
    def pvalue(self) -> float: ...
    @property
    def notes(self) -> tuple[str, ...]: ...


def cell(value: Any) -> str:
    """One value as text, with four significant digits for a float."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return _float_text(float(value))
    return str(value).removesuffix(" 00:00:00")


def _float_text(number: float) -> str:
    if number == 0:
        return "0"
    if np.isnan(number):
        return "NaN"
    least, greatest = _WHOLE_NUMBERS
    if least <= abs(number) < greatest:
        return f"{number:.0f}"
    return f"{number:#.4g}".removesuffix(".")


def _as_html(text: str) -> str:
    # In a notebook, a dollar sign in an element of its own cannot start mathematics.
    return html.escape(text).replace("$", "<span>$</span>")


def _as_latex(text: str) -> str:
    return text.translate(_LATEX)


def _as_csv(text: str) -> str:
    """One field, which stays one field and which a spreadsheet shows as text unless it is a number."""
    if text.lstrip().startswith(_FORMULA_SIGNS) and not _NUMBER.fullmatch(text):
        text = "'" + text
    if any(sign in text for sign in ',;"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


class _Table(SimpleTable):
    """A statsmodels table whose labels stay text in every export."""

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = copy.deepcopy(self)
        table.title = escape(self.title or "")
        for row in table:
            for entry in row:
                entry.data = escape(str(entry.data))
        return table

    def as_csv(self, **options: Any) -> str:
        separator = options.get("colsep", ",")
        rows = [[self.title], *self.data] if self.title else self.data
        return "\n".join(separator.join(_as_csv(str(value)) for value in row) for row in rows)

    def as_html(self, **options: Any) -> str:
        return SimpleTable.as_html(self._escaped(_as_html), **options)

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        table = self._escaped(_as_latex)
        table.title = " ".join(table.title.splitlines())  # it goes into a comment, which a new line would end
        options.setdefault("replacements", {})
        return SimpleTable.as_latex_tabular(table, center, **options)


@dataclass(frozen=True)
class _Block:
    """A titled table of text, which each format escapes in its own way. With no header, its rows are facts."""

    title: str
    header: list[str] | None
    rows: list[list[str]]

    def text(self) -> list[str]:
        if self.header is None:
            return self._fact_lines()
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        spare = (WIDTH - sum(widths)) // max(len(widths) - 1, 1)
        gap = " " * int(np.clip(spare, *_COLUMN_GAPS))
        return [gap.join(map(str.rjust, row, widths)) for row in rows]

    def _fact_lines(self) -> list[str]:
        indent = max((len(key) for key, _ in self.rows), default=0) + len(":  ")
        room = max(WIDTH - indent, _LEAST_VALUE_WIDTH)
        lines = []
        for key, value in self.rows:
            first, *rest = textwrap.wrap(value, room, break_on_hyphens=False) or [""]
            lines.append(f"{key}:".ljust(indent) + first)
            lines += [" " * indent + line for line in rest]
        return lines

    def escaped(self, escape: Callable[[str], str]) -> tuple[str, list[str], list[list[str]]]:
        header = [escape(text) for text in self.header or []]
        rows = [[escape(text) for text in row] for row in self.rows]
        return escape(self.title), header, rows


class _Report(Summary):
    """A statsmodels Summary whose labels stay text in HTML, LaTeX and CSV."""

    def __init__(self, blocks: list[_Block], notes: Sequence[str]) -> None:
        super().__init__()
        self._blocks = blocks
        self._notes = list(notes)
        self.tables = [_Table(block.rows, headers=block.header, title=block.title) for block in blocks if block.rows]
        self.extra_txt = "\n".join(self._numbered_notes()) or None

    def _numbered_notes(self, escape: Callable[[str], str] = str) -> list[str]:
        return [f"[{number}] {escape(note)}" for number, note in enumerate(self._notes, 1)]

    def as_text(self) -> str:
        bodies = [block.text() for block in self._blocks]
        width = max([WIDTH, *(len(line) for body in bodies for line in body)])
        lines = [self._blocks[0].title.center(width).rstrip(), "=" * width, *bodies[0]]
        for block, body in zip(self._blocks[1:], bodies[1:], strict=True):
            lines += ["", *textwrap.wrap(block.title, width), "-" * width, *body]
        lines.append("=" * width)
        for note in self._numbered_notes():
            lines += textwrap.wrap(note, width, subsequent_indent="    ")
        return "\n".join(lines)

    def as_csv(self) -> str:
        parts = [table.as_csv() for table in self.tables]
        if self._notes:
            parts += ["", *map(_as_csv, self._numbered_notes())]
        return "\n".join(parts)

    def as_html(self) -> str:
        parts = []
        for block in self._blocks:
            title, header, rows = block.escaped(_as_html)
            parts.append(f'<table class="simpletable">\n<caption>{title}</caption>')
            if header:
                parts.append("<tr>" + "".join(f"<th>{text}</th>" for text in header) + "</tr>")
            parts += ["<tr>" + "".join(f"<td>{text}</td>" for text in row) + "</tr>" for row in rows]
            parts.append("</table>")
        parts += [f"<p>{note}</p>" for note in self._numbered_notes(html.escape)]
        return "\n".join(parts)

    def as_latex(self) -> str:
        parts = []
        for block in self._blocks:
            title, header, rows = block.escaped(_as_latex)
            layout = "r" * len(header) if header else r"lp{0.6\linewidth}"
            parts += [
                r"\begin{center}",
                rf"\textbf{{{title}}}\par",
                rf"\begin{{tabular}}{{{layout}}}",
                r"\hline",
            ]
            if header:
                parts += [" & ".join(header) + r" \\", r"\hline"]
            parts += [" & ".join(row) + r" \\" for row in rows]
            parts += [r"\hline", r"\end{tabular}", r"\end{center}"]
        parts += [note + "\n" for note in self._numbered_notes(_as_latex)]
        return "\n".join(parts)


def _test_outcome(test: ReportedTest) -> str:
    if np.isnan(test.pvalue):
        return "not available; see the notes"
    pvalue = f"< {_LEAST_PVALUE:g}" if test.pvalue < _LEAST_PVALUE else f"= {test.pvalue:.3g}"
    if np.isnan(test.df):
        return f"supremum = {test.statistic:.3f}, p-value {pvalue}"
    return f"chi2 = {test.statistic:.2f}, df = {test.df:.4g}, p-value {pvalue}"


def _test_rows(test: ReportedTest) -> list[list[str]]:
    return [["Null hypothesis", test.null], ["Result", _test_outcome(test)]]


def make_summary(
    title: str,
    facts: Sequence[tuple[str, Any]],
    tables: Sequence[tuple[str, pd.DataFrame]] = (),
    tests: Sequence[ReportedTest] = (),
    notes: Sequence[str] = (),
) -> Summary:
    """Facts, then tables (their index is not shown), then tests, then numbered notes.

    Without facts, the first test takes their place under the title.
    """
    head = [[key, cell(value)] for key, value in facts]
    remarks = [*notes, *(note for test in tests for note in test.notes)]
    if not head and tests:
        head = _test_rows(tests[0])
        tests = tests[1:]
    blocks = [_Block(title, None, head)]
    for name, frame in tables:
        rows = [[cell(value) for value in row] for row in frame.head(MAX_ROWS).itertuples(index=False)]
        if len(frame) > MAX_ROWS:
            name += f" (first {MAX_ROWS} of {len(frame):,} rows)"
        blocks.append(_Block(name, [str(column) for column in frame.columns], rows))
    blocks += [_Block(test.name, None, _test_rows(test)) for test in tests]
    return _Report(blocks, list(dict.fromkeys(remarks)))
