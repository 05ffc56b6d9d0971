"""LaTeX that needs no package but booktabs."""

import re
import unicodedata
from collections.abc import Sequence

from smfi.report.content import Content, Table, printable

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)


def _letter(name: str) -> str:
    case = "CAPITAL" if name[0].isupper() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    # After the \\ that ends a row, a bare [ or * would be read as its argument.
    | {char: f"{{{char}}}" for char in "[]*"}
    | {_letter(name): f"$\\{name}$" for name in _GREEK.split()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"$\sim$",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "\u2212": "$-$",
        "≤": r"$\leq$",
        "≥": r"$\geq$",
        "\u2009": r"\,",
        "\u202f": r"\,",
    }
)


def _text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", printable(text).translate(_ESCAPES))  # -- would be a dash


def _figure(cell: str) -> str:
    """With true minus signs, and stars that do not push the digits aside."""
    figure, stars = cell.rstrip("*"), len(cell) - len(cell.rstrip("*"))
    text = re.sub(r"(?<!\w)-(?=\d|inf)", "$-$", _text(figure))
    return text + (rf"\rlap{{$^{{{'*' * stars}}}$}}" if stars else "")


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _tabular(table: Table) -> list[str]:
    columns = ("c" if table.elastic else "r") * (len(table.header) - 1)
    lines = [rf"\begin{{tabular}}{{l{columns}}}", r"\toprule", _line([*map(_text, table.header)])]
    for k, (label, *cells) in enumerate(table.rows):
        lines += [r"\midrule"] if k == 0 or k in table.breaks else []
        lines.append(_line([_text(label), *map(_figure, cells)]))
    return [*lines, r"\bottomrule", r"\end{tabular}", r"\par\medskip"]


def as_latex(content: Content) -> str:
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if any(sum(table.lengths()) + 3 * len(table.header) > 75 for table in content.tables):
        lines += [r"\footnotesize", r"\setlength{\tabcolsep}{4pt}"]  # to fit an article's page
    lines += [rf"\caption{{{_text(content.title)}}}", r"\smallskip"] if content.title else []
    if content.pairs:
        lines.append(r"\begin{tabular}{lp{0.65\linewidth}}")
        lines += [_line([_text(label), _figure(text)]) for label, text in content.pairs]
        lines += [r"\end{tabular}", r"\par\medskip"]
    for table in content.tables:
        lines += _tabular(table)
    if content.notes:
        lines.append(r"\begin{minipage}{\linewidth}\footnotesize\raggedright")
        lines += [rf"{k}.~{_text(note)}\par" for k, note in enumerate(content.notes, 1)]
        lines.append(r"\end{minipage}")
    return "\n".join([*lines, r"\end{table}"])
