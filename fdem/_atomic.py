"""Atomic writes: a file appears whole or not at all, and replaces only one that fdem wrote."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

Recogniser = Callable[[Path], bool]  # whether a file's content is fdem's


def draft_of(path: Path) -> Path:
    """A hidden name beside `path`, with its suffix, that no other thread or process has."""
    return path.with_name(f".{uuid.uuid4().hex[:8]}.partial.{path.name}")


def is_ours(path: Path, recognise: Recogniser) -> bool:
    """fdem makes no links, and cannot vouch for a file that it cannot read."""
    try:
        return path.is_file() and not path.is_symlink() and recognise(path)
    except (OSError, ValueError, KeyError, EOFError):
        return False


def check_replaceable(path: Path, overwrite: bool, recognise: Recogniser) -> None:
    if not os.path.lexists(path):
        return
    if not is_ours(path, recognise):
        raise FileExistsError(
            f"{path} exists and is not as fdem wrote it, so it is never replaced; "
            "move it, or choose another place"
        )
    if not overwrite:
        raise FileExistsError(f"{path} exists; choose another place, or pass overwrite=True")


@contextmanager
def atomic_write(path: Path, overwrite: bool, recognise: Recogniser) -> Iterator[Path]:
    """A place to write, which becomes `path` only once it is whole."""
    check_replaceable(path, overwrite, recognise)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_of(path)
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


def first_bytes(path: Path, count: int) -> bytes:
    with open(path, "rb") as file:
        return file.read(count)
