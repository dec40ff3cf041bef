"""From whatever the user has to a Recording."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._checks import positive_number, real_array, whole_number
from .._limits import MOST_CHANNELS
from .formats import open_npy, open_raw, open_wav
from .recording import Recording, Segment
from .segments import array_segment
from .vendors import from_spikeinterface, is_spikeinterface, open_vendor, recognise


def open_recording(
    path: str | os.PathLike | Sequence[str | os.PathLike],
    sampling_rate: float | None = None,
    n_channels: int | None = None,
    dtype: DTypeLike | None = None,
    *,
    format_name: str | None = None,
    stream_name: str | None = None,
) -> Recording:
    """Open a recording without reading it.

    Parameters
    ----------
    path : path, or a list of paths
        ``.wav``; ``.npy`` of shape (n_samples, n_channels) or (n_samples,); a file or folder of
        an acquisition system, such as SpikeGLX or Open Ephys; or else headerless binary with the
        channels interleaved. A list gives one segment a file.
    sampling_rate : float, optional
        In Hz. Needed for .npy and headerless files.
    n_channels : int, optional
        Needed for headerless files.
    dtype : dtype, optional
        Needed for headerless files: "int16", "float32", ">i2" for big-endian, and so on.
    format_name : str, optional
        SpikeInterface's name for a format that is not recognised, such as "maxwell".
    stream_name : str, optional
        Where the recording has several streams that may hold spikes.

    Returns
    -------
    recording
        With `sampling_rate`, `n_samples`, `n_channels`, `shape`, `dtype`, `segment_starts`,
        `channel_positions` and `channel_groups`; and ``read(start, stop)``, which returns an
        array of shape (stop - start, n_channels).

    Raises
    ------
    ValueError
        If an option is missing or contradicts the file.

    Warns
    -----
    UserWarning
        If a file is shorter than its header says, or a headerless one looks scrambled.
    """
    return as_recording(
        path, sampling_rate, n_channels, dtype, format_name=format_name, stream_name=stream_name
    )


def as_recording(
    source: Any,
    sampling_rate: float | None,
    n_channels: int | None = None,
    dtype: DTypeLike | None = None,
    *,
    format_name: str | None = None,
    stream_name: str | None = None,
    usual_rate: float | None = None,
) -> Recording:
    """Open a path, an array, a Recording, or a list of them as the segments of one."""
    if sampling_rate is not None:
        sampling_rate = positive_number("sampling_rate", sampling_rate)
    if n_channels is not None:
        n_channels = whole_number("n_channels", n_channels, minimum=1, maximum=MOST_CHANNELS)
    sample_type = None if dtype is None else _sample_type(dtype)
    segments: list[Segment] = []
    positions = groups = microvolts = None
    for part in _parts(source):
        name = os.fspath(part) if isinstance(part, str | os.PathLike) else "the recording"
        whole = _open_whole(part, n_channels, sample_type, format_name, stream_name)
        opened, rate = (
            (whole._segments, whole.sampling_rate)
            if whole
            else _open(part, n_channels, sample_type)
        )
        if whole and not segments:
            positions, groups = whole.channel_positions, whole.channel_groups
            microvolts = whole.microvolts
        if rate is not None and sampling_rate not in (None, rate):
            raise ValueError(
                f"{name} is sampled at {rate:g} Hz, not {sampling_rate:g}; leave sampling_rate "
                "out, and join only files of one rate"
            )
        sampling_rate = sampling_rate or rate
        for segment in opened:
            _check_layout(segment, name, n_channels, sample_type)
            segments.append(segment)
    if len({segment.shape[1] for segment in segments}) > 1:
        counts = ", ".join(str(segment.shape[1]) for segment in segments)
        raise ValueError(f"the segments have {counts} channels; join only files of one probe")
    if (sampling_rate := sampling_rate or usual_rate) is None:
        raise ValueError("the recording does not state its rate; give sampling_rate, in Hz")
    return Recording(segments, float(sampling_rate), positions, groups, microvolts)


def _parts(source: Any) -> Sequence[Any]:
    if not isinstance(source, list | tuple):
        return [source]
    if not source:
        raise ValueError("the list of files is empty; give at least one")
    is_segment = (
        isinstance(source[0], str | os.PathLike | Recording)
        or is_spikeinterface(source[0])
        or np.ndim(source[0]) == 2
    )
    return source if is_segment else [source]


def _open_whole(
    part: Any, n_channels: int | None, dtype: np.dtype | None, name: str | None, stream: str | None
) -> Recording | None:
    """The source, if it is of a kind that describes itself."""
    if isinstance(part, Recording):
        return part
    if is_spikeinterface(part):
        return from_spikeinterface(part)
    if not isinstance(part, str | os.PathLike) or not (path := Path(part)).exists():
        return None
    if path.suffix in (".bin", ".dat") and n_channels and dtype is not None and not name:
        return None  # described by the user
    known = (name, path) if name else recognise(path)
    return open_vendor(*known, stream, path) if known else None


def _open(
    part: Any, n_channels: int | None, dtype: np.dtype | None
) -> tuple[Sequence[Segment], float | None]:
    """The segments of one source, and its sampling rate if it states one."""
    if not isinstance(part, str | os.PathLike):
        samples = real_array("the recording", part)
        if samples.ndim > 2 or 0 in samples.shape[1:]:
            raise ValueError(f"a recording has shape (n_samples, n_channels), not {samples.shape}")
        return [array_segment(samples if samples.ndim == 2 else samples[:, None])], None
    path = Path(part)
    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder with no one known recording; name its file, or format_name"
        )
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}; check the path")
    if not path.is_file():  # opening a pipe would wait for ever
        raise ValueError(f"{path} is a pipe or a device, and is read many times; copy it to a file")
    match path.suffix.lower():
        case ".wav" | ".rf64" | ".w64":
            segment, rate = open_wav(path)
            return [segment], rate
        case ".npy":
            return [open_npy(path)], None
        case ".npz":
            raise ValueError(f"{path} is an archive; save the traces in it as .npy, with np.save")
    return [open_raw(path, n_channels, dtype)], None


def _sample_type(dtype: DTypeLike) -> np.dtype:
    try:
        if np.dtype(dtype).kind in "iuf":
            return np.dtype(dtype)
    except (TypeError, SyntaxError):
        pass
    raise ValueError(f"dtype must be a type of real number, as int16 or float32, not {dtype!r}")


def _check_layout(
    segment: Segment, name: str, n_channels: int | None, dtype: np.dtype | None
) -> None:
    n_samples, width = segment.shape
    if n_channels not in (None, width):
        raise ValueError(f"{name} has {width} channels, not {n_channels}; leave n_channels out")
    if dtype is not None and dtype != segment.dtype:
        raise ValueError(f"{name} holds {segment.dtype}, not {dtype}; leave dtype out")
    if width > MOST_CHANNELS:
        raise ValueError(
            f"{name} has {width} channels of {n_samples} samples, and the limit is "
            f"{MOST_CHANNELS} channels; if time runs across, transpose it"
        )
