"""Reads an image file's pixels as they are stored, and the time of its exposure."""

import logging
import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from rtattitude.arrays import Array
from rtattitude.errors import InputError

MOST_PIXELS = 150_000_000

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FITS_MARKS = (b"SIMPLE", b"\x1f\x8b")  # the second is gzip's
_MJD_EPOCH = datetime(1858, 11, 17, tzinfo=UTC)


@dataclass(frozen=True)
class Image:
    """`pixels[row, column]`, with colour as a third axis. No flip or EXIF rotation is applied."""

    pixels: Array
    time: datetime | None = None  # mid-exposure, if the header has it


def read_image(path: str | os.PathLike[str]) -> Image:
    """PNG, TIFF, JPEG, BMP or FITS, told apart by content, not by name."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not start:
        raise InputError(f"{path} is empty")
    read = _read_fits if start.startswith(_FITS_MARKS) else _read_with_pillow
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read_tiff(path) if start.startswith(_TIFF_MARKS) else read(path)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except Exception as error:  # decoders raise every kind of error on a damaged file
        raise InputError(f"{path} is damaged or cut short ({error})") from None


def _check_size(*shape: int) -> None:
    if np.prod(shape, dtype=float) > MOST_PIXELS:
        size = " × ".join(map(str, shape))
        raise InputError(f"claims {size} pixels, over the limit of {MOST_PIXELS // 10**6} million")


def _read_with_pillow(path: Path) -> Image:
    from PIL import ExifTags, UnidentifiedImageError
    from PIL import Image as Pillow

    try:
        picture = Pillow.open(path, formats=("PNG", "JPEG", "BMP", "TIFF", "PPM"))
    except UnidentifiedImageError:
        raise InputError("is not a readable PNG, TIFF, JPEG, BMP or FITS image") from None
    except Pillow.DecompressionBombError:
        raise InputError(f"claims over {MOST_PIXELS // 10**6} million pixels, the limit") from None
    with picture:
        _check_size(*picture.size)
        plain = picture.mode in ("L", "LA", "RGB", "RGBA", "F") or picture.mode.startswith("I")
        pixels = np.asarray(picture if plain else picture.convert("RGB"))
        return Image(_native(pixels), _exif_time(picture.getexif().get_ifd(ExifTags.IFD.Exif)))


def _read_tiff(path: Path) -> Image:
    """tifffile keeps 16-bit colour, which Pillow cuts to 8; Pillow knows more compressions."""
    import tifffile

    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        _check_size(page.imagewidth, page.imagelength)
        is_plain = page.photometric in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)
        if is_plain and page.compression in tifffile.TIFF.DECOMPRESSORS:
            with suppress(ValueError, NotImplementedError, ImportError):
                pixels = page.asarray()
                exif = page.tags.valueof("ExifTag", {})
                return Image(
                    np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels,
                    _exif_time({_EXIF_NUMBERS.get(name, 0): value for name, value in exif.items()}),
                )
    return _read_with_pillow(path)


def _read_fits(path: Path) -> Image:
    try:
        from astropy.io import fits
    except ImportError:
        raise InputError(
            "is a FITS file, which needs astropy. Install the extra `fits`: pip install astropy"
        ) from None

    with fits.open(path, memmap=False) as units:
        unit = next((u for u in units if u.is_image and len(u.shape) >= 2), None)
        if unit is None:
            raise InputError("is a FITS file with no image in it")
        _check_size(*unit.shape)
        pixels = _native(np.squeeze(unit.data))
        if pixels.ndim == 3 and len(pixels) == 3:
            pixels = np.moveaxis(pixels, 0, -1)
        elif pixels.ndim != 2:
            raise InputError(f"holds an array of shape {unit.shape}, not one image")
        return Image(pixels, _fits_time({**units[0].header, **unit.header}))


def _native(pixels: Array) -> Array:
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)


_EXIF_NUMBERS = {"DateTimeOriginal": 0x9003, "OffsetTimeOriginal": 0x9011}


def _exif_time(tags: Mapping[int, Any]) -> datetime | None:
    """Taken as UTC if it has no offset: twelve hours' error is 0.2″ of aberration."""
    taken, offset = (str(tags.get(number, "")).strip("\0 ") for number in _EXIF_NUMBERS.values())
    return _plausible(taken.replace(":", "-", 2) + offset)


def _fits_time(header: Mapping[str, Any]) -> datetime | None:
    if middle := _plausible(str(header.get("DATE-AVG", ""))):
        return middle
    text = str(header.get("DATE-OBS", ""))
    if "T" not in text and "TIME-OBS" in header:
        text += f"T{header['TIME-OBS']}"
    start = _plausible(text)
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        start = start or _plausible((_MJD_EPOCH + timedelta(float(header["MJD-OBS"]))).isoformat())
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        return start and start + timedelta(seconds=float(header["EXPTIME"]) / 2)
    return start


def _plausible(text: str) -> datetime | None:
    """Cameras whose clock was never set write zeros, or 1970."""
    try:
        time = datetime.fromisoformat(text.strip())
    except ValueError:
        return None
    is_set = 1900 < time.year < 2099 and time.year != 1970
    return (time if time.tzinfo else time.replace(tzinfo=UTC)) if is_set else None
