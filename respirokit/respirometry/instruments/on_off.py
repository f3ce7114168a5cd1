"""DO with the air switched by a timer or between two limits."""

import numpy as np

from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.airless import slope_table
from respirokit.respirometry.curves.cycles import cycles
from respirokit.respirometry.curves.switching import switching
from respirokit.respirometry.instruments.closed import Closed, in_cycles
from respirokit.respirometry.read.trace import Trace

# Falls whose slopes differ by less than this factor are one rate measured again, as in a flushed cell.
_SAME_RATE = 2.0
# No one doses this often and this fast: the least number of cycles, their longest period in minutes, and
# the swing in mg/L that sets them apart from an aerator's ripple.
_MANY_CYCLES, _LONGEST_PERIOD, _LEAST_SWING = 8, 12.0, 0.15


class OnOff(Closed):
    """The equations of the closed vessel, with air in place of its flushes."""

    name = "on-off"
    description = "DO with the air switched on and off"
    rank = 10

    def recognise(self, trace: Trace, bench: Bench) -> str | None:
        found = cycles(trace)
        if bench.known.get("kLa") == 0 or len(found.rises) < 2:
            return None
        if trace.switches and (column := switching(trace).column):
            return f"the column {column!r} switches as DO turns"
        peaks = [peak for _, peak in found.rises]
        swings = np.sort([found.values[peak] - found.values[low] for low, peak in found.rises])
        often = (
            len(peaks) >= _MANY_CYCLES
            and np.median(np.diff(found.time[peaks])) < _LONGEST_PERIOD * trace.minute
        )
        # A ripple stays as it is, but the swings of switched air grow with the uptake.
        many = often and (
            np.median(swings) > _LEAST_SWING or swings[-4] > max(2 * np.median(swings), _LEAST_SWING)
        )
        if not many and not in_cycles(found):
            return None
        rates = slope_table(trace)[1]
        if not many and (rates.size < 3 or rates.max() < _SAME_RATE * rates.min()):
            return None
        if period := switching(trace).period:
            return f"DO falls and is brought up again every {period / trace.minute:.3g} minutes"
        return f"DO falls in straight lines and is brought up again {len(peaks)} times"

    def is_interrupted(self, trace: Trace) -> bool:
        return bool(switching(trace).times)
