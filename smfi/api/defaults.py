"""The defaults that a later release may change: the rule for covariate models, and the options.

They are resolved here, before anything is fitted, and a fit records the result. The packages
below this one, `storage` among them, cannot import it, so a change here leaves saved fits alone.
"""

from typing import TYPE_CHECKING, Any

from smfi.errors import SmfiError
from smfi.fitting.driver import allows_reml
from smfi.integration.options import Options
from smfi.model.chain import Chain
from smfi.numerics.newton import MAX_ITERATIONS
from smfi.spelling import keyword_advice

if TYPE_CHECKING:
    from smfi.empirical.solve import Settings

COVARIATE_RULE = "congenial"  # among the planner's `RULES`
MONTE_CARLO_DRAWS = 10_000
N_BOOT = 1000
EMPIRICAL: dict[str, Any] = {
    "draws": 20,
    "donors": "residuals",
    "bandwidth": None,
    "n_boot": N_BOOT,
    "calibration": "bootstrap",
    "n_jobs": None,
    "seed": 0,
    "maxiter": MAX_ITERATIONS,
}


def likelihood_options(
    method: str,
    nodes: int | None,
    draws: int | None,
    proposal: str | None,
    seed: int,
    maxiter: int,
    shared_draws: bool | None,
    start: dict[str, float] | None,
    ddf: str | None = None,
) -> Options:
    if method == "monte_carlo":
        draws = MONTE_CARLO_DRAWS if draws is None else draws
        shared_draws = True if shared_draws is None else shared_draws
    ddf = ddf.lower() if isinstance(ddf, str) else ddf  # R writes "Kenward-Roger"
    return Options(method, nodes, draws, proposal, seed, maxiter, shared_draws, start, ddf)


def wants_reml(reml: bool | None, chain: Chain, options: Options) -> bool:
    """Unless the user says, REML is for a linear model with no model for missingness."""
    if reml not in (None, True, False):
        raise SmfiError(f"reml must be True, False or None, not {reml!r}.")
    return (
        allows_reml(chain, options) and not chain.spec.missingness if reml is None else bool(reml)
    )


def empirical_settings(method: str = "empirical", **given: Any) -> "Settings":
    """Checked options, with the default for each that is absent or None."""
    from smfi.empirical.solve import Settings

    known = list(EMPIRICAL)
    if unknown := [name for name in given if name not in known]:
        raise SmfiError(
            f"There is no option {unknown[0]!r}. {keyword_advice(unknown[0], '', known)}"
        )
    given = {k: v for k, v in given.items() if v is not None or k in ("seed", "maxiter")}
    imputing = ["draws", "donors", "n_boot", "calibration", "n_jobs"]
    for name in [*imputing, "bandwidth"] if method == "doubly_robust" else imputing:
        if method in ("ipw", "doubly_robust") and name in given:
            raise SmfiError(f"{name} has no meaning for method={method!r}. Leave it out.")
    if given.get("calibration") == "chi2" and "n_boot" in given:
        raise SmfiError("n_boot has no meaning for calibration='chi2'. Leave it out.")
    if hasattr(given.get("bandwidth"), "items"):  # a copy, which the user cannot change
        given["bandwidth"] = dict(given["bandwidth"])
    return Settings(method, **EMPIRICAL | given)
