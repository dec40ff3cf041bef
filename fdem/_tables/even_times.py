"""Put series on evenly spaced times, without which their frequencies would be wrong."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._notes import warn
from .clocks import find_rate_change
from .pace import business_day_steps, has_rate, steps_spanned
from .sheet import Sheet
from .times import Times

_MIN_TIMES = 64  # fewer uneven times are usually a design, such as samples of blood after a dose
# A step is a pause if it is this many times the upper quartile of this many steps around it. A
# line across it would be a strong, slow signal, so it is closed up.
_PAUSE_RATIO = 8
_N_NEARBY_STEPS = 33
_MAX_GROWTH = 4  # of the number of times, where the median step is far below the mean
_MAX_STEP_RATIO = 1.5  # between the median step and one that is asked for in its place


def on_even_times(sheet: Sheet, wanted_step: float | None = None) -> Sheet:
    """Return a sheet of floats with gaps at its skipped times, and resampled if it is still uneven.

    It is resampled at its median step, or at `wanted_step` (in seconds for dates) if that is near.
    Pauses get no samples, and stay in the times.
    """
    sheet = _with_skipped_times(sheet)
    times = sheet.times
    n_times = len(times.values)
    if n_times < _MIN_TIMES or not times.is_known.all() or business_day_steps(times) is not None:
        return sheet
    if has_rate(times) and find_rate_change(times.offsets) is None:
        return sheet
    elapsed = without_pauses(times)
    if has_rate(Times(elapsed, "count", times.certainty)) and find_rate_change(elapsed) is None:
        return sheet
    paused = times.offsets - elapsed  # the time that has gone in pauses, by each row
    step = elapsed[-1] / (n_times - 1)
    rows = np.arange(n_times)
    if np.abs(elapsed / step - rows).max() < 1:  # stamps that are rounded or late, of even samples
        return sheet._replace(times=replace(times, values=times.after_first(step * rows + paused)))
    step = np.clip(np.median(np.diff(elapsed)), step / _MAX_GROWTH, step)
    if wanted_step and 1 / _MAX_STEP_RATIO < wanted_step / step < _MAX_STEP_RATIO:
        step = wanted_step
    even_offsets = step * np.arange(int(elapsed[-1] / step + 0.5) + 1)
    positions = np.interp(even_offsets, elapsed, rows)
    nearest_rows = positions.round().astype(int)
    warn(f"the times are uneven, so the series are interpolated at {len(positions)} even times")
    return sheet._replace(
        cells=interpolate_at(sheet.cells, positions),
        time=sheet.time.take(nearest_rows),
        times=replace(times, values=times.after_first(even_offsets + paused[nearest_rows])),
    )


def without_pauses(times: Times) -> NDArray:
    """Return the offsets of rising times, with each pause shortened to the steps around it."""
    import pandas as pd

    steps = np.diff(times.offsets)
    nearby = pd.Series(steps).rolling(_N_NEARBY_STEPS, 1, center=True).quantile(0.75).to_numpy()
    return np.append([0.0], np.where(steps > _PAUSE_RATIO * nearby, nearby, steps).cumsum())


def interpolate_at(values: NDArray, positions: NDArray) -> NDArray:
    """Return values (..., n_times) at fractional indices, on straight lines between neighbours.

    Beside a gap the nearer value is taken, so that gaps do not grow. A position of NaN gives NaN.
    """
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    indices = np.nan_to_num(positions)
    before = values[..., np.floor(indices).astype(int)]
    after = values[..., np.ceil(indices).astype(int)]
    fractions = (indices % 1).astype(values.dtype)
    with np.errstate(invalid="ignore", over="ignore"):
        lines = before + fractions * (after - before)
    lines = np.where(np.isfinite(lines), lines, np.where(fractions < 0.5, before, after))
    lines[..., np.isnan(positions)] = np.nan
    return lines


def _with_skipped_times(sheet: Sheet) -> Sheet:
    """Return a sheet of floats with a gap at each regular time for which the table has no row."""
    places = np.append([0], steps_spanned(sheet.times).cumsum())
    n_times = places[-1] + 1
    if n_times <= len(places):
        return sheet
    values = np.full((len(sheet.cells), n_times), np.nan, sheet.cells.dtype)
    values[:, places] = sheet.cells
    offsets = np.interp(np.arange(n_times), places, sheet.times.offsets)
    times = replace(sheet.times, values=sheet.times.after_first(offsets))
    last_labels = sheet.time.take(np.searchsorted(places, np.arange(n_times), "right") - 1)
    return sheet._replace(cells=values, time=last_labels, times=times)
