"""The leading principal axes of points."""

import numpy as np
from numpy.typing import NDArray

from ..._kernels import kernels
from ..._kernels.arrays import FLOAT32

_ITERATIONS = 3  # each shrinks the error by the ratio of the ninth variance to an axis's own


def principal_axes(points: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Axes (count, d) of points (n, d) about the origin, and their scores (count, n).

    There are at most 8 axes, and those past the points' rank are 0.
    """
    axes, scores = (np.empty((count, n), FLOAT32) for n in points.shape[::-1])
    points = np.ascontiguousarray(points, FLOAT32)
    kernels(FLOAT32).principal_axes(points, _ITERATIONS, axes, scores)
    return axes, scores
