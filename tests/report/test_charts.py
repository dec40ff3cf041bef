"""The charts of a sorting's report: their axes, and that data lie where the axes say."""

import base64
import io
import re
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from cells import RATE
from numpy.testing import assert_allclose
from PIL import Image

import fdem
from fdem._report.chart import Chart, Plot, limits_of, round_ticks
from fdem._report.drift import drift_map
from fdem._report.noise import noise_map
from fdem._report.traces import traces_and_probe


def elements(svg, tag):
    return ElementTree.fromstring(svg).findall(f"{{*}}{tag}")


def read_off(svg, steps, axis):
    """Return the values that a reader gets for these path coordinates, from an axis's labels."""
    anchor, offset = [("middle", 0), ("end", 3.5)][axis]
    places, values = [], []
    for text in elements(svg, "text"):
        if text.get("text-anchor") == anchor and re.fullmatch(r"[-\d.e+]+", text.text):
            places.append(float(re.findall(r"[-\d.]+", text.get("transform"))[axis]) - offset)
            values.append(float(text.text))
    return np.polyval(np.polyfit(places, values, 1), steps / 10)


@pytest.mark.parametrize(
    ("limits", "is_whole", "labels"),
    [
        ((0, 120), False, "0 50 100"),
        ((3599.91, 3600.01), False, "3599.925 3599.950 3599.975 3600.000"),
        ((-0.3, 0.3), False, "-0.2 0.0 0.2"),
        ((0, 9e-5), False, "0 2.5e-05 5e-05 7.5e-05"),
        ((-0.5, 0.5), True, "0"),
        ((-0.5, 9.5), True, "0 5"),
    ],
)
def test_ticks_are_round_numbers_within_the_limits(limits, is_whole, labels):
    ticks = round_ticks(limits, 4, is_whole=is_whole)
    assert " ".join(ticks.values()) == labels
    assert_allclose(list(ticks), [float(label) for label in ticks.values()])


def test_limits_ignore_missing_values_and_are_never_empty():
    assert limits_of([0, np.nan, 10, np.inf], margin=0.1) == (-1, 11)
    assert limits_of([3, 3]) == (2.5, 3.5)
    assert limits_of([np.nan]) == limits_of([]) == (-0.5, 0.5)


def test_a_line_breaks_at_missing_values():
    chart = Chart(100)
    plot = Plot(chart, (0, 10), (0, 5), (0, 1), (0, 5))
    plot.line(np.arange(6), [0, 1, np.nan, np.nan, 1, 0], "red", 1)
    (path,) = elements(chart.svg(), "path")
    assert path.get("d") == "M0 100 10 0 M40 0 50 100 "


def test_each_spike_is_drawn_at_its_time_and_depth(sorting):
    svg = drift_map(replace(sorting, motion=None))
    x, y = np.array(re.findall(r"M(\d+) (\d+)h0", svg), float).T
    depths = np.array(sorting.parameters["channel_positions"])[sorting.channels, 1]
    shown_depths = read_off(svg, y, 1).round()
    assert len(x) == len(sorting)
    for depth in np.unique(depths):
        seconds = np.sort(read_off(svg, x[shown_depths == depth], 0))
        assert_allclose(seconds, sorting.times[depths == depth] / RATE, atol=0.003)


def test_the_noise_map_has_channel_0_at_the_bottom(sorting):
    levels = np.ones((16, 10))
    levels[0, 7:] = 5
    address = elements(noise_map(sorting, levels), "image")[0].get("href")
    pixels = np.array(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))))
    assert np.argwhere(pixels.sum(axis=2) < 300).tolist() == [[15, 7], [15, 8], [15, 9]]


def test_the_traces_are_those_of_units_even_if_the_background_is_busier(scene, sorting):
    recording = fdem.open_recording(scene.x, RATE)
    counts = np.bincount(sorting.channels)
    quietest = min(sorting.units["channel"], key=counts.__getitem__)
    for labels, channel in [
        (np.where(sorting.channels == quietest, sorting.labels, -1), quietest),
        (np.full_like(sorting.labels, -1), counts.argmax()),
    ]:
        svg = traces_and_probe(replace(sorting, labels=labels), recording)
        assert f"slowness, ch. {channel}<" in svg


def test_a_sorting_report_does_not_import_matplotlib():
    code = "import sys, fdem._report.sorting; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
