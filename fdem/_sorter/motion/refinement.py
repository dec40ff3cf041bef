"""Correcting a chunk's displacement by what its templates leave behind.

If a unit has moved by e more than was thought, its spikes leave a e w', where w' = dw/dy. So each
template gives the estimate e = <sum a residual, w'> / (sum a^2 |w'|^2), of variance
1 / (sum a^2 |w'|^2), once w' has lost its part along w, which the amplitudes take up.
"""

import numpy as np
from numpy.typing import NDArray

from ..parameters import Registration
from ..templates.bank import Residuals, Snapshot


def correction(snapshot: Snapshot, residuals: Residuals) -> NDArray:
    """(nodes,): what to add to the displacement at which the snapshot was taken."""
    bank, labels = snapshot.bank, residuals.labels
    if bank.probe is None or len(labels) == 0:
        return np.zeros(bank.node_weights.shape[1])
    own, slopes = snapshot.footprints[labels], snapshot.slopes(labels)
    counted = own * residuals.weights[:, None]
    along = (counted * slopes).sum(axis=(1, 2)) / ((counted * own).sum(axis=(1, 2)) + 1e-9)
    slopes = slopes - along[:, None, None] * own
    information = (slopes**2 * residuals.weights[:, None]).sum(axis=(1, 2)) + 1e-9
    moves = (slopes * residuals.sums).sum(axis=(1, 2)) / information
    variances = 1 / information + Registration.template_sd_um**2

    shanks, design = bank.probe.node_shanks, bank.node_weights[labels]
    prior = Registration.rigid_sd_um**2 * (shanks[:, None] == shanks)
    prior = np.linalg.inv(prior + Registration.bend_sd_um**2 * np.eye(len(shanks)))
    weights = 1 / variances
    for _ in range(3):  # reweighted for Student's t, as a template may have a stranger's spikes
        weighted = design.T * weights
        found = np.linalg.solve(weighted @ design + prior, weighted @ moves)
        weights = 5 / (4 * variances + (moves - design @ found) ** 2)
    return found
