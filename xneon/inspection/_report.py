"""The report of ``inspect``, in its two forms."""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from xneon._text_table import printable, text_table

_CELL = "text-align: left; vertical-align: top; padding: 0.2em 0.7em"
_SHORT = 16
_HEADING = 'style="margin: 0.9em 0 0.3em"'


class ReportSection(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


class Report:
    """What :func:`xneon.inspect` found. Print it, or leave it last in a notebook's cell."""

    def __init__(
        self, facts: Sequence[str], sections: Sequence[ReportSection], verdict: str
    ) -> None:
        self._facts, self._verdict = facts, verdict
        self._sections = [section for section in sections if section.rows]

    def __repr__(self) -> str:
        tables = (f"{s.title}:\n{text_table([s.columns, *s.rows])}" for s in self._sections)
        return "\n\n".join(["\n".join(map(printable, self._facts)), *tables, self._verdict])

    def _repr_html_(self) -> str:
        parts = [f"<div>{_html(fact)}</div>" for fact in self._facts]
        for section in self._sections:
            rows = "".join(_row("td", row) for row in section.rows)
            parts += [
                f"<h4 {_HEADING}>{_html(section.title)}</h4>",
                '<table style="margin-left: 0; border-collapse: collapse; table-layout: auto">'
                f"<thead>{_row('th', section.columns)}</thead><tbody>{rows}</tbody></table>",
            ]
        parts.append(f"<p>{_html(self._verdict)}</p>")
        # The classes keep MathJax from reading a name between dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html(text: str) -> str:
    return escape(printable(text))


def _row(tag: str, cells: Sequence[str]) -> str:
    styles = (_CELL + ("; white-space: nowrap" if len(cell) <= _SHORT else "") for cell in cells)
    pairs = zip(styles, cells, strict=True)
    return "<tr>" + "".join(f'<{tag} style="{s}">{_html(c)}</{tag}>' for s, c in pairs) + "</tr>"
