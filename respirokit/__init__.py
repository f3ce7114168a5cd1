"""Parameter identification and experiment design for biological wastewater treatment.

The names below are the public interface. They load on first use, so that the command line starts quickly.
After a change, run scripts/write_api.py, which writes their stub and their reference.
"""

from importlib import import_module
from typing import Any

from respirokit.installation import explain_missing_runtime as _explain_missing_runtime

__version__ = "0.2.0"

_explain_missing_runtime()

# Topic -> module -> names.
_EXPORTS = {
    "Respirograms": {
        "respirometry.analysis": "analyse",
        "respirometry.result": "Analysis",
        "respirometry.respirogram": "Respirogram",
        "respirometry.quantities": "Answer",
        "respirometry.fit.measurement": "measured_model",
        "campaigns.running": "campaign",
        "campaigns.result": "Campaign",
    },
    "Data": {
        "data.reader": "read",
        "data.vessels": "read_vessels",
        "data.record": "Record",
        "data.experiment": "Experiment Series Dose Input",
        "simulate.inputs": "read_inputs",
        "identify.tables": "read_experiments",
    },
    "Models": {
        "model.model": "load_model Model",
        "model.petersen": "models",
        "model.spreadsheet": "write_model",
        "model.invariants": "invariants",
        "model.reduction": "reduce_order",
        "model.reactors.flux": "flux_analysis",
    },
    "Simulation": {
        "simulate.simulator": "simulate Simulator",
        "simulate.simulation": "Simulation",
        "simulate.steady.equilibria": "steady",
        "simulate.steady.linearisation": "linearise",
    },
    "Fitting": {
        "identify.fitting": "fit",
        "identify.problem": "Problem",
        "identify.noise": "Noise",
        "identify.fit": "Fit",
        "identify.intervals": "Estimate",
        "identify.steady": "fit_steady",
        "identify.am2": "identify_am2",
    },
    "Uncertainty and sensitivity": {
        "identify.profiles": "profile",
        "identify.regions": "regions",
        "identify.bootstrap": "bootstrap",
        "identify.sampling": "sample",
        "identify.feasible": "feasible_set",
        "identify.pareto": "pareto",
        "identify.sensitivity": "sensitivity large_deviation morris sobol",
    },
    "Identifiability": {
        "identify.structural.analysis": "identifiability",
        "identify.structural.result": "Identifiability",
    },
    "Model choice": {"structure.verdict": "compare Verdict criteria", "structure.a_priori": "a_priori"},
    "Design": {
        "respirometry.design.next_experiment": "next_experiment",
        "oed.designing": "design",
        "oed.result": "Design",
    },
    "Observers": {
        "observers.observing": "observe",
        "observers.oxygen": "online_our",
        "observers.schemes": "validate_schemes",
    },
    "SBML and PEtab": {
        "exchange.sbml.writing": "write_sbml",
        "exchange.petab.problem": "read_petab",
        "exchange.petab.writing": "write_petab",
    },
    "Results and running": {
        "results": "Result",
        "respirometry.stored": "load",
        "parallel": "using",
        "progress": "show_progress",
        "errors": "RespirokitError InputError SimulationError EstimationError",
    },
}
_PACKAGES = {"datasets": "datasets", "reactors": "model.reactors", "observers": "observers"}
_MODULES = {
    name: module for topic in _EXPORTS.values() for module, names in topic.items() for name in names.split()
}

__all__ = [*_MODULES, *_PACKAGES]


def __getattr__(name: str) -> Any:
    # Importing the package `simulate` puts it in the place of the function, so it can be called too.
    if name in _PACKAGES or name == "simulate":
        return import_module(f"{__name__}.{_PACKAGES.get(name, name)}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
