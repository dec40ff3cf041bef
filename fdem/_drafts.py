"""Writing so that a file or folder appears whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def draft_of(path: Path) -> Path:
    """A hidden name beside `path`, with its suffix, that no other thread or process has."""
    return path.with_name(f".{uuid.uuid4().hex[:8]}.partial.{path.name}")


@contextmanager
def drafting(path: Path, overwrite: bool) -> Iterator[Path]:
    """A place to write, which becomes `path` only once it is whole."""
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another place, or pass overwrite=True")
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
