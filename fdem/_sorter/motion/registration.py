"""A first estimate of motion, from the depths, sizes and shapes of spikes.

As in Kilosort 2.5 (Steinmetz et al. 2021), each bin of time is aligned to a map of spikes by depth,
size and shape, and the map is redrawn from the aligned bins. Here the alignment is a hidden Markov
chain over shifts, so that bins with few spikes lean on their neighbours, and a jump stays sharp.
"""

import copy
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, uniform_filter1d

from ..._threads import spans
from ..core.probe import Probe
from ..parameters import Registration
from .localisation import Located

_MOST_CLUSTERED, _BINS_TRIED = 5000, 150  # so that neither takes longer in a longer recording


class Estimate(NamedTuple):
    """Each is (bins of time, nodes), in micrometres."""

    displacement: NDArray
    rigid: NDArray  # the part that the nodes of a shank share
    sd: NDArray


def register(
    probe: Probe, spikes: list[Located], is_break: NDArray, known: Located | None = None
) -> Estimate:
    """`spikes` are by bin, in time order. After a break, a jump is likely.

    Displacements count from their median, or from the `known` spikes, which are then the first map.
    """
    if known is None:
        return _register(probe, spikes, is_break, from_first=False)
    is_break = np.append([True, True], is_break[1:])
    return Estimate(
        *(part[1:] for part in _register(probe, [known, *spikes], is_break, from_first=True))
    )


def _register(
    probe: Probe, spikes: list[Located], is_break: NDArray, *, from_first: bool
) -> Estimate:
    def centred(shifts: NDArray) -> NDArray:
        return shifts - (shifts[0] if from_first else np.median(shifts, axis=0))

    bins = np.repeat(np.arange(len(spikes)), [len(found.depths) for found in spikes])
    channels, depths, log_sizes, shapes = map(np.concatenate, zip(*spikes, strict=True))
    rigid, bend, sd = np.zeros((3, len(spikes), len(probe.node_depths)), np.float32)
    # Bending is slow, and has fewer spikes to show it, so it takes several bins together.
    starts_group = is_break | (np.arange(len(spikes)) % Registration.bend_bins == 0)
    groups = np.cumsum(starts_group) - 1
    for shank in np.unique(probe.node_shanks):
        rows, nodes = probe.y[probe.shanks == shank], probe.node_shanks == shank
        # Cells beyond the ends pile up on the last rows, and would seem not to move.
        used = (probe.shanks[channels] == shank) & (depths > rows.min()) & (depths < rows.max())
        if used.sum() < Registration.fewest_spikes or (
            from_first and not 0 < used[bins == 0].sum() < used.sum()
        ):
            sd[:, nodes] = np.inf
            continue
        looks = log_sizes[used], _kinds(shapes[used])
        raster = _Raster(bins[used], depths[used], *looks, is_break, np.ptp(rows), from_first)
        shift, sd[:, nodes], _ = raster.rigid()
        rigid[:, nodes] = shift = centred(shift)
        if nodes.sum() > 1:
            aligned = depths[used] - shift[bins[used], 0]
            raster = _Raster(
                groups[bins[used]],
                aligned,
                *looks,
                is_break[starts_group],
                np.ptp(rows),
                from_first,
            )
            shift, uncertainty, _ = raster.align(
                probe.node_depths[nodes], Registration.bend_reach_um, Registration.bend_step_um
            )
            bend[:, nodes] = centred(shift)[groups]
            sd[:, nodes] = np.hypot(sd[:, nodes], uncertainty[groups])
    return Estimate(rigid + bend, rigid, sd)


def _kinds(shapes: NDArray) -> NDArray:
    """A few rounds of k-means. By size and depth alone, one cell easily passes for another."""
    points = shapes[:: 1 + len(shapes) // _MOST_CLUSTERED].astype(np.float32)
    centres = points[np.linspace(0, len(points) - 1, Registration.n_kinds).astype(np.intp)]

    def nearest(points: NDArray) -> NDArray:
        return (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)

    for _ in range(Registration.rounds):
        is_member = nearest(points) == np.arange(len(centres))[:, None]
        centres = is_member @ points / np.maximum(is_member.sum(axis=1, keepdims=True), 1)
    return np.concatenate([nearest(shapes[some]) for some in spans(len(shapes), 1 << 16)])


class _Chain(NamedTuple):
    displacement: NDArray  # (bins, nodes)
    sd: NDArray
    evidence: float  # the log-likelihood of the spikes, over all paths


class _Raster:
    """The spikes of one shank."""

    def __init__(
        self,
        bins: NDArray,
        depths: NDArray,
        log_sizes: NDArray,
        kinds: NDArray,
        is_break: NDArray,
        length: float,
        from_first: bool,
    ) -> None:
        self.bins, self.depths, self.kinds, self.is_break = bins, depths, kinds, is_break
        self.sizes = ((log_sizes - log_sizes.min()) / Registration.size_bin).astype(np.intp)
        # A shift that leaves little of the map on the shank would fit any spikes.
        self.reach_um = min(Registration.reach_um, length / 2)
        # The first map is of the shortest stretch with enough spikes: it has moved least.
        count = min(int(Registration.first_spikes_per_um * length), len(bins) // 3)
        first = np.argmin(bins[count:] - bins[:-count])
        self.first_map = slice(np.sum(bins == 0)) if from_first else slice(first, first + count)

    def rigid(self) -> _Chain:
        """Tissue creeps, or it pulses with the heart. A short stretch shows which is likelier."""
        part, n = copy.copy(self), int(np.searchsorted(self.bins, self.bins[0] + _BINS_TRIED))
        part.bins, part.depths, part.sizes, part.kinds = (
            column[:n] for column in (self.bins, self.depths, self.sizes, self.kinds)
        )
        part.is_break, part.first_map = self.is_break[: part.bins[-1] + 1], slice(None)
        step_um = max(
            (Registration.step_um, Registration.sharp_um),
            key=lambda step: part.align(np.zeros(1), Registration.bend_reach_um, step).evidence,
        )
        return self.align(np.zeros(1), self.reach_um, step_um)

    def align(self, centres: NDArray, reach_um: float, step_um: float) -> _Chain:
        """For nodes at these depths."""
        depths, n_shifts = self.depths, round(reach_um / Registration.bin_um)
        shifts = Registration.bin_um * np.arange(-n_shifts, n_shifts + 1)
        places = np.interp(depths, centres, np.arange(len(centres)))
        below = places.astype(np.intp)
        above, share = np.minimum(below + 1, len(centres) - 1), places - below
        moved, mapped = np.zeros(len(depths)), self.first_map
        for _ in range(Registration.rounds):
            scores = self._scores(depths, moved, mapped, n_shifts, below, share, len(centres))
            displacement, _, _ = chain = _smoothed(scores, shifts, step_um, self.is_break)
            moved = displacement[self.bins, below] * (1 - share)
            moved += displacement[self.bins, above] * share
            mapped = slice(None)
        return chain

    def _scores(
        self,
        depths: NDArray,
        moved: NDArray,
        mapped: slice,
        n_shifts: int,
        below: NDArray,
        share: NDArray,
        n_nodes: int,
    ) -> NDArray:
        """(bins, nodes, shifts): the log-likelihood of each bin's spikes under the map."""
        from scipy.sparse import csc_array  # slow to import

        origin = depths.min() - (n_shifts + 1) * Registration.bin_um
        rungs, aligned = (
            np.rint((y - origin) / Registration.bin_um).astype(np.intp)
            for y in (depths, (depths - moved)[mapped])
        )
        counts = np.zeros(
            (Registration.n_kinds, self.sizes.max() + 1, rungs.max() + n_shifts + 2), np.float32
        )
        aligned = aligned.clip(0, counts.shape[2] - 1)
        np.add.at(counts, (self.kinds[mapped], self.sizes[mapped], aligned), 1)
        # A cell's kind may change as it passes from one site to the next.
        counts += Registration.floor * counts.mean(axis=0)
        # The map is relative to its own blur, so that it says nothing where it has seen nothing.
        sharp = broad = gaussian_filter(
            counts, (0, 1, Registration.sharp_um / Registration.bin_um), mode="constant"
        )
        for _ in range(3):  # three boxes of 2 sd make a Gaussian, at a cost that no width changes
            broad = uniform_filter1d(
                broad, 1 + 2 * round(Registration.broad_um / Registration.bin_um), mode="constant"
            )
        floor = Registration.floor * broad + 0.1 * counts.mean() + 1e-9  # rare sizes say little
        log_map = np.log((sharp + floor) / (broad + floor))
        # A spike at y that has moved by s belongs at y - s.
        by_shift = sliding_window_view(log_map, 2 * n_shifts + 1, axis=2)[..., ::-1]
        scores = np.zeros((len(self.is_break) * (n_nodes + 1), by_shift.shape[3]), np.float32)
        rows = (self.bins * (n_nodes + 1) + below)[:, None] + np.arange(2)
        weights = np.column_stack([1 - share, share]).astype(np.float32)
        for some in spans(len(rungs), 1 << 15):
            low, high, count = rows[some].min(), rows[some].max() + 1, len(rows[some])
            summing = csc_array(
                (weights[some].ravel(), rows[some].ravel() - low, 2 * np.arange(count + 1))
            )
            scores[low:high] += (
                summing @ by_shift[self.kinds[some], self.sizes[some], rungs[some] - n_shifts]
            )
        return Registration.temper * scores.reshape(len(self.is_break), n_nodes + 1, -1)[:, :-1]


def _smoothed(scores: NDArray, shifts: NDArray, step_um: float, is_break: NDArray) -> _Chain:
    """Forward-backward over shifts; the posterior's mean around its mode, and its sd."""
    # Student's t with 2 degrees of freedom: mostly small steps, and now and then a jump.
    steps = (1 + (np.subtract.outer(shifts, shifts) / step_um) ** 2 / 2) ** -1.5
    after_break = (1 + (np.subtract.outer(shifts, shifts) / Registration.break_um) ** 2 / 2) ** -1.5
    steps, after_break = (odds / odds.sum(axis=1).max() for odds in (steps, after_break))
    likelihood, totals = (
        np.exp(scores - scores.max(axis=2, keepdims=True)),
        np.empty(scores.shape[:2]),
    )
    posterior, belief = np.empty_like(likelihood), np.ones(likelihood.shape[1:])
    for t in range(len(scores)):
        belief = belief @ (after_break if is_break[t] else steps) * likelihood[t]
        totals[t] = belief.sum(axis=1)
        posterior[t] = belief = belief / totals[t, :, None]
    belief = np.ones_like(belief)
    for t in range(len(scores) - 1, 0, -1):
        belief = belief * likelihood[t] @ (after_break if is_break[t] else steps)
        belief /= belief.sum(axis=1, keepdims=True)
        posterior[t - 1] *= belief
    posterior /= posterior.sum(axis=2, keepdims=True)
    shifts = shifts.astype(np.float32)
    near = posterior * (
        np.abs(shifts - shifts[posterior.argmax(axis=2), None]) <= 3 * Registration.sharp_um
    )
    mean = near @ shifts / near.sum(axis=2)
    sd = np.sqrt((posterior * (shifts - mean[:, :, None]) ** 2).sum(axis=2))
    return _Chain(mean, sd, float(np.log(totals).sum() + scores.max(axis=2).sum(dtype=float)))
