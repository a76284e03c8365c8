"""A flight's attitude at any time: nodes on disk, and the gyro between them."""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import ARCSEC, vector_at
from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.passes.interpolation import carried_to
from rtattitude.ground.reconstruct.records import MADE_UP, NO_FIX, NO_GYRO, NODE, STEP
from rtattitude.ground.reconstruct.spool import Scratch, Spool
from rtattitude.sensors.aiding import AidingSensor

# The sum of the doubts is rough where they all but cancel.
_LEAST_RAD2 = ARCSEC**2


class History:
    def __init__(self, flight: Flight, samples: Spool, scratch: Scratch) -> None:
        self.flight, self.samples = flight, samples
        self.nodes = Spool(scratch, NODE)
        self.steps = Spool(scratch, STEP)  # one for each node, if the smoother made them
        # By window and camera: the log focal length and k1, and then their variances.
        self.lenses = np.zeros((len(flight), len(flight.cameras), 4))
        # By window and rank: the turn of the mount, and what its doubt adds to the body's.
        self.mounts = np.zeros((len(flight), len(flight.seats), 3))
        self.mounts_rad2 = np.zeros((len(flight), len(flight.seats), 3, 3))
        self._acceleration_rad_s2 = math.radians(flight.config.filter.acceleration_deg_s2)

    def close(self) -> None:
        self.nodes.close()
        self.steps.close()

    def note_seats(self, window: Window, mean: Floats, covariance: Floats) -> None:
        """From the smoothed state at the window's end. It holds for earlier ones that have none."""
        windows = slice(window.number + 1)
        for seat in self.flight.seats:
            lens, mount = seat.lens_states, seat.mount_states
            if seat.rank < len(self.flight.cameras):
                self.lenses[windows, seat.rank] = np.r_[mean[lens], covariance.diagonal()[lens]]
            if seat.rank:
                shared = covariance[:3, mount]
                self.mounts[windows, seat.rank] = mean[mount]
                self.mounts_rad2[windows, seat.rank] = covariance[mount, mount] + shared + shared.T

    def mount_of(self, seat: AidingSensor, window: Window) -> Quaternion:
        turn = quaternion.from_rotation_vector(vector_at(self.mounts[window.number, seat.rank], 0))
        return quaternion.multiply(turn, seat.q_body_from_sensor)

    def seen_by(self, seat: AidingSensor, window: Window, t_ns: Ints) -> tuple[Array, Array]:
        """As `at`, but the covariance is that of this sensor's own attitude."""
        carried, nodes = self.at(t_ns)
        if seat.prior.mount_rad:
            total = carried["covariance"] + self.mounts_rad2[window.number, seat.rank]
            variances, axes = np.linalg.eigh(total)
            carried["covariance"] = axes * variances.clip(_LEAST_RAD2)[:, None] @ axes.mT
        return carried, nodes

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
