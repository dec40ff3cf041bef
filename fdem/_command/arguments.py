"""The commands and their flags."""

import argparse
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

FLAG_OF_OPTION = {
    "sampling_rate": "--rate",
    "n_channels": "--channels",
    "dtype": "--dtype",
    "band_hz": "--band",
    "tolerance": "--tolerance",
    "exclude_channels": "--exclude",
    "n_clusters": "--clusters",
    "n_states": "--states",
    "window_s": "--window",
    "max_clusters": "--max-clusters",
    "ar_order": "--ar-order",
    "format_name": "--format",
    "stream_name": "--stream",
    "n_threads": "--threads",
    "random_state": "--seed",
    "start_s": "--start",
    "stop_s": "--stop",
}
_EXPORTS = ("phy", "nwb")


class _Parser(argparse.ArgumentParser):
    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """--export takes each format that follows it, and still leaves a file's name alone."""
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            follows = words[-2:-1] == ["--export"] and word in _EXPORTS
            words += ["--export", word] if follows else [word]
        return super().parse_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fdem: error: {message}; see '{self.prog} --help'\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="fdem", description="Sort spikes, find a recording's states, and cluster series."
    )
    top.add_argument("--version", action="version", version=f"fdem {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(module=module)
        return added

    demo = command("demo", "demo", "simulate a drifting probe, sort it, and check the result")
    _add_method(demo)
    _add_output(demo, required=False)

    detect = command("detect", "spikes", "find the spikes in a recording")
    sort = command("sort", "spikes", "find the spikes in a recording, and the unit of each")
    for each in (detect, sort):
        _add_recording(each, "+")
        _add_detection(each)
        _add_method(each)
        _add_output(each, required=True)
    detect.set_defaults(seed=0, motion="auto", reuse=None, export=[], subject=[], report=False)
    add = sort.add_argument
    add("--motion", choices=["auto", "off"], default="auto", help="follow drift; default: auto")
    add("--reuse", type=Path, metavar="FOLDER", help="find the units of this earlier result")
    add(
        "--export", choices=_EXPORTS, action="append", default=[], help="also write either, or both"
    )

    check = command("check", "check", "sort again with known spikes added, to measure the accuracy")
    curate = command(
        "curate", "saved", "bring in a curation from phy, the report or SpikeInterface"
    )
    export = command("export", "saved", "write a saved sorting for phy or NWB")
    report = command("report", "saved", "write the report of a saved result")
    for each in (check, curate, export, report):
        each.add_argument("folder", type=Path, metavar="FOLDER", help="of the result")
        each.add_argument(
            "--source", nargs="+", type=Path, metavar="FILE", help="the recording, if it has moved"
        )
    add = curate.add_argument
    add(
        "--from",
        dest="curation",
        type=Path,
        required=True,
        metavar="PATH",
        help="phy folder, or JSON",
    )
    _add_output(curate, required=True)
    export.add_argument("formats", nargs="+", choices=_EXPORTS, help="either, or both")
    for each in (check, export, report):
        each.add_argument("--out", type=Path, metavar="FOLDER", help="default: that of the result")
        each.add_argument("--overwrite", action="store_true", help="replace what it wrote before")
    for each in (sort, export):
        each.add_argument(
            "--subject", type=_key_and_value, action="extend", nargs="+", default=[],
            metavar="KEY=VALUE", help="for NWB, as subject_id=m12 sex=F age=P90D",
        )  # fmt: skip

    match = command("match", "match", "link the units of sortings that were made apart")
    match.add_argument("folders", nargs="+", type=Path, metavar="FOLDER", help="in order of time")
    _add_output(match, required=True)

    states = command("states", "states", "cut a long recording into runs of like dynamics")
    _add_recording(states, "+")
    add = states.add_argument
    add("--states", type=_count_or_auto, default="auto", metavar="K", help="default: auto")
    add("--window", type=float, metavar="SECONDS", help="default: chosen from the data")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="judge by these Hz alone")
    add("--pick", nargs="+", metavar="NAME", help="the channels to use, by name or number")
    add("--labels", type=Path, metavar="FILE", help="named stretches: CSV, BIDS events or EDF+")
    add("--reuse", type=Path, metavar="FOLDER", help="find the states of this earlier result")
    add("--epoch", type=float, metavar="SECONDS", help="also write a hypnogram, as for sleep")
    _add_reading(states.add_argument_group("reading a table, where it is ambiguous").add_argument)
    _add_output(states, required=True)
    for each in (detect, sort, states):
        each.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    for each in (demo, sort, curate, match, states):
        each.add_argument("--no-report", dest="report", action="store_false", help="no report.html")

    cluster = command("cluster", "cluster", "cluster the series in a table by their spectra")
    _add_clustering(cluster)
    _add_output(cluster, required=True)
    _add_table(cluster)
    for each in (sort, check, cluster):
        each.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    for each in (demo, detect, sort, check, export, states, cluster):
        each.add_argument("--threads", type=int, metavar="N", help="default: every core")

    bench = command("bench", "bench", "time fdem beside whichever peers are installed")
    bench.add_argument("--json", action="store_true", help="print JSON, not a table")
    info = command("info", "info", "describe a recording or a saved result; or show the version")
    _add_recording(info, "*")
    for each in (detect, sort, info):
        each.add_argument(
            "--probe", type=Path, metavar="FILE", help=".json, .mat, .prb, or a CSV with x and y"
        )
    return top


def _add_recording(command: argparse.ArgumentParser, n_files: str) -> None:
    add = command.add_argument
    add("files", nargs=n_files, type=Path, metavar="FILE", help="a recording's file or folder")
    add("--rate", type=float, metavar="HZ", help="sampling rate, unless the file states it")
    add("--channels", type=int, metavar="N", help="channels in a headerless file")
    add("--dtype", metavar="TYPE", help="sample type of a headerless file: int16, float32, ...")
    add("--format", metavar="NAME", help="SpikeInterface's name for it, if it is not recognised")
    add("--stream", metavar="NAME", help="the stream to read, if there are several")


def _add_detection(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--start", type=float, metavar="S", help="begin at this second")
    add("--stop", type=float, metavar="S", help="end at this second")
    add("--shank", type=int, metavar="N", help="only this shank, counted from 0")
    add(
        "--exclude",
        type=_channels,
        nargs="+",
        default=[],
        metavar="N",
        help="channels to leave out, as 7 or 30-119",
    )
    add("--gain", type=float, metavar="UV", help="microvolts in one count")
    add(
        "--events",
        nargs="*",
        metavar="LINE",
        help="write these digital lines' edges; or those of all",
    )
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="pass band, in Hz")
    add("--tolerance", type=float, metavar="X", help="slowness limit of the paper's method")


def _add_method(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--method", choices=["auto", "paper"], default="auto", help="default: auto"
    )


def _add_clustering(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("table", type=Path, metavar="TABLE", help="CSV, TSV, Excel or Parquet; also zipped")
    add("--clusters", type=_count_or_auto, default="auto", metavar="K", help="default: auto")
    add("--max-clusters", type=int, default=10, metavar="K", help="for auto; default: 10")
    add(
        "--criterion", choices=["auto", "nec", "elbow", "bic"], default="auto", help="of choosing K"
    )
    add("--likelihood", choices=["kl", "whittle", "ar", "auto"], default="kl", help="default: kl")
    add("--ar-order", type=int, default=2, metavar="P", help="for the likelihood ar; default: 2")
    either = command.add_mutually_exclusive_group().add_argument
    either("--growth", action="store_true", help="take log differences")
    either("--difference", action="store_true", help="take differences")
    add("--baseline", metavar="NAME", help="subtract this series, and leave it out")


def _add_table(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("picking series and times").add_argument
    add("--where", action="append", default=[], metavar="COLUMN=VALUE", help="keep these rows")
    add(
        "--drop", action="extend", nargs="+", default=[], metavar="NAME", help="series to leave out"
    )
    add("--gaps", choices=["keep", "skip"], default="keep", help="series with gaps; default: keep")
    add("--from", dest="first", metavar="TIME", help="the first time to use")
    add("--to", dest="last", metavar="TIME", help="the last time to use")
    add = command.add_argument_group("reading the table, where it is ambiguous").add_argument
    add("--layout", choices=["rows", "columns", "long"], help="what holds one series")
    add("--names", metavar="COLUMN", help="the column of names, by heading or number; or A,B")
    add("--value", metavar="COLUMN", help="the column of values, in long form")
    _add_reading(add)


def _add_reading(add: Callable[..., object]) -> None:
    add("--time", metavar="COLUMN", help="the column of times")
    add("--sheet", metavar="NAME", help="of a spreadsheet, or a file in a zip")
    add("--encoding", metavar="NAME", help="as utf-8, cp1252 or shift_jis")
    add("--separator", metavar="MARK", help="a character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    add("--missing", action="append", default=[], metavar="MARK", help="another mark of a gap")


def _channels(text: str) -> list[int]:
    channels: list[int] = []
    for part in text.strip(",").split(","):
        found = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", part)
        if not found or (last := int(found[2] or found[1])) < int(found[1]):
            raise argparse.ArgumentTypeError(
                f"give a channel or a rising range, as 30-119, not {part!r}"
            )
        channels += range(int(found[1]), last + 1)
    return channels


def _key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals and value):
        raise argparse.ArgumentTypeError(f"give KEY=VALUE, as sex=F, not {text!r}")
    return key, value


def _count_or_auto(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"give a number of at least 1, or auto, not {text!r}")
    return text if text == "auto" else int(text)


def _add_output(command: argparse.ArgumentParser, *, required: bool) -> None:
    add = command.add_argument
    add("--out", type=Path, required=required, metavar="FOLDER", help="where to write the result")
    add("--overwrite", action="store_true", help="replace an earlier result in that folder")
