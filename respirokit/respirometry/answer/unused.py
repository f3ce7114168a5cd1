"""What the bench gave that had no effect on any answer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from respirokit.keywords import not_used
from respirokit.model.expressions import names_in
from respirokit.respirometry.recognise.entries import Entry
from respirokit.respirometry.respirogram import Respirogram

Uses = Callable[[Entry, Respirogram], bool]


def _in_a_model(name: str, found: Respirogram) -> bool:
    """A model with no starts of its own is scaled by what the bench knows."""
    for table in found.candidates.values():
        texts = [entry.expression for entry in (*table.answers.values(), *table.derived.values())]
        texts += [text for options in table.given.values() for text in options]
        if any(name in names_in(text) for text in texts) or (name == "biomass" and not table.start):
            return True
    return False


def _tells_decay(entry: Entry) -> bool:
    """In a total or a closed bottle, only the sludge that was named tells decay from a BOD."""
    return entry.recognition.test.name == "decay" and entry.recognition.instrument.name in (
        "cumulative",
        "closed",
    )


def _converts(name: str) -> Uses:
    return lambda entry, _: name in entry.recognition.clues.trace.converted_with


def _is_kinetic(entry: Entry, _: Respirogram) -> bool:
    return not (entry.recognition.test.slow or entry.recognition.test.phased)


# Each option, when it has an effect, and what to say where it has none.
_RULES: dict[str, tuple[Uses, str]] = {
    "biomass": (
        lambda e, r: (
            _converts("biomass")(e, r) or _tells_decay(e) or (_is_kinetic(e, r) and _in_a_model("biomass", r))
        ),
        "the answers of this test do not depend on it",
    ),
    "vss": (
        lambda e, r: (
            _converts("vss")(e, r) or "SOUR" in r.answers or _tells_decay(e) or _in_a_model("vss", r)
        ),
        "it gives SOUR from the endogenous rate, which is no answer here",
    ),
    "sample_cod": (
        lambda e, r: "f_SS" in r.answers or "f_XS" in r.answers or _in_a_model("sample_cod", r),
        "it gives the fractions of a wastewater, together with --sample-share",
    ),
    "nitrifying": (lambda e, r: r.test == "wastewater", "it applies to a sample of wastewater"),
    "substrate": (lambda e, r: not e.recognition.test.slow, "the answers of this test do not depend on it"),
    "volume": (_converts("volume"), "it converts a log of oxygen in mg, mL or hPa"),
    "headspace": (_converts("headspace"), "it converts a log of pressure"),
    "substrate_vs": (lambda e, r: "BMP" in r.answers, "it applies to a log of gas made"),
    "temperature": (
        lambda e, r: _converts("temperature")(e, r) or "SOUR_20" in r.answers,
        "it converts % air saturation or pressure, and with --vss brings SOUR from 10 to 30 °C to 20 °C",
    ),
    "lag": (_is_kinetic, "this test has no start-up lag"),
    "drift": (lambda e, r: "drift" in r.fit.model.parameters, "this instrument's baseline has no drift"),
    "joint": (lambda e, r: len(e.window.onsets) > 1 and _is_kinetic(e, r), "no record has several pulses"),
    "fast": (lambda e, r: not e.recognition.test.phased, "this test has only one model"),
}


def unused_options(
    options: Mapping[str, Any], entries: Sequence[Entry], fitted: Sequence[Respirogram]
) -> Iterator[str]:
    given = {name for name, value in options.items() if name in _RULES and value not in (None, False, "cod")}
    given |= {"nitrifying"} if options.get("nitrifying") is False else set()
    for name, (uses, reason) in _RULES.items():
        if name in given and not any(map(uses, entries, fitted)):
            yield not_used(name, reason)
