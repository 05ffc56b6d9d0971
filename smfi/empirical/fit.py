"""The record of a fit by empirical likelihood or by inverse probability weighting."""

from dataclasses import dataclass

from smfi.empirical.definition import EquationsDefinition
from smfi.empirical.estimate import EmpiricalEstimate, empirical_estimate
from smfi.empirical.kernel import Kernel
from smfi.empirical.scores import Scores, regression_rows
from smfi.empirical.solve import Settings, complete, solve
from smfi.errors import Note, SmfiError, listing
from smfi.fitting.fit import Fit, recorded
from smfi.fitting.fitted import FittedModel
from smfi.inference.wald import Estimates
from smfi.model.chain import Chain
from smfi.model.definition import Definition
from smfi.model.description import Description, Facts, regression_title, response_facts
from smfi.model.parameters import Linear
from smfi.model.reported import reported_parameters
from smfi.numerics.lazy import Lazy

_MOST_KERNELS = 6  # that a summary lists


@dataclass(frozen=True, eq=False, kw_only=True)
class EmpiricalFit(Fit[EmpiricalEstimate]):
    settings: Settings
    method_facts: Facts  # a summary's lines on kernels and draws


def _check_plain(chain: Chain, method: str) -> None:
    if chain.has_random:
        raise SmfiError(
            f"method={method!r} needs independent rows, so it takes no random terms. Remove "
            "them, or fit by likelihood."
        )
    if chain.response is None:
        raise SmfiError(f"method={method!r} is for regressions. Use smfi.correlation, or lm.")
    roles = {step.role for step in chain.steps}
    if "missingness" in roles or not chain.main.family.is_glm or not chain.main.has_constant_phi:
        raise SmfiError(
            f"method={method!r} takes a plain regression: a GLM with no censoring and no model "
            "for the dispersion, the zeros or missingness. Fit this one by likelihood."
        )
    if not chain.main.n_coef:
        raise SmfiError("The formula has no coefficient to estimate. Add a term.")


def solve_regression(chain: Chain, settings: Settings) -> EmpiricalEstimate:
    """The root of the response's score equations. The chain's other regressions are not used."""
    _check_plain(chain, settings.method)
    main = chain.main
    notes = [note for note in (*main.sample.notes, *main.notes) if note.warns]
    if chain.spec.models:
        text = f"method={settings.method!r} does not use covariate_models."
        notes.append(Note("unused_model", text, warns=False))
    solution = solve(Scores(main), complete(regression_rows(chain), settings), settings.maxiter)
    names = [
        each.name for each in reported_parameters(main, 0, main.size, True) if each.kind == "coef"
    ]
    parameters = [Linear(*pair) for pair in zip(names, main.transform, strict=True)]
    return empirical_estimate(parameters, solution, settings, notes)


def _kernel_text(kernel: Kernel) -> str:
    pattern = kernel.pattern
    parts = [f"{name} (bandwidth {value:.4g})" for name, value in kernel.bandwidths.items()]
    parts += [f"{name} (matched)" for name in pattern.matched]
    order = ", fourth order" if kernel.order > 2 else ""
    return f"{listing(pattern.absent)} given {', '.join(parts)}{order}"


def _method_facts(estimate: EmpiricalEstimate, estimates: Estimates) -> Facts:
    kernels, weighted = estimate.solution.completion.kernels, estimate.method == "ipw"
    facts = [("Kernel", _kernel_text(each)) for each in kernels[:_MOST_KERNELS]]
    if len(kernels) > _MOST_KERNELS:
        facts.append(("Kernel", f"and {len(kernels) - _MOST_KERNELS} more missing-data patterns"))
    text = "inverse probability weighting" if weighted else "empirical likelihood"
    if weighted or not kernels:
        return *facts, ("Method", text)
    facts.append(("Method", f"{text}, kernel imputation with {estimate.settings.draws:,} draws"))
    table = estimates.table()
    if (worst := (table.mc_error / table.std_error).max()) >= 0:
        facts.append(("Numerical error", f"Monte Carlo, up to {worst:.1%} of a std err"))
    return tuple(facts)


def _record(
    model: Definition, estimate: EmpiricalEstimate, title: str, facts: Facts, chain: Chain | None
) -> EmpiricalFit:
    sample = estimate.solution.completion.rows
    n_given = sample.n if chain is None else chain.n_given
    used, complete_rows = f"{sample.n:,} of {n_given:,.10g}", len(sample.donors)
    if sample.patterns:
        used += f": {complete_rows:,} complete, {sample.n - complete_rows:,} partial"
    auxiliary = [("Auxiliary", ", ".join(sample.auxiliary))] if sample.auxiliary else []
    description = Description(
        label=facts[0][1],
        title=title,
        facts=(*facts, *auxiliary, ("Rows used", used)),
        nobs=float(sample.n),
        n_given=float(n_given),
        n_parameters=len(estimate.x),
    )
    fitted = None
    if chain is not None:
        fitted = Lazy.known(FittedModel(chain, estimate.x, Lazy(list), Lazy(list)))
    common = recorded(estimate)
    return EmpiricalFit(
        **common,
        model=model,
        description=description,
        cov_type="sandwich",
        fitted=fitted,
        settings=estimate.settings,
        method_facts=_method_facts(estimate, common["estimates"]),
    )


def fit_regression(model: Definition, chain: Chain, settings: Settings) -> EmpiricalFit:
    estimate = solve_regression(chain, settings)
    return _record(model, estimate, regression_title(chain.main), (*response_facts(chain),), chain)


def fit_equations(model: EquationsDefinition, settings: Settings) -> EmpiricalFit:
    return _record(model, *model.solve(settings), None)
