"""Which regressions make up the joint model, and in what order (see docs/missing-data.md)."""

from collections.abc import Iterable

from smfi.errors import check_choice
from smfi.model.build import build_chain
from smfi.model.chain import Chain
from smfi.model.plan import Plan
from smfi.model.planner.congenial import Congenial, Flexible
from smfi.model.planner.main_effects import MainEffects
from smfi.model.sample import Sample, draw_sample
from smfi.model.spec import Spec

# The rules that choose the regressions which the user did not give, the richest last. Saved fits
# name their rule, so what one chooses never changes: a new default is a new subclass.
RULES: dict[str, type[MainEffects]] = {
    "main_effects": MainEffects,
    "congenial": Congenial,
    "flexible": Flexible,
}


def _known(rule: str) -> str:
    check_choice("The rule for default regressions", rule, tuple(RULES))
    return rule


def richest_rule(specs: Iterable[Spec]) -> str:
    """The one under which these models are planned together."""
    return max((_known(each.rule) for each in specs), key=list(RULES).index)


def _make_plan(spec: Spec, sample: Sample) -> Plan:
    """Incomplete covariates, least missing first; the response; auxiliaries and missingness."""
    return RULES[_known(spec.rule)](spec, sample).plan()


def planned_chain(spec: Spec) -> Chain:
    """The chain of the user's regressions, and of those that the spec's rule adds."""
    sample = draw_sample(spec)
    return build_chain(spec, _make_plan(spec, sample), sample)
