"""Runs INDI's CCD simulator and our driver together, and prints what came of it."""

import json
import os
import subprocess
import sys

from rtattitude.hil.cameras import indi

from rtattitude.bus.operations import SetCamera
from tests.support.devices import Running
from tests.support.live import is_listening, process, wait_for

SENSOR = {"width_px": 1280, "height_px": 1024, "fov_deg": 10.0}
SERVER = ["indiserver", "-p", "7624", "indi_simulator_ccd"]

with process(*SERVER, env=os.environ | {"HOME": sys.argv[1]}, stderr=subprocess.DEVNULL):
    wait_for(lambda: is_listening(7624), "indiserver")
    with Running(
        "cameras", {"driver": "indi", "name": "CCD Simulator", "gain": 50}, **SENSOR
    ) as running:
        whole = running.packet_when(bool)
        running.worker.feed.obey(SetCamera(binning=2, window_px=(100, 60, 400, 200)))
        window = running.packet_when(lambda packet: "x0_px" in packet)
    indi._ANSWER_S = 1.0
    with Running("cameras", {"driver": "indi", "name": "Other"}, **SENSOR) as running:
        running.wait_for_fault("has no Other")
print(json.dumps([whole | {"pixels": 0}, window | {"pixels": 0}, running.faults[0]]))
