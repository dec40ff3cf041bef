"""What a sorting's report shows: its metrics, plots, valleys, suggestions and background."""

import re
from dataclasses import replace

import numpy as np
import pytest
from cells import RATE, TETRODE, Scene
from numpy.testing import assert_allclose
from pages import Plot, image_descriptions, shown_units, text_of, texts_of

import fdem
from fdem._notes import Note
from fdem._report.noise import background_rates
from fdem._report.sorting import sorting_report
from fdem._report.valley_panel import rows_to_show, valley_panel
from fdem._sorter.curate.suggestions import most_similar
from fdem._sorter.quality.valleys import UnitValleys, valley_between


@pytest.fixture(scope="module")
def recording(scene):
    return fdem.open_recording(scene.x, RATE)


@pytest.fixture(scope="module")
def report(sorting, recording):
    return sorting_report("Units", sorting, recording)


@pytest.fixture(scope="module")
def split_sorting(sorting):
    """Return the sorting with unit 3 cut into its first and second half, as units 3 and 4."""
    early_spikes = np.flatnonzero(sorting.times[sorting.labels == 3] < sorting.n_samples / 2)
    split = {"unit_id": 3, "indices": [early_spikes.tolist()]}
    unit_ids = list(range(len(sorting.units)))
    return sorting.curate({"format_version": "2", "unit_ids": unit_ids, "splits": [split]})


def valley_row(unit, neighbour, distance, n_spikes=150, errors=0.0, weights=(1, 1)):
    """Return a row for `UnitValleys.of`, of two Gaussian clouds that are `distance` sd apart."""
    first, second = np.random.default_rng(0).normal(size=(2, n_spikes, 6))
    second[:, 0] += distance
    mean_spike = np.array([0, 20, 0, 0, 0, 0])
    valley = valley_between(mean_spike + first, mean_spike + second)
    return unit, neighbour, valley, errors, np.array(weights)


def with_valleys(sorting, valleys):
    return replace(sorting, _report_data=replace(sorting._report_data, valleys=valleys))


def test_the_units_come_first_and_the_page_needs_no_other_file(report):
    assert texts_of("h2", report)[:2] == ["Units", "Drift"]
    anchors = set(re.findall(r' id="([^"]+)"', report))
    assert set(re.findall(r'<a href="#([^"]+)"', report)) <= anchors
    assert all(
        link.startswith(("#", "data:")) for link in re.findall('(?:src|href)="(.*?)"', report)
    )


def test_each_unit_shows_its_own_metrics(sorting, report):
    shown = shown_units(report)
    assert len(shown) == len(sorting.units) == 7
    for number, (unit, (cells, _)) in enumerate(zip(sorting.units, shown, strict=True)):
        assert cells["unit"] == str(number)
        assert cells["verdict"] == f"{unit['verdict']} {unit['reason']}".strip()
        assert int(cells["spikes"]) == np.sum(sorting.labels == number)
        assert float(cells["SNR"]) == pytest.approx(unit["snr"], abs=0.051)
        assert float(cells["depth (µm)"]) == pytest.approx(unit["y_um"], abs=0.51)
    assert "noise strictly periodic" in [cells["verdict"] for cells, _ in shown]


def test_the_correlograms_and_amplitudes_are_those_of_the_spikes(sorting, report):
    def lag_histogram(unit, other):
        times_ms = [1000 * sorting.times[sorting.labels == k] / RATE for k in (unit, other)]
        lags = times_ms[1] - times_ms[0][:, None]
        if unit == other:
            np.fill_diagonal(lags, np.inf)
        counts = np.histogram(lags[np.isfinite(lags)], 40, (-30, 30))[0]
        return counts / counts.max()

    plots = shown_units(report)[3].plots
    assert_allclose(plots["autocorrelogram"].bars(), lag_histogram(3, 3), atol=0.01)
    neighbour = int(re.search(r"unit (\d+)", plots["cross-correlogram"].caption)[1])
    assert_allclose(
        plots["cross-correlogram"].bars("neutral"), lag_histogram(3, neighbour), atol=0.01
    )

    x, y = plots["amplitude over time"].dots()
    top = float(re.match(r"0 to ([\d.]+)", plots["amplitude over time"].caption)[1])
    assert_allclose(x, sorting.times[sorting.labels == 3] / sorting.n_samples, atol=0.004)
    assert_allclose(y, np.abs(sorting.amplitudes[sorting.labels == 3]) / top, atol=0.01)


def test_a_response_peaks_at_its_latency_and_joins_are_marked(sorting):
    # Events 18.3 ms before each spike of the periodic artefact, which comes every 100 ms.
    artefact = sorting.units["reason"].tolist().index("strictly periodic")
    events = sorting.times[sorting.labels == artefact] - round(0.0183 * RATE)
    starts = np.array([0, sorting.n_samples // 4])
    page = sorting_report(
        "", replace(sorting, _events={"<b>": events}, segment_starts=starts), None
    )
    plots = shown_units(page)[artefact].plots
    response = plots["response to <b>"]
    assert response.caption == "to 67 ms; peak 300 Hz"  # a spike a trial, in a bin of 3.3 ms
    assert response.vertical_dashes() == pytest.approx([1 / 3], abs=0.01)
    assert np.flatnonzero(response.bars()).tolist() == [15]  # 33.3 + 18.3 ms from the left
    assert plots["amplitude over time"].vertical_dashes() == pytest.approx([0.25])


@pytest.mark.parametrize("has_saved_valleys", [True, False])
def test_each_cell_is_drawn_apart_from_its_nearest_unit(sorting, recording, has_saved_valleys):
    if not has_saved_valleys:  # as in a result of an earlier release, or of the paper's method
        sorting = with_valleys(sorting, None)
    for number, (_, plots) in enumerate(shown_units(sorting_report("", sorting, recording))):
        plot = plots["against nearest unit"]
        neighbour, words = re.fullmatch(r"unit (\d+): (.*)", plot.caption).groups()
        assert int(neighbour) != number
        assert plots["cross-correlogram"].caption.startswith(f"with unit {neighbour};")
        assert words == "not tested" or (has_saved_valleys and words == "clear valley")
        (valley,) = plot.vertical_dashes()
        assert np.mean(plot.dots()[0] < valley) > 0.95
        assert np.mean(plot.dots("second")[0] > valley) > 0.95


def test_two_halves_of_one_cell_are_drawn_as_one_cloud(split_sorting, recording):
    page = sorting_report("", split_sorting, recording)
    plot = shown_units(page)[3].plots["against nearest unit"]
    assert plot.caption == "unit 4: not tested"
    assert len(plot.vertical_dashes()) == 0
    assert plot.dots()[0].max() > np.median(plot.dots("second")[0])


def test_without_valleys_or_the_recording_the_page_says_what_is_missing(sorting):
    page = sorting_report("", with_valleys(sorting, None), None)
    assert "The recording was not found" in page
    for cells, plots in shown_units(page):
        assert "valley (z)" not in cells
        assert plots["against nearest unit"].caption == "no spikes could be read"


@pytest.mark.parametrize(
    ("neighbour", "distance", "n_spikes", "caption"),
    [
        (1, 8, 150, "unit 1: clear valley"),
        (1, 1, 150, "unit 1: no valley"),
        (1, 8, 3, "unit 1: few spikes"),
        (-1, 1, 150, "background: no valley"),
    ],
)
def test_a_valley_is_described_by_its_evidence(neighbour, distance, n_spikes, caption):
    plot = Plot(valley_panel(UnitValleys.of([valley_row(0, neighbour, distance, n_spikes)]), 0))
    assert plot.caption == caption
    assert len(plot.vertical_dashes()) == ("clear" in caption)


def test_the_histogram_counts_all_spikes_and_not_only_the_sampled_ones():
    plot = Plot(valley_panel(UnitValleys.of([valley_row(0, 1, 8, weights=(1, 4))]), 0))
    assert plot.bars().sum() / plot.bars("second").sum() == pytest.approx(1 / 5, abs=0.03)


def test_a_further_neighbour_is_shown_only_if_its_missing_valley_matters():
    nearest = valley_row(0, 1, 8)
    assert rows_to_show(UnitValleys.of([nearest, valley_row(0, -1, 1, errors=0.2)]), 0) == [0, 1]
    assert rows_to_show(UnitValleys.of([nearest, valley_row(0, -1, 8, errors=0.2)]), 0) == [0]
    assert rows_to_show(UnitValleys.of([nearest, valley_row(0, -1, 1, errors=0.01)]), 0) == [0]


@pytest.mark.parametrize("pair", [(3, 4), (4, 3)])
@pytest.mark.parametrize(("distance", "is_suggested"), [(1, True), (8, False)])
def test_no_merge_is_suggested_across_a_clear_valley(split_sorting, pair, distance, is_suggested):
    valleys = UnitValleys.of([valley_row(*pair, distance)])
    text = text_of(sorting_report("", with_valleys(split_sorting, valleys), None))
    assert ("merge unit 3 ● and unit 4 ●" in text) == is_suggested
    assert ("No merges are suggested." in text) != is_suggested


def test_a_clear_valley_in_the_traces_stops_a_merge_that_the_sort_did_not_test():
    scene = Scene(TETRODE, 20)
    scene.cell(scene.train(4), [200, 120, 80, 60], scatter=0.03)
    scene.cell(scene.train(4), [200, 80, 120, 60], scatter=0.03)
    sorting = with_valleys(scene.sort(), None)
    assert "Suggested merges: 1" in sorting_report("", sorting, None)
    recording = fdem.open_recording(scene.x, RATE)
    assert "No merges are suggested." in sorting_report("", sorting, recording)


def test_the_background_rate_is_by_channel_and_over_the_time_not_blanked(sorting):
    labels = np.where(np.isin(sorting.channels, [2, 9]) | (sorting.labels == 3), -1, sorting.labels)
    live = np.full(16, sorting.n_samples)
    half_blanked = sorting.units["channel"][3]
    live[half_blanked] //= 2
    edited = replace(sorting, labels=labels, _curation=replace(sorting._curation, live=live))
    background, in_units = background_rates(edited)
    for channel in range(16):
        seconds = 5 if channel == half_blanked else 10
        is_here = sorting.channels == channel
        assert background[channel] == pytest.approx(np.sum(labels[is_here] < 0) / seconds)
        assert in_units[channel] == pytest.approx(np.sum(labels[is_here] >= 0) / seconds)
    assert background[half_blanked] > 5

    page = sorting_report("", replace(edited, excluded_channels={0: "flat"}), None)
    assert texts_of("td", page).count("flat") == 1
    page = sorting_report("", edited, None)
    assert f"belong to no unit: {np.sum(labels < 0)}." in page
    assert "The rate of background spikes on each channel" in image_descriptions(page)


def test_titles_and_notes_stay_text(sorting):
    note = Note("channels_left_out", "<i>a note</i>", "warning")
    page = sorting_report("<b>a title</b>", replace(sorting, notes=(note,)), None)
    assert texts_of("h1", page) == ["<b>a title</b>"]
    assert "<i>a note</i>" in texts_of("p", page)


def test_the_most_similar_unit_is_that_of_the_whole_templates(sorting):
    templates = sorting.templates.reshape(len(sorting.units), -1)
    templates = templates / np.linalg.norm(templates, axis=1, keepdims=True)
    cosines = templates @ templates.T
    np.fill_diagonal(cosines, -1)
    for match, row in zip(most_similar(sorting), cosines, strict=True):
        assert match == (row.argmax(), pytest.approx(row.max(), abs=1e-4))
