"""The motion that a sorting reports."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, repr=False)
class Motion:
    """Where the cells went along the probe, as `Sorting.motion` gives it.

    Attributes
    ----------
    times_s : ndarray of shape (n_times,)
        Seconds, counted through all segments. They are about 1 s apart, and closer at a jump.
    depths_um : ndarray of shape (n_depths,)
        Places along y, rising within each shank. Between them, motion is linear in depth.
    displacement_um : ndarray of shape (n_times, n_depths)
        Along +y, from about the median place. After `Sorting.apply`, from that of the recording
        that the units were learned on.
    shanks : ndarray of shape (n_depths,)
        The shank of each depth, counted from 0 along x.

    Examples
    --------
    The folder is that of ``fdem demo --out demo``, whose cells drift by 30 um.

    >>> motion = fdem.load("demo").motion
    >>> round(np.ptp(motion.displacement_um[:, 0]) / 10) * 10
    30
    """

    times_s: NDArray
    depths_um: NDArray
    displacement_um: NDArray
    shanks: NDArray

    @property
    def _span_um(self) -> float:
        """How far a typical depth ranges."""
        return float(np.median(np.ptp(self.displacement_um, axis=0)))

    def __repr__(self) -> str:
        return f"<Motion: over {self._span_um:.0f} um, at {len(self.depths_um)} depths>"
