"""The options of every command that reads a data file. Each has the name of its keyword in `read`."""

from typing import Annotated, Any

import typer


def _option(name: str, metavar: str, text: str, panel: str = "Reading the file") -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_SATURATION = "Converting % air saturation to mg/L"

DataFile = Annotated[str, typer.Argument(metavar="FILE", help="A CSV, text, xls or xlsx file.")]
Time = Annotated[str | None, _option("--time", "COL", "The time column, by name or number (from 1).")]
Signal = Annotated[str | None, _option("--signal", "COL", "The DO or OUR column, by name or number.")]
TimeUnit = Annotated[
    str | None,
    _option("--time-unit", "U", "s, min, h or d: the unit of a numeric time column, or of the elapsed time."),
]
Unit = Annotated[
    str | None, _option("--unit", "U", "The signal's unit if the file has none, such as mg/L/h.")
]
Kind = Annotated[str | None, _option("--kind", "KIND", "What the signal is: do, our, our-ex or cumulative.")]
DateOrder = Annotated[
    str | None, _option("--date-order", "ORDER", "dmy, mdy or ymd, for dates like 01/02/24.")
]
Clock = Annotated[str | None, _option("--clock", "FORMAT", "hh:mm or mm:ss, for times like 12:30.")]
Decimal = Annotated[str | None, _option("--decimal", "MARK", "point or comma, for numbers like 1,234.")]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "The text's encoding, such as cp1250.")]
Sheet = Annotated[str | None, _option("--sheet", "SHEET", "The workbook's sheet, by name or number.")]
Skip = Annotated[int, _option("--skip", "N", "Ignore this many lines at the top.")]
Table = Annotated[int | None, _option("--table", "N", "Which of several tables, one below the other.")]
Temperature = Annotated[
    str | None, _option("--temperature", "°C|COL", "Water temperature, or its column's name.", _SATURATION)
]
Salinity = Annotated[
    str | None,
    _option("--salinity", "G/KG|COL", "Salinity, or its column's name; 0 if left out.", _SATURATION),
]
Pressure = Annotated[
    str | None,
    _option("--pressure", "HPA|COL", "Air pressure, or its column's name; 1013.25 if left out.", _SATURATION),
]
