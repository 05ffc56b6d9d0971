"""Terms that compare a column with a value, which a continuous model of it never takes."""

from collections.abc import Iterable

import numpy as np

from smfi.formula import algebra
from smfi.formula.expression import Call, Column, Constant, Expression, walk
from smfi.numerics.arrays import Array

_EQUALITIES, _ORDERS = ("==", "!=", "in", "isin", ".isin"), ("<", "<=", ">", ">=")
_HEAP = 0.1  # the share of a column's values on a threshold, past which their side matters


def _comparisons(name: str, expression: Expression, kinds: tuple[str, ...]) -> list[Call]:
    calls = (each for each in walk(expression.root) if isinstance(each, Call))
    return [c for c in calls if algebra.called(c) in kinds and Column(name) in c.arguments]


def is_equated(name: str, expressions: Iterable[Expression]) -> bool:
    """Whether a term asks if the column equals something, as `I(race == 2)` does."""
    return any(_comparisons(name, each, _EQUALITIES) for each in expressions)


def misread_term(
    name: str, expressions: Iterable[Expression], values: Array, counts: Array
) -> Expression | None:
    """A term that turns on exact values of the column, given those that are observed."""
    for each in expressions:
        sides = (side for call in _comparisons(name, each, _ORDERS) for side in call.arguments)
        cuts = (s.value for s in sides if isinstance(s, Constant) and np.ndim(s.value) == 0)
        heaped = any(counts @ (values == cut) > _HEAP * counts.sum() for cut in cuts)
        if heaped or is_equated(name, [each]):
            return each
    return None
