"""fdem detect and fdem sort, and the tables and exports that they share with other commands."""

import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import listing, positive_number
from .._io.clock import Clock
from .._io.recording import Recording
from .._loading import load
from .._notes import warn
from .._sorter.core.runner import Runner
from .._sorter.export.nwb import check_nwb, checked_subject, export_nwb
from .._sorter.export.phy import check_phy, export_phy
from .._sorter.results.recording import clock_of
from .._sorter.results.spikes import SortedSpikes, Spikes
from .._sorter.run import checked_inputs, run_apply, run_detection, run_sort
from .._storage.leftovers import EXPORT_NAMES
from .info import named_recording
from .output import REPORT, Output, csv_file, long_csv_file
from .scheduler import client_of
from .terminal import progress_bar, summary

_CHECKS: dict[str, Callable[[Path, bool], object]] = {"phy": check_phy, "nwb": check_nwb}


def run(arguments: Namespace) -> None:
    """Detect or sort the spikes, write the result and its exports, and print a summary."""
    earlier = _earlier_sorting(arguments)
    recording = _chosen_part(named_recording(arguments), arguments)
    names = file_names(arguments, has_events=arguments.events is not None)
    output = Output(arguments.out, arguments.overwrite, names)
    check_exports(arguments.out, arguments.export, arguments)
    if arguments.events is not None:
        recording._edges = _chosen_lines(recording, arguments.events)
    if arguments.seed != 0 and arguments.method != "paper":
        warn(
            "--seed changes nothing unless --method is paper, so sorts with two seeds always "
            "agree; to see which units are stable, run fdem check"
        )
    started = time.perf_counter()
    with (
        client_of(arguments.scheduler) as client,
        progress_bar() as bar,
    ):
        runner = Runner(arguments.threads, client, bar)
        result: Any  # only a sort, and not a detection, can be asked for an export
        if earlier is not None:
            result = run_apply(earlier, recording, None, runner)
        else:
            geometry, options = checked_inputs(
                recording,
                method=arguments.method,
                channel_positions=arguments.probe,
                band_hz=arguments.band,
                tolerance=arguments.tolerance,
                exclude_channels=[channel for span in arguments.exclude for channel in span],
                shank=arguments.shank,
                motion=arguments.motion,
                random_state=arguments.seed,
            )
            run_method = run_sort if arguments.command == "sort" else run_detection
            result = run_method(recording, geometry, options, runner)
    seconds = time.perf_counter() - started
    title = f"Units in {arguments.files[0].absolute().name}" if arguments.report else None
    write_spikes(result, recording, output, title, arguments.threads)
    for to in dict.fromkeys(arguments.export):
        output.add(EXPORT_NAMES[to], partial(export, result, recording, to, arguments))
    print(summary(result, seconds))
    output.close()
    print(f"Wrote the result to {arguments.out}")


def check_exports(folder: Path, formats: Sequence[str], arguments: Namespace) -> None:
    """Raise an error, before any work is done, if these exports cannot be written in `folder`."""
    if arguments.subject and "nwb" not in formats:
        raise ValueError("only an NWB file has a subject; export to nwb, or leave --subject out")
    checked_subject(dict(arguments.subject) or None)
    for to in formats:
        path = folder / EXPORT_NAMES[to]
        if os.path.lexists(path) and not arguments.overwrite:
            raise FileExistsError(f"{path} exists; give another --out, or add --overwrite")
        _CHECKS[to](path, arguments.overwrite)


def export(
    sorting: SortedSpikes, recording: Recording | None, to: str, arguments: Namespace, path: Path
) -> None:
    """Write the sorting to `path` in the format `to`, which is "phy" or "nwb"."""
    if to == "phy":
        export_phy(sorting, recording, path, arguments.overwrite, arguments.threads)
    else:
        export_nwb(sorting, recording, path, arguments.overwrite, dict(arguments.subject))


def _chosen_part(recording: Recording, arguments: Namespace) -> Recording:
    """Set the gain from --gain, and return the part of the recording from --start to --stop."""
    if arguments.gain is not None:
        recording.microvolts = np.full(
            recording.n_channels, positive_number("--gain", arguments.gain)
        )
    if arguments.start is None and arguments.stop is None:
        return recording
    return recording.select(start_s=arguments.start, stop_s=arguments.stop)


def _chosen_lines(recording: Recording, names: list[str]) -> dict[str, NDArray]:
    """Return the samples of the rising edges of the digital lines named, or of all if none is."""
    lines = recording.events()
    if not lines:
        raise ValueError(
            "no digital line rises in this recording, and those of SpikeGLX, Open Ephys and Intan "
            "are the only ones that fdem reads; leave --events out"
        )
    by_lower_case = {line.lower(): line for line in lines}
    chosen = {}
    for name in names:
        if name.lower() not in by_lower_case:
            raise ValueError(
                f"no line {name!r} rises here; give --events some of {listing(list(lines), 40)}"
            )
        line = by_lower_case[name.lower()]
        chosen[line] = lines[line]
    return chosen or lines


def file_names(arguments: Namespace, has_events: bool = False) -> list[str]:
    """Return the names of the tables and the report that this command will write."""
    names = ["spikes.csv"]
    if arguments.command != "detect":
        names.append("units.csv")
    if has_events:
        names.append("events.csv")
    if arguments.report:
        names.append(REPORT)
    return names


def write_spikes(
    result: Spikes,
    recording: Recording | None,
    output: Output,
    title: str | None,
    n_threads: int | None = None,
) -> None:
    """Write a result and its tables. With a `title`, also write a sorting's report."""
    clock = clock_of(result, recording)
    tables: dict[str, Iterable[str]] = {}
    if isinstance(result, SortedSpikes):
        figures = {name: result.units[name] for name in result.units.dtype.names or ()}
        tables["units.csv"] = csv_file({"unit": np.arange(len(result.units)), **figures})
    if result._events:
        tables["events.csv"] = csv_file(_event_columns(result, result._events, clock))
    tables["spikes.csv"] = long_csv_file(
        partial(_spike_columns, result, clock), len(result), n_threads
    )
    output.save(result._to_saved(), tables, n_threads)
    if title and isinstance(result, SortedSpikes):
        output.add_report(partial(report_of, title, result, recording, n_threads))


def _time_columns(result: Spikes, samples: NDArray) -> dict[str, NDArray]:
    """Return samples of the sorted part as "sample" and "time_s" in the whole recording."""
    in_whole = result._source.first_sample + samples
    return {"sample": in_whole, "time_s": (in_whole / result.sampling_rate).round(6)}


def _spike_columns(result: Spikes, clock: Clock, rows: slice) -> dict[str, NDArray]:
    """Return the columns of some rows of spikes.csv, which has a row for each spike."""
    columns = _time_columns(result, result.times[rows])
    if isinstance(result, SortedSpikes):
        columns["unit"] = result.labels[rows]
    columns["channel"] = result.channels[rows]
    part = result._source.part
    segment_starts = np.array(part["segment_starts"] if part else result.segment_starts)
    if len(segment_starts) > 1:
        segments = np.searchsorted(segment_starts, columns["sample"], "right") - 1
        columns["segment"] = segments
        columns["segment_sample"] = columns["sample"] - segment_starts[segments]
    columns["clock_s"] = clock.seconds_at(result.times[rows]).round(6)
    return columns


def _event_columns(result: Spikes, lines: dict[str, NDArray], clock: Clock) -> dict[str, NDArray]:
    """Return the columns of events.csv, which has the edges of all the lines in time order."""
    samples = np.concatenate(list(lines.values()))
    names = np.repeat(list(lines), [len(edges) for edges in lines.values()])
    order = np.argsort(samples, kind="stable")
    return {
        "line": names[order],
        **_time_columns(result, samples[order]),
        "clock_s": clock.seconds_at(samples[order]).round(6),
    }


def report_of(
    title: str, sorting: SortedSpikes, recording: Recording | None, n_threads: int | None = None
) -> str:
    """Return the sorting's report as an HTML page."""
    from .._report.sorting import sorting_report  # not every command needs its imports

    return sorting_report(title, sorting, recording, n_threads)


def _earlier_sorting(arguments: Namespace) -> SortedSpikes | None:
    """Return the sorting that --reuse names, or None. Refuse flags that it would override."""
    if arguments.reuse is None:
        return None
    has_default_method = arguments.method == "auto" and arguments.motion == "auto"
    chooses_channels = arguments.probe or arguments.exclude or arguments.shank is not None
    if not has_default_method or chooses_channels or arguments.band or arguments.tolerance:
        raise ValueError(
            "--reuse brings its own method, motion, channels and filter; leave those out"
        )
    earlier = load(arguments.reuse)
    if not isinstance(earlier, SortedSpikes):
        raise ValueError(f"{arguments.reuse} holds no sorting; give --reuse a folder of fdem sort")
    return earlier
