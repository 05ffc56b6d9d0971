"""A family as its formulas change it: with censoring, a part for zeros or a varying dispersion."""

from collections.abc import Callable, Collection

from smfi.errors import SmfiError
from smfi.families import support
from smfi.families.base import Censorable, Family, UnivariateFamily
from smfi.families.censored import Censored
from smfi.families.links import LINKS
from smfi.families.lookup import FAMILIES
from smfi.families.wrapper import LogDispersion
from smfi.families.zeros import Hurdle, ZeroInflated
from smfi.numerics import scales

_ZEROS = {"zero_inflation": ZeroInflated, "hurdle": Hurdle}


def _check(family: Family, is_able: Callable[[Family], bool], opening: str) -> None:
    if not is_able(family):
        every = (kind(LINKS[kind.default_link]) for kind in FAMILIES.values())
        *others, last = (str(each) for each in every if is_able(each))
        raise SmfiError(f"{opening} {', '.join(others)} or {last}, not {family}.")


def censored(family: Family, one_sided: bool) -> Family:
    _check(family, lambda each: isinstance(each, Censorable), "A censored response must be")
    assert isinstance(family, Censorable)
    return Censored(family, one_sided)


def with_formulas(family: Family, options: Collection[str]) -> Family:
    """With the parameters, on the scales, that formulas under these options are for."""
    if "dispersion" in options:
        _check(
            family, lambda each: each.has_dispersion, "With a dispersion formula the family must be"
        )
        assert isinstance(family, UnivariateFamily)
        if family.ancillary[0].scale != scales.LOG:
            family = LogDispersion(family)
    for option in _ZEROS.keys() & set(options):
        opening = f"With {option} the family must be"
        _check(family, lambda each: each.support == support.COUNTS, opening)
        assert isinstance(family, UnivariateFamily)
        family = _ZEROS[option](family, option)
    return family
