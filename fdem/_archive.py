"""Saved results: one zip of arrays and a JSON manifest, with no pickle. See docs/formats.md."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import __version__

FORMAT_VERSION = 1
FILE_NAME = "fdem.npz"
_MANIFEST = "manifest.json"


class Saved(NamedTuple):
    kind: str
    facts: dict[str, Any]  # as JSON holds them
    arrays: Mapping[str, NDArray]

    def under(self, prefix: str) -> dict[str, NDArray]:
        return {n.removeprefix(prefix): a for n, a in self.arrays.items() if n.startswith(prefix)}


@contextmanager
def drafting(path: Path, overwrite: bool) -> Iterator[Path]:
    """A place to write, which becomes `path` only once it is whole."""
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another place, or pass overwrite=True")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.getpid()}.partial.{path.name}")
    try:
        yield draft
        flush_to_disk(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    """Else a power cut may leave a draft's new name on an empty file."""
    with open(path, "r+b") as file:
        os.fsync(file.fileno())


def save(folder: str | os.PathLike, saved: Saved, overwrite: bool) -> None:
    with drafting(Path(folder, FILE_NAME), overwrite) as draft:
        write(draft, saved)


def write(path: Path, saved: Saved) -> None:
    manifest = {"format_version": FORMAT_VERSION, "fdem_version": __version__, "kind": saved.kind}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest | saved.facts, indent=1, default=_plain))
        for name, array in saved.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(folder: str | os.PathLike) -> Saved:
    path = Path(folder) if Path(folder).is_file() else Path(folder, FILE_NAME)
    if not path.is_file():
        raise FileNotFoundError(f"there is no {path}; give a folder that fdem saved a result in")
    try:
        with zipfile.ZipFile(path) as archive:
            facts = json.loads(archive.read(_MANIFEST))
            version, kind, arrays = int(facts["format_version"]), facts["kind"], {}
            for name in archive.namelist() if version <= FORMAT_VERSION else ():
                if name.endswith(".npy"):
                    with archive.open(name) as member:
                        arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                        member.read()  # to its end, where the checksum is tested
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        OSError,
    ) as error:
        raise damaged(path, error) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, from fdem {facts.get('fdem_version')}, and this fdem "
            f"reads up to format {FORMAT_VERSION}; upgrade fdem"
        )
    return Saved(kind, facts, arrays)


def damaged(path: str | os.PathLike, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not fdem's ({error!r}); copy or save it again"
    )


def _plain(value: Any) -> Any:
    """NumPy's values as JSON's. A random generator has no lasting form, and becomes null."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else None
