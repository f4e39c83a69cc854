"""One printer for text, HTML and LaTeX. Names and levels stay text in all three."""

import html
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

WIDTH = 78
_LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: "{" + mark + "}" for mark in "[]*"},  # after \\ these would be its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that prints as text, shows as HTML in a notebook, and exports to LaTeX."""

    title: str
    facts: list[tuple[str, str]]
    table: list[list[str]]  # the first line holds the headings
    sections: dict[str, list[str]]

    def as_text(self) -> str:
        """Return the report as plain text."""
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        widths[1:] = [max(width + 2, 10) for width in widths[1:]]
        total = max(WIDTH, sum(widths))
        widths[0] = total - sum(widths[1:])
        rows = [
            row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], widths[1:]))
            for row in self.table
        ]
        lines = [self.title.center(total).rstrip(), "=" * total]
        indent = max((len(name) for name, _ in self.facts), default=0) + 3
        for name, value in self.facts:
            lines += _wrapped(value, f"{name}:".ljust(indent), total)
        lines += ["=" * total, rows[0], "-" * total, *rows[1:], "=" * total]
        for heading, notes in self._sections():
            lines.append(f"{heading}:")
            for note in notes:
                lines += _wrapped(note, "- ", total)
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the report as an HTML fragment."""

        def cell(tag: str, text: str, align: str) -> str:
            return f'<{tag} style="text-align:{align};padding:2px 10px">{html.escape(text)}</{tag}>'

        def row(cells: list[str], tag: str, align: str) -> str:
            rest = "".join(cell(tag, text, align) for text in cells[1:])
            return f"<tr>{cell('th', cells[0], 'left')}{rest}</tr>"

        table = '<table class="simpletable" style="border-collapse:collapse;margin:0.6em 0">'
        parts = [
            '<div class="tex2jax_ignore mathjax_ignore" style="max-width:50em">',
            f"<b>{html.escape(self.title)}</b>{table}",
            *(row([f"{name}:", value], "td", "left") for name, value in self.facts),
            f'</table>{table}<thead style="border-top:2px solid;border-bottom:1px solid">',
            row(self.table[0], "th", "right"),
            '</thead><tbody style="border-bottom:2px solid">',
            *(row(cells, "td", "right") for cells in self.table[1:]),
            "</tbody></table>",
        ]
        for heading, notes in self._sections():
            items = "".join(f"<li>{html.escape(note)}</li>" for note in notes)
            parts.append(f'<b>{heading}</b><ul style="margin-top:0.2em">{items}</ul>')
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """Return the report as LaTeX. It needs the booktabs package."""

        def row(cells: Any) -> str:
            return " & ".join(map(_latex, cells)) + r" \\"

        lines = [
            r"\begin{center}",
            rf"\textbf{{{_latex(self.title)}}}\\[1ex]",
            r"\begin{tabular}{lp{0.7\linewidth}}",
            *(row([f"{name}:", value]) for name, value in self.facts),
            r"\end{tabular}\\[1ex]",
            rf"\begin{{tabular}}{{l{'r' * (len(self.table[0]) - 1)}}}",
            *[r"\toprule", row(self.table[0]), r"\midrule", *map(row, self.table[1:])],
            *[r"\bottomrule", r"\end{tabular}", r"\end{center}"],
        ]
        for heading, notes in self._sections():
            lines += [rf"\noindent\textbf{{{heading}}}", r"\begin{itemize}"]
            lines += [*(rf"\item {_latex(note)}" for note in notes), r"\end{itemize}"]
        return "\n".join(lines)

    def _sections(self) -> list[tuple[str, list[str]]]:
        return [(heading, notes) for heading, notes in self.sections.items() if notes]

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def as_cells(frame: pd.DataFrame) -> list[list[str]]:
    """Format a frame for a summary: test statistics to three decimals, the rest to four."""
    lines = [["", *map(str, frame.columns)]]
    for name, values in zip(frame.index, frame.to_numpy(dtype=object), strict=True):
        cells = zip(values, frame.columns, strict=True)
        lines.append([" ".join(str(name).split()), *(_number(*cell) for cell in cells)])
    return lines


def _number(value: Any, heading: str) -> str:
    if not isinstance(value, float) or math.isinf(value):
        return str(value)
    if heading in ("z", "P>|z|", "t", "P>|t|", "pvalue", "before", "after"):
        return f"{value:.3f}"
    if value and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.3e}"
    return f"{value:.4f}" if abs(value) < 1e3 else f"{value:.2f}"


def _wrapped(text: str, lead: str, width: int) -> list[str]:
    indent = " " * len(lead)
    return textwrap.wrap(
        text, width, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )


def _latex(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in text)
