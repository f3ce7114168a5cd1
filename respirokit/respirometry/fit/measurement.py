"""A kinetic model as a respirometer sees it."""

from collections.abc import Collection

from respirokit.data.record import KINDS
from respirokit.errors import InputError, unknown_name
from respirokit.files import PathLike
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.respirometry.instruments import instrument_for
from respirokit.respirometry.instruments.equations import DOSE, UPTAKE, Measurement, uptake_output

TERMS = ("lag", "drift", "DO_0", "probe", "drop", "step", "air")

__all__ = ["DOSE", "TERMS", "UPTAKE", "measured_model", "uptake_output"]


@suggesting
def measured_model(
    model: Model | PathLike,
    kind: str,
    *,
    terms: Collection[str] = ("lag",),
    probe_tau: float | None = None,
    instrument: str | None = None,
) -> Model:
    """`model` with the measurement added. Substrate enters through Dose("sample", amount, time).

    The model's output OUR (or OUR_ex) is the exogenous uptake. By `kind`, the measured output is

        our-ex       OUR = OUR_ex
        our          OUR = OUR_ex + OUR_end
        do           dDO/dt = kLa (DO_eq - DO) - OUR_ex
        cumulative   d used / dt = OUR_ex + OUR_end

    With `instrument="closed"`, dDO/dt = -OUR_ex - OUR_end; the term "air" adds kLa (DO_sat - DO) while the
    state air_ is 1.

    `terms` adds: "lag", which multiplies the processes that OUR names (else all rates) by
    1 - exp(-t / tau) from each dose on; "drift", a slope of the baseline; "DO_0", a start away from DO_eq;
    "probe", a probe's lag to estimate; "drop" of DO and "step" of the baseline as a sample comes in.
    `probe_tau` is the known time constant of a DO probe.
    """
    if kind not in KINDS:
        raise unknown_name("kind", kind, KINDS)
    for term in terms:
        if term not in TERMS:
            raise unknown_name("term", term, TERMS)
    chosen = instrument_for(instrument, kind)
    if instrument not in (None, chosen.name):
        raise InputError(
            f"The instrument {instrument} does not log {KINDS[kind]}. Change kind or instrument."
        )
    baseline = {"OUR_end"} if chosen.sees_endogenous and kind != "our-ex" else set()
    return chosen.measure(Measurement(load_model(model), {*terms, *baseline}, probe_tau, None))
