"""The TTL events of Open Ephys's two formats."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import cause_of
from ..lines import Edges, aligned, joined_edges, on_samples

_LEGACY_HEADER = 1024
_LEGACY = np.dtype(
    [
        ("time", "<i8"),
        ("", "V2"),
        ("kind", "u1"),
        ("", "V1"),
        ("is_on", "u1"),
        ("line", "u1"),
        ("", "V2"),
    ]
)
_LEGACY_TTL = 3


def ttl_lines(
    structure: Path, own: dict[str, Any], firsts: Sequence[int], lengths: Sequence[int]
) -> Edges:
    """Of every stream in a recording, for the stream `own`, whose segments start at these numbers.

    Its lines are TTL1 and on. Those of another stream or processor have its name before that.
    """
    stated, folder, ours = (
        json.loads(structure.read_bytes()),
        structure.parent,
        dict[str, NDArray](),
    )
    others = []
    for source in stated.get("events", ()):
        name, _, rest = source["folder_name"].partition("/")
        if not rest.startswith("TTL"):
            continue
        is_own = name == own["folder_name"].strip("/")
        prefix = "" if is_own else name + "/"
        lines = _binary_lines(folder / "events" / source["folder_name"], prefix)
        if is_own or _is_on_one_clock(source, own, stated["continuous"]):
            ours = joined_edges([ours, lines])
        else:
            others.append((name, source, lines))
    pieces = [ours]
    for name, source, lines in others:
        ratio = own["sample_rate"] / source["sample_rate"]
        # Streams start to be recorded together, and their clocks less exactly so.
        first = _first_number(folder / "continuous" / name)
        offsets = [0.0] if first is None else [firsts[0] - ratio * first]
        pulses = itertools.product(ours.values(), lines.values())
        pieces.append(aligned(lines, name, pulses, ratio, offsets))
    return {line: on_samples(at, firsts, lengths) for line, at in joined_edges(pieces).items()}


def _is_on_one_clock(source: dict[str, Any], own: dict[str, Any], streams: list[dict]) -> bool:
    """A processor that has no stream of its own counts the samples of the one that it is given."""
    name = source["folder_name"].partition("/")[0]
    if any(stream["folder_name"].strip("/") == name for stream in streams):
        return False
    is_named = source.get("stream_name") == own.get("stream_name")
    return is_named and source["sample_rate"] == own["sample_rate"]


def _binary_lines(folder: Path, prefix: str) -> Edges:
    """A state is a line's number, which is negative where it falls. Before 0.6 names differ."""
    names = ("states", "sample_numbers")
    if not (folder / "states.npy").exists():
        names = ("channel_states", "timestamps")
    if not (folder / f"{names[0]}.npy").exists():
        return {}
    try:
        states, numbers = (np.load(folder / f"{name}.npy").ravel() for name in names)
        return {f"{prefix}TTL{n}": numbers[states == n] for n in np.unique(states[states > 0])}
    except (OSError, ValueError, EOFError, IndexError) as error:
        raise ValueError(
            f"the events in {folder} cannot be read ({cause_of(error)}); copy them again"
        ) from None


def _first_number(stream: Path) -> int | None:
    for path in (stream / "sample_numbers.npy", stream / "timestamps.npy"):
        if path.is_file() and (numbers := np.load(path, mmap_mode="r")).dtype.kind in "iu":
            return int(numbers[0]) if len(numbers) else None
    return None


def legacy_lines(channel: Path, first: int, length: int) -> Edges:
    """Of this channel's experiment. Later ones have a number in their files' names."""
    *_, last = words = channel.stem.split("_")
    is_later = last.isdecimal() and len(words) > 2 and words[-2][-1:].isdecimal()
    ending = f"_{last}" if is_later else ""
    stream = "_".join(words[: -2 if is_later else -1])
    paths = (channel.with_name(f"{name}{ending}.events") for name in (stream, "all_channels"))
    if (path := next(filter(Path.is_file, paths), None)) is None:
        return {}
    count = max(path.stat().st_size - _LEGACY_HEADER, 0) // _LEGACY.itemsize
    events = np.fromfile(path, _LEGACY, count, offset=_LEGACY_HEADER * (count > 0))
    events = events[(events["kind"] == _LEGACY_TTL) & (events["is_on"] > 0)]
    return {
        f"TTL{line + 1}": on_samples(events["time"][events["line"] == line], [first], [length])
        for line in np.unique(events["line"]).tolist()
    }
