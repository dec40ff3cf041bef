"""`welch` and `spectrogram`: SciPy's functions, for arrays, labelled data and recordings."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._checks import check_out, checked_axis, one_of, positive_number, real_array, truth_value
from ._io.mne import is_mne
from ._io.recording import Recording
from ._io.spikeinterface import is_spikeinterface
from ._labelled import Labelled, library_of
from ._notes import collect_warnings, warn
from ._spectra.averages import mean_power, median_power
from ._spectra.inputs import labelled_values, warn_of_bad_channels
from ._spectra.segmenting import checked_segmenting
from ._spectra.segments import SegmentSpectra
from ._spectra.signals import Signals, signals_of_array
from ._spectra.spectrogram import MODES, fill_spectrogram
from ._types import Signals as Source

Detrend = str | bool | Callable[[NDArray], NDArray] | None

_DAY_S = 86_400
_WEEK_DAYS = 7


class _DefaultAxis(int):
    """SciPy's default of -1, told apart from a -1 that the user gives to overrule the labels."""


_LAST_AXIS = _DefaultAxis(-1)


def welch(
    x: Source,
    fs: float | None = None,
    window: str | tuple | ArrayLike = "hann",
    nperseg: int | None = None,
    noverlap: int | None = None,
    nfft: int | None = None,
    detrend: Detrend = "constant",
    return_onesided: bool = True,
    scaling: str = "density",
    axis: int = _LAST_AXIS,
    average: str = "mean",
    *,
    n_threads: int | None = None,
) -> tuple[NDArray, NDArray]:
    """Estimate the power spectrum by averaging the periodograms of overlapping segments.

    The arguments and the values are those of `scipy.signal.welch`. A file is read in chunks, so it
    may be of any length.

    Parameters
    ----------
    x : array_like, labelled data, path, Recording or mne.io.Raw
        The signals. pandas, polars, xarray and MNE objects bring their time axis and rate. A
        recording also brings its units: microvolts for electrodes, volts from MNE.
    fs : float, optional
        The sampling rate in Hz. By default, that of the source, or else 1.
    window : str, tuple or array_like, default="hann"
        The taper: what `scipy.signal.get_window` takes, or the weights themselves.
    nperseg : int, optional
        Samples in a segment. By default, 256 or the number of weights.
    noverlap : int, optional
        Samples that neighbouring segments share. By default, ``nperseg // 2``.
    nfft : int, optional
        The length to which each segment is padded with zeros. By default, `nperseg`.
    detrend : {"constant", "linear", False} or callable, default="constant"
        What is removed from each segment. A function is given one segment of all signals, with
        time last, and returns it detrended.
    return_onesided : bool, default=True
        Whether to fold negative frequencies onto positive ones. Complex signals keep both.
    scaling : {"density", "spectrum"}, default="density"
        Squared units per Hz, or squared units.
    axis : int, default=-1
        The time axis of an array. The default lets labelled data and recordings name their own.
    average : {"mean", "median"}, default="mean"
        The median resists artefacts, and is corrected for its bias.
    n_threads : int, optional
        By default, the cores that the process may use. The result does not depend on it.

    Returns
    -------
    frequencies : ndarray of shape (n_frequencies,)
        In Hz.
    power : ndarray of shape (..., n_frequencies, ...)
        Frequency takes the place of time. For a recording it is (n_channels, n_frequencies).
        float32 for float32 and integers of up to 16 bits, else float64.

    Warns
    -----
    FdemWarning
        If segments hold NaN or inf, or span a pause in a recording. They are left out.

    Examples
    --------
    >>> hum = np.sin(2 * np.pi * 50 * np.arange(5000) / 1000)
    >>> frequencies, power = fdem.welch(hum, 1000, nperseg=200, scaling="spectrum")
    >>> print(frequencies[power.argmax()], power.max().round(3))
    50.0 0.5
    """
    one_of("average", average, ("mean", "median"))
    return_onesided = truth_value("return_onesided", return_onesided)
    source = _opened(x, fs, axis)
    if source.signals is None:
        return np.empty(source.array.shape), np.empty(source.array.shape)
    segmenting = checked_segmenting(
        source.signals.n_samples,
        source.sampling_rate,
        window=window,
        nperseg=nperseg,
        noverlap=noverlap,
        nfft=nfft,
        detrend=_segment_by_segment(detrend) if callable(detrend) else detrend,
        scaling=scaling,
        is_onesided=return_onesided and not source.signals.is_complex,
        overlap_divisor=2,
    )
    spectra = SegmentSpectra(source.signals, segmenting, n_threads, is_median=average == "median")
    power, counts = mean_power(spectra) if average == "mean" else median_power(spectra)
    spectra.warn_of_unusable(counts, "are left out of the average")
    power = spectra.two_sided(power).reshape(*source.signals.shape, -1)
    if source.axis != power.ndim - 1:
        power = np.moveaxis(power, -1, source.axis)
    return segmenting.frequencies(), power


def spectrogram(
    x: Source,
    fs: float | None = None,
    window: str | tuple | ArrayLike = ("tukey", 0.25),
    nperseg: int | None = None,
    noverlap: int | None = None,
    nfft: int | None = None,
    detrend: Detrend = "constant",
    return_onesided: bool = True,
    scaling: str = "density",
    axis: int = _LAST_AXIS,
    mode: str = "psd",
    *,
    out: NDArray | None = None,
    n_threads: int | None = None,
) -> tuple[NDArray, NDArray, NDArray]:
    """Compute the spectra of consecutive segments, to show how they change over time.

    The arguments and the values are those of `scipy.signal.spectrogram`.

    Parameters
    ----------
    x : array_like, labelled data, path, Recording or mne.io.Raw
        The signals, as for `welch`.
    fs : float, optional
        The sampling rate in Hz. By default, that of the source, or else 1.
    window : str, tuple or array_like, default=("tukey", 0.25)
        The taper: what `scipy.signal.get_window` takes, or the weights themselves.
    nperseg : int, optional
        Samples in a segment. By default, 256 or the number of weights.
    noverlap : int, optional
        Samples that neighbouring segments share. By default, ``nperseg // 8``.
    nfft : int, optional
        The length to which each segment is padded with zeros. By default, `nperseg`.
    detrend : {"constant", "linear", False} or callable, default="constant"
        What is removed from each segment. A function is given an array of segments, with their
        samples along `axis`, and returns them detrended.
    return_onesided : bool, default=True
        Whether to leave out the negative frequencies. Complex signals keep both.
    scaling : {"density", "spectrum"}, default="density"
        Squared units per Hz, or squared units; their square roots for amplitudes.
    axis : int, default=-1
        The time axis of an array. The default lets labelled data and recordings name their own.
    mode : {"psd", "complex", "magnitude", "angle", "phase"}, default="psd"
        Power; or the complex amplitude, its size, its angle, or its angle unwrapped over frequency.
    out : ndarray, optional
        Where to put `spectra`: an array of its shape and dtype that shares no memory with `x`. It
        may be a memory map. An earlier result has the layout that is fastest to fill.
    n_threads : int, optional
        By default, the cores that the process may use. The result does not depend on it.

    Returns
    -------
    frequencies : ndarray of shape (n_frequencies,)
        In Hz.
    times : ndarray of shape (n_segments,)
        The segments' centres, in seconds from the first sample. Pauses are not counted.
    spectra : ndarray of shape (..., n_frequencies, ..., n_segments)
        Frequency takes the place of time, and the segments come last. For a recording it is
        (n_channels, n_frequencies, n_segments). Its precision is as for `welch`.

    Warns
    -----
    FdemWarning
        If segments hold NaN or inf, or span a pause in a recording. Their spectra are NaN.

    Examples
    --------
    >>> pitch = np.repeat([100, 200], 500)
    >>> tones = np.sin(2 * np.pi * pitch * np.arange(1000) / 1000)
    >>> frequencies, times, power = fdem.spectrogram(tones, 1000, nperseg=250, noverlap=0)
    >>> print(times, frequencies[power.argmax(axis=0)])
    [0.125 0.375 0.625 0.875] [100. 100. 200. 200.]
    """
    one_of("mode", mode, MODES)
    return_onesided = truth_value("return_onesided", return_onesided)
    source = _opened(x, fs, axis)
    signals = source.signals
    if signals is None:
        shape = source.array.shape
        return np.empty(shape), np.empty(shape), np.empty(shape)
    if signals.is_complex and return_onesided:
        warn("Input data is complex, so both sides are returned; pass return_onesided=False.")
    segmenting = checked_segmenting(
        signals.n_samples,
        source.sampling_rate,
        window=window,
        nperseg=nperseg,
        noverlap=noverlap,
        nfft=nfft,
        detrend=_along_axis(detrend, axis) if callable(detrend) else detrend,
        scaling=scaling,
        is_onesided=return_onesided and not signals.is_complex,
        overlap_divisor=8,
    )
    spectra = SegmentSpectra(signals, segmenting, n_threads, is_power=mode == "psd")
    if callable(detrend) and not signals.is_file:  # SciPy gives it all segments in one call
        spectra.block_shape = (spectra.n_rows, segmenting.n_segments)
    frequencies = segmenting.frequencies()
    dtype = spectra.dtype if mode == "complex" else spectra.real
    shape = (*signals.shape[: source.axis], len(frequencies), *signals.shape[source.axis :])
    shape += (segmenting.n_segments,)
    if out is None:
        by_segment = _allocated((*signals.shape, segmenting.n_segments, len(frequencies)), dtype)
        out = np.moveaxis(by_segment, -1, source.axis)
    else:
        check_out(out, shape, dtype, source.array)
        by_segment = np.moveaxis(np.asarray(out), source.axis, -1)
    spectra.warn_of_unusable(fill_spectrogram(spectra, mode, by_segment), "are NaN")
    return frequencies, segmenting.times(), out


class _Source(NamedTuple):
    """What the user passed, ready to be cut into segments."""

    signals: Signals | None  # None for an empty array
    sampling_rate: float
    axis: int  # where frequency goes in the result, counted from 0
    array: NDArray  # the user's samples; empty for a recording


def _opened(x: Any, fs: Any, axis: int) -> _Source:
    """Return the signals in an array, a labelled object or a recording, with their rate."""
    if isinstance(fs, np.ndarray) and fs.size == 1:
        fs = fs.item()
    rate = None if fs is None else positive_number("fs", fs)
    if _is_recording(x):
        return _of_recording(x, rate, axis)
    library = None if type(x) is np.ndarray else library_of(x)
    if library is None or (library == "pandas" and np.iscomplexobj(x)):
        return _of_array(x, rate, axis)
    with collect_warnings() as cautions:
        labelled = labelled_values(x, None if axis is _LAST_AXIS else axis)
    if labelled is None:
        return _of_array(x, rate, axis)
    source = _of_array(labelled.values, rate or labelled.sampling_rate, labelled.time_axis)
    if cautions:  # the times may be uneven because they pause
        with collect_warnings() as recording_cautions:
            paused = _as_paused_recording(x, labelled, rate)
        if paused is not None and source.signals is not None:
            cautions = recording_cautions
            signals = replace(source.signals, pauses=_pauses(paused))
            source = source._replace(signals=signals, sampling_rate=paused.sampling_rate)
    for caution in cautions:
        warn(caution)
    return source


def _of_array(x: Any, rate: float | None, axis: int) -> _Source:
    """Return the signals along an axis of an array."""
    array = _as_numbers(x)
    axis = checked_axis(axis, array)
    return _Source(signals_of_array(array, axis) if array.size else None, rate or 1.0, axis, array)


def _as_paused_recording(x: Any, labelled: Labelled, rate: float | None) -> Recording | None:
    """Return a frame as the recording that its file would be, if that has pauses; else None."""
    from ._states.sources import ChangingRateError

    if library_of(x) == "mne" or labelled.values.ndim > 2:
        return None
    try:
        recording = _as_signals(x, rate)
    except ChangingRateError:
        raise
    except ValueError:  # the times are too disordered to show pauses
        return None
    is_same = recording.n_samples == labelled.values.shape[labelled.time_axis]
    return recording if is_same and len(_pauses(recording)) else None


def _as_signals(x: Any, rate: float | None, default_rate: float | None = None) -> Recording:
    """Open a source as `find_states` does, with errors that call the rate by its name here."""
    from ._states.sources import as_signals

    try:
        return as_signals(x, rate, default_rate)
    except ValueError as error:
        error.args = (str(error).replace("give sampling_rate", "give fs"),)
        raise


def _pauses(recording: Recording) -> NDArray:
    """Return the sample after each pause. Weekends and holidays in daily values are not pauses."""
    breaks = recording._clock.breaks
    is_daily = np.isclose(recording.sampling_rate * _DAY_S, 1)
    if is_daily and len(breaks) > 2 and np.median(np.diff(breaks)) < _WEEK_DAYS:
        return recording.segment_starts[1:]
    return breaks[1:]


def _as_numbers(x: Any) -> NDArray:
    """Return an array of real or complex numbers, in which masked values are NaN."""
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x) and x.dtype.kind in "biufc":
        return np.ma.filled(x.astype(np.result_type(x.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(x)
    except (TypeError, ValueError):
        return real_array("x", x)  # which names the cause
    return array if array.dtype.kind == "c" and array.ndim else real_array("x", array)


def _is_recording(x: Any) -> bool:
    """Return whether x is a path or an object that is read in chunks, or a list of those."""
    if type(x) is np.ndarray:
        return False
    first = x[0] if isinstance(x, list | tuple) and x else x
    if isinstance(first, str | os.PathLike | Recording):
        return True
    return is_mne(first) or is_spikeinterface(first)


def _of_recording(x: Any, rate: float | None, axis: int) -> _Source:
    """Return a recording's channels, in its stated units. A given rate overrules its own."""
    from ._states.channels import stated_scales  # these bring in every reader of files
    from ._states.sources import _is_table

    if axis != -1:
        raise ValueError(
            f"axis={axis!r} does not apply to a recording, whose channels come first in the "
            "result; leave axis out"
        )
    # A table needs the rate to be read, if its times are out of order; a header would refuse it.
    is_table = _is_table(x[0] if isinstance(x, list | tuple) else x)
    recording = _as_signals(x, rate if is_table else None, default_rate=rate or 1.0)
    if recording.n_samples == 0:
        raise ValueError("the recording has no samples; check the file")
    recording = _without_bad_channels(recording)
    signals = Signals(
        read=lambda rows, samples: _read(recording, samples).T[rows],
        shape=(recording.n_channels,),
        n_samples=recording.n_samples,
        dtype=recording.dtype,
        is_interleaved=True,
        is_file=True,
        pauses=_pauses(recording),
    )
    scales = stated_scales(recording)
    gains = np.array([scale.gain for scale in scales])
    offsets = np.array([scale.offset for scale in scales])
    if (gains != 1).any() or offsets.any():
        signals = replace(signals, gains=gains, offsets=offsets)
    return _Source(signals, rate or recording.sampling_rate, 1, np.empty(0))


def _without_bad_channels(recording: Recording) -> Recording:
    """Return a recording without its triggers and the channels that are marked as bad, and warn.

    Those of a probe are kept, so that the rows line up with its sites. So are any that the user has
    selected alone.
    """
    unused = recording._origin.unused
    if recording._origin.format not in ("mne", "edf") or len(unused) in (0, recording.n_channels):
        return recording
    warn_of_bad_channels([recording.channel_names[channel] for channel in sorted(unused)])
    return recording.select(channels=[c for c in range(recording.n_channels) if c not in unused])


def _read(recording: Recording, samples: slice) -> NDArray:
    """Return samples (n, channels), without the copy that `Recording.read` makes if possible."""
    index = int(np.searchsorted(recording.segment_starts, samples.start, "right")) - 1
    segment = recording._segments[index]
    first = int(recording.segment_starts[index])
    if samples.stop - first <= segment.shape[0]:
        return segment.read(samples.start - first, samples.stop - first)
    return recording.read(samples.start, samples.stop)


def _segment_by_segment(detrend: Callable[[NDArray], NDArray]) -> Callable[[NDArray], NDArray]:
    """Return a function of segments (..., segments, samples) that calls `detrend` on each."""

    def detrend_each(segments: NDArray) -> NDArray:
        """Detrend the segments one by one, in place, and return them."""
        for index in range(segments.shape[-2]):
            segments[..., index, :] = _detrended(detrend, segments[..., index, :])
        return segments

    return detrend_each


def _along_axis(detrend: Callable[[NDArray], NDArray], axis: int) -> Callable[[NDArray], NDArray]:
    """Return a function of segments (..., samples) that gives `detrend` the samples on `axis`."""
    return lambda segments: np.moveaxis(
        _detrended(detrend, np.moveaxis(segments, -1, axis)), axis, -1
    )


def _detrended(detrend: Callable[[NDArray], NDArray], segments: NDArray) -> NDArray:
    """Return what the user's function makes of the segments, which must have their shape."""
    result = np.asarray(detrend(segments))
    if result.shape != segments.shape:
        raise ValueError(
            f"detrend must return an array of the shape that it is given, {segments.shape}, "
            f"not {result.shape}"
        )
    return result


def _allocated(shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
    """Return an empty spectrogram, or say how to do without so much memory."""
    try:
        return np.empty(shape, dtype)
    except MemoryError:
        gigabytes = np.prod(shape, dtype=float) * dtype.itemsize / 1e9
        raise ValueError(
            f"the spectrogram would take {gigabytes:,.0f} GB, which is more than there is; lower "
            "noverlap or nfft, select a part of the recording, or pass a memory map as out"
        ) from None
