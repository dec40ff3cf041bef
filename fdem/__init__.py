"""Cluster time series by their spectra, and sort the spikes in long recordings."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _kernels  # noqa: F401  (fails here, and says how to build, in an unbuilt checkout)

if TYPE_CHECKING:
    from ._io.opening import open_recording
    from ._io.recording import Recording
    from ._loading import load
    from ._mixture.selection import Selection
    from ._mixture.slowness_mixture import SlownessMixture
    from ._mixture.spectral_mixture import SpectralMixture
    from ._notes import FdemWarning
    from ._report.plots import plot_selection, plot_spectra
    from ._slowness import sliding_slowness, slowness
    from ._slowness_stream import SlownessStream
    from ._sorter.api import detect_spikes, sort_spikes
    from ._sorter.check import Check, check_sorting
    from ._sorter.core.trajectory import Motion
    from ._sorter.online import LiveSpikes, OnlineSorter
    from ._sorter.plugin import register_sorter
    from ._sorter.results.spikes import Spikes
    from ._sorter.sorting import Sorting
    from ._sorter.tracks import Tracks, match_units
    from ._spectra.periodogram import periodogram
    from ._states.api import find_states
    from ._states.online import OnlineStates
    from ._states.result import States
    from ._tables.frames import read_table
    from ._welch import spectrogram, welch

__version__ = "0.4.0"

__all__ = [
    "Check",
    "FdemWarning",
    "LiveSpikes",
    "Motion",
    "OnlineSorter",
    "OnlineStates",
    "Recording",
    "Selection",
    "SlownessMixture",
    "SlownessStream",
    "Sorting",
    "SpectralMixture",
    "Spikes",
    "States",
    "Tracks",
    "check_sorting",
    "detect_spikes",
    "find_states",
    "load",
    "match_units",
    "open_recording",
    "periodogram",
    "plot_selection",
    "plot_spectra",
    "read_table",
    "register_sorter",
    "sliding_slowness",
    "slowness",
    "sort_spikes",
    "spectrogram",
    "welch",
]

# Names load on first use: scikit-learn and SciPy take a second to import.
_MODULES = {
    "Check": "_sorter.check",
    "FdemWarning": "_notes",
    "LiveSpikes": "_sorter.online",
    "Motion": "_sorter.core.trajectory",
    "OnlineSorter": "_sorter.online",
    "OnlineStates": "_states.online",
    "Recording": "_io.recording",
    "Selection": "_mixture.selection",
    "SlownessMixture": "_mixture.slowness_mixture",
    "SlownessStream": "_slowness_stream",
    "Sorting": "_sorter.sorting",
    "SpectralMixture": "_mixture.spectral_mixture",
    "Spikes": "_sorter.results.spikes",
    "States": "_states.result",
    "Tracks": "_sorter.tracks",
    "check_sorting": "_sorter.check",
    "detect_spikes": "_sorter.api",
    "find_states": "_states.api",
    "load": "_loading",
    "match_units": "_sorter.tracks",
    "open_recording": "_io.opening",
    "periodogram": "_spectra.periodogram",
    "plot_selection": "_report.plots",
    "plot_spectra": "_report.plots",
    "read_table": "_tables.frames",
    "register_sorter": "_sorter.plugin",
    "sliding_slowness": "_slowness",
    "slowness": "_slowness",
    "sort_spikes": "_sorter.api",
    "spectrogram": "_welch",
    "welch": "_welch",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'fdem' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_MODULES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
