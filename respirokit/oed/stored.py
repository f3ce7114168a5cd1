"""A design in its saved result.json, with the models, data and options that it came from."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from respirokit.data.experiment import Dose
from respirokit.identify.stored import Arrays, Content, load_experiment, load_noise, store_experiment
from respirokit.model.model import Model
from respirokit.oed.assessment import Assessment
from respirokit.oed.candidate import Candidate
from respirokit.oed.format import DesignFile
from respirokit.oed.plans import Plan
from respirokit.oed.result import Design
from respirokit.oed.scoring import Memory
from respirokit.oed.study import Study
from respirokit.results import Array
from respirokit.schema import validate


def _store_candidate(candidate: Candidate, arrays: Arrays) -> Content:
    return {
        key: getattr(candidate, key) for key in ("name", "names", "nuisance", "probability", "spread")
    } | {
        "model": candidate.model.to_dict(),
        "noise": {output: noise.to_dict() for output, noise in candidate.noise.items()},
        "earlier": [store_experiment(experiment, arrays) for experiment in candidate.earlier],
        "draws": {name: arrays.put(values) for name, values in candidate.draws.items()},
    }


def _load_candidate(content: Content, arrays: Arrays, place: str) -> Candidate:
    return Candidate(
        content["name"],
        Model(content["model"], place),
        tuple(content["names"]),
        tuple(content["nuisance"]),
        {output: load_noise(noise) for output, noise in content["noise"].items()},
        content["probability"],
        tuple(load_experiment(experiment, arrays) for experiment in content["earlier"]),
        {name: arrays.get(key) for name, key in content["draws"].items()},
        content["spread"],
    )


def _store_plan(plan: Plan, arrays: Arrays) -> Content:
    return {key: getattr(plan, key) for key in ("outputs", "end", "shares", "effort")} | {
        "experiment": store_experiment(plan.template, arrays),
        "unused": [asdict(dose) for dose in plan.unused],
    }


def _array(values: Any) -> Array | None:
    return None if values is None else np.array(values, dtype=float)


def _load_plan(content: Content, arrays: Arrays) -> Plan:
    return Plan(
        load_experiment(content["experiment"], arrays),
        tuple(content["outputs"]),
        content["end"],
        _array(content["shares"]),
        content["effort"],
        tuple(Dose(**dose) for dose in content["unused"]),
    )


def store_design(design: Design) -> Content:
    study, memory, arrays = design._study, design._found.scorer.memory, Arrays()
    content = {
        "seed": design.seed,
        "options": study.file.model_dump(exclude_defaults=True),
        "candidates": [_store_candidate(candidate, arrays) for candidate in study.candidates],
        "outputs": study.outputs,
        "known_inputs": list(study.space.template.inputs),
        "notes": study.notes,
        "plans": [_store_plan(plan, arrays) for plan in design._found.plans],
        "plain": _store_plan(design._plain.plans[0], arrays),
        "plain_name": design._plain_name,
        "closing_steps": design._closing_steps,
        "settings": design.settings,
        "point": design._point,
        "front": design._front,
        "rival_starts": [[*pair, starts] for pair, starts in memory.starts.items()],
        "inflections": list(memory.inflections.items()),
    }
    return {"stored": arrays.header("design") | content}


def load_design(stored: Content, arrays: Arrays, place: str) -> Design:
    """The saved experiments are scored afresh, but not searched for again."""
    plans = [_load_plan(plan, arrays) for plan in stored["plans"]]
    study = Study(
        validate(DesignFile, stored["options"], place),
        place,
        tuple(_load_candidate(candidate, arrays, place) for candidate in stored["candidates"]),
        tuple(stored["outputs"]),
        {name: plans[0].template.inputs[name] for name in stored["known_inputs"]},
        tuple(stored["notes"]),
    )
    memory = Memory()
    memory.starts = {(i, j): [np.array(x) for x in starts] for i, j, starts in stored["rival_starts"]}
    memory.inflections = dict(stored["inflections"])
    plain = Assessment(study, [_load_plan(stored["plain"], arrays)] * len(plans), memory)
    point = np.array(stored["point"], dtype=float).reshape(len(plans) * len(study.space.free))
    return Design(
        study, Assessment(study, plans, memory), plain, stored["plain_name"], stored["seed"], point,
        _array(stored["front"]), tuple(stored["closing_steps"]), stored.get("settings", {}),
    )  # fmt: skip
