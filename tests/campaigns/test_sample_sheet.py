import datetime as dt

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from respirokit import InputError
from respirokit.campaigns.folder import record_folder
from respirokit.campaigns.inventory import take_inventory
from respirokit.campaigns.sample_sheet import read_samples


@pytest.fixture
def sheet(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "sheet.csv").write_bytes(text.encode(encoding))
        return read_samples(tmp_path / "sheet.csv", **options)

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("file,dose,biomass,date\nä.csv,17.25 34.5,1200,2024-05-31", "utf-8"),
        ("Spring;;\r\n\r\nFile name;Doses (mg COD/L);Biomass [g/L];Date\r\n"
         "ä.csv;17,25 34,5;1,2;31.05.2024\r\n;;;", "cp1252"),
        ("FILE\tdose_mg_L\tbiomass\tdate\nä.csv\t17.25\t1 200\t5/31/2024\nä.csv\t34.5\t\t", "utf-16"),
        ('file,dose,biomass,date\nä.csv,"17.25, 34.5","1,200.0",20240531', "utf-8-sig"),
    ],
)  # fmt: skip
def test_spellings_of_one_sample(sheet, text, encoding):
    (sample,), warnings = sheet(text, encoding)
    assert (sample.file, sample.date, warnings) == ("ä.csv", dt.datetime(2024, 5, 31), [])
    assert sample.options == {"dose": [17.25, 34.5], "biomass": 1200}


def test_rows_of_pulses_are_put_in_the_order_of_time(sheet):
    (sample,), _ = sheet("file,dose time,dose,note\na,60,20,late\na,5,10,early")
    assert sample.options == {"pulses": [5, 60], "dose": [10, 20]}
    assert sample.labels == [{"note": "early"}, {"note": "late"}]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes only"])
    page = book.create_sheet()
    page.append(["file", "dose", "biomass", "date", "substrate"])
    page.append([17, 8.625, 835, dt.datetime(2024, 2, 1, 9, 30), "NH4Cl"])
    book.save(tmp_path / "samples.xlsx")
    (sample,), _ = read_samples(tmp_path / "samples.xlsx")
    assert sample.options == {"dose": [8.625], "biomass": 835, "substrate": "ammonium"}
    assert (sample.file, sample.date) == ("17", dt.datetime(2024, 2, 1, 9, 30))
    assert sample.labels == [{"substrate": "NH4Cl"}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,dose\na,1", "no column is headed"),
        ("file,dose", "no samples"),
        ("file,dose\na,ten", "line 2: dose: 'ten' is not a number"),
        ("file,dose\na,-1", "above zero"),
        ("file,dose\na,1,5", "more cells"),
        ("file,dose\n,1", "names no file"),
        ("file,dose,Dose\na,1,2", "repeats"),
        ('file,dose\na,"10,20"\nb,1.5', "comma"),
        ('file,biomass\na,"1,200"', "comma"),
        ("file;dose;biomass\na;2,5;1.200", "can be 1.200 or 1200"),
        ("file,biomass (g VSS/L)\na,2", "Convert it to mg COD/L"),
        ("file,biomass\na,900\na,800", "earlier row"),
        ("file,dose\na,9\na,", "only some pulses"),
        ("file,date\na,01/02/2024", "--date-order"),
        ("file,date\na,2024-01-01\nb,2024-02-30", "line 3.*not a date"),
        ("file,date\na,soon", "not a date"),
    ],
)
def test_what_is_unclear_is_refused(sheet, text, message):
    with pytest.raises(InputError, match=message):
        sheet(text)


def test_a_row_of_dashes_is_no_sample(sheet):
    (sample,), _ = sheet("file,dose (mg/L),date\n,-,-\na,12.5,2024-05-30")
    assert sample.options == {"dose": [12.5]}


def test_date_order_and_a_misspelt_heading(sheet):
    (sample,), (warning,) = sheet("file,biomas,date\na,1,01/02/2024", date_order="dmy")
    assert sample.date == dt.datetime(2024, 2, 1)
    assert "'biomas' is only a label" in warning


def test_a_comma_that_may_separate_doses_gets_a_warning(sheet):
    (sample,), (warning,) = sheet('file,dose\na,"10,20"')
    assert sample.options == {"dose": [10.2]}
    assert "decimal comma" in warning


@given(st.text('file,;dose\n"1.0-/ e', max_size=40))
def test_any_text_is_read_or_refused(tmp_path_factory, body):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(f"file,dose,date\n{body}")
    try:
        samples, _ = read_samples(path)
    except InputError:
        return
    assert all(dose > 0 for sample in samples for dose in sample.options.get("dose", []))


def test_which_files_are_records(tmp_path):
    names = "run10.csv run2.CSV raw.001 photo.jpg .hidden.csv ~$open.xlsx"
    names += " old/2024-05-31.txt out/campaign.json out/table.csv"
    for name in names.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "Samples.csv").write_text("file,dose\nRUN2,2\nC:\\lab\\raw.001,1\nrun11.csv,3")

    def found(pattern=None, deep=False):
        return take_inventory([tmp_path], None, pattern, deep, None)

    assert [(e.name, e.sample and e.sample.options["dose"]) for e in found().entries] == [
        ("raw.001", [1]), ("run2.CSV", [2]), ("run10.csv", None),
    ]  # fmt: skip
    assert "Did you mean run10.csv?" in found().missing["run11.csv"]
    assert all(name in " ".join(found().warnings) for name in ("old", "photo.jpg", "no row for run10.csv"))
    assert [e.name for e in found("run*").entries] == ["run2.CSV", "run10.csv"]
    assert [e.date for e in found("*.txt", deep=True).entries] == [dt.datetime(2024, 5, 31)]
    assert len(found(deep=True).entries) == 4


@given(st.text("aA./\\:<*ü ", min_size=1))
def test_a_record_folder_is_safe_and_its_own(name):
    top, folder = record_folder(name).split("/")
    assert top == "records"
    assert folder.replace("-", "").replace("_", "").isalnum()
    assert folder.lower() != record_folder(name + "x").split("/")[1].lower()


@pytest.mark.parametrize(
    "text",
    [
        "file,dose,biomass,temperature,date\n,g/L,g COD/L,°F,\na.csv,0.02,1.2,68,45443.5",
        "file;dose;biomass;temperature;date\n[-];[mg/L];[mg/L];[°C];dd.mm.yyyy\na.csv;20;1200;20;45443,5",
        "file,dose in grams per litre,BIOMASS (MG/L),temperature,date\na.csv,0.02,1200,20,2024-05-31 12:00",
    ],
)
def test_a_row_of_units_and_a_spreadsheets_day_number(sheet, text):
    (sample,), warnings = sheet(text)
    assert sample.options == {"dose": [20], "biomass": 1200, "temperature": pytest.approx(20)}
    assert (sample.date, warnings) == (dt.datetime(2024, 5, 31, 12), [])
