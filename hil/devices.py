"""From the config's `device` tables to drivers, ours or those that other packages offer."""

from collections.abc import Callable
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, NamedTuple

from rtattitude.config.settings import Config
from rtattitude.config.toml_file import as_model
from rtattitude.errors import InputError

from .cameras.feed import CameraFeed
from .driver import CameraDriver, Driver, GnssDriver, Settings, TrackerDriver
from .feed import Feed, TrackerFeed
from .gnss.feed import GnssFeed
from .gyros.feed import GyroFeed
from .gyros.stream import GyroDriver

_BUILT_IN = {
    "kvh": "gyros.kvh:Kvh",
    "stim300": "gyros.stim300:Stim300",
    "vectornav": "gyros.vectornav:VectorNav",
    "gnss": "gnss.receiver:GnssReceiver",
    "gpsd": "gnss.gpsd:Gpsd",
    "alpaca": "cameras.alpaca:Alpaca",
    "folder": "cameras.folder:Folder",
    "genicam": "cameras.genicam:GenICam",
    "indi": "cameras.indi:Indi",
    "opencv": "cameras.video:Video",
}
_KINDS: dict[str, tuple[type[Driver], Callable[..., Feed[Any]]]] = {
    "gyros": (GyroDriver, GyroFeed),
    "gps": (GnssDriver, GnssFeed),
    "headings": (GnssDriver, GnssFeed),
    "cameras": (CameraDriver, CameraFeed),
    "trackers": (TrackerDriver, TrackerFeed),
}


class Device(NamedTuple):
    driver: type[Driver]
    settings: Settings
    feed: Feed[Any]


def devices_of(config: Config, path: Path) -> list[Device]:
    """`path` is the config's."""
    devices: list[Device] = []
    for table, (kind, feed) in _KINDS.items():
        for name, sensor in getattr(config, table).items():
            if sensor.device is None or _rides(config, f"{table}.{name}", devices):
                continue
            key = f"{table}.{name}.device"
            driver = _driver(sensor.device.get("driver"), kind, f"{path}: {key}.driver")
            settings = as_model(sensor.device, driver.Settings, path, within=key)
            devices.append(Device(driver, settings, feed(config, table, name, settings)))
    for name, each in (
        *config.coarse.items(),
        *((f"joints.{k}", v) for k, v in config.joints.items()),
    ):
        if each.device is not None and not (
            name.startswith("headings.") or _rides(config, name, devices)
        ):
            raise InputError(
                f"{path}: {name}.device: hil reads an accelerometer or a magnetometer from the "
                "device of a gyro, given the same port. Others must publish for themselves."
            )
    if not devices:
        raise InputError(f"{path} has no devices. Add a table such as [gyros.imu.device].")
    return devices


def _rides(config: Config, sensor: str, devices: list[Device]) -> bool:
    return any(config.sensors[sensor][0] in each.feed.riders.values() for each in devices)


def _driver(name: object, kind: type[Driver], where: str) -> type[Driver]:
    offered = {entry.name: entry for entry in entry_points(group="rtattitude.drivers")}
    ours = {name: each for name in _BUILT_IN if issubclass(each := _built_in(name), kind)}
    if isinstance(name, str) and name in ours:
        return ours[name]
    if isinstance(name, str) and name in offered:
        try:
            theirs = offered[name].load()
        except Exception as error:
            raise InputError(f"{where}: {name} can't be loaded: {error!r}") from None
        if isinstance(theirs, type) and issubclass(theirs, kind):
            return theirs
        raise InputError(f"{where}: {name} is not a {kind.__name__}")
    known = ", ".join([*ours, *offered]) or "those of other packages, and none is installed"
    raise InputError(f"{where} must be one of {known}" + f"; got {name!r:.60}" * (name is not None))


def _built_in(name: str) -> type[Driver]:
    module, _, attribute = _BUILT_IN[name].partition(":")
    return getattr(import_module(f".{module}", __package__), attribute)
