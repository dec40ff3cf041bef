"""The report of `fdem states`."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._io.recording import Recording
from .._states.result import States
from .._states.spectra import densities_at
from .page import heading, image, page, paragraph, table

_MOST_COLUMNS, _MOST_VALUES = 900, 1 << 24  # of the spectrogram, and read for it
_LOST_COLOUR = "0.85"


def states_report(title: str, states: States, recording: Recording) -> str:
    return page(title, _parts(states, recording))


def _parts(states: States, recording: Recording) -> Iterator[str]:
    seconds = (states.stops - states.starts) / states.sampling_rate
    yield paragraph(
        f"{states.n_states} state{'s' * (states.n_states > 1)} in {len(seconds)} runs, over "
        f"{seconds.sum():.6g} s. Windows are {states.window_s:.3g} s long."
    )
    yield from map(paragraph, states.notes)
    yield heading("Over time")
    yield image(timeline(states, recording), "A spectrogram, with the states over it")
    yield heading("Spectra and durations")
    yield image(spectra_and_durations(states), "Each state's spectrum, and the lengths of its runs")
    present = np.unique(states.labels).tolist()
    runs = (seconds[states.labels == k] for k in present)
    yield table(
        ["state", "share of the time", "runs", "median run (s)", "longest (s)"],
        (
            [
                k,
                f"{own.sum() / seconds.sum():.1%}",
                len(own),
                f"{np.median(own):.4g}",
                f"{own.max():.4g}",
            ]
            for k, own in zip(present, runs, strict=True)
        ),
    )
    if states.n_states > 1:
        yield heading("Transitions")
        yield paragraph("How often each state was followed straight away by each other.")
        counts = np.zeros((states.n_states + 1,) * 2, int)  # the last is for -1
        np.add.at(counts, (states.labels[:-1], states.labels[1:]), 1)
        yield table(
            ["from", *(f"to {k}" for k in range(states.n_states))],
            (
                [k, *(count or "" for count in row[:-1])]
                for k, row in enumerate(counts[:-1].tolist())
            ),
        )
    yield heading("The number of states")
    yield paragraph(states.selection.reason)
    chosen, names = (
        states.selection.chosen,
        ("n_clusters", "log_likelihood", "entropy", "nec", "bic"),
    )
    rows = zip(*(getattr(states.selection, name).tolist() for name in names), strict=True)
    yield table(
        ["states", "log-likelihood", "entropy", "NEC", "BIC", ""],
        (
            [k, *("" if np.isnan(v) else f"{v:.6g}" for v in values), "chosen" * (k == chosen)]
            for k, *values in rows
        ),
    )


def timeline(states: States, recording: Recording) -> Figure:
    figure = Figure((10, 5.2), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[1, 8, 1.6])
    unit, size = _unit(states.stops[-1] / states.sampling_rate)
    scale = states.sampling_rate * size
    edges = np.append(states.starts, states.stops[-1]) / scale
    colours = to_rgba_array([f"C{k}" if k >= 0 else _LOST_COLOUR for k in states.labels.tolist()])
    top.pcolormesh(edges, [0, 1], colours[None])
    for k, start, stop in zip(states.labels, edges, edges[1:], strict=False):
        if stop - start > edges[-1] / 60:
            top.text(
                (start + stop) / 2,
                0.45,
                str(k),
                ha="center",
                va="center",
                color="k" if k < 0 else "w",
            )
    top.set(yticks=[], ylabel="state")

    columns, decibels = _spectrogram(states, recording)
    low, high = np.nanquantile(decibels, [0.02, 0.995])
    picture = middle.pcolormesh(
        columns / scale, states.frequencies, decibels.T, vmin=low, vmax=high, cmap="magma"
    )
    if len(edges) < 100:
        middle.vlines(edges[1:-1], 0, 1, "w", linewidth=0.5, transform=middle.get_xaxis_transform())
    middle.set(yscale="log", ylabel="Hz", facecolor=_LOST_COLOUR)
    middle.set_ylim(states.frequencies[0] / 1.05, states.frequencies[-1] * 1.05)
    figure.colorbar(picture, ax=middle, pad=0.01, label="dB over the usual at that frequency")
    bottom.plot(
        states.window_centres / scale,
        states.probabilities.max(axis=1),
        ".",
        color="0.3",
        markersize=1.5,
    )
    bottom.set(xlabel=unit, ylabel="probability", xlim=edges[[0, -1]], ylim=(0.3, 1.05))
    return figure


def _spectrogram(states: States, recording: Recording) -> tuple[NDArray, NDArray]:
    """The middles of the columns; and the mean over channels of the decibels from their usual."""
    framer, centres = states._model.framer(recording), states.window_centres
    frame_values = framer.views.length * recording.n_channels
    n_columns = max(min(_MOST_COLUMNS, len(centres), _MOST_VALUES // frame_values), 2)
    columns = (np.arange(n_columns) + 0.5) * recording.n_samples / n_columns
    nearest = centres[np.minimum(np.searchsorted(centres, columns), len(centres) - 1)]
    parts = np.array_split(nearest, 1 + n_columns // 32)
    decibels = np.vstack(
        [np.log10(densities_at(framer, part) + 1e-300).mean(axis=1) for part in parts]
    )
    decibels[states.labels[np.searchsorted(states.stops, columns)] < 0] = np.nan
    return columns, 10 * (decibels - np.nanmedian(decibels, axis=0))


def spectra_and_durations(states: States) -> Figure:
    figure = Figure((10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    live = states.spectra[:, states._model.survey.channels]
    for k, spectrum in enumerate(np.exp(np.log(live + 1e-300).mean(axis=1))):
        left.loglog(states.frequencies, spectrum, color=f"C{k}", linewidth=1.2)
        seconds = (states.stops - states.starts)[states.labels == k] / states.sampling_rate
        right.semilogx(seconds, np.full(len(seconds), k), "|", color=f"C{k}", markersize=12)
    left.set(
        xlabel="Hz",
        ylabel="power for each Hz" + "\n(geometric mean of channels)" * (live.shape[1] > 1),
    )
    right.set(xlabel="length of each run (s)", ylabel="state", yticks=range(states.n_states))
    right.set_ylim(states.n_states - 0.5, -0.5)
    return figure


def _unit(seconds: float) -> tuple[str, int]:
    sizes = {"days": 86_400, "hours": 3600, "minutes": 60}
    return next(
        ((unit, size) for unit, size in sizes.items() if seconds > 5 * size), ("seconds", 1)
    )
