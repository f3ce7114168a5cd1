"""What all observers share: samples at uneven times and with gaps, as a table or one by one."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import symengine as se
from numpy.typing import ArrayLike
from symengine import Expr

from respirokit.errors import InputError, unknown_name
from respirokit.model.algebra import value_at
from respirokit.model.expressions import TIME
from respirokit.model.model import Model
from respirokit.observers.balances import listed, signal_name
from respirokit.observers.observation import Observation
from respirokit.observers.sensor import SensorNoise, Sigma, for_each
from respirokit.observers.signals import LARGEST, Data, Signals, gap_warnings, load_signals
from respirokit.progress import track
from respirokit.results import Array

# The longest gap, in rows, that a stream keeps in order to bridge it once the signal is back.
MOST_PENDING = 2000
# How far off an initial value or a parameter is taken to be, as a share of its size.
GUESS_ERROR = 0.5
_BLOCK_NUMBERS = 500_000


@dataclass(frozen=True)
class Reading:
    """Estimates and their standard deviations by name: numbers from `update`, arrays from `feed`."""

    time: Any
    values: dict[str, Any]
    sd: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        if name not in self.values:
            raise unknown_name("estimate", name, self.values)
        return self.values[name]


class _Moment(NamedTuple):
    time: float
    row: Array
    state: Any


def positive(value: float, what: str, zero: bool = False) -> float:
    if not isinstance(value, int | float | np.number) or not 0 <= value < LARGEST or not (value or zero):
        raise InputError(f"{what} must be {'zero or ' * zero}a positive number, not {value!r}.")
    return float(value)


def by_name(
    given: Mapping[str, float] | None, known: Collection[str], what: str, zero: bool = True
) -> dict[str, float]:
    for name in given or {}:
        if name not in known:
            raise unknown_name("name", name, known, what)
    return {name: positive(value, f"{what} of {name}", zero) for name, value in (given or {}).items()}


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


class Observer(ABC):
    """Takes a whole table with `run`, a block of samples with `feed`, or one sample with `update`.

    A subclass advances its state through rows of the model's inputs, the measurements, and the time
    between the samples of each measurement.
    """

    method: ClassVar[str]
    # Whether it needs its measurements at all times, so that gaps are bridged by straight lines.
    continuous: ClassVar[bool] = True

    def __init__(
        self,
        model: Model,
        measured: str | Sequence[str],
        sigma: Sigma | None,
        hold: str | Sequence[str],
    ) -> None:
        self.model, self.measured = model, as_names(measured)
        if not self.measured:
            raise InputError("An observer needs at least one measured state or output. Name it.")
        for name in self.measured:
            if name not in model.outputs and name not in model.states:
                raise unknown_name("state or output", name, dict.fromkeys([*model.states, *model.outputs]))
        given: dict[str, Any] = for_each(sigma, self.measured)
        sizes = {name: x.sigma if isinstance(x, SensorNoise) else x for name, x in given.items()}
        self.sigma = by_name(sizes, self.measured, "sigma")
        self.noise = {n: x if isinstance(x, SensorNoise) else SensorNoise(float(x)) for n, x in given.items()}
        self._correlated = {name: noise for name, noise in self.noise.items() if noise.slow_variance}
        self._columns = {name: i for i, name in enumerate([*model.inputs, *self.measured])}
        self._inputs = [*model.inputs, *map(signal_name, self.measured), *map(spacing_name, self.measured)]
        for name in as_names(hold):
            if name not in model.inputs:
                raise unknown_name("input", name, model.inputs, "hold")
        self._held = [self._columns[name] for name in as_names(hold)]
        self._signals = slice(len(model.inputs), len(model.inputs) + len(self.measured))
        self.units: dict[str, str] = {}
        """What is estimated, and in which unit."""
        self.settings: dict[str, Any] = {"sigma": self.sigma}
        if slow := self._correlated.items():
            self.settings["correlation time"] = {name: noise.correlation_time for name, noise in slow}
            self.settings["white share"] = {name: n.white_share for name, n in slow if n.white_share}
        self._notes: tuple[str, ...] = ()
        self._extras, self._width = 0, 1
        self.reset()

    @abstractmethod
    def _start(self, time: float, row: Array) -> Any:
        """The state just before the first sample."""

    @abstractmethod
    def _advance(self, state: Any, breaks: Array, raw: Array) -> tuple[Any, Array]:
        """The new state, and rows of estimates, variances and extras, for all of `breaks` but the first.

        `raw` has the measurements as they came. `state` must not be changed.
        """

    def _rests_on(self) -> set[str]:
        """The parameters, and the states by their initial values, that the estimates depend on."""
        return {*self.model.parameters, *self.model.states}

    def _review(self, found: Observation, extras: Array) -> Observation:
        """The result of a table, with this method's own checks."""
        return found

    def reset(self) -> None:
        """Forget all samples."""
        self._now: _Moment | None = None
        self._anchor: _Moment | None = None
        self._pending: list[tuple[Array, Array]] = []
        self._pending_rows = 0

    def update(self, time: float, values: Mapping[str, float] | None = None, /, **more: float) -> Reading:
        """Take one sample, as in update(t, S=2.1, D=0.3). An input that is left out keeps its value."""
        raw = np.full((1, self._signals.stop), np.nan)
        times = self._gather(time, {**(values or {}), **more}, raw)
        row, count = self._stream(times, raw)[0].tolist(), len(self.units)
        return Reading(
            time, dict(zip(self.units, row, strict=False)), dict(zip(self.units, row[count:], strict=False))
        )

    def feed(self, times: ArrayLike, values: Mapping[str, ArrayLike]) -> Reading:
        """Take the next block of samples: much faster than one by one, with the same result."""
        raw = np.full((np.size(times), self._signals.stop), np.nan)
        moments = self._gather(times, values, raw)
        out = self._stream(moments, raw) if moments.size else np.empty((0, 2 * len(self.units)))
        return Reading(moments, *self._named(out))

    def run(self, data: Data) -> Observation:
        """Estimate through a whole table, from a fresh start. Unused columns check the estimates."""
        signals = data if isinstance(data, Signals) else load_signals(self.model, data, convert=False)[1]
        signals.require(self.measured)
        times, raw = signals.table(list(self._columns), also=self.units)
        out = self._through(None, times, self._filled(None, times, raw), raw)[1]
        notes = [
            *signals.warnings,
            *self._notes,
            *gap_warnings(signals, self.measured, times, self.continuous),
        ]
        if assumed := {name: e.value for name, e in self.model.inputs.items() if name not in signals.series}:
            self.settings["constant inputs"] = assumed
        values, sd = self._named(out)
        found = Observation(
            self.method, self.model, self.measured, times, values, sd, self.units, signals.series,
            dict(self.settings), warnings=tuple(notes), noise=self.noise,
        )  # fmt: skip
        return self._review(found.noting(*found.contradictions()), out[:, 2 * len(self.units) :])

    def _named(self, out: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        values, sd = out.T[: len(self.units)], out.T[len(self.units) :]
        return dict(zip(self.units, values, strict=True)), dict(zip(self.units, sd, strict=False))

    def _gather(self, times: ArrayLike, values: Mapping[str, Any], raw: Array) -> Array:
        if stray := values.keys() - self._columns.keys():
            raise unknown_name("measurement or input", min(stray), self._columns)
        try:
            moments = np.array(times, dtype=float).reshape(len(raw))
            for name, column in values.items():
                raw[:, self._columns[name]] = column
        except (TypeError, ValueError):
            raise InputError("Samples must be numbers, one for each time. Use NaN for a gap.") from None
        if (np.abs(raw) > LARGEST).any() or not np.isfinite(moments).all():
            raise InputError("A time is missing, or a sample is infinite. Use NaN for a gap in the values.")
        previous = self._now.time if self._now else -math.inf
        if moments.size and (moments[0] < previous or (moments.size > 1 and (np.diff(moments) < 0).any())):
            raise InputError("Time runs backwards. Give the samples in order, or call reset() to start anew.")
        return moments

    def _stream(self, times: Array, raw: Array) -> Array:
        """Through a gap the last value is held. Once the signal is back, the gap is done again, bridged."""
        count, now = times.size, self._now
        lacking = np.isnan(raw[:, self._signals]).any(axis=1)
        if not self.continuous or not (self._pending or lacking.any()):
            self._now, out = self._through(now, times, self._filled(now, times, raw), raw)
            return out
        anchor, pending, rows = (
            (self._anchor, self._pending, self._pending_rows) if self._pending else (now, [], 0)
        )
        tail = count if lacking.all() else int(np.argmin(np.flip(lacking)))
        if tail < count:
            times, raw = (np.concatenate(parts) for parts in zip(*pending, (times, raw), strict=True))
            now, pending, rows = anchor, [], 0
        table, cut, parts = self._filled(now, times, raw), times.size - tail, []
        if cut:
            now, out = self._through(now, times[:cut], table[:cut], raw[:cut])
            anchor = now
            parts.append(out)
        if tail:
            now, out = self._through(now, times[cut:], table[cut:], raw[cut:])
            pending.append((times[cut:].copy(), raw[cut:].copy()))
            parts.append(out)
        self._now, self._anchor, self._pending_rows = now, anchor, rows + tail
        self._pending = pending if rows + tail <= MOST_PENDING else []
        return np.concatenate(parts)[-count:]

    def _filled(self, before: _Moment | None, times: Array, raw: Array) -> Array:
        """Rows of the inputs, the measurements and their spacings. A spacing of -1 marks a held value."""
        signals = self._signals
        table = np.empty((times.size, len(self._inputs)))
        table[:, : signals.stop] = raw
        table[0, signals.stop :] = times[0] - before.time if before else 0.0
        table[1:, signals.stop :] = (times[1:] - times[:-1])[:, None]
        gaps = np.isnan(raw)
        for j in np.flatnonzero(gaps.any(axis=0)).tolist():
            is_input = j < signals.start
            if not (is_input or self.continuous):
                continue
            knots, values = times[~gaps[:, j]], raw[~gaps[:, j], j]
            if before and not math.isnan(before.row[j]):
                if is_input and not knots.size:
                    table[:, j] = before.row[j]
                    continue
                knots, values = np.append(before.time, knots), np.append(before.row[j], values)
            if not knots.size:
                table[:, j] = list(self.model.inputs.values())[j].value if is_input else np.nan
                continue
            if j in self._held:
                bridge = values[np.maximum(np.searchsorted(knots, times, "right") - 1, 0)]
            else:
                bridge = np.interp(times, knots, values, left=None if is_input else np.nan)
            table[:, j] = np.where(gaps[:, j], bridge, raw[:, j])
            if not is_input:
                spacings = np.concatenate([[0.0], np.diff(knots), [-1.0]])
                table[:, j + len(self.measured)] = spacings[np.searchsorted(knots, times)]
        return table

    def _through(
        self, before: _Moment | None, times: Array, table: Array, raw: Array
    ) -> tuple[_Moment, Array]:
        count, signals, first = len(self.units), self._signals, 0
        out = np.full((times.size, 2 * count + self._extras), np.nan)
        if before is None or before.state is None:
            ready = np.flatnonzero(~np.isnan(table).any(axis=1)) if self.continuous else [0]
            if not len(ready):
                return _Moment(times[-1], table[-1].copy(), None), out
            first = int(ready[0])
            before = _Moment(times[first], table[first], self._start(times[first], table[first]))
        size = max(_BLOCK_NUMBERS // self._width, 1)
        starts = range(first, times.size, size)
        for start in track(starts, "Observing") if len(starts) > 1 else starts:
            rows = slice(start, start + size)
            breaks = self._breaks(before, times[rows], table[rows])
            state, out[rows] = self._advance(before.state, breaks, raw[rows, signals])
            before = _Moment(times[rows][-1], table[rows][-1].copy(), state)
        variances = out[:, count : 2 * count]
        np.sqrt(np.maximum(variances, 0.0), out=variances)
        # Nothing says how far off a held measurement is.
        variances[(table[:, signals.stop :] < 0).any(axis=1)] = np.nan
        return before, out

    def _breaks(self, before: _Moment, times: Array, table: Array) -> Array:
        columns, ramped = table.shape[1], self._signals.stop if self.continuous else self._signals.start
        breaks = np.zeros((times.size + 1, 1 + 2 * columns))
        breaks[0, 0], breaks[1:, 0] = before.time, times
        values = breaks[:, 1 : 1 + columns]
        values[0, :ramped], values[1:, :ramped] = before.row[:ramped], table[:, :ramped]
        # A spacing belongs to the step that ends at its row.
        values[:-1, self._signals.stop :] = np.maximum(table[:, self._signals.stop :], 0.0)
        steps, slopes = breaks[1:, :1] - breaks[:-1, :1], breaks[:-1, 1 + columns : 1 + columns + ramped]
        np.divide(values[1:, :ramped] - values[:-1, :ramped], steps, out=slopes, where=steps > 0)
        if self._held:
            slopes[:, self._held] = 0.0
        return breaks

    def _point(self, time: float, row: Array, constants: Mapping[str, float]) -> dict[Expr, float]:
        known = {**constants, **dict(zip(self._inputs, row.tolist(), strict=True))}
        return {TIME: float(time)} | {se.Symbol(name): value for name, value in known.items()}

    def _sizes(self, point: Mapping[Expr, float]) -> dict[str, float]:
        """Each state's size at the start; if that is zero, a little of the largest in the same unit."""
        states = self.model.states
        sizes = {name: abs(value_at(x, point)) for name, x in self.model.equations().initial.items()}
        largest: dict[str, float] = {}
        for name, size in sizes.items():
            largest[states[name].unit] = max(largest.get(states[name].unit, 0.0), size)
        return {name: size or 0.05 * largest[states[name].unit] or 1.0 for name, size in sizes.items()}

    def _unit(self, name: str) -> str:
        model = self.model
        return (model.outputs.get(name) or model.states.get(name) or model.parameters[name]).unit

    def _require_sigma(self) -> None:
        if lacking := [name for name in self.measured if not self.sigma.get(name)]:
            raise InputError(
                f"The {self.method} method weighs each measurement by its noise. Give the standard deviation "
                f"of {listed(lacking)}, as in --sigma {lacking[0]}=0.1 (sigma={{'{lacking[0]}': 0.1}})."
            )


def spacing_name(name: str) -> str:
    return f"spacing of {name}"
