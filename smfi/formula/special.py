"""The parts of a formula that are no variables: censored(), Surv() and ranef()."""

from collections.abc import Sequence
from dataclasses import dataclass

from smfi.errors import SmfiError
from smfi.formula.expression import Expression, Scope, read_constant, read_expression
from smfi.formula.tokens import Tokens, inside, spelling, split

Bound = Expression | float | None


@dataclass(frozen=True)
class Censoring:
    lower: Bound = None
    upper: Bound = None
    event: Expression | None = None  # where it is false, the response is a lower bound

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return tuple(e for e in (self.lower, self.upper, self.event) if isinstance(e, Expression))


@dataclass(frozen=True)
class Shared:
    """`ranef(group, "effect")`: one of the response's random effects, as a covariate."""

    name: str
    group: str
    effect: str


def _arguments(content: Tokens, names: Sequence[str], text: str) -> dict[str, Tokens]:
    found: dict[str, Tokens] = {}
    for position, (_, part) in enumerate(split(content, (",",))):
        name = names[position] if position < len(names) else ""
        if len(part) > 2 and part[1].text == "=":
            name, part = part[0].text, part[2:]
        if name not in names or name in found or not part:
            raise SmfiError(f"Cannot read {text}. Its arguments are {', '.join(names)}.")
        found[name] = part
    return found


def read_censored(tokens: Tokens, scope: Scope) -> tuple[Expression, Censoring] | None:
    """The response and its censoring, if the tokens are censored(...) or Surv(...)."""
    text = spelling(tokens)
    if (content := inside(tokens, "Surv")) is not None:
        given = _arguments(content, ("time", "event"), text)
        if len(given) < 2:
            raise SmfiError(f"{text} needs a time and an event: Surv(time, event).")
        time, event = (read_expression(given[name], scope) for name in ("time", "event"))
        return time, Censoring(event=event)
    if (content := inside(tokens, "censored")) is None:
        return None
    given = _arguments(content, ("y", "lower", "upper"), text)
    if "y" not in given or len(given) < 2:
        raise SmfiError(f"{text} needs a response and a bound, as in censored(y, lower=0).")
    bounds: dict[str, Bound] = {}
    for name in given.keys() - {"y"}:
        is_constant, value = read_constant(given[name], scope)
        if not is_constant:
            bounds[name] = read_expression(given[name], scope)
        elif isinstance(value, str) and value in scope.columns:
            bounds[name] = Expression.of_column(value)
        elif value is not None:
            try:
                bounds[name] = float(value)
            except (TypeError, ValueError):
                raise SmfiError(f"In {text}, {name} must be a number or a column.") from None
    return read_expression(given["y"], scope), Censoring(bounds.get("lower"), bounds.get("upper"))


def read_shared(tokens: Tokens) -> Shared | None:
    if (content := inside(tokens, "ranef")) is None:
        return None
    text = spelling(tokens)
    given = {
        k: spelling(v).strip("\"'")
        for k, v in _arguments(content, ("group", "effect"), text).items()
    }
    if "group" not in given:
        raise SmfiError(f"{text} needs a grouping factor, as in ranef(id).")
    effect = given.get("effect", "Intercept")
    return Shared(text, given["group"], "Intercept" if effect in ("1", "(Intercept)") else effect)
