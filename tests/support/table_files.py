"""One table in three layouts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

NAMES = ["Åland", "São Paulo", "North, East", "Zürich", "Oslo"]
YEARS = list(range(1990, 2014))
VALUES = np.random.default_rng(0).uniform(500, 30_000, (5, 24)).round(2)
DOWN = [["year", *NAMES], *([year, *column] for year, column in zip(YEARS, VALUES.T, strict=True))]
ACROSS = [list(row) for row in zip(*DOWN, strict=True)]
ACROSS[0][0] = "name"
LONG = [["name", "year", "value"]]
LONG += [[name, year, VALUES[i, t]] for i, name in enumerate(NAMES) for t, year in enumerate(YEARS)]
LAYOUTS = pytest.mark.parametrize("rows", [DOWN, ACROSS, LONG], ids=["down", "across", "long"])


def as_text(rows, separator=",", number="{:.2f}".format, newline="\n"):
    def cell(value):
        written = number(value) if isinstance(value, float) else str(value)
        return f'"{written}"' if separator in written else written

    return newline.join(separator.join(map(cell, row)) for row in rows) + newline


def assert_clean(found, rate=1):
    assert (found.names, found.skipped) == (NAMES, [])
    assert_allclose(found.values, VALUES)
    assert (found.time_unit, found.sampling_rate) == ("year", rate)
