"""Whether a channel's level tells of states, or moves by itself."""

import numpy as np
from numpy.typing import NDArray

from .parameters import Surveying


def memory(x: NDArray) -> float:
    """The lag beyond which x hardly moves further. Quantiles pass over the steps between states."""
    lags = 1 << np.arange((len(x) // 4).bit_length())
    some = np.arange(0, len(x) - lags.max(initial=0), 1 + len(x) // Surveying.n_moves)
    moves = np.sort(np.abs(x[some + lags[:, None]] - x[some]))[:, len(some) * 3 // 4]
    has_settled = moves[:-2] >= Surveying.settled * moves[2:]
    return float(lags[has_settled.argmax()]) if has_settled.any() else np.inf


def wanders(x: NDArray) -> bool:
    """Whether it creeps one way; or moves at every scale, as 1/f noise does, and never in steps."""
    if (size := len(x) // Surveying.n_excerpts) < 16:
        return False
    rows = x[: size * Surveying.n_excerpts].reshape(-1, size)
    signs = np.sign(np.diff(rows.mean(axis=1)))
    if np.mean(signs[1:] * signs[:-1] > 0) > Surveying.creeping:
        return True
    fine, middle, coarse = (_moves(rows, max(size // n, 1)) for n in (32, 8, 2))
    whole = _moves(x[None], 2 * size)
    # The means of blocks 16 times as long differ by a quarter in white noise, and as much in 1/f.
    pairs = (coarse, fine), (whole, middle)
    is_lasting = all(
        np.median(long) > Surveying.lasting * np.median(short) for long, short in pairs
    )
    has_steps = any(m.max() > Surveying.step * np.median(m) for m in (fine, middle, whole))
    return is_lasting and not has_steps


def _moves(rows: NDArray, length: int) -> NDArray:
    """How far the means of adjoining blocks differ, as in Allan's variance."""
    sums = np.pad((rows - rows[:, :1]).cumsum(axis=1), ((0, 0), (1, 0)))
    means = (sums[:, length:] - sums[:, :-length]) / length
    return np.abs(means[:, length:] - means[:, :-length])[:, :: max(length // 4, 1)]
