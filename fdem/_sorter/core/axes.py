"""The leading principal axes of points."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32

_ITERATIONS = 3  # each shrinks the error by the ratio of the ninth variance to an axis's own


def principal_axes(
    points: NDArray, count: int, *, centred: bool, windows: tuple[NDArray, int] | None = None
) -> tuple[NDArray, NDArray]:
    """Axes (windows, count, d) of points (n, d), and scores (windows, count, size) along them.

    Windows are given by their starts and size; by default there is one, of all the points. There
    are at most 8 axes, and those past the points' rank are 0.
    """
    starts, size = windows or (np.zeros(1, np.int64), len(points))
    axes, scores = (np.empty((len(starts), count, n), FLOAT32) for n in (points.shape[1], size))
    points = np.ascontiguousarray(points, FLOAT32)
    kernels(FLOAT32).principal_axes(points, starts, centred, _ITERATIONS, axes, scores)
    return axes, scores
