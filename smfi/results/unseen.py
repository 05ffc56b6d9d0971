"""The members of `Results` that speak of what was not seen: effects, new rows and gaps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from smfi import limits
from smfi.data.table import Table
from smfi.errors import check_alpha, check_count
from smfi.numerics.arrays import Array, numerical_work
from smfi.results import fractional, prediction
from smfi.results.estimand import Quantity, estimate_quantity
from smfi.results.estimate import Estimate
from smfi.results.imputation import Imputation


def _check_draws(draws: int | None, seed: int) -> None:
    if draws is not None:
        check_count("draws", draws, 1, limits.DRAWS)
    check_count("seed", seed, 0)


class Unseen:
    _estimate: Estimate

    def _effect_frames(self, figures: list[Array]) -> dict[str, pd.DataFrame]:
        frames: dict[str, pd.DataFrame] = {}
        main = self._estimate.chain.main
        for term, found in zip(main.random, figures, strict=False):
            grouping, names = term.design.grouping, list(term.design.names)
            if main.family.name == "multinomial":
                level = main.response.levels[term.output + 1]
                names = [f"{main.response.name}[{level}] ~ {name}" for name in names]
            frames.setdefault(grouping.name, pd.DataFrame(index=grouping.index))[names] = (
                found.copy()
            )
        return frames

    @property
    @numerical_work()
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """Conditional modes: for each grouping factor, a frame of levels by effects."""
        return self._effect_frames([modes for modes, _ in self._estimate.modes])

    @property
    @numerical_work()
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """Their conditional standard deviations, which take the parameters as known."""
        return self._effect_frames([np.sqrt(variances) for _, variances in self._estimate.modes])

    @property
    @numerical_work()
    def random_effects_se(self) -> dict[str, pd.DataFrame]:
        """Their prediction errors, which also count the error in the parameters."""
        estimate = self._estimate
        totals = [variances for _, variances in estimate.modes]
        spread, axes = np.linalg.eigh(estimate.covariance.matrix)
        for step in (axes * np.sqrt(np.abs(spread))).T if estimate.effects else ():
            moved = estimate.effects(estimate.x + 1e-4 * step, False)  # type: ignore[misc]
            changes = [
                (new[0] - old[0]) / 1e-4 for new, old in zip(moved, estimate.modes, strict=True)
            ]
            totals = [total + change**2 for total, change in zip(totals, changes, strict=True)]
        return self._effect_frames([np.sqrt(each) for each in totals])

    @numerical_work()
    def predict(
        self, new: Any = None, effects: str = "group", scale: str = "response"
    ) -> pd.Series | pd.DataFrame:
        """The mean response of each row, on the index of the data.

        For a multinomial response it is a frame of probabilities.

        Parameters
        ----------
        new : data frame, optional
            The training data by default. Its response is never read. Gaps are integrated over
            in covariates that the fit models, and give NaN in others.
        effects : {"group", "typical", "average"}
            A known group's random effects, and zero for an unseen one; zero for all; or the
            mean over their distribution.
        scale : {"response", "link"}
        """
        estimate, chain = self._estimate, self._estimate.chain
        table = chain.table if new is None else Table(new)
        values = prediction.predict(estimate, table, effects, scale)
        if chain.main.family.name != "multinomial":
            return pd.Series(values[0], table.index)
        return pd.DataFrame(values.T, table.index, list(chain.main.response.levels[-len(values) :]))

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` on the training data."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`. A binomial response counts as a proportion."""
        fitted, y = self.fittedvalues, self._estimate.chain.main.response.y
        if isinstance(fitted, pd.DataFrame):
            return np.equal.outer(y, range(fitted.shape[1])) + 0 * y[:, None] - fitted
        return y - fitted

    @numerical_work()
    def simulate(self, n: int = 1, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """New responses for the training rows, with new random effects, in columns 0 to n - 1.

        A `cbind` response gives the successes, and a labelled one its levels' positions.
        """
        chain = self._estimate.chain
        return pd.DataFrame(prediction.simulate(self._estimate, n, seed), chain.table.index)

    @numerical_work()
    def fractional_data(self, draws: int = 100, seed: int = 0) -> pd.DataFrame:
        """The data in long form, with each incomplete row completed several times.

        Parameters
        ----------
        draws : int
            The completions of a row with a continuous gap. A row with only discrete gaps gets
            each combination once, unless they are more than this and more than 64.
        seed : int

        Returns
        -------
        DataFrame
            All the data's columns, after `.row` (the row's label, or its position if labels
            repeat) and `.weight`, which sums to one within a row.

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Ozone ~ Solar.R + Temp", smfi.datasets.load("airquality")).fit()
        >>> long = fit.fractional_data(draws=10)
        >>> len(long), round(float(long[".weight"].sum()))
        (531, 153)
        """
        _check_draws(0 if draws is None else draws, seed)
        return fractional.fractional_data(self._estimate, draws, seed)

    @numerical_work()
    def estimate(
        self,
        function: Callable[..., Any] | None = None,
        *,
        equation: Callable[..., Any] | None = None,
        start: Any = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> Quantity:
        """A population mean, or the root of an estimating equation, from the completed data.

        Parameters
        ----------
        function : callable, optional
            Takes a frame of completed rows, and gives a value for each, or a row of values.
        equation : callable, optional
            ``equation(frame, theta)``, whose population mean is zero at the wanted `theta`.
        start : float, array or dict
            Where the search for `theta` starts. It also gives `theta` its shape and names.
        draws, seed : int, optional
            As in `fractional_data`. By default up to 4,096 draws, and fewer with many rows.

        Returns
        -------
        Quantity
            With `estimate`, `std_error` and `conf_int()`. The error counts the parameters'.

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Ozone ~ Wind + Temp", smfi.datasets.load("airquality")).fit()
        >>> round(fit.estimate(lambda d: d.Ozone > 60).estimate, 2)
        0.27
        """
        _check_draws(draws, seed)
        return estimate_quantity(self._estimate, function, equation, start, draws, seed)

    @numerical_work()
    def impute(self, alpha: float = 0.05, draws: int | None = None, seed: int = 0) -> pd.DataFrame:
        """The maximum likelihood imputation of each missing or censored cell.

        Parameters
        ----------
        alpha : float
            One less the level of the prediction intervals.
        draws, seed : int, optional
            For the errors and intervals. By default up to 4,096 draws, and fewer with many rows.

        Returns
        -------
        DataFrame
            With `row` (as in `fractional_data`), `variable`, `value`, `std_error`, `lower` and
            `upper`. For a category, `value` is the most probable level, and `probability` is its.

        Examples
        --------
        >>> import smfi
        >>> fit = smfi.lm("Ozone ~ Solar.R + Temp", smfi.datasets.load("airquality")).fit()
        >>> fit.impute().variable.value_counts().to_dict()
        {'Ozone': 37, 'Solar.R': 7}
        """
        check_alpha(alpha)
        _check_draws(draws, seed)
        return Imputation(self._estimate, draws, seed).table(alpha)

    @numerical_work()
    def completed(self) -> pd.DataFrame:
        """The data, with the values of `impute` in its missing and censored cells.

        Do not fit a model to it: the imputed values have no noise, so errors would be understated
        and associations overstated. This fit already uses every row.
        """
        return Imputation(self._estimate, None, 0).frame()
