"""A flight's attitude at any time: nodes on disk, and the gyro between them."""

import math

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.passes.interpolation import interpolated
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.ground.reconstruct.pieces.spool import Spool
from rtattitude.ground.reconstruct.records import MADE_UP
from rtattitude.mekf import tuning
from rtattitude.mekf.backward import NODE, UNKNOWN
from rtattitude.mekf.forward import NO_FIX, STEP
from rtattitude.mekf.layout import CORE_SIZE, INTRINSICS, LOCAL_SIZE, MOUNT
from rtattitude.mekf.records import LOCAL, NO_GYRO
from rtattitude.sensors.exposure import follow_exposures

# The difference of two covariances is rough where they all but cancel.
_LEAST_RAD2, _LEAST_INTRINSIC_VARIANCE = ARCSEC**2, 2.5e-5**2


class History:
    def __init__(self, flight: Flight, samples: Spool, scratch: Scratch) -> None:
        self.flight, self.samples = flight, samples
        self.nodes = Spool(scratch, NODE)
        self.steps = Spool(scratch, STEP)  # one for each node, if the smoother made them
        self.ends = Spool(scratch, LOCAL)  # one for each window and rank, likewise
        self._acceleration_rad_s2 = math.radians(flight.config.filter.acceleration_deg_s2)

    def discard(self) -> None:
        for spool in (self.nodes, self.steps, self.ends):
            spool.discard()

    def end_of(self, window: Window, rank: int) -> Record:
        """A `LOCAL` of that sensor, at the window's last node."""
        row = window.number * len(self.flight.sensors) + rank
        return self.ends.read(range(row, row + 1))[0]

    def local(self, rank: int, window: Window, t_ns: Ints) -> tuple[Array, Array]:
        """A cautious `LOCAL` at each time, and whether there is an attitude there at all.

        The sensor's own states are those of its next node, and their correlations the window's.
        """
        (carried, nodes), end = self.at(t_ns), self.end_of(window, rank)
        estimates, own = np.zeros(len(t_ns), LOCAL), np.arange(MOUNT, LOCAL_SIZE)
        estimates["q"], estimates["rate"] = carried["q"], carried["rate"]
        estimates["mean"], covariance = end["mean"], estimates["covariance"]
        covariance[:, MOUNT:, MOUNT:] = known = end["covariance"][MOUNT:, MOUNT:]
        if len(fixes := np.flatnonzero(nodes["rank"] == rank)):
            near = fixes[np.searchsorted(nodes["t_ns"][fixes], t_ns).clip(max=len(fixes) - 1)]
            estimates["mean"] = nodes["local"][near]
            covariance[:, own, own] = nodes["local_variance"][near, MOUNT:].clip(known.diagonal())
        covariance[:, :MOUNT, :MOUNT] = carried["covariance"]
        if self.flight.sensors[rank].mount.prior_sigma:
            # The body's attitude may be known through this very sensor, and so share its errors.
            cross = end["covariance"][:MOUNT, MOUNT:]
            shared = cross @ np.linalg.pinv(known, hermitian=True) @ cross.T
            variances, axes = np.linalg.eigh(carried["covariance"] - shared)
            rest = axes * variances.clip(_LEAST_RAD2)[:, None] @ axes.mT
            covariance[:, :MOUNT, :MOUNT] = shared + rest
            covariance[:, :MOUNT, MOUNT:], covariance[:, MOUNT:, :MOUNT] = cross, cross.T
        free = own[(own >= INTRINSICS) & (known.diagonal() > 0)]
        covariance[:, free, free] += _LEAST_INTRINSIC_VARIANCE
        covariance *= tuning.HISTORY_CAUTION
        return estimates, carried["flags"] & UNKNOWN == 0

    def follow_exposures(
        self, estimates: Array, t_ns: Ints, exposures_s: Floats, readout_ns: int
    ) -> None:
        """Give each `LOCAL` the motion round its exposure."""
        exposures_ns = np.minimum(exposures_s * 1e9, 2 * tuning.LONGEST_HALF_EXPOSURE).astype(
            np.int64
        )
        reach_ns = int(exposures_ns.max()) // 2 + abs(readout_ns) + tuning.RATE_HALF_WINDOW
        samples = self.samples.around(int(t_ns[0]) - reach_ns, int(t_ns[-1]) + reach_ns)
        # The gyro's errors matter so little over an exposure that those of any near node will do.
        nodes = self.nodes.around(int(t_ns[len(t_ns) // 2]), int(t_ns[len(t_ns) // 2]))
        core = nodes["core"][0] if len(nodes) else np.zeros(CORE_SIZE)
        follow_exposures(
            estimates, samples, core, np.ascontiguousarray(t_ns), exposures_ns, readout_ns
        )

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
        return interpolated(
            t_ns, nodes, self.samples_under(nodes), self._acceleration_rad_s2
        ), nodes

    def samples_under(self, nodes: Array) -> Array:
        return self.samples.around(int(nodes["t_ns"][0]), int(nodes["t_ns"][-1]))
