"""The charts of what lies beside the units: background spikes, noise, and blanked time."""

import numpy as np
from numpy.typing import NDArray

from .._sorter.quality.metrics import blanked_fractions
from .._sorter.results.spikes import SortedSpikes, preprocessing_of
from .chart import BELOW, BLUE, LEFT, Chart, Plot, round_ticks
from .drift import mark_joins, time_limits

_NOISE_LIMITS = (1, 3)  # of the colour scale, relative to the baseline
_NOISE_COLOURS = np.array(  # evenly spaced along that scale, from cream to brown
    [(255, 245, 235), (253, 208, 162), (253, 141, 60), (217, 72, 1), (127, 39, 4)]
)
_EXCLUDED_GREY = 153


def background_rates(sorting: SortedSpikes) -> tuple[NDArray, NDArray]:
    """Return each channel's rate (n_channels,) of background spikes, and of units' spikes, in Hz.

    A spike counts on its peak channel, and a rate is over the time that was not blanked there.
    """
    n_channels = sorting._n_channels
    live_seconds = np.maximum(sorting._curation.live, 1) / sorting.sampling_rate
    n_spikes = np.bincount(sorting.channels, minlength=n_channels)
    n_background = np.bincount(sorting.channels[sorting.labels < 0], minlength=n_channels)
    return n_background / live_seconds, (n_spikes - n_background) / live_seconds


def background_chart(sorting: SortedSpikes) -> str:
    """Draw each channel's rate of background spikes as SVG, above that of the units' spikes."""
    excluded = list(sorting.excluded_channels)
    chart = Chart(230)

    def draw(rows: tuple[float, float], rates: NDArray, colour: str, title: str) -> Plot:
        """Draw the rates as bars between these rows of the chart, and return their plot."""
        plot = Plot(chart, rows, (-0.5, len(rates) - 0.5), (0, 1.05 * rates.max() or 1))
        plot.bars(rates, colour)
        plot.y_axis(title)
        plot.crosses(excluded, np.zeros(len(excluded)))
        return plot

    of_background, of_units = background_rates(sorting)
    top = draw((6, 112), of_background, "#737373", "background (Hz)")
    top.x_axis(None, is_whole=True)
    bottom = draw((124, chart.height - BELOW), of_units, BLUE, "units (Hz)")
    bottom.x_axis("channel (crosses are excluded)" if excluded else "channel", is_whole=True)
    return chart.svg()


def noise_map(sorting: SortedSpikes, levels: NDArray) -> str:
    """Draw each channel's noise over time as SVG, above the percentage of time that was blanked.

    `levels` (sorted channels, bins of time) is the sd of the noise, relative to its baseline.
    """
    n_channels = sorting._n_channels
    n_bins = levels.shape[1]
    pixels = np.full((n_channels, n_bins, 3), _EXCLUDED_GREY, np.uint8)
    pixels[preprocessing_of(sorting).channels] = _noise_colours(levels)
    chart = Chart(245)
    rows = 6, 148
    columns = LEFT, 654
    noise = Plot(chart, rows, time_limits(sorting), (-0.5, n_channels - 0.5), columns)
    noise.picture(pixels)
    noise.x_axis(None)
    noise.y_axis("channel", is_whole=True)

    scale = Plot(chart, rows, (0, 1), _NOISE_LIMITS, (668, 675))
    scale.picture(_noise_colours(np.linspace(*_NOISE_LIMITS, 128)[:, None]))
    ticks = round_ticks(_NOISE_LIMITS, 4)
    ticks[_NOISE_LIMITS[1]] = f"≥{_NOISE_LIMITS[1]}"
    scale.y_axis("noise / baseline", ticks, is_right=True)

    edges = np.linspace(0, sorting.n_samples, n_bins + 1)
    percentages = 100 * blanked_fractions(sorting.blanked, edges)
    top = max(1.1 * percentages.max(), 1)
    blanking = Plot(chart, (162, chart.height - BELOW), noise.x_limits, (0, top), columns)
    blanking.bars(percentages, "#4d4d4d")
    blanking.x_axis("seconds")
    blanking.y_axis("blanked (%)")
    for plot in (noise, blanking):
        mark_joins(plot, sorting)
    return chart.svg()


def _noise_colours(levels: NDArray) -> NDArray:
    """Return the RGB bytes (..., 3) that stand for these levels of the noise."""
    steps = np.linspace(*_NOISE_LIMITS, len(_NOISE_COLOURS))
    components = [np.interp(levels, steps, component) for component in _NOISE_COLOURS.T]
    return np.stack(components, axis=-1).astype(np.uint8)
