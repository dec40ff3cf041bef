"""Open Ephys's binary format: node/experiment/recording/continuous/stream/continuous.dat."""

import json
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import cause_of
from ..._extras import require
from ..._notes import collect_warnings, warn
from ..clock import Clock, DeferredClock, as_stated, join_clocks
from ..formats import whole_frames
from ..lines import LineSource
from ..probes import of_probeinterface
from ..recording import Origin, Recording
from ..segments import Segment, select_channels
from ..stamps import count_stale_numbers, cut_at_jumps, fit_clock
from ..sync.alignment import count_losses
from .openephys_events import read_events, read_losses
from .openephys_files import (
    sample_numbers,
    settings_of,
    stamps_each_second,
    sync_messages,
    synchronised_stamps,
    valid_stamps,
)
from .streams import Stream, files_under, may_have_spikes

_STRUCTURE = "structure.oebin"
# The endings that neo gives the streams of other channels, by their names or their `type`.
_ENDINGS = {"SYNC": "SYNC", "AUX": "_AUX", "ADC": "_ADC"}
_TYPES = {1: "_AUX", 2: "_ADC"}
_MICROVOLTS = {"uV": 1.0, "mV": 1e3, "V": 1e6}
_Geometry = tuple[NDArray | None, NDArray | None, dict[int, str]]  # positions, groups, references
_BANK = 384  # sites of a Neuropixels
_UNPLACED: _Geometry = None, None, {}


class _File(NamedTuple):
    """One stream of one recording."""

    recording: Path  # the folder that holds its structure
    info: dict[str, Any]

    @property
    def folder(self) -> Path:
        return self.recording / "continuous" / self.info["folder_name"]


def structure_above(path: Path) -> Path | None:
    """Return the structure file of the recording that a file or folder lies in, if any."""
    path = path.absolute()
    folders = [path, *path.parents][:4]
    return next((f / _STRUCTURE for f in folders if (f / _STRUCTURE).is_file()), None)


def streams(path: Path, asked: str | None) -> list[Stream]:
    """List the streams. Recordings are segments; experiments restart the clock, and stay apart."""
    above = structure_above(path)
    files = [
        _File(structure.absolute().parent, info)
        for structure in ([above] if above else files_under(path, _STRUCTURE, 5))
        for info in json.loads(structure.read_bytes())["continuous"]
    ]
    named = path.absolute() if path.is_dir() else path.absolute().parent
    if not asked:
        files = [file for file in files if file.folder == named] or files
    files = [file for file in files if (file.folder / "continuous.dat").is_file()]
    experiments = {file.recording.parent for file in files}
    by_name: dict[str, list[_File]] = {}
    for file in files:
        by_name.setdefault(_stream_name(file, experiments), []).append(file)
    return [
        Stream(
            name + ending,
            partial(_open, recordings, ending),
            has_spikes=not ending and may_have_spikes(recordings[0].folder.name),
            is_side=bool(ending),
        )
        for name, recordings in by_name.items()
        for ending in dict.fromkeys(map(_ending, recordings[0].info["channels"]))
    ]


def _stream_name(file: _File, experiments: set[Path]) -> str:
    """Name a stream, with as many of its folders as it takes to tell it from the others."""
    experiment = file.recording.parent
    node = experiment.parent
    has_node = node.name.startswith("Record")
    name = f"{node.name}#{file.folder.name}" if has_node else file.folder.name
    if len({other.name for other in experiments}) > 1:
        name = f"{experiment.name}/{name}"
    has_several_sessions = len({other.parent.parent for other in experiments}) > 1
    if not has_node:
        has_several_sessions = len({other.parent for other in experiments}) > 1
    session = node.parent if has_node else node
    return f"{session.name}/{name}" if has_several_sessions else name


def _ending(channel: dict[str, Any]) -> str:
    """Return the ending of a channel's stream name: none for electrodes, or for a card's inputs."""
    if channel["channel_name"].startswith("AI"):
        return ""
    named = (ending for word, ending in _ENDINGS.items() if word in channel["channel_name"])
    return next(named, _TYPES.get(channel.get("type", 0), ""))


def _open(files: list[_File], ending: str) -> Recording:
    """Open one kind of channel of a stream's recordings, as segments."""
    info = files[0].info
    rate = float(info["sample_rate"])
    names = [channel["channel_name"] for channel in info["channels"]]
    columns = [c for c, channel in enumerate(info["channels"]) if _ending(channel) == ending]
    segments = []
    clocks: list[Clock | DeferredClock] = []
    lines = []
    n_samples = 0
    for file in files:
        file_names = [channel["channel_name"] for channel in file.info["channels"]]
        if file_names != names or file.info["sample_rate"] != rate:
            raise ValueError(
                f"{file.recording.name} has other channels than {files[0].recording.name}, or "
                "another rate; name just the recordings that belong together"
            )
        whole = whole_frames(file.folder / "continuous.dat", len(names), np.dtype("<i2"))
        parts, clock = _cut_by_numbers(select_channels(whole, columns), file.folder, rate)
        firsts = np.rint(clock.start_times_s * rate).astype(np.int64).tolist()
        lengths = [part.shape[0] for part in parts]
        read = partial(read_events, file.recording / _STRUCTURE, file.info, firsts, lengths)
        lines.append(LineSource(read).shifted(n_samples))
        synchronised = _synchronise(file.folder, firsts, lengths, rate)
        correct = partial(_with_losses, clock, file, firsts, lengths)
        clocks.append(synchronised or DeferredClock(clock, correct))
        segments += parts
        n_samples += whole.shape[0]
    positions, groups, unused = _UNPLACED if ending else _geometry(files[0], len(columns))
    origin = Origin(
        channel_names=tuple(names[c] for c in columns), unused=unused, lines=tuple(lines)
    )
    microvolts = np.array([_microvolts(info["channels"][c]) for c in columns])
    joined = join_clocks(clocks, _date(files[0].recording, as_stated(clocks[0]).seconds[0]))
    return Recording(segments, rate, positions, groups, microvolts, origin, joined)


def _with_losses(clock: Clock, file: _File, firsts: list[int], lengths: list[int]) -> Clock:
    """Return the clock with a pause wherever the sync pulse shows that samples are missing."""
    try:
        with collect_warnings():
            losses = read_losses(file.recording / _STRUCTURE, file.info, firsts, lengths)
    except (OSError, KeyError, ValueError):  # `events` reports those, and a sort can go on
        return clock
    return count_losses(clock, losses, float(file.info["sample_rate"]), file.folder.name)


def _microvolts(channel: dict[str, Any]) -> float:
    """Return a channel's gain. Without a unit, electrodes are in microvolts and others in volts."""
    is_electrode = not _ending(channel) and not channel["channel_name"].startswith("AI")
    default = 1 if is_electrode else 1e6
    return channel["bit_volts"] * _MICROVOLTS.get(channel.get("units", ""), default)


def _cut_by_numbers(whole: Segment, folder: Path, rate: float) -> tuple[list[Segment], Clock]:
    """Cut a stream wherever its sample numbers jump. Return the segments and their clock."""
    numbers = sample_numbers(folder)
    if numbers is None:
        return [whole], Clock.of_segments([whole], rate)
    return cut_at_jumps(
        whole,
        lambda start, stop: numbers[start:stop],
        len(numbers),
        rate,
        Path(numbers.filename),  # type: ignore[attr-defined]
        count_stale_numbers(numbers, rate),
    )


def _synchronise(folder: Path, firsts: list[int], lengths: list[int], rate: float) -> Clock | None:
    """Return the clock on the main stream's time, or None without synchronised stamps to go by.

    The segments have these `lengths`, and start at the sample numbers `firsts`.
    """
    numbers = sample_numbers(folder)
    stamps = synchronised_stamps(folder)
    if numbers is None or stamps is None:
        return None
    numbers, stamps = stamps_each_second(numbers, stamps, rate)
    numbers, stamps = valid_stamps(numbers, stamps, rate)
    if len(numbers) == 0 or np.abs(stamps - numbers / rate).max() < 0.01 / rate:
        return None  # it is the main stream, or was never in sync
    fitted = fit_clock(numbers - numbers[0], stamps, int(numbers[-1] - numbers[0]) + 1, rate)
    parts = []
    for first, length in zip(firsts, lengths, strict=True):
        start = first - int(numbers[0])
        part = fitted.select(start, start + length)
        # The stated start of a segment stays its sample number, as other readers have it.
        stated = part.seconds - part.seconds[0] + first / rate
        parts.append(replace(part, segment_starts=np.zeros(1, np.int64), stated_seconds=stated))
    return Clock.join(parts)


def _date(recording: Path, start_s: float) -> datetime | None:
    """Return when the clock read 0, given the time on it at which a recording starts."""
    stated = re.search(r"1970 UTC\): (\d{1,14})\b", sync_messages(recording))
    if not stated:
        return None
    return datetime.fromtimestamp(int(stated[1]) / 1000, UTC) - timedelta(seconds=start_s)


def _geometry(file: _File, n_channels: int) -> _Geometry:
    """Return a stream's positions, groups and reference sites. Only Neuropixels state them."""
    settings = settings_of(file.recording)
    if not settings.is_file() or not re.search(rb"<(NP_PROBE|NEUROPIXELS)", settings.read_bytes()):
        return _UNPLACED
    library = require("probeinterface", "ephys")
    stream = file.folder.name
    try:
        if "NI-DAQ" in stream or not library.has_neuropixels_probes(settings, stream_name=stream):
            return _UNPLACED
        probe = library.read_openephys_neuropixels(settings, stream_name=stream)
        if probe.get_contact_count() != n_channels:
            raise ValueError(f"it has {probe.get_contact_count()} sites for {n_channels} channels")
        return *of_probeinterface([probe], n_channels, settings), _references(probe)
    except Exception as error:  # it fails in many ways on a probe that it does not know
        warn(f"the probe in {settings} is not known ({cause_of(error)}); give channel_positions")
        return _UNPLACED


def _references(probe: Any) -> dict[int, str]:
    """Return the channel that a Neuropixels 1 gives to its reference, by imec's table."""
    table = resources.files("probeinterface") / "resources" / "neuropixels_probe_features.json"
    parts = json.loads(table.read_bytes())["neuropixels_probes"] if table.is_file() else {}
    channel = int(parts.get(probe.annotations.get("part_number"), {}).get("on_shank_ref_chan", -1))
    wiring = zip(probe.contact_ids, probe.device_channel_indices.tolist(), strict=True)
    # Site k of each bank is wired to channel k.
    sites = ((int(name.rpartition("e")[2]), column) for name, column in wiring)
    return {column: "a reference site" for site, column in sites if site % _BANK == channel}
