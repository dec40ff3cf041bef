"""Sorting a simulated scene, and judging the result."""

import warnings

import numpy as np

import fdem
from fdem import _simulation
from fdem._simulation import accuracies

RATE = 15_000
TETRODE = 20.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def columns(n):
    return 20.0 * np.column_stack(np.divmod(np.arange(n), 2)[::-1])


class Scene(_simulation.Scene):
    @property
    def t(self):
        return np.arange(len(self.x)) / self.rate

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
        return accuracies(*self.truth(), found.times, found.labels, self.rate / 2000)

    def assert_right(self, sorting, least=0.95):
        """Every cell is found, no other unit is good, and few events are left."""
        scores, numbers = self.scores(sorting)
        assert scores.min() > least
        assert set(np.flatnonzero(sorting.units["verdict"] == "good")) <= set(numbers)
        assert np.sum(sorting.labels < 0) < 0.05 * len(sorting)


def says(sorting, text):
    return any(text in note for note in sorting.notes)
