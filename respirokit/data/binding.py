"""The one binder from a table's columns to a model's quantities: by name, and in the model's units."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from respirokit.data import stacking, units
from respirokit.data.choosing import loosely
from respirokit.data.columns import Columns
from respirokit.data.headings import Heading
from respirokit.data.signs import has_slope_sign
from respirokit.errors import InputError, unknown_name
from respirokit.results import Array, Mask

_SIGMA_NAMES = ("{}_sd", "sd_{}", "{}_sigma", "sigma_{}", "{}_stdev")
_MOST_LISTED = 20


@dataclass(frozen=True)
class Bound:
    """By quantity: its values, their standard deviations and its column. `spare` columns matched nothing."""

    table: Columns
    values: dict[str, Array]
    sigmas: dict[str, Array]
    columns: dict[str, str]
    spare: list[str]

    def runs(self, names: Collection[str], label: str | None = None) -> tuple[str, dict[str, Mask]]:
        """The column of labels, and each run's rows, if the values of `names` are of several runs."""
        table = self.table
        # Off-line samples may follow the on-line rows, so only the fullest column counts.
        filled = max((~np.isnan(self.values[name]) for name in names), key=np.sum)
        time = np.where(filled, table.t, np.nan)
        if label is not None:
            return label, stacking.by_label(self._cells(label), table.t)
        one_run = stacking.is_one_run(time)
        for name in self.spare:
            named = stacking.names_vessel(Heading(name, name))
            if (named or not one_run) and stacking.labels_runs(cells := self._cells(name), time):
                return name, stacking.by_label(cells, table.t)
        restarts = stacking.by_restart(time)
        # A row that lacks this value belongs to the run above it.
        starts = [int(rows.argmax()) for rows in restarts.values()]
        owner = np.searchsorted(starts[1:], np.arange(time.size), side="right")
        return "", {name: owner == i for i, name in enumerate(restarts)}

    def require_one_run(self, names: Collection[str]) -> None:
        label, runs = self.runs(names)
        if runs:
            raise InputError(
                f"{self.table.source}: {describe_runs(label, runs)}, but one run in time is needed here. "
                "Give each run its own file, or choose one of several tables with --table."
            )

    def _cells(self, name: str) -> list[str]:
        if name in self.table.texts:
            return self.table.texts[name]
        if name not in self.table.values:
            raise unknown_name("column", name, [*self.table.texts, *self.table.values], self.table.source)
        return ["" if np.isnan(value) else f"{value:.12g}" for value in self.table.values[name].tolist()]


def describe_runs(label: str, runs: Collection[str]) -> str:
    if label:
        return f"the column {label} parts the rows into {len(runs)} runs ({_listed(list(runs))})"
    return f"time starts again, so the rows are {len(runs)} runs"


@dataclass
class Binder:
    """Binds the tables of one call, and collects the `warnings`.

    `quantities` gives each name's unit, "" if the model declares none; the first table that states one
    then sets it. That of the `unsure` ones is a guess. `given` has the columns that the user named, and
    `aliases` further names. The `measured` ones may have a column of standard deviations. `what` they are
    is for messages.
    """

    quantities: dict[str, str]
    what: str
    given: Mapping[str, str] = field(default_factory=dict)
    measured: Collection[str] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    time_unit: str | None = None
    unsure: Collection[str] = ()
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name in self.given:
            if name not in self.quantities:
                raise unknown_name(self.what, name, self.quantities, "--column")

    @property
    def wanted(self) -> list[str]:
        """For the reader: the names that columns may have."""
        own = [self.given.get(name, name) for name in self.quantities]
        sigmas = [form.format(self.given.get(name, name)) for name in self.measured for form in _SIGMA_NAMES]
        return [*own, *sigmas, *self.aliases.values()]

    def require_given(self, tables: Sequence[Columns]) -> None:
        """Each column that the user named has to be in one of the tables."""
        present = [column for table in tables for column in table.values]
        for name, column in self.given.items():
            if column not in present:
                raise unknown_name("column", column, present, f"{tables[0].source}, --column {name}")

    def match(self, table: Columns) -> dict[str, str]:
        """The column of each quantity that has one."""
        named = {name: column for name, column in self.given.items() if column in table.values}
        free = [column for column in table.values if column not in named.values()]
        found = {name: name for name in self.quantities if name in free} | named
        for name, alias in self.aliases.items():
            if name not in found and alias in free and alias not in found.values():
                found[name] = alias
        return found

    def spare(self, table: Columns, columns: Mapping[str, str]) -> list[str]:
        taken = {*columns.values(), *self._sigma_columns(table, columns).values()}
        return [column for column in (*table.values, *table.texts) if column not in taken]

    def unmatched(self, table: Columns, what: str, names: Collection[str], word: str = "NAME") -> InputError:
        subject = "no column" if table.time_name else "no column of numbers"
        held = filter(None, [table.time_name, *table.values, *table.texts])
        return InputError(
            f"{table.source}: {subject} is named as {what} ({_listed(list(names))}). "
            f"It has {_listed(list(held))}. Rename a column, or match them with --column {word}=COLUMN."
        )

    def bind(self, table: Columns, columns: Mapping[str, str] | None = None) -> Bound:
        """By `match`, unless the `columns` are given."""
        columns = dict(self.match(table) if columns is None else columns)
        self.warnings += table.warnings
        self.warnings += [text for column in columns.values() for text in table.gaps.get(column, ())]
        values, sigmas = {}, {}
        spreads = self._sigma_columns(table, columns)
        for name, column in columns.items():
            way = self._conversion(name, table, column)
            values[name] = table.values[column] * way.factor + way.offset
            if Heading(name, name).kind in ("our", "our-ex") and has_slope_sign(values[name]):
                self.warnings.append(
                    f"{table.source}: {column} is below zero. If it has the sign of the DO slope, turn that."
                )
            if name in spreads:
                unit, spread = table.units[spreads[name]], table.values[spreads[name]]
                if unit == "%" != table.units[column]:
                    sigmas[name] = spread / 100 * np.abs(values[name])
                else:
                    sigmas[name] = (
                        spread * (self._conversion(name, table, spreads[name]) if unit else way).factor
                    )
        return Bound(table, values, sigmas, columns, self.spare(table, columns))

    def report_spare(self, bound: Bound, used: Collection[str] = ()) -> None:
        if spare := [column for column in bound.spare if column not in used]:
            self.warnings.append(
                f"{bound.table.source}: not used, as no {self.what} has the name: {_listed(spare)}."
            )

    def _sigma_columns(self, table: Columns, columns: Mapping[str, str]) -> dict[str, str]:
        free = {loosely(column): column for column in table.values if column not in columns.values()}
        alone = ["sd", "sigma"] * (len(self.measured) == 1)
        found = {}
        for name in self.measured:
            stems = (name, columns[name]) if name in columns else ()
            spellings = [form.format(stem) for stem in stems for form in _SIGMA_NAMES] + alone
            if column := next((free[loosely(text)] for text in spellings if loosely(text) in free), None):
                found[name] = column
        return found

    def _conversion(self, name: str, table: Columns, column: str) -> units.Conversion:
        given, declared = table.units.get(column, ""), self.quantities[name]
        if not given:
            return units.Conversion(1.0)
        place = f"{table.source}: {column} is in {given}"
        as_it_is = f"{place}. It was not converted, as the model declares no unit for {name}. Declare one."
        if not declared:
            self.quantities[name] = given
            other_clock = self.time_unit and units.per_time(given) not in (None, self.time_unit)
            self.warnings += [as_it_is] * bool(other_clock or name in self.unsure)
            return units.Conversion(1.0)
        oxygen = any(Heading(text, text).names_oxygen for text in (name, column))
        if (
            units.is_only_per_time(given)
            and (per := units.per_time(declared))
            and not units.is_only_per_time(declared)
        ):
            way = units.conversion(given, f"1/{per}")
            self.warnings.append(f"{place}, which gives only the time. The rest was taken as in {declared}.")
        else:
            way = units.conversion(given, declared, "O2" * oxygen)
        if way is None and name in self.unsure:
            self.warnings.append(as_it_is)
            return units.Conversion(1.0)
        if way is None:
            cause = (
                "cannot be converted to"
                if units.is_unit(given)
                else "is not understood as a unit. The model has"
            )
            raise InputError(
                f"{place}, which {cause} {declared}. Convert the column, or correct its heading."
            )
        if way.doubt:
            self.warnings.append(f"{place}: {way.doubt}. Check that this is what the heading means.")
        return way


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
