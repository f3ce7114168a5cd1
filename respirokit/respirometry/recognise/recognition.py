"""Which instrument logged a record and which test it is, by the record and by what the bench knows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from respirokit.data.record import KINDS
from respirokit.errors import InputError, unknown_name
from respirokit.respirometry.bench import Bench
from respirokit.respirometry.curves.pulses import given_onsets
from respirokit.respirometry.instruments import INSTRUMENTS, Instrument, instrument_for
from respirokit.respirometry.lab_tests import TESTS, Clues, Finding, LabTest
from respirokit.respirometry.read.trace import Trace, require_rows

ASKED = "it was asked for"


@dataclass(frozen=True, eq=False)
class Recognition:
    """`clues` hold the record as it will be fitted, which for a long one is a table of its rates."""

    instrument: Instrument
    instrument_reason: str
    test: LabTest
    finding: Finding
    clues: Clues

    def __str__(self) -> str:
        reduced = " It was fitted as a table of its rates." * (self.clues.instrument is not self.instrument)
        return (
            f"Recognised as {self.test.description}, because {self.finding.reason}; logged as "
            f"{self.instrument.description}, because {self.instrument_reason}.{reduced} "
            "To overrule this, use --test and --instrument."
        )


def check_names(instrument: str | None, test: str | None) -> None:
    for kind, name, known in (("instrument", instrument, INSTRUMENTS), ("test", test, TESTS)):
        if name is not None and name not in known:
            raise unknown_name(kind, name, known, f"--{kind}")


def recognise_instrument(trace: Trace, bench: Bench, asked: str | None) -> tuple[Instrument, str]:
    if asked is not None:
        if trace.kind not in INSTRUMENTS[asked].kinds:
            raise InputError(
                f"{trace.source}: --instrument {asked} stands for {INSTRUMENTS[asked].description}, but the "
                f"signal is {KINDS[trace.kind]}. Change --instrument, --kind or --signal."
            )
        return INSTRUMENTS[asked], ASKED
    possible = sorted(
        (one for one in INSTRUMENTS.values() if trace.kind in one.kinds), key=lambda one: one.rank
    )
    return next((one, reason) for one in possible if (reason := one.recognise(trace, bench)))


def recognise(
    trace: Trace,
    bench: Bench,
    instrument: tuple[Instrument, str],
    test: str | None = None,
    served: Collection[str] = (),
    pulses: Sequence[float] | None = None,
    like: Recognition | None = None,
) -> Recognition:
    """`served` are the tests of the models that the user named: the curve alone suggests no other.

    `like` is another vessel of the same run, whose test this one shares.
    """
    device, reason = instrument
    trace = device.usable(trace)
    clues = Clues(trace, device, bench, given_onsets(trace, pulses) if pulses else ())
    if like:
        chosen, finding = like.test, like.finding
    else:
        chosen, finding = (TESTS[test], Finding(ASKED)) if test else _find_test(clues, served)
    require_rows(trace.source, trace.time.size, chosen.fewest_rows)
    if not chosen.beyond_noise(clues):
        trace = _doubted(trace, bench, test not in (None, "pulse"))
        clues = Clues(trace, device, bench, clues.given)
    if not chosen.phased and (fitted := device.as_fitted(trace, bench, chosen.slow)) is not trace:
        clues = Clues(fitted, instrument_for(device.name, fitted.kind), bench, clues.given)
    return Recognition(device, reason, chosen, finding, clues)


def _doubted(trace: Trace, bench: Bench, asked: bool) -> Trace:
    """A record that slow noise explains is refused, unless the user says that something was added."""
    cause = (
        f"{'DO' if trace.kind == 'do' else 'the rate'} wanders as slow noise does (a drifting probe, "
        "temperature or air flow), with no sudden start and no return to a steady level"
    )
    if asked or bench.doses or bench.sample_share or bench.sample_cod or bench.substrate != "cod":
        return trace.warning(
            f"The response to the dose is doubtful: {cause}. Every answer may be an artefact of that. "
            "Use a larger dose, and log before it and until the baseline returns."
        )
    constant = " For the endogenous rate use --test activity." * (trace.kind == "our")
    raise InputError(
        f"{trace.source}: no pulse found: {cause}. If something was added, give its time with --pulse or "
        f"its size with --dose.{constant}"
    )


def _find_test(clues: Clues, served: Collection[str]) -> tuple[LabTest, Finding]:
    declared = clues.bench.substrate != "cod" or clues.bench.sample_share or clues.bench.sample_cod
    for test in sorted(TESTS.values(), key=lambda test: test.rank):
        if served and test.name not in served and not (declared and not test.slow and not test.phased):
            continue
        if finding := test.recognise(clues):
            if served and test.name not in served and test.rank == max(one.rank for one in TESTS.values()):
                break
            return test, finding
    return TESTS[next(iter(served))], Finding("the given models serve it")
