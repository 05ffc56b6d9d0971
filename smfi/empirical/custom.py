"""The user's own estimating equations."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd

from smfi.data.table import Table
from smfi.empirical.completion import Stack
from smfi.empirical.equations import Equations, Moments, whitener
from smfi.errors import SmfiError, counted, listing
from smfi.numerics.arrays import Array

Function = Callable[[pd.DataFrame, Array], Array]  # rows and theta -> (rows, r)
_STEPS = (
    "Equations must be continuous in the unknowns. For a quantile use smfi.quantile; otherwise "
    "smooth the step."
)


def _frame(points: Table) -> pd.DataFrame:
    return pd.DataFrame({name: points.column(name).infer_objects() for name in points.names})


def _same(first: Array, second: Array) -> bool:
    size = np.abs(first[np.isfinite(first)]).max(initial=0)
    shaped = first.shape == second.shape
    return shaped and np.allclose(first, second, rtol=1e-9, atol=1e-13 * size, equal_nan=True)


def columns_read(function: Function, table: Table, theta: Array) -> list[str]:
    """The columns without which the function fails or gives other values."""
    frame = pd.DataFrame({name: table.column(name) for name in table.names})
    # Missing values are filled for this trial alone, since the function is never to see one.
    for name in frame.columns[frame.isna().any() & frame.notna().any()]:
        observed = np.flatnonzero(frame[name].notna())
        nearest = np.minimum(np.searchsorted(observed, np.arange(len(frame))), len(observed) - 1)
        frame[name] = frame[name].take(observed[nearest]).array
    frame = frame.infer_objects()
    whole, kept = function(frame, theta), list(table.names)
    for name in reversed(table.names):
        others = [each for each in kept if each != name]
        try:
            kept = others if _same(whole, function(frame[others], theta)) else kept
        except SmfiError:
            continue
    if not kept:
        raise SmfiError("The equations read no column of the data. Write g(data, theta).")
    return kept


class Custom(Equations):
    """theta is `transform @ x`, and the equations are the function's times `mixing`."""

    degenerate = (
        "Remove any that repeats others or is the same in every row, and centre columns that are "
        "far from zero."
    )

    def __init__(self, function: Function, first: pd.Series) -> None:
        self.function, self.first = function, first

    def attempt(self, frame: pd.DataFrame, theta: Array) -> Array:
        """The function's values, or NaN at a trial point that it cannot take."""
        try:
            return self.function(frame, theta)
        except SmfiError:
            return np.full((len(frame), len(self.mixing)), np.nan)

    def accepts(self, points: Table) -> bool:
        try:
            return bool(np.isfinite(self.function(_frame(points), self.first.to_numpy())).all())
        except SmfiError:
            return False

    def _check(self, points: Table, frame: pd.DataFrame, theta: Array) -> Array:
        values = self.function(frame, theta)
        if values.shape[1] < len(theta):
            raise SmfiError(
                f"There are too few equations: {values.shape[1]} for "
                f"{counted(len(theta), 'unknown')}. Give at least one for each."
            )
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            raise SmfiError(
                f"The equations are NaN or infinite at start, for row "
                f"{points.index[bad.argmax()]!s} or a completion of it. Check them, or try another "
                "start."
            )
        half = len(frame) // 2
        for part in (slice(half), slice(half, None)):
            some = frame.iloc[part].reset_index(drop=True)
            if half and not _same(values[part], self.function(some, theta)):
                raise SmfiError(
                    "The equations give a row a value that depends on the other rows, as a mean "
                    "of a column does. Make such a quantity an unknown with its own equation."
                )
        return values

    def _units(self, frame: pd.DataFrame, theta: Array) -> Array:
        """For each unknown, about how far it must move to change the equations by their spread."""
        here, units = self.attempt(frame, theta), np.ones(len(theta))
        for k, axis in enumerate(np.eye(len(theta))):
            step = 1e-4 * (abs(theta[k]) or 1.0)
            for _ in range(12):
                moved = (self.attempt(frame, theta + step * axis) - here) @ self.mixing
                change = float(np.sqrt(np.mean(moved**2)))
                if 1e-6 < change < 1e-2:
                    units[k] = step / change
                    break
                step *= 30 if change <= 1e-6 else 1 / 30
        return units

    def _solve(self, frame: pd.DataFrame, shares: Array, theta: Array, maxiter: int) -> Array:
        """Bring the mixed equations' means as near to zero as they go, and keep their Jacobian."""
        from scipy.optimize import least_squares

        def means(u: Array) -> Array:
            return shares @ self.attempt(frame, theta + self.transform @ u) @ self.mixing

        def jacobian(u: Array) -> Array:
            steps = 1e-5 * np.eye(len(u))
            return np.nan_to_num([means(u + h) - means(u - h) for h in steps]).T / 2e-5

        tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
        first = np.zeros(len(theta))
        found = least_squares(means, first, jacobian, max_nfev=5 * maxiter + 1, **tolerances)
        self._jacobian = found.jac
        return theta + self.transform @ found.x

    def start(self, points: Table, weights: Array, maxiter: int) -> Array:
        frame, shares, theta = (_frame(points), weights / weights.sum(), self.first.to_numpy(float))
        values = self._check(points, frame, theta)
        sizes = np.sqrt(shares @ values**2)
        self.mixing = np.diag(1 / np.where(sizes > 0, sizes, 1))
        self.transform = np.diag(self._units(frame, theta))
        theta = self._solve(frame, shares, theta, maxiter)
        values = self.function(frame, theta)
        values = (values - shares @ values) * np.sqrt(shares * len(shares))[:, None]
        spreads = np.sqrt(np.mean(values**2, axis=0))
        spreads = np.where(spreads > 1e-12 * sizes, spreads, np.inf)
        if np.isinf(spreads).all():
            raise SmfiError(f"The equations are the same in every row at {theta}. {_STEPS}")
        self.mixing = whitener(values / spreads, self.degenerate) / spreads[:, None]
        self.transform = np.diag(self._units(frame, theta))
        theta = self._solve(frame, shares, theta, maxiter)
        self._check_identified(self._jacobian)
        _, singular, axes = np.linalg.svd(self._jacobian, full_matrices=False)
        self.transform = self.transform @ axes.T / singular
        self._check_continuous(frame, theta, 2 / np.sqrt(weights.sum()))
        return np.linalg.solve(self.transform, theta)

    def _check_identified(self, jacobian: Array) -> None:
        _, singular, axes = np.linalg.svd(jacobian)
        if not singular[-1] > 1e-7 * max(singular[0], 1e-2):
            loose = self.first.index[(np.abs(axes[-1]) > 0.01) | (singular[0] == 0)]
            raise SmfiError(
                f"The equations do not determine {listing(loose)} where the search ended. Check "
                f"them, or try another start. {_STEPS}"
            )

    def _check_continuous(self, frame: pd.DataFrame, theta: Array, half_width: float) -> None:
        """A jump would be missed by the derivative, and so give a wrong standard error."""
        for axis in self.transform.T:
            largest = []
            for count in (9, 65):
                steps = np.linspace(-half_width, half_width, count)
                path = (self.attempt(frame, theta + t * axis) @ self.mixing for t in steps)
                largest.append(np.max([np.abs(b - a).max() for a, b in pairwise(path)]))
            # On a path eight times as fine, a smooth function's largest rise falls to an eighth.
            if largest[1] > 0.7 * largest[0]:
                raise SmfiError(f"The equations jump near their root. {_STEPS}")

    def on(self, stack: Stack) -> Moments:
        return _OneByOne(self, stack)


class _OneByOne(Moments):
    """The function takes one theta, so each sample needs a call of its own."""

    def __init__(self, equations: Custom, stack: Stack) -> None:
        self.equations, frame, self.samples = equations, _frame(stack.points), []
        for k in range(stack.samples):
            part = stack.part(np.array([k]))
            used = np.unique(part.indices)
            self.samples.append((part[:, used], frame.take(used).reset_index(drop=True)))

    def values(self, x: Array, which: Array) -> Array:
        equations, found = self.equations, []
        for k, theta in zip(which, x @ equations.transform.T, strict=True):
            matrix, frame = self.samples[k]
            found.append(matrix @ equations.attempt(frame, theta))
        return np.array(found) @ equations.mixing
