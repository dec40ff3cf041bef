"""Result files. Each appears whole or not at all, and none is replaced unasked."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._spikes.results import Sorting, Spikes
from .._threads import spans

_NAMES = ("spikes.csv", "units.csv")


def check_folder(folder: Path, overwrite: bool) -> None:
    """Fail before the work, not after it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file; give --out a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"{nearest} cannot be written to; give --out another folder")
    for name in _NAMES:
        if (folder / name).exists() and not overwrite:
            raise FileExistsError(f"{folder / name} exists; give another --out, or add --overwrite")


def write_spikes(result: Spikes, folder: Path) -> None:
    spikes = {"sample": result.times, "time_s": result.times / result.sampling_rate}
    tables = {}
    if isinstance(result, Sorting):
        spikes["unit"] = result.labels
        fields = {name: result.units[name] for name in result.units.dtype.names or ()}
        tables["units.csv"] = {"unit": np.arange(len(result.units)), **fields}
    spikes["channel"] = result.channels
    if len(result.segment_starts) > 1:
        spikes |= {"segment": result.segments, "segment_sample": result.segment_times}
    _write_together(folder, tables | {"spikes.csv": spikes})


def _write_together(folder: Path, tables: Mapping[str, Mapping[str, NDArray]]) -> None:
    """The last table is the last to appear, so its presence says that the result is whole."""
    folder.mkdir(parents=True, exist_ok=True)
    drafts = {name: folder / f".{name}.{os.getpid()}.partial" for name in tables}
    try:
        for name, columns in tables.items():
            _write_csv(drafts[name], columns)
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


def _write_csv(path: Path, columns: Mapping[str, NDArray]) -> None:
    row = ",".join("%.6f" if c.dtype.kind == "f" else "%s" for c in columns.values()) + "\n"
    with open(path, "w", encoding="utf-8", newline="") as file:
        file.write(",".join(columns) + "\n")
        for block in spans(len(next(iter(columns.values()))), 1 << 16):
            cells = (column[block].tolist() for column in columns.values())
            file.writelines(row % values for values in zip(*cells, strict=True))
        file.flush()
        os.fsync(file.fileno())
