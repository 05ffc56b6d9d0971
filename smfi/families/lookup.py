"""From a user's `family` and `link` to a `Family`."""

from typing import Any

from smfi.errors import SmfiError, check_choice, suggestion, warn
from smfi.families import distributions
from smfi.families.base import Family
from smfi.families.links import LINKS
from smfi.families.multinomial import Multinomial

FAMILIES: dict[str, type[Family]] = {
    each.name: each
    for each in (
        distributions.Gaussian,
        distributions.Binomial,
        distributions.Poisson,
        distributions.NegativeBinomial,
        distributions.Gamma,
        distributions.Exponential,
        Multinomial,
    )
}
# statsmodels' class names, in lower case, where they differ from ours.
_RENAMED = {
    "negativebinomial": "negative_binomial",
    "inversepower": "inverse",
    "inverse_power": "inverse",
}


def _from_statsmodels(value: Any) -> bool:
    return type(value).__module__.startswith("statsmodels.")


def _name(value: Any) -> Any:
    """Our name for a statsmodels family or link, which need not be imported to be read."""
    if not _from_statsmodels(value):
        return value
    name = type(value).__name__.lower()
    if name == "power":
        return {1: "identity", -1: "inverse"}.get(value.power, f"power {value.power}")
    return _RENAMED.get(name, name)


def find_family(family: Any, link: Any = None) -> Family:
    """A family by name, or from a statsmodels object, which keeps its own link."""
    if isinstance(family, type) and family.__module__.startswith("statsmodels."):
        family = family()
    name, link = _name(family), _name(link)
    if isinstance(name, str) and name.lower().startswith("quasi"):
        raise SmfiError(
            f"{name} has no likelihood. For overdispersion use family='negative_binomial', a "
            "random intercept for each row, or fit(cov_type='sandwich')."
        )
    if not isinstance(name, str) or name.lower() not in FAMILIES:
        raise SmfiError(f"Unknown family {name!r}. {suggestion(str(name), FAMILIES)}")
    if _from_statsmodels(family):
        own = _name(family.link)
        if link not in (None, own):
            raise SmfiError(f"The family has the {own} link, but link={link!r}. Give it once.")
        link = own
        if name == "negative_binomial" and family.alpha != 1:
            warn(
                f"The family's alpha={family.alpha:g} is not used: theta = 1 / alpha is "
                f"estimated. To test that value, use lr_test('theta = {1 / family.alpha:g}')."
            )
    kind = FAMILIES[name.lower()]
    link = kind.default_link if link is None else link
    check_choice("link", link, kind.links)
    return kind(LINKS[link])
