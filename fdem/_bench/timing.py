"""A race, and how it is timed."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

Contender = Callable[[int], Any]  # is told how many threads it may use

_TURNS = 2
_SLOW = 10  # times its allowance; such a contender gets one turn
_SPIN_S = 0.12  # for which the idle threads of BLAS and OpenMP keep a core busy


@dataclass
class Race:
    work: str
    ours: Contender
    peers: dict[str, Contender]
    is_right: Callable[[Any], bool]  # asked of every contender, so that none wins by being wrong
    demands: dict[str, float] = field(default_factory=dict)  # in the units of limits.py
    yardsticks: dict[str, Contender] = field(default_factory=dict)  # shown, but no rivals
    sweep: str = ""  # the name of one that it is part of

    def check(self, name: str, result: Any) -> None:
        if not self.is_right(result):
            raise ValueError(f"{name} gave a wrong answer for {self.work}; please report it")


@dataclass
class Times:
    """The best of each contender, in seconds, on one number of threads."""

    work: str
    threads: int
    ours: dict[str, float]  # by vector target
    peers: dict[str, float]
    yardsticks: dict[str, float]
    demands: dict[str, float]
    sweep: str = ""


def run(race: Race, targets: Sequence[str], threads: int, seconds: float) -> Times:
    """Each contender is warmed up and checked; then they take turns for about `seconds` each."""
    ours = {name: partial(_on_target, name, race.ours) for name in targets}
    with threadpool_limits(threads):
        for name, contender in (ours | race.peers).items():
            race.check(name, contender(threads))
        best = best_times(ours | race.peers | race.yardsticks, threads, seconds)
    groups = ({name: best[name] for name in group} for group in (ours, race.peers, race.yardsticks))
    own, peers, yardsticks = groups
    return Times(race.work, threads, own, peers, yardsticks, race.demands, race.sweep)


def best_times(contenders: dict[str, Contender], threads: int, seconds: float) -> dict[str, float]:
    """In turns, so that a slow spell of the machine falls on all; and in bursts, so that each
    runs in its own caches.
    """
    best = dict.fromkeys(contenders, math.inf)
    for turn in range(_TURNS):
        for name, contender in contenders.items():
            if turn and best[name] > _SLOW * seconds:
                continue
            time.sleep(_SPIN_S * (threads > 1))
            taken: list[float] = []
            while sum(taken) < seconds / _TURNS or (len(taken) < 2 and taken[0] < seconds):
                started = time.perf_counter()
                contender(threads)
                taken.append(time.perf_counter() - started)
            best[name] = min(best[name], *taken)
    return best


def _on_target(target: str, contender: Contender, threads: int) -> Any:
    with forced(target):
        return contender(threads)


@contextmanager
def forced(target: str) -> Iterator[None]:
    before = os.environ.get("FDEM_SIMD", "")
    os.environ["FDEM_SIMD"] = target
    try:
        yield
    finally:
        os.environ["FDEM_SIMD"] = before
