"""fdem detect, and fdem sort"""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np

from .._io.opening import open_recording
from .._spikes import pipeline
from .._spikes.results import Sorting, Spikes
from .output import check_folder, csv_file, write_together
from .terminal import progress_bar, summary


def run(arguments: Namespace) -> None:
    recording = open_recording(arguments.files, arguments.rate, arguments.channels, arguments.dtype)
    check_folder(arguments.out, arguments.overwrite)
    started = time.perf_counter()
    with progress_bar(arguments.command, recording) as progress:
        result = pipeline.run(
            recording,
            sort=arguments.command == "sort",
            method=arguments.method,
            band_hz=arguments.band,
            tolerance=arguments.tolerance,
            exclude_channels=arguments.exclude,
            random_state=getattr(arguments, "seed", 0),
            n_threads=arguments.threads,
            progress=progress,
        )
    seconds = time.perf_counter() - started
    write_spikes(result, arguments.out)
    print(summary(result, seconds))
    print(f"Wrote the result to {arguments.out}")


def write_spikes(result: Spikes, folder: Path) -> None:
    spikes = {"sample": result.times, "time_s": (result.times / result.sampling_rate).round(6)}
    files = {}
    if isinstance(result, Sorting):
        spikes["unit"] = result.labels
        fields = {name: result.units[name] for name in result.units.dtype.names or ()}
        files["units.csv"] = csv_file({"unit": np.arange(len(result.units)), **fields})
    spikes["channel"] = result.channels
    if len(result.segment_starts) > 1:
        spikes |= {"segment": result.segments, "segment_sample": result.segment_times}
    write_together(folder, files | {"spikes.csv": csv_file(spikes)})
