"""The command `fdem states`."""

import time
from argparse import Namespace
from collections.abc import Iterator
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from .._io.recording import Recording
from .._loading import load
from .._states.api import find_states
from .._states.channels import find_name, pick_channels
from .._states.durations import format_duration, to_seconds
from .._states.label_sources import read_labels
from .._states.labels import Labels
from .._states.result import States
from .._states.sources import as_signals
from .._states.summary import SUMMARY_HEADINGS, summary_rows
from .._tables.options import TableOptions
from .output import REPORT, Output, csv_file
from .scheduler import client_of

_TABLE_FLAGS = ("time", "sheet", "encoding", "separator", "decimal", "date_order", "missing")


def run(arguments: Namespace) -> None:
    """Find or apply the states, and write them with their tables and report."""
    epoch_s = None if arguments.epoch is None else to_seconds("--epoch", arguments.epoch)
    file_names = ["states.csv", "states_events.tsv"]
    if epoch_s is not None:
        file_names.append("hypnogram.csv")
    if arguments.report:
        file_names.append(REPORT)
    output = Output(arguments.out, arguments.overwrite, file_names)
    earlier = None if arguments.reuse is None else _earlier_states(arguments)
    table_options = TableOptions(**{name: getattr(arguments, name) for name in _TABLE_FLAGS})
    source = _open(arguments, earlier, table_options)
    picks = _picks(arguments.pick, source)
    recording = source if picks is None else pick_channels(source, picks)
    if epoch_s is not None and epoch_s * recording.sampling_rate < 1 - 1e-4:
        raise ValueError("--epoch is shorter than a sample; give a longer one, such as 30s or 1h")

    started = time.perf_counter()
    with client_of(arguments.scheduler) as client:
        if earlier is not None:
            recording = earlier._model.channels.select_from(recording)
            states = earlier.apply(recording, n_threads=arguments.threads, executor=client)
        else:
            states = find_states(
                source,
                n_states=arguments.states,
                window_s="auto" if arguments.window is None else arguments.window,
                band_hz=arguments.band,
                labels=_labels(arguments, recording, table_options, epoch_s),
                channels=picks,
                n_threads=arguments.threads,
                executor=client,
            )
    seconds = time.perf_counter() - started

    tables = {"states_events.tsv": _events_table(states)}
    if epoch_s is not None:
        tables["hypnogram.csv"] = _hypnogram_table(states, epoch_s)
    tables["states.csv"] = _runs_table(states)
    output.save(states._to_saved(), tables)
    if arguments.report:
        title = f"States in {arguments.files[0].absolute().name}"
        output.add_report(lambda: _report(title, states, recording))
    print(f"Read {_describe(recording)}; it took {seconds:.2f} s.")
    print(_summary(states))
    output.close()
    print(f"Wrote the result to {arguments.out}")


def _earlier_states(arguments: Namespace) -> States:
    """Load the states of --reuse, and refuse flags that would change them."""
    given = [name for name in ("window", "band", "labels") if getattr(arguments, name) is not None]
    if arguments.states != "auto":
        given.append("states")
    if given:
        raise ValueError(f"--reuse keeps the earlier states as they are; leave --{given[0]} out")
    earlier = load(arguments.reuse)
    if not isinstance(earlier, States):
        raise ValueError(f"{arguments.reuse} holds no states; give a result of fdem states")
    return earlier


def _open(arguments: Namespace, earlier: States | None, options: TableOptions) -> Recording:
    """Open the files, with any channels that are picked or that the earlier states need."""
    return as_signals(
        arguments.files,
        arguments.rate,
        earlier.sampling_rate if earlier else None,
        arguments.pick or (earlier._model.channels.names.tolist() if earlier else ()),
        options,
        n_channels=arguments.channels,
        dtype=arguments.dtype,
        format_name=arguments.format,
        stream_name=arguments.stream,
    )


def _picks(words: list[str] | None, recording: Recording) -> list[int | str] | None:
    """Return the words of --pick, with those that name no channel as numbers if they are such."""
    if not words:
        return None
    names = recording.channel_names
    return [int(w) if w.isdecimal() and find_name(w, names) is None else w for w in words]


def _labels(
    arguments: Namespace, recording: Recording, options: TableOptions, epoch_s: float | None
) -> Labels | None:
    """Read the file of --labels onto the recording, or return None if there is none."""
    if arguments.labels is None:
        return None
    if recording._origin.format == "table":  # the signals' layout need not suit the labels' file
        options = TableOptions(
            encoding=options.encoding, decimal=options.decimal, date_order=options.date_order
        )
    return read_labels(arguments.labels, recording, arguments.files, options, epoch_s)


def _names_of(states: States, labels: NDArray) -> NDArray:
    """Return the name of each label's state, and "n/a" for -1."""
    return np.array([*states.names, "n/a"])[labels]


def _runs_table(states: States) -> Iterator[str]:
    """Return states.csv, which has a row for each run."""
    clock = states._clock
    columns = {
        "start": states.starts,
        "stop": states.stops,
        "state": states.labels,
        "start_s": (states.starts / states.sampling_rate).round(6),
        "stop_s": (states.stops / states.sampling_rate).round(6),
        "name": _names_of(states, states.labels),
    }
    clock_s = clock.seconds_at(states.starts).round(6)
    if clock.date or not np.array_equal(clock_s, columns["start_s"]):
        columns["clock_s"] = clock_s
    if clock.date:
        local_s = clock.to_local(clock_s).tolist()
        dates = (clock.date + timedelta(seconds=seconds) for seconds in local_s)
        columns["clock"] = np.array([date.isoformat(timespec="milliseconds") for date in dates])
    return csv_file(columns)


def _events_table(states: States) -> Iterator[str]:
    """Return the runs as BIDS events."""
    onsets, durations, runs = states._events()
    columns = {
        "onset": onsets.round(6),
        "duration": durations.round(6),
        "trial_type": _names_of(states, states.labels[runs]),
        "value": states.labels[runs],
    }
    return csv_file(columns, "\t")


def _hypnogram_table(states: States, epoch_s: float) -> Iterator[str]:
    """Return the state that fills most of each epoch."""
    run_edges = np.append([0], states.stops)
    n_samples = run_edges[-1]
    epoch_starts = np.arange(0, n_samples - 0.5, epoch_s * states.sampling_rate)
    epoch_edges = np.append(epoch_starts, [n_samples])
    present = np.unique(states.labels)
    samples_in_epochs = []
    for state in present:
        samples_so_far = np.append([0], np.cumsum(np.diff(run_edges) * (states.labels == state)))
        samples_in_epochs.append(np.diff(np.interp(epoch_edges, run_edges, samples_so_far)))
    labels = present[np.argmax(samples_in_epochs, axis=0)]
    epochs = np.arange(len(labels))
    names = _names_of(states, labels)
    return csv_file({"epoch": epochs, "start_s": epochs * epoch_s, "state": labels, "name": names})


def _report(title: str, states: States, recording: Recording) -> str:
    """Return the report as an HTML page."""
    from .._report.states import states_report  # Matplotlib is slow to import

    return states_report(title, states, recording)


def _describe(recording: Recording) -> str:
    """Say how long a recording is, and how it is sampled."""
    rate = recording.sampling_rate
    n_segments = len(recording.segment_starts)
    segments = f" in {n_segments} segments" if n_segments > 1 else ""
    sampling = f"at {rate:g} Hz" if rate >= 1 else f"every {format_duration(1 / rate)}"
    return (
        f"{format_duration(recording.n_samples / rate)}{segments}, "
        f"{recording.n_channels} x {recording.dtype} {sampling}"
    )


def _summary(states: States) -> str:
    """Say how the states were chosen, and tabulate their time."""
    rows = [list(SUMMARY_HEADINGS), *summary_rows(states)]
    widths = [2 + max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [f"{states.selection.reason} Windows are {format_duration(states.window_s)} long."]
    lines += [note for note in states.notes if note.level == "info"]
    lines += ["", *("".join(map(str.rjust, row, widths)) for row in rows), ""]
    return "\n".join(lines)
