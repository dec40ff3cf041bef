"""Every speed target, beside its peers, for each vector target and on one and two threads.

Prints the main rows and the targets that were missed, and writes everything as JSON.
full_size.py and live.py have the targets against the clock, and cores.py what limits more cores.
"""

import argparse
import contextlib
import json
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import filters
import whole_sorts

from fdem._bench import timing
from fdem._bench.analyses import (
    simulated_clustering_race,
    simulated_states_race,
    spectrogram_race,
    welch_race,
)
from fdem._bench.mixtures import iteration_race, search_race
from fdem._bench.signals import detection_race, noise, periodogram_race, slowness_race
from fdem._bench.sweeps import sweeps
from fdem._bench.table import Table
from fdem._kernels import available_targets

SECONDS = 0.3  # for each contender
SWEEP_SECONDS = SECONDS / 3  # as the sweeps have many races
CHANNELS = (1, 4, 32, 384)
KERNELS = {
    "slowness": [
        *(partial(slowness_race, n, dtype) for dtype in ("float32", "int16") for n in CHANNELS),
        *(partial(slowness_race, n, window=5000) for n in CHANNELS),
        *(partial(slowness_race, n, reuse=True) for n in (1, 32)),
    ],
    "periodograms": [
        *(partial(periodogram_race, n_times) for n_times in (50, 55, 64, 1024)),
        partial(periodogram_race, 50, n_series=48),
    ],
    "welch": [
        lambda: welch_race(noise(32, 1 << 18), 1024),
        lambda: spectrogram_race(noise(32, 1 << 18), 1024),
    ],
    "analyses": [simulated_clustering_race, simulated_states_race],
    "em": [
        *(partial(iteration_race, 500_000, 32, n_clusters) for n_clusters in (3, 8, 32)),
        partial(iteration_race, 31_250, 512, 8),
    ],
    "search": [
        partial(search_race, 500, plain=True),
        partial(search_race, 500, plain=False),
        partial(search_race, 100_000, plain=False),
    ],
}
# The work, the threads, the peer to compare with (None: the fastest), and the minimum ratio.
TARGETS = [
    ("slowness, window 55,", 1, "bottleneck", 6),
    ("slowness", 1, None, 1),
    ("slowness", 1, "array copy", 0.5),
    (r"periodograms, \d+,\d+ x (50|55|64)", 1, None, 4),
    ("periodograms.* x 1024", 1, None, 2),
    ("EM.* x 32, K = 8", 1, None, 10),
    ("EM.* x 32, K = 8", 1, "KMeans", 1.5),
    ("K in", 1, None, 20),
    ("filter and detect", 1, None, 10),
    ("periodograms, 48 x", 1, "scipy.fft", 1),
    ("sort, 32 still", 2, None, 20),
    ("sort, 64 drifting", 2, "lupin, cold", 35),
    ("sort, 64 drifting", 2, None, 22),
    ("import|fdem --help", 1, "import numpy", 0.5),
    (r"(slowness|EM|periodograms, \d+,)", 2, "one thread", 1.7),
    ("K in|filter|sort", 2, "one thread", 1.75),
]
SWEEPS = sweeps(40)
# The minimum typical and worst ratios of a sweep; of any other, 1.
SWEEP_TARGETS = {
    "periodograms, a million samples": (4, 2),
    "periodograms, Fortran order": (4, 2),
    "welch, 32 channels": (10, 5),
    "spectrogram, 32 channels": (5, 1),
}
# The minimum fraction of the machine's limit.
LIMIT_TARGETS = [("slowness.*out=", "copy", 0.7), ("EM.* x 32, K = 8", "FMA", 0.6)]
SHOWN = (
    "slowness, window 55, (1|32) x float32|periodograms.* x (64|1024)|periodograms, 48"
    "|EM.*32, K = 8|K in.*same|whitening|template|filter|sort|welch|spectrogram|default|states"
)


def on_one_and_two_threads(makers):
    """Return a part of the benchmark that runs these races on one thread and on two.

    A part takes the vector targets and a scratch folder, and yields the times of each race.
    """

    def times(targets, folder):
        for make in makers:
            race = make()
            for threads in (1, 2):
                yield timing.run(race, targets, threads, SECONDS)

    return times


def filter_times(targets, folder):
    """Yield the times of the sorter's two filters, on one thread."""
    for make in (filters.whitening_race, filters.scores_race):
        yield timing.run(make(), targets, 1, SECONDS)


def sweep_times(targets, folder):
    """Yield the times of each race in the sweeps over shapes."""
    for make in SWEEPS:
        yield timing.run(make(), targets, 1, SWEEP_SECONDS)


def plain_search(targets, folder):
    """Time the search against a plain one, which takes minutes and so runs once."""
    race = search_race(100_000, plain=True)
    yield whole_sorts.with_slow_peers(race, targets, 1, SECONDS)


def detection(targets, folder):
    """Return the times of filtering and detecting from a file, on 32 and on 384 channels."""
    makers = [partial(detection_race, 32, 60, folder), partial(detection_race, 384, 10, folder)]
    return on_one_and_two_threads(makers)(targets, folder)


def start_up(targets, folder):
    """Yield the times of importing fdem and of `fdem --help`, against importing NumPy."""

    def python(*arguments):
        return lambda _: (
            subprocess.run([sys.executable, *arguments], capture_output=True).returncode
        )

    numpy = {"import numpy": python("-c", "import numpy")}
    works = {"import fdem": ["-c", "import fdem"], "fdem --help": ["-m", "fdem", "--help"]}
    for work, arguments in works.items():
        race = timing.Race(work, python(*arguments), numpy, lambda status: status == 0)
        yield timing.run(race, targets[:1], 1, 3 * SECONDS)


PARTS = {
    **{name: on_one_and_two_threads(makers) for name, makers in KERNELS.items()},
    "sweeps": sweep_times,
    "plain-search": plain_search,
    "filters": filter_times,
    "detection": detection,
    "start-up": start_up,
    "sort": whole_sorts.still,
    "drifting-sort": whole_sorts.drifting,
}


def missed_targets(table):
    """Yield a line for each speed target that the table of times misses."""
    for sweep in table.sweeps():
        for kind, minimum in zip(
            ("typical", "worst"), SWEEP_TARGETS.get(sweep["sweep"], (1, 1)), strict=True
        ):
            if sweep["target"] != "baseline" and sweep[kind] < minimum:
                yield f"{sweep['sweep']}, {sweep['target']}: {kind} {sweep[kind]:.2f} < {minimum}"
    for cell in (cell for cell in table.cells if not cell["sweep"]):
        for work, limit, minimum in LIMIT_TARGETS:
            is_main = (cell["threads"], cell["target"]) == (1, table.targets[0])
            if is_main and re.match(work, cell["work"]) and cell["shares"][limit] < minimum:
                yield f"{cell['work']}: {cell['shares'][limit]:.0%} of {limit}, for {minimum:.0%}"
        ratios = {name: seconds / cell["seconds"] for name, seconds in cell["others"].items()}
        ratios |= {None: cell["ratio"], "one thread": cell["speed_up"]}
        for work, threads, against, minimum in TARGETS:
            applies = re.match(work, cell["work"]) and threads == cell["threads"]
            if (
                applies
                and cell["target"] != "baseline"
                and (ratios.get(against) or minimum) < minimum
            ):
                yield (
                    f"{cell['work']}, {cell['target']}: {ratios[against]:.2f}x "
                    f"{against or 'the fastest peer'}, for a target of {minimum}x"
                )


def main():
    """Time the chosen parts, print the main rows and the misses, and write the JSON file."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--json", type=Path, default=Path("build", "bench.json"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    targets = available_targets()[::-1]
    table = Table(targets, (1, 2), SECONDS)
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(sys.stderr):
        for part in arguments.parts:
            print("Timing", part)
            for times in PARTS[part](targets, Path(scratch)):
                table.add(times)
                print(times)
    missed = list(missed_targets(table))
    arguments.json.parent.mkdir(parents=True, exist_ok=True)
    arguments.json.write_text(json.dumps(table.to_json() | {"missed": missed}, indent=1))
    print(
        table.text(SHOWN),
        f"\nTargets missed: {len(missed)}",
        *missed,
        f"\nWrote {arguments.json}",
        sep="\n",
    )


if __name__ == "__main__":
    main()
