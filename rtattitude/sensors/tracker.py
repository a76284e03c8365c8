"""A tracker that sends quaternions (theory.md, "Tracker")."""

import numpy as np

from rtattitude.arrays import Array
from rtattitude.sensors.aiding import AidingSensor


class Tracker(AidingSensor):
    READING = np.dtype([("q", "f8", 4), ("sigma_rad", "f8", 3)])
    gives_attitude = True

    def linearise(self, readings: Array, measurements: Array) -> None:
        """About the measured attitude, where the residual is zero however far off that is."""
        measurements["q"] = readings["q"] / np.sqrt((readings["q"] ** 2).sum(axis=1, keepdims=True))
        measurements["jacobian"][:, :3, :3] = np.eye(3)
        measurements["sigma"][:, :3] = readings["sigma_rad"]
