"""The chart with a short stretch of sorted traces, beside a map of the units on the probe."""

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .._slowness import sliding_slowness
from .._sorter.paper import WINDOW_MS
from .._sorter.preprocess.filters import Bandpass
from .._sorter.quality.metrics import places
from .._sorter.results.spikes import SortedSpikes, plane_positions
from .chart import BELOW, LEFT, RIGHT, Chart, Plot, limits_of, unit_colour

_STRETCH_S = 0.2
_MAX_TRACES = 4
_HIGHLIGHT_MS = 2.0  # of each spike, of which a third is before its peak
_N_LABEL_ROWS = 3  # successive spikes' numbers take turns in these, so as not to overlap
_MAX_NUMBERED_UNITS = 60
_MAX_LARGE_SITES = 64  # a probe with more is drawn with small markers

# The layout, in points.
_HEIGHT = 331
_TOP = 20
_TRACES_ROWS = (_TOP, 220)
_SLOWNESS_ROWS = (230, _HEIGHT - BELOW)
_TRACES_COLUMNS = (LEFT, 540)
_PROBE_COLUMNS = (590, RIGHT)


def traces_and_probe(sorting: SortedSpikes, recording: Recording) -> str:
    """Draw the traces around the busiest channel, its slowness and the probe, as SVG."""
    positions = plane_positions(sorting)
    if positions is None:  # then the channels are put in a line
        positions = np.column_stack([np.zeros(recording.n_channels), range(recording.n_channels)])
    # Background spikes often outnumber the units' own, and choose the stretch only without those.
    is_counted = sorting.labels >= 0
    if not is_counted.any():
        is_counted = ~is_counted
    busiest = int(np.bincount(sorting.channels[is_counted]).argmax())
    distances = np.linalg.norm(positions - positions[busiest], axis=1)
    nearest_first = np.argsort(distances, kind="stable").tolist()
    usable = [channel for channel in nearest_first if channel not in sorting.excluded_channels]
    channels = sorted(usable[:_MAX_TRACES])

    # The stretch is centred on the busiest channel's middle spike.
    spike_times = sorting.times[is_counted & (sorting.channels == busiest)]
    length = round(_STRETCH_S * sorting.sampling_rate)
    start = max(int(spike_times[len(spike_times) // 2]) - length // 2, 0)
    traces = _filtered(sorting, recording.read(start, start + length)[:, channels])

    seconds = (start + np.arange(len(traces))) / sorting.sampling_rate
    chart = Chart(_HEIGHT)
    _draw_traces(chart, sorting, traces, channels, start)
    column = channels.index(busiest) if busiest in channels else 0
    _draw_slowness(chart, traces[:, column], seconds, sorting.sampling_rate, channels[column])
    _draw_probe(chart, sorting, positions)
    return chart.svg()


def _filtered(sorting: SortedSpikes, raw: NDArray) -> NDArray:
    """Return raw traces (samples, channels) in the sort's band, with any gaps filled by zeros."""
    raw = raw.astype(np.float64)
    is_finite = np.isfinite(raw)
    medians = np.median(np.where(is_finite, raw, 0), axis=0)
    centred = np.where(is_finite, raw - medians, 0)
    low_hz, high_hz = sorting.parameters["band_hz"]
    bandpass = Bandpass.design(low_hz, high_hz, sorting.sampling_rate)
    padded = np.pad(centred, ((bandpass.margin, bandpass.margin), (0, 0)), "reflect")
    return bandpass.apply(padded).T


def _draw_traces(
    chart: Chart, sorting: SortedSpikes, traces: NDArray, channels: list[int], start: int
) -> None:
    """Draw traces (samples, channels) that begin at sample `start`, and mark their spikes."""
    gains, gain_unit = sorting._source.scales(sorting._n_channels)
    traces = traces * np.nan_to_num(gains[channels], nan=1)
    spacing = 1.1 * np.ptp(traces) or 1
    offsets = -spacing * np.arange(len(channels))
    stacked = traces + offsets
    seconds = (start + np.arange(len(traces))) / sorting.sampling_rate
    y_limits = offsets[-1] - 0.9 * spacing, 1.1 * spacing
    plot = Plot(chart, _TRACES_ROWS, limits_of(seconds, margin=0), y_limits, _TRACES_COLUMNS)
    for trace in stacked.T:
        plot.line(seconds, trace, "#8c8c8c", 0.5)

    n_before = round(_HIGHLIGHT_MS / 3 * sorting.sampling_rate / 1000)
    spikes = np.arange(*np.searchsorted(sorting.times, [start, start + len(traces)]))
    spikes = spikes[np.isin(sorting.channels[spikes], channels)]
    for count, spike in enumerate(spikes):
        peak = sorting.times[spike] - start
        unit = sorting.labels[spike]
        window = slice(max(peak - n_before, 0), peak + 2 * n_before)
        if unit < 0:
            column = channels.index(sorting.channels[spike])
            plot.line(seconds[window], stacked[window, column], "#000", 0.8)
            continue
        for trace in stacked[window].T:
            plot.line(seconds[window], trace, unit_colour(unit), 1)
        x, top = plot.place(seconds[peak], y_limits[1])
        baseline = top + 10 + 8 * (count % _N_LABEL_ROWS)
        chart.text(x, baseline, str(unit), colour=unit_colour(unit), size=8)
    plot.x_axis(None)
    ticks = dict(zip(offsets, map(str, channels), strict=True))
    plot.y_axis(f"channel ({spacing:.4g}{gain_unit} apart)", ticks)


def _draw_slowness(
    chart: Chart, trace: NDArray, seconds: NDArray, sampling_rate: float, channel: int
) -> None:
    """Draw the slowness in a sliding window of a channel's trace (samples,) at these `seconds`.

    Slowness is the variance of the trace's differences over its own variance. The paper's method
    detects spikes where it is low.
    """
    window = min(round(WINDOW_MS * sampling_rate / 1000), len(trace))
    slowness = sliding_slowness(trace, window)
    top = limits_of(np.append([0], slowness))[1]
    plot = Plot(chart, _SLOWNESS_ROWS, limits_of(seconds, margin=0), (0, top), _TRACES_COLUMNS)
    plot.line(seconds[window // 2 :][: len(slowness)], slowness, "#4d4d4d", 0.8)
    plot.x_axis("seconds")
    plot.y_axis(f"slowness, ch. {channel}")


def _draw_probe(chart: Chart, sorting: SortedSpikes, positions: NDArray) -> None:
    """Draw the channels at `positions` (channels, 2), excluded ones as crosses, and the units."""
    x, y = positions.T
    rows = _TOP, _HEIGHT - BELOW
    plot = Plot(chart, rows, limits_of(x, margin=0.3), limits_of(y, margin=0.08), _PROBE_COLUMNS)
    is_excluded = np.isin(np.arange(len(positions)), list(sorting.excluded_channels))
    site_size = 10 if len(positions) <= _MAX_LARGE_SITES else 3
    plot.dots(x[~is_excluded], y[~is_excluded], "#d9d9d9", site_size, "square")
    plot.crosses(x[is_excluded], y[is_excluded])

    means, mean_channels = sorting._waveforms  # (units, times, width) and (units, width)
    centres = places(np.abs(means).max(axis=1, initial=0), positions[mean_channels])
    is_numbered = len(centres) <= _MAX_NUMBERED_UNITS
    for unit, (unit_x, unit_y) in enumerate(centres):
        plot.dots([unit_x], [unit_y], unit_colour(unit), 6.5 if is_numbered else 3.2)
    if is_numbered:
        for unit, centre in enumerate(centres):
            left, baseline = plot.place(*centre)
            chart.text(left + 5, baseline - 3, str(unit), "start", colour=unit_colour(unit), size=9)
    chart.text(sum(_PROBE_COLUMNS) / 2, _TOP - 6, "units", size=12)
    if sorting.parameters["channel_positions"] is None:
        plot.y_axis("channel (no positions given)", is_whole=True)
    else:
        plot.x_axis("µm")
        plot.y_axis("")
