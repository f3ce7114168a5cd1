"""The same measurements, written in random units, spellings and layouts."""

import numpy as np
import openpyxl

# Each spelling, and how many of the first unit it is.
TIMES = {
    "h": 1, "hours": 1, "HR": 1, "Stunden": 1, "heures": 1, "min": 1 / 60, "MIN": 1 / 60, "minutos": 1 / 60,
    "s": 1 / 3600, "Sekunden": 1 / 3600, "d": 24, "days": 24, "jours": 24, "weeks": 168,
}  # fmt: skip
CONCENTRATIONS = {
    "mg/L": 1, "MG/L": 1, "g/m3": 1, "g m-3": 1, "ppm": 1, "mg·L⁻¹": 1, "milligrams per litre": 1, "g/L": 1e3,
    "G/L": 1e3, "kg/m³": 1e3, "Gramm pro Liter": 1e3, "grammes par litre": 1e3, "µg/L": 1e-3, "ug/l": 1e-3,
    "mg/mL": 1e3, "g_L": 1e3,
}  # fmt: skip
UPTAKES = {
    "mg/L/h": 1, "mg O2/(L h)": 1, "mgO2/l.hr": 1, "MG/L/H": 1, "mg L-1 h-1": 1, "per hour": 1,
    "pro Stunde": 1,
    "mg per litre per minute": 60, "mg pro Liter und Stunde": 1, "g/m3/d": 1 / 24, "kg/m^3/day": 1000 / 24,
    "mmol/L/h": 31.9988, "µg/L/s": 3.6, "par jour": 1 / 24, "mg/L/min": 60,
}  # fmt: skip
PER_HOUR = {
    "1/h": 1,
    "h-1": 1,
    "per hour": 1,
    "1/H": 1,
    "1/d": 1 / 24,
    "d⁻¹": 1 / 24,
    "pro Tag": 1 / 24,
    "1/min": 60,
}
MOLAR = {
    "mmol/L": 1,
    "mM": 1,
    "mol/m3": 1,
    "MMOL/L": 1,
    "mol/L": 1e3,
    "millimoles per litre": 1,
    "µmol/L": 1e-3,
}
MOLAR_PER_DAY = {"mmol/L/d": 1, "mmol/(L h)": 24, "mol m-3 d-1": 1, "MOL/L/D": 1e3}
FORMS = ("{} ({})", "{} [{}]", "{} {}", "{} in {}", "{}, {}", None)


def write(path, columns, rng):
    """`columns` maps names to (values, spellings). Returns the file, and the size of each unit taken."""
    form = FORMS[rng.integers(len(FORMS))]
    names, units, data, sizes = [], [], [], {}
    for name, (values, spellings) in columns.items():
        unit = list(spellings)[rng.integers(len(spellings))] if spellings else ""
        sizes[name] = spellings[unit] if spellings else 1
        data.append(np.asarray(values, dtype=float) / sizes[name])
        names.append(form.format(name, unit) if form and unit else name)
        units.append(f"[{unit}]" if unit else "")
    order = rng.permutation(len(names))
    top = [["Run 7, east reactor"], []] * int(rng.random() < 0.3)
    rows = [
        [row[i] for i in order] for row in (names, *[units] * (form is None), *np.transpose(data).tolist())
    ]
    if rng.random() < 0.2:
        book = openpyxl.Workbook()
        for row in (*top, *rows):
            book.active.append([None if cell != cell else cell for cell in row])
        book.save(path := path.with_suffix(".xlsx"))
        return path, sizes
    separator = ",;\t"[rng.integers(3)]
    mark = "," if separator != "," and rng.random() < 0.5 else "."

    def cell(value):
        if isinstance(value, str):
            return f'"{value}"' if separator in value else value
        return "" if value != value else f"{value:.11e}".replace(".", mark)

    lines = [separator.join(map(cell, row)) for row in (*top, *rows)]
    path.write_text(
        ("\n", "\r\n")[rng.integers(2)].join([*lines, ""]), ("utf-8", "utf-16")[rng.integers(2)], newline=""
    )
    return path, sizes
