"""A folder that some other program writes images into."""

import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from rtattitude.config.toml_file import File
from rtattitude.config.values import Flag, NotNegative, unix_ns
from rtattitude.errors import InputError
from rtattitude.extras import needed
from rtattitude.formats.images.fits_time import time_sigma_s
from rtattitude.formats.images.reader import FITS_SUFFIXES, SUFFIXES, TIME_IN_NAME, read_image

from ..driver import CameraDriver, CameraSettings, DeviceError, Picture

_POLL_S = 0.02
# A file that stays unreadable for this long is not just unfinished.
_GIVE_UP_S = 10.0
_MOST_WAITING = 20
# A listing is no snapshot: a file that is renamed meanwhile can be missing under both its names.
_FORGET_AFTER_LISTINGS = 10

Version = tuple[int, int, int]  # a file's time of change, size and inode: a new name keeps them


class FolderSettings(CameraSettings):
    path: File
    delete: Flag = False
    settle_s: NotNegative = 0.3


class Folder(CameraDriver):
    Settings = FolderSettings
    reopens = False

    def open(self) -> None:
        """What is there already is from some earlier time."""
        self._listings = 0
        self._done = dict.fromkeys(self._listing().values(), 0)  # with the last listing to have it
        self._waiting: dict[str, tuple[Version, float]] = {}  # and since when it has been so
        self._tried: dict[str, Version] = {}

    def read(self) -> Picture | None:
        began_s = time.monotonic()
        listing, now_s = self._listing(), time.monotonic()
        self._forget_what_has_gone({*listing.values()})
        new = sorted(
            (version, name) for name, version in listing.items() if version not in self._done
        )
        for version, _ in new[:-_MOST_WAITING]:
            self._done[version] = self._listings
            self.counts["skipped"] += 1
        before, self._waiting = self._waiting, {}
        for version, name in new[-_MOST_WAITING:]:
            is_same = name in before and before[name][0] == version
            self._waiting[name] = before[name] if is_same else (version, now_s)
        self._tried = {name: each for name, each in self._tried.items() if name in self._waiting}
        for name, (version, since_s) in self._waiting.items():
            if picture := self._try(name, version, now_s - since_s):
                return picture
        # A folder of many files is looked at less often, so that it takes a twentieth of a core.
        time.sleep(min(max(_POLL_S, 20 * (now_s - began_s)), 2.0))
        return None

    def _forget_what_has_gone(self, present: set[Version]) -> None:
        self._listings += 1
        self._done = {
            version: self._listings if version in present else seen
            for version, seen in self._done.items()
            if version in present or self._listings - seen < _FORGET_AFTER_LISTINGS
        }

    def _listing(self) -> dict[str, Version]:
        listing = {}
        try:
            for entry in os.scandir(self.settings.path):
                if entry.name.lower().endswith(SUFFIXES) and not entry.name.startswith("."):
                    with suppress(OSError):
                        if entry.is_file():
                            listing[entry.name] = _version(entry.stat())
        except OSError as error:
            raise DeviceError(
                f"can't read the folder {self.settings.path}: {error.strerror}"
            ) from None
        return listing

    def _try(self, name: str, version: Version, still_s: float) -> Picture | None:
        path = self.settings.path / name
        is_open = _is_open_for_writing(path)
        if is_open or (is_open is None and still_s < self.settings.settle_s):
            return None
        if self._tried.get(name) == version and still_s < _GIVE_UP_S:
            return None
        if name.lower().endswith(FITS_SUFFIXES):
            needed("astropy")
        try:
            image, after = read_image(path), path.stat()
        except (InputError, OSError) as error:
            self._tried[name] = version
            if still_s >= _GIVE_UP_S:
                self._done[version] = self._listings
                self.problem = str(error)
                self.counts["unreadable"] += 1
            return None
        if _version(after) != version:
            return None
        self._done[version], self.problem = self._listings, None
        if self.settings.delete:
            path.unlink(missing_ok=True)
            del self._done[version]  # the next file may get its inode

        exposure_s = image.exposure_s or self.request.exposure_s or 0.0
        t_ns = version[0] - round(exposure_s * 0.5e9)
        resolution_s, sigma_s = image.time_resolution_s or 0.0, None
        if named := TIME_IN_NAME.search(name):
            t_ns = int(named[0])
        elif image.time and resolution_s <= 1:
            t_ns, sigma_s = unix_ns(image.time), time_sigma_s(resolution_s)
        return Picture(
            image.pixels, exposure_s, t_ns, temperature_c=image.temperature_c, time_sigma_s=sigma_s
        )


def _version(status: os.stat_result) -> Version:
    return status.st_mtime_ns, status.st_size, status.st_ino


def _is_open_for_writing(path: Path) -> bool | None:
    """None if it can't be known. Linux grants a lease to read only if nobody is writing."""
    if sys.platform != "linux":
        return None
    import fcntl

    try:
        with path.open("rb") as file:
            # A writer that comes meanwhile sends us a signal, so choose one that is ignored.
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False
