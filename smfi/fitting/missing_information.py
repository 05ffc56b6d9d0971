"""The fraction of missing information."""

import numpy as np

from smfi.fitting.likelihood import Likelihood
from smfi.inference.covariance import invert
from smfi.integration.missing.completion import complete, enough_draws
from smfi.integration.missing.rows import RowBatch
from smfi.integration.missing.units import Units
from smfi.model.chain import Chain
from smfi.numerics.arrays import Array


def missing_information(likelihood: Likelihood) -> Array | None:
    """For each parameter, the share of its variance that complete rows would remove.

    None if nothing is missing, or the model has random terms or is approximated.
    """
    chain, x = likelihood.joint, likelihood.x
    if not isinstance(chain, Chain) or not chain.has_missing:
        return None
    if chain.has_random or likelihood.method == "laplace":
        return None
    units, information = Units.of_completion(chain), np.zeros((len(x), len(x)))
    for batch in complete(units, x, enough_draws(units, 5e4, 256), 0, pooled=False):
        assert isinstance(batch, RowBatch)
        information += batch.complete_information(*batch.weigh(x, 2)[1:])
    observed = likelihood.observed
    full = invert(information, chain.space, observed.separated, np.diag(np.diag(information)))
    rows = [each.working(x)[1] for each in chain.space]
    errors = np.array([[each.error(row) for row in rows] for each in (full, observed)])
    return np.clip(1 - (errors[0] / errors[1]) ** 2, 0, 1)
