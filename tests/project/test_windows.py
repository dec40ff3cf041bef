"""What differs on Windows. `make windows` runs these there; most hold on any system."""

import ast
import json
import os
import shutil
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pynwb
import pytest
import vendor_files
from numpy.testing import assert_array_equal

import fdem
from fdem import _windows
from fdem._command import demo, main, spikes
from fdem._simulation import simulate
from fdem._sorter.results.recording import recording_of
from fdem._storage import manifest
from fdem._storage.atomic import alone_in

RAW = ["--rate", "30000", "--channels", "4", "--dtype", "int16"]
ON_WINDOWS = sys.platform == "win32"
ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def traces(tmp_path, monkeypatch):
    """Work in a fresh folder that holds a.raw, and return that file's samples."""
    monkeypatch.chdir(tmp_path)
    traces = simulate(4).traces
    traces.tofile("a.raw")
    return traces


@pytest.fixture
def hold_open(monkeypatch):
    """Return a function that holds a file open, as a spreadsheet program would.

    On other systems, Windows' refusal to replace such a file is imitated.
    """
    files = []
    if not ON_WINDOWS:
        monkeypatch.setattr(manifest, "is_held", lambda path: any(map(path.samefile, names())))

    def names():
        return [file.name for file in files if not file.closed]

    def open_and_remember(name):
        files.append(open(name, "rb"))  # noqa: SIM115
        return files[-1]

    yield open_and_remember
    for file in files:
        file.close()


def sort(*command_line):
    """Run `fdem sort` with these arguments on a raw tetrode, and return its exit status."""
    return main.main(["sort", *command_line, *RAW])


def contents(folder):
    """Return the bytes of every file under a folder, by path."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_no_text_is_read_or_written_in_the_locale_encoding():
    without_encoding = []
    for path in Path(fdem.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(call, ast.Call):
                name = ast.unparse(call.func).rpartition(".")[2]
                text = ast.unparse(call)
                is_text = name.endswith(("read_text", "write_text")) and not name.startswith("_")
                is_text |= ast.unparse(call.func) == "open" and "b'" not in text
                if is_text and not any(word in text for word in ("utf-8", "ascii", "latin-1")):
                    without_encoding.append(text)
    assert not without_encoding


@pytest.mark.parametrize(
    "name", ["Müller's 記録 [1]", "/".join(["a" * 60] * 5)], ids=["odd", "long"]
)
def test_every_file_is_written_under_any_name_with_plain_line_ends(name, capsys):
    try:
        folder = Path(name).absolute()
        folder.mkdir(parents=True)
    except FileNotFoundError:
        assert sort("a.raw", "--out", name) == 1
        assert "LongPaths" in capsys.readouterr().err
        return
    source = shutil.move("a.raw", folder / "データ.raw")
    for _ in range(2):
        exports = ["--export", "phy", "--export", "nwb", "--overwrite"]
        assert sort(str(source), "--out", str(folder / "out"), *exports) == 0
    texts = [p for p in folder.rglob("*") if p.suffix in (".csv", ".tsv", ".txt", ".py", ".html")]
    assert len(texts) > 8
    assert not any(b"\r" in path.read_bytes() for path in texts)
    assert "データ.raw" in (folder / "out/report.html").read_text("utf-8")
    exec((folder / "out/phy/params.py").read_text("ascii"), settings := {})
    assert settings["dat_path"] == [str(source)]


def test_a_console_with_a_limited_encoding_does_not_stop_a_command():
    command_line = [sys.executable, "-m", "fdem", "detect", "a.raw", *RAW, "--out", "記録"]
    output = subprocess.check_output(command_line, env=os.environ | {"PYTHONIOENCODING": "cp437"})
    assert b"the result to ??" in output
    assert len(fdem.load("記録")) > 100


def test_a_closed_pipe_is_not_an_error():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", "fdem", "info"], **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
        assert process.wait() == 141


@pytest.mark.parametrize("name", ["units.csv", "fdem.npz", "phy/spike_times.npy"])
def test_a_result_that_is_open_is_refused_before_the_work(name, hold_open, capsys, monkeypatch):
    command_line = ["a.raw", "--out", "out", "--export", "phy", "--overwrite", "--no-report"]
    assert sort(*command_line) == 0
    before = contents("out")
    with hold_open(f"out/{name}"), monkeypatch.context() as patch:
        patch.setattr(spikes, "run_sort", None)
        assert sort(*command_line) == 1
    assert f"{Path('out', name)} is open in a program" in capsys.readouterr().err
    assert contents("out") == before
    assert sort(*command_line) == 0


def test_both_results_are_kept_if_the_old_one_is_opened_during_the_sort(
    hold_open, monkeypatch, capsys
):
    def run_sort(*arguments, original=spikes.run_sort, **options):
        hold_open("out/units.csv")
        return original(*arguments, **options)

    assert sort("a.raw", "--out", "out", "--no-report") == 0
    before = contents("out")
    monkeypatch.setattr(spikes, "run_sort", run_sort)
    assert sort("a.raw", "--out", "out", "--no-report", "--overwrite") == 1
    assert "a program has opened a result in out" in capsys.readouterr().err
    assert before.items() < contents("out").items()
    assert_array_equal(fdem.load("out/other-result-1").times, fdem.load("out").times)


def test_a_virus_scanner_is_waited_for(traces, monkeypatch):
    def replace(*paths, original=os.replace):
        if refusals:
            raise refusals.pop()
        original(*paths)

    refusals = [PermissionError()] * 2
    monkeypatch.setattr(_windows, "IS_WINDOWS", True)
    monkeypatch.setattr(os, "replace", replace)
    fdem.detect_spikes(traces, 30_000).save("out")
    assert not refusals
    assert os.listdir("out") == ["fdem.npz"]


def test_nothing_stays_open_after_a_sort():
    sorting = fdem.sort_spikes(fdem.open_recording("a.raw", 30_000, 4, "int16"))
    sorting.save("out")
    sorting.export("out/phy", "phy")
    loaded = fdem.load("out")
    loaded.export("out/phy", "phy", overwrite=True)
    shutil.rmtree("out")
    os.remove("a.raw")
    assert_array_equal(loaded.templates, sorting.templates)


def test_writers_take_turns(tmp_path):
    def second_writer():
        with alone_in(tmp_path):
            has_entered.set()

    has_entered = threading.Event()
    with ThreadPoolExecutor(1) as pool, alone_in(tmp_path):
        pool.submit(second_writer)
        assert not has_entered.wait(0.3)
    assert has_entered.is_set()
    assert os.listdir() == ["a.raw"]


@pytest.mark.parametrize("out", ["x" * 300, *["Q:/out", "why?/out"] * ON_WINDOWS], ids=len)
def test_an_invalid_output_folder_is_refused_before_the_work(out, monkeypatch, capsys):
    monkeypatch.setattr(spikes, "run_sort", None)
    assert sort("a.raw", "--out", out) == 1
    assert "give --out another folder" in capsys.readouterr().err
    assert os.listdir() == ["a.raw"]


def test_a_path_too_long_for_windows_is_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(_windows, "IS_WINDOWS", True)
    with pytest.raises(FileNotFoundError, match="259 characters, unless LongPathsEnabled"):
        fdem.open_recording("folder/" * 40 + "a.npy", 30_000)


def test_wildcards_are_expanded_where_the_shell_does_not(monkeypatch):
    monkeypatch.setattr(main, "IS_WINDOWS", True)
    for name in ("[1] b.raw", "[1] a.raw"):
        shutil.copy("a.raw", name)
    assert main.main(["detect", "[1] *.raw", *RAW, "--out", "out"]) == 0
    paths = fdem.load("out")._source.opened_with["path"]
    assert [Path(path).name for path in paths] == ["[1] a.raw", "[1] b.raw"]


@pytest.mark.skipif(not ON_WINDOWS, reason="here a name's case matters")
def test_a_format_is_known_by_its_name_in_any_case():
    x = vendor_files.samples(500, 2)
    vendor_files.intan(Path("info.rhd"), x, ["A-000", "A-001"], with_blocks=False)
    x.tofile("amplifier.dat")
    vendor_files.assert_holds(fdem.open_recording("Amplifier.DAT"), x)


def test_the_cd_command_that_the_demo_prints_works_in_the_shell(tmp_path):
    folder = tmp_path / "my day's work & more"
    folder.mkdir()
    command = f"{demo._cd_command(folder)} && echo here> mark"
    subprocess.run(command, shell=True, check=True)
    assert os.listdir(folder) == ["mark"]


def test_a_date_of_birth_before_1970_is_exported_to_nwb(traces):
    subject = {"subject_id": "a", "species": "Homo sapiens", "date_of_birth": "1961-05-06"}
    fdem.sort_spikes(traces, 30_000).export("a.nwb", "nwb", subject=subject)
    with pynwb.NWBHDF5IO("a.nwb") as file:
        assert file.read().subject.date_of_birth.date().isoformat() == "1961-05-06"


@pytest.mark.parametrize("saved_as", ["E:\\rig\\day 1\\a.raw", "/mnt/rig/day 1/a.raw"])
def test_a_result_from_either_system_finds_its_source_and_no_other(traces, saved_as):
    fdem.sort_spikes(fdem.open_recording("a.raw", 30_000, 4, "int16")).save("here")
    os.makedirs("share/sorted/first")
    with (
        zipfile.ZipFile("here/fdem.npz") as old,
        zipfile.ZipFile("share/sorted/first/fdem.npz", "w") as new,
    ):
        here, there = (json.dumps(path).encode() for path in (os.path.abspath("a.raw"), saved_as))
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(here, there))
    os.remove("a.raw")
    np.roll(traces, 1, axis=0).tofile("share/sorted/a.raw")  # another of that name and length
    assert recording_of(fdem.load("share/sorted/first"), None) is None
    os.mkdir("share/day 1")
    traces.tofile("share/day 1/a.raw")
    assert main.main(["export", "share/sorted/first", "phy"]) == 0
    exec(Path("share/sorted/first/phy/params.py").read_text("ascii"), settings := {})
    assert settings["dat_path"] == [os.path.abspath("share/day 1/a.raw")]


def test_a_build_with_only_msvc_says_which_compiler_to_install():
    shutil.copy(ROOT / "setup.py", ".")  # a build writes beside its sources
    shutil.copytree(ROOT / "src_cython", "src_cython")
    os.makedirs("fdem/_kernels")
    environment = os.environ | {"_PYTHON_HOST_PLATFORM": "win-amd64", "CC": "cl"}
    command_line = [sys.executable, "setup.py", "build_ext"]
    process = subprocess.run(command_line, env=environment, capture_output=True, timeout=60)
    assert process.returncode
    assert b"MSVC cannot build them. Install one" in process.stderr
