"""How uptake becomes a logged number. Each module here holds one Instrument, and is found by itself."""

import importlib
import pkgutil

from respirokit.respirometry.instruments.base import INSTRUMENTS, Instrument, instrument_for

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["INSTRUMENTS", "Instrument", "instrument_for"]
