"""Templates that match only a further part of another template's spike.

A spike that travels along an axon for longer than a template lasts is matched several times, and so
is the ringing of a very large one. Each further part keeps a lag as exactly as the noise allows,
and never comes alone. Cells that one stimulus drives also keep a lag, but each has its own jitter,
or some spikes of its own.
"""

from functools import cache, partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtrc

from ..._notes import Note
from ..config import SPIKE_PARTS
from ..core.indexing import n_within_next, pairs_within, thinned
from ..match.matcher import Matcher
from .artefacts import is_periodic
from .merging import share_a_place


class RawMeans(NamedTuple):
    """The templates' mean waveforms before whitening, and where each has its peak."""

    values: NDArray  # (templates, width, times), on each template's neighbourhood
    channels: NDArray  # (templates,): of the peak
    times: NDArray  # (templates,): of the peak, in samples from the start of the window
    peaks: NDArray  # (templates,): signed, in the recording's units


class SpikeParts(NamedTuple):
    """Which templates are further parts of a spike, and which are rivals for its main part."""

    sources: NDArray  # (templates,): the template whose spikes each is a part of, or else itself
    same_spike: list[tuple[int, int, int]]  # (u, v, lag): v matches u's kind of spike `lag` later

    @property
    def is_part(self) -> NDArray:
        """Whether each template (templates,) matches only a further part of another's spike."""
        return self.sources != np.arange(len(self.sources))

    def notes(self) -> list[Note]:
        """Return a note on the parts, if there are any."""
        if not self.is_part.any():
            return []
        text = (
            f"{self.is_part.sum()} waveforms only ever came at an exact lag from a larger spike, "
            "as along an axon or as a filter rings. They were counted as part of that spike."
        )
        return [Note("spike_parts_joined", text)]


def find_spike_parts(
    matcher: Matcher, trains: list[NDArray], means: RawMeans, groups: NDArray
) -> SpikeParts:
    """Find the templates whose spikes nearly all keep exact lags from those of larger templates.

    `trains` has each template's spikes in samples, and `groups` its group of channels, which no
    unit may leave. A long spike's main part may itself be shared among templates that are centred
    on different moments of it, so those are paired too.
    """
    locks, pieces = _find_locks(matcher, trains, means, groups)

    # The smallest go first, so that each spike is left with the template that sees most of it.
    sizes = matcher.terms["energy"] * means.peaks**2
    sources = np.arange(len(trains))
    for v in sorted(locks, key=lambda v: sizes[v]):
        leads = {
            u: is_locked
            for u, is_locked in locks[v].items()
            if sources[u] == u and (sizes[u] > sizes[v] or _have_one_waveform(matcher, means, u, v))
        }
        if leads and np.any([*leads.values()], axis=0).mean() >= SPIKE_PARTS.min_fraction:
            sources[sources == v] = max(leads, key=lambda u: leads[u].sum())

    # Only a spike that travels, or a cell in pieces, has rivals. Ringing stays in its place.
    travelling = {
        template
        for v in locks
        for u in locks[v]
        if not share_a_place(matcher.bank, u, v, matcher.bank.median_knots[u])
        for template in (u, v)
    }
    mains = [u for u in sorted(travelling | pieces) if sources[u] == u]
    same_spike = [
        (u, v, int(means.times[u] - means.times[v]))
        for u, v in combinations(mains, 2)
        if _have_one_waveform(matcher, means, u, v)
    ]
    return SpikeParts(sources, same_spike)


def _find_locks(
    matcher: Matcher, trains: list[NDArray], means: RawMeans, groups: NDArray
) -> tuple[dict[int, dict[int, NDArray]], set[int]]:
    """Return the pairs of templates that keep an exact lag, and the templates that only seem to.

    In the first result, [v][u] says which of a sample of v's spikes are locked to u's. The second
    has the pieces of cells that keep a lag with some jitter; see `_is_exact_together`.
    """
    per_ms = matcher.whitened.traces.per_ms
    twins_of = cache(partial(_twins_of, matcher, means))
    has_period = cache(lambda template: is_periodic(trains[template], per_ms))
    exact = {}
    jittered: set[tuple[int, int]] = set()
    for (v, u), lag in _recurring_lags(trains, per_ms).items():
        if groups[u] != groups[v]:
            continue
        is_locked = _locked_spikes(matcher, trains, means, v, u, lag)
        # A stimulus clock gives exact lags between anything that it drives.
        if is_locked is None or has_period(u) or has_period(v):
            continue
        exact[v, u] = is_locked
        v_twins = twins_of(v)
        u_twins = twins_of(u)
        if not (u in v_twins or _is_exact_together(matcher, trains, means, v_twins, u_twins, lag)):
            jittered.update(product(v_twins, u_twins), product(u_twins, v_twins))

    locks: dict[int, dict[int, NDArray]] = {}
    for (v, u), is_locked in exact.items():
        if (v, u) not in jittered:
            locks.setdefault(v, {})[u] = is_locked
            locks.setdefault(u, {})
    return locks, {v for v, _ in jittered}


def are_untemplated_parts(
    train: NDArray, times: NDArray, channels: NDArray, per_ms: float
) -> NDArray:
    """Return which unlabelled events (n,) recur on one channel at an exact lag from a train.

    A part of a spike that seldom crosses the threshold gets no template, and is detected as such
    events. `train` and the events' `times` are rising samples, with `per_ms` in a millisecond.
    """
    reach = round(SPIKE_PARTS.max_lag_ms * per_ms)
    half_width = round(SPIKE_PARTS.half_width_ms * per_ms)
    spikes, events = pairs_within(train, times, -reach, reach)
    # One sorted key for the channel and the lag brings together the events that recur.
    pair_channels = channels[events].astype(np.int64)
    keys = 4 * reach * pair_channels + times[events] - train[spikes]
    sorted_keys = np.sort(keys)
    n_at_lag = np.searchsorted(sorted_keys, keys + half_width, "right")
    n_at_lag -= np.searchsorted(sorted_keys, keys - half_width)
    # The channel's events at all the other lags show how many chance would put at this one.
    n_at_other_lags = np.bincount(pair_channels)[pair_channels] - n_at_lag
    n_by_chance = (n_at_other_lags + 1) * (2 * half_width + 1) / (2 * (reach - half_width))
    p_values = pdtrc(n_at_lag - 1, SPIKE_PARTS.min_event_excess * n_by_chance)
    recurs = (n_at_lag >= SPIKE_PARTS.min_recurrences) & (p_values < SPIKE_PARTS.event_p_value)
    return np.bincount(events[recurs], minlength=len(times)) > 0


def _recurring_lags(trains: list[NDArray], per_ms: float) -> dict[tuple[int, int], int]:
    """Screen a few spikes of each train for another train's that keep following at one lag.

    Returns the commonest such lag of u after v, in samples, under the key (v, u). Each pair is
    given both ways round.
    """
    reach = round(SPIKE_PARTS.max_lag_ms * per_ms)
    width = 2 * round(SPIKE_PARTS.half_width_ms * per_ms)
    screened_by_train = [thinned(train, SPIKE_PARTS.n_screened) for train in trains]
    nearby = _spikes_near(trains, np.concatenate(screened_by_train), reach)
    all_times = np.concatenate(nearby)
    order = np.argsort(all_times, kind="stable")
    all_labels = np.repeat(np.arange(len(trains)), [len(train) for train in nearby])[order]
    all_times = all_times[order]
    lags: dict[tuple[int, int], int] = {}
    for v, screened in enumerate(screened_by_train):
        i, j = pairs_within(screened, all_times, -reach, reach)
        # One sorted key for the train and the lag brings together the neighbours that recur.
        keys = np.sort(4 * reach * all_labels[j] + 2 * reach + all_times[j] - screened[i])
        counts = n_within_next(keys, width)
        firsts = np.flatnonzero(counts >= SPIKE_PARTS.min_recurrences)
        firsts = firsts[keys[firsts] // (4 * reach) != v]
        for first in firsts[np.argsort(-counts[firsts], kind="stable")]:
            u, position = divmod(int(keys[first + counts[first] // 2]), 4 * reach)
            lags.setdefault((v, u), position - 2 * reach)
            lags.setdefault((u, v), 2 * reach - position)
    return lags


def _spikes_near(trains: list[NDArray], times: NDArray, reach: int) -> list[NDArray]:
    """Return each train's spikes within `reach` samples of any of the times, and a few further off.

    In a long recording those are a small part of all the spikes, and so are much quicker to sort.
    """
    first = min((train[0] for train in trains if len(train)), default=0) - reach
    last = max((train[-1] for train in trains if len(train)), default=0) + reach
    is_near = np.zeros((last - first) // reach + 1, bool)  # for each bin of `reach` samples
    is_near[(times - first) // reach + np.array([[-1], [0], [1]])] = True
    return [train[is_near[(train - first) // reach]] for train in trains]


def _locked_spikes(
    matcher: Matcher, trains: list[NDArray], means: RawMeans, v: int, u: int, lag: int
) -> NDArray | None:
    """Return which of a sample of v's spikes have one of u `lag` samples later, as its parts would.

    The result is None if the lag is not exact enough for that, or is an interval of a burst.
    """
    per_ms = matcher.whitened.traces.per_ms
    half_width = round(SPIKE_PARTS.half_width_ms * per_ms)
    tested = thinned(trains[v], SPIKE_PARTS.n_tested)
    i, j = pairs_within(tested, trains[u], lag - half_width, lag + half_width)
    if (
        len(i) < SPIKE_PARTS.min_recurrences
        or not _is_exact(matcher, u, v, trains[u][j] - tested[i])
        or _is_next_spike(matcher, means, u, v, lag)
    ):
        return None
    return np.bincount(i, minlength=len(tested)) > 0


def _twins_of(matcher: Matcher, means: RawMeans, u: int) -> list[int]:
    """Return template u, followed by the others that have its raw waveform."""
    on_channel = np.flatnonzero(means.channels == means.channels[u]).tolist()
    return [u, *(v for v in on_channel if v != u and _have_one_waveform(matcher, means, u, v))]


def _is_exact_together(
    matcher: Matcher,
    trains: list[NDArray],
    means: RawMeans,
    twins_of_v: list[int],
    twins_of_u: list[int],
    lag: int,
) -> bool:
    """Return whether u's `lag` after v is still exact once each is pooled with its twins.

    A template's window can hold a blurred copy of a cell that follows it. The sort then cuts that
    cell into pieces by its lag, and each piece alone seems to have no jitter. The test is
    passed if neither pool mostly keeps the lag, since the two are then not such a pair of cells.
    """

    def pooled(twins: list[int]) -> NDArray:
        """Return the twins' spikes as one train, aligned with those of the first."""
        aligned = [trains[w] + (means.times[w] - means.times[twins[0]]) for w in twins]
        return np.sort(np.concatenate(aligned), kind="stable")  # which only merges the trains

    v_train = pooled(twins_of_v)
    u_train = pooled(twins_of_u)
    half_width = round(SPIKE_PARTS.pooled_half_width_ms * matcher.whitened.traces.per_ms)
    i, j = pairs_within(v_train, u_train, lag - half_width, lag + half_width)
    paired_fraction = max(len(np.unique(i)) / len(v_train), len(np.unique(j)) / len(u_train))
    if paired_fraction < SPIKE_PARTS.min_pooled_fraction:
        return True
    # A piece lacks what the blurred copy took, so the steepest is the best guide to the noise.
    slopes = matcher.terms["slope_energy"]
    u, v = (max(twins, key=lambda w: slopes[w]) for twins in (twins_of_u, twins_of_v))
    return _is_exact(matcher, u, v, u_train[j] - v_train[i])


def _is_exact(matcher: Matcher, u: int, v: int, lags: NDArray) -> bool:
    """Return whether lags in samples vary no more than rounding, noise and conduction explain."""
    whitened = matcher.whitened
    by_rounding = 2 / 12  # two times, each rounded to a whole sample
    # A match is mistimed by the noise, and by what the other match leaves behind.
    noise_variances = 1 + SPIKE_PARTS.leftover_fraction * matcher.terms["energy"][[v, u]]
    by_noise = whitened.step**2 * (noise_variances / matcher.terms["slope_energy"][[u, v]]).sum()
    by_conduction = (SPIKE_PARTS.jitter_ms * whitened.traces.per_ms) ** 2
    by_conduction += (SPIKE_PARTS.jitter_per_lag * lags.mean()) ** 2
    return bool(lags.var() <= by_rounding + by_noise + by_conduction)


def _is_next_spike(matcher: Matcher, means: RawMeans, u: int, v: int, lag: int) -> bool:
    """Return whether u, matched `lag` samples after v, is another spike of a very regular burst.

    That peaks at another moment but in the same place, and is too large to be ringing.
    """
    bank = matcher.bank
    ms_apart = abs(lag + means.times[u] - means.times[v]) / matcher.whitened.traces.per_ms
    smaller, larger = np.sort(np.abs(means.peaks[[u, v]]))
    return bool(
        ms_apart > SPIKE_PARTS.min_interval_ms
        and smaller > SPIKE_PARTS.max_ringing * larger
        and share_a_place(bank, u, v, bank.median_knots[u])
    )


def _have_one_waveform(matcher: Matcher, means: RawMeans, u: int, v: int) -> bool:
    """Return whether two templates' raw means agree where they overlap, once their peaks align."""
    if means.channels[u] != means.channels[v]:
        return False
    peak_channels = matcher.bank.peak_channels
    rows, is_shared = matcher.whitened.shared_channels(peak_channels[v], peak_channels[u])
    n_before = min(means.times[[u, v]])
    n_after = means.values.shape[2] - max(means.times[[u, v]])
    window = np.arange(-n_before, n_after)
    a = means.values[u, is_shared][:, means.times[u] + window]
    b = means.values[v, rows[is_shared]][:, means.times[v] + window]
    sizes = np.linalg.norm([a, b], axis=(1, 2))
    has_one_shape = np.tensordot(a, b) > SPIKE_PARTS.min_cosine * sizes.prod()
    return bool(has_one_shape and sizes.max() < SPIKE_PARTS.max_size_ratio * sizes.min())
