"""What the examples in tests/saved/format5 were made from, and how their values were recorded.

Each folder there has what 0.4 saved, and a `values.json` of the result as it was before saving.
Recordings of spikes are too large to keep, so they are simulated again. Seed 0 was sorted.
"""

import dataclasses

import numpy as np
from cells import RATE, TETRODE, Scene, columns, purkinje_cell

from fdem._simulation import simulate_drift

_MAX_RECORDED = 24  # values of one array
_PROPERTIES = ("templates", "events", "segments", "n_states", "window_s", "view_importances_")


def public_values(value, name=""):
    """Return all that a result shows its user, as a flat dict of what JSON can hold.

    Of an array, it has the shape and some evenly spaced values.
    """
    if hasattr(value, "code"):  # a note
        return {name: [value.code, value.level, list(map(str, value.units)), str(value)]}
    if isinstance(value, np.ndarray) and value.dtype.names is None:
        places = np.linspace(0, value.size - 1, min(value.size, _MAX_RECORDED)).astype(int)
        return {f"{name}/shape": list(value.shape), name: value.ravel()[places].tolist()}
    if isinstance(value, np.ndarray):
        parts = {column: value[column] for column in value.dtype.names}
    elif dataclasses.is_dataclass(value) or hasattr(value, "get_params"):
        names = [*vars(value), *(each for each in _PROPERTIES if hasattr(value, each))]
        parts = {each: getattr(value, each) for each in names if not each.startswith("_")}
    elif isinstance(value, dict):
        parts = value
    elif isinstance(value, list | tuple):
        parts = {"length": len(value), **dict(enumerate(value))}
    else:
        return {name: value.item() if isinstance(value, np.generic) else value}
    values = {}
    for key, part in parts.items():
        values |= public_values(part, f"{name}/{key}")
    return values


def tetrode(seed, seconds=6):
    """Return three cells on a tetrode."""
    scene = Scene(TETRODE, seconds, seed)
    for sizes in ([220, 90, 60, 40], [50, 200, 60, 110], [40, 70, 180, 90]):
        scene.cell(scene.train(12), sizes)
    return scene


def among_distant_cells(seed):
    """Return that tetrode with background spikes."""
    scene = tetrode(seed)
    scene.background(100)
    return scene.digitised()


def damaged(seed):
    """Return that tetrode with a steady tone, a gap, and bouts of noise on all wires."""
    scene = tetrode(seed)
    scene.x += 30 * np.sin(2 * np.pi * 1000 * scene.t[:, None])
    in_bout = scene.t % 1 > 0.8
    scene.x[in_bout] += scene.rng.normal(0, 80, (in_bout.sum(), 1))
    scene.x[RATE : RATE + 300, 1] = 0
    return scene.digitised()


def creeping(seed):
    """Return two cells on a tetrode, of which one slowly changes its size on each wire."""
    scene = Scene(TETRODE, 20, seed)
    times = scene.train(15)
    progress = times[:, None] / scene.seconds
    scene.cell(times, (1 - progress) * [240, 60, 60, 40] + progress * [150, 170, 60, 40])
    scene.cell(scene.train(15), [40, 70, 200, 90])
    return scene.digitised()


def on_a_probe(seed, shift_um, seconds):
    """Return four cells on a probe, moved along it by `shift_um(times)`."""
    return simulate_drift(
        columns(16),
        lambda times, place: shift_um(times),
        seconds,
        4,
        sampling_rate=RATE,
        firing_hz=(12, 20),
        snr=(14, 25),
        noise_seed=seed,
    )


RECORDINGS = {
    "tetrode": lambda seed: tetrode(seed).digitised(),
    "background": among_distant_cells,
    "damaged": damaged,
    "creeping": creeping,
    "drifting": lambda seed: on_a_probe(seed, lambda times: 10 * np.cos(times / 3), 10),
    "still": lambda seed: on_a_probe(seed, np.zeros_like, 10),
    "purkinje": lambda seed: purkinje_cell(seed, 8 if seed else 15).digitised(),
}
