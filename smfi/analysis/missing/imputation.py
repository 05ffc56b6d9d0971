"""One imputation for each missing value, with its prediction error (Han, Lee and Kim)."""

import numpy as np
import pandas as pd

from smfi.analysis.missing.fractional import completed_frame, data_of, row_names
from smfi.analysis.missing.normal_cells import NormalCells
from smfi.analysis.missing.sampled_cells import SampledCells
from smfi.fitting.likelihood import Likelihood
from smfi.integration.missing.units import Units
from smfi.model.spec import RESPONSE


class Imputation:
    def __init__(self, likelihood: Likelihood, draws: int | None, seed: int) -> None:
        units = likelihood.posterior.units()
        closed = None if draws else NormalCells.of(likelihood, units, seed)
        self.cells = closed or SampledCells(likelihood, units, draws, seed)
        self.units = self.cells.units

    def frame(self) -> pd.DataFrame:
        cells, count = self.cells, len(data_of(self.units))
        rows, shape = self.units.rows[cells.is_row], (len(cells.y), count)
        y, filled = np.zeros(shape), np.zeros(shape, bool)
        y[:, rows], filled[:, rows] = cells.y[:, cells.is_row], cells.filled[:, cells.is_row]
        return completed_frame(self.units, np.arange(count), y, filled)

    @property
    def _baselines(self) -> dict[str, str]:
        """The covariates that are computed from a baseline, by that baseline's column."""
        derived = self.units.chain.plan.derived if isinstance(self.units, Units) else ()
        return {e.column: e.source.name for e in derived if e.source and e.kind == "baseline"}

    def _from_baselines(self, table: pd.DataFrame) -> pd.DataFrame:
        """With those covariates' own names and values."""
        for column, name in self._baselines.items():
            assert isinstance(self.units, Units)
            chain, own = self.units.chain, (table.variable == column).to_numpy()
            zeros = np.zeros(len(chain.table))
            at_zero = chain.table.assign({column: zeros, name: zeros * np.nan})
            changes = (
                chain.filling.with_sums(at_zero)
                .column(name)
                .to_numpy()[table.row[own].to_numpy(int)]
            )
            table.loc[own, ["value", "lower", "upper"]] += changes[:, None]
            table.loc[own, "variable"] = name
        return table

    def _unmodelled(self, done: pd.DataFrame) -> list[pd.DataFrame]:
        """Cells that are observed in a group's other rows, and those that the model cannot fill."""
        if not isinstance(self.units, Units):
            return []
        chain, parts = self.units.chain, []
        modelled = [
            s.outcome.column for s in chain.steps if s.has_missing and s.outcome.column != RESPONSE
        ]
        for name in dict.fromkeys([*modelled, *(name for name, _ in chain.group_level)]):
            own = self._baselines.get(name, name)
            rows = np.flatnonzero(chain.spec.data.missing([own]) & (chain.counts > 0))
            rows = rows[~np.isin(rows, done.row[done.variable == name])]
            values = chain.table.column(name).to_numpy()[rows]
            part = pd.DataFrame({"row": rows, "variable": name, "value": values})
            if values.dtype.kind == "f":
                part = part.assign(std_error=0 * values, lower=values, upper=values)
            parts.append(part)
        return parts

    def table(self, alpha: float) -> pd.DataFrame:
        cells, errors, parts = self.cells, self.cells.errors(alpha), []
        columns = ["row", "variable", "value", "std_error", "lower", "upper", "probability"]
        for j in cells.slots:
            members = cells.members(j)
            name, values = cells.column(j, cells.y[j, members], members)
            part = {"row": self.units.rows[members], "variable": name, "value": values}
            if cells.is_labelled(j):
                part["probability"] = cells.chances[j, members]
            parts.append(pd.DataFrame(part | (vars(errors[j]) if j in errors else {})))
        table = pd.concat(parts) if parts else pd.DataFrame({"row": [], "variable": []})
        parts = [each for each in (*parts, *self._unmodelled(table)) if len(each)]
        table = (pd.concat(parts) if parts else table).reindex(columns=columns)
        table = self._from_baselines(table.sort_values("row", kind="stable", ignore_index=True))
        return table.assign(row=row_names(data_of(self.units).index, table.row.to_numpy(int)))
