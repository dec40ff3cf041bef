"""Sorting a simulated scene, and judging the result."""

import warnings

import numpy as np

import fdem
from fdem import _simulation
from fdem._simulation import accuracies

RATE = 15_000
TETRODE = 20.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
SOMA = np.array([300, 200, 150, 100])  # the size of a Purkinje cell's spike on each wire


def columns(n):
    """Return the positions (n, 2) of sites in two columns, 20 µm apart."""
    return 20.0 * np.column_stack(np.divmod(np.arange(n), 2)[::-1])


class Scene(_simulation.Scene):
    """A simulated recording that can also sort itself, and score a sorting against its truth."""

    @property
    def t(self):
        """The time of each sample, in seconds."""
        return np.arange(len(self.x)) / self.rate

    def populate(self, n, peaks=(110, 200)):
        """Add n cells that fire at 6 Hz, along the probe or around a tetrode, and return self."""
        middle = self.positions.mean(axis=0)
        height = np.ptp(self.positions[:, 1])
        for k in range(n):
            place = [25 * (k % 2) - 2, height * (k + 0.5) / n]
            if len(self.positions) == 4:
                place = middle + 20 * np.array([np.cos(1.6 * k + 0.7), np.sin(1.6 * k + 0.7)])
            self.cell(self.train(6), self.field(place, self.rng.uniform(*peaks)))
        return self

    def sort(self, source=None, **options):
        """Sort the scene, or another `source` with its rate and positions, without warnings."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the tests read the notes
            source = self.x if source is None else source
            return fdem.sort_spikes(source, self.rate, self.positions, **options)

    def scores(self, sorting):
        """Return each true cell's accuracy in a sorting, and the unit that matches it or -1."""
        return accuracies(*self.truth(), sorting.times, sorting.labels, self.rate / 2000)

    def assert_right(self, sorting, min_accuracy=0.95):
        """Assert that every cell is found, no other unit is good, and few spikes are left over.

        Each cell's accuracy must be above `min_accuracy`.
        """
        scores, matched_units = self.scores(sorting)
        assert scores.min() > min_accuracy
        assert set(np.flatnonzero(sorting.units["verdict"] == "good")) <= set(matched_units)
        assert np.sum(sorting.labels < 0) < 0.05 * len(sorting)


def purkinje_cell(seed, seconds=15, *, has_complex_spikes=True, wave=(60, 90, 120, 150)):
    """Return a scene with simple spikes, complex ones and another cell, in that order.

    Without complex spikes, their slow waves come all the same, as transients of the field.
    """
    scene = Scene(TETRODE, seconds, seed)
    onsets = np.arange(0.4, seconds - 0.4, 0.6)
    onsets += scene.rng.uniform(-0.2, 0.2, len(onsets))
    simple = scene.train(70)
    if has_complex_spikes:
        simple = simple[np.abs(simple[:, None] - onsets - 0.008).min(axis=1) > 0.012]
    scene.cell(simple, SOMA, ms=0.11)
    if has_complex_spikes:
        scene.cell(onsets, 1.1 * SOMA, ms=0.12)
        for lag in (0.0018, 0.0035, 0.0055):
            scene.add(onsets + scene.rng.normal(lag, 0.0002, len(onsets)), 0.4 * SOMA, ms=0.14)
    lags_ms = np.arange(-60, 150) * 1000 / RATE
    for start in np.rint(onsets * RATE).astype(int) - 60:
        scene.x[start : start + 210] += np.outer(np.exp(-(((lags_ms - 2) / 1.2) ** 2) / 2), wave)
    scene.x += 200 * np.sin(2 * np.pi * 8 * scene.t[:, None])
    scene.cell(scene.train(20), [60, 80, 100, 220])
    return scene


def says(sorting, text):
    """Return whether any of a result's notes contains this text."""
    return any(text in note for note in sorting.notes)
