"""Rows of numbers as CSV text, by array arithmetic and so without a Python object for each cell.

A block of rows is laid out as one array of characters for each place in a row. A place that a row
does not use, such as that of a leading zero, holds 0, and is dropped at the end.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_DECIMALS = 6
_MIN_PLAIN = 1e-4  # Python writes smaller numbers with an exponent
_MAX_EXACT = 2**32  # up to which a float holds whole millionths, in 16 digits


def rows_of_numbers(columns: Sequence[NDArray], separator: str) -> str | None:
    """Return the rows of these columns as lines of text, or None if a column needs more care.

    Each must hold whole numbers, or floats that have been rounded to six decimals.
    """
    places: list[NDArray] = []
    for column in columns:
        characters = _characters(column)
        if characters is None:
            return None
        places += [*characters, np.full(len(column), ord(separator), np.uint8)]
    places[-1][:] = ord("\n")
    text = np.array([place for place in places if place.any()]).T.ravel()
    return text[text != 0].tobytes().decode("ascii")


def _characters(column: NDArray) -> list[NDArray] | None:
    """Return the characters of a column's cells, one array for each place; or None."""
    if column.dtype.kind == "i":
        return [_where(column < 0, "-"), *_digits(np.abs(column).view(f"u{column.itemsize}"))]
    if column.dtype != np.float64:
        return None
    sizes = np.abs(column)
    if not ((sizes < _MAX_EXACT) & ((sizes >= _MIN_PLAIN) | (sizes == 0))).all():
        return None
    millionths = np.rint(sizes * 10**_DECIMALS)
    if not np.array_equal(millionths / 10**_DECIMALS, sizes):
        return None
    millionths = millionths.astype(np.int64)
    whole = millionths // 10**_DECIMALS
    fraction = (millionths - whole * 10**_DECIMALS).astype(np.uint32)
    sign = _where(np.signbit(column), "-")
    return [sign, *_digits(whole), _where(fraction > 0, "."), *_decimals(fraction)]


def _where(mask: NDArray, character: str) -> NDArray:
    """Return a place that has this character in the rows of the mask, and is unused in others."""
    return mask * np.uint8(ord(character))


def _digits(values: NDArray) -> list[NDArray]:
    """Return the places of whole numbers from 0 up, the highest first, without leading zeros."""
    highest = int(values.max())
    values = values.astype(np.min_scalar_type(highest))  # narrow types divide faster
    places = []
    for place in range(len(str(highest))):
        is_used = (values > 0) | (place == 0)
        values, digit = _split_last_digit(values)
        places.append(digit * is_used)
    return places[::-1]


def _decimals(millionths: NDArray) -> list[NDArray]:
    """Return the six places after the point, without trailing zeros."""
    is_used = np.zeros(len(millionths), bool)
    places = []
    for _ in range(_DECIMALS):
        millionths, digit = _split_last_digit(millionths)
        is_used |= digit != ord("0")
        places.append(digit * is_used)
    return places[::-1]


def _split_last_digit(values: NDArray) -> tuple[NDArray, NDArray]:
    """Return values // 10, and the last digit as a character. `np.divmod` is far slower."""
    tens = values // 10
    return tens, (values - 10 * tens).astype(np.uint8) + np.uint8(ord("0"))
