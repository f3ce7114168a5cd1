"""The work on one record. It reads and writes no file, so a worker needs no shared disk."""

import json
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from respirokit.errors import RespirokitError
from respirokit.respirometry.analysis import Analysis, analyse
from respirokit.respirometry.read.runs import Run
from respirokit.results import plain

Extension = Callable[[Analysis], Analysis]

# Matplotlib and SymEngine must not be shared by the threads of one worker.
_one_at_a_time = threading.RLock()


@dataclass(frozen=True)
class Job:
    name: str
    run: Run
    options: Mapping[str, Any]
    dated: bool = False
    """By the sample sheet, for which the date order then served."""


@dataclass(frozen=True)
class Done:
    """`result` is JSON text, and empty if there is an `error`."""

    name: str
    result: str = ""
    files: Mapping[str, bytes] = field(default_factory=dict)
    error: str = ""


def failed(name: str, error: Exception) -> Done:
    if isinstance(error, RespirokitError):
        return Done(name, error=str(error))
    cause = f"{type(error).__name__}: {error}"
    return Done(name, error=f"{name}: respirokit failed ({cause}). Analyse this file alone, and report it.")


def crashed(job: Job) -> Done:
    message = "its analysis kept ending the worker, perhaps for lack of memory. Analyse it alone or in parts."
    return Done(job.name, error=f"{job.name}: {message}")


def work(extend: Extension | None, with_report: bool, job: Job) -> Done:
    try:
        with _one_at_a_time:
            analysis = analyse(job.run, **job.options)
            if job.dated:
                notes = tuple(text for text in analysis.notes if "--date-order was not used" not in text)
                analysis = replace(analysis, notes=notes)
            analysis = extend(analysis) if extend else analysis
            content = {
                "respirograms": [r.to_dict() for r in analysis.respirograms],
                "notes": analysis.general_warnings(),
            }
            result = json.dumps(plain(content), allow_nan=False)
            return Done(job.name, result, _report(analysis) if with_report else {})
    except Exception as error:
        return failed(job.name, error)


def _report(analysis: Analysis) -> dict[str, bytes]:
    from respirokit.report.export import to_csv
    from respirokit.report.html import render

    return {
        "report.html": render(analysis).encode("utf-8", "replace"),
        "result.json": analysis.to_json(stored=True).encode(),
        "table.csv": to_csv(analysis.columns()),
    }
