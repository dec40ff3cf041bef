"""The times of races as one table, and as JSON."""

import platform
import re
import statistics
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .. import __version__
from .limits import limits
from .timing import Times


class Table:
    def __init__(self, targets: Sequence[str], threads: Sequence[int], seconds: float) -> None:
        self.targets = targets
        self.limits = {(t, n): limits(t, n, seconds) for t in targets for n in threads}
        self.cells: list[dict[str, Any]] = []

    def add(self, times: Times) -> None:
        peer = min(times.peers, key=times.peers.__getitem__, default=None)
        for target, seconds in times.ours.items():
            rates = self.limits[target, times.threads]
            shares = {name: size / rates[name] / seconds for name, size in times.demands.items()}
            limit = max(shares, key=shares.__getitem__, default=None)
            alone = [c for c in self.cells if (c["work"], c["target"]) == (times.work, target)]
            cell = {
                "work": times.work,
                "sweep": times.sweep,
                "target": target,
                "threads": times.threads,
                "seconds": seconds,
                "speed_up": alone[0]["seconds"] / seconds if alone else None,
                "fastest_peer": peer,
                "ratio": times.peers[peer] / seconds if peer else None,
                "limit": limit,
                "share_of_limit": shares[limit] if limit else None,
                "shares": shares,
                "others": times.peers | times.yardsticks,
            }
            self.cells.append(cell)

    def to_json(self) -> dict[str, Any]:
        rates = [{"target": t, "threads": n, **rate} for (t, n), rate in self.limits.items()]
        machine = {"fdem": __version__, "cpu": _cpu(), "limits": rates}
        return machine | {"results": self.cells, "sweeps": self.sweeps()}

    def sweeps(self) -> list[dict[str, Any]]:
        """For each sweep and target: the geometric mean of its ratios, and the worst of them."""
        groups: dict[tuple[str, str], list] = {}
        for cell in self.cells:
            if cell["sweep"]:
                groups.setdefault((cell["sweep"], cell["target"]), []).append(cell)
        return [
            {
                "sweep": sweep,
                "target": target,
                "cases": len(cells),
                "peer": cells[0]["fastest_peer"],
                "typical": statistics.geometric_mean(cell["ratio"] for cell in cells),
                "worst": (worst := min(cells, key=lambda cell: cell["ratio"]))["ratio"],
                "worst_case": worst["work"],
            }
            for (sweep, target), cells in groups.items()
        ]

    def text(self, works: str = "") -> str:
        """A row for each work that starts with this pattern, on the widest target."""
        header = ["work", "threads", "fdem", "fastest peer", "times as fast"]
        header += [f"with {target}" for target in self.targets[1:2]]
        header += ["share of the limit", "gain from two threads"]
        shown = (cell for cell in self.cells if re.match(works, cell["work"]) and not cell["sweep"])
        names = dict.fromkeys(cell["work"] for cell in shown)
        sweeps = [
            [
                s["sweep"],
                str(s["cases"]),
                s["peer"],
                _ratio(s["typical"]),
                _ratio(s["worst"]),
                s["worst_case"],
            ]
            for s in self.sweeps()
            if s["target"] == self.targets[0]
        ]
        tables = [
            _markdown(header, [*map(self._row, names)]),
            _markdown(["sweep", "cases", "peer", "typical", "worst", "which was"], sweeps),
        ]
        rate = next(iter(self.limits.values()))
        machine = (
            f"{_cpu()}, {self.targets[0]}. The limits of one thread: "
            f"copy {rate['copy'] / 1e9:.1f} GB/s, read {rate['read'] / 1e9:.1f} GB/s, "
            f"{rate['FMA'] / 1e9:.0f} G multiply-adds (FMA) a second."
        )
        return "\n\n".join([*filter(None, tables), machine])

    def _row(self, work: str) -> list[str]:
        own = [cell for cell in self.cells if cell["work"] == work]
        first = next((cell for cell in own if cell["ratio"]), own[0])
        ratios = {c["target"]: c["ratio"] for c in own if c["threads"] == first["threads"]}
        return [
            *(
                work,
                str(first["threads"]),
                _duration(first["seconds"]),
                first["fastest_peer"] or "",
            ),
            *(_ratio(ratios.get(target)) for target in self.targets[:2]),
            f"{first['share_of_limit']:.0%} of {first['limit']}" if first["limit"] else "",
            _ratio(next((cell["speed_up"] for cell in own if cell["speed_up"]), None)),
        ]


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["-" * 3] * len(header), *rows] if rows else []
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _ratio(value: float | None) -> str:
    return f"{value:.1f}x" if value else ""


def _duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.999 else f"{seconds:.3g} s"


def _cpu() -> str:
    with suppress(OSError):
        if name := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text("utf-8")):
            return name[1]
    return platform.processor() or platform.machine()
