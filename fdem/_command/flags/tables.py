"""The flags that say how to read a table, and which part of it to use."""

from argparse import ArgumentParser
from collections.abc import Callable


def add_table(command: ArgumentParser) -> None:
    """Add the flags that pick a table's series and times, and those that say how to read it."""
    add = command.add_argument_group("picking series and times").add_argument
    add("--where", action="append", default=[], metavar="COLUMN=VALUE", help="keep these rows")
    add(
        "--drop", action="extend", nargs="+", default=[], metavar="NAME", help="series to leave out"
    )
    add("--gaps", choices=["keep", "skip"], default="keep", help="series with gaps; default: keep")
    add("--from", dest="first", metavar="TIME", help="the first time to use")
    add("--to", dest="last", metavar="TIME", help="the last time to use")
    add = command.add_argument_group("reading the table, where it is ambiguous").add_argument
    add("--layout", choices=["rows", "columns", "long"], help="what holds one series")
    add("--names", metavar="COLUMN", help="the column of names, by heading or number; or A,B")
    add("--value", metavar="COLUMN", help="the column of values, in long form")
    add_reading(add)


def add_reading(add: Callable[..., object]) -> None:
    """Add the flags that settle how a table is read, by calling a parser's `add_argument`."""
    add("--time", metavar="COLUMN", help="the column of times")
    add("--sheet", metavar="NAME", help="of a spreadsheet, or a file in a zip")
    add("--encoding", metavar="NAME", help="as utf-8, cp1252 or shift_jis")
    add("--separator", metavar="MARK", help="a character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    add("--date-order", choices=["day-first", "month-first"], help="of dates such as 01/02/2024")
    add("--missing", action="append", default=[], metavar="MARK", help="another mark of a gap")
