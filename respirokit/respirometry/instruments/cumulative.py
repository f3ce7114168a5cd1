"""A respirometer that logs the oxygen used so far, or a bottle whose gas is added up."""

import numpy as np

from respirokit.model.model import Model
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.stretch import Stretch
from respirokit.respirometry.instruments.base import Instrument, Starts, around
from respirokit.respirometry.instruments.equations import Measurement
from respirokit.respirometry.read.totals import GAS
from respirokit.respirometry.read.trace import Trace

# A first reading at time zero of more than this share of the range is a counter that was not reset.
_NOT_RESET = 0.05


class Cumulative(Instrument):
    """d used / dt = OUR_ex + OUR_end"""

    name = "cumulative"
    description = "a running total"
    kinds = ("cumulative",)
    output = "used"

    def recognise(self, trace: Trace, bench: Bench) -> str:
        return "the signal is the " + ("gas made" if trace.unit == GAS else "oxygen used") + " so far"

    def set_up(self, stretch: Stretch, kinetic: bool) -> None:
        offset = stretch.time[0] == 0 and abs(stretch.values[0]) > _NOT_RESET * np.ptp(stretch.values)
        if offset or "OUR_end" in stretch.terms:
            stretch.terms.add("used_0")

    def measure(self, measurement: Measurement) -> Model:
        start: str | float = 0
        if "used_0" in measurement.terms:
            start = measurement.parameter("used_0", 0.0, "mg O2/L", "reading at the start")
        used = measurement.state("used_", start, measurement.total_uptake())
        return measurement.finished(self.output, used, "mg O2/L")

    def starts(self, stretch: Stretch) -> Starts:
        first = around(float(stretch.values[0]), float(np.ptp(stretch.values)))
        return super().starts(stretch) | {"used_0": first}
