"""Two public respirograms of acetate in activated sludge. They are not part of the package."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from respirokit.data.reader import read
from respirokit.data.record import Record
from respirokit.errors import InputError
from respirokit.keywords import suggesting

_REPOSITORY = "stijnvanhoey/phd_ipynb_respiro_showcases"
_ORIGIN = f"https://raw.githubusercontent.com/{_REPOSITORY}/24596f098d161ed97f9f4fcc275d59f2a34e5b1c"
_PUBLISHED = (
    f"published by Stijn Van Hoey at https://github.com/{_REPOSITORY} under the BSD 2-Clause licence."
)


@dataclass(frozen=True)
class Dataset:
    """A record with what is known about its experiment.

    `doses` and `biomass` are in mg COD/L and `dose_times` in the record's time unit. `truth` holds the
    parameters that a simulated record was made with.
    """

    record: Record
    doses: tuple[float, ...]
    dose_times: tuple[float, ...]
    biomass: float
    credit: str
    truth: Mapping[str, float] = field(default_factory=dict)


class _File(NamedTuple):
    folder: str
    origin_folder: str
    name: str
    sha256: str


_CIERKENS = _File(
    "cierkens-acetate",
    "bayesian_story",
    "respirometer_data.txt",
    "7afd17319371d802266aac352d18ea05cdf4aae345ebc86d647968b8315c2a64",
)
_DECUBBER = _File(
    "decubber-acetate",
    "thesis_decubber",
    "0508Aall_pieken.csv",
    "aed173571fae41f540ba48c62ca9792ca8c7ceebbeb7c9aabed6648d9703bc21",
)


@suggesting
def cierkens(signal: str = "DO", *, download: bool = True) -> Dataset:
    """One acetate pulse measured by Cierkens et al., in minutes.

    `signal` is "DO", or "OURex": an exogenous uptake rate that the authors derived from DO and smoothed.
    """
    credit = f"Measured by Cierkens et al.; {_PUBLISHED}"
    record = read(_fetch(_CIERKENS, download), signal=signal)
    return Dataset(replace(record, notes=(*record.notes, credit)), (58.48,), (0.0,), 675.0, credit)


@suggesting
def decubber(signal: str = "DO", *, download: bool = True) -> Dataset:
    """Five acetate pulses measured by Decubber, in seconds.

    `signal` is "DO" or another column of the file, such as "Hp", the titration record.
    """
    credit = f"Measured by Decubber; {_PUBLISHED}"
    record = read(_fetch(_DECUBBER, download), signal=signal, time_unit="s")
    record = replace(record, unit="mg/L" if record.kind == "do" else "", notes=(*record.notes, credit))
    if record.kind == "our":
        caution = "This column is a scaled slope of DO, not an uptake rate. Analyse DO instead."
        record = replace(record, kind=None, warnings=(*record.warnings, caution))
    doses, times = (17.25, 34.5, 8.625, 4.3125, 69.0), (0.0, 1540.0, 3650.0, 5510.0, 7775.0)
    return Dataset(record, doses, times, 835.0, credit)


def _fetch(file: _File, download: bool) -> Path:
    """The file from the RESPIROKIT_DATA folder, or else from the user's cache after one download."""
    if folder := os.environ.get("RESPIROKIT_DATA"):
        for path in (Path(folder, file.folder, file.name), Path(folder, file.name)):
            if not path.is_file():
                continue
            if hashlib.sha256(path.read_bytes()).hexdigest() != file.sha256:
                raise InputError(
                    f"{path}: differs from the published file (wrong checksum). Remove it to have the "
                    "original downloaded, or open your version with read()."
                )
            return path

    import pooch

    url = f"{_ORIGIN}/{file.origin_folder}/{file.name}"
    cache = pooch.os_cache("respirokit") / file.folder
    if not download and not (
        (cache / file.name).is_file() and pooch.file_hash(str(cache / file.name)) == file.sha256
    ):
        raise InputError(f"{file.name} is not here. Set RESPIROKIT_DATA to its folder, or allow downloading.")
    try:
        return Path(pooch.retrieve(url, f"sha256:{file.sha256}", fname=file.name, path=cache))
    except (OSError, ValueError) as error:
        cause = "it arrived with the wrong checksum" if type(error) is ValueError else type(error).__name__
        raise InputError(
            f"{url} could not be downloaded ({cause}). Check the connection, or save the file in a folder "
            "and set the environment variable RESPIROKIT_DATA to that folder."
        ) from None
