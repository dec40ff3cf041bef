"""Result files. Each appears whole or not at all, and none is replaced unasked."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._archive import FILE_NAME, Saved, is_archive, write
from .._atomic import check_replaceable, draft_of, first_bytes, flush_to_disk, is_ours
from .._threads import spans

# How each file starts. The first three each mark a whole result, so they are the first to go and
# the last to come.
_STARTS = {
    "spikes.csv": rb"sample,time_s,(unit,)?channel(,segment,segment_sample)?\n",
    "labels.csv": rb"name,cluster(,probability_\d+)+\n",
    "states.csv": rb"start,stop,state,start_s,stop_s\n",
    "units.csv": rb"unit,channel,n_spikes,rate_hz,snr,refractory_violations,verdict(,\S+_uv)?\n",
    "spectra.csv": rb"frequency,period_[^,\n]+(,cluster_\d+)+\n",
    "skipped.csv": rb"name,reason\n",
    "report.html": rb'<!doctype html>\n<html lang="en"><head>.*<style>\nbody { font: 16px/1.5 sys',
}
_NAMES = (*_STARTS, FILE_NAME)


def _is_result(path: Path) -> bool:
    if path.name == FILE_NAME:
        return is_archive(path)
    return bool(re.match(_STARTS[path.name], first_bytes(path, 1 << 16)))


def check_folder(folder: Path, overwrite: bool, names: Iterable[str]) -> None:
    """Fail before the work, not after it, if these files and the saved form cannot be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file; give --out a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"{nearest} cannot be written to; give --out another folder")
    for name in (*names, FILE_NAME):
        check_replaceable(folder / name, True, _is_result)
    if not overwrite and (earlier := _earlier_result(folder)):
        raise FileExistsError(f"{earlier[0]} exists; give another --out, or add --overwrite")


def _earlier_result(folder: Path) -> list[Path]:
    return [folder / name for name in _NAMES if is_ours(folder / name, _is_result)]


def write_together(folder: Path, saved: Saved, files: Mapping[str, Iterable[str]]) -> None:
    """Write the saved form and each file's text; the last file is the last to appear."""
    check_folder(folder, True, files)  # again, as a sort takes a while
    folder.mkdir(parents=True, exist_ok=True)
    drafts = {name: draft_of(folder / name) for name in (FILE_NAME, *files)}
    try:
        write(drafts[FILE_NAME], saved)
        for name, text in files.items():
            with open(drafts[name], "w", encoding="utf-8", newline="") as file:
                file.writelines(text)
        for draft in drafts.values():
            flush_to_disk(draft)
        for path in _earlier_result(folder):
            path.unlink()
        for name, draft in drafts.items():
            draft.replace(folder / name)
    except OSError as error:
        raise OSError(
            f"could not write to {folder} ({error.strerror}); make room, or give another --out"
        ) from error
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def csv_file(columns: Mapping[str, Sequence | NDArray]) -> Iterator[str]:
    yield ",".join(columns) + "\n"
    for block in spans(len(next(iter(columns.values()))), 1 << 16):
        text = io.StringIO()
        cells = (_cells(column[block]) for column in columns.values())
        csv.writer(text, lineterminator="\n").writerows(zip(*cells, strict=True))
        yield text.getvalue()


def _cells(column: Sequence | NDArray) -> Iterable:
    if not isinstance(column, np.ndarray):
        # A spreadsheet would run a name that starts like a formula.
        return ("'" + name if name.startswith(("=", "+", "-", "@")) else name for name in column)
    return map("{:.12g}".format, column.tolist()) if column.dtype.kind == "f" else column.tolist()
