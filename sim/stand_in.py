"""Stands in for a config's devices: their packets go out as bytes and files, and not on the bus."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from rtattitude.bus.packets import FramePacket, GpsPacket, GyroPacket, Message, decode
from rtattitude.config.settings import Config
from rtattitude.errors import InputError

from .outlets import Write, outlet
from .scenario import GyroTruth, Scenario
from .wire import GyroWire, nmea

_BAUDS = {"kvh": 921_600, "stim300": 921_600, "vectornav": 115_200, "gnss": 9_600}
_DRIVERS = {"gyros": ("kvh", "stim300", "vectornav"), "gps": ("gnss",), "cameras": ("folder",)}

Send = Callable[[bytes], None]

log = logging.getLogger("rtattitude.sim")


@contextmanager
def standing_in(
    scenario: Scenario, config: Config, folder: Path
) -> Iterator[Callable[[Message], bool]]:
    """Gives a function that takes the messages that are a device's. `folder` is the config's."""
    senders: dict[str, Send] = {}
    with ExitStack() as stack:
        for table, drivers in _DRIVERS.items():
            for name in getattr(scenario, table).keys() & getattr(config, table).keys():
                if (device := getattr(config, table)[name].device) is None:
                    continue
                sensor = f"{table}.{name}"
                place = device.get("path" if table == "cameras" else "port")
                if device.get("driver") not in drivers or not isinstance(place, str):
                    raise InputError(
                        f"{sensor}.device: the simulator can stand in for {', '.join(drivers)}, "
                        "given the port or path"
                    )
                if table == "cameras":
                    send = _camera(scenario, name, folder / Path(place).expanduser())
                else:
                    write = stack.enter_context(
                        outlet(place, _number(device, "baud", sensor) or _BAUDS[device["driver"]])
                    )
                    send = (
                        _gyro(scenario.gyros[name], device, sensor, write)
                        if table == "gyros"
                        else partial(_send_fix, write)
                    )
                senders[config.sensors[sensor][0]] = send
                log.info("standing in for %s (%s) at %s", sensor, device["driver"], place)
        if not senders:
            raise InputError("none of the scenario's sensors has a device table in the config")

        def divert(message: Message) -> bool:
            if send := senders.get(message.topic):
                send(message.payload)
            return send is not None

        yield divert


def _number(device: Mapping[str, Any], key: str, sensor: str) -> Any:
    value = device.get(key)
    if value is not None and not (isinstance(value, int | float) and 0 < value < 1e9):
        raise InputError(f"{sensor}.device.{key} must be a number above 0")
    return value


def _gyro(truth: GyroTruth, device: Mapping[str, Any], sensor: str, write: Write) -> Send:
    if len(truth.axes) != 3 or truth.output != "rates":
        raise InputError(
            f'to go on a wire, the scenario\'s {sensor} needs three axes and output = "rates"'
        )
    _number(device, "rate_hz", sensor)
    encode, first_ns = getattr(GyroWire(device, truth.rate_hz), device["driver"]), None

    def send(payload: bytes) -> None:
        nonlocal first_ns
        try:
            packet = decode(GyroPacket, payload)
            first_ns = first_ns or packet.t_ns[0]
            numbers = (
                max(round((t_ns - first_ns) * 1e-9 * truth.rate_hz), 0) for t_ns in packet.t_ns
            )
            write(b"".join(map(encode, numbers, packet.rate_rad_s or ())))
        except InputError:
            write(payload)  # a fault has spoiled it, so it is noise on the line

    return send


def _send_fix(write: Write, payload: bytes) -> None:
    try:
        write(nmea(decode(GpsPacket, payload)))
    except InputError:
        write(payload)


def _camera(scenario: Scenario, name: str, folder: Path) -> Send:
    if scenario.cameras[name].output != "frames":
        raise InputError(
            f'to go in a folder, the scenario\'s cameras.{name} needs output = "frames"'
        )

    def send(payload: bytes) -> None:
        """Named for the time of mid-exposure."""
        try:
            frame = decode(FramePacket, payload)
            pixels = np.frombuffer(frame.pixels, "u1" if frame.dtype == "u8" else "<u2")
            tifffile.imwrite(folder / f"{frame.t_ns}.tif", pixels.reshape(frame.height_px, -1))
        except InputError:
            pass
        except OSError as error:
            raise InputError(f"can't write to {folder}: {error.strerror}") from None

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"can't make {folder}: {error.strerror}") from None
    return send
