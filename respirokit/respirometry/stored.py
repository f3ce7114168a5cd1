"""Saved results: storing an analysis, and loading any saved result again."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.identify.fit import Fit
from respirokit.identify.stored import Arrays, Content, load_fit, store_fit
from respirokit.keywords import suggesting
from respirokit.model.format import CandidateTable
from respirokit.respirometry.instruments import instrument_for
from respirokit.respirometry.quantities import Answer
from respirokit.respirometry.respirogram import Respirogram
from respirokit.respirometry.result import Analysis
from respirokit.results import FORMAT
from respirokit.structure.adequacy import Misfit
from respirokit.structure.verdict import Score, Verdict

if TYPE_CHECKING:
    from respirokit.exchange.evaluation import Evaluation
    from respirokit.exchange.petab.result import PetabFit
    from respirokit.oed.result import Design


def store_analysis(analysis: Analysis) -> Content:
    arrays = Arrays()
    respirograms = [
        {
            "time": arrays.put(r.time),
            "values": arrays.put(r.values),
            "spike_rows": np.flatnonzero(r.spikes),
            "kinetic": r.kinetic,
            "notes": r.notes,
            "candidates": {
                name: table.model_dump(exclude_defaults=True) for name, table in r.candidates.items()
            },
            "fits": {name: store_fit(fit, arrays) for name, fit in r.fits.items()},
        }
        for r in analysis.respirograms
    ]
    content = {"options": analysis.options, "notes": analysis.notes, "respirograms": respirograms}
    return {"stored": arrays.header("analysis") | content}


def _load_verdict(shown: Content) -> Verdict:
    figures: Content = {key: math.nan if value is None else value for key, value in shown["misfit"].items()}
    misfit = Misfit(**figures)
    scores = {name: Score(**score) for name, score in shown["scores"].items()}
    margin = math.inf if shown["margin"] is None else shown["margin"]
    return Verdict(scores, tuple(shown["rivals"]), margin, misfit, shown["noise"], shown["set_aside"])


def _load_respirogram(stored: Content, shown: Content, arrays: Arrays) -> Respirogram:
    """Those of 0.1.0 have no instrument, test or answers: they are pulses on the plain instrument."""
    time = arrays.get(stored["time"])
    problem_type = instrument_for(shown.get("instrument"), shown["kind"]).problem_type
    plain = ("instrument", "test", "left_out", "vessel", "group", "bench")
    return Respirogram(
        file=shown["file"],
        kind=shown["kind"],
        time_unit=shown["time_unit"],
        origin=shown["origin"],
        time=time,
        values=arrays.get(stored["values"]),
        spikes=np.isin(np.arange(time.size), stored["spike_rows"]),
        fits={
            name: load_fit(fit, shown["fits"][name], arrays, problem_type)
            for name, fit in stored["fits"].items()
        },
        verdict=_load_verdict(shown["verdict"]),
        kinetic={name: tuple(names) for name, names in stored["kinetic"].items()},
        dose=shown["dose"],
        biomass=shown["biomass"],
        notes=tuple(stored["notes"]),
        answers={name: Answer.from_dict(answer) for name, answer in shown.get("answers", {}).items()},
        remarks=tuple(shown.get("remarks", ())),
        candidates={name: CandidateTable(**table) for name, table in stored.get("candidates", {}).items()},
        **{key: shown[key] for key in plain if key in shown},
    )


@suggesting
def load(path: PathLike) -> "Fit | Analysis | Design | PetabFit | Evaluation":
    """The fit, evaluation, analysis or design in a saved result.json, or in the folder that holds one."""
    file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    try:
        content = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}). Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file}: is not a complete JSON file ({error}). Save the result again.") from None
    if not isinstance(content, dict) or "stored" not in content:
        raise InputError(
            f"{file}: holds no saved fit, analysis or design. Use the result.json that --out DIR writes."
        )
    if isinstance(content["stored"], dict) and content["stored"].get("kind") == "petab":
        from respirokit.exchange.support import require

        # Outside the try, since a missing extra is no fault of the file.
        for module in ("libsbml", "yaml", "petab"):
            require(module)
    try:
        if content["format"] > FORMAT:
            raise InputError(f"format {content['format']} is newer than this respirokit reads; upgrade it")
        stored = content["stored"]
        arrays = Arrays(stored["arrays"])
        if stored["kind"] == "fit":
            return load_fit(stored, content, arrays)
        if stored["kind"] == "design":
            from respirokit.oed.stored import load_design

            return load_design(stored, arrays, str(file))
        if stored["kind"] == "steady-fit":
            from respirokit.identify.steady import load_steady_fit

            return load_steady_fit(stored, content, arrays)
        if stored["kind"] in ("petab", "evaluation"):
            from respirokit.exchange.stored import load_evaluation, load_petab

            return (load_petab if stored["kind"] == "petab" else load_evaluation)(stored, content, arrays)
        if stored["kind"] != "analysis":
            raise InputError(f"this respirokit knows no result of the kind {stored['kind']!r}; upgrade it")
        pairs = zip(stored["respirograms"], content["respirograms"], strict=True)
        found = tuple(_load_respirogram(*pair, arrays) for pair in pairs)
        return Analysis(found, tuple(stored["notes"]), stored["options"])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"the key {error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{file}: cannot be loaded: {cause}. Use the file as respirokit saved it.") from None
