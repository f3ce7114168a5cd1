"""What was put in the vessel, and what the user wants to know. Each module here holds one LabTest."""

import importlib
import pkgutil

from respirokit.respirometry.lab_tests.base import TESTS, Clues, Finding, LabTest

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["TESTS", "Clues", "Finding", "LabTest"]
