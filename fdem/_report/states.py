"""The report of `fdem states`."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from .._io.recording import Recording
from .._states.result import States
from .page import heading, image, page, paragraph, table
from .timeline import plain, runners_up, timeline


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
    if len(states._others):
        yield heading("Runners-up")
        yield paragraph("Other numbers of states, and other windows. The flags give about that.")
        yield image(runners_up(states), "The runs of other windows and numbers of states")
    yield heading("Spectra and durations")
    yield image(spectra_and_durations(states), "Each state's spectrum, and the lengths of its runs")
    present, names = np.unique(states.labels).tolist(), [*states.names, "-1"]
    runs = (seconds[states.labels == k] for k in present)
    yield table(
        ["state", "share of the time", "runs", "median run (s)", "longest (s)"],
        (
            [
                names[k],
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
            ["from", *(f"to {name}" for name in states.names)],
            (
                [names[k], *(count or "" for count in row[:-1])]
                for k, row in enumerate(counts[:-1].tolist())
            ),
        )
    yield from _confusion(states) if len(states._confusion) else _selection(states)


def _confusion(states: States) -> Iterator[str]:
    yield heading("How well the labels are learned")
    yield paragraph(
        f"{states.selection.reason} Each row shows what that label's time was taken for."
    )
    seconds = states._confusion.sum(axis=1) / states.sampling_rate
    shares = states._confusion / np.maximum(states._confusion.sum(axis=1, keepdims=True), 1e-30)
    yield table(
        ["label", "seconds", *(f"as {name}" for name in states.names)],
        (
            [name, f"{total:.4g}", *(f"{share:.0%}" if share else "" for share in row)]
            for name, total, row in zip(states.names, seconds, shares, strict=True)
        ),
    )


def _selection(states: States) -> Iterator[str]:
    yield heading("The number of states")
    yield paragraph(states.selection.reason)
    chosen, names = (
        states.selection.chosen,
        ("n_clusters", "log_likelihood", "entropy", "nec", "bic"),
    )
    rows = zip(*(getattr(states.selection, name).tolist() for name in names), strict=True)
    yield table(
        ["states", "log-likelihood", "entropy", "NEC", "score (lower is better)", ""],
        (
            [k, *("" if np.isnan(v) else f"{v:.6g}" for v in values), "chosen" * (k == chosen)]
            for k, *values in rows
        ),
    )


def spectra_and_durations(states: States) -> Figure:
    figure = Figure((10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    live = states.spectra[:, states._model.survey.channels]
    for k, spectrum in enumerate(np.exp(np.log(live + 1e-300).mean(axis=1))):
        left.loglog(states.frequencies, spectrum, color=f"C{k}", linewidth=1.2)
        seconds = (states.stops - states.starts)[states.labels == k] / states.sampling_rate
        right.semilogx(seconds, np.full(len(seconds), k), "|", color=f"C{k}", markersize=12)
    units = set(states._model.channels.units.tolist())
    power = f"{plain(*units)}²" if len(units) == 1 and all(units) else "power"
    left.set(
        xlabel="Hz",
        ylabel=f"{power} for each Hz" + "\n(geometric mean of channels)" * (live.shape[1] > 1),
    )
    right.set(xlabel="length of each run (s)", ylabel="state")
    right.set_yticks(range(states.n_states), map(plain, states.names))
    right.set_ylim(states.n_states - 0.5, -0.5)
    return figure
