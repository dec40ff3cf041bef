"""fdem detect, and fdem sort"""

import os
import time
from argparse import Namespace
from collections.abc import Iterable
from functools import partial

import numpy as np

from .._io.recording import Recording
from .._leftovers import EXPORT_NAMES
from .._loading import load
from .._sorter.exports.nwb import check_nwb
from .._sorter.exports.phy import check_phy
from .._sorter.results.spikes import SortedSpikes, Spikes
from .._sorter.reuse import rerun
from .._sorter.run import run as run_sorter
from .._sorter.sorting import WRITERS
from .info import named_recording
from .output import REPORT, Output, csv_file
from .scheduler import client_of
from .terminal import progress_bar, summary

_CHECKS = {"phy": check_phy, "nwb": check_nwb}


def run(arguments: Namespace) -> None:
    earlier = _earlier_sorting(arguments)
    recording = named_recording(arguments)
    output = Output(arguments.out, arguments.overwrite, file_names(arguments))
    for name, check in ((EXPORT_NAMES[to], _CHECKS[to]) for to in arguments.export):
        if os.path.lexists(arguments.out / name) and not arguments.overwrite:
            raise FileExistsError(
                f"{arguments.out / name} exists; give another --out, or add --overwrite"
            )
        check(arguments.out / name, arguments.overwrite)
    started = time.perf_counter()
    with (
        client_of(arguments.scheduler) as client,
        progress_bar() as bar,
    ):
        if earlier is not None:
            result = rerun(earlier, recording, None, arguments.threads, client, bar)
        else:
            result = run_sorter(
                recording,
                sort=arguments.command == "sort",
                method=arguments.method,
                channel_positions=arguments.probe,
                band_hz=arguments.band,
                tolerance=arguments.tolerance,
                exclude_channels=arguments.exclude,
                motion=arguments.motion,
                random_state=arguments.seed,
                n_threads=arguments.threads,
                executor=client,
                progress=bar,
            )
    seconds = time.perf_counter() - started
    title = f"Units in {arguments.files[0].absolute().name}" if arguments.report else None
    write_spikes(result, recording, output, title)
    for to in arguments.export:
        options = {"n_threads": arguments.threads} if to == "phy" else {}
        write = partial(WRITERS[to], result, recording, overwrite=arguments.overwrite, **options)
        output.add(EXPORT_NAMES[to], write)
    print(summary(result, seconds))
    output.close()
    print(f"Wrote the result to {arguments.out}")


def file_names(arguments: Namespace) -> list[str]:
    units = ["units.csv"] * (arguments.command != "detect")
    return ["spikes.csv", *units, *[REPORT] * arguments.report]


def write_spikes(result: Spikes, recording: Recording, output: Output, title: str | None) -> None:
    """With a `title`, a sorting gets its report."""
    spikes = {"sample": result.times, "time_s": (result.times / result.sampling_rate).round(6)}
    tables: dict[str, Iterable[str]] = {}
    if isinstance(result, SortedSpikes):
        spikes["unit"] = result.labels
        fields = {name: result.units[name] for name in result.units.dtype.names or ()}
        tables["units.csv"] = csv_file({"unit": np.arange(len(result.units)), **fields})
    spikes["channel"] = result.channels
    if len(result.segment_starts) > 1:
        spikes |= {"segment": result.segments, "segment_sample": result.segment_times}
    output.save(result._to_saved(), tables | {"spikes.csv": csv_file(spikes)})
    if title and isinstance(result, SortedSpikes):
        output.add_report(partial(_report, title, result, recording))


def _report(title: str, sorting: SortedSpikes, recording: Recording) -> str:
    from .._report.sorting import sorting_report  # Matplotlib is slow to import

    return sorting_report(title, sorting, recording)


def _earlier_sorting(arguments: Namespace) -> SortedSpikes | None:
    if arguments.reuse is None:
        return None
    if (arguments.method, arguments.motion) != ("auto", "auto") or any(
        getattr(arguments, flag) for flag in ("probe", "band", "tolerance", "exclude")
    ):
        raise ValueError("--reuse brings its own method, motion, probe and filter; leave those out")
    if not isinstance(earlier := load(arguments.reuse), SortedSpikes):
        raise ValueError(f"{arguments.reuse} holds no sorting; give --reuse a folder of fdem sort")
    return earlier
