"""The calls to the library, and the files that come of them. These run as jobs."""

import io
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from respirokit import __version__
from respirokit.app import commands
from respirokit.app.fields import offered
from respirokit.command_line import line
from respirokit.errors import InputError
from respirokit.files import read_toml
from respirokit.model.model import Model, is_reactor
from respirokit.oed import Design
from respirokit.oed.views import compared_curves
from respirokit.report.export import to_csv
from respirokit.respirometry.analysis import Analysis, analyse
from respirokit.respirometry.design.next_experiment import next_experiment
from respirokit.respirometry.fit.measurement import uptake_output
from respirokit.respirometry.read.runs import Run
from respirokit.respirometry.stored import load
from respirokit.results import Array, Grid, Result


@dataclass(frozen=True)
class Source:
    """A file of the user's: its name, and where the page keeps it."""

    name: str
    path: Path


@dataclass(frozen=True)
class OwnModel:
    source: Source
    model: Model = field(compare=False)


@dataclass(frozen=True)
class Request:
    """One call of `analyse`. `keywords` has the reading options too, and names own models by their files."""

    source: Source
    label: str
    keywords: Mapping[str, Any]
    own_models: tuple[OwnModel, ...]
    run: Run = field(compare=False)
    vessel_sheet: Source | None = None


@dataclass(frozen=True, eq=False)
class _Saved:
    """What the command `words` writes into `folder`."""

    result: Result
    json: str
    folder: str
    words: list[str]

    @cached_property
    def report(self) -> bytes:
        from respirokit.report.html import render

        return render(self.result).encode("utf-8", "replace")

    def table(self) -> bytes:
        return to_csv(self.result.columns())

    def files(self) -> dict[str, bytes]:
        found = {"report.html": self.report, "table.csv": self.table(), "result.json": self.json.encode()}
        return {f"{self.folder}/{name}": content for name, content in found.items()}


@dataclass(frozen=True, eq=False)
class Analysed(_Saved):
    result: Analysis
    request: Request


@dataclass(frozen=True, eq=False)
class Designed(_Saved):
    """`curves` holds the predicted records by name; `plain` is that of the experiment it is compared with."""

    result: Design
    keywords: Mapping[str, Any]
    summary: list[str | Grid]
    signal: str
    curves: dict[str, tuple[Array, Array]]
    plain: tuple[Array, Array]

    def protocol(self) -> bytes:
        steps = "\n".join(f"{i}. {step}" for i, step in enumerate(self.result.protocol, start=1))
        warnings = [f"Warning: {text}" for text in self.result.warnings]
        return ("\n\n".join([self.result.title(), str(self.summary[0]), steps, *warnings]) + "\n").encode()


def read_model(source: Source) -> OwnModel:
    try:
        content = read_toml(source.path)
    except InputError as error:
        raise InputError(str(error).replace(str(source.path), source.name)) from None
    if is_reactor(content):  # It would name further files on this computer.
        raise InputError(f"{source.name}: describes a reactor. A candidate is a model with an output OUR.")
    if "," in source.name or source.name.startswith("-"):
        raise InputError(f"{source.name}: rename the file, without a comma or a leading dash.")
    model = Model(content, source.name)
    uptake_output(model)
    return OwnModel(source, model)


def run_analysis(request: Request) -> Analysed:
    own = {one.source.name: one.model for one in request.own_models}
    models = [own.get(name, name) for name in offered(request.keywords["models"])]
    analysis = analyse(request.run, **{**request.keywords, "models": models, "recommend": False})
    folder = f"{request.label}-results"
    words = commands.analyse_words(request.source.name, request.keywords, folder)
    # The JSON also settles the intervals and votes, which are computed on first use.
    return Analysed(analysis, analysis.to_json(stored=True), folder, words, request)


def run_design(analysed: Analysed, keywords: Mapping[str, Any]) -> Designed:
    """From the saved analysis, as `respirokit design` does. `pulse` counts from 1."""
    with tempfile.TemporaryDirectory(dir=analysed.request.source.path.parent) as scratch:
        Path(scratch, "result.json").write_text(analysed.json, encoding="utf-8")
        analysis = load(scratch)
    assert isinstance(analysis, Analysis)
    limits = dict(keywords)
    design = next_experiment(analysis.respirograms[limits.pop("pulse", 1) - 1], **limits)
    plan, folder = design._found.plans[0], f"{analysed.request.label}-design"
    signal = next(iter(plan.outputs))
    curves = {name: (c.time, c.outputs[signal]) for name, c in compared_curves(design, plan, plain=False)}
    _, plain = next(compared_curves(design, design._plain.plans[0], plain=True))
    return Designed(
        design, design.to_json(stored=True), folder, commands.design_words(analysed.folder, keywords, folder),
        keywords, design.summary(), signal, curves, (plain.time, plain.outputs[signal]),
    )  # fmt: skip


def command_lines(results: Sequence[Analysed | Designed]) -> str:
    return "\n".join(line(result.words) for result in results)


def command_file(results: Sequence[Analysed | Designed]) -> bytes:
    heading = f"# Made with respirokit {__version__}. Run these in the folder that holds your files."
    return f"{heading}\n{command_lines(results)}\n".encode()


def table_of_all(results: Sequence[Analysed]) -> bytes:
    pulses = tuple(pulse for analysed in results for pulse in analysed.result.respirograms)
    return to_csv(Analysis(pulses).columns())


def archive(results: Sequence[Analysed | Designed]) -> bytes:
    """The results, the commands that give them, and under inputs/ the files to run those on."""
    files = {"commands.txt": command_file(results)}
    for result in results:
        files |= result.files()
        if isinstance(result, Designed):
            files[f"{result.folder}/protocol.txt"] = result.protocol()
        else:
            request = result.request
            for source in filter(
                None, (request.source, request.vessel_sheet, *(own.source for own in request.own_models))
            ):
                files[f"inputs/{source.name}"] = source.path.read_bytes()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    return buffer.getvalue()
