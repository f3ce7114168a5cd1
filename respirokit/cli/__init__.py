"""The command line. Each module in `commands` holds the command of its own name."""

import os
import re
import sys

import typer

from respirokit import __version__
from respirokit.errors import InputError, RespirokitError

BAD_INPUT = 2
NO_RESULT = 1


def _print_version(asked: bool) -> None:
    if asked:
        print(f"respirokit {__version__}")
        raise typer.Exit


def build_app() -> typer.Typer:
    import importlib
    import pkgutil

    from respirokit.cli import commands
    from respirokit.cli.wildcards import expanding

    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def respirokit(
        version: bool = typer.Option(False, "--version", callback=_print_version, help="Show the version."),
    ) -> None:
        """Fit respirograms, choose a model and design the next experiment. Start with: respirokit demo"""

    for module in pkgutil.iter_modules(commands.__path__):
        command = getattr(importlib.import_module(f"{commands.__name__}.{module.name}"), module.name)
        app.command()(expanding(command))
    return app


def _gather_lists(arguments: list[str]) -> list[str]:
    """Let `analyse` take `--dose 10 20 40`: the parser gives an option only one word."""
    gathered: list[str] = []
    for word in arguments:
        in_list = arguments[0] == "analyse" and gathered[-2:-1] in (["--dose"], ["--pulse"])
        if in_list and re.fullmatch(r"-?[\d.]+([eE][+-]?\d+)?,?", word) and not os.path.isfile(word):
            gathered[-1] += f" {word}"
        else:
            gathered.append(word)
    return gathered


def main(arguments: list[str] | None = None) -> None:
    # The matrices are small: starting BLAS threads costs more than they save.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        # A Windows code page cannot show every column name.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        build_app()(_gather_lists(sys.argv[1:] if arguments is None else arguments), prog_name="respirokit")
    except RespirokitError as error:
        from respirokit.cli.output import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else NO_RESULT)
