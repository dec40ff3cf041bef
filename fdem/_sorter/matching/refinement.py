"""Correcting a chunk's displacement by what its templates leave behind.

If a unit has moved by e more than was thought, its spikes leave a e w', where w' = dw/dy. So each
template gives the estimate e = <sum a residual, w'> / (sum a^2 |w'|^2), of variance
1 / (sum a^2 |w'|^2), once w' has lost its part along w, which the amplitudes take up.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..core.probe import Probe
from ..parameters import Registration
from ..preprocessing.windows import Placements
from ..templates.bank import Residuals, Snapshot


def correction_from(snapshot: Snapshot, x: NDArray, spikes: Placements) -> NDArray:
    """x has had the spikes subtracted."""
    width = Registration.correcting_channels
    return correction(snapshot, snapshot.residuals(x, spikes, width), width)


def correction(snapshot: Snapshot, residuals: Residuals, width: int | None = None) -> NDArray:
    """(nodes,): what to add to the displacement at which the snapshot was taken."""
    bank, labels = snapshot.bank, residuals.labels
    if bank.probe is None or len(labels) == 0:
        return np.zeros(bank.node_weights.shape[1])
    _, own, slopes, _ = snapshot.columns(width)
    own, slopes = own[labels], slopes[labels]
    counted = own * residuals.weights[:, None]
    slopes -= (_inner(counted, slopes) / (_inner(counted, own) + 1e-9))[:, None, None] * own
    information = _inner(slopes * residuals.weights[:, None], slopes) + 1e-9
    moves = _inner(slopes, residuals.sums) / information
    variances = 1 / information + Registration.still_um**2

    design, prior, weights = bank.node_weights[labels], _prior_precision(bank.probe), 1 / variances
    for _ in range(3):  # reweighted for Student's t, as a template may have a stranger's spikes
        weighted = design.T * weights
        found = np.linalg.solve(weighted @ design + prior, weighted @ moves)
        weights = 5 / (4 * variances + (moves - design @ found) ** 2)
    return found


@lru_cache(maxsize=4)
def _prior_precision(probe: Probe) -> NDArray:
    shanks = probe.node_shanks
    rigid = Registration.rigid_sd_um**2 * (shanks[:, None] == shanks)
    return np.linalg.inv(rigid + Registration.bend_sd_um**2 * np.eye(len(shanks)))


def _inner(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("urc,urc->u", a, b)
