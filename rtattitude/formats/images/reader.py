"""Reads an image file's pixels as they are stored, and what its header says of the exposure."""

import logging
import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from rtattitude.arrays import Array
from rtattitude.errors import InputError
from rtattitude.extras import needed
from rtattitude.formats.images import headers

MOST_PIXELS = 150_000_000

# For picking images out of a folder. Nineteen digits in a name are its Unix time in nanoseconds.
FITS_SUFFIXES = (".fits", ".fit", ".fts")
SUFFIXES = (*FITS_SUFFIXES, ".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".pgm")
TIME_IN_NAME = re.compile(r"(?<!\d)[12]\d{18}(?!\d)")

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_FITS_MARKS = (b"SIMPLE", b"\x1f\x8b")  # the second is gzip's


@dataclass(frozen=True)
class Image:
    """`pixels[row, column]`, with colour as a third axis. No flip or EXIF rotation is applied."""

    pixels: Array
    time: datetime | None = None  # mid-exposure, if the header has it
    fov_deg: float | None = None  # across the width, if the header implies it
    exposure_s: float | None = None
    temperature_c: float | None = None  # of the sensor
    time_resolution_s: float | None = None  # a day for EXIF, whose clock and zone are set by hand
    pixel_aspect: float | None = None  # height over width, if the pixels are not square
    near_deg: tuple[float, float] | None = None  # the RA and Dec at which it was said to point

    @property
    def time_is_exact(self) -> bool:
        return self.time_resolution_s is not None and self.time_resolution_s < 1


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


def as_counts(pixels: Array) -> Array:
    """Grey, in 8 or 16 bits."""
    kind = np.uint8 if pixels.dtype == np.uint8 else np.uint16
    if pixels.ndim == 3:
        pixels = (
            pixels[..., 0]
            if pixels.shape[2] < 3
            else pixels[..., :3].mean(axis=2, dtype=np.float32)
        )
    if pixels.dtype == kind:
        return pixels
    values = np.nan_to_num(pixels.astype(np.float32), posinf=0.0, neginf=0.0)
    values -= min(float(values.min()), 0.0)
    top = float(values.max())
    if top > 65_535 or (pixels.dtype.kind == "f" and kind is np.uint16 and 0 < top <= 1):
        values *= 65_535 / top
    return values.round().astype(kind)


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
        exif = picture.getexif().get_ifd(ExifTags.IFD.Exif)
        return _with_exif(_native(pixels), {ExifTags.TAGS.get(tag, ""): exif[tag] for tag in exif})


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
                pixels = np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels
                return _with_exif(pixels, page.tags.valueof("ExifTag", {}))
    return _read_with_pillow(path)


def _read_fits(path: Path) -> Image:
    from rtattitude.formats.images import fits_time

    fits = needed("astropy.io.fits", "is a FITS file, which")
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
        header = {**units[0].header, **unit.header}
        middle = fits_time.middle_of(header)
        return Image(
            pixels,
            middle.time if middle else None,
            headers.fits_fov_deg(header, pixels.shape[1]),
            headers.exposure_s(header),
            headers.temperature_c(header),
            middle.resolution_s if middle else None,
            headers.pixel_aspect(header),
            headers.pointing_deg(header),
        )


def _native(pixels: Array) -> Array:
    return pixels.astype(pixels.dtype.newbyteorder("="), copy=False)


def _with_exif(pixels: Array, header: headers.Header) -> Image:
    (height, width), time = pixels.shape[:2], headers.exif_time(header)
    return Image(
        pixels,
        time,
        headers.exif_fov_deg(header, width, height),
        headers.exposure_s(header),
        time_resolution_s=headers.DAY_S if time else None,
    )
