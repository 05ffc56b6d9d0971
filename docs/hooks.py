"""MkDocs hooks, so that pages written in GitHub's Markdown look the same on the site."""

import html
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
CELL = re.compile(r"<td>.*?</td>", re.DOTALL)
DEFAULT = re.compile(r",\s*default:\s*<code>.*?</code>", re.DOTALL)
# The converter takes these operators for letters, and leaves no space around them.
SPACED = {
    "<mi>log</mi>": '<mo lspace="0.17em" rspace="0.17em">log</mo>',
    "<mi>&#x0007E;</mi>": "<mo>&#x0223C;</mo>",
    "<mi>;</mi>": "<mo>;</mo>",
}


def _mathml(match):
    """Browsers draw MathML themselves, so the site needs no script and no network for formulas."""
    tag, latex = match[1], html.unescape(match[2])
    found = convert(latex, display="block" if tag == "div" else "inline")
    if unknown := re.search(r"\\[A-Za-z]+", found):
        raise ValueError(f"{unknown[0]} is not understood in the formula {latex}")
    for plain, spaced in SPACED.items():
        found = found.replace(plain, spaced)
    return f'<{tag} class="arithmatex">{found}</{tag}>'


def on_page_content(content, **_):
    # GitHub needs a bar in a table escaped even inside code. Python-Markdown keeps the backslash.
    content = CELL.sub(lambda cell: cell[0].replace(r"\|", "|"), content)
    # mkdocstrings takes the first of a parameter's choices for its default.
    # The signature above it shows the true one.
    content = DEFAULT.sub("", content)
    return FORMULA.sub(_mathml, content)
