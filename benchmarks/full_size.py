"""Sort long and wide recordings from a file, by the command, and print time, memory and accuracy.

The recordings are those of components.py. The largest takes 41 GB in the temporary folder, so
--no-file makes the samples as they are read, and gives the accuracy alone.
"""

import argparse
import json
import tempfile
from pathlib import Path

import live
import numpy as np
from components import RATE, Components
from scaling import in_a_process
from scoring import unit_counts

import fdem

CASES = {  # channels, units, minutes, and whether it moves
    "wide": (384, 500, 10, True),
    "minutes": (64, 83, 6, True),
    "hour": (64, 83, 60, True),
    "units": (384, 1000, 3, True),
    "128-still": (128, 167, 30, False),
    "128-drifting": (128, 167, 30, True),
    "384-still": (384, 500, 30, False),
    "384-drifting": (384, 500, 30, True),
}
# The command, with a note of the time at which it has sorted and of that at which it is done.
_COMMAND = """
from fdem._command import spikes
from fdem._command.main import main
def timed(words, folder):
    sort, found = spikes.run_sorter, {}
    def sort_and_save(*arguments, **options):
        result = sort(*arguments, **options)
        found["sorted"] = time.perf_counter() - started
        result.save(folder)
        found.update(stages=result._seconds, saved=time.perf_counter() - started)
        return result
    spikes.run_sorter = sort_and_save
    assert main(words) == 0
    return found
"""


def make(name, seed):
    n_channels, n_units, minutes, moves = CASES[name]
    return Components(seed, n_channels, n_units, 60.0 * minutes, moves=moves)


def accuracy(name, seed):
    case = make(name, seed)
    return {"case": name, **unit_counts(case.truth, fdem.sort_spikes(case.recording()))}


def measure(name, seed, folder):
    n_channels, n_units, _, moves = CASES[name]
    case = make(name, seed)
    case.write(path := folder / "recording.bin")
    truth, case = case.truth, None
    np.savetxt(folder / "probe.csv", truth.positions, delimiter=",")
    words = ["sort", path, "--rate", RATE, "--channels", n_channels, "--dtype", "int16"]
    words += ["--probe", folder / "probe.csv", "--out", folder / "out", "--threads", 2]
    words += ["--export", "phy"] * (name == "wide")
    job = f"timed({list(map(str, words))!r}, {str(folder / 'saved')!r})"
    seconds, peak_mb, times = in_a_process(_COMMAND, job)
    found = fdem.load(folder / "out")
    row = {
        "case": name,
        "size": CASES[name],
        "seconds": times["saved"],
        "stages": times["stages"],
        "command_over_sort": (seconds - times["saved"] + times["sorted"]) / times["sorted"],
        "peak_mb": peak_mb,
        **unit_counts(truth, found),
    }
    if n_units == 500 and moves:
        traces = fdem.open_recording(path, RATE, n_channels, "int16").read(0, 30 * RATE)
        row["live"] = live.pace(found, traces)
    return row


def line(row):
    n_channels, n_units, minutes, moves = row["size"]
    cells = [
        f"{n_channels} channels, {n_units} units, {minutes} minutes, "
        + ["still", "drifting"][moves],
        f"{row['seconds']:.0f} s, {60 * minutes / row['seconds']:.1f}x",
        f"{60 * minutes / row['stages']['matching']:.1f}x",
        f"{row['command_over_sort']:.2f}x",
        f"{row['peak_mb'] / 1024:.2f} GiB",
        f"{row['well']} ({row['reported']})",
    ]
    return f"| {' | '.join(cells)} |" + (f"\n\nLive: {row['live']}\n" if "live" in row else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES)[:6])
    parser.add_argument("--seed", type=int, default=200)
    parser.add_argument("--log", type=Path, help="append each run to this file, as a JSON line")
    parser.add_argument("--no-file", action="store_true", help="score the sort, and do not time it")
    arguments = parser.parse_args()
    if arguments.no_file:
        for name in arguments.cases:
            print(accuracy(name, arguments.seed), flush=True)
        return
    header = "recording | file to saved result | the pass | command | memory | above 0.8 (reported)"
    print(f"| {header} |\n" + "|---" * 6 + "|")
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as scratch:
            row = measure(name, arguments.seed, Path(scratch))
        print(line(row), flush=True)
        if arguments.log:
            with open(arguments.log, "a") as log:
                print(json.dumps(row), file=log)


if __name__ == "__main__":
    main()
