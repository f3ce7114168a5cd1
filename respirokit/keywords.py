"""No option is ignored: one that is unknown, or has no effect in a call, is reported."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

from respirokit.errors import InputError, unknown_name

F = TypeVar("F", bound=Callable[..., Any])


class UnknownKeyword(InputError, TypeError):
    """Also a TypeError, which is what Python raises for one."""


def flag(name: str) -> str:
    """A keyword as the command line writes it."""
    return "--" + name.replace("_", "-")


def not_used(name: str, reason: str) -> str:
    return f"{flag(name)} was not used: {reason}."


def require_known(given: Iterable[str], known: Collection[str], place: str) -> None:
    for name in given:
        if name not in known:
            raise UnknownKeyword(str(unknown_name("option", name, known, place)))


def unused(
    given: Mapping[str, Any], defaults: Mapping[str, Any], reason: str, others: Iterable[str] = ()
) -> list[str]:
    """A warning for each of `given` that is unknown, or is not at its default and unused for this `reason`.

    `others` are the call's further keywords, one of which may have been meant.
    """
    known = [*others, *defaults]
    return [
        not_used(name, reason) if name in defaults else str(unknown_name("option", name, known, "Ignored"))
        for name, value in given.items()
        if name not in defaults or value != defaults[name]
    ]


def known_only(
    given: Mapping[str, Any], further: Collection[str], function: Callable[..., Any], *, refuse: bool
) -> tuple[dict[str, Any], list[str]]:
    """Those of `given` that `function` passes on as `further`. The rest are refused, or get a warning."""
    known = [*keywords_of(function), *further]
    if refuse:
        require_known(given, known, function.__name__)
    stray = {name: value for name, value in given.items() if name not in further}
    return {name: given[name] for name in given if name in further}, unused(stray, {}, "", known)


def keywords_of(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]


def suggesting(target: F) -> F:
    """For a public function or class: refuse an unknown keyword with the nearest name."""
    function = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except TypeError:
            try:
                require_known(keywords, [n for n in keywords_of(function) if n != "self"], target.__name__)
            except UnknownKeyword as unknown:
                raise unknown from None
            raise

    if isinstance(target, type):
        target.__init__ = checked  # type: ignore[misc]
        return target
    return checked  # type: ignore[return-value]
