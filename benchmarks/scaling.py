"""How the sorter's time and peak memory grow with duration and with channels."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from fdem._simulation import simulate

SIZES = [(60, 16), (600, 16), (6000, 16), (60, 32), (60, 96), (60, 384)]  # seconds, channels
MINUTE = 60

# A process of its own, so that the peak is the sorter's alone.
SORT = """
import json, re, sys, time
import fdem
path, positions = sys.argv[1], json.loads(sys.argv[2])
recording, sort = fdem.open_recording(path, 30_000, len(positions), "int16"), fdem.sort_spikes
started = time.perf_counter()
sorting = sort(recording, channel_positions=positions, n_threads=2)
peak_kb = int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps([time.perf_counter() - started, peak_kb / 1024, len(sorting.units)]))
"""


def sort_in_a_process(path, positions):
    """The seconds taken, the peak memory in MB, and the number of units."""
    command = [sys.executable, "-c", SORT, str(path), json.dumps(positions.tolist())]
    return json.loads(subprocess.check_output(command))


def main():
    print("| seconds | channels | units (true) | time (s) | ns a sample | peak MB |")
    print("|---|---|---|---|---|---|")
    for seconds, n_channels in SIZES:
        with tempfile.TemporaryDirectory() as scratch:
            path, minute = Path(scratch, "a.raw"), simulate(MINUTE, n_channels, n_channels // 2)
            with open(path, "wb") as file:
                for _ in range(seconds // MINUTE):
                    minute.traces.tofile(file)
            taken, peak, n_units = sort_in_a_process(path, minute.positions)
        pace = 1e9 * taken / (seconds * 30_000 * n_channels)
        print(
            f"| {seconds} | {n_channels} | {n_units} ({n_channels // 2}) | {taken:.1f} "
            f"| {pace:.0f} | {peak:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
