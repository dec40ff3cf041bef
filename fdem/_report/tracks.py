"""The report of `fdem match`."""

from collections.abc import Iterable, Iterator
from html import escape

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from .._sorter.results.spikes import SortedSpikes
from .._sorter.tracks import Tracks
from .page import heading, image, page, paragraph, table

_POINTS, _WIDTH, _HEIGHT = 48, 150, 70  # of a drawn waveform


def tracks_report(tracks: Tracks, names: list[str], sortings: Iterable[SortedSpikes]) -> str:
    return page("Cells through the sessions", _parts(tracks, names, list(map(_peaks, sortings))))


def _parts(tracks: Tracks, names: list[str], peaks: list[NDArray]) -> Iterator[str]:
    rows, counts = tracks.table, np.bincount(tracks.table["cell"])
    is_linked, colours = (
        counts[rows["cell"]] > 1,
        colormaps["viridis"](np.linspace(0, 0.9, len(names))),
    )
    yield paragraph(
        f"{len(rows)} units of {len(names)} sessions are {len(counts)} cells, of which "
        f"{np.sum(counts > 1)} are in several sessions. About {tracks.expected_false_share:.1%} of "
        "the links are expected to be false."
    )
    yield table(
        ["session", "folder", "units", "linked", "shift (µm), by shank"],
        (
            [
                k,
                name,
                np.sum(rows["session"] == k),
                np.sum(is_linked[rows["session"] == k]),
                ", ".join("not known" if np.isnan(um) else f"{um:+.0f}" for um in shifts),
            ]
            for k, (name, shifts) in enumerate(zip(names, tracks.shifts_um, strict=True))
        ),
    )
    if not is_linked.any():
        return
    yield heading("Cells by session")
    yield image(_presence(tracks, rows[is_linked]), "The sessions that each lasting cell is in")
    yield heading("Waveforms")
    yield paragraph(
        "Each cell's mean on its peak channel, from the first session in purple to the last in "
        "green. Under it is the probability of its least sure link."
    )
    linked = rows[is_linked][np.argsort(rows["cell"][is_linked], kind="stable")]
    for own in np.split(linked, 1 + np.flatnonzero(np.diff(linked["cell"]))):
        yield _card(own, [peaks[k][unit] for k, unit in own[["session", "unit"]].tolist()], colours)


def _peaks(sorting: SortedSpikes) -> NDArray:
    """(units, points): the first two thirds of each mean, on its peak channel."""
    values = sorting._waveforms.values
    times = np.linspace(values.shape[1] // 6, 2 * values.shape[1] // 3, _POINTS).astype(np.intp)
    channels = np.abs(values).max(axis=1, initial=0).argmax(axis=1) if len(values) else []
    return values[np.arange(len(values)), :, channels][:, times] if len(values) else values


def _presence(tracks: Tracks, linked: NDArray) -> Figure:
    cells, columns = np.unique(linked["cell"], return_inverse=True)
    grid = np.full((len(tracks.shifts_um), len(cells)), np.nan)
    grid[linked["session"], columns] = linked["probability"]
    figure = Figure((10, min(1.5 + 0.25 * len(grid), 6)), layout="constrained")
    ax = figure.subplots()
    shown = ax.imshow(grid, "cividis_r", aspect="auto", interpolation="nearest", vmin=0.5, vmax=1)
    ticks = np.arange(0, len(cells), 1 + len(cells) // 30)
    ax.set(xlabel="cell", ylabel="session", xticks=ticks, xticklabels=cells[ticks])
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(shown, label="probability")
    return figure


def _card(rows: NDArray, waveforms: list[NDArray], colours: NDArray) -> str:
    low, high = np.min(waveforms), np.max(waveforms)
    x, lines = np.linspace(0, _WIDTH, _POINTS), []
    for session, waveform in zip(rows["session"], waveforms, strict=True):
        y = _HEIGHT * (high - waveform) / (high - low + 1e-30)
        points = " ".join(f"{a:.0f},{b:.0f}" for a, b in zip(x, y, strict=True))
        lines.append(f'<polyline points="{points}" stroke="{to_hex(colours[session])}"/>')
    units = ", ".join(
        f"unit {unit} of session {k}" for k, unit in rows[["session", "unit"]].tolist()
    )
    return (
        f'<figure style="display:inline-block;margin:.5rem" title="{escape(units)}">'
        f'<svg width="{_WIDTH}" height="{_HEIGHT}" fill="none">{"".join(lines)}</svg>'
        f"<figcaption>cell {rows['cell'][0]}: {rows['probability'].min():.2f}</figcaption></figure>"
    )
