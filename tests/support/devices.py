"""Drivers on real ptys and sockets, with the packets that they make collected."""

import contextlib
import math
import os
import pty
import tty
from pathlib import Path

import msgpack
from rtattitude.hil.devices import devices_of
from rtattitude.hil.worker import Worker

from rtattitude.config.settings import Config
from tests.support.live import wait_for

CAMERA = {"width_px": 1024, "height_px": 768, "fov_deg": 11.4}


def device(table, settings, **sensor):
    rest = {"rest": {}} if len(sensor.get("axes", "xyz")) < 3 else {}  # to span the body
    config = Config.model_validate({table: {"it": {**sensor, "device": settings}} | rest})
    return devices_of(config, Path("config.toml"))[0]


def driver(table, **settings):
    found = device(table, {"port": "unused"} | settings)
    return found.driver(found.settings)


class Running(contextlib.AbstractContextManager):
    def __init__(self, table, settings, **sensor):
        self.packets, self.faults, self.topics = [], [], set()
        self.worker = Worker(device(table, settings, **sensor), self._take, self.faults.append)

    def _take(self, messages):
        messages = [each for each in messages if not each.topic.startswith("preview/")]
        self.topics |= {each.topic for each in messages}
        self.packets += [msgpack.unpackb(each.payload) for each in messages]

    def __enter__(self):
        self.worker.__enter__()
        wait_for(lambda: hasattr(self.worker.feed, "_driver") or self.faults, "the device", 60)
        return self

    def __exit__(self, *_):
        self.worker.__exit__()

    def column(self, key):
        return [value for packet in self.packets for value in packet[key]]

    def wait_for_fault(self, text):
        wait_for(lambda: text in (self.worker.fault or ""), f"{text}, not {self.faults}")

    def packet_when(self, condition):
        return wait_for(
            lambda: next(filter(condition, self.packets), None), f"a packet; {self.faults}", 60
        )


@contextlib.contextmanager
def cable(link):
    """A pty at `link`. Gives the device's end, as a file. Leaving the block unplugs it."""
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    link.symlink_to(os.ttyname(theirs))
    try:
        with os.fdopen(ours, "r+b", buffering=0) as end:
            yield end
    finally:
        link.unlink()
        os.close(theirs)


def write_all(end, data):
    while data:
        data = data[end.write(data) :]


def in_pieces(decode, data, sizes):
    found, place, turn = [], 0, 0
    while place < len(data):
        size = sizes[turn % len(sizes)]
        found += decode(data[place : place + size])
        place, turn = place + size, turn + 1
    return found


def through_glare_and_dark(running, least_s, most_s):
    """To the auto exposure, a level that it can never get down to is glare, and so on."""
    feed = running.worker.feed
    for sky_level, wanted_s in ((1e-15, least_s), (1e9, most_s), (1e-15, least_s)):
        changes = {"auto_exposure": True, "bits": 32, "max_exposure_s": most_s}
        feed.settings = feed.settings.model_copy(
            update=changes | {"min_exposure_s": 1e-6, "sky_level": sky_level}
        )
        running.packets.clear()
        wait_for(
            lambda at_s=wanted_s: (
                sum(
                    math.isclose(each["exposure_s"], at_s, rel_tol=0.15) for each in running.packets
                )
                > 2
            ),
            f"frames of {wanted_s} s; {running.faults}",
            60,
        )
