"""What FITS and EXIF headers say about an exposure: its time, and its field of view."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from rtattitude.geometry.camera import FOV_LIMITS_DEG, WIDEST_IMAGE_DEG

# By the names of either standard.
Header = Mapping[str, Any]

DAY_S = 86_400.0  # the resolution of a date with no time
_FULL_FRAME_DIAGONAL_MM = math.hypot(36, 24)
_EXIF_UNITS_MM = {2: 25.4, 3: 10.0, 4: 1.0}


def exif_time(header: Header) -> datetime | None:
    """Taken as UTC if it has no offset: twelve hours' error is 0.2″ of aberration."""
    taken, offset = (
        str(header.get(key, "")).strip("\0 ") for key in ("DateTimeOriginal", "OffsetTimeOriginal")
    )
    try:
        time = datetime.fromisoformat(taken.replace(":", "-", 2) + offset)
    except ValueError:
        return None
    return (time if time.tzinfo else time.replace(tzinfo=UTC)) if is_plausible(time) else None


def exposure_s(header: Header) -> float | None:
    return max(number_in(header, "EXPTIME", "EXPOSURE", "XPOSURE", "ExposureTime"), 0.0) or None


def temperature_c(header: Header) -> float | None:
    values = (header.get(key) for key in ("CCD-TEMP", "CCDTEMP", "CCD_TEMP"))
    return next((float(v) for v in values if isinstance(v, int | float) and abs(v) < 273), None)


def exif_fov_deg(header: Header, width_px: int, height_px: int) -> float | None:
    if equivalent_mm := number_in(header, "FocalLengthIn35mmFilm"):
        return _fov_deg(
            width_px * _FULL_FRAME_DIAGONAL_MM / math.hypot(width_px, height_px) / equivalent_mm
        )
    per_unit, focal_mm = (
        number_in(header, "FocalPlaneXResolution"),
        number_in(header, "FocalLength"),
    )
    if not (per_unit and focal_mm):
        return None
    unit_mm = _EXIF_UNITS_MM.get(int(number_in(header, "FocalPlaneResolutionUnit")), 25.4)
    # The resolution is that of the image as it was taken, before any resizing.
    taken_px = number_in(header, "ExifImageWidth", "PixelXDimension") or width_px
    return _fov_deg(taken_px / per_unit * unit_mm / focal_mm)


def fits_fov_deg(header: Header, width_px: int) -> float | None:
    """From a world coordinate system, a stated scale, or the optics: whichever is there first."""
    pixel_deg = math.hypot(number_in(header, "CD1_1"), number_in(header, "CD2_1"))
    if not pixel_deg and str(header.get("CTYPE1", "")).startswith(("RA", "GLON")):
        turned = math.hypot(number_in(header, "PC1_1"), number_in(header, "PC2_1")) or 1.0
        pixel_deg = abs(number_in(header, "CDELT1")) * turned
    pixel_deg = pixel_deg or number_in(header, "PIXSCALE", "SECPIX", "SECPIX1", "SCALE") / 3600
    if pixel_deg:
        return _fov_deg(width_px * math.radians(pixel_deg))
    # By convention XPIXSZ includes the binning.
    binned_um = number_in(header, "PIXSIZE1") * (number_in(header, "XBINNING", "CCDXBIN") or 1.0)
    pixel_mm, focal_mm = (
        (number_in(header, "XPIXSZ") or binned_um) / 1000,
        number_in(header, "FOCALLEN"),
    )
    return _fov_deg(width_px * pixel_mm / focal_mm) if focal_mm else None


def pixel_aspect(header: Header) -> float | None:
    """A pixel's height over its width, from its sizes or else from the binning."""
    across, down = (
        math.hypot(number_in(header, f"CD1_{axis}"), number_in(header, f"CD2_{axis}"))
        for axis in "12"
    )
    pairs = [(across, down)] + [
        (abs(number_in(header, first)), abs(number_in(header, second)))
        for first, second in (("XPIXSZ", "YPIXSZ"), ("SECPIX1", "SECPIX2"))
    ]
    across, down = (number_in(header, f"{axis}BINNING", f"CCD{axis}BIN") for axis in "XY")
    # PIXSIZE is of the unbinned pixel.
    sizes = (number_in(header, f"PIXSIZE{axis}") or 1.0 for axis in "12")
    pairs.append((next(sizes) * (across or 1.0), next(sizes) * (down or 1.0)))
    aspect = next(down / across for across, down in pairs if across and down)
    return aspect if 0.2 <= aspect <= 5 and abs(aspect - 1) > 2e-3 else None


def pointing_deg(header: Header) -> tuple[float, float] | None:
    """Where the telescope said that it pointed. RA is in hours if it is sexagesimal."""
    keys = [("RA", "DEC"), ("OBJCTRA", "OBJCTDEC"), ("TELRA", "TELDEC")]
    if str(header.get("CTYPE1", "")).startswith("RA"):
        keys.insert(0, ("CRVAL1", "CRVAL2"))
    for ra_key, dec_key in keys:
        ra_deg, dec_deg = _angle(header.get(ra_key), 15.0), _angle(header.get(dec_key), 1.0)
        if abs(ra_deg) <= 360 and abs(dec_deg) <= 90:
            return ra_deg, dec_deg
    return None


def _angle(value: object, sexagesimal_deg: float) -> float:
    text = str(value).strip()
    try:
        parts = [float(each) for each in re.split(r"[:\s]+", text)]
    except ValueError:
        return math.nan
    size = sum(abs(part) / 60**place for place, part in enumerate(parts))
    return size * (-1 if text.startswith("-") else 1) * (sexagesimal_deg if parts[1:] else 1.0)


def _fov_deg(width_over_focal: float) -> float | None:
    fov_deg = math.degrees(2 * math.atan(width_over_focal / 2))
    return fov_deg if FOV_LIMITS_DEG[0] <= fov_deg <= WIDEST_IMAGE_DEG else None


def number_in(header: Header, *keys: str) -> float:
    """The first of these that is a finite number, or else zero. TIFF gives a fraction as a pair."""
    for value in map(header.get, keys):
        with suppress(TypeError, ValueError, ZeroDivisionError):
            number = value[0] / value[1] if isinstance(value, tuple) else float(value)  # type: ignore[arg-type]
            if math.isfinite(number):
                return number
    return 0.0


def is_plausible(time: datetime) -> bool:
    """Cameras whose clock was never set write zeros, or 1970."""
    return 1900 < time.year < 2099 and time.year != 1970
