"""A scan of means that was stopped leaves rows of 0 ± 0."""

import warnings

import numpy as np


def test_rows_that_were_never_filled_give_no_warning(modcool_json):
    time = np.arange(12.0)
    rows = np.column_stack([time, 0.5 + 0.48 * np.cos(time), np.full(12, 0.02)])
    rows[-2:, 1:] = 0
    np.savetxt("data.csv", rows, delimiter=",", header="t (us),p,err", comments="")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "divide by zero")
        found = modcool_json("fit", "rabi", "data.csv", "--no-plot")
    assert "2 of 12 rows were never taken, and are left out" in found["notes"]
