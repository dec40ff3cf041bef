"""Recordings put together cell by cell, in white noise of sd 10."""

import warnings

import numpy as np

import fdem
from fdem._simulation import accuracies

RATE = 15_000
TETRODE = 20.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def columns(n):
    return 20.0 * np.column_stack(np.divmod(np.arange(n), 2)[::-1])


class Scene:
    def __init__(self, positions, seconds, seed=0, rate=RATE):
        self.positions, self.seconds, self.rate, self.trains = positions, seconds, rate, []
        self.rng = np.random.default_rng(seed)
        self.x = 10 * self.rng.standard_normal((round(seconds * rate), len(positions)), np.float32)
        self.t = np.arange(len(self.x)) / rate

    def train(self, hz, start=0.0, stop=None):
        stop = stop or self.seconds
        waits = 0.003 + self.rng.exponential(1 / hz, round(2 * hz * (stop - start)) + 20)
        times = start + 0.02 + waits.cumsum()
        return times[times < stop - 0.02]

    def field(self, place, peak):
        sizes = (1 + ((self.positions - place) ** 2).sum(axis=1) / 24**2) ** -1.5
        return peak * sizes / sizes.max()

    def add(self, times, sizes, gains=1.0, ms=0.15, lags_ms=0.0):
        """Spikes that belong to no scored cell."""
        gains = gains * self.rng.lognormal(0, 0.08, len(times))
        around = np.arange(-round(0.002 * self.rate), round(0.009 * self.rate))
        for time, gain, width in zip(times, gains, np.broadcast_to(ms, len(times)), strict=True):
            rows = int(time * self.rate) + around
            phase = (1000 * (rows[:, None] / self.rate - time) - lags_ms) / width
            wave = 0.3 * np.exp(-(((phase - 4) / 2) ** 2) / 2) - np.exp(-(phase**2) / 2)
            self.x[rows] += gain * wave * np.asarray(sizes)

    def cell(self, times, sizes, **options):
        self.add(times, sizes, **options)
        self.trains.append(np.sort(times))

    def populate(self, n, peaks=(110, 200)):
        middle, height = self.positions.mean(axis=0), np.ptp(self.positions[:, 1])
        for k in range(n):
            place = [25 * (k % 2) - 2, height * (k + 0.5) / n]
            if len(self.positions) == 4:
                place = middle + 20 * np.array([np.cos(1.6 * k + 0.7), np.sin(1.6 * k + 0.7)])
            self.cell(self.train(6), self.field(place, self.rng.uniform(*peaks)))
        return self

    def sort(self, source=None, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the tests read the notes
            source = self.x if source is None else source
            return fdem.sort_spikes(source, self.rate, self.positions, **options)

    def scores(self, found):
        """Each cell's accuracy, and its unit."""
        times = np.rint(np.concatenate(self.trains) * self.rate).astype(np.int64)
        labels = np.repeat(np.arange(len(self.trains)), [len(train) for train in self.trains])
        return accuracies(times, labels, found.times, found.labels, self.rate / 2000)

    def assert_right(self, sorting, least=0.95):
        """Every cell is found, no other unit is good, and few events are left."""
        scores, numbers = self.scores(sorting)
        assert scores.min() > least
        assert set(np.flatnonzero(sorting.units["verdict"] == "good")) <= set(numbers)
        assert np.sum(sorting.labels < 0) < 0.05 * len(sorting)


def says(sorting, text):
    return any(text in note for note in sorting.notes)
