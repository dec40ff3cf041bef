"""A recording: one or more segments of samples, read on demand."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import accumulate
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import listing, positive_number, whole_number
from .._notes import Note
from .clock import Clock, DeferredClock, as_corrected, as_stated
from .lines import Lines, LineSource, read_lines
from .segments import Segment, select_channels, select_samples
from .shanks import shanks_of

UNSTATED = 0.0  # the rate of a file that has none, until the user's takes its place
_MAX_LEARNED_RATE_CHANGE = 1e-3  # a fraction: above any calibration, and too small to matter


class Part(NamedTuple):
    """Where a selection lies in the recording that was opened."""

    start: int
    stop: int
    channels: Sequence[int]
    segment_starts: Sequence[int]  # of the whole recording


class Scale(NamedTuple):
    """A channel's value is its count times the gain, plus the offset."""

    gain: float = 1.0
    offset: float = 0.0
    unit: str = ""


class Origin(NamedTuple):
    """What a recording's files say of it, beyond its samples and its probe."""

    format: str = "array"
    stream: str | None = None
    others: tuple[str, ...] = ()  # the names of the other streams at its path
    run: str | None = None  # files of one run count their samples from the same moment
    channel_names: tuple[str, ...] = ()
    unused: Mapping[int, str] = {}  # channels that are no electrodes, and why
    nwb: tuple[str, str] | None = None  # the file that it is in, and its series there
    opened_with: dict[str, Any] | None = None  # the arguments of `open_recording`
    lines: tuple[LineSource, ...] = ()  # its digital lines
    scales: tuple[Scale, ...] = ()  # of each channel, if the format has units of its own
    part: Part | None = None  # set if it is a selection
    warnings: tuple[str, ...] = ()  # that opening its files gave
    # A table's date, if its day and month may be swapped. It places labels, and is in no result.
    possible_date: datetime | None = None
    # Up to 0.3, files with a channel each could be ordered as text, with CSC10 before CSC2.
    former_order: tuple[int, ...] = ()  # the columns in that order, unless channels were selected
    is_in_former_order: bool = False


class Recording:
    """A multichannel recording that stays on disk until it is read. See `open_recording`.

    Several files follow one another as segments, with one running sample index.

    Attributes
    ----------
    sampling_rate : float
        In Hz.
    n_samples, n_channels : int
    dtype : numpy.dtype
    segment_starts : ndarray of shape (n_segments,)
        The index of each segment's first sample.
    channel_positions : ndarray of shape (n_channels, 2) or None
        In micrometres, if the format has them.
    channel_groups : ndarray of shape (n_channels,) or None
        No unit spans two groups.
    microvolts : ndarray of shape (n_channels,) or None
        In one count of each channel, if the format says. `read` does not apply it.
    start_times_s : ndarray of shape (n_segments,)
        When each segment starts on the acquisition system's clock; 0 if the format does not say.
    channel_names : tuple of str
        As the file has them, or else their numbers there.

    Examples
    --------
    >>> np.save("pair.npy", np.arange(10).reshape(5, 2))
    >>> fdem.open_recording("pair.npy", 1000).read(1, 3).tolist()
    [[2, 3], [4, 5]]
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        sampling_rate: float,
        channel_positions: NDArray | None = None,
        channel_groups: NDArray | None = None,
        microvolts: NDArray | None = None,
        origin: Origin | None = None,
        clock: Clock | DeferredClock | None = None,
    ) -> None:
        self.channel_positions = channel_positions
        self.channel_groups = channel_groups
        self.microvolts = microvolts
        self._origin = origin or Origin()
        self._segments = tuple(segments)
        starts = list(accumulate((segment.shape[0] for segment in segments), initial=0))
        self.sampling_rate = sampling_rate
        self.n_samples = starts[-1]
        self.n_channels = segments[0].shape[1]
        self.dtype = np.result_type(*(segment.dtype for segment in segments))
        self.segment_starts = np.array(starts[:-1], np.int64)
        self._lines: Lines | None = None  # once they have been read
        self._edges: dict[str, NDArray] | None = None  # the rising edges that a result keeps
        self._stated_clock = clock

    @property
    def _clock(self) -> Clock:
        """The time of each sample. The first use may read the sync pulse, for lost samples."""
        return as_corrected(self._unread_clock)

    @property
    def _unread_clock(self) -> Clock | DeferredClock:
        """The clock that the source gave. Where it gave none, time runs on from 0."""
        return self._stated_clock or Clock.of_segments(self._segments, self.sampling_rate)

    @property
    def _notes(self) -> list[Note]:
        """The warnings about its files and its clock, for a result to keep. They were raised."""
        messages = dict.fromkeys([*self._origin.warnings, *self._clock.doubts])
        texts = [f"In the recording: {message.removesuffix('.')}." for message in messages]
        return [Note("reading", text, "warning") for text in texts]

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (n_samples, n_channels)."""
        return self.n_samples, self.n_channels

    @property
    def start_times_s(self) -> NDArray:
        """The stated time at which each segment starts, in seconds, of shape (n_segments,)."""
        return as_stated(self._unread_clock).start_times_s

    @property
    def channel_names(self) -> tuple[str, ...]:
        """The name of each channel."""
        return self._origin.channel_names or tuple(map(str, range(self.n_channels)))

    def read(self, start: int = 0, stop: int | None = None) -> NDArray:
        """Read a range of samples.

        Parameters
        ----------
        start, stop : int, optional
            Sample indices, as in a slice. By default, the whole recording.

        Returns
        -------
        ndarray of shape (n_read, n_channels)
            A new array, in the units of the file.
        """
        start, stop, _ = slice(start, stop).indices(self.n_samples)
        pieces = [np.empty((0, self.n_channels), self.dtype)]
        for segment, first in zip(self._segments, self.segment_starts.tolist(), strict=True):
            low = max(start - first, 0)
            high = min(stop - first, segment.shape[0])
            if low < high:
                pieces.append(segment.read(low, high))
        return np.concatenate(pieces)

    def select(
        self,
        *,
        start_s: float | None = None,
        stop_s: float | None = None,
        channels: ArrayLike | None = None,
        shank: int | None = None,
    ) -> "Recording":
        """Take a part of the recording, without reading it.

        Parameters
        ----------
        start_s, stop_s : float, optional
            Seconds from the first sample, counted through all segments. A stop past the end is
            the end.
        channels : sequence of int or str, optional
            Numbers or names, in the order that they are to have.
        shank : int, optional
            Counted from 0, by the channels' groups and then along x.

        Returns
        -------
        Recording
            Its samples and channels count from 0. Its events, clock and probe are the part's.

        Examples
        --------
        >>> np.save("pair.npy", np.arange(10).reshape(5, 2))
        >>> fdem.open_recording("pair.npy", 1).select(start_s=3, channels=[1]).read().tolist()
        [[7], [9]]
        """
        rate = self.sampling_rate
        seconds = self.n_samples / rate
        low = 0 if start_s is None else positive_number("start_s", start_s, or_zero=True)
        high = seconds if stop_s is None else positive_number("stop_s", stop_s)
        start, stop = (round(min(end, seconds) * rate) for end in (low, high))
        if start >= stop and (start_s, stop_s) != (None, None):
            raise ValueError(
                f"no sample lies from {low:g} to {high:g} s, as the recording lasts {seconds:g} s; "
                "give a start_s before its end and before stop_s"
            )
        columns = self._columns(channels)
        if shank is not None:
            on_shank = on_the_shank(self.channel_positions, self.channel_groups, shank)
            columns = [column for column in columns if on_shank[column]]
            if not columns:
                raise ValueError(
                    f"none of those channels is on shank {shank}; give just one of them"
                )
        part = self._part(start, stop, columns)
        if channels is not None:  # the user has chosen the order, even if it is the same
            part._origin = part._origin._replace(former_order=())
        return part

    def events(self, *, edges: Literal["rising", "falling"] = "rising") -> dict[str, NDArray]:
        """Read the digital lines, of SpikeGLX, Open Ephys or Intan.

        The lines of other streams that were recorded alongside are aligned by the sync pulse.

        Parameters
        ----------
        edges : {"rising", "falling"}
            Whether an event is the first sample at which a line is high, or the first at which it
            is low again.

        Returns
        -------
        dict of str to ndarray
            For each line that has such edges: their int64 samples in this recording. Empty for
            other formats.

        Warns
        -----
        FdemWarning
            If the events of another stream may be off by more than two samples, as when it shares
            no sync pulse with this one; and if the pulse shows that samples were lost.

        Examples
        --------
        >>> np.save("pair.npy", np.zeros((5, 2)))
        >>> fdem.open_recording("pair.npy", 1000).events()
        {}
        """
        if edges not in ("rising", "falling"):
            raise ValueError(f'edges must be "rising" or "falling", not {edges!r}')
        if edges == "falling":
            events = self._read_edges("falling")
        else:
            if self._edges is None:
                self._edges = self._read_edges("rising")
            events = self._edges
        return {name: samples.copy() for name, samples in events.items()}

    def _read_edges(self, kind: str) -> dict[str, NDArray]:
        """Return the "rising" or "falling" edges of each line that has any."""
        if self._lines is None:
            self._lines = read_lines(self._origin.lines)
        edges = {name: getattr(line, kind) for name, line in self._lines.items()}
        return {name: samples for name, samples in edges.items() if len(samples)}

    def _columns(self, channels: ArrayLike | None) -> list[int]:
        """Return the column of each channel that is given by its number or its name."""
        if channels is None:
            return list(range(self.n_channels))
        numbers: dict[Any, int] = {name: c for c, name in enumerate(self.channel_names)}
        numbers |= {c: c for c in range(self.n_channels)}
        given = [np.asarray(c).item() for c in np.ravel(np.array(channels, object))]
        unknown = [c for c in given if type(c) not in (int, str) or c not in numbers]
        if unknown:
            raise ValueError(
                f"there is no channel {unknown[0]!r}; give numbers from 0 to "
                f"{self.n_channels - 1}, or names from {listing(self.channel_names)}"
            )
        columns = [numbers[c] for c in given]
        if not columns or len(set(columns)) < len(columns):
            raise ValueError(f"channels must list at least one, and none twice, not {given}")
        return columns

    def _part(self, start: int, stop: int, columns: list[int]) -> "Recording":
        """Return these samples of these columns, with their events, clock and probe."""
        firsts = self.segment_starts.tolist()
        segments = []
        for segment, first in zip(self._segments, firsts, strict=True):
            low = max(start - first, 0)
            high = min(stop - first, segment.shape[0])
            if low < high:
                segments.append(select_samples(segment, low, high))
        segments = segments or [select_samples(self._segments[0], 0, 0)]
        origin = self._origin
        whole = origin.part or Part(0, self.n_samples, range(self.n_channels), firsts)
        origin = origin._replace(
            channel_names=tuple(self.channel_names[c] for c in columns),
            scales=origin.scales and tuple(origin.scales[c] for c in columns),
            unused={i: origin.unused[c] for i, c in enumerate(columns) if c in origin.unused},
            former_order=origin.former_order if columns == list(range(self.n_channels)) else (),
            lines=tuple(source.within(start, stop) for source in origin.lines),
            part=whole._replace(
                start=whole.start + start,
                stop=whole.start + stop,
                channels=[whole.channels[c] for c in columns],
            ),
        )

        def of_columns(values: NDArray | None) -> NDArray | None:
            return None if values is None else values[columns]

        return Recording(
            [select_channels(segment, columns) for segment in segments],
            self.sampling_rate,
            of_columns(self.channel_positions),
            of_columns(self.channel_groups),
            of_columns(self.microvolts),
            origin,
            self._unread_clock.select(start, stop),
        )

    def _in_former_order(self) -> "Recording":
        """Return it with its channels as fdem 0.3 ordered them, for a result that was made so."""
        origin = self._origin
        if not origin.former_order:
            return self
        reordered = self._part(0, self.n_samples, list(origin.former_order))
        reordered._origin = reordered._origin._replace(
            part=origin.part, former_order=(), is_in_former_order=True
        )
        return reordered

    def __repr__(self) -> str:
        parts = f" in {len(self._segments)} segments" if len(self._segments) > 1 else ""
        return (
            f"<Recording: {self.n_samples / self.sampling_rate:.1f} s{parts}, "
            f"{self.n_channels} x {self.dtype} at {self.sampling_rate:g} Hz>"
        )


def on_the_shank(positions: NDArray | None, groups: NDArray | None, shank: int) -> NDArray:
    """Return whether each channel is on the given shank."""
    shanks = shanks_of(positions, groups)
    if shanks is None:
        raise ValueError("the recording states no shanks; give its probe, or choose by channel")
    if whole_number("shank", shank, minimum=0) > shanks.max():
        raise ValueError(f"there is no shank {shank}; choose from 0 to {shanks.max()}")
    return shanks == shank


def check_like_learned(recording: Recording, what: str, n_channels: int, rate: float) -> None:
    """Refuse a recording whose channel count or rate is not what a model was learned on.

    `what` names the model in the message, as "units" or "states".
    """
    rate_change = abs(recording.sampling_rate / rate - 1)
    if recording.n_channels != n_channels or rate_change > _MAX_LEARNED_RATE_CHANGE:
        raise ValueError(
            f"the {what} were learned on {n_channels} channels at {rate:g} Hz, and this recording "
            f"has {recording.n_channels} at {recording.sampling_rate:g}; find its {what} afresh"
        )
