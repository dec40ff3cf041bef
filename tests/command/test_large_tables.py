"""The quick ways to write millions of spikes give the same files as the plain ones."""

import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fdem._command.csv_digits import rows_of_numbers
from fdem._command.output import csv_file, long_csv_file
from fdem._storage.archive import Saved, write


def test_whole_numbers_are_written_as_python_writes_them():
    edges = [sign * (10**k + step) for k in range(19) for step in (-1, 0) for sign in (1, -1)]
    columns = [np.array([*edges, -(2**63), 2**63 - 1]), np.arange(-39, 39, dtype=np.int8)]
    expected = "".join(f"{a}\t{b}\n" for a, b in zip(*columns, strict=True))
    assert rows_of_numbers(columns, "\t") == expected


@pytest.mark.parametrize("scale", [0.01, 1, -3600, 1e6, 2e9])
def test_seconds_are_written_to_the_microsecond_without_trailing_zeros(scale):
    fractions = np.random.default_rng(0).uniform(0.01, 1, 500)
    seconds = np.concatenate([[0, 10, 0.5, 100.0001], (scale * fractions).round(6)])
    expected = [f"{value:.6f}".rstrip("0").rstrip(".") for value in seconds]
    assert rows_of_numbers([seconds], ",").splitlines() == expected


@pytest.mark.parametrize(
    ("value", "text"), [(np.nan, "nan"), (-np.inf, "-inf"), (3e-5, "3e-05"), (0.1234567,) * 2]
)
def test_other_floats_keep_all_their_digits(value, text):
    assert "".join(csv_file({"x": np.array([1.5, value])})) == f"x\n1.5\n{text}\n"


def test_a_table_of_several_blocks_is_the_same_on_threads():
    samples = np.arange(140_000)
    columns = {"sample": samples, "time_s": (samples / 30_000).round(6)}

    def columns_in(rows):
        return {name: column[rows] for name, column in columns.items()}

    assert "".join(long_csv_file(columns_in, 0, 3)) == "sample,time_s\n"
    lines = "".join(long_csv_file(columns_in, len(samples), 3)).splitlines()
    assert lines[:3] == ["sample,time_s", "0,0", "1,3.3e-05"]
    assert_array_equal(np.loadtxt(lines[1:], delimiter=",").T, list(columns.values()))


def test_an_archive_is_a_plain_zip_that_is_the_same_on_any_number_of_threads(tmp_path):
    padded = np.zeros((3000, 100), np.float32)
    padded[:, :10] = np.random.default_rng(0).standard_normal((3000, 10))
    arrays = {"times": np.arange(400_000), "none": np.empty(0), "waveforms": padded}
    sizes = []
    for n_threads in (1, 3):
        path = tmp_path / f"{n_threads}.npz"
        write(path, Saved("spikes", {}, arrays), n_threads)
        with np.load(path) as loaded, zipfile.ZipFile(path) as archive:
            assert archive.testzip() is None
            for name, array in arrays.items():
                assert_array_equal(loaded[name], array)
        sizes.append(path.stat().st_size)
    assert sizes[0] == sizes[1] < arrays["times"].nbytes / 3
