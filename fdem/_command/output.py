"""Result files. Each appears whole or not at all, and none is replaced unasked."""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._archive import FILE_NAME, Saved, write
from .._drafts import draft_of, flush_to_disk
from .._threads import spans

# The first two each mark a whole result, so they are the first to go and the last to come.
_NAMES = (
    "spikes.csv",
    "labels.csv",
    "units.csv",
    "spectra.csv",
    "skipped.csv",
    "report.html",
    FILE_NAME,
)


def check_folder(folder: Path, overwrite: bool, more: Sequence[str] = ()) -> None:
    """Fail before the work, not after it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file; give --out a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"{nearest} cannot be written to; give --out another folder")
    for name in (*_NAMES, *more):
        if (folder / name).exists() and not overwrite:
            raise FileExistsError(f"{folder / name} exists; give another --out, or add --overwrite")


def write_together(folder: Path, saved: Saved, files: Mapping[str, Iterable[str]]) -> None:
    """Write the saved form and each file's text; the last file is the last to appear."""
    folder.mkdir(parents=True, exist_ok=True)
    drafts = {name: draft_of(folder / name) for name in (FILE_NAME, *files)}
    try:
        write(drafts[FILE_NAME], saved)
        for name, text in files.items():
            with open(drafts[name], "w", encoding="utf-8", newline="") as file:
                file.writelines(text)
        for draft in drafts.values():
            flush_to_disk(draft)
        for name in _NAMES:
            (folder / name).unlink(missing_ok=True)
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
