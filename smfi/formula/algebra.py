"""What can be told from an expression's tree: its inverse, its degree, and where it occurs."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from smfi.formula.expression import Call, Column, Constant, Expression, Node, walk
from smfi.numerics.arrays import Array

CODERS = ("C", "factor", "as.factor", "relevel")
_LOGS = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}
_SIGNS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_STANDARDISERS = ("scale", "center", "standardize")


def called(node: Node) -> str:
    """The library function that a node calls, however it is spelt; else an empty string."""
    if isinstance(node, Call) and isinstance(node.function, str):
        return node.function.removeprefix("np.")
    return ""


def columns_in(node: Node) -> set[str]:
    return {each.name for each in walk(node) if isinstance(each, Column)}


def _bare(node: Node) -> Node:
    while isinstance(node, Call) and called(node) == "I" and len(node.arguments) == 1:
        node = node.arguments[0]
    return node


def same(first: Node, second: Node) -> bool:
    """Whether two trees differ at most in I() and np."""
    first, second = _bare(first), _bare(second)
    if isinstance(first, Call) and isinstance(second, Call):
        ours, theirs = (
            [*each.arguments, *(value for _, value in each.options)] for each in (first, second)
        )
        return (
            (called(first) or first.function) == (called(second) or second.function)
            and [key for key, _ in first.options] == [key for key, _ in second.options]
            and len(ours) == len(theirs)
            and all(map(same, ours, theirs))
        )
    if isinstance(first, Constant) and isinstance(second, Constant):
        return bool(np.array_equal(first.value, second.value))
    return isinstance(first, Column) and first == second


def substitute(node: Node, pairs: Sequence[tuple[Node, Node]]) -> Node:
    """The tree with each first of a pair replaced by its second. Other nodes keep their paths."""
    for old, new in pairs:
        if same(node, old):
            return new
    if not isinstance(node, Call):
        return node
    return replace(
        node,
        arguments=tuple(substitute(each, pairs) for each in node.arguments),
        options=tuple((key, substitute(value, pairs)) for key, value in node.options),
    )


def _number(node: Node) -> float | None:
    if isinstance(node, Constant) and isinstance(node.value, int | float | np.number):
        return float(node.value)
    return None


def _peel(node: Node) -> tuple[str, Node, float] | None:
    """The last step of an invertible tree: its kind, its operand, and a constant."""
    name = called(node)
    if not isinstance(node, Call) or node.options:
        return None
    if len(node.arguments) == 1 and name in (*_LOGS, "sqrt", "negative"):
        return name, node.arguments[0], 0.0
    if len(node.arguments) == 2 and name in _SIGNS:
        left, right = map(_number, node.arguments)
        if right:
            return name, node.arguments[0], right
        if left:
            kind = {"subtract": "from", "divide": "into"}.get(name, name)
            return kind, node.arguments[1], left
    return None


def inverted_column(node: Node) -> str | None:
    """The column that a tree's value determines, if `undo` can recover it."""
    node = _bare(node)
    if isinstance(node, Column):
        return node.name
    step = _peel(node)
    return None if step is None else inverted_column(step[1])


def coded_column(node: Node) -> str | None:
    """The column that a tree takes as it is, or as a factor."""
    node = _bare(node)
    if isinstance(node, Call) and called(node) in CODERS and node.arguments:
        return coded_column(node.arguments[0])
    return node.name if isinstance(node, Column) else None


def undo(node: Node, values: Array, clip: bool = False) -> tuple[Array, Array]:
    """The column's values from the tree's, and their derivative in the tree's.

    A negative square root is squared like a positive one, or with `clip` is taken as zero.
    """
    derivative = np.ones(())
    while (step := _peel(_bare(node))) is not None:
        kind, node, constant = step
        if kind in _LOGS:
            values = np.exp(np.minimum(values * _LOGS[kind], 300))
            derivative = derivative * values * _LOGS[kind]
            values = values - (kind == "log1p")
        elif kind == "sqrt":
            values, derivative = (
                (np.maximum(values, 0) if clip else values) ** 2,
                derivative * 2 * values,
            )
        elif kind == "into":
            values, derivative = constant / values, -derivative * constant / values**2
        elif kind in ("add", "subtract"):
            values = values - (constant if kind == "add" else -constant)
        elif kind in ("from", "negative"):
            values, derivative = constant - values, -derivative
        else:
            factor = constant if kind == "divide" else 1 / constant
            values, derivative = values * factor, derivative * factor
    return values, derivative


def _spell(node: Node) -> str:
    node = _bare(node)
    if not isinstance(node, Call):
        return node.name if isinstance(node, Column) else f"{node.value:g}"
    loose = ("add", "subtract") if called(node) == "add" else tuple(_SIGNS)
    parts = [f"({_spell(e)})" if called(e) in loose else _spell(e) for e in node.arguments]
    if called(node) in _SIGNS:
        return f" {_SIGNS[called(node)]} ".join(parts)
    inner = _spell(node.arguments[0])
    return f"-{parts[0]}" if called(node) == "negative" else f"{node.function}({inner})"


def expression_of(node: Node) -> Expression:
    """An expression for a column, or for one call around an invertible tree."""
    if isinstance(node, Column):
        return Expression.of_column(node.name)
    return Expression(f"`{_spell(node)}", _spell(node), node)


def _needs_positive(node: Node, column: str, inside: bool = False) -> bool:
    """Whether a log or a fractional power is taken of a product that holds the column."""
    if not isinstance(node, Call):
        return inside and node == Column(column)
    name = called(node)
    power = _number(node.arguments[-1]) if name == "float_power" else None
    takes = name in ("log", "log2", "log10", "sqrt") or (power is not None and power % 1 != 0)
    passes = inside and name in ("I", "multiply", "divide", "float_power")
    return any(_needs_positive(each, column, takes or passes) for each in node.arguments)


def natural_scale(column: str, roots: Sequence[Node]) -> Node:
    """The log or square root of a column, where these trees take that; else the column."""
    calls = [each for root in roots for each in walk(root) if inverted_column(each) == column]
    for kinds in (_LOGS, ("sqrt",)):
        if found := [each for each in calls if called(each) in kinds]:
            return min(found, key=lambda each: (len(_spell(each)), _spell(each)))
    if any(_needs_positive(root, column) for root in roots):
        return Call("log", (Column(column),))
    return Column(column)


def is_affine(node: Node, unknown: Collection[str]) -> bool:
    """Whether a tree is linear in the unknown columns, given all others."""
    if not isinstance(node, Call) or columns_in(node).isdisjoint(unknown):
        return True
    name = called(node)
    varying = [not columns_in(each).isdisjoint(unknown) for each in node.arguments]
    linear = (
        name in ("I", "add", "subtract", "negative", "positive", *_STANDARDISERS)
        or (name == "multiply" and sum(varying) == 1)
        or (name == "divide" and not varying[1])
    )
    return linear and all(is_affine(each, unknown) for each in node.arguments)


def has_jumps(node: Node, unknown: Collection[str]) -> bool:
    """Whether a tree compares or rounds the unknown columns."""
    steps = ["<", "<=", ">", ">=", "floor", "ceil", "ceiling", "round", ".round", "around"]
    steps += ("sign", "digitize", "floor_divide", "remainder", "as.integer", "trunc", "rint", "cut")
    return any(called(e) in steps and not columns_in(e).isdisjoint(unknown) for e in walk(node))
