"""fdem detect, and fdem sort"""

import time
from argparse import Namespace

from .._io.opening import open_recording
from .._spikes import pipeline
from .output import check_folder, write_spikes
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
