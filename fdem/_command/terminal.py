"""What the commands show."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from tqdm import tqdm

from .._io.recording import Recording
from .._sorter.job import Progress
from .._sorter.results.spikes import SortedSpikes, Spikes

_MOST_ROWS = 40


@contextmanager
def progress_bar(name: str, recording: Recording) -> Iterator[Progress]:
    """A bar on standard error, if that is a terminal."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(
        desc=name, total=recording.n_samples, bar_format=layout, disable=None, leave=False
    ) as bar:

        def advance(done: int) -> None:
            bar.update(done - bar.n)
            if done == recording.n_samples:
                bar.close()  # before any warning is shown

        yield advance


def summary(result: Spikes, seconds: float) -> str:
    duration = result.n_samples / result.sampling_rate
    pace = f"in {duration:.1f} s of recording; it took {seconds:.2f} s."
    if not isinstance(result, SortedSpikes):
        return f"Found {len(result)} spikes {pace}"
    n_noise, units = np.sum(result.labels < 0), result.units
    lines = [f"Found {len(units)} units with {len(result) - n_noise} spikes {pace}"]
    if result.motion is not None:
        lines.append(f"Followed the cells over {result.motion._span_um:.0f} um of drift.")
    if len(units):
        lines += ["", "  unit  channel  spikes  rate (Hz)    SNR  refractory  verdict"]
    for number, unit in enumerate(units[:_MOST_ROWS]):
        lines.append(
            f"{number:6}{unit['channel']:9}{unit['n_spikes']:8}{unit['rate_hz']:11.1f}"
            f"{unit['snr']:7.1f}{unit['refractory_violations']:12.1%}  {unit['verdict']}"
        )
    if len(units) > _MOST_ROWS:
        lines.append(f"  and {len(units) - _MOST_ROWS} more in units.csv")
    if n_noise:
        lines.append(f"  {n_noise} more events belong to no unit, and have unit -1")
    return "\n".join([*lines, ""])
