"""The examples in the README, the manual and the docstrings run, and show what they say."""

import doctest
import inspect
import os
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from marks import needs_numba
from matplotlib import pyplot
from pictures import cycle_colours_in

import fdem
from fdem._command.main import main

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
TUTORIALS = DOCS / "tutorials"
run = runpy.run_path(str(TUTORIALS / "run.py"))["run"]
# One for each day, cluster and state.
PICTURE_COLOURS = {"week.png": {0, 1}, "income.png": {0, 1, 2}, "states.png": {0, 1, 2}}
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of the extras


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--out", str(folder)]) == 0
    return folder


@pytest.fixture
def follow(demo, tmp_path, monkeypatch):
    """Runs a page, with the demo's folder made once for all."""

    def follow(page):
        shutil.copytree(demo, "demo")
        text = page.read_text("utf-8").replace("fdem demo --out demo\n", "")
        Path("page.md").write_text(text, "utf-8")
        names = run(Path("page.md"))
        for picture in re.findall(r"!\[.*\]\((\w+\.png)\)", text):
            assert cycle_colours_in(picture) == PICTURE_COLOURS[picture]
        return names

    monkeypatch.chdir(tmp_path)
    return follow


def test_the_readme(follow):
    names = follow(ROOT / "README.md")
    assert len(names["sorting"].units) == len(fdem.load("sorted").units) == 6
    assert names["states"].labels.tolist() == [0, 1, 0, 2, 1, 2, 0]
    assert names["model"].labels_.tolist() == [1] * 10 + [0] * 20
    assert names["power"][:, 1:-1].mean() == pytest.approx(2 / 1000, rel=0.01)  # of white noise
    assert fdem.load("clusters").n_clusters_ == 3


def test_the_tutorial_of_a_week(follow):
    names = follow(TUTORIALS / "week.md")
    assert sorted(np.bincount(names["tracks"]["cell"])) == [1, 2, 2, 2, 2, 2]
    peaks = [[stairs.get_data().values.max() for stairs in ax.patches] for ax in names["axes"]]
    assert sorted(sum(peak > 35 for peak in days) for days in peaks) == [0, 0, 0, 0, 0, 2]
    assert len(np.load("monday/phy/spike_times.npy")) == np.sum(fdem.load("monday").labels >= 0)


def test_the_income_tutorial(follow):
    names = follow(TUTORIALS / "income.md")
    labels = dict(zip(names["X"].index, names["model"].labels_, strict=True))
    regions = [("New York", "California"), ("Iowa", "North Dakota"), ("Texas", "Arizona")]
    assert sorted(labels[a] for a, b in regions if labels[a] == labels[b]) == [0, 1, 2]
    assert len(fdem.load("clusters").labels_) == 48 and fdem.load("clusters").n_clusters_ == 1


def test_the_states_tutorial(follow):
    with pytest.warns(fdem.FdemWarning, match="unlike all of the states"):
        names = follow(TUTORIALS / "states.md")
    peaks = names["states"].frequencies[names["states"].spectra[1:, 0].argmax(axis=1)]
    assert peaks == pytest.approx([2, 6], abs=0.3)
    backwards = [names["again"].names[k] for k in names["again"].labels]
    assert backwards == ["rest", "tremor", "walk", "tremor", "rest", "walk", "rest"]
    assert names["seen"][:3] == ["rest", "walk", "rest"]
    assert names["seen"][-1] == "something new"


def test_the_page_on_clustering(follow):
    with pytest.warns(fdem.FdemWarning, match="label -1|trend"):
        names = follow(DOCS / "clustering.md")
    truth = [0] * 40 + [1] * 20
    for name in ("model", "fast", "detrended", "paper", "simpler"):
        assert names[name].labels_.tolist() == truth
    assert names["labels"].tolist() == truth
    model = fdem.load("model")
    assert model.frequencies_[model.spectra_.argmax(axis=1)] == pytest.approx([1, 4])
    assert model.predict(names["X"][-2:]).tolist() == [1, 1]
    assert [note.code for note in names["detrended"].notes_] == ["trends_removed"]
    assert names["ordinary"].score_samples(names["cycles"](20, period=6)).max() < names["threshold"]
    assert names["classifier"].predict(names["X"]).tolist() == names["classes"]


def test_the_page_on_the_command_line(follow):
    follow(DOCS / "command-line.md")
    spikes = fdem.load("detected")
    assert spikes.n_samples == 5 * 30_000 and list(spikes.excluded_channels) == [3, 20, 21, 22, 23]


def test_the_page_on_formats(follow):
    names = follow(DOCS / "formats.md")
    assert names["microvolts"].shape == (30_000, 24) and len(fdem.load("copy").units) == 6


def test_the_page_on_states(follow):
    with pytest.warns(fdem.FdemWarning):
        names = follow(DOCS / "states.md")
    assert fdem.load("banded").labels.tolist() == names["states"].labels.tolist()
    assert names["louder"].labels.tolist() == names["named"].labels[::-1].tolist()
    assert "gain_rescaled" in [note.code for note in names["louder"].notes]
    assert (names["checked"].per_sample()[12_500:14_500] == -1).all()
    assert set(names["windows"].labels) == {names["named"].names.index("rest")}


def test_the_page_on_tables(follow):
    names = follow(DOCS / "tables.md")
    assert np.bincount(fdem.load("clusters").labels_).tolist() == [10, 10, 10]
    assert len(names["labels"]) == 30
    assert names["series"].shape == names["sales"].shape == (96, 30)
    assert len(fdem.load("growth").labels_) == 27


def test_the_page_on_spectra(follow):
    with pytest.warns(fdem.FdemWarning, match="segments"):
        names = follow(DOCS / "spectra.md")
    assert names["power"].shape == (32, 129) and np.isfinite(names["power"]).all()


def test_the_page_on_events(follow):
    names = follow(DOCS / "events.md")
    assert np.array_equal(names["flashes"], names["onsets"])
    assert set(np.diff(names["onsets"])) == {12_000}
    assert np.isin(names["onsets"] + 300, names["offsets"]).all()


@pytest.mark.slow
def test_the_page_on_sorting(follow):
    names = follow(DOCS / "sorting.md")
    assert len(names["good_units"]) == 6
    assert len(names["seconds"]) == names["sorting"].units["n_spikes"][0]
    assert names["complex_units"] == []


@pytest.mark.slow
def test_the_page_on_curation(follow):
    names = follow(DOCS / "curation.md")
    assert len(names["checked"].units) == len(fdem.load("curated").units) == 6
    assert names["edited"].units["label_area"].tolist() == ["", "CA1", "", ""]
    assert names["edited"].units["verdict"][1] == "multi-unit"
    assert fdem.load("edited").units["verdict"][5] == "absent"


@pytest.mark.slow
def test_the_page_on_drift(follow):
    names = follow(DOCS / "drift.md")
    assert np.ptp(names["motion"].displacement_um[:, 0]) == pytest.approx(30, abs=5)
    assert fdem.load("still").motion is None


@pytest.mark.slow
def test_the_page_on_days(follow):
    names = follow(DOCS / "days.md")
    assert len(names["on_friday"]) == 1
    assert Path("cells/cells.csv").read_text("utf-8").startswith("session,unit,cell,probability")


@pytest.mark.slow
def test_the_page_on_live_data(follow):
    with pytest.warns(fdem.FdemWarning, match="um"):
        names = follow(DOCS / "live.md")
    live = np.concatenate([batch.times for batch in names["batches"]])
    offline = names["friday"].times
    n_offline = np.sum((offline >= 30_000) & (offline < 90_000))  # once the probe is located
    assert np.sum(live >= 30_000) == pytest.approx(n_offline, rel=0.05)
    assert names["sorter"].displacement_um == pytest.approx(25, abs=5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:spikeinterface")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # its open files
@needs_numba
def test_the_page_on_exports(follow):
    names = follow(DOCS / "exports.md")
    assert len(names["trains"]) == 6 and names["units"].get_num_units() > 0
    assert Path("sorted/units.nwb").exists() and Path("for_phy/params.py").exists()


@pytest.mark.slow
@needs_numba
def test_the_page_for_kilosorts_users(follow):
    names = follow(DOCS / "kilosort.md")
    assert names["comparison"].get_matching()[0].tolist() == list(range(6))


@pytest.mark.slow
def test_the_page_on_dask(follow):
    names = follow(DOCS / "dask.md")
    assert names["states"].n_states == 3 and len(names["model"].labels_) == 200


@pytest.mark.parametrize("name", fdem.__all__)
def test_every_public_name_is_in_the_reference_with_an_example(name, demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(demo, "demo", copy_function=os.link)
    pyplot.switch_backend("agg")
    assert re.search(rf":: {name}\b", (ROOT / "docs" / "reference.rst").read_text("utf-8"))
    text, names = inspect.getdoc(getattr(fdem, name)), {"np": np, "fdem": fdem}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted and not failed
