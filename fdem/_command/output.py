"""Writing a command's files. Each appears whole or not at all, and none is replaced unasked."""

import csv
import io
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._cell_text import inert_text
from .._checks import cause_of
from .._storage import ARCHIVE_NAME
from .._storage.archive import write
from .._storage.atomic import FULL_DISK, alone_in, drafts_in
from .._storage.leftovers import mark_leftovers, mark_of, warn_of_leftovers
from .._storage.manifest import Manifest, Status, atomic_write, finish, new_folder_in
from .._storage.saved import Saved
from .._storage.unlisted import RESULT_FILES
from .._threads import Threads, spans
from .._windows import if_too_long
from .csv_digits import rows_of_numbers

REPORT = "report.html"
_LONGEST_PATH = "phy/export/spike_detection_templates.npy"  # of all that a command writes
_ROWS_PER_BLOCK = 60_000  # at a power of two, the rows that csv_digits transposes collide in cache


class Output:
    """A command's output folder. The result is saved first, so a failed report cannot lose it."""

    def __init__(self, folder: Path, overwrite: bool, names: Iterable[str]) -> None:
        """Raise an error, before any work is done, if files of these names cannot be written."""
        self.folder = folder
        self._overwrite = overwrite
        self._failures: list[str] = []
        self._old_exports: list[Path] = []
        self._edited_tables: list[Path] = []
        _check_writable(folder)
        self._checked_manifest(names)

    def save(
        self, saved: Saved, tables: Mapping[str, Iterable[str]], n_threads: int | None = None
    ) -> None:
        """Write the archive, and then the tables in order, from the blocks of text of each."""
        try:
            with drafts_in(self.folder) as drafts:
                write(drafts / ARCHIVE_NAME, saved, n_threads)
                for name, text in tables.items():
                    _write_text(drafts / name, text)
                finished = finish(drafts / name for name in (ARCHIVE_NAME, *tables))
                with alone_in(self.folder):
                    self._replace_earlier_result(finished)
        except OSError as error:
            if error.errno in FULL_DISK:
                raise
            raise OSError(
                f"could not write to {self.folder} ({error.strerror}); give another --out"
            ) from error
        self._old_exports = mark_leftovers(self.folder, saved.arrays)

    def add(self, name: str, write: Callable[[Path], None]) -> None:
        """Call `write` with the path of a report or an export. If it fails, `close` says so."""
        try:
            write(self.folder / name)
        except Exception as error:  # Matplotlib and pynwb can raise any kind
            self._failures.append(
                f"the result is saved in {self.folder}, but {name} could not be written: "
                + cause_of(error)
            )

    def add_report(self, make: Callable[[], str]) -> None:
        """Write the HTML page that `make` returns as the report."""
        self.add(REPORT, lambda path: write_beside(path, [make()], self._overwrite))

    def close(self) -> None:
        """Warn of files left from an earlier result, and raise OSError if any write failed."""
        warn_of_leftovers(self._edited_tables)
        warn_of_leftovers(path for path in self._old_exports if mark_of(path).exists())
        if self._failures:
            raise OSError(". And ".join(self._failures))

    def _checked_manifest(self, names: Iterable[str]) -> Manifest:
        """Return the folder's manifest, or raise an error if these files may not be written."""
        manifest = Manifest(self.folder)
        earlier = _earlier_files(manifest)
        for name in (*names, ARCHIVE_NAME, *earlier):
            if self._overwrite or name not in earlier:
                manifest.check_replaceable(name, overwrite=True)
        if earlier and not self._overwrite:
            raise FileExistsError(
                f"{self.folder / earlier[0]} exists; give another --out, or add --overwrite"
            )
        return manifest

    def _replace_earlier_result(self, drafts: Mapping[Path, str]) -> None:
        """Move the drafts in. If the folder was taken meanwhile, they go to a new one inside it."""
        try:
            manifest = self._checked_manifest(draft.name for draft in drafts)
        except (FileExistsError, PermissionError) as error:
            cause = f"another run or program wrote to {self.folder} meanwhile"
            if isinstance(error, PermissionError):
                cause = f"a program has opened a result in {self.folder} meanwhile"
            self.folder = new_folder_in(self.folder, "other-result")
            self._failures.append(
                f"{cause}, and its files are kept; this run's result is in {self.folder}"
            )
            manifest = Manifest(self.folder)
        earlier = _earlier_files(manifest)
        edited = (self.folder / name for name in manifest.names("result") if name not in earlier)
        self._edited_tables = [path for path in edited if path.exists()]
        # The archive is replaced in one step, so that the folder is never without one.
        remove = [self.folder / name for name in earlier if name != ARCHIVE_NAME]
        manifest.install(drafts, "result", remove)


def _earlier_files(manifest: Manifest) -> list[str]:
    """Return the names of the files of an earlier result that show no sign of being changed."""
    names = dict.fromkeys([*RESULT_FILES, *manifest.names("result"), ARCHIVE_NAME])
    return [name for name in names if manifest.status(name) is not Status.FOREIGN]


def _check_writable(folder: Path) -> None:
    """Raise an error if the folder cannot be made, or cannot hold the longest path of a result.

    Only trying shows what a system refuses, so this makes that path in a hidden, temporary folder.
    """
    absolute = Path(os.path.abspath(folder))
    existing = next(filter(os.path.exists, (absolute, *absolute.parents)), None)
    if existing is None:
        raise FileNotFoundError(f"there is no drive {absolute.drive}; give --out another folder")
    if not existing.is_dir():
        raise NotADirectoryError(f"{existing} is a file; give --out a folder")
    trial_folder = existing / f".fdem-{uuid.uuid4().hex[:8]}.rehearsal"
    trial_file = trial_folder / absolute.relative_to(existing) / _LONGEST_PATH
    try:
        trial_file.parent.mkdir(parents=True)
        trial_file.touch()
    except OSError as error:
        raise type(error)(
            f"{folder} cannot be written to ({error.strerror}); give --out another folder"
            + if_too_long(error.filename or folder)
        ) from None
    finally:
        shutil.rmtree(trial_folder, ignore_errors=True)


def check_beside(path: Path, overwrite: bool) -> None:
    """Raise an error, before any work is done, if `write_beside` may not write this file."""
    Manifest(path.parent).check_replaceable(path.name, overwrite=True)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; give another --out, or add --overwrite")


def write_beside(path: Path, text: Iterable[str], overwrite: bool) -> None:
    """Write a text file that belongs to a saved result, such as its report."""
    with atomic_write(path, overwrite, "result") as draft:
        _write_text(draft, text)


def _write_text(path: Path, text: Iterable[str]) -> None:
    """Write text as UTF-8. Undecodable bytes, which come from file names, become "?"."""
    with open(path, "w", encoding="utf-8", errors="replace", newline="") as file:
        file.writelines(text)


def csv_file(columns: Mapping[str, Sequence | NDArray], separator: str = ",") -> Iterator[str]:
    """Yield a table as blocks of CSV text, with text cells protected from use as formulas."""
    texts = [columns, *(column for column in columns.values() if _is_text(column))]
    # Before Python 3.13, the writer quotes a carriage return only if its own lines end with one.
    has_return = any("\r" in "".join(cells) for cells in texts)

    def lines(rows: Iterable[Iterable]) -> str:
        """Return rows of cells as CSV text."""
        text = io.StringIO()
        csv.writer(
            text,
            delimiter=separator,
            lineterminator="\n",
            quoting=csv.QUOTE_ALL if has_return else csv.QUOTE_MINIMAL,
        ).writerows(rows)
        return text.getvalue()

    def block_of(rows: slice) -> str:
        """Return these rows of the table as CSV text, by the fast writer if all are numbers."""
        block = [column[rows] for column in columns.values()]
        if len(texts) == 1 and not has_return:  # only the header is text
            numbers = rows_of_numbers([np.asarray(column) for column in block], separator)
            if numbers is not None:
                return numbers
        return lines(zip(*map(_cells, block), strict=True))

    yield lines([map(inert_text, columns)])
    n_rows = len(next(iter(columns.values())))
    yield from map(block_of, spans(n_rows, _ROWS_PER_BLOCK))


def long_csv_file(
    columns_in: Callable[[slice], Mapping[str, NDArray]], n_rows: int, n_threads: int | None
) -> Iterator[str]:
    """Yield a table of numbers as `csv_file` does, making its blocks on several threads.

    `columns_in` returns the columns of some rows, so that no whole column need be in memory.
    """

    def block_of(rows: slice) -> str:
        """Return these rows of the table as CSV text."""
        _header, text = csv_file(columns_in(rows))
        return text

    yield from csv_file(columns_in(slice(0)))  # the header alone
    with Threads(n_threads) as threads:
        yield from threads.stream(block_of, spans(n_rows, _ROWS_PER_BLOCK))


def _is_text(column: Sequence | NDArray) -> bool:
    """Return whether a column holds text. Any that is not an array is taken to."""
    return not isinstance(column, np.ndarray) or column.dtype.kind == "U"


def _cells(column: Sequence | NDArray) -> Iterable:
    """Return a column's values as they are written: floats to 12 or 16 significant digits."""
    if not isinstance(column, np.ndarray) or _is_text(column):
        return map(inert_text, column)
    if column.dtype.kind != "f":
        return column.tolist()
    # A clock that counts from 1970 needs more digits for its microseconds.
    template = "{:.16g}" if (np.abs(column) > 1e6).any() else "{:.12g}"
    return map(template.format, column.tolist())
