"""Choosing the number of clusters."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .em import Fit

# Sharpness is the likelihood that cluster K gains, over the most that any later cluster does.
_ELBOW = 1.5
_SHARP_ELBOW = 2.0


@dataclass(frozen=True, eq=False)
class Selection:
    """How the number of clusters was chosen. Print it for a table.

    Attributes
    ----------
    n_clusters : ndarray of shape (n_tried,)
        The values of K that were tried.
    log_likelihood, entropy : ndarray of shape (n_tried,)
        Of the best fit at each K, summed over series, in nats.
    nec : ndarray of shape (n_tried,)
        Entropy over the gain in log-likelihood since K = 1; NaN at K = 1.
    bic : ndarray of shape (n_tried,) or None
        Where the choice used it. Lower is better.
    candidates : tuple of int
        The values of K that some criterion favours.
    chosen : int
    reason : str
    """

    n_clusters: NDArray
    log_likelihood: NDArray
    entropy: NDArray
    nec: NDArray
    bic: NDArray | None
    candidates: tuple[int, ...]
    chosen: int
    reason: str

    def __str__(self) -> str:
        columns = {"log-likelihood": self.log_likelihood, "entropy": self.entropy, "NEC": self.nec}
        if self.bic is not None:
            columns["BIC"] = self.bic
        lines = ["  K" + "".join(f"{name:>16}" for name in columns)]
        for i, k in enumerate(self.n_clusters):
            mark = "  chosen" if k == self.chosen else "  candidate" * (k in self.candidates)
            lines.append(f"{k:3}" + "".join(f"{c[i]:16.7g}" for c in columns.values()) + mark)
        return "\n".join([*lines, self.reason])


def as_given(fit: Fit, one_cluster: Fit) -> Selection:
    k = fit.n_clusters
    fits = [one_cluster, fit] if k > 1 else [fit]
    return Selection(*_curves(fits), None, (k,), k, "The number of clusters was given.")


def by_bic(fits: list[Fit], n_series: int, parameters_per_cluster: int) -> Selection:
    sizes, likelihood, entropy, nec = _curves(fits)
    bic = (sizes * (parameters_per_cluster + 1) - 1) * np.log(n_series) - 2 * likelihood
    k = int(sizes[bic.argmin()])
    return Selection(sizes, likelihood, entropy, nec, bic, (k,), k, f"K = {k} has the lowest BIC.")


def by_nec_and_elbow(fits: list[Fit], max_clusters: int) -> Selection:
    """The paper's reading of its plots, as a rule. `fits` may go one past `max_clusters`."""
    sizes, likelihood, entropy, nec = _curves(fits)
    gains = np.diff(likelihood)
    # Fitting noise gains about a nat a feature, so later gains never count as less.
    later = np.maximum.accumulate(np.append(gains, fits[0].mixture.means.shape[-1])[::-1])[::-1]
    sharpness = dict(zip(range(2, max_clusters + 1), gains / later[1:], strict=False))
    elbows = [k for k in sharpness if sharpness[k] >= _ELBOW]
    minima = [k for k in sharpness if nec[k - 1] <= np.nanmin(nec[k - 2 : k + 1])]

    if not elbows:
        chosen, reason = 1, "K = 1: the likelihood has no elbow, so no split stands out."
    else:
        sharp = [k for k in elbows if sharpness[k] >= _SHARP_ELBOW]
        elbow = sharp[-1] if sharp else max(elbows, key=sharpness.__getitem__)
        which = "last sharp" if sharp else "sharpest"
        if elbow + 1 in minima and elbow not in minima:
            chosen = elbow + 1
            reason = f"K = {chosen} is a local minimum of NEC, just past the {which} elbow."
        else:
            chosen = elbow
            reason = f"K = {chosen} is the likelihood's {which} elbow"
            reason += ", and a local minimum of NEC." if elbow in minima else "."
    candidates = tuple(sorted({chosen, *elbows, *minima}))
    return Selection(sizes, likelihood, entropy, nec, None, candidates, chosen, reason)


def _curves(fits: list[Fit]) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    likelihood = np.array([fit.log_likelihood for fit in fits])
    entropy = np.array([max(fit.entropy, 0.0) for fit in fits])
    gain = likelihood - likelihood[0]
    nec = np.divide(entropy, gain, out=np.full(len(fits), np.inf), where=gain > 0)
    nec[0] = np.nan
    return np.array([fit.n_clusters for fit in fits]), likelihood, entropy, nec
