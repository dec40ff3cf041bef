"""The online sorter's pace and agreement on 10 ms chunks, and the time of a large report."""

import time

import numpy as np

import fdem
from fdem._io.opening import as_recording
from fdem._report.sorting import sorting_report
from fdem._simulation import near, simulate

RATE, CHUNK = 30_000, 300


def main():
    truth = simulate(30, 32, 20, firing_hz=15)
    offline = fdem.sort_spikes(truth.traces, RATE, truth.positions)
    sorter, parts, seconds = fdem.OnlineSorter(offline), [], []
    for chunk in np.split(truth.traces, len(truth.traces) // CHUNK):
        started = time.perf_counter()
        parts.append(sorter.push(chunk))
        seconds.append(time.perf_counter() - started)
    times, labels, _, _ = map(np.concatenate, zip(*parts, sorter.flush(), strict=True))
    same = [
        near(offline.times[offline.labels == k], np.sort(times[labels == k]), 1)
        for k in range(len(offline.units))
    ]
    print(
        f"delay {1e3 * sorter.delay:.1f} ms; {np.concatenate(same).mean():.2%} of spikes as offline"
    )
    slowest = 1e3 * np.percentile(seconds, 99)
    print(f"{30 / sum(seconds):.1f}x real time; 99% of pushes take under {slowest:.1f} ms")

    truth = simulate(10, 384, 500)
    recording = as_recording(truth.traces, RATE)
    started = time.perf_counter()
    sorting = fdem.sort_spikes(recording, channel_positions=truth.positions)
    middle = time.perf_counter()
    page = sorting_report("Many units", sorting, recording)
    print(
        f"{len(sorting.units)} units: sorted in {middle - started:.1f} s, "
        f"reported in {time.perf_counter() - middle:.1f} s and {len(page) / 1e6:.1f} MB"
    )
    return page


if __name__ == "__main__":
    main()
