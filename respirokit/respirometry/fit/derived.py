"""The parameters that a known dose and biomass add to a fit, such as the yield."""

from collections.abc import Mapping

from respirokit.model.expressions import names_in, substituted
from respirokit.model.time_unit import SECONDS, retimed
from respirokit.respirometry.bench import SUBSTRATES
from respirokit.respirometry.fit.candidates import Candidate
from respirokit.respirometry.fit.setup import Setup
from respirokit.results import show


def derived_quantities(
    setup: Setup, candidate: Candidate, values: Mapping[str, float]
) -> tuple[dict[str, tuple[str, str]], list[str]]:
    """name -> (expression, unit) from the model's [candidate.derived], and warnings."""
    table, bench = candidate.table, setup.bench
    if not table.derived or bench.dose is None or bench.substrate == "mixture":
        return {}, []
    demand, basis = SUBSTRATES[bench.substrate]
    numbers = setup.numbers | {"dose": bench.dose, "demand": demand}
    # The first is the yield, on which the others rest.
    yielded = candidate.evaluate(
        next(iter(table.derived.values())).expression, numbers | dict(values), "derived"
    )
    if yielded <= 0:
        return {}, [
            f"The fitted oxygen demand, {show(float(demand - yielded) * bench.dose)} mg/L, is more than "
            f"the dose of {show(bench.dose)} mg {basis}/L can demand, so no yield is given. Check --dose and "
            "--substrate; a slow tail that outlasts the record does this too."
        ]
    texts, found = {name: repr(value) for name, value in numbers.items() if name not in values}, {}
    for name, entry in table.derived.items():
        if {*values, *numbers}.issuperset(names_in(entry.expression)):
            unit = entry.unit.replace("{basis}", basis)
            for old in SECONDS:
                unit = retimed(unit, old, setup.trace.time_unit)[1]
            found[name] = (substituted(entry.expression, texts), unit)
    return found, [table.derived_note] * bool(table.derived_note)
