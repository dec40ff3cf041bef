"""Checks of what users pass in. Each error names the cause and the remedy."""

import os
import struct
import sys
from collections.abc import Collection
from functools import lru_cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def whole_number(name: str, value: Any, *, minimum: int, maximum: int = 2**62) -> int:
    """Return the argument as an int, or raise a ValueError if it is none or is out of range."""
    if type(value) is int and minimum <= value <= maximum:  # the abstract classes are slow to ask
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    if int(value) > maximum:
        raise ValueError(f"{name} is {value}, and the limit is {maximum}; lower it")
    return int(value)


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return the argument as a float, or raise a ValueError unless it is finite and above 0."""
    if type(value) in (int, float) and 0 <= value <= sys.float_info.max and (value or or_zero):
        return float(value)  # as in `whole_number`
    number: Any = value if isinstance(value, Real) and not isinstance(value, bool) else -1
    number = number.item() if isinstance(number, np.generic) else number
    if 0 < number <= sys.float_info.max or (or_zero and number == 0):
        return float(number)
    bound = "of at least 0" if or_zero else "above 0"
    raise ValueError(f"{name} must be a finite number {bound}, not {value!r}")


def truth_value(name: str, value: Any) -> bool:
    """Return the argument as a bool, or raise a ValueError if it is an array."""
    if isinstance(value, np.ndarray) and value.size != 1:
        raise ValueError(f"{name} must be True or False, not an array")
    return bool(value)


def is_auto(value: Any) -> bool:
    """Return whether an argument, which may be an array, is the word "auto"."""
    return isinstance(value, str) and value == "auto"


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return the argument, or raise a ValueError that lists the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def as_path(name: str, value: Any) -> Path:
    """Return the argument as a Path, or raise a TypeError."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {type(value).__name__}")
    return Path(value)


def real_array(name: str, values: ArrayLike) -> NDArray:
    """Return the values as an array of real numbers, without a copy if they are one already."""
    if type(values) is np.ndarray and values.dtype.kind in "biuf" and values.ndim:
        return values
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values; pass {name}.astype(float).filled(np.nan)")
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}; convert it first")
    if array.ndim == 0:
        raise ValueError(f"{name} must be an array with a time axis, not a single number")
    return array


def listing(indices: ArrayLike, max_items: int = 10) -> str:
    """Return the first `max_items` items as text for a message, with a count of the rest."""
    numbers = np.ravel(indices)
    rest = f" and {len(numbers) - max_items} more" if len(numbers) > max_items else ""
    return ", ".join(map(str, numbers[:max_items])) + rest


def cause_of(error: Exception) -> str:
    """Return the cause of an error for a message: its own words, if they suit users."""
    if isinstance(error, KeyError) and error.args and isinstance(error.args[0], str):
        return error.args[0] if " " in error.args[0] else f"it lacks {error.args[0]}"
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, EOFError | struct.error):
        return "it ends too soon"
    if isinstance(error, LookupError | TypeError | AttributeError | ArithmeticError):
        return "its content is not as expected"
    return " ".join(str(error).split()) or "its content is not as expected"


class _HashedSeed(np.random.bit_generator.ISeedSequence):
    """A whole-number seed that keeps its hash, which takes longer than ten small EM iterations."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> NDArray:
        """Return the words that `np.random.SeedSequence` makes of the seed."""
        return _seed_words(self._seed, n_words, dtype)


@lru_cache(maxsize=32)
def _seed_words(seed: int, n_words: int, dtype: Any) -> NDArray:
    """Return NumPy's hash of a seed, in an array that is cached and must not be changed."""
    return np.random.SeedSequence(seed).generate_state(n_words, dtype)


def random_generator(random_state: Any) -> np.random.Generator:
    """Return a NumPy Generator for a seed, a Generator, a RandomState or None."""
    if type(random_state) is int and random_state >= 0:
        seed: Any = _HashedSeed(random_state)
        return np.random.Generator(np.random.PCG64(seed))  # draws what default_rng would
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be None, a whole number of at least 0 or a NumPy generator, "
            f"not {random_state!r}"
        ) from None


def checked_axis(axis: int, x: NDArray) -> int:
    """Return the axis of x counted from 0, or raise a ValueError if x has no such axis."""
    return whole_number("axis", axis, minimum=-x.ndim, maximum=x.ndim - 1) % x.ndim


def check_out(out: Any, shape: tuple[int, ...], dtype: np.dtype, source: NDArray) -> None:
    """Refuse an `out` that cannot take a result of this shape and dtype, made from `source`."""
    remedy = f"pass np.empty({shape}, np.{dtype}), or leave it out"
    if not isinstance(out, np.ndarray) or isinstance(out, np.ma.MaskedArray):
        raise ValueError(f"out must be a NumPy array, not {type(out).__name__}; {remedy}")
    if out.shape != shape or out.dtype != dtype or out.dtype.char != dtype.char:
        raise ValueError(f"out has shape {out.shape} and dtype {out.dtype}; {remedy}")
    sides = zip(shape, out.strides, strict=True)
    if not out.flags.writeable or (out.size and any(n > 1 and not step for n, step in sides)):
        raise ValueError(f"out is read-only, or a broadcast view; {remedy}")
    if np.may_share_memory(out, source) and _overlap(out, source):
        raise ValueError(f"out shares memory with the input, which is never written to; {remedy}")


def _overlap(a: NDArray, b: NDArray) -> bool:
    """Return whether two arrays share memory. If that is too hard to tell, assume that they do."""
    try:
        return np.shares_memory(a, b, max_work=1000)  # type: ignore[arg-type]
    except np.exceptions.TooHardError:
        return True
