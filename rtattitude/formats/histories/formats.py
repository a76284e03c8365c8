"""Chooses a history's format by its file's name."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from rtattitude.bus.packets import AttitudePacket, decode
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.dirfile import is_dirfile
from rtattitude.formats.histories.aem_file import AemWriter, read_aem
from rtattitude.formats.histories.columns import SIGMAS, About, Q, Rows, Writer
from rtattitude.formats.histories.csv_file import CsvWriter, read_csv
from rtattitude.formats.histories.dirfile import read_dirfile
from rtattitude.formats.histories.fits_file import FitsWriter, read_fits
from rtattitude.formats.histories.parquet_file import ParquetWriter, read_parquet
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.geometry.vector import ARCSEC

_READ_PACKETS = 20_000


class Format(NamedTuple):
    writer: Callable[[BinaryIO, About], Writer]
    read: Callable[[Path], Iterator[Rows]]


_FORMATS = {
    ".csv": Format(CsvWriter, read_csv),
    **dict.fromkeys((".parquet", ".pq"), Format(ParquetWriter, read_parquet)),
    **dict.fromkeys((".fits", ".fit"), Format(FitsWriter, read_fits)),
    **dict.fromkeys((".aem", ".kvn"), Format(AemWriter, read_aem)),
}


def format_of(path: Path) -> Format:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: end the name with .csv, .parquet, .fits, .aem or .dirfile")
    return _FORMATS[path.suffix.lower()]


def read_history(path: Path) -> Iterator[Rows]:
    """Its times and quaternions, and any sigmas. A flight log gives its live ones."""
    if is_dirfile(path):
        yield from read_dirfile(path)
        return
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    known = _FORMATS.get(path.suffix.lower(), _FORMATS[".csv"])
    try:
        yield from _read_log(path) if path.suffix.lower() == ".mcap" else known.read(path)
    except InputError:
        raise
    except Exception as error:  # each library has its own, for a file that is not what it says
        raise InputError(f"{path} can't be read as an attitude history ({error!s:.200})") from None


def _read_log(path: Path) -> Iterator[Rows]:
    log = FlightLog([path])
    messages = (each for _, _, each in log.messages((log.config() or Config()).vehicle))
    packets = (
        decode(AttitudePacket, each.payload) for each in messages if each.topic == "attitude"
    )
    while block := list(islice(packets, _READ_PACKETS)):
        sigmas = np.sqrt(np.abs([each.cov_rad2[::4] for each in block])) / ARCSEC
        columns = np.hstack([[each.q for each in block], sigmas]).T
        yield {"t_ns": np.array([each.t_ns for each in block])} | dict(
            zip((*Q, *SIGMAS), columns, strict=True)
        )
