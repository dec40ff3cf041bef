"""Which shank each channel is on."""

import numpy as np
from numpy.typing import NDArray

BESIDE_UM = 100.0  # sites this close may hear one cell


def shanks_of(positions: NDArray | None, groups: NDArray | None) -> NDArray | None:
    """From 0, by group and then along x; -1 for channels off the probe. None if nothing tells."""
    if positions is None:
        return None if groups is None else np.unique(groups, return_inverse=True)[1]
    is_placed, shanks = np.isfinite(positions).all(axis=1), np.full(len(positions), -1)
    x = positions[:, 0] * (positions.shape[1] > 1)
    groups = np.zeros(len(x)) if groups is None else groups
    for group in np.unique(groups[is_placed]):
        own = is_placed & (groups == group)
        shanks[own] = shanks.max() + 1 + runs(x[own])
    return shanks


def runs(values: NDArray) -> NDArray:
    """Numbers the groups of values that no gap wider than a neighbourhood parts."""
    distinct, which = np.unique(values, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=distinct[0]) > BESIDE_UM)[which]
