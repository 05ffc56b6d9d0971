"""Formula text as tokens, with brackets matched."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from smfi import limits
from smfi.errors import SmfiError

_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
    |(?P<name>(?:(?:base|stats|splines)::)?\.?[^\W\d][\w.\u0300-\u036f]*)
    |(?P<operator>%in%|%%|%/%|\*\*|//|\|\||&&|[=!<>]=|[-+*/^:|&!~=<>%,.()\[\]])
    |(?P<space>\s+)""",
    re.VERBOSE,
)
_CLOSER = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    spaced: bool  # whether white space comes before it


Tokens = Sequence[Token]


def spelling(tokens: Tokens) -> str:
    """The tokens as the user wrote them."""
    return "".join((" " if token.spaced else "") + token.text for token in tokens).strip()


def tokenize(text: str) -> list[Token]:
    """Split a formula, and check its length, nesting and brackets."""
    limits.enforce(
        len(text), limits.FORMULA_LENGTH, "The formula has {} characters", "Use '.' for the rest."
    )
    tokens: list[Token] = []
    expected: list[str] = []
    position, spaced = 0, False
    while position < len(text):
        found = _TOKEN.match(text, position)
        if found is None or found.lastgroup is None:
            char = text[position]
            if char in "'\"`":
                raise SmfiError(f"The formula has an unclosed {char} at character {position + 1}.")
            raise SmfiError(
                f"The formula cannot hold {char!r} (character {position + 1}). "
                "Put a column name with such characters in backticks."
            )
        position, word = found.end(), found.group()
        if found.lastgroup != "space":
            tokens.append(Token(found.lastgroup, word, spaced))
        spaced = found.lastgroup == "space"
        if word in _CLOSER:
            expected.append(_CLOSER[word])
            limits.enforce(
                len(expected), limits.FORMULA_NESTING, "The formula nests {} deep", "Simplify it."
            )
        elif word in _CLOSER.values() and (not expected or expected.pop() != word):
            raise SmfiError(f"The formula has an unmatched {word!r} at character {position}.")
    if expected:
        raise SmfiError(f"The formula lacks a closing {expected[-1]!r}.")
    return tokens


def outermost(tokens: Tokens) -> Iterator[int]:
    """Positions of the tokens outside all brackets, the outermost brackets included."""
    depth = 0
    for position, token in enumerate(tokens):
        depth -= token.text in _CLOSER.values()
        if depth == 0:
            yield position
        depth += token.text in _CLOSER


def split(tokens: Tokens, separators: Collection[str]) -> list[tuple[str, Tokens]]:
    """Cut at separators outside brackets. Each part comes with the separator before it."""
    cuts = [-1, *(k for k in outermost(tokens) if tokens[k].text in separators)]
    return [
        (tokens[cut].text if cut >= 0 else "", tokens[cut + 1 : end])
        for cut, end in zip(cuts, [*cuts[1:], len(tokens)], strict=True)
    ]


def inside(tokens: Tokens, function: str = "") -> Tokens | None:
    """What stands in `function(...)`, or in bare parentheses, if the tokens are just that."""
    texts = [tokens[k].text for k in outermost(tokens)]
    head = [function] if function else []
    return tokens[len(head) + 1 : -1] if texts == [*head, "(", ")"] else None
