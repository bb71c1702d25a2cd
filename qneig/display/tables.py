"""A report of headings, tables and remarks, laid out for a terminal or for a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from qneig.display.text import WIDTH, clip, paragraph, printable

_INDENT, _GAP = "  ", "   "

# Names from a file come last in a line, and get at least this much of it.
_LEAST_ROOM = 10


@dataclass(frozen=True)
class Heading:
    text: str

    def as_text(self) -> str:
        return paragraph(self.text)

    def as_html(self) -> str:
        return f"<p><strong>{_html(self.text)}</strong></p>"


@dataclass(frozen=True)
class Table:
    """Columns of numbers by their titles. `names` is a last column of text from a file, with its title first."""

    columns: dict[str, list[str]]
    names: Sequence[str] = ()
    gap: str = _GAP

    @property
    def _rows(self) -> list[tuple[str, ...]]:
        return [tuple(self.columns), *zip(*self.columns.values())]

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self._rows)]
        lines = [_INDENT + self.gap.join(map(str.rjust, row, widths)) for row in self._rows]
        if self.names:
            room = max(WIDTH - len(lines[0] + self.gap), _LEAST_ROOM)
            lines = [line + self.gap + clip(name, room) for line, name in zip(lines, self.names)]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        titles, *rows = [(*row, *self.names[at : at + 1]) for at, row in enumerate(self._rows)]
        body = "".join(_html_row("td", row) for row in rows)
        return f"<table><thead>{_html_row('th', titles)}</thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True)
class Remarks:
    """Sentences, each after a short title. An empty one is left out."""

    entries: Sequence[tuple[str, str]]

    def as_text(self) -> str:
        return "\n".join(paragraph(text, f"{title:8}") for title, text in self.entries if text)

    def as_html(self) -> str:
        lines = (f"<strong>{_html(title)}</strong> {_html(text)}" for title, text in self.entries if text)
        return f"<p>{'<br>'.join(lines)}</p>"


Block = Heading | Table | Remarks


def as_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(block.as_text() for block in blocks)


def as_html(blocks: Sequence[Block]) -> str:
    # The two classes keep a notebook from typesetting what stands between dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(block.as_html() for block in blocks)}</div>'


def _html(text: str) -> str:
    return escape(printable(text))


def _html_row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f'<{tag} style="text-align: right">{_html(cell)}</{tag}>' for cell in cells) + "</tr>"
