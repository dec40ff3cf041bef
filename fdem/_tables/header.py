"""The rows above the data: names that may span several of them, and units or codes."""

import numpy as np

from .cells import is_missing, is_number, key, text
from .grid import Row
from .times import TIME_WORDS, parse_times


def header_block(rows: list[Row], first: int, width: float) -> tuple[list[Row], int]:
    """The rows that head the columns, and where the data start. `first` is full of numbers."""
    if _are_times(rows[first]):
        return [rows[first]], first + 1
    below = rows[first + 1 : first + 12]
    lead = next((i for i, column in enumerate(zip(*below, strict=True)) if any(column)), 0)
    times = parse_times([row[lead] for row in rows[first : first + 12]])
    start = first
    if len(below) > 3 and times.certainty > 1:
        # Numbers beside no time are the series' names, or codes for them.
        start += int(np.isfinite(times.values).argmax())
    wide = [
        i
        for i in range(start)
        if n_filled(rows[i]) >= max(2, 0.6 * width)
        and (i >= first or not (has_label(rows, i) or _is_blank(rows[i])))
    ]
    if not wide:
        return [], start
    # Titles can be as wide as a narrow table, but no wider than its header.
    widest = max(n_filled(rows[i][lead + 1 :]) for i in wide)
    full = [i for i in wide if n_filled(rows[i][lead + 1 :]) == widest]
    top, end = (full[0] if width > 2 else full[-1]), full[-1] + 1
    while end < start and (end >= first or _is_subheading(rows, end)):
        end += 1
    if top and n_filled(rows[top - 1][lead + 1 :]) > 1:
        top -= 1  # its cells may each span several columns
    return rows[top:end], end


def _are_times(cells: Row) -> bool:
    counted = [cell for cell in cells if is_number(cell)]
    if len(counted) <= 3:
        return False
    times = parse_times(counted[len(counted) // 4 :])
    steps = np.diff(times.values)
    return bool(times.certainty and ((steps > 0).all() or (steps < 0).all()))


def headings(block: list[Row], width: float) -> tuple[Row | None, list[Row]]:
    """One heading for each column, from as few rows as tell them apart; and the rows left over."""
    if len(block) < 2:
        return next(iter(block), None), []
    variety = [len(set(row[1:]) - {""}) for row in block]
    main = next((i for i, n in enumerate(variety) if 2 * n > width), variety.index(max(variety)))
    spread = [row if i >= main else _spread(row) for i, row in enumerate(block)]

    def joined(chosen: list[int]) -> Row:
        columns = zip(*(spread[i] for i in sorted(chosen)), strict=True)
        return [" ".join(text(cell) for cell in column if cell != "") for column in columns]

    chosen = [main]
    for i in range(len(block)):
        if len(set(joined([*chosen, i])[1:])) > len(set(joined(chosen)[1:])):
            chosen.append(i)
    cells = joined(chosen) if len(chosen) > 1 else list(block[main])
    unused = [row for i, row in enumerate(block) if i not in chosen]
    # pandas names its index in a row of its own, under the others.
    if unused and unused[-1] is block[-1] and not any(block[-1][1:]):
        cells[0] = unused.pop()[0]
    return cells, unused


def _spread(cells: Row) -> Row:
    """A merged cell is saved in the first of its columns alone."""
    spread = cells[:2]
    for cell in cells[2:]:
        spread.append(spread[-1] if cell == "" else cell)
    return spread


def beginning(cells: Row) -> str:
    return repr(", ".join([text(cell) for cell in cells if cell != ""][:3]) + ", ...")


def has_label(rows: list[Row], index: int) -> bool:
    """Whether a row starts like its neighbours do, as a row of data with gaps would."""
    around = [row[0] for row in rows[max(0, index - 6) : index + 7]]
    return bool(np.isfinite(parse_times(around).values[min(index, 6)]))


def _is_subheading(rows: list[Row], index: int) -> bool:
    """A row of words, such as units; not a time or a series whose values are all missing."""
    cells = rows[index]
    if n_numbers(cells) or has_label(rows, index):
        return False
    return not _is_blank(cells)


def _is_blank(cells: Row) -> bool:
    """Whether a row holds a label, and then little but marks of gaps."""
    if TIME_WORDS.fullmatch(key(cells[0])):  # "time,x" is a header, though x can mark a gap
        return False
    words = sum(not is_missing(cell) for cell in cells)
    return not 2 * words > n_filled(cells) > 1


def n_numbers(cells: Row) -> int:
    return sum(map(is_number, cells))


def n_filled(cells: Row) -> int:
    return sum(cell != "" for cell in cells)
