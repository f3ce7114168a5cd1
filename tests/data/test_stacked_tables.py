import pytest

from respirokit.data.columns import read_rows
from respirokit.data.reader import read
from respirokit.errors import InputError

FIRST = "Run A\ntime (min),DO (mg/L)\n0,8.5\n1,8.4\n2,8.3\n"
OTHER = "\nRun B\ntime (h),OUR (mg/L/h)\n0,20\n1,21\n"


def test_other_headings_are_offered(write):
    path = write(FIRST + OTHER)
    with pytest.raises(InputError, match=r"2 tables: 1 on line 2 .* 2 on line 8 .*--table"):
        read(path)
    first, second = read(path, table=1), read(path, table=2)
    assert (first.values.tolist(), first.time_unit, first.warnings) == ([8.5, 8.4, 8.3], "min", ())
    assert (second.values.tolist(), second.time_unit, second.warnings) == ([20, 21], "h", ())
    with pytest.raises(InputError, match="--table 3: the file holds 2 tables"):
        read(path, table=3)


def test_a_short_table_above_a_wider_one_is_named(write):
    path = write(FIRST + "time (s),DO (mg/L),T,pH\n" + "".join(f"{t},7.{t},20,7\n" for t in range(9)))
    assert any("table 2 of the file's 2 tables" in text for text in read(path).warnings)
    assert read(path, table=1).values.tolist() == [8.5, 8.4, 8.3]
    assert read(path, table=2).warnings == ()


def test_the_same_headings_are_joined_or_chosen(write):
    path = write(FIRST + "\ntime (min),DO (mg/L)\n3,8.2\n4,8.1\n")
    assert read(path).time.tolist() == [0, 1, 2, 3, 4]
    assert any("joined" in note for note in read(path).notes)
    assert read(path, table=2).time.tolist() == [3, 4]
    with pytest.raises(InputError, match="--table"):
        read(write(FIRST + FIRST))


def test_the_same_names_over_other_units_are_not_joined(write):
    path = write("time,DO\nmin,mg/L\n0,8.5\n1,8.4\n2,8.3\ntime,DO\nmin,µg/L\n3,8200\n4,8100\n")
    with pytest.raises(InputError, match="other units"):
        read(path)
    assert read(path, table=2).unit == "µg/L"


def test_tables_without_time(write):
    path = write("D,S,X\n0.1,3,9\n0.2,7,8\nD,S,P\n0.3,9,1\n0.4,20,2\n")
    assert read_rows(path, table=2).values["S"].tolist() == [9, 20]
