"""A summary made of tables of text, as plain text, HTML or LaTeX."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 88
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


def latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text)


@dataclass(frozen=True)
class TextTable:
    """Rows of cells; `align` has an "l" or an "r" for each column."""

    rows: Sequence[Sequence[str]]
    align: str
    header: Sequence[str] | None = None

    def _all_rows(self) -> list[Sequence[str]]:
        return [*([self.header] if self.header else []), *self.rows]

    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._all_rows(), strict=True)]

    def natural_width(self) -> int:
        return sum(self.widths()) + 2 * (len(self.align) - 1)

    def lines(self, width: int) -> list[str]:
        """The table, its left-aligned columns stretched to fill `width`."""
        spare, stretched = divmod(width - self.natural_width(), self.align.count("l"))
        widths = [w + spare * (a == "l") for w, a in zip(self.widths(), self.align, strict=True)]
        widths[0] += stretched
        lines = [
            "  ".join(
                cell.ljust(w) if a == "l" else cell.rjust(w)
                for cell, w, a in zip(row, widths, self.align, strict=True)
            ).rstrip()
            for row in self._all_rows()
        ]
        return [lines[0], "-" * width, *lines[1:]] if self.header else lines

    def html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            sides = ({"l": "left", "r": "right"}[a] for a in self.align)
            cells = (
                f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        lines = [line(self.header, "th")] if self.header else []
        lines += [line(row, "td") for row in self.rows]
        return "\n".join(['<table class="simpletable">', *lines, "</table>"])

    def latex(self) -> str:
        lines = [" & ".join(map(latex, row)) + r" \\" for row in self._all_rows()]
        if self.header:
            lines.insert(1, r"\midrule")
        opening = rf"\begin{{tabular}}{{{self.align}}}"
        return "\n".join([opening, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])


class TextSummary(Summary):
    """statsmodels' summary object, in which the user's labels stay text in every format."""

    def __init__(
        self, title: str, preamble: Sequence[str], tables: Sequence[TextTable], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self._title, self._preamble, self._parts, self._notes = title, preamble, tables, notes
        self.tables = [
            SimpleTable([list(row) for row in table.rows], table.header and list(table.header))
            for table in tables
        ]
        self.extra_txt = "\n".join(notes) or None

    def _closing(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        width = max(WIDTH, *(table.natural_width() for table in self._parts))

        def wrapped(paragraphs: Sequence[str]) -> list[str]:
            options = {
                "subsequent_indent": "  ",
                "break_on_hyphens": False,
                "break_long_words": False,
            }
            return [line for text in paragraphs for line in textwrap.wrap(text, width, **options)]  # type: ignore[arg-type]

        lines = [self._title.center(width).rstrip(), "=" * width, *wrapped(self._preamble)]
        for table in self._parts:
            lines += ["=" * width, *table.lines(width)]
        return "\n".join([*lines, "=" * width, *wrapped(self._closing())])

    def as_html(self) -> str:
        opening = [f"<p>{html.escape(text)}</p>" for text in self._preamble]
        closing = [f"<p>{html.escape(text)}</p>" for text in self._closing()]
        title = f"<p><strong>{html.escape(self._title)}</strong></p>"
        return "\n".join([title, *opening, *(table.html() for table in self._parts), *closing])

    def as_latex(self) -> str:
        tables = [f"\\begin{{center}}\n{table.latex()}\n\\end{{center}}" for table in self._parts]
        title = rf"\textbf{{{latex(self._title)}}}"
        return "\n\n".join(
            [title, *map(latex, self._preamble), *tables, *map(latex, self._closing())]
        )
