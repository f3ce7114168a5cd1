"""From a respirometer's file to the lab's answers. `analysis.py` takes these steps in order:

    read       files to traces: units, spikes, vessels and blanks
    recognise  the instrument, the test and the doses; or what else the file is
    fit        each candidate model, as the instrument sees it
    choose     the verdict among the candidates, and the cautions
    answer     the test's answers, their plausibility, and replicates
    design     the next experiment

`instruments` and `lab_tests` hold one file for each of their kind, and `curves` what they read off a record.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

# Modules of 0.1.0, and where they are now.
_MOVED = {
    "candidates": "fit.candidates",
    "features": "curves.features",
    "measurement": "fit.measurement",
    "next_experiment": "design.next_experiment",
    "pulses": "curves.pulses",
    "trace": "read.trace",
}


class _OldNames:
    """Imports a moved module under its old name, and only when it is asked for."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, module = name.rpartition(".")
        return ModuleSpec(name, self) if package == __name__ and module in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"{__name__}.{_MOVED[module.__name__.split('.')[-1]]}")


sys.meta_path.append(_OldNames())
