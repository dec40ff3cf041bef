"""Threads that live for one call. OpenMP teams and global pools both hang after a fork."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from itertools import chain, islice
from typing import Any, Self, TypeVar

from ._checks import whole_number
from ._limits import MAX_THREADS

Task = TypeVar("Task")
Result = TypeVar("Result")


def default_threads() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def checked_threads(n_threads: int) -> int:
    """Return `n_threads` as an int, or raise a ValueError if it is out of range."""
    return whole_number("n_threads", n_threads, minimum=1, maximum=MAX_THREADS)


def spans(total: int, size: int) -> list[slice]:
    """Cut range(total) into slices of `size`, the last of them shorter."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


class Threads:
    """Maps GIL-free work over tasks. Results come in task order, whatever the thread count."""

    def __init__(self, n_threads: int | None) -> None:
        self.count = checked_threads(default_threads() if n_threads is None else n_threads)
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """Return the result of each task, in order, or raise the error of the first that fails.

        The calling thread works too, and each thread takes its next task itself, since waking a
        thread for every task is slow.
        """
        tasks = list(tasks)
        if self.count == 1 or len(tasks) < 2:
            return list(map(work, tasks))
        queue = deque(enumerate(tasks))
        results: list[Any] = [None] * len(queue)
        errors: dict[int, Exception] = {}

        def drain() -> None:
            """Do tasks until the queue is empty. A task that fails empties it."""
            with suppress(IndexError):
                while True:
                    index, task = queue.popleft()
                    try:
                        results[index] = work(task)
                    except Exception as error:
                        errors[index] = error
                        queue.clear()

        try:
            helpers = [self._submit(drain) for _ in range(min(self.count, len(queue)) - 1)]
            drain()
        finally:
            queue.clear()  # after Ctrl-C
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        if errors:
            raise errors[min(errors)]
        return results

    def stream(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Yield the result of each task in order, with only a few of them in memory at a time."""
        tasks = iter(tasks)
        head = list(islice(tasks, 2))
        tasks = chain(head, tasks)
        if self.count == 1 or len(head) < 2:
            yield from map(work, tasks)
            return
        pending: deque[Future[Result]] = deque()
        for task in tasks:
            pending.append(self._submit(work, task))
            if len(pending) > 2 * self.count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def _submit(self, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
        """Run work on the pool, in the caller's context, so that its warnings are collected."""
        self._pool = self._pool or ThreadPoolExecutor(self.count, thread_name_prefix="fdem")
        return self._pool.submit(copy_context().run, work, *arguments)
