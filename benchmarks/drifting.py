"""Sort recordings that move, each beside its still twin, and print how well and how fast.

A twin has the same cells and spikes, and no motion. A unit's accuracy is hits / (hits + misses +
false spikes), within 0.4 ms. The error of the motion is its rms over time and depth, less each
depth's mean. "components" is the recipe of SpikeInterface's components paper on a shorter probe.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
from components import Components
from scoring import unit_counts

import fdem
from fdem._simulation import simulate_drift

MOST_CPU_RATIO = 2.5


def shank(n_channels, pitch, xs, left=0):
    """`xs` repeats along the probe, with two sites to a row unless it has one."""
    rows = np.arange(n_channels) // min(len(xs), 2)
    return np.column_stack([left + np.resize(xs, n_channels), pitch * rows]).astype(float)


NEUROPIXELS_1 = partial(shank, pitch=20, xs=[16, 48, 0, 32])
NEUROPIXELS_2 = partial(shank, pitch=15, xs=[0, 32])


def zigzag(microns, period):
    return lambda t, place: microns * (2 * np.abs(t / period % 1 - 0.5) - 0.5)


def bent(t, place):
    return zigzag(30, 150)(t, place) * (0.5 + place[1] / 500)


def step(t, place):
    return 3 * np.sin(t / 9) + np.where(t > 65, 11, -11)


def twitches(t, place):
    return 10.0 * (t % 7 > 6.6)


def shanks_apart(t, place):
    return zigzag(30, 150)(t, place) * (1 if place[0] < 125 else -0.5)


def every_other_falls_silent(unit, t):
    return (unit % 2 == 0) | ((t / 40 + unit / 8) % 2 < 1)


def cells(positions, motion, n_units, seconds=120.0, **options):
    """fdem's own simulator. Returns the recording and its motion."""

    def make(seed, moves):
        own = motion if moves else lambda t, place: 0 * t
        settings = {"firing_hz": (1, 15), "snr": (5, 25), "seed": seed} | options
        return simulate_drift(positions, own, seconds, n_units, **settings), own

    return make


def components(seed, moves):
    case = Components(seed, 64, 83, 180.0, moves=moves)
    return case.truth._replace(traces=np.vstack([*case.blocks()])), case.displacement


TWO_SHANKS = np.vstack([NEUROPIXELS_2(24), NEUROPIXELS_2(24, left=250)])
SLOW = {"sampling_rate": 15_000.0}
KINDS = {
    "components": components,
    "bent": cells(NEUROPIXELS_2(64), bent, 60),
    "step": cells(NEUROPIXELS_1(48), step, 45),
    "100-um": cells(NEUROPIXELS_2(64), zigzag(100, 200), 50),
    "twitches": cells(NEUROPIXELS_2(32), twitches, 30),
    "two-shanks": cells(TWO_SHANKS, shanks_apart, 30),
    "silent": cells(NEUROPIXELS_2(32), zigzag(40, 200), 24, is_active=every_other_falls_silent),
    "25-um-sites": cells(shank(24, 25, [0]), zigzag(40, 150), 20),
    "50-um-sites": cells(shank(16, 50, [0]), zigzag(40, 150), 16),
    "sparse": cells(NEUROPIXELS_1(16), zigzag(30, 2500), 8, 1800.0, firing_hz=(0.2, 1), **SLOW),
    "tetrode-hour": cells(shank(4, 20, [0, 20]), zigzag(24, 7200), 6, 3600.0, **SLOW),
}


def measure(truth, motion, option):
    rate, started = truth.sampling_rate, time.process_time()
    found = fdem.sort_spikes(truth.traces, rate, truth.positions, motion=option, n_threads=1)
    row = {"cpu": time.process_time() - started, "error": np.nan} | unit_counts(truth, found)
    if (moved := found.motion) is not None:
        places = zip(250 * moved.shanks, moved.depths_um, strict=True)
        true = np.transpose([motion(moved.times_s, place) for place in places])
        row["error"] = np.sqrt((moved.displacement_um - true).var(axis=0).mean())
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[202, 203])
    parser.add_argument("--motion", choices=["auto", "off"], default="auto")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    header = "kind | true units | above 0.8, still | moving | reported | good, right | error | CPU"
    print(f"| {header} |\n" + "|---" * 8 + "|")
    for kind in arguments.kinds:
        twins = [
            [measure(*KINDS[kind](seed, moves), arguments.motion) for seed in arguments.seeds]
            for moves in (False, True)
        ]
        still, moving = ({key: sum(row[key] for row in rows) for key in rows[0]} for rows in twins)
        error, ratio = moving["error"] / len(arguments.seeds), moving["cpu"] / still["cpu"]
        cells = [
            f"`{kind}`",
            *(moving["true"], still["well"], moving["well"], moving["reported"]),
            f"{moving['good']}, {moving['good_right']}",
            "" if np.isnan(error) else f"{error:.1f} µm",
            f"{ratio:.1f}x" + " (over)" * (ratio > MOST_CPU_RATIO),
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
