"""States over time: above a spectrogram, and beside their runners-up."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._io.recording import Recording
from .._states.result import States
from .._states.spectra import densities_at

# Of the spectrogram: its channels, its pixels, and the frames in a column and values in all.
_MOST_CHANNELS, _MOST_COLUMNS, _MOST_BANDS, _MOST_FRAMES, _MOST_VALUES = 3, 600, 80, 8, 1 << 25
_LOST_COLOUR = "0.85"


def timeline(states: States, recording: Recording) -> Figure:
    rows, (unit, scale) = _telling_rows(states), _unit(states)
    figure = Figure((10, 2 + 1.8 * len(rows) + (len(rows) == 1)), layout="constrained")
    heights = [1, *[max(8 / len(rows), 4)] * len(rows), 1.6]
    top, *middle, bottom = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    edges = np.append(states.starts, states.stops[-1]) / scale
    _strip(top, edges, states.labels, states.names)
    top.set(ylabel="state")

    columns, hertz, decibels = _spectrogram(states, recording, rows)
    low, high = np.nanquantile(decibels, [0.02, 0.995])
    for axes, row, own in zip(middle, rows, decibels.transpose(1, 2, 0), strict=True):
        picture = axes.pcolormesh(columns / scale, hertz, own, vmin=low, vmax=high, cmap="magma")
        if len(edges) < 100:
            axes.vlines(edges[1:-1], 0, 1, "w", linewidth=0.5, transform=axes.get_xaxis_transform())
        name = recording.channel_names[states._model.survey.channels[row]]
        label = plain(f"{'channel ' * name.isdecimal()}{name}") + "\nHz"
        axes.set(yscale="log", ylabel=label, facecolor=_LOST_COLOUR)
        axes.set_ylim(hertz[0] / 1.05, hertz[-1] * 1.05)
    figure.colorbar(picture, ax=middle, pad=0.01, label="dB over the usual at that frequency")
    sureness = states.probabilities.max(axis=1)
    bottom.plot(states.window_centres / scale, sureness, ".", color="0.3", markersize=1.5)
    bottom.set(xlabel=unit, ylabel="probability", xlim=edges[[0, -1]], ylim=(0.3, 1.05))
    return figure


def runners_up(states: States) -> Figure:
    others, (unit, scale) = states._others, _unit(states)
    strips = [("chosen", states.starts, states.labels)] + [
        (
            f"--window {own[0, 0] / states.sampling_rate:.4g} --states {own[0, 1]}",
            own[:, 2],
            own[:, 3],
        )
        for own in np.split(others, np.flatnonzero(others[:, 2] == 0)[1:])
    ]
    figure = Figure((10, 0.6 + 0.4 * len(strips)), layout="constrained")
    for axes, (flags, starts, labels) in zip(
        figure.subplots(len(strips), sharex=True), strips, strict=True
    ):
        edges = np.append(starts, states.stops[-1]) / scale
        _strip(axes, edges, labels, tuple(map(str, range(labels.max() + 1))))
        axes.set_ylabel(flags, rotation=0, ha="right", va="center", family="monospace")
    axes.set(xlabel=unit)
    return figure


def plain(name: str) -> str:
    """Matplotlib reads what lies between dollars as a formula."""
    return name.replace("$", r"\$")


def _strip(axes: Axes, edges: NDArray, labels: NDArray, names: tuple[str, ...]) -> None:
    colours = to_rgba_array([f"C{k}" if k >= 0 else _LOST_COLOUR for k in labels.tolist()])
    axes.pcolormesh(edges, [0, 1], colours[None])
    for k, start, stop in zip(labels, edges, edges[1:], strict=False):
        name, colour = (names[k], "w") if k >= 0 else ("-1", "k")
        if stop - start > edges[-1] * (1 + len(name)) / 100:
            axes.text((start + stop) / 2, 0.45, plain(name), ha="center", va="center", color=colour)
    axes.set(yticks=[])


def _telling_rows(states: States) -> NDArray:
    """Of the live channels, those whose spectra differ most between the states."""
    contrasts = np.log(states.spectra[:, states._model.survey.channels] + 1e-300).var(axis=0)
    return np.sort(
        np.argsort(-contrasts @ (1 / states.frequencies), kind="stable")[:_MOST_CHANNELS]
    )


def _spectrogram(states: States, recording: Recording, rows: NDArray) -> tuple[NDArray, ...]:
    """The middles of the columns and bands; and decibels from the usual (columns, rows, bands)."""
    framer, centres = states._model.framer(recording), states.window_centres
    n_frames = max(_MOST_VALUES // (framer.views.length * recording.n_channels), 2)
    n_columns = max(min(_MOST_COLUMNS, len(centres), n_frames), 2)
    depth = max(min(_MOST_FRAMES, n_frames // n_columns, len(centres) // n_columns), 1)
    times = (np.arange(n_columns * depth) + 0.5) * recording.n_samples / (n_columns * depth)
    nearest = centres[np.minimum(np.searchsorted(centres, times), len(centres) - 1)]
    bands = np.unique(np.geomspace(1, len(states.frequencies), _MOST_BANDS).astype(int)) - 1
    powers = np.vstack(
        [
            np.add.reduceat(densities_at(framer, part)[:, rows], bands, axis=2)
            for part in np.array_split(nearest, 1 + len(nearest) // 32)
        ]
    )
    decibels = 10 * np.log10(powers.reshape(n_columns, depth, len(rows), -1).mean(axis=1) + 1e-300)
    columns = times.reshape(n_columns, depth).mean(axis=1)
    decibels[states.labels[np.searchsorted(states.stops, columns)] < 0] = np.nan
    hertz = np.add.reduceat(states.frequencies, bands) / np.diff(
        bands, append=len(states.frequencies)
    )
    return columns, hertz, decibels - np.nanmedian(decibels, axis=0)


def _unit(states: States) -> tuple[str, float]:
    """Of time, and the samples in it."""
    rate, sizes = states.sampling_rate, {"days": 86_400, "hours": 3600, "minutes": 60}
    fitting = (
        (unit, rate * size) for unit, size in sizes.items() if states.stops[-1] > 5 * rate * size
    )
    return next(fitting, ("seconds", rate))
