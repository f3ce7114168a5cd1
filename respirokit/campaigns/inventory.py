"""Which files a campaign covers, and which row of the sample sheet belongs to each."""

import datetime as dt
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path, PurePosixPath

from respirokit.campaigns.folder import MARKER
from respirokit.campaigns.sample_sheet import Sample, read_samples
from respirokit.errors import InputError
from respirokit.files import PathLike
from respirokit.respirometry.read.vessel_sheet import is_vessel_sheet

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".asc", ".prn", ".log", ".lvm", ".xls", ".xlsx", ".xlsm")

_SHEET_NAME = re.compile(r"(?i)(samples|sample[-_ ]?sheet)\.(csv|tsv|txt|xlsx?)")
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(\d\d)\2(\d\d)(?!\d)")
_NAMES_LISTED = 5


@dataclass
class Entry:
    """A record: `name` is its path from the campaign's folder."""

    name: str
    path: Path
    sample: Sample | None = None

    @property
    def date(self) -> dt.datetime | None:
        """From the sample sheet, or else from a name such as 2024-05-31.csv."""
        if self.sample and self.sample.date:
            return self.sample.date
        found = _DATE_IN_NAME.search(self.name)
        try:
            return dt.datetime(int(found[1]), int(found[3]), int(found[4])) if found else None
        except ValueError:
            return None


@dataclass
class Inventory:
    """`missing` has a message for each file that only the sample sheet knows."""

    root: Path
    entries: list[Entry]
    missing: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    vessel_sheets: list[Path] = field(default_factory=list)


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMES_LISTED} more" if len(names) > _NAMES_LISTED else ""
    return ", ".join(names[:_NAMES_LISTED]) + more


def _natural(name: str) -> tuple[list[str | int], str]:
    """Sorts run2 before run10."""
    parts = re.split(r"([0-9]{1,30})", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def _visible(folder: Path, deep: bool) -> Iterator[Path]:
    """What a folder holds, less hidden files, Excel's lock files and results."""
    try:
        paths = [path for path in folder.iterdir() if not path.name.startswith((".", "~$"))]
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed ({error.strerror}). Check the path.") from None
    for path in paths:
        if not os.path.isdir(path):
            yield path
        elif not any(os.path.exists(path / name) for name in (MARKER, "result.json")):
            yield from _visible(path, deep) if deep and not path.is_symlink() else [path]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./").casefold()


def _name(path: Path, root: Path) -> str:
    absolute = Path(os.path.abspath(path))
    relative = absolute.relative_to(root) if absolute.is_relative_to(root) else absolute
    return relative.as_posix().encode("utf-8", "backslashreplace").decode()


def common_folder(paths: Sequence[Path]) -> Path:
    folders = [os.path.abspath(path if path.is_dir() else path.parent) for path in paths]
    try:
        return Path(os.path.commonpath(folders))
    except ValueError:  # On several drives.
        return Path(folders[0])


def take_inventory(
    paths: Sequence[Path],
    samples: PathLike | None,
    pattern: str | None,
    deep: bool,
    date_order: str | None,
    vessels: PathLike | None = None,
) -> Inventory:
    """Files are taken as named; from a folder, those that fit `pattern` or else look like tables."""
    root = common_folder(paths)
    seen = [found for path in paths for found in (_visible(path, deep) if path.is_dir() else [path])]
    sheets = [path for path in seen if _SHEET_NAME.fullmatch(path.name)]
    if samples is None and len(sheets) > 1:
        raise InputError(
            f"{some(sorted(map(str, sheets)))} are all sample sheets. Choose one with --samples."
        )
    samples = samples if samples is not None else next(iter(sheets), None)
    vessel_sheets = [vessels] if vessels else list(filter(is_vessel_sheet, seen))
    not_records = {
        os.path.abspath(path) for path in (*sheets, *vessel_sheets, *([samples] if samples else []))
    }
    named = {_name(path, root): path for path in seen if os.path.abspath(path) not in not_records}
    everything = [Entry(name, named[name]) for name in sorted(named, key=_natural)]
    files = [entry for entry in everything if not os.path.isdir(entry.path)]
    found = Inventory(root, [], vessel_sheets=list(map(Path, vessel_sheets)))
    if samples is not None:
        rows, found.warnings = read_samples(samples, date_order)
        # Files that were picked by name may well be a part of what the sheet lists.
        _match(rows, files, found, report_missing=not pattern and any(path.is_dir() for path in paths))
    given = set(paths)

    def is_wanted(entry: Entry) -> bool:
        if entry.path in given:
            return True
        if pattern:
            return PurePosixPath(_folded(entry.name)).match(_folded(pattern))
        return entry.sample is not None or entry.path.suffix.lower() in SUFFIXES

    found.entries = list(filter(is_wanted, files))
    folders = [entry.name for entry in everything if os.path.isdir(entry.path)]
    others = [entry.name for entry in files if not is_wanted(entry)]
    if not found.entries:
        wanted = f"fits {pattern}" if pattern else f"ends in {', '.join(SUFFIXES)}"
        fix = "Add --recursive for its subfolders" if folders else "Choose the records with --pattern"
        raise InputError(f"{paths[0]}: no file {wanted}. {fix}, or check the path.")
    if folders:
        found.warnings.append(f"Passed over the subfolders {some(folders)}. --recursive includes them.")
    if others and not pattern:
        found.warnings.append(f"Passed over {some(others)}, by their endings. --pattern chooses other files.")
    if samples is not None and (unlisted := [entry.name for entry in found.entries if not entry.sample]):
        found.warnings.append(
            f"{samples} has no row for {some(unlisted)}. Only the common options apply there."
        )
    return found


def _match(samples: list[Sample], files: list[Entry], found: Inventory, report_missing: bool) -> None:
    """A row may give a file's path or only its name, in any case, with or without the ending."""
    exact = {entry.name: entry for entry in files}
    indexes: list[dict[str, list[Entry]]] = [defaultdict(list) for _ in range(4)]
    for entry in files:
        path = PurePosixPath(_folded(entry.name))
        for index, spelling in zip(indexes, (path, path.name, path.with_suffix(""), path.stem), strict=True):
            index[str(spelling)].append(entry)
    for sample in samples:
        # A spreadsheet's ' marks text, and a full path may come from another computer.
        typed = _folded(sample.file)
        spellings = [typed, typed.removeprefix("'"), *(typed[m.end() :] for m in re.finditer("/", typed))]
        if not re.match(r"/|\w:|\.\./", typed):
            del spellings[2:]
        fitting = next((index[s] for s in spellings for index in indexes if s in index), [])
        fitting = [exact[sample.file]] if sample.file in exact else fitting
        fitting = [entry for entry in fitting if entry.path.suffix.lower() in SUFFIXES] or fitting
        if len(fitting) > 1:
            names = some([entry.name for entry in fitting])
            raise InputError(f"{sample.place}: {sample.file} fits {names}. Write the name in full.")
        if fitting and fitting[0].sample:
            raise InputError(f"{sample.place}: {fitting[0].name} is spelt in two ways. Use one of them.")
        if fitting:
            fitting[0].sample = sample
        elif report_missing:
            near = get_close_matches(sample.file, exact, n=1) if len(found.missing) < 20 else []
            fix = f"Did you mean {near[0]}?" if near else "Correct the name, or remove the row."
            found.missing[sample.file] = f"{sample.place}: there is no file {sample.file}. {fix}"
