"""Work that can be done a few milliseconds at a time, between the pushes of live data."""

from collections.abc import Generator
from typing import TypeVar

Made = TypeVar("Made")
Steps = Generator[None, None, Made]


def finish(steps: Steps[Made]) -> Made:
    while True:
        try:
            next(steps)
        except StopIteration as done:
            return done.value
