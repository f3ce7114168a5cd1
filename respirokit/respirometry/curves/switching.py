"""When the air was switched: by the file's own column, by a timer's rhythm, or by the turns of the curve.

These times are starting values, which the fit then moves.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise, product

import numpy as np

from respirokit.identify.noise import usual_step
from respirokit.respirometry.curves.cycles import Cycles, cycles
from respirokit.respirometry.read.trace import Trace, binned
from respirokit.results import Array

# How well an on/off column has to go with the rises of DO to be the aerator's.
_AGREEMENT = 0.4
# Values to try, in minutes: for kLa (1/min) and for the probe's time constant.
_AERATIONS, _PROBES = (0.25, 0.6, 1.3), (0.05, 0.11, 0.22, 0.38, 0.6)
_TELLING_CYCLES, _CLEAR = 4, 25.0
# In minutes: how long after the air stops DO can still seem to rise, and how much of a fall is looked at.
_OVERSHOOT, _OF_A_FALL = 2.5, 2.5
# A timer has at least this many cycles, and nearly all of them begin within this share of a period of it.
_TIMED_CYCLES, _ON_TIME, _NEARLY_ALL = 5, 0.06, 0.85


@dataclass(frozen=True)
class Switching:
    """The air changes at each of `times`, to within `room`. `column` names the column that says so.

    A timer has a `period`. `probe_tau` is a rough time constant of the probe.
    """

    times: tuple[float, ...] = ()
    on_at_first: bool = False
    room: float = 0.0
    column: str = ""
    period: float = 0.0
    probe_tau: float = 0.0

    def phases(self, start: float, end: float) -> list[tuple[float, float, bool]]:
        """The start, end and air of each phase within a span."""
        inside = [time for time in self.times if start < time < end]
        first = self.on_at_first ^ bool(sum(time <= start for time in self.times) % 2)
        return [(a, b, first ^ bool(i % 2)) for i, (a, b) in enumerate(pairwise([start, *inside, end]))]


@lru_cache(maxsize=4)
def switching(trace: Trace) -> Switching:
    found = cycles(trace)
    logged = _from_column(found)
    if not found.rises:
        return logged or Switching()
    spells = [_Spell(found, rise) for rise in found.rises]
    telling = sorted(spells, key=lambda spell: (spell.is_whole, spell.swing))[-_TELLING_CYCLES:]
    trials = [(kLa / trace.minute, tau * trace.minute) for kLa, tau in product(_AERATIONS, _PROBES)]
    kLa, tau = min(trials, key=lambda trial: sum(np.log(spell.fit(*trial)[0]) for spell in telling))
    if logged is None:
        times = [time for spell in spells for time in spell.fit(kLa, tau)[1:] if time < trace.time[-1]]
        on_at_first = bool(times[0] <= trace.time[0])
        room = max(1.5 * trace.minute, 3 * usual_step(trace.time))
        logged = Switching(tuple(np.maximum.accumulate(times[on_at_first:]).tolist()), on_at_first, room)
    elif missed := _between_rows(logged, spells, trace):
        more = [time for spell in missed for time in spell.fit(kLa, tau)[1:]]
        logged = replace(logged, times=tuple(sorted([*logged.times, *more])))
    logged = replace(logged, probe_tau=tau)
    # A swing that the noise could almost make shows its time only roughly.
    clear = [spell.climbing for spell in spells if spell.swing > min(_CLEAR * found.noise, found.span / 4)]
    timed = _on_a_timer(logged, trace, np.array(clear))
    # Between limits the cycles are regular too while the rate is constant, but a timer allows no long fall.
    deep = (fall for fall in found.falls if found.values[fall[0]] - found.values[fall[1]] > found.span / 4)
    return logged if any(found.lasts(fall, 0.3, 0.9) > 1.5 * timed.period for fall in deep) else timed


def _from_column(found: Cycles) -> Switching | None:
    trace, pace, best, chosen = found.trace, np.gradient(found.values), _AGREEMENT, None
    for name, signal in trace.switches.items():
        state = signal.at(found.time)[0]
        if signal.times.size < 3 or not np.ptp(state) or not np.ptp(np.sign(pace)):
            continue
        # A slow probe shows the air late, so the slope's size counts as well as its sign.
        agreement = max((float(np.corrcoef(state, shown)[0, 1]) for shown in (np.sign(pace), pace)), key=abs)
        if abs(agreement) > best:
            step, on = usual_step(trace.time), bool(signal.values[0]) == (agreement > 0)
            times = tuple((signal.times[1:] - step / 2).tolist())
            best, chosen = abs(agreement), Switching(times, on, step + trace.minute / 4, name)
    return chosen


class _Spell:
    """One rise with the ends of the falls around it: a line, an exponential and a line, behind a probe."""

    def __init__(self, found: Cycles, rise: tuple[int, int]) -> None:
        time, values, minute = found.time, found.values, found.trace.minute
        (trough, peak), step = rise, usual_step(time)
        before = next((fall for fall in found.falls if fall[1] == trough), None)
        after = next((fall for fall in found.falls if fall[0] == peak), None)
        self.swing, self.is_whole = values[peak] - values[trough], bool(before and after)
        leaving = min(8 * found.noise / self.swing, 0.3)
        climbing, topped = found.passing(rise, leaving), found.passing(rise, 1 - leaving)
        left = (
            found.passing(after, min(leaving * self.swing / (values[peak] - values[after[1]]), 0.5))
            if after
            else time[-1] + step
        )
        # The air came on before DO had left its trough, and went off before DO had left the top.
        earliest = max(min(time[trough], climbing) - 0.5 * minute - step, climbing - 2 * minute - step)
        self.ons = np.linspace(earliest, climbing, 7) if before else found.trace.time[:1]
        self.offs = np.linspace(max(topped - _OVERSHOOT * minute - step, self.ons[0]), left, 25)
        first = max(self.ons[0] - _OF_A_FALL * minute / 2, found.passing(before, 0.5)) if before else time[0]
        last = (
            min(left + max(_OF_A_FALL * minute, 4 * step), found.passing(after, 0.85)) if after else time[-1]
        )
        clean = found.trace.only(~found.trace.suspect)
        rows = (clean.time >= min(first, self.ons[0] - step)) & (clean.time <= last + step)
        self.time, self.values = binned(clean.time[rows], clean.values[rows], 70)
        # Where the air could not keep up for long, the uptake was not constant, and only the end is fitted.
        self.late = self.offs[0] - minute if self.offs[0] - climbing > 4 * minute else None
        self.climbing = climbing

    def fit(self, kLa: float, tau: float) -> tuple[float, float, float]:
        """The least misfit, and the times at which the air goes on and off for that."""
        rows = (
            slice(None) if self.late is None or np.sum(self.time > self.late) < 8 else self.time > self.late
        )
        time, values = self.time[rows], self.values[rows] - self.values.mean()
        ons = self.ons if self.late is None else time[:1]
        on, off = (grid.reshape(-1, 1) for grid in np.meshgrid(ons, self.offs))
        on, off = on[off > on, None], off[off > on, None]
        if not on.size:
            return 1.0, float(self.ons[-1]), float(self.offs[-1])

        def ramp(since: Array) -> Array:
            return (since + tau * np.expm1(-since / tau)) * kLa

        def filling(since: Array) -> Array:
            return 1 - (np.exp(-kLa * since) - kLa * tau * np.exp(-since / tau)) / (1 - kLa * tau)

        since_on, since_off = np.maximum(time - on, 0.0), np.maximum(time - off, 0.0)
        air = filling(since_on) - np.exp(-kLa * (off - on)) * filling(since_off)
        falling = (time - on) * kLa - ramp(since_on)
        columns = np.stack([np.ones(air.shape), falling, air, ramp(since_off)], axis=2)
        products = columns.transpose(0, 2, 1) @ columns + 1e-9 * np.eye(4)
        weights = np.linalg.solve(products, (values @ columns)[..., None])
        misfits = np.sum((values - (columns @ weights)[..., 0]) ** 2, axis=1)
        best = int(misfits.argmin())
        began = float(on[best, 0]) if self.late is None else float(self.ons.mean())
        return max(float(misfits[best]), 1e-300), began, float(off[best, 0])


def _between_rows(logged: Switching, spells: list[_Spell], trace: Trace) -> list[_Spell]:
    """The full rises of DO that the column lacks, if its spells are so short that one can miss every row."""
    phases = logged.phases(trace.time[0], trace.time[-1])
    if min((end - start for start, end, on in phases if on), default=np.inf) > 1.5 * usual_step(trace.time):
        return []
    usual = np.median([spell.swing for spell in spells])
    return [
        spell
        for spell in spells
        if spell.is_whole
        and spell.swing > 0.7 * usual
        and any(not on and start < spell.ons[0] and spell.offs[-1] < end for start, end, on in phases)
    ]


def _on_a_timer(found: Switching, trace: Trace, clear: Array) -> Switching:
    """With the times of the timer that they follow, if they do. That fills in cycles too small to see."""
    times = np.array(found.times[found.on_at_first :])
    ons, spells = times[::2], times[1::2] - times[: times.size - 1 : 2]
    if not found.column and ons.size and clear.size:
        kept = np.unique(np.abs(ons[:, None] - clear).argmin(axis=0))
        ons, spells = ons[kept], spells[kept[kept < spells.size]]
    if spells.size < _TIMED_CYCLES or not (period := float(np.median(np.diff(ons)))) > 0:
        return found
    counts = np.concatenate([[0.0], np.cumsum(np.round(np.diff(ons) / period))])
    slack, on_time = max(_ON_TIME * period, usual_step(trace.time)), np.ones(ons.size, dtype=bool)
    for _ in range(4):
        period, first = np.polyfit(counts[on_time], ons[on_time], 1)
        counts = np.round((ons - first) / period)
        late = np.abs(ons - first - period * counts)
        on_time = late <= max(slack, np.quantile(late, 0.7))
    spell = float(np.median(spells))
    exact = not found.column or (
        max(np.abs(spells - spell).max(), late.max()) <= 1.5 * usual_step(trace.time)
        and ons.size >= np.ptp(trace.time) / period - 2
    )
    if np.mean(late <= slack) < _NEARLY_ALL or not exact or not 0 < spell < period:
        return found
    cycles_in = np.arange(
        np.floor((trace.time[0] - first) / period), np.ceil((trace.time[-1] - first) / period)
    )
    lattice = (first + period * cycles_in[:, None] + np.array([0.0, spell])).ravel()
    inside = lattice[(lattice > trace.time[0]) & (lattice < trace.time[-1])]
    on_at_first = bool(np.sum(lattice <= trace.time[0]) % 2)
    return replace(found, times=tuple(inside.tolist()), on_at_first=on_at_first, period=float(period))
