"""The likelihood of a chain's independent rows, whose information has a formula."""

from dataclasses import replace

import numpy as np

from smfi.engines.gaps.cases import inclusion
from smfi.engines.gaps.integral import Gaps
from smfi.engines.gaps.rows import RowBatch
from smfi.numerics.arrays import Array
from smfi.numerics.points import hashed, to_uniform

_WORK = 1e10  # points times parameters squared, past which the information takes a sample


class RowGaps(Gaps):
    _louis: tuple[Array, Array, Array] | None = None

    @property
    def cheap_information(self) -> bool:  # type: ignore[override]
        return self.n_points * len(self.centre) ** 2 < 3e7

    def _both(self, x: Array) -> tuple[Array, Array]:
        if self._louis is None or not np.array_equal(self._louis[0], x):
            total = np.zeros((2, len(x), len(x)))
            most = max(128, int(_WORK / len(x) ** 2 / len(self.units)))
            for batch in self.batches():
                assert isinstance(batch, RowBatch)
                if self.n_points * len(x) ** 2 > _WORK and batch.sizes.max() > 2 * most:
                    uniforms = to_uniform(hashed(self.units.keys[batch.members]))
                    kept, chances = inclusion(batch.weigh(x, 0)[1], batch.starts, most, uniforms)
                    points = replace(
                        batch.points, log_weights=batch.points.log_weights - np.log(chances)
                    )
                    batch = RowBatch(batch.units, points.take(kept), None, batch.features[:, kept])
                found = batch.weigh(x, 2)[1:]
                total += (batch.complete_information(*found), batch.missing_information(*found))
            self._louis = x.copy(), total[0], total[1]
        return self._louis[1:]

    def information(self, x: Array) -> Array:
        complete, missing = self._both(x)
        return complete - missing

    def complete_information(self, x: Array) -> Array:
        return self._both(x)[0]
