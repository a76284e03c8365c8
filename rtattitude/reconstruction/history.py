"""A flight's attitude at any time: nodes on disk, and the gyro between them."""

import math

import numpy as np

from rtattitude.arrays import Array, Ints
from rtattitude.reconstruction.flight import Flight, Window
from rtattitude.reconstruction.spool import Scratch, Spool
from rtattitude.smoothing.carry import carried_to
from rtattitude.smoothing.records import MADE_UP, NO_FIX, NO_GYRO, NODE, STEP


class History:
    def __init__(self, flight: Flight, samples: Spool, scratch: Scratch) -> None:
        self.flight, self.samples = flight, samples
        self.nodes = Spool(scratch, NODE)
        self.steps = Spool(scratch, STEP)  # one for each node, if the smoother made them
        # By window and camera: the log focal length and k1, and then their variances.
        self.lenses = np.zeros((len(flight), len(flight.cameras), 4))
        self._acceleration_rad_s2 = math.radians(flight.config.filter.acceleration_deg_s2)

    def close(self) -> None:
        self.nodes.close()
        self.steps.close()

    def times_in(self, window: Window) -> Ints:
        """Those of the gyro's samples, and where it was silent those of the fixes."""
        samples = self.samples.around(window.start_ns, window.end_ns - 1)
        inside = samples[slice(*np.searchsorted(samples["t_ns"], window[1:]))]
        t_ns = inside["t_ns"][inside["flags"] & MADE_UP == 0]
        if (samples["flags"] & NO_GYRO).any():
            nodes = self.nodes.between(window.start_ns, window.end_ns)
            fixes_ns = nodes["t_ns"][nodes["rank"] != NO_FIX]
            is_alone = samples["flags"][np.searchsorted(samples["t_ns"], fixes_ns)] & NO_GYRO != 0
            t_ns = np.union1d(t_ns, fixes_ns[is_alone])
        return t_ns

    def at(self, t_ns: Ints) -> tuple[Array, Array]:
        """For times that don't fall, within about a window: it there, and the nodes round them."""
        nodes = self.nodes.around(int(t_ns[0]), int(t_ns[-1]))
        if not len(nodes):
            nodes = np.zeros(1, NODE)
            nodes["t_ns"], nodes["q"][:, 3] = t_ns[0] - 1, 1.0
        return carried_to(t_ns, nodes, self.samples_under(nodes), self._acceleration_rad_s2), nodes

    def samples_under(self, nodes: Array) -> Array:
        return self.samples.around(int(nodes["t_ns"][0]), int(nodes["t_ns"][-1]))
