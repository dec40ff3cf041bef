"""Which way the series run, and which cells are their names, times and values."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import listing
from .body import Body, holds_values
from .cells import Cell, is_number, key, text
from .options import TableOptions
from .times import TIME_WORDS, Times, parse_times

_NAME_WORDS = re.compile(r".*name|id|.*[ _]id|series|state|country|region|label|item|sensor|entity")
_ASK = "give --layout rows, --layout columns or --layout long"


class Sheet(NamedTuple):
    """A row of cells for each series."""

    names: list[str]
    time_labels: Sequence[Cell]
    times: Times
    cells: list[list[Cell]]
    reading: str  # what was worked out, to tell the user


def arrange(body: Body, options: TableOptions) -> Sheet:
    layout = options.layout or ("long" if options.value else _likeliest_layout(body))
    for condition in options.where:
        body = _filtered(body, condition)
    return {"rows": _by_rows, "columns": _by_columns, "long": _from_long}[layout](body, options)


def _likeliest_layout(body: Body) -> str:
    across = _times_across(body)[1].certainty
    column, down = _times_down(body)
    if column is not None and down.certainty > across and _repeats(body.columns[column]):
        others = [c for c in range(len(body.columns)) if _could_name_long_series(body, c, column)]
        if others:
            return "long"
    is_labelled = not holds_values(body.columns[0]) or column is not None
    counters = [[str(i + first) for i in range(len(body.columns))] for first in (0, 1)]
    if is_labelled or list(map(text, body.header or "")) not in counters:
        # Words with a counter, as s1 and s2, may be names as well as times.
        if max(across, down.certainty) > 1 and across != down.certainty:
            return "rows" if across > down.certainty else "columns"
        if is_labelled != (body.header is not None):
            return "rows" if is_labelled else "columns"
        if across > down.certainty:
            return "rows"
    raise ValueError(f"it is unclear whether time runs across this table or down it; {_ASK}")


def _times_across(body: Body) -> tuple[list[int], Times]:
    """The columns that hold values if each row is a series, and their headings as times."""
    columns = [c for c, cells in enumerate(body.columns) if holds_values(cells)]
    if body.header and len(columns) > 3:
        later = parse_times([body.header[c] for c in columns[len(columns) // 3 :]])
        if later.certainty:
            times = parse_times(body.header[columns[0] :])
            if not times.certainty:  # many labels before few times
                columns = columns[len(columns) // 3 :]
                return columns, later
            timed = np.flatnonzero(np.isfinite(times.values))
            return (columns[0] + timed).tolist(), times._replace(values=times.values[timed])
    columns = [c for c in columns if not _NAME_WORDS.fullmatch(key(body.heading(c)))]
    return columns, Times(np.full(len(columns), np.nan), "step", 0)


def _times_down(body: Body, named: str | None = None) -> tuple[int | None, Times]:
    """The column likeliest to hold times."""
    if named:
        column = body.find(named, "--time")
        return column, parse_times(body.columns[column], "time")
    headed = [c for c in range(len(body.columns)) if TIME_WORDS.fullmatch(key(body.heading(c)))]
    candidates = {
        c: parse_times(body.columns[c], body.heading(c))
        for c in [*range(min(6, len(body.columns))), *headed, len(body.columns) - 1]
        if not _NAME_WORDS.fullmatch(key(body.heading(c)))
    }
    # Among plain counts, which values can be too, only the leading columns are believed.
    ranks = {c: t.certainty for c, t in candidates.items() if t.certainty > 2 * (c > 1)}
    if not ranks:
        return None, Times(np.full(len(body.columns[0]), np.nan), "step", 0)
    column = max(ranks, key=lambda c: (ranks[c], len(set(body.columns[c]))))
    return column, candidates[column]


def _by_rows(body: Body, options: TableOptions) -> Sheet:
    columns, times = _times_across(body)
    named = body.find(options.names, "--names") if options.names else None
    if named in columns:
        times = times._replace(values=np.delete(times.values, columns.index(named)))
        columns.remove(named)
    labels = [c for c in range(len(body.columns)) if c not in columns]
    if named is None and labels:
        named = max(labels, key=lambda c: _how_like_names(body, c))
    if named is not None:  # a row with no name and no number holds units, or a rule
        values = zip(body.columns[named], *(body.columns[c] for c in columns), strict=True)
        body = body.rows([name != "" or any(map(is_number, row)) for name, *row in values])
    rows = [list(row) for row in zip(*(body.columns[c] for c in columns), strict=True)]
    if named is None:
        names = [f"row {i + 1}" for i in range(len(rows))]
    else:
        names = [text(cell) or f"row {i + 1}" for i, cell in enumerate(body.columns[named])]
        if 2 * len(set(names)) <= len(names):
            _refuse_repeats(body, named, labels)
    reading = "a series in each row"
    reading += "" if named is None else f", named by column {body.title(named)}"
    time_labels = [body.heading(c) or float(i + 1) for i, c in enumerate(columns)]
    return Sheet(names, time_labels, times, rows, reading)


def _by_columns(body: Body, options: TableOptions) -> Sheet:
    timed, times = _times_down(body, options.time)
    if timed is not None and _repeats(body.columns[timed]):  # as a year beside a month does
        times = Times(np.full(len(times.values), np.nan), "step", 0)
    columns, ignored = list[int](), list[int]()
    for c, cells in enumerate(body.columns):
        is_index = c < (timed or 0) and parse_times(cells).certainty
        if c != timed and not is_index and not TIME_WORDS.fullmatch(key(body.heading(c))):
            (columns if holds_values(cells) else ignored).append(c)
    names = [text(body.heading(c)) or f"column {c + 1}" for c in columns]
    labels = (
        [float(i + 1) for i in range(len(times.values))] if timed is None else body.columns[timed]
    )
    reading = "a series in each column"
    reading += "" if timed is None else f", timed by column {body.title(timed)}"
    reading += f", without the text in {', '.join(map(body.title, ignored))}" if ignored else ""
    return Sheet(names, labels, times, [body.columns[c] for c in columns], reading)


def _from_long(body: Body, options: TableOptions) -> Sheet:
    timed, times = _times_down(body, options.time)
    if timed is None:
        raise ValueError("no column of this long table is clearly the time; give --time")
    body = (
        body.rows(np.isfinite(times.values).tolist()) if np.isfinite(times.values).any() else body
    )
    others = [c for c in range(len(body.columns)) if c != timed]
    labels = [c for c in others if _could_name_long_series(body, c, timed)]
    if options.names:
        named = body.find(options.names, "--names")
    elif labels:
        named = max(labels, key=lambda c: _how_like_names(body, c))
    else:
        raise ValueError("no column of this long table clearly has the names; give --names")
    if options.value:
        valued = [body.find(options.value, "--value")]
    else:
        valued = [c for c in others if c not in (named, *labels) and _is_measured(body, c)]
    if len(valued) != 1:
        choices = ", ".join(map(body.title, valued or others))
        raise ValueError(f"the values of this long table may be in {choices}; choose with --value")

    names, moments = [text(cell) for cell in body.columns[named]], body.columns[timed]
    time_labels = list(dict.fromkeys(moments))
    cells = dict(zip(zip(names, moments, strict=True), body.columns[valued[0]], strict=True))
    if len(cells) < len(set(zip(names, moments, body.columns[valued[0]], strict=True))):
        _refuse_repeats(body, named, labels)
        name, moment = Counter(zip(names, moments, strict=True)).most_common(1)[0][0]
        raise ValueError(f"{name} has several values at {text(moment)}; keep one, or check --time")
    names = list(dict.fromkeys(names))
    if len(names) * len(time_labels) > 50 * len(cells):
        raise ValueError("the series of this long table share few times; check --time and --names")
    rows = [[cells.get((name, moment), "") for moment in time_labels] for name in names]
    titles = "names in {}, times in {} and values in {}".format(
        *map(body.title, (named, timed, *valued))
    )
    return Sheet(
        names,
        time_labels,
        parse_times(time_labels, body.heading(timed)),
        rows,
        f"long form, with {titles}",
    )


def _is_measured(body: Body, column: int) -> bool:
    """Whether a column holds values, and not a flag or the row numbers."""
    cells = body.columns[column]
    is_index = column == 0 and parse_times(cells).certainty > 0
    return holds_values(cells) and len(set(cells)) > 2 and not is_index


def _could_name_long_series(body: Body, column: int, timed: int) -> bool:
    cells = body.columns[column]
    if column == timed or TIME_WORDS.fullmatch(key(body.heading(column))) or len(set(cells)) < 2:
        return False
    if not holds_values(cells) or _NAME_WORDS.fullmatch(key(body.heading(column))):
        return _repeats(cells)
    return (
        all(cell != "" for cell in cells)
        and _repeats(cells)
        and len(set(zip(cells, body.columns[timed], strict=True))) == len(cells)
    )


def _how_like_names(body: Body, column: int) -> tuple[bool, bool, int, float]:
    """Words beat codes, then a heading that says so, then the most distinct, then the longest."""
    distinct = set(body.columns[column])
    words = [text(c) for c in distinct if not is_number(c) and re.search(r"[^\W\d]", text(c))]
    return (
        2 * len(words) > len(distinct) > 1,
        _NAME_WORDS.fullmatch(key(body.heading(column))) is not None,
        len(distinct),
        sum(map(len, words)),
    )


def _refuse_repeats(body: Body, named: int, labels: list[int]) -> None:
    """Where names repeat because another column picks among measures, ask for one of them."""
    for column in labels:
        values = list(dict.fromkeys(map(text, body.columns[column])))
        pairs = set(zip(body.columns[named], body.columns[column], strict=True))
        if (
            column != named
            and len(values) <= 50
            and len(pairs) >= 2 * len(set(body.columns[named]))
        ):
            title = body.title(column)
            raise ValueError(
                f"the names in {body.title(named)} repeat for each {title} ({listing(values)}); "
                f"pick one, as with --where '{title}={values[-1]}'"
            )


def _filtered(body: Body, condition: str) -> Body:
    name, equals, wanted = condition.partition("=")
    if not equals:
        raise ValueError(f"--where takes COLUMN=VALUE, not {condition!r}")
    cells = body.columns[body.find(name, "--where")]
    keys = {key(wanted), *map(key, wanted.split(","))}
    kept = [key(cell) in keys for cell in cells]
    if not any(kept):
        present = ", ".join(list(dict.fromkeys(map(text, cells)))[:8])
        raise ValueError(f"--where {condition} matches no row; {name} has {present}")
    return body.rows(kept)


def _repeats(cells: Sequence[Cell]) -> bool:
    return len(set(cells)) <= 0.6 * len(cells)
