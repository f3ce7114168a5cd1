"""Simulated respirograms with a known truth."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from respirokit.data.reader import read
from respirokit.data.record import Record
from respirokit.datasets.measured import Dataset
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.identify.noise import Noise
from respirokit.keywords import suggesting
from respirokit.model.model import Model, load_model
from respirokit.simulate.simulator import simulate

DEMO_FILE = Path(__file__).parent / "simulated-acetate.csv"
DEMO_TRUTH = {"OUR_max": 0.6, "K": 0.35, "BOD": 11.0, "tau": 0.6, "OUR_end": 0.18}

_YIELD, _BIOMASS = 0.78, 900.0


@suggesting
def simulated(
    model: Model | PathLike = "single-monod",
    values: Mapping[str, float] | None = None,
    *,
    duration: float = 40.0,
    points: int = 301,
    noise: float | Noise = 0.012,
    seed: int = 0,
) -> Dataset:
    """The exogenous OUR of `model` at `values`, dosed at time 0. `noise` is a white sd or any Noise."""
    model = load_model(model).with_values(values or {})
    if "OUR" not in model.outputs:
        raise InputError(f"{model.name} has no output named OUR. Use simulate() for other models.")
    time = np.linspace(0, duration, points)
    our = simulate(model, time).outputs["OUR"]
    if noise:
        our = our + (noise if isinstance(noise, Noise) else Noise.white(noise)).sample(time, seed, our)
    unit, credit = model.time_unit or "min", f"Simulated from {model.name} with seed {seed}."
    record = Record(time, our, unit, f"mg/L/{unit}", "OUR_ex", f"simulated {model.name}", "our-ex", (credit,))
    demand = sum(value for name, value in model.values.items() if name.startswith("BOD"))
    return Dataset(record, (demand / (1 - _YIELD),) if demand else (), (0.0,), _BIOMASS, credit, model.values)


@suggesting
def demo() -> Dataset:
    """The bundled, simulated acetate pulse: a baseline, a start-up lag, AR(1) noise and two spikes."""
    credit = "Simulated, not measured: single Monod with a start-up lag."
    record = replace(read(DEMO_FILE), source=DEMO_FILE.name)
    return Dataset(
        record, (round(DEMO_TRUTH["BOD"] / (1 - _YIELD), 6),), (5.0,), _BIOMASS, credit, DEMO_TRUTH
    )
