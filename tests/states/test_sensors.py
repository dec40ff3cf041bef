"""Sensors as they are in the field: at rest, under a daily cycle, and with glitches."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rhythms import RATE, assert_right, rhythms

import fdem

SPELLS = [700, 900, 600, 800, 1000, 700]
IS_ON = np.repeat([0, 1] * 3, SPELLS)


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def daily(per_day, n_days, levels, swing=3, seed=0):
    """Return a daily cycle in noise of sd 1, whose level takes each of `levels` for as long."""
    times = np.arange(per_day * n_days)
    level = np.array(levels)[times * len(levels) // len(times)]
    return level + swing * np.sin(2 * np.pi * times / per_day + seed) + noise(len(times), seed)


@pytest.mark.parametrize(
    ("rest", "running"), [(0, 5), (0, 0), (4, 12), (100, 60)], ids=["flow", "hum", "4 mA", "top"]
)
@pytest.mark.parametrize("n_others", [0, 1])
def test_a_sensor_at_rest_is_a_state(rest, running, n_others):
    sensor = np.where(IS_ON, running + noise(len(IS_ON)), rest)
    x = np.column_stack([sensor, noise(len(IS_ON), 1)])[:, : 1 + n_others]
    states = fdem.find_states(x, RATE)
    assert_right(states, [0, 1] * 3, np.cumsum(SPELLS) - SPELLS, within=16)
    assert states.apply(x[: SPELLS[0]]).labels.tolist() == [0]


def test_labels_say_that_zeros_on_every_channel_are_no_dropout():
    x = IS_ON[:, None] * noise((len(IS_ON), 3))
    with pytest.warns(fdem.FdemWarning, match="flat, filled in or missing"):
        assert fdem.find_states(x, RATE).labels.tolist() == [-1, 0] * 3
    taught = fdem.find_states(x, RATE, labels=IS_ON)
    assert taught.apply(x[::-1]).labels.tolist() == [1, 0] * 3


def test_the_next_week_in_a_real_office(data):
    file = np.load(data / "field" / "occupancy.npz")
    later = fdem.find_states(file["X"], 1 / 60, labels=file["y"]).apply(file["X_later"])
    classes = np.array([*map(int, later.names), -1])
    assert np.mean(classes[later.per_sample()] == file["y_later"]) > 0.95


@pytest.mark.parametrize(
    ("per_day", "n_days", "swing"), [(24, 60, 3), (96, 14, 3), (96, 21, 10), (1440, 10, 3)]
)
def test_a_step_is_found_under_a_daily_cycle_and_none_is_made_up(per_day, n_days, swing):
    rate = per_day / 86_400
    states = fdem.find_states(daily(per_day, n_days, [0, 3], swing), rate)
    assert_right(states, [0, 1], [0, per_day * n_days / 2], within=per_day / 2)
    assert fdem.find_states(daily(per_day, n_days, [0], swing), rate).n_states == 1


def test_states_under_a_cycle_apply_at_another_phase():
    states = fdem.find_states(daily(288, 14, [0, 3]), 1 / 300)
    assert "cycle taken away" in states.selection.reason
    assert states.expected_accuracy is None
    later = states.apply(daily(288, 18, [3, 0, 3], seed=2))
    assert_right(later, [1, 0, 1], 288 * np.array([0, 6, 12]), within=144)


def test_a_few_glitches_are_no_state_and_set_no_spectrum(size):
    x = rhythms()
    x[[300, 2000, 2001, 4800, 7000, 9100]] = 1e4
    states = fdem.find_states(x, RATE)
    assert_right(states)
    assert_allclose(states.spectra.sum(axis=2) * states.frequencies[0], 1, rtol=0.25)


def test_glitches_between_the_surveys_excerpts_are_no_state():
    x = noise(200_000)
    x[[17_600, 146_100, 152_000, 183_400]] = 5000
    assert fdem.find_states(x, RATE).labels.tolist() == [0]


def test_spikes_that_recur_are_signal():
    x = noise(12_000)
    x[4000:8000:100] = 200
    assert_right(fdem.find_states(x, RATE), [0, 1, 0], [0, 4000, 8000], within=200)


def test_a_loud_stretch_is_novel_and_no_string_of_glitches():
    x = rhythms()
    x[300] = 1e4
    states = fdem.find_states(x, RATE)
    later = rhythms([0, 0, 1], [1500] * 3, seed=1)
    later[1500:3000] *= 40
    with pytest.warns(fdem.FdemWarning):
        result = states.apply(later)
    assert_right(result, [0, -1, 1], [0, 1500, 3000], within=60)
    assert "missing_stretches" not in [note.code for note in result.notes]
