"""Tables as people download them: packed, with gaps, and with names and times in several parts."""

import bz2
import calendar
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import series
from marks import slow
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score as ari
from table_files import ACROSS, DOWN, LAYOUTS, LONG, NAMES, VALUES, as_text, assert_clean

import fdem
from fdem._command.main import main
from fdem._table_series import read_series
from fdem._tables.options import TableOptions


def down(headings, times):
    return [[*headings, *NAMES], *([*t, *row[1:]] for t, row in zip(times, DOWN[1:], strict=True))]


def zipped(**files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(f"{name}.csv", content)
    return packed.getvalue()


@pytest.mark.parametrize("name", ["T", "t", "time", "year", "Day", "step", "sample", "id", "date"])
@pytest.mark.parametrize("place", [1, 3, 5])
@pytest.mark.parametrize("kind", ["any", "rising", "like years", "few"])
def test_a_column_of_numbers_is_a_series_whatever_its_name(read, name, place, kind):
    rng = np.random.default_rng(0)
    values = {
        "any": VALUES[0],
        "rising": VALUES[0].cumsum().round(2),
        "like years": rng.integers(1995, 2005, 24),
        "few": rng.integers(1, 5, 24),
    }[kind].tolist()
    rows = [["", *DOWN[0][1:]], *map(list, DOWN[1:])]
    for row, cell in zip(rows, [name, *values], strict=True):
        row[place] = cell
    found = read(rows)
    assert found.names == rows[0][1:] and found.time_unit == "year"
    assert_allclose(found.values[place - 1], values)


def test_a_table_with_no_times_keeps_its_column_t(read):
    found = read([["T", *NAMES[1:]], *(row[1:] for row in DOWN[1:])])
    assert found.names == ["T", *NAMES[1:]]
    assert_allclose(found.values, VALUES)


def test_whatever_is_passed_over_is_named(read):
    days = [datetime.date(2020 + i // 12, i % 12 + 1, 1) for i in range(24)]
    rows = down(["n", "Date", "Year", "Month", "note", "none"],
                [(i, d, d.year, d.month, "ok", "") for i, d in enumerate(days)])  # fmt: skip
    found = read([["A title"], rows[0], ["", "", "", "", "", "", *["EUR"] * 5], *rows[1:]])
    assert_clean(found, 12)
    for part in ["columns n, Year, Month, note", "empty column none", "'EUR, EUR", "1 line"]:
        assert part in found.reading


@pytest.mark.parametrize("label", ["Transform:", "code", ""])
@pytest.mark.parametrize("cells", [[5, 5, 2, 1, 6], [11, 12, 13, 15, 19], [*"abcde"], ["kg"] * 5])
def test_a_row_of_codes_or_units_is_neither_names_nor_data(read, label, cells):
    assert_clean(read([DOWN[0], [label, *cells], *DOWN[1:]]))


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("index_row", [[], [["Date"]]])
def test_names_over_several_rows(read, merged, index_row):
    fields = ["Open", "", "", "Close", ""] if merged else ["Open"] * 3 + ["Close"] * 2
    found = read([["Price", *fields], ["Ticker", *"ABCAB"], *index_row, *DOWN[1:]])
    assert found.names == ["Open A", "Open B", "Open C", "Close A", "Close B"]
    assert_allclose(found.values, VALUES)


def test_names_over_several_columns(read):
    parts = dict(zip(NAMES, zip("NNNSS", "xyzxy", strict=True), strict=True))
    parts["name"] = "region", "crop"
    for rows in (ACROSS, LONG):
        found = read([[*parts[row[0]], *row[1:]] for row in rows])
        assert found.names == ["N x", "N y", "N z", "S x", "S y"]
        assert_allclose(found.values, VALUES)


def test_numbered_lines_may_be_measures_or_series(read):
    rows = [["place", "line", *ACROSS[0][1:]]]
    rows += [[p, n, *row[1:]] for p, n, row in zip("AABB", [1, 2, 1, 2], ACROSS[1:], strict=False)]
    with pytest.raises(ValueError, match=r"--where 'line=2', or .* --names 'place,line'"):
        read(rows)
    assert read(rows, names="place,line").names == ["A 1", "A 2", "B 1", "B 2"]


def test_names_that_repeat_come_out_distinct(read):
    found = read([["year", "a", "a", "a (2)", "b", "a"], *DOWN[1:]])
    assert found.names == ["a", "a (3)", "a (2)", "b", "a (4)"]


@pytest.mark.parametrize(
    ("headings", "parts", "unit", "rate"),
    [
        (["Date", "Time"], lambda t: (f"{30 + t // 12}/03/2004", f"{t % 12 * 2}.00.00"), "day", 12),
        (["Time", "Date"], lambda t: (f"{t % 4 * 6:02}:30", f"2021-05-{1 + t // 4:02}"), "day", 4),
        (["date", "hour"], lambda t: (f"2021-05-{1 + t // 8:02}", t % 8 * 3), "day", 8),
        (["Year", "Month"], lambda t: (1990 + t // 12, 1 + t % 12), "year", 12),
        (["Year", "Period"], lambda t: (1990 + t // 4, f"Q{1 + t % 4}"), "year", 4),
        (["year", ""], lambda t: (1990 + t // 12, calendar.month_abbr[1 + t % 12]), "year", 12),
        (["year", "mon", "day"], lambda t: (2020, 1 + (t + 20) // 31, 1 + (t + 20) % 31), "day", 1),
    ],
)  # fmt: skip
@pytest.mark.parametrize("is_long", [False, True])
def test_times_over_several_columns(read, headings, parts, unit, rate, is_long):
    rows = down(headings, map(parts, range(24)))
    if is_long:
        rows = [["name", *headings, "value"], *([n, *parts(y - 1990), v] for n, y, v in LONG[1:])]
    found = read(rows)
    assert (found.names, found.time_unit, found.sampling_rate) == (NAMES, unit, rate)
    assert_allclose(found.values, VALUES)


@pytest.mark.parametrize("holiday", [[], [["2024-01-15", *["."] * 5]]])
def test_business_days_are_even(read, holiday):
    days = np.busday_offset("2024-01-02", np.arange(24), holidays=["2024-01-15"])
    found = read(down(["Date"], [[day] for day in days]) + holiday)
    assert (found.time_unit, found.sampling_rate) == ("business day", 1)
    assert_allclose(found.values, VALUES)


@pytest.mark.parametrize("classes", [[1, 2] * 10, [-1] * 10 + [1] * 10, [1.0, 2.0, 3.0, 4.0] * 5])
@pytest.mark.parametrize("counts", [False, True])
def test_a_series_in_each_row_after_its_class(read, classes, counts):
    X = np.random.default_rng(0).uniform(0, 90, (20, 24)).round(0 if counts else 2)
    found = read(as_text([[c, *row] for c, row in zip(classes, X.tolist(), strict=True)], "\t"))
    assert_allclose(found.values, X)
    assert found.names[19] == f"row 20 (class {classes[19]:g})"


@LAYOUTS
def test_empty_times_at_the_ends_are_left_out(read, rows):
    padded = {
        "year": [DOWN[0], [1989, *[""] * 5], *DOWN[1:], [2014, *[".."] * 5]],
        "name": [[*row, 2014 if row is ACROSS[0] else "", ""] for row in ACROSS],
    }[rows[0][0]]
    if rows is LONG:
        padded = [[*LONG[0], "flag"], *LONG[1:], *([name, 2014, "NA"] for name in NAMES)]
    found = read(padded, gaps="skip")
    assert_clean(found)
    assert "2014" in found.reading.partition("empty time")[2]


def test_an_empty_time_amid_even_ones_is_a_gap(read):
    found = read([*DOWN[:5], [1994, *[""] * 5], *DOWN[6:]])
    assert found.sampling_rate == 1 and np.isnan(found.values[:, 4]).all()
    assert [len(one) for one in found.complete] == [24] * 5


@LAYOUTS
def test_each_series_is_kept_over_its_own_span(read, rows):
    holed = VALUES.copy()
    holed[0, :9] = holed[1, 3:21:3] = holed[2, 2:23:3] = holed[3, 9:] = np.nan
    gone = set(VALUES[np.isnan(holed)])
    found = read([["" if c in gone else c for c in row] for row in rows], difference=True)
    assert found.names == ["Åland", "São Paulo", "Oslo"]
    assert "7 of the 24" in found.skipped[0][1] and "only 9" in found.skipped[1][1]
    assert "Kept 2 with missing values" in found.reading
    assert_allclose(found.complete[0], np.diff(VALUES[0, 9:]))
    assert_allclose(found.complete[1].cumsum()[3:20:3], VALUES[1, 4:21:3] - VALUES[1, 0])


def test_marks_of_gaps_and_flags(read):
    rows = [list(row) for row in DOWN]
    rows[3][1], rows[4][2], rows[5][3], rows[6][4] = "'-", ": c", "-200.0", f"{rows[6][4]} p"
    rows[7][5] = -200
    with pytest.warns(UserWarning, match="--missing=-200"):
        read(rows)
    found = read(rows, missing=["-200"])
    assert np.argwhere(np.isnan(found.values)).tolist() == [[0, 2], [1, 3], [2, 4], [4, 6]]
    assert found.values[3, 5] == VALUES[3, 5]


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress, bz2.compress, "zip"])
def test_compressed_files(read, pack):
    content = as_text(DOWN).encode()
    packed = zipped(notes="code,note\n1,revised", data=content) if pack == "zip" else pack(content)
    assert_clean(read(packed))
    with pytest.raises(ValueError, match=r"not a whole .* download"):
        read(packed[:-40])


def test_a_zip_of_several_tables_asks_which(read):
    book = openpyxl.Workbook()
    for row in ACROSS:
        book.active.append(row)
    book.save(sheet := io.BytesIO())
    packed = zipped(a=as_text(LONG[:49]), b=sheet.getvalue())
    with pytest.raises(ValueError, match=r"'a.csv', 'b.csv'.* --sheet"):
        read(packed)
    assert_clean(read(packed, sheet="b.csv"))


def test_a_file_that_unpacks_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr("fdem._tables.packing.MAX_TABLE_BYTES", 5000)
    for packed in (gzip.compress(b"1," * 5000), zipped(a="1," * 5000)):
        with pytest.raises(ValueError, match="over a table's limit"):
            read(packed)


@pytest.mark.parametrize("rows", [DOWN, LONG], ids=["down", "long"])
@pytest.mark.parametrize("indexed", [False, True])
def test_parquet(read, rows, indexed):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(rows[1:], columns=rows[0])
    frame["year"] = pd.to_datetime(frame["year"].astype(str), format="%Y")
    content = (frame.set_index("year") if indexed else frame).to_parquet()
    assert_clean(read(content))
    with pytest.raises(ValueError, match="not a whole Parquet"):
        read(content[:-30])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("file", "n_series", "n_times", "n_complete", "name", "pace"),
    [
        ("ticker_T.csv", 5, 120, 5, "T", ("business day", 1)),
        ("Trace_TRAIN.tsv", 100, 275, 100, "row 2 (class 2)", ("step", 1)),
        ("yahoo.csv", 15, 717, 15, "Volume TSLA", ("business day", 1)),
        ("wb_gdp.csv", 264, 57, 119, "Zambia", ("year", 1)),
        ("oecd.csv", 24, 239, 22, "AUT", ("year", 12)),
        ("nz_weather.csv.gz", 5, 154, 3, "Dunedin", ("year", 12)),
        ("estat_sdg.tsv", 74, 20, 63, "CLV10_EUR_HAB,B1GQ,AT", ("year", 1)),
        ("fredmd.csv", 128, 729, 107, "INDPRO", ("year", 12)),
        slow("airq.csv", 13, 9357, 0, "T", ("hour", 1)),
    ],
)
def test_real_downloads(data, file, n_series, n_times, n_complete, name, pace):
    found = read_series(data / "tables" / file, TableOptions(missing=["-200"] * (name == "T")))
    assert len({*found.names, *dict(found.skipped)}) == n_series and name in found.names
    assert found.values.shape[1] == n_times and (found.time_unit, found.sampling_rate) == pace
    assert np.isfinite(found.values).all(axis=1).sum() == n_complete


def test_the_command_clusters_gappy_series_and_says_which_views_decide(tmp_path, capsys):
    X, y = series.sawtooths(20)
    X[::3, 40:50] = X[1::4, :20] = np.nan
    pd.DataFrame(X.T).add_prefix("site ").to_csv(tmp_path / "t.csv", index_label="step")
    flags = ["--likelihood", "auto", "--out", str(tmp_path / "out")]
    assert main(["cluster", str(tmp_path / "t.csv"), *flags]) == 0
    shown = capsys.readouterr().out
    assert (
        f"Kept {np.isnan(X).any(axis=1).sum()} with" in shown
        and "falls more suddenly than it rises" in shown
    )
    labels = pd.read_csv(tmp_path / "out" / "labels.csv")["cluster"]
    assert ari(y, labels) == 1
    assert "which local shapes" in (tmp_path / "out" / "report.html").read_text()
    assert_array_equal(fdem.load(tmp_path / "out").predict(X), labels)
