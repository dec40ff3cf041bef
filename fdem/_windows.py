"""Where Windows treats files differently. Elsewhere each of these does the plain thing."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

IS_WINDOWS = sys.platform == "win32"
_MOST_PATH = 259  # characters, unless long paths are enabled
_WAITS_S = (0.01, 0.04, 0.15, 0.8)  # a second in all, which is as long as pip waits


def patiently(act: Callable[..., Result], *arguments: object) -> Result:
    """A virus scanner holds each new file for a moment, in which it cannot be moved."""
    for seconds in _WAITS_S * IS_WINDOWS:
        try:
            return act(*arguments)
        except PermissionError:
            time.sleep(seconds)
    return act(*arguments)


def is_held(path: Path) -> bool:
    """Whether a program has it open or mapped, or it is read-only: then it cannot be replaced."""
    if not IS_WINDOWS:
        return False
    try:
        patiently(os.rename, path, path)
    except PermissionError:
        return True
    return not os.access(path, os.W_OK)


def as_spelled(path: Path) -> Path:
    """With its name in the case that it has on the disk, as formats are known by their names."""
    with suppress(OSError, ValueError):  # opening it will say what is wrong
        if IS_WINDOWS and (name := path.resolve().name).lower() == path.name.lower():
            return path.with_name(name)
    return path


def if_too_long(path: str | os.PathLike) -> str:
    """For the end of a message: Windows says of such a path only that it does not exist."""
    if not IS_WINDOWS or len(os.path.abspath(path)) <= _MOST_PATH:
        return ""
    return f". Windows allows paths of {_MOST_PATH} characters, unless LongPathsEnabled is set"
