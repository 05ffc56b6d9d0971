"""Count the work that a fit does. Nothing else in this folder touches smfi's internals."""

import pkgutil
from contextlib import ExitStack, contextmanager
from importlib import import_module
from unittest.mock import patch

import numpy as np

import smfi
from smfi.families.base import UnivariateFamily
from smfi.families.multinomial import Multinomial
from smfi.integration.random.integrand import _Factored
from smfi.numerics.objective import Objective

# smfi imports lazily, and a subclass can only be found once its module is imported.
for module in pkgutil.walk_packages(smfi.__path__, "smfi."):
    if not module.name.startswith(("smfi.__main__", "smfi.plots")):
        import_module(module.name)


def subclasses(base):
    return {base}.union(*map(subclasses, base.__subclasses__()))


@contextmanager
def counting():
    """Yields a dict, which holds the counts once the block has ended.

    `evaluations` counts calls of any objective, and `densities` the linear predictors at which a
    family's log-density is computed.
    """
    sizes = {"evaluations": [], "densities": []}  # lists, since threads may append at once

    def counted(owner, name, kind, size):
        original = vars(owner)[name]

        def method(*args, **kwargs):
            sizes[kind].append(size(*args, **kwargs))
            return original(*args, **kwargs)

        return patch.object(owner, name, method)

    def elements(family, data, eta, *args, **kwargs):
        return sum(map(np.size, eta)) if isinstance(eta, list) else np.size(eta)

    def at_nodes(integrand, piece, logistic, by_point, node_loadings, grid):
        """The logistic and Poisson integrands compute their densities themselves."""
        return by_point.size * len(grid)

    work = {}
    with ExitStack() as stack:
        for each in subclasses(Objective):
            if "evaluate" in vars(each):
                stack.enter_context(counted(each, "evaluate", "evaluations", lambda *a, **k: 1))
        stack.enter_context(counted(UnivariateFamily, "kernel", "densities", elements))
        stack.enter_context(counted(Multinomial, "density", "densities", elements))
        stack.enter_context(counted(_Factored, "__init__", "densities", at_nodes))
        yield work
    work.update({kind: int(sum(each)) for kind, each in sizes.items()})
