"""A table of features in the layout of the EM kernels, and the passes that they make over it."""

import math
from collections.abc import Iterable
from contextlib import nullcontext
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._blas import single_threaded_blas
from .._kernels import mixture_kernels
from .._kernels.arrays import aligned_empty, rounded_up
from .._threads import Threads, spans
from .families import Family, KullbackLeibler, floor_of, linear_form

_BLOCK_VALUES = 1 << 19
# Panels keep a vector of sums for each cluster and feature, which outgrow the cache. From this
# many features on, rows are as fast or faster for any number of series and clusters.
_MIN_ROW_WIDTH = 192
# BLAS is faster than the kernel if K >= 2 * PANEL_WIDTH and there are at least this many series.
_BLAS_SERIES = 512
_ROW_BLOCK = 2048  # series, which is enough to repay a table of sums for each block
_TASK_PRODUCTS = 1 << 22  # about 0.2 ms: less work than this does not repay a thread
_ONE_THREAD = Threads(1)


class Statistics(NamedTuple):
    """What an E-step learns about each of several models of K clusters on F features."""

    sums: NDArray  # (models, K, F), weighted by responsibility
    cluster_sizes: NDArray  # (models, K)
    log_likelihood: NDArray  # (models,)
    entropy: NDArray  # (models,)


class Assignment(NamedTuple):
    """Each series' place under one model."""

    labels: NDArray  # (n,)
    log_density: NDArray  # (n,)
    probabilities: NDArray  # (n, K), or (0, K) unless asked for


class RelativeForm(NamedTuple):
    """A linear form less what its clusters have in common, so that float32 resolves the rest."""

    slopes: NDArray  # (..., K, F)
    intercepts: NDArray  # (..., K)
    common_slope: NDArray
    common_intercept: NDArray | np.float64

    @classmethod
    def of(cls, slopes: NDArray, intercepts: NDArray, dtype: np.dtype) -> Self:
        slope = slopes.max(axis=-2)
        intercept = intercepts.max(axis=-1)
        slopes = np.subtract(slopes, slope[..., None, :], out=np.empty(slopes.shape, dtype))
        intercepts = (intercepts - intercept[..., None]).astype(dtype, order="C")
        return cls(slopes, intercepts, slope, intercept)

    @classmethod
    def of_mixture(cls, weights: NDArray, means: NDArray, family: Family, dtype: np.dtype) -> Self:
        """Return the form of one mixture, with weights (K,) and means (K, F)."""
        if not isinstance(family, KullbackLeibler):
            return cls.of(*linear_form(weights, means, family), dtype)
        slopes = np.empty(means.shape, dtype)
        intercepts = np.empty(len(means), dtype)
        common_slope = np.empty(means.shape[1])
        common_intercept = mixture_kernels(dtype).precise_form(
            np.array(weights, np.float64),  # copies, since Dask may hand them over unaligned
            np.array(means, np.float64, order="C"),
            family.n_observations,
            floor_of(means.shape[1]),
            slopes,
            intercepts,
            common_slope,
        )
        return cls(slopes, intercepts, common_slope, np.float64(common_intercept))


class Features:
    """n rows of features, cut into blocks that no thread count changes.

    The table holds panels (em.pxi), or padded rows if they are wide (em_rows.pxi). It is filled
    by `parts`, and passed over by `blocks`.
    """

    # A term of each row's log-likelihood that no cluster changes, and that the EM so ignores.
    log_base: NDArray | None = None

    def __init__(self, n_rows: int, width: int, dtype: np.dtype, threads: Threads) -> None:
        self.n_rows = n_rows
        self.width = width
        self.dtype = dtype
        self.threads = threads
        self.kernels = mixture_kernels(dtype)
        lanes = self.kernels.PANEL_WIDTH
        size = math.ceil(_BLOCK_VALUES / width)
        if width >= _MIN_ROW_WIDTH:
            self.table = aligned_empty((n_rows, _padded(width, dtype)), dtype)
            self.table[:, width:] = 0
            self.parts = spans(n_rows, rounded_up(size, 16))
            self.blocks = spans(n_rows, _ROW_BLOCK)
        else:
            self.table = aligned_empty((math.ceil(n_rows / lanes), width, lanes), dtype)
            self.parts = self.blocks = spans(n_rows, min(size // 64, 256) * 64)

    def __getstate__(self) -> dict:
        """Return the state for Dask, without the kernels, which are a module."""
        return {name: value for name, value in vars(self).items() if name != "kernels"}

    def __setstate__(self, state: dict) -> None:
        """Copy the table to an aligned address, since Dask may hand it over at any."""
        table = aligned_empty(state["table"].shape, state["dtype"])
        table[:] = state["table"]
        self.__dict__ = state | {"table": table, "kernels": mixture_kernels(state["dtype"])}

    def is_one_call(self, n_clusters: int) -> bool:
        """Return whether one call of a kernel makes a whole pass."""
        return len(self.blocks) == 1 and not self._is_for_blas(n_clusters)

    @classmethod
    def of(cls, rows: NDArray, threads: Threads) -> Self:
        features = cls(len(rows), rows.shape[1], rows.dtype, threads)
        features.store(slice(0, len(rows)), np.ascontiguousarray(rows))
        return features

    def store(self, part: slice, rows: NDArray) -> None:
        """Write contiguous rows (n, F) into one of the table's `parts`."""
        if self.table.ndim == 2:
            self.table[part, : self.width] = rows
        else:
            self.kernels.pack(rows, self._table_of(part))

    def store_batches(self, part: slice, batches: Iterable[tuple[Any, NDArray]]) -> None:
        """Fill one of the table's `parts` from pairs of places in it and their rows (n, F)."""
        is_wide = self.table.ndim == 2
        shape = part.stop - part.start, self.width
        destination = self.table[part, : self.width] if is_wide else np.empty(shape, self.dtype)
        for places, rows in batches:
            destination[places] = rows
        if not is_wide:
            self.store(part, destination)

    def rows(self, indices: NDArray) -> NDArray:
        """Return a copy (n, F) of the rows at some indices."""
        if self.table.ndim == 2:
            return self.table[indices, : self.width]
        panels, lanes = np.divmod(indices, self.table.shape[2])
        return self.table[panels, :, lanes]

    @cached_property
    def all_rows(self) -> NDArray:
        """The features as an array (n, F)."""
        if self.table.ndim == 2:
            return self.table[:, : self.width]
        return self.table.swapaxes(1, 2).reshape(-1, self.width)[: self.n_rows]

    @cached_property
    def mean(self) -> NDArray:
        """The mean (F,) of the rows."""

        def sum_of(block: slice) -> NDArray:
            sums = np.empty(self.width)
            n_rows = block.stop - block.start
            self.kernels.sum_rows(self._table_of(block), n_rows, sums)
            return sums

        return reduce(np.add, self.threads.map(sum_of, self.blocks)) / self.n_rows

    def weighted_sums(self, responsibilities: NDArray) -> NDArray:
        """Return the rows' sums (K, F), weighted by responsibilities (K, n)."""
        if self.table.ndim == 2:
            with single_threaded_blas():
                return (responsibilities.astype(self.dtype) @ self.all_rows).astype(np.float64)
        lanes = self.table.shape[2]
        padded = np.pad(responsibilities, ((0, 0), (0, -self.n_rows % lanes))).astype(self.dtype)
        sums = np.zeros((self.width, len(responsibilities)))
        for panel, start in zip(self.table, range(0, self.n_rows, lanes), strict=True):
            sums += panel @ padded[:, start : start + lanes].T
        return sums.T

    def project(self, slopes: NDArray) -> NDArray:
        """Return the product (K, n) of each of the slopes (K, F) with every row."""
        out = np.empty((len(slopes), self.n_rows), self.dtype)
        self.kernels.project(self.table, np.ascontiguousarray(slopes, self.dtype), out)
        return out

    def statistics(self, slopes: NDArray, intercepts: NDArray) -> Statistics:
        """Do one E-step for each model: slopes (models, K, F) and intercepts (models, K)."""
        form = RelativeForm.of(slopes, intercepts, self.dtype)
        common = (form.common_slope * self.mean).sum(axis=-1) + form.common_intercept
        return self._accumulate(form.slopes, form.intercepts, common)

    def expect(self, weights: NDArray, means: NDArray, family: Family) -> Statistics:
        """Return `statistics` for mixtures with weights (models, K) and means (models, K, F)."""
        if not isinstance(family, KullbackLeibler):
            return self.statistics(*linear_form(weights, means, family))
        slopes = np.empty(means.shape, self.dtype)
        intercepts = np.empty(weights.shape, self.dtype)
        common = np.empty(len(means))
        self.kernels.relative_form(
            np.ascontiguousarray(weights),
            np.ascontiguousarray(means),
            self.mean,
            family.n_observations,
            floor_of(self.width),
            slopes,
            intercepts,
            common,
        )
        return self._accumulate(slopes, intercepts, common)

    def assign(self, slopes: NDArray, intercepts: NDArray, *, soft: bool = False) -> Assignment:
        """Return every row's posterior under one model: slopes (K, F) and intercepts (K,)."""
        return self.assign_by(RelativeForm.of(slopes, intercepts, self.dtype), soft=soft)

    def assign_by(self, form: RelativeForm, *, soft: bool = False) -> Assignment:
        """Return `assign` for a model whose relative form is at hand."""
        assignment = self.classify(form, soft=soft)
        common = self.project(form.common_slope[None])[0] + form.common_intercept
        assignment.log_density[:] += common
        return assignment

    def classify(self, form: RelativeForm, *, soft: bool = False) -> Assignment:
        """Return `assign`, with a log density that lacks what the clusters have in common."""
        slopes, intercepts, _, _ = form
        labels = np.empty(self.n_rows, np.int64)
        log_density = np.empty(self.n_rows, self.dtype)
        probabilities = np.empty((self.n_rows if soft else 0, len(slopes)), self.dtype)

        def work(block: slice) -> None:
            shape = (block.stop - block.start, len(slopes))
            responsibilities = probabilities[block] if soft else np.empty(shape, self.dtype)
            self.kernels.classify(
                self._table_of(block),
                slopes,
                intercepts,
                labels[block],
                log_density[block],
                responsibilities,
            )

        self.threads.map(work, self.blocks)
        return Assignment(labels, log_density, probabilities)

    def tasks_for(self, n_products: int) -> int:
        """Return into how many tasks to cut this many series x features x clusters."""
        max_tasks = 1 if self.threads.count == 1 else 4 * self.threads.count
        return min(max(1, n_products // _TASK_PRODUCTS), max_tasks)

    def _accumulate(self, slopes: NDArray, intercepts: NDArray, common: Any = 0) -> Statistics:
        """Do the E-steps. `common` (models,) is what the linear forms leave out of a mean score."""
        n_models = len(slopes)
        n_blocks = len(self.blocks)
        by_blas = self._is_for_blas(slopes.shape[1])
        em_step = _em_step_by_blas if by_blas else self.kernels.em_step
        shapes = (slopes.shape, intercepts.shape, (n_models,), (n_models,))
        n_tasks = self.tasks_for(self.n_rows * slopes.size)
        if n_tasks == n_blocks == 1 and not by_blas:
            results = Statistics(*map(np.empty, shapes))
            em_step(self.table, self.n_rows, slopes, intercepts, *results)
            results.log_likelihood[:] += self.n_rows * common
            return results
        parts = [np.empty((n_blocks, *shape)) for shape in shapes]

        def work(task: tuple[slice, slice]) -> None:
            blocks, models = task
            for index, block in enumerate(self.blocks[blocks], blocks.start):
                em_step(
                    self._table_of(block),
                    block.stop - block.start,
                    slopes[models],
                    intercepts[models],
                    *(part[index, models] for part in parts),
                )

        if n_models >= n_blocks:
            tasks = [(slice(0, None), m) for m in spans(n_models, math.ceil(n_models / n_tasks))]
        else:
            tasks = [(b, slice(0, None)) for b in spans(n_blocks, math.ceil(n_blocks / n_tasks))]
        with single_threaded_blas() if by_blas else nullcontext():
            self.threads.map(work, tasks)
        results = Statistics(*(part[0] if n_blocks == 1 else part.sum(axis=0) for part in parts))
        results.log_likelihood[:] += self.n_rows * common
        return results

    def _is_for_blas(self, n_clusters: int) -> bool:
        """Return whether BLAS is faster than the kernel for this many clusters."""
        are_many = n_clusters >= 2 * self.kernels.PANEL_WIDTH
        return self.table.ndim == 2 and self.n_rows >= _BLAS_SERIES and are_many

    def _table_of(self, block: slice) -> NDArray:
        """Return the rows or panels that hold a block of series."""
        if self.table.ndim == 2:
            return self.table[block]
        lanes = self.table.shape[2]
        return self.table[block.start // lanes : math.ceil(block.stop / lanes)]


def classify_rows(rows: NDArray, form: RelativeForm) -> Assignment:
    """Return `Features.classify` for a few contiguous rows, in the fewest calls."""
    n, width = rows.shape
    real = rows.dtype
    table = panels_of(rows) if width < _MIN_ROW_WIDTH else Features.of(rows, _ONE_THREAD).table
    results = np.empty(n, np.int64), np.empty(n, real), np.empty((n, len(form.slopes)), real)
    mixture_kernels(real).classify(table, form.slopes, form.intercepts, *results)
    return Assignment(*results)


def product_by_row(rows: NDArray, matrix: NDArray) -> NDArray:
    """Return rows (n, F) @ matrix (F, K). Unlike with BLAS, no row's rounding depends on others."""
    return np.ascontiguousarray(Features.of(rows, _ONE_THREAD).project(matrix.T).T)


def panels_of(rows: NDArray) -> NDArray:
    """Return contiguous rows (n, F), of any width, as panels."""
    kernel = mixture_kernels(rows.dtype)
    shape = math.ceil(len(rows) / kernel.PANEL_WIDTH), rows.shape[1], kernel.PANEL_WIDTH
    panels = aligned_empty(shape, rows.dtype)
    kernel.pack(rows, panels)
    return panels


def _em_step_by_blas(
    table: NDArray, n: int, slopes: NDArray, intercepts: NDArray, *results: NDArray
) -> None:
    """Do what the kernel `em_step` does, on a table of rows."""
    rows = table[:, : slopes.shape[2]]
    sums, sizes, log_likelihood, entropy = results
    responsibilities = np.zeros((slopes.shape[1], _padded(n, table.dtype)), table.dtype)
    for model in range(len(slopes)):
        np.matmul(slopes[model], rows.T, out=responsibilities[:, :n])
        log_likelihood[model], entropy[model], is_summed = mixture_kernels(
            table.dtype
        ).finish_em_step(table, responsibilities, intercepts[model], sums[model], sizes[model])
        if not is_summed:
            sums[model] = responsibilities[:, :n] @ rows


def _padded(width: int, real: np.dtype) -> int:
    """Return the width of a row in the table, with the margin that em_rows.pxi needs."""
    return rounded_up(width, mixture_kernels(real).PANEL_WIDTH) + mixture_kernels(real).N_LANES
