"""What `apply` makes of a recording that differs: a new state, another gain, another baseline."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rhythms import LENGTHS, ORDER, RATE, assert_right, quietly, rhythms
from sklearn.metrics import roc_auc_score

import fdem
from fdem._states.novelty import _running_median

pytestmark = quietly
TRUTH = np.repeat(ORDER, LENGTHS)


@pytest.fixture(scope="module")
def states():
    return fdem.find_states(rhythms(), RATE)


def noise(seed, n=10_000):
    return np.random.default_rng(seed).normal(size=n)


def codes(states):
    return [note.code for note in states.notes]


def test_a_familiar_recording_has_a_novelty_near_one_and_no_note(size):
    states = fdem.find_states(rhythms(), RATE)
    later = states.apply(rhythms(seed=1))
    assert_allclose([np.median(states.novelty), np.median(later.novelty)], 1, atol=0.2)
    assert later.notes == ()


@pytest.mark.parametrize("labels", [None, np.repeat([0, 1, 0, 1], 1500)], ids=["found", "taught"])
def test_a_state_that_was_never_seen_gets_minus_one(size, labels):
    states = fdem.find_states(rhythms([0, 1, 0, 1], [1500] * 4), RATE, labels=labels)
    with pytest.warns(fdem.FdemWarning, match="unlike all of the states, and are state -1"):
        later = states.apply(rhythms([0, 2, 1], [1500] * 3, seed=1))
    assert_right(later, [0, -1, 1], [0, 1500, 3000], within=40)
    is_new = later.window_centres // 1500 == 1
    assert roc_auc_score(is_new, later.novelty) > 0.98
    assert later.to_mne().description.tolist() == ["0", "BAD_novel", "1"]


def test_a_new_rhythm_is_novel_where_the_states_differ_only_in_size():
    states = fdem.find_states(noise(0, 6000) * np.repeat([1, 3, 1], 2000), RATE)
    x = noise(1, 6000)
    x[2000:4000] = rhythms([2], [2000])[:, 0]
    assert_right(states.apply(x), [0, -1, 0], [0, 2000, 4000], within=60)


def test_one_strange_moment_has_high_novelty_but_is_no_novel_stretch(states):
    x = rhythms(seed=1)
    x[700:705] += 30
    later = states.apply(x)
    assert abs(later.window_centres[later.novelty.argmax()] - 700) < 50
    assert (later.labels >= 0).all()


@pytest.mark.parametrize("gain", [0.01, 0.6, 1.5, 1000])
def test_an_overall_gain_is_allowed_for(states, gain):
    later = states.apply(gain * rhythms(seed=1))
    assert_right(later, within=20)
    assert codes(later) == ["gain_rescaled"]
    assert float(later.notes[0].split(" to ")[1].split()[0]) == pytest.approx(gain, rel=0.08)


def test_a_gain_hides_no_new_state(states):
    x = rhythms([0, 0, 1, 2], [1500] * 4, seed=1)
    x[1500:3000] = noise(0, (1500, 2))
    assert_right(states.apply(2 * x), [0, -1, 1, 2], 1500 * np.arange(4), within=40)


def test_where_size_tells_states_apart_a_gain_is_corrected_only_if_it_is_certain():
    sizes = np.array([1, 2, 4])[TRUTH]
    states = fdem.find_states(noise(0) * sizes, RATE)
    later = states.apply(2 * noise(1) * sizes)
    assert_right(later, within=50)
    assert later.notes[0].level == "warning"
    alone = states.apply(1.4 * noise(2))
    assert codes(alone)[0] == "gain_uncertain"


@pytest.mark.parametrize(("gain", "offset"), [(1, [0, 3]), (1, [500, -80]), (3, [40, 0])])
def test_another_baseline_is_allowed_for(states, gain, offset):
    later = states.apply(gain * rhythms(seed=1) + offset)
    assert_right(later, within=20)
    moved = ", ".join(map(str, np.flatnonzero(offset)))
    assert f"baseline has moved on channel {moved}, which" in later.notes[0]


def test_a_level_that_moves_within_a_recording_is_novel(states):
    x = rhythms([0, 1, 2], [2000] * 3, seed=1)
    x[2000:] += 20
    assert_right(states.apply(x), [0, -1], [0, 2000], within=60)


@pytest.mark.parametrize("levels", [[0, 0, 0], [0, 3, 0]], ids=["one state", "states of level"])
def test_a_new_level_is_novel_where_it_could_be_a_state(levels):
    states = fdem.find_states(noise(0, 6000) + np.repeat(levels, 2000), RATE)
    assert states.apply(noise(1, 3000) + 20).labels.tolist() == [-1]


def test_an_unseen_fault_of_a_real_bearing(data):
    file = np.load(data / "field" / "mfpt_bearings.npz")

    def run(fault, load):
        return file["X"][(file["y"] == fault) & (file["load"] == load)].ravel()

    first, second = np.split(run("Outer", "300"), 2)
    states = fdem.find_states(np.append(run("Outer", "50"), first), 48_828)
    labels = states.apply(np.append(second, run("Inner", "100"))).per_sample()
    assert np.mean(labels[: len(second)] < 0) < 0.02
    assert np.mean(labels[len(second) :] < 0) > 0.9


@pytest.mark.parametrize(
    ("values", "medians"),
    [([3], [3]), ([1, 2], [2, 1]), ([1, 1, 9, 9, 1, 1, 5, 5, 5], [1, 1, 1, 1, 5, 5, 5, 5, 5])],
)
def test_the_running_median_takes_a_state_with_fewer_windows_than_it_spans(values, medians):
    assert _running_median(np.array(values, float), half_width=2).tolist() == medians
