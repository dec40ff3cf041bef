"""Run every contender on one thread, and end with a table of ratios against the best peer."""

from collections import defaultdict

import pytest
from threadpoolctl import threadpool_limits

from fdem import _kernels

SECONDS = defaultdict(dict)  # (work, target ratio) -> contender -> best time


@pytest.fixture
def race(benchmark):
    def time(work, target, contender, function):
        benchmark.group = work
        with threadpool_limits(1):
            result = benchmark.pedantic(function, rounds=15, warmup_rounds=2)
        if benchmark.stats:
            SECONDS[work, target][contender] = benchmark.stats.stats.min
        return result

    return time


def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    write(f"\nOne thread, {_kernels.target()}, best of 15")
    write(f"{'work':44}{'fdem ms':>9}{'peer ms':>9}{'ratio':>7}{'target':>8}  fastest peer")
    for (work, target), times in SECONDS.items():
        peers = {name: seconds for name, seconds in times.items() if name != "fdem"}
        if peers and "fdem" in times:
            peer = min(peers, key=peers.get)
            ours, theirs = 1e3 * times["fdem"], 1e3 * peers[peer]
            write(f"{work:44}{ours:9.1f}{theirs:9.1f}{theirs / ours:7.1f}{target or '':>8}  {peer}")
