"""Real waveforms on four days, sorted apart and then linked by fdem and by UnitMatch.

`--unit-match` names a Python that has UnitMatchPy. That gets the same units, and each one's mean
over the two halves of its day; making those is not timed.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from itertools import combinations
from pathlib import Path

import numpy as np
from hybrids import filtered
from public_data import DATA
from scipy.interpolate import RegularGridInterpolator
from scoring import WELL, unit_scores

import fdem
from fdem._simulation import Scene

RATE, SECONDS, N_CELLS, N_NEW = 30_000, 30, 30, 6
SITES = np.column_stack([np.resize([0.0, 32], 48), 15.0 * (np.arange(48) // 2)])


def days(seed):
    """Each day's scene and cells. A cell moves by 3 um a day, and changes its size by 15%."""
    rng, shapes = np.random.default_rng(seed), dict(np.load(DATA / "real_units" / "shapes.npz"))
    kinds = rng.permutation(len(shapes["spatial"]))
    places = rng.uniform([-4, 30], [36, SITES[:, 1].max() - 30], (len(kinds), 2))
    peaks, present = 10 * rng.uniform(7, 25, len(kinds)), np.arange(N_CELLS)

    def waveform(cell, shift_um):
        field = RegularGridInterpolator(
            (shapes["y"], shapes["x"]),
            shapes["spatial"][kinds[cell]].astype(float),
            "linear",
            False,
            0,
        )
        offsets = SITES - places[cell] - [0, shift_um]
        return (field(offsets[:, ::-1]) @ shapes["temporal"][kinds[cell]]).T

    gains = peaks / [np.abs(waveform(cell, 0)).max() for cell in range(len(kinds))]
    for day, shift_um in enumerate(rng.normal(0, 12, 4)):
        scene = Scene(SITES, SECONDS, [seed, day], RATE)
        for cell in present:
            own, times = (
                gains[cell] * waveform(cell, shift_um),
                scene.train(rng.uniform(3, 12), 0.01, SECONDS - 0.01),
            )
            starts = np.rint(times * RATE).astype(int) - np.abs(own).max(axis=1).argmax()
            for start, size in zip(starts, rng.lognormal(0, 0.1, len(times)), strict=True):
                scene.x[start : start + len(own)] += size * own
            scene.trains.append(times)
        yield scene, present.copy()
        newest = (N_CELLS + N_NEW * day + np.arange(N_NEW)) % len(kinds)
        present[rng.choice(N_CELLS, N_NEW, replace=False)] = newest
        places += rng.normal(0, 3, places.shape)
        gains *= rng.lognormal(0, 0.15, len(gains))


def half_means(scene, sorting):
    """(units, 82 samples, channels, halves), as UnitMatch takes them."""
    x, means = filtered(scene.x, RATE).astype(np.float32), []
    for unit in range(len(sorting.units)):
        windows = x.take(
            sorting.times[sorting.labels == unit, None] + np.arange(-41, 41), 0, mode="clip"
        )
        means.append(np.stack([half.mean(axis=0) for half in np.array_split(windows, 2)], axis=2))
    return np.array(means, float)


def by_unit_match(python, means):
    with tempfile.TemporaryDirectory() as folder:
        path, sizes = Path(folder, "units.npz"), [*map(len, means)]
        np.savez(path, means=np.vstack(means), sizes=sizes, positions=SITES)
        script = Path(__file__).with_name("unit_match.py")
        subprocess.run([python, script, path], check=True, capture_output=True)
        with np.load(path) as result:
            return result["cells"], float(result["seconds"])


def by_fdem(sortings):
    started = time.process_time()
    return fdem.match_units(sortings).table["cell"], time.process_time() - started


def true_cells(scene, cells, sorting):
    """Of each unit, or -1 if it is none well."""
    scores, units = unit_scores(*scene.truth(), sorting.times, sorting.labels, RATE / 2)
    found = np.full(len(sorting.units), -1)
    found[units[scores > WELL]] = cells[scores > WELL]
    return found


def counts(truth, sessions, cells):
    pairs = [
        (a, b) for a, b in combinations(np.flatnonzero(truth >= 0), 2) if sessions[a] != sessions[b]
    ]
    is_one, is_linked = (np.equal(*own[np.transpose(pairs)]) for own in (truth, cells))
    return Counter(possible=is_one.sum(), right=(is_one & is_linked).sum(), made=is_linked.sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(100, 105)))
    parser.add_argument("--unit-match", metavar="PYTHON")
    arguments, totals = parser.parse_args(), defaultdict(Counter)
    warnings.simplefilter("ignore")
    for seed in arguments.seeds:
        sortings, truth, means = [], [], []
        for scene, cells in days(seed):
            sortings.append(sorting := fdem.sort_spikes(scene.x, RATE, SITES))
            truth.append(true_cells(scene, cells, sorting))
            if arguments.unit_match:
                means.append(half_means(scene, sorting))
        sessions = np.repeat(np.arange(len(truth)), [*map(len, truth)])
        linked = {"fdem": by_fdem(sortings)}
        if means:
            linked["UnitMatch"] = by_unit_match(arguments.unit_match, means)
        for name, (cells, seconds) in linked.items():
            totals[name].update(counts(np.concatenate(truth), sessions, cells), seconds=seconds)
    print("| matcher | true links found | false, of those made | CPU seconds |")
    print("|---" * 4 + "|")
    for name, own in totals.items():
        found, false = own["right"] / own["possible"], 1 - own["right"] / own["made"]
        print(f"| {name} | {found:.1%} | {false:.1%} | {own['seconds']:.1f} |")


if __name__ == "__main__":
    main()
