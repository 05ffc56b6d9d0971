"""Tables of text, and the summary made of them."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

WIDTH = 80


def number(value: float) -> str:
    """At least three significant digits in at most ten characters; a dot for no value."""
    if math.isnan(value):
        return "."
    size = abs(value)
    if size == 0 or 0.01 <= size < 1e3:
        return f"{value + 0.0:.4f}"
    if 1e3 <= size < 1e9:
        return f"{value:.{max(0, 5 - int(math.log10(size)))}f}"
    return f"{value:.3g}" if 1e-4 <= size < 1 else f"{value:.2e}"


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    return textwrap.wrap(
        _printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
    )


@dataclass(frozen=True)
class Table:
    """The first column holds labels, and the others figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self) -> Iterator[str]:
        every = [self.header, *self.rows]
        widths = [2 + max(len(row[j]) for row in every) for j in range(1, len(self.header))]
        spare = WIDTH - sum(widths) - max(len(row[0]) for row in every)
        widths = [width + min(max(spare, 0) // len(widths), max(0, 11 - width)) for width in widths]
        room = WIDTH - sum(widths)
        for label, *cells in every:
            label = _printable(label)
            if len(label) > room:  # it gets lines of its own, and is never cut
                yield from _wrap(label)
                label = ""
            yield label.ljust(room) + "".join(map(str.rjust, cells, widths))
            if cells == list(self.header[1:]):
                yield "-" * WIDTH

    def html(self) -> str:
        head = _html_row(self.header, "th")
        body = "\n".join(_html_row(row, "td") for row in self.rows)
        return f"<table>\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def _html_row(cells: Sequence[str], tag: str, align: str = "right") -> str:
    label = f'<th style="text-align:left">{escape(cells[0])}</th>'
    rest = (f'<{tag} style="text-align:{align}">{escape(cell)}</{tag}>' for cell in cells[1:])
    return f"<tr>{label}{''.join(rest)}</tr>"


@dataclass(frozen=True, repr=False)
class Summary:
    """A fit's printable table: text in a terminal, HTML in a notebook."""

    title: str
    facts: Sequence[tuple[str, str]]  # a line each
    figures: Sequence[tuple[str, str]]  # two to a line
    tables: Sequence[Table]
    notes: Sequence[str]

    def as_text(self) -> str:
        """Plain text of at most 80 columns."""
        lines = [self.title.center(WIDTH).rstrip(), "=" * WIDTH]
        for label, text in self.facts:
            lines += _wrap(text, f"{label}:".ljust(17), " " * 17)
        cells = [f"{label}:".ljust(17) + text for label, text in self.figures]
        lines += [
            "".join(cell.ljust(WIDTH // 2 + 2) for cell in cells[k : k + 2]).rstrip()
            for k in range(0, len(cells), 2)
        ]
        for table in self.tables:
            lines += ["=" * WIDTH, *table.lines()]
        lines.append("=" * WIDTH)
        if self.notes:
            lines.append("Notes:")
        for k, note in enumerate(self.notes, 1):
            lines += _wrap(note, f"[{k}] ", "    ")
        return "\n".join(lines)

    def as_html(self) -> str:
        """An HTML fragment, in which labels stay text."""
        facts = "\n".join(_html_row(pair, "td", "left") for pair in (*self.facts, *self.figures))
        parts = [f"<table>\n<caption>{escape(self.title)}</caption>\n{facts}\n</table>"]
        parts += [table.html() for table in self.tables]
        if self.notes:
            parts.append(f"<ol>{''.join(f'<li>{escape(note)}</li>' for note in self.notes)}</ol>")
        # The classes keep a notebook from reading a $ in a label as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
