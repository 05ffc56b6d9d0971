"""The parametric bootstrap: refits of data that is simulated from a fit."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from smfi import limits
from smfi.data.table import Table
from smfi.errors import SmfiError, check_alpha, check_count, counted, warn
from smfi.joint.chain import Chain
from smfi.joint.parameters import Linear, Parameter
from smfi.joint.sharing import share
from smfi.joint.simulation import check_simulable, respecified, simulated_data
from smfi.numerics.arrays import Array
from smfi.numerics.resample import Outcome, run_tasks
from smfi.results.estimate import Estimate, estimate

N_BOOT = 1000


def _repeated(chain: Chain) -> Chain:
    """With frequency weights written out, since each repeat must be simulated on its own."""
    check_simulable(chain)
    counts, spec = chain.counts, chain.spec
    if np.isin(counts, (0, 1)).all():
        return chain
    if (counts != np.round(counts)).any():
        raise SmfiError("The bootstrap needs freq_weights that are whole numbers.")
    limits.enforce(
        counts.sum(), limits.REPEATED_ROWS, "The bootstrap needs {} rows", "Use profiles."
    )
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    weights = None if spec.var_weights is None else spec.var_weights[rows]
    data = spec.data.select(spec.columns).take(rows)
    return Chain.of(replace(spec, data=data, freq_weights=None, var_weights=weights))


def _carried(source: Estimate, x: Array, chain: Chain) -> Array:
    """The same parameters, on the internal scale of another chain of the same model."""
    if chain is source.chain:
        return x
    values = {chain.space[p.name]: p.value(x)[0] for p in source.chain.space if p.is_estimated}
    return chain.with_values(np.ones(chain.size), values)


def _finished(outcome: Outcome[Array], count: int) -> tuple[Array, list[str]]:
    found, notes = [each for each in outcome.results if each is not None], []
    if outcome.failures:
        text = f"{len(outcome.failures)} of {count} bootstrap fits failed, and are left out"
        reason = next(iter(outcome.failures.values()))
        if len(found) < count / 2:
            raise SmfiError(f"{text}, which leaves too few. The first: {reason}")
        notes.append(f"{text}. The first: {reason}")
        warn(notes[0])
    return np.array(found), notes


def _refit(chain: Chain, data: Table, like: Estimate, reml: bool) -> Estimate:
    again = estimate(
        Chain.of(respecified(chain, data)),
        like.options,
        reml,
        like.cov_type,
    )
    if not again.converged:
        raise SmfiError("It did not converge.")
    if again.joint.space.names != chain.space.names:
        raise SmfiError("A level does not occur in the simulated data.")
    return again


def _working_values(
    fit: Estimate, chain: Chain, x: Array, names: list[str], _: int, seed: np.random.SeedSequence
) -> Array:
    again = _refit(chain, simulated_data(chain, x, np.random.default_rng(seed)), fit, fit.reml)
    pairs = [again.joint.space[name].working(again.x) for name in names]
    return np.array([(value, again.covariance.error(gradient)) for value, gradient in pairs])


def intervals(
    fit: Estimate, chosen: list[Parameter], alpha: float, count: int, seed: int, n_jobs: int | None
) -> pd.DataFrame:
    """Studentised where the working scale has no boundary, and else by percentiles."""
    check_alpha(alpha)
    check_count("n_boot", count, int(np.ceil(2 / alpha - 1)), limits.DRAWS)
    chain, names = _repeated(fit.chain), [each.name for each in chosen]
    work = partial(_working_values, fit, chain, _carried(fit, fit.x, chain), names)
    found, notes = _finished(
        run_tasks(work, count, seed=seed, n_jobs=n_jobs, label="Bootstrap"), count
    )
    rows = []
    for each, (values, errors) in zip(chosen, found.transpose(1, 2, 0), strict=True):
        centre, gradient = each.working(fit.x)
        error, levels = fit.covariance.error(gradient), [alpha / 2, 1 - alpha / 2]
        if isinstance(each, Linear):  # a separated refit counts as the extreme that it is
            pivots = np.where(
                np.isinf(errors), np.sign(values - centre) * 1e300, (values - centre) / errors
            )
            values = centre - error * pivots
        values = values[~np.isnan(values)]
        ends = np.quantile(values, levels, method="weibull") if len(values) else np.full(2, np.nan)
        ends = np.where(np.abs(ends) > 1e200, ends * np.inf, ends)
        rows.append(sorted(each.report(end)[0] for end in ends))
    table = pd.DataFrame(rows, names, [0, 1], dtype=float)
    table.attrs["notes"] = notes
    return table


def _statistic(
    fits: list[Estimate], chains: list[Chain], x: Array, _: int, seed: np.random.SeedSequence
) -> Array:
    data = simulated_data(chains[0], x, np.random.default_rng(seed))
    low, high = (
        _refit(c, data, f, False).peak.optimum.value for c, f in zip(chains, fits, strict=True)
    )
    return np.array(2 * (high - low))


def ratio_pvalue(
    small: Estimate, large: Estimate, statistic: float, count: int, seed: int, n_jobs: int | None
) -> tuple[float, str, list[str]]:
    """The p-value, what it rests on, and any notes."""
    check_count("n_boot", count, 1, limits.DRAWS)
    chains = [_repeated(each) for each in share([small.chain, large.chain], always=True)]
    work = partial(
        _statistic, [small, large], chains, _carried(small, small.peak.optimum.x, chains[0])
    )
    found, notes = _finished(
        run_tasks(work, count, seed=seed, n_jobs=n_jobs, label="Bootstrap"), count
    )
    pvalue = (1 + np.sum(found >= statistic - 1e-6)) / (1 + len(found))
    return (float(pvalue), f"parametric bootstrap, {counted(len(found), 'data set')}", notes)
