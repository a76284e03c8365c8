"""A gondola's dynamics and its pointing controller, closed through the simulator and the service.

    rtattitude run tracker
    rtattitude sim tracker --follow
    python docs/examples/pointing_loop.py [PORT [SECONDS]]

The dynamics publish the true attitude. The controller sees only what the service makes of it.
"""

import sys
import time

import msgpack
import numpy as np
import paho.mqtt.client as paho
from scipy.spatial.transform import Rotation

PREFIX, STEP_NS = "rtattitude/gondola/", 10_000_000
TARGET = Rotation.from_euler("ZY", [83.8, 5.4], degrees=True)  # RA, and -Dec
STIFFNESS, DAMPING = 4.0, 3.6  # per s², and per s
MOST_ACCELERATION = np.radians(1.0)


def main(port: int = 1883, seconds: int = 20) -> None:
    wanted = np.zeros(3)  # the controller's angular acceleration, in body axes

    def control(_client: object, _data: object, message: paho.MQTTMessage) -> None:
        attitude = msgpack.unpackb(message.payload)
        error = (Rotation.from_quat(attitude["q"]).inv() * TARGET).as_rotvec()
        wanted[:] = STIFFNESS * error - DAMPING * np.array(attitude["rate_rad_s"])

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = control
    client.connect("127.0.0.1", port)
    client.subscribe(PREFIX + "attitude")
    client.loop_start()

    body, rate = TARGET * Rotation.from_rotvec([0.2, 0.5, -0.4], degrees=True), np.zeros(3)
    start_ns = time.time_ns()
    for step in range(seconds * 100 + 1):
        t_ns = start_ns + step * STEP_NS
        time.sleep(max(t_ns - time.time_ns(), 0) * 1e-9)
        truth = {"v": 1, "t_ns": t_ns, "q": body.as_quat().tolist()}
        client.publish(PREFIX + "truth", msgpack.packb(truth))
        rate += wanted.clip(-MOST_ACCELERATION, MOST_ACCELERATION) * STEP_NS * 1e-9
        body = body * Rotation.from_rotvec(rate * STEP_NS * 1e-9)
        if step % 100 == 0:
            _, y, z = (body.inv() * TARGET).as_rotvec(degrees=True) * 3600
            print(f"{step // 100:3} s: {np.hypot(y, z):7.1f} arcsec off target", flush=True)
    client.disconnect()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
