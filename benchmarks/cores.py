"""Time `fdem sort`, with its CSV and report, on 1, 2 and 16 threads; and predict it on 16 cores.

The prediction replays a log of one thread's CPU time (replay.py), so it needs no quiet machine.
The recordings are those of real_shapes.py. "long" is 11 GB, and takes some minutes for each run.
With --hour, the prediction's stages from the judging on are for an hour's spikes (hour.py).
"""

import argparse
import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
from hour import stretched_to_an_hour
from replay import Log

from fdem._command.main import main as run_command
from fdem._sorter.core.runner import Runner

# The channels, units and seconds of each. All drift.
CASES = {"narrow": (64, 50, 120), "wide": (384, 300, 60), "long": (384, 300, 480)}
MANY = 16
TAIL = "the unit table, saving, the CSV and the report"


def make(name, folder):
    """Write a case's recording and probe into the folder, unless they are there."""
    if (folder / "probe.csv").exists():
        return
    from real_shapes import RealShapes  # whose imports would count in a child's memory

    case = RealShapes(100, *CASES[name])
    folder.mkdir(parents=True, exist_ok=True)
    case.write(folder / "recording.bin")
    np.savetxt(folder / "probe.csv", case.truth.positions, delimiter=",")


def sort(folder, n_threads):
    """Run the command on the folder's recording, and discard its output."""
    n_channels = len(np.loadtxt(folder / "probe.csv", delimiter=","))
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(sys.stderr):
        words = ["sort", folder / "recording.bin", "--rate", 30_000, "--channels", n_channels]
        words += ["--dtype", "int16", "--probe", folder / "probe.csv", "--threads", n_threads]
        if run_command([*map(str, words), "--out", f"{scratch}/out"]):
            sys.exit("the sort failed")


def predict(folder, is_hour):
    """Return each stage's seconds: in all, serial, under the GIL, and on 2 and MANY cores."""
    log = Log()
    marks = [("starting", time.thread_time())]
    begin = Runner.begin

    def mark_and_begin(runner, name):
        marks.append((name or TAIL, time.thread_time()))
        begin(runner, name)

    stretching = stretched_to_an_hour() if is_hour else contextlib.nullcontext()
    with patch.object(Runner, "begin", mark_and_begin), stretching, log.recording():
        sort(folder, MANY)
    marks.append(("", time.thread_time()))

    totals = defaultdict(lambda: np.zeros(5))
    for (name, start), (_, stop) in pairwise(marks):
        tasks = [span for batch in log.batches_between(start, stop) for span in batch]
        with_gil, without_gil = sum((log.turns(*span).sum(axis=0) for span in tasks), np.zeros(2))
        serial = stop - start - with_gil - without_gil
        predictions = [log.seconds_on(n_cores, start, stop) for n_cores in (2, MANY)]
        totals[name] += [stop - start, serial, with_gil, *predictions]
    return {name: seconds.tolist() for name, seconds in totals.items()}


def measure(folder, n_threads):
    """Return the time and the peak memory of the command on this many threads."""
    wall, cpu = time.perf_counter(), time.process_time()
    sort(folder, n_threads)
    return {
        "seconds": time.perf_counter() - wall,
        "CPU seconds": time.process_time() - cpu,
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def in_a_process(*words, **variables):
    """Return the result of this script's --child with these words and environment variables."""
    command = [sys.executable, __file__, "--child", *map(str, words)]
    done = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def print_prediction(folder, scratch, is_hour):
    """Print each stage's CPU time, and its predicted gain from further cores."""
    library = scratch / "gil.so"
    source = Path(__file__).with_name("gil.c")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
    flags = ["--hour"] if is_hour else []
    stages = in_a_process(folder, *flags, LD_PRELOAD=str(library), OPENBLAS_NUM_THREADS="1")
    stages["all"] = np.sum(list(stages.values()), axis=0)
    header = "stage | CPU seconds | outside the pool | under the GIL | predicted gain on 2 cores"
    print(f"| {header} | on {MANY} |\n" + "|---" * 6 + "|")
    for name, (seconds, serial, with_gil, on_two, on_many) in stages.items():
        cells = [name, f"{seconds:.2f}", f"{serial / seconds:.0%}", f"{with_gil / seconds:.0%}"]
        cells += [f"{seconds / on_two:.2f}x", f"{seconds / on_many:.1f}x"]
        print(f"| {' | '.join(cells)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=["narrow", "wide"])
    parser.add_argument("--threads", nargs="*", type=int, default=[1, 2, MANY])
    parser.add_argument("--no-prediction", action="store_true")
    parser.add_argument("--hour", action="store_true", help="predict the tail for an hour")
    parser.add_argument("--keep", type=Path, help="keep each recording in a subfolder of this")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        folder, *count = arguments.child
        result = (
            measure(Path(folder), int(count[0])) if count else predict(Path(folder), arguments.hour)
        )
        print(json.dumps(result))
        return

    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as scratch:
            folder = (arguments.keep or Path(scratch)) / name
            make(name, folder)
            print("{} channels, {} units, {} s\n".format(*CASES[name]))
            if not arguments.no_prediction:
                print_prediction(folder, Path(scratch), arguments.hour)
            for n_threads in arguments.threads:
                figures = in_a_process(folder, n_threads).items()
                print(f"{n_threads} threads:", ", ".join(f"{v:.4g} {k}" for k, v in figures))
            print(flush=True)


if __name__ == "__main__":
    main()
