"""Acquisition systems' formats, read through SpikeInterface."""

import re
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._extras import require
from .recording import Recording

_BY_SUFFIX = {
    ".nwb": "nwb", ".rhd": "intan", ".rhs": "intan", ".plx": "plexon", ".pl2": "plexon2",
    ".smr": "spike2", ".smrx": "ced", ".rec": "spikegadgets", ".edf": "edf", ".brw": "biocam",
    ".abf": "axon", ".nex": "neuroexplorer", ".cbin": "compressedbinaryibl", ".nix": "nix",
    **{f".ns{n}": "blackrock" for n in range(1, 7)},
}  # fmt: skip
# Formats that are a folder, by a file that marks them.
_BY_MARKER = {
    "*.ap.meta": "spikeglx", "structure.oebin": "openephysbinary",
    "*.continuous": "openephyslegacy", "*.ncs": "neuralynx", "*.tsq": "tdt",
    "si_folder.json": "spikeinterface", ".zgroup": "spikeinterface",
}  # fmt: skip
_NO_SPIKES = re.compile(r"sync|\.lf$|lfp|nidq|ni-daq|adc|aux|digital|supply|stim", re.IGNORECASE)

_reading = threading.Lock()  # some readers seek in one open file


@dataclass(frozen=True, eq=False)
class ForeignSegment:
    recording: Any
    index: int
    shape: tuple[int, int]
    dtype: np.dtype

    def read(self, start: int, stop: int) -> NDArray:
        with _reading:
            traces = self.recording.get_traces(self.index, start_frame=start, end_frame=stop)
            return np.array(traces)


def is_spikeinterface(source: Any) -> bool:
    return hasattr(source, "get_traces") and hasattr(source, "get_num_segments")


def from_spikeinterface(foreign: Any) -> Recording:
    n_channels, dtype = foreign.get_num_channels(), np.dtype(foreign.get_dtype())
    segments = [
        ForeignSegment(foreign, i, (int(foreign.get_num_samples(i)), n_channels), dtype)
        for i in range(foreign.get_num_segments())
    ]
    positions = None
    if foreign.has_channel_location():
        positions = foreign.get_channel_locations(axes="xyz" if foreign.is_probe_3d() else "xy")
    groups = foreign.get_channel_groups()
    groups = None if groups is None else np.unique(groups, return_inverse=True)[1]
    gains = foreign.get_channel_gains()
    gains = None if gains is None else np.asarray(gains, float)
    return Recording(segments, float(foreign.get_sampling_frequency()), positions, groups, gains)


def recognise(path: Path) -> tuple[str, Path] | None:
    """The format of a file or folder, and the path that its reader takes."""
    if path.is_file():
        if path.suffix.lower() in _BY_SUFFIX:
            return _BY_SUFFIX[path.suffix.lower()], path
        if path.suffix in (".bin", ".meta") and path.with_suffix(".meta").exists():
            return "spikeglx", path.parent
        if path.name == "continuous.dat":
            labels = [p for p in path.absolute().parents[:3] if (p / "structure.oebin").exists()]
            return ("openephysbinary", labels[0]) if labels else None
    for marker, name in _BY_MARKER.items():
        if path.is_file() and path.match(marker):
            return name, path.parent
        for depth in range(4 if path.is_dir() else 0):
            found = sorted(path.glob("*/" * depth + marker))
            if found and name in ("spikeglx", "openephysbinary"):
                return name, path
            if len({file.parent for file in found}) == 1:
                return name, found[0].parent
    return None


def open_vendor(name: str, path: Path, stream: str | None, named: Path) -> Recording:
    """`named` is what the user gave, which may be one stream's file within `path`."""
    core = require("spikeinterface.core", "ephys")
    extractors = require("spikeinterface.extractors", "ephys")
    readers = require(
        "spikeinterface.extractors.extractor_classes", "ephys"
    ).recording_extractor_full_dict
    neo_names = require("spikeinterface.extractors.neoextractors", "ephys").neo_recording_class_dict
    if name not in readers and name != "spikeinterface":
        raise ValueError(f"there is no format {name!r}; choose from {', '.join(sorted(readers))}")
    try:
        if name == "spikeinterface":
            return from_spikeinterface(core.load(path))
        options = {}
        if name == "nwb" and stream:
            options["electrical_series_path"] = stream
        elif name in neo_names and len(streams := extractors.get_neo_streams(name, path)[0]) > 1:
            options["stream_name"] = stream or _spike_stream(streams, named)
        return from_spikeinterface(readers[name](path, **options))
    except ImportError:
        raise
    except Exception as error:  # each reader fails in its own way
        raise ValueError(f"{named} could not be read as {name}: {error}") from error


def _spike_stream(streams: list[str], named: Path) -> str:
    likely = [stream for stream in streams if not _NO_SPIKES.search(stream)]
    meant = [s for s in likely if s in named.name or s.split("#")[-1] == named.parent.name]
    if len(meant or likely) != 1:
        raise ValueError(f"it has the streams {streams}; choose one with stream_name")
    return (meant or likely)[0]
