"""A linear Gaussian chain as one equation for each regression in each row.

Whatever varies in a row is linear in its *latent vector*: a one, then the effects that the row
shares with others, then its own missing values. The shared effects are the standardised random
effects and the group-level missing values. A missing value is measured from its variable's typical
value, in the unit of its regression, and has no prior but that regression's equation.
"""

from dataclasses import dataclass

import numpy as np

from smfi.families.distributions import Gaussian
from smfi.families.links import LINKS
from smfi.families.observations import Observations
from smfi.integration.missing.units import Units
from smfi.integration.random.blocks import Layout, Piece
from smfi.integration.random.mixed import PIECE_ROWS
from smfi.integration.random.rows import MixedRows
from smfi.model.effects import Effect
from smfi.model.parameters import Cholesky
from smfi.model.predictor import ModelMatrix
from smfi.numerics.arrays import Array
from smfi.numerics.blocked import Pattern
from smfi.numerics.entries import Entries

CHUNK_CELLS = 2**21  # in the largest temporary array: 16 MB
# A direction of the coefficients whose column has under this share of the largest sum of squared
# slopes in the missing values has none but for rounding.
_NO_SLOPE = 1e-14


def is_linear_chain(units: Units) -> bool:
    """Whether the unobserved values and the observed ones are jointly normal."""
    features = units.features
    incomplete = np.array([[step.has_missing] for step in units.steps])
    is_curved = features.shapes(incomplete)[0].any()
    if units.chain.means or len(features.incomplete_slopes) or is_curved:
        return False
    return all(step.regression.is_homoscedastic_linear for step in units.steps)


@dataclass(frozen=True, eq=False)
class RowEquations:
    """The rows of some whole blocks. `given` counts the latent coordinates that features read."""

    entries: Entries
    features: Array  # (rows, given, features)
    responses: Array  # (rows, given, steps), less the offsets
    random: Array  # (rows, width): the columns of the random terms
    root_weights: Array  # (rows, steps): zero where a regression is not active
    counts: Array  # (rows,)
    slots: Array  # (rows, slots), bool: the places for own missing values that are in use
    prior: Array  # (effects,): a precision of one, or zero for a group-level missing value
    constants: Array  # (rows,): the part of the log-density that is free of x

    @property
    def pattern(self) -> Pattern:
        return self.entries.pattern


def _compact(codes: Array) -> Array:
    return np.unique(codes, return_inverse=True)[1]


def _layout(terms: list[Effect], counts: Array) -> Layout:
    """For its order of rows and effects alone, so it is given no response and no columns."""
    data = Observations(0 * counts, np.ones(len(counts)), counts)
    mean = ModelMatrix(np.empty((len(counts), 0)), slice(0, 0))
    return Layout(MixedRows(Gaussian(LINKS["identity"]), data, mean, (), terms, 0))


class Equations:
    """The rows in pieces, and where each parameter enters their equations."""

    def __init__(self, units: Units) -> None:
        chain, steps = units.chain, units.steps
        self.size, self.spans = int(chain.size), [step.span for step in steps]
        self.log_sigmas = np.array([span.stop - 1 for span in self.spans])
        self.step_of = np.empty(self.size, int)  # the equation of each parameter
        self.maps = np.zeros((units.features.size, self.size))  # to each coefficient's column
        self.is_coefficient = np.zeros(self.size, bool)
        for j, (step, own) in enumerate(zip(steps, units.features.maps, strict=True)):
            coefficients = slice(step.first, step.first + own.shape[1])
            self.step_of[step.span] = j
            self.maps[:, coefficients] = own
            self.is_coefficient[coefficients] = True

        incomplete = np.flatnonzero(units.integrated.any(axis=1)).tolist()
        by_level = [j for j in incomplete if steps[j].level is not None]
        by_row = [j for j in incomplete if steps[j].level is None]
        features = units.features_at(np.arange(len(units)), units.stand_ins(np.arange(len(units))))
        level_terms = [self._level_term(units, j) for j in by_level]
        layout = _layout([*self._random_terms(units, features), *level_terms], units.counts)
        self.width = int(layout.spans[-1].stop)
        # Each entry of a Cholesky factor: its position in x, its column and its effect.
        self.cholesky = [entry for entry in layout.entries if entry[0] < self.size]
        starts = {id(t): span.start for t, span in zip(layout.terms, layout.spans, strict=True)}
        level_places = np.array([starts[id(term)] for term in level_terms], int)

        # The coordinate, among the given ones, of each missing value in each row.
        own = units.integrated[by_row]
        coordinates = np.zeros(units.missing.shape, int)
        coordinates[by_row] = own * (len(by_level) + own.cumsum(axis=0))
        coordinates[by_level] = units.missing[by_level] * (1 + np.arange(len(by_level)))[:, None]
        slots = np.arange(own.sum(axis=0).max()) < own.sum(axis=0)[:, None]
        own_places = self.width + np.arange(slots.shape[1])
        self.given = np.r_[0, 1 + level_places, 1 + own_places]  # in the latent vector
        self.length = 1 + self.width + slots.shape[1]  # of the latent vector

        features, responses = self._linear_parts(units, features, coordinates)
        self.rotation, self.moves = self._by_slope(features[:, 1:])
        weights = np.where(units.active, units.weights, 0)
        normalisers = np.log(np.where(units.active, weights / (2 * np.pi), 1)).sum(axis=0) / 2
        sizes = np.array([step.regression.unit for step in steps])
        constants = normalisers + np.log(sizes * np.sqrt(2 * np.pi)) @ units.integrated
        is_flat = units.integrated[by_level]

        def rows_of(piece: Piece) -> RowEquations:
            rows, pattern = piece.rows, piece.pattern
            prior = np.ones(pattern.n_inner + pattern.n_outer)
            prior[pattern.index[level_places][is_flat[:, rows]]] = 0
            return RowEquations(
                Entries(pattern),
                features[rows],
                responses[rows],
                piece.random.T,
                np.sqrt(weights.T[rows]),
                units.counts[rows],
                slots[rows],
                prior,
                constants[rows],
            )

        self.chunk = max(CHUNK_CELLS // (self.size * self.length), 1)  # rows
        self.pieces = [rows_of(each) for each in layout.pieces(min(4 * self.chunk, PIECE_ROWS))]

    @staticmethod
    def _random_terms(units: Units, features: Array) -> list[Effect]:
        maps = {each.term: each.map for each in units.features.effect_maps}
        pairs = zip(units.chain.terms, units.group_codes(), strict=True)
        return [
            Effect(features.T @ maps[term.index], _compact(codes), term.cholesky, term.transform)
            for term, codes in pairs
        ]

    def _level_term(self, units: Units, j: int) -> Effect:
        """An effect in each group, for step j's value. It has no parameter, and no column."""
        level = units.steps[j].level
        assert level is not None
        codes = _compact(level.codes[units.rows])
        return Effect(np.zeros((len(units), 1)), codes, Cholesky(self.size, 1), np.eye(1))

    def _linear_parts(self, units: Units, at_typical: Array, coordinates: Array) -> list[Array]:
        """The features and the responses, as linear functions of the given coordinates."""
        y = units.stand_ins(np.arange(len(units)))
        features = np.zeros((len(units), len(self.given), len(at_typical)))
        responses = np.zeros((len(units), len(self.given), len(y)))
        features[:, 0] = at_typical.T
        responses[:, 0] = np.where(units.active, y - units.offsets, 0).T
        for j in np.flatnonzero(coordinates.any(axis=1)):
            rows, unit = np.flatnonzero(coordinates[j]), units.steps[j].regression.unit
            shifted = y[:, rows]
            shifted[j] += unit
            slopes = units.features_at(rows, shifted) - at_typical[:, rows]
            features[rows, coordinates[j, rows]] = slopes.T
            responses[rows, coordinates[j, rows], j] = unit
        return [features, responses]

    def _by_slope(self, slopes: Array) -> tuple[Array, Array]:
        """Orthonormal directions in x (size, size), and which of them have a latent derivative.

        The others are coefficients of complete columns, which leave every covariance as it is.
        """
        slopes = slopes.reshape(-1, slopes.shape[-1])
        squares = self.maps.T @ (slopes.T @ slopes) @ self.maps
        rotation, moves = np.eye(self.size), ~self.is_coefficient
        for j in range(len(self.spans)):
            own = np.flatnonzero(self.is_coefficient & (self.step_of == j))
            sizes, rotation[np.ix_(own, own)] = np.linalg.eigh(squares[np.ix_(own, own)])
            moves[own] = sizes > _NO_SLOPE * sizes.max(initial=0)
        return rotation, moves

    def loadings(self, rows: RowEquations, x: Array) -> Array:
        """Of each standardised random effect on its own equation, (rows, width)."""
        cholesky = np.zeros((self.width, self.width))
        for position, column, effect in self.cholesky:
            cholesky[column, effect] = x[position]
        return rows.random @ cholesky

    def errors(self, rows: RowEquations, x: Array) -> Array:
        """Each equation's mean less its response, as a linear function: (rows, length, steps)."""
        n, given, m = rows.responses.shape
        coefficients = np.column_stack([self.maps[:, span] @ x[span] for span in self.spans])
        means = rows.features.reshape(n * given, -1) @ coefficients
        result = np.zeros((n, self.length, m))
        result[:, self.given] = means.reshape(n, given, m) - rows.responses
        loadings = self.loadings(rows, x)
        for position, column, effect in self.cholesky:
            if column == effect:
                result[:, 1 + effect, self.step_of[position]] = loadings[:, effect]
        return result
