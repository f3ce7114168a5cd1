"""The command that analyses the next record as the earlier one was."""

from respirokit.command_line import as_options, line
from respirokit.respirometry.fit.candidates import AUTOMATIC
from respirokit.respirometry.respirogram import Respirogram

# What belongs to the sludge, the models and the logger, and so holds for the next record too.
_CARRIED = (
    "models biomass vss substrate sample_cod nitrifying volume headspace instrument known probe_tau noise "
    "lag drift kind time signal time_unit unit date_order decimal encoding temperature salinity pressure"
)
_DEFAULTS = {"models": [AUTOMATIC], "substrate": "cod", "noise": "auto"}


def analyse_command(entry: Respirogram, *own: str) -> str:
    """`own` are the options that describe the new experiment."""
    # A vessel's own values, from a sheet, go before those of the call.
    given = {**entry.asked, **entry.bench, "biomass": entry.biomass}
    kept = {key: given[key] for key in _CARRIED.split() if given.get(key) not in (None, _DEFAULTS.get(key))}
    return " ".join(["respirokit analyse FILE", *own, line(list(as_options(kept)))]).rstrip()
