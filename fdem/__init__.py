"""Cluster time series by their spectra, and sort the spikes in long recordings."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _kernels  # noqa: F401  (fails here, and says how to build, in an unbuilt checkout)

if TYPE_CHECKING:
    from ._io.opening import open_recording
    from ._loading import load
    from ._mixture.slowness_mixture import SlownessMixture
    from ._mixture.spectral_mixture import SpectralMixture
    from ._report.plots import plot_selection, plot_spectra
    from ._slowness import SlownessStream, sliding_slowness, slowness
    from ._sorting.functions import detect_spikes, sort_spikes
    from ._sorting.online import OnlineSorter
    from ._sorting.registration import register_sorter
    from ._sorting.sorting import Sorting
    from ._spectra.periodogram import periodogram
    from ._spikes.results import Spikes

__version__ = "0.1.0"

__all__ = [
    "OnlineSorter",
    "SlownessMixture",
    "SlownessStream",
    "Sorting",
    "SpectralMixture",
    "Spikes",
    "detect_spikes",
    "load",
    "open_recording",
    "periodogram",
    "plot_selection",
    "plot_spectra",
    "register_sorter",
    "sliding_slowness",
    "slowness",
    "sort_spikes",
]

# Names load on first use: scikit-learn and SciPy take a second to import.
_HOMES = {
    "OnlineSorter": "_sorting.online",
    "SlownessMixture": "_mixture.slowness_mixture",
    "SlownessStream": "_slowness",
    "Sorting": "_sorting.sorting",
    "SpectralMixture": "_mixture.spectral_mixture",
    "Spikes": "_spikes.results",
    "detect_spikes": "_sorting.functions",
    "load": "_loading",
    "open_recording": "_io.opening",
    "periodogram": "_spectra.periodogram",
    "plot_selection": "_report.plots",
    "plot_spectra": "_report.plots",
    "register_sorter": "_sorting.registration",
    "sliding_slowness": "_slowness",
    "slowness": "_slowness",
    "sort_spikes": "_sorting.functions",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fdem' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
