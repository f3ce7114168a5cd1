import datetime as dt
import io
import zipfile

import openpyxl
import pytest
import xlwt

from respirokit.data import limits
from respirokit.data.reader import read
from respirokit.errors import InputError

ROWS = [["Run 3"], [], ["time (min)", "DO (mg/L)"], [0, 8.123], [0.1 + 0.2, "8,1"], [1, "#N/A"], [2, 7]]


def xlsx(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def xls(data):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for r, row in enumerate(data):
        for c, cell in enumerate(row):
            sheet.write(r, c, cell)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("form", [xlsx, xls])
def test_content_decides_the_format_and_rows_keep_their_numbers(write, form):
    record = read(write(form(data=ROWS), name="named.txt"))
    assert record.time.tolist() == pytest.approx([0, 0.3, 2], rel=1e-15)
    assert record.values.tolist() == [8.123, 8.1, 7]
    assert "row 6" in record.warnings[0]


@pytest.mark.parametrize("form", [xlsx, xls])
def test_a_truncated_workbook(write, form):
    whole = form(data=ROWS)
    for size in (4, 600, len(whole) // 2):
        with pytest.raises(InputError, match="truncated"):
            read(write(whole[:size]))


@pytest.mark.parametrize(
    "times",
    [
        [[dt.datetime(2024, 1, 2, 23, 59, 30) + dt.timedelta(seconds=30 * i)] for i in range(3)],
        [[dt.time(23, 59, 30)], [dt.time(0, 0)], [dt.time(0, 0, 30)]],
        [[dt.timedelta(seconds=86370 + 30 * i)] for i in range(3)],
        [[dt.time(23, 59, 30)], [dt.datetime(1900, 1, 1)], [dt.datetime(1900, 1, 1, 0, 0, 30)]],
        [[dt.date(2024, 1, day), dt.time(*t)] for day, t in ((2, (23, 59, 30)), (3, (0,)), (3, (0, 0, 30)))],
    ],
)
def test_date_and_time_cells(write, times):
    header = ["Date", "Time"][-len(times[0]) :]
    rows = [[*header, "DO"], *([*time, 8 - i] for i, time in enumerate(times))]
    assert read(write(xlsx(data=rows))).time.tolist() == [0, 30, 60]


def test_a_value_that_excel_turned_into_a_date_is_reported(write):
    record = read(write(xlsx(data=[["t (s)", "DO"], [0, 8.5], [1, dt.date(2024, 4, 8)], [2, 8.3]])))
    assert record.values.tolist() == [8.5, 8.3]
    assert "2024-04-08" in record.warnings[0]


def test_sheets(write):
    assert read(write(xlsx(notes=[["acetate"]], empty=[], run=ROWS))).values.size == 3
    path = write(xlsx(first=ROWS, second=ROWS[:5]))
    with pytest.raises(InputError, match=r"'first', 'second'.*--sheet"):
        read(path)
    assert read(path, sheet="SECOND").values.size == read(path, sheet=2).values.size == 2
    with pytest.raises(InputError, match="Did you mean 'second'"):
        read(path, sheet="secnd")


def test_csv_pasted_into_one_column(write):
    assert read(write(xlsx(data=[["t (s),DO"], ["0,8.5"], ["1,8.4"]]))).values.tolist() == [8.5, 8.4]


def repacked(change):
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(xlsx(data=ROWS))) as old,
        zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "sheet1" in name else old.read(name))
    return buffer.getvalue()


def test_a_workbook_that_unpacks_too_far(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacked bytes"):
        read(write(repacked(lambda xml: xml + b" " * 10**6)))


@pytest.mark.parametrize(("cell", "expected"), [(b"XFD7", "columns"), (b"ZZ1000000", "cells in a sheet")])
def test_a_far_away_cell_is_refused_before_the_sheet_is_filled(write, cell, expected):
    with pytest.raises(InputError, match=expected):
        read(write(repacked(lambda xml: xml.replace(b'"B7"', b'"' + cell + b'"'))))


@pytest.mark.parametrize("mac", [False, True])
@pytest.mark.parametrize(("step", "count"), [(1 / 24, 60), (1 / 144, 150), (0.5, 130)])
def test_summed_times_shown_as_a_clock(write, mac, step, count):
    book = xlwt.Workbook()
    book.dates_1904 = mac
    sheet, clock = book.add_sheet("data"), xlwt.easyxf(num_format_str="h:mm")
    for row, cells in enumerate(
        [("Time", "DO"), *((i * step * (1 - 4e-15), 8 - i / 50) for i in range(count))]
    ):
        sheet.write(row, 0, cells[0], clock)
        sheet.write(row, 1, cells[1])
    book.save(buffer := io.BytesIO())
    assert read(write(buffer.getvalue()), time_unit="d").time == pytest.approx(
        [i * step for i in range(count)]
    )
