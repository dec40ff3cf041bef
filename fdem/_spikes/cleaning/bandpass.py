"""A zero-phase Butterworth band-pass that needs only a margin around each chunk."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32, FLOAT64, aligned_empty, readable

_ORDER = 3  # which makes the kernel's three biquads
_FORGOTTEN = 1e-5  # what remains of the filter's start after one margin


@dataclass(frozen=True, eq=False)
class Bandpass:
    sos: NDArray
    margin: int

    @classmethod
    def design(cls, low_hz: float, high_hz: float, sampling_rate: float) -> Self:
        sos = butter(_ORDER, [low_hz, high_hz], "bandpass", fs=sampling_rate, output="sos")
        slowest_pole = max(np.abs(np.roots(section[3:])).max() for section in sos)
        margin = math.ceil(math.log(_FORGOTTEN) / math.log(slowest_pole))
        # Poles this near the unit circle move when their coefficients are rounded to float32.
        return cls(sos.astype(FLOAT32 if slowest_pole < 0.99 else FLOAT64), margin)

    def apply(self, x: NDArray) -> NDArray:
        """(margin + n + margin, channels) -> (n, channels) in float32."""
        real, kernel = self.sos.dtype, kernels(self.sos.dtype)
        n, n_channels = len(x) - 2 * self.margin, x.shape[1]
        if n_channels < kernel.N_LANES:  # one segment to a lane
            segment = max(n // kernel.N_LANES, 1)
        else:
            segment = math.ceil(n / max(1, n // (8 * self.margin)))
        out = aligned_empty((n, n_channels), real)
        kernel.bandpass(readable(x, real)[None], self.sos, segment, self.margin, out[None])
        return out.astype(FLOAT32, copy=False)
