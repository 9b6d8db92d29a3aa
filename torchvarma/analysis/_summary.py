"""A report as text that notebooks show as HTML."""

from collections.abc import Sequence
from html import escape
from typing import Any

Row = Sequence[str]


class Summary(str):
    """The report's text. Notebooks show it as a table."""

    _html: str

    @classmethod
    def _build(
        cls, title: str, facts: Sequence[Row], header: Row, rows: Sequence[Row], notes: Row
    ) -> "Summary":
        lines = [
            title,
            *_aligned(facts, numbers=False),
            "",
            *_aligned([header, *rows], numbers=True),
        ]
        summary = cls("\n".join([*lines, *([""] if notes else []), *notes]))
        summary._html = "\n".join(
            [
                f"<p><strong>{escape(title)}</strong></p>",
                _html_table([], facts),
                _html_table(header, rows),
                *(f"<p>{escape(note)}</p>" for note in notes),
            ]
        )
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _aligned(rows: Sequence[Row], *, numbers: bool) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if numbers and i else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def printable(text: Any) -> str:
    """Line breaks and terminal escapes in a name become spaces."""
    return "".join(char if char.isprintable() else " " for char in str(text))


def _html_table(header: Row, rows: Sequence[Row]) -> str:
    def line(tag: str, cells: Row) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = f"<thead>{line('th', header)}</thead>" if header else ""
    body = "".join(line("td", row) for row in rows)
    # The classes keep MathJax from reading dollar signs in names as formulas.
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'
