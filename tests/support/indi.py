"""Runs INDI's CCD simulator and our driver together, and prints what came of it."""

import contextlib
import json
import os
import subprocess
import sys

from rtattitude.hil.cameras import indi

from rtattitude.bus.operations import SetCamera
from tests.support.devices import Running, through_glare_and_dark
from tests.support.live import is_listening, process, wait_for

SENSOR = {"width_px": 1280, "height_px": 1024, "fov_deg": 10.0}
SERVER = ["indiserver", "-p", "7624", "indi_simulator_ccd"]

KEYS = {"driver": "indi", "name": "CCD Simulator", "gain": 50}


@contextlib.contextmanager
def server():
    with process(*SERVER, env=os.environ | {"HOME": sys.argv[1]}, stderr=subprocess.DEVNULL):
        wait_for(lambda: is_listening(7624), "indiserver")
        yield


def after(running, condition, **order):
    running.packets.clear()
    said = order and running.worker.feed.obey(SetCamera(**order))
    return running.packet_when(condition) | {"pixels": 0, "said": said}


found = {}
with Running("cameras", KEYS, **SENSOR) as running:
    with server():
        found["whole"] = after(running, bool)
        found["window"] = after(
            running, lambda p: "x0_px" in p, binning=2, window_px=(100, 60, 400, 200)
        )
        found["short"] = after(
            running, lambda p: p["exposure_s"] < 0.1, exposure_s=0.005, binning=8, gain=1e6
        )
        found["faults"] = [each for each in running.faults if each and "refused" not in each]
        through_glare_and_dark(running, 0.01, 0.2)
    wait_for(lambda: running.worker.fault, "the loss")
    with server():
        found["replugged"] = after(running, bool)
        indi._ANSWER_S = 1.0
        with Running("cameras", KEYS | {"name": "Other"}, **SENSOR) as other:
            other.wait_for_fault("has no Other")
        found["other"] = other.faults[0]
print(json.dumps(found))
