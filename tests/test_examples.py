"""The examples and the README's code run, and say what they should."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import edfio
import matplotlib
import numpy as np
import pandas as pd
import pytest
import series
from matplotlib import pyplot

import fdem
from fdem._command.main import main
from fdem._simulation import simulate

ROOT = Path(__file__).parents[1]
matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of the extras


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        names = runpy.run_path(str(ROOT / "examples" / name))
        pyplot.close("all")
        return names, capsys.readouterr().out

    return run


def scores(output):
    return {name: float(score) for name, score in re.findall(r"ARI of (.*): (.*)", output)}


@pytest.mark.slow
def test_simulation(example, tmp_path):
    found = scores(example("simulation.py", "--per-class", 30)[1])
    assert found["spectral EM"] > max(found["AR(1)"], found["ARMA(1,1)"], 0.6)
    assert (tmp_path / "simulation.png").stat().st_size > 10_000


def test_income_from_libpysal(example):
    names, _ = example("income.py")
    assert names["X"].shape == (48, 39)
    labels = dict(zip(names["X"].index, names["model"].labels_, strict=True))
    assert labels["North Dakota"] == labels["South Dakota"] != labels["Massachusetts"]


@pytest.mark.slow
def test_income_of_the_papers_years(example, data):
    names, _ = example("income.py", data / "income" / "pcpi_1958_2008.csv")
    assert names["model"].log_likelihood_ == pytest.approx(-7305.22, abs=0.01)


def test_spikes(example):
    names, _ = example("spikes.py")
    assert np.mean(names["white"]) == pytest.approx(2, abs=0.05)
    assert len(names["sorting"].units) == 3 <= names["mixture"].n_clusters_


def test_beyond_series(example):
    found = scores(example("beyond_series.py")[1])
    assert len(found) == 4 and min(found.values()) > 0.95


def test_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate(10).traces.tofile("tetrode.raw")
    levels = np.exp(np.cumsum(series.tones([9, 9], n_times=40)[0].T / 50, axis=0))
    table = pd.DataFrame(
        levels, range(1970, 2010), ["United States", *map("s {}x".format, range(17))]
    )
    table.to_csv("income.csv", index_label="year")
    night = np.random.default_rng(0).normal(size=3000) * np.repeat([1, 3], 1500)
    edfio.Edf([edfio.EdfSignal(night, 100)]).write("night.edf")
    names, readme = {}, (ROOT / "README.md").read_text(encoding="utf-8")
    for line in re.findall(r"(?:^|`)fdem (\w+ [^`\n]*--out [^`\n]*)", readme, re.MULTILINE):
        assert main(shlex.split(line)) == 0
    assert len(fdem.load("sorted").units) == 4 and len(fdem.load("clusters").labels_) == 17
    for block in re.findall(r"```python\n(.*?)```", readme, re.DOTALL):
        exec(block, names)
    assert len(names["sorting"].units) == 4
    assert names["model"].n_clusters_ == fdem.load("states").n_states == 2
    assert names["states"].labels.tolist() == [0, 1, 0]
