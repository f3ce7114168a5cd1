"""Settings that an observer accepts, but that change nothing for this method or these data."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from respirokit.keywords import flag
from respirokit.observers.balances import listed
from respirokit.observers.observer import Observer, as_names


def _said(option: str, names: Sequence[str], reason: str) -> list[str]:
    return [f"{flag(option)} was not used for {listed(names)}: {reason}."] * bool(names)


def idle_settings(
    observer: Observer, columns: Collection[str], settings: Mapping[str, Any], values: Collection[str] = ()
) -> list[str]:
    """`columns` are the quantities in the data, and `values` the names that --set changed."""
    model, method, resting = observer.model, observer.method, observer._rests_on()
    constant = [name for name in as_names(settings.get("hold", ())) if name not in columns]
    # This method has no first guess of what it estimates.
    solved = as_names(settings.get("parameters", ())) * (method == "least-squares")
    reason = f"the {method} method does not rest on that value with these measurements"

    def idle(names: Collection[str]) -> list[str]:
        return [
            name for name in names if name not in model.inputs and (name not in resting or name in solved)
        ]

    return [
        *_said("hold", constant, "the data have no such column, so it is constant"),
        *_said("initial_sd", idle([n for n, sd in (settings.get("initial_sd") or {}).items() if sd]), reason),
        *_said("set", idle(values), reason),
        *_said("set", [n for n in values if n in model.inputs and n in columns], "its column counts instead"),
    ]
