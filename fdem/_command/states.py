"""fdem states"""

import time
from argparse import Namespace

import numpy as np

from .._io.recording import Recording
from .._states.api import find_states
from .._states.result import States
from .._states.sources import as_signals
from .output import REPORT, Output, csv_file
from .scheduler import client_of


def run(arguments: Namespace) -> None:
    output = Output(
        arguments.out, arguments.overwrite, ["states.csv", *[REPORT] * arguments.report]
    )
    recording = as_signals(
        arguments.files,
        arguments.rate,
        n_channels=arguments.channels,
        dtype=arguments.dtype,
        format_name=arguments.format,
        stream_name=arguments.stream,
    )
    started = time.perf_counter()
    with client_of(arguments.scheduler) as client:
        states = find_states(
            recording,
            n_states=arguments.states,
            window_s="auto" if arguments.window is None else arguments.window,
            band_hz=arguments.band,
            n_threads=arguments.threads,
            executor=client,
        )
    seconds, rate = time.perf_counter() - started, states.sampling_rate
    runs = {"start": states.starts, "stop": states.stops, "state": states.labels}
    runs |= {"start_s": (states.starts / rate).round(6), "stop_s": (states.stops / rate).round(6)}
    output.save(states._to_saved(), {"states.csv": csv_file(runs)})
    if arguments.report:
        title = f"States in {arguments.files[0].absolute().name}"
        output.add_report(lambda: _report(title, states, recording))
    print(f"Read {repr(recording)[len('<Recording: ') : -1]}; it took {seconds:.2f} s.")
    print(_summary(states))
    output.close()
    print(f"Wrote the result to {arguments.out}")


def _report(title: str, states: States, recording: Recording) -> str:
    from .._report.states import states_report  # Matplotlib is slow to import

    return states_report(title, states, recording)


def _summary(states: States) -> str:
    seconds = (states.stops - states.starts) / states.sampling_rate
    lines = [
        f"{states.selection.reason} Windows are {states.window_s:.3g} s long.",
        "",
        "  state   share   runs  median run (s)",
    ]
    for k in np.unique(states.labels):
        own = seconds[states.labels == k]
        lines.append(f"{k:7}{own.sum() / seconds.sum():8.1%}{len(own):7}{np.median(own):16.4g}")
    return "\n".join([*lines, ""])
