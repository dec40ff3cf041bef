"""The row of small plots that the report shows for each unit, and for each suggested merge."""

import numpy as np
from numpy.typing import NDArray

from .._sorter.config import NEURON
from .._sorter.core.indexing import pairs_within
from .._sorter.results.spikes import SortedSpikes, plane_positions
from .neighbours import Comparisons
from .svg import Panel, empty_panel, unit_link
from .valley_panel import row_of_pair, rows_to_show, valley_panel

_TITLES = [
    "waveform",
    "autocorrelogram",
    "amplitude over time",
    "against nearest unit",
    "cross-correlogram",
    "spectrum",
]
_COLOURS = ("", "second")  # of the first and second unit in one plot

_WAVEFORM_MS = 2.4
_MAX_WAVEFORM_POINTS = 36
_MIN_WAVEFORM_CHANNELS = 4
_MAX_WAVEFORM_CHANNELS = 12
_MIN_PEAK_FRACTION = 0.1  # of the largest peak, for a further channel without a position
_MAX_LAG_MS = 30
_N_CORRELOGRAM_BINS = 40
_MAX_TRIGGERS = 5000  # spikes or events, around which a histogram of lags is counted
_MAX_DOTS = 250
_MAX_EVENT_LINES = 4
_MAX_RASTER_TRIALS = 40
_N_RESPONSE_BINS = 30
_RESPONSE_LIMITS_MS = (20, 1000)  # of the time that is shown after an event


class UnitPanels:
    """Draws the plots of a sorting's units. Each plot is returned as an svg element.

    Attributes
    ----------
    titles : list of str
        The title of each plot of a unit, as plain text.
    """

    def __init__(
        self,
        sorting: SortedSpikes,
        by_unit: list[NDArray],
        trains: list[NDArray],
        comparisons: Comparisons,
    ) -> None:
        """Prepare to draw these units, each beside its neighbour in `comparisons`.

        `by_unit` has the indices of each unit's spikes, and `trains` their times in samples.
        """
        self._sorting = sorting
        self._comparisons = comparisons
        self._samples_per_ms = sorting.sampling_rate / 1000
        self._duration_ms = sorting.n_samples / self._samples_per_ms
        self._spike_indices = by_unit
        self._trains = trains
        self._positions = plane_positions(sorting)
        self._gains, self._gain_unit = sorting._source.scales(sorting._n_channels)
        self._event_lines = dict(list((sorting._events or {}).items())[:_MAX_EVENT_LINES])
        self.titles = [*_TITLES, *(f"response to {name}" for name in self._event_lines)]

    def of_unit(self, unit: int) -> list[str]:
        """Return a unit's plots, in the order of `titles`. Further valleys may follow them."""
        valley_plots = self._valleys(unit)
        neighbour = self._comparisons.neighbours[unit]
        if neighbour is None:
            cross_correlogram = empty_panel("no other unit nearby")
        else:
            cross_correlogram = self._correlogram(unit, neighbour)
        return [
            self._waveforms(unit),
            self._correlogram(unit, unit),
            self._amplitudes(unit),
            valley_plots[0],
            cross_correlogram,
            self._spectrum(unit),
            *(self._response(unit, events) for events in self._event_lines.values()),
            *valley_plots[1:],
        ]

    def of_pair(self, unit: int, other: int) -> list[str]:
        """Return the plots that show whether two units are one cell, with `other` in orange."""
        plots = [
            self._waveforms(unit, other),
            self._amplitudes(unit, other),
            self._correlogram(unit, other),
        ]
        for valleys in (self._comparisons.tested, self._comparisons.untested):
            is_tested = valleys is self._comparisons.tested
            row = row_of_pair(valleys, unit, other)
            if row is not None:
                return [*plots, valley_panel(valleys, row, is_tested=is_tested)]
            row = row_of_pair(valleys, other, unit)
            if row is not None:  # the class swaps that plot's two colours
                reverse = valley_panel(valleys, row, is_tested=is_tested)
                return [*plots, f'<span class="second">{reverse}</span>']
        return plots

    def _valleys(self, unit: int) -> list[str]:
        """Plot a unit against its nearest unit, and then against other close neighbours."""
        comparisons = self._comparisons
        plots = [
            valley_panel(comparisons.tested, row) for row in rows_to_show(comparisons.tested, unit)
        ]
        untested_row = comparisons.untested.nearest(unit)
        if untested_row is not None:
            plots.insert(0, valley_panel(comparisons.untested, untested_row, is_tested=False))
        if plots:
            return plots
        if comparisons.neighbours[unit] is None:
            return [empty_panel("no other unit nearby")]
        if len(comparisons.single_spikes[unit]) == 0:
            return [empty_panel("no spikes could be read")]
        return [empty_panel("too few spikes in the sample")]

    def _times_ms(self, unit: int) -> NDArray:
        """Return the rising times of a unit's spikes, in milliseconds."""
        return self._trains[unit] / self._samples_per_ms

    def _waveforms(self, *units: int) -> str:
        """Plot the mean waveforms of one or two units, on the channels around the first's peak."""
        means, mean_channels = self._sorting._waveforms  # (units, times, width), (units, width)
        peaks = np.abs(means[units[0]]).max(axis=0)
        channels, columns, rows = _channel_grid(mean_channels[units[0]], peaks, self._positions)

        # A mean has its peak a third of the way along, and so has the part that is drawn.
        n_times = means.shape[1]
        n_shown = min(round(_WAVEFORM_MS * self._samples_per_ms), n_times)
        step = int(np.ceil(n_shown / _MAX_WAVEFORM_POINTS))
        start = n_times // 3 - n_shown // 3 // step * step
        traces = []
        for unit in units:
            # (channels drawn, width): picks each from the unit's own, or gives 0 if it lacks it.
            selection = channels[:, None] == mean_channels[unit]
            traces.append(selection @ means[unit, start : start + n_shown : step].T)

        rows_per_peak = max((rows.max() + 1) / 2.8, 0.85)
        y = rows[:, None] + rows_per_peak * np.array(traces) / (peaks.max() or 1)
        y = (y - y.min()) / (np.ptp(y) or 1)
        x = (columns[:, None] + np.linspace(0.04, 0.96, y.shape[2])) / (columns.max() + 1)
        panel = Panel()
        for unit_y, colour in zip(y, _COLOURS, strict=False):
            panel.lines(x, unit_y, colour)
        peak = peaks.max() * self._gains[self._sorting.units["channel"][units[0]]]
        return panel.svg(f"{_WAVEFORM_MS} ms; peak {peak:.4g}{self._gain_unit}")

    def _spectrum(self, unit: int) -> str:
        """Plot the power spectrum of a unit's mean waveform on its peak channel."""
        mean = self._sorting._waveforms.values[unit]
        waveform = mean[:, np.abs(mean).max(axis=0).argmax()]
        max_khz = self._sorting.parameters["band_hz"][1] / 1000
        n_fft = 2 * len(waveform)
        n_bins = round(n_fft * max_khz / self._samples_per_ms) + 1
        power = np.abs(np.fft.rfft(waveform, n_fft)[:n_bins]) ** 2
        panel = Panel()
        panel.lines(np.linspace(0, 1, len(power))[None], power[None] / (power.max() or 1))
        return panel.svg(f"0 to {max_khz:.3g} kHz")

    def _amplitudes(self, *units: int) -> str:
        """Plot the amplitudes of some spikes of one or two units, over the whole recording."""
        sorting = self._sorting
        drawn = [_thinned(self._spike_indices[unit], _MAX_DOTS) for unit in units]
        amplitudes = [
            np.abs(sorting.amplitudes[spikes]) * self._gains[sorting.channels[spikes]]
            for spikes in drawn
        ]
        top = 1.15 * np.concatenate(amplitudes).max(initial=0) or 1
        panel = Panel()
        for spikes, values, colour in zip(drawn, amplitudes, _COLOURS, strict=False):
            panel.dots(sorting.times[spikes] / sorting.n_samples, values / top, colour)
        panel.vertical_dashes(sorting.segment_starts[1:] / sorting.n_samples)
        return panel.svg(f"0 to {top:.4g}{self._gain_unit}; {self._duration_ms / 1000:.0f} s")

    def _correlogram(self, unit: int, other: int) -> str:
        """Plot the firing of `other` around the spikes of `unit`, which may be the same unit.

        A dashed line marks the level of independent firing, and a red band the refractory period.
        """
        triggers = _thinned(self._trains[unit], _MAX_TRIGGERS) / self._samples_per_ms
        times = self._times_ms(other)
        trigger_indices, spike_indices = pairs_within(triggers, times, -_MAX_LAG_MS, _MAX_LAG_MS)
        lags = times[spike_indices] - triggers[trigger_indices]
        if other == unit:
            lags = lags[lags != 0]  # each spike has been paired with itself
        counts = np.histogram(lags, _N_CORRELOGRAM_BINS, (-_MAX_LAG_MS, _MAX_LAG_MS))[0]
        bin_ms = 2 * _MAX_LAG_MS / _N_CORRELOGRAM_BINS
        count_by_chance = len(triggers) * len(times) * bin_ms / self._duration_ms
        top = max(counts.max(), count_by_chance, 1)

        panel = Panel()
        panel.refractory_band(NEURON.refractory_ms / _MAX_LAG_MS)
        panel.bars(counts / top, "" if other == unit else "neutral")
        panel.horizontal_dashes(count_by_chance / top)
        if other != unit:
            return panel.svg(f"with {unit_link(other)}; ±{_MAX_LAG_MS} ms")
        return panel.svg(f"±{_MAX_LAG_MS} ms; {len(lags)} pairs")

    def _response(self, unit: int, event_samples: NDArray) -> str:
        """Plot a unit's spikes around events: a raster of some trials, over their histogram.

        The plot spans the median interval between events, of which a third is before the event.
        """
        events = event_samples / self._samples_per_ms
        interval = np.median(np.diff(events)) if len(events) > 1 else np.inf
        after_ms = np.clip(interval * 2 / 3, *_RESPONSE_LIMITS_MS)
        before_ms = after_ms / 2
        span_ms = before_ms + after_ms
        events = _thinned(events, _MAX_TRIGGERS)
        times = self._times_ms(unit)
        trials, spike_indices = pairs_within(events, times, -before_ms, after_ms)
        x = (times[spike_indices] - events[trials] + before_ms) / span_ms
        seconds_per_bin = len(events) * span_ms / 1000 / _N_RESPONSE_BINS
        rates = np.histogram(x, _N_RESPONSE_BINS, (0, 1))[0] / seconds_per_bin

        trial_step = 1 + max(len(events) // _MAX_RASTER_TRIALS, len(trials) // _MAX_DOTS)
        is_drawn = trials % trial_step == 0
        panel = Panel()
        panel.dots(x[is_drawn], 1 - 0.5 * trials[is_drawn] / len(events), "neutral")
        panel.bars(0.45 * rates / (rates.max() or 1))
        panel.vertical_dashes([before_ms / span_ms])
        return panel.svg(f"to {after_ms:.0f} ms; peak {rates.max():.0f} Hz")


def _channel_grid(
    channels: NDArray, peaks: NDArray, positions: NDArray | None
) -> tuple[NDArray, NDArray, NDArray]:
    """Choose the channels on which to draw a waveform, and return them with their columns and rows.

    The waveform has absolute `peaks` on `channels`, both (width,). Given the `positions` of all the
    recording's channels (n, 2), those nearest the peak are laid out as on the probe. Without them,
    those with the largest peaks are put in two columns, in order of their numbers.
    """
    if positions is None:
        n_visible = np.count_nonzero(peaks > _MIN_PEAK_FRACTION * peaks.max())
        n_drawn = np.clip(n_visible, _MIN_WAVEFORM_CHANNELS, _MAX_WAVEFORM_CHANNELS)
        chosen = channels[np.argsort(-peaks, kind="stable")[:n_drawn]]
        rows, columns = np.divmod(np.arange(len(chosen)), 2)
        return np.sort(chosen), columns, rows
    distances = np.linalg.norm(positions[channels] - positions[channels[peaks.argmax()]], axis=1)
    nearest_first = np.argsort(np.where(peaks > 0, distances, np.inf), kind="stable")
    chosen = channels[nearest_first[:_MAX_WAVEFORM_CHANNELS]]
    x, y = np.nan_to_num(positions[chosen]).T
    return chosen, np.unique(x, return_inverse=True)[1], np.unique(y, return_inverse=True)[1]


def _thinned(values: NDArray, max_length: int) -> NDArray:
    """Return evenly spaced entries of an array, at most `max_length` of them."""
    return values[:: 1 + len(values) // max_length]
