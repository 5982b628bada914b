"""A summary made of tables of text, as plain text, CSV, HTML or LaTeX."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 88
_GAP = "  "
_HTML_SIDES = {"l": "left", "r": "right"}
_GROUPED_NUMBER = re.compile(r"\d{1,3}(,\d{3})+(\.\d+)?")
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


def _csv_cell(cell: str) -> str:
    """A cell without its padding, and a number without the commas between its thousands."""
    return cell.replace(",", "") if _GROUPED_NUMBER.fullmatch(cell) else cell.strip()


def _csv(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow([_csv_cell(cell) for cell in row])
    return text.getvalue()


def _wrapped(paragraphs: Sequence[str], width: int) -> list[str]:
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
    )
    return [line for text in paragraphs for line in wrapper.wrap(text)]


@dataclass(frozen=True)
class TextTable:
    """Rows of cells; `align` has an "l" or an "r" for each column."""

    rows: Sequence[Sequence[str]]
    align: str
    header: Sequence[str] | None = None

    def all_rows(self) -> list[Sequence[str]]:
        """The header, if there is one, and then the rows."""
        return [self.header, *self.rows] if self.header else list(self.rows)

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.all_rows(), strict=True)]

    def natural_width(self) -> int:
        """The number of characters in a line, without any stretching."""
        return sum(self._widths()) + len(_GAP) * (len(self.align) - 1)

    def lines(self, width: int) -> list[str]:
        """The table, its left-aligned columns stretched to fill `width`."""
        spare, remainder = divmod(width - self.natural_width(), self.align.count("l"))
        widths = self._widths()
        for place, side in enumerate(self.align):
            if side == "l":
                widths[place] += spare
        widths[0] += remainder

        lines = []
        for row in self.all_rows():
            cells = []
            for cell, cell_width, side in zip(row, widths, self.align, strict=True):
                cells.append(cell.ljust(cell_width) if side == "l" else cell.rjust(cell_width))
            lines.append(_GAP.join(cells).rstrip())
        if self.header:
            lines.insert(1, "-" * width)
        return lines

    def _html_row(self, row: Sequence[str], tag: str) -> str:
        cells = [
            f'<{tag} style="text-align: {_HTML_SIDES[side]}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(row, self.align, strict=True)
        ]
        return f"<tr>{''.join(cells)}</tr>"

    def html(self) -> str:
        """The table as an HTML element."""
        lines = [self._html_row(self.header, "th")] if self.header else []
        lines += [self._html_row(row, "td") for row in self.rows]
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def latex(self) -> str:
        """The table as a LaTeX tabular, with the rules of booktabs."""
        lines = [" & ".join(map(_latex, row)) + r" \\" for row in self.all_rows()]
        if self.header:
            lines.insert(1, r"\midrule")
        opening = rf"\begin{{tabular}}{{{self.align}}}"
        return "\n".join([opening, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])


class _QuotedTable(SimpleTable):
    """statsmodels' table, whose own CSV would split every label and number that has a comma."""

    def as_csv(self, **fmt_dict: Any) -> str:
        """The table as comma-separated values.

        Parameters
        ----------
        **fmt_dict
            Accepted as in statsmodels, and unused: the cells are text already.

        Returns
        -------
        str
        """
        return _csv([str(cell.data) for cell in row] for row in self)


class TextSummary(Summary):
    """statsmodels' summary object, in which the user's labels stay text in every format."""

    def __init__(
        self, title: str, preamble: Sequence[str], tables: Sequence[TextTable], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self._title = title
        self._preamble = preamble
        self._parts = tables
        self.tables = []
        for table in tables:
            header = list(table.header) if table.header else None
            self.tables.append(_QuotedTable([list(row) for row in table.rows], header))
        self.extra_txt = "\n".join(notes) or None

    def _closing(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """The summary as plain text.

        Returns
        -------
        str
        """
        width = max(WIDTH, *(table.natural_width() for table in self._parts))
        rule = "=" * width
        lines = [self._title.center(width).rstrip(), rule, *_wrapped(self._preamble, width)]
        for table in self._parts:
            lines += [rule, *table.lines(width)]
        return "\n".join([*lines, rule, *_wrapped(self._closing(), width)])

    def as_csv(self) -> str:
        """The summary as comma-separated values, with an empty line between its tables.

        Returns
        -------
        str
        """
        opening = _csv([text] for text in [self._title, *self._preamble])
        tables = [_csv(table.all_rows()) for table in self._parts]
        closing = _csv([text] for text in self._closing())
        return "\n".join([opening, *tables, closing])

    def as_html(self) -> str:
        """The summary as HTML.

        Returns
        -------
        str
        """
        title = f"<p><strong>{html.escape(self._title)}</strong></p>"
        opening = [f"<p>{html.escape(text)}</p>" for text in self._preamble]
        tables = [table.html() for table in self._parts]
        closing = [f"<p>{html.escape(text)}</p>" for text in self._closing()]
        return "\n".join([title, *opening, *tables, *closing])

    def as_latex(self) -> str:
        """The summary as LaTeX, which needs the package booktabs.

        Returns
        -------
        str
        """
        title = rf"\textbf{{{_latex(self._title)}}}"
        opening = [_latex(text) for text in self._preamble]
        tables = [f"\\begin{{center}}\n{table.latex()}\n\\end{{center}}" for table in self._parts]
        closing = [_latex(text) for text in self._closing()]
        return "\n\n".join([title, *opening, *tables, *closing])
