"""The library's messages in the words of the page."""

import logging
import re

from respirokit.app.fields import BENCH, FITTING, LIMITS, READING, RESPIROMETER, SLUDGE, TEST
from respirokit.errors import RespirokitError

_FIELDS = (*READING, *TEST, *SLUDGE, *FITTING, *LIMITS, *RESPIROMETER, *BENCH)
_LABELS = {field.key: field.label for field in _FIELDS} | {
    "window": "Window start / end",
    "pulse": "Add a dose",
    "dose": "Amount",
    "models": "Candidate models",
    "fix": "Known kLa",
    "vessels": "a file named vessels.csv",
    "joint": "Several doses: fit together",
}
_OPTION = re.compile(r"(?<![\w-])--([a-z]+(?:-[a-z]+)*)")
# Where a label alone would not make a sentence.
_PHRASES = {
    ", by name or number": "",
    r"(add|use) --unit %sat (and|with) ": "set --unit to that, and enter the ",
    r"add --unit %sat": "set --unit to that",
    "Add --kind do, our, our-ex or cumulative": "Choose under --kind",
    ": --pulse ": ": the dose at ",
    r": --window (\S+) (\S+)": r": the window from \1 to \2",
    r" \(--models\)": "",
    r"--test (?!and)(\w+)": r"\1 under --test",
    r" If it can apply here, add: --models \S+": "",
    "the liquid's --volume": "the “Liquid volume”",
    "Add --dose": "Enter its --dose",
    r"\(--dose\)": "(--dose in step 2; then analyse again)",
    r"Drop it\.": "Clear that entry.",
}
_OTHER_KEYS = {"window": ("start", "end"), "fix": ("kLa",)}


def named_in(message: str) -> list[str]:
    """The keys of the fields whose options a message of the library names."""
    keys = (option.replace("-", "_") for option in _OPTION.findall(message))
    return [name for key in keys for name in _OTHER_KEYS.get(key, (key,))]


def reworded(message: str) -> str:
    """A message of the library, with the page's labels in place of command-line options."""

    def label(match: re.Match[str]) -> str:
        key = match[1].replace("-", "_")
        return f"“{_LABELS[key]}”" if key in _LABELS else match[0]

    for pattern, words in _PHRASES.items():
        message = re.sub(pattern, words, message)
    return _OPTION.sub(label, message)


def explained(error: Exception) -> str:
    if isinstance(error, RespirokitError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Choose a shorter window."
    logging.getLogger(__name__).error("Unexpected error", exc_info=error)
    return (
        f"respirokit ran into a fault of its own ({type(error).__name__}: {error}). Your entries are kept. "
        "The details, for a bug report, are in the window where you started it."
    )
