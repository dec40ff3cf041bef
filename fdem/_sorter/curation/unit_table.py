"""The structured array of a sorting's units."""

from typing import Any

import numpy as np

UNIT_FIELDS = np.dtype(
    [
        ("channel", np.int64),
        ("n_spikes", np.int64),
        ("rate_hz", np.float64),
        ("snr", np.float64),
        ("refractory_violations", np.float64),
        ("verdict", "U10"),
        *((name, np.float64) for name in ("contamination", "missed", "presence")),
        *((name, np.float64) for name in ("x_um", "y_um", "amplitude_uv", "expected_accuracy")),
        ("reason", "U56"),
        ("shank", np.int64),
        *((name, np.float64) for name in ("trough_to_peak_ms", "half_width_ms")),
    ]
)


class UnitTable(np.ndarray):
    """What is not known is NaN. Rows that agree on that are still equal, as programs rely on."""

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key] if isinstance(key, str) else super().__getitem__(key)

    def __eq__(self, other: Any) -> Any:
        own = np.asarray(self)
        if own.dtype.names is None or getattr(other, "dtype", None) != own.dtype:
            return own == other
        pairs = ((own[name], other[name]) for name in own.dtype.names)
        return np.all([(a == b) | ((a != a) & (b != b)) for a, b in pairs], axis=0)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __repr__(self) -> str:
        return repr(np.asarray(self))
