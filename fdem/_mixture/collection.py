"""Reading what the user passes to an estimator as a collection of series."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_array

from .._checks import listing, real_array
from .._kernels.arrays import precision
from .._labelled import as_labelled, library_of, refuse_channels_last
from .._tables.options import EvenTimes
from .parameters import Lengths
from .ragged import as_ragged, in_kernel_floats, is_ragged, precision_of

_RATE_TOLERANCE = 0.05  # months and quarters differ in length by a few per cent


@dataclass(frozen=True)
class Layout:
    """What a model remembers of the form of the series that it was fitted to."""

    channels: tuple[int, ...]  # () or (n_channels,); for images and matrices, (height,)
    length: int | None  # None if the lengths differed
    channel_names: tuple[str, ...] = ()
    stated_rate: float | None = None  # the sampling rate that the input's own labels gave


class Collection(NamedTuple):
    """Series with time as their last axis, and what their labels said."""

    series: Any  # an array, a list of arrays, or a Dask array
    layout: Layout
    names: tuple[str, ...] = ()  # of the series, if they were not the rows of the input
    column_names: NDArray | None = None  # of a frame with a series in each row
    bad_channels: tuple[str, ...] = ()

    @property
    def real(self) -> np.dtype:
        """The floating-point type of the results."""
        if isinstance(self.series, list):
            return precision_of(self.series)
        return precision(self.series.dtype)


def is_dask_array(X: Any) -> bool:
    """Return whether X is a Dask array, without importing Dask."""
    return type(X).__module__.startswith("dask.") and hasattr(X, "to_delayed")


def is_plain_array(X: Any) -> bool:
    """Return whether X is an array of native numbers that needs none of scikit-learn's checks."""
    if type(X) is not np.ndarray or X.ndim < 2 or X.size == 0:
        return False
    return (X.dtype.char in "fd" or X.dtype.kind in "iub") and X.dtype.isnative


def read_for_fit(X: Any, estimator: Any, kind: str, min_times: int) -> Collection:
    """Return the collection in X, checked for an estimator that needs `min_times` samples."""
    collection = _read(X, estimator, kind, (), min_times)
    is_unlabelled = isinstance(X, np.ndarray | list) and not collection.layout.channel_names
    if kind == "series" and is_unlabelled and isinstance(collection.series, np.ndarray):
        name = "X" if isinstance(X, np.ndarray) else "np.array(X)"
        refuse_channels_last(name, collection.series, "pass tuple(X)")
    length = collection.layout.length
    if length is not None and length < min_times:
        raise ValueError(
            "X must have shape (n_series, n_times) or (n_series, n_channels, n_times) with at "
            f"least {min_times} times, not {np.shape(collection.series)}"
        )
    return collection


def read_like(X: Any, estimator: Any, kind: str, fitted: Layout) -> Collection:
    """Return the collection in X, checked against the layout that the model was fitted to."""
    collection = _read(X, estimator, kind, fitted.channel_names, 1, fitted.stated_rate)
    layout = collection.layout
    is_same_length = layout.length == fitted.length
    if layout.channels != fitted.channels or (kind != "series" and not is_same_length):
        shape = (*layout.channels, layout.length or "any length")
        expected = (*fitted.channels, "any length" if kind == "series" else fitted.length)
        raise ValueError(
            f"each series in X has shape {shape}, but the model was fitted to {expected}; "
            "pass series of that shape"
        )
    if not is_same_length and (layout.length or Lengths.min_samples) < Lengths.min_samples:
        raise ValueError(  # scikit-learn's checks look for these words
            f"X has {layout.length} features, but {type(estimator).__name__} is expecting "
            f"{fitted.length or Lengths.min_samples} features as input. A series of another "
            f"length needs at least {Lengths.min_samples} samples"
        )
    rate = layout.stated_rate
    if rate and fitted.stated_rate and abs(rate / fitted.stated_rate - 1) > _RATE_TOLERANCE:
        raise ValueError(
            f"X has a sampling rate of {rate:g}, but the model was fitted at "
            f"{fitted.stated_rate:g}; resample X to that rate"
        )
    return collection


def _read(
    X: Any,
    estimator: Any,
    kind: str,
    channel_names: tuple[str, ...],
    min_times: int,
    rate: float | None = None,
) -> Collection:
    """Return any input as a collection, taking the named channels of a labelled one.

    Irregular times are resampled at `rate`, if it is near their own.
    """
    if is_plain_array(X) and X.shape[1] >= min_times:
        return Collection(X, _layout_of(X.shape))
    if is_dask_array(X):
        if np.isnan(X.shape).any():
            raise ValueError(
                "the Dask array's shape is unknown; call X.compute_chunk_sizes() first"
            )
        return Collection(X, _layout_of(X.shape))
    if type(X) is dict:
        raise ValueError("X is a dict; pass list(X.values()), whose order the labels will have")
    if kind == "series" and _is_list_of_frames(X):
        arrays, names, rate = _read_frames(X, channel_names, rate)
        collection = _read(arrays, estimator, kind, (), min_times)
        layout = replace(collection.layout, channel_names=names, stated_rate=rate)
        return collection._replace(layout=layout)
    if isinstance(X, list | tuple) and any(isinstance(one, np.ma.MaskedArray) for one in X):
        X = [np.ma.filled(np.ma.asarray(one, np.float64), np.nan) for one in X]
    if is_ragged(X):
        series = in_kernel_floats(as_ragged(X))
        channels = _layout_of((len(series), *series[0].shape[:-1], 1)).channels
        return Collection(series, Layout(channels, None))

    labelled = (
        as_labelled(X, None, channel_names, even=EvenTimes(rate)) if kind == "series" else None
    )
    if labelled is None:
        array = _as_array(X, estimator, min_times)
        return Collection(array, _layout_of(array.shape), column_names=_column_names(X))
    array = _as_array(labelled.series, estimator, min_times)
    plain = _layout_of(array.shape)
    layout = Layout(plain.channels, plain.length, labelled.channel_names, labelled.sampling_rate)
    has_rows = hasattr(X, "columns") and labelled.time_axis == 1 and array.shape == X.shape
    if has_rows:
        return Collection(array, layout, column_names=_column_names(X))
    return Collection(array, layout, labelled.names, bad_channels=labelled.bad_channels)


def _is_list_of_frames(X: Any) -> bool:
    """Return whether X holds a DataFrame for each series, or a pandas Series with times."""
    if not isinstance(X, list | tuple) or len(X) == 0:
        return False
    are_frames = all(hasattr(one, "columns") and library_of(one) for one in X)
    return are_frames or all(map(_is_series_with_times, X))


def _is_series_with_times(one: Any) -> bool:
    """Return whether this is a pandas Series whose index holds dates, durations or periods."""
    is_series = library_of(one) == "pandas" and hasattr(one, "index") and one.ndim == 1
    return is_series and one.index.inferred_type in ("datetime64", "date", "timedelta64", "period")


def _read_frames(
    frames: Any, channel_names: tuple[str, ...], fitted_rate: float | None
) -> tuple[list[NDArray], tuple[str, ...], float | None]:
    """Return each frame as an array (channels, times), with the channels' names and the rate.

    Named channels are put in the order of `channel_names`, or else of the first frame. Likewise,
    irregular times are resampled at `fitted_rate`, or else at that frame's rate. A pandas Series
    has no channels, and becomes an array (times,).
    """
    parts: list[Any] = [as_labelled(frames[0], even=EvenTimes(fitted_rate))]
    even = EvenTimes(fitted_rate or parts[0].sampling_rate)
    parts += [as_labelled(frame, even=even) for frame in frames[1:]]
    names = (channel_names or parts[0].names) if parts[0].time_axis == 0 else ()
    rate = parts[0].sampling_rate
    arrays = []
    for number, part in enumerate(parts):
        if names and sorted(part.names) != sorted(names):
            raise ValueError(
                f"frame {number} of X has the channels {listing(part.names)}, and not "
                f"{listing(names)}; give every frame the same columns"
            )
        if rate and part.sampling_rate and abs(part.sampling_rate / rate - 1) > _RATE_TOLERANCE:
            raise ValueError(
                f"frame {number} of X has a sampling rate of {part.sampling_rate:g}, and frame 0 "
                f"of {rate:g}; resample them to one rate"
            )
        is_reordered = names and part.names != names
        order = [part.names.index(name) for name in names] if is_reordered else slice(None)
        arrays.append(part.series[order])
    return arrays, names, rate


def _as_array(X: Any, estimator: Any, min_times: int) -> NDArray:
    """Return X as an array of at least two dimensions, with NaN for masked values."""
    if is_plain_array(X) and X.shape[1] >= min_times:
        return X
    if isinstance(X, np.ma.MaskedArray):
        values = real_array("X", X.data)
        X = np.where(X.mask, np.nan, values) if np.ma.is_masked(X) else values
    array = check_array(
        X,
        allow_nd=True,
        ensure_all_finite=False,
        ensure_min_features=min_times,
        estimator=estimator,
        input_name="X",
    )
    return np.asarray(in_kernel_floats(real_array("X", array)))


@lru_cache(maxsize=4)
def _layout_of(shape: tuple[int, ...]) -> Layout:
    """Return the layout of an array of this shape, which must be that of some series."""
    if len(shape) not in (2, 3) or 0 in shape:
        raise ValueError(
            f"X must have shape (n_series, n_times) or (n_series, n_channels, n_times), not {shape}"
        )
    return Layout(tuple(shape[1:-1]), shape[-1])


def _column_names(X: Any) -> NDArray | None:
    """Return a frame's column names if all are strings, as scikit-learn does."""
    columns = list(getattr(X, "columns", ()))
    if columns and all(isinstance(name, str) for name in columns):
        return np.array(columns, object)
    return None
