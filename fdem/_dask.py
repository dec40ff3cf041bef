"""Running on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._extras import require
from ._threads import Result, Task, Threads, single_threaded_blas


class Cluster:
    """Like `Threads`, on the workers of a client. Each task is pure, so a lost one is rerun."""

    def __init__(self, client: Any) -> None:
        if not isinstance(client, require("distributed", "dask").Client):
            raise ValueError(f"executor must be a dask.distributed.Client, not {client!r}")
        self._client = client

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        return list(self.stream(work, tasks))

    def stream(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        # As a task's result, the function travels once; scattered, it would die with its worker.
        shipped = self._client.submit(lambda: work, pure=False)
        in_flight = 2 * max(sum(self._client.nthreads().values()), 2)
        pending: deque = deque()
        for task in tasks:
            pending.append(self._client.submit(_run, shipped, _Opaque(task), pure=False))
            if len(pending) > in_flight:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class _Opaque:
    """Keeps Dask from looking into a task, and rebuilding its tuples."""

    def __init__(self, task: Any) -> None:
        self.task = task


def _run(work: Callable[[Any], Result], wrapped: _Opaque) -> Result:
    with single_threaded_blas():
        return work(wrapped.task)


def is_dask_array(X: Any) -> bool:
    return type(X).__module__.split(".")[0] == "dask" and hasattr(X, "to_delayed")


class SpreadFeatures:
    """The features of a Dask array. They stay where its blocks are; only their sums travel."""

    is_small = False

    def __init__(self, X: Any, describe: Callable[[NDArray, Threads], Any]) -> None:
        self._dask, self.n_rows = require("dask", "dask"), X.shape[0]
        X = X.rechunk(dict.fromkeys(range(1, X.ndim), -1))
        starts = np.cumsum([0, *X.chunks[0]]).tolist()

        def features(block: NDArray, start: int) -> Any:
            try:
                return describe(block, Threads(1))
            except ValueError as error:
                raise ValueError(f"counting from row {start}, {error}") from None

        blocks = zip(X.to_delayed().ravel(), starts, X.chunks[0], strict=False)
        self._blocks = self._dask.persist(
            *(self._dask.delayed(features)(block, start) for block, start, size in blocks if size)
        )

    @cached_property
    def mean(self) -> NDArray:
        return sum(self._each(lambda block: block.mean * block.n_rows)) / self.n_rows

    def statistics(self, slopes: NDArray, intercepts: NDArray) -> Any:
        parts = self._each(lambda block: block.statistics(slopes, intercepts))
        return type(parts[0])(*(np.sum(column, axis=0) for column in zip(*parts, strict=True)))

    def assign(self, slopes: NDArray, intercepts: NDArray, *, soft: bool = False) -> Any:
        parts = self._each(lambda block: block.assign(slopes, intercepts, soft=soft))
        return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))

    def _each(self, work: Callable[[Any], Any]) -> tuple:
        return self._dask.compute(*map(self._dask.delayed(work), self._blocks))
