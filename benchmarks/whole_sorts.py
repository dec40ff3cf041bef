"""The parts of speed.py that time whole sorts."""

import time
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np
import spikeinterface.core as si
from recordings import plain
from scaling import sort_in_a_process
from sorters import PEERS, accuracy, sort_with_fdem
from spikeinterface.sorters import run_sorter
from threadpoolctl import threadpool_limits

from fdem._bench import timing

NEEDS = {"lupin": "torch", "spykingcircus2": "hdbscan", "mountainsort5": "mountainsort5"}
MOST_MB = 2000


def with_slow_peers(race, targets, threads, seconds):
    """As timing.run, but each peer runs once, and is checked on that run."""
    times = timing.run(replace(race, peers={}), targets, threads, seconds)
    for name, peer in race.peers.items():
        with threadpool_limits(threads):
            started = time.perf_counter()
            result = peer(threads)
            times.peers[name] = time.perf_counter() - started
        race.check(name, result)
    return times


def beside_peers(targets, folder):
    def by_peer(name, recording, threads):
        si.set_global_job_kwargs(n_jobs=threads, progress_bar=False)
        return run_sorter(name, recording, folder / name, remove_existing_folder=True)

    names = [name for name in PEERS if find_spec(NEEDS.get(name, "numba"))]
    short = plain(32, 20, 1, seconds=10.0)[0].save(folder=folder / "short")
    for name in names:  # to import and compile
        by_peer(name, short, 2)
    for seconds in (60, 600):
        recording, truth = plain(32, 20, 0, seconds=float(seconds))
        recording = recording.save(folder=folder / str(seconds))
        race = timing.Race(
            f"sort, {seconds} s x 32 channels",
            partial(sort_with_fdem, recording, folder / str(seconds)),
            {name: partial(by_peer, name, recording) for name in names},
            lambda sorting, truth=truth: accuracy(sorting, truth) > 0.5,
        )
        yield timing.run(replace(race, peers={}), targets, 1, 1.5)
        yield with_slow_peers(race, targets, 2, 1.5)


def against_the_clock(targets, folder):
    (recording, _), path, rate = plain(384, 300, 0, seconds=120.0), folder / "wide.raw", 30_000
    with open(path, "wb") as file:
        for start in range(0, recording.get_num_samples(), rate):
            traces = recording.get_traces(start_frame=start, end_frame=start + rate)
            np.rint(4 * traces).astype(np.int16).tofile(file)
    seconds, peaks = {}, []
    for target in targets[:2]:
        with timing.forced(target):
            seconds[target], peak, n_units = sort_in_a_process(
                path, recording.get_channel_locations()
            )
        peaks.append(peak)
        if peak > MOST_MB or not 270 < n_units < 330:
            raise ValueError(f"the wide sort found {n_units} units of 300, in {peak:.0f} MB")
    work = f"sort, 120 s x 384 channels, in {max(peaks):.0f} MB"
    yield timing.Times(work, 2, seconds, {"real time": 120.0}, {}, {})
