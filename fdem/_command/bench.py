"""fdem bench"""

import json
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tqdm import tqdm

from .._bench import timing
from .._bench.mixtures import iteration_race, search_race
from .._bench.signals import detection_race, periodogram_race, slowness_race
from .._bench.sweeps import sweeps
from .._bench.table import Table
from .._kernels import target
from .._threads import default_threads

_SECONDS = 0.1  # for each contender; a fifth of it in a sweep
_LENGTHS = 12


def run(arguments: Namespace) -> None:
    targets, counts = [target()], sorted({1, min(2, default_threads())})
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        races = _races(Path(scratch))
        table = Table(targets, counts, _SECONDS)
        for make in tqdm(races, "bench", bar_format="{l_bar}{bar}|", disable=None, leave=False):
            race = make()
            for threads in [1] if race.sweep else counts:
                table.add(timing.run(race, targets, threads, _SECONDS / (5 if race.sweep else 1)))
    print(json.dumps(table.to_json(), indent=1) if arguments.json else table.text())


def _races(folder: Path) -> list[Callable[[], timing.Race]]:
    return [
        partial(slowness_race, 32),
        partial(periodogram_race, 64),
        partial(periodogram_race, 1024),
        partial(iteration_race, 500_000, 32, 8),
        partial(search_race, 500, plain=True),
        partial(detection_race, 32, 60, folder),
        *sweeps(_LENGTHS),
    ]
