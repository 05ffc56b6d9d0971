"""The parts of a formula that are no variables: censored(), Surv() and ranef()."""

from collections.abc import Sequence
from dataclasses import dataclass

from smfi.errors import SmfiError, check_choice
from smfi.formula.expression import Expression, Scope, read_constant, read_expression
from smfi.formula.tokens import Tokens, inside, spelling, split

Bound = Expression | float | None
_SURVIVAL_FORMS = {
    "right": (2, "Surv(time, event)"),
    "left": (2, "Surv(time, event, type='left')"),
    "counting": (3, "Surv(start, stop, event)"),
    "interval": (3, "Surv(time, time2, event, type='interval')"),
    "interval2": (2, "Surv(lower, upper, type='interval2')"),
}


@dataclass(frozen=True)
class Censoring:
    """Of `censored()`, which has the first two fields, or of `Surv()`, which has the others."""

    lower: Bound = None
    upper: Bound = None
    event: Expression | None = None  # where it is false, the response is a bound
    entry: Expression | None = None  # the time from which a row is at risk
    end: Expression | None = None  # of an interval that starts at the response
    kind: str = "right"  # the `type` of Surv()

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Those that must be known wherever the response is."""
        parts = self.lower, self.upper, self.event, self.entry
        return tuple(each for each in parts if isinstance(each, Expression))

    @property
    def is_survival(self) -> bool:
        return self.event is not None or self.end is not None

    @property
    def is_one_sided(self) -> bool:
        return self.entry is None and self.end is None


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


def _read_survival(content: Tokens, text: str, scope: Scope) -> tuple[Expression, Censoring]:
    """With the arguments of R's Surv(), of which the second is the event if there are two."""
    given = _arguments(content, ("time", "time2", "event", "type"), text)
    named = spelling(given.pop("type", [])).strip("\"'")
    kind = named or ("counting" if len(given) == 3 else "right")
    check_choice(f"In {text}, type", kind, _SURVIVAL_FORMS)
    count, form = _SURVIVAL_FORMS[kind]
    if "time" not in given or len(given) != count:
        wanted = f"to read {form}" if named else "a time and an event: Surv(time, event)"
        raise SmfiError(f"{text} needs {wanted}.")
    order = (name for name in ("time", "time2", "event") if name in given)
    first, second, *third = (read_expression(given[name], scope) for name in order)
    if kind == "counting":
        return second, Censoring(event=third[0], entry=first, kind=kind)
    if kind.startswith("interval"):
        return first, Censoring(event=third[0] if third else None, end=second, kind=kind)
    return first, Censoring(event=second, kind=kind)


def read_censored(tokens: Tokens, scope: Scope) -> tuple[Expression, Censoring] | None:
    """The response and its censoring, if the tokens are censored(...) or Surv(...)."""
    text = spelling(tokens)
    if (content := inside(tokens, "Surv")) is not None:
        return _read_survival(content, text, scope)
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
