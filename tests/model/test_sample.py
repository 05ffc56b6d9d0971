"""Which rows a model uses, and what it says of the rest."""

import numpy as np
import pandas as pd
import pytest

import smfi


@pytest.mark.parametrize(("y", "left_out"), [(0.0, 3), (np.nan, 5)])
def test_a_row_without_a_frequency_is_counted_as_one(y, left_out):
    data = pd.DataFrame({"y": np.r_[np.sin(np.arange(11)), y], "n": [np.nan] * 3 + [2] * 9})
    with pytest.warns(smfi.SmfiWarning, match=f"left out {left_out} rows"):
        fit = smfi.lm("y ~ 1", data, freq_weights="n", missing="drop").fit()
    assert fit.nobs == 21 - left_out
