"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import NoReturn

from .. import __version__

FLAG_OF_OPTION = {
    "sampling_rate": "--rate",
    "n_channels": "--channels",
    "dtype": "--dtype",
    "band_hz": "--band",
    "tolerance": "--tolerance",
    "exclude_channels": "--exclude",
    "n_threads": "--threads",
    "random_state": "--seed",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fdem: error: {message}; see '{self.prog} --help'\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="fdem", description="Sort spikes, and cluster series by their spectra.")
    top.add_argument("--version", action="version", version=f"fdem {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(module=module)
        return added

    demo = command("demo", "demo", "simulate a tetrode, sort it, and compare with the truth")
    _add_method(demo)
    _add_output(demo, required=False)

    detect = command("detect", "spikes", "find the spikes in a recording")
    sort = command("sort", "spikes", "find the spikes in a recording, and the unit of each")
    for each in (detect, sort):
        _add_recording(each)
        _add_method(each)
        _add_output(each, required=True)
    sort.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")

    command("info", "info", "show the version, the vector target and the threads")
    return top


def _add_recording(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help=".wav, .npy or headerless binary")
    add("--rate", type=float, metavar="HZ", help="sampling rate, unless the file states it")
    add("--channels", type=int, metavar="N", help="channels in a headerless file")
    add("--dtype", metavar="TYPE", help="sample type of a headerless file: int16, float32, ...")
    add("--exclude", type=int, nargs="+", default=[], metavar="N", help="channels to leave out")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="pass band, in Hz")
    add("--tolerance", type=float, metavar="X", help="slowness limit of the paper's method")


def _add_method(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--method", choices=["auto", "paper"], default="auto", help="default: auto")
    add("--threads", type=int, metavar="N", help="default: every core")


def _add_output(command: argparse.ArgumentParser, *, required: bool) -> None:
    add = command.add_argument
    add("--out", type=Path, required=required, metavar="FOLDER", help="where to write the result")
    add("--overwrite", action="store_true", help="replace an earlier result in that folder")
