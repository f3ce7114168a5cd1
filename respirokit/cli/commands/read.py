from respirokit.cli import options, reading
from respirokit.cli.output import run


def read(
    file: reading.DataFile,
    time: reading.Time = None,
    signal: reading.Signal = None,
    time_unit: reading.TimeUnit = None,
    unit: reading.Unit = None,
    kind: reading.Kind = None,
    date_order: reading.DateOrder = None,
    clock: reading.Clock = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    skip: reading.Skip = 0,
    table: reading.Table = None,
    temperature: reading.Temperature = None,
    salinity: reading.Salinity = None,
    pressure: reading.Pressure = None,
    as_json: options.Json = False,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Show how a data file is understood: its time, its signal and their units."""
    keywords = options.reading_keywords(locals())
    from respirokit.data import reader

    run(lambda: reader.read(file, **keywords), as_json, out, overwrite)
