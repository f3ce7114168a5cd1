"""An uptake rate in mg/L per unit of time, from one per hour, per gram of solids or of the other sign."""

from dataclasses import replace

from respirokit.data import units
from respirokit.data.headings import Heading
from respirokit.data.record import Record
from respirokit.data.signs import has_slope_sign
from respirokit.data.unit_words import MASS, TIME, VOLUME
from respirokit.errors import InputError
from respirokit.keywords import flag
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.read.totals import OXYGEN, Converted

TURNED = (
    "The rate is below zero, so it was taken to have the sign of the DO slope, and its sign was turned. "
    "Such a slope is an uptake rate only while no air enters the vessel."
)


def uptake_rate(record: Record, kind: str, bench: Bench, warnings: list[str]) -> Converted:
    unit, per_solids = record.unit, Heading(record.name, record.name, record.unit).is_per_solids
    if not unit or units.lacks_amount(unit):
        lacks = f"The signal's unit, {unit}, is not complete" if unit else "The signal has no unit"
        divisors = units.divisors(unit)
        base = "" if {MASS, VOLUME} & set(divisors) else "/g" if per_solids else "/L"
        # SOUR is by convention per hour, whatever the logger's clock.
        per = "" if TIME in divisors else f"/{'h' if per_solids else record.time_unit}"
        unit = units.canonical(f"mg{base} {unit}".strip() + per)
        warnings.append(f"{lacks}, so {unit} is assumed. State another with --unit.")
    if not per_solids:
        return Converted(record.values * units.oxygen_factor(unit, kind, record.time_unit), OXYGEN)
    solids = units.substances(unit)[-1]
    name = "biomass" if solids == "COD" else "vss"
    amount, way = getattr(bench, name), units.conversion(unit, f"mg O2/mg/{record.time_unit}", "O2")
    if way is None:
        raise InputError(f"a signal in {unit!r} is no uptake of oxygen. Choose another with --signal.")
    if amount is None:
        raise InputError(
            f"{record.name or 'the signal'} is a specific rate, per gram of solids ({unit}), not an OUR. "
            f"Give the solids with {flag(name)}, or state another unit with --unit."
        )
    if solids == "TSS":
        warnings.append(f"The rate is per gram of total solids, so --vss {amount:g} was taken to be those.")
    return Converted(record.values * way.factor * amount * bench.sludge_share, OXYGEN, (name,))


def is_turned(record: Record, kind: str | None) -> bool:
    """Whether this is an uptake rate that was saved with the sign of the DO slope."""
    kind = kind or record.kind or ("our" if units.per_time(record.unit) else None)
    return kind in ("our", "our-ex") and has_slope_sign(record.values)


def turned(record: Record) -> Record:
    return replace(record, values=-record.values, warnings=(*record.warnings, TURNED))
