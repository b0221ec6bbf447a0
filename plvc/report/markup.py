"""Tables of text cells, set as plain text, HTML or LaTeX with every name escaped."""

import csv
import html
import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

WIDTH = 78
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
_SIDES = {"l": "left", "r": "right"}


def number(value: float, places: int = 4, beside: float = 0.0) -> str:
    """Format a number in ten characters, keeping two digits of it or of `beside`."""
    if math.isnan(value):
        return "-"
    if abs(value) >= 1e5:
        return f"{value:.1f}" if abs(value) < 1e7 else f"{value:.3e}"
    if value == 0 or max(abs(value), beside) >= 10.0 ** (1 - places):
        return f"{value:.{min(places, 2) if abs(value) >= 1e3 else places}f}"
    return f"{value:.2e}"


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width or 1, subsequent_indent=indent, break_on_hyphens=False) or [""]


@dataclass(frozen=True)
class Grid:
    """A table. `align` has "l" or "r" for each column."""

    head: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    align: str

    @property
    def lines(self) -> list[Sequence[str]]:
        return [*([self.head] if self.head else []), *self.rows]

    def _widths(self) -> list[int]:
        """Fill the page. Text columns narrow to 12 characters before the table widens."""
        widths = [max(len(line[k]) for line in self.lines) for k in range(len(self.align))]
        left = [k for k, side in enumerate(self.align) if side == "l"]
        right = [k for k in range(len(widths)) if k not in left] or [len(widths) - 1]
        spare = WIDTH - sum(widths) - 2 * (len(widths) - 1)
        if self.head and left[:1] == [0]:
            cut = min(max(-spare, 0), max(widths[0] - 12, 0))
            widths[0], spare = widths[0] - cut, spare + cut
        while spare < 0 and left and widths[widest := max(left, key=widths.__getitem__)] > 12:
            widths[widest], spare = widths[widest] - 1, spare + 1
        for _ in range(spare):
            widths[min(right, key=widths.__getitem__)] += 1
        return widths

    def text(self) -> list[str]:
        widths, printed = self._widths(), []
        for line in self.lines:
            cells = [_wrap(cell, width) for cell, width in zip(line, widths, strict=True)]
            if self.head and len(cells[0]) > 1:  # a long name stays whole, on its own line
                printed += _wrap(line[0], WIDTH)
                cells[0] = [""]
            for k in range(max(map(len, cells))):
                pieces = [
                    f"{cell[k] if k < len(cell) else '':{'<' if side == 'l' else '>'}{width}}"
                    for cell, side, width in zip(cells, self.align, widths, strict=True)
                ]
                printed.append("  ".join(pieces).rstrip())
            if line is self.head:
                printed.append("-" * (sum(widths) + 2 * len(widths) - 2))
        return printed

    def html(self, caption: str = "") -> str:
        rows = [f"<caption>{html.escape(caption)}</caption>"] if caption else []
        for line in self.lines:
            cells = [
                f'<{tag} style="text-align: {_SIDES[side]}">{html.escape(cell, False)}</{tag}>'
                for k, (cell, side) in enumerate(zip(line, self.align, strict=True))
                for stub in [cell.endswith(":") or (k == 0 and side == "l")]
                for tag in ["th" if stub or line is self.head else "td"]
            ]
            rows.append(f"<tr>{''.join(cells)}</tr>")
        return '<table class="simpletable">\n' + "\n".join(rows) + "\n</table>"

    def csv(self) -> str:
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(self.lines)
        return text.getvalue()

    def latex(self) -> str:
        rows = [" & ".join(cell.translate(_LATEX) for cell in line) + r" \\" for line in self.lines]
        if self.head:
            rows.insert(1, r"\midrule")
        begin = rf"\begin{{tabular}}{{{self.align}}}"
        return "\n".join([begin, r"\toprule", *rows, r"\bottomrule", r"\end{tabular}"])


@dataclass(frozen=True)
class Document:
    """A title, tables and notes. Several notes are numbered."""

    title: str
    grids: Sequence[Grid]
    notes: Sequence[str]

    @property
    def numbered(self) -> list[str]:
        if len(self.notes) < 2:
            return list(self.notes)
        return [f"[{k}] {note}" for k, note in enumerate(self.notes, 1)]

    def text(self) -> str:
        tables = [grid.text() for grid in self.grids]
        rule = "=" * max(WIDTH, *(len(line) for table in tables for line in table))
        lines = [self.title.center(len(rule)).rstrip(), rule]
        for table in tables:
            lines += [*table, rule]
        several = len(self.notes) > 1
        lines += ["", "Notes:"] if several else []
        for note in self.numbered:
            lines += _wrap(note, WIDTH, "    " * several)
        return "\n".join(lines)

    def html(self) -> str:
        tables = [grid.html("" if k else self.title) for k, grid in enumerate(self.grids)]
        notes = "<br>\n".join(html.escape(note, False) for note in self.numbered)
        # The classes keep a notebook from reading $ in a name as mathematics.
        return "\n".join(
            [
                '<div class="tex2jax_ignore mathjax_ignore">',
                *tables,
                f'<p style="max-width: 50em">{notes}</p>',
                "</div>",
            ]
        )

    def csv(self) -> str:
        title, notes = ([[line] for line in lines] for lines in ([self.title], self.numbered))
        grids = Grid(None, title, "l"), *self.grids, Grid(None, notes, "l")
        return "\n".join(grid.csv() for grid in grids)

    def latex(self) -> str:
        title = rf"\textbf{{{self.title.translate(_LATEX)}}}"
        body = "\n\n\\medskip\n".join([title, *(grid.latex() for grid in self.grids)])
        notes = "\\par\n".join(note.translate(_LATEX) for note in self.numbered)
        return f"\\begin{{center}}\n{body}\n\\end{{center}}\n{{\\footnotesize\n{notes}\\par}}"
