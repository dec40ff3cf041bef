"""A unit's row of small pictures. They are plain SVG: Matplotlib would take minutes for 500."""

import numpy as np
from matplotlib.colors import to_hex
from numpy.typing import NDArray

from .._sorter.detection.peaks import pairs_within
from .._sorter.parameters import Metrics
from .._sorter.results.spikes import SortedSpikes
from .page import Markup

HEADER = ["unit", "quality", "waveform", "spectrum", "autocorrelogram", "amplitude over time"]
_WIDTH, _HEIGHT = 180, 70
_LAGS_MS = 30
_MOST_SPIKES, _MOST_DOTS = 5000, 250


def unit_row(sorting: SortedSpikes, number: int, spikes: NDArray) -> list[object]:
    unit, colour = sorting.units[number], to_hex(f"C{number}")
    template = sorting._waveforms.values[number]
    per_ms = sorting.sampling_rate / 1000
    quality = Markup(
        f"<b>{unit['verdict']}</b>, channel {unit['channel']}<br>"
        f"{unit['n_spikes']} spikes, {unit['rate_hz']:.3g} Hz<br>SNR {unit['snr']:.1f}<br>"
        f"{unit['refractory_violations']:.1%} violations"
    )
    largest = template[:, np.argsort(-np.abs(template).max(axis=0), kind="stable")[:4]]
    heights = (largest - largest.min()) / (np.ptp(largest) or 1)
    waveform = [_line(row, "#bbb") for row in heights.T[1:]] + [_line(heights[:, 0], colour)]
    top_khz = sorting.parameters["band_hz"][1] / 1000
    power = np.abs(np.fft.rfft(largest[:, 0], 2 * len(template))) ** 2
    power = power[: round(2 * len(template) * top_khz / per_ms) + 1]
    shown = spikes[:: 1 + len(spikes) // _MOST_DOTS]
    sizes = np.abs(sorting.amplitudes[shown])
    top = 1.15 * sizes.max(initial=0) or 1
    dots = _path(sorting.times[shown] / sorting.n_samples, sizes / top, "M{:.0f} {:.0f}h0")
    return [
        number,
        quality,
        _svg(waveform, f"{len(template) / per_ms:.1f} ms; peak {np.abs(largest).max():.3g}"),
        _svg([_line(power / (power.max() or 1), colour)], f"0 to {top_khz:.3g} kHz"),
        _svg(_correlogram(sorting.times[spikes] / per_ms, colour), f"-{_LAGS_MS} to {_LAGS_MS} ms"),
        _svg(
            [f'<path d="{dots}" stroke="{colour}" stroke-width="2" stroke-linecap="round"/>'],
            f"0 to {top:.3g}, over {sorting.n_samples / per_ms / 1000:.0f} s",
        ),
    ]


def _correlogram(ms: NDArray, colour: str) -> list[str]:
    starts = ms[:: 1 + len(ms) // _MOST_SPIKES]
    i, j = pairs_within(starts, ms, 1e-9, _LAGS_MS)
    counts = np.histogram(ms[j] - starts[i], 20, (0, _LAGS_MS))[0]
    counts = np.append(counts[::-1], counts) / max(counts.max(), 1)
    steps = _path(np.linspace(0, 1, 41).repeat(2), np.pad(counts.repeat(2), 1), "L{:.1f} {:.0f}")
    width = _WIDTH * Metrics.refractory_ms / _LAGS_MS
    return [
        f'<rect x="{(_WIDTH - width) / 2}" width="{width}" height="{_HEIGHT}" fill="#fcc"/>',
        f'<path d="M{steps[1:]}" fill="{colour}"/>',
    ]


def _line(heights: NDArray, colour: str) -> str:
    points = _path(np.linspace(0, 1, len(heights)), heights, "L{:.0f} {:.1f}")
    return f'<path d="M{points[1:]}" fill="none" stroke="{colour}" stroke-width="1.4"/>'


def _path(x: NDArray, y: NDArray, step: str) -> str:
    """Both run from 0 to 1."""
    return "".join(map(step.format, (_WIDTH * x).tolist(), (_HEIGHT - (_HEIGHT - 2) * y).tolist()))


def _svg(shapes: list[str], caption: str) -> Markup:
    return Markup(
        f'<svg width="{_WIDTH}" height="{_HEIGHT + 16}" role="img">{"".join(shapes)}'
        f'<path d="M0 {_HEIGHT + 0.5}h{_WIDTH}" stroke="#ccc"/>'
        f'<text y="{_HEIGHT + 13}" font-size="11" fill="#666">{caption}</text></svg>'
    )
