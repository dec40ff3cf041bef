"""Labelled data (pandas, polars, xarray and MNE) as arrays with a time axis, a rate and names.

None of those libraries is imported to recognise its objects, and a plain array returns at once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._checks import listing, whole_number
from ._notes import warn
from ._tables.options import EvenTimes

_TIME_DIMENSIONS = {
    "t",
    "time",
    "times",
    "date",
    "datetime",
    "timestamp",
    "year",
    "step",
    "lag",
    "hour",
}
_CHANNEL_DIMENSIONS = {"ch", "chan", "channel", "channels", "electrode", "sensor", "variable"}

# What marks an array of shape (n, a, b), with a > b, as (series, times, channels).
_MIN_USEFUL_TIMES = 9  # a shorter series has at most four frequencies
_MAX_CHANNELS_PER_TIME = 8  # a spike of 60 samples on a probe of 384 channels has 6.4
_SMOOTHER = 0.5  # the ratio of the mean squared steps along the two axes
_N_SERIES_INSPECTED = 16


class Labelled(NamedTuple):
    """The values of a labelled object, and what its labels say about them."""

    values: NDArray  # with its axes in the object's own order, and without bad channels
    time_axis: int  # counted from 0
    sampling_rate: float | None = None  # in Hz for dates and durations, else per unit of the times
    names: tuple[str, ...] = ()  # of the series, if they have any
    channel_names: tuple[str, ...] = ()  # of the channels that are kept, if there are channels
    bad_channels: tuple[str, ...] = ()  # the names of those that are left out
    channel_axis: int | None = None

    @property
    def series(self) -> NDArray:
        """Return a view of the values as (n_series, [n_channels,] n_times), or as (n_times,)."""
        if self.channel_axis is None:
            return np.moveaxis(self.values, self.time_axis, -1)
        return np.moveaxis(self.values, (self.channel_axis, self.time_axis), (-2, -1))


def as_labelled(
    data: Any,
    axis: int | None = None,
    channels: Sequence[str] = (),
    default_axis: int = -1,
    even: EvenTimes | None = None,
) -> Labelled | None:
    """Return the values and labels of a pandas, polars, xarray or MNE object, or else None.

    `axis` is the time axis, if the user gave one, and overrules the labels. `default_axis`, which
    is 0 or -1, holds where the labels show no times. `channels` names the channels to take, in
    order, as when a fitted model meets new data. With `even`, the series are put on even times.
    """
    if type(data) is np.ndarray:
        return None
    library = library_of(data)
    if library in ("pandas", "polars") and (
        hasattr(data, "to_frame") or hasattr(type(data), "columns")
    ):
        return _from_frame(data, axis, default_axis, even)
    if library == "xarray" and hasattr(data, "coords"):
        return _from_xarray(data, axis, channels, default_axis, even)
    if library == "mne" and hasattr(data, "get_data") and hasattr(data, "times"):
        return _from_mne(data, axis, channels)
    return None


def library_of(data: Any) -> str | None:
    """Return the name of the labelling library that an object's class comes from, if any."""
    for ancestor in type(data).__mro__:
        package = ancestor.__module__.partition(".")[0]
        if package in ("pandas", "polars", "xarray", "mne"):
            return package
    return None


def refuse_channels_last(name: str, array: NDArray, otherwise: str) -> None:
    """Raise a ValueError if an array looks like (series, times, channels), as tslearn has it.

    `otherwise` tells the user how to insist that time is the last axis, as "give axis=-1".
    """
    if array.ndim != 3 or array.shape[1] <= array.shape[2] or array.size == 0:
        return
    _, n_middle, n_last = array.shape
    if n_middle < _MIN_USEFUL_TIMES and n_last > 1:
        return
    is_too_short = n_last < _MIN_USEFUL_TIMES or n_middle >= _MAX_CHANNELS_PER_TIME * n_last
    if is_too_short or _is_smoother_along_middle(array):
        raise ValueError(
            f"{name} has shape {array.shape}, which looks like (series, times, channels), but time "
            f"must be the last axis; pass {name}.transpose(0, 2, 1). If it really has {n_middle} "
            f"channels of {n_last} samples, {otherwise}"
        )


def _is_smoother_along_middle(array: NDArray) -> bool:
    """Return whether neighbours along axis 1 are much more alike than those along axis 2."""
    sample = np.asarray(array[:_N_SERIES_INSPECTED], np.float64)
    with np.errstate(all="ignore"):
        along_middle = np.nansum(np.diff(sample, axis=1) ** 2)
        along_last = np.nansum(np.diff(sample, axis=2) ** 2)
    return bool(along_middle < _SMOOTHER * along_last)


def _from_frame(
    frame: Any, axis: int | None, default_axis: int, even: EvenTimes | None
) -> Labelled:
    """Return the series of a pandas or polars frame, or of one of its columns."""
    from ._tables.frames import frame_series

    n_axes = len(getattr(frame, "shape", (0, 0)))
    if axis is not None:
        axis = whole_number("axis", axis, minimum=-n_axes, maximum=n_axes - 1) % n_axes
    is_column = n_axes == 1 and getattr(getattr(frame, "index", None), "nlevels", 1) == 1
    axis = 0 if is_column else axis
    values, time_axis, rate, names = frame_series(frame, axis, default_axis, even)
    if n_axes == 1 and values.shape[1] == 1:
        return Labelled(values[:, 0], 0, rate)
    return Labelled(values, time_axis, rate, names)


def _from_xarray(
    array: Any, axis: int | None, channels: Sequence[str], default_axis: int, even: EvenTimes | None
) -> Labelled:
    """Return the series of a DataArray, or of a Dataset's variables."""
    from ._tables.frames import along_labels

    if hasattr(array, "data_vars"):
        array = array.to_dataarray("variable")
    if array.ndim == 0:
        raise ValueError("the DataArray is a single number; pass one with a dimension of times")
    if axis is None:
        time = _time_dimension(array, default_axis)
    else:
        time = array.dims[whole_number("axis", axis, minimum=-array.ndim, maximum=array.ndim - 1)]
    others = [dimension for dimension in array.dims if dimension != time]
    channel = None
    if len(others) == 2:
        named = [other for other in others if str(other).lower() in _CHANNEL_DIMENSIONS]
        channel = (named or others)[-1]
        others.remove(channel)

    def labels(dimension: Any) -> tuple[str, ...]:
        """Return a dimension's coordinates as text, or nothing if it has none."""
        return tuple(map(str, array[dimension].values)) if dimension in array.coords else ()

    if channels and labels(channel):
        array = array.isel({channel: _positions(labels(channel), channels)})
    values = np.asarray(array.values)
    rate = None
    if time in array.indexes:
        unit = array[time].attrs.get("units")
        times = array.indexes[time].rename(f"{time} ({unit})" if unit else time)
        even = even if values.dtype.kind in "biuf" else None
        values, rate = along_labels(values, array.dims.index(time), times, even)
    return Labelled(
        values,
        array.dims.index(time),
        rate,
        names=labels(others[0]) if others else (),
        channel_names=labels(channel),
        channel_axis=None if channel is None else array.dims.index(channel),
    )


def xarray_as_frame(array: Any) -> Any:
    """Return a DataArray or Dataset as a pandas frame, with time down it and a channel a column."""
    if hasattr(array, "data_vars"):
        array = array.to_dataarray("variable").transpose(..., "variable")
    if array.ndim not in (1, 2):
        raise ValueError(f"a recording has a time and a channel dimension, not {array.dims}")
    time = _time_dimension(array, 0)
    frame = array.transpose(time, ...).to_pandas()
    unit = array[time].attrs.get("units")
    name = f"time ({unit})" if unit else time
    return frame.rename_axis(name if time in array.coords else None)


def _time_dimension(array: Any, default_axis: int) -> Any:
    """Return the last dimension that has dates, durations or a name for time."""
    timed = [
        dimension
        for dimension in array.dims
        if array[dimension].dtype.kind in "Mm" or str(dimension).lower() in _TIME_DIMENSIONS
    ]
    return timed[-1] if timed else array.dims[default_axis]


def _from_mne(data: Any, axis: int | None, channels: Sequence[str]) -> Labelled:
    """Return the good channels of Epochs, or of an Evoked or a Raw, whose series they are."""
    kinds = dict(zip(data.ch_names, data.get_channel_types(), strict=True))
    bad = tuple(name for name in kinds if name in data.info["bads"] or kinds[name] == "stim")
    kept = tuple(channels) or tuple(name for name in kinds if name not in bad)
    if not kept:
        raise ValueError("every channel is a trigger or is marked as bad; check info['bads']")
    if needed := [name for name in kept if name in bad]:
        warn(f"channel {listing(needed)} is marked as bad, but the fitted model needs it")
    import mne  # which the caller has imported already

    with mne.use_log_level("error"):
        values = data.get_data(picks=_positions(data.ch_names, kept))
    if axis not in (None, -1, values.ndim - 1):
        raise ValueError(f"time is the last axis of MNE's data, not axis {axis}; leave axis out")
    rate = float(data.info["sfreq"])
    left_out = tuple(name for name in bad if name not in kept)
    if values.ndim == 2:
        return Labelled(values, 1, rate, names=kept, bad_channels=left_out)
    return Labelled(values, 2, rate, channel_names=kept, bad_channels=left_out, channel_axis=1)


def _positions(present: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return the position of each wanted channel among those that are present."""
    if absent := [name for name in wanted if name not in present]:
        raise ValueError(
            f"the data lack channel {listing(absent)}; pass the channels that were fitted"
        )
    return [list(present).index(name) for name in wanted]
