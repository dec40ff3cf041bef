"""Adds the typical and the worst ratio of each sweep to pytest-benchmark's summary."""

import sys
from collections import defaultdict
from pathlib import Path
from statistics import geometric_mean

from fdem._kernels import target

# The scripts import each other, and pytest's importlib mode leaves the path alone.
sys.path.insert(0, str(Path(__file__).parent))


def pytest_terminal_summary(terminalreporter, config):
    """Print, for each sweep, how many times faster fdem is than its fastest peer.

    The ratio depends on the vector target, so it is named. speed.py gives one for each target.
    """
    seconds = defaultdict(lambda: defaultdict(dict))
    for run in config._benchmarksession.benchmarks:
        info = run.extra_info
        if run.stats and info.get("sweep"):
            seconds[info["sweep"]][info["work"]][info["contender"]] = run.stats.min
    for sweep, works in seconds.items():
        ratios = {}
        for work, peers in works.items():
            ours = peers.pop("fdem", None)
            if ours and peers:
                ratios[work] = min(peers.values()) / ours
        if ratios:
            worst = min(ratios, key=ratios.get)
            terminalreporter.write_line(
                f"{sweep}, {target()}: typically {geometric_mean(ratios.values()):.1f}x its peer, "
                f"and at worst {ratios[worst]:.1f}x ({worst})"
            )
