"""`campaign`: analyse every record of a folder, and go on where an earlier run stopped."""

from __future__ import annotations

import hashlib
import inspect
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from respirokit import __version__
from respirokit.campaigns.folder import Folder, checksum
from respirokit.campaigns.inventory import Entry, Inventory, take_inventory
from respirokit.campaigns.job import Done, Extension, Job, crashed, failed, work
from respirokit.campaigns.outcome import Outcome
from respirokit.campaigns.result import Campaign
from respirokit.data.reader import READING_DEFAULTS
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.keywords import keywords_of, require_known
from respirokit.model.model import Model
from respirokit.parallel import Executor, spread
from respirokit.parallel.task import pack
from respirokit.progress import track
from respirokit.respirometry.analysis import analyse
from respirokit.respirometry.fit.candidates import AUTOMATIC, Offer
from respirokit.respirometry.read.runs import read_runs
from respirokit.results import plain


def _defaults(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "executor"}


_READING = READING_DEFAULTS | {"vessel_column": None}
# The design of a next experiment takes longer than the fits, and a campaign has no use for one per record.
_ANALYSING: dict[str, Any] = _defaults(analyse) | {"recommend": False}


def campaign(
    folder: PathLike | Sequence[PathLike],
    *,
    samples: PathLike | None = None,
    out: PathLike | None = None,
    pattern: str | None = None,
    recursive: bool = False,
    reports: bool = True,
    overwrite: bool = False,
    executor: Executor = None,
    extend: Extension | None = None,
    **options: Any,
) -> Campaign:
    """Analyse each record in `folder` (or in several folders and files). A bad file does not stop the rest.

    samples: the sample sheet; by default samples.csv or samples.xlsx in the folder. It overrides `options`.
    out: where to write the table, the trends and a report per record. A second run there analyses only the
        records that are new or unfinished, or whose file or options changed. Without it nothing is written.
    pattern, recursive: which files are records, as in "*.csv", and whether to look in subfolders.
    reports: False leaves out the report per record, which takes longer than the fits.
    overwrite: allow replacing files in `out` that this campaign did not write.
    executor: a number of workers, a Dask address or Client, or a concurrent.futures executor.
    extend: a function from each record's Analysis to the one to keep, run on the workers.
    Further keywords go to `analyse`.
    """
    options = _checked(options)
    inventory = take_inventory(
        _paths(folder), samples, pattern, recursive, options["date_order"], options["vessels"]
    )
    store = None if out is None else Folder(out, inventory.root)
    if store:
        store.claim(overwrite)
        store.sweep()
    run = _Run(inventory, options, store, reports and store is not None, extend)
    pending = [entry for entry in track(inventory.entries, "Looking for results") if not run.recall(entry)]
    for done in spread(
        partial(work, extend, run.with_reports), run.jobs(pending), "Analysing records", executor,
        total=len(pending), ordered=False, crashed=crashed,
    ):  # fmt: skip
        run.accept(done)
    result = run.result(reused=len(inventory.entries) - len(pending))
    if store:
        store.write_summary(result.files(linked=True))
    return result


def _paths(folder: PathLike | Sequence[PathLike]) -> list[Path]:
    given = list(folder) if isinstance(folder, list | tuple) else [folder]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise InputError("campaign takes a folder, or a list of folders and files. For Records use analyse.")
    paths = [Path(path) for path in given]  # type: ignore[arg-type]
    if not any(map(os.path.lexists, paths)):
        raise InputError(f"{paths[0]}: no such folder or file. Check the path.")
    return paths


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    """All options, with model files read: a worker may not see them, and they may change between runs."""
    known = _READING | _ANALYSING
    require_known(options, [*keywords_of(campaign), *known], "campaign")
    options = known | dict(options)
    if options["models"] is not None:
        offer = Offer.of(options["models"], plain=True)
        options["models"] = [*offer.named, *[AUTOMATIC] * offer.automatic]
    return options


def _described(value: Any) -> Any:
    """An option in JSON's types, the same however it was spelt."""
    value = plain(value.to_dict() if isinstance(value, Model) else value)
    if isinstance(value, dict):
        return {key: _described(item) for key, item in value.items()} or None
    if isinstance(value, list):
        items = [_described(item) for item in value]
        return items[0] if len(items) == 1 else items or None
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return hashlib.sha256(pack(value)).hexdigest()


class _Run:
    """The bookkeeping of one run."""

    def __init__(
        self,
        inventory: Inventory,
        options: dict[str, Any],
        store: Folder | None,
        with_reports: bool,
        extend: Extension | None,
    ) -> None:
        self.inventory, self.options, self.store, self.with_reports = inventory, options, store, with_reports
        self.entries = {entry.name: entry for entry in inventory.entries}
        self.described = {name: _described(value) for name, value in (options | {"extend": extend}).items()}
        self.described["vessels"] = [checksum(path) for path in inventory.vessel_sheets if path.is_file()]
        self.keys: dict[str, str] = {}
        self.outcomes: dict[str, Outcome] = {}

    def recall(self, entry: Entry) -> bool:
        """Take over the record's result from an earlier run, if nothing that it depends on has changed."""
        if self.store is None:
            return False
        own = {
            name: _described(value) for name, value in (entry.sample.options if entry.sample else {}).items()
        }
        content = checksum(entry.path) if os.path.isfile(entry.path) else None
        basis = json.dumps([__version__, content, self.described | own], sort_keys=True)
        key = self.keys[entry.name] = hashlib.sha256(basis.encode()).hexdigest()
        result = self.store.finished(entry.name, key, self.with_reports)
        if result is not None:
            self.outcomes[entry.name] = Outcome.of(entry, result, self.with_reports)
        return result is not None

    def jobs(self, entries: Sequence[Entry]) -> Iterator[Job]:
        """Each file is read only when a worker is about to need it."""
        for entry in entries:
            options = self.options | (entry.sample.options if entry.sample else {})
            try:
                if os.path.exists(entry.path) and not os.path.isfile(entry.path):
                    raise InputError(f"{entry.path}: is a pipe or a device, not a file. Move it elsewhere.")
                reading = {name: options[name] for name in _READING}
                (run,) = read_runs([entry.path], options["blank"], options["vessels"], **reading)
            except Exception as error:
                self.accept(failed(entry.name, error))
            else:
                own = {name: options[name] for name in (*_ANALYSING, "temperature")}
                yield Job(entry.name, run.named(entry.name), own, bool(entry.sample and entry.sample.date))

    def accept(self, done: Done) -> None:
        entry = self.entries[done.name]
        if done.error:
            self.outcomes[done.name] = Outcome.failure(entry, done.error)
            return
        if self.store:
            self.store.keep(done.name, self.keys[done.name], done.result, done.files)
        self.outcomes[done.name] = Outcome.of(entry, json.loads(done.result), self.with_reports)

    def result(self, reused: int) -> Campaign:
        outcomes = [self.outcomes[name] for name in self.entries]
        if all(outcome.error for outcome in outcomes):
            # Most likely an option is wrong, and that must not cost the results of an earlier run.
            opening = f"None of the {len(outcomes)} files could be analysed. The first: " * (
                len(outcomes) > 1
            )
            raise InputError(opening + outcomes[0].error)
        for outcome in outcomes:
            if outcome.error and self.store:
                self.store.forget(outcome.file)
        absent = [Outcome(name, error=message) for name, message in self.inventory.missing.items()]
        name = self.inventory.root.name or str(self.inventory.root)
        return Campaign(name, (*outcomes, *absent), reused, tuple(self.inventory.warnings))
