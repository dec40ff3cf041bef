"""The times of races as one table, and as JSON."""

import platform
import re
from collections.abc import Iterator, Sequence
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
                "target": target,
                "threads": times.threads,
                "seconds": seconds,
                "speed_up": alone[0]["seconds"] / seconds if alone else None,
                "fastest_peer": peer,
                "ratio": times.peers[peer] / seconds if peer else None,
                "limit": limit,
                "share_of_limit": shares[limit] if limit else None,
                "others": times.peers | times.yardsticks,
            }
            self.cells.append(cell)

    def to_json(self) -> dict[str, Any]:
        rates = [{"target": t, "threads": n, **rate} for (t, n), rate in self.limits.items()]
        return {"fdem": __version__, "cpu": _cpu(), "limits": rates, "results": self.cells}

    def __str__(self) -> str:
        header = ["work", "threads", *self.targets, "fastest peer", "others"]
        rows = [header, ["-" * 3] * len(header), *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [" | ".join(map(str.ljust, row, widths)) for row in rows]
        legend = (
            "Times are in ms; ours have their ratio to the fastest peer and share of the limit."
        )
        return "\n".join([*(f"| {line} |" for line in lines), "", legend, _cpu(), *self._limits()])

    def _rows(self) -> Iterator[list[str]]:
        rows: dict[tuple[str, int], dict[str, Any]] = {}
        for cell in self.cells:
            rows.setdefault((cell["work"], cell["threads"]), {})[cell["target"]] = cell
        for (work, threads), cells in rows.items():
            first = next(iter(cells.values()))
            others = {name: f"{name} {_ms(seconds)}" for name, seconds in first["others"].items()}
            gain = f" ({first['speed_up']:.1f}x)" if first["speed_up"] else ""
            ours = [_ours(cells[target]) if target in cells else "" for target in self.targets]
            peer = others.pop(first["fastest_peer"], "")
            yield [
                "" if gain else work,
                f"{threads}{gain}",
                *ours,
                peer,
                "; ".join(others.values()),
            ]

    def _limits(self) -> Iterator[str]:
        for (target, threads), rate in self.limits.items():
            yield (
                f"{target}, {threads} thread{'s' * (threads > 1)}: copy {rate['copy'] / 1e9:.1f} "
                f"GB/s, read {rate['read'] / 1e9:.1f} GB/s, {rate['FMA'] / 1e9:.0f} G FMA/s"
            )


def _ours(cell: dict[str, Any]) -> str:
    ratio = f", {cell['ratio']:.1f}x" if cell["ratio"] else ""
    share = f", {cell['share_of_limit']:.0%} {cell['limit']}" if cell["limit"] else ""
    return _ms(cell["seconds"]) + ratio + share


def _ms(seconds: float) -> str:
    return f"{1e3 * seconds:.3g}" if seconds < 0.1 else f"{1e3 * seconds:,.0f}"


def _cpu() -> str:
    with suppress(OSError):
        if name := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return name[1]
    return platform.processor() or platform.machine()
