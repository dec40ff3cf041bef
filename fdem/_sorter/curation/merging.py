"""Joining the templates of one neuron, whose spikes change in a burst or over time."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtr

from ..matching.matcher import Matcher
from ..parameters import Curation, Matching
from ..templates.comparison import like_pairs


def merge_templates(
    usual: Matcher, trains: list[NDArray], n_samples: int
) -> tuple[NDArray, NDArray]:
    """For each template, the one that leads its neuron, and the samples that align it with that."""
    first, second, _, similarity, mimics = like_pairs(usual.bank)
    leaders, lags, trains = np.arange(len(trains)), np.zeros(len(trains), np.int64), list(trains)
    for pair in np.argsort(-similarity, kind="stable"):
        u, v = sorted((first[pair], second[pair]), key=lambda w: -len(trains[leaders[w]]))
        a, b = leaders[u], leaders[v]
        if a == b:
            continue
        mimic = round(mimics[pair]) * usual.whitened.step * (1 if u == first[pair] else -1)
        lag = lags[u] - mimic - lags[v]
        if _are_one_neuron(usual, [u, v], similarity[pair], trains[a], trains[b] + lag, n_samples):
            trains[a] = np.sort(np.append(trains[a], trains[b] + lag))
            lags[leaders == b] += lag
            leaders[leaders == b] = a
    return leaders, lags


def _are_one_neuron(
    usual: Matcher, pair: list[int], similarity: float, a: NDArray, b: NDArray, n_samples: int
) -> bool:
    """Whether the trains a and b, which hold the spikes of a pair of templates, show it."""
    per_ms, terms = usual.whitened.traces.per_ms, usual.terms[pair]
    large, small = (a, b) if terms["energy"][0] > terms["energy"][1] else (b, a)
    # Where one hides in the other's misfit, a lack of overlaps means nothing.
    resolved = terms["energy"].min() > Curation.resolved * terms["misfit"].max()
    # Under drift, pieces that are continuous have been linked; those left that take turns are two.
    may_be_pieces = len(usual.bank.knots) == 1 and similarity > Curation.near_twins
    return (
        (resolved and _share_refractoriness(a, b, per_ms))
        or _ends_bursts(large, small, per_ms)
        or (may_be_pieces and _take_turns(a, b, per_ms, n_samples))
    )


def _ends_bursts(large: NDArray, small: NDArray, per_ms: float) -> bool:
    """Whether many of the small spikes closely follow a large one, and few lead one."""
    edges = (
        np.array(
            [
                -Curation.shoulder_ms[1],
                -Curation.refractory_ms,
                Curation.refractory_ms,
                Curation.shoulder_ms[1],
            ]
        )
        * per_ms
    )
    nearby = np.diff(np.searchsorted(large, small[:, None] + edges.astype(np.int64)))
    following, _, leading = np.count_nonzero(nearby, axis=0)
    return following > Curation.in_bursts * len(small) and _is_seldom(leading, following)


def _share_refractoriness(a: NDArray, b: NDArray, per_ms: float) -> bool:
    # The shortest gaps tell nothing: there, like templates compete for one spike, or share it.
    edges_ms = [Matching.dead_ms, Curation.refractory_ms, *Curation.shoulder_ms]
    close, _, shoulder = np.diff([_pairs(a, b, ms * per_ms) for ms in edges_ms])
    widths = np.diff(edges_ms)
    return _is_seldom(close, shoulder * widths[0] / widths[2])


def _take_turns(a: NDArray, b: NDArray, per_ms: float, n_samples: int) -> bool:
    """Whether one falls silent while the other fires, over seconds as well as moments."""
    reaches = np.array([Curation.shoulder_ms[1], Curation.turn_ms]) * per_ms
    by_chance = len(a) * len(b) * np.minimum(2 * reaches / n_samples, 1)
    return all(_is_seldom(_pairs(a, b, r), n) for r, n in zip(reaches, by_chance, strict=True))


def _pairs(a: NDArray, b: NDArray, reach: float) -> int:
    return int(
        (np.searchsorted(b, a + int(reach), "right") - np.searchsorted(b, a - int(reach))).sum()
    )


def _is_seldom(seen: float, expected: float) -> bool:
    return bool(seen <= Curation.seldom * expected and pdtr(seen, expected) < Curation.unlikely)
