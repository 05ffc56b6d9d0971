"""The random effects of a linear Gaussian chain, given all the data.

Each regression in each row is one equation, linear in the effects and in the gaps. So the whole is
a linear mixed model in which the gaps are effects too. They have no prior of their own, so for each
a row of weight -1 takes away the one that effects get.
"""

from functools import cached_property

import numpy as np

from smfi.families.base import Observations
from smfi.families.distributions import Working
from smfi.families.links import LINKS
from smfi.integration.clusters.modes import ChainEffects, Fillings, by_copy, prior_effects
from smfi.integration.missing.units import Units
from smfi.integration.random.blocks import Layout, Piece
from smfi.integration.random.effects import Effects, conditional_effects
from smfi.integration.random.mode import ModeFinder
from smfi.integration.random.rows import MixedRows
from smfi.model.chain import Chain
from smfi.model.effects import Effect
from smfi.model.grouping import GroupLevel
from smfi.model.parameters import Cholesky
from smfi.model.predictor import ModelMatrix
from smfi.numerics.arrays import Array


def _compact(codes: Array) -> Array:
    return np.unique(codes, return_inverse=True)[1]


class Equations(Layout):
    """Rows are the equations, whose step is below m, and then those that take priors away."""

    def __init__(self, units: Units) -> None:
        chain, steps, m = units.chain, units.steps, len(units.steps)
        self.chain, self.groups = chain, units.group_codes()
        incomplete = np.flatnonzero(units.integrated.any(axis=1))
        (step, unit), (gap_step, gap_unit) = (
            np.nonzero(units.active),
            np.nonzero(units.integrated),
        )
        self.step, self.unit = (np.r_[step, np.full(len(gap_unit), m)], np.r_[unit, gap_unit])
        real, every = self.step < m, np.arange(len(units))
        y = units.stand_ins(every)
        features = units.features_at(every, y)
        self.width = max(each.regression.n_coef for each in steps)
        self.columns = self._own_columns(units, features)
        self.rest = np.r_[(units.offsets - y)[step, unit], np.zeros(len(gap_unit))]
        self.scale = np.sqrt(
            np.r_[(units.weights * units.counts)[step, unit], np.ones(len(gap_unit))]
        )
        random = []
        for k, (term, codes) in enumerate(zip(chain.terms, self.groups, strict=True)):
            loading = next(each for each in units.features.effect_maps if each.term == k)
            columns = (loading.map.T @ features).T[self.unit] * (self.step == loading.step)[:, None]
            random.append(
                Effect(columns, _compact(codes[self.unit]), term.cholesky, term.transform)
            )
        # A gap's loading is `moves @ coefficients` and a constant, which stands in its column.
        self.moves = {}
        by_level: dict[GroupLevel | None, list[tuple[int, Array]]] = {}
        for j in incomplete:
            size, shifted = steps[j].regression.unit, y.copy()
            shifted[j] += size * units.missing[j]
            self.moves[int(j)] = self._own_columns(
                units, units.features_at(every, shifted) - features
            )
            column = -size * ((self.step == j) & units.missing[j, self.unit])
            column[~real] = gap_step == j
            by_level.setdefault(steps[j].level, []).append((int(j), column))
        self.identities, self.gap_terms, self.training_rows = np.empty(0), [], units.rows
        for level, own in by_level.items():
            codes = self.unit if level is None else level.codes[units.rows][self.unit]
            cholesky, eye = (
                Cholesky(chain.size + len(self.identities), len(own)),
                np.eye(len(own)),
            )
            self.identities = np.r_[self.identities, eye[np.tril_indices(len(own))]]
            random.append(
                Effect(np.column_stack([c for _, c in own]), _compact(codes), cholesky, eye)
            )
            self.gap_terms.append((random[-1], [j for j, _ in own]))
        zeros = np.zeros(len(real))
        data = Observations(zeros, np.where(real, 1.0, -1.0), zeros + 1)
        size = chain.size + len(self.identities)
        mean = ModelMatrix(np.empty((len(real), 0)), slice(0, 0))
        super().__init__(MixedRows(Working(LINKS["identity"]), data, mean, (), random, size))
        starts = {id(term): span.start for term, span in zip(self.terms, self.spans, strict=True)}
        self.places = {
            j: starts[id(term)] + k for term, own in self.gap_terms for k, j in enumerate(own)
        }

    def _own_columns(self, units: Units, features: Array) -> Array:
        """Each equation's columns in its own regression, (rows, width)."""
        result = np.zeros((len(self.step), self.width))
        for j, own in enumerate(units.features.maps):
            rows = np.flatnonzero(self.step == j)
            result[rows, : own.shape[1]] = features.T[self.unit[rows]] @ own
        return result

    def cholesky(self, x: Array) -> Array:
        return super().cholesky(np.r_[x, self.identities])

    def _by_row(self, piece: Piece, x: Array) -> tuple[Array, Array]:
        """Each row's coefficients (rows, width) and its phi."""
        coefficients = np.zeros((len(self.chain.steps) + 1, self.width + 1))
        for own, step in zip(coefficients, self.chain.steps, strict=False):
            own[: step.regression.n_coef], own[-1] = (
                x[step.span][: step.regression.n_coef],
                x[step.span][-1],
            )
        found = coefficients[self.step[piece.rows]]
        return found[:, :-1], found[:, -1]

    def predictor(self, piece: Piece, x: Array) -> tuple[Array, Array]:
        rows, (coefficients, phi) = piece.rows, self._by_row(piece, x)
        scale, loadings = self.scale[rows] * np.exp(-phi), self.cholesky(x).T @ piece.random
        for j, place in self.places.items():
            loadings[place] += np.einsum("np,np->n", self.moves[j][rows], coefficients)
        fixed = np.einsum("np,np->n", self.columns[rows], coefficients) + self.rest[rows]
        return scale * fixed, scale * loadings


class LinearEffects(ChainEffects):
    def __init__(self, chain: Chain) -> None:
        self.chain = chain

    @cached_property
    def layout(self) -> Equations:
        return Equations(Units.of_likelihood(self.chain))

    @cached_property
    def _modes(self) -> ModeFinder:
        return ModeFinder(self.layout)

    def __call__(self, x: Array, spread: bool = True) -> Effects:
        layout, found = self.layout, prior_effects(self.layout.chain, x)
        solved = conditional_effects(self._modes, x, spread)
        for own, pair, codes in zip(found, solved, layout.groups, strict=False):
            levels = np.unique(codes[layout.unit])
            for whole, part in zip(own, pair, strict=True):
                whole[levels] = part
        return found

    def fillings(self, x: Array) -> Fillings:
        """All is linear in the gaps, so their means stand for them."""
        layout, values = self.layout, {}
        solved = conditional_effects(self._modes, x, False)[len(layout.groups) :]
        for (_, own), (modes, _) in zip(layout.gap_terms, solved, strict=True):
            for j, moves in zip(own, modes.T, strict=True):
                if (step := layout.chain.steps[j]).level is not None:
                    groups = np.unique(step.level.codes[layout.training_rows][layout.unit])
                    y = step.typical + step.regression.unit * moves
                    values[j] = by_copy(0 * groups, groups, y)[0]
        return Fillings(np.ones(1), values, [])
