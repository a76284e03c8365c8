"""A new kind of sensor: it sees one fixed source, and reports the direction in its own axes."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array
from rtattitude.bus.packets import AidingPacket
from rtattitude.config.sensor import AidingConfig
from rtattitude.config.values import Triple
from rtattitude.sensors.aiding import AidingSensor


# In bus/packets.py, and in AIDING_PACKETS there.
class DirectionPacket(AidingPacket):
    direction: Triple
    source_icrs: Triple
    sigma_rad: Annotated[float, Field(gt=0, le=1)]


# In config/settings.py, and as a table of Config there.
class DirectionConfig(AidingConfig):
    topics, sensor = ("direction",), f"{__name__}:DirectionSensor"


# In a file of its own under sensors/.
class DirectionSensor(AidingSensor):
    READING = np.dtype([("direction", "f8", 3), ("source_icrs", "f8", 3), ("sigma_rad", "f8")])

    def linearise(self, readings: Array, measurements: Array) -> None:
        predicted = (
            Rotation.from_quat(measurements["q"]).inv().apply(readings["source_icrs"].copy())
        )
        measurements["residual"][:, :3] = readings["direction"] - predicted
        measurements["jacobian"][:, :3, :3] = np.cross(np.eye(3), predicted[:, None])
        measurements["sigma"][:, :3] = readings["sigma_rad"][:, None]
