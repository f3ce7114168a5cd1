"""The times and sizes of the doses, repaired to meet their total, their gap and the pipette's step."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from respirokit.data.experiment import Dose
from respirokit.oed.choices import TINY, Choice
from respirokit.oed.format import Bench, Limits, Range
from respirokit.oed.schedule import Schedule
from respirokit.results import Array


class Dosing:
    """A dose of size zero is not given: it takes no room, and does not restart a start-up lag."""

    def __init__(self, schedule: Schedule, limits: Limits, bench: Bench) -> None:
        self.schedule, self.cube, self.limits = schedule, schedule.cube, limits
        self.entries = schedule.setup.doses
        self.times: list[Choice] = []
        self.amounts: list[Choice] = []
        total = limits.total
        for i, dose in enumerate(self.entries, start=1):
            where, given = f"dose {i}", dose.amount
            self.times.append(
                schedule.time(f"time of {where}", f"design_time{i}", dose.time, f"{where}, time")
            )
            step, millilitres = self.limits.resolution, bench.millilitres(dose)
            if bench.pipette and millilitres:
                step = max(step or 0.0, bench.pipette / millilitres)
            high = total.max if given.max is None and total else given.max
            if (given.min or 0) < 0 or (high is not None and high < (given.min or 0)):
                raise self.cube.refuse(f"{where}, amount", "this must lie between zero and the total")
            allowed = Range(min=given.min or 0.0, max=high, step=given.step)
            key = f"design_amount{i}"
            self.amounts.append(
                self.cube.choose(f"amount of {where}", key, allowed, f"{where}, amount", step)
            )
        least, most = sum(a.low for a in self.amounts), sum(a.high for a in self.amounts)
        self.total = (least, most)
        if total is not None:
            low, high = total.min or 0.0, math.inf if total.max is None else total.max
            if least > high * (1 + TINY) or most < low * (1 - TINY):
                raise self.cube.refuse(
                    "limits.total",
                    f"the doses add up to {least:g} at least and {most:g} at most, so this limit cannot be "
                    "met. Change it or their amounts",
                )
            self.total = (min(max(low, least), most), max(min(high, most), least))

    @property
    def choices(self) -> list[Choice]:
        """Those that the simulation takes as parameters."""
        times = (t for t, amount in zip(self.times, self.amounts, strict=True) if t.free or not amount.low)
        return [*times, *(amount for amount in self.amounts if amount.free)]

    def doses(self, chosen: Mapping[str, float] | None = None) -> list[Dose]:
        """With the chosen numbers, or else with the parameters that stand for them."""
        known: Mapping[str, float | str] = chosen or {choice.key: choice.key for choice in self.choices}
        doses = []
        for entry, amount, time in zip(self.entries, self.amounts, self.times, strict=True):
            when = known.get(time.key, time.low)
            spread = 0.0 if isinstance(when, str) else entry.time_sd
            doses.append(Dose(entry.state, known.get(amount.key, amount.low), when, spread))
        return doses

    def decode(self, points: Array, ends: Array, excess: dict[str, Array]) -> dict[str, Array]:
        """Every time and amount by its key. Limits that the repair cannot meet go into `excess`."""
        if not self.entries:
            return {}
        amounts = self._decode_amounts(points, excess)
        given = np.column_stack(list(amounts.values())) > 0
        return amounts | self._decode_times(points, given, ends, excess)

    def settings(self, found: Mapping[str, Array]) -> dict[str, Array]:
        """For the simulation, in which a dose that is not given comes after the end."""
        never = self.schedule.end + self.schedule.span
        timed = {
            time.key: np.where(found[amount.key] > 0, found[time.key], never)
            for time, amount in zip(self.times, self.amounts, strict=True)
        }
        return {choice.key: timed.get(choice.key, found[choice.key]) for choice in self.choices}

    def _decode_amounts(self, points: Array, excess: dict[str, Array]) -> dict[str, Array]:
        lows, highs = np.array([[a.low, a.high] for a in self.amounts]).T
        amounts = np.column_stack([a.spanned(points) for a in self.amounts])
        (least, most), steps = self.total, {a.step for a in self.amounts if a.free}
        step = steps.pop() if len(steps) == 1 else 0.0
        if step:
            most = lows.sum() + step * math.floor((most - lows.sum()) / step + TINY)
            least = min(lows.sum() + step * math.ceil((least - lows.sum()) / step - TINY), most)
        sums = amounts.sum(axis=1, keepdims=True)
        over, under = np.maximum(sums - most, 0), np.maximum(least - sums, 0)
        amounts -= (amounts - lows) * over / np.maximum(sums - lows.sum(), 1e-300)
        amounts += (highs - amounts) * under / np.maximum(highs.sum() - sums, 1e-300)
        if step:  # Rounding the running sum keeps the total.
            running = np.floor(np.cumsum(amounts - lows, axis=1) / step + 0.5)
            amounts = lows + step * np.diff(running, axis=1, prepend=0)
        found = {a.key: a.rounded(column) for a, column in zip(self.amounts, amounts.T, strict=True)}
        given = np.sum(list(found.values()), axis=0)
        excess["the total of the doses"] = np.maximum(given - most, least - given) / (most or 1.0) - TINY
        return found

    def _decode_times(
        self, points: Array, given: NDArray[np.bool_], ends: Array, excess: dict[str, Array]
    ) -> dict[str, Array]:
        wanted, gap = np.column_stack([t.at(points) for t in self.times]), self.limits.gap
        times = np.where(given, wanted, np.nan)
        if gap and times.shape[1] > 1:
            order, rows = np.argsort(times, axis=1, kind="stable"), np.arange(len(points))
            for before, now in zip(order.T, order.T[1:], strict=False):
                earliest = times[rows, before] + gap
                for i, choice in enumerate(self.times):
                    close = (now == i) & (times[:, i] < earliest)
                    if close.any():
                        times[close, i] = choice.rounded(earliest[close], up=True)
            short = np.fmax(gap * (1 - TINY) - np.diff(np.sort(times, axis=1), axis=1), 0) / gap
            excess[f"the gap of {gap:g} between doses"] = short.sum(axis=1)
        late = np.fmax(times - ends[:, None], 0)
        excess["dosing before the end"] = late.max(axis=1) / self.schedule.span
        columns = np.where(given, times, wanted).T
        return {choice.key: column for choice, column in zip(self.times, columns, strict=True)}
