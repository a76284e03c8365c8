"""A folder of images, as the frames that their camera would have sent."""

import logging
import re
from pathlib import Path

from rtattitude.bus.packets import FramePacket
from rtattitude.config.settings import CameraConfig
from rtattitude.config.values import unix_ns
from rtattitude.errors import InputError
from rtattitude.formats.images.fits_time import time_sigma_s
from rtattitude.formats.images.reader import SUFFIXES, TIME_IN_NAME, as_counts, read_image
from rtattitude.formats.importing.mapping import CameraSource
from rtattitude.formats.importing.sheet import Sheet
from rtattitude.formats.importing.tables import Timed
from rtattitude.formats.tables.times import patterned_ns

log = logging.getLogger(__name__)


def frame_packets(folder: Path, name: str, source: CameraSource, settings: CameraConfig) -> Timed:
    try:
        paths = sorted(each for each in folder.iterdir() if _is_image(each))
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    if not paths:
        raise InputError(f"{folder} has no images")
    if source.file:
        timed = _listed(Sheet(source.file, source, f"cameras.{name}"), source, paths)
    else:
        offset_ns = round(source.time_offset_s * 1e9)
        stamps = ((_time_of(path, source, name), path) for path in paths)
        timed = [(t_ns + offset_ns, path, resolution_s) for (t_ns, resolution_s), path in stamps]
    before: tuple[int, Path] | None = None
    for t_ns, path, resolution_s in sorted(timed):
        if before and before[0] == t_ns:
            raise InputError(f"{before[1]} and {path} have the same time")
        image, before = read_image(path), (t_ns, path)
        height, width = (counts := as_counts(image.pixels)).shape
        if (width, height) != (settings.width_px, settings.height_px):
            raise InputError(
                f"{path} is {width} × {height}, but the config's cameras.{name} is "
                f"{settings.width_px} × {settings.height_px}"
            )
        yield (
            t_ns,
            FramePacket(
                t_ns=t_ns,
                exposure_s=source.exposure_s or image.exposure_s or 0.0,
                width_px=width,
                height_px=height,
                temperature_c=image.temperature_c,
                time_sigma_s=time_sigma_s(resolution_s),
                dtype="u8" if counts.itemsize == 1 else "u16",
                pixels=counts.astype(counts.dtype.newbyteorder("<")).tobytes(),
            ).on(f"frame/{name}"),
        )


def _is_image(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIXES) and not path.name.startswith(".") and path.is_file()


def _time_of(path: Path, source: CameraSource, name: str) -> tuple[int, float]:
    """And its resolution, in seconds."""
    resolution_s = 0.0
    if source.name_format:
        resolution_s = float("%f" not in source.name_format)
        try:
            t_ns = patterned_ns(path.stem, source.name_format)
        except ValueError:
            raise InputError(f"{path}: its name doesn't fit {source.name_format}") from None
    elif named := TIME_IN_NAME.search(path.name):
        t_ns = int(named[0])
    elif (image := read_image(path)).time and (image.time_resolution_s or 0.0) <= 1:
        t_ns, resolution_s = unix_ns(image.time), image.time_resolution_s or 0.0
    else:
        raise InputError(
            f"{path} doesn't say just when it was taken. Under [cameras.{name}] in an import file, "
            "give name_format, or a table of names and times as file."
        )
    if not 0 < t_ns < 4 * 10**18:
        raise InputError(f"{path}: its time is not between 1970 and 2096")
    return t_ns, resolution_s


def _listed(sheet: Sheet, source: CameraSource, paths: list[Path]) -> list[tuple[int, Path, float]]:
    column = sheet.column(source.image, r"image|file|file_?name|name|frame", "image")
    sheet.settle()
    known, timed = {key: path for path in paths for key in (path.stem, path.name)}, []
    for block in sheet.table.blocks([column, *sheet.time.columns]):
        for row, (t_ns, text) in enumerate(
            zip(sheet.time.read(block).tolist(), block.texts(column), strict=True)
        ):
            if (path := known.get(re.split(r"[/\\]", text)[-1])) is None:
                raise block.fault(row, f"there is no image {text!r:.80} in {paths[0].parent}")
            timed.append((t_ns, path, 0.0))
    if left := len(set(paths) - {path for _, path, _ in timed}):
        log.warning("%d images are not in %s, and are left out", left, sheet.table.path)
    return timed
