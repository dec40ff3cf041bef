"""The drift map: spikes by time and depth, with the estimated motion drawn over them."""

import numpy as np
from numpy.typing import NDArray

from .._sorter.results.spikes import SortedSpikes, plane_positions
from .chart import BELOW, RED, RIGHT, Chart, Plot, limits_of, unit_colour

_MAX_DOTS = 40_000
_MAX_SHANKS = 8
_MIN_DEPTHS = 5  # with fewer, as on a tetrode, drift shows better in the spikes' amplitudes
# The shades of the dots, from the smallest spikes to the largest.
_GREYS = (226, 217, 206, 195, 181, 166, 150, 136, 122, 108, 95, 82, 64, 46, 29, 15, 0)


def drift_summary(sorting: SortedSpikes) -> str:
    """Return a sentence that says whether the sort looked for drift, and what it found."""
    if sorting.motion is not None:
        return f"The cells drifted over {sorting.motion._span_um:.0f} µm, and were followed."
    templates = sorting._model.templates
    if templates is not None and len(templates.knots) > 1:
        return "The waveforms changed over time, and were followed."
    if sorting.parameters.get("motion") == "auto" and sorting.parameters["method"] == "auto":
        return "No drift was found."
    return "Drift was not looked for."


def drift_map(sorting: SortedSpikes) -> str:
    """Draw the spikes over time as SVG. If the probe moved, each shank's plot has its motion."""
    motion = sorting.motion
    if motion is None:
        return _sorted_spikes(sorting)
    raster = sorting._report_data.raster  # (spikes, 4): seconds, depth, log size and shank
    if raster is None:
        raster = np.empty((0, 4))
    shanks = np.unique(motion.shanks)[:_MAX_SHANKS]
    chart = Chart(173 + 173 * len(shanks))
    chart.stroke(f"M{RIGHT - 120} 12h20", RED, 1)
    chart.text(RIGHT - 92, 15.5, "estimated motion", "start")
    tops = np.linspace(27, chart.height - BELOW + 10, len(shanks) + 1).round()
    for row, shank in enumerate(shanks):
        seconds, depths, log_sizes, _ = raster[raster[:, 3] == shank].T
        is_on_shank = motion.shanks == shank
        paths = motion.depths_um[is_on_shank] + motion.displacement_um[:, is_on_shank]
        depth_limits = limits_of(np.append(depths, paths))
        plot = Plot(chart, (tops[row], tops[row + 1] - 10), time_limits(sorting), depth_limits)
        _draw_by_depth(plot, seconds, depths, log_sizes)
        for path in paths.T:
            plot.line(motion.times_s, path, RED, 1)
        mark_joins(plot, sorting)
        plot.x_axis("seconds" if shank == shanks[-1] else None)
        plot.y_axis(f"shank {shank}, depth (µm)" if len(shanks) > 1 else "depth (µm)")
    return chart.svg()


def time_limits(sorting: SortedSpikes) -> tuple[float, float]:
    """Return the start and the end of the sorted recording, in seconds."""
    return 0, sorting.n_samples / sorting.sampling_rate


def mark_joins(plot: Plot, sorting: SortedSpikes) -> None:
    """Draw a dashed line where each file or segment begins, in a plot whose x is in seconds."""
    plot.vertical_dashes(sorting.segment_starts[1:] / sorting.sampling_rate)


def _sorted_spikes(sorting: SortedSpikes) -> str:
    """Draw spikes over time by their channels' depths, or by amplitude if there are few depths."""
    drawn = slice(None, None, 1 + len(sorting) // _MAX_DOTS)
    seconds = sorting.times[drawn] / sorting.sampling_rate
    channels = sorting.channels[drawn]
    gains, gain_unit = sorting._source.scales(sorting._n_channels)
    amplitudes = np.abs(sorting.amplitudes[drawn]) * gains[channels]
    positions = plane_positions(sorting)
    depths = channels if positions is None else positions[channels, 1]
    chart = Chart(230)
    rows = 6, chart.height - BELOW
    if len(np.unique(depths)) >= _MIN_DEPTHS:
        plot = Plot(chart, rows, time_limits(sorting), limits_of(depths))
        _draw_by_depth(plot, seconds, depths, amplitudes)
        plot.y_axis("channel" if positions is None else "depth (µm)", is_whole=True)
    else:
        top = limits_of(np.append([0], amplitudes))[1]
        plot = Plot(chart, rows, time_limits(sorting), (0, top))
        units = sorting.labels[drawn]
        for unit in np.unique(units).tolist():  # the background is first, and so goes behind
            colour = unit_colour(unit) if unit >= 0 else "#ccc"
            plot.dots(seconds[units == unit], amplitudes[units == unit], colour, 1.7)
        plot.y_axis("amplitude (µV), by unit" if gain_unit else "amplitude, by unit")
    plot.x_axis("seconds")
    mark_joins(plot, sorting)
    return chart.svg()


def _draw_by_depth(plot: Plot, seconds: NDArray, depths: NDArray, sizes: NDArray) -> None:
    """Draw a dot for each spike (n,). Those with a higher rank in `sizes` are darker and on top."""
    by_shade = np.array_split(np.argsort(sizes), len(_GREYS))
    for spikes, grey in zip(by_shade, _GREYS, strict=True):
        plot.dots(seconds[spikes], depths[spikes], f"rgb({grey},{grey},{grey})", 1.4)
