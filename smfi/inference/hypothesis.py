"""Hypotheses written as text, such as "a = b, c = 0"."""

import ast
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from smfi.errors import SmfiError, suggestion
from smfi.model.parameters import Correlation, Linear, Parameter, SharedCoefficient, Space, squeeze
from smfi.numerics import scales
from smfi.numerics.arrays import Array
from smfi.numerics.basis import find_basis, null_space
from smfi.numerics.surface import Surface

_OTHER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?!\w)|[iI]nf(?!\w)|==?|[-+*/(),]")
_Form = dict[Parameter | None, float]  # a linear combination; the constant is under None


@dataclass(frozen=True)
class Restriction:
    """A weighted sum of reported parameters equals `value`."""

    weights: dict[Parameter, float]
    value: float

    def residual(self, x: Array) -> tuple[float, Array]:
        parts = [(weight, *each.value(x)) for each, weight in self.weights.items()]
        gradient = np.sum([weight * derivative for weight, _, derivative in parts], axis=0)
        return sum(weight * value for weight, value, _ in parts) - self.value, gradient

    @property
    def pin(self) -> tuple[Parameter, float] | None:
        """The parameter and its working value, if only one takes part."""
        if len(self.weights) > 1:
            return None
        ((parameter, weight),) = self.weights.items()
        working = parameter.unreport(self.value / weight)
        if math.isnan(working):
            raise SmfiError(f"{self.value / weight:g} is out of range for {parameter.name}.")
        return parameter, working

    @property
    def on_boundary(self) -> bool:
        return (pin := self.pin) is not None and pin[1] in pin[0].bounds

    def surface(self, size: int) -> Surface:
        if (pin := self.pin) is not None:
            return pin[0].fixed_at(pin[1])
        if all(isinstance(each, Linear) and each.scale is scales.IDENTITY for each in self.weights):
            return Surface(self.residual(np.zeros(size))[1][None], np.array([self.value]))
        return Surface(np.empty((0, size)), np.empty(0), (self.residual,))


@dataclass(frozen=True)
class Hypothesis:
    text: str
    restrictions: tuple[Restriction, ...]  # independent of one another
    vanishing: int  # correlations and loadings that cease to exist because a variance is zero

    @property
    def df(self) -> int:
        return len(self.restrictions) + self.vanishing

    def surfaces(self, size: int) -> list[Surface]:
        """The null set; then its edges on which a restricted correlation is undefined."""
        parts = [each.surface(size) for each in self.restrictions]
        found = [reduce(Surface.__and__, parts)]
        for k, each in enumerate(self.restrictions):
            for escape in pin[0].escapes() if (pin := each.pin) else []:
                found.append(reduce(Surface.__and__, parts[:k] + parts[k + 1 :], escape))
        return found


def _name_at(text: str, space: Space) -> tuple[Parameter, int] | None:
    """The longest parameter name that starts the text, and its length there."""
    found = []
    for each in space:
        squeezed = squeeze(each.name)
        if text.startswith(each.name):
            length = len(each.name)
        elif text.lstrip("`")[:1] == squeezed[:1] and (
            match := re.match("`?" + r"[\s`]*".join(map(re.escape, squeezed)) + "`?", text)
        ):
            length = match.end()
        else:
            continue
        if not re.match(r"[\w\[.]", text[length : length + 1]):
            found.append((length, text.startswith(each.name), each))
    best = max(found, key=lambda item: item[:2], default=None)
    return best and (best[2], best[0])


def _form(tree: ast.expr, space: Space) -> _Form:
    def scaled(form: _Form, factor: float) -> _Form:
        return {key: factor * weight for key, weight in form.items()}

    match tree:
        case ast.Constant(value=int() | float() as value):
            return {None: float(value)}
        case ast.Name(id=name):
            return {space.parameters[int(name[1:])]: 1.0}
        case ast.UnaryOp(op=sign, operand=operand):
            return scaled(_form(operand, space), -1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=first, op=kind, right=second):
            left, right = _form(first, space), _form(second, space)
            if isinstance(kind, ast.Add | ast.Sub):
                right = scaled(right, -1 if isinstance(kind, ast.Sub) else 1)
                return {key: left.get(key, 0) + right.get(key, 0) for key in left | right}
            if isinstance(kind, ast.Mult) and set(left) == {None}:
                return scaled(right, left[None])
            if isinstance(kind, ast.Mult | ast.Div) and set(right) == {None}:
                return scaled(left, right[None] if isinstance(kind, ast.Mult) else 1 / right[None])
    raise SyntaxError


def _read(text: str, space: Space) -> list[Restriction]:
    words, rest = [], text.strip()
    while rest:
        if named := _name_at(rest, space):
            word, length = f"p{space.parameters.index(named[0])}", named[1]
        elif other := _OTHER.match(rest):
            word, length = other.group().lower(), other.end()
            word = {"=": "==", "inf": "1e999"}.get(word, word)
        else:
            unknown = re.split(r"\s*=|,\s|\s[-+*/]", rest)[0]
            raise SmfiError(
                f"There is no parameter {unknown!r} for the hypothesis {text!r}. "
                f"{suggestion(unknown, space.names)}"
            )
        words.append(word)
        rest = rest[length:].lstrip()
    restrictions = []
    try:
        whole = ast.parse(" ".join(words), mode="eval").body
        for part in whole.elts if isinstance(whole, ast.Tuple) else [whole]:
            sides: list[ast.expr] = [part, ast.Constant(0)]
            if isinstance(part, ast.Compare):
                sides = [part.left, *part.comparators]
            for left, right in itertools.pairwise(sides):
                form = _form(ast.BinOp(left, ast.Sub(), right), space)
                weights = {key: w for key, w in form.items() if key is not None and w}
                if not weights:
                    raise SyntaxError
                restrictions.append(Restriction(weights, -form.get(None, 0.0)))
    except (SyntaxError, ZeroDivisionError, RecursionError):
        raise SmfiError(
            f"Cannot read the hypothesis {text!r}. Write linear equations in the parameters, "
            "such as 'a = b, 2*c - d = 1'."
        ) from None
    return restrictions


def _independent(restrictions: list[Restriction], text: str) -> list[Restriction]:
    """Equivalent restrictions of which none follows from the others."""
    named = list(dict.fromkeys(each for r in restrictions for each in r.weights))

    def matrix(some: list[Restriction]) -> Array:
        return np.array([[r.weights.get(each, 0.0) for each in named] for r in some])

    rows, values = (
        matrix(restrictions),
        np.nan_to_num([r.value for r in restrictions], posinf=1e9),
    )
    solution = np.linalg.lstsq(rows, values, rcond=None)[0]
    rounding = 1e-13 * np.abs(solution).max()
    if not np.allclose(rows @ solution, values, rtol=1e-9, atol=rounding * np.abs(rows).max()):
        raise SmfiError(f"The equations in {text!r} contradict one another.")
    # "a = b, b = 0" pins both. Said so, a zero variance is seen to lie on the boundary.
    loose = np.linalg.norm(null_space(rows, 1e-12), axis=1) > 1e-12
    pins = [
        Restriction({each: 1.0}, value if abs(value) > rounding else 0.0)
        for each, value, free in zip(named, solution, loose, strict=True)
        if not free
    ]
    ordered = sorted([*restrictions, *pins], key=lambda r: len(r.weights))
    return list(itertools.compress(ordered, find_basis(matrix(ordered).T).kept))


def parse_hypothesis(given: str | Sequence[str], space: Space) -> Hypothesis:
    """Read equations in the names of the parameters."""
    parts = [given] if isinstance(given, str) else given
    if not isinstance(parts, Sequence) or not all(isinstance(part, str) for part in parts):
        raise SmfiError("A hypothesis is text, such as 'a = b, c = 0'.")
    text = ", ".join(parts)
    restrictions = _independent(_read(text, space), text)
    for restriction in restrictions:
        for each in restriction.weights:
            each.check_estimated()
    zeros = {each for r in restrictions if r.on_boundary for each in r.weights}
    gone: set[Parameter] = {
        p for p in space if isinstance(p, Correlation) and {p.first, p.second} & zeros
    }
    names = {squeeze(each.name) for each in zeros}
    gone |= {p for p in space if isinstance(p, SharedCoefficient) and p.sd in names}
    kept = tuple(r for r in restrictions if not r.weights.keys() & gone)
    return Hypothesis(text, kept, len(gone))
