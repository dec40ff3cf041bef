"""After pytest-benchmark's tables: the typical and the worst ratio of each sweep."""

import sys
from collections import defaultdict
from pathlib import Path
from statistics import geometric_mean

# The scripts import each other, and pytest's importlib mode leaves the path alone.
sys.path.insert(0, str(Path(__file__).parent))


def pytest_terminal_summary(terminalreporter, config):
    seconds = defaultdict(lambda: defaultdict(dict))
    for run in config._benchmarksession.benchmarks:
        if run.stats and (info := run.extra_info).get("sweep"):
            seconds[info["sweep"]][info["work"]][info["contender"] == "fdem"] = run.stats.min
    for sweep, works in seconds.items():
        ratios = {work: s[False] / s[True] for work, s in works.items() if len(s) == 2}
        if ratios:
            worst = min(ratios, key=ratios.get)
            terminalreporter.write_line(
                f"{sweep}: typically {geometric_mean(ratios.values()):.1f}x its peer, "
                f"and at worst {ratios[worst]:.1f}x ({worst})"
            )
