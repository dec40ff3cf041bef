"""Digital lines, and their alignment across streams."""

import pickle

import numpy as np
import pytest
import vendor_files as write
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fdem
from fdem._io.lines import aligned, rising_edges

RATE = 30_000


def pulses(n_samples, rate, seconds, width_s=0.01):
    """A line that is high from each of these moments on."""
    t, seconds = np.arange(n_samples) / rate, np.asarray(seconds)
    latest = np.searchsorted(seconds, t, "right") - 1
    return ((latest >= 0) & (t - seconds[latest] < width_s)).astype(np.int16)


def listed(events):
    return {line: samples.tolist() for line, samples in events.items()}


@given(st.lists(st.integers(0, 65_535), max_size=40), st.integers(1, 9))
def test_edges_are_the_same_however_the_words_are_cut(words, size):
    words = np.array(words, np.uint16).reshape(-1, 1).view(np.int16)
    bits = words.astype(np.int64) >> np.arange(16) & 1
    expected = {str(b): 1 + np.flatnonzero(np.diff(bits[:, b]) > 0) for b in range(16)}
    found = rising_edges((words[i : i + size] for i in range(0, len(words), size)), str)
    assert listed(found) == listed({b: at for b, at in expected.items() if len(at)})


@pytest.mark.parametrize(("their_rate", "ppm"), [(25_000, 250), (30_000, -40), (62_500, 8)])
def test_an_hour_of_skew_is_followed_to_a_sample_or_two(their_rate, ppm):
    rng, seconds = np.random.default_rng(0), np.arange(0.3, 3600)

    def theirs(t):  # the crystal also wanders as the room warms, and the card began later
        return np.ceil((t * (1 + 1e-6 * ppm) + 2e-3 * np.sin(t / 500) - 0.02) * their_rate)

    stimuli, heard = np.sort(rng.uniform(0.1, 3600, 2000)), np.delete(seconds, range(900, 930))
    sync = np.sort(np.append(theirs(heard), theirs(np.array([77.6, 1500.45]))))  # with glitches
    decoy = theirs(seconds + 0.25)  # stimuli at the pulse's own pace
    ours = np.ceil(seconds * RATE).astype(int)
    pairs = [(ours, theirs(stimuli)), (ours, decoy), (ours, sync)]
    found = aligned({"a": theirs(stimuli)}, "card", pairs, RATE / their_rate, [0])
    errors = np.abs(found["a"] - np.ceil(stimuli * RATE))
    assert errors.max() <= 2 and errors.mean() < 0.6


def spikeglx_run(folder, trigger=0, *, has_sync=True, is_analog=False, first_s=100):
    """Eight seconds, in which the card's clock gains 8 ms. Returns the stimuli's samples."""
    sync, stimuli, true_rate = np.arange(0.4, 8), np.array([0.1, 2.25, 5.6, 7.9]), 10_010
    probe = folder / "r_g0_imec0" / f"r_g0_t{trigger}.imec0.ap.bin"
    x, high = write.samples(8 * RATE, 2), pulses(8 * RATE, RATE, sync, 0.5)
    write.spikeglx(probe, x, first_s * RATE, sync=64 * high * has_sync)
    wave, word = (pulses(80_000, true_rate, at, 0.05) for at in (sync, stimuli))
    keys = {"syncNiChanType": 1, "syncNiChan": 0} if is_analog else {}
    analog, word = 20_000 * wave * is_analog, 8 * wave * (not is_analog) + 2 * word
    card = folder / f"r_g0_t{trigger}.nidq.bin"
    write.nidq(card, analog, word, 10_000, firstSample=first_s * 10_000, **keys)
    return np.ceil(stimuli * RATE)


@pytest.mark.parametrize("is_analog", [False, True])
def test_spikeglx_puts_the_cards_lines_on_the_probes_clock(tmp_path, is_analog):
    expected = [
        spikeglx_run(tmp_path, t, is_analog=is_analog, first_s=100 + 20 * t) for t in (0, 1)
    ]
    recording = fdem.open_recording(tmp_path)
    events = pickle.loads(pickle.dumps(recording)).events()
    assert list(events) == ["SY6", "XD1"] + ["XD3"] * (not is_analog)
    assert_array_equal(events["SY6"], 12_000 + RATE * np.arange(16))
    assert_allclose(events["XD1"], np.append(expected[0], expected[1] + 8 * RATE), atol=3, rtol=0)
    named = fdem.open_recording(sorted(tmp_path.glob("*/*.bin")))
    assert listed(named.events()) == listed(events)
    part = recording.select(start_s=2, stop_s=9).select(start_s=0.1, channels=[1])
    assert_array_equal(part.events()["XD1"], events["XD1"][1:5] - 63_000)
    assert fdem.open_recording(tmp_path, stream_name="nidq").events()["XD1"][0] == 1001


def test_without_a_shared_pulse_the_stated_clocks_are_used_with_a_warning(tmp_path):
    expected = spikeglx_run(tmp_path, has_sync=False)
    with pytest.warns(UserWarning, match="nidq.meta shares no sync pulse"):
        events = fdem.open_recording(tmp_path).events()
    assert_allclose(events["XD1"], 1.001 * expected, atol=3, rtol=0)


@pytest.mark.parametrize("is_old", [False, True])
def test_open_ephys_aligns_the_other_streams_and_drops_what_was_not_recorded(tmp_path, is_old):
    folder, sync, card = tmp_path / "recording1", 4000 + RATE * np.arange(9), "NI-DAQmx-103.PXI"
    write.open_ephys(folder, write.samples(8 * RATE, 2), first_sample=500_000)
    write.open_ephys(folder, write.samples(9, 1), ["AI0"], card, first_sample=520_300)
    write.ttl(folder, {1: 500_000 + sync, 2: [100, 500_077]}, is_old=is_old)
    stimuli = np.array([100, 99_000, 200_000])
    lines = {1: stimuli, 8: sync}
    write.ttl(folder, {k: 520_000 + (1.0002 * at).astype(int) for k, at in lines.items()}, card)
    events = fdem.open_recording(folder).events()
    assert listed(events)["TTL2"] == [77] and listed(events)["TTL1"] == sync[:8].tolist()
    assert_allclose(events[f"{card}/TTL1"], stimuli, atol=1, rtol=0)
    (folder / "events" / card / "TTL" / "states.npy").write_bytes(b"cut short")
    with pytest.raises(ValueError, match=r"events in .* cannot be read"):
        fdem.open_recording(folder).events()


def test_open_ephys_events_follow_samples_that_were_lost(tmp_path):
    path = write.open_ephys(tmp_path, write.samples(2000, 2))
    np.save(path.with_name("sample_numbers.npy"), np.r_[100:1100, 5000:6000])
    write.ttl(tmp_path, {1: [150, 3000, 5010]})
    with pytest.warns(UserWarning, match="jumps"):
        assert listed(fdem.open_recording(tmp_path).events()) == {"TTL1": [50, 1010]}


def test_the_legacy_format_of_open_ephys(tmp_path):
    for ending, first in [("", 7000), ("_2", 300)]:
        times = first + 1024 * np.arange(2)
        write.continuous(tmp_path / f"100_CH1{ending}.continuous", "CH1", np.arange(2048), times)
        rows = [(first + 5, 0, 3, 100, 1, 2, 0), (first + 9, 0, 3, 100, 0, 2, 0)]
        rows.append((first + 20, 0, 5, 100, 1, 0, 0))  # a message
        events = np.array(rows, "<i8, <i2, u1, u1, u1, u1, <u2")
        (tmp_path / f"all_channels{ending}.events").write_bytes(bytes(1024) + events.tobytes())
    assert listed(fdem.open_recording(tmp_path).events()) == {"TTL3": [5, 2053]}


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("kind", ["rhd", "rhs", "one file", "a file each"])
def test_intan(tmp_path, kind):
    x, names, word = (
        (write.samples(512, 2) + 999).astype("u2"),
        ["A-000", "A-001"],
        np.zeros(512, int),
    )
    word[:9], word[256:300], word[400:] = 1, 1, 4  # one rises just where a file starts
    if kind in ("rhd", "rhs"):
        for k, part in enumerate([slice(0, 256), slice(256, 512)]):
            times = np.arange(512)[part]
            write.intan(tmp_path / f"a{k}.{kind}", x[part], names, times=times, digital=word[part])
    else:
        write.intan(tmp_path / "info.rhd", x, names, with_blocks=False, digital=word)
        x.tofile(tmp_path / "amplifier.dat")
        files = {"board-DIN-00": word & 1, "board-DIN-02": word >> 2}
        for name, values in ({"digitalin": word} if kind == "one file" else files).items():
            values.astype("<u2").tofile(tmp_path / f"{name}.dat")
    assert listed(fdem.open_recording(tmp_path).events()) == {"DIN-00": [256], "DIN-02": [400]}
