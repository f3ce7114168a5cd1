"""Naming the fix when Windows cannot load SymEngine.

Dozens of modules import it and any may be the first, so the import itself is watched.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

from respirokit.errors import RespirokitError


class MissingRuntimeError(RespirokitError, ImportError):
    """SymEngine is installed, but a system library that it needs is not."""


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        try:
            super().exec_module(module)
        except ImportError as error:
            # Python's own words, which are the same in every language of Windows.
            if "DLL load failed" not in str(error):
                raise
            raise MissingRuntimeError(
                "Windows cannot load SymEngine, which respirokit needs for every model. The usual cause is "
                "that the Microsoft Visual C++ Redistributable (x64) is missing. Install it from "
                f"https://aka.ms/vs/17/release/vc_redist.x64.exe and start again. Windows said: {error}",
                name=self.name,
            ) from error


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "symengine" else None
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _Loader(name, spec.loader.path)
        return spec


def explain_missing_runtime() -> None:
    if PathFinder in sys.meta_path:
        # Just ahead of the finder that it stands in for, so that no other is displaced.
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _Finder())
