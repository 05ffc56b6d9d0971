"""The regressions of a joint model, in order, as plain data with every default resolved."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from smfi.errors import Note
from smfi.families.base import Family
from smfi.formula import algebra
from smfi.formula.expression import Expression, Node
from smfi.formula.factors import Factor
from smfi.formula.parse import Formula, RandomSpec, Term
from smfi.model.derived import Derived


@dataclass(frozen=True, eq=False)
class Planned:
    """One regression."""

    formula: Formula
    family: Family
    role: str  # "covariate", "response", "auxiliary" or "missingness"
    column: str  # the one that it models
    level: Term | None = None  # the groups that the column belongs to, if not to the rows
    fallback: Formula | None = None  # to use if too few rows are observed to identify `formula`
    # The levels, contrasts and knots of its variables. Those that are absent are learnt.
    factors: Mapping[Expression, Factor] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    """What the planner chooses. A built chain's plan has all its factors, and no fallback."""

    steps: tuple[Planned, ...]
    sums: tuple[tuple[str, Node], ...] = ()  # columns that are exact linear functions of others
    group_level: tuple[tuple[str, Term], ...] = ()  # columns with one value for each group
    notes: tuple[Note, ...] = ()
    derived: tuple[Derived, ...] = ()  # each after those that it reads


def make_formula(
    response: Expression, terms: Iterable[Term], name: str = "", random: Iterable[RandomSpec] = ()
) -> Formula:
    terms, name = tuple(dict.fromkeys(terms)), name or response.name
    formula = Formula("", name, (response,), terms, (), tuple(random))
    return replace(formula, text=f"{name} ~ {formula.text_with(terms).partition(' ~ ')[2]}")


def determined_column(formula: Formula) -> str | None:
    """The column whose value follows from a formula's response."""
    root = formula.response[0].root
    if len(formula.response) > 1 or formula.interval_ends:
        return None
    return algebra.coded_column(root) or algebra.inverted_column(root)
